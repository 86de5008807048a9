"""A site's log for its officer: who asked for what, and what it cost. It holds no sum and no cell."""

from __future__ import annotations

import os
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.storage import flush_to_disk

_LONGEST_LINE = 1000


@dataclass(frozen=True)
class Journal:
    """Writes lines about `run`. Without a `path` it writes nothing."""

    path: Path | None
    run: str = ""

    def asked(self, terms: Terms) -> None:
        marks = {
            f"{terms.sites} sites": True,
            "masked": terms.masked,
            "the sites' noise": terms.site_noise,
            "NOT MASKED": not (terms.masked or terms.site_noise),
            "SUMS BY SITE": terms.by_site and not terms.site_noise,
            "seeded": terms.seeded,
            "NO NOISE": not terms.private,
            "resumed": terms.resumed,
        }
        kinds = ", ".join(mark for mark, holds in marks.items() if holds)
        self.write(
            f"asked by {terms.asker[:100]!r} ({kinds}) for response {terms.response[:100]!r}: {terms.question!r}"
        )
        if terms.schema is not None:
            self.write(f"under the schema {terms.schema!r}")

    def write(self, event: str) -> None:
        if self.path is None:
            return
        line = f"{datetime.now(UTC).isoformat(timespec='seconds')} run {self.run[:8] or '-':8} {shown(event)}\n"
        try:
            with open(self.path, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(line.encode())
                flush_to_disk(file)
        except OSError as error:
            raise InputError(f"cannot write the log {self.path}: {error.strerror}") from None


def shown(text: str) -> str:
    """Return text as one short line, so that the server's words cannot forge an entry or steer a terminal."""
    line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text[:_LONGEST_LINE])
    return f"{line}..." if len(text) > _LONGEST_LINE else line
