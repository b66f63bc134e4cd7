"""Denoising complex values again, with their smooth phase taken out.

Where the phase winds, the real and the imaginary part both show every edge, and fringes too. Without that
phase the real part holds the magnitude and the imaginary part next to nothing, which gains about 1 dB.
"""

from dataclasses import replace

import numpy as np

from inverse.descent.loop import Callback

from ..arrays.field import Field, complex_channels, real_channels
from ..arrays.sample import Sample
from ..engine.callbacks import relay
from ..engine.footprint import Footprint
from ..engine.plan import Outcome, Plan, Wrapper
from .surroundings import blur_radius, blurred

_BLUR = 2.0  # pixels; a sharper phase would follow the noise
_FAINT = 0.7  # Under a magnitude of so many deviations the phase is not known, and the first result counts.
_COPIES = 5


class Demodulated(Wrapper):
    """Run the inner plan twice on `real_channels` whose noise is `sigma`. A callback sees the second run."""

    def __init__(self, inner: Plan, sigma: float) -> None:
        super().__init__(inner)
        self._sigma = sigma

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        image, valid = block.floats(), block.squeezed()[1]
        first = self.inner.apply(block)[0].reshape(image.shape)
        first = first if valid is None else np.where(valid, first, 0)
        smooth = complex_channels(np.array([blurred(channel / self._sigma, _BLUR) for channel in first]))
        magnitude = np.abs(smooth)
        phase = np.divide(smooth, magnitude, out=np.ones_like(smooth), where=magnitude > 0)
        trust = 1 - 1 / (1 + np.concatenate([magnitude.clip(max=1e3) / _FAINT] * 2) ** 4)

        def blended(second: np.ndarray) -> np.ndarray:
            return first + trust * (
                real_channels(complex_channels(second.reshape(image.shape)) * phase) - first
            )

        turned = block.derived(real_channels(complex_channels(image) * phase.conj()))
        second, outcome = self.inner.apply_if_needed(turned, relay(callback, blended))
        return blended(second), outcome

    def footprint(self, sample: Sample) -> Footprint:
        once = self.widened_footprint(sample, blur_radius(_BLUR), _COPIES)
        return replace(once, halo=tuple(map(sum, zip(once.halo, self.inner.footprint(sample).halo))))
