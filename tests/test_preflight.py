"""A library that would fail in mid-run is found first."""

import sys

import cvxpy
import pytest

from dpqr_torch import InputError
from dpqr_torch.engine.preflight import check_needs
from dpqr_torch.settings import Settings


@pytest.mark.parametrize("asked", [{"inference": "selected"}, {"contrasts": {"a": {"a": 1}}}])
def test_a_missing_solver_is_named(asked, monkeypatch):
    check_needs(Settings(**asked, method="paper"))
    monkeypatch.setattr(cvxpy, "HIGHS", "ABSENT")
    check_needs(Settings(**asked))  # only CLIME needs it
    with pytest.raises(InputError, match=r"cannot give intervals.*ABSENT"):
        check_needs(Settings(**asked, method="paper"))


@pytest.mark.parametrize(
    ("module", "needless", "needing"),
    [("scipy.special", {}, {"inference": "all"}), ("opendp.measurements", {"random_state": 0}, {})],
)
def test_only_what_the_run_needs_is_asked_for(module, needless, needing, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    check_needs(Settings(**needless))
    with pytest.raises(InputError, match=module):
        check_needs(Settings(**needing))
