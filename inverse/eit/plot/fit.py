"""Panels that show how well a result fits its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy import sparse
from scipy.spatial.distance import cdist

from ..colours import Scale
from ..forward.network import row_products
from ..result import Reconstruction
from ..survey import Survey
from .panels import colour_bar, plain_ticks

_HALVINGS = 20


def _compared(result: Reconstruction) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which values were fitted; those measured and predicted, in the ground as apparent resistivities.

    With a reference, those are divided by its own.
    """
    fitted = ~np.isnan(result.predicted)
    values, factors = result.survey.values[fitted], result.geometric_factors[fitted]
    if result.survey.reference and result.survey.geometry == "half-space":
        factors = 1 / result.survey.reference.values[fitted]
    elif result.survey.geometry != "half-space":
        factors = np.ones_like(values)
    return fitted, values * factors, result.predicted[fitted] * factors


def pseudosections(upper: Any, lower: Any, result: Reconstruction) -> None:
    """With electrodes in boreholes no depth belongs to a reading, so the table of readings is drawn."""
    fitted, measured, predicted = _compared(result)
    low, high = np.percentile(np.abs(measured[np.isfinite(measured) & (measured != 0)]), [1, 99])
    scale, label = Scale(low / 1.01, high * 1.01), "apparent resistivity (ohm m)"
    if result.survey.reference:
        reach = 1.01 * max(high, 1 / low)
        scale, label = Scale(1 / reach, reach, change=True), "apparent resistivity / reference's"
    if np.mean(result.survey.depths > 0) > 0.25:
        places, labels = np.nonzero(fitted)[::-1], ("potential pair", "current pair")
    else:
        places, labels = pseudo_positions(result.survey, fitted), ("x", "pseudo-depth")
    size = np.clip(4e4 / len(measured), 6, 70)
    for panel, values, title in ((upper, measured, "measured"), (lower, predicted, "predicted")):
        colours = np.where(values[:, None] > 0, scale.mappable().to_rgba(np.abs(values)), [0.5, 0.5, 0.5, 1])
        panel.scatter(*places, s=size, c=colours, marker="s", linewidths=0, rasterized=True)
        panel.set(xlabel=labels[0], ylabel=labels[1], title=title)
        panel.invert_yaxis()
    grey = "\ngrey: negative" * bool(np.any(np.append(measured, predicted) <= 0))
    colour_bar(upper.figure, [upper, lower], scale, label + grey)


def crossplot(panel: Any, result: Reconstruction) -> None:
    _, measured, predicted = _compared(result)
    panel.plot(measured, predicted, "k.", markersize=3, rasterized=True)
    values = np.append(measured, predicted)
    values = values[np.isfinite(values)]
    logarithmic = result.survey.geometry == "half-space" and np.mean(values > 0) > 0.5
    if logarithmic:
        ends = values[values > 0].min() / 1.05, values.max() * 1.05
        panel.set(xlim=ends, ylim=ends, xscale="log", yscale="log")
        plain_ticks(panel.xaxis, *ends)
        plain_ticks(panel.yaxis, *ends)
    ends = panel.get_xlim()
    panel.plot(ends, ends, color="0.6", linewidth=1, scalex=False, scaley=False, zorder=0)
    panel.set(xlabel="measured", ylabel="predicted")


def history(panel: Any, result: Reconstruction) -> None:
    misfits, sharpened = result.history["misfit"], np.flatnonzero(np.diff(result.history.get("width", [0])))
    panel.plot(misfits, "k.-")
    if result.model != "smooth":
        panel.plot(len(misfits) - 1, result.misfit, "o", color="C3", fillstyle="none", label="the labels")
        panel.legend(frameon=False)
    for step in sharpened:
        panel.axvline(step + 0.5, color="0.7", linestyle=":")
    _misfit_axes(panel, result, "outer iteration" + " (dotted: edge sharpened)" * bool(len(sharpened)))
    panel.set_title(f"{result.reason}, {result.pde_solves} PDE solves")


def by_frame(panel: Any, results: Sequence[Reconstruction], numbers: Sequence[int]) -> None:
    panel.plot(numbers, [result.misfit_start for result in results], ".-", color="0.6", label="uniform")
    panel.plot(numbers, [result.misfit for result in results], "k.-", label="fitted")
    panel.legend(frameon=False, ncols=2)
    _misfit_axes(panel, results[0], "frame")


def _misfit_axes(panel: Any, result: Reconstruction, label: str) -> None:
    known = result.survey.errors is not None
    if known:
        panel.axhline(1, color="0.5", linestyle="--")
    if result.misfit > 0:
        panel.set_yscale("log")
        plain_ticks(panel.yaxis, *panel.get_ylim())
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel=label, ylabel="misfit / errors" if known else "misfit (%)")


def pseudo_positions(survey: Survey, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x, and Edwards' median depth of investigation, for the `measured` values in C order.

    Of the potential 1/r between two electrodes on uniform ground, 1/√(r² + 4z²) comes from below the depth z.
    """
    pattern, channel = np.nonzero(measured)
    drives, senses = (
        sparse.csr_array(survey.currents.T)[pattern],
        sparse.csr_array(survey.measurements.T)[channel],
    )
    x = np.mean([abs(p) @ survey.electrodes[:, 0] / abs(p).sum(axis=1) for p in (drives, senses)], axis=0)
    first, last = (
        pick((drives != 0).multiply(survey.electrodes[:, 0] - x[:, None]).toarray(), axis=1)
        for pick in (np.min, np.max)
    )
    middle = abs(senses) @ survey.electrodes[:, 0] / abs(senses).sum(axis=1)
    x = np.where((first < middle - x) & (middle - x < last), middle, x)  # a gradient array sees under M and N
    pairs = row_products(drives, senses).tocoo()
    distances = cdist(survey.electrodes, survey.electrodes).ravel()[pairs.col]

    def from_below(depths: np.ndarray) -> np.ndarray:
        terms = pairs.data * (distances > 0) / np.hypot(distances + (distances == 0), 2 * depths[pairs.row])
        return np.bincount(pairs.row, terms, len(x))

    depths, step = np.zeros(len(x)), 2 * distances.max()
    whole = from_below(depths)
    for _ in range(_HALVINGS):
        step /= 2
        depths += step * (from_below(depths + step) * whole > whole**2 / 2)
    return x, depths
