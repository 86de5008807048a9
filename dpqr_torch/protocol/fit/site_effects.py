"""An intercept for each site.

The columns are centred within each site, so a slope's score hardly feels an error in a site's level.
A unit lies at one site, so all sites' levels cost one release together, and so do their centres.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.fit.curvature import towards
from dpqr_torch.protocol.fit.quantiles import RESOLVED, shift_grid, tail_of
from dpqr_torch.protocol.fit.working import NORMAL_PEAK, SiteDoubt, WorkingFit
from dpqr_torch.protocol.study import Rounds, Study
from dpqr_torch.statistics import SiteMeans, SiteRanks, SiteTerms, Statistic
from dpqr_torch.statistics.rows import Floats

EMPTY_SITE = 1e-9
"""The share of a site at which no usable row has shown."""

_RADIUS = 1.1  # for the centres, in typical row lengths
_CAUTION = 4.0  # times the variance seen between the levels is assumed, since shrinking them leaves confounding
_SHARP, _COARSE = 120, 10  # a typical site's resolution that is wanted for its level, and that is still of use
_RESIZED = 4, 1.5  # noise deviations, and the factor, by which a site must differ from its public share
_CELLS = 600


@dataclass(frozen=True)
class SiteUpdate:
    """One round's releases about the sites: their levels, their centres, both or neither."""

    ranks: SiteRanks | None = None
    means: SiteMeans | None = None
    for_levels: float = 0.0
    for_centres: float = 0.0

    @classmethod
    def of(cls, fit: WorkingFit, quantile: float, for_levels: float, for_centres: float) -> SiteUpdate:
        sites, doubt = fit.predictor.sites, fit.site_doubt
        if sites is None or doubt is None:
            return cls()
        scale = NORMAL_PEAK / fit.density
        edges = shift_grid(scale / 20, max(scale, math.sqrt(doubt.levels.max())), _CELLS)
        ranks = SiteRanks(fit.predictor, sites.names, edges, quantile) if for_levels else None
        means = SiteMeans(fit.predictor, fit.moments.weighting(_RADIUS), sites.names) if for_centres else None
        return cls(ranks, means, for_levels, for_centres)

    @property
    def queries(self) -> list[Statistic]:
        return [query for query in (self.ranks, self.means) if query]

    def release(self, study: Study, fit: WorkingFit, stepped: bool) -> WorkingFit:
        """Update the levels and centres. If the fit has `stepped`, its intercept has made their common move."""
        sites, doubt = fit.predictor.sites, fit.site_doubt
        if sites is None or doubt is None or not self.queries:
            return fit
        if self.means:
            shifts, doubt = self._centres(study, fit, self.means, doubt)
            sites = SiteTerms(sites.names, sites.centres + shifts, sites.levels + shifts @ fit.predictor.coefficients)
        if self.ranks:
            shifts, doubt = self._levels(study, fit, self.ranks, doubt)
            sites = replace(sites, levels=sites.levels + shifts - stepped * (doubt.shares @ shifts))
        common = doubt.shares @ sites.levels
        first = np.eye(len(fit.gram))[0] * common
        predictor = replace(
            fit.predictor,
            coefficients=fit.predictor.coefficients + first,
            sites=replace(sites, levels=sites.levels - common),
        )
        return replace(
            fit, predictor=predictor, behind=None if fit.behind is None else fit.behind + first, site_doubt=doubt
        )

    def _levels(self, study: Study, fit: WorkingFit, ranks: SiteRanks, doubt: SiteDoubt) -> tuple[Floats, SiteDoubt]:
        """Pick a quantile of each site's residuals. A site too small for its noise moves with the others."""
        tau, edges, scale = ranks.level, ranks.edges, NORMAL_PEAK / fit.density
        middles = (np.r_[edges[0], edges] + np.r_[edges, edges[-1]]) / 2
        far = np.maximum(np.sqrt(doubt.levels), scale)[:, None]
        odds = np.log(np.gradient(middles)) - 3 * np.log1p(abs(middles) / far)  # wide and heavy-tailed
        found = middles[study.gate.crossing(ranks, self.for_levels, "levels of the sites", odds)]

        resolution = doubt.shares * study.resolution(self.for_levels)
        noise = (2 / resolution**2 + tau * (1 - tau) / (doubt.shares * study.size)) / fit.density**2
        common = np.average(found, weights=1 / noise)
        prior = _CAUTION * sum(_between(found - common, noise))
        gain = prior / (prior + noise)
        trusted = (resolution * tail_of(tau) > _COARSE / 3) & (tail_of(tau) * doubt.shares * study.size > RESOLVED)
        shifts = np.where(trusted, towards(common, found, prior, noise), common + gain * (found - common))
        levels = gain**2 * noise + (1 - gain) ** 2 * np.minimum(doubt.levels, prior)
        unlearnt = doubt.unlearnt * [1 - gain, np.ones(len(gain))]
        return shifts, replace(
            doubt, levels=levels, unlearnt=unlearnt, updates=doubt.updates + float(doubt.shares @ (gain * trusted))
        )

    def _centres(self, study: Study, fit: WorkingFit, means: SiteMeans, doubt: SiteDoubt) -> tuple[Floats, SiteDoubt]:
        released, sd = study.gate.gaussian(means, self.for_centres, "centres of the sites")
        colour = np.linalg.inv(means.weighting.whitener)
        sums, expected = released @ colour.T, doubt.shares * fit.mass * fit.moments.mean_weight(means.weighting)
        if (shares := _resized(doubt.shares, sums[:, 0], sd)) is not None:
            doubt = replace(doubt, shares=shares, share_error=sd / expected.sum())
            expected = shares * expected.sum()
        totals = np.maximum(towards(expected, sums[:, 0], (expected / 3) ** 2, sd**2 + 1e-300), expected / 100)[:, None]
        found, noise = sums / totals, (sd / totals) ** 2 * np.sum(colour**2, axis=1) + 1e-30
        between, error = np.array([_between(*each) for each in zip(found.T, noise.T, strict=True)]).T
        prior = np.maximum(between - error, 0)  # noise in a centre does as much harm as a centre that is missed
        prior = np.where(doubt.centres < 1, np.maximum(prior, doubt.centres), prior)
        gain, left = prior / (prior + noise), np.minimum(doubt.centres, between + error)
        gain[:, 0] = 0
        unlearnt = doubt.unlearnt * [np.ones(len(gain)), 1 - gain.sum(1) / max(len(colour) - 1, 1)]
        return gain * found, replace(doubt, centres=gain**2 * noise + (1 - gain) ** 2 * left, unlearnt=unlearnt)


def _resized(shares: Floats, masses: Floats, sd: float) -> Floats | None:
    """Return new shares, if missing values or weights make some site's released mass clearly another."""
    expected, (deviations, factor) = shares * max(masses.sum(), sd + 1e-9), _RESIZED
    clear = abs(masses - expected) > deviations * sd
    if not (other := clear & ((masses > factor * expected) | (masses < expected / factor))).any():
        return None
    masses = np.where(other & (masses < deviations * sd), 0, np.where(clear, masses, expected))
    masses = np.maximum(masses, EMPTY_SITE * expected.sum())
    return masses / masses.sum()


def _between(found: Floats, noise: Floats) -> tuple[float, float]:
    """Return the variance of the true values about zero, and the standard error of that estimate."""
    weights = 1 / (noise + np.min(noise) + np.median(found**2)) ** 2
    weights /= weights.sum()
    return max(float(weights @ (found**2 - noise)), 0), math.sqrt(2 * weights**2 @ noise**2)


def share_for_levels(study: Study, most: float) -> float:
    return study.share_for(_SHARP * len(study.sites), most=most)


def affordable_updates(study: Study, share: float) -> float:
    """Return into how many useful releases of the levels this share could be split."""
    return (study.resolution(share) / len(study.sites) / _COARSE) ** 2


def settled(
    study: Study, fit: WorkingFit, quantile: float, for_levels: float, for_centres: float
) -> Rounds[WorkingFit]:
    """Update the sites in a round of their own. Without site effects it does nothing."""
    update = SiteUpdate.of(fit, quantile, for_levels, for_centres)
    if update.queries:
        yield update.queries
    return update.release(replace(study, mass=fit.mass), fit, stepped=False)
