import pytest
from deployment.enrolled import Enrolled
from deployment.federation import Federation
from flwr.supercore.task_identity import TaskIdentity


@pytest.fixture
def in_process(monkeypatch):
    for name in ("_task_id", "_run_id", "_node_id"):  # without these, Flower builds no message
        monkeypatch.setattr(TaskIdentity, name, 1)
    monkeypatch.setattr("flower_app.coordinator.courier._SHORTEST_PAUSE", 0.0)


@pytest.fixture
def federation(in_process, tmp_path):
    return Federation(tmp_path, 2)


@pytest.fixture
def trio(in_process, tmp_path):
    """Three sites, which mask their sums."""
    return Federation(tmp_path, 3)


@pytest.fixture
def enrolled(in_process, in_empty_folder, monkeypatch, capsys):
    return Enrolled(monkeypatch, capsys)
