"""The check loss and its gradients.

The score tau - 1(residual <= 0) is at most max(tau, 1 - tau) in size, whatever the response.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from dpqr_torch.statistics.base import Reading, Sensitivity, Statistic
from dpqr_torch.statistics.kernels import kernel_weights
from dpqr_torch.statistics.rows import Array, Block, Floats
from dpqr_torch.statistics.terms import Path, Predictor, Weighting, quantile_score, score_bound, standardise


@dataclass(frozen=True, eq=False)
class Gradients(Statistic):
    """At each size on a path, the sum of score times w u, where |w u| <= radius.

    It is minus the pseudo-data gradient at the point where the pseudo data were formed. The gate
    releases one size alone, so a step's size and the next gradient take a single round.
    """

    path: Path
    weighting: Weighting

    @property
    def bound(self) -> float:
        """The l2 sensitivity at one size."""
        return 2 * score_bound(self.path.quantile) * self.weighting.radius

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.bound, self.bound * math.sqrt(len(self.path.sizes)))

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.path.sizes), self.weighting.size

    @property
    def width(self) -> int:
        return len(self.path.end.columns)

    def block_sum(self, block: Block) -> Array:
        u, weights, _ = self.weighting.apply(block, self.path.end)
        return (self.path.scores(block) * (weights * self.path.end.masses(block))) @ u


@dataclass(frozen=True, eq=False)
class Gradient(Reading):
    """The gradient at one of the sizes."""

    gradients: Gradients
    at: int = 0

    @property
    def source(self) -> Statistic:
        return self.gradients

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(l2=self.gradients.bound)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.gradients.shape[1:]

    def read(self, total: Floats) -> Floats:
        return total[self.at]


@dataclass(frozen=True, eq=False)
class LineSlopes(Statistic):
    """The slope of the weighted check loss at each size on a path.

    A row's pull, its weight times the change in its fit over `length`, is clipped to `limit`. The
    row adds its pull times its score.
    """

    path: Path
    weighting: Weighting
    length: float
    limit: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=2 * score_bound(self.path.quantile) * self.limit)

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, len(self.path.sizes)

    @property
    def width(self) -> int:
        return len(self.path.end.columns)

    def block_sum(self, block: Block) -> Array:
        _, weights, _ = self.weighting.apply(block, self.path.end)
        pull = block.zero_if_missing(weights * self.path.change(block) / self.length).clip(-self.limit, self.limit)
        return -(self.path.scores(block) @ (pull * self.path.end.masses(block)))[None]


@dataclass(frozen=True, eq=False)
class Losses(Statistic):
    """Four sums that say how good a fit is. To each, a row adds a number from a fixed interval of length 1.

    They are the check loss that the fit saves on a `constant`, over 2 `most_saved`; the constant's
    loss, over `most_lost`; the score; and the wild rows, whose fit is further than `wild` from the
    constant. Those do not count in the first sum.
    """

    predictor: Predictor
    constant: float
    quantile: float
    most_saved: float
    most_lost: float
    wild: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return (4,)

    @property
    def width(self) -> int:
        return len(self.predictor.columns)

    def block_sum(self, block: Block) -> Array:
        y, fitted, tau = self.predictor.observed(block), self.predictor.fitted(block), self.quantile
        change = fitted - self.constant
        # Beyond both fits, a response changes both losses alike. Clipping it there avoids cancellation.
        near = block.xp.minimum(block.xp.maximum(y - self.constant, -abs(change)), abs(change))
        before, after, whole = (r * quantile_score(block, r, tau) for r in (near, near - change, y - self.constant))
        wild = block.floats(abs(change) > self.wild)
        terms = [
            ((before - after) / (2 * self.most_saved)).clip(-0.5, 0.5) * (1 - wild),
            (whole / self.most_lost).clip(0, 1),
            quantile_score(block, y - fitted, tau),
            wild,
        ]
        return block.zero_if_missing(block.xp.stack(terms)) @ self.predictor.masses(block)


@dataclass(frozen=True, eq=False)
class PseudoGradient(Statistic):
    """The paper's least-squares gradient on pseudo data, for the intercept and every column.

    A row adds x (H_h(e) x'(b - b_prev) + 1(e <= 0) - tau), with each entry clipped to `limit`.
    Here e is the residual of `anchor` (b_prev), and b is `current`. This form equals the printed
    one, but never divides by a kernel weight.
    """

    anchor: Predictor
    current: Predictor
    centre: Floats
    scale: Floats
    quantile: float
    kernel: str
    bandwidth: float
    limit: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(entry=2 * self.limit)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.centre) + 1,)

    @property
    def width(self) -> int:
        return len(self.centre)

    def block_sum(self, block: Block) -> Array:
        xp, errors, masses = block.xp, self.anchor.residuals(block), self.anchor.masses(block)
        moved = errors - self.current.residuals(block)
        factor = kernel_weights(self.kernel, errors, self.bandwidth) * moved
        factor = factor - quantile_score(block, errors, self.quantile)
        factor = xp.where(xp.isfinite(factor), factor, 0.0)[:, None]
        terms = xp.concat([factor, factor * standardise(block, None, self.centre, self.scale)[0]], axis=1)
        return masses @ terms.clip(-self.limit, self.limit)
