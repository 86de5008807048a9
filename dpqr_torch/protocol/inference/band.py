"""The simultaneous band (Algorithm 5): the 1 - alpha quantile of the largest studentised error.

With normal multipliers, a bootstrap replicate is normal with the covariance of the bootstrap's
terms. That covariance is released once, so replicates cost nothing, and each gets a fresh draw of
the noise that debiasing added.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from dpqr_torch.privacy.asks import Noisy
from dpqr_torch.protocol.inference.corrections import Corrections
from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics import BootstrapTerms, Gradient, ScoreMoments
from dpqr_torch.statistics.base import unpacked
from dpqr_torch.statistics.rows import Floats

MANY_SITES = 30
"""The paper's m0: from this many sites on, the m-grad form is tried first."""

_LARGEST = 1000  # scores, beyond which their covariance matrix is not formed
_RADIUS = 2.0  # in typical row lengths
_LEAST_TERMS = 10
_USEFUL_NOISE = 0.15  # on a correlation
_REPLICATE_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Bootstrap:
    """A form of the bootstrap that the budget can pay for. `terms` is their effective number."""

    form: str
    statistic: BootstrapTerms
    terms: float
    drift_weight: float


def lead_site(sites: Mapping[str, int]) -> str:
    return max(sites, key=lambda name: sites[name])


def choose_bootstrap(
    study: Study, quantile: float, gradients: Sequence[Gradient], form: str, share: float
) -> Bootstrap | None:
    """Return the form asked for, or for "auto" the one that suits the sites, unless noise would drown it."""
    scores = ScoreMoments(tuple(map(_shortened, gradients)))
    sites, variance = study.sites, quantile * (1 - quantile) * study.mass / study.units
    forms = [form]
    if form == "auto":
        forms = ["m-grad", "n+m-1-grad"] if len(sites) >= MANY_SITES else ["n+m-1-grad"]
    for name in forms:
        lead = None if name == "m-grad" else lead_site(sites)
        sizes = np.array([rows for site, rows in sites.items() if site != lead])
        least = max(1, int(np.median(sizes))) if len(sizes) else study.units
        weights = np.minimum(sizes / least, 1)  # a site smaller than the median one counts for less
        limit = 2 * math.sqrt(variance) * math.hypot(*(gradient.weighting.radius for gradient in scores.gradients))
        statistic = BootstrapTerms(scores, lead, least, limit)
        lead_rows = 0 if lead is None else sites[lead]
        terms = lead_rows + weights.sum()
        noise = statistic.sensitivity.l2 * study.mass / study.resolution(share)
        if noise < _USEFUL_NOISE * terms * variance and terms >= _LEAST_TERMS and 1 < statistic.size <= _LARGEST:
            return Bootstrap(name, statistic, terms, lead_rows + weights @ sizes)
    return None


def _shortened(gradient: Gradient) -> Gradient:
    """Only correlations are wanted, and a closer clip hardly changes those."""
    radius = min(gradient.weighting.radius, _RADIUS * math.sqrt(gradient.weighting.size))
    return replace(gradient, weighting=replace(gradient.weighting, radius=radius))


def sidak(alpha: float, count: int) -> float:
    """Return the critical value for independent errors, which is safe for any normal ones."""
    return -NormalDist().inv_cdf(-math.expm1(math.log1p(-alpha) / max(count, 1)) / 2)


def critical_value(
    found: Sequence[Corrections], bootstrap: Bootstrap | None, terms: Noisy | None, alpha: float
) -> float:
    """Simulate the studentised maximum, and keep the answer between the pointwise value and Sidak's."""
    from scipy.linalg import block_diag

    usable = np.array([position not in part.reasons for part in found for position in part.positions], bool)
    count = int(usable.sum())
    if count <= 1 or (terms is None and any(part.loadings.ndim == 1 for part in found)):
        return sidak(alpha, count)

    def square(values: Floats) -> Floats:
        return np.diag(values) if values.ndim == 1 else values

    sampling = block_diag(*(square(part.sampling) for part in found))
    if bootstrap is not None and terms is not None:
        released = Noisy(unpacked(terms.value), terms.sd / math.sqrt(2))
        sampling = _updated(sampling, bootstrap, released, np.concatenate([part.drift for part in found]))
    others = np.diag(np.concatenate([part.other_variances for part in found]))
    loadings = block_diag(*(square(part.loadings) for part in found))[usable]
    factor = np.linalg.cholesky(_floored(_correlation(loadings @ (sampling + others) @ loadings.T)))
    replicates = int(np.clip(_REPLICATE_ENTRIES / count, 4000, 50_000))
    if alpha * replicates < 100:
        return sidak(alpha, count)
    multipliers = np.random.default_rng(0).standard_normal((replicates, count))  # public: not privacy noise
    simulated = np.quantile(abs(multipliers @ factor.T).max(1), 1 - alpha)
    return float(np.clip(simulated, sidak(alpha, 1), sidak(alpha, count)))


def _updated(sampling: Floats, bootstrap: Bootstrap, terms: Noisy, drift: Floats) -> Floats:
    """Give the scores the bootstrap's correlations, as far as these differ by more than their own error."""
    centred = terms.value - bootstrap.drift_weight * np.outer(drift, drift)
    sizes = np.maximum(np.diag(centred), 0.05 * np.median(np.diag(terms.value)) + terms.sd + 1e-300)
    np.fill_diagonal(centred, sizes)
    measured, prior = _correlation(centred).clip(-1, 1), _correlation(sampling)
    error = (1 - measured**2) ** 2 / bootstrap.terms + terms.sd**2 / np.outer(sizes, sizes)
    np.fill_diagonal(error, 0)
    gain = max(0.0, 1 - error.sum() / max(np.sum((measured - prior) ** 2), 1e-300))
    deviations = np.sqrt(np.diag(sampling))
    return _correlation(_floored(prior + gain * (measured - prior))) * np.outer(deviations, deviations)


def _correlation(covariance: Floats) -> Floats:
    deviations = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviations, deviations)


def _floored(correlation: Floats) -> Floats:
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.maximum(values, 1e-9)) @ vectors.T
