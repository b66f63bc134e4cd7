"""The `eit` command."""

import argparse
import copy
import re
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._shared.command import Parser, add_shared_flag, aligned, print_json, run
from .._shared.memory import check_memory
from .._shared.progress import Advance, reporting, stage
from .._shared.safe_output import (
    UserError,
    atomic_files,
    check_output,
    open_checked,
    printable,
    reporting_write_errors,
)
from .._shared.terminal import command_display, notice, say
from .bodies import KINDS, dice
from .inversion import MODEL_OF_OPTION, MODELS, is_valid_contrast
from .io import COLUMNS, ORDERS, read_series
from .output import WRITERS, output_paths
from .result import Reconstruction
from .series import reconstruct_series
from .summary import json_record, summary_rows
from .survey import GEOMETRIES, MIN_CELLS, Survey, SurveyError
from .synthetic import DEMO_CELLS, DEMO_CONTRAST, demo_survey, demo_truth

_EXAMPLES = """\
  eit --demo --plot demo.png                      two bodies in a cube; needs no file
  eit data1.mat --reference ref.mat               bodies in a tank, against water alone
  eit line.stg --model smooth --plot line.png     a section of the ground, with its pseudosections
  eit syscal.csv --electrodes gps.csv --model smooth -o line.vtk    on its terrain, for ParaView
  eit site.dat --kind resistive -o site.vtk       voids only"""
_FILE_FLAGS = ("geometry", "electrodes", "order", "columns")
_BYTES_PER_PIXEL = 40  # of a frame's pictures, and of their copies while they are written
_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.demo == (args.survey is not None):
        parser.error("give either a SURVEY file or --demo")
    for flag in ("reference", "frames", *_FILE_FLAGS):
        if args.demo and getattr(args, flag):
            parser.error(f"--demo takes no --{flag}")
    for flag, model in MODEL_OF_OPTION.items():
        if getattr(args, flag) is not None and args.model != model:
            parser.error(f"argument --{flag}: needs --model {model}")
    if args.weight is not None and not 0 < args.weight < np.inf:
        parser.error(f"argument --weight: must be positive and finite, not {args.weight}")
    for flag, least in (("inner", 1), ("cells", MIN_CELLS), ("max-iter", 0)):
        if (value := getattr(args, flag.replace("-", "_"))) is not None and value < least:
            parser.error(f"argument --{flag}: must be at least {least}, not {value}")
    return run("eit", lambda: _invert(args))


def _contrast(text: str) -> float | str:
    with suppress(ValueError):
        if is_valid_contrast(value := text if text == "fit" else float(text)):
            return value
    raise argparse.ArgumentTypeError(f"must be 'fit' or a number above 1 and up to 1e6, not {text!r}")


def _frames(text: str) -> range:
    if (found := re.fullmatch(r"(\d+)(?:-(\d+))?", text)) and 0 < int(found[1]) <= int(found[2] or found[1]):
        return range(int(found[1]), int(found[2] or found[1]) + 1)
    raise argparse.ArgumentTypeError(f"must be a number from 1, or a range such as 10-20, not {text!r}")


def _parser() -> Parser:
    parser = Parser("eit", "Image the resistivity of a body or the ground from measurements.", _EXAMPLES)
    add = parser.add_argument
    text = "a unified, Res2DInv, Syscal, AGI, ABEM or ResIPy file; or a tank's frames in .mat, .npy or CSV"
    add("survey", nargs="?", type=Path, metavar="SURVEY", help=text)
    text = "level-set finds bodies in a uniform background (default); smooth gives every cell a resistivity"
    add("--model", choices=MODELS, default="level-set", help=text)
    text = "the same survey before a change, or without the bodies: invert the difference"
    add("--reference", type=Path, metavar="FILE", help=text)
    add("--demo", action="store_true", help="invert simulated data from two bodies in a cube")
    text = "a .npy, .png, .vtk or .csv file; a folder or a name without a suffix gets several"
    add_shared_flag(parser, "--output", f"{text} (default: NAME_labels or NAME_resistivity)", type=Path)
    add_shared_flag(parser, "--plot", "draw the result, the electrodes and the fit")
    add_shared_flag(parser, "--json", "print the summary as one JSON object")
    add("--electrodes", type=Path, metavar="FILE", help="their positions, if the survey lacks the true ones")
    add("--geometry", choices=GEOMETRIES, help="default: told from the file")
    add("--order", choices=ORDERS, help="of the values in a tank's frame (default: told from the values)")
    add("--columns", choices=COLUMNS, help="what a table of frames holds (default: told from the values)")
    add("--frames", type=_frames, metavar="N[-M]", help="only these frames of a series, counted from 1")
    add("--kind", choices=KINDS, help="level set: allow only this kind of body (default: both)")
    text = "level set: a body's factor from the background, or 'fit' (default: fitted, up to 100 in a tank)"
    add("--contrast", type=_contrast, metavar="X", help=text)
    add(
        "--penalty",
        choices=("ls", "huber", "tv"),
        help="smooth: ls (default), or the others for blocky ground",
    )
    add("--weight", type=float, metavar="X", help="smooth: of the penalty (default: chosen from the errors)")
    add("--cells", type=int, metavar="N", help="cells across the longest side")
    add_shared_flag(parser, "--step", "rule of the inner steps: cg (default), sd, lsd, ...", default="cg")
    add("--inner", type=int, metavar="N", help="inner steps in each outer one (default: as many as pay)")
    add_shared_flag(parser, "--max-iter", "limit on outer steps (default: 50)", type=int, default=50)
    add_shared_flag(parser, "--seed", "of the demo's noise and of random step rules")
    return parser


def _invert(args: argparse.Namespace) -> int:
    started, name = time.perf_counter(), "demo" if args.demo else str(args.survey)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        frames, numbers, reference = ([], range(1, 2), None) if args.demo else _read(args)
        outputs = _output_paths(args, frames)
        results, messages = [], [str(warning.message) for warning in caught]
        total, unit = (len(frames), "frame") if len(frames) > 1 else (None, "step")
        with reporting(command_display), stage(name, total, unit) as advance:
            for result, number in zip(_solve(args, name, frames, reference, advance), numbers, strict=True):
                results.append(result)
                prefix = f"frame {number}: " * (len(frames) > 1)
                messages += [prefix + str(warning.message) for warning in caught[len(messages) :]]
    records = [json_record(result) for result in results]
    record: dict[str, Any] = (
        records[0] if len(results) == 1 else {"frames": [{"frame": n, **r} for n, r in zip(numbers, records)]}
    )
    rows, seconds = summary_rows(name, results, numbers), time.perf_counter() - started
    truth = demo_truth(results[0].axes) if args.demo else None
    if truth is not None:
        record["dice"] = dice(truth, results[0].labels)
        rows.append(("Dice", f"{record['dice']:.3f} overlap with the truth"))

    _write(outputs, args.plot, dict(zip(numbers, results)), name, truth)
    names = [str(path) for path in outputs]
    if args.json:
        print_json({"input": name, "output": names[0], "outputs": names, "seconds": seconds, **record})
    else:
        say(aligned([*rows, ("output", f"{', '.join(names)} ({seconds:.1f} s)")]))
    _warn(name, messages)
    return 0


def _read(args: argparse.Namespace) -> tuple[list[Survey], range, Survey | None]:
    """Read the frames to invert, and return them with their numbers and the reference."""
    options = {name: getattr(args, name) for name in _FILE_FLAGS}
    frames = read_series(args.survey, **options)
    numbers = args.frames or range(1, len(frames) + 1)
    if numbers[-1] > len(frames):
        raise UserError(f"{args.survey}: --frames asks for number {numbers[-1]}, and it holds {len(frames)}")
    reference = (
        _mean_of_frames(read_series(args.reference, **options), args.reference) if args.reference else None
    )
    return [frames[number - 1] for number in numbers], numbers, reference


def _mean_of_frames(frames: list[Survey], path: Path) -> Survey:
    mean = copy.copy(frames[0])
    if any(frame.values.shape != mean.values.shape for frame in frames):
        raise UserError(f"{path}: its {len(frames)} frames have different layouts, so they make no reference")
    mean.values = np.ma.masked_invalid([frame.values for frame in frames]).mean(axis=0).filled(np.nan)
    return mean


def _output_paths(args: argparse.Namespace, frames: list[Survey]) -> list[Path]:
    """Return the paths of the results, after checking that they and the plot can be written."""
    volume = args.demo or frames[0].electrodes.shape[1] == 3
    kinds = {"smooth": args.model == "smooth", "series": len(frames) > 1}
    outputs = output_paths(args.output, args.survey or Path("demo"), volume, **kinds)
    if args.plot and args.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UserError(f"{args.plot}: --plot writes {', '.join(_PLOT_SUFFIXES)}")
    if args.plot and args.plot.resolve() in [path.resolve() for path in outputs]:
        raise UserError(f"{args.plot}: the result is written there too; give --plot another name")
    for path in filter(None, [*outputs, args.plot]):
        check_output(path, filter(None, [args.survey, args.reference, args.electrodes]))
    return outputs


def _solve(
    args: argparse.Namespace, name: str, frames: list[Survey], reference: Survey | None, advance: Advance
) -> Iterator[Reconstruction]:
    """Reconstruct each frame. `advance` counts the frames of a series, or the steps of a single survey."""
    options: dict[str, Any] = {
        flag: getattr(args, flag)
        for flag in ("model", "step", "inner", "cells", "max_iter", *MODEL_OF_OPTION)
    }
    if args.demo and args.model == "level-set":
        options["contrast"] = args.contrast or DEMO_CONTRAST
    series, shape = len(frames) > 1, None
    try:
        frames = frames or [demo_survey(args.cells or DEMO_CELLS, rng=args.seed)]
        options |= {"reference": reference, "rng": args.seed, "callback": None if series else advance}
        for result in reconstruct_series(frames, **options):
            if series and not shape:
                needed = len(frames) * result.labels.size * _BYTES_PER_PIXEL
                check_memory(f"{name}: a series of {len(frames)} frames", needed, "ask for fewer --frames")
            if result.labels.shape != (shape := shape or result.labels.shape):
                raise UserError(
                    f"{name}: its frames cover different ground; take one at a time with --frames"
                )
            yield result
            advance()
    except MemoryError:
        raise UserError(f"{name}: out of memory; ask for fewer --cells") from None
    except SurveyError as error:
        culprit = args.reference if args.reference and str(error).startswith("reference") else name
        raise UserError(f"{culprit}: {error}") from None


def _write(
    outputs: list[Path],
    plot: Path | None,
    results: dict[int, Reconstruction],
    name: str,
    truth: np.ndarray | None,
) -> None:
    with atomic_files() as add, ExitStack() as files:  # If one cannot be written, none is replaced.
        for path in filter(None, [*outputs, plot]):
            files.enter_context(reporting_write_errors(path))
            file = files.enter_context(open_checked(add(path)))
            if path is plot:
                from .plot import draw, draw_series

                frames, title = list(results.values()), printable(Path(name).name).replace("$", r"\$")
                figure = (
                    draw_series(frames, list(results), title) if frames[1:] else draw(frames[0], title, truth)
                )
                figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
            else:
                WRITERS[path.suffix.lower()](results, file)
            file.flush()


def _warn(name: str, messages: list[str]) -> None:
    """Print each kind of warning once, since in a series they differ only in their figures."""
    kinds: dict[str, list[str]] = {}
    for message in messages:
        kinds.setdefault(re.sub(r"[-+.e\d]*\d", "", message), []).append(message)
    for first, *others in kinds.values():
        notice(f"eit: warning: {name}: {first}" + f" (and {len(others)} more like it)" * bool(others))


if __name__ == "__main__":
    raise SystemExit(main())
