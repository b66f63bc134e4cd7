"""Made-up camera shake, made-up print, and made-up specimens for a microscope."""

import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage


def shake(length, seed):
    """The path of a hand that drifts and trembles, `length` pixels across, and softened by a lens."""
    rng = np.random.default_rng(seed)
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(2, 3000)), 120, mode="wrap")[:, :1000]
    path = np.cumsum(velocity + 0.3 * velocity.std() * rng.normal(size=(2, 1)), axis=1)
    path -= path.mean(axis=1, keepdims=True)
    path *= length / np.ptp(path, axis=1).max()
    reach = int(np.abs(path).max()) + 3
    fine = np.histogram2d(*path, bins=3 * (2 * reach + 1), range=[(-reach - 0.5, reach + 0.5)] * 2)[0]
    kernel = ndimage.gaussian_filter(fine, 1.2).reshape(2 * reach + 1, 3, -1, 3).sum(axis=(1, 3))
    return kernel / kernel.sum()


def printed_page(side, seed):
    """Lines of random words, in type of 10 to 28 pixels, as a camera would see them on grey paper."""
    rng = np.random.default_rng(seed)
    size, family = rng.uniform(10, 28), rng.choice(["DejaVu Sans", "DejaVu Serif", "STIXGeneral"])
    font = ImageFont.truetype(font_manager.findfont(str(family)), round(2 * size))
    letters = list("eeeetttaaooiinnsshrrdlcumwfgypbvk" + " " * 7)
    page = Image.new("L", (2 * side, 2 * side))
    for top in np.arange(0, 2 * side, 2 * size * rng.uniform(1.2, 1.7)):
        ImageDraw.Draw(page).text((rng.uniform(0, 40), top), "".join(rng.choice(letters, side)), 255, font)
    ink = np.asarray(page.rotate(rng.normal(0, 2), Image.BICUBIC).reduce(2)) / 255
    paper = rng.uniform(190, 240) - rng.uniform(0, 40) * np.linspace(0, 1, side)
    return paper * (1 - rng.uniform(0.7, 0.95) * ink)


def specimen(kind, shape, aspect, seed):
    """Filaments, spots or shells, up to 1 bright. A voxel is `aspect` times as deep as it is wide."""
    rng, size = np.random.default_rng(seed), np.multiply(shape, (aspect, 1, 1))
    volume, share = np.zeros(shape, np.float32), np.prod(shape) / 500_000

    def mark(points, brightness):
        index = np.rint(points / (aspect, 1, 1)).astype(int)
        index = index[((index >= 0) & (index < shape)).all(axis=1)]
        np.add.at(volume, tuple(index.T), brightness)

    def inside():
        return size * rng.uniform((0.2, 0, 0), (0.8, 1, 1))

    for _ in range(round(share * {"filaments": 14, "spots": 120, "shells": 9}[kind]) or 1):
        if kind == "filaments":
            heading = ndimage.gaussian_filter1d(rng.normal(size=(600, 3)), 60, axis=0) * (0.3, 1, 1)
            heading += 0.07 * rng.normal(size=3) * (0.2, 1, 1)
            points = inside() + np.cumsum(
                heading / np.linalg.norm(heading, axis=1, keepdims=True) / 4, axis=0
            )
        elif kind == "spots":
            points = inside()[None]
        else:
            radius = rng.uniform(6, 14)
            points = rng.normal(size=(int(300 * radius**2), 3))
            points = inside() + radius * points / np.linalg.norm(points, axis=1, keepdims=True)
        mark(points, rng.uniform(0.4, 1))
    volume = ndimage.gaussian_filter(volume, (max(0.9 / aspect, 0.5), 0.9, 0.9))
    return volume / volume.max()


def bodies(shape, seed):
    """Solid, mottled bodies some tens of voxels wide, as nuclei are, about 1 bright."""
    noise = np.random.default_rng(seed).standard_normal((2, *shape), np.float32)
    outline = ndimage.gaussian_filter(noise[0], (7, 14, 14), mode="wrap")
    texture = ndimage.gaussian_filter(noise[1], (1, 2, 2), mode="wrap")
    return (outline > 0.7 * outline.std()) * (1 + 0.3 * texture / texture.std()).clip(0)
