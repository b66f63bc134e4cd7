"""Write the files that docs/walkthroughs.md starts from.

The photographs are scikit-image's: a cat by Stefan van der Walt and a cup by Rachel Michetti (CC0), and
a rocket by SpaceX (public domain). Their noise and shake, the specimen and the ground are made up.
"""

import argparse

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage, signal
from skimage import data

from denoise import Deblurrer
from inverse import eit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="a smaller stack and a shorter line")
small, rng = parser.parse_args().small, np.random.default_rng(0)


def save_photograph(name, values):
    Image.fromarray(values.clip(0, 255).round().astype(np.uint8)).save(name, quality=95, subsampling=0)


def dim_light():
    """At most 60 photons a pixel, behind a tone curve."""
    photons = rng.poisson(60 * (data.chelsea()[20:280, 90:390] / 255) ** 2.2)
    save_photograph("photo.jpg", 255 * (photons / 60) ** (1 / 2.2))


def shaken():
    time = np.linspace(0, 1, 500)
    stroke = np.histogram2d(5 * np.sin(4 * time) - 2, 13 * time - 6.5, 19, [(-9.5, 9.5)] * 2)[0]
    stroke = ndimage.gaussian_filter(stroke / stroke.sum(), 0.5)
    scenes = {"shaken.jpg": data.coffee()[20:350, 110:490], "night.jpg": data.rocket()[90:420, 130:510]}
    for name, scene in scenes.items():
        save_photograph(name, rng.normal(ndimage.convolve(scene * 1.0, stroke[..., None]), 1))


def stack():
    """Filaments under a wide-field microscope, with photon noise."""
    shape, voxel = (12, 48, 48) if small else (24, 160, 160), (0.2, 0.065, 0.065)
    heading = ndimage.gaussian_filter1d(rng.normal(size=(shape[1] // 4, 900, 3)), 60, axis=1)
    heading = (heading + 0.07 * rng.normal(size=(len(heading), 1, 3))) * (0.15, 1, 1)
    paths = np.cumsum(heading / np.linalg.norm(heading, axis=2, keepdims=True) / (12, 4, 4), axis=1)
    paths += shape * rng.uniform((0.35, 0, 0), (0.65, 1, 1), (len(paths), 1, 3)) - paths[:, 450:451]
    specimen = np.histogramdd(paths.reshape(-1, 3), shape, [(0, n) for n in shape])[0]
    psf = Deblurrer("widefield:1.4,520", shape, spacing=voxel).psf
    light = signal.fftconvolve(ndimage.gaussian_filter(specimen, (0.4, 0.8, 0.8)), psf, "same")
    counts = rng.poisson(5 + 150 * light / light.max()).astype(np.uint16)
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", voxel)}
    tifffile.imwrite("cells.ome.tif", counts, metadata={"axes": "ZYX", **sizes})


def profile():
    """A cavity of 1000 Ω·m and a lens of clay of 15 Ω·m in a hill of 100 Ω·m, in the unified format."""
    x = 2.0 * np.arange(12 if small else 40)
    electrodes = np.column_stack([x, 120 + 2.5 * np.sin(x / 16)])
    rows = [(a + 1, a, a + n + 1, a + n + 2) for a in range(1, len(x)) for n in range(1, 13)]
    rows = [row for row in rows if row[3] <= len(x)]
    survey = eit.Survey.from_quadrupoles(electrodes, rows, np.ones(len(rows)), geometry="half-space")

    def conductivity(x, z):
        cavity, clay = np.hypot(x - 24, z - 117.5) < 2.5, np.hypot((x - 54) / 4, z - 115) < 2
        return 1 / np.select([cavity, clay], [1000, 15], 100)

    table = eit.simulate(survey, conductivity)  # its order is that of the sorted rows
    resistances = table[~np.isnan(table)] * rng.normal(1, 0.02, len(rows))
    with open("line.dat", "w") as file:
        np.savetxt(file, electrodes, "%.2f", header=f"{len(x)}\n# x z", comments="")
        readings = np.column_stack([rows, resistances, np.full(len(rows), 0.02)])
        np.savetxt(file, readings, "%.5g", header=f"{len(rows)}\n# a b m n r err", comments="")


for make in dim_light, shaken, stack, profile:
    make()
print("wrote photo.jpg, shaken.jpg, night.jpg, cells.ome.tif and line.dat")
