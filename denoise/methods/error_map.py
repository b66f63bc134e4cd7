"""Each value's expected RMS error, estimated without the truth.

The best denoiser returns the mean of the scenes that could have given the image. For Gaussian noise of
covariance Σ, their variance is the diagonal of JΣ, where J is that denoiser's Jacobian (Tweedie's formula).
So the default denoiser is run again on the image plus a little more of the same noise, n, and the local mean
of n · Jn is taken. Any other result errs by that much, and by its distance from the default's as well.
"""

import math
from dataclasses import replace

import numpy as np

from inverse._shared.progress import checkpoint
from inverse.descent.loop import Callback

from ..arrays.boxes import joining_axis
from ..arrays.field import Field
from ..arrays.sample import Sample
from ..arrays.units import Units, mix_channels
from ..engine.footprint import Footprint
from ..engine.plan import Outcome, Plan, Wrapper
from ..noise import NoiseModel
from ..noise.level import MAP_HALO, deviations
from .surroundings import blur_radius, blurred

_PROBES = 2
_STEP = 0.3  # the size of a probe, in deviations of the noise
_MAX_RESPONSE = 5  # in those units too; more means that the probe has tipped the verdict on a hot pixel
_BLUR = {1: 12.0, 2: 2.5, 3: 1.3}  # pixels, by the number of axes
# A probe repeats with this period, so that a pixel gets the same one in every block that holds it.
_PERIOD = {1: 4096, 2: 128, 3: 32}
_COPIES = 8
CALIBRATION = 1.0


class ErrorMap(Wrapper):
    """Add the `uncertainty` to the inner plan's outcome. `best` is the default plan, which may be that one.

    If the result `is_rounded` to whole numbers, that error is included.
    """

    def __init__(self, inner: Plan, best: Plan, noise: NoiseModel, sample: Sample, is_rounded: bool) -> None:
        super().__init__(inner)
        self._best, self._noise, self._shape, self._is_rounded = best, noise, sample.shape, is_rounded

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        values, outcome = self.inner.apply_if_needed(block, callback)
        with np.errstate(over="ignore", invalid="ignore"):  # Masked pixels may hold anything.
            return values, replace(outcome, uncertainty=self._errors(block, values))

    def _errors(self, block: Field, values: np.ndarray) -> np.ndarray:
        image, valid, unit = block.floats(), block.squeezed()[1], self._noise.sigma
        if not unit or block.is_constant:
            return np.zeros_like(image)

        def denoised(field: Field) -> np.ndarray:
            checkpoint()
            return self._best.apply_if_needed(field)[0].reshape(image.shape)

        def local_mean(squares: np.ndarray) -> np.ndarray:
            squares = squares if valid is None else np.where(valid, squares, 0)
            return np.array([blurred(channel, _BLUR[channel.ndim]) for channel in squares]) / share

        share = 1 if valid is None else blurred(valid.astype(np.float32), _BLUR[valid.ndim]).clip(1e-3)
        values = values.reshape(image.shape)
        best = values if self._best is self.inner else denoised(block)
        levels = (deviations(self._noise, image, block.boxes) / unit).astype(np.float32, copy=False)
        covariance, variance = np.zeros((2, *image.shape), np.float32)
        for number in range(_PROBES):
            probe = levels * self._probe(block, number)
            moved = denoised(block.with_values(image + _STEP * unit * probe.astype(image.dtype, copy=False)))
            response = ((moved - best) / (_STEP * unit)).clip(-_MAX_RESPONSE * levels, _MAX_RESPONSE * levels)
            covariance += probe * response
            variance += response * response
        # The noise that comes through is a floor under the error, and is measured far more steadily.
        squares = CALIBRATION * np.maximum(local_mean(covariance), local_mean(variance)) / _PROBES
        if best is not values:
            squares += local_mean(np.square((values - best) / unit))
        errors = unit * np.sqrt(squares, dtype=image.dtype)
        return np.hypot(errors, (levels > 0) / image.dtype.type(12**0.5)) if self._is_rounded else errors

    def _probe(self, block: Field, number: int) -> np.ndarray:
        """Return noise of the model's spectrum and colours, with a deviation of 1 in each channel."""
        noise, period = self._noise, _PERIOD[len(self._shape)]
        sides = tuple(min(max(n, _PROBES), period) for n in self._shape)
        tile = mix_channels(Units(noise.mixing * noise.sigma).unmixing, noise.probe(sides))
        sizes = np.sqrt(np.square(tile).mean(axis=tuple(range(1, tile.ndim)), keepdims=True))
        tile = (tile / np.where(sizes > 0, sizes, 1)).astype(np.float32)
        pieces = []
        for box in block.boxes:
            piece = tile
            for axis, (span, side) in enumerate(zip(box, sides), 1):
                piece = piece.take(
                    np.arange(span.start, span.stop) + number * side // _PROBES, axis, mode="wrap"
                )
            pieces.append(piece)
        return np.concatenate(pieces, 1 + joining_axis(self._shape))

    def footprint(self, sample: Sample) -> Footprint:
        reach = MAP_HALO + blur_radius(_BLUR[len(self._shape)])
        own, best = self.widened_footprint(sample, reach, _COPIES), self._best.footprint(sample)
        halo = tuple(max(width, other + reach) for width, other in zip(own.halo, best.halo))
        return replace(own, halo=halo, grid=math.lcm(own.grid, best.grid))
