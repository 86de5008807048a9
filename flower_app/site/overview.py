"""`dpqr site status`."""

from __future__ import annotations

from collections import deque

from dpqr_torch.engine.resuming import is_held
from dpqr_torch.privacy.approval import Approvals
from dpqr_torch.privacy.consent import Consent
from dpqr_torch.privacy.lasting import epsilon_left, person_column, unit_name
from dpqr_torch.storage import privacy_caveat
from flower_app.site import own_check, review, rules
from flower_app.site.connection import connection_state
from flower_app.site.folder import Site
from flower_app.site.journal import shown

_LOG_LINES = 5


def describe(site: Site) -> str:
    consent, study, context = site.check(), site.invitation, site.context()
    state = f"is running, and {connection_state(site)}" if is_held(site.home) else "is not running"
    account = None if consent.ledger is None else consent.ledger.read()
    if (column := consent.person_column or person_column(consent.schema)) is not None:
        unit = f"each {unit_name('person', column)}, which the rules demand"
    else:
        unit = f"each {account.unit}" if account and account.unit else "rows or persons, as a run asks"
    lines = [
        f"Site {site.card.name!r} {state}.",
        f"Study:  {study.address}, fingerprint {study.fingerprint}",
        f"Card:   fingerprint {site.card.fingerprint}",
        f"Noise:  {_noise(consent)}",
        f"Masks:  {_masks(consent)}",
        f"Unit:   {shown(unit)}",
    ]
    if caveat := privacy_caveat(site.folder):
        lines.append(f"Files:  {caveat}")
    if account is None:
        lines.append("Budget: no ledger, so no limit")
    else:
        left = epsilon_left(account.rho_left(), account.delta) if account.runs else account.epsilon
        lines.append(f"Budget: epsilon = {left:g} left of {account.epsilon:g}. Runs charged: {len(account.runs)}")
    if consent.max_epsilon is not None:
        lines.append(f"Cap:    epsilon = {consent.max_epsilon:g} for one run")
    unfinished = [f"{progress.run[:8]} in round {progress.round}" for progress in consent.unfinished()]
    lines.append(f"Runs under way or unfinished: {', '.join(unfinished) or 'none'}")
    lines += _latest_check(consent) + _waiting(site, consent)
    if (log := rules.log_path(context)) is not None and log.exists():
        with log.open(encoding="utf-8", errors="replace") as file:
            lines += ["", f"The end of {log}:", *(line.rstrip("\n") for line in deque(file, _LOG_LINES))]
    return "\n".join(lines)


def _noise(consent: Consent) -> str:
    if consent.trust_coordinator:
        return (
            "the coordinator may add it, and then sees exact totals. "
            "To send no exact sum, set trust-coordinator = false in site.toml"
        )
    if consent.allow_seeded:
        return "this site adds it, but accepts a seed, with which the coordinator can take it off"
    if consent.trusted_keys is None:
        return "this site adds all of it, and sends no exact sum. With `dpqr site trust` it would add only a share"
    return "this site adds it, and sends no exact sum. It shares the noise with the sites whose cards it holds"


def _masks(consent: Consent) -> str:
    if consent.require_masks:
        sentences = ["required"]
    elif consent.hides_sums and consent.trust_coordinator:
        sentences = ["required for exact sums"]
    else:
        sentences = ["used when a run asks for them"]
    if consent.trusted_keys is not None:
        sentences.append(f"It holds the cards of {len(consent.trusted_keys) - 1} trusted sites")
    if consent.hides_sums and consent.allow_site_sums:
        sentences.append("Sums by site are allowed")
    return ". ".join(sentences)


def _latest_check(consent: Consent) -> list[str]:
    if (found := own_check.latest(consent.folder)) is None:
        return []
    heading = f"This site's file under run {found.run[:8]}, for response {found.response!r}. It stays here:"
    return ["", shown(heading), *(f"  {shown(line)}" for line in found.with_values)]


def _waiting(site: Site, consent: Consent) -> list[str]:
    if not consent.approve_runs:
        return []
    lines = []
    for proposal in Approvals(consent.folder).show_waiting():
        lines += ["", f"Run {proposal.terms.run[:8]} waits for `dpqr site approve` or `dpqr site decline`:"]
        lines += review.describe(site, consent, proposal)
    return lines or ["", "Each run needs this site's approval. There is none to decide on now."]
