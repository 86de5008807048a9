"""Every use of Flower's internal names, which hold for the one minor version that pyproject.toml allows.

With `--isolation process`, a SuperLink or a SuperNode runs no app. It only hands tasks to whoever
holds its secret. The site's worker and `dpqr fit --study` take them, and run the installed code.
"""

from __future__ import annotations

import hashlib
import itertools
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, cast

import httpx
import tomli_w
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_ssh_private_key
from flwr.app import Context, Message
from flwr.cli.build import build_fab_from_files
from flwr.common.constant import SYSTEM_TIME_TOLERANCE, TIMESTAMP_HEADER, TIMESTAMP_TOLERANCE, ErrorCode, SubStatus
from flwr.common.serde import run_from_proto
from flwr.proto import control_pb2, fab_pb2, fleet_pb2, message_pb2, runtime_pb2
from flwr.serverapp import Grid
from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER, NodeStatus, TaskType
from flwr.supercore.control.control_http_client import ControlHttpClient
from flwr.supercore.interceptors import RuntimeTokenHttpInterceptor, SuperExecAuthHttpInterceptor
from flwr.supercore.protobuf.client import ProtobufRequestContext
from flwr.supercore.protobuf.constants import PROTOBUF_MEDIA_TYPE
from flwr.supercore.retry import RetryInvoker
from flwr.supercore.runtime import RuntimeHttpClient
from flwr.supercore.task_identity import TaskIdentity
from flwr.superlink.grid import HttpGrid, InMemoryGrid
from flwr.superlink.routers.fleet.router import router as fleet_router
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor
from flwr.supernode.runtime.run_clientapp import pull_task_input, push_message, push_task_output

from dpqr_torch.errors import RunError
from dpqr_torch.version import __version__

FLEET_PATHS = frozenset(cast(Any, route).path for route in fleet_router.routes)
PULL_PATH, PUSH_PATH, UPLOAD_PATH = (f"/v1/fleet/{name}" for name in ("pull-messages", "push-messages", "push-object"))
KEY_HEADER = FLEET_HTTP_PUBLIC_KEY_HEADER
MOST_AHEAD, MOST_BEHIND = SYSTEM_TIME_TOLERANCE, SYSTEM_TIME_TOLERANCE + TIMESTAMP_TOLERANCE  # a node's clock, seconds
NODE_UNAVAILABLE = ErrorCode.NODE_UNAVAILABLE
HEARTBEAT_SECONDS = 10.0  # Flower gives a task up after 60 without one
_SIGN_OUT_PATH = "/v1/fleet/deactivate-node"
_CLIENT_TASKS = TaskType.CLIENT_APP, TaskType.AGENT_APP
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.03, 0.5  # between looks for the content of a message that is still arriving


class _Abandoned(Exception):
    """The content of a task's message will never arrive."""


class Tasks:
    """The tasks of the SuperNode or SuperLink at `address`. Without a `certificate` there is no TLS."""

    def __init__(self, address: str, secret: bytes, certificate: bytes | None = None) -> None:
        self._address, self._certificate = address, certificate
        self._taken: deque[str] = deque()  # the tokens of tasks that wait their turn
        methods = ["/flwr.proto.Runtime/AcquireTask"]
        self._client = self._connect(SuperExecAuthHttpInterceptor(master_secret=secret, protected_methods=methods))

    def answer_one(self, app: Callable[[Message, Context], Message]) -> bool:
        """Answer a SuperNode's next message with `app`, and say if there was one. The submitted app is dropped."""
        if not (token := self._taken.popleft() if self._taken else self._acquire(*_CLIENT_TASKS).token):
            return False
        with suppress(_Abandoned), self._holding(token) as client:
            vars(client)["PullObject"] = partial(self._await_object, client.PullObject, threading.Event())
            message, context, _, _ = pull_task_input(client)
            push_message(client, app(message, context), context)
        return True

    @contextmanager
    def grid(self, run: int, identities: Collection[bytes], sign: Callable[[Message], Message]) -> Iterator[Grid]:
        """Take a SuperLink's run, with a grid of the nodes that have these keys. Any other waiting run fails."""
        while (task := self._acquire(TaskType.SERVER_APP)).token and task.task.run_id != run:
            with self._connect(RuntimeTokenHttpInterceptor(task.token)) as client:
                push_task_output(client, None, SubStatus.FAILED, "A study runs no submitted app.")
        if not task.token:
            raise RunError("the study's SuperLink did not hand out the run. Try again")
        with self._holding(task.token) as client:
            given = client.PullTaskInput(runtime_pb2.PullTaskInputRequest())
            TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = given.task_id, run, given.context.node_id
            grid = _EnrolledGrid(client, task.token, identities, sign)
            grid.set_run(run_from_proto(given.run))
            yield grid

    def _await_object(
        self, pull: Callable[[Any], message_pb2.PullObjectResponse], overtaken: threading.Event, request: Any
    ) -> message_pb2.PullObjectResponse:
        """Wait for a piece of a message, unless the SuperNode has gone on to the next message without it.

        It does so when a run ends in mid-download, and leaves the task. Flower would wait for over an hour.
        """
        pause = _SHORTEST_PAUSE
        while True:
            last_look, response = overtaken.is_set(), pull(request)
            if response.object_available or not response.object_found:
                return response
            if last_look:
                raise _Abandoned
            if token := self._acquire(*_CLIENT_TASKS).token:
                self._taken.append(token)
                overtaken.set()
            time.sleep(pause)
            pause = min(1.5 * pause, _LONGEST_PAUSE)

    def _acquire(self, *kinds: str) -> runtime_pb2.AcquireTaskResponse:
        return self._client.AcquireTask(runtime_pb2.AcquireTaskRequest(supported_task_types=kinds))

    @contextmanager
    def _holding(self, token: str) -> Iterator[RuntimeHttpClient]:
        """Send heartbeats for a task while the block runs, and then end the task."""
        done, outcome = threading.Event(), SubStatus.FAILED

        def beat() -> None:
            while not done.wait(HEARTBEAT_SECONDS):
                with suppress(httpx.HTTPError, RuntimeError):  # the client may just have been closed
                    client.SendTaskHeartbeat(runtime_pb2.SendTaskHeartbeatRequest())

        with self._connect(RuntimeTokenHttpInterceptor(token)) as client:
            threading.Thread(target=beat, daemon=True).start()
            try:
                yield client
                outcome = SubStatus.COMPLETED
            finally:
                done.set()
                with suppress(httpx.HTTPError):
                    client.PushTaskOutput(runtime_pb2.PushTaskOutputRequest(sub_status=outcome))

    def _connect(self, credentials: Any) -> RuntimeHttpClient:
        return RuntimeHttpClient.from_server_address(
            self._address, self._certificate is None, self._certificate, [credentials], retry_invoker=_few_tries()
        )


class _EnrolledGrid(HttpGrid):
    def __init__(
        self, client: RuntimeHttpClient, token: str, identities: Collection[bytes], sign: Callable[[Message], Message]
    ) -> None:
        super().__init__(token=token)
        self._client, self._identities, self._sign = client, identities, sign

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return super().push_messages([self._sign(message) for message in messages])

    def get_node_ids(self) -> Iterable[int]:
        return [node.node_id for node in self.get_nodes() if node.public_key in self._identities]


@dataclass(frozen=True)
class Link:
    """A study's SuperLink, on the coordinator's loopback address."""

    address: str
    certificate: bytes

    def nodes(self) -> dict[bytes, bool]:
        """Return the registered keys, and whether each one's node is online."""
        with self._control() as control:
            nodes = control.ListNodes(control_pb2.ListNodesRequest()).nodes_info
        return {node.public_key: node.status == NodeStatus.ONLINE for node in nodes}

    def register(self, identity: bytes) -> None:
        with self._control() as control:
            control.RegisterNode(control_pb2.RegisterNodeRequest(public_key=identity))

    def submit(self, files: dict[str, bytes]) -> int:
        """Start a run of the app with these files, and return its id."""
        content = build_fab_from_files(files)[0]
        fab = fab_pb2.Fab(hash_str=hashlib.sha256(content).hexdigest(), content=content)
        with self._control() as control:
            return control.StartRun(control_pb2.StartRunRequest(fab=fab)).run_id

    def _control(self) -> ControlHttpClient:
        return ControlHttpClient.from_server_address(self.address, False, self.certificate, [])


def project_file(config: dict[str, Any]) -> str:
    """Return the pyproject.toml of this package's Flower app, with this run config."""
    components = {"serverapp": "flower_app.server:app", "clientapp": "flower_app.client:app"}
    app = {"publisher": "dpqr", "components": components, "config": config}
    return tomli_w.dumps({"project": {"name": "dpqr-torch", "version": __version__}, "tool": {"flwr": {"app": app}}})


def sign_out(client: httpx.Client, key_path: Path, node: int) -> httpx.Response:
    """Ask the Fleet API at the client's base URL to sign a node out, and return the answer, whatever it is."""
    key = cast(ec.EllipticCurvePrivateKey, load_ssh_private_key(key_path.read_bytes(), None))
    message = fleet_pb2.DeactivateNodeRequest(node_id=node)
    headers = {"content-type": PROTOBUF_MEDIA_TYPE}
    request = client.build_request("POST", _SIGN_OUT_PATH, content=message.SerializeToString(), headers=headers)
    call = ProtobufRequestContext("/flwr.proto.Fleet/DeactivateNode", message, request)
    return NodeAuthHttpInterceptor(key, key.public_key()).intercept(call, lambda signed: client.send(signed.request))


def signed_at(request: httpx.Request) -> float:
    """Return the time by the node's clock at which it signed a request."""
    return datetime.fromisoformat(request.headers[TIMESTAMP_HEADER]).timestamp()


def is_simulation(grid: Grid) -> bool:
    return isinstance(grid, InMemoryGrid)


def holds_own_replies(body: bytes) -> bool:
    """Say whether a node's push holds nothing but replies in its own name.

    The SuperLink checks only who pushes. It would deliver a request that a site wrote in the coordinator's name.
    """
    try:
        push = fleet_pb2.PushMessagesRequest.FromString(body)
    except Exception:  # whatever the parser makes of other bytes
        return False
    envelopes = [message.metadata for message in push.messages_list]
    return all(each.reply_to_message_id and each.src_node_id == push.node.node_id for each in envelopes)


def node_id_in(log: Path) -> int:
    """Return the id that a SuperNode's log says that it has signed in with, or 0."""
    with suppress(FileNotFoundError), log.open("rb") as file:
        if found := re.search(rb"SuperNode ID: (\d+)", file.read(2**16)):
            return int(found[1])
    return 0


def _few_tries() -> RetryInvoker:
    """Outlast a connection that was closed while idle. Flower's own rule would wait for a dead server for ever."""
    return RetryInvoker(lambda: (0.2 for _ in itertools.count()), httpx.TransportError, max_tries=3, max_time=None)
