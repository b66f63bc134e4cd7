"""The kernel's solve, and keeping a kernel in order."""

import numpy as np
from scipy import fft, ndimage

from inverse.descent.loop import Problem, Quotient, descend
from inverse.descent.rules import LIMIT, nesterov_momentum, relax

_NEIGHBOURS = np.ones((3, 3), bool)
FAINT = 0.03  # of the kernel's peak
_RULE = relax(LIMIT, 0.5)  # momentum halves the stable step


class _Quadratic(Problem):
    """½kᵀAk − bᵀk over k ≥ 0, by projected steps with momentum. A is Toeplitz, with these `lags`."""

    def __init__(self, lags: np.ndarray, b: np.ndarray, start: np.ndarray) -> None:
        side = fft.next_fast_len(len(lags), real=True)
        places = np.arange(len(lags)) - len(lags) // 2
        wrapped = np.zeros((side, side), np.float32)
        wrapped[np.ix_(places, places)] = lags
        self._eigenvalues, self._b = fft.rfft2(wrapped).real, b.astype(np.float32)
        self._largest = float(self._eigenvalues.max())
        self.x = self._ahead = start.astype(np.float32)
        self._steps = 0

    def record(self) -> dict[str, float]:
        return {}

    def measure(self, name: str) -> Quotient:
        return 2.0, self._largest

    def advance(self, step: float) -> None:
        grid, n = (len(self._eigenvalues),) * 2, len(self.x)
        product = fft.irfft2(fft.rfft2(self._ahead, grid) * self._eigenvalues, grid)[:n, :n]
        new = np.maximum(self._ahead + step * (self._b - product), 0)
        self.x, self._ahead = new, new + nesterov_momentum(self._steps) * (new - self.x)
        self._steps += 1


def solved(lags: np.ndarray, b: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
    """The sum is left free, which lets the scene's contrast be wrong, and is made 1 afterwards."""
    kernel = descend(_Quadratic(lags, b, start), _RULE, max_iter=steps).x
    return kernel / kernel.sum() if kernel.sum() > 0 else start


def levelled(energy: np.ndarray, cap: float) -> np.ndarray:
    """Weights for the frequencies, so that a few strong ones (stripes, lines of text) do not rule the fit."""
    local = ndimage.uniform_filter(energy, 3, mode=("wrap", "mirror"))
    return 1 / (1 + local / np.float32(cap * energy.mean() or 1))


def pruned(kernel: np.ndarray, least: float) -> np.ndarray:
    """Without the islands that hold less than this share of the light."""
    labels, count = ndimage.label(kernel > FAINT * kernel.max(), _NEIGHBOURS)
    light = np.bincount(labels.ravel(), kernel.ravel(), count + 1)
    light[0] = 0
    kernel = kernel * ndimage.binary_dilation((light >= min(least, light.max()))[labels], _NEIGHBOURS)
    return kernel / kernel.sum()


def zoomed(kernel: np.ndarray, factor: float, room: float, most: int) -> np.ndarray:
    """Enlarged about its centre of mass, with `room` to grow on each side, in at most `most` pixels."""
    centre = np.array(ndimage.center_of_mass(kernel))
    side = min(most, 2 * int(np.abs(np.argwhere(kernel > 0) - centre).max() * factor + room) + 1)
    if factor == 1:  # by whole pixels, which does not soften it
        centre = centre.round()
    corner = centre - side // 2 / factor
    larger = ndimage.affine_transform(
        kernel, np.eye(2) / factor, corner, (side, side), mode="grid-constant", order=3 * (factor != 1)
    )
    return larger.clip(0) / larger.clip(0).sum()
