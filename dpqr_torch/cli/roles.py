"""What `dpqr study` and `dpqr site` share."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dpqr_torch.errors import InputError


def add_step(steps: Any, name: str, run: Callable[[argparse.Namespace], None], text: str) -> Callable[..., object]:
    """Add a step that works on a folder, and return the function that adds its other arguments."""

    def guarded(arguments: argparse.Namespace) -> None:
        try:
            run(arguments)
        except OSError as error:
            if error.filename is None:
                raise
            raise InputError(f"cannot use {error.filename}: {error.strerror}") from None

    parser = steps.add_parser(name, help=text, description=text)
    parser.set_defaults(run=guarded)
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder that holds this party's keys and files")
    return parser.add_argument


def say(news: str) -> None:
    print(news, flush=True)


def warn_if_exposed(folder: Path) -> None:
    from dpqr_torch.storage import privacy_caveat

    if caveat := privacy_caveat(folder):
        say(caveat)
