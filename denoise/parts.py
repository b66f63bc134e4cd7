"""Cutting an array into the signals, images or volumes that are restored one by one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from inverse._compiled import in_threads, thread_count

from ._arrays import as_type
from .casting import full_scale, keep_off, losses, to_type
from .header import Header, Pixels, is_sideways, upright
from .sampling import Box

T = TypeVar("T")
Spacing = Sequence[float] | None
Series = tuple[tuple[str, int], ...]
"""What the parts of one time-lapse have in common: their place along each separate axis but time."""
SPACE = "ZYX"
_ISOTROPIC = 1e-3  # voxel sizes this near to each other differ only by the file's rounding
_SMALL_PART = 1 << 22  # values; smaller parts go one to a core, and larger ones use all the cores themselves


def check_letters(axes: str) -> str:
    axes = axes.upper()
    if set(axes) - set("TZCYXS") or not set(axes) & set(SPACE) or any(axes.count(a) > 1 for a in "ZYXS"):
        raise ValueError(
            f"{axes!r} should name each axis, such as ZYX or TCYX: Z, Y, X space, S colour, T, C separate"
        )
    return axes


def with_axes(header: Header, axes: str, argument: str = "--axes") -> Header:
    """The header with the user's axes. Where the file has a colour axis they may leave it out."""
    samples = header.axes.find("S")
    if len(axes) == len(header.axes) - 1 and samples >= 0 and "S" not in axes:
        axes = axes[:samples] + "S" + axes[samples:]
    if len(axes) != len(header.axes):
        raise ValueError(f"{argument} {axes} needs a letter for each axis of the shape {header.shape}")
    header = replace(header, axes=axes, guessed=False)
    if axes.find("S") == samples and header.colour != "channels":
        return header
    if "S" in axes and header.length("S") not in (3, 4):
        raise ValueError(f"{argument} {axes}: S is for 3 or 4 colours, not {header.length('S')}; use C")
    return replace(header, colour="RGB" if "S" in axes else "grey", extras=0, alpha=None)


def axes_note(header: Header) -> str | None:
    """What the user should know about how the axes were taken."""
    if header.colour != "channels" and header.extras > bool(header.alpha):
        return "the samples beyond colour and alpha are left as they are; C for S in --axes takes them all"
    if not header.guessed or header.across:
        return None
    start = f"the axes of {header.shape} are unlabelled"
    if "Q" in header.axes:
        letter = "Z" if "Z" not in header.axes else "C"
        other = letter.join(header.axes.rsplit("Q", 1)).replace("Q", "T")
        hint = f"--axes {other} makes it a volume" if letter == "Z" else "--axes overrides that"
        return f"{start}: taken as {header.axes.replace('Q', 'T')}, each T on its own; {hint}"
    if header.axes == "YX":
        return f"{start}: taken as an image; for a table, choose a signal with --column"
    kind = "colour" if "S" in header.axes else "a volume"
    other = header.axes.replace("S", "C") if "S" in header.axes else header.axes.replace("Z", "T")
    return f"{start}: taken as {header.axes}, {kind}; --axes overrides that (such as {other})"


def space_axes(header: Header) -> str:
    """The axes that the solver sees. A single slice is an image, not a volume."""
    if header.across:  # it takes the place of depth, as solvers have three axes
        return "".join(a for a in header.axes if a in ("Y", "X", header.across))
    return "".join(a for a in header.axes if a in SPACE and (a != "Z" or header.length(a) > 1)) or "Z"


def joint_axes(header: Header) -> str:
    return space_axes(header) + ("S" if "S" in header.axes and header.colour != "channels" else "")


def series_of(header: Header, index: Sequence[int]) -> Series:
    """`index` is a part's first place in the array."""
    joint, time = joint_axes(header), header.axes.find("T")
    places = enumerate(zip(header.axes, index))
    return tuple((axis, i) for place, (axis, i) in places if axis not in joint and place != time)


def channel_of(series: Series) -> int:
    return next((i for axis, i in series if axis in "CS"), 0)


def part_size(header: Header) -> int:
    """The number of values in each part."""
    return math.prod(map(header.length, joint_axes(header)))


def part_count(header: Header) -> int:
    return math.prod(header.shape) // part_size(header)


def run_parts(work: Callable[[Any], T], items: Sequence[Any], largest: float) -> list[T]:
    """`work` on each item, which stands for a part of at most `largest` values."""
    if len(items) >= thread_count() and largest <= _SMALL_PART:
        return in_threads(work, items)
    return [work(item) for item in items]


def mask_shape(shape: tuple[int, ...], header: Header) -> tuple[int, ...]:
    """A mask's shape with an axis for each of the array's: it covers the whole, a volume or a plane."""
    lengths = [n for n in shape if n > 1]
    for covered in ("TCQZYXS", "TCQZYX", "ZYXS", "ZYX", "YXS", "YX", "TQZYX", "CZYX"):
        full = tuple(n if axis in covered else 1 for axis, n in zip(header.axes, header.shape))
        if [n for n in full if n > 1] == lengths:
            return full
    raise ValueError(f"mask has the shape {shape}, but the image has {header.shape}")


def result_for(pixels: Pixels, header: Header, dtype: np.dtype[Any] | None) -> Pixels:
    """The array that results go into: `pixels` itself, or a copy in another type and the same units.

    Only alpha is scaled, as opaque is each type's full scale.
    """
    if dtype is None or dtype.name == pixels.dtype.name:
        return np.ma.getdata(pixels)
    result = as_type(np.ma.getdata(pixels), dtype)
    if header.alpha:
        old, new = (np.moveaxis(np.ma.getdata(a), header.axes.index("S"), 0) for a in (pixels, result))
        scale = full_scale(dtype) / (header.white or full_scale(pixels.dtype))
        new[-header.extras] = to_type(old[-header.extras] * scale, dtype)
    return result


@dataclass(frozen=True)
class Part:
    """A view of an array with the axes (*space, [colour]), upright as it is displayed."""

    label: str
    values: Pixels
    channel_axis: int | None
    spacing: tuple[float, ...] | None
    alpha: Pixels | None
    header: Header
    series: Series
    hidden: Pixels | None
    """Like `values`: True where a mask covers them."""
    target: Pixels
    """Where the result goes: `values` itself, unless the type changes."""
    spacing_given: bool
    """By the user, and not by the header."""

    def mask(self) -> Pixels | None:
        """True at the pixels that hold no data, apart from NaN."""
        masks = [] if self.alpha is None else [self.alpha == 0]
        coloured = self.channel_axis is not None
        if self.hidden is not None:
            masks.append(self.hidden.any(axis=-1) if coloured else self.hidden)
        for mark in self.header.marks:
            absent = self.values == mark
            # Pure red has zeros, but no colour has -9999.
            every = np.all if self.values.dtype.kind == "u" or 0 <= mark <= 1 else np.any
            masks.append(every(absent, axis=-1) if coloured else absent)
        mask = np.logical_or.reduce(masks)
        return mask if mask.any() else None

    def has_data(self) -> bool:
        mask = self.mask()
        valid: Pixels = np.ones(1, bool) if mask is None else ~mask
        if self.values.dtype.kind == "f":
            finite = np.isfinite(self.values)
            valid = valid & (finite if self.channel_axis is None else finite.all(axis=-1))
        return bool(valid.any())

    def frame(self) -> tuple[Pixels, int | None, Pixels | None] | None:
        """The image, its channel axis and its mask, if it has data."""
        return (self.straight(), self.channel_axis, self.mask()) if self.has_data() else None

    def _opacity(self) -> Pixels | None:
        if self.alpha is None or self.header.alpha != "premultiplied":
            return None
        opacity = np.where(
            self.alpha > 0, self.alpha / (self.header.white or full_scale(self.values.dtype)), 1
        )
        return opacity if self.channel_axis is None else opacity[..., None]

    def straight(self) -> Pixels:
        """The values to restore. Smoothing colour times alpha would smooth the outline too."""
        return self.values if (opacity := self._opacity()) is None else self.values / opacity

    def update(self, result: Pixels) -> bool:
        """Take the restored `straight` values, and say whether any changed."""
        target, white = self.target, self.header.white
        if (opacity := self._opacity()) is not None:
            if target.dtype.kind != "f":
                result = np.clip(result, 0, np.maximum(full_scale(target.dtype), self.values / opacity))
            result = to_type(result * opacity, target.dtype)
        if white and target.dtype == self.values.dtype:
            result = np.minimum(result, np.maximum(self.values, white))
        keep_off(result, self.values, self.header.marks)
        changed = not np.array_equal(target, result, equal_nan=target.dtype.kind == "f")
        target[...] = result
        return changed

    def lost_in_update(self, result: Pixels) -> tuple[str, ...]:
        """Warnings of the signal that lies beyond the header's white."""
        if not self.header.white or self.target.dtype != self.values.dtype:
            return ()
        return losses(result, self.values, result.dtype, white=self.header.white)


def split(
    pixels: Pixels,
    header: Header,
    orientation: int = 1,
    spacing: Spacing = None,
    box: Box | None = None,
    into: Pixels | None = None,
) -> Iterator[Part]:
    """A part for each time point and channel. `pixels` may be only a `box` of the array, and may be masked.

    Updating a part updates `pixels`, or else the array that results go `into`.
    """
    space, joint, given = space_axes(header), joint_axes(header), spacing is not None
    if spacing is None and set(space) <= set(header.spacing):
        turned = dict(zip("YX", "XY")) if is_sideways(orientation) else {}
        spacing = [header.spacing.get(turned.get(axis, axis), 1.0) for axis in space]
        spacing = None if math.isclose(min(spacing), max(spacing), rel_tol=_ISOTROPIC) else spacing
    separate = [i for i, axis in enumerate(header.axes) if axis not in joint]
    order = separate + [header.axes.index(axis) for axis in joint]
    colours = header.length("S") - header.extras if "S" in joint else 0

    def view(array: Pixels, index: tuple[int, ...], samples: int | slice | None = None) -> Pixels:
        part = upright(array, header.axes, orientation).transpose(order)[index]
        return part[..., samples or (0 if colours == 1 else slice(colours))] if colours else part

    data, mask = np.ma.getdata(pixels), np.ma.getmask(pixels)
    names = [header.axes[i].replace("S", "C").replace("Q", "T") for i in separate]
    firsts = [1 + (box[i].start if box else 0) for i in separate]
    for index in np.ndindex(upright(data, header.axes, orientation).transpose(order).shape[: len(separate)]):
        label = " ".join(
            f"{name}{first + i}"
            for name, first, i, axis in zip(names, firsts, index, separate)
            if header.shape[axis] > 1
        )
        starts = {axis: first - 1 + i for axis, first, i in zip(separate, firsts, index)}
        values = view(data, index)
        yield Part(
            label,
            values,
            channel_axis=-1 if colours > 1 else None,
            spacing=tuple(spacing) if spacing else None,
            alpha=view(data, index, colours) if colours and header.alpha else None,
            header=header,
            series=series_of(header, [starts.get(axis, 0) for axis in range(len(header.axes))]),
            hidden=view(mask, index) if isinstance(mask, np.ndarray) else None,
            spacing_given=given,
            target=values if into is None else view(into, index),
        )
