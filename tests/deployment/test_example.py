"""The example, as a user runs it."""

import os
import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "deployment" / "run.py"


@pytest.mark.deployment
@pytest.mark.long
def test_the_example_fits_three_sites_and_cleans_up(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    with (tmp_path / "output").open("w") as output:
        example = subprocess.Popen(
            [sys.executable, EXAMPLE], env={**os.environ, "TMPDIR": str(scratch)}, stdout=output, stderr=output
        )
    family = set()
    while example.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family.update(psutil.Process(example.pid).children(recursive=True))
        time.sleep(1)
    shown = (tmp_path / "output").read_text()
    assert example.returncode == 0, shown
    assert float(re.search(r"^age +(\S+)", shown, re.MULTILINE)[1]) == pytest.approx(20, abs=2)
    assert "Secure noise" in shown
    assert "Runs charged: 1" in shown
    assert "with its share of the noise" in shown
    assert "masked with 'south', 'west'" in shown
    assert len(family) > 8
    assert not [process for process in family if process.is_running() and process.status() != psutil.STATUS_ZOMBIE]
    assert not list(scratch.iterdir())
