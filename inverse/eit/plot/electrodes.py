"""Marks the electrodes on a panel, and numbers as many as there is room for."""

from typing import Any

import numpy as np

from .. import terrain
from ..result import Reconstruction, listed_field
from ..survey import RING_GEOMETRIES, list_values, reading_patterns

_MAX_MARKED = 400  # more markers would hide the picture, so then only those that drive current are marked
_MAX_NUMBERED = 40
_STRIDES = (1, 2, 4, 5, 10, 20, 50, 100, 200, 500)  # between the electrodes that are numbered
_FONT_SIZE = 7  # in points
_DIGIT_WIDTH = 0.64  # of the font size


def _marked(result: Reconstruction) -> np.ndarray:
    """Return the indices of the electrodes that are in or near the picture."""
    electrodes = result.survey.electrodes
    centres = list(result.axes.values())[::-1]
    low, high = np.array([axis.min() for axis in centres]), np.array([axis.max() for axis in centres])
    margin = np.maximum((high - low) / 20, max(abs(axis[1] - axis[0]) for axis in centres))
    visible = np.all((electrodes > low - margin) & (electrodes < high + margin), axis=1)
    if len(electrodes) > _MAX_MARKED:
        visible &= result.survey.currents.any(axis=1)
    return np.flatnonzero(visible)


def mark(panel: Any, result: Reconstruction, plane: tuple[int, float] | None = None) -> None:
    """Mark the electrodes, in white if no kept reading uses them.

    On a slice, `plane` is the coordinate that is constant and its value, and only the nearest are marked.
    """
    survey, readings = result.survey, list_values(result.survey)
    kept = readings.subset(~np.isnan(listed_field(result, "predicted", readings)))
    used = np.union1d(*(patterns.indices for patterns in reading_patterns(survey, kept)))
    marked = _marked(result)
    points, spacing = survey.electrodes[marked], terrain.spacing(survey.electrodes)
    size = float(np.clip(900 * spacing / np.ptp(survey.electrodes, axis=0).max(), 3, 14))
    if plane and len(marked):
        distances = np.abs(points[:, plane[0]] - plane[1])
        near = distances <= distances.min() + spacing / 2
        marked, points = marked[near], np.delete(points[near], plane[0], axis=1)
    colours = np.where(np.isin(marked, used), "k", "w")
    size = size if survey.electrodes.shape[1] == 2 else size / 2
    panel.scatter(*points.T, s=size, c=colours, edgecolors="k", linewidths=0.6, zorder=3, clip_on=False)


def number(panel: Any, result: Reconstruction) -> None:
    """Number every electrode on a section or a map, or every second, and so on, so that none collide."""
    panel.figure.draw_without_rendering()  # how many fit depends on the final size of the panel
    survey, marked = result.survey, _marked(result)
    points = survey.electrodes[marked]
    offsets = np.where(terrain.in_boreholes(survey.electrodes)[marked, None], [10.0, 0.0], [0.0, 9.0])
    if survey.geometry in RING_GEOMETRIES:
        outward = points - survey.electrodes.mean(axis=0)
        offsets = 10 * outward / np.linalg.norm(outward, axis=1, keepdims=True)
    elif points.shape[1] == 3:  # seen from above, where only the top of a borehole shows
        _, tops = np.unique(points[(downwards := np.argsort(-points[:, 2])), :2], axis=0, return_index=True)
        marked, points = marked[downwards[tops]], points[downwards[tops], :2]
        offsets = np.tile([0.0, 6.0], (len(marked), 1))
    places = panel.transData.transform(points) * 72 / panel.figure.dpi + offsets
    box = _FONT_SIZE * np.array([_DIGIT_WIDTH * len(str(len(survey.electrodes))) + 0.4, 1.2])
    for stride in _STRIDES:
        chosen = np.flatnonzero((marked + 1) % stride == 0)
        collisions = np.all(np.abs(places[chosen, None] - places[chosen]) < box, axis=2)
        if len(chosen) <= _MAX_NUMBERED and np.sum(collisions) == len(chosen):
            break
    style = {"textcoords": "offset points", "ha": "center", "va": "center", "size": _FONT_SIZE}
    for index in chosen:
        panel.annotate(str(marked[index] + 1), points[index], offsets[index], **style).set_in_layout(False)
