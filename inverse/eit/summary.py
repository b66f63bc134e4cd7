"""What the `eit` command tells of a result: a record for `--json`, and rows for people."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .bodies import Body, pixel_edges
from .colours import Scale, unit
from .result import Reconstruction

Rows = list[tuple[str, str]]
_MOST_ANOMALIES = 5  # of a smooth image; the rest is better seen than read


def record_of(result: Reconstruction) -> dict[str, Any]:
    names = ("outer_iterations", "pde_solves", "misfit_start", "misfit", "reason", "converged", "poor_fit")
    return {
        "geometry": result.survey.geometry,
        "model": result.model,
        **{name: getattr(result, name) for name in names},
        **({"weight": result.history["weight"][-1]} if result.model == "smooth" else {}),
        "background": result.background,
        "contrast": result.contrast,
        "bodies": [
            {**body._asdict(), "diameter": body.diameter, "position": _position(result, body).tolist()}
            for body in result.bodies
        ],
        "extent": {name: sorted(pixel_edges(c)[[0, -1]].tolist()) for name, c in result.axes.items()},
        "notes": [*result.survey.notes, *result.notes],
    }


def rows_of(name: str, results: Sequence[Reconstruction], numbers: Sequence[int]) -> Rows:
    """`numbers` are those of the frames in their file."""
    first, series = results[0], len(results) > 1
    survey = repr(first.survey).removeprefix("<Survey: ").removesuffix(">")
    notes = dict.fromkeys(note for result in results for note in (*result.survey.notes, *result.notes))
    rows = [("input", f"{name}: {survey}" + f", {len(results)} frames" * series)]
    rows += [("note", note) for note in notes]
    if series:
        for number, result in zip(numbers, results):
            bodies = "; ".join(f"{body.kind} at {_centre(result, body)}" for body in _bodies(result))
            rows.append(("frame", f"{number}: misfit {_misfit(result)}" + f"; {bodies}" * bool(bodies)))
        return rows + _image(results)
    steps = f"{first.outer_iterations} outer steps, {first.pde_solves} PDE solves ({first.reason})"
    rows += [("method", f"Gauss-Newton: {steps}"), ("misfit", _misfit(first)), *_image(results)]
    if first.model != "smooth":
        contrasts = "".join(f", {kind} contrast {value:.3g}" for kind, value in first.contrast.items())
        rows.append(("model", f"background {first.background:.4g} {unit(first)}{contrasts}"))
        if not first.bodies:
            rows.append(("body", "none found"))
    size = "volume" if first.labels.ndim == 3 else "area"
    for body in _bodies(first):
        decimals = _decimals(body)
        text = f"centre {_centre(first, body)}  {size} {body.size:.4g}  diameter {body.diameter:.{decimals}f}"
        if first.survey.positions is not None:
            text += f"  in the file ({', '.join(f'{x:z.{decimals}f}' for x in _position(first, body))})"
        rows.append(("body", f"{body.kind:10}  {text}"))
    return rows


def _image(results: Sequence[Reconstruction]) -> Rows:
    first = results[0]
    if first.model != "smooth":
        return []
    low, high, change, ground = Scale.of(results)
    ends = ("blue", "red") if ground else ("red", "blue")
    measure = "times the reference's resistivity" if change else unit(first)
    scale = f"{low:.4g} ({ends[0]}) to {high:.4g} ({ends[1]}) {measure}"
    weight = f", weight {first.history['weight'][-1]:.3g}" if len(results) == 1 else ""
    return [("model", f"smooth{weight}, background {first.background:.4g} {unit(first)}"), ("colours", scale)]


def _bodies(result: Reconstruction) -> Sequence[Body]:
    if result.model != "smooth":
        return result.bodies
    layered = result.survey.geometry == "half-space" and result.change is None  # has no background
    return () if layered else result.bodies[:_MOST_ANOMALIES]


def _misfit(result: Reconstruction) -> str:
    measure = "%" if result.survey.errors is None else " x the errors"
    return f"{result.misfit_start:.3g} -> {result.misfit:.3g}{measure}"


def _position(result: Reconstruction, body: Body) -> np.ndarray:
    return result.survey.locate([body.centre])[0]


def _decimals(body: Body) -> int:
    return max(0, 2 - int(f"{body.diameter:e}".partition("e")[2]))


def _centre(result: Reconstruction, body: Body) -> str:
    return ", ".join(
        f"{axis} {x:z.{_decimals(body)}f}" for axis, x in zip(list(result.axes)[::-1], body.centre)
    )
