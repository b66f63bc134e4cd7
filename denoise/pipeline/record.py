"""The record of a job: its options by the names of the flags, and the line for a file's own history."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..arrays.header import Header
from ..report import VERSION, combine_reports
from .request import Request
from .tasks import PartRun, Task

# A history leaves these out where they have these values, which are what every method assumes.
_USUAL = {"colour_strength": 1, "grain": 0, "seed": 0, "boundary": "unknown", "penalty": "huber"}
_NEGATABLE = "hot_pixels", "stripes", "keep_flux"
_FILES = "sigma", "mask", "psf"


def requested_options(request: Request, task: Task) -> dict[str, Any]:
    """Return every option that affects the values, as far as it is known before any file is read."""
    reading = {name: getattr(request, name) for name in ("mask", "missing", "column", "decimal")}
    options = task.options() | {"axes": request.axes, "spacing": request.spacing or None}
    return _plain(options | {name: value for name, value in reading.items() if value})


def resolved_options(
    requested: Mapping[str, Any], headers: Sequence[Header], runs: Sequence[PartRun]
) -> dict[str, Any]:
    """Complete the `requested` options with what the file and its pixels decided, where all parts agree."""
    options = dict(requested)
    if runs:
        chosen = combine_reports([run.report for run in runs]).options
        # A sigma or a PSF that is an array came from the file that the request names.
        simple = {name: value for name, value in chosen.items() if isinstance(value, str | int | float)}
        options |= {name: simple[name] for name in options.keys() & simple.keys() - {"sigma"}}
    spacings, axes = {run.spacing for run in runs}, set(map(_letters, headers))
    options["spacing"] = options["spacing"] or (spacings.pop() if len(spacings) == 1 else None)
    options["axes"] = options["axes"] or (axes.pop() if len(axes) == 1 else None)
    return _plain(options)


def _letters(header: Header) -> str:
    """Return the value of --axes that divides an array as its header does."""
    # Unlabelled pages share nothing, not even a model of their noise, so they are like channels.
    meaning = {"Q": "T" if "C" in header.axes or header.joint_channel_axis else "C"}
    meaning |= {"S": "C"} if header.colour == "channels" else {}
    meaning |= {header.joint_time_axis: "T", header.joint_channel_axis: "C"}
    return "".join(meaning.get(letter, letter) for letter in header.axes)


def _plain(value: Any) -> Any:
    """Return a value that JSON can hold."""
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if getattr(value, "ndim", 0):
        return f"an array of shape {value.shape}"
    return value if value is None or isinstance(value, str | int | float) else str(value)


def history_line(command: str, options: Mapping[str, Any]) -> str:
    """Return the version and the command, in ASCII. Files go by their names, since paths may be private."""
    words = [command]
    for name, value in options.items():
        flag = name.replace("_", "-")
        if value is None or value == _USUAL.get(name):
            continue
        if isinstance(value, bool):
            words += [f"--{flag}"] if value else [f"--no-{flag}"] * (name in _NEGATABLE)
        elif name == "spacing":
            words += [f"--{flag}", ",".join(f"{size:g}" for size in value)]
        else:
            for each in value if isinstance(value, list) else [value]:
                text = f"{each:.9g}" if isinstance(each, float) else str(each)
                words += [f"--{flag}", Path(text).name if name in _FILES else text]
    return f"denoise-inverse {VERSION}: {shlex.join(words)}".encode("unicode_escape").decode()
