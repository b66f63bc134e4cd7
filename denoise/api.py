"""`denoise` and `estimate_noise`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from inverse import ConvergenceWarning
from inverse._checks import choice, count, number
from inverse.descent import Rule
from inverse.descent.directions import Steepest
from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step, method_for
from inverse.penalties import Huber, Penalty, Tukey, penalty_for

from ._arrays import ChannelAxis, Field
from .chunked import Blocks, is_chunked
from .diffusion.flow import Settings
from .diffusion.run import Outcome, plan_for, run_automatic, run_published
from .noise import NoiseModel
from .noise.estimate import noise_model
from .noise.model import checked_sigma
from .report import Report
from .sampling import sample_of

METHODS = ("diffusion", "irls", "hybrid")
_MOST_STEPS = 10_000


def estimate_noise(image: Any, *, channel_axis: ChannelAxis = "auto", mask: Any = None) -> NoiseModel:
    """The noise in a signal, image or volume: its level, dependence on brightness, and correlation.

    `image`, `channel_axis` and `mask` are as for `denoise`. An image with no noise gives `sigma` 0.
    """
    if is_chunked(image):
        return noise_model(Blocks(image, channel_axis, mask, None).sample().wide)
    return noise_model(sample_of(Field(image, channel_axis, mask)).wide)


def _diffusion_rule(step: Step, penalty: Penalty) -> Rule:
    direction, rule = method_for(step)
    if direction is not Steepest:
        raise ValueError(f"step {step!r} is for linear systems: use it with method 'irls' or 'hybrid'")
    if isinstance(penalty, Tukey):
        raise ValueError("penalty 'tukey' is not convex, and needs method 'irls' or 'hybrid'")
    return rule


def denoise(
    image: Any,
    *,
    sigma: float | NoiseModel | None = None,
    strength: float = 1.0,
    method: str = "diffusion",
    penalty: str | Penalty = "huber",
    step: Step | None = None,
    tol: float | None = None,
    gamma: float | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    mask: Any = None,
    max_iter: int | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Any:
    """Remove the noise from a signal, image or volume, and return it in its shape, dtype and units.

    By default this takes explicit steps w ← w − α R_w(w) down the penalty R = Σρ(|∇w|), and stops when an
    estimate of the squared error is least. It measures the noise first, and needs no parameters.

    Parameters
    ----------
    image
        1 to 3 axes of space, and perhaps one of colour. It is never changed. Integers are rounded and
        clipped; floats are not clipped. A Dask array gives a lazy Dask array.
    sigma
        The noise deviation in the image's units, instead of the estimate. More smooths more. A
        `NoiseModel` is used whole; of one with other channels or axes than the image, only the level.
    strength
        Multiplies the diffusion time (or β). More smooths more, and 0 returns the image.
    method
        "diffusion"; "irls", which minimises ½‖u − image‖² + βR(u); or "hybrid", which starts that from
        the result of diffusion.
    penalty, gamma
        ρ: "huber", "tv", "ls", "tukey" (not for diffusion) or a penalty object. Slopes below `gamma`, in
        the image's units per pixel, are smoothed linearly.
    step
        A step rule, or its name. For "irls" and "hybrid" it drives the inner solves.
    tol
        With diffusion, this asks for the published algorithm, which knows nothing of the noise and stops
        when ‖w_k+1 − w_k‖ / ‖w_k+1‖ ≤ tol / strength. Less smooths more. Otherwise it ends the IRLS.
    channel_axis
        The colour axis, or None. By default, a last axis of length 3 or 4 behind at least two others.
    spacing
        The distance between samples along each axis of space; only the ratios matter.
    mask
        True at pixels to ignore and leave as they are. So are NaN, infinity, the largest float (a common
        mark for missing data), and a masked array's.
    max_iter, rng
        The most steps to take, and the seed of a random step rule.
    callback
        Called with an `inverse.descent.State` after each step; it may raise `StopIteration`.
    full_output
        Return (result, `Report`).

    A run that ends for another reason than its own stopping test warns with `inverse.ConvergenceWarning`.
    """
    choice("method", method, METHODS)
    strength = number("strength", strength, zero=True)
    sigma = checked_sigma(sigma)
    tol = None if tol is None else number("tol", tol, zero=True)
    max_iter = None if max_iter is None else count("max_iter", max_iter)
    penalty = penalty_for(penalty, gamma)
    if method == "diffusion":
        step = "lsd" if step is None else step
        rule = _diffusion_rule(step, penalty)
        settings = Settings(penalty, rule, strength, _MOST_STEPS if max_iter is None else max_iter, rng)
    else:
        method_for(step := "cg" if step is None else step)
        settings = Settings(Huber(), method_for("lsd").rule, 1.0, _MOST_STEPS, rng)  # the hybrid's start

    outcome, beta = Outcome(), None
    if is_chunked(image):
        whole = {f"method {method!r}": method != "diffusion", "tol": tol is not None, "callback": callback}
        for option in filter(whole.get, whole):
            raise ValueError(
                f"{option} cannot run by chunks; leave it out, or pass a part that fits in memory"
            )
        blocks = Blocks(image, channel_axis, mask, spacing)
        sample = blocks.sample()
        noise, plan = noise_model(sample.wide, sigma), None
        if strength and noise.sigma:
            plan, outcome = plan_for(sample, noise, blocks.spacing, settings, blocks.size)
        result = blocks.replay(plan if outcome.iterations else None)
        misfit = float(outcome.history["misfit"][-1]) if outcome.history else 0.0
    else:
        field = Field(image, channel_axis, mask, spacing)
        sample = sample_of(field)
        noise, values = noise_model(sample.wide, sigma), np.empty(0)
        varies = strength and field.high > field.low
        if varies and method == "diffusion" and tol is not None:
            values, outcome = run_published(field, settings, tol, callback)
        elif varies and noise.sigma and method == "diffusion":
            values, outcome = run_automatic(field, sample, noise, settings, callback)
        elif varies and noise.sigma:
            from .implicit import run_implicit

            start = run_automatic(field, sample, noise, settings, None)[0] if method == "hybrid" else None
            values, outcome, beta = run_implicit(
                field, sample, noise, start=start, penalty=penalty, step=step, strength=strength,
                tol=tol, max_iter=max_iter, rng=rng, callback=callback,
            )  # fmt: skip
        misfit = field.distance(values) if full_output and outcome.iterations else 0.0
        result = field.cast(values) if outcome.iterations else field.unchanged()

    if not outcome.reason.is_success:
        message = f"denoise did not converge: {outcome.reason} after {outcome.iterations} steps"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if not full_output:
        return result
    return result, Report(
        method=method,
        step=str(step) if not callable(step) else "custom",
        iterations=outcome.iterations,
        converged=outcome.reason.is_success,
        reason=outcome.reason,
        sigma=noise.sigma,
        misfit=misfit,
        noise=noise,
        gamma=outcome.gamma,
        beta=beta,
        history=outcome.history or {},
    )
