"""`denoise` and `estimate_noise`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from inverse import ConvergenceWarning
from inverse._checks import count, number
from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step, method_for
from inverse.penalties import Penalty, penalty_for

from ._arrays import ChannelAxis, Field
from .blocks import Blocks, is_chunked
from .methods import METHODS, Options, method_name, needs_whole, plan_for, split_if_bayer
from .noise.estimate import noise_model
from .noise.model import DOUBT, NoiseModel, checked_sigma
from .runner import run
from .sampling import Sample, sample_of


def sampled(
    image: Any, channel_axis: ChannelAxis, mask: Any, spacing: Sequence[float] | None
) -> tuple[Field | Blocks, Sample]:
    """`image`, checked against its channel axis, mask and spacing, and a sample of it."""
    source = (Blocks if is_chunked(image) else Field)(image, channel_axis, mask, spacing)
    return source, source.sample() if isinstance(source, Blocks) else sample_of(source)


def estimate_noise(image: Any, *, channel_axis: ChannelAxis = "auto", mask: Any = None) -> NoiseModel:
    """The noise in a signal, image or volume: its level, dependence on brightness, and correlation.

    `image`, `channel_axis` and `mask` are as for `denoise`. An image with no noise gives `sigma` 0.
    """
    return noise_model(split_if_bayer(sampled(image, channel_axis, mask, None)[1]).wide)


def denoise(
    image: Any,
    *,
    sigma: float | NoiseModel | None = None,
    strength: float = 1.0,
    method: str | None = None,
    penalty: str | Penalty | None = None,
    step: Step | None = None,
    tol: float | None = None,
    gamma: float | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    mask: Any = None,
    hot_pixels: bool | None = None,
    colour_strength: float = 1.0,
    max_iter: int | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Any:
    """Remove the noise from a signal, image or volume, and return it in its shape, dtype and units.

    It measures the noise, and takes a few explicit steps of diffusion with trained filters. It needs no
    parameters. Where it cannot tell noise from detail it removes less, and warns.

    Parameters
    ----------
    image
        1 to 3 axes of space, and perhaps one of colour. It is never changed. Integers are rounded.
        A Dask array gives a lazy Dask array.
    sigma
        The noise deviation in the image's units, instead of the estimate. More smooths more. A
        `NoiseModel` is used whole; of one with other channels or axes than the image, only the level.
    strength, colour_strength
        More smooths more, and 0 returns the image. The second multiplies the first for colour noise alone.
    method
        "learned"; "diffusion", the fast mode, which steps down the penalty R = Σρ(|∇w|) until an estimate of
        the error is least; "irls", which minimises ½‖u − image‖² + βR(u); or "hybrid", which starts that
        from the result of diffusion. The default is "learned", but "diffusion" for signals and tiny arrays,
        and when `step`, `penalty`, `gamma`, `tol`, `max_iter` or `callback` is given.
    penalty, gamma
        ρ: "huber" (the default), "tv", "ls", "tukey" (not for diffusion) or a penalty object. Slopes below
        `gamma`, in the image's units per pixel, are smoothed linearly.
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
    hot_pixels
        Whether to repair isolated hot and dead pixels first. By default "learned" does.
    max_iter, rng
        The most steps to take, and the seed of a random step rule.
    callback
        Called with an `inverse.descent.State` after each step; it may raise `StopIteration`.
    full_output
        Return (result, `Report`).

    A run that ends for another reason than its own stopping test warns with `inverse.ConvergenceWarning`.
    """
    method = method_name(
        method, callback, step=step, penalty=penalty, gamma=gamma, tol=tol, max_iter=max_iter
    )
    kind = METHODS[method]
    if hot_pixels not in (None, False, True):
        raise TypeError(f"hot_pixels must be True, False or None, not {hot_pixels!r}")
    sigma, step = checked_sigma(sigma), kind.default_step if step is None else step
    options = Options(
        strength=number("strength", strength, zero=True),
        tol=None if tol is None else number("tol", tol, zero=True),
        max_iter=None if max_iter is None else count("max_iter", max_iter),
        penalty=penalty_for("huber" if penalty is None else penalty, gamma),
        step=step,
        rng=rng,
        colour_strength=number("colour_strength", colour_strength, zero=True),
        hot_pixels=hot_pixels,
        history=bool(full_output),
    )
    method_for(step)  # refuses an unknown rule before any work
    kind = kind.under(options)
    if is_chunked(image) and (argument := needs_whole(method, tol, callback)):
        what = f"method {method!r}" if argument == "method" else argument
        raise ValueError(f"{what} cannot run by chunks; leave it out, or pass a part that fits in memory")

    source, sample = sampled(image, channel_axis, mask, spacing)
    if not kind.suits(sample.shape):
        method, kind = "diffusion", METHODS["diffusion"]
    plan, noise = plan_for(kind, sample, sigma, options)
    result, outcome = run(plan, source, sample, callback, misfit=full_output)

    if noise.doubtful and kind.needs_noise and options.strength:
        outcome = replace(outcome, notes=(*outcome.notes, DOUBT))
        warnings.warn(DOUBT, stacklevel=2)
    if not outcome.reason.is_success:
        message = f"denoise did not converge: {outcome.reason} after {outcome.iterations} steps"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    rule = "trained" if method == "learned" else "custom" if callable(step) else str(step)
    report = outcome.report(method, rule, noise.sigma, noise)
    return (result, report) if full_output else result
