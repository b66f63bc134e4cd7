"""A picture on a periodic grid, where a blur is a product of spectra. Unknown pixels are predicted."""

import numpy as np
from scipy import fft

from inverse.descent.linear import improve
from inverse.irls.circulant import periodic_laplacian_eigenvalues

_SMOOTHNESS_WEIGHT = 0.01  # a typical weight for a least-squares penalty
_FILL_STEPS = 10  # enough to stop the seam from ringing


def power(spectrum: np.ndarray) -> np.ndarray:
    """Return the squared magnitude of `spectrum`."""
    return spectrum.real**2 + spectrum.imag**2


def forward_differences(x: np.ndarray) -> np.ndarray:
    """Return the periodic forward differences of `x`, down and to the right."""
    result = np.empty((2, *x.shape), x.dtype)
    np.subtract(x[1:], x[:-1], out=result[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=result[1, :, :-1])
    result[0, -1], result[1, :, -1] = x[0] - x[-1], x[:, 0] - x[:, -1]
    return result


def adjoint_differences(field: np.ndarray) -> np.ndarray:
    """Apply the adjoint of `forward_differences` to `field`."""
    down, right = field
    result = -down - right
    result[1:] += down[:-1]
    result[:, 1:] += right[:, :-1]
    result[0] += down[-1]
    result[:, 0] += right[:, -1]
    return result


class Canvas:
    """A picture padded to a periodic grid, with the padding and any clipped or masked pixels filled in.

    `data` is the spectrum of the completed picture. Only the `known` pixels count as measurements, and
    `count` is their number. `roughness` is the spectrum of the negative Laplacian.
    """

    def __init__(self, picture: np.ndarray, known: np.ndarray, kernel: np.ndarray) -> None:
        self.shape = tuple(fft.next_fast_len(n + len(kernel) - 3, real=True) for n in picture.shape)
        padding = [(0, m - n) for m, n in zip(self.shape, picture.shape)]
        self.known, self.count = np.pad(known, padding), int(known.sum())
        self.roughness = periodic_laplacian_eigenvalues(self.shape, np.ones(2))
        for axis, (_, width) in enumerate(padding):  # a ramp from each side to the opposite one
            ramp = np.expand_dims(np.arange(1, width + 1, dtype=np.float32) / (width + 1), 1 - axis)
            bridge = picture.take([-1], axis) * (1 - ramp) + picture.take([0], axis) * ramp
            picture = np.concatenate([picture, bridge], axis)
        self._picture = picture
        # Give the unknown pixels their likeliest values, for a smooth scene under this blur.
        penalty = _SMOOTHNESS_WEIGHT * self.roughness
        precision = penalty / (power(self.spectrum(kernel)) + penalty)

        def apply_precision(x: np.ndarray) -> np.ndarray:
            return self.image(fft.rfft2(x) * precision) * ~self.known

        improve(apply_precision, picture, -apply_precision(picture), step="cg", max_iter=_FILL_STEPS)
        self.data = fft.rfft2(picture)

    def image(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the image that has this `spectrum`."""
        return fft.irfft2(spectrum, self.shape)

    def complete(self, blurred: np.ndarray) -> None:
        """Update `data`, taking the unknown pixels from the image whose spectrum is `blurred`."""
        self.data = fft.rfft2(np.where(self.known, self._picture, self.image(blurred)))

    def spectrum(self, kernel: np.ndarray) -> np.ndarray:
        """Return the spectrum of `kernel` on this grid. To save time, the rows of zeros are skipped."""
        places = np.arange(len(kernel)) - len(kernel) // 2
        rows = np.zeros((len(kernel), self.shape[1]), np.float32)
        rows[:, places] = kernel
        half = np.zeros(self.roughness.shape, np.complex64)
        half[places] = fft.rfft(rows)
        return fft.fft(half, axis=0, overwrite_x=True)

    def lags(self, spectrum: np.ndarray, max_lag: int) -> np.ndarray:
        """Return the inverse transform of `spectrum`, only at the lags up to `max_lag` each way."""
        places = np.arange(-max_lag, max_lag + 1)
        return fft.irfft(fft.ifft(spectrum, axis=0)[places], self.shape[1])[:, places]
