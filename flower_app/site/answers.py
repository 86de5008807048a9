"""How a site answers a message. All that leaves a site is made here."""

from __future__ import annotations

import math
import traceback
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from logging import ERROR, WARNING

from flwr.app import Context, Error, Message, MessageType, RecordDict
from flwr.common import log

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import Consent, Terms
from dpqr_torch.privacy.lasting import epsilon_left
from dpqr_torch.sites import Table, listing, matched
from dpqr_torch.statistics import wire
from flower_app import messages
from flower_app.masks import Masker, Ring
from flower_app.site import rules
from flower_app.site.data import Source
from flower_app.site.journal import Journal, shown


def reply(find: Callable[[Context], Source], message: Message, context: Context) -> Message:
    """Reply with content, or with an error. Foreign error text may quote a row, so it goes nowhere."""
    site, journal = "", Journal(None)
    try:
        journal = Journal(rules.log_path(context))
        source = find(context)
        site = f"site {source.name!r}: "
        if not message.has_content() or (handle := _HANDLERS.get(message.metadata.message_type)) is None:
            raise InputError("this kind of message is not one that dpqr-torch sends")
        terms = messages.read_terms(message.content)
        journal = Journal(journal.path, terms.run)
        visit = _Visit(message.content, context, terms, source, rules.consent_of(context, source.name), journal)
        return Message(handle(visit), reply_to=message)
    except InputError as refusal:
        error, outcome = Error(messages.REFUSED, f"{site}{refusal}"), f"refused: {refusal}"
        log(WARNING, "%s", shown(str(error.reason)))
    except Exception as failure:
        error, outcome = Error(messages.FAILED, type(failure).__name__), f"failed: {type(failure).__name__}"
        log(ERROR, "%s%s in\n%s", site, error.reason, "".join(traceback.format_tb(failure.__traceback__)))
    with suppress(InputError):
        journal.write(outcome)
    return Message(error, reply_to=message)


@dataclass(frozen=True)
class _Visit:
    """One message at one site. Each answer is in the log before it leaves."""

    content: RecordDict
    context: Context
    terms: Terms
    source: Source
    consent: Consent
    journal: Journal

    def introduce(self) -> RecordDict:
        terms = self.terms
        kinds = [f"{terms.sites} sites", "masked" if terms.masked else "NOT MASKED"]
        kinds += ["seeded"] * terms.seeded + ["NO NOISE"] * (not terms.private) + ["resumed"] * terms.resumed
        response = str(self.context.run_config.get("response", ""))
        self.journal.write(
            f"asked by {terms.asker[:100]!r} ({', '.join(kinds)}) for response {response[:100]!r}: {terms.question!r}"
        )
        table, digest = self._read()
        rho_left = self.consent.join(terms, digest)
        return messages.introduction(terms, table.info, rho_left, self._masker().party)

    def add_up(self) -> RecordDict:
        terms, request = self.terms, messages.read_request(self.content, self.terms)
        table, digest = self._read()
        own = table.info.columns
        if len(request.columns) != len(own) or len(matched(request.columns, own)) != len(own):
            raise InputError("the request's columns are not this site's")
        if request.ring is not None:
            self._check_ring(request.ring, table)
        rho_left = self._admit(digest, request.text)
        sums = wire.answer(request.queries, table.rows(request.columns))
        if sums.shape != (wire.answer_size(request.queries),):
            raise InputError("the request's statistics do not fit this site's table")
        names = Counter(type(query).__name__ for query in request.queries)
        sent = f"round {terms.round}: sent {sums.size:,} sums of {', '.join(names)}"
        if request.ring is None:
            self.journal.write(f"{sent}, NOT MASKED")
            return messages.answer(terms, sums, rho_left)
        masker = self._masker()
        words = masker.hide(request.ring.fixed_point(request.queries, sums), request.ring, request.whole)
        self.consent.seal(terms, words.tobytes())
        others = [party.name for party in request.ring.parties if party != masker.party]
        self.journal.write(f"{sent}, masked with {listing(others)}")
        return messages.answer(terms, words, rho_left)

    def close(self) -> RecordDict:
        self.consent.close(self.terms)
        self.journal.write("finished and closed")
        return messages.receipt(self.terms, self.source.name)

    def withdraw(self) -> RecordDict:
        if self.consent.withdraw(self.terms):
            self.journal.write("refunded, because the coordinator says that another site refused the run")
        return RecordDict()

    def _read(self) -> tuple[Table, str]:
        rules.check_simulation(self.context, self.terms.sites)
        self.consent.check(self.terms)
        return self.source.read(self.terms.schema)

    def _admit(self, digest: str, request: str) -> float:
        """Admit the round, log the charge if it is new, and return the rho that is left."""
        terms, ledger = self.terms, self.consent.ledger
        paid = ledger is None or terms.run in ledger.open().runs
        self.consent.admit(terms, digest, request)
        if ledger is None:
            return math.inf
        account = ledger.read()
        if not paid:
            cost, left = account.runs[terms.run], epsilon_left(account.rho_left(), account.delta)
            self.journal.write(f"charged epsilon = {cost.epsilon:g}, delta = {cost.delta:.3g}, which leaves {left:g}")
        return account.rho_left()

    def _check_ring(self, ring: Ring, table: Table) -> None:
        if table.info.rows > ring.largest:
            raise InputError("the request's scale is too small for this site's rows")
        if (peers := rules.peer_keys(self.context)) is not None and (
            strangers := [party.name for party in ring.parties if party.key not in peers]
        ):
            raise InputError(f"the key given for site {listing(strangers)} is not one that this site trusts")

    def _masker(self) -> Masker:
        return Masker(self.source.name, self.consent.secret(self.terms), rules.mask_key(self.context))


_HANDLERS: dict[str, Callable[[_Visit], RecordDict]] = {
    MessageType.QUERY: _Visit.introduce,
    MessageType.TRAIN: _Visit.add_up,
    f"{MessageType.QUERY}.{messages.CLOSE}": _Visit.close,
    f"{MessageType.QUERY}.{messages.WITHDRAW}": _Visit.withdraw,
}
