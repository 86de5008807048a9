"""The Strategy: it carries the coordinator's queries to every site, and their sums back."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from logging import INFO, WARNING
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy
from numpy.typing import NDArray

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.engine.record import Record, RecordedCoordinator, history, open_record
from dpqr_torch.errors import InputError, RunError
from dpqr_torch.estimator import PrivateQuantileRegressor, adopt, settings_of
from dpqr_torch.privacy.lasting import Cost, new_run_id
from dpqr_torch.privacy.terms import HANDSHAKE_ROUND, Terms
from dpqr_torch.settings import Settings, check_number, check_whole
from dpqr_torch.sites import absent, listing, repeated
from dpqr_torch.statistics import wire
from flower_app import messages
from flower_app.coordinator import handshake, proposal
from flower_app.coordinator.courier import Courier, Refusal, check_arrived
from flower_app.coordinator.handshake import Attendance
from flower_app.messages import Part, Policy


class DPQRStrategy(Strategy):
    """Fits `estimator` on exactly these `sites`, which run a `make_client_app` client.

    Each round it adds up the sites' sums, releases them through the privacy gate, and thresholds
    and projects, by the same code as `estimator.fit`. After `start`, the estimator is fitted.
    Every call of `start` spends the whole budget again, unless it resumes a `record`.

    Args:
        estimator: Holds the settings, and receives the fit.
        sites: The sites' names, or how many they are. The run never goes on with fewer.
        retries: How often in one round a slow or failed site is asked again.
        record: A file for the released values. If it exists, its run is resumed.
        on_round: Called with the number of each finished round.
        mask: Whether three or more sites hide their sums, so that only the total can be read.
        response: The response's name, for the result and for the record, which then resumes with no other.
        follow_sites: Use the sites' noise if any site requires it, whatever the estimator's `noise` is.
        on_wait: Called with a sentence that names the sites whose approval is awaited. By default it is logged.

    Attributes:
        rho_left: By site, what its lasting ledger had left at its latest answer, in zCDP.
        unit: What that budget protects, once the sites have been greeted.
    """

    def __init__(
        self,
        estimator: PrivateQuantileRegressor,
        *,
        sites: int | Sequence[str],
        retries: int = 2,
        record: str | os.PathLike[str] | None = None,
        on_round: Callable[[int], object] | None = None,
        mask: bool = True,
        response: str = "",
        follow_sites: bool = False,
        on_wait: Callable[[str], object] | None = None,
    ) -> None:
        self.estimator = estimator
        self._settings = settings_of(estimator)
        self._expected = list(sites) if isinstance(sites, list | tuple) else []
        if repeated(self._expected) or not all(name and isinstance(name, str) for name in self._expected):
            raise InputError(f"sites must list different names, not {sites!r}")
        self._sites = check_whole("sites", len(self._expected) or sites, 1)
        self._retries = check_whole("retries", retries, 0)
        self._record = None if record is None else Path(record)
        if not isinstance(mask, bool):
            raise InputError(f"mask must be true or false, not {mask!r}")
        self._on_round, self._mask, self._response = on_round, mask, response
        self._follow_sites, self._on_wait = follow_sites, on_wait or partial(log, INFO, "%s")
        self.rho_left: dict[str, float] = {}
        self.unit = ""
        self._parts: list[Part] = []
        self._names: dict[int, str] = {}
        self._coordinator: Coordinator | None = None
        self._terms: Terms
        self._present: Attendance

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int | None = None,
        timeout: float = 600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Run the fit to its end, and return `coef` and `intercept` as the result's arrays.

        The protocol sets its own start and number of rounds, and sites report no metrics, so the
        arguments for those have no effect. `evaluate_fn` is called once, on the final arrays.
        `timeout` is the seconds that a site gets each time it is asked, and that an operator gets to approve.
        """
        self.summary()
        courier, result = Courier(grid, check_number("timeout", timeout), self._retries), Result()
        with nullcontext() if self._record is None else open_record(self._record, self._response) as record:
            coordinator = self._begin(courier, record)
            while True:
                server_round = HANDSHAKE_ROUND + coordinator.gate.round
                log(INFO, "[ROUND %s] done", server_round)
                if self._on_round is not None:
                    self._on_round(server_round)
                if coordinator.result is not None:
                    break
                requests = self.configure_train(server_round + 1, result.arrays, ConfigRecord(), grid)
                self.aggregate_train(server_round + 1, self._collect(courier, requests))
            if record is not None:  # without one, nothing can take the run up again
                nodes = list(self._names) or handshake.wait_for_nodes(courier, self._sites)
                handshake.close_run(courier, self._next_terms(), list(coordinator.roster.sites), nodes)
        result.arrays = self._arrays() or result.arrays
        if evaluate_fn is not None and (metrics := evaluate_fn(server_round, result.arrays)) is not None:
            result.evaluate_metrics_serverapp[server_round] = metrics
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Ask every site for this round's statistics, in several messages if one cannot hold them."""
        terms, columns = self._next_terms(), self._running.roster.columns
        contents = [
            messages.request(replace(terms, part=number), columns, part, self._present.ring)
            for number, part in enumerate(self._parts)
        ]
        group = str(server_round)
        return [Message(each, node, MessageType.TRAIN, group_id=group) for each in contents for node in self._names]

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> tuple[ArrayRecord | None, None]:
        """Pass the sums through the gate and step the protocol. The last round returns the fit.

        With a record it does not, because `start` must first close the run at the sites.
        """
        coordinator = self._running
        answers: list[dict[str, NDArray[Any]]] = [{} for _ in self._parts]
        for reply in replies:
            node = reply.metadata.src_node_id
            try:
                check_arrived(reply, node, self._label(node))
                if node not in self._names:
                    raise messages.BadReply("is not part of the run")
                if self._names[node] in answers[part := messages.read_part(reply.content, len(answers))]:
                    raise messages.BadReply("sent a duplicate reply")
                answers[part][self._names[node]] = self._sums(part, reply)
            except messages.BadReply as fault:
                raise RunError(f"{self._label(node)} {fault}") from None
        if silent := [name for name in coordinator.roster.sites if not all(name in each for each in answers)]:
            raise RunError(f"no answer from site {listing(silent)}")
        if messages.in_steps(self._terms):
            totals = [
                part.fixed_point(self._sites).total(list(words.values()))
                for part, words in zip(self._parts, answers, strict=True)
            ]
            coordinator.receive_total(np.concatenate(totals))
        else:
            coordinator.receive({name: np.concatenate([each[name] for each in answers]) for name in answers[0]})
        self._divide_round()
        return self._arrays() if self._record is None else None, None

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Ask for nothing: a site's loss would be a release that the ledger has not charged."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        return None

    def summary(self) -> None:
        settings = self._settings
        log(INFO, "DPQRStrategy: %s at quantile %s, epsilon %s, %s sites",
            settings.method, settings.quantile, settings.epsilon, self._sites)  # fmt: skip

    @property
    def _running(self) -> Coordinator:
        if self._coordinator is None:
            raise RunError("call start, which greets the sites, before any round")
        return self._coordinator

    def _begin(self, courier: Courier, record: Record | None) -> Coordinator:
        """Agree the run with the sites, replay what is on record, and check that every site can afford it."""
        run, resumed = record.run if record else new_run_id(), bool(record and record.releases)
        self._terms = proposal.terms_of(self._settings, run, self._sites, self._mask, resumed)
        if record is not None and record.finished:  # it needs only closing, whatever has become of the rows
            self._names = {}
            self._coordinator = RecordedCoordinator(self._with_noise(record, []), record.roster, record)
            names = list(record.roster.sites)
            if len(names) != self._sites or absent(self._expected, names):
                raise InputError(f"{record.path} is the record of a run that differs in 'sites'")
            return self._coordinator

        policies = handshake.call_roll(courier, self._terms, self._expected)
        settings = self._with_noise(record, policies.values())
        self._names = {node: policy.name for node, policy in policies.items()}
        if record is not None:
            record.check(settings, self._names.values())
        terms = proposal.terms_of(settings, run, self._sites, self._mask, resumed)
        self._terms = replace(terms, partners={policy.name: policy.key for policy in policies.values()})
        self._present = present = self._greet(courier, policies.values(), record)

        if record is not None and record.about is not None:
            site_sums = record.roster.site_sums
        else:
            site_sums = terms.site_noise or all(policy.gives_site_sums for policy in policies.values())
        roster = replace(present.roster, site_sums=site_sums)
        messages.check_carried(roster, settings.site_effects)
        coordinator = Coordinator(settings, roster)
        cost = Cost.of(coordinator.gate.ledger, settings.schema)
        self.unit = cost.unit
        self.rho_left = {} if resumed else dict(present.rho_left)  # a greeting's answer leaves this run's charge out
        for name in roster.sites:
            cost.check_within(present.rho_left[name], f"the total of site {name!r}")
        if record is not None:
            coordinator = RecordedCoordinator(settings, roster, record)
        if resumed:
            log(INFO, "Resuming run %s from its record", run[:8])
        for note in [*proposal.extra_noise(present, terms), *coordinator.warnings]:
            log(WARNING, "%s", note)
        self._terms, self._coordinator = replace(self._terms, cost=cost), coordinator
        self._divide_round()
        if terms.site_noise and not resumed:
            handshake.pay(courier, self._terms, self._names)
        return coordinator

    def _with_noise(self, record: Record | None, policies: Iterable[Policy]) -> Settings:
        """Return the settings, with the noise that the run began with or that the sites require, if they decide."""
        if self._follow_sites and record is not None and record.about is not None:
            return replace(self._settings, noise=record.about["noise"])
        if self._follow_sites and not all(policy.trusts_coordinator for policy in policies):
            return replace(self._settings, noise="sites")
        return self._settings

    def _greet(self, courier: Courier, policies: Iterable[Policy], record: Record | None) -> Attendance:
        proposing = any(policy.approves_runs for policy in policies) and (record is None or record.about is None)
        if proposing and record is not None:
            record.reserve()
        try:
            return handshake.greet(courier, self._terms, self._names, self._on_wait)
        except InputError:
            if proposing:
                handshake.withdraw(courier, self._terms, self._names)
            raise

    def _divide_round(self) -> None:
        coordinator = self._running
        largest = max(coordinator.roster.sites.values())
        self._parts = messages.in_parts(coordinator.queries, coordinator.scales, largest)

    def _collect(self, courier: Courier, requests: list[Message]) -> list[Message]:
        try:
            return [
                reply
                for part, start in enumerate(range(0, len(requests), self._sites))
                for reply in courier.ask(requests[start : start + self._sites], partial(self._sums, part), self._label)
            ]
        except Refusal as refusal:
            if self._running.gate.round or self._terms.resumed or self._terms.site_noise:
                raise
            handshake.withdraw(courier, self._terms, self._names)  # another run took a site's budget meanwhile
            raise InputError(str(refusal)) from None

    def _next_terms(self) -> Terms:
        gate = self._running.gate
        return replace(self._terms, round=HANDSHAKE_ROUND + gate.round + 1, history=history(gate.transcript))

    def _sums(self, part: int, reply: Message) -> NDArray[Any]:
        """Read a site's answer to a part of this round, and note what its ledger has left."""
        terms = replace(self._terms, round=HANDSHAKE_ROUND + self._running.gate.round + 1, part=part)
        self.rho_left[self._names[reply.metadata.src_node_id]] = messages.read_rho_left(reply.content, terms)
        read = messages.read_words if messages.in_steps(terms) else messages.read_sums
        return read(reply.content, terms, wire.answer_size(self._parts[part].queries))

    def _label(self, node: int) -> str:
        return f"site {self._names[node]!r}" if node in self._names else f"node {node}"

    def _arrays(self) -> ArrayRecord | None:
        if (result := self._running.result) is None:
            return None
        adopt(self.estimator, replace(result, response=self._response))
        return ArrayRecord({"coef": Array(self.estimator.coef_), "intercept": Array(result.intercept)})
