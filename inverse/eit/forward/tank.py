"""Linear finite elements in 2D, with the complete electrode model."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..survey import Survey, SurveyError
from .extrusion import extrude, wavenumbers
from .mesh import triangulate
from .network import SCREENING, Discretisation, Network, Solve, check_model_memory, factorise
from .outline import Outline

_PIXELS = 256  # along each side of the picture, as in the KTC2023 data set
_DEFAULT_CELLS = {"outline": 42, "prism": 30}  # tuned on the benchmark tanks and trunk
_MAX_RIM_DISTANCE = 0.05  # in radii; an electrode farther from the rim is a mistake, not a rounded position
_POINT_ELECTRODE_WIDTH = 1 / 8  # as a share of the mean gap; narrow, but the mesh can still follow it
_BODIES_PER_RADIUS = 12  # the radius over the width of the smallest body that is reported
_MIN_PRISM_BODIES_PER_RADIUS = 3  # the same for a prism, at its coarsest
_AXIAL_REACH = 6  # in radii along a prism; beyond this the potential hardly varies over the section


class Tank(Discretisation):
    """A closed 2D body or the section of a prism, about `cells` elements across.

    `contact` is the contact impedance times the background conductivity, in electrode widths. It is small,
    because the inversion fits the rest of each real electrode's impedance as a resistance in series.
    """

    depolarisation = 1 / 2

    def __init__(self, survey: Survey, cells: int | None = None, contact: float = 0.02) -> None:
        electrodes, count = survey.electrodes, len(survey.electrodes)
        self.outline = Outline.from_survey(survey)
        self.radius = float(np.sqrt(self.outline.area / np.pi))
        self.electrode_arcs = arcs = self.outline.arc_length_of(electrodes)
        rim_distances = np.linalg.norm(self.outline.at(arcs) - electrodes, axis=1)
        if rim_distances.max() > _MAX_RIM_DISTANCE * self.radius:
            raise SurveyError(f"electrodes: number {rim_distances.argmax() + 1} is not on the boundary")
        widths = survey.electrode_width
        if widths is None:
            gaps = np.diff(np.sort(arcs), append=arcs.min() + self.outline.length)
            widths = np.full(count, min(gaps.min() / 2, _POINT_ELECTRODE_WIDTH * gaps.mean()))
        self.cells = cells or _DEFAULT_CELLS[survey.geometry]
        size = 2 * self.radius / self.cells
        check_model_memory(self.outline.area / size**2, min(survey.currents.shape))
        self.mesh = mesh = triangulate(self.outline, electrodes, widths, size)
        self.nodes = mesh.nodes
        nodes, triangles = len(mesh.nodes), len(mesh.triangles)

        corners = mesh.nodes[mesh.triangles]
        sides = corners[:, 1:] - corners[:, :1]
        self.volumes = np.abs(np.linalg.det(sides)) / 2
        slopes = np.linalg.inv(sides) @ np.array([[-1.0, 1, 0], [-1, 0, 1]])
        gradient = _rows_of_three(slopes, np.repeat(mesh.triangles, 2, axis=0), nodes)
        self.gradient_network = Network(
            gradient, sparse.kron(sparse.diags_array(self.volumes), np.ones((2, 1)), "csr")
        )
        self.to_cells = _rows_of_three(np.full((triangles, 3), 1 / 3), mesh.triangles, nodes)

        # Each electrode is one more node, joined to two Gauss points on every edge that it covers.
        first = np.flatnonzero(mesh.electrode_of_edge >= 0)
        second, electrode = (first + 1) % mesh.rim, mesh.electrode_of_edge[first]
        near, far = (1 + np.array([1, -1]) / np.sqrt(3)) / 2
        contacts = _rows_of_three(
            np.tile([near, far, -1, far, near, -1], len(first)),
            np.repeat(np.column_stack([first, second, nodes + electrode]), 2, axis=0),
            nodes + count,
        )
        lengths = np.linalg.norm(mesh.nodes[first] - mesh.nodes[second], axis=1)
        admittances = np.repeat(lengths / 2 / (contact * widths[electrode]), 2)
        # A branch to earth carries no current, but makes the matrix invertible. A prism needs none, since all
        # its nodes leak to earth.
        earth = sparse.eye_array(1, nodes + count)
        self.network = Network(
            sparse.vstack([gradient @ sparse.eye_array(nodes, nodes + count), contacts, earth], "csr"),
            sparse.vstack(
                [self.gradient_network.to_conductances, sparse.csr_array((len(admittances) + 1, triangles))],
                "csr",
            ),
            np.concatenate([np.zeros(2 * triangles), admittances, [float(survey.geometry == "outline")]]),
        )
        self.ports = sparse.eye_array(nodes + count, count, k=-nodes, format="csr")
        self.min_body_width = self.radius / _BODIES_PER_RADIUS
        if survey.geometry == "prism":
            # A body narrower than a pair of electrodes cannot be told from that pair's gain.
            self.min_body_width = min(self.outline.length / count, self.radius / _MIN_PRISM_BODIES_PER_RADIUS)
            masses = self.to_cells.T @ sparse.diags_array(self.volumes)
            quadrature = wavenumbers(self.outline.length / count / 2, _AXIAL_REACH * self.radius)
            self.network, self.ports = extrude(self.network, masses, self.ports, *quadrature)

        self.volume_fractions = self.volumes / self.outline.area
        self.axes = pixel_centres(self.outline.points if survey.frame is None else survey.frame)

    @cached_property
    def smoother(self) -> Solve:
        """The level set's smoother, which is zero on the rim, where electrode errors would grow bodies."""
        rim, masses = self.mesh.rim, self.to_cells.T @ self.volumes / self.radius**2
        screened = self.gradient_network.matrix(np.ones_like(self.volumes)) + sparse.diags_array(
            SCREENING * masses
        )
        solve = factorise(screened[rim:, rim:])
        return lambda residual: np.concatenate([np.zeros(rim), solve(masses[rim:] * solve(residual[rim:]))])

    @cached_property
    def _to_pixels(self) -> sparse.csr_array:
        """The matrix that interpolates node values to the pixels."""
        pixels = np.stack(np.meshgrid(self.axes["x"], self.axes["y"]), axis=-1).reshape(-1, 2)
        inside = np.flatnonzero(self.outline.contains(pixels))
        # A pixel takes the plane of the triangle with the nearest centre, which is nearly always its own.
        nearest = cKDTree(self.centres).query(pixels[inside])[1]
        planes = self.to_cells[nearest]
        for axis, offsets in enumerate((pixels[inside] - self.centres[nearest]).T):
            planes += sparse.diags_array(offsets) @ self.gradient_network.to_voltages[2 * nearest + axis]
        return sparse.eye_array(len(pixels), format="csr")[:, inside] @ planes

    def rasterise(self, values: np.ndarray) -> np.ndarray:
        return (self._to_pixels @ values).reshape(_PIXELS, _PIXELS)


def pixel_centres(points: np.ndarray) -> dict[str, np.ndarray]:
    """Return the pixel centres along each axis of a square picture that bounds `points`."""
    low, high = points.min(axis=0), points.max(axis=0)
    offsets = ((np.arange(_PIXELS) + 0.5) / _PIXELS - 0.5) * (high - low).max()
    return {"y": (low + high)[1] / 2 - offsets, "x": (low + high)[0] / 2 + offsets}


def _rows_of_three(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """Return a sparse matrix of this `width`, with three `values` in each row at the given `columns`."""
    starts = np.arange(0, columns.size + 1, 3)
    return sparse.csr_array((values.ravel(), columns.flatten(), starts), shape=(len(columns), width))
