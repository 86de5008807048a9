"""`dpqr site status`."""

from __future__ import annotations

from collections import deque

from dpqr_torch.engine.resuming import is_held
from dpqr_torch.privacy.lasting import epsilon_left, person_column, unit_name
from dpqr_torch.storage import privacy_caveat
from flower_app.site import rules
from flower_app.site.connection import connection_state
from flower_app.site.folder import Site
from flower_app.site.journal import shown

_LOG_LINES = 5


def describe(site: Site) -> str:
    consent, study, context = site.check(), site.invitation, site.context()
    state = f"is running, and {connection_state(site)}" if is_held(site.home) else "is not running"
    masks = "required" if consent.require_masks else "used when a run asks for them"
    if (peers := rules.peer_keys(context)) is not None:
        masks += f", and only with the {len(peers) - 1} trusted sites"
    if consent.require_masks and consent.allow_site_sums:
        masks += ". Sums by site are allowed"
    account = None if consent.ledger is None else consent.ledger.read()
    if (column := consent.person_column or person_column(consent.schema)) is not None:
        unit = f"each {unit_name('person', column)}, which the rules demand"
    else:
        unit = f"each {account.unit}" if account and account.unit else "rows or persons, as a run asks"
    lines = [
        f"Site {site.card.name!r} {state}.",
        f"Study:  {study.address}, fingerprint {study.fingerprint}",
        f"Card:   fingerprint {site.card.fingerprint}",
        f"Masks:  {masks}",
        f"Unit:   {shown(unit)}",
    ]
    if caveat := privacy_caveat(site.folder):
        lines.append(f"Files:  {caveat}")
    if account is None:
        lines.append("Budget: no ledger, so no limit")
    else:
        left = epsilon_left(account.rho_left(), account.delta) if account.runs else account.epsilon
        lines.append(f"Budget: epsilon = {left:g} left of {account.epsilon:g}. Runs charged: {len(account.runs)}")
    unfinished = [f"{progress.run[:8]} in round {progress.round}" for progress in consent.unfinished()]
    lines.append(f"Runs under way or unfinished: {', '.join(unfinished) or 'none'}")
    if (log := rules.log_path(context)) is not None and log.exists():
        with log.open(encoding="utf-8", errors="replace") as file:
            lines += ["", f"The end of {log}:", *(line.rstrip("\n") for line in deque(file, _LOG_LINES))]
    return "\n".join(lines)
