"""Fill gaps and bound a result from each pixel's neighbourhood.

Nothing here depends on the whole image, so blocks meet without a seam.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from inverse._shared.compiled import in_threads

T = TypeVar("T")
_STRIP_VALUES = 1 << 17
# Each window fills what the one before left. The middle of a larger hole is beyond the filters' reach.
_FILL_WINDOWS = (3, 9, 25)
FILL_REACH = sum(window // 2 for window in _FILL_WINDOWS)
# The blur, in pixels, of what is given back as flux. Nine tenths of a lost flux return to within four pixels,
# and a sixth of the noise returns.
FLUX_BLUR = 1.6


def fill_gaps(u: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Fill the invalid pixels of `u` in place with the mean of the nearest valid ones.

    `u` is (channel, *space), and must be 0 where it is not valid. Return the mask of the pixels that have
    values afterwards.
    """
    from scipy.ndimage import uniform_filter

    known = valid.copy()
    for window in _FILL_WINDOWS:
        if known.all():
            break
        share = uniform_filter(known, window, np.float32)
        reached = ~known & (share > 0.5 / window**known.ndim)
        for channel in u:
            channel[reached] = uniform_filter(channel, window)[reached] / share[reached]
        known |= reached
    return known


def blur_radius(sigma: float) -> int:
    return math.ceil(3 * sigma)


def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    """Return one channel under a Gaussian blur that keeps its sum."""
    from scipy.ndimage import gaussian_filter

    return np.asarray(gaussian_filter(values, sigma, radius=blur_radius(sigma)))


def cell_side(axes: int) -> int:
    """Return the side of the cells whose extremes bound a result.

    Blocks must start on a cell's edge, and their halo must reach two cells further.
    """
    return 8 if axes == 3 else 16


def map_strips(work: Callable[[slice], T], shape: tuple[int, ...]) -> list[T]:
    """Call `work` on strips of rows of a (channel, *space) array, in threads, and return its results.

    A strip is made of whole rows of cells, and is small enough for the cache.
    """
    side = cell_side(len(shape) - 1)
    height = side * math.ceil(_STRIP_VALUES * shape[1] / (side * math.prod(shape)))

    def run_strip(start: int) -> T:
        with np.errstate(over="ignore", invalid="ignore"):  # masked pixels may hold anything
            return work(slice(start, start + height))

    return in_threads(run_strip, range(0, shape[1], height), math.prod(shape))


def _reduce_cells(reducer: np.ufunc, strip: np.ndarray) -> np.ndarray:
    """Reduce each cell of a (channel, *space) strip to one value with `reducer`."""
    side, values = cell_side(strip.ndim - 1), strip
    for axis in range(1, strip.ndim - 1):
        lines = values.swapaxes(0, axis)
        whole = len(lines) // side * side
        cells = reducer.reduce(lines[:whole].reshape(-1, side, *lines.shape[1:]), 1)
        if whole < len(lines):
            cells = np.concatenate([cells, reducer.reduce(lines[whole:], 0, keepdims=True)])
        values = cells.swapaxes(0, axis)
    return reducer.reduceat(values, np.arange(0, strip.shape[-1], side), -1)


def _by_cells(strip: np.ndarray) -> np.ndarray:
    """Return a view of a (channel, *space) strip of whole cells, as (channel, *cell, *pixel of the cell)."""
    side, axes = cell_side(strip.ndim - 1), strip.ndim - 1
    split = strip.reshape(len(strip), *(n for length in strip.shape[1:] for n in (length // side, side)))
    return split.transpose(0, *range(1, 2 * axes, 2), *range(2, 2 * axes + 1, 2))


def cell_extremes(strip: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """Return each cell's smallest and largest valid value, as (2, channel, *cells)."""
    reducers = (np.minimum, np.inf), (np.maximum, -np.inf)
    return np.array(
        [
            _reduce_cells(f, strip if valid is None else np.where(valid, strip, neutral))
            for f, neutral in reducers
        ]
    )


class LocalBounds:
    """The range of an image in each cell and its neighbours, from the `cell_extremes` of its strips."""

    def __init__(self, strips: list[np.ndarray]) -> None:
        self._bounds = np.concatenate(strips, axis=2)
        for bound, reducer in zip(self._bounds, (np.minimum, np.maximum)):
            for axis in range(1, bound.ndim):
                cells = np.moveaxis(bound, axis, 0)
                cells[1:] = reducer(cells[1:], cells[:-1])
                cells[:-1] = reducer(cells[:-1], cells[1:])

    def clip(self, strip: np.ndarray, first_row: int, valid: np.ndarray | None) -> None:
        """Clip a strip of a result to the bounds, in place.

        To keep the mean, what a cell loses by clipping is shared among its pixels that have room.
        """
        side = cell_side(strip.ndim - 1)
        bounds = self._bounds[:, :, first_row // side : -(-(first_row + strip.shape[1]) // side)]
        lowest, highest = cell_extremes(strip, valid)
        cells = np.nonzero((lowest < bounds[0]) | (highest > bounds[1]))
        if not len(cells[0]):
            return
        padding = [(0, -n % side) for n in strip.shape[1:]]
        padded = np.pad(strip, [(0, 0), *padding]) if np.any(padding) else strip
        is_valid = np.ones(strip.shape[1:], bool) if valid is None else valid
        is_valid = np.pad(is_valid, padding) if np.any(padding) else is_valid
        by_cells = _by_cells(padded)
        values = by_cells[cells].reshape(len(cells[0]), -1)
        counted = _by_cells(is_valid[None])[0][cells[1:]].reshape(values.shape)
        low, high = bounds[:, *cells, None]
        clipped = np.minimum(np.maximum(values, low), high)
        lost = np.where(counted, values - clipped, 0).sum(axis=1, keepdims=True)
        room = np.where(counted, np.where(lost > 0, high, low) - clipped, 0)
        total_room = room.sum(axis=1, keepdims=True)
        share = np.divide(lost, total_room, out=np.zeros_like(lost), where=total_room != 0).clip(max=1)
        values = np.minimum(np.maximum(clipped + share * room, low), high)
        by_cells[cells] = values.reshape(-1, *by_cells.shape[strip.ndim :])
        if padded is not strip:
            strip[...] = padded[*map(slice, strip.shape)]


def clip_to_local_range(result: np.ndarray, image: np.ndarray, valid: np.ndarray | None) -> None:
    """Clip `result` in place to the local `LocalBounds` of `image`."""

    def valid_in(rows: slice) -> np.ndarray | None:
        return None if valid is None else valid[rows]

    strips = map_strips(
        lambda rows: cell_extremes(image[:, rows].astype(result.dtype, "C"), valid_in(rows)), image.shape
    )
    bounds = LocalBounds(strips)
    map_strips(lambda rows: bounds.clip(result[:, rows], rows.start, valid_in(rows)), image.shape)
