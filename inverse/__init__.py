"""Gradient methods and the inverse problems built on them."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from . import chaos, operators, preconditioners, problems
from .descent.minimizer import minimize
from .descent.result import ConvergenceWarning, Result
from .descent.scipy_adapter import scipy_method
from .descent.solver import solve
from .irls.api import TikhonovResult, tikhonov

__all__ = [
    "ConvergenceWarning",
    "Result",
    "TikhonovResult",
    "chaos",
    "eit",
    "minimize",
    "operators",
    "preconditioners",
    "problems",
    "scipy_method",
    "solve",
    "tikhonov",
]

if TYPE_CHECKING:
    from . import eit
else:

    def __getattr__(name: str) -> ModuleType:
        """`eit` is loaded at its first use, since imaging needs none of it."""
        if name != "eit":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return import_module(".eit", __name__)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
