"""The first rounds: what the rows count for, what the response looks like, and which columns need care."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.scaling.describing import describe
from dpqr_torch.protocol.scaling.scales import Scales
from dpqr_torch.protocol.scaling.screening import MOSTLY, crowded_columns, mostly_missing
from dpqr_torch.protocol.scaling.weights import count_rows
from dpqr_torch.protocol.study import Purse, Rounds, Study, nothing, together
from dpqr_torch.sites import listing
from dpqr_torch.statistics import Histograms
from dpqr_torch.statistics.rows import RESPONSE, WEIGHT, Indices


@dataclass(frozen=True)
class Scaling:
    """Fills in `scales` for the response, and for the columns that are `wanted` at once by a study of a given power.

    Selection finds the scales of the others. If `wanted` is None, no column is looked at.
    """

    scales: Scales
    names: Sequence[str]
    weighted: bool
    max_weight: float | None
    wanted: Callable[[float], Indices] | None

    def run(self, study: Study, purse: Purse) -> Rounds[Study]:
        """Return the study as the fit will see it: with its weights, and the mass of the rows with a response."""
        scales, response, fitting = self.scales, np.array([RESPONSE]), study
        of_response, of_weights = (
            Histograms(np.array([column]), np.zeros(1), np.ones(1), study.counting, "fine")
            for column in (RESPONSE, WEIGHT)
        )
        of_columns = scales.histograms(np.arange(study.columns), study.counting)
        counted = self.weighted or study.counting.rows_per_person > 1
        yield [of_response, *[of_weights] * counted, *[of_columns] * bool(self.wanted)]
        if counted:
            study, fitting = count_rows(
                study, of_weights, self.weighted, self.max_weight, purse.lend(budget.WEIGHTS * purse.size)
            )
        for_response = purse.lend((budget.RESPONSE if self.wanted else budget.RESPONSE_ALONE) * purse.size)
        yield from together(
            describe(study, scales, response, for_response, of_response),
            self._columns(study, of_columns, self.wanted(fitting.power), purse) if self.wanted else nothing(),
        )
        if (present := scales.present[RESPONSE]) < MOSTLY:
            seen = "No response was seen: it is missing in all or nearly all rows"
            if not np.isnan(scales.scale[RESPONSE]):
                seen = f"The response is missing in about {1 - present:.0%} of the rows"
            study.notes.append(f"{seen}. Run `dpqr check` at each site.")
        return replace(fitting, mass=max(fitting.mass * present, 1e-9))

    def _columns(self, study: Study, seen: Histograms, wanted: Indices, purse: Purse) -> Rounds[None]:
        scales, screening = self.scales, purse.lend(budget.SCREENING * purse.size)
        others = np.setdiff1d(scales.unknown(seen.columns), wanted)
        crowded, complete = crowded_columns(study, seen, others, screening)
        if not complete:
            study.notes.append(
                f"More than {len(crowded)} columns lie far from zero for their spread, and the budget located only "
                "those. Selection may miss the others: give them a centre and a scale in the schema."
            )
        missing, gaps = mostly_missing(study, seen, screening)
        if len(missing):
            scales.present[missing] = 1 - gaps
            study.notes.append(
                f"Most values of {listing([self.names[column] for column in sorted(missing)])} are missing, or are "
                "levels that the schema lacks. Run `dpqr check` at each site."
            )
        columns = np.r_[scales.unknown(wanted), crowded]
        yield from describe(study, scales, columns, purse.lend(budget.SCALING * purse.size), seen)
