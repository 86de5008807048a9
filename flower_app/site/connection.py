"""How a running site's connection stands. It tells its terminal, its log and `dpqr site status` alike."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress

from dpqr_torch.storage import write_whole
from flower_app.site import rules
from flower_app.site.folder import Site
from flower_app.site.journal import Journal, shown

_STATE = "connection.txt"
_CONNECTING = "is connecting"


class Connection:
    """`status` may run under another account's proxy settings, so it reads what the running site has found."""

    def __init__(self, site: Site, say: Callable[[str], object]) -> None:
        self._site, self._say, self._told = site, say, ""
        self._journal = Journal(rules.log_path(site.context()))
        write_whole(site.home / _STATE, _CONNECTING, private=True)

    def waits(self, obstacle: str) -> None:
        self._tell(f"Waiting, because {obstacle}.", f"waits because {obstacle}")

    def stands(self) -> None:
        self._tell(f"Connected to the study at {self._site.invitation.address}.", "is connected")

    def restarts(self, reason: str) -> None:
        self._tell(f"Starting again, because {reason}.", f"starts again because {reason}")

    def _tell(self, news: str, state: str) -> None:
        """Tell a change only. A clock that is wrong by a second more is none."""
        if (kind := re.sub(r"\d+", "", news)) != self._told:
            self._told = kind
            write_whole(self._site.home / _STATE, shown(state), private=True)
            self._journal.write(news)
            self._say(shown(news))


def connection_state(site: Site) -> str:
    """Return what a running site last found, to follow "The site"."""
    with suppress(OSError):
        return (site.home / _STATE).read_text(encoding="utf-8")
    return _CONNECTING
