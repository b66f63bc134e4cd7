"""Planes and tiles that a file plans for but never acquired, as in an aborted run. They are missing data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..arrays.boxes import Box, extent, whole
from ..arrays.header import Header, Pixels
from .formats import FormatError
from .stores import PixelMask

Tile = tuple[int, int, int, int]
"""The top, bottom, left and right edges of a rectangle in a plane."""

# A run may stop early. But if a file holds under one part in this many of a large plan, its header is false.
_MAX_SHORTFALL = 1000
_MAX_UNCHECKED = {"planes": 10**5, "pixels": 10**7}


def check_plan(planned: int, held: int, unit: str = "planes") -> None:
    """Refuse a file that claims absurdly many more planes or pixels than it holds."""
    if planned > max(_MAX_UNCHECKED[unit], _MAX_SHORTFALL * held):
        raise FormatError(f"the file is damaged: it claims {planned:,} {unit}, and holds {held:,}")


def missing_note(count: int, total: int) -> str:
    return f"{count:,} of {total:,} planes were never acquired: they are missing data, and stay empty"


def mask_of_planes(missing: np.ndarray, header: Header) -> PixelMask:
    """Return the mask of whole planes. `missing` has a flag for each index of the axes outside a plane."""
    shape = tuple(1 if axis in "YXS" else n for axis, n in zip(header.axes, header.shape))
    return PixelMask(missing.reshape(shape), shape)


def with_zero_as_nodata(header: Header, pixels: Pixels, mask: PixelMask) -> Header:
    """Declare 0 to mark missing data, if just the masked pixels have that value."""
    missing = mask[whole(pixels.shape)]
    is_distinct = missing.any() and not ((pixels == 0) ^ missing).any()
    return replace(header, nodata=header.nodata or (0,)) if is_distinct else header


def covers(tiles: Sequence[Tile], height: int, width: int) -> bool:
    """Return whether the tiles leave no gap in a plane of this size."""
    edges = np.array([*tiles, (0, height, 0, width)])
    # Only the order of the edges matters, so the test needs no array of the plane's size.
    rows, columns = (np.unique(e, return_inverse=True)[1].reshape(-1, 2) for e in np.hsplit(edges, 2))
    covered = np.zeros((rows.max(), columns.max()), bool)
    for row_span, column_span in zip(rows[:-1], columns[:-1]):
        covered[slice(*row_span), slice(*column_span)] = True
    return bool(covered.all())


def area(tiles: Sequence[Tile]) -> int:
    return sum((bottom - top) * (right - left) for top, bottom, left, right in tiles)


@dataclass(frozen=True)
class Gaps:
    """A mask that is true wherever no tile was acquired. It is drawn on demand, as a slide may be huge."""

    shape: tuple[int, ...]
    """The lengths of the axes outside a plane, then of Y and X, and perhaps a 1 for the colours."""
    tiles: Mapping[tuple[int, ...], Sequence[Tile]]
    """The tiles of each plane that has any."""

    def __getitem__(self, box: Box) -> np.ndarray:
        outer_ndim = len(next(iter(self.tiles)))
        rows, columns = box[outer_ndim : outer_ndim + 2]
        origin = rows.start, rows.start, columns.start, columns.start
        gaps = np.ones((math.prod(extent(box[:outer_ndim])), *extent((rows, columns))), bool)
        for plane, index in zip(gaps, product(*(range(s.start, s.stop) for s in box[:outer_ndim]))):
            for tile in self.tiles.get(index, ()):
                top, bottom, left, right = (max(edge - start, 0) for edge, start in zip(tile, origin))
                plane[top:bottom, left:right] = False
        return gaps.reshape(*extent(box[: outer_ndim + 2]), *self.shape[outer_ndim + 2 :])
