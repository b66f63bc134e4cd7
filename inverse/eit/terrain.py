"""The ground's surface along a profile: points (x, z), joined by straight lines."""

import numpy as np

ON_SURFACE = 0.05  # spacings: an electrode this near the surface is on it, but for a rounded height
_STEEP = 1.5  # rise over run, from which two electrodes are in one borehole and not on a slope
_IN_HOLE = 3  # spacings: the widest gap between neighbours in a borehole


def gaps(electrodes: np.ndarray) -> np.ndarray:
    """From each place that has an electrode to the nearest other."""
    from scipy.spatial import KDTree

    places = np.unique(electrodes, axis=0)
    return KDTree(places).query(places, 2)[0][:, 1]


def spacing(electrodes: np.ndarray) -> float:
    return float(np.median(gaps(electrodes)))


def height(surface: np.ndarray | None, x: np.ndarray) -> np.ndarray:
    """The surface at `x`; 0 for None. Beyond its ends it keeps its overall slope, so a hillside stays one."""
    return np.zeros(np.shape(x)) if surface is None else continued(x, *surface.T)


def continued(x: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation, which goes on beyond the ends with the slope from the first to the last."""
    slope = (values[-1] - values[0]) / (known[-1] - known[0]) if len(known) > 1 else 0.0
    return np.interp(x, known, values) + slope * (x - np.clip(x, known[0], known[-1]))


def in_boreholes(electrodes: np.ndarray) -> np.ndarray:
    """Which electrodes have another close and steeply above them, in 2D or 3D."""
    offsets = electrodes - electrodes[:, None]
    rise, run = offsets[..., -1], np.linalg.norm(offsets[..., :-1], axis=2)
    return np.any((rise > _STEEP * run) & (rise < _IN_HOLE * spacing(electrodes)), axis=1)


def through(surface: np.ndarray, electrodes: np.ndarray) -> np.ndarray:
    """The surface, made to pass through the electrodes that are on it or above it."""
    near = ON_SURFACE * spacing(electrodes)
    on = electrodes[electrodes[:, 1] > height(surface, electrodes[:, 0]) - near]
    apart = np.abs(surface[:, :1] - on[:, 0]).min(axis=1, initial=np.inf) > near
    points = np.vstack([surface[apart], on])
    points = points[np.lexsort((-points[:, 1], points[:, 0]))]
    return points[np.unique(points[:, 0], return_index=True)[1]]
