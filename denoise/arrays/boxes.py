"""Boxes: rectangular regions of an array, each given as a slice with both ends for every axis."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

Box = tuple[slice, ...]
T = TypeVar("T")

SIZE_SLACK = 1.02  # A box may exceed its size by this factor, since so small an excess is not worth a cut.
_GROWTH_DIVISOR = 16  # A growing box gains this fraction of its side at a time, so tiny chunks add up fast.


def whole(shape: Sequence[int]) -> Box:
    """Return the box that covers an array of this shape."""
    return tuple(slice(0, n) for n in shape)


def extent(box: Box) -> tuple[int, ...]:
    """Return the shape of a box."""
    return tuple(s.stop - s.start for s in box)


def starts(box: Box) -> tuple[int, ...]:
    return tuple(s.start for s in box)


def middle(length: int, count: int) -> slice:
    """Return the slice of `count` indices, or of all if there are fewer, in the middle of an axis."""
    start = max(length - count, 0) // 2
    return slice(start, min(start + count, length))


def shifted(box: Box, offsets: Sequence[int]) -> Box:
    return tuple(slice(s.start + offset, s.stop + offset) for s, offset in zip(box, offsets))


def joining_axis(shape: Sequence[int]) -> int:
    """Return the axis along which tiles from an image of this shape are laid side by side: its longest."""
    return shape.index(max(shape))


def bayer_box(box: Box) -> Box:
    """Return where a box of a Bayer mosaic lies in its phases."""
    return (*box[:-2], *(slice(s.start // 2, s.start // 2 + (s.stop - s.start + 1) // 2) for s in box[-2:]))


def boxes(shape: Sequence[int], sides: Sequence[int]) -> list[Box]:
    """Return the boxes with these `sides` that cover `shape`, in C order. The last ones may be smaller."""
    runs = ([slice(start, min(start + m, n)) for start in range(0, n, m)] for n, m in zip(shape, sides))
    return list(itertools.product(*runs))


def longer_side(side: int, chunk: int) -> int:
    """Return the next length to try for the side of a box that grows by whole chunks."""
    return side + chunk * max(side // chunk // _GROWTH_DIVISOR, 1)


def box_shape(shape: Sequence[int], chunk: Sequence[int], axes: Iterable[int], size: int) -> tuple[int, ...]:
    """Join whole chunks along `axes` into a box of about `size` values, as near a cube as `shape` allows."""
    sides, growing = list(map(min, chunk, shape)), list(axes)
    while growing:
        axis = min(growing, key=sides.__getitem__)
        longer = min(longer_side(sides[axis], chunk[axis]), shape[axis])
        if longer == sides[axis]:
            growing.remove(axis)
        elif math.prod(sides) // sides[axis] * longer > SIZE_SLACK * size:
            break
        else:
            sides[axis] = longer
    return tuple(sides)


def on_axes(values: Iterable[T], axes: Iterable[int], defaults: Iterable[T]) -> tuple[T, ...]:
    """Return an item for every axis: `values` for those in `axes`, and `defaults` for the others."""
    by_axis = dict(zip(axes, values))
    return tuple(by_axis.get(axis, default) for axis, default in enumerate(defaults))


def round_up(length: int, grid: int) -> int:
    return -(-length // grid) * grid


def with_halo(box: Box, shape: Sequence[int], halo: int | Sequence[int], grid: int) -> tuple[Box, Box]:
    """Widen `box` by its halo and out to multiples of `grid`, within `shape`.

    Returns the wider box, and where `box` lies inside it.
    """
    halos = np.broadcast_to(halo, len(box)).tolist()
    lows = [max(s.start - h, 0) // grid * grid for s, h in zip(box, halos)]
    highs = [min(round_up(s.stop + h, grid), n) for s, h, n in zip(box, halos, shape)]
    return tuple(map(slice, lows, highs)), shifted(box, [-low for low in lows])
