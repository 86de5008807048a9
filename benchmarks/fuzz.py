"""Fuzzes the reading of text and grids: `python benchmarks/fuzz.py [seconds] [first seed]`.

A case fails if reading crashes or hangs, if one replaced record reaches another row, a name or a count, or if
Arrow and the csv module read a text differently. Each failure is printed with its seed.
"""

import random
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import numpy as np

from dpqr_torch.tables import delimited, readers

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from one_record import HOSTILE, Neighbours, check_neighbours, write_workbook

HANG_SECONDS = 5  # of processor time


def one_record(rng: random.Random, folder: Path) -> bool:
    tables, path, outcomes = Neighbours.draw(rng), folder / "site.csv", []
    for text in tables.texts(rng):
        path.write_bytes(text.encode())
        outcomes.append(tables.read(path))
    check_neighbours(*outcomes)
    return None not in outcomes


def one_worksheet_row(rng: random.Random, folder: Path) -> bool:
    tables, path, outcomes = Neighbours.draw(rng), folder / "site.xlsx", []
    title = rng.choice([[], [["Cost"]]]) if tables.header[1:] else []
    for records in (tables.records, tables.replaced):
        write_workbook([*title, tables.header, *records], path)
        outcomes.append(tables.read(path))
    check_neighbours(*outcomes)
    return None not in outcomes


def damaged_text(rng: random.Random, folder: Path) -> bool:
    """Damage a text anywhere, then read it with Arrow where that is allowed, and with the csv module alone."""
    tables, path = Neighbours.draw(rng), folder / "site.csv"
    data = bytearray(rng.choice(tables.texts(rng)).encode(rng.choice(["utf-8"] * 6 + ["utf-8-sig", "utf-16"])))
    for _ in range(rng.choice([0, 1, 1, 2, 8])):
        at = rng.randrange(len(data) + 1)
        piece = rng.choice([rng.choice(HOSTILE).encode(), rng.randbytes(1), b"", data[max(0, at - 20) : at]])
        data[at : at + rng.choice([0, 0, 1, 9])] = piece * rng.choice([1] * 30 + [2, 3, 100_000 // (len(piece) + 1)])
    path.write_bytes(data)
    with patch.object(delimited, "plain_columns", lambda block, header: None):
        slow = tables.read(path, secret=False)
    fast = tables.read(path, secret=False)
    assert (slow is None) == (fast is None)
    if slow is not None:
        assert slow.public == fast.public
        np.testing.assert_array_equal(slow.rows, fast.rows)
    return slow is not None


class Hang(BaseException):
    pass


def hang(*_: object) -> None:
    raise Hang


def unmasked(reader, crashes: list[str]):
    """The product reports any crash of a reader as a damaged file, so note it on its way out."""

    def read(*arguments):
        try:
            return reader(*arguments)
        except readers.InputError:
            raise
        except Exception:
            crashes.append(traceback.format_exc())
            raise

    return read


def main(seconds: float = 300, seed: int = 0) -> int:
    signal.signal(signal.SIGVTALRM, hang)
    tried, accepted, failed, crashes = Counter(), Counter(), Counter(), []
    ours = {ending: unmasked(readers._READERS[ending], crashes) for ending in (".csv", ".xlsx")}
    with tempfile.TemporaryDirectory() as folder, patch.dict(readers._READERS, ours):
        while time.process_time() < seconds:
            rng = random.Random(seed)
            (case,) = rng.choices([one_record, damaged_text, one_worksheet_row], [12, 12, 1])
            top, size = rng.choice([(50, 2**20), (5, 2**20), (5, 100)])  # small, so that Arrow sees most records
            signal.setitimer(signal.ITIMER_VIRTUAL, HANG_SECONDS)
            try:
                with patch.multiple(delimited, HEADER_WITHIN=top, _BLOCK=size, _BLOCK_FOR_A_COLUMN=0):
                    accepted[case.__name__] += case(rng, Path(folder))
                assert not crashes, crashes.pop()
            except (Exception, Hang):
                failed[case.__name__] += 1
                print(f"seed {seed}, {case.__name__}:\n{traceback.format_exc(-3)}", flush=True)
            crashes.clear()
            tried[case.__name__] += 1
            seed += 1
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    for name, count in tried.items():
        print(f"{name}: {count:,} cases, {accepted[name]:,} not refused, {failed[name]:,} failed")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
