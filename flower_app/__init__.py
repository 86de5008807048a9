"""dpqr-torch on Flower. This package only moves messages: the fit itself is in `dpqr_torch`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flower_app.client import make_client_app
    from flower_app.coordinator.strategy import DPQRStrategy

__all__ = ["DPQRStrategy", "make_client_app"]
_HOMES = {"DPQRStrategy": "coordinator.strategy", "make_client_app": "client"}


def __getattr__(name: str) -> Any:
    """Load a name on first use, so that a client does not import the server's side."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
