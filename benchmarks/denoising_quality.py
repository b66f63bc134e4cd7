"""The PSNR of `denoise` with no parameters, against BM3D and against TV at each image's best weight."""

import io
import warnings
from functools import partial, wraps
from importlib.util import find_spec
from itertools import product

import numpy as np
import tifffile
from common import main, psnr, read, real_pairs, table
from PIL import Image
from scenes import SCENES, scene
from scipy import ndimage
from skimage import data as samples
from skimage.restoration import denoise_tv_chambolle

from denoise import denoise, estimate_noise

rng = np.random.default_rng(0)


def white(image):
    return rng.standard_normal(image.shape, "f4")


def blurred(image, width):
    noise = ndimage.gaussian_filter(white(image), width)
    return noise / noise.std()


def photons(image, gain):
    return (gain * rng.poisson(image / gain)).astype("f4")


def jpeg(image, quality):
    file = io.BytesIO()
    Image.fromarray(image).save(file, "jpeg", quality=quality)
    return read(file)


def grey(image):
    return np.asarray(Image.fromarray(image).convert("L"))


def images(folder):
    return [read(path).astype("f4") for path in sorted(folder.glob("*.png"))]


def best_chambolle(clean, noisy):
    noisy, axis = noisy.astype("f4"), -1 if noisy.ndim == 3 else None
    sigma = np.std(noisy - clean)

    def score(weight):
        return psnr(clean, denoise_tv_chambolle(noisy, weight=weight, channel_axis=axis))

    # Its stopping test makes the score uneven in the weight, so a grid comes first.
    rough = max(sigma * 1.5 ** np.arange(-4, 7), key=score)
    return max(map(score, rough * 1.1 ** np.arange(-3, 4)))


def bm3d(noisy, sigma):
    """An optional peer: its licence is for non-commercial use."""
    import bm3d

    return 255 * (bm3d.bm3d_rgb if noisy.ndim == 3 else bm3d.bm3d)(noisy / 255, sigma / 255)


def scores(pairs, method):
    return np.array([psnr(x, method(y)) for x, y in pairs])


def diffusion(image):
    return denoise(image, method="diffusion")


def against_bm3d(sets):
    def row(name, pictures, sigma):
        pairs = [(x, x + sigma * white(x)) for x in pictures]
        ours = scores(pairs, denoise)
        peer = scores(pairs, lambda y: bm3d(y, sigma)) if find_spec("bm3d") else np.nan * ours
        leads = (f"{f(ours - peer):+.2f}" for f in (np.mean, np.min, np.max))
        return name, sigma, scores(pairs, diffusion).mean(), peer.mean(), ours.mean(), *leads

    header = ["Set", "σ", "Diffusion", "BM3D, told σ", "Default", "Lead", "Least", "Most"]
    table(header, (row(name, pictures, sigma) for name, pictures in sets for sigma in (15, 25, 50)))


def white_grey(data):
    bsd = [grey(read(path)).astype("f4") for path in sorted(data.glob("bsd/*.png"))]
    against_bm3d([("Set12", images(data / "set12")), ("bsd, grey", bsd)])


def white_colour(data):
    against_bm3d([("bsd, colour", images(data / "bsd"))])


def volume(data):
    clean = tifffile.imread(data / "volumes/ch2.tif")[60:124, 60:140, 50:130].astype("f4")
    pairs = [(clean, clean + 15 * white(clean))]
    methods = diffusion, lambda y: np.array([denoise(plane) for plane in y]), denoise
    table(["Diffusion", "Default, slice by slice", "Default"], [[scores(pairs, f)[0] for f in methods]])


def faint_noise(data):
    set12 = images(data / "set12")

    def row(side, sigma):
        crops = [x[(len(x) - side) // 2 :, (len(x) - side) // 2 :][:side, :side] for x in set12]
        pairs = [(x, x + sigma * white(x)) for x in crops]
        gains = [scores(pairs, f) - scores(pairs, np.copy) for f in (denoise, partial(denoise, sigma=sigma))]
        return f"{side}²", sigma, *(f"{sum(g < 0)}; {g.mean():+.2f}, {g.min():+.2f}" for g in gains)

    header = ["Crop", "σ", "Worse, of 12; mean and least gain", "The same with `sigma` given"]
    table(header, (row(side, sigma) for side in (256, 128) for sigma in (2, 5)))
    for method in denoise, diffusion:
        kept = scores([(x, x) for x in set12], method)
        print(
            f"\nClean Set12 by {method.__name__}, against itself: {kept.mean():.2f}, worst {kept.min():.2f}"
        )
    errors = [
        abs(estimate_noise(x + s * white(x)).sigma / s - 1) for x in set12 for s in (10, 20, 30, 40, 50)
    ]
    print(f"Noise estimate, σ = 10 to 50: mean error {np.mean(errors):.1%}, worst {max(errors):.1%}.")


def real_noise(data):
    def row(name, pairs):
        before, ours = scores(pairs, np.copy), scores(pairs, denoise)
        peer = np.mean([best_chambolle(*pair) for pair in pairs])
        gains = f"{min(ours - before):.1f} to {max(ours - before):.1f}"
        return name, before.mean(), peer, scores(pairs, diffusion).mean(), ours.mean(), gains

    real, set12 = real_pairs(data), images(data / "set12")
    sets = real | {
        "camera_noise, grey": [(grey(x), grey(y)) for x, y in real["camera_noise"]],
        "camera_noise, JPEG 90": [(x, jpeg(y, 90)) for x, y in real["camera_noise"]],
        "Set12, σ = 25 blurred by 1": [(x, x + 25 * blurred(x, 1)) for x in set12],
        **{f"Set12, Poisson, peak {p}": [(x, photons(x, 255 / p)) for x in set12] for p in (10, 100)},
    }
    header = ["Input", "Noisy", "Best Chambolle", "Diffusion", "Default", "Its gains"]
    table(header, (row(name, [(x, y.astype("f4")) for x, y in pairs]) for name, pairs in sets.items()))


def detail(data):
    """Pictures that pass for noise. The result is not clipped, as the noisy input is not."""

    def row(method):
        gains = {}
        for name, side, sigma in product(SCENES, (192, 384), (2, 5, 15, 50)):
            noisy = (clean := scene(name, side, seed=side)) + sigma * white(clean)
            gain = 20 * np.log10(np.std(noisy - clean) / np.std(denoise(noisy, method=method) - clean))
            gains[f"{name}, {side}², σ = {sigma}"] = gain
        worst = min(gains, key=gains.get)
        worse = f"{sum(gain < 0 for gain in gains.values())} of {len(gains)}"
        return method, float(np.median(list(gains.values()))), worse, f"{gains[worst]:+.2f} ({worst})"

    table(["Method", "Median gain (dB)", "Worse", "Least gain"], map(row, ["learned", "diffusion"]))


def other_noise(data):
    """Does any picture come out worse than it went in? None of these scenes is in the sets above."""
    names = "camera", "coins", "moon", "text", "page", "brick", "grass", "gravel", "cell", "clock"
    scenes = {name: getattr(samples, name)()[:384, :384].astype("f4") for name in names}
    scenes |= {
        name: getattr(samples, name)()[:300, 100:400].astype("f4")
        for name in ("astronaut", "chelsea", "coffee")
    }

    def as_bytes(image):
        return np.clip(image, 0, 255).round().astype("u1")

    kinds = {
        "white": lambda x, s: x + s * white(x),
        "uniform": lambda x, s: x + s * 3**0.5 * rng.uniform(-1, 1, x.shape),
        "heavy-tailed": lambda x, s: x + s / 2**0.5 * rng.laplace(size=x.shape),
        "clipped to 8 bits": lambda x, s: as_bytes(x + s * white(x)),
        "Poisson-Gaussian": lambda x, s: photons(x, s**2 / 150) + s / 3 * white(x),
        "speckle": lambda x, s: x * (1 + s / 128 * white(x)),
        "blurred by 0.7": lambda x, s: x + s * blurred(x, 0.7),
        "blurred along rows": lambda x, s: x + s * blurred(x, (0, 1, 0)[: x.ndim]),
        "white with row bands": lambda x, s: x + s * white(x) + s / 2 * white(x[:, :1]),
        "stronger to the right": lambda x, s: (
            x + (s * np.linspace(0.5, 1.5, x.shape[1]) * white(x).swapaxes(1, -1)).swapaxes(1, -1)
        ),
        "white, then JPEG 85": lambda x, s: jpeg(as_bytes(x + s * white(x)), 85),
        "1% impulses besides": lambda x, s: np.where(rng.random(x.shape) < 0.01, 255, x + s * white(x)),
    }

    def row(kind):
        gains = {}
        for (name, clean), sigma in product(scenes.items(), (5, 12, 30)):
            noisy = kinds[kind](clean, sigma).astype("f4")
            gains[f"{name}, σ = {sigma}"] = psnr(clean, denoise(noisy)) - psnr(clean, noisy)
        worst = min(gains, key=gains.get)
        return (
            kind,
            float(np.mean(list(gains.values()))),
            sum(g < 0 for g in gains.values()),
            f"{gains[worst]:+.2f} ({worst})",
        )

    table(["Noise", "Mean gain (dB)", f"Worse, of {3 * len(scenes)}", "Least gain"], map(row, kinds))


def seeded(section):
    """So that a section draws the same noise whether or not others ran before it."""

    @wraps(section)
    def run(data):
        rng.bit_generator.state = np.random.default_rng(0).bit_generator.state
        section(data)

    return run


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "fine detail")
    main(
        __doc__,
        *map(seeded, [white_grey, white_colour, volume, real_noise, faint_noise, detail, other_noise]),
    )
