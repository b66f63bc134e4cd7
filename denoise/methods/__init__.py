"""The denoising methods, in one table. The default comes first."""

from inverse.descent.loop import Callback

from .base import Method, Options
from .diffusion.automatic import Diffusion
from .irls import Hybrid, Irls

__all__ = ["METHODS", "Method", "Options", "needs_whole"]

METHODS: dict[str, type[Method]] = {"diffusion": Diffusion, "irls": Irls, "hybrid": Hybrid}


def needs_whole(method: str, tol: float | None = None, callback: Callback | None = None) -> str | None:
    """The name of the argument that keeps a call of `denoise` from running by blocks, if any does."""
    # A tolerance is tested, and a callback is shown the iterate, over the whole image.
    barred = {"method": not METHODS[method].by_blocks, "tol": tol is not None, "callback": callback}
    return next(filter(barred.get, barred), None)
