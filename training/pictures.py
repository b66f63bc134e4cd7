"""Clean pictures, as (3, rows, columns) from 0 to 255: photographs, and synthetic kinds that those lack."""

import string
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import get_data_path
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from .draws import log_uniform, smooth_field

SIDE = 192
_OVERSAMPLING = 3  # drawings are made this much larger, and shrunk, for smooth edges
_FONTS = sorted(Path(get_data_path(), "fonts/ttf").glob("DejaVuS[ae][nr][si]*.ttf"))
_FONTS = [font for font in _FONTS if "Display" not in font.name]  # those hold no letters


def _channels_first(picture: Image.Image) -> np.ndarray:
    return np.moveaxis(np.asarray(picture, np.float32), 2, 0)


def resized(channels: np.ndarray, factor: float) -> np.ndarray:
    size = [round(length * factor) for length in channels.shape[:0:-1]]
    planes = (Image.fromarray(plane.astype(np.float32)) for plane in channels)
    return np.array([plane.resize(size, Image.Resampling.LANCZOS) for plane in planes])


def photographs(folder: Path, set_aside: bool = False) -> list[np.ndarray]:
    """Load each photograph at four sizes, as shrinking sharpens a picture and hides its own noise.

    Every eleventh is left out, and `set_aside` loads those instead.
    """
    paths = [path for n, path in enumerate(sorted(folder.glob("*.png"))) if (n % 11 == 5) == set_aside]
    pictures = [_channels_first(Image.open(path).convert("RGB")) for path in paths]
    return [resized(picture, factor).clip(0, 255) for picture in pictures for factor in (1, 0.8, 0.63, 0.5)]


def retouched(rng: Generator, photograph: np.ndarray) -> np.ndarray:
    """Return `photograph` turned and shrunk, with other tones and colours, and perhaps sharpened.

    There are few photographs, and without such variants a network learns them by heart.
    """
    margin = max(photograph.shape) // 4
    padded = np.pad(photograph.round().astype(np.uint8), [(0, 0), *[(margin, margin)] * 2], "reflect")
    turned = Image.fromarray(np.moveaxis(padded, 0, 2)).rotate(rng.uniform(0, 90), Image.Resampling.BICUBIC)
    picture = resized(_channels_first(turned)[:, margin:-margin, margin:-margin], rng.uniform(0.35, 0.8))
    picture = 255 * (picture.clip(0, 255) / 255) ** log_uniform(rng, 0.7, 1.4)
    picture += rng.uniform(-0.4, 0.3) * (picture - picture.mean(axis=0))
    if rng.random() < 0.35:
        picture += rng.uniform(0.2, 1) * (picture - ndimage.gaussian_filter(picture, 1, axes=(1, 2)))
    return picture.clip(0, 255)


def random_grey(rng: Generator, picture: np.ndarray) -> np.ndarray:
    """Return a random mixture of the channels, as (1, rows, columns)."""
    return np.einsum("c,c...->...", rng.dirichlet([1, 2, 1]).astype(np.float32), picture)[None]


def _random_colour(rng: Generator) -> tuple[int, ...]:
    """Return a random colour. Most are near grey, as colours in the world are."""
    return tuple((rng.uniform(0, 255) + rng.normal(0, log_uniform(rng, 8, 90), 3)).clip(0, 255).astype(int))


def _tinted(rng: Generator, shade: np.ndarray) -> np.ndarray:
    """Colour `shade`, which runs from 0 to 1, between two random colours or from black to white."""
    dark, light = (
        (_random_colour(rng), _random_colour(rng)) if rng.random() < 0.6 else ((0, 0, 0), (255, 255, 255))
    )
    return np.reshape(dark, (3, 1, 1)) + np.subtract(light, dark).reshape(3, 1, 1) * shade


def text(rng: Generator) -> np.ndarray:
    """Draw a page of random letters."""
    page, y = Image.new("L", (SIDE, SIDE), 255), 0.0
    draw, size = ImageDraw.Draw(page), log_uniform(rng, 7, 32)
    draw.fontmode = "1" if rng.random() < 0.15 else "L"
    font = ImageFont.truetype(_FONTS[rng.integers(len(_FONTS))], size)
    letters = list(4 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 24 * " " + ".,-()")
    while y < SIDE:
        draw.text((rng.uniform(-5, 12), y), "".join(rng.choice(letters, 50)), 0, font)
        y += size * rng.uniform(1.1, 1.7)
    shade = ndimage.gaussian_filter(np.asarray(page) / 255, rng.choice([0, 0, 0.5, 0.8]))
    return _tinted(rng, shade if rng.random() < 0.8 else 1 - shade)


def drawing(rng: Generator) -> np.ndarray:
    """Draw lines, boxes and ellipses in flat colours."""
    oversampling = _OVERSAMPLING if rng.random() < 0.7 else 1
    canvas = Image.new("RGB", (oversampling * SIDE,) * 2, _random_colour(rng))
    draw = ImageDraw.Draw(canvas)
    for _ in range(int(log_uniform(rng, 8, 120))):
        corner = oversampling * rng.integers(-30, SIDE, 2)
        box = [*corner, *(corner + oversampling * rng.integers(2, 120, 2))]
        width, fill = max(round(oversampling * log_uniform(rng, 0.6, 4)), 1), _random_colour(rng)
        if rng.random() < 0.5:
            draw.line(list(oversampling * rng.uniform(0, SIDE, 4)), fill, width)
        else:
            shape = draw.rectangle if rng.random() < 0.5 else draw.ellipse
            shape(box, _random_colour(rng) if rng.random() < 0.4 else None, fill, width)
    return _channels_first(canvas.reduce(oversampling))


def dead_leaves(rng: Generator) -> np.ndarray:
    """Draw shapes of all sizes that hide each other, which gives the edge statistics of photographs."""
    canvas = Image.new("RGB", (_OVERSAMPLING * SIDE,) * 2)
    min_radius = _OVERSAMPLING * log_uniform(rng, 1.5, 10)
    draw, base, spread = ImageDraw.Draw(canvas), np.array(_random_colour(rng)), log_uniform(rng, 15, 70)
    count = int(2 * (_OVERSAMPLING * SIDE / min_radius) ** 2 / 10)
    colours = (base + rng.normal(0, spread, (count, 1)) + rng.normal(0, spread / 4, (count, 3))).clip(0, 255)
    radii = np.minimum(min_radius / np.sqrt(1 - rng.random(count)), _OVERSAMPLING * SIDE / 3)
    for colour, radius in zip(colours.astype(int).tolist(), radii.tolist()):
        circle = (*rng.uniform(0, _OVERSAMPLING * SIDE, 2).tolist(), radius)
        draw.regular_polygon(circle, int(rng.choice([3, 4, 24])), rng.uniform(0, 360), tuple(colour))
    picture = _channels_first(canvas.reduce(_OVERSAMPLING))
    grain = rng.uniform(0, 6) * smooth_field(rng, (SIDE, SIDE), log_uniform(rng, 0.5, 6))
    return ndimage.gaussian_filter(picture, rng.uniform(0, 0.8), axes=(1, 2)) + grain


def pattern(rng: Generator) -> np.ndarray:
    """Draw stripes, lattices, weaves or halftone screens, straight or warped, over a part of the picture."""
    places = np.indices((SIDE, SIDE)) + rng.choice([0, 1, 3]) * smooth_field(
        rng, (2, SIDE, SIDE), (0, 25, 25)
    )
    count, period = rng.integers(1, 4), log_uniform(rng, 2, rng.choice([3, 20], p=[0.25, 0.75]))
    angles = rng.choice([0, rng.uniform(0, np.pi)], p=[0.25, 0.75]) + np.pi * np.arange(count) / count
    waves: Any = sum(
        np.cos(2 * np.pi / period * (np.cos(a) * places[0] + np.sin(a) * places[1])) for a in angles
    )
    if rng.random() < 0.5 and period > 3.5:
        waves = np.tanh(rng.uniform(1, 4) * (waves + rng.uniform(0, 1) * smooth_field(rng, waves.shape, 14)))
    envelope = np.tanh(log_uniform(rng, 0.5, 40) * (smooth_field(rng, waves.shape, 22) + rng.uniform(0, 2)))
    return _tinted(rng, 0.5 + log_uniform(rng, 0.08, 0.25) * (1 + envelope) * waves / np.abs(waves).max())


def squares(rng: Generator) -> np.ndarray:
    """Draw a bar code, a QR code, a checkerboard, pixel art, or two drawings interleaved pixel by pixel."""
    if rng.random() < 0.25:
        return np.where(np.indices((SIDE, SIDE)).sum(0) % 2, drawing(rng), drawing(rng))
    cells = (rng.random((SIDE, SIDE)) < 0.5, np.indices((SIDE, SIDE)).sum(0) % 2, rng.random((SIDE, 1)) < 0.5)
    zoom = rng.integers(1, 9)
    shade = np.broadcast_to(cells[rng.integers(3)], (SIDE, SIDE)).repeat(zoom, 0).repeat(zoom, 1)
    return _tinted(rng, ndimage.gaussian_filter(1.0 * shade[:SIDE, :SIDE], rng.choice([0, 0.6])))


def engraving(rng: Generator) -> np.ndarray:
    """Draw shading in black and white alone: by error diffusion, or by rulings a pixel or two wide."""
    tone = 0.5 + 0.5 * np.tanh(rng.normal(0, 0.5) + smooth_field(rng, (SIDE, SIDE), log_uniform(rng, 4, 30)))
    if rng.random() < 0.4:
        paper = np.asarray(Image.fromarray((255 * tone).astype(np.uint8)).convert("1"))
    else:
        paper = np.ones(tone.shape, bool)
        for darkness in rng.uniform(0.3, 1.1, rng.integers(1, 4)):
            across = np.tensordot(
                [(0, 1), (1, 0), (1, 1), (1, -1), (1, 2)][rng.integers(5)], np.indices(tone.shape), 1
            )
            paper &= (across % rng.integers(3, 9) >= rng.integers(1, 3)) | (tone > darkness)
    return _tinted(rng, ndimage.gaussian_filter(1.0 * paper, rng.choice([0, 0, 0.5])))


def texture(rng: Generator) -> np.ndarray:
    """Draw clouds with detail at all scales, smooth mottling, or fibres in one or two directions."""
    kind = rng.random()
    if kind < 0.5:
        finest, slope = log_uniform(rng, 0.7, 3), rng.uniform(0.1, 1)
        layers = [2 ** (slope * n) * smooth_field(rng, (SIDE, SIDE), finest * 2**n) for n in range(5)]
    elif kind < 0.65:
        layers = [smooth_field(rng, (SIDE, SIDE), log_uniform(rng, 1.8, 6))]
    else:
        widths = log_uniform(rng, 0.3, 1.5), log_uniform(rng, 5, 16)
        layers = [smooth_field(rng, (SIDE, SIDE), w) for w in (widths, widths[::-1])[: rng.integers(1, 3)]]
    field = np.sum(layers, axis=0)
    return _tinted(rng, 0.5 + log_uniform(rng, 0.06, 0.2) * field / field.std())


def pebbles(rng: Generator) -> np.ndarray:
    """Draw rough, rounded bodies that fill the picture and are lit from one side: gravel, scales or bark."""
    size, shape = log_uniform(rng, 3, 16), (SIDE, SIDE)
    nearest = ndimage.distance_transform_edt(rng.random(shape) > size**-2, None, False, True)
    tones = rng.uniform(rng.uniform(0.2, 0.9), 1, shape)[*nearest]
    height = np.sqrt(ndimage.distance_transform_edt(ndimage.morphological_gradient(tones, 2) == 0))
    height = height + rng.uniform(0, 0.3) * smooth_field(rng, shape, log_uniform(rng, 0.5, 2))
    light = np.tensordot(rng.normal(0, 0.25, 2), np.gradient(height), 1)
    shade = tones * (0.9 + light - rng.uniform(0.2, 0.8) * np.exp(-height))
    return _tinted(rng, ndimage.gaussian_filter(shade, rng.uniform(0.3, 1.1)).clip(0, 1))


def blades(rng: Generator) -> np.ndarray:
    """Draw a heap of thin strokes that hide each other: grass, fur, straw or twigs."""
    canvas, length = Image.new("L", (_OVERSAMPLING * SIDE,) * 2), log_uniform(rng, 4, 40)
    draw, width = ImageDraw.Draw(canvas), log_uniform(rng, 0.6, 3)
    count = int(2 * SIDE**2 / (length * width))
    starts = rng.uniform(-10, SIDE + 10, (count, 2))
    angles = rng.uniform(0, np.pi) + rng.normal(0, log_uniform(rng, 0.2, 3), count)
    ends = starts + length * rng.uniform(0.3, 1.7, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    tones = 255 * np.linspace(0.3, 1, count) * rng.uniform(0.4, 1, count)  # The deeper ones lie in shadow.
    for line, tone in zip((_OVERSAMPLING * np.c_[starts, ends]).tolist(), tones.tolist()):
        draw.line(line, int(tone), round(_OVERSAMPLING * width))
    shade = np.asarray(canvas.reduce(_OVERSAMPLING)) / 255
    return _tinted(rng, ndimage.gaussian_filter(shade, rng.uniform(0, 0.9)))


def ridges(rng: Generator) -> np.ndarray:
    """Draw the level lines of a smooth field, as in fringes, fingerprints, wood grain and maps."""
    phase = smooth_field(rng, (SIDE, SIDE), log_uniform(rng, 10, 60))
    phase *= log_uniform(rng, 0.25, 1.5) / np.hypot(*np.gradient(phase)).mean()
    return _tinted(rng, (0.5 + 0.5 * np.cos(phase)) ** rng.choice([1, log_uniform(rng, 1, 8)]))


def glints(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return a few points, from tens to thousands of deviations high, like stars, beads or radar targets."""
    points = np.zeros(shape)
    for _ in range(rng.integers(1, 4)):
        points[*rng.integers(shape)] = log_uniform(rng, 30, 3000)
    return ndimage.gaussian_filter(points, rng.uniform(0.2, 1.5))


def shading(rng: Generator) -> np.ndarray:
    """Draw a blank or nearly blank picture, which teaches the network to make pure noise flat."""
    return _tinted(rng, 0.5 + rng.choice([0, 0.02, 0.15]) * smooth_field(rng, (SIDE, SIDE), 30))


def graphics(rng: Generator, count: int) -> list[np.ndarray]:
    """Return `count` synthetic pictures, taking the kinds in turn."""
    kinds = (
        text,
        text,
        drawing,
        dead_leaves,
        dead_leaves,
        pattern,
        pattern,
        pattern,
        engraving,
        squares,
        shading,
        texture,
        ridges,
        pebbles,
        blades,
    )
    return [kinds[index % len(kinds)](rng).astype(np.float32) for index in range(count)]
