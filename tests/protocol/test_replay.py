"""No exact value steers the protocol: its released values alone reproduce a run."""

import math

import numpy as np
import pytest
from helpers import coordinator_for, raw_table

from dpqr_torch import PaperOptions
from dpqr_torch.statistics import Rows, wire

SHORT = {"outer_steps": 2, "inner_steps": 2}
RUNS = [
    {},
    {"quantile": (0.1, 0.5, 0.9)},
    {"scaling": "none", "epsilon": 0.3},
    {"epsilon": math.inf},
    {"epsilon": 0.01},
    {"inference": "selected", "quantile": (0.5, 0.8), "contrasts": {"gap": {0: 1, 9: -1}}},
    {"inference": "all", "epsilon": 0.5},
    {"inference": "all", "epsilon": 300},
    {"inference": [0, 8], "epsilon": 30, "method": "paper", "paper_options": PaperOptions(**SHORT)},
    {"method": "paper", "paper_options": PaperOptions(**SHORT)},
    {"method": "paper", "paper_options": PaperOptions(start=np.ones(81), **SHORT)},
]


@pytest.mark.parametrize("settings", RUNS)
def test_released_values_alone_give_the_same_queries_and_result(settings, tmp_path):
    x, y, _ = raw_table()
    x = np.c_[x, np.random.default_rng(1).normal(size=(len(x), 68))]
    x[0], y[1], x[2, 2] = np.nan, np.inf, 1e300
    run, rows, asked = coordinator_for(x, **settings), Rows(x, y), []  # secure noise: no seed helps the replay
    while run.result is None:
        asked.append(wire.encode(run.queries))
        run.receive({"all": wire.answer(run.queries, rows)})

    replay = coordinator_for(x, run.gate.transcript, **settings)
    for queries in asked:
        assert wire.encode(replay.queries) == queries
        replay.receive_total(None)
    run.result.save(tmp_path / "run.json")
    replay.result.save(tmp_path / "replay.json")
    assert (tmp_path / "run.json").read_text() == (tmp_path / "replay.json").read_text()
    assert len(run.gate.transcript) == len(run.result.ledger.releases)


def test_a_replay_cannot_go_past_its_transcript():
    with pytest.raises(KeyError):
        coordinator_for(raw_table()[0]).receive_total(None)
