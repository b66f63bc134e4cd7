"""Draw the patches in which noise is measured, evenly from all over a sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays.boxes import joining_axis, starts
from ..arrays.sample import Sample, spread_corners

SIDE = 16
MAX_PLANES = 4  # a patch of a volume is this many slices deep
_MIN_PATCHES = 16  # usable ones; fewer cannot tell noise from detail
_MAX_MISSING_SHARE = 1 / 16  # of a patch's pixels; so few gaps can be filled without hiding the noise
# A patch with this many times the typical contrast holds a marker or a fault, and would overflow float32.
_OUTLIER_RATIO = 1e7


class Patches(NamedTuple):
    """Patches that are neither constant nor masked. A volume's axes are in the order `plane_last_order`."""

    values: np.ndarray  # (channel, plane, patch, SIDE, SIDE), from each patch's first value, in `unit`s
    unit: float
    brightness: np.ndarray  # (channel, patch): each one's mean, in the image's units
    brightest: float  # the highest value in any of them
    places: np.ndarray  # (patch, axis): each one's centre, from 0 at the image's first pixel to 1 at its last
    corners: np.ndarray  # (patch, axis): where each one starts in its sample's noise tiles
    constant_share: float  # of the patches that were looked at
    pixels: int  # in one plane of the image


def plane_last_order(shape: tuple[int, ...]) -> list[int]:
    """Return an order of the axes that ends with a patch's plane: the last two, unless they are too short."""
    return sorted(range(len(shape)), key=lambda axis: min(shape[axis], SIDE))


def cut_patches(array: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Cut a (channel, *space) array at `corners` into (channel, plane, patch, row, column)."""
    if array.ndim == 3:
        array, corners = array[:, None], np.insert(corners, 0, 0, axis=1)
    block = min(array.shape[1], MAX_PLANES), SIDE, SIDE
    windows = np.lib.stride_tricks.sliding_window_view(array, block, (1, 2, 3))
    return np.ascontiguousarray(windows[:, *corners.T].swapaxes(1, 2))


def draw_patches(samples: Sequence[Sample], count: int) -> Patches | None:
    """Return `count` patches from frames of one shape, or None if they are too small, blank or masked."""
    shape = samples[0].shape
    if len(shape) < 2 or sorted(shape)[-2] < SIDE:
        return None
    share, found, constant, looked_at = -(-count // len(samples)), [], 0, 0
    for start, stop in (0, share), (share, 2 * share), (2 * share, 8 * share):
        for frame, sample in enumerate(samples):  # Each frame is measured in other places.
            values, places, corners = _candidates(sample, start + frame * 8 * share, stop + frame * 8 * share)
            first = values[:, :1, :, :1, :1].copy()
            with np.errstate(over="ignore", invalid="ignore"):
                values -= first  # float32 then holds the detail, whatever the offset
            contrast = np.abs(values).max(axis=(3, 4)).max(axis=(0, 1))
            constant, looked_at = constant + int(np.sum(contrast == 0)), looked_at + len(contrast)
            found.append((values, first, contrast, places.T, corners.T))
        contrast = np.concatenate([part[2] for part in found])
        usable = np.flatnonzero((contrast > 0) & (contrast < np.inf))
        if len(usable) >= count:
            break
    if len(usable) < _MIN_PATCHES:
        return None
    unit = float(np.sort(contrast[usable])[len(usable) // 2])
    chosen = np.resize(usable[contrast[usable] / _OUTLIER_RATIO < unit], count)
    is_whole = len(found) == 1 and chosen[-1] == count - 1

    def gathered(part: int, axis: int) -> np.ndarray:
        arrays = [parts[part] for parts in found]
        return arrays[0] if is_whole else np.concatenate(arrays, axis).take(chosen, axis)

    values = (gathered(0, 2) / unit).astype(np.float32, copy=False)
    means = values.mean(axis=(3, 4)).mean(axis=1, dtype=float)
    first_values = gathered(1, 2)[:, 0, :, 0, 0]
    brightness = first_values + unit * means
    rows, columns = (shape[axis] for axis in plane_last_order(shape)[-2:])
    places, corners = gathered(3, 1).T, gathered(4, 1).T
    brightest = float((first_values + unit * values.max(axis=(3, 4)).max(axis=1).astype(float)).max())
    return Patches(values, unit, brightness, brightest, places, corners, constant / looked_at, rows * columns)


def _candidates(sample: Sample, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a run of evenly spread patches, with their places in the image and corners in the tiles."""
    order, joined = plane_last_order(sample.shape), joining_axis(sample.shape)
    tile = np.array([side.stop - side.start for side in sample.noise_boxes[0]])
    block = np.minimum(tile, np.array([MAX_PLANES, SIDE, SIDE])[-len(order) :][np.argsort(order)])
    corners = spread_corners(tile, block, start, stop)
    tiles = np.arange(start, stop) % len(sample.noise_boxes)
    origins = np.array([starts(box) for box in sample.noise_boxes])[tiles]
    places = (origins + corners + (block - 1) / 2) / np.subtract(sample.shape, 1)
    corners[:, joined] += tiles * tile[joined]
    values = cut_patches(sample.noise_tiles.transpose(0, *np.add(order, 1)), corners[:, order])
    return _with_gaps_filled(values), places[:, order], corners[:, order]


def _with_gaps_filled(values: np.ndarray) -> np.ndarray:
    """Fill the gaps in patches that have few, each from the pixel two before it in its row or column."""
    missing = np.isnan(values)
    if missing.any():
        few = missing.mean(axis=(0, 1, 3, 4), keepdims=True) <= _MAX_MISSING_SHARE
        for axis in -1, -2:
            reflected = values.take(np.abs(np.arange(SIDE) - 2) + 3 * (np.arange(SIDE) == 1), axis)
            values = np.where(np.isnan(values) & few, reflected, values)
    return values
