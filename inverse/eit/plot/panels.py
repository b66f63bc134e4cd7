"""Panels that show a result: its labels, or its resistivity on a `Scale`, among numbered electrodes."""

from typing import Any

import numpy as np
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator

from .. import terrain
from ..bodies import KINDS, nearest_inside, pixel_edges
from ..colours import COLOURS, Scale, opacity, shown, unit
from ..forward.outline import Outline
from ..result import Reconstruction
from ..survey import SECTIONS

_COLOURS = np.array(COLOURS) / 255
_MOST_MARKS, _MOST_NUMBERS = 300, 40  # of electrodes; more would hide the picture


def key(
    figure: Any, panels: list[Any], result: Reconstruction, scale: Scale | None, truth: bool = False
) -> None:
    if scale:
        label = "resistivity / reference's" if scale.change else f"resistivity ({unit(result)})"
        colour_bar(
            figure,
            panels,
            scale,
            label + "\nfaded where unseen" * (result.sensitivity is not None),
        )
        return
    kinds = [Patch(color=colour, label=kind) for colour, kind in zip(_COLOURS[1:], KINDS)]
    kinds += [Patch(fill=False, label="truth")] * truth
    figure.legend(handles=kinds, loc="outside lower center", ncols=3, frameon=False)


def colour_bar(figure: Any, panels: list[Any], scale: Scale, label: str) -> None:
    bar = figure.colorbar(scale.mappable(), ax=panels, label=label, pad=0.01, fraction=0.04)
    plain_ticks(bar.ax.yaxis, scale.low, scale.high)


def plain_ticks(axis: Any, low: float, high: float) -> None:
    """Round numbers on a logarithmic axis, however short it is."""
    if high < 8 * low:
        axis.set_major_locator(
            FixedLocator([x for x in MaxNLocator(5).tick_values(low, high) if low <= x <= high])
        )
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,), numticks=12))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def _colours(result: Reconstruction, scale: Scale | None) -> np.ndarray:
    """The air has the colour of the nearest ground, so that a clipping path can cut a clean edge."""
    if not scale:
        return _COLOURS[result.labels]
    nearest = nearest_inside(~np.isnan(result.resistivity))
    return scale.paint(shown(result)[nearest], opacity(result)[nearest])


def _image(panel: Any, colours: np.ndarray, axes: dict[str, np.ndarray]) -> Any:
    (down, rows), (across, columns) = axes.items()
    panel.set(xlabel=across, ylabel=down)
    panel.ticklabel_format(useOffset=False, style="plain")
    (left, right), (top, bottom) = (pixel_edges(centres)[[0, -1]] for centres in (columns, rows))
    return panel.imshow(colours, extent=(left, right, bottom, top), interpolation="nearest")


def _clipped_image(panel: Any, result: Reconstruction, scale: Scale | None) -> np.ndarray:
    """Draws a 2D result within its rim or under its terrain, and returns that border."""
    survey = result.survey
    image = _image(panel, _colours(result, scale), dict(result.axes))
    if survey.geometry in SECTIONS:
        border = Outline.of(survey).points
    else:
        left, right, bottom, _ = image.get_extent()
        x = np.unique(
            np.clip([left, *([] if survey.surface is None else survey.surface[:, 0]), right], left, right)
        )
        top = np.minimum(terrain.height(survey.surface, x), image.get_extent()[3])
        border = np.vstack([np.column_stack([x, top]), [right, bottom], [left, bottom]])
    image.set_clip_path(*panel.fill(*border.T, fill=False, color="0.4"))
    return border


def thumbnail(panel: Any, result: Reconstruction, scale: Scale | None, title: str) -> None:
    if result.labels.ndim == 3:
        title += ", " + _slice(panel, result, scale, 0, _levels(result, 0)[0])
    else:
        _clipped_image(panel, result, scale)
    panel.set_axis_off()
    panel.set_title(title, size=9)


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


def section(panel: Any, result: Reconstruction, scale: Scale | None) -> None:
    survey, border = result.survey, _clipped_image(panel, result, scale)
    places = survey.electrodes
    if survey.geometry in SECTIONS:
        outward = places - border.mean(axis=0)
        offsets = 11 * outward / np.linalg.norm(outward, axis=1, keepdims=True)
    else:
        offsets = np.where(survey.depths[:, None] > 0, [10.0, 0.0], [0.0, 9.0])
    measured = ~np.isnan(survey.values)
    used: Any = survey.currents[:, measured.any(axis=1)].any(axis=1)
    used |= survey.measurements[:, measured.any(axis=0)].any(axis=1)
    marked, numbered = _shown_electrodes(result)
    panel.scatter(*places[marked].T, s=14, c=np.where(used[marked], "k", "w"), edgecolors="k", zorder=3)
    style = {"textcoords": "offset points", "ha": "center", "va": "center", "size": 7}
    for index in numbered:
        panel.annotate(str(index + 1), places[index], offsets[index], **style)
    margin = (0.025 if survey.is_profile else 0.05) * np.ptp(border, axis=0).max()
    low, high = border.min(axis=0) - margin, border.max(axis=0) + margin
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def slices(
    panels: dict[str, Any], result: Reconstruction, scale: Scale | None, truth: np.ndarray | None
) -> None:
    """One slice across each axis, by turns for each kind of body; or two, if there are the panels a, b, c."""
    for axis, (name, second) in enumerate(zip("zyx", "abc")):
        for place, level in zip((name, second), _levels(result, axis)):
            if place in panels:
                panels[place].set_title(_slice(panels[place], result, scale, axis, level))
                if truth is not None and np.any(body := truth.take(level, axis) > 0):
                    rows, columns = (c for other, c in result.axes.items() if other != name)
                    panels[place].contour(columns, rows, body, [0.5], colors="k", linewidths=1)


def _levels(result: Reconstruction, axis: int) -> list[int]:
    """Two slices across `axis` that cut much of the bodies, and are well apart."""
    kinds = [label for label in (1, 2) if np.any(result.labels == label)] or [1]
    across, levels = tuple(other for other in range(3) if other != axis), np.arange(result.labels.shape[axis])
    chosen: list[int] = []
    for turn in (axis, axis + 1):
        areas = np.sum(result.labels == kinds[turn % len(kinds)], axis=across) - abs(
            levels / len(levels) - 0.5
        )
        apart = [abs(levels - level) >= len(levels) / 6 for level in chosen]
        chosen.append(int(np.argmax(np.where(np.all(apart, axis=0), areas, -1))))
    return chosen


def _slice(panel: Any, result: Reconstruction, scale: Scale | None, axis: int, level: int) -> str:
    """Draws it, and says where it is."""
    name = "zyx"[axis]
    others = {other: centres for other, centres in result.axes.items() if other != name}
    _image(panel, _colours(result, scale).take(level, axis), others)
    return f"{name} = {round(result.axes[name][level], 3):.10g}"


def surface(panel: Any, result: Reconstruction) -> None:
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
