"""Clean volumes, as (1, depth, rows, columns) from 0 to about 255, each with the elongation of its voxels."""

from pathlib import Path

import numpy as np
import tifffile
from numpy.random import Generator
from scipy import ndimage

from . import pictures, specimens
from .draws import log_uniform, pick, random_crop, smooth_field

SHAPE = (64, 64, 64)
Volume = tuple[np.ndarray, float]


def brains(folder: Path) -> list[np.ndarray]:
    """Load an MRI template at four sizes. It is smooth, so it is shrunk until it has the detail of a scan."""
    brain = tifffile.imread(folder / "inia19-t1-brain.tif")
    brain = brain[ndimage.find_objects(1 * (brain > 0))[0]] * (160 / np.percentile(brain, 99.5))
    return [ndimage.zoom(brain, factor).clip(0) for factor in (0.4, 0.5, 0.65, 0.85)]


def phantom(rng: Generator) -> np.ndarray:
    """Draw uniform materials with sharp faces, as in X-ray tomography: pores, grains, balls or blocks."""
    tones = rng.uniform(10, 10 + log_uniform(rng, 60, 240), 3)
    if rng.random() < 0.5:
        labels = np.searchsorted(
            np.sort(rng.normal(0, 0.8, 2)), smooth_field(rng, SHAPE, log_uniform(rng, 2, 8))
        )
    else:
        labels, places = np.zeros(SHAPE, int), np.indices(SHAPE).T
        for _ in range(rng.integers(8, 40)):
            offsets = (places - rng.uniform(0, SHAPE)) / (log_uniform(rng, 3, 20) * rng.uniform(0.7, 1.3, 3))
            labels[np.linalg.norm(offsets, rng.choice([2, 2, np.inf]), axis=-1) < 1] = rng.integers(3)
    return ndimage.gaussian_filter(tones[labels], rng.choice([0, 0, 0.5]))


def lattice(rng: Generator) -> np.ndarray:
    """Draw fine structure that fills the volume: a crystal, a weave, layers, or crowded grains."""
    if rng.random() < 0.35:
        shade = np.tanh(log_uniform(rng, 1, 5) * (smooth_field(rng, SHAPE, rng.uniform(0.9, 2)) - 0.5))
    else:
        count, frequency = rng.integers(1, 4), 2 * np.pi / log_uniform(rng, 2.2, 12)
        directions = np.eye(3) if rng.random() < 0.5 else np.linalg.qr(rng.normal(size=(3, 3)))[0]
        waves = np.cos(frequency * np.tensordot(directions[:count], np.indices(SHAPE), 1) + 0.3)
        shade = np.tanh(log_uniform(rng, 0.5, 20) * (waves.prod(0) if rng.random() < 0.5 else waves.mean(0)))
    return 120 + rng.uniform(20, 110) * shade / np.abs(shade).max()


def film(rng: Generator, picture: np.ndarray) -> np.ndarray:
    """Make a film in which `picture` stands still, drifts or shakes. It may flicker, or have a cut."""
    plane, frames = random_crop(rng, picture, 2 * SHAPE[1]).mean(axis=0), np.arange(SHAPE[0])[:, None]
    path = frames * rng.normal(0, rng.choice([0, 0.1, 0.7]), 2)
    path += rng.normal(0, rng.choice([0, 0, 0.2, 1.5]), path.shape)
    plane = ndimage.spline_filter(plane, mode="mirror")
    volume = np.array(
        [
            ndimage.affine_transform(plane, [1, 1], at, SHAPE[1:], mode="mirror", prefilter=False)
            for at in path + SHAPE[1] / 2
        ]
    )
    if rng.random() < 0.3:
        volume[rng.integers(SHAPE[0]) :] = random_crop(rng, picture, SHAPE[1]).mean(axis=0)
    flicker = smooth_field(rng, SHAPE, (log_uniform(rng, 0.3, 5), 4, 4))
    return (volume * (1 + rng.choice([0, 0.3]) * (flicker - 1).clip(0))).clip(0)


def volumes(rng: Generator, count: int, folder: Path) -> list[Volume]:
    """Return `count` random volumes of all kinds, each with the elongation of its voxels."""
    scans, stills = brains(folder), pictures.photographs(folder) + 10 * specimens.micrographs(folder)
    stills = [still for still in stills + pictures.graphics(rng, 30) if min(still.shape[1:]) >= 2 * SHAPE[1]]
    kinds = {
        "scan": (0.18, lambda: pick(rng, scans)),
        "tissue": (0.25, lambda: specimens.tissue(rng, SHAPE)),
        "fluorescence": (0.23, lambda: specimens.fluorescence(rng, SHAPE)),
        "phantom": (0.13, lambda: phantom(rng)),
        "lattice": (0.06, lambda: lattice(rng)),
        "film": (0.15, lambda: film(rng, pick(rng, stills))),
    }

    def random_volume() -> Volume:
        kind = rng.choice(list(kinds), p=[share for share, _ in kinds.values()])
        volume, elongation = kinds[kind][1](), 1.0
        if kind == "film":
            return volume[None].astype(np.float32), elongation
        volume = volume.transpose(rng.permutation(3))
        if rng.random() < 0.3:
            # Imitate thick slices. If that leaves too few, they are repeated by reflection.
            elongation = log_uniform(rng, 1.3, 6)
            if rng.random() < 0.6:  # otherwise thin ones, far apart
                volume = ndimage.gaussian_filter1d(volume, rng.uniform(0.2, 0.8) * elongation, 0)
            volume = ndimage.zoom(volume, (1 / elongation, 1, 1), order=0)
            volume = np.pad(volume, ((0, max(32 - len(volume), 0)), (0, 0), (0, 0)), "reflect")
        return volume[None].astype(np.float32), elongation

    return [random_volume() for _ in range(count)]
