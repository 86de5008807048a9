"""Which calls take a web proxy: a site's to its study may, and those to the loopback address never do.

On Windows and macOS, Python falls back on the system's proxy when no variable ends in `_proxy`. So it
is not enough to remove those variables: `NO_PROXY=*` must take their place.
"""

from __future__ import annotations

import os
import urllib.request
from collections.abc import Mapping
from ipaddress import ip_address
from urllib.parse import urlsplit

_DIRECT = {"NO_PROXY": "*"}


def proxy_to(address: str) -> str | None:
    """Return the proxy that this machine's variables, or else its system settings, give for `host:port`."""
    proxies = urllib.request.getproxies()
    proxy = proxies.get("https") or proxies.get("all")
    host = urlsplit(f"//{address}").hostname or ""
    if not proxy or is_loopback(host):
        return None
    if urllib.request.proxy_bypass(address) or urllib.request.proxy_bypass(host):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def without_proxies(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the environment for a program that must make all its calls directly."""
    return {name: value for name, value in environment.items() if not _names_a_proxy(name)} | _DIRECT


def through(proxy: str | None) -> dict[str, str]:
    """Return what to add to such an environment, for a program that calls nothing but the study."""
    return {} if proxy is None else {"HTTPS_PROXY": proxy, "NO_PROXY": ""}


def spare_loopback_from_proxies() -> None:
    """Make all of this process's own calls direct. It is for the coordinator, which calls only itself."""
    for name in list(filter(_names_a_proxy, os.environ)):
        del os.environ[name]
    os.environ.update(_DIRECT)


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _names_a_proxy(variable: str) -> bool:
    return variable.lower().endswith("_proxy")
