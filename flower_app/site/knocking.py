"""Why a site cannot connect to its study. A SuperNode only stops or tries again, so the site asks for itself."""

from __future__ import annotations

import socket
import ssl
from pathlib import Path

import httpx

from flower_app.coordinator.gateway import CLOCK_HEADER
from flower_app.enrolment import Invitation
from flower_app.internals import MOST_AHEAD, MOST_BEHIND, sign_out, signed_at
from flower_app.launch.proxies import proxy_to

_PATIENCE_SECONDS = 15
_NOT_YET_VALID, _EXPIRED = 9, 10  # OpenSSL's codes for a certificate


def knock(study: Invitation, key_path: Path, signed_in: int = 0) -> str:
    """Return why a node with this key cannot connect, or "". Sign out the node that was `signed_in`.

    The SuperLink would otherwise turn a crashed node away for a minute, as one that is online already.
    """
    trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trust.load_verify_locations(cadata=study.certificate)
    proxy = proxy_to(study.address)
    try:
        client = httpx.Client(
            base_url=f"https://{study.address}", verify=trust, proxy=proxy, trust_env=False, timeout=_PATIENCE_SECONDS
        )
    except (ValueError, ImportError, httpx.InvalidURL):  # whose text may hold the password
        return "this machine's proxy setting cannot be used. Set HTTPS_PROXY=http://HOST:PORT"
    with client:
        try:
            return _refusal(sign_out(client, key_path, signed_in))
        except httpx.ProxyError as error:
            return _proxy_refusal(str(error), _proxy_name(str(proxy)), study.address)
        except httpx.HTTPError as error:
            return _failure(error, study.address, proxy)


def _refusal(answer: httpx.Response) -> str:
    """The SuperLink answers 401 alike to a wrong clock and to a knock that signs nobody out."""
    if answer.status_code == httpx.codes.NOT_FOUND:
        return "the coordinator has not enrolled this site's card"
    if answer.status_code == httpx.codes.BAD_GATEWAY:
        return "the coordinator's SuperLink is starting"
    if CLOCK_HEADER not in answer.headers:  # as from a coordinator of an earlier release
        return ""
    ahead = signed_at(answer.request) - float(answer.headers[CLOCK_HEADER])
    if ahead >= MOST_AHEAD:
        return _wrong_clock(f"{ahead:,.0f} seconds ahead of", MOST_AHEAD)
    if -ahead >= MOST_BEHIND:
        return _wrong_clock(f"{-ahead:,.0f} seconds behind", MOST_BEHIND)
    return ""


def _wrong_clock(gap: str, allowed: int) -> str:
    return f"this machine's clock is {gap} the coordinator's, and Flower allows {allowed}. Set both by a time server"


def _proxy_refusal(status: str, proxy: str, address: str) -> str:
    if status.startswith("407"):
        return f"{proxy} answers 407: it wants a valid login. Set HTTPS_PROXY=http://USER:PASSWORD@HOST:PORT"
    if status.startswith("5"):
        return f"{proxy} cannot reach {address}: it answers {status}"
    return f"{proxy} does not allow {address}: it answers {status}"


def _failure(error: httpx.HTTPError, address: str, proxy: str | None) -> str:
    """Name what stopped a request that got no answer. Behind a proxy, the site itself calls only that."""
    cause = _system_error(error)
    called = address if proxy is None else _proxy_name(proxy)
    route = address if proxy is None else f"{address} through {called}"
    if isinstance(cause, ssl.SSLCertVerificationError):
        if cause.verify_code in (_NOT_YET_VALID, _EXPIRED):
            return f"the study's {cause.verify_message} by this machine's clock. Check the date"
        return (
            f"the server at {route} does not hold the invitation's certificate. "
            "It is another study's, or a proxy or firewall opens TLS on the way"
        )
    if isinstance(cause, socket.gaierror):
        return f"the name of {called} does not resolve on this machine"
    if isinstance(cause, ConnectionRefusedError):
        return f"nothing answers at {called}: the connection is refused"
    if isinstance(error, httpx.TimeoutException):
        return f"nothing answers at {route} in time. A firewall may drop the connection"
    if isinstance(cause, ssl.SSLError):
        return f"what answers at {route} does not complete a TLS handshake ({cause.reason})"
    return f"the connection to {route} fails ({error})"


def _system_error(error: BaseException | None) -> OSError | None:
    while error is not None and not isinstance(error, OSError):
        error = error.__cause__ or error.__context__
    return error


def _proxy_name(proxy: str) -> str:
    """Name a proxy without the login that its URL may hold."""
    return f"the proxy {proxy.partition('://')[2].rpartition('@')[2].rstrip('/')}"
