"""Parallel-beam projection, in the conventions of scikit-image."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._shared.checks import checked_real_array
from .._shared.compiled import in_bands
from .base import Array, Operator, as_shape

_SAMPLES_PER_ELEMENT = 8  # Threads pay from this many samples of rays for each of `in_bands`'s elements.


class Radon(Operator):
    """The parallel projections of an image, or of each slice of a volume.

    The sinogram is that of `skimage.transform.radon` with ``preserve_range=True``: a column for each angle,
    of sums along the rays in units of a pixel's width. The axis of rotation meets the bin ``bins // 2``.

    Parameters
    ----------
    shape : sequence of int
        The shape of the image, as (rows, columns) or (slices, rows, columns).
    angles : array_like
        The angles of the projections, in degrees. At 0 the rays run down the columns.
    circle : bool, optional
        If true, the detector is as wide as the image's shorter side, and the object should lie within the
        circle that it covers. If false, it is wide enough to see the whole image from every angle.

    Attributes
    ----------
    output_shape : tuple of int
        (bins, angles), or (slices, bins, angles).

    Raises
    ------
    ValueError
        If `shape` does not have two or three axes, or `angles` is not a list of finite numbers.

    Examples
    --------
    >>> from inverse.operators import Radon
    >>> print((Radon((3, 3), [0, 90]) @ [[0, 0, 0], [0, 1, 2], [0, 4, 0]]).round(6))
    [[0. 4.]
     [5. 3.]
     [2. 0.]]
    """

    def __init__(self, shape: Sequence[int], angles: ArrayLike, *, circle: bool = True) -> None:
        self.input_shape, self.circle = as_shape(shape), circle
        if len(self.input_shape) not in (2, 3):
            raise ValueError(f"shape must be that of an image or of a stack of slices, not {shape!r}")
        self.angles = checked_real_array("angles", angles).astype(float)
        if self.angles.ndim != 1 or not np.isfinite(self.angles).all():
            raise ValueError("angles must be a list of finite numbers of degrees, one for each projection")
        *slices, rows, columns = self.input_shape
        bins = min(rows, columns) if circle else math.ceil(math.sqrt(2) * max(rows, columns))
        self.output_shape = (*slices, bins, len(self.angles))
        # The part of a slice that is projected, which is the middle square if the detector is no wider.
        sides = (bins, bins) if circle else (rows, columns)
        self._seen = tuple(slice((n - m + 1) // 2, (n + m + 1) // 2) for n, m in zip((rows, columns), sides))
        self._work = math.prod(sides) * len(self.angles) // _SAMPLES_PER_ELEMENT

    def forward(self, x: Array) -> Array:
        """Return the sinogram of `x`."""
        from .radon_kernels import PADDING, project  # This imports Numba, which is slow.

        result, radians = np.empty(self.output_shape, x.dtype), np.radians(self.angles)
        for index in np.ndindex(x.shape[:-2]):
            image = np.ascontiguousarray(np.pad(x[index][self._seen], PADDING))
            centre, sinogram = tuple(n // 2 for n in image.shape), np.zeros_like(result[index].T, order="C")
            in_bands(partial(project, image, centre, radians, sinogram), len(radians), self._work)
            result[index] = sinogram.T
        return result

    def adjoint(self, y: Array) -> Array:
        """Return the unfiltered back-projection of the sinogram `y`."""
        from .radon_kernels import PADDING, back_project

        def fill_band(image: Array, sinogram: Array, start: int, stop: int) -> None:
            band = np.zeros((stop - start + 2 * PADDING, image.shape[1] + 2 * PADDING), y.dtype)
            back_project(band, start, tuple(n // 2 + PADDING for n in image.shape), radians, sinogram)
            image[start:stop] = band[PADDING:-PADDING, PADDING:-PADDING]

        result, radians = np.zeros(self.input_shape, y.dtype), np.radians(self.angles)
        for index in np.ndindex(y.shape[:-2]):
            image = result[index][self._seen]
            in_bands(partial(fill_band, image, np.array(y[index].T, order="C")), len(image), self._work)
        return result
