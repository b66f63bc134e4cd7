"""Measuring the noise in a measurement's data. Each way takes some detail for noise, so the least wins."""

import math

import numpy as np

from inverse.noise_level import white_noise_along_lines, white_noise_level
from inverse.sure import random_signs

from .measurement import Measurement

_MIN_EIGENVALUE = np.float32(1e-3)  # of AᵀA; weaker frequencies are not amplified further
_PATCHES = 1024


class NoiseMeter:
    """Measures the deviation of a measurement's white noise, in working units."""

    def __init__(self, measurement: Measurement) -> None:
        self._term, self._response = measurement.term, measurement.response
        self._level_of_unit_noise = self._level(random_signs(self._term.data.shape, 0)) or math.inf
        # This is close if the noise is strong or the data are smooth.
        self._bound = white_noise_along_lines(self._term.data) or math.inf

    def __call__(self, x: np.ndarray) -> float:
        """Return the noise, given an image `x` that holds none of it.

        Where the image is flat, `x` lacks no detail, so the residual's back-projection there is pure noise.
        """
        return min(self._level(self._term.residual(x)[0]) / self._level_of_unit_noise, self._bound)

    def _level(self, values: np.ndarray) -> float:
        """Return the level of fine detail where the filtered back-projection of `values` is flattest."""
        image = self._term.adjoint(values)
        if self._response is not None:
            image = self._response.inverse(_MIN_EIGENVALUE)(image)
        return math.hypot(*(white_noise_level(component, count=_PATCHES) for component in image[0]))
