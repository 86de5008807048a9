"""What a fit says of each site: its effect, if it has an intercept of its own, and its complete rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpqr_torch.privacy.asks import Noisy, Sum
from dpqr_torch.protocol.fit.estimate import Estimate
from dpqr_torch.protocol.fit.moments import largest_square, quadratic
from dpqr_torch.protocol.study import Rounds, Study, ask
from dpqr_torch.sites import listing
from dpqr_torch.statistics import CompleteRows, Predictor
from dpqr_torch.statistics.rows import Floats

_LARGEST_ERROR = 0.2  # of a site's intercept, in spreads of the residuals: beyond this its score is not linear
_LAG = 2.0  # a score saturates, so a noisy site stops short of its effect by this times its relative variance
_LITTLE = 0.25  # of the share of complete rows at all sites together


def intercept_weights(study: Study, fit: Estimate, quantile: float) -> Floats:
    """Return the mix of the fit's intercepts that is the model's: the first level's, or the average site's.

    Sites count by their public size. One that is too small to estimate counts for nothing.
    """
    if not fit.predictor.intercepts.sites:
        return np.eye(fit.intercepts)[0]
    sizes = np.array(list(study.sites.values()), float)
    means = fit.gram.matrix[: fit.intercepts] / np.diag(fit.gram.matrix)[: fit.intercepts, None]
    errors = np.sqrt(quadratic(means, fit.covariance(quantile)))  # of each site's fit at its own centre
    sizes *= (errors < _LARGEST_ERROR * fit.spread) | (errors == errors.min())
    return sizes / sizes.sum()


def site_effects(fit: Estimate, quantile: float, weights: Floats) -> tuple[Floats, Floats]:
    """Return each site's intercept less the average site's, and its standard error, which may be infinite."""
    rows = np.eye(fit.intercepts, fit.size) - np.r_[weights, np.zeros(fit.size - fit.intercepts)]
    effects, variances = rows @ fit.predictor.coefficients, quadratic(rows, fit.covariance(quantile))
    lag = _LAG * variances / fit.spread**2 * effects
    return np.where(weights > 0, effects, 0), np.where(weights > 0, np.sqrt(variances + lag**2), np.inf)


def complete_shares(study: Study, predictor: Predictor, share: float) -> Rounds[tuple[Floats, Floats]]:
    """Return the share of each site's units that the fit could use, and the deviation of its noise.

    A unit is at one site, so all sites cost one release. A person counts once, however few rows they have.
    """
    counting = replace(predictor.counting, rows_per_person=1)
    uncensored = replace(predictor, counting=counting, lowest=-np.inf, highest=np.inf)
    released = yield from ask(Sum(CompleteRows(uncensored, tuple(study.sites)), share, "complete rows at each site"))
    sizes = np.array(list(study.sites.values()))
    if little := adding_little(sizes, released):
        names = listing([list(study.sites)[at] for at in little])
        study.notes.append(
            f"Few rows at site {names} were complete, so the result hardly describes it. Its values may be missing, "
            "or its levels spelt otherwise than in the schema. Run `dpqr check` there."
        )
    return (released.value / sizes).clip(0, 1), released.sd / sizes


def adding_little(sizes: Floats, complete: Noisy) -> list[int]:
    """Return the positions of the sites whose share of complete rows is clearly far below that of all sites."""
    expected = sizes * complete.value.sum() / sizes.sum()
    margin = math.sqrt(largest_square(len(sizes))) * complete.sd + 1e-6
    few = complete.value < np.minimum(_LITTLE * expected + complete.sd, expected - margin)
    return np.flatnonzero(few).tolist()
