"""Gets one good reply from every node, asking again where it must."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from logging import WARNING

from flwr.app import Message
from flwr.common import log
from flwr.serverapp import Grid

from dpqr_torch.errors import RunError
from dpqr_torch.results.summary import printable
from flower_app.internals import NODE_UNAVAILABLE
from flower_app.messages import FAILED, REFUSED, BadReply

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 0.5


class Refusal(RunError):
    """A site will not take part, so asking again is of no use."""


@dataclass
class _Errand:
    """One node's request. `latest` is the id of the copy under way, or None while one is due."""

    request: Message
    deadline: float
    failures: int = 0
    latest: str | None = None


@dataclass(frozen=True)
class Courier:
    """A node gets `timeout` seconds to come online and answer, and `retries` more chances."""

    grid: Grid
    timeout: float
    retries: int

    def ask(
        self, requests: Sequence[Message], check: Callable[[Message], object], label: Callable[[int], str]
    ) -> list[Message]:
        """Return a reply to each request. `check` raises BadReply for one that will not do.

        A late reply to an earlier copy of a request is as good as any, because a site's answer is exact.
        """
        began = time.monotonic()
        waiting = {request.metadata.dst_node_id: _Errand(request, began + self.timeout) for request in requests}
        sent: dict[str, int] = {}
        replies: list[Message] = []
        while waiting:
            sent.update(self._send_due(waiting))
            time.sleep(min(max((time.monotonic() - began) / 20, _SHORTEST_PAUSE), _LONGEST_PAUSE))
            nodes = {copy: node for copy, node in sent.items() if node in waiting}
            for reply in self.grid.pull_messages(list(nodes)) if nodes else ():
                copy = reply.metadata.reply_to_message_id
                node = nodes.get(copy, reply.metadata.src_node_id)
                if sent.pop(copy, None) is None or node not in waiting:
                    log(WARNING, "%s sent a %s reply, which is refused", label(node), _kind(copy in nodes))
                    continue
                try:
                    check_arrived(reply, node, label(node))
                    check(reply)
                except BadReply as fault:
                    if copy == waiting[node].latest:
                        self._try_again(waiting[node], label(node), str(fault))
                else:
                    replies.append(reply)
                    del waiting[node]
            for node, errand in waiting.items():
                if time.monotonic() > errand.deadline:
                    silence = "was offline for" if errand.latest is None else "did not answer within"
                    self._try_again(errand, label(node), f"{silence} {self.timeout:g} seconds")
        return replies

    def _send_due(self, waiting: dict[int, _Errand]) -> dict[str, int]:
        due = {node: errand for node, errand in waiting.items() if errand.latest is None}
        if any(errand.failures for errand in due.values()):  # a message to an offline node would fail at once
            due = {node: due[node] for node in self.grid.get_node_ids() if node in due}
        if not due:
            return {}
        copies = list(self.grid.push_messages([_copy(errand.request) for errand in due.values()]))
        if len(copies) != len(due) or not all(copies):
            raise RunError("the SuperLink did not accept a message. Has a node been unregistered?")
        for copy, errand in zip(copies, due.values(), strict=True):
            errand.latest = copy
        return dict(zip(copies, due, strict=True))

    def _try_again(self, errand: _Errand, who: str, fault: str) -> None:
        errand.failures += 1
        if errand.failures > self.retries:
            raise RunError(f"{who} {fault} (attempt {errand.failures} of {errand.failures})")
        log(WARNING, "%s %s, and is asked again", who, fault)
        errand.latest, errand.deadline = None, time.monotonic() + self.timeout


def check_arrived(reply: Message, node: int, who: str) -> None:
    """Raise unless the reply has content and comes from `node`."""
    if not reply.has_error():
        if reply.metadata.src_node_id != node:
            raise BadReply("was answered for by another node")
        return
    code, reason = reply.error.code, "\n".join(map(printable, str(reply.error.reason).splitlines()))
    if code == REFUSED:
        raise Refusal(reason if reason.startswith("site ") else f"{who}: {reason}")
    if code == FAILED:
        raise BadReply(f"failed with {reason}")
    if code == NODE_UNAVAILABLE:
        raise BadReply("went offline")
    # Any other text was written by code that does not know what it may quote.
    raise BadReply(f"failed with Flower's error code {code}, which the site's own log explains")


def _copy(request: Message) -> Message:
    about = request.metadata
    return Message(request.content, about.dst_node_id, about.message_type, group_id=about.group_id)


def _kind(expected: bool) -> str:
    return "duplicate" if expected else "stale"
