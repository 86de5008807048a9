"""How a site answers a message. All that leaves a site is made here."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from logging import ERROR, WARNING

import numpy as np
from flwr.app import Context, Error, Message, MessageType, RecordDict
from flwr.common import log

from dpqr_torch.engine.preflight import check_needs
from dpqr_torch.errors import InputError
from dpqr_torch.privacy.approval import Approvals
from dpqr_torch.privacy.consent import Consent
from dpqr_torch.privacy.fixed_point import FixedPoint, Words
from dpqr_torch.privacy.lasting import epsilon_left, person_column, unit_name
from dpqr_torch.privacy.progress import Progress
from dpqr_torch.privacy.site_noise import SiteNoise, variance_share
from dpqr_torch.privacy.terms import HANDSHAKE_ROUND, Terms, response_of
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Table, folded, listing, matched
from dpqr_torch.statistics import wire
from dpqr_torch.statistics.rows import Floats
from flower_app import messages
from flower_app.masks import Masker
from flower_app.site import own_check, rules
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
        terms = replace(terms, response=response_of(str(context.run_config.get("response", "")), terms.schema))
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

    def call(self) -> RecordDict:
        consent, key = self.consent, rules.public_key(self.context)
        own = messages.Policy(
            self.source.name, key, consent.trust_coordinator, consent.gives_site_sums, consent.approve_runs
        )
        return messages.policy(self.terms, own)

    def introduce(self) -> RecordDict:
        """Answer the greeting. It is the only message whose refusal can depend on a row, so each try is logged."""
        terms, consent = self.terms, self.consent
        try:
            approved = self._is_allowed()
        except InputError:
            self.journal.asked(terms)
            raise
        if not approved:
            if self._approvals.propose(terms):
                self.journal.asked(terms)
                self.journal.write("waits for `dpqr site approve` or `dpqr site decline`")
            return messages.waiting(terms)
        self.journal.asked(terms)
        if terms.site_noise and not terms.seeded:
            check_needs(Settings())  # a broken sampler must show before the run is paid for
        if self.source.path is not None:
            own_check.note(self.source.path, terms, consent.folder, self.journal)
        table, digest = self._read()
        self._check_person_heading()
        rho_left = consent.join(terms, digest, self._unit(table))
        progress = consent.current(terms)
        own = messages.Introduction(table.info, rho_left, self._masker(progress).party, progress.shares)
        return messages.introduction(terms, own)

    def pay(self) -> RecordDict:
        self._joined()
        self._check_unit(self._read()[0])
        self._charging(lambda: self.consent.pay(self.terms))
        return messages.receipt(self.terms, self.source.name)

    def add_up(self) -> RecordDict:
        """Answer a request. All that can refuse it comes before the first sum."""
        terms, progress = self.terms, self._joined()
        request = messages.read_request(self.content, terms)
        table, digest = self._read()
        self._check_request(request, table)
        queries, scales, masker = request.part.queries, request.part.scales, self._masker(progress)
        partners = [] if request.ring is None else [party.name for party in masker.agree(request.ring)]
        fixed = request.part.fixed_point(terms.sites) if messages.in_steps(terms) else None
        noise = None
        if fixed is not None and scales is not None:
            noise = SiteNoise(queries, scales, fixed, variance_share(terms.sites, progress.shares))
        rho = 0.0 if noise is None else noise.rho
        rho_left = self._charging(lambda: self.consent.admit(terms, digest, request.text, rho))

        if fixed is None:
            exact = _sums(request, table)
            self._log_reply(request, partners)
            return messages.answer(terms, exact, rho_left)
        words = fixed.words(_sums(request, table)) if noise is None else self._noisy(request, table, fixed, noise)
        if request.ring is not None:
            words = masker.hide(words, request.ring, request.whole)
            self.consent.seal(terms, words.tobytes())
        self._log_reply(request, partners)
        return messages.answer(terms, words, rho_left)

    def close(self) -> RecordDict:
        self.consent.close(self.terms)
        self.journal.write("finished and closed")
        return messages.receipt(self.terms, self.source.name)

    def withdraw(self) -> RecordDict:
        if self._approvals.withdraw(self.terms):
            self.journal.write("waits no longer, because the coordinator says that another site refused the run")
        if self.consent.withdraw(self.terms):
            self.journal.write("refunded, because the coordinator says that another site refused the run")
        return RecordDict()

    @property
    def _approvals(self) -> Approvals:
        return Approvals(self.consent.folder)

    def _is_allowed(self) -> bool:
        """Apply the site's rules, and say whether the run has the approval that they may ask for."""
        rules.check_simulation(self.context, self.terms.sites)
        self.consent.check(self.terms)
        return self._approvals.is_approved(self.terms) or not self.consent.approve_runs

    def _joined(self) -> Progress:
        """Refuse all but the very run that was greeted, so that no later message can try another schema on the rows."""
        if not self._is_allowed():
            raise InputError("its operator has not approved this run")
        return self.consent.current(self.terms)

    def _read(self) -> tuple[Table, str]:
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

    def _check_person_heading(self) -> None:
        """Rules and ledgers ignore the case of a name, so only the site can say which of `id` and `ID` they mean."""
        if (named := person_column(self.terms.schema)) is None:
            return
        alike = [heading for heading in self.source.header(self.terms.schema) if folded(heading) == folded(named)]
        if len(alike) > 1 and named != (self.consent.person_column or person_column(self.consent.schema)):
            raise InputError(
                f"its table has the columns {listing(alike)}, so a run must name the one that is the site's "
                "person-column, and spell it exactly"
            )

    def _unit(self, table: Table) -> str:
        return unit_name(table.info.unit, person_column(self.terms.schema))

    def _check_unit(self, table: Table) -> None:
        if self.terms.cost is not None and self.terms.cost.unit != (unit := self._unit(table)):
            raise InputError(f"the run's cost must be stated for each {unit}")

    def _check_request(self, request: messages.Request, table: Table) -> None:
        """Check a request against the table's public facts."""
        own, part = table.info, request.part
        if len(request.columns) != len(own.columns) or len(matched(request.columns, own.columns)) != len(own.columns):
            raise InputError("the request's columns are not this site's")
        self._check_unit(table)
        wire.rehearse(part.queries, len(own.columns), own.name)
        if wire.singles_out(part.queries, own.name):
            self.consent.check(replace(self.terms, by_site=True))
        if own.rows > part.largest:
            raise InputError("the request's scale is too small for this site's rows")

    def _charging(self, step: Callable[[], None]) -> float:
        """Take a step that may charge the run, log the charge if it is new, and return the rho that is left."""
        run, ledger = self.terms.run, self.consent.ledger
        paid = ledger is None or run in ledger.open().runs
        step()
        if ledger is None:
            return math.inf
        account = ledger.read()
        if not paid:
            cost, left = account.runs[run], epsilon_left(account.rho_left(), account.delta)
            price = f"epsilon = {cost.epsilon:g}, delta = {cost.delta:.3g} for each {cost.unit}"
            self.journal.write(f"charged {price}, which leaves {left:g}")
        return account.rho_left()

    def _noisy(self, request: messages.Request, table: Table, fixed: FixedPoint, noise: SiteNoise) -> Words:
        """Return the rounded sums plus the site's noise, which is the same however often the request comes."""
        terms = self.terms

        def draw() -> bytes:
            if terms.seed is None:
                steps = noise.secure()
            else:
                steps = noise.seeded(terms.seed, terms.round - HANDSHAKE_ROUND, self.source.name, request.part.offset)
            return fixed.words(_sums(request, table), steps).tobytes()

        return np.frombuffer(self.consent.once(terms, draw), "<u8")

    def _log_reply(self, request: messages.Request, partners: Sequence[str]) -> None:
        terms, queries = self.terms, request.part.queries
        names = ", ".join(dict.fromkeys(type(query).__name__ for query in queries))
        facts = [f"round {terms.round}: sent {wire.answer_size(queries):,} sums of {names}"]
        if terms.site_noise:
            progress = self.consent.current(terms)
            kind = "its share of the noise" if progress.shares else "the whole noise"
            facts.append(f"with {kind} ({progress.spent / progress.rho:.0%} of the charge used)")
        elif wire.singles_out(queries, self.source.name):
            facts.append("SOME BY SITE")
        if partners:
            facts.append(f"masked with {listing(partners)}")
        elif not terms.site_noise:
            facts.append("NOT MASKED")
        self.journal.write(", ".join(facts))

    def _masker(self, progress: Progress) -> Masker:
        return Masker(self.source.name, progress.secret, rules.mask_key(self.context))


def _sums(request: messages.Request, table: Table) -> Floats:
    return wire.answer(request.part.queries, table.rows(request.columns))


_HANDLERS: dict[str, Callable[[_Visit], RecordDict]] = {
    f"{MessageType.QUERY}.{messages.CALL}": _Visit.call,
    MessageType.QUERY: _Visit.introduce,
    f"{MessageType.QUERY}.{messages.PAY}": _Visit.pay,
    MessageType.TRAIN: _Visit.add_up,
    f"{MessageType.QUERY}.{messages.CLOSE}": _Visit.close,
    f"{MessageType.QUERY}.{messages.WITHDRAW}": _Visit.withdraw,
}
