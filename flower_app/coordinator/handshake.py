"""The first and last exchanges of a run: finding the expected sites, and closing the run at each of them."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

from flwr.app import Message, MessageType

from dpqr_torch.errors import InputError, RunError
from dpqr_torch.privacy.consent import Terms
from dpqr_torch.sites import Roster, absent, listing
from flower_app import messages
from flower_app.coordinator.courier import Courier, Refusal
from flower_app.masks import Ring

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Attendance:
    """The sites of a run: the name of each node, the rho that each site has left, and their keys if they mask."""

    roster: Roster
    names: dict[int, str]
    rho_left: dict[str, float]
    ring: Ring | None


def shake_hands(courier: Courier, terms: Terms, expected: Sequence[str]) -> Attendance:
    """Greet the nodes, of which there must be `terms.sites`. With no `expected` names, any will do."""
    nodes = wait_for_nodes(courier, terms.sites)
    miscount = f"{terms.sites} sites were expected, and {len(nodes)} are connected"
    if len(nodes) != terms.sites and not expected:
        raise RunError(miscount)

    sites: dict[int, messages.Introduction] = {}

    def note(reply: Message) -> None:
        sites[reply.metadata.src_node_id] = messages.read_introduction(reply.content, terms)

    greetings = [Message(messages.greeting(terms), node, MessageType.QUERY) for node in nodes]
    try:
        courier.ask(greetings, note, lambda node: f"node {node}")
    except Refusal as refusal:
        raise InputError(str(refusal)) from None
    except RunError as error:
        missing = absent(expected, [site.info.name for site in sites.values()])
        who = f"site {listing(missing)}" if missing else f"{len(nodes) - len(sites)} of {len(nodes)} sites"
        raise RunError(f"no greeting from {who}: {error}") from None

    roster = Roster.of([site.info for site in sites.values()]) if sites else Roster({}, ())
    if expected and (strangers := absent(list(roster.sites), expected)):
        raise InputError(f"site {listing(strangers)} is connected, and the run expects {listing(expected)}")
    if missing := absent(expected, list(roster.sites)):
        raise RunError(f"site {listing(missing)} is missing: {miscount}")
    parties = sorted((site.party for site in sites.values()), key=lambda party: party.name)
    ring = Ring(tuple(parties), max(roster.sites.values())) if terms.masked else None
    names = {node: site.info.name for node, site in sites.items()}
    return Attendance(roster, names, {site.info.name: site.rho_left for site in sites.values()}, ring)


def close_run(courier: Courier, terms: Terms, sites: Sequence[str], nodes: Sequence[int]) -> None:
    """Have every site refuse further rounds, so that no copy of the record can draw noise again."""
    closed: list[str] = []
    requests = [Message(messages.greeting(terms), node, f"{MessageType.QUERY}.{messages.CLOSE}") for node in nodes]
    cause = "it is not connected"
    try:
        courier.ask(
            requests, lambda reply: closed.append(messages.read_receipt(reply.content, terms)), "node {}".format
        )
    except Refusal:
        raise
    except RunError as error:
        cause = str(error)
    if missing := absent(sites, closed):
        raise RunError(
            f"the run is not yet closed at site {listing(missing)}: {cause}. "
            "Its result is safe in the record, and resuming the run gives it at no cost"
        )


def wait_for_nodes(courier: Courier, count: int) -> list[int]:
    """Return the connected nodes, once there are `count` or the time is up."""
    deadline = time.monotonic() + courier.timeout
    while len(nodes := list(courier.grid.get_node_ids())) < count and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return nodes
