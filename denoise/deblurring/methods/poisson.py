"""The method "poisson": Richardson-Lucy deconvolution of each channel's photon counts."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inverse.descent import Reason, Result, constant
from inverse.descent.loop import Callback, descend
from inverse.descent.vectors import norm
from inverse.operators.blur import Blur, NearBlur

from ...arrays.boxes import Box, shifted, whole
from ...arrays.field import Field
from ...arrays.sample import Sample
from ...engine.callbacks import STEP_ONLY, relay
from ...engine.footprint import Allocation, Footprint
from ...engine.plan import Outcome, Plan
from ...noise import NoiseModel
from ...noise.estimate import noise_model
from ...noise.level import place_factors
from ..artefacts import without_wild_values
from ..blur import ImageBlur
from ..find_artefacts import saturated_mask
from .base import MIN_HALO, DeblurMethod, DeblurOptions
from .haze import BlurWithHaze, Overview, overview_means
from .photon_counts import PhotonChannel, psf_margins

# A PSF is hazy if more than this fraction of its light lies beyond its margins. Wide-field PSFs have more
# there, and confocal ones far less.
_HAZE_FRACTION = 0.25
_HAZY_HALO = 64  # voxels; further away, the coarse cells of an overview can stand for the scene
_PLACE_FACTOR_RANGE = 0.2, 5  # on the noise's deviation; wider weights would leave the steps unconverged

# The measured memory of a solve.
_BYTES_PER_PIXEL = 72  # of an image
_BYTES_PER_VOXEL = 42  # of a volume or a signal
_BYTES_PER_CHANNEL = 8  # more, for each pixel
_BYTES_PER_FFT_SAMPLE = 7
_BYTES_PER_CELL = 80  # of an overview


class _ChannelRun(NamedTuple):
    result: Result
    misfit: float
    light_scale: float


class Poisson(DeblurMethod):
    """Richardson-Lucy with momentum. Each channel's gain, background and PSF come from a typical region.

    The restored light is scaled so that its sum is that of the data. Without that it would be off, because
    some of a wide PSF's light misses the frame, and how much depends on where the PSF is cut off.
    """

    accepted_options = ("max_iter",)
    step_label = "momentum"

    @classmethod
    def validate_blur(cls, blur: ImageBlur, options: DeblurOptions) -> None:
        if blur.psf.min() < 0:
            raise ValueError("the method 'poisson' needs a psf without negative values")

    @classmethod
    def measure_noise(cls, sample: Sample, blur: ImageBlur, options: DeblurOptions) -> NoiseModel:
        """Measure the noise even if `sigma` is a number, because the gain must be known."""
        return noise_model(sample, options.sigma)

    def __init__(
        self, sample: Sample, noise: NoiseModel | None, blur: ImageBlur, options: DeblurOptions
    ) -> None:
        super().__init__(sample, noise, blur, options)
        assert noise is not None
        self._noise, region = noise, without_wild_values(sample.typical_region(), blur.psf)
        raw, valid = region.squeezed()
        unit = self._unit = region.unit  # Squares of the image's own values might overflow.
        scaled_noise = replace(noise, sigma=noise.sigma / unit, intensities=noise.intensities / unit)
        channels = (np.where(True if valid is None else valid, channel / unit, np.nan) for channel in raw)
        psf, axis_weights = blur.lens or blur.squeezed_psf, [size**-2 for size in region.spacing]
        self._channels = [
            PhotonChannel(values, psf, sample.shape, scaled_noise, axis_weights, options.strength)
            for values in channels
        ]
        self._widest_psf = max((channel.psf for channel in self._channels), key=np.size)
        self.outcome = Outcome(
            options.max_iter,
            Reason.NOISE_LEVEL,
            sigma=noise.sigma,
            noise=noise,
            psf=self._widest_psf if blur.lens else None,
        )
        self.total_steps = self.outcome.iterations * sample.channels
        # Calibration fills these in for each channel: the last one always, and the others under a hazy PSF.
        self._overviews: list[Overview] = []
        self._region_levels: list[float] = []  # the level that the region needs for the stack to keep its sum
        self._light_scales: list[float] = []

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        return self._solve(block, callback)[:2]

    def calibrated(self, region: Field, sample: Sample) -> Plan:
        """Fix the scale of the light. Under a hazy PSF, that takes an overview of the whole stack."""
        plan = copy.copy(self)
        if region.raw.size < sample.image_size and self.options.boundary == "unknown" and self._is_hazy():
            plan._overviews, plan._region_levels = self._take_overviews(region, sample)
        _, plan.outcome, plan._light_scales = plan._solve(region)
        plan.blur = replace(self.blur, prepared=None)  # No tile needs the whole image's spectrum.
        return plan

    def _is_hazy(self) -> bool:
        psf = self._widest_psf
        core = tuple(slice(max(k // 2 - m, 0), k // 2 + m + 1) for k, m in zip(psf.shape, psf_margins(psf)))
        return bool(psf[core].sum() < 1 - _HAZE_FRACTION)

    def _take_overviews(self, region: Field, sample: Sample) -> tuple[list[Overview], list[float]]:
        overviews, levels = [], []
        for channel, means in zip(self._channels, overview_means(sample, self._widest_psf)):
            counts = ((means / self._unit - channel.zero) / channel.gain).clip(0).astype(np.float32)
            overview = Overview(counts, sample.shape, channel)
            ratio = overview.mean_over_level(_box_of(region), region.squeezed()[1], self.outcome.iterations)
            overviews.append(overview)
            levels.append((float(np.nanmean(counts, dtype=float)) - channel.background) / ratio)
        return overviews, levels

    def footprint(self, sample: Sample) -> Footprint:
        psf, shape = self._widest_psf, sample.shape
        margins = psf_margins(psf)
        scene_padding = min_halo = tuple(2 * margin for margin in margins)
        fft_padding = tuple(k // 2 + margin for k, margin in zip(psf.shape, margins))
        halo = tuple(max(padding + margin, MIN_HALO) for padding, margin in zip(fft_padding, margins))
        if self.options.boundary != "unknown":
            min_halo = fft_padding = psf.shape
            halo = tuple(map(max, halo, min_halo))
        size = _BYTES_PER_PIXEL if len(shape) == 2 else _BYTES_PER_VOXEL
        size += _BYTES_PER_CHANNEL * sample.channels
        allocations = [Allocation(size, scene_padding), Allocation(_BYTES_PER_FFT_SAMPLE, fft_padding)]
        if self._overviews:
            halo = (_HAZY_HALO,) * len(halo)
            size_per_voxel = _BYTES_PER_CELL / self._overviews[0].cell_size.prod()
            allocations.append(Allocation(size_per_voxel, tuple(map(min, psf.shape, shape))))
        return Footprint(shape, sample.channels, halo, tuple(allocations)).with_halo_that_fits(min_halo)

    def _solve(
        self, block: Field, callback: Callback | None = None
    ) -> tuple[np.ndarray, Outcome, list[float]]:
        """Return what `apply` does, and the factor by which each channel's light was scaled."""
        raw, valid = block.squeezed()
        image = raw.astype(block.dtype)
        clipped = saturated_mask(image, valid)
        runs, outcome = [], self.outcome
        for index, channel in enumerate(self._channels):
            run = self._solve_channel(
                index, image, block, None if clipped is None else clipped[index], callback
            )
            runs.append(run)
            history = {
                **run.result.history,
                "misfit": run.result.history["misfit"] * channel.gain * self._unit,
            }
            misfit = math.hypot(*(each.misfit / len(raw) ** 0.5 for each in runs))
            outcome = replace(outcome, history=history, misfit=misfit)
            if run.result.reason == Reason.CALLBACK:
                outcome = replace(outcome, iterations=run.result.iterations, reason=Reason.CALLBACK)
                break
        return image, outcome, [run.light_scale for run in runs]

    def _place_weights(self, block: Field, index: int) -> np.ndarray | None:
        """Return the weights of one channel's counts, if the noise's level depends on the place."""
        noise = self._noise.channel_models[index] if self._noise.channel_models else self._noise
        factors = place_factors(noise, block.boxes)
        return None if factors is None else factors.clip(*_PLACE_FACTOR_RANGE).astype(np.float32) ** -2

    def _solve_channel(
        self,
        index: int,
        image: np.ndarray,
        block: Field,
        clipped: np.ndarray | None,
        callback: Callback | None,
    ) -> _ChannelRun:
        """Restore one channel of `image`, which holds the block's values, in place."""
        channel, shape, valid = self._channels[index], image.shape[1:], block.squeezed()[1]
        where, boundary = True if valid is None else valid, self.options.boundary
        if boundary == "unknown":
            blur: Blur | NearBlur = NearBlur(channel.psf, shape, channel.margins)
        else:
            blur = Blur(channel.psf, shape, boundary)
        counts = np.where(where, image[index] / self._unit - channel.zero, 0) / channel.gain
        counts = counts.astype(np.float32)
        mean_light = float(np.mean(counts, where=where, dtype=float)) - channel.background
        weights = self._place_weights(block, index)
        if self._overviews and isinstance(blur, NearBlur):
            hazy = BlurWithHaze(blur, _box_of(block), self._overviews[index])
            problem = channel.problem(
                hazy, counts.clip(0), valid, saturated=clipped, weights=weights, coupled_problem=hazy.coarse
            )
        else:
            problem = channel.problem(blur, counts.clip(0), valid, saturated=clipped, weights=weights)

        def light_scale(scene: np.ndarray) -> float:
            if self._light_scales:
                return self._light_scales[index]
            if clipped is not None:  # Clipped data have lost light, so their sum is no guide.
                return 1.0
            if self._overviews:
                level = self._overviews[index].level(scene[blur.frame], valid)
                return max(self._region_levels[index], 0) / level
            return max(mean_light, 0) / float(np.mean(scene[blur.frame], where=where, dtype=float))

        def write_channel(scene: np.ndarray) -> np.ndarray:
            # Even though the light is never negative, a background that was subtracted can be.
            floor = 0.0 if self.options.nonnegative else -math.inf
            image[index] = scene[blur.frame] * light_scale(scene) + channel.background
            image[index] = np.maximum((image[index] * channel.gain + channel.zero) * self._unit, floor)
            return image

        def residual(scene: np.ndarray) -> np.ndarray:
            excess = np.where(where, problem.predicted(scene) - counts, 0)
            # Any more light than a clipped datum shows fits it.
            return excess if clipped is None else np.minimum(excess, 0, out=excess, where=clipped)

        photon = self._unit * channel.gain  # in the image's units
        after_step = relay(
            callback, lambda x: write_channel(x).copy(), STEP_ONLY, lambda x: photon * norm(residual(x))
        )
        result = descend(problem, constant(1), max_iter=self.outcome.iterations, callback=after_step)
        write_channel(result.x)
        misfit = photon * math.sqrt(np.mean(residual(result.x) ** 2, where=where))
        return _ChannelRun(result, misfit, light_scale(result.x))


def _box_of(block: Field) -> Box:
    """Return the place of a block in the whole image."""
    assert block.origin
    return shifted(whole(block.squeezed()[0].shape[1:]), block.origin)
