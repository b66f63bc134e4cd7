"""Repairing hot and dead pixels before another plan runs, for denoising and deblurring alike."""

from dataclasses import replace

import numpy as np

from inverse.descent.loop import Callback

from ..arrays.field import Field
from ..arrays.sample import Sample, rough_quantile
from ..engine.callbacks import relay
from ..engine.footprint import Footprint
from ..engine.plan import Outcome, Plan, Wrapper
from ..noise import NoiseModel
from ..noise.hot_pixels import (
    WINDOW_RADIUS,
    HotPixelSearch,
    Places,
    SpikeThreshold,
    count_pixels,
    replace_pixels,
    spike_threshold,
)

_BRIGHT_QUANTILE = 0.95
_NEGLIGIBLE_NOISE, _MIN_SHARE_OF_RANGE = 1e-3, 0.05  # Both are shares of the image's range.
_STAR_FACTOR = 2.5  # Among stars the threshold is higher, as a faint sharp one looks like a hot pixel.


class HotPixelRepair(Wrapper):
    """Replace hot pixels before the inner plan runs, and put them back afterwards if `keep`.

    Even pixels that are kept must be hidden from the inner plan, because trained filters would ring around
    them. If `is_mosaic`, the channels are the phases of a Bayer mosaic.
    """

    def __init__(
        self, inner: Plan, threshold: SpikeThreshold, *, is_mosaic: bool = False, keep: bool = False
    ) -> None:
        super().__init__(inner)
        self._threshold, self._is_mosaic, self._keep = threshold, is_mosaic, keep

    def _repair(self, block: Field) -> tuple[Field, Places]:
        """Return the repaired block, and the places of its hot pixels."""
        image, valid = block.squeezed()
        places, values = HotPixelSearch(image, valid, block.dtype, self._is_mosaic).find(self._threshold)
        return block.with_values(replace_pixels(image, places, values)) if len(values) else block, places

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        repaired_block, places = self._repair(block)
        if not self._keep:
            result, outcome = self.inner.apply_if_needed(repaired_block, callback)
            return result, replace(outcome, hot_pixels=count_pixels(places, self._is_mosaic))

        def put_back(result: np.ndarray) -> np.ndarray:
            result[places] = block.squeezed()[0][places]
            return result

        result, outcome = self.inner.apply(repaired_block, relay(callback, put_back))
        return put_back(result), outcome

    def footprint(self, sample: Sample) -> Footprint:
        return self.widened_footprint(sample, WINDOW_RADIUS)

    def would_alter(self, block: Field, outcome: Outcome) -> bool:
        """Even where the inner plan has nothing to do, pixels may turn out to need repair."""
        may_repair = outcome is self.outcome or outcome.hot_pixels > 0
        return self.inner.would_alter(block, outcome) or (
            may_repair and not (self._keep or block.is_constant)
        )

    def calibrated(self, region: Field, sample: Sample) -> Plan:
        return super().calibrated(self._repair(region)[0], sample)

    def predict_outcome(self, sample: Sample) -> Outcome:
        """Extrapolate the number of hot pixels from the sample."""
        outcome, tiles = self.inner.predict_outcome(sample), sample.noise_tiles
        if self._keep:
            return outcome
        places, _ = HotPixelSearch(tiles, None, tiles.dtype, self._is_mosaic).find(self._threshold)
        count = count_pixels(places, self._is_mosaic) * sample.image_size / tiles.size
        return replace(outcome, hot_pixels=round(count))


def threshold_under_noise(
    sample: Sample, noise: NoiseModel, *, among_stars: bool = False, asked: bool = False
) -> SpikeThreshold:
    """Return the sample's threshold for hot pixels, refined by what is known of its noise.

    If the user `asked` for the repair, it is also made in a picture that has no noise.
    """
    from_detail, minimum, _ = spike_threshold(sample.trial_tiles)
    if noise.sigma:  # Skip channels without noise, such as alpha.
        minimum = np.where(noise.mixing.any(axis=0), minimum, np.inf)
    if asked and noise.sigma < _NEGLIGIBLE_NOISE * (span := _span(sample.noise_tiles)):
        # Without noise, the hot pixels may themselves be the smallest spikes.
        minimum = np.where(from_detail < np.inf, minimum.clip(max=_MIN_SHARE_OF_RANGE * span), np.inf)
    return SpikeThreshold(
        from_detail * (_STAR_FACTOR if among_stars else 1), minimum, _relative_variance(sample, noise)
    )


def _span(values: np.ndarray) -> float:
    return float(np.fmax.reduce(values, None)) - float(np.fmin.reduce(values, None))


def _relative_variance(sample: Sample, noise: NoiseModel) -> tuple[float, float] | None:
    """Return the slope and intercept of photon noise's variance, relative to that in the bright parts.

    Those parts set the threshold, and this lets it be lower in darker ones.
    """
    if not (noise.is_poissonian and noise.is_white and noise.gain > 0):
        return None
    bright = noise.gain * rough_quantile(sample.trial_tiles, _BRIGHT_QUANTILE) + noise.offset
    return (noise.gain / bright, noise.offset / bright) if bright > 0 else None
