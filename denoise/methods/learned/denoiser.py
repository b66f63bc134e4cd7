"""Running the trained denoiser: on a block with any noise, or as a plain function of an image and sigma."""

import numpy as np

from inverse.descent import Result, constant
from inverse.descent.loop import Callback, descend

from ...arrays.field import Field
from ...arrays.sample import sample_of
from ...engine.callbacks import STEP_ONLY, relay
from ...noise.model import white_noise
from .setup import NetworkSetup
from .stages import Stages

_MIN_SIDE = 16  # pixels, which make two patches


def suits_shape(shape: tuple[int, ...]) -> bool:
    """Whether the networks can take an image whose long axes have this shape."""
    return len(shape) > 1 and sorted(shape)[-2] >= _MIN_SIDE


def denoise_block(
    setup: NetworkSetup, block: Field, callback: Callback | None = None, *, record_history: bool = False
) -> tuple[np.ndarray, Result]:
    """Take a block through the stages. Return its new (channel, *space) values and the descent's result."""
    stages = Stages(setup, block, record_history)
    after_stage = relay(callback, lambda _: stages.result(), STEP_ONLY)
    run = descend(stages, constant(1), max_iter=setup.stage_count, callback=after_stage)
    return stages.result(final=True), run


def trained_denoiser(image: np.ndarray, sigma: float, *, is_colour: bool = False) -> np.ndarray:
    """Remove white noise of deviation `sigma`. This is the default prior of `deblur` and `restore`.

    `image` is a grey picture or volume, or (channel, row, column) if it `is_colour`.
    """
    field = Field(image, channel_axis=0 if is_colour else None)
    sample = sample_of(field)
    noise = white_noise(sigma, np.eye(sample.channels), len(sample.shape))
    setup = NetworkSetup(sample, noise, strengths=np.ones(sample.channels))
    return denoise_block(setup, field)[0].reshape(image.shape)
