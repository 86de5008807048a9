"""Where the budget goes.

A run passes through some of the stages below, in their order. Each gets its share of what is left when it begins,
so what a stage does not need goes to those after it. Within a stage, each constant is a fraction of what that
stage has left at that point, and its last release gets the rest. "At most" marks a release that buys the
resolution it needs and no more.
"""

from __future__ import annotations

from dataclasses import dataclass

STAGES = {
    "weights": "the size of the survey weights",
    "response": "the response's centre and scale",
    "columns": "the columns' centres and scales",
    "constant": "the best constant, which the fit must beat",
    "fit": "selection, and Newton steps on the support",
    "iterate": "the paper's Algorithm 2",
    "block": "the columns that go with the targets",
    "solve": "Newton steps on all the columns adjusted for",
    "debias": "the intervals",
    "assess": "the fit's quality, and each site's complete rows",
}

# The stages' weights. Those of a run are divided by their sum.
EVERY_RUN = {"constant": 0.02, "assess": 0.035}
WEIGHTS = 0.04
RESPONSE = 0.07, 0.6
COLUMNS = 0.15, 0.5  # at least and at most; between them, what that many histograms need
CONSTANT_ONLY = {"response": 0.5, "constant": 0.25, "fit": 0.25}
FIT_ONLY = {"fit": 0.8}
ALL_COLUMNS = 0.85  # for solving and debiasing together, of which solving gets:
SOLVE = 0.2, 0.5  # with few columns, and with half as many as the budget allows
SPARSE_START = 0.15
SOME_COLUMNS = {"fit": 0.22, "block": 0.06, "solve": 0.12, "debias": 0.5}
PAPER_START, GIVEN_START = 0.2, 0.03  # the start of Algorithm 2, where no other fit is needed, and where it is given
ITERATE = 1 / 3  # Algorithm 2 itself, beside a private start


@dataclass(frozen=True)
class Schedule:
    """The planned share of each stage that a run has."""

    shares: dict[str, float]

    @classmethod
    def of(cls, weights: dict[str, float]) -> Schedule:
        total = sum(weights.values())
        return cls({stage: weights[stage] / total for stage in STAGES if stage in weights})

    def __contains__(self, stage: str) -> bool:
        return stage in self.shares

    def fraction(self, stage: str) -> float:
        """Return a stage's part of what is left when it begins."""
        stages = list(self.shares)
        if stage not in stages:
            return 0.0
        return self.shares[stage] / sum(self.shares[later] for later in stages[stages.index(stage) :])


# Describing columns. Each is at most.
FIRST_LOOK = 0.55
INDICATORS = 0.5
ZOOM = 0.6
RARE_LOOK = 0.8

# Pursuit.
ANCHOR = 0.35  # without selection: the anchor's steps, after its Gram matrix
SHIFT = 0.12  # at most: moving the intercept from the anchor to the levels
LAST_SHIFT = 0.3  # moving it on to a level that is too far out for slopes of its own
# Each time that a cycle of selection comes to it. The last Newton steps get what is left.
PICKING = 0.115
SCREENING = 0.02  # at most: the columns that splits cannot see
DESCRIBING_PICKS = 0.11  # at most
CLOSER_LOOK = 0.06  # at most
FRESH_STEP, OTHER_STEP = 0.11, 0.045  # a Newton step in which columns enter, and any other

# Newton steps: the Gram matrix's part.
NEW_GRAM = 0.3  # when columns enter
KNOWN_GRAM = 0.12  # in the other steps of a fit that selects
BLOCK_GRAM = 0.4  # for intervals that start without a sparse fit
STEP_HESSIAN = 0.25  # of what that leaves, if it resolves a Hessian

# One Newton step. Each is at most.
DENSITY = 0.12
LINE_SEARCH = 0.2

# Choosing a block.
NEIGHBOURS = 0.6  # picking them; the rest is for their scales

# Debiasing one level.
WIDE = 0.82  # the targets that do not fit in the block
TIES = 0.015
OMITTED = 0.04  # each look at the columns outside the block
DIRECTIONS = 0.1
LENGTHS = 0.1
APPROACH = 0.28  # the first of the two steps, and of that:
APPROACH_CURVATURE = 0.4
COVARIANCE = 0.06
BOOTSTRAP = 0.12  # if that resolves it
CURVATURE = 0.15
FOR_SCORES = APPROACH * (1 - APPROACH_CURVATURE) / 2 + (1 - APPROACH) * (1 - COVARIANCE) * (1 - CURVATURE)
"""Of what the lengths leave, the part that the estimates' noise depends on. The first step counts half,
and the bootstrap, which may be skipped, not at all."""

# One level's wide targets.
WIDE_ADJUSTMENT = 0.17  # their regression on the block
WIDE_LENGTHS = 0.012
WIDE_CURVATURE = 0.12
WIDE_VARIANCE = 0.035

# Assessing.
COMPLETE = 0.15
