"""The covariance that the distributed multiplier bootstrap draws from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.base import Sensitivity, Statistic
from dpqr_torch.statistics.rows import Array, Block, Floats, Rows
from dpqr_torch.statistics.terms import Predictor, Weighting, quantile_score
from dpqr_torch.statistics.wide import Remainders


@dataclass(frozen=True, eq=False)
class BootstrapTerms(Statistic):
    """The sum of t t' over the bootstrap's terms t. Given the data, a replicate is normal with this covariance.

    A row's gradient g is its score times w z, for each of `parts` in turn, so |g| <= `row_bound`.
    A site's term is its sum of g over sqrt(max(its rows, `least_rows`)), clipped to `limit`. That
    is the m-grad form. In the (n+m-1)-grad form, each row of the `lead` site is a term instead.

    A replaced row changes one term. A row's term moves the sum by at most sqrt(2) row_bound^2. A
    site's term moves by at most d = 2 row_bound / sqrt(least_rows), since clipping is a
    contraction, and |t t' - s s'| <= (|t| + |s|) |t - s| <= 2 limit d.

    Unlike other statistics, this one needs each site's rows in one `Rows`.
    """

    predictor: Predictor
    parts: Sequence[Weighting | Remainders]
    quantile: float
    lead: str | None
    least_rows: int
    limit: float

    @property
    def row_bound(self) -> float:
        return max(self.quantile, 1 - self.quantile) * math.hypot(*(part.radius for part in self.parts))

    @property
    def sensitivity(self) -> Sensitivity:
        by_site = 4 * self.limit * self.row_bound / math.sqrt(self.least_rows)
        return Sensitivity(l2=by_site if self.lead is None else max(by_site, math.sqrt(2) * self.row_bound**2))

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(len(part.whitener if isinstance(part, Weighting) else part.columns) for part in self.parts),) * 2

    @property
    def width(self) -> int:
        return max(self.shape[0], len(self.predictor.columns))

    def block_sum(self, block: Block) -> Array:
        """Return the sum of g for each site that the block's `Rows` holds, then the lead rows' terms."""
        score = quantile_score(block, self.predictor.residuals(block), self.quantile)
        applied = [part.apply(block, self.predictor) for part in self.parts]
        g = block.xp.concat([z * (weights * score)[:, None] for z, weights in applied], axis=1)
        members = block.xp.stack([block.at_site(site) for site in block.sites])
        lead = g[:0] if self.lead is None else g[block.at_site(self.lead) > 0]
        return block.xp.concat([members @ g, lead.T @ lead])

    def finish(self, total: Floats, rows: Rows) -> Floats:
        terms, from_lead = np.split(total, [len(rows.sites)])
        terms /= np.sqrt(np.maximum(rows.site_sizes, self.least_rows))[:, None]
        terms /= np.maximum(np.linalg.norm(terms, axis=1) / self.limit, 1)[:, None]
        terms = terms[[site != self.lead for site in rows.sites]]
        return terms.T @ terms + from_lead
