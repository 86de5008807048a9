"""A site's check of its own file under a run's schema. It is exact, so it goes to the site's log and status alone."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.storage import parse_stored, write_stored
from flower_app.site.journal import Journal

_KIND, _VERSION, _FILE = "file-check", 1, "check.json"


@dataclass(frozen=True)
class LatestCheck:
    """What the file was like when the site was last greeted. `stamp` tells whether the file has changed since."""

    run: str
    response: str
    schema: str | None
    stamp: list[int]
    for_log: list[str]
    with_values: list[str]


def latest(folder: Path) -> LatestCheck | None:
    try:
        return LatestCheck(**parse_stored((folder / _FILE).read_bytes(), folder / _FILE, _KIND, _VERSION))
    except (FileNotFoundError, InputError, TypeError):  # it only saves reading the file again
        return None


def note(path: Path, terms: Terms, folder: Path, journal: Journal) -> None:
    """Check the file for this run, and log what was found. Nothing that it finds changes the site's reply."""
    try:
        status, known = path.stat(), latest(folder)
        asked = terms.response, terms.schema, [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        if known is not None and (known.response, known.schema, known.stamp) == asked:
            lines = known.for_log, known.with_values
        else:
            from dpqr_torch.tables.audit import check_file

            found = check_file(path, terms.response, terms.schema)
            lines = found.lines(), found.lines(values=True)
        write_stored(folder / _FILE, _KIND, _VERSION, asdict(LatestCheck(terms.run, *asked, *lines)))
    except Exception as failure:
        journal.write(f"own check: it failed with {type(failure).__name__}")
        return
    for line in lines[0]:
        journal.write(f"own check: {line}")
