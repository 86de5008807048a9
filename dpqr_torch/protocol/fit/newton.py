"""One private Newton step on the support, in one round.

The step solves the paper's least-squares problem exactly. Its Hessian is the Gram matrix times the
residuals' density, because a kernel Hessian is nearly singular far from the solution. Nearer, a
kernel Hessian reshapes it where the budget resolves one. The same round checks the size of the step
before, and the gradient is released where that search ends.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.quantiles import Window, tail_of, widest_mass
from dpqr_torch.protocol.fit.site_effects import SiteUpdate
from dpqr_torch.protocol.fit.working import WorkingFit
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics import Gradient, Gradients, Gram, KernelHessian, LineSlopes, Path, Statistic, Weighting
from dpqr_torch.statistics.rows import Floats
from dpqr_torch.statistics.terms import score_bound

_SIZES = np.r_[0, 2.0 ** np.arange(-6, -1.5, 0.5), 2.0 ** np.arange(-1.5, 1.5, 0.25), 2.0 ** np.arange(1.5, 4.1, 0.5)]
_SIZE_DOUBT = 0.35  # how far off, relatively, an unchecked step is expected to be
_SEARCH_RESOLUTION = 200  # at least, since among tied responses even a long step leaves only a small slope
_OVERSHOT = 0.3  # a step that is cut below this size discredits the Hessian that shaped it
_DAMPING = 0.8  # so an unchecked step falls short, which costs less than overshooting
_TRUST = 0.3  # the longest unchecked step moves the share of rows below the fit by about this, over a score's size
_MOMENTUM = 3.0  # a step that continues the last two gains this many times its length along their way
_CLEAR = 0.7  # noise deviations that come off that length first
_SURPRISE = 2.0  # a step of this many times the noise's variance is believed, whatever was known before
_SHARP, _RESOLVED = 0.1, 0.4  # the noise on a row of the whitened Hessian that is wanted, and that is still of use


@dataclass(frozen=True)
class Step:
    """What one step may spend: `share` on the gradient with its search and window, and the rest as named.

    Rows are clipped to `radius` typical lengths. With `momentum`, a step that continues the last two is lengthened.
    """

    radius: float
    share: float
    for_gram: float = 0.0
    for_hessian: float = 0.0
    for_levels: float = 0.0
    for_centres: float = 0.0
    momentum: bool = field(default=False, kw_only=True)


def newton_step(study: Study, fit: WorkingFit, quantile: float, step: Step) -> Rounds[WorkingFit]:
    """Take a step, and pool it with what is known already."""
    study, purse, size = replace(study, mass=fit.mass), Purse(step.share), len(fit.gram)
    weighting = fit.moments.weighting(step.radius)
    window = Window.around(study, fit, quantile, budget.WINDOW * step.share)
    search = _Search.of(study, fit, quantile, weighting, purse, budget.SEARCH * step.share)
    gradients, gram = Gradients(search.path, weighting), Gram(fit.predictor, weighting)
    mass = _hessian_noise(study, size, step.for_hessian or 1.0) / _SHARP
    bandwidth = max(min(max(window.mass, mass), widest_mass(quantile)) / (2 * fit.density), fit.smoothing)
    hessian = KernelHessian(fit.predictor, weighting, "uniform", bandwidth, min(weighting.cap, hessian_cap(size)))
    sites = SiteUpdate.of(fit, quantile, step.for_levels, step.for_centres * (size > 1))
    matrices: list[Statistic] = [*[gram] * bool(step.for_gram), *[hessian] * bool(step.for_hessian)]
    yield [gradients, window.ranks, *search.queries, *matrices, *sites.queries]

    fit, at = search.release(study, fit)
    fit = window.release(study, fit, search.path.sizes[at], purse, budget.WINDOW * step.share)
    if step.for_gram:
        moments, mass = fit.moments.updated(study.symmetric(gram, step.for_gram, "Gram matrix"), weighting, fit.mass)
        fit = replace(fit, moments=moments, mass=min(mass, study.units), hessian=None)
    if step.for_hessian:
        released = study.symmetric(hessian, step.for_hessian, "kernel Hessian")
        fit = replace(fit, hessian=fit.expected_hessian.updated(released, weighting, fit.mass * fit.density)[0])
    gradient = study.gate.gaussian(Gradient(gradients, at), purse.empty(), f"gradient at quantile {quantile:g}")
    solve = np.linalg.inv(weighting.whitener @ (fit.hessian or fit.moments).matrix)
    solve /= fit.mass * fit.moments.mean_weight(weighting) * fit.density
    fit = _stepped(fit, quantile, solve @ gradient.value, gradient.sd**2 * solve @ solve.T, step.momentum)
    return sites.release(study, fit, stepped=True)


def checked(study: Study, fit: WorkingFit, quantile: float, radius: float, purse: Purse) -> Rounds[WorkingFit]:
    """Check the last step's size and the density where it ended, without taking another."""
    study = replace(study, mass=fit.mass)
    search = _Search.of(study, fit, quantile, fit.moments.weighting(radius), purse, budget.CHECK_SEARCH * purse.size)
    window = Window.around(study, fit, quantile, purse.left)
    yield [window.ranks, *search.queries]
    fit, at = search.release(study, fit)
    return window.release(study, fit, search.path.sizes[at], purse, purse.left)


def hessian_cap(typical: float) -> float:
    """Return the |u|^2 from which a row gets a wider window, if that of a typical row is `typical`."""
    return 1.5 * typical + 2


def resolves_hessian(study: Study, size: int, quantile: float, share: float) -> bool:
    """Return whether this share measures a Hessian better than the Gram matrix guesses it."""
    return _hessian_noise(study, size, share) < _RESOLVED * widest_mass(quantile)


def _hessian_noise(study: Study, size: int, share: float) -> float:
    """Return the noise on a row of the whitened Hessian, times the share of rows in its window."""
    return hessian_cap(size) * math.sqrt(size) / study.resolution(share)


@dataclass(frozen=True)
class _Search:
    """The check of the last step's size. Without `slopes` its guess stands."""

    path: Path
    slopes: LineSlopes | None = None
    share: float = 0.0

    @classmethod
    def of(
        cls, study: Study, fit: WorkingFit, quantile: float, weighting: Weighting, purse: Purse, most: float
    ) -> _Search:
        """Plan the check, if the budget can improve on the guess."""
        guess = cls(Path(fit.predictor, fit.predictor, np.ones(1), quantile, fit.smoothing))
        if fit.behind is None or (length := fit.length(fit.predictor.coefficients - fit.behind)) * fit.density < 1e-12:
            return guess
        limit = max(1.0, weighting.radius / math.sqrt(weighting.size))
        blur = 5 * score_bound(quantile) * limit / (fit.density * length)  # of the size, at a resolution of 1
        share = study.share_for(max(3 * blur / _SIZE_DOUBT, _SEARCH_RESOLUTION), most=most)
        if blur / study.resolution(share) > _SIZE_DOUBT:
            return guess
        path = Path(replace(fit.predictor, coefficients=fit.behind), fit.predictor, _SIZES, quantile, fit.smoothing)
        return cls(path, LineSlopes(path, weighting, length, limit), purse.take(share))

    @property
    def queries(self) -> list[Statistic]:
        return [self.slopes] if self.slopes else []

    def release(self, study: Study, fit: WorkingFit) -> tuple[WorkingFit, int]:
        """Return the fit at the best size, and that size's position on the path."""
        if self.slopes is None:
            return replace(fit, behind=None), 0
        odds = -abs(np.log(np.maximum(_SIZES, _SIZES[1]))) / _SIZE_DOUBT
        cell = int(study.gate.crossing(self.slopes, self.share, "step size", odds)[0])
        at = cell - 1 if _SIZES[cell] > 1 else cell  # the end of the cell that is nearer the guess
        fit = fit if _SIZES[at] > _OVERSHOT else replace(fit, hessian=None)
        return fit.moved((_SIZES[at] - 1) * (self.path.end.coefficients - self.path.start.coefficients)), at


def _onward(step: Floats, noise: Floats, way: Floats) -> Floats:
    """Lengthen a step that goes on the `way` of the last two. The loss is flatter there than the Hessian says."""
    length = np.linalg.norm(way) + 1e-300
    way = way / length
    return way * np.clip(_MOMENTUM * (step @ way - _CLEAR * math.sqrt(way @ noise @ way)), 0, length)


def _stepped(fit: WorkingFit, quantile: float, step: Floats, noise: Floats, momentum: bool) -> WorkingFit:
    """Weigh a step, whose privacy noise has this covariance, against the earlier ones like a Kalman filter."""
    known, colour = len(fit.error), fit.moments.colour
    step, noise = colour.T @ step, colour.T @ noise @ colour  # whitened: the earlier steps knew the first entries
    trail = fit.trail if momentum else ()
    onward = _onward(step, noise, colour.T @ (fit.predictor.coefficients - trail[0])) if len(trail) == 2 else 0
    before = colour[:known, :known].T @ fit.error @ colour[:known, :known]
    unexplained = step[:known] @ step[:known] - _SURPRISE * np.trace(noise[:known, :known]) - np.trace(before)
    before += max(unexplained, fit.unfinished, 1e-24 / fit.density**2) / known * np.eye(known)
    discount = np.linalg.solve(before + noise[:known, :known], noise[:known]).T
    step, error = step - discount @ step[:known] + onward, noise - discount @ noise[:known]

    length, back = float(np.linalg.norm(step)), np.linalg.inv(colour.T)
    guess = min(_DAMPING, _TRUST / (score_bound(quantile) * fit.density * max(length, 1e-300)))
    # The smoothing follows the steps down, by at most a half each time, and stays small beside the residuals' spread.
    smoothing = max(min(guess * length / 4, tail_of(quantile) / (10 * fit.density)), fit.smoothing / 2)
    fit = replace(fit.stepped(guess * back @ step), trail=(*trail[-1:], fit.predictor.coefficients))
    return replace(fit, error=back @ error @ back.T, unfinished=(_SIZE_DOUBT * length) ** 2, smoothing=smoothing)
