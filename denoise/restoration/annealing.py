"""The schedule of `restore`: the denoiser's noise level falls from the image's own contrast to the data's."""

import math
from collections.abc import Iterator

import numpy as np

from inverse.noise_level import white_noise_level
from inverse.splitting import Denoiser, Scheme, Splitting, Stage
from inverse.sure import random_signs

from .measurement import Measurement

# These were tuned on the training photographs, under five kinds of operator and two levels of noise.
_SCHEME = Scheme(damping=0.7, inner_steps=3, inner_tol=0.03, momentum=0.35, warm_start=True)
_PRIOR_WEIGHT = 0.25  # of the denoised image, against the data
# The first and the least deviation that the denoiser is told of, and the least noise that the data are taken
# to have, as fractions of the image's contrast.
_FIRST_DEVIATION = 0.6
_LEAST_DEVIATION = 0.03
_LEAST_NOISE = 0.003
_LAST_DEVIATION_OVER_NOISE = 1.0
# The noise is measured in one step out of this many, for as long as the denoiser is told of this many times
# more. Later it would begin to leave some of the noise in the image.
_MEASURING_INTERVAL = 2
_MEASURING_MARGIN = 2.0


class Annealing(Splitting):
    """The splitting under that schedule, in `steps` steps. If `sigma` is None, it is measured on the way."""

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
        self._measurement, self._contrast, self._factor = measurement, contrast, math.sqrt(strength)
        self._unit_noise_level = None if sigma is not None else self._level_of_unit_noise()
        super().__init__(measurement.term, x, denoiser, self._stages(steps), _SCHEME, measurement.response)
        self._deviation = math.nan
        # At first the data's own fine detail is all taken for noise.
        self.sigma = self._measured_noise(np.zeros_like(x)) if sigma is None else sigma

    def _level_of_unit_noise(self) -> float:
        term = self._measurement.term
        return _level(term.adjoint(random_signs(term.data.shape, 0)))

    def _measured_noise(self, x: np.ndarray) -> float:
        """Return the data's noise, from the residual's back-projection where that is flattest.

        There the denoiser has removed all of the noise, and has had no detail to remove with it.
        """
        assert self._unit_noise_level is not None
        return _level(self.term.negative_gradient(x)) / (self._unit_noise_level or math.inf)

    def _stages(self, steps: int) -> Iterator[Stage]:
        deviation = _FIRST_DEVIATION * self._contrast
        for step in range(steps):
            if self._unit_noise_level is not None and step % _MEASURING_INTERVAL == 1:
                if step == 1 or deviation > _MEASURING_MARGIN * self.sigma:
                    self.sigma = self._measured_noise(self.x)
            last = self._factor * max(
                _LAST_DEVIATION_OVER_NOISE * self.sigma, _LEAST_DEVIATION * self._contrast
            )
            deviation = max(deviation, last)
            if step or steps == 1:
                deviation *= (last / deviation) ** (1 / (steps - step))
            self._deviation = deviation
            yield Stage(self._coupling(), deviation)

    def _coupling(self) -> float:
        noise = self._factor * max(self.sigma, _LEAST_NOISE * self._contrast)
        return _PRIOR_WEIGHT * (noise / self._deviation) ** 2

    def record(self) -> dict[str, float]:
        return {"deviation": self._deviation, "change": self._change, "inner": self._inner_steps}


def _level(back_projection: np.ndarray) -> float:
    """Return the RMS over the components of the level of fine detail in their flattest parts."""
    return math.hypot(*map(white_noise_level, back_projection[0])) / math.sqrt(len(back_projection[0]))
