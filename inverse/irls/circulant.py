"""The preconditioner for blurs: invert by FFT, as if weights and diffusivity were the same everywhere."""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from ..descent.directions import Direction, Steepest
from ..descent.linear import Product
from ..fidelity import Fidelity, map_channels
from ..operators.blur import Blur, corner, from_spectrum, to_spectrum
from ..operators.response import Response
from ..operators.stencil import Gradient, Stencil

# The margin correction is used if one margin's matrices are within either of these two limits. For a large
# volume they would take more memory than the volume itself.
_MAX_MARGIN_ENTRIES = 1 << 23
_MAX_MARGIN_ENTRIES_PER_SAMPLE = 8
# These ridges are about the size of float32's rounding, and keep the inverted matrices non-singular.
_RIDGE = 1e-7
_MARGIN_RIDGE = 1e-6
_MAX_CONDUCTANCE_DRIFT = 3  # the response is rebuilt once the conductance has changed by this factor
# The tuned constants of the Jacobi step for samples that the data hardly constrain.
_JACOBI_MASS_FRACTION = 0.3  # the fraction of the data term's mass that enters the diagonal
_JACOBI_STEP_LENGTH = 2
_JACOBI_FLOOR_DIVISOR = 100  # the typical conductance over this is added to the diagonal, to bound the step


def periodic_laplacian_eigenvalues(grid: tuple[int, ...], scales: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of the periodic −div(∇) on the `rfftn` grid of `grid`.

    `scales` is 1/spacing² for each axis.
    """
    frequencies = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    parts = [(4 * scale * np.sin(np.pi * f) ** 2).astype(np.float32) for scale, f in zip(scales, frequencies)]
    return reduce(np.add.outer, parts)


def _toeplitz_inverses(columns: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Invert the m × m Hermitian Toeplitz matrices with these first columns, in O(m²) each."""
    m = columns.shape[-1]
    first_column = np.zeros_like(columns)  # Levinson's recursion gives the first column of the inverse.
    first_column[..., 0] = 1 / columns[..., 0]
    for k in range(1, m):
        excess = (columns[..., k:0:-1] * first_column[..., :k]).sum(axis=-1, keepdims=True)
        first_column[..., : k + 1] = (
            first_column[..., : k + 1] - excess * first_column[..., k::-1].conj()
        ) / (1 - abs(excess) ** 2)
    inverses = np.empty((*columns.shape, m), dtype)  # Trench's recursion gives each row from the one above.
    row = top_row = first_column.conj()
    inverses[..., 0, :] = top_row
    forward, backward = top_row[..., 1:] / top_row[..., :1], first_column[..., :0:-1] / top_row[..., :1]
    for k in range(1, m):
        rest = row[..., :-1] + first_column[..., k, None] * forward - top_row[..., m - k, None] * backward
        inverses[..., k, :] = row = np.concatenate([first_column[..., k, None], rest], axis=-1)
    return inverses


class _MarginCorrection:
    """Woodbury's correction for the margins beyond the frame, where a circulant matrix C assumes data.

    The correction needs the inverse of I − AC⁻¹Aᵀ on the margins. Each margin is a band around the periodic
    grid, so an FFT along the band leaves one small Toeplitz matrix for each frequency. Without the
    correction, ghost images of the border take hundreds of steps to fade.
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


class DirectionWithPreimage(Steepest):
    """Search directions of the given `kind`, each with the `preimage` that the preconditioner maps to it."""

    def __init__(self, kind: Callable[[], Direction], r: np.ndarray) -> None:
        self._preconditioned, self._unpreconditioned = kind(), kind()
        self._r = r  # The solver updates r in place.

    def __call__(self, z: np.ndarray, rz: float) -> np.ndarray:
        self.preimage = self._unpreconditioned(self._r, rz)
        return self._preconditioned(z, rz)


class Circulant:
    """Builds the circulant preconditioner for each inner system of one problem.

    The FFT inverse barely moves samples that the data hardly constrain. Those beyond the frame get
    `_MarginCorrection` where that is affordable, and all others get an extra Jacobi step.
    """

    def __init__(self, term: Fidelity, scales: np.ndarray) -> None:
        operator, dtype = term.operator, term.data.dtype
        self._term, self._shape, self._scales = term, operator.input_shape, scales
        boundary = operator.boundary if isinstance(operator, Blur) else None
        response = Response.offered_by(operator)
        assert response is not None
        self._grid, self._squared_response = response.grid, term.mean_weight * response.power.astype(dtype)
        self._ridge = _RIDGE * float(self._squared_response.flat[0])
        self._laplacian = periodic_laplacian_eigenvalues(self._grid, scales)

        size = math.prod(self._grid)
        margin_entries = max(size // g * (g - n) ** 2 for n, g in zip(operator.output_shape, self._grid))
        self._blur_responses = None
        affordable = margin_entries <= max(_MAX_MARGIN_ENTRIES, _MAX_MARGIN_ENTRIES_PER_SAMPLE * size)
        if isinstance(operator, Blur) and boundary == "unknown" and affordable:
            self._blur_responses = operator.responses(dtype)
        self._built_conductance = math.inf
        self._margin_correction: _MarginCorrection | None = None
        self._uniform_stencil: Stencil | None = None

        present = np.ones_like(term.data[:1]) if term.weights is None else (term.weights > 0).astype(dtype)
        self._unobserved_fraction = None
        if self._blur_responses is None and boundary != "periodic":
            self._unobserved_fraction = (1 - term.adjoint(present) / operator.constant_response()).clip(0, 1)
        elif not present.all():
            self._unobserved_fraction = (term.adjoint(1 - present) / operator.constant_response()).clip(0, 1)

    def __call__(self, faces: np.ndarray, typical_conductance: float, correct_margins: bool) -> Product:
        """Build the preconditioner for the conductances `faces`.

        `typical_conductance` represents them at unit spacing. `correct_margins` doubles the cost of applying
        the result.
        """
        drift = typical_conductance / self._built_conductance
        if not 1 / _MAX_CONDUCTANCE_DRIFT < drift < _MAX_CONDUCTANCE_DRIFT:
            self._built_conductance = typical_conductance
            self._penalty_response = typical_conductance * self._laplacian + self._ridge
            self._inverse_response = 1 / (self._squared_response + self._penalty_response)
            self._margin_correction, self._uniform_stencil = None, None
        if correct_margins and self._blur_responses is not None and self._margin_correction is None:
            frame = self._term.operator.output_shape
            self._margin_correction = _MarginCorrection(
                self._penalty_response * self._inverse_response, frame, self._grid
            )
            self._margin_response = self._blur_responses[1] * self._inverse_response * self._term.mean_weight
        margin_correction = self._margin_correction if correct_margins else None
        invert = partial(map_channels, partial(self._invert, margin_correction=margin_correction))
        if self._unobserved_fraction is None:
            return invert
        diagonal = Stencil(faces, _JACOBI_MASS_FRACTION * self._term.mass).diagonal()
        floor = typical_conductance / _JACOBI_FLOOR_DIVISOR
        jacobi_weights = _JACOBI_STEP_LENGTH * self._unobserved_fraction / (diagonal + floor)
        return lambda r: invert(r) + jacobi_weights * r

    def has_fast_gram(self) -> bool:
        """Return whether `gram` may be used. It needs float32 data, as C is held only to that precision."""
        term = self._term
        unweighted_float32 = term.weights is None and term.saturated is None and term.data.dtype == np.float32
        thin_rims = isinstance(term.operator, Blur) and term.operator.has_thin_rims
        return unweighted_float32 and thin_rims and self._unobserved_fraction is None

    def gram(self, p: np.ndarray, preimage: np.ndarray) -> np.ndarray:
        """Return AᵀAp without a large FFT, given the `preimage` that the preconditioner maps to `p`.

        Away from the border Cp = preimage, and the circulant matrix C is AᵀA plus a uniform stencil.
        """
        blur = self._term.operator
        assert isinstance(blur, Blur)
        if self._uniform_stencil is None:
            faces = Gradient(self._scales**-0.5).faces(np.ones_like(p[0]), -self._built_conductance)
            self._uniform_stencil = Stencil(faces, -self._ridge)
        product = self._uniform_stencil(p)
        product += preimage
        for channel, out in zip(p, product):
            blur.mend_rims(channel, out)
        return product

    def _invert(self, r: np.ndarray, margin_correction: _MarginCorrection | None) -> np.ndarray:
        """Apply C⁻¹ to one channel, with the margin correction if it is given."""
        spectrum = to_spectrum(r, self._grid)
        spectrum *= self._inverse_response
        if self._blur_responses is not None and margin_correction is not None:
            margin_values = margin_correction(from_spectrum(spectrum * self._blur_responses[0], self._grid))
            correction = to_spectrum(margin_values, self._grid)
            correction *= self._margin_response
            spectrum += correction
        return from_spectrum(spectrum, self._grid)[corner(self._shape)]
