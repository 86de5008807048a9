"""What the tests with real processes share: waiting, and looking for exact sums in files."""

import re
import time

import numpy as np
import psutil

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.engine.local import with_site_noise
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import wire

PATIENCE = 400


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def run_locally(settings, tables):
    """Return the local result, and every exact sum of a site and of all sites."""
    local, exact = Coordinator(settings, Roster.of([table.info for table in tables])), []
    while local.result is None:
        answers = {table.info.name: wire.answer(local.queries, table.rows(local.roster.columns)) for table in tables}
        exact += [*answers.values(), sum(answers.values())]
        local.receive_total(with_site_noise(local, sum(answers.values())))
    return local.result, np.concatenate(exact)


def traces(values, fewest=6):
    """Return the values that no other number could match by chance, as text and as bytes."""
    telling = np.unique(values[(abs(values) > 0.1) & (abs(values - values.round(6)) > 1e-8)])
    assert len(telling) >= fewest
    telling = telling[:: 1 + len(telling) // 300].tolist()
    return [repr(abs(value))[:12].encode() for value in telling] + [np.float64(value).tobytes() for value in telling]


def files_with(traces, folder):
    pattern = re.compile(b"|".join(map(re.escape, traces)))
    return {path for path in folder.rglob("*") if path.is_file() and pattern.search(path.read_bytes())}
