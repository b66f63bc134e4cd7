"""One noise model for all the frames of a time-lapse. With an estimate for each, the result would flicker."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..api import sampled
from ..files.parts import joint_axes, series_of, space_axes
from ..files.source import Header
from ..files.stores import Box
from ..methods import as_measured
from ..noise import NoiseModel
from ..noise.estimate import noise_model
from ..sampling import Sample

Frame = tuple[Any, int | None, Any]
"""An image, its channel axis and its mask."""

_FRAMES = 8  # spread over the series, so that they show how it bleaches
_AGREEMENT = 1.3  # a frame's own estimate scatters less; beyond it, the exposure or the gain was changed


def _sample(frame: Frame, sigma: float | None) -> Sample:
    return as_measured(sampled(*frame, None)[1], sigma)


def shared_models(
    header: Header, frame_in: Callable[[Box], Frame | None], sigma: float | None
) -> dict[str, NoiseModel]:
    """By `Part.series`. `frame_in` gives what a box of the array holds, or None if it has no data."""
    joint, time = joint_axes(header), header.axes.find("T")
    if time < 0 or "T" in joint or header.shape[time] < 2 or len(space_axes(header)) < 2:
        return {}
    times = np.unique(np.linspace(0, header.shape[time] - 1, _FRAMES).round().astype(int)).tolist()
    counts = [
        1 if axis in joint or i == time else n for i, (axis, n) in enumerate(zip(header.axes, header.shape))
    ]
    models = {}
    for index in np.ndindex(*counts):
        box = [
            slice(0, n) if a in joint else slice(i, i + 1)
            for a, n, i in zip(header.axes, header.shape, index)
        ]
        frames = (frame_in((*box[:time], slice(t, t + 1), *box[time + 1 :])) for t in times)
        samples = [_sample(frame, sigma) for frame in frames if frame]
        if samples:
            mosaics = [sample.wide for sample in samples if sample.shape == samples[0].shape]
            pooled = np.concatenate(mosaics, 1 + int(np.argmax(samples[0].shape)))
            models[series_of(header, index)] = noise_model(pooled, sigma)
    return models


def model_for(frame: Frame, shared: NoiseModel, sigma: float | None) -> NoiseModel:
    """The series' model, unless this frame's noise is plainly another."""
    sample = _sample(frame, sigma)
    own = noise_model(sample.wide, sigma)
    ours, theirs = own.deviation(sample.median), shared.deviation(sample.median)
    alike = (
        shared.describes(len(sample.wide), len(sample.shape))
        and ours / _AGREEMENT < theirs < ours * _AGREEMENT
    )
    return shared if alike else own
