"""Quality, speed and memory of `restore`, beside `tikhonov` and scikit-image."""

import time
import tracemalloc
import warnings

import numpy as np
from common import best_time, main, psnr, read, table
from skimage import restoration, transform

from denoise import restore
from inverse import tikhonov
from inverse.operators import Downsample, Fourier, Mask, Radon

SHAPE, ANGLES = (256, 256), np.arange(40) * 4.5
warnings.simplefilter("ignore", UserWarning)


def problems(folder):
    """For each problem's name, its operator, its pictures, and the deviation of its noise."""
    greys = [read(path).astype("f4") for path in sorted(folder.glob("set12/0[1-7].png"))]
    colours = [read(path)[:256, :256].astype("f4") for path in sorted(folder.glob("bsd/*.png"))[:6]]
    rng, frequency = np.random.default_rng(0), np.abs(np.fft.fftfreq(256) * 256)
    lines = frequency <= 6
    lines[rng.choice(256, 64, False, (chance := 1 / (100 + frequency**2)) / chance.sum())] = True
    bell, (rows, columns, colour) = np.exp(-(np.arange(-3, 4) ** 2) / 2), np.indices((*SHAPE, 3))
    return {
        "80% missing": (Mask(rng.random(SHAPE) < 0.2), greys, 2),
        "Half the size": (Downsample(SHAPE, 2, np.outer(bell, bell) / bell.sum() ** 2), greys, 2),
        "40 projections": (Radon(SHAPE, ANGLES, circle=False), greys, 50),
        "A quarter of k-space": (Fourier(np.repeat(lines[:, None], 256, 1)), greys, 2),
        "Bayer mosaic": (Mask(rows % 2 + columns % 2 == colour), colours, 2),
    }


def measured(operator, truth, sigma, seed):
    exact, rng = operator @ truth, np.random.default_rng(seed)
    noise = rng.normal(0, sigma, (2, *exact.shape)).astype("f4")
    return exact + (noise[0] + 1j * noise[1] if operator.is_complex else noise[0])


def by_tikhonov(data, operator, sigma):
    if len(operator.input_shape) == 3:
        return np.dstack([by_tikhonov(data[..., c], Mask(operator.keep[..., c]), sigma) for c in range(3)])
    return tikhonov(data, operator=operator, sigma=sigma, tol=3e-3).x


def scores(folder, factor, count):
    def row(name, operator, pictures, sigma):
        found, sigma = [], factor * sigma
        for seed, truth in enumerate(pictures[:count]):
            data, start = measured(operator, truth, sigma, seed), time.process_time()
            result, seconds = restore(data, operator, sigma=sigma), time.process_time() - start
            results = by_tikhonov(data, operator, sigma), result, restore(data, operator)
            found.append([*(psnr(truth, each) for each in results), seconds])
        return [name, sigma, *np.mean(found, 0)[:3], np.median(found, 0)[3]]

    header = ["Problem", "σ", "`tikhonov`", "`restore`", "Without `sigma`", "Processor seconds"]
    table(header, (row(name, *problem) for name, problem in problems(folder).items()))


def quality(folder):
    scores(folder, 1, 7)


def noisy(folder):
    """Ten times the noise, on the first three pictures."""
    scores(folder, 10, 3)


def scaled(folder):
    """The largest change in PSNR when the operator is scaled by 1e±4."""

    def row(name, operator, pictures, sigma):
        data, matrix = measured(operator, pictures[0], sigma, 0).ravel(), operator.to_scipy()
        plain, *others = (restore(s * data, s * matrix, shape=operator.input_shape) for s in (1, 1e-4, 1e4))
        changes = [abs(psnr(pictures[0], other) - psnr(pictures[0], plain)) for other in others]
        return [name, f"{max(changes):.4f}"]

    table(["Problem", "Change, dB"], (row(name, *problem) for name, problem in problems(folder).items()))


def biharmonic(data, operator):
    return [restoration.inpaint_biharmonic(data, ~operator.keep)]


def sart(data, _):
    """Each of ten sweeps. The result is as wide as the detector."""
    image, first = None, len(data) // 2 - SHAPE[0] // 2
    for _ in range(10):
        image = transform.iradon_sart(data.astype(float), ANGLES, image=image)
        yield image[first : first + SHAPE[0], first : first + SHAPE[1]].copy()


def peers(folder):
    """SART stops at its best sweep, which is chosen with the truth in hand."""

    def row(name, peer):
        (operator, pictures, sigma), found = problems(folder)[name], []
        for seed, truth in enumerate(pictures):
            data = measured(operator, truth, sigma, seed)
            theirs = max(psnr(truth, result) for result in peer(data, operator))
            found.append([theirs, psnr(truth, restore(data, operator, sigma=sigma))])
        return [name, peer.__name__, *np.mean(found, 0), np.diff(found).mean(), np.diff(found).min()]

    rows = (row(*each) for each in (("80% missing", biharmonic), ("40 projections", sart)))
    table(["Problem", "Peer", "Its PSNR", "`restore`", "Lead", "Least lead"], rows)


def size(folder):
    """Inpainting of 70%, without `sigma`. Copies are of the float32 image, at the peak of all allocations."""
    picture, head = read(folder / "set12/08.png"), read(folder / "volumes/ch2.tif")

    def row(truth):
        operator = Mask(np.random.default_rng(0).random(truth.shape) < 0.3)
        data = measured(operator, truth.astype("f4"), 2, 0)
        restore(data, operator, max_iter=1)
        seconds = best_time(lambda: restore(data, operator), 1)
        tracemalloc.start()
        restore(data, operator, max_iter=6)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return [" × ".join(map(str, truth.shape)), seconds, 1e6 * seconds / truth.size, peak / data.nbytes]

    arrays = picture[:256, :256], picture, np.tile(picture, (2, 2)), head[60:124, 60:124, 60:124]
    table(["Array", "Seconds", "µs a pixel", "Copies"], map(row, (*arrays, head[26:154, 40:168, 26:154])))


if __name__ == "__main__":
    main(__doc__, quality, noisy, scaled, peers, size)
