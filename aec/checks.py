"""The checks on arguments. Each returns a plain value, or raises an error that names it."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def checked_number(value: Any, name: str, kind: type, low: float, high: float) -> Any:
    """`value` as a plain `kind` (int or float), if it lies from `low` to `high`."""
    noun = "a whole number" if kind is int else "a number"
    wanted = f"{name} must be {noun} from {low:g} to {high:g}, not {value!r}"
    if not _is_a(Real, value):
        raise TypeError(wanted)
    if not low <= value <= high or (kind is int and value != int(value)):
        raise ValueError(wanted)
    return kind(value)


def checked_flag(value: Any, name: str) -> bool:
    """`value` as a plain bool. A string such as "no" is refused, as it would count as True."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def checked_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """`value` as a plain str, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
    return choices[choices.index(value)]


def positive(name: str, value: float, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is a finite number above zero."""
    if not _is_a(Real, value):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
        bound = "0 or more" if or_zero else "above 0"
        raise ValueError(f"{name} must be finite and {bound}, not {value}")
    return float(value)


def whole(name: str, value: int, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if not _is_a(Integral, value):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def vector(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as float64, if they are finite real numbers along one axis."""
    array = np.atleast_1d(values)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim != 1:
        raise ValueError(f"{name} must have one dimension, not shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(np.float64, copy=False)


def _is_a(kind: type, value: Any) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
