"""The algorithm of Ascher, van den Doel, Huang and Svaiter (2009), §3.1: γ by (3.1), stop by (3.4a)."""

import math
from types import ModuleType

import numpy as np

from inverse.descent.loop import Callback, descend
from inverse.descent.names import method_for
from inverse.descent.stopping import below
from inverse.penalties import TV, LeastSquares, Penalty

from ...arrays.field import Field
from ...engine.callbacks import relay
from ...engine.plan import Outcome
from ..base import Method
from .flow import MAX_STEPS, MIN_GAMMA, Flow, backend_for, outcome_of
from .grid import Grid, from_grid

_TV_GAMMA_FRACTION = (
    0.1  # TV uses this fraction of Huber's γ, which is enough to keep the diffusivity finite.
)
# NumPy is used up to this many values. Lagged steps amplify rounding, so only size may decide the backend.
_MAX_NUMPY_VALUES = 1 << 18


class Published(Method):
    """Diffusion that ignores the noise, and stops when its relative change is below `tol`."""

    by_blocks = needs_noise = False

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        options, units = self.options, block.units
        flow = PublishedFlow(backend_for(block.raw.size > _MAX_NUMPY_VALUES), block, options.penalty)
        scales = {"step": 1, "residual": units.unit}
        result = descend(
            flow,
            method_for(options.step).rule,
            [below("change", (options.tol or 0.0) / options.strength)],
            max_iter=MAX_STEPS if options.max_iter is None else options.max_iter,
            rng=options.rng,
            callback=relay(callback, lambda x: from_grid(units, x, block.squeezed()[0]), scales),
        )
        outcome = outcome_of(result, result.iterations, options.penalty, flow.gamma, block.unit)
        del flow  # Free its spare arrays before the result is allocated.
        return from_grid(units, result.x, block.squeezed()[0]), outcome


class PublishedFlow(Flow):
    """The flow with an adaptive γ. It records "change", ‖w_k − w_k−1‖ / ‖w_k‖, and the RMS "misfit"."""

    def __init__(self, backend: ModuleType, field: Field, penalty: Penalty) -> None:
        (image, valid), units = field.squeezed(), field.units
        gains = np.full(len(image), 0 if isinstance(penalty, LeastSquares) else 1 / len(image))
        grid = Grid(image.shape[1:], field.spacing, gains, valid, isotropic=True)
        start = grid.working(units, image, field.dtype)
        super().__init__(backend, grid, start, 1.0, units.unit, data=start)
        scale = units.mixing[0, 0]
        self._gamma_per_slope = 0.0  # γ over mean|∇w|, or 0 if γ is fixed
        if not isinstance(penalty, LeastSquares):
            if penalty.gamma is None:
                side = math.prod(grid.shape) ** (1 / len(grid.shape))
                self._gamma_per_slope = (_TV_GAMMA_FRACTION if isinstance(penalty, TV) else 1) / side
            else:
                self.gamma = max(penalty.gamma * scale, MIN_GAMMA)
        self._adapt_gamma()
        # (3.4a) is relative to the image with its offset. Steps keep the sum, so they add no cross term.
        where = True if valid is None else valid
        offset, values = units.offset * scale, self.x[grid.inside]
        squares = np.square(values, out=self.spare[grid.inside]).sum(dtype=float, where=where)
        total, count = values.sum(dtype=float, where=where), grid.cells * len(values)
        self._squared_norm = float(squares + offset * (2 * total + offset * count))
        self._change, self._squared_misfit = math.nan, 0.0

    def _adapt_gamma(self) -> None:
        if self._gamma_per_slope:
            self.gamma = max(self._gamma_per_slope * self.backend.mean_gradient(self.grid, self.x), MIN_GAMMA)

    def advance(self, step: float) -> None:
        super().advance(step)
        rr, wr = float(self.sums.rr.sum()), float(self.sums.vr.sum())
        self._squared_norm += step * (2 * wr + step * rr)
        self._squared_misfit += step * (2 * float(self.sums.residual_r.sum()) + step * rr)
        self._change = step * math.sqrt(rr / max(self._squared_norm, 1e-30))
        self._adapt_gamma()

    def record(self) -> dict[str, float]:
        squares = max(self._squared_misfit, 0)
        sizes = {
            "misfit": math.sqrt(squares / (self.grid.cells * len(self.x))),
            "residual": math.sqrt(squares),
        }
        return {"limit": self.limit * self.time_unit, "change": self._change, **sizes}
