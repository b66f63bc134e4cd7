"""A picture on a periodic grid, where blurs are products. What is beyond it or clipped is predicted."""

import numpy as np
from scipy import fft

from inverse.descent.linear import improve
from inverse.irls.circulant import roughness

_SMOOTH, _FILL_STEPS = 0.01, 10  # a typical weight of least squares; enough to stop the seam from ringing


def power(spectrum: np.ndarray) -> np.ndarray:
    return spectrum.real**2 + spectrum.imag**2


def slopes(x: np.ndarray) -> np.ndarray:
    """Periodic forward differences, down and to the right."""
    result = np.empty((2, *x.shape), x.dtype)
    np.subtract(x[1:], x[:-1], out=result[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=result[1, :, :-1])
    result[0, -1], result[1, :, -1] = x[0] - x[-1], x[:, 0] - x[:, -1]
    return result


def gathered(field: np.ndarray) -> np.ndarray:
    """The adjoint of `slopes`."""
    down, right = field
    result = -down - right
    result[1:] += down[:-1]
    result[:, 1:] += right[:, :-1]
    result[0] += down[-1]
    result[:, 0] += right[:, -1]
    return result


class Canvas:
    """`data` is the spectrum of the completed picture. Only the `known` pixels count."""

    def __init__(self, picture: np.ndarray, known: np.ndarray, kernel: np.ndarray) -> None:
        self.shape = tuple(fft.next_fast_len(n + len(kernel) - 3, real=True) for n in picture.shape)
        padding = [(0, m - n) for m, n in zip(self.shape, picture.shape)]
        self.known, self.roughness = np.pad(known, padding), roughness(self.shape, np.ones(2))
        self.count = int(known.sum())
        for axis, (_, width) in enumerate(padding):  # a ramp from each side to the opposite one
            ramp = np.expand_dims(np.arange(1, width + 1, dtype=np.float32) / (width + 1), 1 - axis)
            bridge = picture.take([-1], axis) * (1 - ramp) + picture.take([0], axis) * ramp
            picture = np.concatenate([picture, bridge], axis)
        self._picture = picture
        # The rest is made as likely as can be, for a smooth scene under this blur.
        penalty = _SMOOTH * self.roughness
        surprise = penalty / (power(self.spectrum(kernel)) + penalty)

        def matrix(x: np.ndarray) -> np.ndarray:
            return self.image(fft.rfft2(x) * surprise) * ~self.known

        improve(matrix, picture, -matrix(picture), step="cg", max_iter=_FILL_STEPS)
        self.data = fft.rfft2(picture)

    def image(self, spectrum: np.ndarray) -> np.ndarray:
        return fft.irfft2(spectrum, self.shape)

    def complete(self, blurred: np.ndarray) -> None:
        """Take the unknown pixels from this spectrum."""
        self.data = fft.rfft2(np.where(self.known, self._picture, self.image(blurred)))

    def spectrum(self, kernel: np.ndarray) -> np.ndarray:
        """Only the kernel's own rows are transformed along the rows."""
        places = np.arange(len(kernel)) - len(kernel) // 2
        rows = np.zeros((len(kernel), self.shape[1]), np.float32)
        rows[:, places] = kernel
        half = np.zeros(self.roughness.shape, np.complex64)
        half[places] = fft.rfft(rows)
        return fft.fft(half, axis=0, overwrite_x=True)

    def lags(self, spectrum: np.ndarray, reach: int) -> np.ndarray:
        """The middle of its inverse transform."""
        places = np.arange(-reach, reach + 1)
        return fft.irfft(fft.ifft(spectrum, axis=0)[places], self.shape[1])[:, places]
