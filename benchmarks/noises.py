"""Kinds of noise for grey pictures, colour pictures and volumes from 0 to 255.

Each takes a generator and a clean (channel, *space) array, and returns the truth and the noisy array.
"""

import io

import numpy as np
from PIL import Image
from scipy import fft, ndimage


def _white(sigma):
    return lambda rng, clean: (clean, rng.normal(clean, sigma))


def _cropped(side, sigma):
    def add(rng, clean):
        start = 100 if clean.ndim == 3 else 0
        return _white(sigma)(rng, clean[:, *[slice(start, start + side)] * (clean.ndim - 1)])

    return add


def _by_place(deviation):
    """`deviation` is a function of the squared radius, which is 1 in a corner, and of the place across."""

    def add(rng, clean):
        places = np.meshgrid(*(np.linspace(-1, 1, n) for n in clean.shape[1:]), indexing="ij")
        return clean, rng.normal(clean, deviation(np.mean(np.square(places), axis=0), places[-1]))

    return add


def _filtered(sigma, smooth):
    def add(rng, clean):
        noise = smooth(rng.standard_normal(clean.shape))
        return clean, clean + sigma / noise.std() * noise

    return add


def _ramp_filter(noise):
    radius = np.hypot(fft.fftfreq(noise.shape[-2])[:, None], fft.fftfreq(noise.shape[-1]))
    return fft.ifft2(fft.fft2(noise) * np.sqrt(radius) * np.exp(-np.square(radius / 0.25))).real


def _blurred(array, width):
    return ndimage.gaussian_filter(array, width, axes=range(1, array.ndim))


def _rotated(rng, clean):
    pair = clean, rng.normal(clean, 20)
    return [ndimage.rotate(a, 0.7, (-1, -2), order=1, reshape=False)[..., 20:276, 20:276] for a in pair]


def _enlarged(rng, clean):
    small = _blurred(clean, 0.8)[:, *[slice(0, 256, 2)] * (clean.ndim - 1)]
    return [np.array([ndimage.zoom(channel, 2) for channel in a]) for a in (small, rng.normal(small, 15))]


def _repeated(rng, clean):
    small = _blurred(clean, 1)[:, :288:3, :288:3]
    return [a.repeat(3, 1).repeat(3, 2) for a in (small, rng.normal(small, 15))]


def _zoomed(rng, clean):
    small = _blurred(clean, 1.5)[:, :320:4, :320:4]
    return [ndimage.zoom(a, (1, 4, 4)) for a in (small, rng.normal(small, 15))]


def _speckle(rng, shape, widths):
    """The power of a blurred complex field, with a mean of 1."""
    fields = ndimage.gaussian_filter(rng.standard_normal((2, *shape)), widths, axes=(-2, -1))
    return np.square(fields).mean(axis=0) / fields.var()


def _ultrasound(rng, clean):
    """The picture is a level of 0 to 40 dB. The speckle is wider across the beam than along it."""
    clean, noise = _blurred(clean, 1), 255 / 40 * 10 * np.log10(_speckle(rng, clean.shape, (0.7, 1.8)))
    return clean, clean + noise - noise.mean()


def _compressed(rng, clean):
    pixels, file = rng.normal(clean, 12).clip(0, 255).round().astype("u1"), io.BytesIO()
    Image.fromarray(np.moveaxis(pixels, 0, 2).squeeze()).save(file, "JPEG", quality=75)
    return clean, np.moveaxis(np.atleast_3d(Image.open(file)), 2, 0)


KINDS = {
    "white, 25": _white(25),
    "white, 5": _white(5),
    "white, 2, in 128²": _cropped(128, 2),
    "white, 15, in 64²": _cropped(64, 15),
    "corners 4 times": _by_place(lambda squared_radius, _: 8 + 24 * squared_radius),
    "centre 3 times": _by_place(lambda squared_radius, _: 8 + 16 * np.exp(-6 * squared_radius)),
    "left to right": _by_place(lambda _, across: 20 + 15 * across),
    "rotated": _rotated,
    "along the scan": _filtered(15, lambda noise: ndimage.gaussian_filter1d(noise, 2)),
    "back-projected": _filtered(15, _ramp_filter),
    "blurred": _filtered(12, lambda noise: _blurred(noise, 1.2)),
    "enlarged": _enlarged,
    "JPEG 75": _compressed,
    "Poisson, peak 20": lambda rng, clean: (clean, rng.poisson(clean * 20 / 255) * 255 / 20),
    "speckle": lambda rng, clean: (clean, clean * rng.gamma(12, 1 / 12, clean.shape)),
}
ONLY_FOR_PICTURES = {"rotated", "JPEG 75"}
COARSE_KINDS = {
    "coarse speckle": lambda rng, clean: (clean, clean * _speckle(rng, clean.shape, 1)),
    "ultrasound": _ultrasound,
    "pixels repeated 3 times": _repeated,
    "enlarged 4 times": _zoomed,
    "median-filtered": lambda rng, clean: [
        ndimage.median_filter(a, (1, 3, 3)) for a in (clean, rng.normal(clean, 25))
    ],
    "grain without colour": lambda rng, clean: (
        clean,
        clean + _blurred(rng.normal(0, 25, clean[:1].shape), 0.6),
    ),
}


def pairs(kind, pictures):
    """The truth and the noisy array for each picture, which has a seed of its own."""
    add = (KINDS | COARSE_KINDS)[kind]
    drawn = (add(np.random.default_rng(seed), clean) for seed, clean in enumerate(pictures))
    return [[np.asarray(array, "f4") for array in pair] for pair in drawn]
