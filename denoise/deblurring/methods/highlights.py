"""Predicting what clipped data would have been, around lights and bodies that are far brighter than the rest."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from inverse.descent import constant
from inverse.descent.loop import descend
from inverse.fidelity import Fidelity
from inverse.operators import Blur
from inverse.poisson import RichardsonLucy

from ...arrays.boxes import Box

_STEPS = 100
# A scene rings if it falls this fraction of the data's range below the darkest datum.
_RINGING_DEPTH = 0.1
# Small lights that do not ring may together cover this many pixels, or this fraction of the image if more.
_SMALL_PIXELS, _SMALL_FRACTION = 1 << 14, 0.05
_MIN_COST = 1 << 12  # pixels; a solve takes about as long for any fewer


def _boxes(term: Fidelity, x: np.ndarray, small_lights: bool) -> Iterator[Box]:
    """Yield the boxes around clipped data in which the scene `x` rings, and perhaps those of small lights."""
    blur, clipped = term.operator, term.saturated
    assert isinstance(blur, Blur) and clipped is not None
    is_ringing = (x[:, *blur.frame] < term.data.min() - _RINGING_DEPTH * np.ptp(term.data)).any(axis=0)
    near = ndimage.maximum_filter(clipped.any(axis=0), [2 * k + 1 for k in blur.psf.shape])
    boxes = ndimage.find_objects(ndimage.label(near)[0])
    ringing = [box for box in boxes if is_ringing[box].any()]
    if sum(max(near[box].size, _MIN_COST) for box in ringing) > max(near.size, _SMALL_PIXELS):
        yield tuple(slice(0, n) for n in near.shape)
        return
    yield from ringing
    budget = max(_SMALL_PIXELS, _SMALL_FRACTION * near.size) * small_lights
    for box in sorted(boxes, key=lambda box: -clipped[:, *box].mean()):
        if near[box].size <= budget and clipped[:, *box].sum() > 1 and box not in ringing:
            budget -= near[box].size
            yield box


def refine_highlights(term: Fidelity, x: np.ndarray, predicted: np.ndarray, *, small_lights: bool) -> np.ndarray | None:
    """Solve again around clipped data, updating the rough scene `x` and its blur `predicted` in place.

    A penalty on the gradient explains the steep flank of a clipped body by a bright rim between dark rings.
    Richardson and Lucy's iteration allows no negative light, and so finds the bright body instead.

    Return the light that it finds above the level of clipping, or None if there was nothing to solve.
    """
    blur, clipped = term.operator, term.saturated
    assert isinstance(blur, Blur) and clipped is not None
    if not (boxes := list(_boxes(term, x, small_lights))):
        return None
    excess = np.zeros_like(x)
    for box in boxes:
        local = Blur(blur.psf.clip(0) / blur.psf.clip(0).sum(), clipped[0][box].shape)
        valid = None if term.weights is None else term.weights[0][box] > 0
        for channel, data in enumerate(term.data):
            if clipped[channel][box].any():
                dark = data.min()
                problem = RichardsonLucy(local, data[box] - dark, valid=valid, saturated=clipped[channel][box])
                scene = descend(problem, constant(1), max_iter=_STEPS).x + dark
                predicted[channel][box], x[channel][blur.frame][box] = local.forward(scene), scene[local.frame]
                excess[channel][blur.frame][box] = (scene[local.frame] - data.max()).clip(0)
    return excess
