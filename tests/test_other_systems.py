"""Stand-ins for what Windows and macOS document of files and processes. Neither system is run here."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from dpqr_torch import storage
from dpqr_torch.cli import main
from dpqr_torch.tables.cache import cached_table
from flower_app.launch import processes
from flower_app.launch.family import MARK, Family

pytestmark = [
    pytest.mark.usefixtures("in_empty_folder"),
    pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins read Linux's list of mapped files"),
]
WAIT = [sys.executable, "-S", "-c", "import sys; sys.stdin.read()"]


@pytest.fixture
def windows(monkeypatch):
    """A file that is open or mapped can be neither replaced nor deleted. Return the refused calls."""
    refused = []

    def guarded(call):
        def unless_in_use(*paths, **options):
            own = psutil.Process()
            in_use = {file.path for file in [*own.open_files(), *own.memory_maps()]}
            if in_use & set(map(os.path.abspath, paths)):
                refused.append(paths)
                raise PermissionError(errno.EACCES, "Access is denied")
            return call(*paths, **options)

        return unless_in_use

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(storage, "sys", SimpleNamespace(platform="win32"))
    return refused


def test_a_new_schema_or_file_replaces_no_mapped_cache(windows):
    def rows(schema):
        return cached_table("a", Path("a.csv"), "y", schema, Path())[0].rows(["x"]).x

    Path("a.csv").write_text("x,y\n5,1\n")
    rows(None)
    mapped = rows(None)
    assert rows("columns.x.bounds = [0, 2]").tolist() == [[2]]
    Path("a.csv").write_text("x,y\n70,1\n")
    assert (rows(None).tolist(), mapped.tolist()) == ([[70]], [[5]])
    assert windows
    del mapped
    rows("columns.x.bounds = [0, 3]")
    assert len(list(Path().glob("*.cache"))) == 1


def test_a_write_waits_for_a_reader_and_fails_whole_if_it_stays(windows, monkeypatch):
    (path := Path("status.json")).write_text("old")
    with path.open() as reader:
        monkeypatch.setattr(storage.time, "sleep", lambda seconds: reader.close())
        storage.write_whole(path, "new")
    assert (len(windows), path.read_text()) == (1, "new")
    monkeypatch.setattr(storage, "_BUSY_SECONDS", 0.05)
    with path.open(), pytest.raises(PermissionError):
        storage.write_whole(path, "newer")
    assert {file.name: file.read_text() for file in Path().iterdir()} == {"status.json": "new"}


@pytest.mark.parametrize("supported", [True, False])
def test_macos_is_asked_to_empty_the_drives_cache(monkeypatch, supported):
    calls = []

    def control(descriptor, command):
        if not supported:
            raise OSError(errno.ENOTSUP, "Operation not supported")
        calls.append(command)

    monkeypatch.setattr(storage, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("plain"))
    storage.write_whole(Path("ledger.json"), "charged")
    assert calls == ["full" if supported else "plain"] * 2  # the file, then its folder


@pytest.mark.parametrize(("system", "warning"), [("linux", ""), ("win32", "Windows ignores"), ("fat", "The disk of")])
def test_status_says_where_secrets_cannot_be_kept_to_their_owner(system, warning, monkeypatch, capsys):
    Path("a.csv").write_text("x,y\n1,2\n")
    assert main(["study", "init", "study", "--host", "127.0.0.1", "--port", "9"]) == 0
    flags = "--invitation study/invitation.toml --name north --data a.csv --total-epsilon 1"
    assert main(["site", "init", "north", *flags.split()]) == 0
    monkeypatch.setattr(storage, "sys", SimpleNamespace(platform=system))
    if system == "fat":
        create = os.open
        monkeypatch.setattr(os, "open", lambda path, flags, mode=0, **options: create(path, flags, 0o777, **options))
    capsys.readouterr()
    assert main(["site", "status", "north"]) == 0
    shown = capsys.readouterr().out
    assert warning in shown
    assert ("ignores file modes" in shown) == bool(warning)


def test_an_older_process_is_not_taken_for_the_child_of_a_member_that_got_its_parents_id(monkeypatch):
    with subprocess.Popen(WAIT, stdin=subprocess.PIPE) as stranger:
        with subprocess.Popen(WAIT, stdin=subprocess.PIPE, env={MARK: (mark := str(Path.cwd()))}) as member:
            parent_id, created = psutil.Process.ppid, psutil.Process.create_time

            def stale_parent(process):
                return member.pid if process.pid == stranger.pid else parent_id(process)

            def long_ago(process):
                return created(process) - 60 if process.pid == stranger.pid else created(process)

            monkeypatch.setattr(psutil.Process, "ppid", stale_parent)
            monkeypatch.setattr(psutil.Process, "create_time", long_ago)
            family = Family(mark)
            family.track()
            family.kill()
            assert member.wait(10) != 0
        assert stranger.poll() is None


def test_windows_children_get_a_console_and_a_group_of_their_own(monkeypatch):
    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "CREATE_NO_WINDOW", 0x8000000, raising=False)
    assert processes._detached() == {"creationflags": 0x8000200}
