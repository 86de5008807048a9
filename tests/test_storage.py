"""An output keeps its mode and its link, and destroys nothing that cost budget."""

import os
import shutil
import stat
from pathlib import Path

import pytest

from dpqr_torch import InputError, load
from dpqr_torch.cli import main
from dpqr_torch.storage import check_writable, replacing, write_whole

STORED = Path(__file__).parent / "stored"

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_file_keeps_its_mode_and_a_link_stays_a_link(mode):
    Path("real").touch()
    Path("real").chmod(mode)
    Path("link").symlink_to("real")
    write_whole(Path("link"), "new")
    assert Path("link").is_symlink()
    assert (Path("real").read_text(), stat.S_IMODE(Path("real").stat().st_mode)) == ("new", mode)


def test_a_pipe_is_written_to():
    os.mkfifo("pipe")
    check_writable(Path("pipe"))
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_whole(Path("pipe"), "new")
        assert reader.read() == "new"
    assert Path("pipe").is_fifo()


def test_a_failed_write_leaves_the_old_file():
    Path("file").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(Path("file")) as draft:
        draft.write(bytes(1 // 0))
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"file": "old"}


@pytest.mark.parametrize("name", ["x" * 300, "loop", "dangling", "nowhere/file", "."], ids=lambda name: name[:12])
def test_a_name_that_cannot_be_written_is_refused_first(name):
    Path("loop").symlink_to("loop")
    Path("dangling").symlink_to("nowhere/file")
    with pytest.raises(InputError, match="cannot write"):
        check_writable(Path(name))


@pytest.mark.parametrize("stem", ["result", "r" * 250], ids=["short", "longest"])
def test_a_fit_keeps_every_earlier_result(stem, site_files, capsys):
    seen = []
    for level in ("0.2", "0.5", "0.5", "0.8"):
        flags = ["--response", "cost", "--max-nonzero", "0", "--epsilon", "1", "--seed", "0", "--out", f"{stem}.json"]
        assert main(["fit", site_files[1], "--quantile", level, *flags]) == 0
        seen.append(load(f"{stem}.json").intercept_)
    assert [load(path).intercept_ for path in sorted(Path().iterdir())] == [seen[0], seen[1], seen[3]]
    assert f"{stem[:200]}.2.json" in capsys.readouterr().err


def test_a_report_destroys_no_result_and_no_ledger(capsys):
    for kind in ("result", "ledger"):
        shutil.copy(STORED / f"{kind}-v1.json", f"{kind}.json")
    assert main(["report", str(STORED / "result-v1.json"), "--out", "ledger.json"]) == 2
    assert "would overwrite the ledger" in capsys.readouterr().err
    assert main(["report", str(STORED / "result-v1.json"), "--out", "result.json"]) == 0
    assert Path("result.1.json").read_bytes() == (STORED / "result-v1.json").read_bytes()
