"""Summaries of a result for the `eit` command: a record for `--json`, and rows of text to print."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..descent.result import Reason
from .bodies import Body, pixel_edges
from .colours import ColourScale, Limits, resistivity_unit
from .result import Reconstruction
from .selection import describe_left_out
from .survey import list_values

Rows = list[tuple[str, str]]  # (heading, text)
_MAX_LISTED_ANOMALIES = 5  # for a smooth image; any more are easier to see in the picture than in a list


def json_record(result: Reconstruction) -> dict[str, Any]:
    """Return the result as the dictionary that `--json` prints."""
    names = ("outer_iterations", "pde_solves", "misfit_start", "misfit", "reason", "converged", "poor_fit")
    return {
        "geometry": result.survey.geometry,
        "model": result.model,
        **{name: getattr(result, name) for name in names},
        **({"weight": result.history["weight"][-1]} if result.model == "smooth" else {}),
        "background": result.background,
        "contrast": result.contrast,
        "bodies": [
            {
                **body._asdict(),
                "diameter": body.diameter,
                "contrast": body.contrast,
                "position": _file_position(result, body).tolist(),
            }
            for body in result.bodies
        ],
        "extent": {name: sorted(pixel_edges(c)[[0, -1]].tolist()) for name, c in result.axes.items()},
        "left_out": dict(result.left_out),
        "notes": [*result.survey.notes, *result.notes],
    }


def summary_rows(
    name: str, results: Sequence[Reconstruction], frame_numbers: Sequence[int], limits: Limits = None
) -> Rows:
    """Return the rows to print for the input called `name`. `frame_numbers` are as in the input file."""
    first, is_series = results[0], len(results) > 1
    survey = repr(first.survey).removeprefix("<Survey: ").removesuffix(">")
    notes = dict.fromkeys(note for result in results for note in (*result.survey.notes, *result.notes))
    rows = [("input", f"{name}: {survey}" + f", {len(results)} frames" * is_series)]
    rows += [("note", note) for note in notes]
    files = {result.survey.file_options.get("file") for result in results}
    if is_series:
        for number, result in zip(frame_numbers, results):
            parts = [f"misfit {_format_misfit(result)}"]
            parts += [f"left out {describe_left_out(result.left_out)}"] * bool(result.left_out)
            parts += [
                f"{body.kind} at {_format_centre(result, body)}, contrast {body.contrast:.3g}"
                for body in _listed_bodies(result)
            ]
            file = result.survey.file_options.get("file")
            label = f"{number} ({Path(file).name})" if file and len(files) > 1 else str(number)
            rows.append(("frame", f"{label}: {'; '.join(parts)}"))
        return rows + _smooth_model_rows(results, limits)
    steps = f"{first.outer_iterations} outer steps, {first.pde_solves} PDE solves ({_describe_end(first)})"
    rows.append(("method", f"Gauss-Newton: {steps}"))
    if count := sum(first.left_out.values()):
        total = len(list_values(first.survey).values)
        rows.append(("data", f"{count} of {total} readings left out: {describe_left_out(first.left_out)}"))
    rows += [
        ("misfit", _format_misfit(first) + " on the rest" * bool(count)),
        *_smooth_model_rows(results, limits),
    ]
    if first.model != "smooth":
        contrasts = "".join(f", {kind} contrast {value:.3g}" for kind, value in first.contrast.items())
        rows.append(("model", f"background {first.background:.4g} {resistivity_unit(first)}{contrasts}"))
        if not first.bodies:
            rows.append(("body", "none found"))
    size = "volume" if first.labels.ndim == 3 else "area"
    for body in _listed_bodies(first):
        decimals = _decimal_places(body)
        centre = _format_centre(first, body)
        text = f"centre {centre}  {size} {body.size:.4g}  diameter {body.diameter:.{decimals}f}"
        text += f"  contrast {body.contrast:.3g}"
        if first.survey.positions is not None:
            text += f"  in the file ({', '.join(f'{x:z.{decimals}f}' for x in _file_position(first, body))})"
        rows.append(("body", f"{body.kind:10}  {text}"))
    return rows


def rejected_bodies_row(results: Sequence[Reconstruction]) -> tuple[str, str]:
    """Return the row that tells of the level set's `results`, where the smooth model has followed them."""
    worst = max(results, key=lambda result: result.misfit)
    misfit = f"{'up to ' * (len(results) > 1)}{worst.misfit:.3g}{_misfit_unit(worst)}"
    return "bodies", f"were tried first, but do not explain the data (misfit {misfit})"


def _describe_end(result: Reconstruction) -> str:
    """Return why the run ended. To stall on a good fit is simply to have converged."""
    return "converged" if result.converged and result.reason == Reason.STALLED else str(result.reason)


def _smooth_model_rows(results: Sequence[Reconstruction], limits: Limits) -> Rows:
    """Return the rows that describe a smooth model and its colour scale; a level set has none."""
    first = results[0]
    if first.model != "smooth":
        return []
    low, high, change, ground = ColourScale.from_results(results, limits)
    end_colours = ("blue", "red") if ground else ("red", "blue")
    measure = "times the reference's resistivity" if change else resistivity_unit(first)
    scale = f"{low:.4g} ({end_colours[0]}) to {high:.4g} ({end_colours[1]}) {measure}"
    weight = f", weight {first.history['weight'][-1]:.3g}" if len(results) == 1 else ""
    return [
        ("model", f"smooth{weight}, background {first.background:.4g} {resistivity_unit(first)}"),
        ("colours", scale),
    ]


def _listed_bodies(result: Reconstruction) -> Sequence[Body]:
    """Return the bodies worth listing: all of a level set's, but at most a few of a smooth image's."""
    if result.model != "smooth":
        return result.bodies
    # Layered ground has no background from which bodies could stand out.
    layered = result.survey.geometry == "half-space" and result.change is None
    return () if layered else result.bodies[:_MAX_LISTED_ANOMALIES]


def _format_misfit(result: Reconstruction) -> str:
    return f"{result.misfit_start:.3g} -> {result.misfit:.3g}{_misfit_unit(result)}"


def _misfit_unit(result: Reconstruction) -> str:
    return "%" if list_values(result.survey).errors is None else " x the errors"


def _file_position(result: Reconstruction, body: Body) -> np.ndarray:
    """Return the body's centre in the survey file's coordinates."""
    return result.survey.locate([body.centre])[0]


def _decimal_places(body: Body) -> int:
    """Return the number of decimal places that show the body's diameter to three significant digits."""
    return max(0, 2 - int(f"{body.diameter:e}".partition("e")[2]))


def _format_centre(result: Reconstruction, body: Body) -> str:
    return ", ".join(
        f"{axis} {x:z.{_decimal_places(body)}f}" for axis, x in zip(list(result.axes)[::-1], body.centre)
    )
