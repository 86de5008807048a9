"""The first stage: what the rows count for, and the centres and scales that the fit starts from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpqr_torch.protocol.context import Run
from dpqr_torch.protocol.describe.columns import MOST_RARE, describe
from dpqr_torch.protocol.describe.weights import weigh
from dpqr_torch.protocol.guarantee import too_few
from dpqr_torch.protocol.plan import LEAST_FOR_SLOPES
from dpqr_torch.protocol.study import Rounds, Study, together
from dpqr_torch.statistics import Counting
from dpqr_torch.statistics.rows import RESPONSE

_ROUNDS = 5
_ALL_SEEN = 0.8  # of the rows: a histogram that shows so many has lost only its thin tails to the noise


def describe_study(run: Run) -> Rounds[Run]:
    """Return the run with the mass of its usable rows, and with a plan for that mass."""
    settings, scales, weighted = run.plan.settings, run.scales, run.plan.roster.weighted
    unweighted = study = replace(run.study, counting=Counting(settings.max_rows_per_person or 1))
    if weighted:
        study = yield from weigh(unweighted, scales, settings.max_weight, run.open("weights"))
        run = run.replanned(study)
    for_response, for_columns = run.open("response"), run.open("columns")
    for_columns.left *= 1 - run.plan.schedule.fraction("response")  # the two run side by side
    yield from together(
        describe(unweighted, scales, np.array([RESPONSE]), for_response, _ROUNDS),
        describe(unweighted, scales, run.plan.start.described, for_columns, _ROUNDS),
    )

    if not weighted and scales.response.mass < _ALL_SEEN * study.units:
        study = replace(study, mass=max(scales.response.mass, 1.0))
    study.notes.extend(_remarks(unweighted, study, scales.response.mass / study.units, settings.levels))
    run = run.replanned(study)
    # A column that is too rare to describe is adjusted for by leaving its few rows out.
    too_rare = tuple(scales.all_zero(run.plan.start.described).tolist())
    if run.plan.adjusts_for_all or ("debias" in run.plan.schedule and len(too_rare) <= MOST_RARE):
        study = replace(study, counting=replace(study.counting, excluded=too_rare))
    return replace(run, study=study)


def _remarks(public: Study, usable: Study, responses: float, levels: tuple[float, ...]) -> list[str]:
    """`responses` is the share of the units that were seen to have one."""
    notes, all_count = [], usable.counting == Counting()
    if not responses and public.full_resolution > LEAST_FOR_SLOPES / 2:
        return ["No response was seen: it is missing in all or nearly all rows. Run `dpqr check` at each site."]
    if 0 < responses < 0.5 and all_count:
        notes.append(
            f"The response is missing in about {1 - responses:.0%} of the rows. Run `dpqr check` at each site."
        )
    if not too_few(public, levels, ""):
        notes += too_few(usable, levels, "With their weights and missing responses, the rows")
    return notes
