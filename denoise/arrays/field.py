"""`Field`: a user's array, checked and viewed as solvers need it, with the way back to a result."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from inverse._shared.checks import checked_number, checked_real_array
from inverse._shared.compiled import in_threads
from inverse.descent.vectors import dot

from .boxes import Box, shifted, whole
from .casting import casting_losses, to_type, type_limits
from .notes import Note
from .units import Units

ChannelAxis = int | Literal["auto"] | None
_STRIP_VALUES = 1 << 16  # A temporary array of this size stays in the processor's cache.
_RANGE_VALUES = 1 << 18  # So does a piece of this size, which is worth a call of its own.


def resolve_channel_axis(shape: tuple[int, ...], channel_axis: ChannelAxis) -> int | None:
    """Return the colour axis counted from 0, or None, after checking that 1 to 3 axes of space remain."""
    if channel_axis == "auto":
        channel_axis = -1 if len(shape) >= 3 and shape[-1] in (3, 4) else None
    if channel_axis is not None:
        if not isinstance(channel_axis, int | np.integer) or not -len(shape) <= channel_axis < len(shape):
            raise ValueError(f"channel_axis={channel_axis!r} is not an axis of an array of shape {shape}")
        channel_axis = int(channel_axis) % len(shape)
    if not 1 <= len(shape) - (channel_axis is not None) <= 3:
        raise ValueError(f"image must have 1 to 3 axes besides colour, but its shape is {shape}")
    return channel_axis


def spatial_shape(shape: Sequence[int], channel_axis: int | None) -> tuple[int, ...]:
    """Return `shape` without its colour axis, which is counted from 0."""
    return tuple(n for axis, n in enumerate(shape) if axis != channel_axis)


def relative_spacing(spacing: Sequence[float] | None, axes: int) -> tuple[float, ...]:
    """Check the sample spacing along each axis of space, and divide it by the finest."""
    if spacing is None:
        return (1.0,) * axes
    if np.ndim(spacing) != 1 or len(spacing) != axes:
        raise ValueError(f"spacing needs one number for each of the {axes} axes of space, not {spacing!r}")
    lengths = [checked_number("spacing", length) for length in spacing]
    return tuple(length / min(lengths) for length in lengths)


def long_axes_of(shape: Sequence[int]) -> list[int]:
    """Return the "long" axes: those longer than 1, or the first axis if there are none."""
    return [axis for axis, length in enumerate(shape) if length > 1] or [0]


def long_axis_spacing(shape: Sequence[int], spacing: Sequence[float] | None) -> tuple[float, ...]:
    """Return the spacing along the long axes of `shape`, relative to the finest of them."""
    spacing = relative_spacing(spacing, len(shape))
    sizes = [spacing[axis] for axis in long_axes_of(shape)]
    return tuple(size / min(sizes) for size in sizes)


def working_type(dtype: np.dtype) -> np.dtype:
    """Return the type that solvers work in: float32, unless that would lose the low bits of `dtype`."""
    return np.dtype(np.float64 if dtype.itemsize >= {"f": 8, "c": 16}.get(dtype.kind, 4) else np.float32)


def checked_image(image: Any, result_type: np.dtype | None = None) -> np.ndarray:
    """Return `image` as an array of real or complex numbers, whose result can have this type."""
    array = np.asarray(image)
    checked_real_array("image", array.real if array.dtype.kind == "c" else array)
    if array.dtype.kind == "c" and result_type not in (None, array.dtype):
        raise ValueError(f"a complex image keeps its type, and cannot become {result_type}; leave out dtype")
    return array


def real_channels(values: np.ndarray) -> np.ndarray:
    """Return complex (channel, *space) values as their real parts, followed by their imaginary parts."""
    return np.concatenate([values.real, values.imag]) if values.dtype.kind == "c" else values


def complex_channels(values: np.ndarray) -> np.ndarray:
    """Undo `real_channels`."""
    joined = np.empty((len(values) // 2, *values.shape[1:]), np.promote_types(values.dtype, np.complex64))
    joined.real, joined.imag = np.split(values, 2)
    return joined


def nodata_limit(dtype: np.dtype) -> float:
    """Return the magnitude from which values count as missing, since the largest float often marks them."""
    return 0.999 * type_limits(dtype)[1] if dtype.kind in "fc" and dtype.itemsize > 2 else math.inf


def value_range(array: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest value, or NaN twice. A large array is read once, on all cores."""
    in_memory_order = array.transpose(np.argsort(array.strides)[::-1])
    if array.size <= _RANGE_VALUES or not in_memory_order.flags.c_contiguous:
        return float(array.min()), float(array.max())
    pieces = np.array_split(in_memory_order.reshape(-1), array.size // _RANGE_VALUES)
    lows, highs = zip(*in_threads(lambda piece: (piece.min(), piece.max()), pieces, array.size))
    return float(np.min(lows)), float(np.max(highs))


class NoValidPixel(ValueError):
    def __str__(self) -> str:
        return "image has no valid pixel: all are NaN, infinite or masked"


def copy_as(image: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return a copy of `image` in `dtype`, rounded and clipped. A masked array stays masked."""
    if dtype.kind != "f" and image.dtype.kind == "f" and not np.isfinite(np.ma.filled(image, 0)).all():
        raise ValueError(f"dtype {dtype} cannot hold the image's NaN or infinity; use a floating-point type")
    return _with_mask_of(image, to_type(np.ma.getdata(image), dtype))


def _with_mask_of(source: Any, result: np.ndarray) -> np.ndarray:
    if isinstance(source, np.ma.MaskedArray):
        fill = source.fill_value if source.dtype == result.dtype else None
        return np.ma.MaskedArray(result, source.mask.copy(), fill_value=fill)
    return result


class Field:
    """A checked signal, image or volume in memory. It holds views of the user's array, and never changes it.

    Attributes
    ----------
    raw
        The values as (channel, *space), in the user's type and units. Complex ones are `real_channels`.
    valid
        True at the pixels that hold data, with the axes of space; or None if all do. A pixel that is masked
        or not finite in one channel is invalid in all of them.
    low, high
        The range of the valid values.
    spacing
        The relative distance between samples, along the axes that `squeezed` keeps.
    offset, unit, units
        Solvers work on (raw − offset) / unit, which is centred on 0, with max − min between 1 and 2.
        `units` does that conversion.
    dtype, result_type
        The floating-point type to work in, and the type of the result.
    origin
        For a piece of a larger image, where it starts along the axes that `squeezed` keeps; otherwise None.
    boxes
        Where it lies in the whole image, along those axes. That is one box, unless it is made of a sample's
        tiles, side by side.
    """

    def __init__(
        self,
        image: Any,
        channel_axis: ChannelAxis = "auto",
        mask: Any = None,
        spacing: Sequence[float] | None = None,
        long_axes: Sequence[int] | None = None,
        result_type: np.dtype | None = None,
        origin: tuple[int, ...] | None = None,
        boxes: Sequence[Box] = (),
    ) -> None:
        """A piece of a larger image is given that image's `long_axes`, as it may itself be only 1 thick."""
        self._source, self.origin = image, origin
        array = checked_image(image, result_type)
        self.channel_axis = resolve_channel_axis(array.shape, channel_axis)
        self.raw, self._is_complex = real_channels(self._channels_first(array)), array.dtype.kind == "c"
        self.spacing = long_axis_spacing(self.raw.shape[1:], spacing)
        self._long_axes = long_axes or long_axes_of(self.raw.shape[1:])
        box = whole([self.raw.shape[axis + 1] for axis in self._long_axes])
        self.boxes = boxes or (shifted(box, origin) if origin else box,)
        self.dtype, self.result_type = working_type(array.dtype), result_type or array.dtype

        masks = [m for m in (mask, np.ma.getmask(image)) if m is not None and m is not np.ma.nomask]
        invalid = [self._spatial_mask(m, array.shape) for m in masks]
        self.low, self.high = value_range(self.raw)
        if not -nodata_limit(array.dtype) < self.low <= self.high < nodata_limit(array.dtype):
            invalid.append(~(np.abs(self.raw) < nodata_limit(array.dtype)).all(axis=0))
            if self.result_type.kind not in "fc":
                self.unchanged()  # An integer result cannot hold NaN, and this says so before any work.
        self.valid: np.ndarray | None = None
        if any(m.any() for m in invalid):
            self.valid = ~np.logical_or.reduce(invalid)
            if not self.valid.any():
                raise NoValidPixel
            first_valid = self.raw[(0, *np.unravel_index(self.valid.argmax(), self.valid.shape))]
            self.low = float(self.raw.min(where=self.valid, initial=first_valid))
            self.high = float(self.raw.max(where=self.valid, initial=first_valid))
        self.is_constant = self.low == self.high
        self.offset = self.low / 2 + self.high / 2
        # The unit is a power of two, so that scaling by it is exact.
        self.unit = 2.0 ** math.frexp(self.high / 4 - self.low / 4)[1] * 2 if not self.is_constant else 1.0
        self.units = Units(np.eye(len(self.raw)) / self.unit, self.offset)

    def _channels_first(self, array: np.ndarray) -> np.ndarray:
        return array[None] if self.channel_axis is None else np.moveaxis(array, self.channel_axis, 0)

    def in_users_shape(self, values: np.ndarray) -> np.ndarray:
        """Return (channel, *space) values with the shape and the order of axes of the user's array."""
        values = values.reshape(self.raw.shape)
        values = complex_channels(values) if self._is_complex else values
        return values[0] if self.channel_axis is None else np.moveaxis(values, 0, self.channel_axis)

    def _spatial_mask(self, mask: Any, shape: tuple[int, ...]) -> np.ndarray:
        mask = np.asarray(mask, bool)
        if mask.shape == shape:
            return np.asarray(self._channels_first(mask).any(axis=0))
        if mask.shape != self.raw.shape[1:]:
            raise ValueError(f"mask has the shape {mask.shape}, but the image has {shape}")
        return mask

    def squeezed(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return `raw` and `valid` without their spatial axes of length 1. One such axis always stays."""
        shape = [self.raw.shape[axis + 1] for axis in self._long_axes]
        return self.raw.reshape(-1, *shape), None if self.valid is None else self.valid.reshape(shape)

    def floats(self) -> np.ndarray:
        """Return the squeezed values as new floats, with NaN at the invalid pixels."""
        image, valid = self.squeezed()
        return (
            image.astype(self.dtype, "C")
            if valid is None
            else np.where(valid, image, self.dtype.type(np.nan))
        )

    def with_values(self, values: np.ndarray) -> "Field":
        """Return a copy of this field with other `raw` values, which must lie about within its range."""
        other = copy.copy(self)
        other.raw = values.reshape(self.raw.shape)
        return other

    def derived(self, values: np.ndarray) -> "Field":
        """Return a field of other squeezed values, in any channels and range, for the same pixels."""
        valid = self.squeezed()[1]
        mask, axes = None if valid is None else ~valid, range(values.ndim - 1)
        other = Field(values, 0, mask, long_axes=axes, origin=self.origin, boxes=self.boxes)
        other.spacing = self.spacing
        return other

    def with_valid(self, valid: np.ndarray | None) -> "Field":
        """Return a copy of this field in which fewer pixels are valid. Its range and units stay the same."""
        other = copy.copy(self)
        other.valid = valid
        return other

    def to_result(self, values: np.ndarray) -> np.ndarray:
        """Turn a solver's floats into a result with the user's shape and type, and the invalid pixels kept.

        `values` is in the image's units, and may be overwritten. It must be finite wherever the image is.
        """
        is_finite = np.isfinite(value_range(values)).all()  # This needs no temporary array.
        if not is_finite and (
            self.valid is None or not np.isfinite(values.reshape(self.raw.shape)[:, self.valid]).all()
        ):
            raise ValueError("the result overflowed; rescale the image, or mask its extreme values")
        values = self.in_users_shape(values)
        result = to_type(values, self.result_type, overwrite=True)
        if self.valid is not None:
            invalid, source = ~self.valid, self._channels_first(np.asarray(self._source))
            self._channels_first(result)[:, invalid] = to_type(source[:, invalid], self.result_type)
        return _with_mask_of(self._source, result)

    def to_errors(self, errors: np.ndarray | None) -> np.ndarray:
        """Give a solver's error map the user's shape, with NaN where it is not known."""
        errors = (
            np.full(self.raw.shape, np.nan, self.dtype) if errors is None else errors.reshape(self.raw.shape)
        )
        if self.valid is not None:
            errors[:, ~self.valid] = np.nan
        return np.abs(self.in_users_shape(errors))  # That of a complex value is the RMS of its distance.

    def unchanged(self) -> np.ndarray:
        """Return a copy of the image in the result's type."""
        source = self._source
        return copy_as(source if np.ma.isMaskedArray(source) else np.asarray(source), self.result_type)

    def casting_losses(self, values: np.ndarray) -> tuple[Note, ...]:
        """Return warnings of the signal that `values` would lose in the result's type."""
        return casting_losses(values.reshape(self.raw.shape), self.raw, self.result_type, self.valid)

    def distance(self, values: np.ndarray, *, rms: bool = True) -> float:
        """Return the RMS of `values` − `raw` over the valid pixels; or, if not `rms`, its Euclidean norm."""
        values, total = values.reshape(self.raw.shape), 0.0
        rows = max(_STRIP_VALUES * self.raw.shape[1] // values.size, 1)
        for start in range(0, self.raw.shape[1], rows):
            strip = slice(start, start + rows)
            valid = slice(None) if self.valid is None else self.valid[strip]
            difference = (values[:, strip][:, valid] - self.raw[:, strip][:, valid]) / self.unit
            total += dot(difference, difference)
        count = values.size if self.valid is None else len(values) * np.count_nonzero(self.valid)
        return self.unit * math.sqrt(total / count if rms else total)
