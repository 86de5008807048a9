"""`dpqr site`: a data holder's commands."""

from __future__ import annotations

import argparse
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpqr_torch.cli.roles import add_step, say, warn_if_exposed

if TYPE_CHECKING:
    from flower_app.site.folder import Site

_SWITCHES = ("allow-seeded", "require-masks", "allow-site-sums", "approve-runs")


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
    add("--approve-runs", action="store_true", help="let each run wait until `dpqr site approve` or `decline`")
    add("--max-epsilon", type=float, metavar="E", help="the most that one run may spend")
    add("--trust-coordinator", action="store_true", help="accept the coordinator's noise, which shows it exact totals")
    add("--require-masks", action="store_true", help="refuse runs without masks, and exact sums by site")
    add("--allow-site-sums", action="store_true", help="despite that, accept sums by site, as for site effects")
    add("--person-column", metavar="COLUMN", help="refuse runs that do not protect each person named in this column")
    add("--allow-seeded", action="store_true", help="trust the coordinator, and accept noise from its seed")
    add = add_step(steps, "trust", _trust, "hold these sites' cards, so as to mask and share the noise with them")
    add("cards", nargs="+", type=Path, metavar="CARDS", help="the study's cards.toml, or another site's card.toml")
    add = add_step(steps, "check", _check, "show what a run would make of the site's file; nothing leaves the site")
    add("--schema", type=Path, metavar="FILE", help="default: that of the run that waits, or of the latest")
    add("--response", default="", metavar="COLUMN", help="default: the schema's, or that run's")
    for name, step, text in (("approve", _approve, "let a run go ahead"), ("decline", _decline, "refuse a run")):
        add = add_step(steps, name, step, text)
        add("id", nargs="?", metavar="RUN", help="the start of the run's id (default: the one that waits)")
    add_step(steps, "run", _run, "answer the study's coordinator, until stopped")
    add_step(steps, "status", _status, "show the connection, the runs that wait, and what the budget has left")


def _site(arguments: argparse.Namespace) -> Site:
    from flower_app.site.folder import Site

    return Site(arguments.folder)


def _init(arguments: argparse.Namespace) -> None:
    from flower_app.site.folder import Site

    switches = {rule: getattr(arguments, rule.replace("-", "_")) for rule in _SWITCHES}
    # Seeded noise hides nothing from the coordinator, who chooses the seed.
    switches["trust-coordinator"] = arguments.trust_coordinator or arguments.allow_seeded
    site = Site.create(
        arguments.folder,
        arguments.invitation,
        arguments.name,
        arguments.data,
        total=(arguments.total_epsilon, arguments.total_delta),
        ledger=arguments.ledger,
        schema=arguments.schema,
        person_column=arguments.person_column,
        max_epsilon=arguments.max_epsilon,
        switches=switches,
    )
    warn_if_exposed(site.folder)
    study = site.invitation
    say(f"This site will answer the study at {study.address}, whose fingerprint is {study.fingerprint}.")
    say(f"Send {site.card_path} to the coordinator. Its fingerprint is {site.card.fingerprint}.")
    say("Then give the cards.toml that comes back to `dpqr site trust`, and start `dpqr site run`.")


def _trust(arguments: argparse.Namespace) -> None:
    from flower_app.enrolment import Cards

    site = _site(arguments)
    for path, paper in zip(arguments.cards, site.trust(arguments.cards), strict=True):
        for card in paper.cards if isinstance(paper, Cards) else [paper]:
            if card != site.card:
                say(f"Trusting site {card.name!r}. Its fingerprint is {card.fingerprint}.")
        if isinstance(paper, Cards):
            say(f"The fingerprint of {path} is {paper.fingerprint}.")
            say("Compare it with each of those sites directly, not through the coordinator, before `dpqr site run`.")


def _check(arguments: argparse.Namespace) -> None:
    from dpqr_torch.cli.commands.check import report
    from flower_app.site.review import files_to_check

    report(files_to_check(_site(arguments), arguments.schema, arguments.response))


def _approve(arguments: argparse.Namespace) -> None:
    from dpqr_torch.privacy.approval import APPROVED
    from flower_app.site.review import decide

    print(*decide(_site(arguments), arguments.id, APPROVED), sep="\n")


def _decline(arguments: argparse.Namespace) -> None:
    from dpqr_torch.privacy.approval import DECLINED
    from flower_app.site.review import decide

    print(*decide(_site(arguments), arguments.id, DECLINED), sep="\n")


def _run(arguments: argparse.Namespace) -> None:
    with suppress(KeyboardInterrupt):
        from flower_app.launch.site import run_site

        run_site(_site(arguments), say)
    say("Stopped.")


def _status(arguments: argparse.Namespace) -> None:
    from flower_app.site.overview import describe

    print(describe(_site(arguments)))
