"""The `eit` command."""

import argparse
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from .._safe_output import UserError, check_output, whole_stream
from .._shell import Parser, add_shared, aligned, notice, print_json, progress, run, say
from ..descent.result import ConvergenceWarning
from .bodies import KINDS, dice
from .inversion import Reconstruction, is_contrast, reconstruct
from .io import read_survey
from .output import WRITERS, label_paths
from .survey import GEOMETRIES, LEAST_CELLS, SurveyError
from .synthetic import DEMO_CELLS, DEMO_CONTRAST, demo_survey, demo_truth

_EXAMPLES = """\
  eit --demo --plot demo.png                 two bodies in a cube; needs no file
  eit data1.mat --reference ref.mat          a KTC2023 or KIT4 tank, against water alone
  eit profile.dat --plot profile.png         a survey in the unified resistivity format
  eit site.dat --kind resistive -o site.vtk  voids only, for ParaView"""
_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.demo == (args.survey is not None):
        parser.error("give either a SURVEY file or --demo")
    if args.demo and (args.reference or args.geometry):
        parser.error("--demo takes no --reference or --geometry")
    for flag, least in (("inner", 1), ("cells", LEAST_CELLS), ("max-iter", 0)):
        if (value := getattr(args, flag.replace("-", "_"))) is not None and value < least:
            parser.error(f"argument --{flag}: must be at least {least}, not {value}")
    return run("eit", lambda: _invert(args))


def _contrast(text: str) -> float | str:
    with suppress(ValueError):
        if is_contrast(value := text if text == "fit" else float(text)):
            return value
    raise argparse.ArgumentTypeError(f"must be 'fit' or a number above 1 and up to 1e6, not {text!r}")


def _parser() -> Parser:
    parser = Parser("eit", "Find resistive and conductive bodies from electrical measurements.", _EXAMPLES)
    add = parser.add_argument
    text = "a KTC2023 or KIT4 .mat file, or a unified .dat or .ohm"
    add("survey", nargs="?", type=Path, metavar="SURVEY", help=text)
    text = "the same survey without the bodies: invert the difference"
    add("--reference", type=Path, metavar="FILE", help=text)
    add("--demo", action="store_true", help="invert simulated data from two bodies in a cube")
    text = "a .npy, .png or .vtk file for the labels; a folder or a name without a suffix gets all"
    add_shared(parser, "--output", f"{text} (default: NAME_labels beside the survey)", type=Path)
    add_shared(parser, "--plot", "draw the shapes, the electrodes and the misfit history")
    add_shared(parser, "--json", "print the summary as one JSON object")
    add("--kind", choices=KINDS, help="allow only this kind of body (default: both)")
    text = "a body's factor from the background, or 'fit' (default: 100 in a tank, else fit)"
    add("--contrast", type=_contrast, metavar="X", help=text)
    add("--geometry", choices=GEOMETRIES, help="of a unified file (default: told from the file)")
    add("--cells", type=int, metavar="N", help="cells across the longest side")
    add_shared(parser, "--step", "rule of the inner steps: cg (default), sd, lsd, ...", default="cg")
    add("--inner", type=int, metavar="N", help="inner steps in each outer one (default: 3 to 15)")
    add_shared(parser, "--max-iter", "limit on outer steps (default: 50)", type=int, default=50)
    add_shared(parser, "--seed", "of the demo's noise and of random step rules")
    return parser


def _invert(args: argparse.Namespace) -> int:
    started = time.perf_counter()
    survey = None if args.demo else read_survey(args.survey, geometry=args.geometry)
    reference = read_survey(args.reference, geometry=args.geometry) if args.reference else None
    volume = survey is None or survey.electrodes.shape[1] == 3
    outputs = label_paths(args.output, args.survey or Path("demo"), volume)
    if args.plot and args.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UserError(f"{args.plot}: --plot writes {', '.join(_PLOT_SUFFIXES)}")
    if args.plot and args.plot.resolve() in [path.resolve() for path in outputs]:
        raise UserError(f"{args.plot}: the labels are written there too; give --plot another name")
    for path in filter(None, [*outputs, args.plot]):
        check_output(path, filter(None, [args.survey, args.reference]))

    name = "demo" if args.demo else str(args.survey)
    with progress(name) as tick, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            result = reconstruct(
                survey or demo_survey(args.cells or DEMO_CELLS, rng=args.seed),
                reference=reference,
                step=args.step,
                inner=args.inner,
                contrast=args.contrast or (DEMO_CONTRAST if args.demo else None),
                kind=args.kind,
                cells=args.cells,
                max_iter=args.max_iter,
                rng=args.seed,
                callback=tick,
            )
        except MemoryError:
            raise UserError(f"{name}: out of memory; ask for fewer --cells") from None
        except SurveyError as error:
            culprit = args.reference if str(error).startswith("reference") else name
            raise UserError(f"{culprit}: {error}") from None
    truth = demo_truth(result.axes) if args.demo else None
    record = _record(result, outputs, time.perf_counter() - started)
    if truth is not None:
        record["dice"] = dice(truth, result.labels)

    with ExitStack() as together:  # If one cannot be written, none is replaced.
        for path in filter(None, [*outputs, args.plot]):
            file = together.enter_context(whole_stream(path))
            if path is args.plot:
                from .plot import draw

                figure = draw(result, Path(name).name.replace("$", r"\$"), truth)
                figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
            else:
                WRITERS[path.suffix.lower()](result, file)
            file.flush()
    if args.json:
        print_json({"input": name, **record})
    else:
        say(_summary(name, result, record))
    for warning in caught:
        notice(f"eit: warning: {name}: {warning.message}")
    return 0


def _record(result: Reconstruction, outputs: list[Path], seconds: float) -> dict[str, Any]:
    names = ("outer_iterations", "pde_solves", "misfit_start", "misfit", "reason", "converged", "poor_fit")
    return {
        "output": str(outputs[0]),
        "outputs": [str(path) for path in outputs],
        "geometry": result.survey.geometry,
        **{name: getattr(result, name) for name in names},
        "seconds": seconds,
        "background": result.background,
        "contrast": result.contrast,
        "bodies": [{**body._asdict(), "diameter": body.diameter} for body in result.bodies],
        "extent": {
            name: sorted(map(float, (1.5 * c[0] - 0.5 * c[1], 1.5 * c[-1] - 0.5 * c[-2])))
            for name, c in result.axes.items()
        },
    }


def _summary(name: str, result: Reconstruction, record: dict[str, Any]) -> str:
    survey = result.survey
    unit = "%" if survey.errors is None else " x the errors"
    ohms = "ohm" if survey.geometry == "outline" else "ohm m"
    contrasts = "".join(f", {kind} contrast {value:.3g}" for kind, value in result.contrast.items())
    steps = f"{result.outer_iterations} outer steps, {result.pde_solves} PDE solves ({result.reason})"
    rows = [
        ("input", f"{name}: {repr(survey).removeprefix('<Survey: ').removesuffix('>')}"),
        ("method", f"Gauss-Newton: {steps}"),
        ("misfit", f"{result.misfit_start:.3g} -> {result.misfit:.3g}{unit}"),
        ("model", f"background {result.background:.4g} {ohms}{contrasts}"),
    ]
    size = "volume" if result.labels.ndim == 3 else "area"
    for body in result.bodies:
        decimals = max(0, 2 - int(f"{body.diameter:e}".partition("e")[2]))
        centre = ", ".join(
            f"{axis} {value:z.{decimals}f}" for axis, value in zip(list(result.axes)[::-1], body.centre)
        )
        diameter = f"{body.diameter:.{decimals}f}"
        rows.append(("body", f"{body.kind:10}  centre {centre}  {size} {body.size:.4g}  diameter {diameter}"))
    if not result.bodies:
        rows.append(("body", "none found"))
    if "dice" in record:
        rows.append(("Dice", f"{record['dice']:.3f} overlap with the truth"))
    return aligned([*rows, ("output", f"{', '.join(record['outputs'])} ({record['seconds']:.1f} s)")])


if __name__ == "__main__":
    raise SystemExit(main())
