"""The account of a run, in the image's units: to a callback as it goes, and in a `Report` at its end."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from inverse.descent import Reason, Result, State
from inverse.descent.loop import Callback

from .noise import NoiseModel


@dataclass(frozen=True, kw_only=True)
class Report:
    """What was found and done, in the image's own units.

    `misfit` is the RMS of result − data (for deblurring, of the blurred result − data). For diffusion,
    learned or not, `history` has "step" for each step, and "limit", "change" and "misfit" for each iterate
    from the first. `hot_pixels` counts those repaired, and `notes` say what the image was taken for.
    """

    method: str
    step: str
    iterations: int
    converged: bool
    reason: Reason
    sigma: float
    misfit: float
    noise: NoiseModel | None = None
    gamma: float | None = None
    beta: float | None = None
    history: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    hot_pixels: int = 0
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """The solver's part of a `Report`."""

    iterations: int = 0
    reason: Reason = Reason.STATIONARY
    history: Mapping[str, np.ndarray] = field(default_factory=dict)
    gamma: float | None = None
    beta: float | None = None
    misfit: float = 0.0
    hot_pixels: int = 0
    notes: tuple[str, ...] = ()

    def report(self, method: str, step: str, sigma: float, noise: NoiseModel | None) -> Report:
        fields: dict[str, Any] = vars(self) | {
            "history": dict(self.history),
            "converged": self.reason.is_success,
        }
        return Report(method=method, step=step, sigma=sigma, noise=noise, **fields)


def irls_scales(unit: float) -> dict[str, float]:
    """The records of IRLS on image / unit that have a meaning for the image itself, with their factors."""
    return {"step": 1, "change": 1, "inner": 1, "misfit": unit, "gamma": unit}


def _scaled(records: Mapping[str, Any], scales: Mapping[str, float]) -> dict[str, Any]:
    return {name: records[name] * factor for name, factor in scales.items() if name in records}


def joined(results: Sequence[Result], unit: float, beta: float | None) -> Outcome:
    """Of solves that ran one after another: the start and the γ of the first, and the worst ending."""
    first, *later = (_scaled(result.history, irls_scales(unit)) for result in results)
    history = {
        name: np.concatenate([values, *(records[name][name != "step" :] for records in later)])
        for name, values in first.items()
    }
    worst = min(results, key=lambda result: result.converged)
    gamma = float(first.get("gamma", [0])[-1]) or None
    return Outcome(len(history["step"]), worst.reason, history, gamma, beta)


class _LateState(State):
    def __init__(self, x: Callable[[], np.ndarray], iteration: int, values: Mapping[str, float]) -> None:
        vars(self).update(_x=x, iteration=iteration, values=values)

    @property
    def x(self) -> np.ndarray:  # type: ignore[override]
        return vars(self)["_x"]()


def relay(
    callback: Callback | None,
    view: Callable[[np.ndarray], np.ndarray],
    scales: Mapping[str, float],
    *,
    late: bool = False,
) -> Callback | None:
    """A solver's callback that shows the user's the `view` of the iterate; if `late`, only when it looks.

    It passes on the records in `scales`, times their factors, and counts on from one solve to the next.
    """
    if callback is None:
        return None
    steps = itertools.count(1)

    def show(state: State) -> None:
        step, values = next(steps), _scaled(state.values, scales)
        callback(
            _LateState(lambda: view(state.x), step, values) if late else State(view(state.x), step, values)
        )

    return show
