"""The time and memory of `denoise`, beside its peers."""

import time
import tracemalloc
import warnings
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from itertools import pairwise, starmap
from unittest import mock

import numpy as np
from common import best_time, main, psnr, read, real_pairs, table
from skimage import data as samples
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

from denoise import denoise
from denoise.methods.learned.model import load_network
from denoise.methods.learned.stages import Stages
from inverse._shared.compiled import thread_count
from inverse._shared.progress import reporting

SIGMA = 25 / 255
FFDNET_PSNR = 30.43  # on Set12 at σ = 25, as published by Zhang, Zuo and Zhang (2018)


def noisy(clean):
    return (clean / 255 + SIGMA * np.random.default_rng(0).standard_normal(clean.shape, "f4")).astype("f4")


def in_turns(works, rounds):
    """The best time of each, taking turns so that all meet the same load on the machine."""
    for work in works[1:]:
        work()  # compiles or loads the kernels
    return np.min(
        [[best_time(work, 2 if i else 1) for i, work in enumerate(works)] for _ in range(rounds)], 0
    )


def three_ways(image, weight):
    """Chambolle, the default and diffusion."""
    colours = -1 if image.shape[-1] == 3 else None
    peer = partial(denoise_tv_chambolle, image, weight=weight, channel_axis=colours)
    return peer, partial(denoise, image), partial(denoise, image, method="diffusion")


def multiply_adds(shape):
    """Those of the trained stages on an array, leaving out what its borders and bands repeat."""
    channels, space = (3, shape[:-1]) if shape[-1] == 3 else (1, shape)
    return sum(
        (2 * w.bank.size + w.encode.size + w.taps.size + w.decode.size)
        * np.prod(np.divide(space, w.lattice.stride * w.lattice.scale))
        for w in load_network(channels, len(space))[1]
    )


def peers(data):
    camera, matrix = samples.camera(), np.random.default_rng(0).random((2048, 2048), "f4")
    cases = {
        "512²": camera,
        "512², Set12 no. 8": read(data / "set12/08.png"),
        "2048²": np.tile(camera, (4, 4)),
        "512² colour": samples.astronaut(),
        "2048² colour": np.tile(samples.astronaut(), (4, 4, 1)),
        "128³": np.stack([camera[100 + z : 228 + z, 200:328] for z in range(128)]),
    }
    sgemm = len(matrix) ** 3 / best_time(lambda: matrix @ matrix, 8)
    print(f"sgemm does {sgemm / 1e9:.0f} billion multiply-adds a second.\n")

    def row(name, clean):
        peer, ours, fast = in_turns(three_ways(noisy(clean), 0.8 * SIGMA), 10 if clean.size < 1e6 else 3)
        share = f"{multiply_adds(clean.shape) / ours / sgemm:.0%}"
        return (
            name,
            f"{1e3 * peer:.0f}",
            f"{1e3 * ours:.0f}",
            peer / ours,
            share,
            f"{1e3 * fast:.1f}",
            peer / fast,
        )

    header = ["Input", "Chambolle (ms)", "Default (ms)", "Ratio", "Of sgemm", "Diffusion (ms)", "Ratio"]
    table(header, starmap(row, cases.items()))


def photographs(data):
    """Real noise at 512², with Chambolle's default weight."""

    def row(name, pairs):
        peer, ours, fast = np.transpose(
            [in_turns(three_ways(y.astype("f4") / 255, 0.1), 2) for _, y in pairs]
        )
        ratios = peer / ours, peer / fast, ours / fast
        return name, *(f"{r.min():.1f}, {np.median(r):.1f}, {r.max():.1f}" for r in ratios)

    header = [
        "Least, median, greatest",
        "Chambolle / default",
        "Chambolle / diffusion",
        "Default / diffusion",
    ]
    table(header, starmap(row, real_pairs(data).items()))


def step(data):
    image = noisy(np.tile(samples.camera(), (8, 8)))
    copy = image.copy()
    copying = best_time(lambda: np.copyto(copy, image), 20)

    def row(name, **options):
        moments = []
        # A callback would add the cost of the residual that it is shown.
        clock = nullcontext(lambda: moments.append(time.perf_counter()))
        with warnings.catch_warnings(action="ignore"), reporting(lambda *_: clock):
            denoise(image, **options)
        seconds = float(np.median(np.diff(moments)))
        return name, 1e3 * seconds, 1e3 * copying, seconds / copying

    published = {"method": "diffusion", "tol": 0, "max_iter": 20}
    table(
        ["One step at 4096²", "Median (ms)", "np.copyto (ms)", "Ratio"],
        [
            row("diffusion", method="diffusion"),
            row("published LSD, given γ", gamma=0.02, **published),
            row("published LSD, adaptive γ", **published),
        ],
    )


def scaling(data):
    def row(tiles):
        image = noisy(np.tile(samples.camera(), tiles))
        seconds = best_time(lambda: denoise(image), 3)
        tracemalloc.start()
        denoise(image)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return image.size / 1e6, 1e9 * seconds / image.size, peak / image.nbytes

    table(["Megapixels", "ns a pixel", "Extra float32 copies"], map(row, [(4, 4), (6, 8), (12, 13)]))


def overhead(data):
    """What a call spends around the stages, and what a small one costs."""
    advance, spent = Stages.advance, []

    def timed_advance(self, step):
        start = time.perf_counter()
        advance(self, step)
        spent.append(time.perf_counter() - start)

    def row(name, image):
        calls = []
        for _ in range(30):
            spent.clear()
            calls.append((best_time(partial(denoise, image), 1), sum(spent)))
        whole, stages = min(calls)
        return name, f"{1e3 * whole:.1f}", f"{1e3 * stages:.1f}", f"{1 - stages / whole:.0%}"

    camera, real = noisy(samples.camera()), real_pairs(data)
    cases = {"512²": camera, "128²": camera[100:228, 200:328].copy()}
    cases |= {f"512², first of {name}": pairs[0][1].astype("f4") for name, pairs in real.items()}
    with mock.patch.object(Stages, "advance", timed_advance):
        table(["Input", "Call (ms)", "Stages (ms)", "Share outside them"], starmap(row, cases.items()))
    film = noisy(np.stack([samples.camera()[100:228, x : x + 128] for x in range(200)]))
    seconds = best_time(partial(denoise, film, axes="TYX"), 3) / len(film)
    print(f"\nA time-lapse of {len(film)} frames of 128² takes {1e3 * seconds:.1f} ms a frame.")


def convolutional_network():
    """A network of FFDNet's shape under ONNX Runtime: 15 layers of 64 channels at half size, not trained."""
    import onnxruntime
    from onnx import TensorProto, helper, numpy_helper

    rng, weights = np.random.default_rng(0), []
    nodes = [
        helper.make_node("SpaceToDepth", ["image"], ["phases"], blocksize=2),
        helper.make_node("Concat", ["phases", "sigma"], ["in0"], axis=1),
    ]
    for n, (inputs, outputs) in enumerate(pairwise([5, *[64] * 14, 4])):
        values = rng.normal(0, (2 / 9 / inputs) ** 0.5, (outputs, inputs, 3, 3)).astype("f4")
        weights.append(numpy_helper.from_array(values, f"weights{n}"))
        nodes.append(helper.make_node("Conv", [f"in{n}", f"weights{n}"], [f"out{n}"], pads=[1] * 4))
        nodes.append(helper.make_node("Relu", [f"out{n}"], [f"in{n + 1}"]))
    nodes[-1] = helper.make_node("DepthToSpace", ["out14"], ["result"], blocksize=2)
    *arguments, result = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 1, side, side])
        for name, side in (("image", 512), ("sigma", 256), ("result", 512))
    )
    graph = helper.make_graph(nodes, "network", arguments, [result], weights)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = thread_count()
    network = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return lambda image, sigma: network.run(
        None, {"image": image[None, None] / 255, "sigma": np.full((1, 1, 256, 256), sigma / 255, "f4")}
    )


def others(data):
    """The README's chart. It needs the `peers` extra, and `bm3d`.

    Each peer has as many threads as it can use, and the best of a few parameters, chosen with the truth.
    """
    import cv2
    import SimpleITK as sitk

    cv2.setNumThreads(thread_count())
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(thread_count())

    def non_local_means(image, h):
        return cv2.fastNlMeansDenoising(np.clip(image, 0, 255).round().astype("u1"), h=h)

    def slower_means(image, h):
        return denoise_nl_means(image, 5, 6, h, sigma=25)

    def curvature(image, steps):
        result = sitk.CurvatureAnisotropicDiffusion(sitk.GetImageFromArray(image), 0.125, 3.0, 1, steps)
        return sitk.GetArrayFromImage(result)

    def block_matching(image, sigma):
        import bm3d

        profile = bm3d.BM3DProfile()
        profile.num_threads = thread_count()
        return 255 * bm3d.bm3d(image / 255, sigma / 255, profile)

    pairs = [(clean, 255 * noisy(clean)) for clean in map(read, sorted(data.glob("set12/*.png")))]

    def row(name, method, settings, published=None):
        best, score = settings[0], published
        if not published:
            score, best = max((np.mean([psnr(x, method(y, s)) for x, y in pairs]), s) for s in settings)
        repeats = 1 if method is block_matching else 5
        times = [1e3 * best_time(partial(method, y, best), repeats) for _, y in pairs if len(y) == 512]
        return name, float(score), *(f"{t:.0f}" for t in np.quantile(times, [0.5, 0, 1]))

    table(
        ["Set12, σ = 25", "Mean PSNR (dB)", "Median at 512² (ms)", "Least", "Most"],
        [
            row("denoise", lambda image, _: denoise(image), [0]),
            row("denoise, diffusion", lambda image, _: denoise(image, method="diffusion"), [0]),
            *([row("BM3D, told σ", block_matching, [25])] if find_spec("bm3d") else []),
            row("scikit-image TV", denoise_tv_chambolle, [15, 18, 21, 24]),
            row("scikit-image non-local means", slower_means, [12, 15, 18, 21]),
            row("OpenCV non-local means", non_local_means, [18, 21, 24, 27]),
            row("SimpleITK curvature diffusion", curvature, [8, 12, 18, 26]),
            row("FFDNet, told σ (published PSNR)", convolutional_network(), [25], FFDNET_PSNR),
        ],
    )


if __name__ == "__main__":
    main(__doc__, peers, photographs, overhead, step, scaling, others)
