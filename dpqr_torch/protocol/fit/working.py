"""The state that the Newton steps carry forward. All of it is released."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.protocol.fit.curvature import Moments
from dpqr_torch.protocol.scaling.scales import Scales
from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics import Predictor, SiteTerms
from dpqr_torch.statistics.rows import RESPONSE, Flags, Floats, Indices

NORMAL_PEAK = 0.4
"""A normal density at its median, times its deviation."""

MOST_CENTRING = 0.4
"""The largest share of a variance within sites that may be error in the sites' centres."""

_CENTRE_BIAS = 0.1  # in deviations: clipping and shrinkage leave about this in a site's centre
_SITES_DIFFER = 2.0  # how far a site's level or centre may lie from all sites', in deviations


@dataclass(frozen=True)
class SiteDoubt:
    """What is left unknown of each site's level, and of its centre in each column.

    Attributes:
        shares: Each site's share of the units, or of the mass where that is clearly another.
        levels, centres: The variances of their errors.
        unlearnt: The fractions of a site's level, and of its centres, that shrinkage has not let through.
        updates: How often the levels have been learnt anew. A noisy release counts as a fraction.
        share_error: The deviation of the noise in a share, once they come from a release.
    """

    shares: Floats
    levels: Floats
    centres: Floats
    unlearnt: Floats
    updates: float = 0.0
    share_error: float = 0.0


@dataclass(frozen=True)
class WorkingFit:
    """A fit on its way.

    Attributes:
        predictor: The support and its coefficients.
        moments: The Gram matrix of the support, intercept first.
        mass: What the rows that are complete on the support count for.
        density: The residuals' density at zero.
        error: The covariance that privacy noise has left in the coefficients. It lacks the columns
            that have had no step yet, which come last.
        unfinished: The mean square by which the last step is expected to have missed.
        behind: The coefficients before the last step, while its size is a guess.
        smoothing: Widens the score's jump, where a fit would otherwise stick at tied responses.
            It shrinks with the steps.
        hessian: The Hessian over the density, if it has been released.
        trail: The coefficients from which the last two steps started, if they had these columns and this level.
    """

    predictor: Predictor
    moments: Moments
    mass: float
    density: float
    error: Floats
    unfinished: float = 0.0
    behind: Floats | None = None
    smoothing: float = 0.0
    hessian: Moments | None = None
    site_doubt: SiteDoubt | None = None
    trail: tuple[Floats, ...] = ()

    @classmethod
    def start(cls, study: Study, scales: Scales, site_effects: bool) -> WorkingFit:
        """Return the response's median."""
        scale = np.nan_to_num(scales.scale[RESPONSE], nan=1.0) / math.sqrt(max(1 - scales.tied[RESPONSE], 1e-9))
        predictor, doubt = Predictor.constant(scales.median[RESPONSE], study.counting), None
        if site_effects:
            count, shares = len(study.sites), np.array(list(study.sites.values())) / study.units
            predictor = replace(predictor, sites=SiteTerms(list(study.sites), np.zeros((count, 1)), np.zeros(count)))
            doubt = SiteDoubt(
                shares, np.full(count, (_SITES_DIFFER * scale) ** 2), np.zeros((count, 1)), np.ones((2, count))
            )
        error, smoothing = np.eye(1) * (scale / 5) ** 2, scales.tied[RESPONSE] * scale
        return cls(
            predictor, Moments.of_intercept(), study.mass, NORMAL_PEAK / scale, error, 0.0, None, smoothing, None, doubt
        )

    @property
    def gram(self) -> Floats:
        return self.moments.matrix

    @property
    def expected_hessian(self) -> Moments:
        return (self.hessian or self.moments).uneven(self.gram)

    @property
    def fresh(self) -> int:
        """How many columns have had no step yet."""
        return len(self.gram) - len(self.error)

    @property
    def astray(self) -> float:
        """The mean square by which noise and unfinished steps leave the fit off the solution."""
        known = len(self.error)
        return self.unfinished + float(np.sum(self.gram[:known, :known] * self.error))

    @property
    def imbalance(self) -> float:
        """How far the share of rows below the fit is expected to be from its level."""
        return self.density * math.sqrt(max(self.astray, 0) / len(self.gram))

    @property
    def site_spread(self) -> float:
        """The root mean square of the sites' levels."""
        if self.predictor.sites is None or self.site_doubt is None:
            return 0.0
        return math.sqrt(self.site_doubt.shares @ self.predictor.sites.levels**2)

    @property
    def varies_within_sites(self) -> Flags:
        """For each coefficient, whether it can be told from the sites' effects, if there are any."""
        if (doubt := self.site_doubt) is None:
            return np.ones(len(self.gram), bool)
        return doubt.shares @ doubt.centres + _CENTRE_BIAS**2 < MOST_CENTRING * np.diag(self.gram)

    @property
    def centre(self) -> Floats:
        """The columns' values at which the fit of the average site is the first coefficient."""
        fit = self.predictor
        if fit.sites is None or self.site_doubt is None:
            return fit.centre
        return fit.centre + fit.scale * (self.site_doubt.shares @ fit.sites.centres[:, 1:])

    def length(self, change: Floats) -> float:
        """Return the root mean square of what a change in the coefficients does to the fit."""
        return math.sqrt(max(float(change @ self.gram @ change), 0))

    def moved(self, change: Floats | float) -> WorkingFit:
        """Change the coefficients, or by one number the intercept alone."""
        change = change * np.eye(len(self.gram))[0] if np.isscalar(change) else change
        return replace(
            self, predictor=replace(self.predictor, coefficients=self.predictor.coefficients + change), behind=None
        )

    def stepped(self, change: Floats) -> WorkingFit:
        """Change the coefficients by a step whose size is still to be checked."""
        return replace(self.moved(change), behind=self.predictor.coefficients)

    def scaled(self, factor: float, constant: float) -> WorkingFit:
        """Multiply the fit's distance from a constant by `factor`."""
        fit = self.moved((factor - 1) * self.predictor.coefficients).moved((1 - factor) * constant)
        sites = fit.predictor.sites and replace(fit.predictor.sites, levels=factor * fit.predictor.sites.levels)
        return replace(fit, predictor=replace(fit.predictor, sites=sites))

    def at(self, other: WorkingFit) -> WorkingFit:
        """Start from another fit, on some of these columns."""
        fit = self.moved(self._way_to(other.predictor))
        return replace(fit, density=other.density, smoothing=other.smoothing, unfinished=other.astray)

    def widened(self, scales: Scales, extra: Indices) -> WorkingFit:
        """Add columns at zero. Until a release says otherwise, they are taken to be unrelated to the rest."""
        if not len(extra):
            return self
        old, pad = self.predictor, np.zeros(len(extra))
        centre, scale = np.r_[old.centre, scales.centre[extra]], np.r_[old.scale, scales.scale[extra]]
        wider = replace(
            old,
            columns=np.r_[old.columns, extra],
            centre=centre,
            scale=scale,
            coefficients=np.r_[old.coefficients, pad],
        )
        fit = replace(
            self,
            predictor=wider,
            moments=self.moments.grown(scales.reach[extra]),
            mass=max(self.mass * float(scales.present[extra].min()), 1e-9),
            behind=None if self.behind is None else np.r_[self.behind, pad],
            hessian=None,
            trail=(),
        )
        return fit._with_site_columns(
            lambda values, new: np.pad(values, ((0, 0), (0, len(extra))), constant_values=new)
        )

    def narrowed(self, kept: Indices, refit: Floats) -> WorkingFit:
        """Keep the coefficients at these positions. `refit` gives their values without the others."""
        old, at = self.predictor, kept[1:] - 1
        narrower = replace(
            old,
            columns=old.columns[at],
            centre=old.centre[at],
            scale=old.scale[at],
            coefficients=refit @ old.coefficients,
        )
        fit = replace(
            self,
            predictor=narrower,
            moments=self.moments.of(kept),
            error=refit @ self.error @ refit.T,
            behind=None if self.behind is None else refit @ self.behind,
            hessian=self.hessian and self.hessian.of(kept),
            trail=tuple(refit @ point for point in self.trail),
        )
        return fit._with_site_columns(lambda values, _: values[:, kept])

    def _with_site_columns(self, change: Callable[[Floats, float], Floats]) -> WorkingFit:
        """Apply `change` to the sites' centres and to their doubts, with the value of each for a new column."""
        sites, doubt = self.predictor.sites, self.site_doubt
        if sites is None or doubt is None:
            return self
        predictor = replace(self.predictor, sites=replace(sites, centres=change(sites.centres, 0.0)))
        return replace(
            self, predictor=predictor, site_doubt=replace(doubt, centres=change(doubt.centres, _SITES_DIFFER**2))
        )

    def shrunk_towards(self, anchor: Predictor) -> WorkingFit:
        """Move towards `anchor` as far as privacy noise explains the gap, by the James-Stein rule."""
        gap = self._way_to(anchor)
        explained, observed = max(1 - 2 / len(gap), 0) * float(np.sum(self.gram * self.error)), self.length(gap) ** 2
        return self.moved(gap if observed <= explained else gap * explained / observed)

    def _way_to(self, other: Predictor) -> Floats:
        slopes = dict(zip(other.columns, other.coefficients[1:], strict=True))
        target = np.r_[other.coefficients[0], [slopes.get(column, 0.0) for column in self.predictor.columns]]
        return target - self.predictor.coefficients
