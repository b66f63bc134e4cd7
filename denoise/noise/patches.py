"""Draw the patches in which noise is measured, evenly from all over a sample."""

import math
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
        array, corners = array[:, None], np.column_stack([np.zeros(len(corners), int), corners])
    block = min(array.shape[1], MAX_PLANES), SIDE, SIDE
    room = [n - side + 1 for n, side in zip(array.shape[1:], block)]
    windows = np.lib.stride_tricks.as_strided(
        array, (len(array), *room, *block), array.strides + array.strides[1:], writeable=False
    )
    return np.ascontiguousarray(windows[:, *corners.T].swapaxes(1, 2))


class _Candidates(NamedTuple):
    """Patches that have been looked at. The last axis of each array but `values` counts them."""

    values: np.ndarray  # as in `Patches`, but in the image's units
    first_values: np.ndarray  # (channel, patch)
    highest: np.ndarray  # in the image's units
    contrast: (
        np.ndarray
    )  # the largest size of each one's `values`: 0 if its planes are flat, and NaN if masked
    places: np.ndarray
    corners: np.ndarray


def draw_patches(samples: Sequence[Sample], count: int) -> Patches | None:
    """Return `count` patches from frames of one shape, or None if they are too small, blank or masked."""
    shape = samples[0].shape
    if len(shape) < 2 or sorted(shape)[-2] < SIDE:
        return None
    share, runs = -(-count // len(samples)), []
    for start, stop in (0, share), (share, 2 * share), (2 * share, 8 * share):
        for frame, sample in enumerate(samples):  # Each frame is measured in other places.
            runs.append(_candidates(sample, start + frame * 8 * share, stop + frame * 8 * share))
        contrast = np.concatenate([run.contrast for run in runs])
        usable = np.flatnonzero((contrast > 0) & (contrast < np.inf))
        if len(usable) >= count:
            break
    if len(usable) < _MIN_PATCHES:
        return None
    unit = float(np.sort(contrast[usable])[len(usable) // 2])
    chosen, found = np.resize(usable[contrast[usable] / _OUTLIER_RATIO < unit], count), runs[0]
    if len(runs) > 1 or chosen[-1] != count - 1:
        axes = 2, -1, -1, -1, -1, -1
        found = _Candidates(*(np.concatenate(parts, a).take(chosen, a) for parts, a in zip(zip(*runs), axes)))

    values = (found.values / unit).astype(np.float32, copy=False)
    means = np.einsum("czpyx->czp", values).mean(axis=1, dtype=float) / SIDE**2
    brightness, brightest = found.first_values + unit * means, float(found.highest.max())
    pixels = math.prod(shape[axis] for axis in plane_last_order(shape)[-2:])
    constant_share = float(np.mean(contrast == 0))
    return Patches(
        values, unit, brightness, brightest, found.places.T, found.corners.T, constant_share, pixels
    )


def _candidates(sample: Sample, start: int, stop: int) -> _Candidates:
    """Return a run of evenly spread patches."""
    order, joined = plane_last_order(sample.shape), joining_axis(sample.shape)
    tile = np.array([side.stop - side.start for side in sample.noise_boxes[0]])
    block = np.minimum(tile, np.array([MAX_PLANES, SIDE, SIDE])[-len(order) :][np.argsort(order)])
    corners = spread_corners(tile, block, start, stop)
    tiles = np.arange(start, stop) % len(sample.noise_boxes)
    origins = np.array([starts(box) for box in sample.noise_boxes])[tiles]
    places = (origins + corners + (block - 1) / 2) / np.subtract(sample.shape, 1)
    corners[:, joined] += tiles * tile[joined]
    values = cut_patches(sample.noise_tiles.transpose(0, *np.add(order, 1)), corners[:, order])
    if np.isnan(highest := values.max(axis=(3, 4))).any():
        values = _with_gaps_filled(values)
        highest = values.max(axis=(3, 4))
    first_values, lowest = values[:, 0, :, 0, 0].copy(), values.min(axis=(3, 4))
    with np.errstate(over="ignore", invalid="ignore"):
        values -= first_values[:, None, :, None, None]  # float32 then holds the detail, whatever the offset
        contrast = np.maximum(highest - first_values[:, None], first_values[:, None] - lowest).max(
            axis=(0, 1)
        )
    contrast[(highest == lowest).all(axis=(0, 1))] = 0
    places, corners = places[:, order].T, corners[:, order].T
    return _Candidates(values, first_values, highest.max(axis=(0, 1)), contrast, places, corners)


def _with_gaps_filled(values: np.ndarray) -> np.ndarray:
    """Fill the gaps in patches that have few, each from the pixel two before it in its row or column."""
    few = np.isnan(values).mean(axis=(0, 1, 3, 4), keepdims=True) <= _MAX_MISSING_SHARE
    for axis in -1, -2:
        reflected = values.take(np.abs(np.arange(SIDE) - 2) + 3 * (np.arange(SIDE) == 1), axis)
        values = np.where(np.isnan(values) & few, reflected, values)
    return values
