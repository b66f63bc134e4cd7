"""What the noise estimate costs: `denoise` by default, against the same network told the true noise."""

import warnings

import numpy as np
import tifffile
from common import main, psnr, read, table
from noises import COARSE_KINDS, KINDS, ONLY_FOR_PICTURES, pairs
from PIL import Image
from scipy import fft, ndimage

from denoise import NoiseModel, denoise
from denoise.methods.learned.setup import margin_for


def true_model(noise, width):
    """The model that is measured on the (channel, *space) noise itself.

    Its level is smoothed over `width` pixels, or is even if that is None.
    """
    space, noise = tuple(range(1, noise.ndim)), noise - noise.mean()
    sigma, level = float(noise.std()), None
    if width:
        level = np.sqrt(ndimage.gaussian_filter(np.square(noise / sigma).mean(axis=0), width) + 1e-6)
    mixing = fft.dct(np.eye(len(noise)), axis=0, norm="ortho") / sigma
    components = np.tensordot(mixing, noise if level is None else noise / level, 1)
    patch = (4, 8, 8)[-len(space) :]
    patches = np.lib.stride_tricks.sliding_window_view(components, patch, space)
    patches = patches[:, *(slice(3, None, side) for side in patch)]
    spectra = np.square(fft.dctn(patches, axes=np.add(space, len(space)), norm="ortho")).mean(axis=space)
    if len(space) == 2:  # The truth needs no margin.
        spectra /= margin_for(spectra)
    return NoiseModel(sigma, mixing, spectra, np.zeros(1), np.ones(1), places=level, shape=noise.shape[1:])


def scores(truth, noisy):
    """The PSNR before, by default and told the truth, and whether the default warned."""
    truth_in_range, models = truth.clip(0, 255), (true_model(noisy - truth, width) for width in (4, 12, None))
    result, report = denoise(noisy, channel_axis=0, full_output=True)
    told = max(psnr(truth_in_range, denoise(noisy, channel_axis=0, sigma=model)) for model in models)
    return psnr(truth_in_range, noisy), psnr(truth_in_range, result), told, report.noise.doubtful


def kinds_table(pictures, kinds=KINDS):
    results = {kind: np.array([scores(*pair) for pair in pairs(kind, pictures)]) for kind in kinds}
    results["all"] = np.concatenate(list(results.values()))

    def row(kind):
        noisy, default, told, warned = results[kind].T
        gains = default - noisy
        silent = gains[warned == 0].min(initial=np.inf)
        return kind, noisy.mean(), default.mean(), told.mean(), gains.min(), silent, int(warned.sum())

    header = ["Noise", "Noisy", "Default", "Told the truth", "Least gain", "The same, unwarned", "Warned"]
    table(header, map(row, results))


def grey(data, kinds=KINDS):
    paths = sorted(data.glob("bsd/*.png"))
    kinds_table([np.asarray(Image.open(path).convert("L"), "f4")[None] for path in paths], kinds)


def colour(data, kinds=KINDS):
    paths = sorted(data.glob("bsd/*.png"))
    kinds_table([np.moveaxis(read(path), 2, 0).astype("f4") for path in paths], kinds)


def coarse(data):
    """Kinds of noise that look much like a scene. The grain is on colour pictures, and the others on grey."""
    *in_grey, in_colour = COARSE_KINDS
    grey(data, in_grey)
    print()
    colour(data, [in_colour])


def volume(data):
    head = tifffile.imread(data / "volumes/ch2.tif").astype("f4")
    parts = [head[None, 50:114, 40:120, 50:130], head[None, 70:134, 100:180, 50:130]]
    kinds_table(parts, [kind for kind in KINDS if kind not in ONLY_FOR_PICTURES])


def tomography(data):
    """The gain on CT slices at a quarter of the dose, against the full dose."""

    def row(path):
        full, quarter = (read(str(path).replace("full", dose)).astype("f4") for dose in ("full", "quarter"))
        return path.stem, 10 * np.log10(
            np.mean((quarter - full) ** 2) / np.mean((denoise(quarter) - full) ** 2)
        )

    table(["Slice", "Gain (dB)"], map(row, sorted(data.glob("scientific/ct*_full.tif"))))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "fine detail")
    main(__doc__, grey, colour, coarse, volume, tomography)
