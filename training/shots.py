"""Shots: whole pictures and volumes of every kind, with noise and the truth about it."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from denoise.arrays.sample import bayer_phases

from . import camera, pictures
from .draws import log_uniform, pick, random_crop, random_flip, smooth_field
from .noises import WHITE_LEVEL, Shot, correlated, finished, jpeg, processed, spoiled, with_noise
from .scenes import Scenes
from .spectra import uneven_gain


def random_picture(rng: Generator, scenes: Scenes, channels: int, side: int, camera_share: float) -> Shot:
    """Return a shot of at most this `side`. Four channels are the phases of a Bayer mosaic."""
    if rng.random() < camera_share:
        return _from_camera(rng, _crop(rng, scenes.photographs, min(side, 192)), channels)
    family = rng.choice(["photograph", "graphic", "specimen"], p=[0.48, 0.34, 0.18])
    pools = {"photograph": scenes.photographs, "graphic": scenes.graphics, "specimen": scenes.specimens}
    pool = pools[family]
    side *= 2 if channels == 4 else 1
    clean = _crop(rng, pool, side)
    if family == "graphic" and rng.random() < 0.25:
        clean = pick(rng, [_printed, _woven])(rng, _crop(rng, scenes.photographs, min(side, 192)))
    elif family != "photograph" and rng.random() < 0.5:  # Those with no flat place are the hardest.
        clean = max(clean, _crop(rng, pool, side), _crop(rng, pool, side), key=_least_contrast)
    elif family == "photograph" and rng.random() < 0.08:
        clean = _natural_texture(rng, pool, clean.shape[-1])
    clean = _in_channels(rng, clean, channels)

    if family != "photograph" and rng.random() < 0.1:
        # A drawing may have no noise, and a specimen very little.
        clean = clean.round() if rng.random() < 0.8 else clean
        return Shot(clean, clean) if family == "graphic" else with_noise(rng, clean, log_uniform(rng, 0.1, 1))
    variant = rng.random()
    if family == "photograph" and variant < 0.22:
        # An old photograph's own grain belongs to the picture, where it lies under fresh white noise.
        return finished(rng, with_noise(rng, _aged(rng, clean), log_uniform(rng, 1.2, 20), plain=True))
    if family == "photograph" and variant < 0.45:
        clean = ndimage.gaussian_filter(clean, log_uniform(rng, 0.4, 3), axes=(1, 2))
    elif family == "specimen" and variant < 0.35:  # a few bright bodies on a dark ground
        clean = (clean - np.quantile(clean, rng.uniform(0.3, 0.9))).clip(0) + log_uniform(rng, 0.5, 10)
    elif family == "graphic" and variant < 0.06:  # a test chart, or a flat field
        clean = uneven_gain(rng, clean.shape[1:], log_uniform(rng, 1.01, 60))[None].repeat(channels, 0)
        clean *= WHITE_LEVEL / clean.max()
    elif family == "graphic" and variant < 0.14:  # a page with a photograph on it
        inset = _crop(rng, scenes.photographs, clean.shape[-1] * 2 // 3).mean(axis=0)
        clean = clean.copy()
        clean[:, : len(inset), : len(inset)] = inset
    elif family == "graphic" and variant < 0.6:  # of full contrast
        clean = (clean - clean.min()) * (rng.uniform(150, WHITE_LEVEL) / (np.ptp(clean) + 1))
    if family == "graphic" and rng.random() < 0.35:  # mostly scans and screenshots, whose noise is plain
        return finished(rng, with_noise(rng, clean, log_uniform(rng, 1, 60)))
    return spoiled(rng, clean, signal_dependent_share=0.75 if family == "specimen" else 0.35)


def random_lookalike(rng: Generator, scenes: Scenes, channels: int, side: int) -> Shot:
    """Return a shot of one of the two kinds that are hardest to tell apart.

    They are correlated noise on a photograph, and white noise on a texture that looks like such noise.
    """
    clean, kind = _in_channels(rng, _crop(rng, scenes.photographs, side), channels), rng.random()
    if kind < 0.5:
        shot = with_noise(rng, clean, log_uniform(rng, 4, 35))
        if kind < 0.22:
            return finished(rng, Shot(clean, clean + correlated(rng, shot.noisy - clean), is_white=False))
        return finished(rng, processed(rng, shot))
    if kind < 0.56:
        return spoiled(rng, clean, signal_dependent_share=0.8)
    side = clean.shape[-1]
    if kind < 0.76:
        clean = _natural_texture(rng, scenes.photographs, side)
    elif kind < 0.86:
        clean = _crop(rng, scenes.textures, side)
    elif kind < 0.9:  # a specimen so crowded that its bodies merge
        points = rng.random((1, side, side)) < log_uniform(rng, 0.015, 0.08)
        clean = ndimage.gaussian_filter(points * 1.0, rng.uniform(0.8, 1.8), axes=(1, 2)).repeat(3, 0)
        clean *= rng.uniform(10, 40) / (clean.std() + 1e-3)
    elif kind < 0.95:
        clean = _aged(rng, _crop(rng, scenes.photographs, min(side, 160)))
    else:  # a page with a small, grainy photograph on it
        inset = _aged(rng, _crop(rng, scenes.photographs, side)[1:2, ::2, ::2]).round()
        clean = _crop(rng, [pick(rng, [pictures.text, pictures.drawing])(rng)], side).copy()
        rows, columns = (int(rng.uniform(0.6, 1) * len(inset[0])) for _ in range(2))
        clean[:, :rows, :columns] = inset[:, :rows, :columns]
        if rng.random() < 0.25:
            clean = _in_channels(rng, clean, channels).round()
            return Shot(clean, clean)
    clean = _in_channels(rng, clean, channels)
    return finished(rng, with_noise(rng, clean, log_uniform(rng, 0.6, 20), plain=True))


def random_volume(rng: Generator, scenes: Scenes, depth: int, side: int) -> Shot:
    """Return a shot of a volume with at most these sides."""
    volume, elongation = pick(rng, scenes.volumes)
    for axis, length in enumerate((depth, side, side), 1):
        start = rng.integers(max(volume.shape[axis] - length, 0) + 1)
        volume = volume[(slice(None),) * axis + (slice(start, start + length),)]
    return replace(spoiled(rng, random_flip(rng, volume), 0.4), elongation=elongation)


def _crop(rng: Generator, pool: list[np.ndarray], side: int) -> np.ndarray:
    scene = pick(rng, pool)
    return random_flip(rng, random_crop(rng, scene, min(side, *scene.shape[1:]) // 2 * 2))


def _in_channels(rng: Generator, picture: np.ndarray, channels: int) -> np.ndarray:
    """Return a colour `picture` in grey, as the four phases of a mosaic, or as some of its channels."""
    if channels == 4:
        return bayer_phases((picture * camera.bayer_sites(picture.shape[1:])).sum(axis=0))
    return pictures.random_grey(rng, picture) if channels == 1 else picture[rng.permutation(3)[:channels]]


def _natural_texture(rng: Generator, photographs: list[np.ndarray], side: int) -> np.ndarray:
    """Return a piece of a photograph with detail all over, mirrored until it fills the picture."""
    size = min(int(rng.integers(24, 49)) * 2, side)
    pieces = (_crop(rng, photographs, size) for _ in range(8))
    piece = max(pieces, key=lambda piece: _least_contrast(piece) ** 2 * np.abs(np.diff(piece[1])).mean())
    return np.pad(piece, [(0, 0), (0, side - size), (0, side - size)], "symmetric")


def _least_contrast(picture: np.ndarray) -> float:
    """Return the contrast of the flatter parts of `picture`, relative to that of all of it."""
    cells = len(picture[0]) // 12
    steps = np.abs(np.diff(picture[1, : 12 * cells, : 12 * cells], append=picture[1, : 12 * cells, :1]))
    contrasts = np.sort(steps.reshape(cells, 12, cells, 12).mean(axis=(1, 3)), axis=None)
    return float(contrasts[len(contrasts) // 8] / (contrasts.mean() + 1e-3))


def _waves(rng: Generator, side: int, periods: tuple[float, float]) -> np.ndarray:
    """Return two or three crossed waves of one random period, straight or slightly warped."""
    places = np.indices((side, side), np.float32)
    if rng.random() < 0.4:
        places = places + rng.uniform(0.5, 3) * smooth_field(rng, (2, side, side), (0, 16, 16))
    count, frequency = rng.integers(2, 4), 2 * np.pi / log_uniform(rng, *periods)
    angles = rng.choice([0, np.pi / 4, rng.uniform(0, np.pi)]) + np.pi * np.arange(count) / count
    return np.array([np.cos(frequency * (np.cos(a) * places[0] + np.sin(a) * places[1]) + a) for a in angles])


def _printed(rng: Generator, photograph: np.ndarray) -> np.ndarray:
    """Return `photograph` through a halftone screen, dithered, or as blocks of random colours."""
    tone, kind, side = photograph[1:2] / WHITE_LEVEL, rng.random(), len(photograph[0])
    tone = 0.5 + rng.uniform(0.5, 1) * (tone - rng.choice([0.5, tone.mean()]))
    if kind < 0.4:
        shade = 1.0 * (tone > 0.5 + _waves(rng, side, (3, 9)).mean(axis=0) / 2)
    elif kind < 0.7:
        shade = (
            1.0 * np.asarray(Image.fromarray((255 * tone[0].clip(0, 1)).astype(np.uint8)).convert("1"))[None]
        )
    else:
        zoom, palette = rng.integers(2, 7), rng.random((pick(rng, [1, 3]), rng.integers(2, 20)))
        blocks = rng.integers(palette.shape[1], size=(side // zoom + 1,) * 2)
        shade = palette[:, blocks.repeat(zoom, 0).repeat(zoom, 1)[:side, :side]]
    shade = ndimage.gaussian_filter(shade, rng.choice([0, rng.uniform(0.3, 0.8)]), axes=(1, 2))
    return np.broadcast_to(WHITE_LEVEL * shade, photograph.shape).astype(np.float32)


def _woven(rng: Generator, photograph: np.ndarray) -> np.ndarray:
    """Return a lattice, stripes or a weave that fills the picture, perhaps shaded as `photograph` is."""
    waves = _waves(rng, len(photograph[0]), (2.2, 10))
    pattern = np.tensordot(rng.dirichlet([0.5] * 3), [waves.mean(axis=0), waves[0], waves[0] * waves[1]], 1)
    shading = 120 + rng.choice([0, 0.5]) * (ndimage.uniform_filter(photograph, 25, axes=(1, 2)) - 120)
    return (shading * (1 + log_uniform(rng, 0.1, 0.8) * pattern)).astype(np.float32)


def _from_camera(rng: Generator, scene: np.ndarray, channels: int) -> Shot:
    pair = camera.photograph(rng, scene)
    rows = camera.YCBCR[:1] if channels == 1 else np.eye(3, dtype=np.float32)[[0, 1, 2, 1][:channels]]
    clean, noisy = (np.tensordot(rows, picture, 1) for picture in pair)
    return Shot(clean, noisy.round(), is_white=False, by_brightness=True)


def _aged(rng: Generator, clean: np.ndarray) -> np.ndarray:
    """Return a photograph as if scanned from film: grainy, perhaps sharpened, and compressed."""
    grain = ndimage.gaussian_filter(rng.standard_normal(clean.shape[1:], np.float32), rng.uniform(0.35, 1))
    clean = clean + grain * (log_uniform(rng, 0.5, 6) / grain.std()) * np.sqrt(clean.clip(10) / 128)
    clean += rng.choice([0, rng.uniform(0, 1.5)]) * (clean - ndimage.gaussian_filter(clean, 1, axes=(1, 2)))
    return jpeg(clean, int(rng.integers(65, 98))) if rng.random() < 0.7 else clean
