"""The method "learned": the trained denoiser as a plan."""

from dataclasses import replace

import numpy as np

from inverse.descent import Reason
from inverse.descent.loop import Callback

from ...arrays.field import Field
from ...arrays.sample import Sample
from ...engine.plan import Outcome
from ...noise import NoiseModel
from ..base import Method, Options
from . import points
from .denoiser import denoise_block, suits_shape
from .setup import NetworkSetup


class Learned(Method):
    """Diffusion with trained filters, which are told the noise's spectrum and level."""

    accepted_options = ("colour_strength",)
    default_step = "lsd"  # for the arrays that it does not suit, which go to diffusion
    step_label = "trained"
    repairs_hot_pixels = True
    halo, grid = 32, 8  # as for a volume; each plan works out its own

    @classmethod
    def suits(cls, shape: tuple[int, ...]) -> bool:
        return suits_shape(shape)

    def __init__(self, sample: Sample, noise: NoiseModel, options: Options) -> None:
        super().__init__(sample, noise, options)
        strengths = options.strengths(len(noise.mixing))
        self._setup = setup = NetworkSetup(
            sample, noise, strengths, may_keep_flux=options.keep_flux is not False
        )
        self.halo, self.grid, self.is_field_of_points = setup.halo, setup.grid, setup.is_field_of_points
        self.copies *= len(setup.units.mixing) // len(noise.mixing)  # The colour network may run twice.
        notes = (points.NOTE,) if setup.keeps_flux else ()
        self.outcome = Outcome(setup.stage_count, Reason.NOISE_LEVEL, notes=notes)
        self.total_steps = setup.stage_count

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        values, run = denoise_block(self._setup, block, callback, record_history=self.options.history)
        outcome = replace(self.outcome, history=run.history)
        if run.iterations < outcome.iterations:
            outcome = replace(outcome, iterations=run.iterations, reason=run.reason)
        return values, outcome

    def predict_outcome(self, sample: Sample) -> Outcome:
        """Take the history from a run on the sample."""
        return self.apply(Field(sample.trial_tiles, 0, boxes=sample.trial_boxes))[1].with_last_misfit()
