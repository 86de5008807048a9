"""The shape of a column with many rows at one value, such as a dummy, a count or an amount that is often zero.

The other rows are counted in shells of their distance from that value. The count is repeated, with
more of the budget each time, for the columns in which none of them has shown yet.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from dpqr_torch.protocol import budget
from dpqr_torch.protocol.scaling.around import STRAY, STRAY_DEVIATIONS, Around, Shape, by_side
from dpqr_torch.protocol.scaling.scales import Tail
from dpqr_torch.protocol.study import Purse, Study
from dpqr_torch.statistics.rows import Flags, Floats

_RATIO = 3.0  # of the shells' distances. One shell is centred on 1, where a dummy's other value lies.
_FIRST_LOOK = 30  # its resolution, which shows a dummy that is set in a sixth of the rows
_FALSE_ALARMS = 1e-3, 1e-5  # the chance that noise shows at one look: at 1, and elsewhere, where it ruins the scale
_PATIENCE = 12  # of many columns, one may take this small a part of the purse at a look
_NEARBY = 2.6  # noise deviations at which a shell counts, beside one that has shown


def measure_tied(study: Study, around: Around, purse: Purse) -> Shape:
    edges, count = around.seen.grid.edges, len(around.which)
    low, high = (math.log(edge, _RATIO) for edge in (edges[edges > 1e-40][0], edges[-1]))
    sizes = _RATIO ** np.arange(math.ceil(low), math.floor(high) + 1.0)  # the first and the last have no end
    bar = -ndtri(np.where(sizes == 1, _FALSE_ALARMS[0], _FALSE_ALARMS[1] / (2 * len(sizes))))

    shares, sd = np.zeros((count, 2, len(sizes))), np.full((count, 1, 1), np.inf)
    unseen, share = np.arange(count), study.share_for(_FIRST_LOOK, count, most=budget.LOOK * purse.left)
    most = purse.left / min(max(count, 3), _PATIENCE)  # for one look at one column
    while True:
        shells = around.only(unseen).shells(sizes[1:] / math.sqrt(_RATIO))
        released = study.gate.gaussian(shells, purse.take(share), f"spread of {around.subject}")
        mass = study.mass * around.present[unseen, None, None]
        noise = released.sd / mass + 1e-12
        gain = 1 / (1 + (noise / sd[unseen]) ** 2)
        shares[unseen] += gain * (by_side(released.value) / mass - shares[unseen])
        sd[unseen] = noise * np.sqrt(gain)
        each, unseen = share / len(unseen), np.flatnonzero(~(shares > bar * sd).any((1, 2)))
        share = min(min(2 * each, most) * len(unseen), budget.LOOK * purse.left)
        if share <= 1.1 * each * len(unseen) or bar.max() * released.sd < 1:
            break

    shape = Shape.unknown(count)
    shape.tied[:] = 1
    for at in np.setdiff1d(np.arange(count), unseen):
        mass = np.where(_cluster(shares[at], shares[at] > bar * sd[at], shares[at] > _NEARBY * sd[at]), shares[at], 0)
        if (other := mass.sum()) > (room := 1 - around.inside[at] / around.present[at] + around.sd) > 0.1:
            mass *= room / other
        mass /= max(mass.sum() / 0.9, 1)
        values, shape.tied[at] = np.array([-sizes, sizes]), 1 - mass.sum()
        shape.shift[at] = shift = np.sum(mass * values)
        variance, fourth = (np.sum(mass * (values - shift) ** n) + shape.tied[at] * shift**n for n in (2, 4))
        shape.scale[at], shape.reach[at] = np.sqrt(variance), np.sqrt(fourth) / variance
        shape.tail[at] = Tail.of(shape.reach[at], may_be_short=True, may_be_long=int(np.count_nonzero(mass)) > 1)
        far = (mass == 0) & (sizes > STRAY * shape.scale[at]) & (shares[at] > STRAY_DEVIATIONS * sd[at])
        shape.stray[at] = shares[at][far].sum()
        if mass[:, [0, -1]].sum() > mass.sum() / 2:
            shape.scale[at] = np.inf
    return shape


def _cluster(shares: Floats, clear: Flags, faint: Flags) -> Flags:
    """Return the run of shells around the fullest clear one. A code such as 999 lies outside it."""
    runs = np.cumsum(~faint.any(0))
    return faint & (runs == runs[np.argmax(np.where(clear, shares, 0).max(0))])
