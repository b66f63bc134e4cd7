"""The value of --psf: a formula, or a file in any format that the commands read."""

from pathlib import Path

import numpy as np

from inverse._safe_output import UserError, describe
from inverse.operators.blur import checked_psf

from ..casting import full_scale
from ..deblurring.psf import FORMS, Formula
from ..files.source import open_source
from ..header import Pixels, upright
from .memory import Budget

_COPIES = 10  # of its bytes: 8-bit values as float64, and the decoder's two


def read_psf(text: str) -> Pixels | str:
    """What `deblur` takes as its PSF."""
    path = Path(text)
    if not path.exists():
        if not Formula.parse(text):
            raise UserError(f"--psf {text}: no such file; give a file, {FORMS}")
        return text
    try:
        psf = _read(path)
        checked_psf(psf, psf.shape)
    except (ValueError, OSError) as error:
        raise UserError(f"--psf {text}: {describe(error).removeprefix(text + ': ')}") from None
    return psf


def _read(path: Path) -> Pixels:
    source = open_source(path, columns=None, developed=True)
    header = source.headers[0]
    with Budget().reserve(_COPIES * header.nbytes):
        if (matrix := source.matrix()) is not None:
            return matrix  # Its shape is meant as it stands: 3 x 3 x 3 is not a colour picture.
        pixels = source.read()[0]
    psf = upright(pixels, header.axes, source.metadata.orientation).astype(float)
    if header.colour == "inverted":
        psf = full_scale(header.dtype) - psf
    if "S" in header.axes:
        samples = np.moveaxis(psf, header.axes.index("S"), 0)
        colours = len(samples) - header.extras
        psf = samples[:colours].mean(axis=0) * (samples[colours] if header.alpha == "straight" else 1)
    return psf.reshape([n for n in psf.shape[:-2] if n > 1] + list(psf.shape[-2:]))
