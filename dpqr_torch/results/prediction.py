"""Intervals for the fitted quantile of new rows."""

from __future__ import annotations

import warnings

import numpy as np

from dpqr_torch.errors import InputError, PrivacyWarning
from dpqr_torch.results.intervals import normal_multiple
from dpqr_torch.results.joint import Joint
from dpqr_torch.results.result import Result
from dpqr_torch.sites import listing
from dpqr_torch.statistics.rows import Floats, Indices


def prediction_interval(result: Result, x: Floats, sites: Indices | None, alpha: float) -> tuple[Floats, Floats]:
    """Return the lower and the upper ends for encoded rows, each with a column for each level.

    The interval is that of the model with all columns, so it needs every term that is not 0 in the row,
    selected or not. It is then stretched to hold the prediction, which a sparse fit may put elsewhere.
    A row that needs something unknown gets an unbounded interval, and a warning says why.
    """
    joint, levels = Joint(result), result.settings.levels
    gaps = ~np.isfinite(x)
    design = np.c_[np.ones(len(x)), np.where(gaps, 0.0, x)]
    needed = design.any(0)
    names = [name for name, used in zip(["intercept", *result.roster.columns], needed, strict=True) if used]
    design = design[:, needed]

    centre, error = np.zeros((2, len(x), len(levels)))
    causes = {"they lack a value": None} if gaps.any() else {}
    for place, level in enumerate(levels):
        if reason := joint.lacking([(level, name) for name in names if name not in result.set_aside]):
            raise InputError(
                f"this fit cannot give an interval for a prediction, because {reason}. "
                'That takes inference="all", on a moderate number of columns'
            )
        given = np.array([joint.given((level, name)) for name in names], bool)
        keys = [(level, name) for name in names if joint.given((level, name))]
        centre[:, place], error[:, place] = joint.combined(keys, design[:, given])
        error[gaps.any(1) | design[:, ~given].any(1), place] = np.inf
        if not given.all():
            causes[f"they need {listing([name for name in names if (level, name) not in keys])}, which has none"] = None
    if sites is not None and result.site_effects is not None:
        if result.site_errors is None:
            raise InputError("this fit's site effects have no standard errors. Leave out sites, for the average site")
        centre += result.site_effects.T[sites]
        error += result.site_errors.T[sites]  # the two errors' correlation is not known, and this holds for any
        if np.isinf(result.site_errors.T[sites]).any():
            causes["their site is too small to estimate"] = None
    if causes:
        unbounded = f"{np.isinf(error).any(1).sum():,} of the {len(x):,} rows"
        warnings.warn(f"{unbounded} have no interval, because {', or '.join(causes)}.", PrivacyWarning, 3)

    half, predicted = normal_multiple(alpha) * error, result.predict(x, sites)
    lower, upper = result.in_own_unit(centre - half), result.in_own_unit(centre + half)
    return np.minimum(lower, predicted), np.maximum(upper, predicted)
