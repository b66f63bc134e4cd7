"""The table of denoising methods, and `plan_for`, which makes one of them into a plan for an image."""

from typing import Any

import numpy as np

from inverse.descent.loop import Callback

from ..arrays.sample import Sample
from ..engine.method import check_method
from ..engine.plan import Plan
from ..noise import NoiseModel
from ..noise.bayer import split_if_bayer
from .base import Method, Options
from .diffusion.automatic import Diffusion
from .irls import Hybrid, Irls
from .learned.method import Learned
from .planner import Planner

__all__ = ["METHODS", "Method", "Options", "method_name", "needs_whole", "plan_for", "split_if_bayer"]

METHODS: dict[str, type[Method]] = {
    "learned": Learned,
    "diffusion": Diffusion,
    "irls": Irls,
    "hybrid": Hybrid,
}
DEFAULT = "learned"
FALLBACK = "diffusion"  # for the options and the shapes of array that the default cannot take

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

    A `Planner` puts the steps around the method. A user's `sigma_map` replaces the noise's level.
    """
    planner = Planner(whole, sigma, kind, options)
    noise = planner.measure_noise(sigma_map)
    return planner.plan(noise), noise
