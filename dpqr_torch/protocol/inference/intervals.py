"""From fits that are at the solution on their block to intervals, in four rounds.

1. The Hessian gives each target's direction. Ties and omitted columns are looked for.
2. The rows' lengths along those directions set the clipping.
3. A first step approaches the unclipped solution.
4. A last step gives the estimates. The scores' covariance is released, across all levels.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dpqr_torch.privacy.asks import Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.inference import band, reasons, variance
from dpqr_torch.protocol.inference.corrections import Corrections
from dpqr_torch.protocol.inference.first_step import Approach
from dpqr_torch.protocol.inference.last_step import Debiased
from dpqr_torch.protocol.inference.level import Finished, Prepared, Task, finish, prepare
from dpqr_torch.protocol.inference.targets import Target
from dpqr_torch.protocol.study import Rounds, ask, together
from dpqr_torch.results.covariance import Covariance
from dpqr_torch.results.intervals import Intervals
from dpqr_torch.statistics import ScoreMoments
from dpqr_torch.statistics.rows import Floats, Indices

ROUNDS = 4

_MOST_CLIPPING = 2.0  # times the rest of the variance: an interval that clipping widens by more is withheld
_MOST_COVARIANCE = 600  # rows of the covariance that a result keeps


def infer(
    task: Task, fits: Sequence[Estimate], hopeless: Mapping[float, str], share: float
) -> Rounds[tuple[list[Estimate], list[Intervals], Covariance | None]]:
    """Return each level's corrected fit and its intervals, and the covariance of all their estimates."""
    quantiles = task.settings.levels
    places = [place for place, quantile in enumerate(quantiles) if quantile not in hopeless]
    levels = yield from together(*(prepare(task, fits[at], quantiles[at], share / len(places)) for at in places))
    nearby = [level for level in levels if level.near]
    for_covariance = sum(level.budget.part(schedule.COVARIANCE) for level in nearby)
    sampling, *finished = yield from together(
        _sampling([level.near for level in nearby], for_covariance), *(finish(task, level) for level in levels)
    )

    corrected = list(fits)
    intervals = [all_withheld(task.targets, hopeless.get(quantile, "")) for quantile in quantiles]
    in_block: dict[int, Corrections] = {}
    for place, level, end in zip(places, levels, finished, strict=True):
        corrected[place] = end.debiased.fit if end.debiased else level.fit
        if end.debiased:
            start = sum(len(part.drift) for part in in_block.values())
            own = slice(start, start + len(end.debiased.score))
            in_block[place] = _corrections(task, level.inside, level.near, end.debiased, sampling[own, own])
        intervals[place] = _intervals(task, level, end, in_block.get(place))
    return corrected, intervals, _covariance(in_block, sampling, len(task.targets))


def all_withheld(targets: Sequence[Target], reason: str) -> Intervals:
    names = tuple(target.name for target in targets)
    std_error = np.full(len(names), np.inf)
    return Intervals(names, np.zeros(len(names)), std_error, math.inf, None, dict.fromkeys(names, reason), ())


def _sampling(approaches: Sequence[Approach], share: float) -> Rounds[Floats]:
    """Return the sampling covariance of the last scores, all levels end to end."""
    if not approaches:
        return np.zeros((0, 0))
    gradients = tuple(near.gradient for near in approaches)
    released = yield from ask(Sum(ScoreMoments(gradients), share, "covariance of the debiasing scores"))
    expected = variance.expected_covariance(gradients, [near.fit for near in approaches])
    return variance.sampling_covariance(expected, released)


def _corrections(task: Task, positions: Indices, near: Approach, debiased: Debiased, sampling: Floats) -> Corrections:
    """The first reason that applies to a target is the cause of the others."""
    fit, loadings = debiased.fit, debiased.loadings
    values, drift = near.targets @ fit.predictor.coefficients, debiased.score / task.study.units
    unclipped = Corrections(positions, values, loadings, sampling, debiased.other_variances, drift, {})
    clipping, withheld = loadings**2 * debiased.clipping, {}
    for at, (position, error) in enumerate(zip(positions.tolist(), unclipped.std_error, strict=True)):
        if clipping[at].sum() > _MOST_CLIPPING * error**2 and fit.summaries:
            along = near.clipping.basis[np.argmax(clipping[at]), fit.intercepts :]
            column = fit.predictor.columns[np.argmax(along**2 * fit.kurtosis)]
            withheld[position] = reasons.FAR_ROWS.format(task.names[column])
        elif debiased.faint[at]:
            withheld[position] = reasons.too_little(task.study)
        elif debiased.too_far[at]:
            withheld[position] = reasons.TOO_FAR
    return replace(unclipped, other_variances=debiased.other_variances + debiased.clipping, reasons=withheld)


def _intervals(task: Task, level: Prepared, end: Finished, in_block: Corrections | None) -> Intervals:
    found = [part for part in (in_block, end.wide) if part]
    values, std_error, withheld = np.zeros(len(task.targets)), np.full(len(task.targets), np.inf), dict(level.withheld)
    for part in found:
        values[part.positions], std_error[part.positions] = part.values, part.std_error
        withheld |= part.reasons
    std_error[list(withheld)] = np.inf
    # The band holds at all levels at once. A null column has two chances to stand out: in the block, or outside it.
    alpha = task.settings.alpha / len(task.settings.levels) / max(len(found), 1)
    block = sorted({*level.fit.columns.tolist(), *level.fit.predictor.counting.excluded, *task.aliases.mixed})
    return Intervals(
        tuple(target.name for target in task.targets),
        values,
        std_error,
        band.critical_value(found, end.bootstrap, end.terms, alpha),
        end.bootstrap.form if end.bootstrap else None,
        {task.targets[at].name: reason for at, reason in sorted(withheld.items())},
        None if len(block) == len(task.names) else tuple(task.names[column] for column in block),
    )


def _covariance(in_block: dict[int, Corrections], sampling: Floats, targets: int) -> Covariance | None:
    """The levels share their rows. Their privacy noises are independent, and their allowances are taken to be."""
    from scipy.linalg import block_diag

    parts = in_block.values()
    rows = [level * targets + at for level, part in in_block.items() for at in part.positions.tolist()]
    given = np.array([at not in part.reasons for part in parts for at in part.positions.tolist()], bool)
    if not 0 < given.sum() <= _MOST_COVARIANCE:
        return None
    loadings = block_diag(*(part.loadings for part in parts))[given]
    scores = sampling + np.diag(np.concatenate([part.other_variances for part in parts]))
    return Covariance(np.array(rows, np.intp)[given], loadings @ scores @ loadings.T)
