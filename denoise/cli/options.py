"""The flags of the two commands. A solver flag that is not given leaves the function's default."""

from argparse import BooleanOptionalAction
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from inverse._shared.command import Parser, add_shared_flag, flag_type, positive_number
from inverse.operators.blur import BOUNDARIES
from inverse.penalties import PENALTY_NAMES

from ..arrays.axes import check_letters
from ..arrays.casting import checked_type
from ..files.formats import FORMATS, suffix_for
from ..files.masks import parse_missing_values
from ..files.wording import one_of
from ..methods import METHODS
from ..pipeline import Deblurring, Denoising

_DENOISE_EXAMPLES = """\
  denoise photo.jpg                      writes photo_denoised.jpg
  denoise photo.jpg --strength 1.5       smooths more
  denoise photo.jpg --method diffusion   the fast mode
  denoise film.tif --across-time         a time-lapse, with the help of neighbouring frames
  denoise cube.tif --across-channels     spectral bands, echoes or diffusion directions together
  denoise cells.tif --save-uncertainty error.tif
                                         with each value's expected error
  denoise scans/ -o clean/               a whole folder; --skip-existing resumes
  denoise stack.tif --axes ZYX           an unlabelled stack as one volume
  denoise volume.zarr -o clean.zarr      by chunks, at any size
  denoise log.csv --column pressure      one column of a table
  denoise cameraman.png --noise 0.2 --step lsd --tol 1e-4 --plot run.png
                                         the published experiment, on a bundled picture
"""
_DEBLUR_EXAMPLES = """\
  deblur photo.jpg                       finds the shake, and writes photo_deblurred.jpg
  deblur photo.png --psf gaussian:2      a known blur
  deblur photo.png --psf motion:15,30    15 pixels of motion, at 30 degrees
  deblur scans/ --psf disk:3 -o sharp/   a whole folder; --skip-existing resumes
  deblur stack.tif --psf bead.tif        a volume, with a measured PSF
  deblur stack.tif --psf widefield:1.4,520,1.515
                                         from the NA, the emission in nm, and the immersion's index
"""


def _add_number(group: Any, flag: str, metavar: str, help: str, *, allow_zero: bool = False) -> None:
    group.add_argument(flag, type=positive_number(allow_zero=allow_zero), metavar=metavar, help=help)


def _spacing(text: str) -> tuple[float, ...]:
    return tuple(map(positive_number(), text.split(",")))


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise ValueError(f"must be a number from 0 to 1, not {text}")


def _number_or_file(text: str) -> float | Path:
    """Take what has a suffix, or exists, for a file, unless it is a number."""
    try:
        float(text)
    except ValueError:
        if Path(text).suffix[1:2].isalpha() or Path(text).exists():
            return Path(text)
    return positive_number(allow_zero=True)(text)


def _missing_value(text: str) -> str:
    parse_missing_values([text])
    return text


def _parser(prog: str, description: str, examples: str, suffix: str) -> Parser:
    """Return a parser with the flags that both commands have."""
    parser = Parser(prog, description, examples)
    parser.usage = "%(prog)s INPUT... " + "[--psf PSF] " * (prog == "deblur") + "[-o PATH] [options]"
    names = dict.fromkeys(f.label or f.name for f in FORMATS if not f.is_store)
    kinds = f"a folder, or a {one_of(list(names))} file"
    kinds += f", or a {one_of([f.name for f in FORMATS if f.is_store])} store"
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=kinds)
    add_shared_flag(parser, "--output", f"a file or a folder (default: NAME{suffix}.EXT beside the input)")
    _add_number(
        parser, "--strength", "X", "more smooths more; 0 changes nothing (default: 1)", allow_zero=True
    )
    level = "noise deviation in the file's units, or a file with one for each pixel (default: estimated)"
    parser.add_argument("--sigma", type=_number_or_file, metavar="S|FILE", help=level)
    saved = "write the noise's deviation at each pixel (.tif, .npy or .nii), which --sigma takes back"
    parser.add_argument("--save-noise", metavar="PATH", help=saved)
    add_shared_flag(parser, "--plot", "draw the input, the result and the run (.png, .pdf or .svg)")
    add_shared_flag(parser, "--json", "print one JSON object for each input, not the summary")

    add = parser.add_argument_group("files").add_argument
    letters = "Z, Y, X space; S colour; T, C each on its own"
    add("--axes", type=flag_type(check_letters), help=f"such as ZYX or TCYX: {letters}")
    sizes = "voxel size along each axis of space (default: the file's)"
    add("--spacing", type=_spacing, metavar="Z,Y,X", help=sizes)
    kept = "the result's type, such as float32, in the input's units (default: the input's)"
    add("--dtype", type=flag_type(checked_type), metavar="TYPE", help=kept)
    marks = "a value that stands for no data, besides the file's own marks; 'none' disregards those"
    add("--missing", action="append", type=flag_type(_missing_value), metavar="VALUE", help=marks)
    add("--mask", metavar="FILE", help="an image that is not 0 at the pixels to ignore and leave as they are")
    add("--column", action="append", help="a table's column, by name or by number from 1; may be repeated")
    add("--decimal", choices=("point", "comma"), help="a table's decimal mark, where it cannot be told")
    add(
        "--format", type=flag_type(suffix_for), metavar="EXT", help="write this format (default: the input's)"
    )
    where = "work by chunks on the Dask cluster at tcp://HOST:8786; or 'threads', to do so on this machine"
    add("--scheduler", metavar="ADDRESS", help=where)
    add("-r", "--recursive", action="store_true", help="take subfolders too")
    add("--skip-existing", action="store_true", help="leave out inputs whose output exists")
    return parser


def _solver_flags(parser: Parser, methods: Iterable[str], default: str) -> Any:
    group = parser.add_argument_group("solver")
    group.add_argument("--method", choices=tuple(methods), help=f"(default: {default})")
    group.add_argument("--penalty", choices=PENALTY_NAMES, help="on the gradient; ls is least squares")
    add_shared_flag(group, "--step", "sd, lsd, hlsd, sd:0.9, const ... (default: automatic)")
    _add_number(group, "--gamma", "G", "Huber's threshold in the file's units (default: adaptive)")
    add_shared_flag(group, "--max-iter", "the most steps to take")
    add_shared_flag(group, "--seed", "for whatever is random (default: 0)")
    return group


def denoise_parser() -> Parser:
    description = "Remove noise from images, volumes and signals. No parameters are needed."
    parser = _parser("denoise", description, _DENOISE_EXAMPLES, Denoising.suffix)
    errors = "write each value's expected RMS error (.tif, .npy or .nii); this takes three times as long"
    parser.add_argument("--save-uncertainty", metavar="PATH", help=errors)
    add = parser.add_argument_group("what to remove").add_argument
    colour = "multiplies --strength for colour noise alone (default: 1)"
    factor = positive_number(allow_zero=True)
    add("--colour-strength", "--color-strength", type=factor, metavar="X", help=colour)
    hot = "repair isolated hot and dead pixels (default: the method 'learned' does)"
    add("--hot-pixels", action=BooleanOptionalAction, help=hot)
    stripes = "remove offsets or gains of whole rows or columns (default: where they look like a sensor's)"
    add("--stripes", action=BooleanOptionalAction, help=stripes)
    flux = "let faint spots keep their light, for photometry (default: in a field of stars)"
    add("--keep-flux", action=BooleanOptionalAction, help=flux)
    add("--rician", action="store_true", help="remove the bias of magnitude MRI")
    grain = "give back this share of the brightness noise, 0 to 1"
    add("--grain", type=flag_type(_share), metavar="X", help=grain)
    add("--across-time", action="store_true", help="let each frame of a time-lapse use its neighbours")
    channels = "denoise bands, echoes or diffusion directions together"
    add("--across-channels", action="store_true", help=channels)
    group = _solver_flags(
        parser, METHODS, "learned; diffusion is faster, and any flag below but --seed asks for it"
    )
    _add_number(group, "--tol", "T", "run the published algorithm, until the relative change is below T")
    _add_number(
        group, "--noise", "F", "experiment: ADD noise of deviation F x mean|image|, remove it, and score"
    )
    return parser


def deblur_parser() -> Parser:
    # These are imported late, so that the `denoise` command does not wait for them.
    from ..deblurring.methods import METHODS as DEBLUR_METHODS
    from ..deblurring.psf.formulas import FORMULA_SYNTAX

    description = (
        "Undo the blur in images, volumes and signals. Without --psf, camera shake or defocus is estimated."
    )
    parser = _parser("deblur", description, _DEBLUR_EXAMPLES, Deblurring.suffix)
    blur = f"the blur: a file, {FORMULA_SYNTAX}. Without numbers, those read the metadata; "
    blur += "repeat it for each channel"
    parser.add_argument("--psf", action="append", help=blur)
    parser.add_argument(
        "--save-psf", metavar="PATH", help="write the PSF that was used (.tif, .npy, .png, .csv)"
    )
    group = _solver_flags(
        parser, DEBLUR_METHODS, "learned for pictures, poisson for photon counts, and else irls"
    )
    group.add_argument("--boundary", choices=BOUNDARIES, help="the scene beyond the frame (default: unknown)")
    _add_number(group, "--beta", "B", "the penalty's weight, in the file's units (default: chosen)")
    _add_number(group, "--tol", "T", "stop when the relative change is below T")
    group.add_argument("--nonnegative", action="store_true", default=None, help="allow no negative values")
    return parser
