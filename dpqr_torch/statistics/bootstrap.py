"""The covariance that the distributed multiplier bootstrap draws from."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpqr_torch.statistics.base import Sensitivity, SymmetricStatistic
from dpqr_torch.statistics.fields import Bound, Count
from dpqr_torch.statistics.moments import ScoreMoments
from dpqr_torch.statistics.rows import Array, Block, Floats, Rows


@dataclass(frozen=True, eq=False)
class BootstrapTerms(SymmetricStatistic):
    """The sum of t t' over the bootstrap's terms t. Given the data, a replicate is normal with this covariance.

    A unit's gradient g is that of `scores`, and is no longer than their `unit_bound` b. A site's term is its
    sum of g over sqrt(max(its units, `least_units`)), clipped to `limit`. That is the m-grad form. In the
    (n+m-1)-grad form, each unit of the `lead` site is a term instead.

    A replaced unit changes one term. A unit's term moves the sum by at most sqrt(2) b^2. A site's term moves
    by at most d = 2 b / sqrt(least_units), since clipping is a contraction, and
    |t t' - s s'| <= (|t| + |s|) |t - s| <= 2 limit d.

    Unlike other statistics, this one needs each site's rows in one `Rows`.
    """

    scores: ScoreMoments
    lead: str | None
    least_units: Count
    limit: Bound

    @property
    def sensitivity(self) -> Sensitivity:
        by_site = 4 * self.limit * self.scores.unit_bound / math.sqrt(self.least_units)
        return Sensitivity(by_site if self.lead is None else max(by_site, self.scores.sensitivity.l2))

    @property
    def size(self) -> int:
        return self.scores.size

    @property
    def width(self) -> int:
        return self.scores.width

    def block_sum(self, block: Block) -> Array:
        """Return the sum of g for each site that the block's `Rows` holds, then the lead units' terms."""
        g, site = self.scores.by_unit(block), block.site_among(block.sites)[block.unit_starts]
        members = block.floats(block.constant(np.arange(len(block.sites))[:, None] == site))
        lead = g[block.constant(np.array([name == self.lead for name in block.sites])[site])]
        return block.xp.concat([members @ g, lead.T @ lead])

    def finish(self, total: Floats, rows: Rows) -> Floats:
        terms, from_lead = np.split(total, [len(rows.sites)])
        terms /= np.sqrt(np.maximum(rows.site_sizes, self.least_units))[:, None]
        terms /= np.maximum(np.linalg.norm(terms, axis=1) / self.limit, 1)[:, None]
        terms = terms[[site != self.lead for site in rows.sites]]
        return super().finish(terms.T @ terms + from_lead, rows)
