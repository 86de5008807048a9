"""Every column coded as -1, 0 or 1, for selection.

The codes are kept as bits. So a pass over all columns is quick, and its sums are whole numbers that
do not depend on how the rows are split.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.statistics.rows import Array, Block, Floats, Indices, to_numpy

Bits = NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class Contrasts:
    """A column's contrast is the ramp (x - centre) / width, clipped to [-1, 1] and rounded. NaN gives 0.

    A `folded` column, one that mostly holds a single value, is 1 beyond `width` from the centre,
    and -1 otherwise.
    """

    centre: Floats
    width: Floats
    folded: Indices

    def bits(self, block: Block) -> Bits:
        """Return the rows where each contrast is 1, and where it is -1, as 2 by columns by words."""
        return block.remembered(
            "contrasts", [field.tobytes() for field in vars(self).values()], lambda: self._code(block)
        )

    def sums_over(self, block: Block, rows: Bits) -> Floats:
        """Return each contrast's sum over the rows whose bits are set."""
        ones, minus_ones = np.bitwise_count(self.bits(block) & rows).sum(2, dtype=np.int32)
        return (ones - minus_ones).astype(np.float64)

    def _code(self, block: Block) -> Bits:
        reach = self.width / 2
        reach[self.folded] *= 2
        parts = []
        for piece in block.pieces(len(self.centre) // 4 + 1):
            x = piece.raw()
            upper, lower = (piece.constant(_comparable(self.centre + side * reach, x)) for side in (1, -1))
            parts.append(np.stack([pack(x > upper), pack(x <= lower)]))
        bits = np.concatenate(parts, axis=2)
        bits[0, self.folded] |= bits[1, self.folded]
        bits[1, self.folded] = ~bits[0, self.folded] & every_row(block)
        return bits


def pack(flags: Array) -> Bits:
    """Turn each column of flags, or a vector of them, into a run of 64-bit words."""
    rows = to_numpy(flags, bool)
    if len(rows) % 64:
        rows = np.concatenate([rows, np.zeros((-len(rows) % 64, *rows.shape[1:]), bool)])
    if rows.ndim == 1 or rows.flags.f_contiguous:
        packed = np.packbits(rows.T, axis=-1, bitorder="little")
    else:  # packbits is slow across the grain
        octets = rows.view(np.uint8).reshape(-1, 8, rows.shape[1])
        packed = np.einsum("ibj,b->ij", octets, 1 << np.arange(8, dtype=np.uint8)).T
    return np.ascontiguousarray(packed).view(np.uint64)


def every_row(block: Block) -> Bits:
    return pack(np.ones(len(block), bool))


def _comparable(thresholds: Floats, x: Array) -> Floats:
    """Return thresholds that split `x` exactly as these do, in float32 if `x` is, which is quicker."""
    if not (isinstance(x, np.ndarray) and x.dtype == np.float32):
        return thresholds
    single = thresholds.astype(np.float32)
    return np.where(single > thresholds, np.nextafter(single, np.float32(-np.inf)), single)
