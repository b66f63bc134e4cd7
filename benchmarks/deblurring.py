"""Quality and speed of `deblur` with no parameters, beside scikit-image and PyLops tuned with the truth."""

import time

import numpy as np
from common import best_time, main, psnr, read, table
from scipy import ndimage, signal
from skimage import restoration

from denoise import Deblurrer, deblur

NOISE = (0.5, 1, 3)  # per cent of 255


def wiener(data, psf, score):
    """The best score over the balance and the padding."""
    pad, best = 2 * max(psf.shape), 0
    for mode in ("edge", "symmetric"):
        padded = np.pad(data, pad, mode).astype(np.float32)
        for balance in np.geomspace(3e-4, 1, 15):
            best = max(best, score(restoration.wiener(padded, psf, balance, clip=False)[pad:-pad, pad:-pad]))
    return best


def richardson_lucy(data, psf, score):
    """The best score over the number of iterations, which is raised for as long as that helps."""
    pad, scores = 2 * max(psf.shape), [0]
    padded = np.pad(data.clip(0), pad, "edge").astype(np.float32)
    for count in (2, 3, 5, 8, 12, 18, 27, 40, 60, 90, 135):
        result = restoration.richardson_lucy(padded, psf.astype(np.float32), count, clip=False)
        scores.append(score(result[pad:-pad, pad:-pad]))
        if scores[-1] < scores[-2]:
            break
    return max(scores)


def best_strength(data, psf, score):
    """The default's score, and the best over `strength`, climbing in steps of √2."""
    automatic = best = score(deblur(data, psf))
    for factor in (2**0.5, 2**-0.5):
        strength = factor
        while (trial := score(deblur(data, psf, strength=strength))) > best:
            best, strength = trial, strength * factor
        if best > automatic:
            break
    return automatic, best


def levin(folder):
    folder, rows = folder / "levin", []
    for image, kernel, dy, dx, _ in np.loadtxt(folder / "alignment.tsv", skiprows=1):
        sharp = read(folder / f"sharp/im{image:.0f}.png").astype(float)
        truth = ndimage.shift(sharp, (dy, dx), mode="nearest")[6:-6, 6:-6]
        data = read(folder / f"blurred/im{image:.0f}_kernel{kernel:.0f}_img.png")
        psf = np.load(folder / f"kernels/kernel{kernel:.0f}.npy")

        def score(result, truth=truth):
            return psnr(truth, result[6:-6, 6:-6])

        peers = wiener(data, psf, score), richardson_lucy(data, psf, score)
        rows.append([score(data), *best_strength(data, psf, score), *peers])
    rows = np.array(rows)
    table(
        ["dB", "blurred", "deblur", "best strength", "Wiener", "Richardson-Lucy"],
        [["mean", *rows.mean(axis=0)]],
    )
    gains = rows[:, 1] - rows[:, 0]
    print(f"\nThe {len(rows)} photographs gain from {gains.min():.1f} to {gains.max():.1f} dB.")


def blurred_view(scene, psf, noise, seed=0):
    """What a camera sees of the middle of `scene`, and a function that scores a result against it."""
    data = signal.fftconvolve(scene, psf, "valid")
    data += 2.55 * noise * np.random.default_rng(seed).standard_normal(data.shape)
    truth = scene[tuple(slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in zip(psf.shape, data.shape))]
    return data, lambda result: psnr(truth, result)


def set12(folder, psf, levels=NOISE):
    def row(noise):
        scores = []
        for seed, path in enumerate(sorted((folder / "set12").glob("*.png"))):
            data, score = blurred_view(read(path).astype(float), psf, noise, seed)
            peers = wiener(data, psf, score), richardson_lucy(data, psf, score)
            scores.append([score(data), *best_strength(data, psf, score), *peers])
        scores = np.array(scores)
        mean = scores.mean(axis=0)
        return [
            f"{noise}%",
            *mean,
            mean[2] - mean[1],
            np.max(scores[:, 2] - scores[:, 1]),
            mean[1] - max(mean[3:]),
        ]

    header = ["noise", "blurred", "deblur", "best strength", "Wiener", "Richardson-Lucy"]
    table([*header, "below best strength", "on the worst image", "above the better peer"], map(row, levels))


def gaussian(folder):
    set12(folder, Deblurrer("gaussian:1.6", (99, 99)).psf)


def disk(folder):
    set12(folder, Deblurrer("disk:4", (99, 99)).psf)


def shake(folder):
    set12(folder, np.load(folder / "levin/kernels/kernel2.npy"))


def large_case(folder):
    """1024² of data with 1% noise, from a mosaic of four pictures."""
    psf = np.load(folder / "levin/kernels/kernel2.npy")
    tiles = [read(folder / f"set12/{number:02}.png") for number in (8, 10, 11, 12)]
    scene = np.pad(np.block([tiles[:2], tiles[2:]]).astype(float), len(psf) // 2, "symmetric")
    return psf, *blurred_view(scene, psf, 1)


def speed(folder):
    psf, data, _ = large_case(folder)
    deblur(data[:64, :64], psf)

    def row(dtype):
        image, kernel = data.astype(dtype), psf.astype(dtype)
        ours = best_time(lambda: deblur(image, kernel), 3)
        theirs = best_time(lambda: restoration.richardson_lucy(image, kernel, 30, clip=False), 2)
        return [np.dtype(dtype).name, ours, theirs, ours / theirs]

    table(
        ["1024²", "deblur (s)", "30 Richardson-Lucy iterations (s)", "ratio"],
        map(row, (np.float64, np.float32)),
    )


def split_bregman(data, psf, weight, damping, callback, rounds):
    """PyLops' anisotropic TV, with the scene beyond the frame unknown as in ours, and the same start."""
    import pylops

    pad = len(psf) // 2
    start = np.pad(data, pad, "edge")
    crop = pylops.Pad(data.shape, ((pad, pad), (pad, pad))).H
    blur = crop @ pylops.signalprocessing.Convolve2D(start.shape, psf, offset=(pad, pad))
    slopes = [pylops.FirstDerivative(start.shape, axis=axis, kind="forward") for axis in (0, 1)]
    pylops.optimization.sparsity.splitbregman(
        blur,
        data.ravel(),
        slopes,
        x0=start.ravel(),
        niter_outer=rounds,
        niter_inner=1,
        mu=weight,
        epsRL1s=[damping] * 2,
        iter_lim=5,
        callback=lambda x: callback(x.reshape(start.shape)[pad:-pad, pad:-pad]),
    )


def bregman(folder):
    psf, data, score = large_case(folder)
    deblur(data[:64, :64], psf)
    seconds, quality = best_time(lambda: deblur(data, psf), 2), score(deblur(data, psf))
    marks, began = [], time.perf_counter()
    # The two weights are the best of a grid search on a part of this picture.
    split_bregman(data, psf, 8.0, 1.0, lambda x: marks.append((time.perf_counter() - began, score(x))), 14)
    level = min(quality, max(mark[1] for mark in marks) - 0.05)  # it may never reach ours
    theirs = next(mark for mark in marks if mark[1] >= level)
    rows = [["deblur", seconds, quality, 1.0], ["PyLops split Bregman", *theirs, theirs[0] / seconds]]
    table(["1024²", "seconds", "dB", "times as long"], rows)


if __name__ == "__main__":
    main(__doc__, levin, gaussian, disk, shake, speed, bregman)
