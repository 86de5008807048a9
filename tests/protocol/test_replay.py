"""No exact value steers the protocol: its released values alone reproduce a run, at every kind of release."""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pytest
from catalogue import concrete_names
from helpers import coordinator_for, raw_table
from hostile import hostile_table, hostile_units

from dpqr_torch import PaperOptions
from dpqr_torch import statistics as s
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.engine.local import with_site_noise
from dpqr_torch.privacy.asks import Largest
from dpqr_torch.settings import NOISES, Settings
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import wire
from dpqr_torch.tables.arrays import as_matrix, numbered

ROWS = 6000
SHORT = {"outer_steps": 2, "inner_steps": 2}
LIMITS = [2000, 6000]
SCHEMA = f"""
[response]
censored = {LIMITS}
[columns]
region.levels = [0, 1, 2, 3, 4, 5, 6, 7, 8]
age.knots = [20, 40, 60, 85]
"""


@dataclass(frozen=True)
class Case:
    """`reaches` holds a part of the purpose of each release that the case is there for, with either noise."""

    settings: dict
    reaches: tuple[str, ...] = ()
    columns: int = 12
    sites: int = 3
    persons: bool = False
    weighted: bool = False
    hostile: bool = False
    coded: bool = False


CASES = {
    "selection": Case({"quantile": (0.1, 0.5)}, ("select", "closer histogram", "line search", "quality"), 80),
    "secure noise": Case({"random_state": None, "epsilon": 1}, (), 30),
    "no scaling": Case({"scaling": "none", "epsilon": 1}),
    "a constant": Case({"epsilon": 0.02}),
    "hostile columns": Case({"epsilon": 30, "inference": "selected"}, (), 30, hostile=True),
    "all columns": Case(
        {"inference": "all", "quantile": (0.5, 0.8), "contrasts": {"gap": {0: 1, 9: -1}}, "epsilon": 30},
        ("debiasing score", "how far out the rows lie", "ties among", "covariance of the debiasing scores"),
    ),
    "partial block": Case({"inference": [0, 20], "epsilon": 6}, ("neighbours", "outside the block"), 200),
    "wide targets": Case({"inference": "all", "epsilon": 6}, ("debiasing scores of the other columns",), 200),
    "m-grad": Case({"inference": [0, 8], "epsilon": math.inf, "bootstrap": "m-grad"}, ("m-grad bootstrap",), sites=40),
    "n+m-1-grad": Case({"inference": [0, 8], "bootstrap": "n+m-1-grad"}, ("n+m-1-grad bootstrap",), sites=1),
    "paper": Case(
        {"inference": [0, 8], "epsilon": 100, "method": "paper", "paper_options": PaperOptions(**SHORT)},
        ("NoisyHT", "lead site"),
    ),
    "paper from a start": Case({"method": "paper", "paper_options": PaperOptions(start=np.ones(13), **SHORT)}),
    "a category, a curve and censoring": Case(
        {"schema": SCHEMA, "inference": "all", "epsilon": 20}, ("shares of the levels", "debiasing score"), coded=True
    ),
    "persons": Case({"max_rows_per_person": 3, "inference": [0], "epsilon": 20}, ("debiasing score",), persons=True),
    "weights": Case({}, ("weights",), weighted=True),
    "every design": Case(
        {"site_effects": True, "max_weight": 3, "inference": "selected", "epsilon": 20},
        ("complete rows at each site", "weights above the bound", "debiasing score"),
        persons=True,
        weighted=True,
    ),
}
each_case = pytest.mark.parametrize("name", CASES)
each_noise = pytest.mark.parametrize("noise", NOISES)


@dataclass
class Run:
    """A finished run, with each round's request and scales, and its asks.

    For each release, `moved` has how far the replaced unit moves what was given noise.
    """

    coordinator: Coordinator
    requests: list = field(default_factory=list)
    asks: list = field(default_factory=list)
    moved: list = field(default_factory=list)

    @property
    def releases(self):
        return self.coordinator.gate.ledger.releases


def neighbours(case):
    """Return two data sets whose first unit differs."""
    rng, (x, y, _) = np.random.default_rng(1), raw_table(ROWS)
    x = np.c_[x, rng.normal(size=(ROWS, case.columns - 12))]
    if case.hostile:
        x[:, 3:] = hostile_table(ROWS, case.columns - 3, 3)[0]
    if case.coded:
        declared = pd.DataFrame({"region": rng.integers(9, size=ROWS), "age": x[:, 0]})
        x[:, :11], y = as_matrix(declared, schema=SCHEMA)[0], y.clip(*LIMITS)
    table = np.c_[x, y, rng.lognormal(0, 0.5, ROWS)]
    units = np.sort(rng.integers(1, ROWS // 2, ROWS)) if case.persons else 1 + np.arange(ROWS)
    hostile = hostile_units(case.columns, 0, case.persons)
    for unit in (hostile[0] * 1e4 ** (np.arange(case.columns + 2) < case.columns), hostile[-13]):
        joined, numbers = np.r_[unit, table], np.r_[np.zeros(len(unit), int), units]
        rows = s.Rows(
            joined[:, :-2], joined[:, -2], numbers if case.persons else None, joined[:, -1] if case.weighted else None
        )
        yield rows.held_by([f"site{k:02}" for k in range(case.sites)], numbers % case.sites)


def distance(ask, release, first, second):
    """Return how far apart two totals are, in the norm that the release's mechanism needs."""
    if isinstance(ask, Largest):
        furthest = np.sort(abs(ask.scores.read(first) - ask.scores.read(second)))[::-1]
        return np.linalg.norm(furthest[: ask.count]) if release.mechanism == "gaussian" else furthest[0]
    return np.linalg.norm((first - second).ravel(), 2 if release.mechanism == "gaussian" else np.inf)


@cache
def finished(name, noise):
    case = CASES[name]
    rows, other = neighbours(case)
    sizes = dict(zip(rows.sites, rows.site_sizes.tolist(), strict=True))
    roster = Roster(sizes, tuple(numbered(case.columns)), "person" if case.persons else "row", case.weighted)
    coordinator = Coordinator(Settings(**{"epsilon": 3, "random_state": 0, "noise": noise} | case.settings), roster)
    run, answer = Run(coordinator), coordinator.gate._answer

    def watched(ask, total):
        before, released = len(run.releases), answer(ask, total)
        totals = [wire.split(queries, each)[queries.index(ask.statistic)] for each in sums]
        run.asks.append(ask)
        run.moved += [distance(ask, release, *totals) for release in run.releases[before:]]
        return released

    coordinator.gate._answer = watched
    while coordinator.result is None:
        queries = coordinator.queries
        run.requests.append((wire.encode(queries), coordinator.scales))
        sums = [wire.answer(queries, each) for each in (rows, other)]
        coordinator.receive_total(with_site_noise(coordinator, sums[0]))
    return run


@each_noise
@each_case
def test_released_values_alone_give_the_same_queries_and_result(name, noise, tmp_path):
    run = finished(name, noise)
    first = run.coordinator
    assert [part for part in CASES[name].reaches if not any(part in each.purpose for each in run.releases)] == []
    assert len(first.gate.transcript) == len(run.releases)

    replay = Coordinator(first.settings, first.roster, first.gate.transcript)
    for request in run.requests:
        assert (wire.encode(replay.queries), replay.scales) == request
        replay.receive_total(None)
    first.result.save(tmp_path / "run.json")
    replay.result.save(tmp_path / "replay.json")
    assert (tmp_path / "run.json").read_text() == (tmp_path / "replay.json").read_text()


@each_noise
@each_case
def test_a_replaced_unit_moves_each_release_by_no_more_than_was_charged(name, noise):
    """The sensitivities also hold with the public parameters that the protocol really chooses."""
    run = finished(name, noise)
    for release, moved in zip(run.releases, run.moved, strict=True):
        assert moved <= release.sensitivity, release.purpose


@each_noise
@each_case
def test_a_site_accepts_every_request_of_the_protocol(name, noise):
    run = finished(name, noise)
    columns = len(run.coordinator.roster.columns)
    for text, _ in run.requests:
        queries = wire.decode(text)
        wire.check_lengths(queries, columns)
        wire.rehearse(queries, columns, "site00")


def parts_of(value):
    """Yield an ask and everything that it is made of."""
    yield value
    if dataclasses.is_dataclass(value) or isinstance(value, tuple):
        for part in value if isinstance(value, tuple) else vars(value).values():
            yield from parts_of(part)


@each_noise
def test_the_cases_reach_every_statistic_every_mechanism_and_every_kind_of_fit(noise):
    runs = [finished(name, noise) for name in CASES]
    asks = [ask for run in runs for ask in run.asks if run.coordinator.gate.ledger.private]
    reached = {type(ask.statistic).__name__ for ask in asks}
    reached |= {type(ask.scores).__name__ for ask in asks if isinstance(ask, Largest)}
    mechanisms = {release.mechanism for run in runs for release in run.releases if run.coordinator.gate.ledger.private}
    if noise == "coordinator":
        assert reached == concrete_names(s.Statistic, s.Scores)
        assert mechanisms == {"gaussian", "exponential", "laplace", "laplace-max"}
    else:
        assert reached == concrete_names(s.Statistic) - {"SplitCounts"}
        assert mechanisms == {"gaussian"}

    fits = [part for ask in asks for part in parts_of(ask) if isinstance(part, s.Predictor)]
    assert any(fit.intercepts.sites for fit in fits)
    assert any(fit.intercepts.dummies for fit in fits)
    assert any(fit.lowest > -math.inf for fit in fits)
    assert any(fit.counting.usual_weight for fit in fits)
    assert any(fit.counting.rows_per_person > 1 for fit in fits)


def test_a_replay_cannot_go_past_its_transcript():
    with pytest.raises(LookupError, match="no more releases"):
        coordinator_for(raw_table()[0]).receive_total(None)
