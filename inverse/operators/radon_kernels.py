"""Compiled parallel projection, and its exact adjoint.

A ray is sampled at unit steps, by bilinear interpolation, at as many places as there are bins. `image` has
`PADDING` zeros on every side, and `centre` is the (row, column) of the axis of rotation in it. `sinogram` has
the axes (angle, bin).

Each line of samples across the rays is located first, in a loop of its own, which the compiler can vectorise.
"""

import math
from functools import partial

import numpy as np

from .._shared.compiled import kernel

Array = np.ndarray
PADDING = 2  # Interpolation reaches one pixel, and a second allows for rounding.


@partial(kernel, inline=True)
def _clipped(first: int, last: int, origin: float, slope: float, low: int, high: int) -> tuple[int, int]:
    """Narrow the range of k to where origin + k·slope is between `low` and `high`."""
    if abs(slope) < 1e-9:
        return (first, last) if low < origin < high else (0, 0)
    ends = (low - origin) / slope, (high - origin) / slope
    return max(first, math.ceil(min(ends))), min(last, math.floor(max(ends)) + 1)


@partial(kernel, maths="exact")
def _locate(
    shape: tuple[int, int], top: int, y: float, x: float, cos: float, sin: float, places: Array, shares: Array
) -> tuple[int, int]:
    """Locate a line of samples, whose middle one is at (y, x), in a band that starts at the row `top`.

    Return the range of the bins whose samples meet the band. For each of them in turn, `places` gets the flat
    index of the pixel above and to the left, and `shares` the fractions of a pixel down and to the right.
    """
    real, middle = shares.dtype.type, len(places) // 2
    first, last = _clipped(
        -middle, len(places) - middle, y, -sin, top + PADDING - 1, top + shape[0] - PADDING
    )
    first, last = _clipped(first, last, x, cos, PADDING - 1, shape[1] - PADDING)
    down, right = shares[0], shares[1]
    for i in range(last - first):
        k = real(np.int32(first + i))
        row, column = real(y) - k * real(sin), real(x) + k * real(cos)
        down[i], right[i] = row - np.floor(row), column - np.floor(column)
        places[i] = (np.int32(row) - top) * shape[1] + np.int32(column)
    return first + middle, max(first, last) + middle


@partial(kernel, maths="exact")
def project(
    image: Array, centre: tuple[int, int], radians: Array, sinogram: Array, start: int, stop: int
) -> None:
    """Add the projections to the rows of `sinogram` from `start` to `stop`."""
    bins, flat, width = sinogram.shape[1], image.ravel(), image.shape[1]
    places, shares = np.empty(bins, np.uint32), np.empty((2, bins), image.dtype)
    a, b, c, d, down, right = flat, flat[1:], flat[width:], flat[width + 1 :], shares[0], shares[1]
    for angle in range(start, stop):
        cos, sin = math.cos(radians[angle]), math.sin(radians[angle])
        for depth in range(-(bins // 2), bins - bins // 2):
            y, x = centre[0] + depth * cos, centre[1] + depth * sin
            first, last = _locate(image.shape, 0, y, x, cos, sin, places, shares)
            sums = sinogram[angle, first:last]
            for i in range(len(sums)):
                place = places[i]
                upper = a[place] + right[i] * (b[place] - a[place])
                lower = c[place] + right[i] * (d[place] - c[place])
                sums[i] += upper + down[i] * (lower - upper)


@partial(kernel, maths="exact")
def back_project(band: Array, top: int, centre: tuple[int, int], radians: Array, sinogram: Array) -> None:
    """Add the back-projection to a padded `band` of the image's rows, which starts at the row `top`."""
    bins, flat, width = sinogram.shape[1], band.ravel(), band.shape[1]
    places, shares = np.empty(bins, np.uint32), np.empty((2, bins), band.dtype)
    a, b, c, d, down, right = flat, flat[1:], flat[width:], flat[width + 1 :], shares[0], shares[1]
    for angle in range(len(radians)):
        cos, sin = math.cos(radians[angle]), math.sin(radians[angle])
        for depth in range(-(bins // 2), bins - bins // 2):
            y, x = centre[0] + depth * cos, centre[1] + depth * sin
            first, last = _locate(band.shape, top, y, x, cos, sin, places, shares)
            values = sinogram[angle, first:last]
            for i in range(len(values)):
                place, lower = places[i], values[i] * down[i]
                upper = values[i] - lower
                upper_right, lower_right = upper * right[i], lower * right[i]
                a[place] += upper - upper_right
                b[place] += upper_right
                c[place] += lower - lower_right
                d[place] += lower_right
