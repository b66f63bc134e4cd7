"""Triangle meshes of a closed outline, graded towards the electrodes on it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial import Delaunay, cKDTree

from .outline import Outline

_GRADING = 0.3  # growth of the element size per unit of distance from the rim
_RIM_SIZE, _RIM_EDGES = 0.6, 8  # of the size inside, and to an electrode's pitch: current crowds there
_FIRST_DEPTH, _ROW = 0.7, 0.85  # spacings between layers of nodes; √3/2 gives equilateral triangles
_CROWDED, _CLEAR, _SEAM = 0.4, 0.8, 0.3  # slivers come of nodes nearer each other, the rim or the last layer


@dataclass(frozen=True)
class TriangleMesh:
    """Nodes and triangles. The first `rim` nodes run once round the outline."""

    nodes: np.ndarray
    triangles: np.ndarray
    rim: int
    electrode_of_edge: np.ndarray  # for the edge from rim node i to i + 1; -1 in a gap


def triangulate(outline: Outline, electrodes: np.ndarray, widths: np.ndarray, size: float) -> TriangleMesh:
    """Mesh `outline` with elements of about `size` inside, and nodes at each electrode's ends."""
    rim_size = min(_RIM_SIZE * size, outline.length / len(electrodes) / _RIM_EDGES)
    arcs, electrode_of_edge = _rim_arcs(outline, electrodes, widths, rim_size)
    rim = outline.at(arcs)
    nodes = np.vstack([rim, _interior(outline, rim_size, size)])
    triangles = _delaunay(nodes, outline)
    for _ in range(2):  # evens out the seam between the layers and the lattice
        sums = np.zeros_like(nodes)
        np.add.at(sums, triangles, nodes[triangles].mean(axis=1, keepdims=True))
        uses = np.bincount(triangles.ravel(), minlength=len(nodes))
        nodes[len(rim) :] = (sums / np.maximum(uses, 1)[:, None])[len(rim) :]
    return TriangleMesh(nodes, _delaunay(nodes, outline), len(rim), electrode_of_edge)


def _rim_arcs(
    outline: Outline, electrodes: np.ndarray, widths: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    centres = outline.arc_of(electrodes)
    order = np.argsort(centres)
    ends = np.column_stack([centres - widths / 2, centres + widths / 2])[order].ravel()
    ends = np.append(ends, ends[0] + outline.length)
    arcs: list[float] = []
    owners: list[int] = []
    for piece, (start, stop) in enumerate(pairwise(ends)):
        electrode = order[piece // 2]
        if stop <= start:
            neighbour = order[(piece // 2 + 1) % len(order)]
            raise ValueError(f"electrode_width: electrodes {electrode + 1} and {neighbour + 1} overlap")
        count = max(2, round((stop - start) / size))
        even = np.arange(count) / count
        # The current density is singular at an electrode's ends, so nodes crowd there.
        crowded = (even + (1 - np.cos(np.pi * even)) / 2) / 2
        arcs.extend(start + (stop - start) * crowded)
        owners.extend([-1 if piece % 2 else electrode] * count)
    return np.array(arcs), np.array(owners)


def _interior(outline: Outline, rim_size: float, size: float) -> np.ndarray:
    """Layers that follow the rim with growing spacing, then a hexagonal lattice."""
    wall = cKDTree(outline.at(np.arange(0, outline.length, rim_size / 2)))
    layers = []
    spacing, depth = rim_size, _FIRST_DEPTH * rim_size
    while spacing < size:
        arcs = np.linspace(0, outline.length, round(outline.length / spacing), endpoint=False)
        tangent = outline.at(arcs + spacing) - outline.at(arcs - spacing)
        inward = tangent[:, ::-1] * [-1, 1] / np.linalg.norm(tangent, axis=1, keepdims=True)
        layer = outline.at(arcs) + depth * inward
        layer = layer[wall.query(layer)[0] > _CLEAR * depth]
        crowded = cKDTree(layer).query_pairs(_CROWDED * spacing, output_type="ndarray")
        layers.append(np.delete(layer, crowded[:, 1], axis=0))
        spacing = min(size, rim_size + _GRADING * (depth + spacing))
        depth += _ROW * spacing
    low, high = outline.points.min(axis=0), outline.points.max(axis=0)
    reach = int((high - low).max() / size)
    column, row = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    lattice = np.column_stack([column + row % 2 / 2, row * np.sqrt(0.75)]) * size + (low + high) / 2
    lattice = lattice[np.all((low < lattice) & (lattice < high), axis=1)]
    points = np.vstack([*layers, lattice[wall.query(lattice)[0] > depth - _SEAM * size]])
    return points[outline.contains(points)]


def _delaunay(nodes: np.ndarray, outline: Outline) -> np.ndarray:
    triangles = Delaunay(nodes - nodes.mean(axis=0)).simplices.astype(np.intp)
    corners = nodes[triangles]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    # Nodes along a straight wall give triangles without area.
    return triangles[outline.contains(corners.mean(axis=1)) & (areas > 1e-6 * np.median(areas))]
