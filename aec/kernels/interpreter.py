"""Runs kernels as plain Python: slowly, but with bounds checks and under a debugger."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

VARIABLE = "AEC_INTERPRET"


def is_enabled() -> bool:
    """Read when a kernel is bound, which is when a canceller is made."""
    return os.environ.get(VARIABLE, "0") not in ("", "0")


def bind(function: Callable[..., int | None], leading: tuple[Any, ...]) -> Callable[..., int]:
    def call(*integers: int) -> int:
        with np.errstate(all="ignore"):  # compiled code gives inf and NaN without a warning
            return int(function(*leading, *integers) or 0)

    return call
