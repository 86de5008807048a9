"""The `dpqr` command."""

from __future__ import annotations

import argparse
import io
import os
import pkgutil
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from dpqr_torch.cli import commands
from dpqr_torch.errors import InputError, RunError
from dpqr_torch.version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 for bad input, and 1 for a run that failed."""
    parser = argparse.ArgumentParser(prog="dpqr", description="Private sparse quantile regression across sites.")
    parser.add_argument("--version", action="version", version=f"dpqr-torch {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{command.name}").register(subparsers)
    arguments = parser.parse_args(argv)
    try:
        arguments.run(arguments)
    except (InputError, RunError) as error:
        print(f"dpqr: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("dpqr: interrupted", file=sys.stderr)
        return 130
    return 0


def script() -> None:
    for ending in ("SIGTERM", "SIGHUP", "SIGBREAK"):  # unwind as for Ctrl-C, so that the engine is stopped
        if hasattr(signal, ending):
            signal.signal(getattr(signal, ending), signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a column's name may be outside the terminal's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = main()
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    sys.exit(status)
