"""Resistivity: the forward model, and the smooth model beside pyGIMLi (`pip install pygimli`)."""

import logging
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import main, table
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

from inverse.eit import Survey, read_series, read_survey, reconstruct, reconstruct_series, simulate

PROFILES = (
    "gallery.dat",
    "bedrock.dat",
    "slagdump.ohm",
    "lake.ohm",
    "dc-2d-topo_syscal.csv",
    "sting_2D_noIP.stg",
    "dc-2d-borehole_protocol.dat",
)
FIGURE = Path("build/sections.png")


def read(path):
    electrodes = path.with_name(path.stem.rpartition("_")[0] + "_elec.csv")
    return read_series(path, electrodes=electrodes if electrodes.exists() else None)


def forward(data):
    """The worst error in apparent resistivity, against closed forms."""
    x = np.arange(24.0)
    arrays = {
        "dipole-dipole": [(a, a + 1, a + n + 1, a + n + 2) for n in range(1, 9) for a in range(1, 23 - n)],
        "Wenner": [(a, a + 3 * n, a + n, a + 2 * n) for n in range(1, 8) for a in range(1, 25 - 3 * n)],
        "pole-pole": [(a, 0, a + n, 0) for n in range(1, 12) for a in range(1, 25 - n)],
    }

    def line(rows, degrees=0):
        places = np.outer(x, [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
        return Survey.from_quadrupoles(places, rows, np.ones(len(rows)), geometry="half-space")

    def error(survey, depth=1, below=1):
        r = np.linalg.norm(survey.electrodes[:, None] - survey.electrodes, axis=2) + 1e-9
        n = np.arange(1, 600)[:, None, None]
        images = 2 * np.sum(((below - 1) / (below + 1)) ** n / np.hypot(r, 2 * n * depth), axis=0)
        exact = survey.currents.T @ (1 / r + images) @ survey.measurements / (2 * np.pi)
        values = simulate(survey, lambda *at: np.where(at[-1] > -depth, 1, 1 / below))
        return np.abs(values / exact - 1)[~np.isnan(survey.values)].max()

    def layers(survey, depths):
        return [f"{max(error(survey, depth, below) for depth in depths):.2%}" for below in (0.01, 0.1, 10)]

    rows = [
        [name, *layers(line(rows), (0.5, 1.2, 3)), *(f"{error(line(rows, d)):.2%}" for d in (10, 20, 35))]
        for name, rows in arrays.items()
    ]
    table(["Array", "base of 0.01 ×", "0.1 ×", "10 ×", "slope of 10°", "20°", "35°"], rows)


def dipoles(count):
    return [
        (a + 1, a, a + n + 1, a + n + 2) for a in range(1, count) for n in range(1, 7) if a + n + 2 <= count
    ]


def volume(data):
    """3D ground: the worst error over two layers, and beside a profile where the ground varies in x."""
    places = np.array([(x, y, 0.0) for y in range(5) for x in range(10)])
    rows = np.vstack([np.add(dipoles(10), 10 * y) for y in range(5)])
    grid = Survey.from_quadrupoles(places, rows, np.ones(len(rows)))
    moved = places + np.random.default_rng(0).uniform(-0.15, 0.15, places.shape) * (1, 1, 0)
    surveys = {
        "10 × 5 electrodes": grid,
        "the same, set unevenly": Survey.from_quadrupoles(moved, rows, np.ones(len(rows))),
        **{name: read_survey(data / "resistivity" / name) for name in ("gallery3d.dat", "huebner000.dat")},
    }

    def over_layers(name, survey):
        r = np.linalg.norm(survey.electrodes[:, None] - survey.electrodes, axis=2) + 1e-9
        spacing, errors, start = np.median(np.sort(r)[:, 1]), [], time.process_time()
        for below, depth in [(below, spacings * spacing) for below in (0.1, 10) for spacings in (0.5, 1.3)]:
            images = sum(
                2 * ((below - 1) / (below + 1)) ** n / np.hypot(r, 2 * n * depth) for n in range(1, 60)
            )
            exact = survey.currents.T @ (1 / r + images) @ survey.measurements / (2 * np.pi)
            values = simulate(survey, lambda x, y, z, d=depth, b=below: np.where(z > -d, 1, 1 / b))
            errors.append(f"{np.nanmax(np.abs(values / exact - 1)):.2%}")
        return name, *errors, (time.process_time() - start) / 4

    header = [
        "Survey",
        "base of 0.1 ×, top 0.5 spacings",
        "top 1.3",
        "10 ×, top 0.5",
        "top 1.3",
        "CPU s each",
    ]
    table(header, (over_layers(*item) for item in surveys.items()))
    grounds = {
        "a vertical contact of 10": lambda x, z: np.where(x < 4.5, 1, 10.0),
        "a smooth resistive cover": lambda x, z: np.exp(np.sin(0.8 * x) - 2.3 * np.exp(z / 0.7)),
        "a thin cover over half the grid": lambda x, z: np.where((z > -0.5) | (x > 4.5), 1, 10.0),
        "a cover that steps from 0.5 to 1.5": lambda x, z: np.where(
            z > np.where(x < 4.5, -0.5, -1.5), 1, 10.0
        ),
    }
    line = Survey.from_quadrupoles(
        places[:10, ::2], dipoles(10), np.ones(len(rows) // 5), geometry="half-space"
    )

    def beside_profile(name, ground):
        profile, values = simulate(line, ground, cells=88), simulate(grid, lambda x, y, z: ground(x, z))
        errors = values[~np.isnan(values)].reshape(5, -1) / profile[~np.isnan(profile)] - 1
        return name, f"{np.abs(errors).max():.1%}", f"{np.sqrt(np.mean(errors**2)):.1%}"

    print()
    table(["Ground", "worst error", "RMS"], (beside_profile(*item) for item in grounds.items()))


def long_line(count, model):
    """Invert made-up readings in a process of its own, and return their number, the peak and the time."""
    warnings.simplefilter("ignore")
    a, b, m, n = np.transpose(dipoles(count))
    values = 100 / (2 * np.pi) * (1 / (m - a) - 1 / (m - b) - 1 / (n - a) + 1 / (n - b))
    values *= np.exp(0.3 * np.sin((a + m) / 9) + 0.1 * (m - a)) * np.random.default_rng(0).normal(
        1, 0.02, len(a)
    )
    survey = Survey.from_quadrupoles(
        [(x, 0) for x in range(count)], dipoles(count), values, geometry="half-space"
    )
    start = time.process_time()
    reconstruct(survey, model=model)
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 // 10**6
    return len(a), peak, time.process_time() - start


def memory(data):
    """The peak of the whole process on Linux, for dipole-dipole lines with six levels."""
    cases = [*((count, "smooth") for count in (32, 64, 128, 256)), (256, "level-set")]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = ((*case, *pool.submit(long_line, *case).result()) for case in cases)
        table(["Electrodes", "model", "readings", "peak MB", "CPU s"], rows)


def bad_readings(data):
    """The smooth model on the field files that have bad readings or wrong errors."""

    def row(name, error=None):
        result = reconstruct(read(data / "resistivity" / name)[0], model="smooth", error=error)
        kept, total = (np.isfinite(values).sum() for values in (result.predicted, result.survey.values))
        causes = ", ".join(f"{count} {cause}" for cause, count in result.left_out.items())
        left = residual(result.predicted, result.survey.values)
        return name, error or "", total, f"{kept / total:.1%}", causes, left, result.misfit, result.poor_fit

    cases = [
        ["rifleday8.csv"],
        ["dc-2d-river_protocol.dat", 3],
        ["Luneplate_3cables.txt"],
        ["res2dinv-dd.dat"],
    ]
    header = ["File", "error, %", "readings", "kept", "left out", "residual, %", "misfit", "poor fit"]
    table(header, (row(*case) for case in cases))


@cache
def smooth(path):
    survey, times = read(path)[0], []
    for _ in range(2):
        start = time.process_time()
        result = reconstruct(survey, model="smooth")
        times.append(time.process_time() - start)
    return result, min(times)


class Peer(NamedTuple):
    centres: np.ndarray  # of its cells
    neighbours: np.ndarray  # pairs of cells
    logs: np.ndarray  # of their resistivities
    residual: float
    factors: np.ndarray
    seconds: float

    def roughness(self, logs):
        """pyGIMLi's own measure, which it minimises: the sum of squared jumps between its cells."""
        return np.nansum(np.diff(logs[self.neighbours]) ** 2)

    def sample(self, result):
        """Our logarithms at its cells, or NaN where it goes beyond our picture."""
        z, x = result.axes.values()
        air = np.isnan(result.resistivity)
        nearest = ndimage.distance_transform_edt(air, return_distances=False, return_indices=True)
        pixels = (self.centres[:, ::-1] - [z[0], x[0]]) / [z[1] - z[0], x[1] - x[0]]
        inside = np.all((pixels > -1) & (pixels < air.shape), axis=1)
        logs = ndimage.map_coordinates(
            np.log(result.resistivity[tuple(nearest)]), pixels.T, order=1, mode="nearest"
        )
        return np.where(inside, logs, np.nan)

    def section(self, result, interpolator=NearestNDInterpolator):
        return interpolator(self.centres, self.logs)(*np.meshgrid(result.axes["x"], result.axes["z"]))


@cache
def pygimli(path):
    """From the same readings, with λ = 20, and 3% errors unless the file states them."""
    import pygimli as pg
    from pygimli.physics import ert

    logging.getLogger("pyGIMLi").setLevel(logging.ERROR)
    ours = smooth(path)[0]
    survey, measured = ours.survey, ~np.isnan(ours.survey.values)
    readings, (pattern, channel) = pg.DataContainerERT(), np.nonzero(measured)
    for place in survey.electrodes:
        readings.createSensor(place)
    readings.resize(len(pattern))
    for names, pairs in (("ab", survey.currents[:, pattern]), ("mn", survey.measurements[:, channel])):
        readings[names[0]], readings[names[1]] = pairs.argmax(axis=0), pairs.argmin(axis=0)
    values, stated = survey.values[measured], survey.errors is not None and not survey.notes
    readings["err"] = survey.errors[measured] / abs(values) if stated else np.full(len(values), 0.03)
    readings["valid"] = np.ones(len(values))
    start, mesh = time.process_time(), None
    if survey.depths.any():
        low, high = survey.electrodes.min(axis=0) - 4, survey.electrodes.max(axis=0) + 4
        world = pg.meshtools.createRectangle(start=low, end=[high[0], 0], marker=2, area=0.5)
        for place in survey.electrodes:
            world.createNode(place)
            world.createNode(place - [0, 0.1])
        mesh = pg.meshtools.createMesh(world, quality=33)
        mesh = pg.meshtools.appendTriangleBoundary(mesh, xbound=60, ybound=60, marker=1, isSubSurface=True)
        factors = ours.geometric_factors[measured]  # its formula takes (x, y) for level ground
    else:
        numerical = survey.surface is not None
        factors = np.array(ert.createGeometricFactors(readings, numerical=numerical, skipCache=True))
    readings["k"], readings["rhoa"] = factors, abs(factors * values)
    manager = ert.ERTManager(readings)
    manager.fop._core.setThreadCount(1)
    model = np.log(manager.invert(mesh=mesh, lam=20, verbose=False))
    seconds = time.process_time() - start
    cells = manager.paraDomain
    cells.createNeighborInfos()
    inner = [side for side in cells.boundaries() if side.leftCell() and side.rightCell()]
    neighbours = np.array([(side.leftCell().id(), side.rightCell().id()) for side in inner])
    kept = ~np.isnan(ours.predicted[measured])  # it inverts all the readings, but both are judged on these
    left = residual(np.array(manager.inv.response)[kept], (factors * values)[kept])
    return Peer(np.array(cells.cellCenters())[:, :2], neighbours, np.array(model), left, factors, seconds)


def residual(predicted, measured):
    return 100 * np.sqrt(np.nanmean(np.log(abs(predicted / measured)) ** 2))


def profiles(data):
    """Sections are compared on pyGIMLi's cells, and drawn in build/ where ours is not faded."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 2.3 * len(PROFILES)), layout="constrained")

    def row(name, panels):
        (result, seconds), peer = smooth(folder / name), pygimli(folder / name)
        survey, ours, seen = result.survey, peer.sample(result), np.where(result.sensitivity > 2, 0, np.nan)
        shared, (low, high) = ~np.isnan(ours), np.percentile(peer.logs, [1, 99])
        for panel, logs, title in zip(
            panels, (np.log(result.resistivity), peer.section(result)), (name, "pyGIMLi")
        ):
            panel.imshow(logs + seen, "Spectral_r", vmin=low, vmax=high)
            panel.set(title=title, xticks=[], yticks=[])

        def point(result):
            roughness = peer.roughness(peer.sample(result)) / peer.roughness(
                np.where(shared, peer.logs, np.nan)
            )
            return roughness, residual(result.predicted, survey.values)

        # Weights a factor of 2 apart, until the section is as rough as theirs.
        points, weight = [point(result)], result.history["weight"][-1]
        roughness, left = points[0]
        while (points[-1][0] > 1) == (roughness > 1) and len(points) < 9:
            weight *= 2 if roughness > 1 else 0.5
            points.append(point(reconstruct(survey, model="smooth", weight=weight)))
        alike = float(np.interp(1, *np.transpose(sorted(points[-2:])), np.nan, np.nan))
        correlation = np.corrcoef(ours[shared], peer.logs[shared])[0, 1]
        return (
            name,
            sum(result.left_out.values()),
            left,
            peer.residual,
            roughness,
            alike,
            correlation,
            seconds,
            peer.seconds,
            seconds / peer.seconds,
        )

    folder = data / "resistivity"
    header = [
        "Profile",
        "left out",
        "residual, %",
        "pyGIMLi's",
        "roughness / pyGIMLi's",
        "residual at its roughness, %",
    ]
    header += ["correlation of sections", "CPU s", "pyGIMLi's", "ratio"]
    table(header, list(map(row, PROFILES, figure.subplots(len(PROFILES), 2))))  # after pyGIMLi's chatter
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE)
    ours, theirs = (
        smooth(folder / "slagdump.ohm")[0].geometric_factors,
        pygimli(folder / "slagdump.ohm").factors,
    )
    worst = abs(ours[~np.isnan(ours)] / theirs - 1).max()
    print(f"\nGeometric factors on slagdump.ohm differ by at most {worst:.2%}")


def bedrock(data):
    """The log's bedrock begins where it last crosses the mean of its logarithms just above and below."""
    path = data / "resistivity" / "bedrock.dat"
    x, heights, logged = np.loadtxt(path.with_suffix(".txt")).T
    result, logged = smooth(path)[0], np.log(logged)
    column, z = abs(result.axes["x"] - x[0]).argmin(), result.axes["z"]
    level = (np.median(logged[heights < -33]) + np.median(logged[heights > -32])) / 2

    def row(name, z, logs):
        z, logs = z[~np.isnan(logs)], logs[~np.isnan(logs)]
        last = np.flatnonzero(logs < level)[-1]
        depth = -np.interp(level, logs[last : last + 2], z[last : last + 2])
        return name, depth, float(np.sqrt(np.mean((np.interp(-heights, -z, logs) - logged) ** 2)))

    blocky = reconstruct(result.survey, model="smooth", penalty="huber")
    sections = {
        "smooth": np.log(result.resistivity),
        "huber": np.log(blocky.resistivity),
        "pyGIMLi": pygimli(path).section(result, LinearNDInterpolator),
    }
    table(
        ["", f"depth of {np.exp(level):.0f} Ω·m, m", "RMS log difference from the log"],
        [
            row("the log", heights[::-1], logged[::-1]),
            *(row(n, z, s[:, column]) for n, s in sections.items()),
        ],
    )


def every_file(data):
    """Both models on the first frame of every survey, and on the time-lapse."""

    def row(path, reference=None):
        survey, cells = read(path)[0], []
        for model in ("smooth", "level-set"):
            start = time.process_time()
            result = reconstruct(survey, model=model, reference=reference and read_survey(reference))
            cells += [result.misfit, time.process_time() - start]
        name = path.name + (f" against {reference.name}" if reference else "")
        return name, "%" if survey.errors is None else "errors", result.misfit_start, *cells

    paths = sorted([*data.glob("resistivity/*"), *data.glob("tanks/*")])
    others = ("_elec.csv", ".jpg", "bedrock.txt", "huebner010.dat")
    cases = [[path] for path in paths if not path.name.endswith(others)]
    cases.append([data / "resistivity" / f"huebner0{time}0.dat" for time in (1, 0)])
    header = ["File", "misfit in", "uniform", "smooth", "CPU s", "level set", "CPU s"]
    table(header, (row(*case) for case in cases))


def series(data):
    """Smooth images of the rod that goes round a tank."""
    frames, times, found = read_series(data / "tanks" / "iirc_data_2006.mat"), [time.perf_counter()], 0
    for result in reconstruct_series(frames, model="smooth"):
        found += [body.kind for body in result.bodies] == ["resistive"]
        times.append(time.perf_counter())
    rate = (len(frames) - 1) / (times[-1] - times[1])
    header = ["Frames", "with one resistive body", "the first, s", "the rest, a second"]
    table(header, [[len(frames), found, times[1] - times[0], rate]])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, forward, volume, memory, bad_readings, profiles, bedrock, every_file, series)
