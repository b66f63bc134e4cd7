"""The figure of `eit --plot`: the shapes among numbered electrodes, and the misfit history."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter, MaxNLocator

from .bodies import KINDS
from .forward.outline import Outline
from .inversion import Reconstruction
from .output import COLOURS
from .survey import SECTIONS

_COLOURS = np.array(COLOURS) / 255
_COLOUR_MAP = ListedColormap(_COLOURS)
_MOST_MARKS, _MOST_NUMBERS = 300, 40  # of electrodes; more would hide the picture


def draw(result: Reconstruction, title: str, truth: np.ndarray | None = None) -> Figure:
    """`truth` holds labels to outline, where they are known."""
    if result.labels.ndim == 3:
        figure = Figure(figsize=(13, 9), layout="constrained")
        solid = {"projection": "3d", "computed_zorder": False}
        panels = figure.subplot_mosaic("zyx;ssh", height_ratios=(2, 3), per_subplot_kw={"s": solid})
        _slices(panels, result, truth)
        _surface(panels["s"], result)
    else:
        wide = result.labels.shape[1] > 1.5 * result.labels.shape[0]
        figure = Figure(figsize=(11, 6 if wide else 5.5), layout="constrained")
        panels = figure.subplot_mosaic("s;h" if wide else "sh")
        _section(panels["s"], result)
    _history(panels["h"], result)
    figure.suptitle(title + (" (poor fit)" if result.poor_fit else ""))
    kinds = [Patch(color=colour, label=kind) for colour, kind in zip(_COLOURS[1:], KINDS)]
    if truth is not None:
        kinds.append(Patch(fill=False, label="truth"))
    figure.legend(handles=kinds, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _image(panel: Any, labels: np.ndarray, axes: dict[str, np.ndarray]) -> Any:
    (down, rows), (across, columns) = axes.items()
    panel.set(xlabel=across, ylabel=down, aspect="equal")
    return panel.pcolormesh(columns, rows, labels, cmap=_COLOUR_MAP, vmin=0, vmax=2, rasterized=True)


def _shown_electrodes(result: Reconstruction) -> tuple[np.ndarray, np.ndarray]:
    """Which to mark, and which of those to number. Of very many, only those that drive current."""
    electrodes = result.survey.electrodes
    centres = list(result.axes.values())[::-1]
    low, high = np.array([axis.min() for axis in centres]), np.array([axis.max() for axis in centres])
    shown = np.all(np.abs(electrodes - (low + high) / 2) < 0.6 * (high - low), axis=1)
    if len(electrodes) > _MOST_MARKS:
        shown &= result.survey.currents.any(axis=1)
    marked = np.flatnonzero(shown)
    return marked, marked[:: len(marked) // (_MOST_NUMBERS + 1) + 1]


def _section(panel: Any, result: Reconstruction) -> None:
    survey = result.survey
    image = _image(panel, result.labels, dict(result.axes))
    places = survey.electrodes
    offsets = np.where(places[:, 1:] < 0, [10.0, 0.0], [0.0, 9.0])
    if survey.geometry in SECTIONS:
        outline = Outline.of(survey)
        image.set_clip_path(*panel.fill(*outline.points.T, fill=False, color="0.4"))
        outward = places - outline.points.mean(axis=0)
        offsets = 11 * outward / np.linalg.norm(outward, axis=1, keepdims=True)
    measured = ~np.isnan(survey.values)
    used: Any = survey.currents[:, measured.any(axis=1)].any(axis=1)
    used |= survey.measurements[:, measured.any(axis=0)].any(axis=1)
    marked, numbered = _shown_electrodes(result)
    panel.scatter(*places[marked].T, s=14, c=np.where(used[marked], "k", "w"), edgecolors="k", zorder=3)
    style = {"textcoords": "offset points", "ha": "center", "va": "center", "size": 7}
    for index in numbered:
        panel.annotate(str(index + 1), places[index], offsets[index], **style)
    panel.use_sticky_edges = False
    panel.margins(0.05, 0.05 * max(1, result.labels.shape[1] / result.labels.shape[0] / 1.5))


def _slices(panels: dict[Any, Any], result: Reconstruction, truth: np.ndarray | None) -> None:
    """One slice across each axis, where it cuts the most of the bodies; by turns for each kind."""
    kinds = [label for label in (1, 2) if np.any(result.labels == label)] or [1]
    for axis, (name, centres) in enumerate(result.axes.items()):
        across = tuple(other for other in range(3) if other != axis)
        areas: Any = np.sum(result.labels == kinds[axis % len(kinds)], axis=across)
        level = int(areas.argmax()) if areas.any() else len(areas) // 2
        others = {other: values for other, values in result.axes.items() if other != name}
        _image(panels[name], result.labels.take(level, axis), others)
        panels[name].set_title(f"{name} = {centres[level]:.3g}")
        if truth is not None and np.any(truth.take(level, axis)):
            rows, columns = others.values()
            panels[name].contour(columns, rows, truth.take(level, axis) > 0, [0.5], colors="k", linewidths=1)


def _surface(panel: Any, result: Reconstruction) -> None:
    from skimage.measure import marching_cubes

    centres = [result.axes[name] for name in "xyz"]
    first, sizes = np.array([axis[0] for axis in centres]), np.array([axis[1] - axis[0] for axis in centres])
    for label in (1, 2):
        if (body := np.equal(result.labels.T, label)).any():
            corners, faces, *_ = marching_cubes(np.pad(body, 1).astype(float), 0.5)
            panel.plot_trisurf(*(first + (corners - 1) * sizes).T, triangles=faces, color=_COLOURS[label])
    marked, numbered = _shown_electrodes(result)
    panel.scatter(*result.survey.electrodes[marked].T, s=5, color="k")
    for index in numbered:
        panel.text(*result.survey.electrodes[index], f" {index + 1}", size=6)
    for name, axis in zip("xyz", centres):
        panel.set(**{f"{name}label": name, f"{name}lim": (axis.min(), axis.max())})
    panel.zaxis.set_major_locator(MaxNLocator(4))
    panel.set_box_aspect([np.ptp(axis) for axis in centres])


def _history(panel: Any, result: Reconstruction) -> None:
    known = result.survey.errors is not None
    panel.plot(result.history["misfit"], "k.-")
    if result.misfit > 0:
        panel.set_yscale("log")
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1.5, 0.8)))
    for step in np.flatnonzero(np.diff(result.history["width"])):
        panel.axvline(step + 0.5, color="0.7", linestyle=":")
    if known:
        panel.axhline(1, color="0.5", linestyle="--")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(
        xlabel="outer iteration (dotted: the edge is sharpened)",
        ylabel="misfit / errors" if known else "misfit (%)",
        title=f"{result.reason}, {result.pde_solves} PDE solves",
    )
