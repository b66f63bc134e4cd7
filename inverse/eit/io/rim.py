"""Gives a ring of electrodes the width and the rim that its file does not hold."""

import numpy as np

from ..survey import RING_GEOMETRIES, Survey, SurveyError, list_values
from .electrodes import ElectrodePositions


def in_plane(positions: ElectrodePositions) -> np.ndarray:
    """Return the points of a ring without the coordinate that varies least, if they have three."""
    points = positions.points
    return (
        points
        if points.shape[1] == 2
        else np.delete(points, 2 - np.ptp(points, axis=0)[::-1].argmin(), axis=1)
    )


def spread_round_rim(corners: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Return the points that lie these shares of the way round a rim, clockwise from above its middle."""
    from ..forward.outline import Outline

    outline = Outline(corners)
    arcs = np.linspace(0, outline.length, 3600, endpoint=False)
    offsets = outline.at(arcs) - (corners.min(axis=0) + corners.max(axis=0)) / 2
    top = arcs[np.abs(np.arctan2(*offsets.T)).argmin()]
    return outline.at(top - turns * outline.length)


def with_rim(survey: Survey, electrode_width: float | None, boundary: np.ndarray | None) -> Survey:
    """Return the survey and its reference with this width of the electrodes and this rim, where given."""
    if survey.geometry not in RING_GEOMETRIES:
        name = "boundary" if electrode_width is None else "electrode_width"
        raise SurveyError(f"{name}: applies to a ring of electrodes, and this is a {survey.geometry}")
    changed = Survey(
        survey.electrodes,
        survey.currents,
        survey.measurements,
        list_values(survey),
        geometry=survey.geometry if electrode_width is None else "outline",
        electrode_width=survey.electrode_width if electrode_width is None else electrode_width,
        boundary=survey.boundary if boundary is None else boundary,
        positions=survey.positions,
        reference=survey.reference and with_rim(survey.reference, electrode_width, boundary),
        notes=survey.notes,
    )
    changed.length_unit, changed.file_options = survey.length_unit, dict(survey.file_options)
    return changed
