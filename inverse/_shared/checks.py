"""Checks of arguments, so that every function refuses bad ones in the same words."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def checked_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return `value` as a finite float above 0, or raise an error. With `allow_zero`, 0 is allowed too."""
    if not isinstance(value, Real) and not (isinstance(value, np.ndarray) and value.ndim == 0):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    result = float(value)
    if not (math.isfinite(result) and (result > 0 or (allow_zero and result == 0))):
        raise ValueError(f"{name} must be {'zero or ' * allow_zero}positive and finite, not {value}")
    return result


def checked_count(name: str, value: Any, *, minimum: int = 0) -> int:
    """Return `value` as an int no smaller than `minimum`, or raise an error."""
    if not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def checked_choice(name: str, value: Any, known: Collection[str]) -> str:
    """Return `value` if it is one of the strings `known`, or raise an error that lists them."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"unknown {name} {value!r}; the known ones are {', '.join(known)}")
    return value


def checked_real_array(name: str, value: Any) -> np.ndarray:
    """Return `value` as a non-empty array of real numbers, keeping its dtype, or raise an error."""
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass its real and imaginary parts, or its magnitude")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of numbers, not of {array.dtype}")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    return array
