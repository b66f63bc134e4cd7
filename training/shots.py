"""Shots: whole pictures and volumes with every kind of noise, and the truth about it."""

import io
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from denoise.arrays.sample import bayer_phases
from denoise.methods.learned.spectra import OPPONENT_COLOURS

from . import camera, pictures
from .draws import log_uniform, pick, random_crop, random_flip, smooth_field
from .scenes import Scenes
from .spectra import filtered, random_spectrum, uneven_gain

_WHITE_LEVEL = 255
_NOTABLE_SPREAD = 0.04  # a level varies if its logarithm has a larger deviation than this
_NOTABLE_CLIPPED_SHARE = 0.03


@dataclass(frozen=True)
class Shot:
    """A (channel, *space) pair, and what kind of noise lies between the two."""

    clean: np.ndarray
    noisy: np.ndarray
    is_white: bool = True
    by_brightness: bool = False
    by_place: bool = False
    elongation: float = 1.0


def random_picture(rng: Generator, scenes: Scenes, channels: int, side: int, camera_share: float) -> Shot:
    """Return a shot of at most this `side`. Four channels are the phases of a Bayer mosaic."""
    if rng.random() < camera_share:
        return _from_camera(rng, _crop(rng, scenes.photographs, min(side, 192)), channels)
    family = rng.choice(["photograph", "graphic", "specimen"], p=[0.5, 0.36, 0.14])
    pool = {"photograph": scenes.photographs, "graphic": scenes.graphics, "specimen": scenes.specimens}[
        family
    ]
    side *= 2 if channels == 4 else 1
    clean = _crop(rng, pool, side)
    if family == "graphic" and rng.random() < 0.25:
        clean = pick(rng, [_printed, _woven])(rng, _crop(rng, scenes.photographs, min(side, 192)))
    elif family != "photograph" and rng.random() < 0.5:  # Those with no flat place are the hardest.
        clean = max(clean, _crop(rng, pool, side), _crop(rng, pool, side), key=_least_contrast)
    if channels == 4:
        clean = bayer_phases((clean * camera.bayer_sites(clean.shape[1:])).sum(axis=0))
    else:
        clean = pictures.random_grey(rng, clean) if channels == 1 else clean[rng.permutation(3)[:channels]]

    if (
        family != "photograph" and rng.random() < 0.1
    ):  # a drawing with no noise, or a specimen with very little
        clean = clean.round() if rng.random() < 0.8 else clean
        return (
            Shot(clean, clean) if family == "graphic" else _with_noise(rng, clean, log_uniform(rng, 0.1, 1))
        )
    variant = rng.random()
    if family == "photograph" and variant < 0.22:
        # An old photograph's own grain belongs to the picture, where it lies under fresh white noise.
        return _finished(rng, _with_noise(rng, _aged(rng, clean), log_uniform(rng, 1.2, 20), plain=True))
    if family == "photograph" and variant < 0.45:
        clean = ndimage.gaussian_filter(clean, log_uniform(rng, 0.4, 3), axes=(1, 2))
    elif family == "specimen" and variant < 0.35:  # a few bright bodies on a dark ground
        clean = (clean - np.quantile(clean, rng.uniform(0.3, 0.9))).clip(0) + log_uniform(rng, 0.5, 10)
    elif family == "graphic" and variant < 0.06:  # a test chart, or a flat field
        clean = uneven_gain(rng, clean.shape[1:], log_uniform(rng, 1.01, 60))[None].repeat(channels, 0)
        clean *= _WHITE_LEVEL / clean.max()
    elif family == "graphic" and variant < 0.14:  # a page with a photograph on it
        inset = _crop(rng, scenes.photographs, clean.shape[-1] * 2 // 3).mean(axis=0)
        clean = clean.copy()
        clean[:, : len(inset), : len(inset)] = inset
    elif family == "graphic" and variant < 0.6:  # of full contrast
        clean = (clean - clean.min()) * (rng.uniform(150, _WHITE_LEVEL) / (np.ptp(clean) + 1))
    if family == "graphic" and rng.random() < 0.35:  # mostly scans and screenshots, whose noise is plain
        return _finished(rng, _with_noise(rng, clean, log_uniform(rng, 1, 60)))
    return _spoiled(rng, clean, signal_dependent_share=0.75 if family == "specimen" else 0.35)


def random_lookalike(rng: Generator, scenes: Scenes, side: int) -> Shot:
    """Return a grey shot of one of the two kinds that are hardest to tell apart.

    They are correlated noise on a photograph, and white noise on a texture that looks like such noise.
    """
    clean, kind = pictures.random_grey(rng, _crop(rng, scenes.photographs, side)), rng.random()
    side = clean.shape[-1]
    if kind < 0.7:
        shot = _with_noise(rng, clean, log_uniform(rng, 4, 35))
        if kind < 0.34:
            return _finished(rng, Shot(clean, clean + _correlated(rng, shot.noisy - clean), is_white=False))
        if kind < 0.6:
            return _finished(rng, _resampled_or_compressed(rng, shot, kind=rng.uniform(0.02, 0.18)))
        return _spoiled(rng, clean, signal_dependent_share=0.8)
    if kind < 0.84:
        clean = pictures.random_grey(rng, _crop(rng, [pictures.texture(rng)], side))
    elif kind < 0.91:  # a specimen so crowded that its bodies merge
        points = rng.random(clean.shape) < log_uniform(rng, 0.015, 0.08)
        clean = ndimage.gaussian_filter(points * 1.0, rng.uniform(0.8, 1.8), axes=(1, 2))
        clean *= rng.uniform(10, 40) / (clean.std() + 1e-3)
    else:  # a page with a small, grainy photograph on it
        inset = _aged(rng, _crop(rng, scenes.photographs, side)[1:2, ::2, ::2]).round()
        clean = pictures.random_grey(
            rng, _crop(rng, [pick(rng, [pictures.text, pictures.drawing])(rng)], side)
        )
        rows, columns = (int(rng.uniform(0.6, 1) * len(inset[0])) for _ in range(2))
        clean[:, :rows, :columns] = inset[:, :rows, :columns]
        if rng.random() < 0.25:
            return Shot(clean.round(), clean.round())
    return _finished(rng, _with_noise(rng, clean, log_uniform(rng, 1, 25), plain=True))


def random_volume(rng: Generator, scenes: Scenes, depth: int, side: int) -> Shot:
    """Return a shot of a volume with at most these sides."""
    volume, elongation = pick(rng, scenes.volumes)
    for axis, length in enumerate((depth, side, side), 1):
        start = rng.integers(max(volume.shape[axis] - length, 0) + 1)
        volume = volume[(slice(None),) * axis + (slice(start, start + length),)]
    return replace(_spoiled(rng, random_flip(rng, volume), 0.4), elongation=elongation)


def _crop(rng: Generator, pool: list[np.ndarray], side: int) -> np.ndarray:
    scene = pick(rng, pool)
    return random_flip(rng, random_crop(rng, scene, min(side, *scene.shape[1:]) // 2 * 2))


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
    tone, kind, side = photograph[1:2] / _WHITE_LEVEL, rng.random(), len(photograph[0])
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
    return np.broadcast_to(_WHITE_LEVEL * shade, photograph.shape).astype(np.float32)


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


def _jpeg(picture: np.ndarray, quality: int) -> np.ndarray:
    """Return a grey or colour `picture` after JPEG compression. Other channels are compressed one by one."""
    if len(picture) not in (1, 3):
        return np.concatenate([_jpeg(channel[None], quality) for channel in picture])
    file, pixels = io.BytesIO(), np.moveaxis(picture, 0, 2).clip(0, _WHITE_LEVEL).round().astype(np.uint8)
    Image.fromarray(pixels.squeeze()).save(file, "JPEG", quality=quality)
    return np.moveaxis(np.atleast_3d(np.asarray(Image.open(file), np.float32)), 2, 0)


def _aged(rng: Generator, clean: np.ndarray) -> np.ndarray:
    """Return a photograph as if scanned from film: grainy, perhaps sharpened, and compressed."""
    grain = ndimage.gaussian_filter(rng.standard_normal(clean.shape[1:], np.float32), rng.uniform(0.35, 1))
    clean = clean + grain * (log_uniform(rng, 0.5, 6) / grain.std()) * np.sqrt(clean.clip(10) / 128)
    clean += rng.choice([0, rng.uniform(0, 1.5)]) * (clean - ndimage.gaussian_filter(clean, 1, axes=(1, 2)))
    return _jpeg(clean, int(rng.integers(65, 98))) if rng.random() < 0.7 else clean


def _spoiled(rng: Generator, clean: np.ndarray, signal_dependent_share: float) -> Shot:
    """Add noise of a random kind and level to `clean`, and process the result as an instrument might."""
    sigma = log_uniform(rng, *[(3, 60), (0.7, 4), (40, 300)][rng.choice(3, p=[0.71, 0.22, 0.07])])
    space, is_wide = clean.shape[1:], rng.random() < 0.08
    if is_wide:  # linear light over several decades, in a gradient or behind a window
        light = uneven_gain(rng, space, math.e)
        light = light > np.quantile(light, rng.uniform(0.4, 0.9)) if rng.random() < 0.4 else light
        light = log_uniform(rng, 3, 3000) ** ((light - 1.0 * light.min()) / np.ptp(1.0 * light))
        clean = (clean.clip(0) + 5) ** rng.uniform(1, 2.2) * light
        clean, sigma = (clean * (60 / np.quantile(clean, 0.3))).astype(np.float32), min(sigma, 25)
    if is_wide or rng.random() < signal_dependent_share:
        shot = _with_signal_dependent_noise(rng, clean, sigma, 60 if is_wide else max(clean.mean(), 5))
    else:
        shot = _with_noise(rng, clean, sigma)

    clean, noise = shot.clean, shot.noisy - shot.clean
    if rng.random() < (0.3 if len(space) == 2 else 0.4):
        noise, shot = _correlated(rng, noise), replace(shot, is_white=False)
    if rng.random() < 0.2:
        noise, shot = noise * uneven_gain(rng, space, log_uniform(rng, 1.4, 8)), replace(shot, by_place=True)
    if rng.random() < 0.03:  # rows with offsets of their own
        offsets = (
            rng.standard_normal((*space[:-1], 1)) * np.median(np.abs(noise)) * log_uniform(rng, 0.4, 1.5)
        )
        noise, shot = noise + offsets, replace(shot, is_white=False)
    if len(clean) > 1 and rng.random() < 0.3:  # channels with unequal gains or noise
        gains = np.exp(rng.normal(0, rng.choice([0.2, 0.8]), (len(clean), 1, 1)))
        clean, noise = clean * (gains if rng.random() < 0.4 else 1), noise * gains
    shot = replace(shot, clean=clean, noisy=clean + noise)
    if len(space) == 2 and not is_wide:
        shot = _resampled_or_compressed(rng, shot, kind=rng.random())
    return _finished(rng, shot, may_clip=not is_wide)


def _with_noise(rng: Generator, clean: np.ndarray, sigma: float, plain: bool = False) -> Shot:
    """Add white, even noise, which is Gaussian if `plain` and mostly so otherwise."""
    kind = 0 if plain else rng.random()
    noise: np.ndarray
    if kind < 0.94:
        noise = rng.standard_normal(clean.shape, np.float32)
    else:
        noise = rng.uniform(-1.73, 1.73, clean.shape) if kind < 0.97 else rng.laplace(0, 0.71, clean.shape)
    return Shot(clean, clean + sigma * noise)


def _with_signal_dependent_noise(rng: Generator, clean: np.ndarray, sigma: float, typical: float) -> Shot:
    """Add photon noise, speckle, or noise after a tone curve: about `sigma` at the `typical` brightness."""
    light, kind, noise = clean.clip(0), rng.random(), rng.standard_normal(clean.shape, np.float32)
    if kind < 0.68:
        gain = min(sigma**2 / typical, 12 * typical)
        offset = gain * typical * log_uniform(rng, 0.003, 0.8) * (rng.random() < 0.7)
        level = np.sqrt(gain * light + offset)
        if gain < typical / 50:
            noise *= level
        else:
            counts = rng.poisson(light / gain)
            counts = rng.gamma(counts + 1e-9) if rng.random() < 0.15 else counts  # as in a photomultiplier
            noise = gain * counts - light + offset**0.5 * noise
    elif kind < 0.86:
        looks = max((typical / sigma) ** 2, 1)
        level, noise = light, light * (rng.gamma(looks, 1 / looks, clean.shape) - 1)
    else:
        level = sigma * np.exp(np.interp(light, np.linspace(0, light.max() + 1, 4), rng.normal(0, 0.4, 4)))
        noise *= level
    # Only what varies from patch to patch counts.
    rows, columns = (length // 16 for length in level.shape[-2:])
    cells = np.square(level[..., : 16 * rows, : 16 * columns]).reshape(len(level), -1, 16, columns, 16)
    spread = np.log(cells.mean(axis=(0, 2, 4)) + 1e-6).std() / 2
    return Shot(light, light + noise, by_brightness=spread > _NOTABLE_SPREAD)


def _correlated(rng: Generator, noise: np.ndarray) -> np.ndarray:
    """Filter `noise` at random. Colour noise may get a spectrum and a level of its own."""
    power = random_spectrum(rng, noise.shape[1:])
    if len(noise) != 3 or rng.random() < 0.5:
        return np.array([filtered(channel, power) for channel in noise])
    colour_power = random_spectrum(rng, noise.shape[1:]) * log_uniform(rng, 0.03, 1.5)
    opponents = zip(np.tensordot(OPPONENT_COLOURS, noise, 1), (power, colour_power, colour_power))
    return np.tensordot(OPPONENT_COLOURS.T, [filtered(*pair) for pair in opponents], 1)


def _resampled_or_compressed(rng: Generator, shot: Shot, kind: float) -> Shot:
    """Return the `shot` compressed, enlarged or straightened if the random `kind` is under 0.18."""
    side = shot.clean.shape[-1]
    if kind < 0.09 and np.std(shot.noisy - shot.clean) > 4:
        shot = _clipped(shot, 0, _WHITE_LEVEL)
        return replace(shot, noisy=_jpeg(shot.noisy, int(rng.integers(60, 98))), is_white=False)
    if not 0.09 < kind < 0.18:
        return shot
    is_enlarged = kind < 0.15
    scale = 1 / rng.choice([2, log_uniform(rng, 1.15, 3)]) if is_enlarged else 1
    turn = 0 if is_enlarged else log_uniform(rng, 0.003, 0.1)
    margin, method = side * turn + 1, pick(rng, [Image.Resampling.BILINEAR, Image.Resampling.BICUBIC])
    size, matrix = (int(side - 2 * margin),) * 2, (scale, -turn, margin, turn, scale, 0)

    def resample(channels: np.ndarray) -> np.ndarray:
        planes = (Image.fromarray(plane.astype(np.float32)) for plane in channels)
        return np.array([plane.transform(size, Image.Transform.AFFINE, matrix, method) for plane in planes])

    by_place = shot.by_place or (
        0 < turn * side < 3
    )  # the interpolation smooths some places more than others
    return replace(
        shot, clean=resample(shot.clean), noisy=resample(shot.noisy), is_white=False, by_place=by_place
    )


def _clipped(shot: Shot, low: float, high: float) -> Shot:
    noisy = shot.noisy.clip(low, high)
    by_brightness = shot.by_brightness or np.mean(noisy != shot.noisy) > _NOTABLE_CLIPPED_SHARE
    return replace(shot, clean=shot.clean.clip(low, high), noisy=noisy, by_brightness=by_brightness)


def _finished(rng: Generator, shot: Shot, may_clip: bool = True) -> Shot:
    """Perhaps round and clip the `shot`, and give it hot pixels or a border, which are not noise."""
    if may_clip and rng.random() < 0.3:
        high = (
            _WHITE_LEVEL if rng.random() < 0.8 else np.quantile(shot.noisy, rng.uniform(0.5, 1)).round() + 1
        )
        shot = _clipped(replace(shot, noisy=shot.noisy.round()), 0, high)
    pair, space = np.array([shot.clean, shot.noisy], np.float32), shot.clean.shape[1:]
    if rng.random() < 0.06:
        is_hot = rng.random(pair.shape[1:] if rng.random() < 0.5 else space) < log_uniform(rng, 1e-4, 1.5e-2)
        height = np.std(pair[1] - pair[0]) * log_uniform(rng, 8, 200) * rng.uniform(0.5, 1, space)
        pair += is_hot * height * rng.choice([1, 1, np.sign(rng.standard_normal())])
    if rng.random() < 0.06:  # a field of view, with nothing beyond it
        field = uneven_gain(rng, space, 2)
        pair[..., field > np.quantile(field, rng.uniform(0.4, 0.9))] = pair.min() - rng.choice([0, 100])
    if len(space) == 2 and rng.random() < 0.5:
        pair = pair.swapaxes(-1, -2)
    return replace(shot, clean=pair[0], noisy=pair[1])
