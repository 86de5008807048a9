"""Inference for one quantile level, from the finished fit to the intervals, in at most six rounds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dpqr_torch.protocol.inference import band
from dpqr_torch.protocol.inference.bandwidth import find_window, has_ties, window_mass
from dpqr_torch.protocol.inference.block import block_limit, find_neighbours, measure_block
from dpqr_torch.protocol.inference.context import TOO_LITTLE, Debiased, Level
from dpqr_torch.protocol.inference.debias import SCORE_PART, debias, directions, final_directions
from dpqr_torch.protocol.inference.precision import Precision, block_precision, lead_precision
from dpqr_torch.protocol.inference.targets import INTERCEPT, Request, Target
from dpqr_torch.protocol.inference.wide import (
    Adjustment,
    adjust_by_precision,
    adjust_for_support,
    debias_wide,
    on_design,
)
from dpqr_torch.protocol.response import Location
from dpqr_torch.protocol.scaling import Scaling, describe
from dpqr_torch.protocol.study import Purse, Rounds, Study, nothing, together
from dpqr_torch.protocol.working import WorkingFit
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.settings import PaperOptions, Settings
from dpqr_torch.statistics import Predictor, Remainders, Weighting
from dpqr_torch.statistics.rows import Floats, Indices

ROUNDS = 6
_LEAST_POWER = 150
_WIDE_SHARE = 0.7  # of the inference budget, when there are more targets than a block can hold
_MOST_NEIGHBOURS = 6

# Parts of the block's budget. What they leave goes to debiasing.
_WINDOW_PART = 0.02
_TIES_PART = 0.025
_NEIGHBOUR_PART = 0.08
_DESCRIBE_PART = 0.08
_GRAM_PART = 0.14
_HESSIAN_PART = 0.16
_BOOTSTRAP_PART = 0.08
# Parts of the wide columns' budget.
_WIDE_DESCRIBE_PART = 0.15
_WIDE_ADJUST_PART = 0.17


@dataclass
class Inference:
    """`reasons` collects, by position among the `targets`, why an interval is unavailable."""

    study: Study
    scaling: Scaling
    location: Location
    settings: Settings
    request: Request
    fit: WorkingFit
    quantile: float
    reasons: dict[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.targets = self.request.targets(self.fit.predictor.columns)
        self.alpha = self.settings.alpha / len(self.settings.levels)  # so that the band holds at all levels at once

    def run(self, share: float) -> Rounds[Intervals]:
        if not self.location.spread:
            return self._without_intervals("the response showed no spread")
        if self.study.resolution(share) < _LEAST_POWER:
            return self._without_intervals(TOO_LITTLE)
        limit = block_limit(self.study, share)
        in_block, wide = self._divide(limit)
        for_wide = Purse(share * _WIDE_SHARE * bool(wide))
        purse = Purse(share - for_wide.size)

        mass = window_mass(self.study, self.quantile, len(in_block), purse.size)
        window, extra = yield from together(
            find_window(self.study, self.fit, mass, purse.take(_WINDOW_PART * purse.size)),
            self._block_columns(in_block, limit, purse),
        )
        kernel = (
            (self.settings.paper_options or PaperOptions()).kernel if self.settings.method == "paper" else "uniform"
        )
        level = Level(self.study, self.scaling, self.fit, self.quantile, kernel, mass, window)
        tied, _, _ = yield from together(
            has_ties(level, self.location, purse.take(_TIES_PART * purse.size)),
            self._describe(extra, purse, _DESCRIBE_PART),
            self._describe(self._columns(wide), for_wide, _WIDE_DESCRIBE_PART),
        )
        if tied:
            return self._without_intervals("many responses are tied at this quantile, so it has no density")
        for position, target in enumerate(self.targets):
            if len(self.scaling.unknown(np.array([*target.slopes], np.intp))):
                self.reasons[position] = "too few rows differ from its column's commonest value to find its scale"
        extra = np.setdiff1d(extra, self.scaling.unknown(extra), assume_unique=True)

        prepare = self._prepare_from_lead if self.settings.method == "paper" else self._prepare_on_block
        precision, adjustment = yield from prepare(level, extra, in_block, wide, purse, for_wide)
        return (yield from self._debias(level, precision, adjustment, in_block, wide, purse, for_wide))

    def _divide(self, limit: int) -> tuple[list[int], list[int]]:
        """Split the targets into those of the block and, if they would not all fit, the wide ones."""
        support, everything = set(self.fit.predictor.columns.tolist()), list(range(len(self.targets)))
        if len(support.union(self._columns(everything).tolist())) <= limit:
            return everything, []
        needed = support.union(*(target.slopes for target in self.request.contrasts))
        wide = [position for position, target in enumerate(self.targets) if not needed.issuperset(target.slopes)]
        return sorted(set(everything).difference(wide)), wide

    def _columns(self, positions: Sequence[int]) -> Indices:
        return np.array(sorted({column for position in positions for column in self.targets[position].slopes}), np.intp)

    def _usable(self, positions: Sequence[int]) -> list[int]:
        return [position for position in positions if position not in self.reasons]

    def _rows(self, positions: Sequence[int], predictor: Predictor) -> Floats:
        return np.array([self.targets[position].on(predictor) for position in positions])

    def _block_columns(self, in_block: Sequence[int], limit: int, purse: Purse) -> Rounds[Indices]:
        """Return the block's columns outside the support: targets first, then their neighbours."""
        support, asked = self.fit.predictor.columns, self._columns(in_block)
        extra = np.setdiff1d(asked, support)
        taken = np.r_[support, extra]
        if self.settings.method == "paper" or self.study.columns <= limit:
            return np.r_[extra, np.setdiff1d(np.arange(self.study.columns), taken)]
        if not len(asked) or len(taken) == self.study.columns:
            return extra
        room = (limit - len(taken)) // len(asked)
        each = int(np.clip(room // 2, 2 if room >= 2 else 1, _MOST_NEIGHBOURS))
        share = purse.take(_NEIGHBOUR_PART * purse.size)
        return np.r_[extra, (yield from find_neighbours(self.study, self.scaling, asked, taken, each, share))]

    def _describe(self, columns: Indices, purse: Purse, part: float) -> Rounds[None]:
        if len(unknown := self.scaling.unknown(columns)):
            yield from describe(self.study, self.scaling, unknown, purse.take(part * purse.size))

    def _prepare_on_block(
        self, level: Level, extra: Indices, in_block: list[int], wide: list[int], purse: Purse, for_wide: Purse
    ) -> Rounds[tuple[Precision | None, Adjustment | None]]:
        measuring = (
            measure_block(level, extra, purse.take(_GRAM_PART * purse.size)) if self._usable(in_block) else nothing()
        )
        adjusting = nothing()
        if wide := self._usable(wide):
            adjusting = adjust_for_support(level, self._columns(wide), for_wide.take(_WIDE_ADJUST_PART * for_wide.size))
        block, adjustment = yield from together(measuring, adjusting)
        if block is None:
            return None, adjustment
        names = [*self.request.names, INTERCEPT]
        for position in self._usable(in_block):
            target = self.targets[position]
            for column in block.tangled.keys() & {*target.slopes, *([-1] if target.intercept else [])}:
                self.reasons[position] = (
                    f"the released values cannot tell {names[column]!r} from {names[block.tangled[column]]!r}"
                )
        if not (in_block := self._usable(in_block)):
            return None, adjustment
        # Debiasing measures the targets' own directions again, so this release is for the others.
        others = max(1 - len(in_block) / len(block.gram), 0.1)
        for_hessian = purse.take(_HESSIAN_PART * others * purse.size)
        guess = np.linalg.solve(block.gram, self._rows(in_block, block.predictor).T).T
        weighting = directions(level, guess, block.gram, SCORE_PART * purse.left)
        return (yield from block_precision(level, block, weighting, for_hessian)), adjustment

    def _prepare_from_lead(
        self, level: Level, extra: Indices, in_block: list[int], wide: list[int], purse: Purse, for_wide: Purse
    ) -> Rounds[tuple[Precision | None, Adjustment | None]]:
        lead, share = (
            band.lead_site(self.study.sites),
            purse.take(0.5 * purse.size) + for_wide.take(0.5 * for_wide.size),
        )
        precision = yield from lead_precision(level, level.widened(extra), lead, self.study.sites[lead], share)
        unsolved = set(np.r_[-1, precision.predictor.columns][~precision.solved].tolist())
        for position in self._usable(in_block + wide):
            if unsolved.intersection(self.targets[position].slopes or [-1]):
                self.reasons[position] = "CLIME has no useful solution on the lead site's noisy Hessian"
        wide = self._usable(wide)
        return precision, adjust_by_precision(level, precision, self._columns(wide), for_wide.left) if wide else None

    def _debias(
        self,
        level: Level,
        precision: Precision | None,
        adjustment: Adjustment | None,
        in_block: list[int],
        wide: list[int],
        purse: Purse,
        for_wide: Purse,
    ) -> Rounds[Intervals]:
        predictor = self.fit.predictor if precision is None else precision.predictor
        in_block, wide = self._usable(in_block), self._usable(wide)
        parts: list[Weighting | Remainders] = []
        if precision is not None and in_block:
            weighting = final_directions(level, precision, self._rows(in_block, predictor), purse.left)
            parts.append(weighting)
        if adjustment is not None:
            parts.append(on_design(adjustment, predictor))
        if not parts:
            return self._intervals([], math.inf, None)

        for_bootstrap = _BOOTSTRAP_PART * purse.size
        bootstrap = band.choose_bootstrap(level, predictor, parts, self.settings.bootstrap, for_bootstrap)
        work: list[Rounds[object]] = [
            band.release_terms(level, bootstrap, purse.take(for_bootstrap)) if bootstrap else nothing()
        ]
        if precision is not None and in_block:
            share = purse.empty() + (0 if wide else for_wide.empty())
            work.append(debias(level, precision, weighting, self._rows(in_block, predictor), np.array(in_block), share))
        if adjustment is not None:
            work.append(debias_wide(level, predictor, adjustment, np.array(wide), purse.empty() + for_wide.empty()))
        terms, *found = yield from together(*work)

        alpha = self.alpha
        if adjustment is not None:
            # A null column has two chances to stand out: by its wide interval, or by being selected
            # and getting a narrower one. They are one chance when there is no privacy noise.
            alpha /= 1 + found[-1].noise / (found[-1].noise + np.median(found[-1].sampling))
        return self._intervals(
            found, band.critical_value(found, bootstrap, terms, alpha), bootstrap.form if bootstrap else None
        )

    def _without_intervals(self, reason: str) -> Intervals:
        self.reasons = dict.fromkeys(range(len(self.targets)), reason)
        return self._intervals([], math.inf, None)

    def _intervals(self, found: Sequence[Debiased], critical: float, bootstrap: str | None) -> Intervals:
        """Collect the estimates. An unavailable one is the fit's own value, with an infinite standard error."""
        estimate, std_error = np.zeros(len(self.targets)), np.full(len(self.targets), np.inf)
        for part in found:
            estimate[part.positions], std_error[part.positions] = part.estimate, part.std_error
            self.reasons.update(part.reasons)
        for position in self.reasons:
            estimate[position], std_error[position] = self._fitted(self.targets[position]), np.inf
        reasons = {self.targets[position].name: reason for position, reason in sorted(self.reasons.items())}
        return Intervals(
            tuple(target.name for target in self.targets), estimate, std_error, critical, bootstrap, reasons
        )

    def _fitted(self, target: Target) -> float:
        return float(target.on(self.fit.predictor) @ self.fit.predictor.coefficients)
