"""What reading did to a file, as text for its holder. It is exact, and no run uses it."""

from __future__ import annotations

from dpqr_torch.results.summary import printable, text_table
from dpqr_torch.sites import SiteInfo, listing
from dpqr_torch.tables.encoding import Encoder

_LONGEST_EXAMPLE = 30


def describe_findings(site: SiteInfo, encoder: Encoder) -> str:
    rows, notes = [], []
    for name, found in encoder.findings.items():
        counts = [found.missing, found.clipped, len(found.unknown)]
        if any(counts):
            rows.append([name, *(f"{count:,}" for count in counts)])
        if len(found.unknown):
            commonest = found.unknown.map(str).value_counts()
            examples = listing([cell[:_LONGEST_EXAMPLE] for cell in commonest.index], most=5)
            notes.append(f"In {name!r}, not {'a declared level' if found.category else 'a number'}: {examples}")
        if site.rows and found.missing + len(found.unknown) == site.rows:
            notes.append(f"{name!r} has no usable value.")
    if encoder.sheet.guessed_encoding:
        notes.append("The file is not UTF-8, so it was read as Windows-1252.")
    return "\n".join(
        [
            f"{printable(site.name)}: {site.rows:,} rows, and {len(site.columns):,} columns for the model",
            *([text_table(["column", "missing", "clipped", "unknown"], rows)] if rows else []),
            f"{len(encoder.findings) - len(rows):,} of the {len(encoder.findings):,} columns read are complete.",
            *notes,
        ]
    )
