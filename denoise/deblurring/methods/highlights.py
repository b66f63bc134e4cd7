"""Predicting what clipped data would have been, where a rough solve of the whole picture does that badly.

Both functions update the rough scene `x` and its blur `predicted` in place.
"""

from dataclasses import replace

import numpy as np

from inverse.descent import constant
from inverse.descent.loop import descend
from inverse.fidelity import Fidelity
from inverse.irls.lagged import Settings, regularise
from inverse.operators import Blur
from inverse.penalties import Huber
from inverse.poisson import RichardsonLucy

from ...arrays.boxes import Box, extent, whole

# These were tuned on made-up lights and bodies.
_STEPS = 100
_LIGHT_TOL = 5e-4
_LIGHT_BETA_FRACTION = 0.3
# The solves around small lights may together cover this many pixels, or this fraction of the image if more.
_LIGHT_PIXELS, _LIGHT_FRACTION = 1 << 14, 0.05
_RINGING_DEPTH = 0.25  # A scene rings if it falls this fraction of the data's range below the darkest datum.
_BODY_ROUGHNESS, _BODY_EDGE = 0.25, 0.1  # as for `RichardsonLucy`, with the data's range as the unit
_MIN_COST = 1 << 12  # pixels; a solve takes about as long for any fewer


def _surroundings(term: Fidelity) -> tuple[Blur, np.ndarray, list[Box]]:
    """Return the term's blur, where it is clipped, and a box around each group of clipped data."""
    from scipy import ndimage

    blur, clipped = term.operator, term.saturated
    assert isinstance(blur, Blur) and clipped is not None
    near = ndimage.maximum_filter(clipped.any(axis=0), [2 * k + 1 for k in blur.psf.shape])
    return blur, clipped, ndimage.find_objects(ndimage.label(near)[0])


def sharpen_small_lights(
    term: Fidelity, x: np.ndarray, predicted: np.ndarray, beta: float, settings: Settings
) -> None:
    """Solve further around small clipped lights.

    Such lights sharpen slowly, and are too few pixels to delay the stopping test of the whole image.
    """
    blur, clipped, boxes = _surroundings(term)
    if blur.boundary != "unknown":
        return
    budget = max(_LIGHT_PIXELS, _LIGHT_FRACTION * clipped[0].size)
    for box in sorted(boxes, key=lambda box: -clipped[:, *box].mean()):
        if (size := clipped[0][box].size) <= budget and clipped[:, *box].sum() > 1:
            budget -= size
            local = Blur(blur.psf, extent(box))
            weights = None if term.weights is None or term.weights[:, *box].all() else term.weights[:, *box]
            local_term = Fidelity(local, term.data[:, *box], weights, clipped[:, *box])
            start = x[:, *(slice(s.start, s.start + n) for s, n in zip(box, local.input_shape))]
            longer = replace(settings, tol=_LIGHT_TOL, max_iter=_STEPS, watched=local.frame)
            scene = regularise(local_term, start.copy(), Huber(), _LIGHT_BETA_FRACTION * beta, longer).x
            predicted[:, *box], start[:, *local.frame] = local_term.forward(scene), scene[:, *local.frame]


def recover_bright_bodies(term: Fidelity, x: np.ndarray, predicted: np.ndarray) -> np.ndarray | None:
    """Solve again where the scene rings around clipped data. Return any light found above the clipping.

    A penalty on the gradient explains the steep flank of such a body by a bright rim between dark rings.
    Richardson and Lucy's iteration allows no negative light, and so finds the body instead.
    """
    is_ringing = (x < term.data.min() - _RINGING_DEPTH * np.ptp(term.data)).any(axis=0)
    if not is_ringing.any():
        return None
    blur, clipped, boxes = _surroundings(term)
    boxes = [box for box in boxes if is_ringing[blur.frame][box].any()]
    if sum(max(clipped[0][box].size, _MIN_COST) for box in boxes) > clipped[0].size:
        boxes = [whole(blur.output_shape)]
    psf, excess = blur.psf.clip(0) / blur.psf.clip(0).sum(), np.zeros_like(x)
    for box in boxes:
        local, valid = Blur(psf, extent(box)), None if term.weights is None else term.weights[0][box] > 0
        for channel, data in enumerate(term.data):
            if not clipped[channel][box].any():
                continue
            dark, span = data.min(), np.ptp(data)
            problem = RichardsonLucy(
                local,
                (data[box] - dark) / span,
                roughness=_BODY_ROUGHNESS,
                scales=[1.0] * psf.ndim,
                valid=valid,
                saturated=clipped[channel][box],
                edge_slope=_BODY_EDGE,
            )
            scene = descend(problem, constant(1), max_iter=_STEPS).x * span + dark
            predicted[channel][box], x[channel][blur.frame][box] = local.forward(scene), scene[local.frame]
            excess[channel][blur.frame][box] = (scene[local.frame] - dark - span).clip(0)
    return excess if boxes else None
