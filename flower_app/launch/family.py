"""Finds and ends the processes of one launch, which all inherit a mark in their environment.

Run as a program, it waits until its standard input closes and then kills them. The launcher holds
the other end of that pipe, so even a launcher that is killed outright leaves nothing behind.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from contextlib import suppress

import psutil

MARK = "DPQR_LAUNCH"
_STOP_SECONDS = 5
_POLL_SECONDS = 0.05


class Family:
    def __init__(self, mark: str) -> None:
        self._mark = mark
        self._members: set[psutil.Process] = set()

    def track(self) -> None:
        """Note new members. Flower detaches some, and Ray writes its titles over the environment of others."""
        self._members = set(filter(_alive, self._members))
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process not in self._members and self._belongs(process):
                    self._members.add(process)

    def stop(self) -> None:
        self._end(psutil.Process.terminate)
        self.kill()

    def kill(self) -> None:
        self._end(psutil.Process.kill)

    def _belongs(self, process: psutil.Process) -> bool:
        """On Windows an orphan keeps its parent's id, which a member may since have been given.

        `parent` compares creation times, and so does the equality of two processes.
        """
        return process.parent() in self._members or process.environ().get(MARK) == self._mark

    def _end(self, end: Callable[[psutil.Process], None]) -> None:
        self.track()
        for process in self._members:
            with suppress(psutil.Error):
                end(process)
        deadline = time.monotonic() + _STOP_SECONDS
        while any(map(_alive, self._members)) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)


def _alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


if __name__ == "__main__":
    sys.stdin.read()
    Family(sys.argv[1]).kill()
