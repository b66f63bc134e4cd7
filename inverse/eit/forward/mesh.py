"""Triangle meshes of a closed outline, graded towards the electrodes on it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial import Delaunay, cKDTree

from ..survey import SurveyError
from .outline import Outline

_GRADING = 0.3  # growth of the element size per unit of distance from the rim
_RIM_SIZE_SHARE = 0.6  # of the inner element size; the rim is finer because the current crowds there
_MIN_EDGES_PER_ELECTRODE = 8  # rim edges from one electrode's centre to the next
_FIRST_LAYER_DEPTH = 0.7  # in node spacings, from the rim to the first layer of nodes
_LAYER_DISTANCE = 0.85  # in node spacings, between layers; √3/2 gives equilateral triangles
# These three limits prevent sliver triangles.
_MIN_NODE_DISTANCE = 0.4  # between the nodes of a layer, as a share of its spacing
_MIN_RIM_DISTANCE = 0.8  # from a layer's nodes to any part of the rim, as a share of the layer's depth
_MAX_LATTICE_OVERLAP = 0.3  # in element sizes; how far the lattice may reach towards the last layer


@dataclass(frozen=True)
class TriangleMesh:
    """Nodes and triangles. The first `rim` nodes run once round the outline."""

    nodes: np.ndarray
    triangles: np.ndarray
    rim: int
    electrode_of_edge: np.ndarray  # for the edge from rim node i to i + 1; -1 in a gap


def triangulate(outline: Outline, electrodes: np.ndarray, widths: np.ndarray, size: float) -> TriangleMesh:
    """Mesh `outline` with elements of about `size` inside, and nodes at each electrode's ends."""
    rim_size = min(_RIM_SIZE_SHARE * size, outline.length / len(electrodes) / _MIN_EDGES_PER_ELECTRODE)
    arcs, electrode_of_edge = _rim_arcs(outline, electrodes, widths, rim_size)
    rim = outline.at(arcs)
    nodes = np.vstack([rim, _interior_nodes(outline, rim_size, size)])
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
    """Return the arc length of each rim node, and the electrode on the edge that follows it (-1 in a gap)."""
    centres = outline.arc_length_of(electrodes)
    order = np.argsort(centres)
    ends = np.column_stack([centres - widths / 2, centres + widths / 2])[order].ravel()
    ends = np.append(ends, ends[0] + outline.length)
    arcs: list[float] = []
    electrode_of_edge: list[int] = []
    for piece, (start, stop) in enumerate(pairwise(ends)):
        electrode = order[piece // 2]
        if stop <= start:
            neighbour = order[(piece // 2 + 1) % len(order)]
            raise SurveyError(f"electrode_width: electrodes {electrode + 1} and {neighbour + 1} overlap")
        count = max(2, round((stop - start) / size))
        even = np.arange(count) / count
        # The current density is singular at an electrode's ends, so nodes crowd there.
        crowded = (even + (1 - np.cos(np.pi * even)) / 2) / 2
        arcs.extend(start + (stop - start) * crowded)
        electrode_of_edge.extend([-1 if piece % 2 else electrode] * count)
    return np.array(arcs), np.array(electrode_of_edge)


def _interior_nodes(outline: Outline, rim_size: float, size: float) -> np.ndarray:
    """Return the inner nodes: layers that follow the rim with growing spacing, then a hexagonal lattice."""
    rim_tree = cKDTree(outline.at(np.arange(0, outline.length, rim_size / 2)))
    layers = []
    spacing, depth = rim_size, _FIRST_LAYER_DEPTH * rim_size
    while spacing < size:
        arcs = np.linspace(0, outline.length, round(outline.length / spacing), endpoint=False)
        tangent = outline.at(arcs + spacing) - outline.at(arcs - spacing)
        inward = tangent[:, ::-1] * [-1, 1] / np.linalg.norm(tangent, axis=1, keepdims=True)
        layer = outline.at(arcs) + depth * inward
        layer = layer[rim_tree.query(layer)[0] > _MIN_RIM_DISTANCE * depth]
        crowded = cKDTree(layer).query_pairs(_MIN_NODE_DISTANCE * spacing, output_type="ndarray")
        layers.append(np.delete(layer, crowded[:, 1], axis=0))
        spacing = min(size, rim_size + _GRADING * (depth + spacing))
        depth += _LAYER_DISTANCE * spacing
    low, high = outline.points.min(axis=0), outline.points.max(axis=0)
    half_count = int((high - low).max() / size)
    column, row = np.mgrid[-half_count : half_count + 1, -half_count : half_count + 1].reshape(2, -1)
    lattice = np.column_stack([column + row % 2 / 2, row * np.sqrt(0.75)]) * size + (low + high) / 2
    lattice = lattice[np.all((low < lattice) & (lattice < high), axis=1)]
    points = np.vstack([*layers, lattice[rim_tree.query(lattice)[0] > depth - _MAX_LATTICE_OVERLAP * size]])
    return points[outline.contains(points)]


def _delaunay(nodes: np.ndarray, outline: Outline) -> np.ndarray:
    """Return the Delaunay triangles of `nodes` that lie inside the outline."""
    triangles = Delaunay(nodes - nodes.mean(axis=0)).simplices.astype(np.intp)
    corners = nodes[triangles]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    # Nodes along a straight wall give triangles without area.
    return triangles[outline.contains(corners.mean(axis=1)) & (areas > 1e-6 * np.median(areas))]
