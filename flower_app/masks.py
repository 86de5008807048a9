"""Pairwise masks, which hide each site's sums and cancel in the total.

Sums are whole numbers modulo 2^64. Each pair of sites agrees a secret by X25519, and expands it
with HKDF and ChaCha20 into a mask that one adds and the other subtracts. A mask depends on the whole
request, which holds the run, the round and a nonce that every site draws anew for each attempt.
Nobody holds a share of a secret, so nothing can take off the masks of a site that drops out.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.fixed_point import Words

FEWEST_SITES = 3
"""Of two sites, each could tell the other's sums from the total."""


@dataclass(frozen=True)
class Party:
    """What a site tells the others for one attempt: its public key and a nonce, in hexadecimal."""

    name: str
    key: str
    nonce: str


@dataclass(frozen=True)
class Ring:
    """The sites that mask together."""

    parties: tuple[Party, ...]

    def __post_init__(self) -> None:
        if len({party.key for party in self.parties}) < max(len(self.parties), FEWEST_SITES):
            raise InputError(f"masks need at least {FEWEST_SITES} sites, each with a key of its own")

    def check_partners(self, partners: Mapping[str, str]) -> None:
        """Refuse a ring that is not made of exactly these sites, each with its lasting key if it has one."""
        if sorted(party.name for party in self.parties) != sorted(partners) or any(
            partners[party.name] not in ("", party.key) for party in self.parties
        ):
            raise InputError("a run cannot change its sites, and the request masks with others than the run has named")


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
