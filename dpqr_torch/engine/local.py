"""The local engine: every site in this process."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.results.result import Result
from dpqr_torch.statistics import Rows, wire


def run_local(
    coordinator: Coordinator, parts: Sequence[Rows], on_round: Callable[[int], object] = lambda rounds: None
) -> Result:
    """Finish a run. The statistics are sums, so `parts` may divide the rows in any way."""
    while coordinator.result is None:
        first, *others = (wire.answer(coordinator.queries, rows) for rows in parts)
        coordinator.receive_total(sum(others, first))
        on_round(coordinator.gate.round + 1)
    return coordinator.result
