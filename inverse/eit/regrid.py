"""Put the frames of a time-lapse on the same pixels.

A frame that lacks an electrode or its widest readings is imaged on a slightly different grid.
"""

import numpy as np

from . import terrain
from .bodies import nearest_pixels
from .result import Reconstruction, with_pixels


def on_pixels_of(first: Reconstruction, result: Reconstruction) -> Reconstruction | None:
    """Return `result` with its pictures resampled to those of `first`, or None if it shows another place."""
    from scipy.spatial import KDTree

    if first.survey.geometry != "half-space" or first.survey.geometry != result.survey.geometry:
        return result if result.labels.shape == first.labels.shape else None
    if result is first or list(first.axes) != list(result.axes):
        return result if result is first else None
    # Each frame may measure from its own first electrode, so compare the electrodes that are at one place.
    places, first_places = (r.survey.locate(r.survey.electrodes) for r in (result, first))
    gaps, nearest = KDTree(places).query(first_places)
    if np.median(gaps) > terrain.spacing(first.survey.electrodes):
        return None
    shift = np.median(result.survey.electrodes[nearest] - first.survey.electrodes, axis=0)
    points = np.meshgrid(*first.axes.values(), indexing="ij")[::-1]
    index, covered = nearest_pixels(np.array([axis + step for axis, step in zip(points, shift)]), result.axes)

    def resample(picture: np.ndarray) -> np.ndarray:
        return np.where(covered, picture[index], np.nan if picture.dtype.kind == "f" else np.uint8(0))

    return with_pixels(result, first.axes, resample)
