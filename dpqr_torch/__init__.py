"""Differentially private sparse quantile regression across sites.

Names load on first use, so that a client or `dpqr --help` never waits for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dpqr_torch.version import __version__ as __version__

if TYPE_CHECKING:
    from dpqr_torch.errors import InputError, PrivacyWarning, RunError
    from dpqr_torch.estimator import PrivateQuantileRegressor, load
    from dpqr_torch.functional import noisy_hard_threshold, pseudo_data
    from dpqr_torch.module import CheckLoss, SparseQuantileModel
    from dpqr_torch.schema import Schema
    from dpqr_torch.settings import PaperOptions

__all__ = [
    "CheckLoss",
    "InputError",
    "PaperOptions",
    "PrivacyWarning",
    "PrivateQuantileRegressor",
    "RunError",
    "Schema",
    "SparseQuantileModel",
    "load",
    "noisy_hard_threshold",
    "pseudo_data",
]
_HOMES = {
    "errors": ("InputError", "PrivacyWarning", "RunError"),
    "estimator": ("PrivateQuantileRegressor", "load"),
    "functional": ("noisy_hard_threshold", "pseudo_data"),
    "module": ("CheckLoss", "SparseQuantileModel"),
    "schema": ("Schema",),
    "settings": ("PaperOptions",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
