"""From a level set on pixels to labels and a list of bodies."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

KINDS = ("resistive", "conductive")  # labels 1 and 2
_FAINT = 0.1  # of a full body; in a tank, a contrast of 1.2
_GHOST = 0.05  # of all bodies: large ones leave larger ghosts, so a speck may be up to twice as wide


class Body(NamedTuple):
    """One connected body, in the survey's units: `size` is its area or volume, `centre` is (x, ...)."""

    kind: str
    centre: tuple[float, ...]
    size: float

    @property
    def diameter(self) -> float:
        """Of the disc or ball of the same size."""
        dimensions = len(self.centre)
        return (self.size * 2 * dimensions / np.pi) ** (1 / dimensions)


def pixel_size(axes: Mapping[str, np.ndarray]) -> float:
    return float(np.prod([abs(centres[1] - centres[0]) for centres in axes.values()]))


def least_size(total: float, speck: float, dimensions: int) -> float:
    """Of a body that is no speck, among bodies of this `total` size."""
    return float(np.clip(_GHOST * total, speck, 2**dimensions * speck))


def pixel_edges(centres: np.ndarray) -> np.ndarray:
    """One more than the `centres`, and in their order."""
    return np.append(centres - (centres[1] - centres[0]) / 2, 1.5 * centres[-1] - centres[-2] / 2)


def nearest_inside(inside: np.ndarray) -> tuple[np.ndarray, ...]:
    """An index that gives each pixel of air the value of the nearest pixel `inside`."""
    from scipy import ndimage

    return tuple(ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))


def clean(regions: np.ndarray, least_pixels: float) -> np.ndarray:
    """Labels for the resistive and the conductive one of `regions`, without holes or specks."""
    from scipy import ndimage

    # A closed shell shields what is in it from the current, so what it seems to hold means nothing.
    filled = np.array([ndimage.binary_fill_holes(region) for region in regions])
    regions = filled & ~(filled & ~regions)[::-1]
    labels = np.zeros(regions.shape[1:], np.uint8)
    least = least_size(regions.sum(), least_pixels, labels.ndim)
    for label, region in enumerate(regions, start=1):
        for part in _parts(region):
            if len(part[0]) >= least:
                labels[part] = label
    return labels


def add_faint_bodies(labels: np.ndarray, fractions: np.ndarray, needed: Callable[[np.ndarray], bool]) -> None:
    """Label what is too weak or small for the contrast, down to half its peak, if the data insist on it."""
    for label, fraction in enumerate(fractions, start=1):
        for part in _parts(fraction > _FAINT / 2):
            peak = fraction[part].max()
            if peak > _FAINT and not labels[part].any():
                pixels = np.zeros(labels.shape, bool)
                pixels[part] = True
                if needed(pixels):
                    labels[pixels & (fraction > peak / 2)] = label


def list_bodies(labels: np.ndarray, axes: Mapping[str, np.ndarray]) -> tuple[Body, ...]:
    """Largest first."""
    bodies = []
    for label, kind in enumerate(KINDS, start=1):
        for part in _parts(labels == label):
            centre = [float(centres[index].mean()) for centres, index in zip(axes.values(), part)]
            bodies.append(Body(kind, tuple(centre[::-1]), len(part[0]) * pixel_size(axes)))
    return tuple(sorted(bodies, key=lambda body: -body.size))


def _parts(region: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    from scipy import ndimage

    return list(ndimage.value_indices(ndimage.label(region)[0], ignore_value=0).values())


def dice(truth: np.ndarray, labels: np.ndarray) -> float:
    """Twice the overlap of bodies of the same kind, over the sum of their sizes."""
    total = np.count_nonzero(truth) + np.count_nonzero(labels)
    return 2 * np.count_nonzero((truth == labels) & (truth > 0)) / total if total else 1.0
