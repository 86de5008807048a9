"""Finds out, before anything is spent, whether the expected sites are there and fit together."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

from flwr.app import Message, MessageType

from dpqr_torch.errors import InputError, RunError
from dpqr_torch.privacy.consent import Terms
from dpqr_torch.sites import Roster, SiteInfo, absent, listing
from flower_app import messages
from flower_app.coordinator.courier import Courier, Refusal

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Attendance:
    """The sites of a run: the name of each node, and the rho that each site's ledger has left."""

    roster: Roster
    names: dict[int, str]
    rho_left: dict[str, float]


def shake_hands(courier: Courier, terms: Terms, expected: Sequence[str]) -> Attendance:
    """Greet the nodes, of which there must be `terms.sites`. With no `expected` names, any will do."""
    deadline = time.monotonic() + courier.timeout
    while len(nodes := list(courier.grid.get_node_ids())) < terms.sites and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    miscount = f"{terms.sites} sites were expected, and {len(nodes)} are connected"
    if len(nodes) != terms.sites and not expected:
        raise RunError(miscount)

    sites: dict[int, SiteInfo] = {}
    rho_left: dict[str, float] = {}

    def note(reply: Message) -> None:
        info, left = messages.read_introduction(reply.content, terms)
        sites[reply.metadata.src_node_id], rho_left[info.name] = info, left

    greetings = [Message(messages.greeting(terms), node, MessageType.QUERY) for node in nodes]
    try:
        courier.ask(greetings, note, lambda node: f"node {node}")
    except Refusal as refusal:
        raise InputError(str(refusal)) from None
    except RunError as error:
        missing = absent(expected, list(rho_left))
        who = f"site {listing(missing)}" if missing else f"{len(nodes) - len(sites)} of {len(nodes)} sites"
        raise RunError(f"no greeting from {who}: {error}") from None

    roster = Roster.of(list(sites.values())) if sites else Roster({}, ())
    if expected and (strangers := absent(list(roster.sites), expected)):
        raise InputError(f"site {listing(strangers)} is connected, and the run expects {listing(expected)}")
    if missing := absent(expected, list(roster.sites)):
        raise RunError(f"site {listing(missing)} is missing: {miscount}")
    return Attendance(roster, {node: info.name for node, info in sites.items()}, rho_left)
