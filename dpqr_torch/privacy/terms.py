"""What the coordinator states of a run in every message."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import dataclass, field

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.lasting import DEFAULT_DELTA, Cost
from dpqr_torch.schema import layout_of

HANDSHAKE_ROUND = 1


@dataclass(frozen=True)
class Terms:
    """A run, and the place of one message in it.

    Attributes:
        run: An id that a resumed run keeps.
        resumed: Whether the run has released something before this attempt.
        part: A round that is too large for one message is asked in parts, numbered from 0.
        cost: It depends on the sites' sizes, so it is None during the greeting.
        epsilon, delta: What the settings ask for. The default delta is smaller than this for large sites.
        attempt: An id that is new each time the server starts or resumes the run.
        history: A digest of the releases before this round, in which two copies of a record would differ.
        masked: Whether the sites hide their sums under masks.
        by_site: Whether some statistics may be about single sites, which masks cannot hide.
        site_noise: Whether the sites add the noise.
        seed: Of the sites' noise, in a seeded run.
        partners: Every site of the run by name, with its lasting mask key, or "" if it has none.
        asker, question: Who runs it and with what settings, in words for the site's log.
        response: The column to explain. A site fills this in from what it will read.
    """

    run: str
    sites: int
    schema: str | None
    seeded: bool
    private: bool
    resumed: bool = False
    round: int = HANDSHAKE_ROUND
    cost: Cost | None = None
    attempt: str = ""
    history: str = ""
    masked: bool = False
    asker: str = ""
    question: str = ""
    part: int = 0
    by_site: bool = False
    epsilon: float = math.inf
    delta: float = DEFAULT_DELTA
    site_noise: bool = False
    seed: int | None = None
    partners: dict[str, str] = field(default_factory=dict)
    response: str = ""

    @property
    def fixed(self) -> dict[str, str]:
        """A digest of each thing that a run may not change, once a site has approved it or paid for it."""
        return {
            "sites": digest_of(self.sites, sorted(self.partners.items())),
            "masks": digest_of(self.masked),
            "noise": digest_of(self.private, self.site_noise, self.seeded, self.seed),
            "cost": digest_of(self.epsilon, self.delta),
            "schema": digest_of(self.schema),
            "response": digest_of(self.response),
            "settings": digest_of(self.question, self.by_site),
        }

    def check_fixed(self, fixed: dict[str, str], since: str) -> None:
        for name, digest in self.fixed.items():
            if fixed.get(name) != digest:
                raise InputError(f"a run cannot change its {name} once {since}")


def response_of(given: str, schema: str | None) -> str:
    """Return the response as it was given, or else as the schema names it."""
    return given or layout_of(schema).rules.response.column or ""


def digest_of(*values: object) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()
