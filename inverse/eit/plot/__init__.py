"""The figures of `eit --plot`: lays out the panels that show the result, and those that show its fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..colours import Scale
from ..result import Reconstruction
from . import fit, panels

_MOST_FRAMES = 24
_TALL = 0.8  # height over width, from which a profile is drawn beside the rest and not above it


def draw(result: Reconstruction, title: str, truth: np.ndarray | None = None) -> Figure:
    """`truth` holds labels to outline, where they are known."""
    scale = _scale([result])
    if result.labels.ndim == 3:
        figure = Figure(figsize=(13, 9), layout="constrained")
        solid: Any = {} if scale else {"s": {"projection": "3d", "computed_zorder": False}}
        layout = "zyx;abc;ffh" if scale else "zyx;ssh"
        place: Any = figure.subplot_mosaic(
            layout, height_ratios=(2, 2, 2) if scale else (2, 3), per_subplot_kw=solid
        )
        panels.slices(place, result, scale, truth)
        pictures = [place[name] for name in place if name in "zyxabc"]
        if not scale:
            panels.surface(place["s"], result)
    else:
        height = result.labels.shape[0] / result.labels.shape[1]
        if result.survey.is_profile and height > _TALL:
            figure = Figure(figsize=(14, 7), layout="constrained")
            place = figure.subplot_mosaic("smf;sph", width_ratios=(np.clip(5 / height, 2, 6), 4, 3))
        elif result.survey.is_profile:
            height = np.clip(10 * height + 0.7, 2, 6)
            figure = Figure(figsize=(12, height + 5.5), layout="constrained")
            place = figure.subplot_mosaic("sss;mmf;pph", height_ratios=(height, 2.4, 2.4))
        else:
            figure = Figure(figsize=(11, 5.5), layout="constrained")
            place = figure.subplot_mosaic("sf;sh" if scale else "sh")
        panels.section(place["s"], result, scale)
        pictures = [place["s"]]
    if "m" in place:
        fit.pseudosections(place["m"], place["p"], result)
    if "f" in place:
        fit.crossplot(place["f"], result)
    fit.history(place["h"], result)
    panels.key(figure, pictures, result, scale, truth is not None)
    figure.suptitle(title + (" (poor fit)" if result.poor_fit else ""))
    return figure


def draw_series(results: Sequence[Reconstruction], numbers: Sequence[int], title: str) -> Figure:
    """Frames at even intervals on one scale, over the misfit of every frame."""
    scale, first = _scale(results), results[0]
    chosen = np.unique(np.linspace(0, len(results) - 1, _MOST_FRAMES).round().astype(int))
    height = first.labels.shape[-2] / first.labels.shape[-1]
    across = min(len(chosen), int(np.ceil(np.sqrt(1.5 * height * len(chosen)))))
    down = -(-len(chosen) // across)
    tall = min(down * (11 / across * height + 0.3), 12)
    figure = Figure(figsize=(12, tall + 2.5), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=(tall, 2.2))
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    pictures = [top.add_subplot(down, across, place + 1) for place in range(len(chosen))]
    for panel, index in zip(pictures, chosen):
        panels.thumbnail(panel, results[index], scale, f"frame {numbers[index]}")
    panels.key(top, pictures, first, scale)
    fit.by_frame(bottom.subplots(), results, numbers)
    figure.suptitle(title)
    return figure


def _scale(results: Sequence[Reconstruction]) -> Scale | None:
    """None shows the labels."""
    return Scale.of(results) if results[0].model == "smooth" or results[0].survey.is_profile else None
