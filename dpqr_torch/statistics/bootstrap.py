"""The covariance that the distributed multiplier bootstrap draws from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.rows import Array, Block, Floats, Rows
from dpqr_torch.statistics.terms import Predictor, Weighting, quantile_score, score_bound
from dpqr_torch.statistics.wide import Remainders


@dataclass(frozen=True, eq=False)
class BootstrapTerms(Statistic):
    """The sum of t t' over the bootstrap's terms t. Given the data, a replicate is normal with this covariance.

    A unit's gradient g is its mix of score times w z, for each of `parts` in turn, so |g| <= `unit_bound`.
    A site's term is its sum of g over sqrt(max(its units, `least_units`)), clipped to `limit`. That
    is the m-grad form. In the (n+m-1)-grad form, each unit of the `lead` site is a term instead.

    A replaced unit changes one term. A unit's term moves the sum by at most sqrt(2) unit_bound^2. A
    site's term moves by at most d = 2 unit_bound / sqrt(least_units), since clipping is a
    contraction, and |t t' - s s'| <= (|t| + |s|) |t - s| <= 2 limit d.

    Unlike other statistics, this one needs each site's rows in one `Rows`.
    """

    predictor: Predictor
    parts: Sequence[Weighting | Remainders]
    quantile: float
    lead: str | None
    least_units: int
    limit: float

    @property
    def unit_bound(self) -> float:
        return score_bound(self.quantile) * math.hypot(*(part.radius for part in self.parts))

    @property
    def sensitivity(self) -> Sensitivity:
        by_site = 4 * self.limit * self.unit_bound / math.sqrt(self.least_units)
        return Sensitivity(l2=by_site if self.lead is None else max(by_site, math.sqrt(2) * self.unit_bound**2))

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(part.size for part in self.parts),) * 2

    @property
    def width(self) -> int:
        return max(self.shape[0], len(self.predictor.columns))

    def block_sum(self, block: Block) -> Array:
        """Return the sum of g for each site that the block's `Rows` holds, then the lead units' terms."""
        score = quantile_score(block, self.predictor.residuals(block), self.quantile) * self.predictor.masses(block)
        applied = [part.apply(block, self.predictor) for part in self.parts]
        g = block.by_unit(block.xp.concat([z * (weights * score)[:, None] for z, weights, _ in applied], axis=1))
        site = block.site_among(block.sites)[block.unit_starts]
        members = block.floats(block.constant(np.arange(len(block.sites))[:, None] == site))
        lead = g[block.constant(np.array([name == self.lead for name in block.sites])[site])]
        return block.xp.concat([members @ g, lead.T @ lead])

    def finish(self, total: Floats, rows: Rows) -> Floats:
        terms, from_lead = np.split(total, [len(rows.sites)])
        terms /= np.sqrt(np.maximum(rows.site_sizes, self.least_units))[:, None]
        terms /= np.maximum(np.linalg.norm(terms, axis=1) / self.limit, 1)[:, None]
        terms = terms[[site != self.lead for site in rows.sites]]
        return terms.T @ terms + from_lead
