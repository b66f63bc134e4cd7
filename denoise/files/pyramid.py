"""Compute the coarse levels of a pyramid, as means over blocks of a finer level."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays.boxes import Box, extent
from ..arrays.casting import to_type
from .masks import is_valid
from .stores import Masked, Store, split_in_half

_MAX_VALUES_PER_READ = 1 << 24


def _block_edges(fine_length: int, coarse_length: int, cells: slice) -> np.ndarray:
    """Return the fine index at which each of these coarse cells starts, and that at which the last ends."""
    index, factor = np.arange(cells.start, cells.stop + 1), max(round(fine_length / coarse_length), 1)
    # Writers differ on whether a last, short block counts.
    if -factor < fine_length - coarse_length * factor <= factor:
        return np.minimum(index * factor, fine_length)
    return index * fine_length // coarse_length


def downsample_box(
    fine: Store | Masked | np.ndarray,
    shape: Sequence[int],
    box: Box,
    nodata: Sequence[float] = (),
    strided: bool = False,
) -> np.ndarray:
    """Downsample `fine` to `shape`, and return one box of the result.

    Each value is the mean of a block, or the block's first value if `strided`. Missing values, which include
    those in `nodata`, are left out of the means; a block that is wholly missing stays missing.
    """
    edges = [_block_edges(*axis) for axis in zip(fine.shape, shape, box, strict=True)]
    fine_box = tuple(slice(int(e[0]), int(e[-1])) for e in edges)
    if math.prod(extent(fine_box)) > _MAX_VALUES_PER_READ and max(extent(box)) > 1:
        axis = int(np.argmax(extent(box)))
        return np.concatenate(
            [downsample_box(fine, shape, half, nodata, strided) for half in split_in_half(box, axis)], axis
        )
    block = fine[fine_box]
    values, corners = np.ma.getdata(block), np.ix_(*(e[:-1] - e[0] for e in edges))
    if strided:
        return values[corners]

    def block_means(values: np.ndarray) -> np.ndarray:
        for axis, e in enumerate(edges):
            starts, counts = e[:-1] - e[0], np.diff(e)
            if counts.max() > 1:
                # One pass for each offset within a block is several times faster than `np.add.reduceat`.
                sums = values.take(starts, axis).astype(np.result_type(values, np.float32), copy=False)
                broadcast_shape = (-1, *[1] * (values.ndim - axis - 1))
                for offset in range(1, counts.max()):
                    addend = values.take(starts + offset, axis, mode="clip")
                    np.add(sums, addend, out=sums, where=(counts > offset).reshape(broadcast_shape))
                values = np.divide(sums, counts.reshape(broadcast_shape).astype(sums.dtype), out=sums)
        return values

    valid = is_valid(values, nodata) & ~np.ma.getmask(block)
    if valid.all():
        return to_type(block_means(values), values.dtype)
    valid_fractions = block_means(valid)
    result = to_type(
        block_means(np.where(valid, values, 0)) / np.where(valid_fractions, valid_fractions, 1), values.dtype
    )
    return np.where(valid_fractions, result, values[corners])
