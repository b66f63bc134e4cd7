"""EIT and DC resistivity with default settings, on measured and simulated data."""

import copy
import time
import tracemalloc
import warnings

import numpy as np
from common import main, table
from scipy import ndimage
from scipy.io import loadmat

from inverse import ConvergenceWarning
from inverse.eit import Survey, read_series, read_survey, reconstruct, simulate
from inverse.eit.bodies import dice
from inverse.eit.synthetic import DEMO_BODIES, demo_survey, demo_truth

LEVELS = range(1, 8)
KIT4 = {  # centres in radii, model-labelled from the archive's photographs and good to about 0.1
    "1_2": [("conductive", -0.13, 0.31)],
    "2_1": [("resistive", 0.32, 0.29), ("resistive", -0.50, -0.13)],
    "3_2": [("resistive", -0.58, 0.33), ("resistive", 0.35, 0.55), ("resistive", 0.20, -0.43)],
    "4_4": [("conductive", 0.41, 0.03), ("resistive", 0.15, -0.42)],
}


def timed(survey, **options):
    start = time.perf_counter()
    result = reconstruct(survey, **options)
    return result, time.perf_counter() - start


def ktc_score(truth, labels):
    """The challenge's structural similarity, averaged over the two kinds."""
    offsets = np.subtract.outer(np.arange(256), np.arange(256))
    window = np.exp(-(offsets**2) / (2 * 80**2)) * (np.abs(offsets) <= 160)
    window /= window.sum(axis=1, keepdims=True)
    scores = []
    for kind in (1, 2):
        t, r = truth == kind, labels == kind
        a, b, both = (window @ image @ window.T for image in (t, r, t & r))
        similarity = (2 * a * b + 1e-4) * (2 * (both - a * b) + 9e-4)
        scores.append(np.mean(similarity / ((a**2 + b**2 + 1e-4) * (a - a**2 + b - b**2 + 9e-4))))
    return float(np.mean(scores))


def at_level(survey, level):
    survey, lost = copy.deepcopy(survey), 2 * (level - 1)
    survey.values[survey.currents[:lost].any(axis=0)] = np.nan
    survey.values[:, survey.measurements[:lost].any(axis=0)] = np.nan
    return survey


def ktc2023(data):
    folder = data / "ktc2023"
    water, runs = read_survey(folder / "ref.mat"), np.empty((4, 7, 2))
    for target in range(4):
        survey = read_survey(folder / f"data{target + 1}.mat")
        truth = loadmat(folder / f"true{target + 1}.mat")["truth"]
        for level in LEVELS:
            result, seconds = timed(at_level(survey, level), reference=water)
            runs[target, level - 1] = ktc_score(truth, result.labels), seconds
    table(["Target", *(f"Level {level}" for level in LEVELS)], ([i + 1, *runs[i, :, 0]] for i in range(4)))
    print()
    names = ("score", "seconds")
    table(
        ["Of 28 runs", "mean", "least", "most"],
        ([name, *(f"{f(v):.3f}" for f in (np.mean, np.min, np.max))] for name, v in zip(names, runs.T)),
    )


def random_scene(rng):
    """Two to four discs, bars, squares, triangles and L shapes of either kind, on 256 × 256 pixels."""
    row, column = (np.mgrid[:256, :256] - 127.5) / 128
    place, labels, wanted = column - 1j * row, np.zeros((256, 256), int), rng.integers(2, 5)
    while wanted:
        local = (place - rng.uniform(-0.68, 0.68, 2) @ [1, 1j]) / rng.uniform(0.15, 0.3)
        local *= np.exp(2j * np.pi * rng.random())
        u, v = local.real, local.imag
        body = [
            abs(local) < 1,
            (abs(u) < 1.3) & (abs(v) < 0.55),
            (abs(u) < 0.9) & (abs(v) < 0.9),
            (v > -0.6) & (v + 1.73 * abs(u) < 1.3),
            (abs(u) < 1.1) & (abs(v) < 1.1) & ((u < -0.1) | (v < -0.1)),
        ][rng.integers(5)]
        if abs(place[body]).max() < 0.88 and not labels[ndimage.maximum_filter(body, 17)].any():
            labels[body], wanted = rng.integers(1, 3), wanted - 1
    return labels


def crowded_tanks(data):
    """Changes simulated on a finer mesh, added to the measured water with drift, gain errors and noise."""
    water, rng = read_survey(data / "ktc2023" / "ref.mat"), np.random.default_rng(2023)
    empty, scores = simulate(water, lambda x, y: 1.0, cells=100), np.empty((3, 7))
    for scene, level in np.ndindex(scores.shape):
        truth = random_scene(rng)

        def conductivity(x, y, truth=truth):
            pixels = [127.5 - 128 * y / 0.115, 127.5 + 128 * x / 0.115]
            return np.array([1, 1e-3, 100])[ndimage.map_coordinates(truth, pixels, order=0)]

        change = 1350 * (simulate(water, conductivity, cells=100) * rng.uniform(0.95, 1.05) - empty)
        survey = copy.deepcopy(water)
        survey.values += change * rng.normal(1, 0.007, 31) + rng.normal(0, 1.5e-3, change.shape)
        scores[scene, level] = ktc_score(
            truth, reconstruct(at_level(survey, level + 1), reference=water).labels
        )
    table(
        [*(f"Level {level}" for level in LEVELS), "mean of 21", "least"],
        [[*scores.mean(axis=0), f"{scores.mean():.3f}", scores.min()]],
    )


def kit4(data):
    water = read_survey(data / "kit4" / "datamat_1_0.mat")

    def row(name, listed):
        result, seconds = timed(read_survey(data / "kit4" / f"datamat_{name}.mat"), reference=water)
        errors = [
            min(
                (np.hypot(*np.divide(b.centre, 0.14) - centre) for b in result.bodies if b.kind == kind),
                default=np.inf,
            )
            for kind, *centre in listed
        ]
        return name, len(listed), ", ".join(body.kind for body in result.bodies), max(errors), seconds

    table(
        ["Target", "bodies listed", "found", "worst centre, radii", "seconds"],
        (row(*item) for item in KIT4.items()),
    )


def chest_phantom(data):
    """Agar lungs and a heart. There is no true picture, but each lung should be one body."""
    result, seconds = timed(read_survey(data / "tanks" / "Rensselaer_EIT_Phantom.mat"))
    table(
        ["Body", "centre, radii", "share of the tank", "contrast"],
        ((b.kind, "({:.2f}, {:.2f})".format(*b.centre), b.size / np.pi, b.contrast) for b in result.bodies),
    )
    print()
    table(["uniform misfit, %", "misfit, %", "seconds"], [[result.misfit_start, result.misfit, seconds]])


def lungs(data):
    """Two equal lungs in an oval chest with a heart, 43% and 18% more resistive than in the reference."""
    angles = np.arange(16) * np.pi / 8
    points = np.column_stack([np.cos(angles), 0.68 * np.sin(angles)])

    def frame(skip, left, right):
        def chest(x, y):
            inside = [np.hypot((x - at) / 0.25, y / 0.38) < 1 for at in (-0.42, 0.42)]
            return np.select([*inside, np.hypot(x, y - 0.25) < 0.15], [left, right, 2.0], 1.0)

        pairs = np.eye(16) - np.roll(np.eye(16), 1 + skip, axis=0)
        survey = Survey(
            points, pairs, pairs, np.where(abs(pairs).T @ abs(pairs), np.nan, 1), electrode_width=0.08
        )
        noise = np.random.default_rng(int(100 * left)).normal(1, 1e-3, (16, 16))
        survey.values = simulate(survey, chest, cells=80) * noise
        return survey

    rows = [
        (skip, body.kind, body.centre[0], body.size / (np.pi * 0.25 * 0.38), body.contrast)
        for skip in (0, 4)
        for body in reconstruct(frame(skip, 0.35, 0.425), reference=frame(skip, 0.5, 0.5)).bodies
    ]
    table(["Skip", "body", "x", "area / a lung's", "contrast"], rows)


def moving_rod(data):
    """A plastic rod that is taken round a tank, with each frame inverted by itself."""
    results, seconds = zip(*map(timed, read_series(data / "tanks" / "iirc_data_2006.mat")))
    rods = [r.bodies[0] for r in results if [body.kind for body in r.bodies] == ["resistive"]]
    places = np.array([complex(*rod.centre) for rod in rods])
    turns = abs(np.angle(places[1:] / places[:-1]).sum()) / (2 * np.pi)
    longest, diameter = np.abs(np.diff(places)).max(), np.median([rod.diameter for rod in rods])
    table(
        [
            "Frames",
            "with one resistive body",
            "turns",
            "longest move, radii",
            "diameter, radii",
            "seconds each",
        ],
        [[len(results), len(rods), turns, longest, diameter, np.mean(seconds)]],
    )


def cube(data):
    small = (((0.3, 0.35, 0.35), 0.13, 1), ((0.68, 0.66, 0.65), 0.13, 1))

    def row(name, bodies, seed):
        result, seconds = timed(demo_survey(24, bodies, seed), contrast=10)
        overlap = dice(demo_truth(result.axes, bodies), result.labels)
        return name, seed, overlap, result.outer_iterations, result.pde_solves, result.reason, seconds

    scenes = (("the demo", DEMO_BODIES), ("two small resistive bodies", small))
    table(
        ["Scene", "noise seed", "Dice", "outer steps", "PDE solves", "stopped", "seconds"],
        (row(*scene, seed) for scene in scenes for seed in range(3)),
    )


def scaling(data):
    def row(cells):
        survey = demo_survey(cells)
        result, seconds = timed(survey, contrast=10, cells=cells)
        tracemalloc.start()  # in a run of its own, since tracing costs time; every step needs the same memory
        reconstruct(survey, contrast=10, cells=cells, max_iter=2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return (
            f"{cells}³",
            dice(demo_truth(result.axes), result.labels),
            result.pde_solves,
            seconds,
            peak >> 20,
        )

    warnings.simplefilter("ignore", ConvergenceWarning)
    table(["Cells", "Dice", "PDE solves", "seconds", "peak MiB of arrays"], map(row, (24, 48)))


def field(data):
    def row(name, kind):
        result, seconds = timed(read_survey(data / "resistivity" / name), kind=kind)
        body = max((b for b in result.bodies if b.kind == "resistive"), key=lambda b: b.size)
        largest = f"{body.diameter:.2f} m across at ({', '.join(f'{c:.2f}' for c in body.centre)})"
        misfits = result.misfit_start, result.misfit, result.misfit / result.misfit_start
        return name, kind or "both", *misfits, len(result.bodies), largest, seconds

    warnings.simplefilter("ignore", ConvergenceWarning)
    cases = ("hollow_limetree.ohm", None), ("gallery3d.dat", None), ("gallery3d.dat", "resistive")
    table(
        [
            "File",
            "kinds",
            "uniform misfit, %",
            "misfit, %",
            "ratio",
            "bodies",
            "largest resistive",
            "seconds",
        ],
        (row(*case) for case in cases),
    )


if __name__ == "__main__":
    main(__doc__, ktc2023, crowded_tanks, kit4, chest_phantom, lungs, moving_rod, cube, scaling, field)
