"""Differentially private sparse quantile regression across sites.

Names load on first use, so that a client or `dpqr --help` never waits for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dpqr_torch.errors import InputError, PrivacyWarning, RunError
    from dpqr_torch.estimator import PrivateQuantileRegressor, load
    from dpqr_torch.functional import noisy_hard_threshold, pseudo_data
    from dpqr_torch.module import CheckLoss, SparseQuantileModel
    from dpqr_torch.schema import Schema
    from dpqr_torch.settings import PaperOptions

__version__ = "0.1.0"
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
_LIGHTEST_FIRST = ("errors", "schema", "settings", "functional", "estimator", "module")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _LIGHTEST_FIRST:
            module = import_module(f"{__name__}.{home}")
            if name in vars(module):
                return vars(module)[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
