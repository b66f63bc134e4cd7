"""Whether `deblur` without a PSF knows when it has failed."""

import warnings

import numpy as np
from blurs import printed_page, shake
from common import main, read, table
from deblurring_unknown import at_best_shift, greys, photographed, timed
from PIL import Image
from skimage import data as samples

from denoise import deblur

SIDE = 320  # pixels, at most
BUILDINGS = "bsd/126007", "bsd/223061", "bsd/351093", "bsd/101087", "set12/02", "set12/10"


def deblurred(image):
    """The result, whether there was a warning, and the seconds taken."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, seconds = timed(lambda: deblur(image))
    return result, bool(caught), seconds


def grey(picture):
    return np.asarray(Image.fromarray(picture).convert("L"), float)


def shakes(folder, first_seed=6000):
    """Shakes of 7 to 27 pixels, with noise of 1 to 3 grey levels. None was used to design the check."""
    names = "camera", "chelsea", "coins", "rocket", "immunohistochemistry", "cell", "grass", "moon"
    scenes = {
        "photographs": greys(folder, "bsd") + [grey(getattr(samples, name)()) for name in names],
        "buildings": [grey(read(folder / f"{name}.png")) for name in BUILDINGS] * 2,
        "print": [grey(samples.page()), grey(samples.text())] * 2
        + [printed_page(SIDE, first_seed + i) for i in range(12)],
    }
    runs = []
    for kind, scene in ((name, each) for name, group in scenes.items() for each in group):
        rng = np.random.default_rng(seed := first_seed + len(runs))
        top, left = (rng.integers(max(n - SIDE, 0) + 1) for n in scene.shape)
        psf, sigma = shake(rng.integers(7, 28), seed), rng.uniform(1, 3)
        data, truth = photographed(scene[top : top + SIDE, left : left + SIDE], psf, sigma, seed)
        result, warned, seconds = deblurred(data)
        is_unchanged = np.array_equal(result, data)
        gain = 0.0 if is_unchanged else at_best_shift(truth, result, 15) - at_best_shift(truth, data, 15)
        runs.append((kind, gain, warned, is_unchanged, seconds))

    def row(name, chosen):
        gains, warned, unchanged, seconds = map(np.array, zip(*(run[1:] for run in chosen)))
        bands = gains < 1.5, (gains >= 1.5) & (gains <= 4), gains > 4
        counts = [f"{warned[band].sum()} of {band.sum()}" for band in bands]
        return [name, len(gains), gains.mean(), gains.min(), unchanged.sum(), *counts, np.median(seconds)]

    header = ["Scenes", "Count", "Mean gain", "Least", "Left as they are", "Warn, gaining under 1.5 dB"]
    rows = [row(kind, [run for run in runs if run[0] == kind]) for kind in scenes]
    table([*header, "1.5 to 4", "Over 4", "Median seconds"], [*rows, row("all", runs)])


def real(folder):
    """Photographs whose blur is not known."""

    def row(path):
        result, warned, seconds = deblurred(picture := read(path))
        return [
            path.name,
            "yes" if warned else "no",
            "no" if np.array_equal(result, picture) else "yes",
            seconds,
        ]

    table(["Picture", "Warns", "Deblurred", "Seconds"], map(row, sorted(folder.glob("blurred/*"))))


if __name__ == "__main__":
    main(__doc__, shakes, real)
