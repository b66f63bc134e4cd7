"""Panels that show how well a result fits its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy.spatial.distance import cdist

from ..colours import ColourScale
from ..forward.network import rowwise_kron
from ..result import Reconstruction, listed_field
from ..survey import Survey, list_values, reading_patterns
from .panels import add_colour_bar, axis_label, set_round_log_ticks

_BISECTIONS = 20  # steps of the search for a pseudo-depth
_LEFT_OUT_STYLE = {"marker": "x", "linewidths": 0.9, "label": "left out", "rasterized": True}


def _measured_and_predicted(result: Reconstruction) -> tuple[np.ndarray, np.ndarray, str]:
    """Return each reading's measured and predicted value, and their name. NaN is predicted for one left out.

    In a half-space the values are apparent resistivities, divided by the reference's if there is one.
    """
    survey, readings = result.survey, list_values(result.survey)
    factors, name = listed_field(result, "geometric_factors", readings), "ρa (Ω·m)"
    if survey.geometry != "half-space":
        # Frames and four-point readings come with currents of 1, so are in the file's own unit or in ohms.
        is_frame = "columns" in survey.file_options
        unit_currents = np.isin(np.abs(survey.currents), (0, 1)).all() and survey.geometry != "box"
        name = "value (the file's unit)" if is_frame else "resistance (Ω)" if unit_currents else "voltage (V)"
        factors = np.ones_like(factors)
    elif survey.reference:
        before = list_values(survey.reference).look_up(readings.pattern, readings.channel)
        factors, name = 1 / before.values, "ρa / reference's"
    return readings.values * factors, listed_field(result, "predicted", readings) * factors, name


def draw_pseudosections(upper: Any, lower: Any, result: Reconstruction) -> None:
    """Draw the measured pseudosection on `upper`, with crosses for what was left out, and the fit on `lower`.

    Readings from boreholes have no pseudo-depth, so they are drawn by potential pair and current pair.
    """
    measured, predicted, _ = _measured_and_predicted(result)
    kept, survey = ~np.isnan(predicted), result.survey
    low, high = np.percentile(np.abs(measured[kept & np.isfinite(measured) & (measured != 0)]), [1, 99])
    scale, label = ColourScale(low / 1.01, high * 1.01), "apparent resistivity ρa (Ω·m)"
    if survey.reference:
        limit = 1.01 * max(high, 1 / low)
        scale, label = ColourScale(1 / limit, limit, change=True), "apparent resistivity ρa / reference's"
    if np.mean(survey.depths > 0) > 0.25:
        points = np.array([list_values(survey).channel, list_values(survey).pattern]) + 1
        labels = "potential pair (number)", "current pair (number)"
    else:
        points, labels = np.array(pseudo_positions(survey)), (axis_label(result, "x"), "pseudo-depth (m)")
    marker_size = np.clip(4e4 / len(measured), 6, 70)
    for panel, values, title in ((upper, measured[kept], "measured"), (lower, predicted[kept], "predicted")):
        colours = np.where(values[:, None] > 0, scale.mappable().to_rgba(np.abs(values)), [0.5, 0.5, 0.5, 1])
        panel.scatter(*points[:, kept], s=marker_size, c=colours, marker="s", linewidths=0, rasterized=True)
        panel.set(xlabel=labels[0], ylabel=labels[1], title=title)
    if not kept.all():
        upper.scatter(*points[:, ~kept], s=0.6 * marker_size + 6, c="k", **_LEFT_OUT_STYLE)
        upper.set_title("× left out", loc="right", size=9)
    upper.invert_yaxis()
    lower.set(xlim=upper.get_xlim(), ylim=upper.get_ylim())
    grey_note = "\ngrey: negative" * bool(np.any(np.append(measured[kept], predicted[kept]) <= 0))
    add_colour_bar(upper.figure, [upper, lower], scale, label + grey_note)


def draw_crossplot(panel: Any, result: Reconstruction) -> None:
    """Plot the predicted values against the measured ones. Those left out are marked along the lower edge."""
    measured, predicted, name = _measured_and_predicted(result)
    kept = ~np.isnan(predicted)
    panel.plot(measured, predicted, "k.", markersize=3, rasterized=True)
    values = np.append(measured[kept], predicted[kept])
    values = values[np.isfinite(values)]
    if result.survey.geometry == "half-space" and np.mean(values > 0) > 0.5:
        limits = values[values > 0].min() / 1.05, values.max() * 1.05
        panel.set(xlim=limits, ylim=limits, xscale="log", yscale="log")
        set_round_log_ticks(panel.xaxis, *limits)
        set_round_log_ticks(panel.yaxis, *limits)
    else:
        panel.locator_params(nbins=5)
    limits = panel.get_xlim()
    panel.plot(limits, limits, color="0.6", linewidth=1, scalex=False, scaley=False, zorder=0)
    if not kept.all():
        places = np.clip(np.nan_to_num(measured[~kept], nan=limits[0]), *limits)
        edge = panel.get_xaxis_transform()
        panel.scatter(places, np.full(len(places), 0.04), 16, "C3", transform=edge, **_LEFT_OUT_STYLE)
        panel.legend(loc="upper left", frameon=False, handletextpad=0)
    panel.set(xlim=limits, xlabel=f"measured {name}", ylabel=f"predicted\n{name}")


def draw_misfit_history(panel: Any, result: Reconstruction) -> None:
    """Plot the misfit at each outer iteration, and mark where the level set's edge was sharpened."""
    misfits = result.history["misfit"]
    sharpening_steps = np.flatnonzero(np.diff(result.history.get("width", [0])))
    panel.plot(misfits, "k.-")
    if result.model != "smooth":
        panel.plot(len(misfits) - 1, result.misfit, "o", color="C3", fillstyle="none", label="final bodies")
        panel.legend(frameon=False, loc="upper right")
    for step in sharpening_steps:
        panel.axvline(step + 0.5, color="0.7", linestyle=":")
    _format_misfit_axes(
        panel, result, "outer step" + " (dotted: edge sharpened)" * bool(len(sharpening_steps))
    )
    panel.set_title(f"{'converged' if result.converged else result.reason}: misfit {result.misfit:.3g}")


def draw_misfit_by_frame(panel: Any, results: Sequence[Reconstruction], frame_numbers: Sequence[int]) -> None:
    """Plot each frame's misfit, for the best uniform body and for the fitted model."""
    panel.plot(frame_numbers, [result.misfit_start for result in results], ".-", color="0.6", label="uniform")
    panel.plot(frame_numbers, [result.misfit for result in results], "k.-", label="fitted")
    panel.legend(frameon=False, ncols=2)
    _format_misfit_axes(panel, results[0], "frame")


def _format_misfit_axes(panel: Any, result: Reconstruction, label: str) -> None:
    has_errors = list_values(result.survey).errors is not None
    if has_errors:
        panel.axhline(1, color="0.5", linestyle="--")
    if result.misfit > 0:
        panel.set_yscale("log")
        set_round_log_ticks(panel.yaxis, *panel.get_ylim())
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel=label, ylabel="misfit / errors" if has_errors else "misfit (%)")


def pseudo_positions(survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Return x and the median depth of investigation [1]_ of each measured value, in C order.

    On uniform ground, the potential at distance r from a source is proportional to 1/r, of which the ground
    below depth z contributes 1/√(r² + 4z²). Half of a reading comes from below its median depth.

    References
    ----------
    .. [1] L. S. Edwards, "A modified pseudosection for resistivity and IP", Geophysics 42 (1977) 1020–1036.
           :DOI:`10.1190/1.1440762`
    """
    currents, measurements = reading_patterns(survey, list_values(survey))
    x = np.mean(
        [abs(p) @ survey.electrodes[:, 0] / abs(p).sum(axis=1) for p in (currents, measurements)], axis=0
    )
    leftmost_source, rightmost_source = (
        pick((currents != 0).multiply(survey.electrodes[:, 0] - x[:, None]).toarray(), axis=1)
        for pick in (np.min, np.max)
    )
    potential_midpoint = abs(measurements) @ survey.electrodes[:, 0] / abs(measurements).sum(axis=1)
    # With M and N between the current electrodes, as in a gradient array, a reading belongs under M and N.
    x = np.where(
        (leftmost_source < potential_midpoint - x) & (potential_midpoint - x < rightmost_source),
        potential_midpoint,
        x,
    )
    pairs = rowwise_kron(currents, measurements).tocoo()
    distances = cdist(survey.electrodes, survey.electrodes).ravel()[pairs.col]

    def signal_below(depths: np.ndarray) -> np.ndarray:
        terms = pairs.data * (distances > 0) / np.hypot(distances + (distances == 0), 2 * depths[pairs.row])
        return np.bincount(pairs.row, terms, len(x))

    depths, step = np.zeros(len(x)), 2 * distances.max()
    total_signal = signal_below(depths)
    for _ in range(_BISECTIONS):
        step /= 2
        depths += step * (signal_below(depths + step) * total_signal > total_signal**2 / 2)
    return x, depths
