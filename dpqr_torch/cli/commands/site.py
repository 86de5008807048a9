"""`dpqr site`: a data holder's commands."""

from __future__ import annotations

import argparse
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpqr_torch.cli.roles import add_step, say

if TYPE_CHECKING:
    from flower_app.site.folder import Site

_SWITCHES = ("allow-seeded", "require-masks", "allow-site-sums")


def register(commands: Any) -> None:
    parser = commands.add_parser("site", help="take part in a study, as a data holder")
    steps = parser.add_subparsers(required=True, metavar="STEP")
    add = add_step(steps, "init", _init, "make the site's folder, with a card for the coordinator")
    add("--invitation", required=True, type=Path, metavar="FILE", help="the invitation.toml that the coordinator sent")
    add("--name", required=True, help="the site's name, which is public")
    add("--data", required=True, type=Path, metavar="FILE", help="the site's table, which stays where it is")
    add("--total-epsilon", required=True, type=float, metavar="E", help="the most that all runs together may spend")
    add("--total-delta", type=float, metavar="D", help="the delta of that total (default 1e-6)")
    add("--ledger", type=Path, metavar="FILE", help="a ledger that other studies of this data share (default: its own)")
    add("--schema", type=Path, metavar="FILE", help="refuse runs with any other schema")
    add("--require-masks", action="store_true", help="refuse runs in which the coordinator would see this site's sums")
    add("--allow-site-sums", action="store_true", help="despite that, accept sums by site, as for site effects")
    add("--person-column", metavar="COLUMN", help="refuse runs that do not protect each person named in this column")
    add("--allow-seeded", action="store_true", help="accept runs with a seed, whose noise can be taken off again")
    add = add_step(steps, "trust", _trust, "from now on, mask with the sites of these cards and no others")
    add("cards", nargs="+", type=Path, metavar="CARD", help="another site's card.toml, got from that site itself")
    add_step(steps, "run", _run, "answer the study's coordinator, until stopped")
    add_step(steps, "status", _status, "show the connection, the unfinished runs and what the budget has left")


def _site(arguments: argparse.Namespace) -> Site:
    from flower_app.site.folder import Site

    return Site(arguments.folder)


def _init(arguments: argparse.Namespace) -> None:
    from flower_app.site.folder import Site

    site = Site.create(
        arguments.folder, arguments.invitation, arguments.name, arguments.data,
        total=(arguments.total_epsilon, arguments.total_delta), ledger=arguments.ledger, schema=arguments.schema,
        person_column=arguments.person_column,
        switches={rule: getattr(arguments, rule.replace("-", "_")) for rule in _SWITCHES},
    )  # fmt: skip
    study = site.invitation
    say(f"This site will answer the study at {study.address}, whose fingerprint is {study.fingerprint}.")
    say(f"Send {site.card_path} to the coordinator. Its fingerprint is {site.card.fingerprint}.")
    say("Then start `dpqr site run`.")


def _trust(arguments: argparse.Namespace) -> None:
    for card in _site(arguments).trust(arguments.cards):
        say(f"Trusting site {card.name!r}. Its fingerprint is {card.fingerprint}.")


def _run(arguments: argparse.Namespace) -> None:
    with suppress(KeyboardInterrupt):
        from flower_app.launch.site import run_site

        run_site(_site(arguments), say)
    say("Stopped.")


def _status(arguments: argparse.Namespace) -> None:
    from flower_app.site.overview import describe

    print(describe(_site(arguments)))
