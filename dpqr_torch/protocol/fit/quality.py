"""How good a fit is, beside the best constant. A fit that is worse moves towards that constant."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpqr_torch.privacy.asks import Sum
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.moments import towards
from dpqr_torch.protocol.fit.residuals import tail_of
from dpqr_torch.protocol.study import Rounds, Study, ask
from dpqr_torch.results.quality import Quality
from dpqr_torch.statistics import Losses
from dpqr_torch.statistics.predictor import score_bound

_CLIP = 2.0  # a row's loss is capped at this many typical sizes, and at more where the resolution passes the next
_RESOLUTION = 50  # for the rows of the tail
_WILD = 12  # typical sizes, beyond which a prediction comes from a stray value and says nothing of the slopes
_MOST_WILD = 0.12  # of the rows: with more, it is the fit that is wild
_CLEAR = 4  # noise deviations at which wild rows, or rows at a bound, draw a warning
_PILE = 0.02  # the share of rows at a bound that the fit reaches, from which they bend it
_SURE, _CAUTION = 2, 0.4  # in errors of the saving: below the first a fit is shrunk, as if it saved the second less
_MODEL_ERROR = 0.5  # how far off, relatively, the loss that the fit's own curvature predicts may be


class Bounds(NamedTuple):
    """Where responses may pile up without being declared as censored, and those values as the schema has them."""

    floor: float
    ceiling: float
    words: str


def measure(
    study: Study,
    fit: Estimate,
    quantile: float,
    constant: float,
    scale: float,
    bounds: Bounds,
    share: float,
) -> Rounds[tuple[Estimate, Quality]]:
    """Measure the check loss that the fit saves on `constant`. `scale` is the response's."""
    study = replace(study, mass=fit.mass)
    away = fit.predictor.coefficients - constant * fit.constant
    size = math.hypot(fit.length(away), 1e-9 * scale)
    plenty = study.resolution(share) * tail_of(quantile) / _RESOLUTION
    limit = _CLIP * score_bound(quantile) * float(np.clip(math.sqrt(plenty), 1, 1e4))
    wild = max(_WILD, 4 * limit) * max(scale, size)
    losses = Losses(
        fit.predictor,
        constant,
        quantile,
        limit * size,
        limit * max(scale, size),
        wild,
        bounds.floor,
        bounds.ceiling,
        scale / 10,
    )
    released = yield from ask(Sum(losses, share, f"quality at quantile {quantile:g}"))

    units = np.array([2 * losses.most_saved, losses.most_lost, 1, 1, 1]) / Losses.EMPHASIS / fit.mass
    (saved, lost, score, wild_rows, piled), (saved_sd, lost_sd, _, wild_sd, piled_sd) = (
        released.value * units,
        (released.sd + 1e-9) * units,
    )
    if wild_rows > _CLEAR * wild_sd + 1 / _WILD**2:  # more than any column with this Gram matrix could have
        study.notes.append(
            f"At quantile {quantile:g}, about {wild_rows:.0%} of the rows get wild predictions, which the fit's "
            "quality leaves out. Some column has far values: look for an undeclared code for missing values."
        )
    if piled > _CLEAR * piled_sd + _PILE:
        study.notes.append(
            f"At quantile {quantile:g} the fit runs into the response's bound of {bounds.words}, where at least "
            f"{piled:.0%} of the rows are piled up. If values there stand for that or beyond, declare it as censored."
        )
    if fit.size == 1:
        return fit, Quality(0.0, 0.0, min(max(quantile - score, 0), 1))

    saved, error, ideal = _saving(fit, quantile, size, saved, saved_sd)
    kept = 1.0
    if saved < _SURE * error:  # go to the lowest point of the parabola through a cautious saving
        kept = float(np.clip((saved - _CAUTION * error + ideal) / (2 * ideal), 0, 1))
    if wild_rows > _MOST_WILD + 2 * wild_sd:
        kept = 0.0
    lost = max(lost, lost_sd)
    gain = min((kept * (saved + ideal) - kept**2 * ideal) / lost, 1.0)
    unmeasured = _MODEL_ERROR * gain if kept < 1 else 0.0  # a shrunk fit's gain follows from the parabola
    gain_error = math.hypot(kept * error / lost, gain * lost_sd / lost, unmeasured)
    return fit.moved((kept - 1) * away), Quality(gain, gain_error, min(max(quantile - kept * score, 0), 1), kept < 1)


def _saving(fit: Estimate, quantile: float, size: float, saved: float, sd: float) -> tuple[float, float, float]:
    """Return the loss that the fit saves on new rows, its error, and what an exact fit of this `size` would save.

    The fraction k of the fit saves k (saved + ideal) - k^2 ideal, since the loss is about a parabola.
    A weak fit saves too little to measure directly. Its curvature and its known errors then say more.
    """
    variance, noise = quantile * (1 - quantile) / fit.mass, float(np.sum(fit.gram.matrix * fit.error))
    ideal = fit.density * size**2 / 2
    prior = (_MODEL_ERROR * ideal) ** 2 + (fit.density * size) ** 2 * noise / fit.size
    saved = float(towards(ideal - fit.density * noise, saved, prior, sd**2))
    saved -= (fit.size - 1) * variance / fit.density  # by which it flatters the rows that it was fitted on
    return saved, math.sqrt(prior * sd**2 / (prior + sd**2) + variance * size**2), ideal


def remarks(levels: Sequence[float], quality: Sequence[Quality]) -> list[str]:
    notes = []
    for level, each in zip(levels, quality, strict=True):
        if each.shrunk:
            notes.append(f"At quantile {level:g} the fit was not clearly better than a constant, so it was shrunk.")
        elif not each.beats_a_constant:
            notes.append(f"At quantile {level:g} the fit is not clearly better than a constant.")
    return notes
