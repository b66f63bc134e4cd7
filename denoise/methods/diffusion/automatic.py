"""Diffusion with no parameters: try it on a sample, and then replay the same steps on the whole image.

The trial gives the step sizes, from the core, and each channel's time to stop. The replay needs no sums
over the image, so it is fast, and any part of the image can be replayed on its own.
"""

import math
from dataclasses import replace
from types import ModuleType

import numpy as np

from inverse._shared.compiled import in_threads, thread_count, worth_compiling
from inverse.descent import Reason, Result, Rule
from inverse.descent.directions import Steepest
from inverse.descent.loop import Callback, descend
from inverse.descent.names import method_for
from inverse.descent.stopping import below
from inverse.penalties import Tukey

from ...arrays.field import Field, value_range
from ...arrays.sample import Sample
from ...engine.callbacks import STEP_ONLY, relay
from ...engine.plan import Outcome
from ...noise import NoiseModel
from ...noise.level import place_factors
from ..base import Method, Options
from ..surroundings import cell_side, clip_to_local_range
from .diffusivity import Diffusivity, diffusivity_for
from .flow import MAX_STEPS, Flow, backend_for, outcome_of
from .grid import Grid, from_grid
from .published import Published
from .trial import Trial

_STRIP_VALUES = 1 << 19
_MIN_STRIP_HALOS = 16  # A strip is at least so many halos high, as their work is done twice.


class Diffusion(Method):
    """Explicit diffusion, with the steps and stopping times of a trial on the sample.

    The history in its outcome is that of the trial.
    """

    accepted_options = ("step", "penalty", "gamma", "tol", "max_iter", "colour_strength")
    default_step = "lsd"
    halo = 16  # typical; each plan works out its own

    @classmethod
    def validate_options(cls, options: Options) -> None:
        if method_for(options.step).direction is not Steepest:
            raise ValueError(
                f"step {options.step!r} is for linear systems: use it with method 'irls' or 'hybrid'"
            )
        if isinstance(options.penalty, Tukey):
            raise ValueError("penalty 'tukey' is not convex, and needs method 'irls' or 'hybrid'")
        if options.tol is not None and options.colour_strength != 1:
            raise ValueError(
                "the published algorithm treats all colours alike; leave out tol or colour_strength"
            )

    @classmethod
    def variant_for(cls, options: Options) -> type[Method]:
        return cls if options.tol is None else Published

    def __init__(self, sample: Sample, noise: NoiseModel, options: Options) -> None:
        tiles = sample.tiles_for_trial(large=noise.is_poissonian and noise.is_white)
        self._image_size = sample.image_size
        self._diffusivity = diffusivity = diffusivity_for(
            noise, tiles.values, sample.spacing, options.penalty
        )
        strengths = options.strengths(len(noise.mixing))
        trial = Trial(backend_for(worth_compiling(self._image_size)), diffusivity, tiles, strengths)
        result = descend(
            trial,
            method_for(options.step).rule,
            [below("running", 0, Reason.NOISE_LEVEL)],
            max_iter=MAX_STEPS if options.max_iter is None else options.max_iter,
            rng=options.rng,
        )
        self._durations = np.fmin(strengths * trial.best_times, trial.times[-1])
        count = int(np.searchsorted(trial.times, self._durations.max()))
        gamma = diffusivity.gamma / diffusivity.peak
        self.outcome = outcome_of(result, count, options.penalty, gamma, diffusivity.units.unit)
        self.halo, self.total_steps = diffusivity.reach + count if count else 0, count
        self._mixes_channels = len(noise.mixing) > 1
        if self._mixes_channels:  # Smoothing mixed channels can take one out of its range, so it is clipped.
            self.grid = cell_side(len(sample.shape))
            self.halo = max(self.halo, self.grid) + self.grid

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        image, valid = block.squeezed()
        places, units = place_factors(self._diffusivity.noise, block.boxes), self._diffusivity.units
        backend, steps = backend_for(worth_compiling(self._image_size)), self.outcome.history["step"].tolist()
        recorded = Rule(lambda now: steps[now.k], frozenset(), frozenset())

        def replay(rows: slice, after_step: Callback | None = None) -> Result:
            grid = self._diffusivity.grid(image[0, rows].shape, None if valid is None else valid[rows])
            start = grid.working(units, image[:, rows], block.dtype)
            self._diffusivity.fit_levels(backend, grid, start, None if places is None else places[rows])
            flow = _Replay(backend, self._diffusivity, self._durations, grid, start)
            return descend(flow, recorded, max_iter=len(steps), callback=after_step)

        def within_range(values: np.ndarray) -> np.ndarray:
            low, high = value_range(values)
            if self._mixes_channels or low < block.low or high > block.high:
                clip_to_local_range(values, image, valid)  # Long steps can overshoot.
            return values

        if callback is None and (strips := self._strips(image.shape)):
            values = np.empty(image.shape, block.dtype)

            def replay_strip(rows: slice) -> None:
                read = slice(max(rows.start - self.halo, 0), rows.stop + self.halo)
                strip = from_grid(units, replay(read).x, image[:, read])
                values[:, rows] = strip[:, rows.start - read.start : rows.stop - read.start]

            in_threads(replay_strip, strips)
            return within_range(values), self.outcome

        show = relay(callback, lambda x: within_range(from_grid(units, x, image)), STEP_ONLY)
        result, outcome = replay(slice(None), show), self.outcome
        if result.iterations < len(steps):
            outcome = replace(outcome, iterations=result.iterations, reason=Reason.CALLBACK)
        return within_range(from_grid(units, result.x, image)), outcome

    def _strips(self, shape: tuple[int, ...]) -> list[slice]:
        """Return strips of rows that each take all the steps within the cache, or none if that would not pay.

        One channel's step is so cheap that it otherwise waits for memory. The result is the same either way.
        """
        height = max(_STRIP_VALUES // math.prod(shape[2:]), _MIN_STRIP_HALOS * self.halo, 1)
        strips = [slice(start, start + height) for start in range(0, shape[1], height)]
        return strips if not self._mixes_channels and len(strips) >= 2 * thread_count() else []


class _Replay(Flow):
    """The flow from `start`, in which each channel stops after its own duration."""

    def __init__(
        self,
        backend: ModuleType,
        diffusivity: Diffusivity,
        durations: np.ndarray,
        grid: Grid,
        start: np.ndarray,
    ) -> None:
        diffusivity.fit_weights(backend, grid, start)
        super().__init__(backend, grid, start, diffusivity.gamma, diffusivity.units.unit)
        self._time_left = durations.tolist()

    def record(self) -> dict[str, float]:
        return {}

    def advance(self, step: float) -> None:
        self.rates[:] = [min(max(left / step, 0), 1) for left in self._time_left]
        self._time_left = [left - step for left in self._time_left]
        super().advance(step)
