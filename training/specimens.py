"""Clean pictures such as microscopes, telescopes and scanners take, and the structures in them.

The structures are drawn in any shape, so that they serve for volumes too.
"""

from pathlib import Path

import numpy as np
import tifffile
from numpy.random import Generator
from scipy import ndimage

from .draws import log_uniform, pick, random_crop, smooth_field
from .pictures import SIDE, random_grey, resized

Shape = tuple[int, ...]
_PLANE = SIDE, SIDE


def micrographs(folder: Path) -> list[np.ndarray]:
    """Load a micrograph of three fluorescence channels, at three sizes and in three cyclic orders."""
    channels = tifffile.imread(folder / "BBBC022_A02_s9.tif").astype(np.float32)
    channels -= channels.min(axis=(1, 2), keepdims=True)
    channels *= 220 / np.percentile(channels, 99.9, axis=(1, 2), keepdims=True)
    return [np.roll(resized(channels, f).clip(0), turn, 0) for f in (0.6, 1, 1.6) for turn in range(3)]


def spots(rng: Generator, shape: Shape) -> np.ndarray:
    """Draw stars or single molecules, sparse or crowded, over a wide range of brightness."""
    lit = rng.random(shape) < log_uniform(rng, 1e-3, 5e-2) / 4 ** (len(shape) - 2)
    points = lit * np.exp(rng.uniform(0, 1.5) * rng.standard_normal(shape))
    return ndimage.gaussian_filter(points, log_uniform(rng, 0.7, 2.5))


def filaments(rng: Generator, shape: Shape) -> np.ndarray:
    """Draw thin fibres that bend at random: long or short, and in all directions or in bundles."""
    length = max(shape) if rng.random() < 0.6 else log_uniform(rng, 5, 50)
    count = int(log_uniform(rng, 6, 160) * max(shape) / length)
    bends = rng.normal(0, log_uniform(rng, 0.005, 0.08), (count, int(3 * length), len(shape)))
    headings = rng.choice([0, 3]) * rng.standard_normal(len(shape)) + rng.normal(size=(count, 1, len(shape)))
    headings = headings + bends.cumsum(axis=1)
    steps = headings / np.linalg.norm(headings, axis=2, keepdims=True) / 3
    paths = rng.uniform(0, shape, (count, 1, len(shape))) + steps.cumsum(axis=1)
    shade = np.zeros(shape)
    np.add.at(shade, tuple((paths.astype(int) % shape).T), np.exp(rng.normal(0, 0.5, count)))
    return ndimage.gaussian_filter(shade, log_uniform(rng, 0.7, 2.2))


def cells(rng: Generator, shape: Shape) -> np.ndarray:
    """Draw mottled nuclei, their envelopes, and the membranes between them."""
    radius = log_uniform(rng, 2.5, 14 if len(shape) == 3 else 30)
    seeds = rng.random(shape) < rng.uniform(0.1, 0.8) / (2 * radius) ** len(shape)
    seeds.flat[0] = True
    distance, nearest = ndimage.distance_transform_edt(~seeds, return_indices=True)
    cell_brightness = rng.uniform(0.3, 1, shape)[*nearest]
    edge = distance - radius * (0.6 + 0.4 * cell_brightness + 0.1 * smooth_field(rng, shape, radius))
    walls = ndimage.morphological_gradient(cell_brightness, 2) > 0
    parts = (cell_brightness * (edge < 0), cell_brightness * np.exp(-(edge**2)), walls)
    shade = sum(weight * part for weight, part in zip(rng.dirichlet([0.6, 0.3, 0.3]), parts))
    shade *= np.exp(rng.uniform(0, 0.5) * smooth_field(rng, shape, log_uniform(rng, 0.7, 3)))
    return ndimage.gaussian_filter(shade, log_uniform(rng, 0.5, 2))


def tissue(rng: Generator, shape: Shape) -> np.ndarray:
    """Draw folded layers of a few materials, with partial volumes, vessels and a little texture."""
    width = log_uniform(rng, 2.5, 9) * max(shape) / 64
    field = smooth_field(rng, shape, width) + rng.uniform(0, 0.3) * smooth_field(rng, shape, width / 2.5)
    field = np.abs(field) * 1.7 - 1.3 if rng.random() < 0.5 else field
    borders = np.sort(rng.normal(0, 1, rng.integers(2, 6)))
    values = rng.uniform(10, 10 + log_uniform(rng, 70, 230), len(borders) + 1)
    values = np.sort(values) if rng.random() < 0.5 else values
    shade = np.interp(field, np.add.outer(borders, [-0.06, 0.06]).ravel(), values.repeat(2)[1:-1])
    shade *= 1 + rng.uniform(0, 0.1) * smooth_field(rng, shape, log_uniform(rng, 2, 10))
    vessels = (filaments if len(shape) == 3 else spots)(rng, shape)  # A section cuts across most vessels.
    shade += rng.choice([-40, 0, 0, 90]) * vessels / vessels.max()
    grain = rng.uniform(0, 3) * smooth_field(rng, shape, log_uniform(rng, 0.5, 1.5))
    return (ndimage.gaussian_filter(shade, rng.uniform(0.4, 1)) + grain).clip(0)


def fluorescence(rng: Generator, shape: Shape) -> np.ndarray:
    """Draw one stain, up to about 200: structures, light from out of focus, and a dim background."""

    def structure() -> np.ndarray:
        shade = pick(rng, [spots, filaments, cells])(rng, shape)
        return shade / max(np.percentile(shade, 99.7), 0.05 * shade.max(), 1e-9)

    shade = structure() + (rng.uniform(0.1, 0.7) * structure() if rng.random() < 0.35 else 0)
    if rng.random() < 0.4:  # The stain lies within larger bodies, and is mottled.
        shade += rng.uniform(0, 0.3) * np.exp(0.35 * smooth_field(rng, shape, log_uniform(rng, 0.9, 3)))
        shade *= 1.05 + np.tanh(log_uniform(rng, 1, 10) * (smooth_field(rng, shape, max(shape) / 9) + 0.3))
    shade += rng.choice([0, rng.uniform(0, 2.5)]) * ndimage.gaussian_filter(shade, log_uniform(rng, 3, 8))
    haze = rng.uniform(0, 0.25) * (1 + rng.uniform(0, 0.3) * smooth_field(rng, shape, 25))
    return 200 * (shade / max(np.percentile(shade, 99.7), 0.05 * shade.max(), 1e-9) + haze.clip(0))


def _as_stain(rng: Generator, photographs: list[np.ndarray]) -> np.ndarray:
    """Return the bright detail of a photograph through a lens. It is far more varied than any drawing."""
    piece = max((random_crop(rng, pick(rng, photographs), SIDE) for _ in range(3)), key=lambda p: p[1].std())
    shade = random_grey(rng, piece)[0] * rng.choice([1, -1])
    shade -= rng.uniform(0.5, 1) * ndimage.gaussian_filter(shade, log_uniform(rng, 4, 20))
    shade = np.exp(
        (shade - np.percentile(shade, 99.5)).clip(max=10) / (rng.uniform(1.2, 4) * shade.std() + 1)
    )
    return 200 * ndimage.gaussian_filter(shade.clip(max=2), log_uniform(rng, 0.6, 2))


def specimens(rng: Generator, count: int, folder: Path, photographs: list[np.ndarray]) -> list[np.ndarray]:
    """Return `count` pictures as (3, rows, columns). Many have a different structure in each channel."""
    real, large = micrographs(folder), [picture for picture in photographs if min(picture.shape[1:]) >= SIDE]

    def layer(kind: str) -> np.ndarray:
        if kind == "photograph":
            return _as_stain(rng, large)
        return (tissue if kind == "section" else fluorescence)(rng, _PLANE)

    def specimen() -> np.ndarray:
        kind = rng.choice(["real", "drawn", "photograph", "section"], p=[0.2, 0.52, 0.17, 0.11])
        if kind == "real":
            return random_crop(rng, pick(rng, real), SIDE)
        layers = np.array([layer(kind) for _ in range(rng.choice([1, 3]))])
        return (rng.uniform(0.3, 1, (3, 1, 1)) * layers).astype(np.float32)

    return [specimen() for _ in range(count)]
