"""`DenoiseRestorer`: from the arguments of `denoise` to a plan and a report for each part."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from inverse._shared.checks import checked_count, checked_number
from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step
from inverse.penalties import Penalty, penalty_for

from ..arrays.axes import SeriesKey, with_joint_channels, with_joint_time
from ..arrays.field import Field
from ..arrays.header import Header
from ..arrays.notes import Caveat, Note
from ..arrays.sample import Sample
from ..engine.method import checked_step
from ..engine.part import Part
from ..engine.restorer import Restorer
from ..engine.runner import run_plan
from ..engine.stack import Stack
from ..noise.bias import SUGGEST_RICIAN
from ..noise.given import notes_on_places
from ..noise.model import NoiseModel, checked_sigma
from ..noise.places import rms
from ..report import Report
from . import FALLBACK, METHODS, Options, method_name, needs_whole, suggestions, time_lapse
from .planner import Planner

_DOUBTFUL_NOISE = Caveat(
    "fine detail could not be told from noise, so little was removed; give sigma if there is more noise"
)


def _checked_switch(name: str, value: Any, *, may_be_none: bool = False) -> Any:
    if value is None and may_be_none:
        return None
    if np.ndim(value) or value not in (False, True):
        raise TypeError(
            f"{name} must be {'True, False or None' if may_be_none else 'True or False'}, not {value!r}"
        )
    return bool(value)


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
        stripes: bool | None = None,
        keep_flux: bool | None = None,
        rician: bool = False,
        grain: float = 0.0,
        across_time: bool = False,
        across_channels: bool = False,
        uncertainty: bool = False,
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
        if checked_number("grain", grain, allow_zero=True) > 1:
            raise ValueError(f"grain must be from 0 to 1, not {grain}")
        self._sigma = checked_sigma(sigma)
        self._options = Options(
            strength=checked_number("strength", strength, allow_zero=True),
            tol=None if tol is None else checked_number("tol", tol, allow_zero=True),
            max_iter=None if max_iter is None else checked_count("max_iter", max_iter),
            penalty=penalty_for("huber" if penalty is None else penalty, gamma),
            step=checked_step(method_class.default_step if step is None else step),
            rng=rng,
            colour_strength=colour_strength,
            hot_pixels=_checked_switch("hot_pixels", hot_pixels, may_be_none=True),
            history=bool(full_output),
            stripes=_checked_switch("stripes", stripes, may_be_none=True),
            keep_flux=_checked_switch("keep_flux", keep_flux, may_be_none=True),
            rician=_checked_switch("rician", rician),
            grain=float(grain),
            across_channels=_checked_switch("across_channels", across_channels),
        )
        self._across_time = _checked_switch("across_time", across_time)
        self.uncertainty = _checked_switch("uncertainty", uncertainty)
        self._given = {"penalty": penalty, "step": step, "gamma": gamma}
        method_class.validate_options(self._options)
        self._method_class = method_class.variant_for(self._options)
        self.typical_copies, self.typical_halo = method_class.copies, method_class.halo
        self.sequential = isinstance(rng, np.random.Generator)
        self._time_lapse_noise: dict[SeriesKey, time_lapse.SharedNoise] = {}
        self._stack_notes: list[Note] = []

    def whole_image_option(self) -> tuple[str, ...] | None:
        option = needs_whole(self.method, self._options.tol)
        return None if option is None else (option, self.method) if option == "method" else (option,)

    def adapt_header(self, header: Header) -> Header:
        header = with_joint_time(header) if self._across_time else header
        return with_joint_channels(header) if self._options.across_channels else header

    def check_plain_array(self, shape: tuple[int, ...], channel_axis: int | None) -> None:
        if self._options.across_channels and (channel_axis is None or shape[channel_axis] < 2):
            raise ValueError(f"across_channels needs channels in {shape}; name them with axes, as in 'CYX'")
        # Three axes of space are restored together anyway, and the first may as well be time.
        if self._across_time and len(shape) - (channel_axis is not None) < 3:
            raise ValueError(f"across_time needs an axis of time in {shape}; name it with axes, as in 'TYX'")

    def for_stack(self, stack: Stack) -> Restorer:
        """Look for options to suggest, and measure one noise model for each time-lapse if none was given."""
        if not self._method_class.needs_noise:
            return self
        restorer, options = copy.copy(self), self._options
        if options.strength:
            is_joined = self._across_time or options.across_channels
            restorer._stack_notes = [] if is_joined else suggestions.for_stack(stack)
            restorer._stack_notes += [SUGGEST_RICIAN] * (stack.header.magnitude_mri and not options.rician)
        if not isinstance(self._sigma, NoiseModel):
            restorer._time_lapse_noise = time_lapse.shared_models(stack, self._sigma, self._sample_to_pool)
        return restorer

    def _sample_to_pool(self, part: Part, sigma: float | None) -> Sample | None:
        sample = part.check_and_sample(allow_complex=True)[1]
        planner = Planner(sample, sigma, self._method_class, self._options, is_complex=part.is_complex)
        return planner.sample if planner.can_pool else None

    def restore(self, part: Part, callback: Callback | None = None) -> tuple[Any, Report]:
        image, sample = part.check_and_sample(allow_complex=True)
        name, method_class, sigma, options = self.method, self._method_class, self._sigma, self._options
        if options.rician:
            _check_magnitude(
                part, image.low if isinstance(image, Field) else np.fmin.reduce(sample.noise_tiles, None)
            )
        if (sigma_map := part.read_sigma_map()) is not None:
            sigma = float(rms(sigma_map))
        if not method_class.suits(sample.shape):
            name, method_class = FALLBACK, METHODS[FALLBACK]

        planner = Planner(sample, sigma, method_class, options, is_complex=part.is_complex)
        noise = planner.measure_noise(sigma_map, self._time_lapse_noise.get(part.series))
        plan, is_rounded = planner.plan(noise), image.result_type.kind in "ui"
        with_errors = planner.plan_with_errors(noise, is_rounded=is_rounded) if self.uncertainty else None
        result, outcome = run_plan(
            plan, image, sample, callback, measure_misfit=options.history, with_errors=with_errors
        )

        if noise.doubtful and method_class.needs_noise and options.strength:
            outcome = outcome.with_notes(_DOUBTFUL_NOISE)
        notes = *outcome.notes, *notes_on_places(self._sigma, noise), *planner.notes, *self._stack_notes
        outcome = replace(outcome, sigma=noise.sigma, noise=noise, notes=tuple(dict.fromkeys(notes)))
        report = outcome.report(name, method_class.step_name(options.step))
        chosen = {option: planner.choice(option) for option in ("hot_pixels", "stripes", "keep_flux")}
        return result, replace(report, options=self.options(name) | chosen)

    def options(self, method: str | None = None) -> dict[str, Any]:
        options, method = self._options, method or self.method
        defaults = {"penalty": "huber", "step": options.step, "gamma": None}
        refused = METHODS[method].refused_options(defaults)
        solver = {name: None if name in refused else self._given[name] or defaults[name] for name in defaults}
        return (
            {"method": method, "sigma": self._sigma}
            | solver
            | {name: value for name, value in vars(options).items() if name not in (*solver, "history")}
            | {"across_time": self._across_time}
        )


def _check_magnitude(part: Part, lowest: float) -> None:
    if part.is_complex:
        raise ValueError("rician is for magnitudes; complex values have no such bias, so leave it out")
    if lowest < 0:
        raise ValueError(
            f"rician is for magnitudes, which are never negative, but the image has {lowest:.4g}"
        )
