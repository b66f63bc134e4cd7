"""One noise model for all the frames of a time-lapse. With an estimate for each, the result would flicker."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from inverse._shared.progress import stage
from inverse.noise_level import white_noise_level

from ..arrays.axes import SeriesKey, part_axes, space_axes
from ..arrays.field import NoValidPixel
from ..arrays.sample import Sample
from ..engine.part import Part
from ..engine.stack import Stack
from ..noise import NoiseModel
from ..noise.estimate import noise_model
from ..noise.places import rms

_SAMPLED_FRAMES = 8  # They are spread over the series, so that they cover any bleaching.
# Estimates of one noise scatter by less than this factor. Beyond it, the exposure or the gain was changed.
_MAX_SCATTER = 1.3
_MAX_POOLED_SCATTER = 1.15  # for the estimate from several frames together
_MAX_PLAIN_SCATTER = 1.1  # A frame whose plain estimate is as near to the usual one needs no closer look.


class SharedNoise(NamedTuple):
    model: NoiseModel
    plain_levels: np.ndarray  # each channel's plain estimate, in a typical frame


def _plain_levels(sample: Sample) -> np.ndarray:
    return np.array([white_noise_level(channel) for channel in sample.trial_tiles])


def shared_models(
    stack: Stack, sigma: float | None, sample_of: Callable[[Part, float | None], Sample | None]
) -> dict[SeriesKey, SharedNoise]:
    """Return a noise model for each time-lapse of images or volumes in `stack`, from a few of its frames.

    `sample_of` gives a frame's sample as a method would see it, or None if frames cannot be pooled.
    """
    header, time = stack.header, stack.header.axes.find("T")
    if time < 0 or "T" in part_axes(header) or header.shape[time] < 2 or len(space_axes(header)) < 2:
        return {}
    times = set(np.linspace(0, header.shape[time] - 1, _SAMPLED_FRAMES).round().astype(int).tolist())
    models = {}
    with stage("measuring the noise", unit=""):
        for first in (box for box in stack.part_boxes() if box[time].start == 0):
            sigma_map = None if stack.sigma_map is None else stack.part(first).read_sigma_map()
            level = sigma if sigma_map is None else float(rms(sigma_map))
            frames = (stack.part((*first[:time], slice(t, t + 1), *first[time + 1 :])) for t in sorted(times))
            samples: list[Sample] = []
            for frame in frames:
                with suppress(NoValidPixel):
                    samples += filter(None, [sample_of(frame, level)])
            if samples:
                alike = [sample for sample in samples if sample.shape == samples[0].shape]
                models[frame.series] = _pooled_model(alike, level)
    return models


def _pooled_model(samples: list[Sample], sigma: float | None) -> SharedNoise:
    """Return the model of all the samples together, unless it is far from the median of their own models."""
    pooled, own = noise_model(samples, sigma), [(noise_model(frame, sigma), frame) for frame in samples]
    median, frame = sorted(own, key=lambda pair: pair[0].sigma)[len(samples) // 2]
    # Frames with different exposures give a pooled level that suits none of them.
    is_typical = median.sigma / _MAX_POOLED_SCATTER <= pooled.sigma <= median.sigma * _MAX_POOLED_SCATTER
    return SharedNoise(pooled if is_typical else median, _plain_levels(frame))


def model_for_frame(sample: Sample, noise: SharedNoise, sigma: float | None) -> NoiseModel:
    """Return the time-lapse's shared model, unless the noise in this frame's sample clearly differs."""
    shared, usual = noise
    if shared.describes(sample.channels, len(sample.shape)) and usual.any():
        levels = _plain_levels(sample)
        if (np.maximum(levels, usual) <= _MAX_PLAIN_SCATTER * np.minimum(levels, usual)).all():
            return shared
    own = noise_model(sample, sigma)
    if not shared.describes(sample.channels, len(sample.shape)):
        return own
    own_level, shared_level = (_high_frequency_level(model, sample.median) for model in (own, shared))
    return shared if own_level / _MAX_SCATTER < shared_level < own_level * _MAX_SCATTER else own


def _high_frequency_level(noise: NoiseModel, intensity: float) -> float:
    """Return the deviation at the highest frequencies, which an estimate gets right even amid texture."""
    if not noise.sigma:
        return 0.0
    variances = noise.filtered_variance([(1, -2, 1)] * (noise.spectra.ndim - 1))
    weights = np.linalg.pinv(noise.mixing * noise.sigma) ** 2
    return float(noise.deviation(intensity) * np.mean(weights @ variances) ** 0.5)
