"""The table of deblurring methods, and `plan_for`, which makes one of them into a plan for an image."""

import numpy as np

from inverse._shared.checks import checked_choice, checked_count, checked_number
from inverse.descent.loop import Seed
from inverse.descent.names import Step
from inverse.descent.vectors import norm
from inverse.operators.blur import BOUNDARIES
from inverse.penalties import Penalty, penalty_for

from ...arrays.sample import Sample
from ...engine.method import check_method, checked_step
from ...engine.plan import Plan
from ...hints import Prior
from ...methods.learned.denoiser import suits_shape
from ...methods.priors import checked_prior
from ...noise.model import NoiseModel, checked_sigma
from ..artefacts import with_artefact_handling
from ..blur import ImageBlur
from .base import DeblurMethod, DeblurOptions
from .descent import Descent
from .irls import Irls
from .learned import Learned
from .poisson import Poisson

METHODS: dict[str, type[DeblurMethod]] = {
    "irls": Irls,
    "learned": Learned,
    "poisson": Poisson,
    "descent": Descent,
}
GENERAL = "irls"  # It suits any image, and takes all of the solver's options.

# An image consists of points of light if its peaks stand this many deviations above the background, and
# nine tenths of it lie within this fraction of their height.
_POINT_DEVIATIONS = 100
_EMPTY_FRACTION = 0.05
# An image is dim on a dark ground if the ground has less than this fraction of the peaks' noise, and the
# peaks have fewer than this many photons.
_DARK_NOISE_FRACTION = 0.35
_FEW_PHOTONS = 300
# Brighter ones count too if they are crowded points: if blurring them again leaves at most this many times
# the share of their variance that it leaves of the PSF's own.
_MAX_POINT_SMOOTHNESS = 1.15


def checked_options(
    *,
    sigma: float | NoiseModel | None = None,
    strength: float = 1.0,
    penalty: str | Penalty | None = None,
    boundary: str = "unknown",
    method: str | None = None,
    prior: Prior | None = None,
    step: Step | None = None,
    nonnegative: bool = False,
    beta: float | None = None,
    gamma: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    rng: Seed = None,
) -> DeblurOptions:
    """Check these arguments of `deblur`, and choose the method if they decide it."""
    optional = {
        "prior": prior,
        "step": step,
        "penalty": penalty,
        "gamma": gamma,
        "beta": beta,
        "tol": tol,
        "max_iter": max_iter,
    }
    if method is None and any(value is not None for value in optional.values()):
        method = GENERAL if prior is None else "learned"
    method_class = METHODS[GENERAL if method is None else check_method(METHODS, method, optional)]
    options = DeblurOptions(
        method=method,
        boundary=checked_choice("boundary", boundary, BOUNDARIES),
        sigma=checked_sigma(sigma),
        strength=checked_number("strength", strength, allow_zero=True),
        penalty=penalty_for("huber" if penalty is None else penalty, gamma),
        beta=None if beta is None else checked_number("beta", beta),
        nonnegative=nonnegative,
        step=checked_step(method_class.default_step if step is None else step),
        tol=method_class.default_tol if tol is None else checked_number("tol", tol, allow_zero=True),
        max_iter=method_class.default_max_iter if max_iter is None else checked_count("max_iter", max_iter),
        prior=checked_prior(prior),
        rng=rng,
        given=optional,
    )
    method_class.validate_options(options)
    return options


def validate_blur(blur: ImageBlur, options: DeblurOptions) -> None:
    """Raise ValueError if the method that was asked for cannot work with this blur."""
    if options.method is not None:
        METHODS[options.method].validate_blur(blur, options)


def plan_for(
    method: str | None, sample: Sample, blur: ImageBlur, options: DeblurOptions
) -> tuple[str, Plan, NoiseModel | None]:
    """Return the method (chosen from the image if it is None), its plan, and the noise if measured."""
    if method is not None and METHODS[method].bare_when_named:
        return method, METHODS[method](sample, None, blur, options), None
    noise = (METHODS[method] if method else DeblurMethod).measure_noise(sample, blur, options)
    method = method or _method_for_image(sample, noise, blur, options)
    plan = METHODS[method](sample, noise, blur, options)
    return method, with_artefact_handling(plan, sample, blur.psf), noise


def _method_for_image(sample: Sample, noise: NoiseModel, blur: ImageBlur, options: DeblurOptions) -> str:
    """Return the method that best suits an image."""
    is_measured = options.white_sigma(sample) is None
    if blur.lens or (is_measured and blur.psf.min() >= 0 and _is_photon_limited(sample, noise, blur)):
        return "poisson"
    is_drawing = is_measured and not (noise.sigma or noise.doubtful)
    has_square_pixels = len(sample.shape) == 2 and max(sample.spacing) < 1.001
    # A bound at zero does more for sparse objects than a trained prior does.
    if has_square_pixels and suits_shape(sample.shape) and not (is_drawing or options.nonnegative):
        return "learned"
    return GENERAL


def _is_made_of_points(tiles: np.ndarray, psf: np.ndarray) -> bool:
    """Whether a grey image's detail is as fine as that of the PSF itself."""
    from scipy.signal import fftconvolve

    detail = np.nan_to_num(tiles[0] - np.nanmean(tiles, dtype=float))
    image_share, psf_share = (norm(fftconvolve(values, psf)) / norm(values) for values in (detail, psf))
    return image_share**2 < _MAX_POINT_SMOOTHNESS * psf_share**2


def _is_photon_limited(sample: Sample, noise: NoiseModel, blur: ImageBlur) -> bool:
    """Whether the image is a stack with photon noise, or is grey with points of light or few photons."""
    if not noise.sigma or len(sample.shape) < 2:
        return False
    is_volume, is_grey, tiles = len(sample.shape) == 3, sample.channels == 1, sample.noise_tiles
    pairs = np.fmin(tiles[..., 1:], tiles[..., :-1])  # This drops hot pixels, which have no bright neighbour.
    ground, bulk, peak = np.nanquantile(pairs, (0.5, 0.9, 0.9999)).tolist()
    height, ground_noise = peak - ground, float(noise.deviation(ground))
    has_points = height > _POINT_DEVIATIONS * ground_noise and bulk - ground < _EMPTY_FRACTION * height
    has_photon_noise = noise.is_poissonian and noise.gain > 0 and (noise.is_white or is_volume)
    if (is_grey and has_points) or (has_photon_noise and is_volume):
        return True
    if not (is_grey and has_photon_noise and ground_noise < _DARK_NOISE_FRACTION * noise.deviation(peak)):
        return False
    return height < _FEW_PHOTONS * noise.gain or _is_made_of_points(tiles, blur.squeezed_psf)
