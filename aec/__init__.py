"""A real-time acoustic echo canceller built on the TACLDM adaptive filter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aec.canceller import EchoCanceller
    from aec.filters.paper import TACLDM
    from aec.offline import cancel
    from aec.stats import Stats

__all__ = ["TACLDM", "EchoCanceller", "Stats", "cancel"]

# Loaded on first use, so that `aec --help` does not wait for numba.
_HOMES = {
    "EchoCanceller": "aec.canceller",
    "Stats": "aec.stats",
    "TACLDM": "aec.filters.paper",
    "cancel": "aec.offline",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'aec' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
