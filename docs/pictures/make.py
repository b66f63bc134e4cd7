"""Makes the manual's pictures beside this file: those of the walk-throughs by running them as written."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

HERE = Path(__file__).resolve().parent
OTHERS = """
python ../examples/before_and_after.py
denoise cameraman.png --noise 0.2 --step lsd --tol 1e-4 --plot steps_plot.png
eit --demo --plot cube_plot.png
"""


def walk_through(folder, more=""):
    """Returns the folder of the results."""
    for name in "examples", "data":
        shutil.copytree(HERE.parents[1] / name, folder / name)
    blocks = re.findall(r"```sh\n(.*?)```", (HERE.parent / "walkthroughs.md").read_text("utf-8"), re.DOTALL)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(
        ["sh", "-ec", "".join(blocks) + more], cwd=folder, env=os.environ | {"PATH": path}, check=True
    )
    return folder / "tour"


def chart(path):
    """From the manual's table, so that the two cannot differ."""
    section = (HERE.parent / "benchmarks.md").read_text("utf-8").split("### Beside other denoisers")[1]
    rows = re.findall(r"^\| (.+?) \| ([\d.]+) \| (\d+) \| (\d+) \| (\d+) \|$", section.split("\n#")[0], re.M)
    axes = Figure(figsize=(8, 3.8), layout="constrained").subplots()
    for name, *numbers in rows:
        score, median, least, most = map(float, numbers)
        colour = "C3" if name.startswith("`denoise`") else "0.35"
        axes.errorbar(median, score, xerr=[[median - least], [most - median]], fmt="o", color=colour)
        axes.annotate(name.replace("`", ""), (most, score), (7, -3), textcoords="offset points", color=colour)
    axes.set(xscale="log", xlim=(3, 1e5), ylabel="mean PSNR (dB)", title="Set12 with white noise of σ = 25")
    axes.set_xlabel("milliseconds at 512²: the median and the range of five pictures")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(color="0.92")
    axes.figure.savefig(path, dpi=100)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        results = walk_through(Path(scratch), OTHERS)
        for plot in results.glob("*_plot.png"):
            name = plot.name.replace("_plot.png", ".jpg")
            Image.open(plot).convert("RGB").save(HERE / name, quality=80, optimize=True)
        Image.open(results / "before_and_after.png").convert("L").save(HERE / "before_and_after.png")
    chart(HERE / "peers.png")
