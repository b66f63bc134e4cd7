"""Denoising by the minimum of ½‖u − image‖² + β Σρ(|∇u|): the methods "irls" and "hybrid".

Each of the noise model's colour combinations has noise of about 1, and gets a β and a solve of its own.
"""

from dataclasses import replace

import numpy as np

from inverse.descent import Reason, Result, State
from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step
from inverse.descent.vectors import dot
from inverse.irls.fit import Fit
from inverse.irls.lagged import TUKEY_RATIO, Settings, regularise
from inverse.irls.risk import NUDGE, lowest, response
from inverse.irls.stencil import Gradient
from inverse.operators import Identity
from inverse.penalties import Huber, LeastSquares, Penalty, Tukey, penalty_for

from ._arrays import Field
from ._variational import in_units, joined, mixed, weights_for
from .diffusion.run import Outcome
from .noise import NoiseModel
from .sampling import Sample

_USUAL_BETA = 0.8  # for white noise of deviation 1; searches begin here


def _working(image: np.ndarray, valid: np.ndarray | None, noise: NoiseModel, field: Field) -> np.ndarray:
    """The model's combinations of the channels, 0 where not valid, in the least precision that holds them."""
    with np.errstate(invalid="ignore", over="ignore"):  # masked pixels may hold anything
        rows = mixed(
            noise.mixing * field.unit, np.subtract(image, field.offset, dtype=field.dtype) / field.unit
        )
    single = image.ndim > 2 and field.unit < 1e4 * noise.sigma
    return np.ascontiguousarray(
        rows if valid is None else np.where(valid, rows, 0), np.float32 if single else float
    )


def _fits(image: np.ndarray, valid: np.ndarray | None, noise: NoiseModel, field: Field) -> list[Fit]:
    with np.errstate(invalid="ignore", over="ignore"):
        weights = weights_for(noise, image.mean(axis=0, dtype=field.dtype), valid)
    return [Fit(Identity(row.shape), row[None], weights) for row in _working(image, valid, noise, field)]


def _to_noise(settings: Settings, start: np.ndarray, share: float) -> Settings:
    """Stop when a step changes the result by `share` of the noise."""
    return replace(settings, tol=share / max(float(start.std()), 1))


def _least_risk(fit: Fit, probe: np.ndarray, penalty: Penalty, settings: Settings) -> float:
    """The β of least Stein's risk, which a `probe` like the noise extends to correlated and uneven noise."""
    present, start = 1.0 if fit.weights is None else fit.weights > 0, fit.start()
    if fit.weights is not None:
        probe = probe * present / np.where(present, fit.weights, 1)
    probe = probe.astype(fit.data.dtype)
    rough, ratio = _to_noise(settings, start, 0.01), 3.0 if isinstance(penalty, LeastSquares) else 1.6

    def risk(rung: int) -> float:
        beta = _USUAL_BETA * ratio**rung
        result, shift = response(fit, start, NUDGE * probe, penalty, beta, rough)
        removed = (result - fit.data) * present
        return dot(removed, removed) + 2 * dot(probe, shift) / NUDGE

    return _USUAL_BETA * ratio ** lowest(risk)


def _same_misfit(fit: Fit, x: np.ndarray, penalty: Penalty, settings: Settings) -> float:
    """The β that removes as much as the explicit steps did to reach `x`. It moves `x` on the way."""
    present = 1.0 if fit.weights is None else fit.weights > 0

    def misfit() -> float:
        return float(np.sqrt(np.mean(((x - fit.data) * present) ** 2))) + 1e-6

    level, beta, brief = misfit(), _USUAL_BETA, replace(_to_noise(settings, x, 0.02), max_iter=4)
    for _ in range(4):
        regularise(fit, x, penalty, beta, brief)
        beta *= float(np.clip((level / misfit()) ** 2.5, 1 / 3, 3))
    return beta


def run_implicit(
    field: Field,
    sample: Sample,
    noise: NoiseModel,
    *,
    start: np.ndarray | None,
    penalty: Penalty,
    step: Step,
    strength: float,
    tol: float | None,
    max_iter: int | None,
    rng: Seed,
    callback: Callback | None,
) -> tuple[np.ndarray, Outcome, float]:
    """The result as (channel, *space) floats in the image's units, how it went, and the first β.

    `start` is what explicit diffusion gave, for the hybrid method. What that removed is then taken as the
    noise level. Otherwise β is tried out on the sample.
    """
    raw, valid = field.squeezed()
    fits, unmixing = _fits(raw, valid, noise, field), np.linalg.pinv(noise.mixing)
    settings = Settings(
        gradient=Gradient(field.squeezed_spacing, centred=True), tol=0.0, max_iter=100, step=step, rng=rng
    )
    # Tukey's result jumps with the data, so Huber's stands in for it while β is chosen.
    stand_in, factor = (Huber(), TUKEY_RATIO) if isinstance(penalty, Tukey) else (None, 1.0)
    gamma, units = getattr(penalty, "gamma", None), np.hypot.reduce(np.abs(unmixing)) / len(raw) ** 0.5
    penalties = [penalty_for(penalty, gamma and gamma / unit) for unit in units]
    if start is None:
        x = np.concatenate([fit.start() for fit in fits])
        whole = np.isfinite(sample.narrow).all(axis=0)
        trials = _fits(sample.narrow, None if whole.all() else whole, noise, field) if whole.any() else fits
        probes = noise.probe(trials[0].data.shape[1:])[:, None]
        betas = [
            _least_risk(f, probe, stand_in or p, settings) for f, probe, p in zip(trials, probes, penalties)
        ]
    else:
        x = _working(start.reshape(raw.shape), valid, noise, field)
        if valid is not None:
            x = np.where(valid, x, np.concatenate([fit.filled for fit in fits]))
        betas = [
            _same_misfit(fit, row[None], stand_in or p, settings) for fit, row, p in zip(fits, x, penalties)
        ]

    def values() -> np.ndarray:
        change = (x - np.concatenate([fit.data for fit in fits])).astype(field.dtype)
        return raw + mixed(unmixing, change)

    def relay(state: State) -> None:
        if callback is not None:
            done = sum(result.iterations for result in results)
            callback(State(field.cast(values()), done + state.iteration, in_units(state.values, units[0])))

    results: list[Result] = []
    settings = replace(settings, max_iter=200 if max_iter is None else max_iter)
    for fit, row, own, beta in zip(fits, x, penalties, betas):
        final = _to_noise(settings, row, 0.005) if tol is None else replace(settings, tol=tol)
        results.append(regularise(fit, row[None], own, strength * factor * beta, final, relay))
        if results[-1].reason == Reason.CALLBACK:
            break
    history = joined(results, units[0])
    reason = min(results, key=lambda result: result.converged).reason
    outcome = Outcome(
        len(history["step"]), reason, float(history["gamma"][results[0].iterations]) or None, history
    )
    return (
        values(),
        outcome,
        strength * factor * betas[0] * (1 if isinstance(penalty, LeastSquares) else units[0]),
    )
