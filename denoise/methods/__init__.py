"""The table of denoising methods, and `plan_for`, which makes one of them into a plan for an image."""

from dataclasses import replace
from typing import Any

import numpy as np

from inverse.descent.loop import Callback

from ..arrays.sample import Sample
from ..engine.method import check_method
from ..engine.plan import Plan, Unchanged
from ..noise import NoiseModel
from ..noise.bayer import split_if_bayer
from ..noise.given import map_of_phases, noise_for
from .base import Method, Options
from .by_channels import ByChannels
from .diffusion.automatic import Diffusion
from .hot_pixel_repair import HotPixelRepair, threshold_under_noise
from .irls import Hybrid, Irls
from .learned.method import Learned
from .mosaic import ByBayerPhases
from .stabilised import Stabilised, Transform, spans_wide_range

__all__ = ["METHODS", "Method", "Options", "method_name", "needs_whole", "plan_for", "split_if_bayer"]

METHODS: dict[str, type[Method]] = {
    "learned": Learned,
    "diffusion": Diffusion,
    "irls": Irls,
    "hybrid": Hybrid,
}
DEFAULT = "learned"
FALLBACK = "diffusion"  # for the options and the shapes of array that the default cannot take

# A doubtful noise level is lowered by this factor. Among dense detail, removing too much does far more harm
# than removing too little.
_DOUBT_FACTOR = 0.8
# The options that a method may decline.
_OPTIONAL = ("step", "penalty", "gamma", "tol", "max_iter", "colour_strength")


def method_name(method: str | None = None, callback: Callback | None = None, **arguments: Any) -> str:
    """Return the method that a call of `denoise` asks for, after checking that it takes those arguments."""
    options = {name: arguments.get(name) for name in _OPTIONAL}
    if method is None:
        return FALLBACK if callback is not None or METHODS[DEFAULT].refused_options(options) else DEFAULT
    return check_method(METHODS, method, options)


def needs_whole(method: str, tol: float | None = None, callback: Callback | None = None) -> str | None:
    """Return the name of the argument that keeps a call of `denoise` from running by tiles, if one does."""
    # A tolerance is tested over the whole image, and a callback is shown all of it.
    needs = {"method": not METHODS[method].by_blocks, "tol": tol is not None, "callback": callback}
    return next(filter(needs.get, needs), None)


def plan_for(
    kind: type[Method],
    whole: Sample,
    sigma: float | NoiseModel | None,
    options: Options,
    sigma_map: np.ndarray | None = None,
) -> tuple[Plan, NoiseModel]:
    """Measure the noise in the sample `whole`, and return the plan of the method `kind` with that noise.

    Where needed, the method is wrapped in a stabilising transform, the repair of hot pixels, and the
    splitting of independent channels or of a Bayer mosaic. A user's `sigma_map` replaces the noise's level.
    """
    sample = split_if_bayer(whole, sigma) if kind.by_blocks or whole.is_bayer else whole
    is_mosaic = sample is not whole
    noise = noise_for(
        sample, sigma, map_of_phases(sigma_map) if is_mosaic and sigma_map is not None else sigma_map
    )
    plan = _plan_under_noise(kind, sample, noise, options, is_mosaic=is_mosaic)
    return ByBayerPhases(plan) if is_mosaic and not isinstance(plan, Unchanged) else plan, noise


def _plan_under_noise(
    kind: type[Method], sample: Sample, noise: NoiseModel, options: Options, *, is_mosaic: bool = False
) -> Plan:
    if not options.strength or (kind.needs_noise and not noise.sigma):
        return Unchanged()
    if noise.channel_models and kind.needs_noise and not is_mosaic:
        models = enumerate(noise.channel_models)
        return ByChannels([_plan_under_noise(kind, sample.of_channel(i), m, options) for i, m in models])
    noise_to_remove = (
        noise.with_sigma(_DOUBT_FACTOR * noise.sigma) if noise.doubtful and noise.sigma else noise
    )
    plan: Plan
    if kind.needs_noise and spans_wide_range(noise):
        transform = Transform(noise_to_remove, sample)
        at_least_full = replace(options, strength=max(options.strength, 1))
        method = kind(sample.converted(transform.forward), transform.noise, at_least_full)
        plan = Stabilised(method, transform, min(options.strength, 1))
    else:
        plan = method = kind(sample, noise_to_remove, options)
    if kind.repairs_hot_pixels or options.hot_pixels:
        # Under speckle, single bright pixels are a radar's targets.
        keep = noise.is_speckle if options.hot_pixels is None else not options.hot_pixels
        threshold = threshold_under_noise(sample, noise, among_stars=method.is_field_of_points)
        plan = HotPixelRepair(plan, threshold, is_mosaic=is_mosaic, keep=keep)
    return plan
