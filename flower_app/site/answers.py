"""How a site answers a message. All that leaves a site is made here."""

from __future__ import annotations

import math
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from logging import ERROR, WARNING

from flwr.app import Context, Error, Message, MessageType, RecordDict
from flwr.common import log

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import Consent, Terms
from dpqr_torch.privacy.lasting import epsilon_left, person_column, unit_name
from dpqr_torch.sites import Table, listing, matched
from dpqr_torch.statistics import Statistic, wire
from flower_app import messages
from flower_app.masks import Masker, Ring
from flower_app.site import rules
from flower_app.site.data import Source
from flower_app.site.journal import Journal, shown


class _Withheld(InputError):
    """A refusal whose cause stays in the site's log."""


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
        cause = f": {refusal.__cause__}" if isinstance(refusal, _Withheld) else ""
        error, outcome = Error(messages.REFUSED, f"{site}{refusal}"), f"refused: {refusal}{cause}"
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
        kinds += ["SUMS BY SITE"] * terms.by_site
        kinds += ["seeded"] * terms.seeded + ["NO NOISE"] * (not terms.private) + ["resumed"] * terms.resumed
        response = str(self.context.run_config.get("response", ""))
        self.journal.write(
            f"asked by {terms.asker[:100]!r} ({', '.join(kinds)}) for response {response[:100]!r}: {terms.question!r}"
        )
        table, digest = self._read()
        rho_left = self.consent.join(terms, digest, self._unit(table))
        return messages.introduction(terms, table.info, rho_left, self._masker(digest).party)

    def add_up(self) -> RecordDict:
        terms, request = self.terms, messages.read_request(self.content, self.terms)
        table, digest = self._read()
        own = table.info.columns
        if len(request.columns) != len(own) or len(matched(request.columns, own)) != len(own):
            raise InputError("the request's columns are not this site's")
        if terms.cost is not None and terms.cost.unit != (unit := self._unit(table)):
            raise InputError(f"the run's cost must be stated for each {unit}")
        wire.rehearse(request.queries, len(own), table.info.name)
        if by_site := wire.singles_out(request.queries, table.info.name):
            self.consent.check(replace(terms, by_site=True))
        masker = self._masker(digest)
        partners = [] if request.ring is None else self._partners(request.ring, request.queries, table, masker)
        rho_left = self._admit(digest, request.text, partners)
        sums = wire.answer(request.queries, table.rows(request.columns))
        names = Counter(type(query).__name__ for query in request.queries)
        sent = f"round {terms.round}: sent {sums.size:,} sums of {', '.join(names)}{', SOME BY SITE' * by_site}"
        if request.ring is None:
            self.journal.write(f"{sent}, NOT MASKED")
            return messages.answer(terms, sums, rho_left)
        words = masker.hide(request.ring.fixed_point(request.queries, sums), request.ring, request.whole)
        self.consent.seal(terms, words.tobytes())
        self.journal.write(f"{sent}, masked with {listing(partners)}")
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
        persons = self.source.has_persons or person_column(self.terms.schema) is not None
        try:
            table, digest = self.source.read(self.terms.schema)
        except InputError as error:
            if persons and not rules.is_simulated(self.context):  # it may name a line, and so tell of the count of rows
                raise _Withheld("its table cannot be read for this run, for a reason that is in its log") from error
            raise
        if persons and table.info.unit != "person":
            raise InputError("the run names a person column, and this site's rows come without one")
        return table, digest

    def _unit(self, table: Table) -> str:
        return unit_name(table.info.unit, person_column(self.terms.schema))

    def _admit(self, digest: str, request: str, partners: list[str]) -> float:
        """Admit the round, log the charge if it is new, and return the rho that is left."""
        terms, ledger = self.terms, self.consent.ledger
        paid = ledger is None or terms.run in ledger.open().runs
        self.consent.admit(terms, digest, request, partners)
        if ledger is None:
            return math.inf
        account = ledger.read()
        if not paid:
            cost, left = account.runs[terms.run], epsilon_left(account.rho_left(), account.delta)
            price = f"epsilon = {cost.epsilon:g}, delta = {cost.delta:.3g} for each {cost.unit}"
            self.journal.write(f"charged {price}, which leaves {left:g}")
        return account.rho_left()

    def _partners(self, ring: Ring, queries: Sequence[Statistic], table: Table, masker: Masker) -> list[str]:
        """Check that the ring can mask these queries, and return the names of its other sites."""
        ring.check(queries)
        if table.info.rows > ring.largest:
            raise InputError("the request's scale is too small for this site's rows")
        if (peers := rules.peer_keys(self.context)) is not None and (
            strangers := [party.name for party in ring.parties if party.key not in peers]
        ):
            raise InputError(f"the key given for site {listing(strangers)} is not one that this site trusts")
        return [party.name for party in masker.agree(ring)]

    def _masker(self, digest: str) -> Masker:
        return Masker(self.source.name, self.consent.secret(self.terms, digest), rules.mask_key(self.context))


_HANDLERS: dict[str, Callable[[_Visit], RecordDict]] = {
    MessageType.QUERY: _Visit.introduce,
    MessageType.TRAIN: _Visit.add_up,
    f"{MessageType.QUERY}.{messages.CLOSE}": _Visit.close,
    f"{MessageType.QUERY}.{messages.WITHDRAW}": _Visit.withdraw,
}
