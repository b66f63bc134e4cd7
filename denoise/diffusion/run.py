"""Diffusion of an image in memory, in either mode, with its account in the image's units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from inverse.descent import Reason, Result, State
from inverse.descent.loop import Callback, descend
from inverse.descent.stopping import below
from inverse.penalties import LeastSquares

from .._arrays import Field
from ..noise import NoiseModel
from ..sampling import Sample
from . import automatic
from .flow import Settings, backend_for
from .published import Published
from .units import Units


@dataclass(frozen=True)
class Outcome:
    """What the report needs of a run, in the image's units."""

    iterations: int = 0
    reason: Reason = Reason.STATIONARY
    gamma: float | None = None
    history: Mapping[str, np.ndarray] | None = None


def _outcome(result: Result, steps: int, gamma: float, unit: float, settings: Settings) -> Outcome:
    """The first `steps` of `result`, where one working unit is `unit` of the image's."""
    history = {name: result.history[name][: steps + 1] for name in ("limit", "change", "misfit")}
    history |= {"step": result.history["step"][:steps], "misfit": history["misfit"] * unit}
    linear = isinstance(settings.penalty, LeastSquares)
    return Outcome(steps, result.reason, None if linear else gamma * unit, history)


class _LateState(State):
    """A state that converts the iterate to the image's form only if the callback looks at it."""

    def __init__(self, iteration: int, values: Mapping[str, float], x: Callable[[], np.ndarray]) -> None:
        vars(self).update(iteration=iteration, values=values, _x=x)

    @property
    def x(self) -> np.ndarray:  # type: ignore[override]
        return vars(self)["_x"]()


def _watcher(callback: Callback | None, field: Field, units: Units) -> Callback | None:
    """Calls `callback` with the iterate in the image's form."""
    if callback is None:
        return None
    raw = field.squeezed()[0]

    def watch(state: State) -> None:
        step = {"step": state.values["step"]}
        callback(_LateState(state.iteration, step, lambda: field.cast(units.leave(state.x.copy(), raw))))

    return watch


def run_published(
    field: Field, settings: Settings, tol: float, callback: Callback | None
) -> tuple[np.ndarray, Outcome]:
    raw, valid = field.squeezed()
    units = Units(np.eye(len(raw)) / field.unit, field.offset)
    # Lagged steps amplify rounding, so here the backend depends on the image alone, not on the caller.
    backend = backend_for(raw.size, 1 << 18)
    flow = Published(backend, raw, valid, field.dtype, field.squeezed_spacing, settings.penalty, units)
    result = descend(
        flow,
        settings.rule,
        [below("change", tol / settings.strength)],
        max_iter=settings.max_iter,
        rng=settings.rng,
        callback=_watcher(callback, field, units),
    )
    outcome = _outcome(result, result.iterations, flow.gamma, field.unit, settings)
    del flow  # and its spare arrays, before the result is allocated
    return units.leave(result.x, raw), outcome


def plan_for(
    sample: Sample, noise: NoiseModel, spacing: tuple[float, ...], settings: Settings, size: int
) -> tuple[automatic.Plan, Outcome]:
    """For an image of `size` values. The history is the sample's."""
    part = sample.broad() if noise.is_poissonian else sample.narrow
    plan, trial = automatic.plan(backend_for(size), part, noise, spacing, settings)
    gamma = plan.medium.gamma / float(noise.relative.max())
    return plan, _outcome(trial, len(plan.steps), gamma, plan.medium.units.unit, settings)


def run_automatic(
    field: Field, sample: Sample, noise: NoiseModel, settings: Settings, callback: Callback | None
) -> tuple[np.ndarray, Outcome]:
    raw, valid = field.squeezed()
    plan, outcome = plan_for(sample, noise, field.squeezed_spacing, settings, raw.size)
    watcher = _watcher(callback, field, plan.medium.units)
    values, steps = automatic.replay(backend_for(raw.size), plan, raw, valid, field.dtype, watcher)
    if steps < len(plan.steps):
        outcome = replace(outcome, iterations=steps, reason=Reason.CALLBACK)
    return values, outcome
