"""The `eit` command."""

import argparse
import os
import re
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..._shared.command import aligned, print_json, run
from ..._shared.memory import check_memory
from ..._shared.progress import Advance, reporting, stage
from ..._shared.safe_output import (
    UserError,
    atomic_files,
    check_output,
    open_checked,
    printable,
    reporting_write_errors,
)
from ..._shared.terminal import command_display, notice, say
from ..bodies import dice
from ..inversion import MODEL_OF_OPTION
from ..io import read_series
from ..io.folders import survey_files
from ..output import WRITERS, output_paths
from ..reference import mean_of_frames
from ..regrid import on_pixels_of
from ..result import Reconstruction
from ..series import reconstruct_series
from ..summary import json_record, rejected_bodies_row, summary_rows
from ..survey import Survey, SurveyError
from ..synthetic import DEMO_CELLS, demo_survey, demo_truth
from ..verdict import bodies_suffice
from .options import FILE_FLAGS, SOLVER_FLAGS, parse_arguments, resolved_options

_BYTES_PER_PIXEL = 40  # of a frame's pictures, and of their copies while they are written
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_FIGURE_DPI = {"plot": 110, "section": 200}  # a section is meant for print


class _Input(NamedTuple):
    name: str
    frames: list[Survey]  # empty for the demo
    numbers: range  # of the frames, from 1
    reference: Survey | None


class _Run(NamedTuple):
    """One model's results for all frames, with the warnings that they drew and the files to write them to."""

    results: dict[int, Reconstruction]  # by frame number
    messages: list[str]
    outputs: list[Path]

    def record(self) -> dict[str, Any]:
        """Return the results as `--json` prints them."""
        records = [
            {"frame": n, "file": r.survey.file_options.get("file"), **json_record(r)}
            for n, r in self.results.items()
        ]
        return {"frames": records} if len(records) > 1 else json_record(*self.results.values())


def main(argv: Sequence[str] | None = None) -> int:
    args = parse_arguments(argv)
    return run("eit", lambda: _invert(args))


def _invert(args: argparse.Namespace) -> int:
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        source = _Input("demo", [], range(1, 2), None) if args.demo else _read(args)
    in_ground = not args.demo and source.frames[0].geometry == "half-space"
    if args.depth and not in_ground:
        raise UserError(f"{source.name}: --depth applies to the ground, and this is a closed body")
    runs = [_run_model(args, source, args.model or "level-set")]
    if in_ground and not args.model and not all(map(bodies_suffice, runs[0].results.values())):
        runs.append(_run_model(args, source, "smooth"))

    # The files and keys of the first model are the same whether or not a second follows. The second leads.
    first_results, results = list(runs[0].results.values()), list(runs[-1].results.values())
    record = runs[0].record() | {"smooth": runs[1].record() if runs[1:] else None}
    rows = summary_rows(source.name, results, source.numbers, args.range)
    if runs[1:]:
        rows.append(rejected_bodies_row(first_results))
    seconds, truth = time.perf_counter() - started, demo_truth(results[0].axes) if args.demo else None
    if truth is not None:
        record["dice"] = dice(truth, results[0].labels)
        rows.append(("Dice", f"{record['dice']:.3f} overlap with the truth"))

    _write(args, runs, source.name, truth)
    if args.json:
        names = [str(path) for each in runs for path in each.outputs]
        record |= {
            "version": version("denoise-inverse"),
            "options": resolved_options(args, first_results, results),
        }
        print_json({"input": source.name, "output": names[0], "outputs": names, "seconds": seconds, **record})
    else:
        names = [str(path) for each in runs[::-1] for path in each.outputs]
        say(aligned([*rows, ("output", f"{', '.join(names)} ({seconds:.1f} s)")]))
    _warn(source.name, [*(str(warning.message) for warning in caught), *runs[-1].messages])
    return 0


def _read(args: argparse.Namespace) -> _Input:
    """Read the frames to invert, and their reference."""
    name = str(args.surveys[0]) + f" to {args.surveys[-1]}" * (len(args.surveys) > 1)
    options = {flag: getattr(args, flag) for flag in FILE_FLAGS}
    frames = read_series(args.surveys, **options)
    numbers = args.frames or range(1, len(frames) + 1)
    if numbers[-1] > len(frames):
        raise UserError(f"{name}: --frames asks for number {numbers[-1]}, and it holds {len(frames)}")
    references = read_series(args.reference, **options) if args.reference else []
    try:
        reference = mean_of_frames(references) if references else None
    except SurveyError:
        raise UserError(
            f"{args.reference}: its {len(references)} frames differ in layout, so they make no reference"
        ) from None
    return _Input(name, [frames[number - 1] for number in numbers], numbers, reference)


def _output_paths(args: argparse.Namespace, frames: list[Survey], model: str) -> list[Path]:
    """Return the paths of a model's results, after checking that they and the figures can be written."""
    survey = Path("demo") if args.demo else args.surveys[0]
    output = None if args.output is None else Path(args.output)
    if output and args.output.endswith(("/", os.sep)):
        with reporting_write_errors(output):
            output.mkdir(parents=True, exist_ok=True)
    if survey.is_dir():  # the results go beside the folder, not among its frames
        survey = survey.resolve() if survey.name in ("", "..") else survey
        survey = survey.with_name(f"{survey.name}.folder")
    if model != (args.model or "level-set") and output and not output.is_dir():  # that name is the bodies'
        output = output.with_stem(f"{output.stem}_resistivity")
    volume = args.demo or frames[0].electrodes.shape[1] == 3
    outputs = output_paths(output, survey, volume, smooth=model == "smooth", series=len(frames) > 1)
    taken = [path.resolve() for path in outputs]
    for flag, path in _figure_paths(args).items():
        if path.suffix.lower() not in _FIGURE_SUFFIXES:
            raise UserError(f"{path}: --{flag} writes {', '.join(_FIGURE_SUFFIXES)}")
        if path.resolve() in taken:
            raise UserError(f"{path}: another result is written there too; give --{flag} another name")
        taken.append(path.resolve())
    inputs = [*args.surveys, args.reference, args.electrodes, args.boundary]
    inputs += [file for folder in inputs if folder and folder.is_dir() for file in survey_files(folder)]
    for path in [*outputs, *_figure_paths(args).values()]:
        check_output(path, [file for file in inputs if file and not file.is_dir()])
    return outputs


def _figure_paths(args: argparse.Namespace) -> dict[str, Path]:
    return {flag: getattr(args, flag) for flag in _FIGURE_DPI if getattr(args, flag)}


def _run_model(args: argparse.Namespace, source: _Input, model: str) -> _Run:
    outcome, series = _Run({}, [], _output_paths(args, source.frames, model)), len(source.frames) > 1
    total, unit = (len(source.frames), "frame") if series else (None, "step")
    with (
        warnings.catch_warnings(record=True) as caught,
        reporting(command_display),
        stage(source.name, total, unit) as advance,
    ):
        warnings.simplefilter("always", UserWarning)
        for result, number in zip(_solve(args, source, model, advance), source.numbers, strict=True):
            outcome.results[number] = result
            prefix = f"frame {number}: " * series
            outcome.messages.extend(prefix + str(warning.message) for warning in caught)
            caught.clear()
    return outcome


def _solve(
    args: argparse.Namespace, source: _Input, model: str, advance: Advance
) -> Iterator[Reconstruction]:
    """Reconstruct each frame. `advance` counts the frames of a series, or the steps of a single survey."""
    flags = [*SOLVER_FLAGS, *(flag for flag, owner in MODEL_OF_OPTION.items() if owner == model)]
    options: dict[str, Any] = {flag: getattr(args, flag) for flag in flags}
    (name, frames, numbers, reference), first, done = source, None, 0
    series = len(frames) > 1
    try:
        frames = frames or [demo_survey(args.cells or DEMO_CELLS, rng=args.seed)]
        options |= {"reference": reference, "rng": args.seed, "callback": None if series else advance}
        for result in reconstruct_series(frames, model=model, **options):
            if series and not first:
                needed = len(frames) * result.labels.size * _BYTES_PER_PIXEL
                check_memory(f"{name}: a series of {len(frames)} frames", needed, "ask for fewer --frames")
            if not (aligned_result := on_pixels_of(first := first or result, result)):
                raise UserError(f"{name}: frames {numbers[0]} and {numbers[done]} cover different ground")
            yield aligned_result
            done += 1
            advance()
    except MemoryError:
        raise UserError(f"{name}: out of memory; ask for fewer --cells") from None
    except SurveyError as error:
        culprit = args.reference if args.reference and str(error).startswith("reference") else name
        raise UserError(f"{culprit}: {error}") from None


def _write(args: argparse.Namespace, runs: list[_Run], name: str, truth: np.ndarray | None) -> None:
    with atomic_files() as add, ExitStack() as files:  # If one cannot be written, none is replaced.

        def opened(path: Path) -> IO[bytes]:
            files.enter_context(reporting_write_errors(path))
            return files.enter_context(open_checked(add(path)))

        for results, _, outputs in runs:
            for path in outputs:
                options = {"limits": args.range} if path.suffix.lower() == ".png" else {}
                WRITERS[path.suffix.lower()](results, file := opened(path), **options)
                file.flush()
        for flag, path in _figure_paths(args).items():
            from ..plot import View, draw

            title = printable(Path(name).name if len(args.surveys) == 1 else name).replace("$", r"\$")
            figure = draw(
                runs[-1].results, View(title, args.range, args.depth, truth), with_fit=flag == "plot"
            )
            figure.savefig(file := opened(path), format=path.suffix[1:].lower(), dpi=_FIGURE_DPI[flag])
            file.flush()


def _warn(name: str, messages: list[str]) -> None:
    """Print each kind of warning once, since in a series they differ only in their figures."""
    kinds: dict[str, list[str]] = {}
    for message in messages:
        kinds.setdefault(re.sub(r"[-+.e\d]*\d", "", message), []).append(message)
    for first, *others in kinds.values():
        notice(f"eit: warning: {name}: {first}" + f" (and {len(others)} more like it)" * bool(others))
