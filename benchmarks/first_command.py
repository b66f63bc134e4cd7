"""The README's first command, as a whole process, against a scikit-image script that does the same."""

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import main, read, table
from PIL import Image
from skimage.data import astronaut

ROOT = Path(__file__).parents[1]
CAMERAMAN = ROOT / "data" / "cameraman.png"
DENOISE = [sys.executable, "-m", "denoise"]
FIRST = [*DENOISE, "cameraman.png", "--noise", "0.2", "--tol", "1e-4", "--step"]
# Pillow for the files, as scikit-image's own reader would add to its time.
PEER = """
import numpy as np
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio as psnr, structural_similarity as ssim
from skimage.restoration import denoise_tv_chambolle

clean = np.asarray(Image.open("cameraman.png"), np.float32)
sigma = 0.2 * np.abs(clean).mean()
noisy = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
result = denoise_tv_chambolle(noisy, weight=0.8 * sigma).clip(0, 255).round()
Image.fromarray(result.astype(np.uint8)).save("peer.png")
for image in noisy, result:
    print(psnr(clean, image, data_range=255), ssim(clean, image, data_range=255))
"""
COLOUR_PEER = """
from skimage import img_as_ubyte, io
from skimage.restoration import denoise_tv_chambolle

io.imsave("peer.png", img_as_ubyte(denoise_tv_chambolle(io.imread("small.png"), channel_axis=-1).clip(0, 1)))
"""
FAST = ["--method", "diffusion"]


def run(command, folder, **environment):
    """The wall time and the standard output of a process."""
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, check=True)
    return time.perf_counter() - start, done.stdout


def first_command(_):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(CAMERAMAN, folder)
        for package in ("denoise", "inverse"):  # With bytecode, as pip installs us and the peer.
            copy = shutil.copytree(ROOT / package, Path(folder, package), ignore=lambda *_: ["__pycache__"])
            compileall.compile_dir(copy, quiet=1)
        cache = Path(folder, "numba")  # Empty, as on a first run.
        commands = [[*FIRST, "lsd"], [sys.executable, "-c", PEER]]
        times = [[run(c, folder, NUMBA_CACHE_DIR=str(cache))[0] for c in commands] for _ in range(7)]
        ours, peer = map(statistics.median, zip(*times))
        lsd, sd = (json.loads(run([*FIRST, step, "--json"], folder)[1]) for step in ("lsd", "sd"))
        compiled = len(list(cache.rglob("*.nbc")))
    steps = f"{lsd['iterations']} / {sd['iterations']} = {lsd['iterations'] / sd['iterations']:.2f}"
    table(
        ["What", "Measured"],
        [
            [
                "Whole process against scikit-image",
                f"{peer / ours:.2f}× ({ours:.2f} s, {peer:.2f} s)",
            ],
            ["Kernels compiled on the first run", compiled],
            ["LSD steps / SD steps", steps],
            ["Misfit / added σ", lsd["misfit"] / lsd["noise_added"]],
        ],
    )


def empty_cache(_):
    """What compiling adds to a first run, also in whole runs of a scikit-image script on the small file."""
    with tempfile.TemporaryDirectory() as folder:
        for name, tiles in ("small.png", (1, 1, 1)), ("large.png", (6, 8, 1)):
            noisy = np.random.default_rng(0).normal(np.tile(astronaut(), tiles), 12)
            Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(Path(folder, name), compress_level=1)
        peer = statistics.median(run([sys.executable, "-c", COLOUR_PEER], folder)[0] for _ in range(5))

        def first_and_second(name):
            command, cache = [*DENOISE, name, "-o", "clean.png"], tempfile.mkdtemp(dir=folder)
            return [run(command, folder, NUMBA_CACHE_DIR=cache)[0] for _ in range(2)]

        def row(label, name):
            first, second = np.median([first_and_second(name) for _ in range(3)], axis=0)
            return label, first, second, peer, (first - second) / peer

        header = ["Colour file", "First run (s)", "Second (s)", "The script (s)", "Added, in such scripts"]
        table(header, [row("512²", "small.png"), row("12 megapixels", "large.png")])


def batch(_):
    """Twelve noisy 3-megapixel colour PNG files, on one thread and on all."""
    scene = np.dstack([np.kron(read(CAMERAMAN), np.ones((6, 8)))] * 3)
    noisy = scene + 12 * np.random.default_rng(0).standard_normal(scene.shape)
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(Path(folder, "0.png"), compress_level=1)
        run([*DENOISE, "0.png", "-o", "warm", *FAST], folder)
        for n in range(1, 12):
            shutil.copy(Path(folder, "0.png"), Path(folder, f"{n}.png"))
        one, every = (
            run([*DENOISE, ".", "-o", "out", *FAST], folder, DENOISE_THREADS=n)[0] for n in ("1", "")
        )
    table(["One thread (s)", f"{os.cpu_count()} cores (s)", "Speed-up"], [[one, every, one / every]])


if __name__ == "__main__":
    main(__doc__, first_command, empty_cache, batch)
