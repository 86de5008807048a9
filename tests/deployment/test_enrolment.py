"""The commands that set a study up, and the worker, with no process started."""

import threading
from dataclasses import replace
from pathlib import Path

import pytest
import uvicorn
from deployment.watching import wait_until
from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.supercore.fab import Fab
from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects, get_object_tree
from flwr.supercore.object_store import ObjectStoreFactory
from flwr.supercore.run import Run
from flwr.supernode.main import create_app
from flwr.supernode.nodestate import NodeStateFactory

from dpqr_torch import InputError
from dpqr_torch.cli import main
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.schema import with_design
from flower_app import internals, messages
from flower_app.coordinator.study import Study
from flower_app.enrolment import Card, Invitation
from flower_app.launch.processes import free_port
from flower_app.signatures import signer
from flower_app.site.folder import Site
from flower_app.site.worker import answer

pytestmark = [pytest.mark.deployment, pytest.mark.usefixtures("in_empty_folder")]

STORED = Path(__file__).parents[1] / "stored"
STUDY = "study init {} --host 127.0.0.1 --port 9"
SITE = "site init {} --invitation study/invitation.toml --name north --data data.csv --total-epsilon 3"


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and "lock" not in path.name}


@pytest.fixture
def north():
    Path("data.csv").write_text("a,y\n1,2\n")
    Path("rows.json").write_bytes((STORED / "ledger-v1.json").read_bytes())
    for command in (STUDY.format("study"), STUDY.format("other"), SITE.format("north"), SITE.format("twin")):
        assert main(command.split()) == 0
    assert main(["study", "add", "study", "north/card.toml"]) == 0
    return Site(Path("north"))


@pytest.mark.parametrize(
    ("command", "text"),
    [
        (STUDY.format("study"), "exists already"),
        (STUDY.format("data.csv"), "cannot use data.csv"),
        (STUDY.format("new") + " --port 70000", "between 1 and 65535"),
        (STUDY.format("new") + " --host https://hub:443", "no port or scheme"),
        (STUDY.format("new") + " --host 0.0.0.0", "that the sites can reach"),
        (SITE.format("north"), "exists already"),
        (SITE.format("study"), "exists already"),
        (SITE.format("new") + " --data missing.csv", "cannot use missing.csv"),
        (SITE.format("new") + " --total-epsilon inf", "total-epsilon must be"),
        (SITE.format("new") + " --max-epsilon 0", "max-epsilon must be"),
        (SITE.format("new") + " --name \x1b[2J", "printable characters"),
        (SITE.format("new") + " --invitation north/card.toml", "is not a dpqr invitation"),
        (SITE.format("new") + " --invitation data.csv", "is not TOML"),
        (SITE.format("new") + " --schema missing.toml", "cannot read the schema"),
        (SITE.format("new") + " --ledger north/ledger.json --total-epsilon 4", "a total cannot be changed"),
        (SITE.format("new") + " --person-column=", "column"),
        (SITE.format("new") + " --person-column id --total-epsilon 50 --ledger rows.json", "total is for each row"),
        ("study add study twin/card.toml", "has the name or a key of the card"),
        ("study add other north/card.toml", "invitation of another study"),
        ("study add north north/card.toml", "is not a study's folder"),
        ("site run study", "is not a site's folder"),
        ("fit --epsilon 1", "files, or --study"),
        ("fit data.csv --study study --epsilon 1", "not both"),
        ("fit --study study --epsilon 1 --response y --ledger budget", "--ledger is not for --study"),
        ("fit --study study --epsilon 1", "--response"),
        ("fit --study other --epsilon 1 --response y", "has no sites"),
        ("fit --study study --epsilon 1 --response y", "not being served"),
    ],
)
def test_bad_input_is_named_and_changes_no_file(north, command, text, capsys, monkeypatch):
    monkeypatch.setattr("flower_app.coordinator.fitting._SERVE_SECONDS", 0)
    before = files()
    assert main(command.split()) == 2
    assert text in capsys.readouterr().err
    assert files() == before
    assert not Path("new").exists()


def test_a_card_survives_the_mail_and_is_enrolled_once(north, capsys):
    Path("mailed.toml").write_bytes(b"\xef\xbb\xbf" + north.card_path.read_bytes().replace(b"\n", b"\r\n"))
    assert main(["study", "add", "study", "mailed.toml", "north/card.toml"]) == 0
    assert list(Study(Path("study")).cards().values()) == [north.card]
    assert main(["study", "status", "study"]) == main(["site", "status", "north"]) == 0
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("not being served", "offline", "is not running", "epsilon = 3 left of 3"))


def test_a_site_that_demands_persons_pins_them_and_says_so(north, capsys):
    Path("schema.toml").write_text('ignore = ["a"]\n')
    flags = " --person-column id --schema schema.toml --require-masks --allow-site-sums --trust-coordinator"
    assert main((SITE.format("strict") + flags).split()) == main(["site", "status", "strict"]) == 0
    assert "Sums by site are allowed\nUnit:   each person by 'id'" in capsys.readouterr().out
    consent, terms = Site(Path("strict")).check(), Terms("run", 3, None, False, True, masked=True, by_site=True)
    consent.check(replace(terms, schema=with_design('ignore = ["a"]\n', person="id", site_effects=True)))
    with pytest.raises(InputError, match="must name 'id' as the person column"):
        consent.check(replace(terms, schema='ignore = ["a"]\n'))


def test_a_deleted_ledger_does_not_start_afresh(north, capsys):
    Path("north/ledger.json").unlink()
    assert main(["site", "run", "north"]) == 2
    assert "there is no ledger" in capsys.readouterr().err


def test_a_misspelt_rule_stops_the_site_from_answering(north, in_process, capsys):
    with Path("north/site.toml").open("a") as rules:
        rules.write("require_masks = true\n")
    assert main(["site", "status", "north"]) == 2
    assert "Is that 'require-masks'?" in capsys.readouterr().err
    error = answer(north, Message(RecordDict(), 1, "query"), Context(1, 1, {}, RecordDict(), {})).error
    assert (error.code, "rules cannot be read" in error.reason) == (messages.REFUSED, True)


@pytest.mark.parametrize("change", [None, "key", "run", "node", "kind", "terms", "unsigned", "text", "error"])
def test_a_site_answers_only_what_its_coordinator_signed_for_it(north, in_process, change):
    terms = Terms("run", 1, None, False, True, site_noise=True)
    sign = signer(Study(Path("other" if change == "key" else "study")).key, 7 + (change == "run"))
    content = sign(Message(messages.greeting(terms), 5 + (change == "node"), "query")).content
    if change == "terms":
        content.update(messages.greeting(replace(terms, asker="someone else")))
    if change in ("unsigned", "text"):
        content["signature"] = ConfigRecord({"value": "yours truly"} if change == "text" else {})
    request = Message(content, 5, "query.withdraw" if change == "kind" else "query")
    if change == "error":
        request = Message(Error(0, "no content"), reply_to=request)
    reply = answer(north, request, Context(7, 5, {}, RecordDict(), {"response": "y"}))
    assert reply.has_content() == (change is None)
    assert ("refused: the request is not signed" in Path("north/requests.log").read_text()) == (change is not None)


def test_a_stored_invitation_and_card_open():
    invitation = Invitation.load(STORED / "invitation-v1.toml")
    assert Card.load(STORED / "card-v1.toml").study == invitation.fingerprint


@pytest.fixture
def node(in_process):
    """Return a SuperNode's state, and the tasks of its own task server."""
    factory, port = NodeStateFactory(ObjectStoreFactory()), free_port()
    (state := factory.state()).set_node_id(1)
    server = uvicorn.Server(uvicorn.Config(create_app(factory, b"secret"), "127.0.0.1", port, log_config=None))
    thread = threading.Thread(target=server.run)
    thread.start()
    wait_until(lambda: server.started)
    yield state, internals.Tasks(f"127.0.0.1:{port}", b"secret")
    server.should_exit = True
    thread.join()


def announce(state, number):
    """Give the node a message of a new run, as it does on hearing of one. Return what completes the download."""
    run, message = Run.create_empty(number), Message(RecordDict({"n": ConfigRecord({"n": number})}), 1, "train")
    run.fab_hash, run.series_id = state.store_fab(Fab("", b"no app", {})), number
    message.metadata.__dict__["_run_id"] = number
    message.metadata.__dict__["_message_id"] = message.object_id
    state.store_run(run)
    state.set_run_series_context(number, Context(number, 1, {}, RecordDict(), {}, series_id=number))
    state.object_store.preregister(number, get_object_tree(message))
    state.store_message(message)
    state.create_task(task_type="flwr-clientapp", run_id=number, fab_hash=run.fab_hash)
    return lambda: [state.object_store.put(name, it.deflate()) for name, it in get_all_nested_objects(message).items()]


def test_a_long_task_sends_heartbeats(node, monkeypatch):
    (state, tasks), beats = node, []
    announce(state, 1)()
    acknowledge = state.acknowledge_task_heartbeat
    monkeypatch.setattr(state, "acknowledge_task_heartbeat", lambda task: beats.append(acknowledge(task)) or True)
    monkeypatch.setattr(internals, "HEARTBEAT_SECONDS", 0.05)

    def slow(message, context):
        wait_until(lambda: beats.count(True) >= 3)
        return Message(RecordDict(), reply_to=message)

    assert [tasks.answer_one(slow), tasks.answer_one(slow)] == [True, False]
    assert len(state.get_messages_legacy(is_reply=True)) == 1


def test_the_worker_waits_for_a_slow_download_and_gives_up_one_that_was_abandoned(node):
    (state, tasks), answered = node, []

    def note(message, context):
        answered.append(message.content["n"]["n"])
        return Message(RecordDict(), reply_to=message)

    threading.Timer(0.5, announce(state, 1)).start()
    assert tasks.answer_one(note)
    announce(state, 2)  # its run ends, so its content never comes
    worker = threading.Thread(target=lambda: [tasks.answer_one(note) for _ in range(2)], daemon=True)
    worker.start()
    wait_until(lambda: not state.get_tasks(statuses=["pending"]))
    announce(state, 3)()
    worker.join(60)
    assert answered == [1, 3]
