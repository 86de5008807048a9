"""Pairwise masks, which hide each site's sums and cancel in the total.

Sums become whole numbers modulo 2^64. Each pair of sites agrees a secret by X25519, and expands it
with HKDF and ChaCha20 into a mask that one adds and the other subtracts. A mask depends on the whole
request, which holds the run, the round and a nonce that every site draws anew for each attempt.
Nobody holds a share of a secret, so nothing can take off the masks of a site that drops out.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy.typing import NDArray

from dpqr_torch.errors import InputError, RunError
from dpqr_torch.statistics import Statistic
from dpqr_torch.statistics.grids import grid_named
from dpqr_torch.statistics.rows import Floats

Words = NDArray[np.uint64]

FEWEST_SITES = 3
"""Of two sites, each could tell the other's sums from the total."""

MOST_VALUES = 2**25
"""In one reply, masked or not."""

ROUNDING = 5e-7
"""The part of a sensitivity that rounding may add to it: half of the gate's margin."""

_RANGE = 2**62  # of the total, in steps, so that it is far from wrapping around
# Replacing a unit changes one site's rounding, by at most a step in each entry. A release feels the l2
# norm of those steps, or their plain sum where it adds up the two layers of a column's histogram.
_MOST_STEPS = max(math.sqrt(MOST_VALUES), 2 * grid_named("fine").cells)
# A step is below 2 bound (largest site) (sites) / _RANGE, so this many keep all the steps within ROUNDING.
_MOST_UNITS = int(ROUNDING * _RANGE / (2 * _MOST_STEPS))


@dataclass(frozen=True)
class Party:
    """What a site tells the others for one attempt: its public key and a nonce, in hexadecimal."""

    name: str
    key: str
    nonce: str


@dataclass(frozen=True)
class Ring:
    """The sites that mask together, and the number of rows or persons at the largest."""

    parties: tuple[Party, ...]
    largest: int

    def __post_init__(self) -> None:
        if len({party.key for party in self.parties}) < max(len(self.parties), FEWEST_SITES):
            raise InputError(f"masks need at least {FEWEST_SITES} sites, each with a key of its own")
        if not 0 < self.largest * len(self.parties) <= _MOST_UNITS:
            raise InputError(
                f"masks need the largest site's size, times the sites, to be at most {_MOST_UNITS:,}. "
                "A larger run can only go without them"
            )

    def check(self, queries: Sequence[Statistic]) -> None:
        """Refuse statistics whose sums have no scale."""
        self._steps(queries)

    def fixed_point(self, queries: Sequence[Statistic], sums: Floats) -> Words:
        """Round one site's sums to steps, and append a zero by which the total is checked."""
        if not np.isfinite(sums).all():
            raise FloatingPointError
        room = self._room  # no true sum is clipped: an empty unit adds nothing, so any other adds at most the bound
        steps = np.rint(sums / self._steps(queries)).clip(-room, room)
        return np.append(steps, 0).astype("<i8").view("<u8")

    def total(self, queries: Sequence[Statistic], replies: Sequence[Words]) -> Floats:
        """Return the sum over all sites, from a masked reply of each."""
        words = np.zeros_like(replies[0])
        for reply in replies:
            words += reply
        if words[-1]:
            raise RunError("the sites' masks do not cancel, so nothing was released in this round")
        return words[:-1].view("<i8") * self._steps(queries)

    @property
    def _room(self) -> float:
        return _RANGE / len(self.parties)

    def _steps(self, queries: Sequence[Statistic]) -> Floats:
        """Return each entry's step: the smallest power of two at which the largest site's sum fits its room."""
        bounds = [self.largest * min(query.sensitivity.entry, query.sensitivity.l2) for query in queries]
        if not all(0 < bound < math.inf for bound in bounds):
            raise InputError("a statistic without a finite sensitivity cannot be masked")
        steps = [math.ldexp(1, math.frexp(bound / self._room)[1]) for bound in bounds]
        return np.repeat(steps, [math.prod(query.shape) for query in queries])


class Masker:
    """One site's side of one attempt. Without a lasting `key`, the attempt's `secret` gives one."""

    def __init__(self, name: str, secret: str, key: X25519PrivateKey | None = None) -> None:
        seed = bytes.fromhex(secret)
        self._key = key or X25519PrivateKey.from_private_bytes(_derive(seed, b"key"))
        self.party = Party(name, self._key.public_key().public_bytes_raw().hex(), _derive(seed, b"nonce").hex())

    def agree(self, ring: Ring) -> dict[Party, bytes]:
        """Return the secret that this site shares with each other one, or refuse the ring."""
        if self.party not in ring.parties:
            raise InputError("the request lacks this site's key and nonce for this attempt")
        return {other: self._shared(other) for other in ring.parties if other != self.party}

    def hide(self, words: Words, ring: Ring, request: bytes) -> Words:
        """Add this site's masks. `request` is all that the server sent, the ring included."""
        hidden, zeros = words.copy(), bytes(words.nbytes)
        purpose = b"mask " + hashlib.sha256(request).digest()
        for other, shared in self.agree(ring).items():
            stream = Cipher(algorithms.ChaCha20(_derive(shared, purpose), bytes(16)), None).encryptor()
            join = np.add if self.party.key < other.key else np.subtract
            join(hidden, np.frombuffer(stream.update(zeros), "<u8"), out=hidden)
        return hidden

    def _shared(self, other: Party) -> bytes:
        try:
            return self._key.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(other.key)))
        except ValueError:  # a point of low order, with which the secret would be zero
            raise InputError(f"the key given for site {other.name!r:.80} is no usable X25519 key") from None


def _derive(secret: bytes, purpose: bytes) -> bytes:
    return HKDF(SHA256(), 32, None, b"dpqr " + purpose).derive(secret)
