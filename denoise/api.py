"""`denoise` and `estimate_noise`."""

import warnings
from collections.abc import Sequence
from typing import Any

from inverse import ConvergenceWarning
from inverse._checks import choice, count, number
from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step, method_for
from inverse.penalties import Penalty, penalty_for

from ._arrays import ChannelAxis, Field
from .blocks import Blocks, is_chunked
from .methods import METHODS, Options, needs_whole
from .noise.estimate import noise_model
from .noise.model import NoiseModel, checked_sigma
from .runner import Unchanged, run
from .sampling import Sample, sample_of


def _sampled(image: Any, *layout: Any) -> tuple[Field | Blocks, Sample]:
    """`image`, checked against its channel axis, mask and spacing, and a sample of it."""
    source = Blocks(image, *layout) if is_chunked(image) else Field(image, *layout)
    return source, source.sample() if isinstance(source, Blocks) else sample_of(source)


def estimate_noise(image: Any, *, channel_axis: ChannelAxis = "auto", mask: Any = None) -> NoiseModel:
    """The noise in a signal, image or volume: its level, dependence on brightness, and correlation.

    `image`, `channel_axis` and `mask` are as for `denoise`. An image with no noise gives `sigma` 0.
    """
    return noise_model(_sampled(image, channel_axis, mask, None)[1].wide)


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
    kind = METHODS[choice("method", method, METHODS)]
    sigma, step = checked_sigma(sigma), kind.default_step if step is None else step
    options = Options(
        strength=number("strength", strength, zero=True),
        tol=None if tol is None else number("tol", tol, zero=True),
        max_iter=None if max_iter is None else count("max_iter", max_iter),
        penalty=penalty_for(penalty, gamma),
        step=step,
        rng=rng,
    )
    method_for(step)  # refuses an unknown rule before any work
    kind = kind.under(options)
    if is_chunked(image) and (argument := needs_whole(method, tol, callback)):
        what = f"method {method!r}" if argument == "method" else argument
        raise ValueError(f"{what} cannot run by chunks; leave it out, or pass a part that fits in memory")

    source, sample = _sampled(image, channel_axis, mask, spacing)
    noise = noise_model(sample.wide, sigma)
    idle = not options.strength or source.is_constant or (kind.needs_noise and not noise.sigma)
    plan = Unchanged() if idle else kind(sample, noise, options)
    result, outcome = run(plan, source, callback, misfit=full_output)

    if not outcome.reason.is_success:
        message = f"denoise did not converge: {outcome.reason} after {outcome.iterations} steps"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    report = outcome.report(method, "custom" if callable(step) else str(step), noise.sigma, noise)
    return (result, report) if full_output else result
