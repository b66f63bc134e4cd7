"""The table of denoising methods, and `plan_for`, which makes one of them into a plan for an image."""

from typing import Any

from inverse.descent.loop import Callback

from ..arrays.sample import Sample
from ..engine.method import check_method
from ..engine.plan import Plan, Unchanged
from ..noise import NoiseModel
from ..noise.estimate import noise_model
from .base import Method, Options
from .diffusion.automatic import Diffusion
from .hot_pixel_repair import HotPixelRepair, threshold_under_noise
from .irls import Hybrid, Irls
from .learned.method import Learned
from .mosaic import ByBayerPhases, split_if_bayer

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
    kind: type[Method], whole: Sample, sigma: float | NoiseModel | None, options: Options
) -> tuple[Plan, NoiseModel]:
    """Measure the noise in the sample `whole`, and return the plan of the method `kind` with that noise.

    The method is wrapped in the repair of hot pixels, and in the splitting of a Bayer mosaic, where needed.
    """
    sample = split_if_bayer(whole, sigma) if kind.by_blocks else whole
    noise, is_mosaic = noise_model(sample, sigma), sample is not whole
    if not options.strength or (kind.needs_noise and not noise.sigma):
        return Unchanged(), noise
    noise_to_remove = (
        noise.with_sigma(_DOUBT_FACTOR * noise.sigma) if noise.doubtful and noise.sigma else noise
    )
    method = kind(sample, noise_to_remove, options)
    plan: Plan = method
    if kind.repairs_hot_pixels or options.hot_pixels:
        # Under speckle, single bright pixels are a radar's targets.
        keep = noise.is_speckle if options.hot_pixels is None else not options.hot_pixels
        threshold = threshold_under_noise(sample, noise, among_stars=method.is_field_of_points)
        plan = HotPixelRepair(method, threshold, is_mosaic=is_mosaic, keep=keep)
    return ByBayerPhases(plan) if is_mosaic else plan, noise
