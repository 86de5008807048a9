"""Finds out, before anything is spent, whether the libraries that a run loads late will work."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.settings import Settings


def check_needs(settings: Settings) -> None:
    """Load what this run will load, and solve one tiny programme if it will solve any."""
    if settings.random_state is None and math.isfinite(settings.epsilon):
        with _needed_for("secure noise"):
            import_module("opendp.measurements")
    if settings.inference or settings.contrasts:
        with _needed_for("intervals"):
            for module in ("pandas", "scipy.linalg", "scipy.special"):
                import_module(module)
            if settings.method == "paper":
                from dpqr_torch.protocol.inference.clime import clime

                clime(np.eye(2), 0.1)


@contextmanager
def _needed_for(purpose: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a broken installation can raise anything
        raise InputError(
            f"the installed libraries cannot give {purpose} ({type(error).__name__}: {error}). "
            "Install dpqr-torch again with pip, which brings what it needs"
        ) from None
