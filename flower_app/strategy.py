"""The Strategy: it carries the coordinator's queries to every site, and their sums back."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from logging import INFO, WARNING

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from dpqr_torch.coordinator import Coordinator
from dpqr_torch.errors import InputError, RunError
from dpqr_torch.estimator import PrivateQuantileRegressor, adopt, settings_of
from dpqr_torch.settings import check_whole
from dpqr_torch.sites import Roster
from flower_app import messages

_POLL_SECONDS = 0.1


class DPQRStrategy(Strategy):
    """Fits `estimator` on exactly `sites` nodes that run a `make_client_app` client.

    Each round it adds up the sites' sums, releases them through the privacy gate, and thresholds
    and projects, by the same code as `estimator.fit`. After `start`, the estimator is fitted.
    Every call of `start` spends the whole budget again.

    Args:
        estimator: Holds the settings, and receives the fit.
        sites: How many nodes take part. The run never goes on with fewer.
        on_round: Called with the number of each finished round.
    """

    def __init__(
        self, estimator: PrivateQuantileRegressor, *, sites: int, on_round: Callable[[int], object] | None = None
    ) -> None:
        self.estimator = estimator
        self._settings = settings_of(estimator)
        self._sites = check_whole("sites", sites, 1)
        self._on_round = on_round
        self._names: dict[int, str] = {}
        self._coordinator: Coordinator | None = None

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
        """
        self.summary()
        self._coordinator = coordinator = Coordinator(self._settings, self._greet(grid, timeout))
        for note in coordinator.warnings:
            log(WARNING, "%s", note)
        result, server_round = Result(), 1
        while True:
            log(INFO, "[ROUND %s] done", server_round)
            if self._on_round is not None:
                self._on_round(server_round)
            if coordinator.result is not None:
                break
            server_round += 1
            requests = self.configure_train(server_round, result.arrays, ConfigRecord(), grid)
            arrays, _ = self.aggregate_train(server_round, grid.send_and_receive(requests, timeout=timeout))
            result.arrays = arrays or result.arrays
        if evaluate_fn is not None and (metrics := evaluate_fn(server_round, result.arrays)) is not None:
            result.evaluate_metrics_serverapp[server_round] = metrics
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Ask every site for this round's statistics."""
        content = messages.request(self._running.roster.columns, self._running.queries)
        return [Message(content, node, MessageType.TRAIN, group_id=str(server_round)) for node in self._names]

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> tuple[ArrayRecord | None, None]:
        """Pass the sums through the gate and step the protocol. The last round returns the fit."""
        answers = {}
        for reply in replies:
            name = self._names.get(reply.metadata.src_node_id)
            if reply.has_error():
                raise RunError(f"{f'site {name!r}' if name else 'a site'} failed: {reply.error.reason}")
            if name is not None:
                answers[name] = messages.read_answer(reply.content)
        self._running.receive(answers)
        if (result := self._running.result) is None:
            return None, None
        adopt(self.estimator, result)
        return ArrayRecord({"coef": Array(self.estimator.coef_), "intercept": Array(result.intercept)}), None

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

    def _greet(self, grid: Grid, timeout: float) -> Roster:
        """Learn each site's name, size and columns, and check that they fit together."""
        deadline = time.monotonic() + timeout
        while len(nodes := list(grid.get_node_ids())) < self._sites and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        if len(nodes) != self._sites:
            raise RunError(f"{self._sites} sites were expected, and {len(nodes)} are connected")
        greetings = [Message(messages.greeting(self._sites), node, MessageType.QUERY) for node in nodes]
        sites = {}
        for reply in grid.send_and_receive(greetings, timeout=timeout):
            if reply.has_error():
                raise InputError(f"a site cannot take part: {reply.error.reason}")
            sites[reply.metadata.src_node_id] = messages.read_introduction(reply.content)
        if len(sites) < len(nodes):
            raise RunError(f"{len(nodes) - len(sites)} of {len(nodes)} sites did not answer within {timeout:g} seconds")
        self._names = {node: site.name for node, site in sites.items()}
        return Roster.of(list(sites.values()))
