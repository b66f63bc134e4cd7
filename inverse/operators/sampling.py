"""Operators that take fewer samples than an image has: on a coarser grid, or of its Fourier transform."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .base import Array, Operator, as_shape, checked_mask
from .blur import Blur, checked_psf, fft_workers

_SEPARABLE_TOLERANCE = 1e-7  # of the PSF's peak, which allows for one that was stored in single precision


def _line_matrix(length: int, factor: int, taps: Array | None) -> Any:
    """Return the sparse matrix that blurs a line by `taps` and decimates it, or else averages its blocks."""
    from scipy import sparse

    if taps is None:
        columns = np.arange(length)
        rows = columns // factor
        return sparse.csr_array((1 / np.bincount(rows)[rows], (rows, columns)))
    centres = np.arange(0, length, factor)
    places = np.subtract.outer(centres, np.arange(len(taps)) - len(taps) // 2).ravel() % (2 * length)
    rows, columns = np.arange(len(centres)).repeat(len(taps)), np.minimum(places, 2 * length - 1 - places)
    return sparse.csr_array((np.tile(taps, len(centres)), (rows, columns)), (len(centres), length))


def _separated(psf: Array) -> list[Array] | None:
    """Return a line for each axis whose outer product is `psf`, or None if there are no such lines."""
    axes = set(range(psf.ndim))
    lines = [psf.sum(tuple(axes - {axis})) / (psf.sum() if axis else 1) for axis in axes]
    error = np.abs(reduce(np.multiply.outer, lines) - psf).max()
    return lines if error <= _SEPARABLE_TOLERANCE * np.abs(psf).max() else None


def _along_axes(matrices: dict[int, Any], x: Array) -> Array:
    """Multiply `x` along each of some axes by that axis's matrix."""
    for axis, matrix in matrices.items():
        lines = np.moveaxis(x, axis, 0)
        product = matrix.astype(x.dtype, copy=False) @ lines.reshape(len(lines), -1)
        x = np.moveaxis(product.reshape(-1, *lines.shape[1:]), 0, axis)
    return np.ascontiguousarray(x)


class Downsample(Operator):
    """The view of a fine image by a camera with coarser pixels, for super-resolution.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of the fine image. If it has three axes, a last one of length 3 or 4 is colour.
    factor : int or sequence of int
        The width of a coarse pixel in fine ones: along every axis but colour, or along each axis.
    psf : array_like, optional
        The blur on the fine grid, as for `Blur` with the boundary "reflect". The coarse pixels are then the
        samples ``blurred[::factor, ::factor]``. By default each is the mean of its block of fine pixels.

    Attributes
    ----------
    output_shape : tuple of int
        `shape` divided by `factor`, and rounded up.

    Raises
    ------
    ValueError
        If `factor` is not made of positive whole numbers, or it or `psf` does not fit `shape`.

    Examples
    --------
    >>> from inverse.operators import Downsample
    >>> print(Downsample(6, 2) @ [1, 3, 5, 7, 9, 11])
    [ 2.  6. 10.]
    >>> print(Downsample(6, 2, psf=[0.25, 0.5, 0.25]) @ [1, 3, 5, 7, 9, 11])
    [1.5 5.  9. ]
    """

    def __init__(
        self, shape: int | Sequence[int], factor: int | Sequence[int], psf: ArrayLike | None = None
    ) -> None:
        self.input_shape = shape = as_shape(shape)
        spatial_axes = 2 if len(shape) == 3 and shape[-1] in (3, 4) else len(shape)
        factors = as_shape(factor, "factor") * (1 if np.ndim(factor) else spatial_axes)
        if len(factors) not in (spatial_axes, len(shape)):
            raise ValueError(f"factor must be one number, or one for each axis of {shape}, not {factor!r}")
        self.factors = factors + (1,) * (len(shape) - len(factors))
        self.output_shape = tuple(-(-n // f) for n, f in zip(shape, self.factors))

        lines: Sequence[Array | None] | None = [None] * len(shape)
        if psf is not None:
            kernel = np.expand_dims(psf, -1) if np.ndim(psf) == spatial_axes < len(shape) else psf
            lines = _separated(kernel := checked_psf(kernel, shape))
        # Small matrices along the axes are several times as fast as a blur of the whole fine image.
        self._blur = Blur(kernel, shape, "reflect") if lines is None else None
        self._samples = tuple(slice(None, None, f) for f in self.factors)
        self._matrices = dict(enumerate(map(_line_matrix, shape, self.factors, lines or ())))
        self._transposes = {axis: matrix.T.tocsr() for axis, matrix in reversed(self._matrices.items())}

    def forward(self, x: Array) -> Array:
        """Return the coarse view of the fine image `x`."""
        if self._blur is None:
            return _along_axes(self._matrices, x)
        return self._blur.forward(x)[self._samples].copy()

    def adjoint(self, y: Array) -> Array:
        """Spread each value of `y` over the fine pixels that it was taken from."""
        if self._blur is None:
            return _along_axes(self._transposes, y)
        fine = np.zeros(self.input_shape, y.dtype)
        fine[self._samples] = y
        return self._blur.adjoint(fine)


class Fourier(Operator):
    """Some of the coefficients of an image's or a volume's discrete Fourier transform, as in Cartesian MRI.

    ``Fourier(mask) @ x`` is ``mask * numpy.fft.fftn(x, norm="ortho")``, for a real or complex x. With this
    scaling, white noise has the same deviation in the data as in the image.

    Parameters
    ----------
    mask : array_like of bool
        True at the coefficients that were measured. Its shape is that of the input and of the output.
    centred : bool, optional
        If false, the zero frequency is the first sample, as in NumPy. If true, it is the sample ``n // 2``
        of the mask and the data, and so is the image's origin, as is usual for k-space.

    Raises
    ------
    ValueError
        If `mask` holds anything but True and False, or 1 and 0.

    Examples
    --------
    >>> from inverse.operators import Fourier
    >>> spectrum = Fourier([True, True, False, False]) @ [1, 2, 3, 4]
    >>> print(spectrum[1], abs(spectrum).round(2))
    (-1+1j) [5.   1.41 0.   0.  ]
    """

    is_complex = True

    def __init__(self, mask: ArrayLike, *, centred: bool = False) -> None:
        self.mask, self.centred = checked_mask("mask", mask), centred
        self.input_shape = self.output_shape = as_shape(self.mask.shape)

    def _transformed(self, x: Array, *, inverse: bool) -> Array:
        from scipy import fft

        transform = fft.ifftn if inverse else fft.fftn
        x = fft.ifftshift(x) if self.centred else x
        # Only here is `x` the caller's own array.
        is_copy = inverse or self.centred
        result = transform(x, norm="ortho", overwrite_x=is_copy, workers=fft_workers(x.size))
        return fft.fftshift(result) if self.centred else result

    def forward(self, x: Array) -> Array:
        """Return the transform of `x`, with zeros where `mask` is false."""
        spectrum = self._transformed(x, inverse=False)
        spectrum *= self.mask
        return spectrum

    def adjoint(self, y: Array) -> Array:
        """Return the inverse transform of the measured coefficients alone: the zero-filled image."""
        return self._transformed(np.where(self.mask, y, 0), inverse=True)
