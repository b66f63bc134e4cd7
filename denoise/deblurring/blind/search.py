"""Search for a picture's kernel: choose where to look, go from coarse to fine, and polish."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .canvas import Canvas
from .edges import refine_by_edges
from .evidence import negative_log_evidence, refine_by_evidence
from .kernel import resize_kernel

# These were tuned on synthetic camera shake.
_LEVEL_ZOOM = 2**0.5  # from one level of the pyramid to the next
_KERNEL_MARGIN = 7  # pixels by which a kernel may grow on each side, at each level
_POLISH_ROUNDS = 5  # by the edges
# The (rounds, steps, sparsity) with which the kernel is refined:
_SEARCH_SETTINGS = (12, 15, 0.1)  # from each start
_POLISH_SETTINGS = (12, 7, 0.3)  # for the best of those kernels
_POLISH_WEIGHT_FACTOR = 0.5
WIDE_WINDOW_SIDE = 512  # replaces `_MIN_WINDOW_SIDE` for the polish, and for judging
_EDGE_WEIGHTS = (39, 260)  # the cost of an edge pixel at full size, and `_EDGE_WEIGHT_LEVELS` down
_EDGE_WEIGHT_LEVELS = 6
_MIN_WEIGHT_OVER_NOISE = 15  # times the noise's variance
# The kernel is estimated in a window of the picture, with at least these sides.
_MIN_WINDOW_SIDE = 320  # pixels
_MIN_WINDOW_IN_KERNELS = 8

Level = tuple[np.ndarray, np.ndarray]
"""One level of the pyramid: a picture, and the mask of its known pixels."""


class Start(NamedTuple):
    """One way to grow a kernel."""

    side: int  # the kernel's, at the coarsest level
    weight_factor: float  # on the cost of an edge
    rounds: int = 5  # at each level
    by_evidence: bool = True  # whether to end with `refine_by_evidence`, which on print favours a dot


def _downscale(picture: np.ndarray) -> np.ndarray:
    """Return the picture at the next coarser level of the pyramid."""
    shape = tuple(int(n / _LEVEL_ZOOM) for n in picture.shape)
    smooth = ndimage.gaussian_filter(picture, 0.8)
    return ndimage.affine_transform(
        smooth, _LEVEL_ZOOM * np.eye(2), (_LEVEL_ZOOM - 1) / 2, shape, order=1, mode="nearest"
    )


def best_window(level: Level, side: int) -> Level:
    """Return the square of `level` with the most edges, away from pixels that are not known."""
    picture, known = level
    sides = np.minimum(side, picture.shape)
    if sides.prod() > 0.7 * picture.size:
        return level
    step = max(side // 160, 2)
    edges = np.hypot(*np.gradient(ndimage.gaussian_filter(picture[::step, ::step], 1)))
    edges *= ndimage.minimum_filter(known[::step, ::step], 9)
    totals = ndimage.uniform_filter(edges, (sides // step).tolist())
    # Keep only the windows that lie within the picture. An index is then that of a window's corner.
    first, count = sides // step // 2, (picture.shape - sides) // step + 1
    totals = totals[tuple(map(slice, first, first + count))]
    corner = step * np.array(np.unravel_index(totals.argmax(), totals.shape))
    box = tuple(map(slice, corner, corner + sides))
    return picture[box], known[box]


def _window_canvas(level: Level, kernel: np.ndarray, side: int = _MIN_WINDOW_SIDE) -> Canvas:
    """Return a canvas of the level's best window, large enough for `kernel`."""
    return Canvas(*best_window(level, max(side, _MIN_WINDOW_IN_KERNELS * len(kernel))), kernel)


def coarse_to_fine(pyramid: list[Level], size: int, sigma: float, start: Start) -> np.ndarray:
    """Return the kernel that grows from a dot at the coarsest level, to a side of about `size` at most.

    `pyramid` holds at least the full-size level. Coarser ones are added to it as they are needed.
    """
    coarsest = max(round(math.log(size / start.side, _LEVEL_ZOOM)), 1)
    while len(pyramid) <= coarsest:
        picture, known = pyramid[-1]
        smaller = _downscale(picture)
        known = np.ones(smaller.shape, bool) if known.all() else _downscale(known * np.float32(1)) > 0.5
        pyramid.append((smaller, known))

    kernel = np.outer([1, 4, 1], [1, 4, 1]) / np.float32(36)
    for level in reversed(range(coarsest + 1)):
        scale = _LEVEL_ZOOM**-level
        max_side = int(size * scale) // 2 * 2 + 3
        zoom, margin = (1, max_side) if level == coarsest else (_LEVEL_ZOOM, _KERNEL_MARGIN)
        kernel = resize_kernel(kernel, zoom, margin, max_side)
        rise = (_EDGE_WEIGHTS[1] / _EDGE_WEIGHTS[0]) ** min(level / _EDGE_WEIGHT_LEVELS, 1)
        least_weight = _MIN_WEIGHT_OVER_NOISE * (sigma * scale) ** 2
        weight = max(start.weight_factor * _EDGE_WEIGHTS[0] * rise, least_weight)
        canvas = _window_canvas(pyramid[level], kernel)
        kernel = refine_by_edges(canvas, kernel, weight, start.rounds)
    kernel = resize_kernel(kernel, 1, len(kernel), len(kernel))
    return refine_by_evidence(canvas, kernel, sigma, *_SEARCH_SETTINGS) if start.by_evidence else kernel


def likeliest_kernel(level: Level, kernels: list[np.ndarray], sigma: float) -> np.ndarray:
    """Return the one of `kernels` with the highest evidence."""
    side = max(map(len, kernels))
    padded = (np.pad(kernel, (side - len(kernel)) // 2) for kernel in kernels)
    scores = [negative_log_evidence(_window_canvas(level, kernel), kernel, sigma) for kernel in padded]
    return kernels[int(np.argmin(scores))]


def polished(level: Level, kernel: np.ndarray, sigma: float) -> np.ndarray:
    """Return `kernel` after a last refinement, in a wider window and with fainter edges."""
    kernel = resize_kernel(kernel, 1, _KERNEL_MARGIN / 2, 2 * len(kernel) + 1)
    canvas = _window_canvas(level, kernel, WIDE_WINDOW_SIDE)
    weight = _POLISH_WEIGHT_FACTOR * max(_EDGE_WEIGHTS[0], _MIN_WEIGHT_OVER_NOISE * sigma**2)
    kernel = refine_by_edges(canvas, kernel, weight, _POLISH_ROUNDS)
    kernel = refine_by_evidence(canvas, kernel, sigma, *_POLISH_SETTINGS)
    return resize_kernel(kernel, 1, 1, 2 * len(kernel) + 1)
