"""The preconditioner for blurs: invert by FFT, as if weights and diffusivity were the same everywhere."""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from ..descent.directions import Direction, Steepest
from ..descent.linear import Product
from ..fidelity import Fidelity, each_channel
from ..operators.blur import Blur, corner, fast_shape, from_spectrum, to_spectrum
from ..operators.stencil import Gradient, Stencil

_FEW_ENTRIES = 1 << 23  # in the matrices of one margin; those of a large volume would outweigh the volume
_MOST_GRIDS = 8  # but a margin's matrices may always hold so many times the grid's entries
_RIDGE, _MARGIN_RIDGE = 1e-7, 1e-6  # about float32's rounding: they keep what is inverted regular
_STALE = 3  # the factor by which the conductance may drift before a new response is worth its cost
_SEEN, _BOOST, _GUARD = 0.3, 2, 100  # of the Jacobi step: its share of the mass, length and bound; tuned


def roughness(grid: tuple[int, ...], scales: np.ndarray) -> np.ndarray:
    """The eigenvalues of −div(∇), on the `rfftn` grid of `grid`."""
    frequencies = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    parts = [(4 * scale * np.sin(np.pi * f) ** 2).astype(np.float32) for scale, f in zip(scales, frequencies)]
    return reduce(np.add.outer, parts)


def _toeplitz_inverses(columns: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The inverses of the Hermitian Toeplitz matrices with these first columns, in O(m²) each."""
    m = columns.shape[-1]
    first = np.zeros_like(columns)  # Levinson's recursion for the first column of the inverse
    first[..., 0] = 1 / columns[..., 0]
    for k in range(1, m):
        excess = (columns[..., k:0:-1] * first[..., :k]).sum(axis=-1, keepdims=True)
        first[..., : k + 1] = (first[..., : k + 1] - excess * first[..., k::-1].conj()) / (
            1 - abs(excess) ** 2
        )
    inverses = np.empty((*columns.shape, m), dtype)  # Trench's, for each row from the one above
    row = top = first.conj()
    inverses[..., 0, :] = top
    ahead, behind = top[..., 1:] / top[..., :1], first[..., :0:-1] / top[..., :1]
    for k in range(1, m):
        rest = row[..., :-1] + first[..., k, None] * ahead - top[..., m - k, None] * behind
        inverses[..., k, :] = row = np.concatenate([first[..., k, None], rest], axis=-1)
    return inverses


class _Margins:
    """Woodbury's correction for the data that a circulant matrix C assumes beyond the frame, and we lack.

    It needs the inverse of I − AC⁻¹Aᵀ on the margins. Each margin is a band around the periodic grid, so
    an FFT along the band leaves one small Toeplitz matrix for each frequency. Without this, ghosts of the
    border take hundreds of steps to fade.
    """

    def __init__(self, symbol: np.ndarray, frame: tuple[int, ...], grid: tuple[int, ...]) -> None:
        from scipy import fft

        taps = from_spectrum(symbol.astype(complex), grid)
        self._bands = []
        for axis, (n, size) in enumerate(zip(frame, grid)):
            if n < size:
                lags = np.atleast_2d(np.moveaxis(taps, axis, -1)[..., : size - n])
                columns = fft.rfftn(lags, axes=range(lags.ndim - 1))
                columns[..., 0] += _MARGIN_RIDGE
                inverse = _toeplitz_inverses(columns, np.result_type(symbol, np.complex64))
                self._bands.append((axis, n, inverse))

    def __call__(self, image: np.ndarray) -> np.ndarray:
        from scipy import fft

        total = np.zeros(image.shape, image.dtype)
        for axis, n, inverse in self._bands:
            band = np.atleast_2d(np.moveaxis(image, axis, -1)[..., n:])
            axes = range(band.ndim - 1)
            solved = (inverse @ fft.rfftn(band, axes=axes)[..., None])[..., 0]
            target = np.atleast_2d(np.moveaxis(total, axis, -1)[..., n:])
            target += fft.irfftn(solved, band.shape[:-1], axes=axes)
        return total


class SourcedDirection(Steepest):
    """Search directions of the given kind, each with the `source` that the preconditioner maps to it."""

    def __init__(self, kind: Callable[[], Direction], r: np.ndarray) -> None:
        self._preconditioned, self._plain, self._r = kind(), kind(), r  # r changes in place

    def __call__(self, z: np.ndarray, rz: float) -> np.ndarray:
        self.source = self._plain(self._r, rz)
        return self._preconditioned(z, rz)


class Circulant:
    """Builds the preconditioner for each inner system of one problem.

    The FFT barely moves samples that the data see little of. Those beyond the frame get `_Margins` where
    that is affordable, and all others a Jacobi step.
    """

    def __init__(self, term: Fidelity, scales: np.ndarray) -> None:
        operator, dtype = term.operator, term.data.dtype
        self._term, self._shape, self._scales = term, operator.input_shape, scales
        boundary = operator.boundary if isinstance(operator, Blur) else None
        self._grid = self._shape if boundary == "periodic" else fast_shape(self._shape)
        power = operator.squared_response(self._grid)
        assert power is not None
        self._power = term.mean_weight * power.astype(dtype)
        self._ridge = _RIDGE * float(self._power.flat[0])
        self._roughness = roughness(self._grid, scales)

        size = math.prod(self._grid)
        entries = max(size // g * (g - n) ** 2 for n, g in zip(operator.output_shape, self._grid))
        self._blur = None
        affordable = entries <= max(_FEW_ENTRIES, _MOST_GRIDS * size)
        if isinstance(operator, Blur) and boundary == "unknown" and affordable:
            self._blur = operator.responses(dtype)
        self._built_for = math.inf
        self._margins: _Margins | None = None
        self._uniform: Stencil | None = None

        present = np.ones_like(term.data[:1]) if term.weights is None else (term.weights > 0).astype(dtype)
        self._unseen = None
        if self._blur is None and boundary != "periodic":
            self._unseen = np.clip(1 - term.adjoint(present) / operator.constant_response(), 0, 1)
        elif not present.all():
            self._unseen = np.clip(term.adjoint(1 - present) / operator.constant_response(), 0, 1)

    def __call__(self, faces: np.ndarray, typical: float, margins: bool) -> Product:
        """`typical` is a representative conductance, at unit spacing. `margins` doubles the cost."""
        if not 1 / _STALE < typical / self._built_for < _STALE:
            self._built_for = typical
            self._penalty = typical * self._roughness + self._ridge
            self._response = 1 / (self._power + self._penalty)
            self._margins, self._uniform = None, None
        if margins and self._blur is not None and self._margins is None:
            frame = self._term.operator.output_shape
            self._margins = _Margins(self._penalty * self._response, frame, self._grid)
            self._back = self._blur[1] * self._response * self._term.mean_weight
        invert = partial(each_channel, partial(self._invert, margins=self._margins if margins else None))
        if self._unseen is None:
            return invert
        local = (
            _BOOST * self._unseen / (Stencil(faces, _SEEN * self._term.mass).diagonal() + typical / _GUARD)
        )
        return lambda r: invert(r) + local * r

    def knows_gram(self) -> bool:
        """Whether `gram` applies. The matrix C that is inverted is only held in single precision."""
        term = self._term
        plain = term.weights is None and term.saturated is None and term.data.dtype == np.float32
        thin_rims = isinstance(term.operator, Blur) and term.operator.has_thin_rims
        return plain and thin_rims and self._unseen is None

    def gram(self, p: np.ndarray, source: np.ndarray) -> np.ndarray:
        """AᵀAp, for the p that the preconditioner makes of `source`, with no large FFT.

        Away from the border Cp = source, and C is AᵀA plus a uniform stencil.
        """
        blur = self._term.operator
        assert isinstance(blur, Blur)
        if self._uniform is None:
            faces = Gradient(self._scales**-0.5).faces(np.ones_like(p[0]), -self._built_for)
            self._uniform = Stencil(faces, -self._ridge)
        product = self._uniform(p)
        product += source
        for channel, out in zip(p, product):
            blur.mend_rims(channel, out)
        return product

    def _invert(self, r: np.ndarray, margins: _Margins | None) -> np.ndarray:
        spectrum = to_spectrum(r, self._grid)
        spectrum *= self._response
        if self._blur is not None and margins is not None:
            beyond = margins(from_spectrum(spectrum * self._blur[0], self._grid))
            correction = to_spectrum(beyond, self._grid)
            correction *= self._back
            spectrum += correction
        return from_spectrum(spectrum, self._grid)[corner(self._shape)]
