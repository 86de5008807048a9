"""A server that dies at any point."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deployment.federation import Killed

from dpqr_torch import InputError, RunError
from dpqr_torch.cli import main
from dpqr_torch.engine.record import Record, open_record
from dpqr_torch.privacy.gate import CoordinatorGate

pytestmark = pytest.mark.deployment

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def draws(monkeypatch):
    """Lists the index of each release for which noise is drawn."""
    drawn, noise = [], CoordinatorGate._noise
    monkeypatch.setattr(CoordinatorGate, "_noise", lambda gate: (drawn.append(len(gate.transcript)), noise(gate))[1])
    return drawn


@pytest.fixture
def interrupted(federation):
    federation.kill_server(4)
    with pytest.raises(Killed):
        federation.fit(record=federation.record)
    return federation


def test_a_server_that_is_killed_in_any_round_resumes(federation, draws):
    calm = federation.fit()
    once = draws.copy()
    for number in range(1, calm.n_rounds_ + 1):
        record = federation.folder / f"{number}.record"
        draws.clear()
        federation.kill_server(number)
        with pytest.raises(Killed):
            federation.fit(record=record)
        federation.asked.clear()
        assert federation.saved(federation.fit(record=record)) == federation.saved(calm)
        assert draws == once
        assert {asked for _, asked in federation.asked} == {"call", 1, *range(number, calm.n_rounds_ + 1), "close"}
        assert federation.charges() == [number + 1] * 2


def test_a_server_that_is_killed_after_any_line_of_its_record_resumes(federation, draws, monkeypatch):
    fit = partial(federation.fit, epsilon=2, inference="all")
    calm = federation.saved(fit(record=federation.record))
    once, append, written = draws.copy(), Record._append, []

    def append_and_die(record, entry):
        append(record, entry)
        written.append(entry)
        with record.path.open("a") as file:
            file.write('{"release": [0.12')  # the next line, cut short
        raise Killed

    draws.clear()
    monkeypatch.setattr(Record, "_append", append_and_die)
    lines = federation.record.read_text().splitlines()[1:]
    for _ in lines:
        with pytest.raises(Killed):
            fit(record=federation.folder / "again")
    assert federation.saved(fit(record=federation.folder / "again")) == calm
    assert list(map(json.dumps, written)) == lines
    assert draws == once
    assert federation.charges() == [2, 2]


def test_secure_noise_is_kept_and_is_on_the_disk_before_a_site_sees_it(federation, draws):
    def check(site, number, deliver):
        assert len(Record(federation.record).releases) >= len(draws)
        if (site, number, died) == ("south", 5, []):
            died.append(Record(federation.record).releases)
            raise Killed
        return [deliver()]

    died, federation.meddle = [], check
    with pytest.raises(Killed):
        federation.fit(record=federation.record, random_state=None)
    fit = federation.fit(record=federation.record, random_state=None)
    assert fit.privacy_.secure
    assert draws == sorted(set(draws))
    assert died[0]
    for before, after in zip(died[0], Record(federation.record).releases, strict=False):
        np.testing.assert_array_equal(before, after)
    assert federation.saved(federation.fit(record=federation.record, random_state=None)) == federation.saved(fit)
    assert federation.charges() == [1, 1]


def test_the_record_is_private_and_holds_no_seed(federation):
    federation.fit(record=federation.record, random_state=987654321987)
    assert "987654321987" not in federation.record.read_text()
    assert federation.record.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("change", [{"epsilon": 2}, {"quantile": 0.6}, {"random_state": None}])
def test_other_settings_cannot_resume(interrupted, change):
    before = interrupted.record.read_text()
    with pytest.raises(InputError, match=f"differs in '{next(iter(change)).replace('random_state', 'seed')}'"):
        interrupted.fit(record=interrupted.record, **change)
    assert interrupted.record.read_text() == before


def test_other_sites_cannot_resume(interrupted):
    del interrupted.online["south"]
    with pytest.raises(InputError, match="differs in 'sites'"):
        interrupted.fit(record=interrupted.record, sites=1)


def test_other_data_cannot_resume_until_it_is_put_back(interrupted):
    path = interrupted.file("south")
    text, frame = path.read_text(), pd.read_csv(path)
    frame.loc[5, "b"] += 1
    frame.to_csv(path, index=False)
    with pytest.raises(InputError, match=r"site 'south': the data.* has changed"):
        interrupted.fit(record=interrupted.record)
    path.write_text(text)
    interrupted.response = "a"
    with pytest.raises(InputError, match="differs in 'response'"):
        interrupted.fit(record=interrupted.record)
    interrupted.response = "y"
    assert interrupted.fit(record=interrupted.record).coef_[0] == pytest.approx(2, abs=0.2)


def test_a_site_that_lost_its_state_cannot_resume(interrupted):
    shutil.rmtree(interrupted.folder / "north")
    with pytest.raises(InputError, match="site 'north': this run is unknown here"):
        interrupted.fit(record=interrupted.record)


def test_an_old_copy_of_a_record_is_refused_by_the_sites(interrupted, draws):
    old = shutil.copy(interrupted.record, interrupted.folder / "old")
    interrupted.kill_server(5)
    with pytest.raises(Killed):
        interrupted.fit(record=interrupted.record)
    draws.clear()
    with pytest.raises(RunError, match="old copy"):
        interrupted.fit(record=old)
    assert not draws
    assert interrupted.charges() == [1, 1]


@pytest.fixture
def last_round_pending(federation):
    """Return a fit with secure noise, and a copy of its record from while its last round was under way."""

    def copy_and_answer(site, number, deliver):
        if number == "close":
            raise Killed
        if federation.record.exists():
            shutil.copy(federation.record, federation.folder / "copy")
        return [deliver()]

    fit, federation.meddle = partial(federation.fit, random_state=None), copy_and_answer
    with pytest.raises(Killed):
        fit(record=federation.record)
    federation.meddle = lambda site, number, deliver: [deliver()]
    assert len(Record(federation.folder / "copy").steps) == len(Record(federation.record).steps) - 1
    return fit, federation.folder / "copy"


def test_a_copy_from_the_last_round_is_refused_after_the_run(federation, last_round_pending, draws):
    fit, copy = last_round_pending
    fit(record=federation.record)
    with pytest.raises(InputError, match="finished and closed"):
        fit(record=copy)
    shutil.rmtree(federation.folder / "north")
    with pytest.raises(InputError, match=r"unknown here|finished and closed"):
        fit(record=copy)
    assert not draws
    assert federation.charges() == [1, 1]


def test_of_two_copies_that_both_finish_only_one_gives_a_result(federation, last_round_pending):
    fit, copy = last_round_pending
    fit(record=copy)
    with pytest.raises(RunError, match="old copy"):
        fit(record=federation.record)


def test_a_paid_run_does_not_start_afresh_at_a_site_that_lost_its_state(federation):
    federation.kill_server(2)
    with pytest.raises(Killed):
        federation.fit(record=federation.record)
    assert not Record(federation.record).releases
    shutil.rmtree(federation.folder / "south")
    with pytest.raises(InputError, match="site 'south': this run is unknown here"):
        federation.fit(record=federation.record)


def test_a_crash_during_the_closing_loses_no_result(federation, draws):
    calm = federation.saved(federation.fit())
    federation.kill_server("close")
    with pytest.raises(Killed):
        federation.fit(record=federation.record)
    federation.always("north", "close", lambda deliver: [])
    with pytest.raises(RunError, match=r"not yet closed at site 'north'.*safe in the record"):
        federation.fit(record=federation.record, timeout=0.2, retries=0)

    federation.always("north", "close", lambda deliver: [deliver()])
    federation.file("south").unlink()
    draws.clear()
    assert federation.saved(federation.fit(record=federation.record)) == calm
    assert not draws
    assert federation.charges() == [2, 2]
    federation.response = "a"
    with pytest.raises(InputError, match="differs in 'response'"):
        federation.fit(record=federation.record)


def test_two_servers_cannot_share_a_record(interrupted):
    with open_record(interrupted.record), pytest.raises(InputError, match="another server"):
        interrupted.fit(record=interrupted.record)


@pytest.mark.parametrize(
    ("damage", "text"),
    [
        (lambda lines: [*lines[:2], "{oops", *lines[2:]], "is damaged"),
        (lambda lines: lines[:2] + lines[3:], "does not lead to the queries"),
        (lambda lines: [lines[0], '{"queries": "other"}', *lines[2:]], "does not lead to the queries"),
        (lambda lines: [lines[0].replace('"version": 1', '"version": 2'), *lines[1:]], "format version 2"),
        (lambda lines: ["a,b", "1,2"], "not a dpqr record"),
    ],
)
def test_a_damaged_record_is_refused_and_left_alone(interrupted, damage, text):
    damaged = "\n".join(damage(interrupted.record.read_text().splitlines())) + "\n"
    interrupted.record.write_text(damaged)
    with pytest.raises(InputError, match=text):
        interrupted.fit(record=interrupted.record)
    assert interrupted.record.read_text() == damaged


def test_a_stored_record_opens():
    record = Record(STORED / "record-v1.jsonl")
    assert [releases for _, releases in record.steps] == [0, 2, 3, 4]
    assert {value.dtype.kind for value in record.releases} <= {"i", "f"}
    assert len(record.run) == 32


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("record-v1.jsonl", ["is finished", "epsilon = 1, delta = 1e-06", "4 releases", "round 4: 300"]),
        ("record-v1-unfinished.jsonl", ["is unfinished", "epsilon = 2,", "round 2: 34, 43, 26", "3012.026654804048"]),
    ],
)
def test_a_record_of_the_last_release_is_shown_but_not_resumed(federation, capsys, name, shown):
    shutil.copy(STORED / name, federation.record)
    with pytest.raises(InputError, match=r"made by dpqr-torch 0\.1\.0, and only that version can resume it"):
        federation.fit(record=federation.record)
    assert not federation.asked
    assert federation.record.read_bytes() == (STORED / name).read_bytes()
    assert main(["record", str(federation.record), "--values"]) == 0
    printed = capsys.readouterr().out
    assert [text for text in shown if text not in printed] == []


def test_a_record_shows_its_true_cost(federation, capsys):
    spent = federation.fit(record=federation.record, epsilon=1.5, delta=1e-8).privacy_
    assert main(["record", str(federation.record)]) == 0
    assert "epsilon = 1.5, delta = 1e-08" in (printed := capsys.readouterr().out)
    assert f"{len(Record(federation.record).releases)} releases" in printed
    assert Record(federation.record).cost["rho"] == spent.rho
    assert main(["record", str(federation.file("north"))]) == main(["record", "no such file"]) == 2
