"""A study's one public port. It passes enrolled nodes on to the SuperLink's Fleet API, and nothing else."""

from __future__ import annotations

import asyncio
import base64
import ssl
import time
from collections.abc import Iterable, Mapping

import httpx
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import Receive, Scope, Send

from flower_app.internals import FLEET_PATHS, KEY_HEADER, PULL_PATH, PUSH_PATH, UPLOAD_PATH, holds_own_replies
from flower_app.messages import MOST_BYTES

CLOCK_HEADER = "dpqr-clock"  # in every answer, so that a site can tell that its own clock is wrong
_SMALL_BODY = 2**20
_OF_ONE_HOP = {"connection", "content-encoding", "date", "expect", "host", "keep-alive", "server", "transfer-encoding"}
_HOLD_SECONDS, _LOOK_SECONDS = 5.0, 0.2


class Gateway:
    """An ASGI app. It only compares a node's key with the enrolled ones: the SuperLink checks the signature."""

    def __init__(self, address: str, certificate: bytes) -> None:
        trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        trust.load_verify_locations(cadata=certificate.decode())
        limits = httpx.Limits(max_connections=None, keepalive_expiry=2)  # before the SuperLink drops an idle one
        self._link = httpx.AsyncClient(
            base_url=f"https://{address}", verify=trust, trust_env=False, timeout=60, limits=limits
        )
        self._keys: set[str] = set()
        self._replied: set[str] = set()

    def admit(self, identities: Iterable[bytes]) -> None:
        self._keys = {base64.b64encode(identity).decode() for identity in identities}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        arrival = time.time()
        try:
            response = await self._respond(Request(scope, receive))
        except ClientDisconnect:
            return
        except httpx.TransportError:
            response = PlainTextResponse("The study's SuperLink does not answer.", 502)  # a SuperNode tries again
        response.headers[CLOCK_HEADER] = f"{arrival:.3f}"
        await response(scope, receive, send)

    async def _respond(self, request: Request) -> Response:
        path, key = request.scope["path"], request.headers.get(KEY_HEADER)
        if request.method != "POST" or path not in FLEET_PATHS or key not in self._keys:
            # A SuperNode would take 403 to mean that a run has ended, and 401 for a clean stop.
            return PlainTextResponse("This port serves the enrolled sites of a study, and nobody else.", 404)
        most = _SMALL_BODY + MOST_BYTES if path == UPLOAD_PATH else _SMALL_BODY
        if "transfer-encoding" in request.headers or int(request.headers.get("content-length", 0)) > most:
            return PlainTextResponse(f"A request must state its length, of at most {most} bytes.", 413)
        if path == PUSH_PATH:
            if not holds_own_replies(await request.body()):
                return PlainTextResponse("A site may send its own replies, and no other message.", 400)
            self._replied.add(key)
        elif path == PULL_PATH and key in self._replied:
            self._replied.discard(key)
            return await self._next_message(request)
        return await self._pass_on(request)

    async def _next_message(self, request: Request) -> Response:
        """Keep a node that has just replied waiting for the next round. Sent away, it would sleep for 3 seconds."""
        await request.body()  # which the request then keeps, to be sent again
        deadline = time.monotonic() + _HOLD_SECONDS
        while True:
            response = await self._pass_on(request)
            if response.body or time.monotonic() > deadline:
                return response
            await asyncio.sleep(_LOOK_SECONDS)
            if await request.is_disconnected():
                raise ClientDisconnect

    async def _pass_on(self, request: Request) -> Response:
        headers = _end_to_end(request.headers)
        headers.setdefault("content-length", "0")
        reply = await self._link.post(request.scope["path"], content=request.stream(), headers=headers)
        headers = _end_to_end(reply.headers) | {"content-length": str(len(reply.content))}
        return Response(reply.content, reply.status_code, headers)


def _end_to_end(headers: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in headers.items() if name not in _OF_ONE_HOP}
