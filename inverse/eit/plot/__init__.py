"""The figures of `eit --plot` and `--section`: lays out the panels of the result, and those of its fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..colours import ColourScale, Limits
from ..result import Reconstruction
from ..survey import list_values
from . import electrodes, fit, panels

_MAX_THUMBNAILS = 24
_TALL_ASPECT = 0.8  # a profile with a larger height over width goes beside the other panels, not above them


class View(NamedTuple):
    """What the user asks of a figure."""

    title: str
    limits: Limits = None
    depth: float | None = None  # the ground is drawn only this far down
    truth: np.ndarray | None = None  # true labels, to outline on a volume's slices


def draw(results: Mapping[int, Reconstruction], view: View, with_fit: bool = True) -> Figure:
    """Draw one result, or a series keyed by frame number, and beside it the fit if `with_fit`."""
    scale = ColourScale.for_figure(list(results.values()), view.limits)
    shown = {number: panels.cropped(result, view.depth) for number, result in results.items()}
    if len(shown) > 1:
        return _draw_series(shown, scale, view, with_fit)
    (result,) = shown.values()
    return _draw_one(result, scale, view, with_fit)


def _title(title: str, results: list[Reconstruction]) -> str:
    """Return the title with the final misfit, and with what the reader must know to judge that."""
    low, high = (f"{pick(result.misfit for result in results):.3g}" for pick in (min, max))
    unit = "%" if list_values(results[0].survey).errors is None else " × the errors"
    title += f": misfit {low}{f' to {high}' * (high != low)}{unit}"
    if left_out := sum(sum(result.left_out.values()) for result in results):
        title += (
            f", {left_out} of {sum(len(list_values(r.survey).values) for r in results)} readings left out"
        )
    return title + " (poor fit)" * any(result.poor_fit for result in results)


def _lay_out(result: Reconstruction, in_colour: bool, with_fit: bool) -> tuple[Figure, Any]:
    """Return the figure for one result, and its panels by letter.

    The letters are: s, the section or the bodies in 3D; z, y, x and a, b, c, slices of a volume; m and p, the
    measured and predicted pseudosections; f, the crossplot of the fit; h, the misfit's history.
    """
    aspect = result.labels.shape[-2] / result.labels.shape[-1]
    options: dict[str, Any] = {}
    size: tuple[float, float]
    if result.labels.ndim == 3:
        deep, long, wide = result.labels.shape
        row_height = float(np.clip(3.4 * max(long / wide, deep / min(long, wide)), 1.6, 3.6)) + 0.7
        layout, heights = ["zyx", "abc"], [row_height] * 2
        if not in_colour:
            layout, heights[1] = ["zzzzyyyyxxxx", "ssssssfffhhh"] if with_fit else ["zyx", "sss"], 4.2
            options["per_subplot_kw"] = {"s": {"projection": "3d", "computed_zorder": False}}
        elif with_fit:
            layout, heights = [*layout, "ffh"], [*heights, 3]
        size, options["height_ratios"] = (13, sum(heights) + 0.5), heights
    elif not result.survey.is_profile:
        size, layout = ((11, 6), ["sf", "sh"]) if with_fit else ((7, 6), ["s"])
        options["width_ratios"] = (3, 2)[: len(layout[0])]
    elif aspect > _TALL_ASPECT:
        width = float(np.clip(5.5 / aspect, 2, 6))
        size, layout = ((14, 7), ["smf", "sph"]) if with_fit else ((max(width + 2.5, 7), 7), ["s"])
        options["width_ratios"] = (width, 4, 3)[: len(layout[0])]
    elif with_fit:
        height = float(np.clip(10 * aspect + 0.7, 2, 6))
        size, layout, options["height_ratios"] = (12, height + 5.8), ["sss", "mmf", "pph"], (height, 2.4, 2.4)
    else:
        size, layout = (10, max(8.2 * aspect + 1.6, 3)), ["s"]
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplot_mosaic([list(row) for row in layout], **options)


def _draw_one(result: Reconstruction, scale: ColourScale | None, view: View, with_fit: bool) -> Figure:
    figure, mosaic = _lay_out(result, scale is not None, with_fit)
    if result.labels.ndim == 3:
        panels.draw_slices(mosaic, result, scale, view.truth)
        image_panels = [mosaic[name] for name in "zyxabc" if name in mosaic]
        if not scale:
            panels.draw_body_surfaces(mosaic["s"], result)
    else:
        panels.draw_section(mosaic["s"], result, scale, view.depth)
        image_panels = [mosaic["s"]]
    if "m" in mosaic:
        fit.draw_pseudosections(mosaic["m"], mosaic["p"], result)
    if with_fit:
        fit.draw_crossplot(mosaic["f"], result)
        fit.draw_misfit_history(mosaic["h"], result)
    panels.add_legend(figure, image_panels, result, scale, view.truth is not None)
    figure.suptitle(_title(view.title, [result]), wrap=True)
    if result.survey.geometry != "box":
        electrodes.number(image_panels[0], result)
    return figure


def _draw_series(
    results: Mapping[int, Reconstruction], scale: ColourScale | None, view: View, with_fit: bool
) -> Figure:
    """Draw evenly spaced frames on one colour scale, above a plot of every frame's misfit."""
    numbers, first = list(results), next(iter(results.values()))
    chosen = np.unique(np.linspace(0, len(results) - 1, _MAX_THUMBNAILS).round().astype(int))
    aspect = first.labels.shape[-2] / first.labels.shape[-1]
    columns = int(np.clip(round(np.sqrt(1.5 * aspect * len(chosen))), 1, len(chosen)))
    rows = -(-len(chosen) // columns)
    heights = [min(rows * (10 / columns * aspect + 0.4) + 0.6, 14), 2.2][: 1 + with_fit]
    figure = Figure(figsize=(12, sum(heights) + 0.4), layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    top = figure.add_subfigure(grid[0])
    image_panels = [top.add_subplot(rows, columns, slot + 1) for slot in range(len(chosen))]
    level = panels.choose_slices(results[numbers[-1]], 0)[0] if first.labels.ndim == 3 else 0
    for slot, (panel, index) in enumerate(zip(image_panels, chosen)):
        panels.draw_thumbnail(
            panel, results[numbers[index]], scale, f"frame {numbers[index]}", view.depth, level
        )
        if slot % columns:
            panel.set(ylabel="", yticks=[])
        if slot + columns < len(chosen):
            panel.set(xlabel="", xticks=[])
    panels.add_legend(top, image_panels, first, scale)
    if with_fit:
        fit.draw_misfit_by_frame(figure.add_subfigure(grid[1]).subplots(), list(results.values()), numbers)
    figure.suptitle(_title(view.title, list(results.values())), wrap=True)
    return figure
