"""An empirical privacy audit: how well can released values tell two neighbouring data sets apart?

The auditor knows both data sets and scores each run by the likelihood ratio of its releases. A
quarter of the runs choose a threshold. The others give a 95% lower bound on epsilon, by Clopper and
Pearson. Three broken builds show that the audit can fail.
"""

import argparse
import math
from contextlib import nullcontext
from functools import cache, partial
from unittest import mock

import numpy as np
from common import print_table
from scipy import special, stats

from dpqr_torch import statistics as s
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.privacy.accounting import rho_for
from dpqr_torch.privacy.gate import Gate
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.privacy.noise import SecureNoise, SeededNoise
from dpqr_torch.settings import Settings
from dpqr_torch.simulation.designs import paper_design
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import wire

EPSILON, DELTA = 1.0, 1e-4
RHO = rho_for(EPSILON, DELTA)
X, Y, _ = paper_design(2500, 2, errors="normal", correlation=0)
SHIPPED, QUIET, UNCLIPPED, NO_PERSONS = "as shipped", "a tenth of the noise", "no clipping", "ignores persons"
WHOLE_FIT = "fit with inference"

NEIGHBOURS = {
    # The two units, each as its number of rows, their covariates and their response.
    "a row": [(1, [2.5, -2.5], -1e9), (1, [2.5, -2.5], 1e9)],
    "a row 1,000 deviations out": [(1, [1e3, -1e3], -1e9), (1, [1e3, -1e3], 1e9)],
    "a person with 1,000 rows": [(1, [2.5, -2.5], -1e9), (1000, [2.5, -2.5], 1e9)],
}


class Recorder:
    """Draws from `noise` at `factor` times the scale, and keeps what each sampler returned."""

    def __init__(self, noise, factor):
        self.noise, self.factor, self.outputs = noise, factor, []

    def __getattr__(self, sampler):
        def draw(*arguments):
            self.outputs.append(getattr(self.noise, sampler)(*arguments[:-1], arguments[-1] * self.factor))
            return self.outputs[-1]

        return draw


class Likelihood:
    """Stands in for the samplers, and adds up the log probability of outputs that were recorded."""

    def __init__(self, outputs):
        self.outputs, self.total = iter(outputs), 0.0

    def gaussian(self, values, scale):
        output = next(self.outputs)
        self.total -= np.sum((output - values) ** 2) / (2 * scale**2)
        return output

    def laplace(self, values, scale):
        output = next(self.outputs)
        self.total -= np.sum(abs(output - values)) / scale
        return output

    def top(self, scores, count, scale):
        output = next(self.outputs)
        for row, picks in zip(scores / scale, output, strict=True):
            for pick in picks:
                self.total += row[pick] - special.logsumexp(row)
                row[pick] = -np.inf
        return output


class Auditor:
    """Has a gate release from world number `truth`, and scores its releases under both worlds' `sums`."""

    def __init__(self, gate, truth, noise, factor):
        self.truth, self.noise, self.factor, self.sums, self.score = truth, noise, factor, [], 0.0
        gate._draw = self.draw

    def draw(self, reading, mechanism):
        recorder, exact = Recorder(self.noise, self.factor), [reading.read(sums[reading.source]) for sums in self.sums]
        value = mechanism(recorder, exact[self.truth])
        for sign, values in zip((-1, 1), exact, strict=True):
            likelihood = Likelihood(recorder.outputs)
            mechanism(likelihood, values)
            self.score += sign * likelihood.total
        return value


def worlds_of(neighbours, x=X):
    units = NEIGHBOURS[neighbours]
    by_person = max(count for count, *_ in units) > 1
    return [
        s.Rows(
            np.r_[x, np.tile(covariates, (count, 1))],
            np.r_[Y, np.full(count, response)],
            np.minimum(np.arange(len(Y) + count), len(Y)) if by_person else None,
        )
        for count, covariates, response in units
    ]


def ask(worlds, queries):
    return [wire.split(queries, wire.answer(queries, rows)) for rows in worlds]


def whole_fit(neighbours, factor, truth, seed):
    worlds = worlds_of(neighbours)
    roster = Roster({"all": len(Y) + 1}, ("a", "b"), "row" if worlds[0].persons is None else "person")
    run = Coordinator(Settings(epsilon=EPSILON, delta=DELTA, inference="all"), roster)
    auditor = Auditor(run.gate, truth, SeededNoise(seed, truth), factor)
    while run.result is None:
        auditor.sums = ask(worlds, run.queries)
        run.receive_total(None)
    return auditor.score


@cache
def mechanisms(neighbours):
    """Return a use of each mechanism in which the replaced unit matters most, and both worlds' sums."""
    both, zeros, ones = np.arange(2), np.zeros(2), np.ones(2)
    fit, middle = s.Predictor(both, zeros, ones, np.zeros(3)), len(Y) // 2
    gradients = s.Gradients(s.Path.at(fit, 0.5), s.Weighting(np.eye(3), 2.0))
    ranks = s.ResidualRanks(fit, np.sort(Y)[middle - 60 : middle + 60])
    seen = s.Histograms(both, zeros, ones, s.Counting(), split=fit)
    pseudo = s.PseudoGradient(fit, fit, zeros, ones, 0.5, "gaussian", 1.0, 0.5)
    uses = {
        "gaussian": lambda gate: gate.gaussian(s.Gradient(gradients), 1.0, ""),
        "crossing": lambda gate: gate.crossing(ranks, 1.0, ""),
        "largest": lambda gate: gate.largest(s.BestSplits(seen, both, 0.5, 0.0, len(Y)), 1, 1.0, ""),
        # Its values alone, because the noisy sizes behind its picks are not released.
        "peel": lambda gate: gate.peel(pseudo, 0, 1.0, "", centre=np.zeros(3), always=np.arange(3), among=both[:0]),
    }
    twins = X[:, [1, 1]]  # so that the unit alone decides which column is picked
    return uses, ask(worlds_of(neighbours, twins), [gradients, ranks, seen, pseudo])


def one_release(name, neighbours, factor, truth, _):
    """Spend the whole budget on one mechanism, with OpenDP's samplers."""
    gate = Gate(Ledger(EPSILON, DELTA, RHO, secure=True))
    auditor = Auditor(gate, truth, SecureNoise(), factor)
    uses, auditor.sums = mechanisms(neighbours)
    uses[name](gate)
    return auditor.score


def built(build):
    """Return a context in which the statistics have this build's fault, if they have one."""
    apply = s.Weighting.apply

    def unclipped(*arguments):
        u, weights, squared = apply(*arguments)
        return u, np.ones_like(weights), squared

    if build == UNCLIPPED:
        return mock.patch.object(s.Weighting, "apply", unclipped)
    return mock.patch.object(s.Counting, "masses", lambda *_: None) if build == NO_PERSONS else nullcontext()


def lower_bound(scores, threshold):
    """`scores` has a row for each world."""
    false, hits = (stats.binomtest(int(np.sum(each > threshold)), len(each)).proportion_ci(0.95) for each in scores)
    return math.log(max((hits.low - DELTA) / false.high, 1))


def audit(subject, neighbours, build, runs):
    run = whole_fit if subject == WHOLE_FIT else partial(one_release, subject)
    factor = 0.1 if build == QUIET else 1.0
    with built(build):
        scores = np.array([[run(neighbours, factor, truth, seed) for seed in range(runs)] for truth in (0, 1)])
    choosing, testing = np.split(scores, [runs // 4], axis=1)
    ordered = np.sort(choosing, axis=None)
    between = np.quantile((ordered[1:] + ordered[:-1]) / 2, np.linspace(0.1, 0.9, 33), method="nearest")
    return lower_bound(testing, max(between, key=partial(lower_bound, choosing)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="of the whole fit, in each world")
    runs, (row, far_row, person) = parser.parse_args().runs, NEIGHBOURS
    plan = [
        *((name, row, build, 10 * runs) for name in mechanisms(row)[0] for build in (SHIPPED, QUIET)),
        (WHOLE_FIT, row, SHIPPED, runs),
        (WHOLE_FIT, row, QUIET, 2 * runs),
        (WHOLE_FIT, far_row, SHIPPED, runs // 2),
        (WHOLE_FIT, far_row, UNCLIPPED, runs),
        (WHOLE_FIT, person, SHIPPED, runs // 2),
        (WHOLE_FIT, person, NO_PERSONS, runs // 2),
    ]
    bounds = [audit(*case) for case in plan]
    header = ["audited", "replaced", "build", "runs a world", f"lower bound on epsilon (claim: {EPSILON:g})"]
    print_table(header, [[*case, f"{bound:.2f}"] for case, bound in zip(plan, bounds, strict=True)])
    if any((bound > EPSILON) == (case[2] == SHIPPED) for case, bound in zip(plan, bounds, strict=True)):
        raise SystemExit("The audit failed: it refuted the claim, or missed a broken build.")


if __name__ == "__main__":
    main()
