"""The exchanges around a run's rounds: the roll call, the greeting, the payment and the closing."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from flwr.app import Message, MessageType, RecordDict

from dpqr_torch.errors import InputError, RunError
from dpqr_torch.privacy.fixed_point import check_sizes
from dpqr_torch.privacy.site_noise import noise_multiple
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.sites import Roster, absent, listing, repeated
from flower_app import messages
from flower_app.coordinator.courier import Courier, Refusal
from flower_app.masks import Ring
from flower_app.messages import Introduction, Policy

T = TypeVar("T")

_POLL_SECONDS = 0.1
_APPROVAL_SECONDS = 1.0  # between greetings, while a run waits for an operator


@dataclass(frozen=True)
class Attendance:
    """What the sites of a run said when greeted.

    Attributes:
        rho_left: By name, the most that the run may cost each.
        ring: Their keys, if they mask.
        alone: Those that would add the whole noise, and not a share.
    """

    roster: Roster
    rho_left: dict[str, float]
    ring: Ring | None
    alone: list[str]


def call_roll(courier: Courier, terms: Terms, expected: Sequence[str]) -> dict[int, Policy]:
    """Ask each node who it is. There must be `terms.sites` of them, and with no `expected` names, any will do."""
    nodes = wait_for_nodes(courier, terms.sites)
    miscount = f"{terms.sites} sites were expected, and {len(nodes)} are connected"
    if len(nodes) != terms.sites and not expected:
        raise RunError(miscount)
    policies: dict[int, Policy] = {}
    try:
        _ask(courier, terms, messages.CALL, nodes, messages.read_policy, policies)
    except Refusal as refusal:
        raise InputError(str(refusal)) from None
    except RunError as error:
        missing = absent(expected, [policy.name for policy in policies.values()])
        who = f"site {listing(missing)}" if missing else f"{len(nodes) - len(policies)} of {len(nodes)} sites"
        raise RunError(f"no greeting from {who}: {error}") from None
    names = sorted(policy.name for policy in policies.values())
    if twice := repeated(names):
        raise InputError(f"more than one site is named {listing(twice)}")
    if expected and (strangers := absent(names, expected)):
        raise InputError(f"site {listing(strangers)} is connected, and the run expects {listing(expected)}")
    if missing := absent(expected, names):
        raise RunError(f"site {listing(missing)} is missing: {miscount}")
    return policies


def greet(courier: Courier, terms: Terms, names: Mapping[int, str], say: Callable[[str], object]) -> Attendance:
    """Put the run to the sites, and wait up to the courier's timeout for those whose operators must approve it."""
    answers: dict[int, Introduction | None] = {}
    waiting, told, deadline = list(names), "", time.monotonic() + courier.timeout
    while True:
        try:
            _ask(courier, terms, None, waiting, messages.read_introduction, answers)
        except Refusal as refusal:
            raise InputError(str(refusal)) from None
        except RunError as error:
            silent = [names[node] for node in waiting if answers.get(node) is None]
            raise RunError(f"no greeting from site {listing(silent)}: {error}") from None
        if not (waiting := [node for node in waiting if answers[node] is None]):
            break
        awaited = f"site {listing(sorted(names[node] for node in waiting))} to approve run {terms.run[:8]}"
        if time.monotonic() > deadline:
            raise RunError(f"waited {courier.timeout:g} seconds for {awaited}, and nothing is spent")
        if awaited != told:
            say(f"Waiting for {awaited}.")
            told = awaited
        time.sleep(_APPROVAL_SECONDS)
    sites = {names[node]: answer for node, answer in answers.items() if answer is not None}
    if renamed := [name for name, site in sites.items() if site.info.name != name]:
        raise RunError(f"site {listing(renamed)} has changed its name since the roll call")
    return _attendance(terms, [sites[name] for name in sorted(sites)])


def _attendance(terms: Terms, sites: Sequence[Introduction]) -> Attendance:
    roster = Roster.of([site.info for site in sites])
    if terms.site_noise:
        roster = replace(roster, noise_multiple=noise_multiple([site.shares_noise for site in sites]))
    if messages.in_steps(terms):
        check_sizes(terms.sites, max(roster.sites.values()))
    ring = Ring(tuple(site.party for site in sites)) if terms.masked else None
    alone = [site.info.name for site in sites if not site.shares_noise]
    return Attendance(roster, {site.info.name: site.rho_left for site in sites}, ring, alone)


def pay(courier: Courier, terms: Terms, nodes: Collection[int]) -> None:
    """Have every site charge the run before any answers it. A site that adds noise refunds no run after that."""
    try:
        _ask(courier, terms, messages.PAY, nodes, messages.read_receipt, {})
    except Refusal as refusal:
        withdraw(courier, terms, nodes)
        raise InputError(str(refusal)) from None


def withdraw(courier: Courier, terms: Terms, nodes: Collection[int]) -> None:
    """Tell the sites that one of them has refused the run. The others need not lose their budget, or wait for it."""
    with suppress(RunError):
        _ask(courier, terms, messages.WITHDRAW, nodes, lambda content, terms: None, {})


def close_run(courier: Courier, terms: Terms, sites: Sequence[str], nodes: Sequence[int]) -> None:
    """Have every site refuse further rounds, so that no copy of the record can draw noise again."""
    closed: dict[int, str] = {}
    cause = "it is not connected"
    try:
        _ask(courier, terms, messages.CLOSE, nodes, messages.read_receipt, closed)
    except Refusal:
        raise
    except RunError as error:
        cause = str(error)
    if missing := absent(sites, list(closed.values())):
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


def _ask(
    courier: Courier,
    terms: Terms,
    action: str | None,
    nodes: Iterable[int],
    read: Callable[[RecordDict, Terms], T],
    answers: dict[int, T],
) -> None:
    """Send the terms to these nodes, and put what each replies in `answers`, where it stays if another fails."""

    def note(reply: Message) -> None:
        answers[reply.metadata.src_node_id] = read(reply.content, terms)

    kind = MessageType.QUERY if action is None else f"{MessageType.QUERY}.{action}"
    courier.ask([Message(messages.greeting(terms), node, kind) for node in nodes], note, "node {}".format)
