"""Cutting a file's array into the signals, images or volumes that are restored one by one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from . import exif
from .convert import full_scale
from .source import Header, Pixels
from .stores import Box

Spacing = Sequence[float] | None
SPACE = "ZYX"
_ISOTROPIC = 1e-3  # voxel sizes this near to each other differ only by the file's rounding


def check_letters(axes: str) -> str:
    axes = axes.upper()
    if set(axes) - set("TZCYXS") or not set(axes) & set(SPACE) or any(axes.count(a) > 1 for a in "ZYXS"):
        raise ValueError(
            f"{axes!r} should name each axis, such as ZYX or TCYX: Z, Y, X space, S colour, T, C separate"
        )
    return axes


def with_axes(header: Header, axes: str) -> Header:
    """The header with the user's axes. Where the file has a colour axis they may leave it out."""
    samples = header.axes.find("S")
    if len(axes) == len(header.axes) - 1 and samples >= 0 and "S" not in axes:
        axes = axes[:samples] + "S" + axes[samples:]
    if len(axes) != len(header.axes):
        raise ValueError(f"--axes {axes} needs a letter for each axis of the shape {header.shape}")
    header = replace(header, axes=axes, guessed=False)
    if axes.find("S") == samples and header.colour != "channels":
        return header
    if "S" in axes and header.length("S") not in (3, 4):
        raise ValueError(f"--axes {axes}: S is for 3 or 4 colours, not {header.length('S')}; use C")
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


def series_of(header: Header, index: Sequence[int]) -> str:
    """What the parts of one time-lapse have in common. `index` is a part's first place in the array."""
    joint, time = joint_axes(header), header.axes.find("T")
    return str(
        [i for place, (axis, i) in enumerate(zip(header.axes, index)) if axis not in joint and place != time]
    )


def part_size(header: Header) -> int:
    """The number of values in each part."""
    return math.prod(map(header.length, joint_axes(header)))


def part_count(header: Header) -> int:
    return math.prod(header.shape) // part_size(header)


@dataclass(frozen=True)
class Part:
    """A view of the file's array with the axes (*space, [colour]), upright as it is displayed."""

    label: str
    values: Pixels
    channel_axis: int | None
    spacing: tuple[float, ...] | None
    alpha: Pixels | None
    header: Header
    series: str = ""

    def mask(self) -> Pixels | None:
        """True at the pixels that hold no data, apart from NaN."""
        masks = [] if self.alpha is None else [self.alpha == 0]
        if self.header.no_data is not None:
            absent = self.values == self.header.no_data
            masks.append(absent if self.channel_axis is None else absent.all(axis=-1))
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
        opacity = np.where(self.alpha > 0, self.alpha / full_scale(self.values.dtype), 1)
        return opacity if self.channel_axis is None else opacity[..., None]

    def straight(self) -> Pixels:
        """The values to restore. Smoothing colour times alpha would smooth the outline too."""
        return self.values if (opacity := self._opacity()) is None else self.values / opacity

    def update(self, result: Pixels) -> bool:
        """Take the restored `straight` values, and say whether any changed."""
        values = self.values
        if (opacity := self._opacity()) is not None:
            if values.dtype.kind == "f":
                result = (result * opacity).astype(values.dtype)
            else:
                top = np.maximum(full_scale(values.dtype), values / opacity)
                result = np.rint(np.clip(result, 0, top) * opacity).astype(values.dtype)
        changed = not np.array_equal(values, result, equal_nan=values.dtype.kind == "f")
        values[...] = result
        return changed


def split(
    pixels: Pixels, header: Header, orientation: int = 1, spacing: Spacing = None, box: Box | None = None
) -> Iterator[Part]:
    """A part for each time point and channel. Updating one updates `pixels`, which may be only a `box`."""
    space, joint = space_axes(header), joint_axes(header)
    if spacing is None and set(space) <= set(header.spacing):
        turned = dict(zip("YX", "XY")) if exif.is_sideways(orientation) else {}
        spacing = [header.spacing.get(turned.get(axis, axis), 1.0) for axis in space]
        spacing = None if math.isclose(min(spacing), max(spacing), rel_tol=_ISOTROPIC) else spacing
    separate = [i for i, axis in enumerate(header.axes) if axis not in joint]
    view = exif.upright(pixels, header.axes, orientation)
    view = view.transpose(separate + [header.axes.index(axis) for axis in joint])
    names = [header.axes[i].replace("S", "C").replace("Q", "T") for i in separate]
    firsts = [1 + (box[i].start if box else 0) for i in separate]
    for index in np.ndindex(view.shape[: len(separate)]):
        values, alpha, channel_axis = view[index], None, None
        if "S" in joint:
            colours = values.shape[-1] - header.extras
            alpha = values[..., colours] if header.alpha else None
            values, channel_axis = (values[..., 0], None) if colours == 1 else (values[..., :colours], -1)
        label = " ".join(
            f"{name}{first + i}"
            for name, first, i, axis in zip(names, firsts, index, separate)
            if header.shape[axis] > 1
        )
        starts = {axis: first - 1 + i for axis, first, i in zip(separate, firsts, index)}
        series = series_of(header, [starts.get(axis, 0) for axis in range(len(header.axes))])
        yield Part(label, values, channel_axis, tuple(spacing) if spacing else None, alpha, header, series)
