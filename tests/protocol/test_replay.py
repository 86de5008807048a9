"""No exact value steers the protocol: its released values alone reproduce a run, at every kind of release."""

import math
from dataclasses import dataclass, field
from functools import cache
from unittest import mock

import numpy as np
import pytest
from helpers import coordinator_for, raw_table
from hostile import hostile_table, hostile_units
from readings import reading_names

from dpqr_torch import PaperOptions
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.privacy.gate import Gate
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import Rows, wire
from dpqr_torch.tables.arrays import numbered

ROWS = 6000
SHORT = {"outer_steps": 2, "inner_steps": 2}


@dataclass(frozen=True)
class Case:
    """`reaches` holds a part of the purpose of each release that the case is there for."""

    settings: dict
    reaches: tuple[str, ...] = ()
    columns: int = 12
    sites: int = 3
    persons: bool = False
    weighted: bool = False
    hostile: bool = False


CASES = {
    "selection": Case({"quantile": (0.1, 0.5)}, ("select columns", "far from zero", "step size", "quality"), 80),
    "secure noise": Case({"random_state": None, "epsilon": 1}, (), 60),
    "no scaling": Case({"scaling": "none", "epsilon": 1}),
    "a constant": Case({"epsilon": 0.02}),
    "hostile columns": Case({"epsilon": 30, "inference": "selected"}, ("mostly missing",), 30, hostile=True),
    "all columns": Case(
        {"inference": "all", "quantile": (0.5, 0.8), "contrasts": {"gap": {0: 1, 9: -1}}, "epsilon": 30},
        ("debiasing score", "how far the rows reach", "ties among"),
    ),
    "partial block": Case({"inference": [0, 20]}, ("neighbours of a target", "effects outside the block"), 150),
    "wide targets": Case({"inference": "all"}, ("debiasing scores of the other columns",), 150),
    "m-grad": Case({"inference": [0, 8], "epsilon": math.inf, "bootstrap": "m-grad"}, ("m-grad bootstrap",), sites=40),
    "n+m-1-grad": Case({"inference": [0, 8], "epsilon": 30, "bootstrap": "n+m-1-grad"}, ("n+m-1-grad bootstrap",)),
    "paper": Case(
        {"inference": [0, 8], "epsilon": 100, "method": "paper", "paper_options": PaperOptions(**SHORT)},
        ("NoisyHT", "lead site"),
    ),
    "paper from a start": Case({"method": "paper", "paper_options": PaperOptions(start=np.ones(13), **SHORT)}),
    "persons": Case({"max_rows_per_person": 3, "inference": [0], "epsilon": 20}, ("persons count for",), persons=True),
    "weights": Case({}, ("bound on the weights",), weighted=True),
    "every design": Case(
        {"site_effects": True, "max_weight": 3, "inference": "selected", "epsilon": 20},
        ("levels of the sites", "centres of the sites", "weights above the bound", "debiasing score"),
        persons=True,
        weighted=True,
    ),
}
each_case = pytest.mark.parametrize("name", CASES)


@dataclass
class Run:
    """A finished run, with each round's request and, for each release, its reading on two neighbouring data sets."""

    coordinator: Coordinator
    requests: list = field(default_factory=list)
    readings: list = field(default_factory=list)


def neighbours(case):
    """Return two data sets whose first unit differs."""
    rng, (x, y, _) = np.random.default_rng(1), raw_table(ROWS)
    x = np.c_[x, rng.normal(size=(ROWS, case.columns - 12))]
    if case.hostile:
        x[:, 3:] = hostile_table(ROWS, case.columns - 3, 3)[0]
    table = np.c_[x, y, rng.lognormal(0, 0.5, ROWS)]
    units = np.sort(rng.integers(1, ROWS // 2, ROWS)) if case.persons else 1 + np.arange(ROWS)
    hostile = hostile_units(case.columns, 0, case.persons)
    for unit in (hostile[0] * 1e4 ** (np.arange(case.columns + 2) < case.columns), hostile[-13]):
        joined, numbers = np.r_[unit, table], np.r_[np.zeros(len(unit), int), units]
        rows = Rows(
            joined[:, :-2], joined[:, -2], numbers if case.persons else None, joined[:, -1] if case.weighted else None
        )
        yield rows.held_by([f"site{k:02}" for k in range(case.sites)], numbers % case.sites)


@cache
def finished(name):
    case, draw = CASES[name], Gate._draw
    rows, other = neighbours(case)
    sizes = dict(zip(rows.sites, rows.site_sizes.tolist(), strict=True))
    roster = Roster(sizes, tuple(numbered(case.columns)), "person" if case.persons else "row", case.weighted)
    run = Run(Coordinator(Settings(**{"epsilon": 3, "random_state": 0} | case.settings), roster))

    def watched(gate, reading, mechanism):
        run.readings.append((reading, *(reading.read(wire.split(queries, each)[reading.source]) for each in answers)))
        return draw(gate, reading, mechanism)

    with mock.patch.object(Gate, "_draw", watched):
        while queries := run.coordinator.queries:
            run.requests.append(wire.encode(queries))
            answers = [wire.answer(queries, each) for each in (rows, other)]
            run.coordinator.receive_total(answers[0])
    return run


@each_case
def test_released_values_alone_give_the_same_queries_and_result(name, tmp_path):
    run = finished(name)
    first, releases = run.coordinator, run.coordinator.result.ledger.releases
    assert [part for part in CASES[name].reaches if not any(part in each.purpose for each in releases)] == []
    assert len(first.gate.transcript) == len(releases)

    replay = Coordinator(first.settings, first.roster, first.gate.transcript)
    for request in run.requests:
        assert wire.encode(replay.queries) == request
        replay.receive_total(None)
    first.result.save(tmp_path / "run.json")
    replay.result.save(tmp_path / "replay.json")
    assert (tmp_path / "run.json").read_text() == (tmp_path / "replay.json").read_text()


@each_case
def test_a_replaced_unit_moves_each_release_by_no_more_than_was_charged(name):
    """The sensitivities also hold with the public parameters that the protocol really chooses."""
    run = finished(name)
    for release, (_, first, second) in zip(run.coordinator.result.ledger.releases, run.readings, strict=True):
        order = 2 if release.mechanism == "gaussian" else np.inf
        assert np.linalg.norm((first - second).ravel(), order) <= release.sensitivity, release.purpose
    assert not any("NaN" in request for request in run.requests)


def test_the_cases_reach_every_reading_every_mechanism_and_the_fine_grid():
    runs, reached = [finished(name) for name in CASES], set()
    readings = [reading for run in runs for reading, *_ in run.readings]
    for reading in readings:
        reached |= {type(each).__name__ for each in (reading, reading.source)}
    assert reached == reading_names()
    mechanisms = {release.mechanism for run in runs for release in run.coordinator.result.ledger.releases}
    assert mechanisms == {"gaussian", "exponential", "laplace", "laplace-max"}
    zoomed = [each.source for each in readings if getattr(each.source, "grid_name", None) == "fine"]
    assert any(each.origin.any() for each in zoomed)


def test_a_replay_cannot_go_past_its_transcript():
    with pytest.raises(KeyError):
        coordinator_for(raw_table()[0]).receive_total(None)
