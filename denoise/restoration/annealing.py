"""The schedule of `restore`: the denoiser's noise level falls from the image's own contrast to the data's."""

import math
from collections.abc import Iterator

import numpy as np

from inverse.descent.vectors import add_multiple
from inverse.splitting import Denoiser, Scheme, Splitting, Stage

from .measurement import Measurement
from .noise import NoiseMeter

# All of these were tuned on the training photographs, under eight operators and three levels of noise.
_SCHEME = Scheme(
    damping=0.8, inner_steps=3, inner_tol=0.15, preconditioning=0.5, momentum=0.35, warm_start=0.8
)
# If the operator needs no preconditioner, plain steps fit the data well, and hold two arrays fewer.
_EASY_SCHEME = _SCHEME._replace(inner_rule="sd", inner_tol=0.05, warm_start=0)
# No preconditioner allows for uneven weights. And a bound pulls against the data in every step, so that even
# small errors of a preconditioner would build up. Both need more steps.
_THOROUGH_SCHEME = _SCHEME._replace(inner_steps=10, inner_tol=0.02)
# The multiplier speeds the filling of what the data do not show, but it magnifies their noise. So as the
# denoiser's level nears that of the noise, the damping falls to this.
_NOISY_DAMPING = 0.2

# The weight of the denoised image against the data. Without weak directions to magnify the noise, it goes
# from the first of a pair to the second as the data come to determine all of the image.
_PRIOR_WEIGHT, _EASY_PRIOR_WEIGHTS = 0.32, (0.1, 0.42)
_FINAL_WEIGHT = 8  # the same in a last fit, as the image's error is by then well below the denoiser's level
# The denoiser's first level, and the least noise that the data are taken to have, over the image's contrast.
_FIRST_DEVIATION = 0.9
_LEAST_NOISE = 0.005
_SHORTFALL = 0.22  # The denoiser's level stops short of the noise's by this share of the way, in logarithms.
_AVERAGED_SHARE = 0.2  # The result is the mean over this share of the steps, which err in different ways.

# The noise is measured in this share of the steps, and only while the denoiser is told of this many times
# more. Later it would begin to leave some of the noise in the image.
_MEASURING_SHARE, _MEASURING_MARGIN = 0.5, 2.0
# Too low a level feeds on itself, as the image then takes up more noise. So meanwhile it is overstated,
# by a factor that rises with the share of the pixels that the data determine. An operator with weak
# directions gets the highest, because its noise comes back as blotches, which the denoiser takes for detail.
_MEASURING_CAUTION = 1.2, 1.7
_MEASURING_BIAS = 1.15  # the noise over its measure, if the operator has weak directions


def _scheme_for(measurement: Measurement, is_bounded: bool) -> Scheme:
    if measurement.is_uneven:
        return _THOROUGH_SCHEME
    if measurement.response is None:
        return _EASY_SCHEME
    return _THOROUGH_SCHEME if is_bounded else _SCHEME


class Annealing(Splitting):
    """The splitting under that schedule, in `steps` steps. If `sigma` is None, it is measured on the way.

    `contrast` is the deviation of a rough image, and `strength` is as for `restore`. `is_bounded` says that
    the denoiser clips its result.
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
        is_bounded: bool,
    ) -> None:
        is_exact = sigma is not None and sigma < _LEAST_NOISE * contrast
        self._needs_last_fit = is_exact or measurement.is_uneven
        self._deviation, meter = _FIRST_DEVIATION * contrast, None
        if sigma is None:  # At first, all of the data's fine detail is taken for noise.
            sigma = (meter := NoiseMeter(measurement))(np.zeros_like(x))
            self._deviation = max(self._deviation, _MEASURING_MARGIN * sigma)
        self.sigma, self._steps_left, self._averaged_steps = sigma, steps, math.ceil(_AVERAGED_SHARE * steps)
        self._mean: np.ndarray | None = None
        schedule = self._stages(measurement, contrast, math.sqrt(strength), meter)
        response = None if is_bounded else measurement.response
        super().__init__(
            measurement.term, x, denoiser, schedule, _scheme_for(measurement, is_bounded), response
        )

    def record(self) -> dict[str, float]:
        return {"deviation": self._deviation, "change": self.change, "inner": self.inner_steps}

    def advance(self, step: float) -> None:
        super().advance(step)
        self._steps_left -= 1
        if self._steps_left < self._averaged_steps:
            self._mean = np.zeros_like(self.x) if self._mean is None else self._mean
            add_multiple(self._mean, 1 / self._averaged_steps, self.x)

    def finish(self) -> np.ndarray:
        """Return the mean of the last iterates, or the present one if the run was cut short."""
        if self._steps_left or self._mean is None:
            return self.x
        if self._needs_last_fit:  # The steps took some data to be noisier than they are.
            self._extrapolated, self._multiplier, self._move = self._mean, None, None
            self.fit(_FINAL_WEIGHT * (self.sigma / self._deviation) ** 2)
        return self._mean

    def _stages(
        self, measurement: Measurement, contrast: float, factor: float, meter: NoiseMeter | None
    ) -> Iterator[Stage]:
        """Yield the stages. Each aims anew at the last level, since that moves with the measured noise."""
        unmeasured_steps = (1 - _MEASURING_SHARE) * self._steps_left
        density, weight, bias = measurement.mean_diagonal, _PRIOR_WEIGHT, _MEASURING_BIAS
        if measurement.response is None and not measurement.is_uneven:
            weight, bias = float(np.interp(density, (0, 1), _EASY_PRIOR_WEIGHTS)), 1
        determined = density * measurement.operator.channels if measurement.response is None else 1
        caution = float(np.interp(determined, (0, 1), _MEASURING_CAUTION))
        while True:
            noise = factor * max(self.sigma, _LEAST_NOISE * contrast)
            last = noise * max(_FIRST_DEVIATION * contrast / noise, 1) ** (0 if meter else _SHORTFALL)
            self._deviation = last * max(self._deviation / last, 1) ** (1 - 1 / self._steps_left)
            share = min(noise * (caution if meter else 1) / self._deviation, 1) ** 2
            self._scheme = self._scheme._replace(
                damping=(1 - share) * _SCHEME.damping + share * _NOISY_DAMPING
            )
            yield Stage((_PRIOR_WEIGHT if meter else weight) * share, self._deviation)
            if meter:
                self.sigma = meter(self.x)
                if self._deviation < _MEASURING_MARGIN * self.sigma or self._steps_left <= unmeasured_steps:
                    self.sigma, meter = bias * self.sigma, None
