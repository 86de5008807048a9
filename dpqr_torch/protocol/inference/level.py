"""One level's way from the solution on its block to its corrected estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.asks import Noisy, Sum
from dpqr_torch.protocol import schedule
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.fit.aliases import Aliases
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.sites import intercept_weights
from dpqr_torch.protocol.inference import band, reasons
from dpqr_torch.protocol.inference.corrections import Corrections
from dpqr_torch.protocol.inference.first_step import Approach, FindDirections, approach
from dpqr_torch.protocol.inference.last_step import Debiased, last_step
from dpqr_torch.protocol.inference.omitted import omitted
from dpqr_torch.protocol.inference.targets import Target
from dpqr_torch.protocol.inference.ties import has_ties
from dpqr_torch.protocol.inference.wide import Adjustment, adjust, correct_wide
from dpqr_torch.protocol.study import Budget, Rounds, Study, ask, nothing, together
from dpqr_torch.settings import Settings
from dpqr_torch.sites import listing
from dpqr_torch.statistics.rows import Indices


@dataclass(frozen=True)
class Task:
    """What is the same at every level.

    Attributes:
        wide: The targets' columns that are outside the block.
    """

    study: Study
    scales: Scales
    settings: Settings
    names: Sequence[str]
    targets: Sequence[Target]
    wide: Indices
    aliases: Aliases
    find_directions: FindDirections


@dataclass(frozen=True)
class Prepared:
    """A level before its last round.

    Attributes:
        inside, wide: The positions of the block's targets, and of the others.
        withheld: By position, why a target can have no interval.
        near, adjustment: What the last round needs for those two kinds of target, if it is to estimate any.
    """

    fit: Estimate
    quantile: float
    budget: Budget
    for_wide: Budget
    inside: Indices
    wide: Indices
    withheld: dict[int, str]
    omitted_bias: float = 0.0
    near: Approach | None = None
    adjustment: Adjustment | None = None


@dataclass(frozen=True)
class Finished:
    """What a level's last round gave: for the block's targets, for the wide ones, and for the band."""

    debiased: Debiased | None
    wide: Corrections | None
    bootstrap: band.Bootstrap | None
    terms: Noisy | None


def prepare(task: Task, fit: Estimate, quantile: float, share: float) -> Rounds[Prepared]:
    """Approach the unclipped solution, and meanwhile look for ties and at the omitted columns."""
    study, scales, budget = replace(task.study, mass=fit.mass), task.scales, Budget(share)
    inside, wide, withheld = _divide(task, fit)
    for_wide = Budget(budget.part(schedule.WIDE if len(wide) else 0))
    weights = intercept_weights(study, fit, quantile)
    rows = np.array([task.targets[at].on(fit, weights) for at in inside])
    tied, others, near, adjustment = yield from together(
        has_ties(fit, quantile, scales.response.zeros > 0, budget.part(schedule.TIES)),
        omitted(study, scales, fit, quantile, task.aliases, budget),
        approach(study, fit, quantile, rows, task.find_directions, budget) if len(inside) else nothing(),
        adjust(study, scales, fit, quantile, task.wide, for_wide) if len(wide) else nothing(),
    )
    level = Prepared(fit, quantile, budget, for_wide, inside, wide, withheld)
    if tied:
        return _withheld(level, reasons.TIED)
    if len(others.unbounded):
        return _withheld(
            level, reasons.UNADJUSTED.format(listing([task.names[j] for j in sorted(others.unbounded)], 4))
        )
    return replace(level, fit=near.fit if near else fit, omitted_bias=others.bias, near=near, adjustment=adjustment)


def finish(task: Task, level: Prepared) -> Rounds[Finished]:
    study, fit, quantile = replace(task.study, mass=level.fit.mass), level.fit, level.quantile
    gradients, in_block, wide = [], nothing(), nothing()  # the parts take their shares only once `together` runs them
    if level.near:
        gradients.append(level.near.gradient)
        in_block = last_step(study, level.near, level.omitted_bias, level.budget)
    if level.adjustment:
        gradients.append(level.adjustment.gradient(fit, quantile))
        wide = correct_wide(study, fit, quantile, level.adjustment, level.wide, level.omitted_bias, level.for_wide)
    if not gradients:
        return Finished(None, None, None, None)
    share, terms = schedule.BOOTSTRAP * level.budget.left, nothing()
    bootstrap = band.choose_bootstrap(study, quantile, gradients, task.settings.bootstrap, share)
    if bootstrap:
        terms = ask(Sum(bootstrap.statistic, level.budget.take(share), f"{bootstrap.form} bootstrap"))
    debiased, corrections, released = yield from together(in_block, wide, terms)
    return Finished(debiased, corrections, bootstrap, released)


def _divide(task: Task, fit: Estimate) -> tuple[Indices, Indices, dict[int, str]]:
    """Return the positions of the block's targets and of the wide ones, and why the others are neither."""
    block, outside = set(fit.columns.tolist()), set(task.wide.tolist())
    inside, wide, withheld = [], {}, {}
    for at, target in enumerate(task.targets):
        if task.aliases.mixed & set(target.slopes):
            withheld[at] = reasons.ALIASED
        elif block.issuperset(target.slopes):
            inside.append(at)
        elif outside.issuperset(target.slopes) and not target.contrast:
            wide[next(iter(target.slopes))] = at
        else:
            withheld[at] = reasons.unusable(task.scales, np.setdiff1d(list(target.slopes), fit.columns))
    return np.array(inside, np.intp), np.array([wide[column] for column in task.wide], np.intp), withheld


def _withheld(level: Prepared, reason: str) -> Prepared:
    return replace(
        level, withheld=level.withheld | dict.fromkeys([*level.inside.tolist(), *level.wide.tolist()], reason)
    )
