"""The check loss and its gradients.

The score tau - 1(residual <= 0) is at most c = max(tau, 1 - tau) in size, whatever the response.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.fields import Bound, Kernel, Level, Limit, Number, Positive, Scales, Steps, Vector, Width
from dpqr_torch.statistics.kernels import kernel_weights
from dpqr_torch.statistics.predictor import Predictor, quantile_score, score_bound, standardise
from dpqr_torch.statistics.rows import Array, Block
from dpqr_torch.statistics.weighting import Weighting


@dataclass(frozen=True, eq=False)
class Gradient(Statistic):
    """The sum of score times w u. A row's term is no longer than c times the radius.

    It is minus the pseudo-data gradient at the point where the pseudo data were formed.
    """

    predictor: Predictor
    weighting: Weighting
    quantile: Level
    smoothing: Width = 0.0

    @property
    def unit_bound(self) -> float:
        return score_bound(self.quantile) * self.weighting.radius

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(2 * self.unit_bound)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.weighting.size,)

    @property
    def width(self) -> int:
        return max(self.weighting.size, self.predictor.size)

    def block_sum(self, block: Block) -> Array:
        u, pulls = self._pulls(block)
        return pulls @ u

    def by_unit(self, block: Block) -> Array:
        """Return each unit's term, which is no longer than `unit_bound`."""
        u, pulls = self._pulls(block)
        return block.by_unit(u * pulls[:, None])

    def _pulls(self, block: Block) -> tuple[Array, Array]:
        u, weights = self.weighting.apply(block, self.predictor)
        return u, weights * quantile_score(block, self.predictor.residuals(block), self.quantile, self.smoothing)


@dataclass(frozen=True, eq=False)
class LineSlopes(Statistic):
    """How fast the loss behind a `gradient` falls along a `step` of the coefficients, at several multiples of it.

    A row adds its score there, times w times the step's change in its fit over `length`. That factor is clipped to 1.
    """

    gradient: Gradient
    step: Vector
    multiples: Steps
    length: Positive

    @property
    def sensitivity(self) -> Sensitivity:
        entry = 2 * score_bound(self.gradient.quantile)
        return Sensitivity(entry * math.sqrt(len(self.multiples)), entry)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.multiples.shape

    @property
    def width(self) -> int:
        return max(self.gradient.width, len(self.multiples))

    def block_sum(self, block: Block) -> Array:
        gradient, fit = self.gradient, self.gradient.predictor
        change = block.product(self.step[None], fit.design(block))[:, 0]
        factors = block.zero_if_missing(gradient.weighting.weights(block, fit) * change / self.length).clip(-1, 1)
        residuals = fit.residuals(block) - block.constant(self.multiples)[:, None] * change
        scores = quantile_score(block, residuals, gradient.quantile, gradient.smoothing)
        return scores @ (factors * block.constant(fit.counting.shares(block)))


@dataclass(frozen=True, eq=False)
class Losses(Statistic):
    """Sums that say how good a fit is. To each, a row adds a number from an interval of length 1 that holds 0.

    They are, in this order and each times its entry of `emphasis`:
    the check loss that the fit saves on a `constant`, over 2 `most_saved`; the constant's loss, over `most_lost`;
    the score; the wild rows, whose fit is further than `wild` from the constant, and which save nothing;
    and the rows whose response lies at a `floor` or `ceiling` that their fit comes within `near` of.
    """

    predictor: Predictor
    constant: Number
    quantile: Level
    most_saved: Positive
    most_lost: Positive
    wild: Positive
    floor: Limit
    ceiling: Limit
    near: Width

    EMPHASIS = (1.0, 0.5, 0.5, 0.5, 0.3)

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(math.hypot(*self.EMPHASIS))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.EMPHASIS),)

    @property
    def width(self) -> int:
        return self.predictor.size

    def block_sum(self, block: Block) -> Array:
        xp, fit, tau = block.xp, self.predictor, self.quantile
        y, fitted = fit.observed(block), fit.fitted(block).clip(fit.lowest, fit.highest)
        change = fitted - self.constant
        # Beyond both fits, a response changes both losses alike. Clipping it there avoids cancellation.
        near = xp.minimum(xp.maximum(y - self.constant, -abs(change)), abs(change))
        before, after, whole = (r * quantile_score(block, r, tau) for r in (near, near - change, y - self.constant))
        wild = block.floats(abs(change) > self.wild)
        at_floor = (y <= self.floor) & (fitted <= self.floor + self.near)
        at_ceiling = (y >= self.ceiling) & (fitted >= self.ceiling - self.near)
        terms = [
            ((before - after) / self.most_saved).clip(-1, 1) / 2 * (1 - wild),
            (whole / self.most_lost).clip(0, 1),
            quantile_score(block, fit.residuals(block), tau),
            wild,
            block.floats(at_floor | at_ceiling),
        ]
        masses = xp.where(xp.isnan(y), 0.0, block.constant(fit.counting.masses(block)))
        return block.zero_if_missing(xp.stack(terms)) @ masses * block.constant(np.array(self.EMPHASIS))


@dataclass(frozen=True, eq=False)
class PseudoGradient(Statistic):
    """The paper's least-squares gradient on pseudo data, for the intercept and every column.

    A row adds its survey weight times x (H_h(e) x'(b - b_prev) + 1(e <= 0) - tau), with each entry clipped to
    `limit`. Here e is the residual of `anchor` (b_prev), and b is `current`. This form equals the printed
    one, but never divides by a kernel weight.
    """

    anchor: Predictor
    current: Predictor
    centre: Vector
    scale: Scales
    quantile: Level
    kernel: Kernel
    bandwidth: Positive
    limit: Bound

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(2 * self.limit * math.sqrt(self.shape[0]), 2 * self.limit)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.centre) + 1,)

    @property
    def width(self) -> int:
        return len(self.centre)

    def block_sum(self, block: Block) -> Array:
        xp, errors, counting = block.xp, self.anchor.residuals(block), self.anchor.counting
        moved = errors - self.current.residuals(block)
        factor = kernel_weights(self.kernel, errors, self.bandwidth) * moved
        factor = (factor - quantile_score(block, errors, self.quantile)) * block.constant(counting.weights(block))
        factor = xp.where(xp.isfinite(factor), factor, 0.0)[:, None]
        terms = xp.concat([factor, factor * standardise(block, None, self.centre, self.scale)[0]], axis=1)
        return block.constant(counting.shares(block)) @ terms.clip(-self.limit, self.limit)
