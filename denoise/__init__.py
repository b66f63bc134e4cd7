"""Fast, automatic denoising and deblurring of signals, images and volumes.

`denoise` and `deblur` need no parameters. `estimate_noise` and `estimate_psf` return what those would
measure, and a `Deblurrer` prepares one blur for many frames. `restore` recovers an image from any linear
measurements. The mathematics is in the package `inverse`.

Examples
--------
>>> import numpy as np
>>> from denoise import denoise
>>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
>>> print(denoise(noisy).std() < 2)
True
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .api import denoise, estimate_noise
from .noise import NoiseModel
from .report import Report

__all__ = [
    "Deblurrer", "NoiseModel", "Report", "deblur", "denoise", "estimate_noise", "estimate_psf", "restore",
]  # fmt: skip

if TYPE_CHECKING:
    from .deblurring.api import deblur, estimate_psf
    from .deblurring.deblurrer import Deblurrer
    from .restoration.api import restore
else:
    _LATE = {
        "deblur": "deblurring.api",
        "estimate_psf": "deblurring.api",
        "Deblurrer": "deblurring.deblurrer",
        "restore": "restoration.api",
    }

    def __getattr__(name: str) -> object:
        """Import deblurring and `restore` at their first use, so that denoising starts sooner."""
        if name not in _LATE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_LATE[name]}", __name__), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
