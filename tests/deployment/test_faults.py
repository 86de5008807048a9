"""Slow, failed and confused sites."""

import logging

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Error
from flwr.common.constant import ErrorCode

from dpqr_torch import InputError, PaperOptions, PrivateQuantileRegressor, RunError
from dpqr_torch.cli import main
from flower_app import DPQRStrategy, messages

pytestmark = pytest.mark.deployment


def changed(**fields):
    def fault(deliver):
        reply = deliver()
        record = reply.content["dpqr"]
        record.update({name: change(record[name]) for name, change in fields.items()})
        return [reply]

    return fault


def failing(code, reason):
    def fault(deliver):
        reply = deliver()
        reply.__dict__.update(_content=None, _error=Error(code, reason))
        return [reply]

    return fault


def emptied(deliver):
    reply = deliver()
    del reply.content["dpqr"]
    return [reply]


FAULTS = {
    "did not answer within": lambda deliver: [],
    "went offline": failing(ErrorCode.NODE_UNAVAILABLE, ""),
    "failed with Flower's error code": failing(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, "cannot add Secret"),
    "sent a malformed reply": emptied,
    "sent a malformed": changed(sums=lambda sums: sums[:-8]),
    "sent a reply that is not finite": changed(sums=lambda sums: np.float64("nan").tobytes() + sums[8:]),
    "sent a stale reply": changed(round=lambda number: number - 1),
    "sent a stale": changed(run=lambda run: "another"),
}


@pytest.mark.parametrize("method", ["pursuit", "paper"])
def test_the_strategy_agrees_with_the_local_engine(federation, tmp_path, method):
    files, options = [str(federation.file(site)) for site in ("north", "south")], None
    flags = ["--response", "y", "--epsilon", "2", "--seed", "1", "--inference", "all", "--method", method]
    if method == "paper":  # whose Hessian comes from one site, by name
        flags, options = (
            [*flags, "--outer-steps", "2", "--inner-steps", "2"],
            PaperOptions(outer_steps=2, inner_steps=2),
        )
    assert main(["fit", *files, *flags, "--out", str(tmp_path / "local")]) == 0
    fit = federation.fit(epsilon=2, inference="all", method=method, paper_options=options)
    assert federation.saved(fit) == (tmp_path / "local").read_text()


def test_a_site_that_is_killed_in_any_round_changes_nothing(federation):
    calm = federation.fit()
    for number in range(1, calm.n_rounds_ + 1):
        federation.asked.clear()
        federation.once("south", number, FAULTS["went offline"])
        assert federation.saved(federation.fit()) == federation.saved(calm)
        assert [federation.asked.count((site, number)) for site in ("north", "south")] == [1, 2]
        assert federation.charges() == [number + 1] * 2


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_reply_is_refused_by_name_and_asked_for_again(federation, fault, caplog):
    calm, timeout = federation.saved(federation.fit(max_nonzero=0)), 0.2 if "answer" in fault else 30
    federation.once("south", 3, FAULTS[fault])
    with caplog.at_level(logging.WARNING, "flwr"):
        assert federation.saved(federation.fit(max_nonzero=0, timeout=timeout)) == calm
    assert f"site 'south' {fault}" in caplog.text

    federation.asked.clear()
    federation.always("south", 3, FAULTS[fault])
    with pytest.raises(RunError, match=f"site 'south' {fault}.*attempt 3 of 3") as error:
        federation.fit(max_nonzero=0, timeout=timeout)
    assert federation.asked.count(("south", 3)) == 3
    assert ("north", 4) not in federation.asked
    assert "Secret" not in caplog.text + str(error.value)


def test_a_duplicate_reply_is_not_counted_twice(federation, caplog):
    calm = federation.saved(federation.fit())
    federation.always("north", 3, lambda deliver: [deliver(), deliver()])
    assert federation.saved(federation.fit()) == calm
    assert "site 'north' sent a duplicate reply" in caplog.text


def test_a_late_reply_to_the_first_request_will_do(federation):
    calm, held = federation.saved(federation.fit()), []

    def slow(deliver):
        held.append(deliver())
        if len(held) == 2:
            held[0].metadata.__dict__["_src_node_id"] = 12
            federation._replies[held[0].metadata.reply_to_message_id] = held[:1]
        return []

    federation.always("south", 3, slow)
    assert federation.saved(federation.fit(timeout=0.3)) == calm


def test_an_offline_site_is_not_asked_until_it_is_back(federation):
    def leave(deliver):
        del federation.online["south"]
        return FAULTS["went offline"](deliver)

    federation.once("south", 3, leave)
    with pytest.raises(RunError, match="site 'south' was offline"):
        federation.fit(timeout=0.2)
    assert federation.asked.count(("south", 3)) == 1


def test_aggregate_train_checks_the_replies_itself(federation):
    def try_round(number):
        requests = strategy.configure_train(2, ArrayRecord(), ConfigRecord(), federation)
        south, north = federation.pull_messages(federation.push_messages(sorted(requests, key=destination)))
        with pytest.raises(RunError, match="site 'north' sent a duplicate"):
            strategy.aggregate_train(2, [north, south, north])
        with pytest.raises(RunError, match="no answer from site 'south'"):
            strategy.aggregate_train(2, [north])
        strategy.aggregate_train(2, [north, south])
        strategy.aggregate_train(3, [north, south])

    def destination(message):
        return message.metadata.dst_node_id

    strategy = DPQRStrategy(PrivateQuantileRegressor(), sites=2, on_round=try_round)
    with pytest.raises(RunError, match="site 'north' sent a stale reply"):
        strategy.start(federation)


@pytest.mark.parametrize(
    ("sites", "kind", "text"),
    [
        (3, RunError, "3 sites were expected, and 2 are connected"),
        (1, RunError, "1 sites were expected, and 2 are connected"),
        (["north", "south", "west"], RunError, "site 'west' is missing"),
        (["north", "west"], InputError, "site 'south' is connected"),
        (["north", "north"], InputError, "different names"),
        ("north", InputError, "sites must be"),
    ],
)
def test_the_handshake_wants_exactly_the_expected_sites(federation, sites, kind, text):
    with pytest.raises(kind, match=text):
        federation.fit(sites=sites, timeout=0.2, record=federation.record)
    assert federation.charges() == [0, 0]
    assert not federation.record.exists()


def test_the_handshake_names_a_silent_site_and_a_doubled_one(federation):
    federation.always("south", 1, lambda deliver: [])
    with pytest.raises(RunError, match="no greeting from site 'south'"):
        federation.fit(timeout=0.2, retries=0)
    federation.always("south", 1, lambda deliver: [deliver()])
    federation.configs["south"]["name"] = "north"
    with pytest.raises(InputError, match="more than one site is named 'north'"):
        federation.fit()


def test_the_handshake_wants_one_protocol_version(federation, monkeypatch):
    def newer(deliver):
        with monkeypatch.context() as patch:
            patch.setattr(messages, "PROTOCOL", 99)
            return [deliver()]

    federation.always("south", 1, newer)
    with pytest.raises(InputError, match=r"site 'south': the server speaks protocol version .* version 99"):
        federation.fit()
    assert federation.charges() == [0, 0]
