"""Steps that follow any method: they remove its bias, or give back flux, rare features or grain."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from inverse.descent.loop import Callback

from ..arrays.field import Field
from ..arrays.sample import Sample
from ..engine.callbacks import relay
from ..engine.footprint import Footprint
from ..engine.plan import Outcome, Plan, Wrapper
from ..noise import NoiseModel
from ..noise.bias import Bias
from ..noise.level import MAP_HALO, deviations, place_factors
from .surroundings import FLUX_BLUR, blur_radius, blurred

_BINOMIAL, _NOISE_WINDOW, _RARE_DEVIATIONS = (0.25, 0.5, 0.25), 9, 6
_MAX_GRAIN = 6  # deviations; more was a hot pixel, and must not come back


class Correction(Wrapper):
    """Change the inner plan's result. A subclass defines `correct`, and says how far that `reach`es."""

    reach = 0

    @abstractmethod
    def correct(self, values: np.ndarray, block: Field) -> None:
        """Change in place the (channel, *space) `values` that were restored from `block`."""

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        def corrected(values: np.ndarray) -> np.ndarray:
            values = values.reshape(block.squeezed()[0].shape)
            with np.errstate(over="ignore", invalid="ignore"):  # Masked pixels may hold anything.
                self.correct(values, block)
            return values

        values, outcome = self.inner.apply(block, relay(callback, lambda x: corrected(x.copy())))
        return corrected(values), outcome

    def footprint(self, sample: Sample) -> Footprint:
        return self.widened_footprint(sample, self.reach)


def _removed(values: np.ndarray, block: Field) -> np.ndarray:
    image, valid = block.squeezed()
    return image - values if valid is None else np.where(valid, image - values, 0)


class BiasRemoval(Correction):
    """Subtract this `fraction` of each bias. If `places` is given, its factors scale their deviation."""

    def __init__(
        self, inner: Plan, biases: Sequence[Bias], fraction: float, places: NoiseModel | None = None
    ) -> None:
        super().__init__(inner)
        self._biases, self._fraction, self._places = biases, fraction, places

    def correct(self, values: np.ndarray, block: Field) -> None:
        factors = None if self._places is None else place_factors(self._places, block.boxes)
        for bias in self._biases:
            bias.remove(values[bias.channel], self._fraction, factors)


class FluxKeeping(Correction):
    """Blur what was removed, and put it back. It holds the flux of faint spots, and little of the noise."""

    reach = 2 * blur_radius(FLUX_BLUR)

    def correct(self, values: np.ndarray, block: Field) -> None:
        valid = block.squeezed()[1]
        # Beside a mask, a pixel spreads its flux over its valid neighbours alone.
        share = 1 if valid is None else blurred(valid.astype(values.dtype), FLUX_BLUR).clip(1e-3)
        for channel, removed in zip(values, _removed(values, block)):
            channel += blurred(removed / share, FLUX_BLUR)


class RareFeatures(Correction):
    """Give back what was removed wherever it is plainly not noise, in any one band.

    A small feature of a single band is spread over all the principal components, and is lost in each.
    """

    reach = 2 + _NOISE_WINDOW // 2 + MAP_HALO

    def __init__(self, inner: Plan, noise: NoiseModel) -> None:
        super().__init__(inner)
        self._noise = noise

    def correct(self, values: np.ndarray, block: Field) -> None:
        from scipy.ndimage import maximum_filter, uniform_filter

        noise, axes = self._noise, values.ndim - 1
        passed = (
            noise.filtered_variance([_BINOMIAL] * axes).sum() / noise.filtered_variance([(1,)] * axes).sum()
        )
        levels = deviations(noise, block.floats(), block.boxes) / noise.sigma
        for channel, removed, level in zip(values, _removed(values, block) / noise.sigma, levels):
            means = _binomial_blur(removed)
            # A band may be noisier in some place than the model says, which shows in its finest detail.
            variance = np.maximum(level**2, uniform_filter(np.square(removed - means), _NOISE_WINDOW))
            significance = np.abs(means) / np.sqrt(passed * variance + 1e-12)
            if significance.max() > _RARE_DEVIATIONS:
                share = maximum_filter((significance - _RARE_DEVIATIONS).clip(0, 1), 3)
                # Blurring twice and subtracting gives most of the feature's height with a third of the noise.
                channel += noise.sigma * share * (2 * means - _binomial_blur(means))


def _binomial_blur(values: np.ndarray) -> np.ndarray:
    from scipy.ndimage import correlate1d

    for axis in range(values.ndim):
        values = correlate1d(values, _BINOMIAL, axis)
    return values


class Grain(Correction):
    """Give back a `share` of the noise that was removed. In colour, all channels get the same: their mean."""

    reach = MAP_HALO

    def __init__(self, inner: Plan, share: float, noise: NoiseModel, *, is_colour: bool) -> None:
        super().__init__(inner)
        self._share, self._noise, self._is_colour = share, noise, is_colour

    def correct(self, values: np.ndarray, block: Field) -> None:
        removed, used = _removed(values, block), np.ones(len(values), bool)
        if self._noise.sigma:
            removed *= np.abs(removed) < _MAX_GRAIN * deviations(self._noise, block.floats(), block.boxes)
            used &= self._noise.mixing.any(axis=0)
        values[used] += self._share * (removed[used].mean(axis=0) if self._is_colour else removed[used])
