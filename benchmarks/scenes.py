"""Made-up clean pictures from 0 to 255, whose detail is easily taken for noise."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

SCENES = {}
_PROSE = "noise is what remains when all that we can name has been taken from a picture, 10.5 of 734."


def scene(name, side=256, seed=0):
    y, x = np.indices((side, side), float)
    return np.asarray(SCENES[name](y, x, np.random.default_rng(seed)), np.float32)


def _listed(function):
    SCENES[function.__name__] = function
    return function


def _field(rng, shape, width):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return field / field.std()


def _tone(y, x):
    """A photograph, from 0 to 1."""
    return ndimage.map_coordinates(data.camera() / 255, [y * 511 / y.max(), x * 511 / x.max()], order=1)


def _write(rng, shape, size, leading=1.3):
    """The share of each pixel that is inked."""
    page, font = Image.new("L", shape[::-1]), ImageFont.load_default(size)
    for top in range(0, shape[0], round(leading * size)):
        ImageDraw.Draw(page).text((2, top), " ".join(rng.choice(_PROSE.split(), shape[1] // size)), 255, font)
    return np.asarray(page) / 255


def _points(rng, shape, density, width, spread=0.0):
    points = (rng.random(shape) < density) * np.exp(spread * rng.standard_normal(shape))
    return ndimage.gaussian_filter(points, width) * 2 * np.pi * width**2


@_listed
def tiny_text(y, x, rng):
    return 255 - 255 * _write(rng, y.shape, 8, 1.1)


@_listed
def text(y, x, rng):
    return 250 - 230 * _write(rng, y.shape, 13)


@_listed
def terminal(y, x, rng):
    return 24 + _write(rng, y.shape, 11, 1.2)[..., None] * [90, 220, 120]


@_listed
def screenshot(y, x, rng):
    panels = np.where((x < 0.3 * x.max())[..., None], [40, 44, 60], [250, 250, 245])
    picture = panels + (255 - 2 * panels) * _write(rng, y.shape, 12, 1.6)[..., None]
    photo = (x > 0.6 * x.max()) & (y > 0.55 * y.max())
    return np.where(photo[..., None], 255 * _tone(y, x)[..., None] * [1, 0.9, 0.7], picture)


@_listed
def scan(y, x, rng):
    return 225 + 4 * _field(rng, y.shape, 30) - 180 * ndimage.gaussian_filter(_write(rng, y.shape, 17), 0.7)


@_listed
def line_art(y, x, rng):
    page = Image.new("L", y.shape, 255)
    for _ in range(len(y) // 4):
        left, top, size = rng.integers(-30, len(y), 3)
        ImageDraw.Draw(page).ellipse((left, top, left + size + 31, top + size // 2 + 20), outline=0)
    return page


@_listed
def hatching(y, x, rng):
    tone = _tone(y, x)
    return 255 * ~(((x + y) % 4 == 0) | ((x - y) % 4 == 0) & (tone < 0.65) | (y % 3 == 0) & (tone < 0.3))


@_listed
def contours(y, x, rng):
    return 235 - 190 * np.cos(9 * _field(rng, y.shape, 16)) ** 12


@_listed
def halftone(y, x, rng):
    screen = 0.5 + (np.cos(1.0 * (x + y)) + np.cos(1.0 * (x - y))) / 4
    return ndimage.gaussian_filter(255.0 * (_tone(y, x) > screen), 0.45)


@_listed
def dither(y, x, rng):
    return Image.fromarray((255 * _tone(y, x)).astype("u1")).convert("1").convert("L")


@_listed
def qr_code(y, x, rng):
    return 30 + 200 * (rng.random(y.shape) < 0.5)[y.astype(int) // 3, x.astype(int) // 3]


@_listed
def bar_code(y, x, rng):
    return ndimage.gaussian_filter(20.0 + 220 * (rng.random(len(x)) < 0.5)[x.astype(int) // 2], 0.6)


@_listed
def pixel_art(y, x, rng):
    return rng.integers(256, size=(12, 3))[rng.integers(12, size=y.shape)][
        y.astype(int) // 4, x.astype(int) // 4
    ]


@_listed
def checkerboard(y, x, rng):
    return 100 + 40 * ((x + y) % 2)


@_listed
def fabric(y, x, rng):
    warp, weft = (np.cos(1.4 * (at + 1.5 * _field(rng, y.shape, 14))) for at in (y, x))
    return (120 + 25 * _field(rng, y.shape, 25)) * (1 + 0.2 * warp * weft + 0.1 * warp)


@_listed
def stripes(y, x, rng):
    return 128 + 50 * np.sin(2.1 * (0.8 * x + 0.6 * y))


@_listed
def fingerprint(y, x, rng):
    return 128 + 80 * np.tanh(2 * np.sin(0.9 * np.hypot(y - 40, x - 90) + 3 * _field(rng, y.shape, 18)))


@_listed
def lattice(y, x, rng):
    return 110 + 18 * sum(np.cos(1.25 * (x * np.cos(a) + y * np.sin(a))) for a in (0.4, 1.45, 2.5))


@_listed
def zone_plate(y, x, rng):
    return 128 + 90 * np.cos(((x - x.mean()) ** 2 + (y - y.mean()) ** 2) * 2 / len(y))


@_listed
def dense_nuclei(y, x, rng):
    centres = (rng.random(y.shape) < 0.012) | (x + y == 0)
    distance, nearest = ndimage.distance_transform_edt(~centres, return_indices=True)
    nuclei = rng.uniform(90, 200, y.shape)[*nearest] * (distance < 3.6) * (1 + 0.15 * _field(rng, y.shape, 1))
    return 20 + ndimage.gaussian_filter(nuclei, 0.8)


@_listed
def epithelium(y, x, rng):
    """Cells packed in rows."""
    rows, columns = ((at + 1.2 * _field(rng, y.shape, 4)) / 10 for at in (y, x))
    tones = rng.uniform(80, 200, y.shape)[rows.astype(int), columns.astype(int)]
    return 25 + ndimage.gaussian_filter(tones * (np.hypot(rows % 1 - 0.5, columns % 1 - 0.5) < 0.42), 0.9)


@_listed
def canvas(y, x, rng):
    return 140 + 18 * (_field(rng, y.shape, (0.5, 8)) + _field(rng, y.shape, (8, 0.5)))


@_listed
def plaid(y, x, rng):
    threads = rng.uniform(40, 210, (len(y), 3))
    return threads[np.where((x + y) % 2, x // 12, y // 12 + 50).astype(int)]


@_listed
def crowded_spots(y, x, rng):
    return 15 + 55 * _points(rng, y.shape, 0.04, 1.1)


@_listed
def star_field(y, x, rng):
    return (30 + 45 * _points(rng, y.shape, 0.002, 1.2, spread=1)).clip(0, 255)


@_listed
def filaments(y, x, rng):
    return 20 + sum(70 * np.exp(-((_field(rng, y.shape, 7) / 0.13) ** 2)) for _ in range(3))


@_listed
def clouds(y, x, rng):
    return 128 + sum(4 * width**0.5 * _field(rng, y.shape, width) for width in (1, 2, 4, 8, 16, 32))


@_listed
def ramp(y, x, rng):
    return np.dstack([x, y, x[:, ::-1]]) * 255 / x.max()


@_listed
def blank(y, x, rng):
    return np.full_like(y, 128)
