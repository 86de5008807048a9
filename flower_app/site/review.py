"""What a site's operator sees of the runs that wait for approval, and what they decide."""

from __future__ import annotations

from pathlib import Path

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.approval import Approvals, Proposal
from dpqr_torch.privacy.consent import Consent
from dpqr_torch.privacy.lasting import person_column, unit_name
from dpqr_torch.privacy.terms import Terms, response_of
from dpqr_torch.results.summary import printable
from dpqr_torch.schema import schema_text, with_design
from dpqr_torch.sites import listing
from dpqr_torch.tables.audit import check_file
from dpqr_torch.tables.files import SiteFiles
from flower_app.site import own_check, rules
from flower_app.site.folder import Site
from flower_app.site.journal import Journal


def describe(site: Site, consent: Consent, proposal: Proposal) -> list[str]:
    """Return all that an approval covers, and what the site's file is like under it. Nothing is cut short."""
    terms = proposal.terms
    column = person_column(terms.schema)
    unit = "row" if column is None else unit_name("person", column)
    others = [name for name in terms.partners if name != consent.site]
    lines = [
        f"Asked by: {terms.asker!r}, as the coordinator says, at {proposal.time}",
        f"Response: {terms.response!r}",
        f"Columns:  {_columns(site, terms)}",
        f"Settings: {terms.question}",
        f"Cost:     epsilon = {terms.epsilon:g} and delta at most {terms.delta:.3g}, for each {unit}",
        f"Sites:    {terms.sites}. The others are {listing(others, len(others)) or 'none, or not named'}",
        f"Noise:    {_noise(consent, terms)}",
        "Schema:" if terms.schema else "Schema:   none, so every column is read as a number",
        *(f"  | {line}" for line in (terms.schema or "").splitlines()),
        "Your file under it, which stays here:",
        *(f"  {line}" for line in check_file(site.data, terms.response, terms.schema).lines(values=True)),
    ]
    return [f"  {printable(line)}" for line in lines]


def decide(site: Site, run: str | None, state: str) -> list[str]:
    """Approve or decline a run, and return what to tell the operator."""
    consent = site.check()
    proposal = Approvals(consent.folder).decide(run, state)
    Journal(rules.log_path(site.context()), proposal.terms.run).write(f"{state} by the site's operator")
    return [f"Run {proposal.terms.run[:8]} is {state}.", *describe(site, consent, proposal)]


def files_to_check(site: Site, schema: Path | None, response: str) -> SiteFiles:
    """Return the site's file under `schema`. By default it is that of the run that waits, or of the latest one."""
    consent = site.check()
    waiting = Approvals(consent.folder).show_waiting() if schema is None else []
    last = waiting[-1].terms if waiting else own_check.latest(consent.folder)
    default = consent.schema if last is None else last.schema
    text = default if schema is None else schema_text(schema)
    if consent.person_column is not None and person_column(text) is None:
        text = with_design(text, person=consent.person_column)
    if not (response := response_of(response, text) or (last.response if last else "")):
        raise InputError("no run has named a response yet, so give --response, or a --schema that names it")
    return SiteFiles((site.data,), response, None, text)


def _columns(site: Site, terms: Terms) -> str:
    try:
        columns = SiteFiles((site.data,), terms.response, None, terms.schema).read_file(0).info.columns
    except InputError:
        return "unknown, because the file cannot be read for this run"
    return listing(columns, len(columns)) or "none"


def _noise(consent: Consent, terms: Terms) -> str:
    if not terms.private:
        return "NONE"
    if terms.site_noise:
        who = "the sites'. This one adds " + ("its share" if consent.may_share(terms) else "the whole noise")
    elif terms.masked and not terms.by_site:
        who = "the coordinator's. It will see EXACT TOTALS"
        if consent.gives_site_sums:
            who += ", and may see this site's own EXACT COUNT of complete rows"
    else:
        who = "the coordinator's. It will see EXACT SUMS OF THIS SITE"
    return f"{who}. SEEDED, so it can be taken off" if terms.seeded else who
