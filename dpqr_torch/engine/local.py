"""The local engine: every site in this process."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.privacy.noise import SecureNoise, seeded_site_noise
from dpqr_torch.results.result import Result
from dpqr_torch.statistics import Rows, wire
from dpqr_torch.statistics.rows import Floats


def run_local(
    coordinator: Coordinator, parts: Sequence[Rows], on_round: Callable[[int], object] = lambda rounds: None
) -> Result:
    """Finish a run. The statistics are sums, so `parts` may divide the rows in any way."""
    while coordinator.result is None:
        first, *others = (wire.answer(coordinator.queries, rows) for rows in parts)
        coordinator.receive_total(with_site_noise(coordinator, sum(others, first)))
        on_round(coordinator.gate.round + 1)
    return coordinator.result


def with_site_noise(coordinator: Coordinator, total: Floats) -> Floats:
    """Add the noise that the sites owe, if any. A seed gives each site the draws that it would make on Flower."""
    if coordinator.scales is None:
        return total
    sums, seed, sites = (
        wire.split(coordinator.queries, total),
        coordinator.settings.random_state,
        coordinator.roster.sites,
    )
    scales = math.sqrt(coordinator.gate.noise_multiple) * np.array(coordinator.scales)
    if seed is None:
        return np.concatenate(
            [SecureNoise().gaussian(part, scale).ravel() for part, scale in zip(sums, scales, strict=True)]
        )
    draws = sum(seeded_site_noise(seed, coordinator.gate.round + 1, site, len(total)) for site in sites)
    return total + draws * np.repeat(scales, [part.size for part in sums]) / math.sqrt(len(sites))
