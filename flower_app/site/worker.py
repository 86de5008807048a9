"""A site's long-lived worker. It answers its SuperNode's messages with the installed code, and no other.

It answers only what the coordinator has signed, and reads the message and the response's name. An error
of the transport ends it, and `dpqr site run` starts it again.
"""

from __future__ import annotations

import sys
import time
from functools import partial
from pathlib import Path
from typing import NoReturn

from flwr.app import Context, Error, Message

from dpqr_torch.errors import InputError
from flower_app.internals import Tasks
from flower_app.launch.processes import LOOPBACK, POLL_SECONDS, listening
from flower_app.messages import REFUSED
from flower_app.signatures import check_signed
from flower_app.site.answers import reply
from flower_app.site.data import Source, source_of
from flower_app.site.folder import Site

_BUSY_SECONDS = 30  # after a message, for how long the next is looked for often
_BUSY_PAUSE, _IDLE_PAUSE = 0.1, 0.5


def answer(site: Site, message: Message, submitted: Context) -> Message:
    """Reply under the site's rules as they are now, so that a change needs no restart."""

    def source(context: Context) -> Source:
        check_signed(message, site.invitation.certificate, submitted.run_id, submitted.node_id)
        return source_of(context)

    try:
        return reply(source, message, site.context(str(submitted.run_config.get("response", ""))))
    except InputError as error:
        print(error, file=sys.stderr, flush=True)
        return Message(Error(REFUSED, "its rules cannot be read, as `dpqr site status` explains"), reply_to=message)


def work(site: Site, port: int, secret: bytes) -> NoReturn:
    while not listening(port):
        time.sleep(POLL_SECONDS)
    tasks, last = Tasks(f"{LOOPBACK}:{port}", secret), time.monotonic()
    while True:
        if tasks.answer_one(partial(answer, site)):
            last = time.monotonic()
        time.sleep(_BUSY_PAUSE if time.monotonic() < last + _BUSY_SECONDS else _IDLE_PAUSE)


if __name__ == "__main__":
    work(Site(Path(sys.argv[1])), int(sys.argv[2]), Path(sys.argv[3]).read_bytes())
