"""Each value's expected RMS error, estimated without the truth.

The best denoiser returns the mean of the scenes that could have given the image. For Gaussian noise of
covariance Σ, their variance is the diagonal of JΣ, where J is that denoiser's Jacobian (Tweedie's formula).
So the default denoiser is run again on the image plus a little more of the same noise, n, and the local mean
of n · Jn is taken. Any other result errs by that much, and by its distance from the default's as well.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from inverse._shared.progress import checkpoint
from inverse.descent.loop import Callback

from ..arrays.field import Field
from ..arrays.sample import Sample
from ..arrays.units import Units, mix_channels
from ..engine.footprint import Footprint
from ..engine.plan import Outcome, Plan, Wrapper
from ..noise import NoiseModel
from ..noise.level import MAP_HALO, deviations
from .surroundings import blur_radius, blurred

_PROBES = 2
_STEP = 0.1  # the size of a probe, in deviations of the noise
_MAX_RESPONSE = 5  # in those units too; more means that the probe has tipped the verdict on a hot pixel
# Local means are taken over cells of this side, by the number of axes, and blurred by so many cells.
_CELL, _BLUR = {1: 8, 2: 4, 3: 2}, 1.1
# A probe repeats with this period, so that a pixel gets the same one in every block that holds it.
_PERIOD = {1: 4096, 2: 128, 3: 32}
# No denoiser is quite the best, and the estimate of correlated noise misses some of its coarsest part. So the
# map is raised by the first share, and by the second times the correlation. Both suit the training pictures.
_MARGIN, _CORRELATED_MARGIN = 0.07, 0.22
ERROR_MAP_COPIES = 8


class ErrorMap(Wrapper):
    """Add the `uncertainty` to the inner plan's outcome. `best` is the default plan, which may be that one.

    `other_error` is the RMS of any error that does not come from the noise, such as that of rounding.
    """

    def __init__(
        self, inner: Plan, best: Plan, noise: NoiseModel, sample: Sample, other_error: float
    ) -> None:
        super().__init__(inner)
        self._best, self._noise, self._shape, self._other_error = best, noise, sample.shape, other_error

    def would_alter(self, block: Field, outcome: Outcome) -> bool:
        """A result that needs no work still has errors."""
        return True

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        values, outcome = self.inner.apply_if_needed(block, callback)
        with np.errstate(over="ignore", invalid="ignore"):  # Masked pixels may hold anything.
            return values, replace(outcome, uncertainty=self._errors(block, values))

    def _errors(self, block: Field, values: np.ndarray) -> np.ndarray:
        image, valid, noise = block.floats(), block.squeezed()[1], self._noise
        if not noise.sigma or block.is_constant:
            return np.zeros_like(image)

        def denoised(field: Field) -> np.ndarray:
            checkpoint()
            return self._best.apply_if_needed(field)[0].reshape(image.shape)

        values = values.reshape(image.shape)
        best = values if self._best is self.inner else denoised(block)
        levels = deviations(noise, image, block.boxes) / noise.sigma
        covariance, variance = np.zeros((2, *image.shape), np.float32)
        for probe in self._probes(block):
            probe = probe * levels
            response = denoised(block.with_values(image + _STEP * noise.sigma * probe)) - best
            response /= _STEP * noise.sigma
            response = np.maximum(np.minimum(response, _MAX_RESPONSE * levels), -_MAX_RESPONSE * levels)
            covariance += probe * response
            variance += response * response

        # The noise that comes through is a floor under the error, which holds after a bias is removed too.
        squares = np.maximum(_cell_means(covariance, valid), _cell_means(variance, valid)) / _PROBES
        squares *= (1 + _MARGIN + _CORRELATED_MARGIN * max(noise.correlation, 0)) ** 2
        if best is not values:
            squares += _cell_means(np.square((values - best) / noise.sigma), valid)
        errors = noise.sigma * np.sqrt(squares, dtype=image.dtype)
        if self._other_error:
            used = noise.mixing.any(axis=0)
            errors[used] = np.hypot(errors[used], self._other_error)
        return _at_pixels(errors, image.shape)

    def _probes(self, block: Field) -> Iterator[np.ndarray]:
        """Yield noise of the model's spectrum and colours, with a deviation of 1 in each channel."""
        noise, [box] = self._noise, block.boxes
        sides = tuple(min(max(n, _PROBES), _PERIOD[len(box)]) for n in self._shape)
        tile = mix_channels(Units(noise.mixing * noise.sigma).unmixing, noise.probe(sides))
        sizes = np.sqrt(np.square(tile).mean(axis=tuple(range(1, tile.ndim)), keepdims=True))
        tile = (tile / np.where(sizes > 0, sizes, 1)).astype(np.float32)
        for number in range(_PROBES):
            probe = tile
            for axis in reversed(range(len(box))):
                places = np.arange(box[axis].start, box[axis].stop) + number * sides[axis] // _PROBES
                probe = probe.take(places % sides[axis], axis + 1)
            yield probe

    def footprint(self, sample: Sample) -> Footprint:
        cell = _CELL[len(self._shape)]
        reach = MAP_HALO + cell * (blur_radius(_BLUR) + 2)
        own, best = self.widened_footprint(sample, reach, ERROR_MAP_COPIES), self._best.footprint(sample)
        halo = tuple(max(width, other + reach) for width, other in zip(own.halo, best.halo))
        return replace(own, halo=halo, grid=math.lcm(own.grid, best.grid, cell))


def _cell_means(values: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """Return the local mean of the valid (channel, *space) values around each cell."""

    def local_sums(values: np.ndarray) -> np.ndarray:
        cell = _CELL[values.ndim - 1]
        for axis in range(1, values.ndim):
            lines = np.moveaxis(values, axis, 0)
            sums = lines[::cell].astype(np.float32)
            for offset in range(1, cell):
                sums[: len(lines[offset::cell])] += lines[offset::cell]
            values = np.moveaxis(sums, 0, axis)
        return np.array([blurred(channel, _BLUR) for channel in values])

    counts = local_sums(np.ones((1, *values.shape[1:]), np.float32) if valid is None else valid[None])
    return local_sums(values if valid is None else np.where(valid, values, 0)) / counts.clip(1e-6)


def _at_pixels(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate values at the centres of cells to every pixel of a (channel, *space) array."""
    for axis in reversed(range(1, len(shape))):
        places = ((np.arange(shape[axis]) + 0.5) / _CELL[len(shape) - 1] - 0.5).clip(0)
        below = places.astype(int)
        share = (places - below).astype(cells.dtype).reshape(-1, *[1] * (len(shape) - axis - 1))
        low = cells.take(below, axis)
        cells = low + share * (cells.take(below + 1, axis, mode="clip") - low)
    return cells
