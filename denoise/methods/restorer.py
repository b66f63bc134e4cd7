"""`DenoiseRestorer`: from the arguments of `denoise` to a plan and a report for each part."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from inverse._shared.checks import checked_count, checked_number
from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step
from inverse.penalties import Penalty, penalty_for

from ..arrays.axes import SeriesKey
from ..arrays.notes import Caveat
from ..engine.method import checked_step
from ..engine.part import Part
from ..engine.restorer import Restorer
from ..engine.runner import run_plan
from ..engine.stack import Stack
from ..noise.given import notes_on_places
from ..noise.model import NoiseModel, checked_sigma
from ..noise.places import rms
from ..report import Report
from . import FALLBACK, METHODS, Options, method_name, needs_whole, plan_for, time_lapse

_DOUBTFUL_NOISE = Caveat(
    "fine detail could not be told from noise, so little was removed; give sigma if there is more noise"
)


class DenoiseRestorer(Restorer):
    """The arguments are those of `denoise`.

    `callback` is never called from here, but its presence makes diffusion the default. `full_output` turns on
    the history and the misfit.
    """

    def __init__(
        self,
        *,
        sigma: float | NoiseModel | None = None,
        strength: float = 1.0,
        method: str | None = None,
        penalty: str | Penalty | None = None,
        step: Step | None = None,
        tol: float | None = None,
        gamma: float | None = None,
        hot_pixels: bool | None = None,
        colour_strength: float = 1.0,
        max_iter: int | None = None,
        rng: Seed = None,
        callback: Callback | None = None,
        full_output: bool = True,
    ) -> None:
        colour_strength = checked_number("colour_strength", colour_strength, allow_zero=True)
        self.method = method_name(
            method,
            callback,
            step=step,
            penalty=penalty,
            gamma=gamma,
            tol=tol,
            max_iter=max_iter,
            colour_strength=None if colour_strength == 1 else colour_strength,
        )
        method_class = METHODS[self.method]
        if hot_pixels not in (None, False, True):
            raise TypeError(f"hot_pixels must be True, False or None, not {hot_pixels!r}")
        self._sigma = checked_sigma(sigma)
        self._options = Options(
            strength=checked_number("strength", strength, allow_zero=True),
            tol=None if tol is None else checked_number("tol", tol, allow_zero=True),
            max_iter=None if max_iter is None else checked_count("max_iter", max_iter),
            penalty=penalty_for("huber" if penalty is None else penalty, gamma),
            step=checked_step(method_class.default_step if step is None else step),
            rng=rng,
            colour_strength=colour_strength,
            hot_pixels=hot_pixels,
            history=bool(full_output),
        )
        method_class.validate_options(self._options)
        self._method_class = method_class.variant_for(self._options)
        self.typical_copies, self.typical_halo = method_class.copies, method_class.halo
        self.sequential = isinstance(rng, np.random.Generator)
        self._time_lapse_noise: dict[SeriesKey, NoiseModel] = {}

    def whole_image_option(self) -> tuple[str, ...] | None:
        option = needs_whole(self.method, self._options.tol)
        return None if option is None else (option, self.method) if option == "method" else (option,)

    def for_stack(self, stack: Stack) -> Restorer:
        """Measure one noise model for each time-lapse, unless a model was given or none is needed."""
        if not self._method_class.needs_noise or isinstance(self._sigma, NoiseModel):
            return self
        restorer = copy.copy(self)
        restorer._time_lapse_noise = time_lapse.shared_models(stack, self._sigma)
        return restorer

    def restore(self, part: Part, callback: Callback | None = None) -> tuple[Any, Report]:
        image, sample = part.check_and_sample()
        name, method_class, sigma, options = self.method, self._method_class, self._sigma, self._options
        if (sigma_map := part.read_sigma_map()) is not None:
            sigma = float(rms(sigma_map))
        if shared := self._time_lapse_noise.get(part.series):
            sigma = time_lapse.model_for_frame(sample, shared, sigma)
        if not method_class.suits(sample.shape):
            name, method_class = FALLBACK, METHODS[FALLBACK]

        plan, noise = plan_for(method_class, sample, sigma, options, sigma_map)
        result, outcome = run_plan(plan, image, sample, callback, measure_misfit=options.history)

        if noise.doubtful and method_class.needs_noise and options.strength:
            outcome = outcome.with_notes(_DOUBTFUL_NOISE)
        outcome = outcome.with_notes(*notes_on_places(self._sigma, noise))
        outcome = replace(outcome, sigma=noise.sigma, noise=noise)
        return result, outcome.report(name, method_class.step_name(options.step))
