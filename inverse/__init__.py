"""Gradient methods, and the inverse problems that are built on them.

This package holds the mathematics. To restore pictures, use the `denoise` package, which is built on it.

Solvers
-------
solve
    Solve a symmetric positive definite system Ax = b by gradient steps or conjugate gradients.
minimize
    Find a local minimum of a smooth function, optionally within bounds.
scipy_method
    Use a method of `minimize` from `scipy.optimize.minimize`.
tikhonov
    Recover a signal, image or volume from noisy linear measurements, with a penalty on its gradient.

Results
-------
Result, TikhonovResult
    The solution, the reason for stopping and the history of a run. A run that does not converge raises
    nothing, so check `converged`.
ConvergenceWarning
    The warning with which `denoise`, `deblur` and `eit` report that they did not converge.

Modules
-------
descent
    Step-size rules, functions that combine them, and the loop that every solver runs on.
operators
    Linear operators, such as blurs, masks and projections, and adapters for SciPy and PyLops.
penalties
    Penalties for `tikhonov`: Huber, total variation, least squares and Tukey.
preconditioners
    Jacobi, SSOR and fast Poisson preconditioners for `solve`.
problems
    Model problems from the literature, for trying the solvers.
chaos
    Gradient descent as a dynamical system: Akaike probabilities and Lyapunov exponents.
eit
    Electrical impedance tomography and resistivity imaging.

The other modules are internal and may change: `irls` implements `tikhonov`, `gauss_newton` serves `eit`, and
`fidelity`, `poisson`, `splitting`, `sure` and `noise_level` are parts of the restoration methods.

Examples
--------
>>> import numpy as np
>>> import inverse
>>> A, b = inverse.problems.poisson(7), np.ones(49)
>>> result = inverse.solve(A, b)
>>> print(result.converged, result.reason, result.x.shape)
True tolerance (49,)
"""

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
        """Import `eit` on first use, because image restoration does not need it."""
        if name != "eit":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return import_module(".eit", __name__)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
