"""The forward solve beside SimPEG's, and the tank beside pyEIT. Needs `pip install simpeg pyeit`."""

import time
import warnings

import numpy as np
from common import best_time, main, table
from eit import ktc_score, timed
from scipy.io import loadmat

from inverse.eit import read_survey
from inverse.eit.forward import Experiment, discretise


def simpeg(data):
    """All of gallery3d.dat on the same nodes, over two layers with a contrast of 10."""
    try:
        from discretize import TensorMesh
        from simpeg import maps
        from simpeg.electromagnetics.static import resistivity as dc
    except ImportError:
        return print("SimPEG is not installed")
    warnings.simplefilter("ignore")
    survey = read_survey(data / "resistivity" / "gallery3d.dat")
    model = discretise(survey, interfaces=[np.zeros(0), np.zeros(0), np.array([-2.5])])
    measured, places = ~np.isnan(survey.values), survey.electrodes
    mesh = TensorMesh([axis.widths for axis in model.grid], [axis.nodes[0] for axis in model.grid])

    def conductivity(centres):
        return np.where(centres[:, 2] > -2.5, 1.0, 10.0)

    sources = []
    for currents, row in zip(survey.currents.T, measured):
        pairs = survey.measurements[:, row]
        receivers = dc.receivers.Dipole(places[pairs.argmax(axis=0)], places[pairs.argmin(axis=0)])
        sources.append(dc.sources.Dipole([receivers], places[currents.argmax()], places[currents.argmin()]))
    start = time.perf_counter()
    simulation = dc.Simulation3DNodal(mesh, survey=dc.Survey(sources), sigmaMap=maps.IdentityMap(mesh))
    theirs = simulation.dpred(conductivity(mesh.cell_centers))
    their_time = time.perf_counter() - start

    def ours():
        return Experiment(model, survey, 15).at(conductivity(model.to_cells @ model.nodes)).data

    r = np.linalg.norm(places[:, None] - places, axis=2) + 1e-9
    green = 1 / r + sum(2 * (-9 / 11) ** n / np.hypot(r, 5 * n) for n in range(1, 60))
    exact = (survey.currents.T @ green @ survey.measurements)[measured] / (2 * np.pi)
    errors = [f"{np.abs(values / exact - 1).max():.2%}" for values in (ours(), theirs)]
    table(
        ["Nodes", "ours, s", f"SimPEG ({simulation.solver.__name__}), s", "our worst error", "SimPEG's"],
        [[mesh.n_nodes, best_time(ours, 3), their_time, *errors]],
    )


def pyeit(data):
    """KTC2023 at level 1. pyEIT's one-step image is cut at the best threshold for each target."""
    try:
        import pyeit.mesh
        from pyeit.eit.jac import JAC
        from pyeit.eit.protocol import PyEITProtocol
    except ImportError:
        return print("pyEIT is not installed")
    from scipy.interpolate import griddata

    folder = data / "ktc2023"
    water = read_survey(folder / "ref.mat")
    drives = np.column_stack([water.currents.argmax(axis=0), water.currents.argmin(axis=0)])
    pairs = np.column_stack([np.arange(32), np.roll(np.arange(32), -1)])
    free = np.array([~np.isin(pairs, drive).any(axis=1) for drive in drives])  # it has point electrodes

    def voltages(survey):
        ring = np.column_stack([survey.values, -survey.values.sum(axis=1)])
        return (ring / survey.currents.max(axis=0)[:, None])[free]

    start = time.perf_counter()
    mesh = pyeit.mesh.create(32, h0=0.05, p_fix=water.electrodes / 0.115)
    solver = JAC(mesh, PyEITProtocol(drives, np.array([pairs[row] for row in free]), free.ravel()))
    solver.setup(p=0.5, lamb=0.01, method="kotre", perm=1.0)
    set_up = time.perf_counter() - start
    scale = (solver.v0 @ voltages(water)) / (voltages(water) @ voltages(water))
    row, column = (np.mgrid[:256, :256] - 127.5) / 128

    def compare(target):
        survey, truth = (
            read_survey(folder / f"data{target}.mat"),
            loadmat(folder / f"true{target}.mat")["truth"],
        )
        start = time.perf_counter()
        change = solver.solve(scale * voltages(survey), scale * voltages(water)).real
        seconds = time.perf_counter() - start
        image = griddata(mesh.elem_centers[:, :2], change, (column, -row), fill_value=0)
        image = (image - np.median(change)) * (np.hypot(row, column) < 0.85)
        cuts = np.linspace(0.1, 0.9, 17) * np.abs(image).max()
        best = max(ktc_score(truth, (image < -cut) + 2 * (image > cut)) for cut in cuts)
        result, ours = timed(survey, reference=water)
        return target, ktc_score(truth, result.labels), ours, best, set_up, f"{seconds:.4f}"

    table(
        [
            "Target",
            "our score",
            "seconds",
            "pyEIT's score",
            "its set-up, s",
            "its frame, s",
        ],
        map(compare, (1, 2, 3, 4)),
    )


if __name__ == "__main__":
    main(__doc__, simpeg, pyeit)
