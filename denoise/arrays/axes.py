"""Axis letters such as "TCZYX": which axes are restored together, and which separate the parts of a stack.

A part is one signal, image or volume, with its colours. A stack has a part for each time point and channel.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .header import Header

SPACE = "ZYX"
Spacing = Sequence[float] | None
SeriesKey = tuple[tuple[str, int], ...]
"""Identifies a time-lapse within a stack: its letter and index along each separating axis except time."""


def check_letters(axes: str) -> str:
    """Return a user's axis letters in upper case, or raise ValueError if they make no sense."""
    axes = axes.upper()
    if set(axes) - set("TZCYXS") or not set(axes) & set(SPACE) or any(axes.count(a) > 1 for a in "ZYXS"):
        raise ValueError(
            f"{axes!r} should name each axis, such as ZYX or TCYX: Z, Y, X space, S colour, T, C separate"
        )
    return axes


def with_axes(header: Header, axes: str, argument: str = "--axes") -> Header:
    """Return the header with the user's axes, which may leave out a colour axis that the file declares."""
    samples = header.axes.find("S")
    if len(axes) == len(header.axes) - 1 and samples >= 0 and "S" not in axes:
        axes = axes[:samples] + "S" + axes[samples:]
    if len(axes) != len(header.axes):
        raise ValueError(f"{argument} {axes} needs a letter for each axis of the shape {header.shape}")
    header = replace(
        header,
        axes=axes,
        guessed=False,
        bayer=header.bayer and "S" not in axes and "YX" in axes,
        time_may_be_channels=False,
    )
    if axes.find("S") == samples and header.colour != "channels":
        return header
    if "S" in axes and header.length("S") not in (3, 4):
        raise ValueError(f"{argument} {axes}: S is for 3 or 4 colours, not {header.length('S')}; use C")
    return replace(header, colour="RGB" if "S" in axes else "grey", extras=0, alpha=None)


def header_for(shape: tuple[int, ...], dtype: np.dtype, axes: str) -> Header:
    """Return the header of a bare array, from the API's argument `axes`."""
    if not isinstance(axes, str):
        raise TypeError(f"axes must be a string such as 'TCZYX', not {type(axes).__name__}")
    return with_axes(Header(shape, dtype, "Q" * len(shape)), check_letters(axes), "axes")


def axes_note(header: Header) -> str | None:
    """Return what the user should know about how a file's axes were interpreted, if anything."""
    if header.colour != "channels" and header.extras > bool(header.alpha):
        return "the samples beyond colour and alpha are left as they are; C for S in --axes takes them all"
    if not header.guessed or header.joint_time_axis or header.joint_channel_axis:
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
    """Return the letters of the axes that a solver treats as space. A single slice is an image."""
    if header.joint_time_axis:  # Time then takes the place of depth, as solvers have at most three axes.
        return "".join(a for a in header.axes if a in ("Y", "X", header.joint_time_axis))
    return "".join(a for a in header.axes if a in SPACE and (a != "Z" or header.length(a) > 1)) or "Z"


def part_axes(header: Header) -> str:
    """Return the letters of the axes of one part: those of space, and then that of colour if it has one."""
    return space_axes(header) + channel_letter(header)


def channel_letter(header: Header) -> str:
    """Return the letter of a part's colours or joint channels, or nothing if a part is grey."""
    return header.joint_channel_axis or ("S" if "S" in header.axes and header.colour != "channels" else "")


def joinable_channels(header: Header) -> str:
    """Return the letter of the one axis that holds channels, or may do so; or nothing if there is none."""
    if channel_letter(header):
        return ""
    letters = "CSQ" + "T" * header.time_may_be_channels
    single = (a for a in letters if header.axes.count(a) == 1 and a != header.joint_time_axis)
    return next((letter for letter in single if header.length(letter) > 1), "")


def with_joint_channels(header: Header) -> Header:
    """Return the header with its channels in one part, as `across_channels` asks."""
    if letter := joinable_channels(header):
        return replace(header, joint_channel_axis=letter)
    if channel_letter(header) and header.length("C") == 1:  # Colours are together already.
        return header
    axes = header.axes.replace("Q", "T")
    raise ValueError(
        f"across_channels needs one axis of channels, and no colours beside it, but the axes are {axes}; "
        "name it C in --axes or axes=, as in CYX"
    )


def with_joint_time(header: Header) -> Header:
    """Return the header with time in the place of depth, as `across_time` asks."""
    time = "T" if header.length("T") > 1 else "Q"
    if header.length(time) < 2 or header.axes.count(time) > 1:
        raise ValueError(
            f"across_time needs one axis of time in {header.shape}; name it T in --axes or axes="
        )
    return replace(header, joint_time_axis=time)


def part_size(header: Header) -> int:
    """Return the number of values in each part."""
    return math.prod(map(header.length, part_axes(header)))


def part_count(header: Header) -> int:
    return math.prod(header.shape) // part_size(header)


def series_of(header: Header, index: Sequence[int]) -> SeriesKey:
    """Return the time-lapse to which the value at `index` belongs."""
    joint, time = part_axes(header), header.axes.find("T")
    positions = enumerate(zip(header.axes, index))
    return tuple((letter, i) for axis, (letter, i) in positions if letter not in joint and axis != time)


def channel_of(series: SeriesKey) -> int:
    return next((i for letter, i in series if letter in "CS"), 0)


def part_spacing(header: Header, axes: str, spacing: Spacing) -> Spacing:
    """Reduce a spacing that has a number for each spatial letter of `axes` to the axes of one part."""
    letters = [letter for letter in axes.upper() if letter in SPACE]
    if spacing is None or np.ndim(spacing) != 1 or len(spacing) != len(letters):
        return spacing
    sizes = {letter: size for letter, size in zip(letters, spacing) if letter in space_axes(header)}
    return [sizes.get(letter, min(sizes.values(), default=1)) for letter in space_axes(header)]  # for time


def mask_shape(shape: tuple[int, ...], header: Header) -> tuple[int, ...]:
    """Return the shape in which a mask broadcasts over the array. It may cover all, a volume or a plane."""
    if len(shape) == len(header.shape) and all(m in (1, n) for m, n in zip(shape, header.shape)):
        return shape
    lengths = [n for n in shape if n > 1]
    for covered in ("TCQZYXS", "TCQZYX", "ZYXS", "ZYX", "YXS", "YX", "TQZYX", "CZYX"):
        full = tuple(n if axis in covered else 1 for axis, n in zip(header.axes, header.shape))
        if [n for n in full if n > 1] == lengths:
            return full
    raise ValueError(f"mask has the shape {shape}, but the image has {header.shape}")
