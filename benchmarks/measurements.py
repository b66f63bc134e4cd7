"""The steps around a method: the error map, stripes, impulses, bias, and channels together.

The section `series` needs DIPY. The times mean something only on an idle machine.
"""

import warnings
from itertools import product

import numpy as np
from common import best_time, main, psnr, read, real_pairs, table
from noises import pairs
from PIL import Image
from scipy import ndimage
from skimage.transform import iradon

from denoise import denoise
from denoise.engine.part import Part
from denoise.noise.impulses import find_impulses
from denoise.noise.stripes import find_stripes

warnings.simplefilter("ignore")


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def decibels(worse, better, truth):
    return 20 * np.log10(rms(worse - truth) / rms(better - truth))


def pictures(data, folder="bsd", mode="L"):
    return [np.asarray(Image.open(path).convert(mode), "f4") for path in sorted(data.glob(f"{folder}/*.png"))]


def span(values, digits=2):
    return f"{np.mean(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def error_map(data):
    def row(kind, cases):
        ratios, covered = [], []
        for truth, noisy in cases:
            result, report = denoise(noisy.squeeze(), uncertainty=True, full_output=True)
            truth = truth.squeeze().astype(float)
            ratios.append(rms(report.uncertainty) / rms(result - truth))
            covered.append(100 * np.mean(np.abs(result - truth) <= 2 * report.uncertainty))
        return kind, span(ratios), span(covered, 1)

    kinds = "white, 25", "white, 5", "Poisson, peak 20", "blurred", "back-projected", "corners 4 times"
    sets = {kind: pairs(kind, [picture[None] for picture in pictures(data)]) for kind in kinds} | real_pairs(
        data
    )
    table(["Noise", "Map's RMS over the error's", "% within twice it"], (row(*each) for each in sets.items()))


def times(data):
    rng = np.random.default_rng(0)
    ratios = []
    for truth in pictures(data)[:4]:
        noisy = rng.normal(truth, 25).astype("f4")
        plain = best_time(lambda x=noisy: denoise(x))
        ratios.append(best_time(lambda x=noisy: denoise(x, uncertainty=True, full_output=True)) / plain)
    print(f"With the error map, a call takes {span(ratios)} times as long.")
    looks, shares = [], []
    for truth, sigma in product(pictures(data) + pictures(data, "set12"), (5, 25)):
        noisy = rng.normal(truth, sigma).astype("f4")
        sample = Part(noisy).check_and_sample()[1]
        looks.append(1e3 * best_time(lambda s=sample: (find_impulses(s), find_stripes(s)), 9))
        shares.append(looks[-1] / 10 / best_time(lambda x=noisy: denoise(x)))
    print(f"The looks for stripes and impulses take {span(looks)} ms, or {span(shares, 1)}% of a call.")


def stripes(data):
    def row(name, sigma, share, mode="L"):
        scores = []
        for seed, truth in enumerate(pictures(data, mode=mode)):
            rng = np.random.default_rng(seed)
            noisy = rng.normal(truth, sigma)
            shape = list(truth.shape)
            shape[seed % 2] = 1  # columns and rows in turn
            striped = noisy + rng.normal(0, share * sigma, shape) * (truth / 128 if name == "gains" else 1)
            results = denoise(noisy), denoise(striped, stripes=False), denoise(striped)
            scores.append([psnr(truth, result) for result in results])
        without, kept, removed = np.mean(scores, axis=0)
        return name, sigma, share, without, kept, removed, f"{(removed - kept) / (without - kept):.0%}"

    cases = [("offsets", sigma, share) for sigma in (10, 25) for share in (0.3, 0.6, 1.0)]
    cases += [("offsets", 5, 0.3), ("offsets", 5, 1.0), ("gains", 10, 1.0), ("colour", 15, 0.6, "RGB")]
    header = ["Stripes", "σ", "Stripes over σ", "PSNR with none", "Kept", "Removed", "Loss recovered"]
    table(header, (row(*case) for case in cases))


def no_faults(data):
    def row(sigma):
        losses, found = [], 0
        for seed, truth in enumerate(pictures(data) + pictures(data, "set12")):
            noisy = np.random.default_rng(seed).normal(truth, sigma)
            result, report = denoise(noisy, full_output=True)
            found += report.options["stripes"] or any("salt" in note for note in report.notes)
            losses.append(psnr(truth, denoise(noisy, stripes=False)) - psnr(truth, result))
        return sigma, found, max(losses)

    table(["σ", "Pictures with stripes or impulses found", "Largest loss, dB"], map(row, (2, 5, 15, 25, 50)))


def impulses(data):
    def row(sigma, share):
        scores = []
        for seed, truth in enumerate(pictures(data)):
            rng = np.random.default_rng(seed)
            noisy, lot = rng.normal(truth, sigma).clip(0, 255).round(), rng.random(truth.shape)
            struck = np.select([lot < share / 2, lot > 1 - share / 2], [0, 255], noisy)
            results = denoise(noisy), ndimage.median_filter(struck, 3), denoise(struck)
            scores.append([psnr(truth, result) for result in results])
        return sigma, f"{share:.0%}", *np.mean(scores, axis=0)

    cases = [(sigma, share) for sigma in (5, 20) for share in (0.01, 0.1)]
    table(["σ", "Impulses", "PSNR with none", "3×3 median", "denoise"], (row(*case) for case in cases))


def sinogram(data):
    """Writes rings.png, to look at."""
    counts = read(data / "scientific/sinogram.tif")
    result, report = denoise(counts, full_output=True)
    angles, white = np.linspace(0, 360, len(counts)), np.median(counts[:, :20])
    slices = np.hstack([iradon(-np.log(each.clip(1000) / white).T, angles) for each in (counts, result)])
    Image.fromarray((255 * (slices / slices.max() * 2 + 0.2).clip(0, 1)).astype("u1")).save("rings.png")
    print(*report.notes, "rings.png has the slice before and after", sep="\n")


def magnitude(rng, truth, sigma):
    return np.hypot(rng.normal(truth, sigma), rng.normal(0, sigma, truth.shape)).astype("f4")


def rician(data):
    truth = read(data / "volumes/ch2.tif").astype("f4")
    noisy, head = magnitude(np.random.default_rng(0), truth, 20), truth > 0
    middle = head.copy()
    middle[:60] = middle[120:] = False
    # The ventricles: what is dark in the middle of the brain.
    fluid = np.zeros(truth.shape, bool)
    fluid[70:105, 70:160, 60:120] = True
    fluid &= ndimage.binary_erosion(truth < 45)

    def row(name, noisy, **options):
        result, report = denoise(noisy, full_output=True, **options)
        bias = f"{result[fluid].mean() / truth[fluid].mean() - 1:+.1%}"
        return name, report.sigma, psnr(truth[head], result[head]), psnr(truth[middle], result[middle]), bias

    gaussian = np.random.default_rng(0).normal(truth, 20).astype("f4")
    rows = row("default", noisy), row("rician", noisy, rician=True), row("Gaussian noise instead", gaussian)
    table(["Call", "σ", "PSNR in the head", "In its middle third", "Bias in fluid"], rows)


def cube(data):
    truth = read(data / "scientific/jasper.tif").astype("f4")
    noisy = np.random.default_rng(0).normal(truth, 200).astype("f4")

    def row(name, crop):
        apart, joint = (denoise(noisy[crop], axes="CYX", across_channels=way) for way in (False, True))
        return name, rms(apart - truth[crop]), rms(joint - truth[crop]), decibels(apart, joint, truth[crop])

    crops = {
        "whole": np.s_[:],
        "left half": np.s_[:, :, :50],
        "right half": np.s_[:, :, 50:],
        "32²": np.s_[:, 10:42, 30:62],
        "16²": np.s_[:, :16, :16],
        "12²": np.s_[:, 30:42, 80:92],
        "every tenth band": np.s_[::10],
        "8 bands": np.s_[40:48],
        "5 bands": np.s_[::40],
        "3 bands": np.s_[60:63],
        "2 bands": np.s_[20:121:100],
    }
    table(["Crop", "RMS error, bands apart", "Together", "Gain, dB"], (row(*crop) for crop in crops.items()))


def unrelated(data):
    frames = [[read(p) for p in sorted(data.glob(f"confocal/{kind}/*"))] for kind in ("gt", "noisy")]
    side = min(min(frame.shape) for frame in frames[0])
    truth, noisy = (np.array([frame[:side, :side] for frame in each], "f4") for each in frames)
    stack = read(data / "microscope/dna_conf_wf.tif").swapaxes(0, 1) / 600
    photographs = np.array([picture[:256, :256] for picture in pictures(data)])
    rng = np.random.default_rng(0)
    cases = {
        "2 confocal frames": (truth[:2], noisy[:2]),
        "3 confocal frames": (truth, noisy),
        "confocal and wide-field stack, photons": (stack, rng.poisson(stack).astype("f4")),
        "12 photographs, σ 20": (photographs, rng.normal(photographs, 20)),
    }

    def row(name, truth, noisy):
        axes = "C" + "ZYX"[4 - noisy.ndim :]
        results = denoise(noisy, axes=axes, across_channels=True), denoise(noisy, channel_axis=0)
        return name, *(decibels(denoise(noisy, axes=axes), result, truth) for result in results)

    table(
        ["Channels", "Gain of across_channels, dB", "Of channel_axis"], (row(n, *c) for n, c in cases.items())
    )


def simulated_series(data):
    """A diffusion series and one of echoes, as (C, Z, Y, X), with tissues read off a head's brightness."""
    head = read(data / "volumes/ch2.tif")[70:110:2, 12:204:3, 10:172:3].astype(float)
    rng, tones = np.random.default_rng(0), (0, 30, 85, 112, 255)
    density, white = (np.interp(head, tones, values) for values in ((0, 1, 0.8, 0.7, 0.7), (0, 0, 0.1, 1, 1)))
    fibres = ndimage.gaussian_filter(rng.normal(size=(3, *head.shape)), (0, 3, 3, 3))
    fibres /= np.linalg.norm(fibres, axis=0)
    directions = rng.normal(size=(30, 3))
    along = np.tensordot(directions / np.linalg.norm(directions, axis=1, keepdims=True), fibres, 1) ** 2
    diffusivity = np.interp(head, tones, (3, 3, 0.8, 0.7, 0.7)) + white * 1.4 * (along - 1 / 3)
    t2 = np.interp(head, tones, (400, 400, 95, 65, 50))
    return {
        "30 directions": 1000 * density * np.exp(-np.concatenate([0 * head[None], diffusivity])),
        "24 echoes": 1000 * density * np.exp(-10 * np.arange(1, 25)[:, None, None, None] / t2),
    }


def series(data):
    from dipy.denoise.localpca import mppca

    def rows(name, truth, kind):
        rng, inside = np.random.default_rng(1), truth[0] > 0
        noisy = magnitude(rng, truth, 50) if kind == "Rician" else rng.normal(truth, 50).astype("f4")
        ways = {
            "apart": lambda: denoise(noisy, axes="CZYX"),
            "across_channels": lambda: denoise(noisy, axes="CZYX", across_channels=True),
            "with rician": lambda: denoise(noisy, axes="CZYX", across_channels=True, rician=True),
            "MP-PCA": lambda: np.moveaxis(mppca(np.moveaxis(noisy, 0, -1), patch_radius=2), -1, 0),
        }
        for way, work in ways.items():
            if kind == "Rician" or way != "with rician":
                results = []
                seconds = best_time(lambda w=work, r=results: r.append(w()), 1)
                yield name, kind, way, rms((results[0] - truth)[:, inside]), seconds

    cases = [(*case, kind) for case in simulated_series(data).items() for kind in ("Gaussian", "Rician")]
    denoise(cases[0][1][0] + np.random.default_rng(0).normal(size=cases[0][1][0].shape))  # loads the kernels
    table(
        ["Series", "Noise of 50", "Way", "RMS error", "Seconds"], (r for case in cases for r in rows(*case))
    )


if __name__ == "__main__":
    main(__doc__, error_map, times, stripes, no_faults, impulses, sinogram, rician, cube, unrelated, series)
