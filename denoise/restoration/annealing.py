"""The schedule of `restore`: the denoiser's noise level falls from the image's own contrast to the data's."""

import math
from collections.abc import Iterator

import numpy as np

from inverse.splitting import Denoiser, Scheme, Splitting, Stage

from .measurement import Measurement
from .noise import NoiseMeter

# These were tuned on the training photographs, under seven operators and three levels of noise.
_SCHEME = Scheme(damping=0.7, inner_steps=8, inner_tol=0.15, momentum=0.35, warm_start=0.8)
# The multiplier speeds the filling of what the data do not show, but it magnifies their noise. So as the
# denoiser's level nears that of the noise, the damping falls to this.
_NOISY_DAMPING = 0.35
_PRIOR_WEIGHT = 0.33  # of the denoised image, against the data
# The first and the least deviation that the denoiser is told of, and the least noise that the data are taken
# to have, as fractions of the image's contrast.
_FIRST_DEVIATION = 0.6
_LEAST_DEVIATION = 0.03
_LEAST_NOISE = 0.003
# The noise is measured in every other step, for as long as the denoiser is told of this many times more.
# Later it would begin to leave some of the noise in the image.
_MEASURING_MARGIN = 2.0
# Meanwhile the noise is overstated. Too low a level feeds on itself, as the image then takes up more noise.
_MEASURING_CAUTION = 1.3


class Annealing(Splitting):
    """The splitting under that schedule, in `steps` steps. If `sigma` is None, it is measured on the way.

    `contrast` is the deviation of a rough image, and `strength` is as for `restore`.
    """

    def __init__(
        self,
        measurement: Measurement,
        x: np.ndarray,
        contrast: float,
        denoiser: Denoiser,
        sigma: float | None,
        strength: float,
        steps: int,
    ) -> None:
        self._deviation, meter = _FIRST_DEVIATION * contrast, None
        if sigma is None:  # At first, all of the data's fine detail is taken for noise.
            sigma = (meter := NoiseMeter(measurement))(np.zeros_like(x))
            self._deviation = max(self._deviation, _MEASURING_MARGIN * sigma)
        self.sigma = sigma
        schedule = self._stages(steps, contrast, math.sqrt(strength), meter)
        super().__init__(measurement.term, x, denoiser, schedule, _SCHEME, measurement.response)

    def _stages(self, steps: int, contrast: float, factor: float, meter: NoiseMeter | None) -> Iterator[Stage]:
        for step in range(steps):
            if meter and step % 2:
                self.sigma = meter(self.x)
                meter = meter if self._deviation > _MEASURING_MARGIN * self.sigma else None
            noise = factor * max(self.sigma, _LEAST_NOISE * contrast)
            last = max(noise, factor * _LEAST_DEVIATION * contrast)
            self._deviation = max(self._deviation, last)
            if step or steps == 1:  # Aim anew in each step, since the end moves with the measured noise.
                self._deviation *= (last / self._deviation) ** (1 / (steps - step))
            share = min(noise * (_MEASURING_CAUTION if meter else 1) / self._deviation, 1) ** 2
            self._scheme = _SCHEME._replace(damping=(1 - share) * _SCHEME.damping + share * _NOISY_DAMPING)
            yield Stage(_PRIOR_WEIGHT * share, self._deviation)

    def record(self) -> dict[str, float]:
        return {"deviation": self._deviation, "change": self._change, "inner": self._inner_steps}
