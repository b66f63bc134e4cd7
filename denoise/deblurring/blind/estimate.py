"""Estimate a picture's kernel: decide if it is blurred, search, judge the result, and perhaps try again."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from inverse.fidelity import fill_holes

from ...arrays.field import Field
from ..find_artefacts import inside_border, restrict_valid, saturated_mask
from .judge import Judge, Signs
from .search import WIDE_WINDOW_SIDE, Level, Start, best_window, coarse_to_fine, likeliest_kernel, polished
from .statistics import ripple, slope_sizes, steepness

_STANDARD_CONTRAST = 50  # the deviation that a picture is scaled to, so that the weights suit any units
_MIN_IMAGE_SIDE = 48  # pixels
_IGNORED_BORDER = 2  # pixels; a scan's outermost lines would pass for sharp edges
_MIN_PICTURE_OVER_KERNEL = 5  # the picture's shorter side over the kernel's side
_MAX_KERNEL_SIDE = 151  # pixels
_MAX_MEASURED_PIXELS = 1 << 20  # for measuring the noise and the sharpness

# The rest were tuned on synthetic camera shake.
_SHARP_STEEPNESS = 2.1  # a picture with this `steepness` is sharp
# So is one with this lower steepness, if its kernel turns out to have a negligible radius.
_NEARLY_SHARP_STEEPNESS = 1.8
_NEGLIGIBLE_RADIUS = 2.0
# Shaken print and other fine lines stay steep. They are told by a `ripple` of at least this factor times
# their steepness and the sparsity of their slopes.
_SHAKEN_RIPPLE = 0.19
_TRAIL_WIDTH = 31  # pixels; around a clipped light, whose trail is steep however shaken the picture is

# No one start suits every scene.
_STARTS = Start(9, 2.5), Start(9, 0.4), Start(13, 1)
# A second search has a start for small print, one that heeds only the boldest edges, and one in each half of
# the picture, which may leave out the lights or the pattern that misled the first.
_SECOND_STARTS = Start(25, 4, 8, by_evidence=False), Start(17, 15, 8, by_evidence=False)
_HALF_START = Start(17, 2.5, by_evidence=False)
_MIN_KNOWN_SHARE = 0.25  # of a half
# The scores below which there is a second search, a warning, and no deblurring.
_SEARCH_AGAIN_BELOW, _DOUBTFUL_BELOW, _FAILED_BELOW = 2.0, 0.75, -1.8
# Most doubtful kernels still do good. But one that makes the scene ring this strongly needs a higher score.
_STRONG_RINGING, _RINGING_FAILED_BELOW = 0.75, -0.3
# A doubtful kernel also fails if it has collapsed, with this share of its light in a dot of this side.
_COLLAPSED_SHARE, _DOT_SIDE = 0.85, 5


class BlankPicture(ValueError):
    def __str__(self) -> str:
        return "the picture is blank, so its blur cannot be estimated; give a psf"


class Verdict(Enum):
    SHARP = auto()
    SOUND = auto()
    DOUBTFUL = auto()
    FAILED = auto()


class Estimate(NamedTuple):
    """The best kernel that was found, which is a single 1 for a sharp picture, and what is thought of it."""

    kernel: np.ndarray
    verdict: Verdict


def _noise_level(picture: np.ndarray) -> float:
    """Estimate the noise's deviation from fourth differences, which a blurred scene hardly has.

    The large differences that the scene does cause are clipped.
    """
    fine = np.abs(np.diff(np.diff(picture, 2, 0), 2, 1) / 6)
    return float(np.sqrt(np.mean(np.minimum(fine, 3.5 * np.median(fine) + 0.2) ** 2)))


def _rms_radius(kernel: np.ndarray) -> float:
    """Return the kernel's RMS distance from its centre of mass."""
    places = np.indices(kernel.shape).reshape(2, -1)
    return math.sqrt(np.trace(np.cov(places, aweights=kernel.ravel(), ddof=0)))


def _normalised_grey(field: Field) -> Level:
    """Return the picture in grey at the standard contrast, and the pixels that are a blur of the scene."""
    raw, valid = field.squeezed()
    if raw.ndim != 3:
        what = "a signal" if raw.ndim == 2 else "a volume"
        raise ValueError(
            f"the PSF of {what} cannot be estimated; give a psf, such as widefield:NA,NM or a file"
        )
    if min(raw.shape[1:]) < _MIN_IMAGE_SIDE:
        raise ValueError(
            f"the picture is too small to estimate its blur, under {_MIN_IMAGE_SIDE} pixels wide; give a psf"
        )
    data = field.units.working(raw, valid, field.dtype).astype(np.float32, copy=False)
    valid = restrict_valid(valid, inside_border(data, (9, 9)))
    known = np.ones(data.shape[1:], bool) if valid is None else valid
    picture = fill_holes(data.mean(axis=0, keepdims=True), known[None])[0]
    if (clipped := saturated_mask(data, known)) is not None and clipped.all(axis=0).mean() < 0.5:
        known = known & ~clipped.all(axis=0)
    inner = (slice(_IGNORED_BORDER, -_IGNORED_BORDER),) * 2
    picture, known = picture[inner], known[inner]
    # A blank picture has no coarse structure beyond its noise. `_noise_level` needs values well above 1.
    coarse = ndimage.uniform_filter(picture[::2, ::2], 4).std()
    if not known.any() or coarse <= 0.5 * _noise_level(picture[:512, :512] * 1e4) / 1e4:
        raise BlankPicture
    return picture * np.float32(_STANDARD_CONTRAST / picture.std()), known


def _apparent_steepness(picture: np.ndarray, known: np.ndarray) -> float:
    """Return the picture's steepness away from clipped lights, or 0 if it bears the traces of shake."""
    where = ndimage.minimum_filter(known, _TRAIL_WIDTH)
    where |= where.mean() < 0.5
    where[-1] = where[:, -1] = False  # The differences wrap round there.
    steep = steepness(picture, where)
    if steep >= _NEARLY_SHARP_STEEPNESS:
        rms, faint = slope_sizes(picture, where, 0.7)
        if ripple(picture) > _SHAKEN_RIPPLE * steep * (rms - faint):
            return 0.0
    return steep


def _second_search(pyramid: list[Level], size: int, sigma: float) -> list[np.ndarray]:
    """Return more kernels, from other starts and from each half of the picture."""
    kernels = [coarse_to_fine(pyramid, size, sigma, start) for start in _SECOND_STARTS]
    picture, known = pyramid[0]
    rows, columns = (n // 2 for n in picture.shape)
    for half in np.s_[:rows], np.s_[rows:], np.s_[:, :columns], np.s_[:, columns:]:
        if known[half].mean() > _MIN_KNOWN_SHARE:
            kernels.append(coarse_to_fine([(picture[half], known[half])], size, sigma, _HALF_START))
    return kernels


def _verdict(kernel: np.ndarray, signs: Signs) -> Verdict:
    if signs.score >= _DOUBTFUL_BELOW:
        return Verdict.SOUND
    dot_share = ndimage.uniform_filter(kernel, _DOT_SIDE, mode="constant").max() * _DOT_SIDE**2
    least = _RINGING_FAILED_BELOW if signs.ringing > _STRONG_RINGING else _FAILED_BELOW
    return Verdict.FAILED if dot_share > _COLLAPSED_SHARE or signs.score < least else Verdict.DOUBTFUL


def estimate_kernel(field: Field) -> Estimate:
    """Return the kernel that blurred the picture, with a verdict on it."""
    pyramid = [level := _normalised_grey(field)]
    part = best_window(level, math.isqrt(_MAX_MEASURED_PIXELS))
    sharp = Estimate(np.ones((1, 1)), Verdict.SHARP)
    if (steep := _apparent_steepness(*part)) >= _SHARP_STEEPNESS:
        return sharp
    size = min(min(level[0].shape) // _MIN_PICTURE_OVER_KERNEL, _MAX_KERNEL_SIDE)
    sigma = _noise_level(part[0])
    kernels = [coarse_to_fine(pyramid, size, sigma, start) for start in _STARTS]
    best = polished(level, likeliest_kernel(level, kernels, sigma), sigma)
    if steep >= _NEARLY_SHARP_STEEPNESS and _rms_radius(best) < _NEGLIGIBLE_RADIUS:
        return sharp

    def judge_for(*others: np.ndarray) -> Judge:
        side = max(len(kernel) for kernel in (*kernels, *others))
        return Judge(*best_window(level, WIDE_WINDOW_SIDE), sigma, side, kernels)

    if (signs := judge_for(best).signs(best)).score < _SEARCH_AGAIN_BELOW:
        kernels += _second_search(pyramid, size, sigma)
        judge = judge_for()
        challenger = polished(level, max(kernels, key=lambda kernel: judge.signs(kernel).score), sigma)
        judge = judge_for(best, challenger)
        finalists = [(judge.signs(kernel), kernel) for kernel in (best, challenger)]
        signs, best = max(finalists, key=lambda finalist: finalist[0].score)
    return Estimate(best.astype(float), _verdict(best, signs))
