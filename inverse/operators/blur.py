"""Convolution with a point-spread function, under three assumptions about what lies beyond the frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._shared.checks import checked_choice, checked_real_array
from .._shared.compiled import thread_count
from .base import Array, Operator, Shape, as_shape

BOUNDARIES = ("unknown", "periodic", "reflect")
_THREADED = 1 << 17  # an FFT of fewer values is slower with threads than without
# `NearBlur` transforms about _SLAB values at a time, and at least _LEAST_COLUMNS, which fill a cache line.
_SLAB, _LEAST_COLUMNS = 1 << 20, 8
# `gram` saves time only while the border strips ("rims") cover at most this fraction of the grid.
_THIN = 0.35


def fft_workers(size: int) -> int:
    """Return the number of threads for a transform of `size` values."""
    return thread_count() if size >= _THREADED else 1


def fast_shape(shape: Shape) -> Shape:
    """Return the smallest shape, no smaller than `shape`, on which the real FFT is fast."""
    from scipy.fft import next_fast_len

    return (*(next_fast_len(n) for n in shape[:-1]), next_fast_len(shape[-1], real=True))


def to_spectrum(x: Array, grid: Shape) -> Array:
    """Return the real FFT of `x`, padded with zeros to the shape `grid`."""
    from scipy import fft

    return fft.rfftn(x, grid, workers=fft_workers(x.size))


def from_spectrum(spectrum: Array, grid: Shape) -> Array:
    """Invert `to_spectrum`. This overwrites `spectrum`, to save the copy that `irfftn` would make."""
    from scipy import fft

    workers = fft_workers(2 * spectrum.size)
    if len(grid) > 1:
        spectrum = fft.ifftn(spectrum, axes=range(len(grid) - 1), overwrite_x=True, workers=workers)
    return fft.irfft(spectrum, grid[-1], workers=workers)


def filtered(x: Array, response: Array, grid: Shape) -> Array:
    """Convolve `x` circularly on `grid` with the filter whose frequency response is `response`."""
    spectrum = to_spectrum(x, grid)
    spectrum *= response
    return from_spectrum(spectrum, grid)


def corner(shape: Shape) -> tuple[slice, ...]:
    """Return the slices that take a block of `shape` from the start of every axis."""
    return tuple(slice(n) for n in shape)


def checked_psf(psf: ArrayLike, shape: Shape) -> Array:
    """Return a float64 copy of `psf`, after checking that it can blur an array of `shape`."""
    kernel = checked_real_array("psf", psf).astype(float)
    if kernel.ndim != len(shape):
        raise ValueError(
            f"psf has {kernel.ndim} axes (shape {kernel.shape}), but the image has {len(shape)} axes of space"
        )
    if any(k > n for k, n in zip(kernel.shape, shape)):
        raise ValueError(f"psf of shape {kernel.shape} is larger than the image, of shape {shape}")
    if not np.isfinite(kernel).all():
        raise ValueError("psf holds NaN or infinite values")
    if abs(kernel.sum()) <= 1e-6 * np.abs(kernel).sum():
        raise ValueError("psf sums to zero, so it is not a blur")
    return kernel


class Blur(Operator):
    """Convolution with a point-spread function (PSF).

    Parameters
    ----------
    psf : array_like
        The PSF, with one axis for each in `shape`. It is used as given, not normalised. Its centre is the
        sample ``n // 2`` along each axis, as in `scipy.ndimage.convolve`.
    shape : int or sequence of int
        The shape of the blurred output, which is called the frame.
    boundary : {"unknown", "periodic", "reflect"}, optional
        What lies beyond the frame.

        - "unknown": more of the scene. The input is larger than the output by the PSF's size less one.
        - "periodic": the opposite side of the image (SciPy's "wrap").
        - "reflect": the mirror image (SciPy's "reflect").

    Attributes
    ----------
    input_shape, output_shape : tuple of int
        The shapes of the sharp scene and of the blurred frame.
    frame : tuple of slice
        ``x[blur.frame]`` is the part of the input that the output shows.

    Raises
    ------
    ValueError
        If `psf` has the wrong number of axes, is larger than `shape`, is not finite, or sums to zero.

    Examples
    --------
    >>> import numpy as np
    >>> from inverse.operators import Blur
    >>> blur = Blur([0.25, 0.5, 0.25], 4)
    >>> blur.input_shape, blur.output_shape
    ((6,), (4,))
    >>> scene = np.array([4.0, 4.0, 4.0, 8.0, 8.0, 8.0])
    >>> print(scene[blur.frame], (blur @ scene).round(3))
    [4. 4. 8. 8.] [4. 5. 7. 8.]
    >>> print((Blur([0.25, 0.5, 0.25], 4, "periodic") @ [4, 4, 8, 8]).round(3))
    [5. 5. 7. 7.]
    """

    def __init__(self, psf: ArrayLike, shape: int | Sequence[int], boundary: str = "unknown") -> None:
        self.output_shape = as_shape(shape)
        self.boundary = checked_choice("boundary", boundary, BOUNDARIES)
        self.psf = checked_psf(psf, self.output_shape)
        self._margins = [((k - 1) // 2, k // 2) for k in self.psf.shape]
        self._scene = tuple(n + k - 1 for n, k in zip(self.output_shape, self.psf.shape))
        self._grid = self.output_shape if self.boundary == "periodic" else fast_shape(self._scene)
        self.input_shape, self.frame = self.output_shape, corner(self.output_shape)
        if self.boundary == "unknown":
            self.input_shape = self._scene
            self.frame = tuple(slice(lo, lo + n) for (lo, _), n in zip(self._margins, self.output_shape))
        self._responses: dict[np.dtype, tuple[Array, Array]] = {}
        self._powers: dict[np.dtype, Array] = {}

    def _response(self, grid: Shape, dtype: np.dtype) -> Array:
        """Compute the PSF's frequency response on the `rfftn` grid of `grid`."""
        # With the last sample at the origin, the frame lands in the grid's first corner.
        origin = [k // 2 if self.boundary == "periodic" else k - 1 for k in self.psf.shape]
        wrapped = np.zeros(grid, dtype)
        places = [(np.arange(k) - first) % n for k, first, n in zip(self.psf.shape, origin, grid)]
        np.add.at(wrapped, np.ix_(*places), self.psf)
        return to_spectrum(wrapped, grid)

    def responses(self, dtype: np.dtype) -> tuple[Array, Array]:
        """Return the frequency response and its conjugate for arrays of `dtype`. Both are cached."""
        if dtype not in self._responses:
            response = self._response(self._grid, np.result_type(dtype, np.float32))
            self._responses[dtype] = response, response.conj()
        return self._responses[dtype]

    def squared_response(self, shape: Shape) -> Array:
        """Return the squared frequency response on the `rfftn` grid of `shape`, in float32."""
        single = np.dtype(np.float32)
        response = self.responses(single)[0] if shape == self._grid else self._response(shape, single)
        return response.real**2 + response.imag**2

    def constant_response(self) -> float:
        """Return the gain for a constant input, which is the sum of the PSF."""
        return float(self.psf.sum())

    @cached_property
    def _rims(self) -> list[Blur]:
        """The blurs for the border strips: for each axis, one whose frame is only as thick as the PSF."""
        shape = self.output_shape
        return [Blur(self.psf, (*shape[:a], k, *shape[a + 1 :])) for a, k in enumerate(self.psf.shape)]

    @property
    def has_thin_rims(self) -> bool:
        """Whether the boundary is unknown and the border strips are thin enough for `gram`'s shortcut."""
        share = sum(4 * k / n for k, n in zip(self.psf.shape, self.input_shape))
        return self.boundary == "unknown" and share <= _THIN

    def gram(self, x: Array) -> Array:
        """Return AᵀAx. Away from the border that is one convolution, so only thin border strips need two."""
        if not self.has_thin_rims:
            return self.adjoint(self.forward(x))
        if x.dtype not in self._powers:
            self._powers[x.dtype] = np.multiply(*self.responses(x.dtype)).real.copy()
        return self.mend_rims(x, filtered(x, self._powers[x.dtype], self._grid)[corner(self._scene)])

    def mend_rims(self, x: Array, product: Array) -> Array:
        """Overwrite `product` with the exact AᵀAx within the PSF's width of the border, and return it."""
        for axis, (rim, k) in enumerate(zip(self._rims, self.psf.shape)):
            for read, write in ((np.s_[: 2 * k - 1], np.s_[:k]), (np.s_[1 - 2 * k :], np.s_[-k:])):
                before = (slice(None),) * axis
                product[*before, write] = rim.adjoint(rim.forward(x[*before, read]))[*before, write]
        return product

    def forward(self, x: Array) -> Array:
        """Blur `x`, a floating-point array of `input_shape`."""
        if self.boundary == "reflect":
            x = np.pad(x, self._margins, "symmetric")
        return filtered(x, self.responses(x.dtype)[0], self._grid)[corner(self.output_shape)]

    def adjoint(self, y: Array) -> Array:
        """Apply the adjoint, a correlation with the PSF, to a floating-point array of `output_shape`."""
        x = filtered(y, self.responses(y.dtype)[1], self._grid)
        if self.boundary == "periodic":
            return x
        x = x[corner(self._scene)]
        if self.boundary == "reflect":  # fold each margin back onto the samples that it mirrors
            for axis, ((before, after), n) in enumerate(zip(self._margins, self.output_shape)):
                x = x.swapaxes(0, axis)
                inside = x[before : before + n]
                inside[:before] += x[:before][::-1]
                inside[n - after :] += x[before + n :][::-1]
                x = inside.swapaxes(0, axis)
        return x


class NearBlur(Operator):
    """A `Blur` with an unknown boundary, for a scene that extends only `margins` samples beyond the frame.

    This suits a PSF with wide, faint wings, which may even be larger than the frame. It works in float32.
    """

    def __init__(self, psf: Array, shape: Shape, margins: Sequence[int]) -> None:
        from scipy.fft import next_fast_len

        self.output_shape = tuple(shape)
        self.input_shape = tuple(n + 2 * m for n, m in zip(shape, margins))
        self.frame = tuple(slice(m, m + n) for n, m in zip(shape, margins))
        offsets = [np.arange(k) - k // 2 for k in psf.shape]
        near = [np.abs(offset) < n + m for offset, n, m in zip(offsets, shape, margins)]
        # The grid must be long enough that light which wraps round misses the frame.
        lengths = (
            n + m + max(int(np.abs(o[keep]).max()), m) for n, m, o, keep in zip(shape, margins, offsets, near)
        )
        self._grid = tuple(next_fast_len(n, real=True) for n in lengths)
        wrapped = np.zeros(self._grid, np.float32)
        places = [offset[keep] % n for offset, keep, n in zip(offsets, near, self._grid)]
        np.add.at(wrapped, np.ix_(*places), psf[np.ix_(*near)])
        self._response = to_spectrum(wrapped, self._grid)
        # A phase ramp in the response shifts the frame to the grid's corner, and back in the adjoint.
        for axis, (n, m) in enumerate(zip(self._grid, margins)):
            turn = np.exp(2j * np.pi * m * np.arange(self._response.shape[axis]) / n).astype(np.complex64)
            self._response *= turn.reshape(-1, *[1] * (len(shape) - axis - 1))

    def _filtered(self, x: Array, shape: Shape, *, conjugate: bool) -> Array:
        """Convolve `x` and crop to `shape`, one axis at a time, so that lines of pure padding are skipped."""
        from scipy import fft

        *outer, last = self._grid
        workers = fft_workers(x.size)
        spectrum = fft.rfft(x, last, workers=workers)
        result = np.empty((*shape[:-1], spectrum.shape[-1]), spectrum.dtype)
        # Work on a few columns at a time, as the padded spectrum can be eight times the image's size.
        width = max(_SLAB // math.prod(outer), _LEAST_COLUMNS)
        for start in range(0, spectrum.shape[-1], width):
            columns = np.s_[..., start : start + width]
            slab, response = spectrum[columns], self._response[columns]
            for axis in reversed(range(len(outer))):
                slab = fft.fft(slab, outer[axis], axis, overwrite_x=True, workers=workers)
            slab *= response.conj() if conjugate else response
            for axis in range(len(outer)):
                slab = fft.ifft(slab, axis=axis, overwrite_x=True, workers=workers)[corner(shape[: axis + 1])]
            result[columns] = slab
        del spectrum
        return fft.irfft(result, last, workers=workers)[..., : shape[-1]]

    def forward(self, x: Array) -> Array:
        return self._filtered(x, self.output_shape, conjugate=False)

    def adjoint(self, y: Array) -> Array:
        return self._filtered(y, self.input_shape, conjugate=True)
