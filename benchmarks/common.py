"""What the benchmarks share: their arguments, timing, scoring and tables."""

import argparse
import time
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image


def main(description, *sections):
    """Run the sections named on the command line, or all. Each is a function of the data folder."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of real data sets (see docs/benchmarks.md)")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(by_name):
        parser.error(f"unknown section {', '.join(unknown)}")
    for name in args.sections or by_name:
        print(f"\n## {name}\n", flush=True)
        by_name[name](args.data)


def best_time(work, repeats=5):
    """The least wall time of `repeats` calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def read(path):
    return tifffile.imread(path) if str(path).endswith((".tif", ".tiff")) else np.asarray(Image.open(path))


def real_pairs(data):
    """For each set of real noise, its (average of many frames, one frame)."""
    sets = {
        name: [
            (p.with_name(p.name.replace("_real", "_mean")), p) for p in sorted(data.glob(f"{name}/*_real.*"))
        ]
        for name in ("polyu", "camera_noise")
    }
    sets["fmd and confocal"] = [
        (path, path.parents[1] / noisy / path.name)
        for name, noisy in (("fmd", "raw"), ("confocal", "noisy"))
        for path in sorted(data.glob(f"{name}/gt/*"))
    ]
    return {name: [(read(x), read(y)) for x, y in paths] for name, paths in sets.items()}


def psnr(truth, result):
    """Peak 255, with the result clipped to 0-255."""
    error = np.mean((np.clip(result, 0, 255) - np.asarray(truth, float)) ** 2)
    return 10 * np.log10(255**2 / max(error, 1e-10))


def table(header, rows):
    """Print a Markdown table, row by row as the rows arrive."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print(
            "| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in row) + " |", flush=True
        )
