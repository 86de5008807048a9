"""How good a fit is, beside the best constant. A fit that is worse moves towards that constant."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.curvature import towards
from dpqr_torch.protocol.fit.quantiles import tail_of
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.results.quality import Quality
from dpqr_torch.statistics import Entries, Losses
from dpqr_torch.statistics.terms import score_bound

_CLIP = 2.0  # a row's loss is capped at this many typical sizes, and at more where the resolution passes the next
_RESOLUTION = 50  # for the rows of the tail
_WILD = 12  # typical sizes, beyond which a prediction comes from a stray value and says nothing of the slopes
_MOST_WILD = 0.12  # of the rows: with more, it is the fit that is wild
_CLEAR = 4  # noise deviations at which such rows draw a warning
_MODEL_DOUBT = 0.5  # how far off, relatively, the loss that the fit's own curvature predicts may be


def assess(
    study: Study, fit: WorkingFit, quantile: float, constant: float, scale: float, share: float
) -> Rounds[tuple[WorkingFit, Quality]]:
    """Measure the check loss that the fit saves on `constant`. `scale` is that of the response."""
    if len(fit.gram) == 1 and not fit.site_spread:
        fit = fit.scaled(0, constant)
    study, purse = replace(study, mass=fit.mass), Purse(share)
    size = math.hypot(fit.length(fit.moved(-constant).predictor.coefficients), fit.site_spread, 1e-9 * scale)
    plenty = study.resolution(share) * tail_of(quantile) / _RESOLUTION
    reach = _CLIP * score_bound(quantile) * float(np.clip(math.sqrt(plenty), 1, 1e4))
    wild = max(_WILD, 4 * reach) * max(scale, size)
    losses = Losses(fit.predictor, constant, quantile, reach * size, reach * max(scale, size), wild)
    yield [losses]

    def mean(at: int, unit: float, part: float) -> tuple[float, float]:
        value, sd = study.gate.gaussian(Entries(losses, np.array([at])), part, f"quality at quantile {quantile:g}")
        return float(value[0]) * unit / fit.mass, (sd + 1e-9) * unit / fit.mass

    saved, saved_sd = mean(0, 2 * losses.most_saved, purse.part(budget.LOSS_SAVED))
    lost, lost_sd = mean(1, losses.most_lost, purse.part(budget.LOSS))
    wild_rows, wild_sd = mean(3, 1, purse.part(budget.WILD_ROWS))
    score, _ = mean(2, 1, purse.empty())
    if wild_rows > _CLEAR * wild_sd + 1 / _WILD**2:  # more than any column with this Gram matrix could have
        study.notes.append(
            f"At quantile {quantile:g}, about {wild_rows:.0%} of the rows get wild predictions, which the fit's "
            "quality leaves out. Some column has far values: look for an undeclared code for missing values."
        )

    # A weak fit saves too little to measure directly. Its curvature and its known errors then say more.
    variance, free = quantile * (1 - quantile) / study.size, len(fit.gram) - 1
    noise = float(np.sum(fit.gram * fit.error)) * (free > 0)
    if fit.site_doubt is not None:
        noise, free = noise + float(fit.site_doubt.shares @ fit.site_doubt.levels), free + len(study.sites) - 1
    bowl = fit.density * size**2 / 2
    doubt = (_MODEL_DOUBT * bowl) ** 2 + (fit.density * size) ** 2 * noise / len(fit.gram)
    saved = float(towards(bowl - fit.density * noise, saved, doubt, saved_sd**2))
    saved -= free * variance / fit.density  # by which it flatters the rows that it was fitted on
    error = math.sqrt(doubt * saved_sd**2 / (doubt + saved_sd**2) + variance * size**2)

    kept = 1.0 if saved > 0 or not free else max(0.0, (saved + bowl) / (2 * bowl))  # the lowest point of a parabola
    kept *= wild_rows < _MOST_WILD + 2 * wild_sd
    lost = max(lost, lost_sd)
    gain = min((kept * (saved + bowl) - kept**2 * bowl) / lost, 1.0) * (free > 0)
    # What a shrunk fit gains was not measured: it follows from the parabola.
    gain_error = math.hypot(kept * error / lost, gain * lost_sd / lost, _MODEL_DOUBT * gain * (kept < 1))
    quality = Quality(gain, gain_error, min(max(quantile - kept * score, 0), 1), kept < 1)
    return fit.scaled(kept, constant), quality
