"""What a site reads, keeps, refuses and tells."""

import getpass
import json
import math
import re
import shutil
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dpqr_torch import InputError, PaperOptions, PrivateQuantileRegressor, RunError
from dpqr_torch import statistics as s
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.privacy.accounting import rho_for
from dpqr_torch.privacy.consent import Consent
from dpqr_torch.privacy.lasting import Cost, LastingLedger
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.settings import Settings
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import wire
from dpqr_torch.tables.files import SiteFiles
from flower_app import DPQRStrategy, make_client_app, messages

pytestmark = pytest.mark.deployment

ONE_MESSAGE = """
import json, sys
from flwr.app import Context, Message, RecordDict, ConfigRecord
from flwr.supercore.task_identity import TaskIdentity
from flower_app.client import app

TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
config, record = json.load(sys.stdin)
message = Message(RecordDict({"dpqr": ConfigRecord(record)}), 1, "train")
assert app(message, Context(1, 1, config, RecordDict(), {"response": "y"})).has_content()
print(*{"torch", "cvxpy", "opendp", "pandas", "scipy", "ray"} & set(sys.modules))
"""

FIT, ONE, MANY = s.Predictor.constant(0, s.Counting()), np.ones(1), np.arange(1.0, 5001)
FIRST, AS_IS = np.zeros(1, np.intp), s.Whitened(np.eye(1))
PLAIN = s.Weighting(AS_IS, 1.0, 1.0)
SEEN, SCORE = s.Histograms(FIRST, ONE, ONE, ONE, s.Counting()), s.Gradient(FIT, PLAIN, 0.5)
WINDOW = s.Window("uniform", 1.0, 1.0)
HOSTILE = {
    "too large": [  # each has a small answer, but would have the site hold thousands of numbers for each row
        s.Gradient(FIT, s.Weighting(s.Whitened(MANY[:, None]), 1.0), 0.5),
        s.Histograms(FIRST.repeat(5000), MANY, MANY, ONE, s.Counting()),
        s.ResidualCounts(s.Predictor(FIRST.repeat(5000), MANY, MANY, np.ones(5001)), ONE),
        s.BootstrapTerms(s.ScoreMoments((SCORE,) * 300), None, 1, 1.0),
    ],
    "malformed": [
        s.LineSlopes(SCORE, ONE, MANY, 1.0),
        s.Lengths(FIT, AS_IS, MANY, True),
        s.CompleteRows(FIT, ("north",) * 5000),
        replace(SEEN, origin=MANY.reshape(1, -1, 1)),
        s.Hessian(FIT, PLAIN, AS_IS, replace(WINDOW, kernel="unheard of")),
        s.Hessian(FIT, PLAIN, AS_IS, WINDOW, site=["north"]),
    ],
    "do not fit": [
        replace(SEEN, columns=FIRST + 3),
        s.Gram(FIT, s.Weighting(s.Whitened(np.eye(2)), 1.0, 1.0)),
        s.CompleteRows(FIT, ("south",)),
    ],
}


def load_frame(context):
    frame = pd.read_csv(context.node_config["data-path"])
    return Path(context.node_config["data-path"]).stem, frame.drop(columns="y"), frame["y"]


@pytest.fixture(params=["ready-made", "make_client_app"])
def either(request, federation):
    if request.param == "make_client_app":
        federation.app = make_client_app(load_frame)
    return federation


def test_seeded_and_non_private_runs_need_the_sites_leave(either):
    for config in either.configs.values():
        del config["ledger-path"], config["total-epsilon"]
    del either.configs["south"]["allow-seeded"]
    either.configs["south"].update({"partition-id": 0, "num-partitions": 2})  # these do not make it a simulation
    with pytest.raises(InputError, match="site 'south': a seeded run is refused"):
        either.fit()
    assert either.fit(random_state=None).privacy_.secure

    either.configs["north"]["allow-non-private"] = True
    with pytest.raises(InputError, match="site 'south': a run without noise is refused"):
        either.fit(epsilon=math.inf)
    either.configs["south"]["allow-non-private"] = True
    assert not either.fit(epsilon=math.inf).privacy_.private


def test_the_schema_reaches_every_site_and_a_pinned_one_must_match(either, tmp_path):
    for site in either.configs:
        frame = pd.read_csv(either.file(site))
        frame.assign(a=np.where(frame["a"] > 0, "high", "low")).to_csv(either.file(site), index=False)
    (tmp_path / "pinned.toml").write_text('# agreed\n[columns]\na = { levels = ["low", "high"] }\n')
    either.configs["south"]["schema-path"] = str(tmp_path / "pinned.toml")
    with pytest.raises(InputError, match="site 'south': the run's schema is not the one"):
        either.fit(schema='[columns.a]\nlevels = ["high", "low"]\n')
    assert either.charges() == [0, 0]
    fit = either.fit(schema='[columns.a]\nlevels = ["low", "high"]\n')
    assert fit.coef_[0] == pytest.approx(3, abs=0.3)


def test_a_site_never_takes_the_servers_schema_for_a_path(either, tmp_path, monkeypatch):
    (tmp_path / "schema.toml").write_text('ignore = ["c"]\n')
    greeting = messages.greeting
    monkeypatch.setattr(messages, "greeting", lambda terms: greeting(replace(terms, schema=f"{tmp_path}/schema.toml")))
    with pytest.raises(InputError, match="the schema is not TOML"):
        either.fit()


def test_a_run_that_would_pass_one_sites_total_costs_no_site_anything(either):
    either.configs["south"]["total-epsilon"] = 1.5
    either.fit(max_nonzero=0)
    either.fit(max_nonzero=0)  # in zCDP, two runs of 1 cost less than 1.5
    either.asked.clear()
    with pytest.raises(InputError, match="would pass the total of site 'south'"):
        either.fit(max_nonzero=0)
    assert either.charges() == [2, 2]
    assert {number for _, number in either.asked} == {"call", 1}


def test_the_strategy_knows_what_is_left_after_a_rival_run(federation):
    def rival(deliver):
        federation.ledger("north").charge("rival", Cost(1, 1e-6, 0.5))
        return [deliver()]

    federation.once("north", 3, rival)
    (strategy := DPQRStrategy(PrivateQuantileRegressor(), sites=2)).start(federation)
    assert strategy.rho_left == {site: federation.ledger(site).read().rho_left() for site in federation.sites}
    assert strategy.rho_left["south"] - strategy.rho_left["north"] == pytest.approx(0.5)


def test_a_site_is_charged_the_true_cost_of_a_noise_scale(federation):
    options = {"outer_steps": 1, "inner_steps": 1}
    with pytest.raises(InputError, match="would pass the total"):
        federation.fit(method="paper", paper_options=PaperOptions(noise_scale=1e-4, **options))
    fit = federation.fit(method="paper", paper_options=PaperOptions(noise_scale=0.1, **options))
    (charge,) = federation.ledger("north").read().runs.values()
    assert (charge.epsilon, charge.rho) == (fit.privacy_.epsilon, fit.privacy_.rho)
    assert charge.epsilon > 2


def test_the_loser_of_a_race_for_the_budget_is_refused_and_refunded(federation):
    def rival_gets_in_first(deliver):
        assert federation.charges() == [0, 1]
        ledger = federation.ledger("north")
        ledger.charge("rival", Cost(50, 1e-6, ledger.read().rho))
        return [deliver()]

    federation.once("north", 2, rival_gets_in_first)
    with pytest.raises(InputError, match=r"site 'north': a run with epsilon = 1 would pass"):
        federation.fit()
    assert federation.charges() == [1, 0]


def test_a_server_that_was_replaced_cannot_have_its_successors_run_refunded(tmp_path):
    ledger = LastingLedger(tmp_path / "ledger", 3)
    consent = Consent("north", tmp_path, ledger=ledger)
    old, new = (Terms("run", 1, None, False, True, cost=Cost(1, 1e-6, 0.02), attempt=name) for name in ("old", "new"))
    for terms in (old, new):
        consent.join(terms, "digest", "row")
    consent.admit(replace(new, round=2), "digest")
    assert not consent.withdraw(old)
    assert list(ledger.read().runs) == ["run"]
    assert consent.withdraw(new)


def test_a_slow_answer_cannot_put_a_site_back_a_round(tmp_path, monkeypatch):
    """In a plain deployment each message has a process of its own, and a retry can overlap the first."""
    consent = Consent("north", tmp_path, ledger=LastingLedger(tmp_path / "ledger", 3))
    terms = Terms("run", 1, None, False, True, cost=Cost(1, 1e-6, 0.02), round=2)
    consent.join(terms, "digest", "row")
    later = threading.Thread(target=consent.admit, args=(replace(terms, round=3), "digest"))

    def slow(*_):
        monkeypatch.undo()
        later.start()
        later.join(0.5)

    monkeypatch.setattr(LastingLedger, "charge", slow)
    consent.admit(terms, "digest")
    later.join()
    with pytest.raises(InputError, match="after round 3"):
        consent.admit(terms, "digest")


def test_a_site_with_a_ledger_refuses_a_run_without_noise_whatever_cost_it_states(federation):
    federation.configs["north"]["allow-non-private"] = True
    federation.once("north", 2, lambda deliver: [])
    with pytest.raises(RunError):
        federation.fit(timeout=0.1, retries=0)
    reply = federation.resend("north", 2, {"private": False, "cost": {"epsilon": -1.0, "delta": 1e-6, "rho": 0.1}})
    assert "no total can pay for it" in reply.error.reason
    assert federation.charges()[0] == 0


def test_data_that_changes_stops_the_run_and_stays_charged(either):
    def edit(deliver):
        frame = pd.read_csv(either.file("south"), dtype=str)
        frame.loc[5, "b"] = "0.5"
        frame.to_csv(either.file("south"), index=False)
        return [deliver()]

    either.once("south", 4, edit)
    with pytest.raises(RunError, match=r"site 'south': the data.* has changed"):
        either.fit()
    assert either.charges() == [1, 1]


def test_a_file_is_parsed_once_into_a_private_cache(federation, monkeypatch):
    parsed, read = [], SiteFiles.read_file
    monkeypatch.setattr(
        SiteFiles, "read_file", lambda files, i: (parsed.append(files.paths[i].stem), read(files, i))[1]
    )
    calm = federation.saved(federation.fit())
    federation.fit()
    assert sorted(parsed) == ["north", "south"]
    assert all(path.stat().st_mode & 0o077 == 0 for path in (federation.folder / "north").glob("**/*"))
    assert (federation.folder / "north").stat().st_mode & 0o077 == 0

    def disturb(deliver):
        federation.file("south").touch()
        (cache,) = (federation.folder / "north").glob("*.cache")
        cache.write_bytes(cache.read_bytes()[:5000])
        return [deliver()]

    federation.once("south", 4, disturb)
    assert federation.saved(federation.fit()) == calm
    assert sorted(parsed) == ["north", "north", "south", "south"]


def test_a_client_imports_nothing_heavy_unless_a_device_is_asked_for(federation, monkeypatch):
    sent, request = [], messages.request
    monkeypatch.setattr(messages, "request", lambda *parts: (sent.append(request(*parts)), sent[-1])[1])
    plain, config = federation.fit(), federation.configs["north"]
    question = json.dumps([config, dict(sent[-1]["dpqr"])])
    client = subprocess.run([sys.executable, "-c", ONE_MESSAGE], input=question, capture_output=True, text=True)
    assert (client.returncode, client.stdout) == (0, "\n"), client.stderr

    config["device"] = "cpu"
    np.testing.assert_allclose(federation.fit().coef_, plain.coef_, rtol=1e-9)
    config["device"] = "abacus"
    with pytest.raises(InputError, match="site 'north': torch cannot hold the rows on the device 'abacus'"):
        federation.fit()


def test_the_run_config_cannot_name_a_file_for_a_deployed_node(federation):
    federation.configs["south"] = {"partition-id": 0, "num-partitions": 1}
    with pytest.raises(InputError, match="node 12: this node has no data-path"):
        federation.fit()


def test_a_runs_id_is_no_path(tmp_path):
    (tmp_path / "state").mkdir()
    Consent("north", tmp_path / "state").join(Terms("../escaped", 1, None, False, True), "digest", "row")
    assert [path.parent.name for path in tmp_path.rglob("*.json")] == ["state"]


def test_no_value_is_in_a_clients_error(federation, caplog):
    frame = pd.read_csv(federation.file("south")).astype(object)
    frame.loc[5, "b"] = secret = "Sec" + "ret"
    frame.to_csv(federation.file("south"), index=False)
    federation.app = make_client_app(lambda context: ("south", float(secret), None))
    with pytest.raises(RunError, match="failed with ValueError") as failure:
        federation.fit()
    federation.app = make_client_app(load_frame)
    with pytest.raises(InputError, match=r"site 'south': .*'b'") as refusal:
        federation.fit()
    assert "in <lambda>" in caplog.text  # the site's own log says where
    assert secret not in f"{caplog.text} {failure.value} {refusal.value}"


def test_the_id_that_flower_logs_is_no_function_of_the_sums():
    terms = Terms("run", 1, None, False, True)
    assert len({messages.answer(terms, np.ones(3))["dpqr"].object_id for _ in range(2)}) == 2


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"total_epsilon": 1.0}, "meant to be 'total-epsilon'"),
        ({"allow-seeded": "false"}, "must be true or false"),
        ({"person-column": True}, "must be a column's name"),
        ({"ledger-path": "ledger.json"}, "must be an absolute path"),
        ({"ledger-path": None}, "lacks the ledger-path"),
        ({"ledger-path": "/no/such/folder/ledger.json"}, "its folder does not exist"),
        ({"total-epsilon": None}, "a new one needs total-epsilon"),
        ({"total-epsilon": -1}, "total-epsilon must be"),
        ({"schema-path": "/no/such/schema.toml"}, "cannot read the schema"),
        ({"data-path": "/no/such/south.csv"}, "cannot read /no/such/south.csv"),
    ],
)
def test_a_bad_node_config_is_named_before_anything_is_spent(federation, change, text):
    config = {**federation.configs["south"], **change}
    federation.configs["south"] = {key: value for key, value in config.items() if value is not None}
    with pytest.raises(InputError, match=f"site 'south': .*{text}"):
        federation.fit()
    assert federation.charges() == [0, 0]


def test_the_log_says_who_asked_for_what_and_what_it_cost(federation):
    federation.fit(quantile=0.9, epsilon=2, inference=["a"], random_state=987654, record=federation.record)
    federation.resend("north", 1, {"run": "other", "asker": "x\n2026 run 1 forged\x1b[2J", "private": False})
    first, check, charge, *rounds, closed, hostile, refusal = federation.log("north").splitlines()
    assert f"asked by {getpass.getuser()!r} (2 sites, NOT MASKED, SUMS BY SITE, seeded) for response 'y'" in first
    assert "quantile 0.9, epsilon 2.0, inference ('a',)" in first
    assert "own check: 3,000 of 3,000 rows" in check
    assert "charged epsilon = 2," in charge
    assert [line.split()[4] for line in rounds] == [f"{number + 2}:" for number in range(len(rounds))]
    assert "closed" in closed
    assert "forged" in hostile
    assert "refused: a run without noise" in refusal
    assert not re.search("987654|\x1b", federation.log("north"))


def test_a_site_that_cannot_log_sends_nothing(federation):
    federation.configs["south"]["log-path"] = str(federation.folder / "missing" / "log")
    with pytest.raises(InputError, match="site 'south': cannot write the log"):
        federation.fit()
    assert federation.charges() == [0, 0]


@pytest.mark.parametrize(
    ("terms", "fields", "text"),
    [
        ({}, {"queries": '[{"type": "Popen", "args": "true"}]'}, "statistic"),
        ({}, {"queries": "[" * 100_000}, ""),
        ({}, {"queries": "[1]"}, ""),
        ({}, {"queries": "[]"}, ""),
        ({}, {"queries": 7}, "malformed"),
        ({}, {"columns": '["a", "a", "b"]'}, "columns are not this site's"),
        ({}, {"columns": '["a", "b", "y"]'}, "columns are not this site's"),
        ({}, {"protocol": 1}, "protocol version 1"),
        ({"round": "2"}, {}, "terms of the run are malformed"),
        ({"run": "a\nb"}, {}, "id is malformed"),
        ({"cost": {"epsilon": -1.0, "delta": 1e-6, "rho": 0.1}}, {}, "malformed"),
        ({"cost": None}, {}, "has not stated its cost"),
        ({"attempt": "another"}, {}, "taken this run over"),
        ({"round": 1}, {}, "is asked for after"),
        ({"part": -1}, {}, "number is malformed"),
        (
            {"cost": {"epsilon": 1.0, "delta": 1e-6, "rho": rho_for(1, 1e-6), "unit": "person"}},
            {},
            "stated for each row",
        ),
        *(({}, {"queries": wire.encode([query])}, text) for text, queries in HOSTILE.items() for query in queries),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_request_is_refused_before_any_charge(federation, terms, fields, text):
    federation.once("north", 2, lambda deliver: [])
    with pytest.raises(RunError):
        federation.fit(timeout=0.1, retries=0)
    error = federation.resend("north", 2, terms, **fields).error
    assert error.code == messages.REFUSED
    assert text in error.reason
    assert federation.charges()[0] == 0
    assert federation.resend("north", 2).has_content()


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        (0, {"quantile": 0.99, "site_effects": True}),
        (1, {"inference": "all", "site_effects": True, "contrasts": {"sum": {"intercept": 1, "x0": 1}}}),
        (1, {"inference": "all", "method": "paper", "paper_options": PaperOptions(outer_steps=1, inner_steps=1)}),
        (150, {"inference": "all", "quantile": [0.5, 0.7], "max_nonzero": 2}),
    ],
)
def test_a_site_accepts_whatever_the_protocol_asks(columns, settings):
    """A refusal would come in mid-run, when the budget is spent."""
    rng, names = np.random.default_rng(0), tuple(f"x{column}" for column in range(columns))
    x = rng.normal(size=(8000, columns))
    rows = s.Rows(x, (2 * x[:, :2].sum(1) + rng.normal(size=8000)).round(1)).held_by(["a", "b"], np.arange(8000) % 2)
    run = Coordinator(Settings(epsilon=2, random_state=0, **settings), Roster({"a": 4000, "b": 4000}, names))
    terms = Terms("run", 2, None, True, True)
    while run.result is None:
        queries = messages.read_request(messages.request(terms, names, messages.Part(run.queries)), terms).part.queries
        wire.rehearse(queries, columns, "a")
        run.receive_total(wire.answer(queries, rows))


@pytest.mark.parametrize(("limit", "size"), [("MOST_VALUES", 3), ("MOST_BYTES", 20)])
def test_an_oversized_request_is_refused(federation, monkeypatch, limit, size):
    def shrink(deliver):
        monkeypatch.setattr(messages, limit, size)
        reply = deliver()
        monkeypatch.setattr(messages, limit, 2**25)
        return [reply]

    federation.once("north", 2, shrink)
    with pytest.raises(InputError, match="site 'north': the request is too large"):
        federation.fit()
    assert federation.charges() == [0, 0]


def test_a_stored_site_state_opens(tmp_path):
    consent, terms = Consent("north", tmp_path), Terms("run", 1, None, False, True, resumed=True)
    stored = shutil.copy(Path(__file__).parents[1] / "stored" / "site-state-v1.json", consent._path(terms))
    (progress,) = consent.unfinished()
    assert (progress.digest, progress.round) == (json.loads(Path(stored).read_text())["digest"], 4)
    with pytest.raises(InputError, match="only that version can resume it"):
        consent.join(terms, progress.digest, "row")
