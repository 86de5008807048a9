"""`dpqr study`: the coordinator's commands."""

from __future__ import annotations

import argparse
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpqr_torch.cli.roles import add_step, say, warn_if_exposed

if TYPE_CHECKING:
    from flower_app.coordinator.study import Study


def register(commands: Any) -> None:
    parser = commands.add_parser("study", help="set up and serve a study, as its coordinator")
    steps = parser.add_subparsers(required=True, metavar="STEP")
    add = add_step(steps, "init", _init, "make the study's folder, with an invitation for the sites")
    add("--host", required=True, help="this machine's name or address, as the sites reach it")
    add("--port", required=True, type=int, help="the port that is open to the sites")
    add = add_step(steps, "add", _add, "enrol sites by their cards, and write all the cards to cards.toml")
    add("cards", nargs="+", type=Path, metavar="CARD", help="a card.toml that a site sent")
    add = add_step(steps, "serve", _serve, "let the enrolled sites connect, until stopped")
    add("--listen", metavar="ADDRESS", help="the address to listen on (default: all, unless the host is loopback)")
    add_step(steps, "status", _status, "show who is connected, what is running and what each budget has left")


def _study(arguments: argparse.Namespace) -> Study:
    from flower_app.coordinator.study import Study

    return Study(arguments.folder)


def _init(arguments: argparse.Namespace) -> None:
    from flower_app.coordinator.study import Study

    study = Study.create(arguments.folder, arguments.host, arguments.port)
    warn_if_exposed(study.folder)
    say(f"Send {study.invitation_path} to each site. Its fingerprint is {study.invitation.fingerprint}.")
    say("Then enrol their cards with `dpqr study add`, and start `dpqr study serve`.")


def _add(arguments: argparse.Namespace) -> None:
    study = _study(arguments)
    for card in study.enrol(arguments.cards):
        say(f"Enrolled site {card.name!r}. Its fingerprint is {card.fingerprint}.")
    say(f"Once all are enrolled, send {study.cards_path} to each site, for `dpqr site trust`.")
    say(f"Its fingerprint is {study.all_cards().fingerprint}.")


def _serve(arguments: argparse.Namespace) -> None:
    with suppress(KeyboardInterrupt):
        from flower_app.launch.study import serve

        serve(_study(arguments), arguments.listen, say)
    say("Stopped.")


def _status(arguments: argparse.Namespace) -> None:
    from flower_app.coordinator.overview import describe

    print(describe(_study(arguments)))
