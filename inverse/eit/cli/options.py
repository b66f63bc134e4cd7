"""The flags of the `eit` command: their parsing, their checks, and the values that they resolved to."""

import argparse
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._shared.command import Parser, add_shared_flag, positive_number
from ..bodies import KINDS
from ..colours import ColourScale
from ..inversion import MODEL_OF_OPTION, MODELS, is_valid_contrast
from ..io import COLUMNS, ORDERS
from ..result import Reconstruction
from ..survey import GEOMETRIES, MIN_CELLS
from ..synthetic import DEMO_CONTRAST

_EXAMPLES = """\
  eit line.stg --plot line.png                    a section of the ground, with its pseudosections
  eit line.stg --model smooth --section fig.pdf --range 10,1000 --depth 15    a figure for a report
  eit syscal.csv --electrodes gps.csv --model smooth -o line.vtk    on its terrain, for ParaView
  eit days/ --reference days/day1.dat --model smooth    a time-lapse
  eit data1.mat --reference ref.mat               bodies in a tank, against water alone
  eit --demo --plot demo.png                      two bodies in a cube; needs no file"""
FILE_FLAGS = ("geometry", "electrodes", "order", "columns", "skip", "electrode_width", "boundary")
SOLVER_FLAGS = ("step", "inner", "cells", "max_iter", "error", "drop_electrodes")
_MAX_ELECTRODE_NUMBER = 100_000


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the checked arguments, or exit with one line that says what is wrong."""
    parser = _parser()
    args = parser.parse_intermixed_args(argv)
    if args.demo == bool(args.surveys):
        parser.error("give either a SURVEY file or --demo")
    for flag in ("reference", "frames", *FILE_FLAGS):
        if args.demo and getattr(args, flag) is not None:
            parser.error(f"--demo takes no --{flag.replace('_', '-')}")
    for flag, model in MODEL_OF_OPTION.items():
        if getattr(args, flag) is not None and (args.model or "level-set") != model:
            parser.error(f"argument --{flag}: needs --model {model}")
    if args.weight is not None and not 0 < args.weight < np.inf:
        parser.error(f"argument --weight: must be positive and finite, not {args.weight}")
    for flag, least in (("inner", 1), ("cells", MIN_CELLS), ("max-iter", 0)):
        if (value := getattr(args, flag.replace("-", "_"))) is not None and value < least:
            parser.error(f"argument --{flag}: must be at least {least}, not {value}")
    if args.demo and args.model != "smooth":
        args.contrast = args.contrast or DEMO_CONTRAST
    return args


def resolved_options(
    args: argparse.Namespace, results: Sequence[Reconstruction], shown: Sequence[Reconstruction]
) -> dict[str, Any]:
    """Return each option as it was resolved, or None if it had no effect or no single value.

    `results` are the first model's, and `shown` those of the model that leads, which may be the same.
    """
    first, survey = results[0], results[0].survey
    options = {name: str(value) if isinstance(value, Path) else value for name, value in vars(args).items()}
    del options["version"]
    options |= {name: value for name, value in survey.file_options.items() if name in options}
    options |= {
        "surveys": [str(path) for path in args.surveys],
        "model": first.model,
        "geometry": survey.geometry,
        "cells": first.cells,
        "frames": [args.frames[0], args.frames[-1]] if args.frames else [1, len(results)],
        "electrode_width": None if survey.electrode_width is None else float(survey.electrode_width[0]),
    }
    if shown[0].model == "smooth":
        weights = {result.history["weight"][-1] for result in shown}
        options |= {"penalty": args.penalty or "ls", "weight": weights.pop() if len(weights) == 1 else None}
    if first.model != "smooth":
        options["contrast"] = args.contrast or ("fit" if survey.electrode_width is None else None)
    if scale := ColourScale.for_figure(shown, args.range):
        options["range"] = [scale.low, scale.high]
    return options


def _contrast(text: str) -> float | str:
    with suppress(ValueError):
        if is_valid_contrast(value := text if text == "fit" else float(text)):
            return value
    raise argparse.ArgumentTypeError(f"must be 'fit' or a number above 1 and up to 1e6, not {text!r}")


def _number_range(text: str) -> range:
    if (found := re.fullmatch(r"(\d+)(?:-(\d+))?", text)) and 0 < int(found[1]) <= int(found[2] or found[1]):
        return range(int(found[1]), int(found[2] or found[1]) + 1)
    raise argparse.ArgumentTypeError(f"must be a number from 1, or a range such as 10-20, not {text!r}")


def _electrode_numbers(text: str) -> list[int]:
    with suppress(argparse.ArgumentTypeError):
        spans = [_number_range(part.strip()) for part in text.split(",")]
        if all(span[-1] <= _MAX_ELECTRODE_NUMBER for span in spans):
            return sorted({number for span in spans for number in span})
    raise argparse.ArgumentTypeError(f"must be numbers from 1, such as 3,17 or 3,20-24, not {text!r}")


def _colour_range(text: str) -> tuple[float, float]:
    with suppress(ValueError):
        low, high = map(float, text.split(","))
        if 0 < low < high < np.inf:
            return low, high
    raise argparse.ArgumentTypeError(
        f"must be two positive numbers, the lower first, like 10,1000, not {text!r}"
    )


def _skip(text: str) -> int | tuple[int, int] | str:
    if found := re.fullmatch(r"(\d+)(?:,(\d+))?", text):
        return (int(found[1]), int(found[2])) if found[2] else int(text)
    if text == "opposite":
        return text
    raise argparse.ArgumentTypeError(
        f"must be a number such as 4, two such as 4,0, or 'opposite', not {text!r}"
    )


def _per_cent(text: str) -> float:
    return positive_number()(text.removesuffix("%"))


def _parser() -> Parser:
    parser = Parser("eit", "Image the resistivity of a body or the ground from measurements.", _EXAMPLES)
    add = parser.add_argument
    text = "a file of readings or of a tank's frames; several files or a folder make a time-lapse"
    add("surveys", nargs="*", type=Path, metavar="SURVEY", help=text)
    text = (
        "level-set finds bodies in a uniform background; smooth gives every cell a resistivity (default: "
        "level-set, and smooth too where bodies cannot fit the ground)"
    )
    add("--model", choices=MODELS, help=text)
    text = "the same survey before a change, or without the bodies: invert the difference"
    add("--reference", type=Path, metavar="FILE", help=text)
    add("--demo", action="store_true", help="invert simulated data from two bodies in a cube")

    group = parser.add_argument_group("results")
    add = group.add_argument
    text = "a .npy, .png, .vtk or .csv file; a folder or a name without a suffix gets several"
    add_shared_flag(group, "--output", f"{text} (default: NAME_labels or NAME_resistivity)")
    add_shared_flag(group, "--plot", "draw the result, the electrodes and the fit")
    add("--section", type=Path, metavar="PATH", help="draw the result alone, for a report")
    add("--range", type=_colour_range, metavar="LOW,HIGH", help="the ends of the colour scale")
    add("--depth", type=positive_number(), metavar="D", help="draw the ground down to D metres only")
    add_shared_flag(group, "--json", "print the summary as one JSON object")

    add = parser.add_argument_group("readings").add_argument
    add("--electrodes", type=Path, metavar="FILE", help="their positions, if the survey lacks the true ones")
    text = "the error of every reading, in place of the file's"
    add("--error", type=_per_cent, metavar="PERCENT", help=text)
    text = "leave out the readings that use these"
    add("--drop-electrodes", type=_electrode_numbers, metavar="3,17", help=text)
    add("--geometry", choices=GEOMETRIES, help="default: told from the file")
    add("--frames", type=_number_range, metavar="N[-M]", help="only these frames of a series, counted from 1")

    add = parser.add_argument_group("tanks").add_argument
    text = "electrodes between those of a driven pair, or 'opposite'; M is the same for a measuring pair"
    add("--skip", type=_skip, metavar="N[,M]", help=f"{text} (default: told from the values)")
    text = "along the rim, in the units of the positions (a tank without positions has radius 1)"
    add("--electrode-width", type=positive_number(), metavar="W", help=text)
    add("--boundary", type=Path, metavar="FILE", help="the corners of the rim, as rows of x and y")
    add("--order", choices=ORDERS, help="of the values in a frame (default: told from the values)")
    add("--columns", choices=COLUMNS, help="what a table of frames holds (default: told from the values)")

    group = parser.add_argument_group("the inversion")
    add = group.add_argument
    add("--kind", choices=KINDS, help="level set: allow only this kind of body (default: both)")
    text = "level set: a body's factor from the background, or 'fit' (default: fitted, up to 100 in a tank)"
    add("--contrast", type=_contrast, metavar="X", help=text)
    text = "smooth: ls (default), or the others for blocky ground"
    add("--penalty", choices=("ls", "huber", "tv"), help=text)
    add("--weight", type=float, metavar="X", help="smooth: of the penalty (default: chosen from the errors)")
    add("--cells", type=int, metavar="N", help="cells across the longest side")
    add_shared_flag(group, "--step", "rule of the inner steps: cg (default), sd, lsd, ...", default="cg")
    add("--inner", type=int, metavar="N", help="inner steps in each outer one (default: as many as pay)")
    add_shared_flag(group, "--max-iter", "limit on outer steps (default: 50)", type=int, default=50)
    add_shared_flag(group, "--seed", "of the demo's noise and of random step rules")
    return parser
