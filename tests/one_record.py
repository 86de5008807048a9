"""Neighbouring inputs, which differ in one raw record, and what must hold between them.

The property test and the fuzzing benchmark share these.
"""

import csv
import io
import warnings
from dataclasses import dataclass

import numpy as np
import openpyxl
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from dpqr_torch import InputError, Schema
from dpqr_torch.tables.files import SiteFiles

ORDINARY = {
    "cost": ["12", "80.5", "1700000001", "", "0.1"],
    "dose": ["0.25", "-3", "NA", "1e3", "7"],
    "plan": ["basic", "Gold", "złoty", "", "1"],
    "seen": ["2024-01-31", "1999-12-01", ""],
    "note": ["ok", "fine", 'wound 2"', "pain, mild", "", "Secret", "one\ntwo", "a;b"],
    "site": ["north", "north", "south"],
    "who": ["1", "2", "17", "P-3", "9007199254740992", "9007199254740993"],
    "weight": ["1", "2500.5", "0", "", "-3"],
}
ALONE = "Secret 7"  # a person with one row, who can be replaced by anyone new
TAKEN = {float(who) for who in ORDINARY["who"] if who.isdigit()}
HOSTILE = [
    *('"', '""', '"big', 'big"', '"a"b', ' "', '", ', "'", "\\", "\n", "a\nb", "\r", "a\r\nb", "\n\n"),
    *(",", ";", "\t", "|", "cost", "cost;HIV", "cost,HIV", "HIV|cost", "cost\tHIV", "sep=;", "```", "#", "Total"),
    *("\0", "\x1a", "\x1b[2J", "\x0b", "\x85", "\u2028", "\ufeff", "\xa0", "é", "😀", " ", "", "x" * 300),
    *("1,5", "1.234", "1,234", "1 234,5", "$5", "€1,234", "12%", "(3)", "yes", "true", ".a", "-0", "+.5", "0x10"),
    *("1e400", "nan", "nan(1)", "-inf", "9007199254740993", "9" * 400, "-99.9", "=1+1", "31/02/2024", "99999-01-01"),
    *("basic", "GOLD.", "bronze", "2", "5", "2024-02-29T01:02:03Z"),
]


@dataclass
class Outcome:
    """All that reading gives. `public` holds the names, the counts and the warnings."""

    public: tuple
    rows: np.ndarray


def outcome(read, secret=True):
    """Return what `read` makes of an input, or None if it refuses. A refusal must not quote a `secret` cell."""
    with warnings.catch_warnings(record=True, action="always") as seen:
        try:
            tables = read()
        except InputError as refusal:
            assert not (secret and ("Secret" in str(refusal) or "HIV" in str(refusal))), refusal
            return None
    parts = [table.rows(table.info.columns) for table in tables]
    with np.errstate(all="ignore"):
        rows = np.concatenate([np.c_[_dense(part.x), _dense(part.y), _design(part)] for part in parts])
        rows = np.where(np.isfinite(rows), rows, np.inf)
    return Outcome(([table.info for table in tables], [str(warning.message) for warning in seen]), rows)


def check_neighbours(first, second):
    """Fail unless one of them was refused, or they differ in one encoded row and nothing else."""
    if first is not None and second is not None:
        assert first.public == second.public
        assert (first.rows != second.rows).any(1).sum() <= 1


def _design(part):
    """Return each row's weight, and the first row of its person."""
    persons = np.arange(len(part)) if part.persons is None else part.persons
    _, first, among = np.unique(persons, return_index=True, return_inverse=True)
    return np.c_[np.ones(len(part)) if part.weights is None else part.weights, first[among]]


def _dense(values):
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values).astype(float)


def number(cell):
    try:
        return float(cell)
    except ValueError:
        return None


def write_workbook(rows, path):
    book = openpyxl.Workbook()
    for row in rows:
        cells = [(ILLEGAL_CHARACTERS_RE.sub("?", cell), number(cell)) for cell in row]
        book.active.append([value if value is not None and np.isfinite(value) else text for text, value in cells])
    book.save(path)


@dataclass
class Neighbours:
    """A table of text, and the same with record number `at` replaced by `hostile`."""

    header: list
    records: list
    at: int
    hostile: list
    schema: str

    @classmethod
    def draw(cls, rng, dates=True):
        names = ["dose", "plan", "note", "site", "who", "weight", *["seen"] * dates]
        header = ["cost", *rng.sample(names, rng.choice([0, 1, 2, 3, 4, len(names)]))]
        rng.shuffle(header)
        palette = {name: rng.sample(ORDINARY[name], rng.randint(2, len(ORDINARY[name]))) for name in header}
        size = rng.choice([2, 3, 6, 70])  # the last reaches past the rows in which a header is sought
        records = [[rng.choice(palette[name]) for name in header] for _ in range(size)]
        records = [row if any(row) else [cell or "NA" for cell in row] for row in records]
        at = rng.choice([0, size - 1, rng.randrange(size)])
        if "who" in header and rng.random() < 0.5:
            records[at][header.index("who")] = ALONE
        hostile = list(records[at])
        while hostile == records[at] or not any(cell.strip('" \t\r\n\x0b\x85\u2028\xa0,;|`\x1a') for cell in hostile):
            for place in rng.sample(range(len(header)), rng.choice([1, 1, len(header)])):
                odd = "".join(rng.choices(HOSTILE, k=rng.choice([1, 1, 2])))
                own = records[at][place]
                if header[place] == "site" or (header[place] == "who" and own != ALONE):  # it stays whose it is
                    odd = rng.choice(["0" + own, own + ".0", own + "e0"]) if own.isdigit() else own.swapcase() + " "
                hostile[place] = ALONE + odd if own == ALONE and number(odd) in TAKEN else odd
        declared = {"plan": {"levels": ["basic", "gold", "złoty", 1]}, "seen": {"date": "%d/%m/%Y"}}
        schema = {
            "missing": [-99.9],
            "ignore": ["note"],
            "unreadable": rng.choice(["refuse", "missing"]),
            "columns": {name: rule for name, rule in declared.items() if name in header},
            "person": {"column": "who"} if "who" in header else {},
            "weight": {"column": "weight"} if "weight" in header else {},
            **rng.choice([{}, {}, {"decimal": "."}]),
        }
        return cls(header, records, at, hostile, Schema(schema).to_toml())

    @property
    def replaced(self):
        return [self.hostile if at == self.at else row for at, row in enumerate(self.records)]

    def read(self, path, secret=True):
        site = "site" if "site" in self.header else None
        return outcome(SiteFiles((path,), "cost", site, self.schema).read, secret)

    def texts(self, rng):
        """Return both as delimited text, from a writer that quotes as it should or from one that hardly does."""
        delimiter, end = rng.choice(",,;\t|"), rng.choice(["\n", "\n", "\r\n", "\r"])
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        careless = rng.random() < 0.8 and "site" not in self.header  # or the record could move to another site
        top = rng.choice(["", "", "Cost" + end, "Spending by town" + end * 2]) if self.header[1:] else ""

        def quoted(row):
            csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting).writerow(row)
            return text.getvalue().removesuffix("\r\n")

        def line(row):
            bare = careless and not any(delimiter in cell or "\n" in cell for cell in row)
            return delimiter.join(row) if bare else quoted(row)

        lines = [line(row) for row in [self.header, *self.records]]
        other, raw = list(lines), "".join(self.hostile)
        # Unquoted, these would be two whole records, which no reader could tell from any other two.
        two_records = ("\n" in raw or "\r" in raw) and (delimiter in raw or len(self.header) == 1)
        other[self.at + 1] = delimiter.join(self.hostile) if careless and not two_records else quoted(self.hostile)
        return [top + end.join(table) + end for table in (lines, other)]


def covariates(path, **schema):
    """Return a file's covariates, a row for each."""
    (table,) = SiteFiles((path,), "cost", schema=Schema(schema).to_toml()).read()
    return table.rows(table.info.columns).x.T
