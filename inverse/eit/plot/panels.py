"""Panels that show a result's labels or its resistivity in colour."""

from typing import Any

import numpy as np
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator

from .. import terrain
from ..bodies import KINDS, nearest_inside_index, pixel_edges
from ..colours import LABEL_COLOURS, ColourScale, displayed_values, opacity, resistivity_unit
from ..forward.outline import Outline
from ..result import Reconstruction, with_pixels
from ..survey import RING_GEOMETRIES
from . import electrodes

_LABEL_RGB = np.array(LABEL_COLOURS) / 255
_MIN_TICK_GAP = 0.17  # as a share of a logarithmic axis
_MIN_ROWS = 2  # of a cropped picture


def cropped(result: Reconstruction, depth: float | None) -> Reconstruction:
    """Return the result without the rows of pixels that lie wholly more than `depth` under the surface."""
    if depth is None:
        return result
    z, lowest = result.axes["z"], terrain.height(result.survey.surface, result.axes["x"]).min() - depth
    rows = slice(max(np.count_nonzero(pixel_edges(z)[:-1] > lowest + 1e-9 * depth), _MIN_ROWS))
    return with_pixels(result, {**result.axes, "z": z[rows]}, lambda picture: picture[rows])


def axis_label(result: Reconstruction, name: str) -> str:
    """Return the label of the axis x, y or z, with its unit."""
    is_elevation = name == "z" and result.survey.surface is not None
    return f"{'elevation' if is_elevation else name} ({result.survey.length_unit})"


def add_legend(
    figure: Any, panels: list[Any], result: Reconstruction, scale: ColourScale | None, has_truth: bool = False
) -> None:
    """Add a colour bar for `scale`, or a legend of the labels if `scale` is None."""
    if scale:
        unit = resistivity_unit(result).replace("ohm m", "Ω·m").replace("ohm", "Ω")
        label = "resistivity / reference's" if scale.change else f"resistivity ({unit})"
        add_colour_bar(
            figure, panels, scale, label + "\nfaded where unseen" * (result.sensitivity is not None)
        )
        return
    handles = [Patch(color=colour, label=kind) for colour, kind in zip(_LABEL_RGB[1:], KINDS)]
    handles += [Patch(fill=False, label="truth")] * has_truth
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)


def add_colour_bar(figure: Any, panels: list[Any], scale: ColourScale, label: str) -> None:
    bar = figure.colorbar(
        scale.mappable(), ax=panels, label=label, pad=0.01, fraction=0.04, aspect=15 * np.sqrt(len(panels))
    )
    set_round_log_ticks(bar.ax.yaxis, scale.low, scale.high)


def set_round_log_ticks(axis: Any, low: float, high: float) -> None:
    """Put ticks at round numbers on a logarithmic axis, however short its range."""
    if high < 8 * low:
        ticks: list[float] = []
        for tick in MaxNLocator(5).tick_values(low, high):  # evenly spaced ones crowd at the top
            if low <= tick <= high and not (ticks and tick / ticks[-1] < (high / low) ** _MIN_TICK_GAP):
                ticks.append(tick)
        axis.set_major_locator(FixedLocator(ticks))
    else:
        subs = (1, 2, 5) if high < 60 * low else (1, 3) if high < 2000 * low else (1,)
        axis.set_major_locator(LogLocator(subs=subs, numticks=8))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def _pixel_colours(result: Reconstruction, scale: ColourScale | None) -> np.ndarray:
    """Return the colour of each pixel, on `scale` or else by label.

    On a scale, air takes the colour of the nearest ground, so that a clipping path can cut a clean edge.
    """
    if not scale:
        return _LABEL_RGB[result.labels]
    nearest = nearest_inside_index(~np.isnan(result.resistivity))
    return scale.to_rgba(displayed_values(result)[nearest], opacity(result)[nearest])


def _draw_image(panel: Any, result: Reconstruction, colours: np.ndarray, axes: dict[str, np.ndarray]) -> Any:
    (row_axis, rows), (column_axis, columns) = axes.items()
    panel.set(xlabel=axis_label(result, column_axis), ylabel=axis_label(result, row_axis))
    panel.ticklabel_format(useOffset=False, style="plain")
    (left, right), (top, bottom) = (pixel_edges(centres)[[0, -1]] for centres in (columns, rows))
    image = panel.imshow(colours, extent=(left, right, bottom, top), interpolation="nearest")
    panel.set_xlim(sorted((left, right)))
    return image


def _draw_clipped_image(
    panel: Any, result: Reconstruction, scale: ColourScale | None, depth: float | None
) -> np.ndarray:
    """Draw a 2D result, clipped to its rim or its terrain and `depth`, and return the clipping polygon."""
    survey = result.survey
    image = _draw_image(panel, result, _pixel_colours(result, scale), dict(result.axes))
    if survey.geometry in RING_GEOMETRIES:
        border = Outline.from_survey(survey).points
    else:
        left, right, bottom, _ = image.get_extent()
        x = np.unique(
            np.clip([left, *([] if survey.surface is None else survey.surface[:, 0]), right], left, right)
        )
        heights = terrain.height(survey.surface, x)
        top = np.minimum(heights, image.get_extent()[3])
        base = np.maximum(heights - (depth or np.inf), bottom)
        border = np.vstack([np.column_stack([x, top]), np.column_stack([x, base])[::-1]])
    image.set_clip_path(*panel.fill(*border.T, fill=False, color="0.4"))
    return border


def draw_thumbnail(
    panel: Any, result: Reconstruction, scale: ColourScale | None, title: str, depth: float | None, level: int
) -> None:
    """Draw one frame of a series. A volume is represented by its horizontal slice at the index `level`."""
    if result.labels.ndim == 3:
        title += ", " + _draw_slice(panel, result, scale, 0, level)
    else:
        _draw_clipped_image(panel, result, scale, depth)
    panel.locator_params(nbins=4, prune="both")
    panel.tick_params(labelsize=8)
    panel.set_frame_on(False)
    panel.set_title(title, size=9)


def draw_section(panel: Any, result: Reconstruction, scale: ColourScale | None, depth: float | None) -> None:
    """Draw a 2D result with its electrodes, and leave room for their numbers."""
    border = _draw_clipped_image(panel, result, scale, depth)
    electrodes.mark(panel, result)
    width, height = np.ptp(border, axis=0)
    margins = (0.01, 0.025) if result.survey.is_profile and width > height else (0.055, 0.055)
    low, high = border.min(axis=0) - margins[0] * max(width, height), border.max(axis=0)
    high = high + np.multiply(margins, max(width, height))
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def draw_slices(
    panels: dict[str, Any], result: Reconstruction, scale: ColourScale | None, truth: np.ndarray | None
) -> None:
    """Draw a slice across each axis in the panels z, y and x, and another in a, b and c if they exist."""
    for axis, (name, second_name) in enumerate(zip("zyx", "abc")):
        for panel_name, index in zip((name, second_name), choose_slices(result, axis)):
            if panel_name in panels:
                panels[panel_name].set_title(_draw_slice(panels[panel_name], result, scale, axis, index))
                if truth is not None and np.any(body := truth.take(index, axis) > 0):
                    rows, columns = (c for other, c in result.axes.items() if other != name)
                    panels[panel_name].contour(columns, rows, body, [0.5], colors="k", linewidths=1)


def choose_slices(result: Reconstruction, axis: int) -> list[int]:
    """Return the indices of two well-separated slices across `axis` that cut through much of the bodies.

    Successive slices and axes alternate between the kinds of body.
    """
    kinds = [label for label in (1, 2) if np.any(result.labels == label)] or [1]
    other_axes = tuple(other for other in range(3) if other != axis)
    indices = np.arange(result.labels.shape[axis])
    chosen: list[int] = []
    # A smooth image's deep anomalies are large only because the data hardly see them.
    labels = result.labels * (opacity(result) == 1)
    for turn in (axis, axis + 1):
        areas = np.sum(labels == kinds[turn % len(kinds)], axis=other_axes) - abs(
            indices / len(indices) - 0.5
        )
        far_enough = [abs(indices - index) >= len(indices) / 6 for index in chosen]
        chosen.append(int(np.argmax(np.where(np.all(far_enough, axis=0), areas, -1))))
    return chosen


def _draw_slice(panel: Any, result: Reconstruction, scale: ColourScale | None, axis: int, index: int) -> str:
    """Draw the slice at `index` across `axis`, and return a caption that gives its position."""
    name = "zyx"[axis]
    other_axes = {other: centres for other, centres in result.axes.items() if other != name}
    _draw_image(panel, result, _pixel_colours(result, scale).take(index, axis), other_axes)
    electrodes.mark(panel, result, (2 - axis, result.axes[name][index]))
    panel.locator_params(axis="x", nbins=5 if np.abs(list(other_axes.values())[1]).max() < 1e3 else 3)
    return f"{name} = {round(result.axes[name][index], 3):.10g} {result.survey.length_unit}"


def draw_body_surfaces(panel: Any, result: Reconstruction) -> None:
    """Draw the surfaces of a volume's bodies, and its electrodes, on a 3D panel."""
    from skimage.measure import marching_cubes

    centres = [result.axes[name] for name in "xyz"]
    origin = np.array([axis[0] for axis in centres])
    voxel_sizes = np.array([axis[1] - axis[0] for axis in centres])
    for label in (1, 2):
        if (body := np.equal(result.labels.T, label)).any():
            vertices, faces, *_ = marching_cubes(np.pad(body, 1).astype(float), 0.5)
            panel.plot_trisurf(
                *(origin + (vertices - 1) * voxel_sizes).T, triangles=faces, color=_LABEL_RGB[label]
            )
    electrodes.mark(panel, result)
    for name, axis in zip("xyz", centres):
        panel.set(**{f"{name}label": axis_label(result, name), f"{name}lim": (axis.min(), axis.max())})
    panel.tick_params(labelsize=8, pad=0)
    lengths = np.array([np.ptp(axis) for axis in centres])
    for name, length in zip("xyz", lengths):
        getattr(panel, f"{name}axis").set_major_locator(
            MaxNLocator(max(2, round(4 * length / lengths.max())), prune="both", min_n_ticks=1)
        )
    panel.set_box_aspect(lengths, zoom=0.95)
