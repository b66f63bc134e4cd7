"""Converting results to another type, and warning when rounding or clipping loses signal."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .notes import Note, QualityWarning

_ADVICE = "a floating-point type keeps it: --dtype float32, or dtype= in Python"
_ROUNDED = QualityWarning(f"rounding to whole numbers loses much of this faint signal; {_ADVICE}")
_CLIPPED = QualityWarning(
    f"values beyond the range of the result's type are clipped, which loses signal; {_ADVICE}"
)
_OVERFLOWED = QualityWarning(
    "values overflow the result's type, and are clipped; a wider one keeps them: --dtype float64, or dtype= "
    "in Python"
)

_ROUNDING_SAMPLE = 1 << 15  # the number of values on which rounding is judged
_MAX_FLUX_ERROR = 0.02  # as a fraction of the sum of all values; more would matter to photometry
# A rounding error hides the scene if it exceeds both of these fractions of a standard deviation.
_MAX_ERROR_OF_RESULT = 0.3
_MAX_ERROR_OF_DATA = 0.1
# Results overshoot a little at white and ring a little below black. Clipping is harmless up to these
# fractions of the total light, provided that no peak exceeds white by this factor.
_MAX_LIGHT_LOST = 0.01
_MAX_LIGHT_GAINED = 0.05
_MAX_PEAK_RATIO = 2


def checked_type(dtype: DTypeLike | None) -> np.dtype[Any] | None:
    if dtype is None:
        return None
    try:
        if (found := np.dtype(dtype)).kind in "uif":
            return found
    except (TypeError, ValueError, SyntaxError):
        pass
    raise ValueError(f"dtype must be an integer or floating-point type, such as float32, not {dtype!r}")


def full_scale(dtype: np.dtype[Any]) -> float:
    """Return the value of white, which is also that of an opaque alpha."""
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype.name).max)


def type_limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    """Return the lowest and the highest finite value of a type."""
    if dtype.kind in "fc":
        top = float(np.finfo(f"f{min(dtype.itemsize // (1 + (dtype.kind == 'c')), 8)}").max)
        return -top, top
    return (0, 1) if dtype.kind == "b" else (np.iinfo(dtype.name).min, np.iinfo(dtype.name).max)


def can_hold(dtype: np.dtype[Any], value: float) -> bool:
    """Whether the type can hold this value. A floating-point type may round it."""
    low, high = type_limits(dtype)
    return low <= value <= high and (dtype.kind in "fc" or value == int(value))


def to_type(values: np.ndarray, dtype: np.dtype[Any], *, overwrite: bool = False) -> np.ndarray:
    """Convert `values`, rounding and clipping but never wrapping. With `overwrite`, reuse their memory."""
    if not np.can_cast(values.dtype, dtype):
        (low, high), (source_low, source_high) = type_limits(dtype), type_limits(values.dtype)
        if values.dtype.kind != "f":
            values = values.clip(int(max(low, source_low)), int(min(high, source_high)))
        elif dtype.kind == "f":
            values = np.where(np.isinf(values), values, values.clip(low, high))
        else:
            values = values.astype(np.result_type(values.dtype, np.float32), copy=not overwrite)
            top = values.dtype.type(high)
            if int(top) > high:  # For instance, 2³¹ − 1 rounds up in float32.
                top = np.nextafter(top, top.dtype.type(0))
            np.rint(values, out=values).clip(low, top, out=values)
        overwrite = True
    with np.errstate(invalid="ignore"):  # There may be NaN under a mask.
        if values.ndim > 2 and values.shape[-1] in (3, 4) and values.strides[-1] > values.itemsize:
            # NumPy interleaves planes of colour three times as fast one by one.
            colours = np.moveaxis(values, -1, 0)
            return np.stack(list(colours), -1, np.empty(values.shape, dtype), casting="unsafe")
        return values.astype(dtype, order="C", copy=not overwrite)


def avoid_nodata_values(result: np.ndarray, data: np.ndarray, nodata: Sequence[float]) -> np.ndarray:
    """Move results that happen to equal a no-data value one step towards their `data`, in place.

    Otherwise they would later be read as missing.
    """
    low, high = type_limits(result.dtype)
    for value in nodata:
        equal = (result == value) & (data != value)
        up = (data[equal] > value) & (value < high) | (value == low)
        if result.dtype.kind in "fc":
            real = result.real
            real[equal] = np.nextafter(real[equal], np.where(up, high, low).astype(real.dtype))
        else:
            result[equal] = np.where(up, min(value + 1, high), max(value - 1, low))
    return result


def casting_losses(
    values: np.ndarray,
    data: np.ndarray,
    dtype: np.dtype[Any],
    valid: np.ndarray | None = None,
    white: float | None = None,
) -> tuple[Note, ...]:
    """Return warnings of the signal that `values`, restored from `data`, would lose in `dtype`.

    `white` is the largest value allowed, where that is less than the type's.
    """
    if clipping := _clipping_losses(values, data, dtype, valid, white):
        return clipping
    if dtype.kind in "bfc" or values.dtype.kind != "f":
        return ()
    spatial_axes = sum(n > 4 for n in values.shape) or 1
    # The stride is odd, so that it meets every phase of a Bayer mosaic.
    stride = int((values.size / _ROUNDING_SAMPLE) ** (1 / spatial_axes)) | 1
    sampled = tuple(slice(None, None, stride if n > max(stride, 4) else 1) for n in values.shape)
    kept: Any = ... if valid is None else np.broadcast_to(valid, values.shape)[sampled]
    harms = _rounding_harms(values[sampled][kept].astype(float), data[sampled][kept].astype(float))
    return (_ROUNDED,) if harms else ()


def _clipping_losses(
    values: np.ndarray,
    data: np.ndarray,
    dtype: np.dtype[Any],
    valid: np.ndarray | None = None,
    white: float | None = None,
) -> tuple[Note, ...]:
    """Return those of the `casting_losses` that come from clipping."""
    if dtype.kind == "b" or (np.can_cast(values.dtype, dtype) and white is None):
        return ()
    low, high = type_limits(dtype)
    where: Any = True if valid is None else np.broadcast_to(valid, values.shape)
    if not _clipping_harms(values, data, where, low, high if white is None else white):
        return ()
    return (_OVERFLOWED if dtype.kind == "f" and dtype.itemsize > 2 else _CLIPPED,)


def input_clipping_losses(pixels: np.ndarray, dtype: np.dtype[Any]) -> tuple[Note, ...]:
    """Return warnings if the finite, unmasked values of an input do not fit in `dtype`.

    Work by chunks checks each block like this, because its sample may have missed the brightest place.
    """
    if dtype == pixels.dtype:
        return ()
    values = np.ma.getdata(pixels)
    return _clipping_losses(values, values, dtype, np.isfinite(values) & ~np.ma.getmask(pixels))


def _extremes(values: np.ndarray, where: Any) -> tuple[float, float]:
    return float(values.min(where=where, initial=0)), float(values.max(where=where, initial=0))


def _clipping_harms(values: np.ndarray, data: np.ndarray, where: Any, low: float, high: float) -> bool:
    result_low, result_high = _extremes(values, where)
    if low - 1 < result_low and result_high < high + 1:
        return False
    data_low, data_high = _extremes(data, where)
    clips_data = (result_high >= high + 1 and data_high > high) or (result_low <= low - 1 and data_low < low)
    if clips_data or result_high > _MAX_PEAK_RATIO * high:
        return True
    above, below = ((beyond & where) for beyond in (values > high, values < low))
    light = abs(float(values.sum(where=where, dtype=float)))
    lost, gained = (values[above].astype(float) - high).sum(), (low - values[below].astype(float)).sum()
    return bool(lost > _MAX_LIGHT_LOST * light or gained > _MAX_LIGHT_GAINED * light)


def _rounding_harms(values: np.ndarray, data: np.ndarray) -> bool:
    if not values.size:
        return False
    error = np.rint(values) - values
    # Over a few values the errors do not average out, so allow three deviations of their sum for chance.
    biased = abs(error.sum()) > _MAX_FLUX_ERROR * np.abs(values).sum() + 3 * math.sqrt((error**2).sum())
    tolerable = max(_MAX_ERROR_OF_RESULT * values.std(), _MAX_ERROR_OF_DATA * data.std())
    return bool(biased or error.std() > tolerable)
