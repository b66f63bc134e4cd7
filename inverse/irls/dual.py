"""TV denoising by the primal-dual hybrid gradient method (Zhu and Chan), which needs no linear solves.

The dual variable is a flux q with |q| ≤ β. A sweep raises q along ∇u, and draws u towards data + div q.
"""

import math

import numpy as np

from ..descent import Reason, Result
from ..descent.loop import Callback, Problem, descend
from ..descent.rules import constant, primal_dual_steps
from ..descent.stopping import History
from ..descent.vectors import dot

_SWEEPS = 8  # in one step; measuring an iterate costs about as much as two
_ROUNDED_GAP = 0.01  # of the objective: a gap that still counts as closed once only rounding moves u


class PrimalDual(Problem):
    """Minimises ½‖u − data‖² + β Σ|∇u| for an image or volume of the axes (1, *space)."""

    def __init__(self, data: np.ndarray, beta: float, scales: np.ndarray, tol: float) -> None:
        self.x, self._tol = data.copy(), tol
        self._real = real = data.dtype.type
        space = data.shape[-3:]  # an image is a volume of one plane
        self._mean = data.mean()  # taken out, or the late, small moves would be lost in rounding
        self._data = (data - self._mean).reshape(space)
        self._u = self._data.copy()
        self._flux = np.zeros((len(scales), space[0] + len(scales) - 2, space[1] + 1, space[2] + 1), real)
        # In these units ‖∇‖² ≤ 8, as on the unit grid for which the steps were designed.
        unit = math.sqrt(scales.sum() / 2)
        self._factors, self._bound = tuple(real(math.sqrt(scale) / unit) for scale in scales), beta * unit
        self._spread = math.sqrt(dot(self._data, self._data) / data.size) or 1.0
        limits = np.finfo(real)
        self._cut = min(max(self._bound, math.sqrt(limits.tiny)), math.sqrt(limits.max))
        self._rounding = _SWEEPS * float(limits.eps) * float(np.abs(self._data).max()) / self._spread
        self._sweeps, self._change = 0, math.inf

    def record(self) -> dict[str, float]:
        from .dual_kernels import measure

        squares, slopes, residual, work = measure(self._u, self._data, self._flux, self._factors)
        self._gap = residual / 2 + self._bound * slopes - work
        return {
            "objective": squares / 2 + self._bound * slopes,
            "misfit": math.sqrt(squares / self.x.size),
            "residual": math.sqrt(residual),
            "change": self._change,
            "gamma": 0.0,
            "inner": _SWEEPS if self._sweeps else 0,
        }

    def has_settled(self, history: History) -> Reason | None:
        """The duality gap bounds the objective's excess over its minimum, but rounding can hold it open."""
        objective, stuck = history["objective"][-1], self._change <= self._rounding
        if self._gap <= (max(self._tol, _ROUNDED_GAP) if stuck else self._tol) * objective:
            return Reason.TOLERANCE
        return Reason.STALLED if stuck else None

    def advance(self, step: float) -> None:
        from .dual_kernels import sweep

        moved = 0.0
        for k in range(self._sweeps, self._sweeps + _SWEEPS):
            rise, pull = primal_dual_steps(k)
            numbers = map(self._real, (self._cut, rise, step * pull))
            moved += math.sqrt(sweep(self._u, self._data, self._flux, self._factors, *numbers) / self.x.size)
        self._sweeps += _SWEEPS
        np.add(self._u, self._mean, out=self.x.reshape(self._u.shape))
        self._change = moved / self._spread


def denoise_tv(
    data: np.ndarray, beta: float, scales: np.ndarray, tol: float, max_iter: int, callback: Callback | None
) -> Result:
    problem = PrimalDual(data, beta, scales, tol)
    return descend(problem, constant(1.0), [problem.has_settled], max_iter=max_iter, callback=callback)
