"""Lagged diffusivity: freeze the penalty's weights, improve the quadratic that results, and repeat."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..descent import SD, Reason, Result
from ..descent.line_search import backtrack
from ..descent.linear import LinearSystem, improve
from ..descent.loop import Callback, Problem, Quotient, Seed, descend
from ..descent.names import Step, method_for
from ..descent.stopping import History, Stop, below
from ..fidelity import Fidelity
from ..operators.stencil import Gradient, JacobiSystem, Stencil, grid_dot
from ..penalties import TV, Huber, LeastSquares, Penalty, Tukey
from .circulant import DirectionWithPreimage
from .inner import PreconditionerFactory, fastest_preconditioner
from .steering import Steering

# Tukey's γ is about this many times Huber's, so its β must be too, to smooth gentle slopes equally.
TUKEY_RATIO = 10

# The constants below were tuned on the benchmark data.
_MOMENTUM = 0.5  # the fraction of the last move that is added to the next
_HUBER_GAMMA_PER_SLOPE = 0.25  # Huber's γ over the mean slope
_TV_GAMMA_PER_SLOPE = 0.3  # TV's first γ over the mean slope; it shrinks from there
_TUKEY_GAMMA_PER_SLOPE = 3  # Tukey's γ over the mean slope
_TV_GAMMA_PER_CHANGE = 1.5  # TV's γ does not shrink below this many times the last move
_TUKEY_GAMMA_PER_SHRINKAGE = 0.1  # Tukey's γ is at least this fraction of the slope that Huber's β removes
# Huber's γ has settled when it changes by less than this many tolerances, plus its floor over the divisor.
_SETTLED_TOLERANCES = 5
_SETTLED_FLOOR_DIVISOR = 10
_TUKEY_START_TOL = 1e-3  # the tolerance of the Huber solve that gives Tukey's penalty its start
_JACOBI_INNER_TOL = 0.15  # by default, an inner solve of `JacobiSystem` ends at this relative residual
_INNER_TOL = 1e-3  # any other inner solve ends at this relative residual
_SOLVES_WITHOUT_MARGINS = 4  # this many solves after the first skip the preconditioner's margin correction
_DEFERRED_INNER_STEPS = 2  # with steering, this many inner steps move from the first solve to the last
_CONDUCTANCE_SAMPLE_SIZE = 1 << 16  # the typical conductance is taken from at most this many samples
_CONDUCTANCE_OFFSET = 1e-3  # this fraction of their mean is added before the logarithm, as some may be 0


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of the lagged-diffusivity solver.

    `tol`, `max_iter`, `step`, `preconditioner`, `inner`, `inner_tol` and `rng` are as in `tikhonov`.

    Attributes
    ----------
    gradient : Gradient
        The discretisation of |∇u|.
    floor : float or None
        A lower bound on u.
    watched : tuple of slice
        The part of u whose change is compared with `tol`. The default is all of it.
    steered_steps : int
        The number of extra steps after convergence that smooth along the edges. They need a 2D image, and an
        operator other than the identity.
    gammas : tuple of float
        The γ of each step of an earlier run. An adaptive Huber penalty then repeats that schedule.
    stops_early : bool
        If false, convergence is not tested, and the run goes on to `max_iter` steps.
    """

    gradient: Gradient
    tol: float
    max_iter: int
    step: Step = "cg"
    preconditioner: str = "auto"
    inner: int | None = None
    inner_tol: float | None = None
    floor: float | None = None
    watched: tuple[slice, ...] = ()
    steered_steps: int = 0
    gammas: tuple[float, ...] = ()
    rng: Seed = None
    stops_early: bool = True


def _pooled_std(u: np.ndarray) -> float:
    """Return the standard deviation of `u` within its channels, pooled over the channels."""
    return math.sqrt(np.mean([channel.var() for channel in u]))


class LaggedDiffusivity(Problem):
    """Minimises the data term plus β Σρ(|∇u|), moving `x` in place."""

    def __init__(
        self, term: Fidelity, x: np.ndarray, penalty: Penalty, beta: float, settings: Settings
    ) -> None:
        self.term, self.x, self.beta, self.settings = term, x, beta, settings
        self._requested_penalty = self.penalty = penalty
        name = settings.preconditioner
        name = fastest_preconditioner(term, penalty, beta) if name == "auto" else name
        self._preconditioner = PreconditionerFactory(name, term, settings.gradient.scales)
        self._rng = np.random.default_rng(0 if settings.rng is None else settings.rng)
        self._x_std = _pooled_std(x) or float(np.abs(x).max()) or 1.0
        rounding = max(4 * float(np.finfo(x.dtype).eps), 1e-13) * max(float(x.max()), -float(x.min()))
        self._change_tol = max(settings.tol, rounding / self._x_std)
        self._correction, self._inner_residual, self._outer_steps = np.empty_like(x), np.empty_like(x), 0
        self._work: np.ndarray | None = None
        self._velocity: np.ndarray | None = None
        self._steering: Steering | None = None
        self._steered_steps_left = settings.steered_steps
        self._change, self._last_inner_steps, self._gamma, self._gamma_settled = math.inf, 0, math.inf, True
        self._gamma_schedule = settings.gammas if penalty == Huber() else ()
        self._evaluate()
        self._freeze_weights()

    def _evaluate(self) -> None:
        """Clip `x` to its lower bound, and compute its residual and slopes, which do not depend on γ."""
        if self.settings.floor is not None:
            np.maximum(self.x, self.settings.floor, out=self.x)
        residual, self._weights = self.term.residual(self.x)
        self._weighted_residual = residual if self._weights is None else residual * self._weights
        self._squared_residual = grid_dot(residual, self._weighted_residual)
        self._tau = self.settings.gradient.magnitude(self.x)

    def _objective(self, penalty: Penalty) -> float:
        return self._squared_residual / 2 + self.beta * len(self.x) * float(penalty.value(self._tau).sum())

    def _adapt_gamma(self) -> None:
        """Update the penalty's γ for the present `x`, unless the caller has fixed it."""
        if isinstance(self._requested_penalty, LeastSquares) or self._requested_penalty.gamma is not None:
            return
        if self._gamma_schedule:
            self.penalty = Huber(self._gamma_schedule[min(self._outer_steps, len(self._gamma_schedule) - 1)])
            return
        mean_slope = float(self._tau.mean())
        # the slope of a jump by one standard deviation of x
        steep_slope = self._x_std * math.sqrt(self.settings.gradient.scales.max())
        # Smoothing TV's corner over γ adds at most βγ/2 per sample, which must stay within the tolerance.
        scale = min(steep_slope, 2 * mean_slope + self._squared_residual / (self.beta * self.x.size))
        min_gamma = max(self.settings.tol * scale, float(np.finfo(self.x.dtype).eps) * steep_slope)
        if isinstance(self._requested_penalty, TV):
            # A γ far below the size of the last move would freeze x where it stands.
            target = min(
                max(_TV_GAMMA_PER_CHANGE * self._change * steep_slope, self._gamma / 2),
                self._gamma,
                _TV_GAMMA_PER_SLOPE * mean_slope,
            )
            self._gamma = max(target, min_gamma)
            self._gamma_settled = self._gamma <= 2 * min_gamma
        else:
            previous, self._gamma = self._gamma, max(_HUBER_GAMMA_PER_SLOPE * mean_slope, min_gamma)
            allowed_change = (
                _SETTLED_TOLERANCES * self.settings.tol * self._gamma + min_gamma / _SETTLED_FLOOR_DIVISOR
            )
            self._gamma_settled = abs(previous - self._gamma) <= allowed_change
        self.penalty = type(self._requested_penalty)(self._gamma)

    def _freeze_weights(self) -> None:
        """Build the quadratic that touches the objective at `x` from above, and its negative gradient."""
        self._adapt_gamma()
        self._diffusivity = self.penalty.diffusivity(self._tau)
        if self._steered_steps_left and self._steering is None and self._has_converged():
            slope = (
                self._gamma_schedule[self._outer_steps] / _HUBER_GAMMA_PER_SLOPE
                if self._gamma_schedule
                else float(self._tau.mean())
            )
            self._steering = Steering(self.x, slope or 1.0)
        if self._steering is None:
            self._stencil = Stencil(self.settings.gradient.faces(self._diffusivity, self.beta))
        else:
            self._stencil = self._steering.stencil(self.beta * self._diffusivity)
        self._negative_gradient = self._stencil(self.x)
        np.subtract(
            self.term.adjoint(self._weighted_residual), self._negative_gradient, out=self._negative_gradient
        )
        self._free = None
        if self.settings.floor is not None:
            self._free = (self.x > self.settings.floor) | (self._negative_gradient > 0)
            self._negative_gradient *= self._free

    def record(self) -> dict[str, float]:
        return {
            "objective": self._objective(self.penalty),
            "misfit": math.sqrt(self._squared_residual / self.term.count),
            "residual": math.sqrt(grid_dot(self._negative_gradient, self._negative_gradient)),
            "change": self._change,
            "gamma": getattr(self.penalty, "gamma", 0.0),
            "inner": self._last_inner_steps,
        }

    def _has_converged(self) -> bool:
        """Return whether the unsteered steps are done: x and γ have settled, or the schedule says so."""
        if self._gamma_schedule:
            return self._outer_steps >= len(self._gamma_schedule) - 1 - self.settings.steered_steps
        return self._gamma_settled and self._change <= self._change_tol

    def check_convergence(self, history: History) -> Reason | None:
        """Stop once the iteration has converged and any steered steps have been taken."""
        done = self._has_converged() if self._steering is None else not self._steered_steps_left
        return Reason.TOLERANCE if done else None

    def _typical_conductance(self) -> float:
        """Return the geometric mean of a sample of the conductances."""
        sample = self._diffusivity.ravel()[:: 1 + 2 * (self._diffusivity.size // _CONDUCTANCE_SAMPLE_SIZE)]
        return self.beta * math.exp(np.log(sample + (_CONDUCTANCE_OFFSET * sample.mean() or 1e-30)).mean())

    def _default_inner_steps(self) -> int:
        """Return the default number of inner steps for the present outer step."""
        steps = self._preconditioner.inner_steps(self._outer_steps)
        # The first solve is soon superseded, whereas the last gives the result.
        if self.settings.steered_steps:
            if self._outer_steps == 0:
                return max(steps - _DEFERRED_INNER_STEPS, 1)
            if self._steering is not None and self._steered_steps_left == 1:
                return steps + _DEFERRED_INNER_STEPS
        return steps

    def _solve_inner(self, r: np.ndarray) -> Result:
        """Solve the frozen linear system roughly for `_correction`, updating its residual `r` in place."""
        term, weights, free, settings = self.term, self._weights, self._free, self.settings
        stencil = self._stencil
        if term.is_identity:
            stencil = Stencil(stencil.faces, 1.0 if weights is None else weights)
        steps = settings.inner or self._default_inner_steps()
        direction, rule = method_for(settings.step)

        def solve(system: Problem, default_tol: float) -> Result:
            stop = below("residual", (settings.inner_tol or default_tol) * system.record()["residual"])
            return descend(system, rule, [stop], max_iter=steps, rng=self._rng)

        allows_shortcuts = free is None and rule.reads <= {"sd"}
        if allows_shortcuts and term.is_identity and self._preconditioner.name == "jacobi":
            if self._work is None:
                self._work = np.zeros((2, *r.shape), r.dtype)
            system = JacobiSystem(stencil, self._correction, r, direction(), self._work)
            return solve(system, _INNER_TOL if settings.inner else _JACOBI_INNER_TOL)

        def matrix(p: np.ndarray) -> np.ndarray:
            product = stencil(p)
            if not term.is_identity:
                product += term.gram(p, weights)
            return product if free is None else np.multiply(product, free, out=product)

        # The first solve settles the border. The next few have far more to gain in the interior, so they skip
        # the costly margin correction.
        correct_margins = not 1 <= self._outer_steps <= _SOLVES_WITHOUT_MARGINS or settings.inner is not None
        if self._steering is not None:
            correct_margins = self._steered_steps_left == 1
        M = self._preconditioner(stencil.faces, self._typical_conductance, correct_margins)
        circulant = self._preconditioner.circulant
        if allows_shortcuts and circulant and circulant.has_fast_gram():
            tracked = DirectionWithPreimage(direction, r)

            def fast_matrix(p: np.ndarray) -> np.ndarray:
                return stencil(p) + circulant.gram(p, tracked.preimage)

            return solve(LinearSystem(fast_matrix, self._correction, r, tracked, M), _INNER_TOL)
        return improve(
            matrix,
            self._correction,
            r,
            step=settings.step,
            max_iter=steps,
            tol=settings.inner_tol or _INNER_TOL,
            M=M if free is None or M is None else lambda r: M(r) * free,
            rng=self._rng,
        )

    def measure(self, name: str) -> Quotient:
        """Solve for the correction, and return the quotient for the exact step along it on the quadratic.

        That step lowers the objective, whatever the inner step rule did.
        """
        self._correction.fill(0)
        r = self._inner_residual
        np.copyto(r, self._negative_gradient)
        self._last_inner_steps = self._solve_inner(r).iterations
        self._outer_steps += 1
        slope = grid_dot(self._correction, self._negative_gradient)
        if slope < 0:
            self._correction *= -1
            return -slope, slope + grid_dot(self._correction, r)
        return slope, slope - grid_dot(self._correction, r)

    def advance(self, step: float) -> float:
        move = self._correction
        move *= step
        if self._steering is not None:
            self._steered_steps_left -= 1
            self.x += move
            self._evaluate()
        elif self.settings.floor is None and self.term.saturated is None:
            if not isinstance(self.penalty, LeastSquares):
                self._add_momentum(move)
            self.x += move
            self._evaluate()
        else:
            step *= self._line_search(move)
        if not self.term.is_identity:  # Points of light can grow many times brighter than they start.
            self._x_std = max(self._x_std, _pooled_std(self.x[:, *self.settings.watched]))
        move = np.ascontiguousarray(move[:, *self.settings.watched])
        self._change = math.sqrt(grid_dot(move, move) / move.size) / self._x_std
        self._freeze_weights()
        return step

    def _add_momentum(self, move: np.ndarray) -> None:
        """Add Nesterov's momentum to `move` in place, or restart it if it points uphill.

        Plain steps fall short, because the quadratic curves more than the objective.
        """
        if self._velocity is None or grid_dot(self._velocity, self._negative_gradient) < 0:
            self._velocity = move.copy()
            return
        self._velocity *= _MOMENTUM
        self._velocity += move
        move += _MOMENTUM * self._velocity

    def _line_search(self, move: np.ndarray) -> float:
        """Shorten `move` until the objective falls, take it, and return the fraction taken.

        This is needed with a lower bound or saturated data, where the quadratic may not lie above the
        objective.
        """
        penalty = Huber(self.penalty.gamma) if isinstance(self.penalty, TV) else self.penalty
        origin = self.x.copy()

        def objective_at(fraction: float) -> float:
            np.add(origin, fraction * move, out=self.x)
            self._evaluate()
            return self._objective(penalty)

        rounding = 1 + 16 * float(np.finfo(self.x.dtype).eps)
        fraction, _ = backtrack(objective_at, rounding * self._objective(penalty), 0.0)
        np.subtract(self.x, origin, out=move)
        move /= fraction  # Restore the full length, so that a short step is not mistaken for convergence.
        return fraction


def regularise(
    term: Fidelity,
    x: np.ndarray,
    penalty: Penalty,
    beta: float,
    settings: Settings,
    callback: Callback | None = None,
) -> Result:
    """Minimise the data term plus β Σρ(|∇u|) by lagged diffusivity, updating `x` in place."""
    if isinstance(penalty, Tukey):  # Tukey's penalty is not convex, so start from Huber's result.
        huber_beta = beta / TUKEY_RATIO
        regularise(term, x, Huber(), huber_beta, replace(settings, tol=max(settings.tol, _TUKEY_START_TOL)))
        # Put γ above the slopes that remain, and high enough that noise cannot detach single samples.
        if penalty.gamma is None:
            mass, mean_slope = float(np.mean(term.mass)) or 1, float(settings.gradient.magnitude(x).mean())
            min_gamma = _TUKEY_GAMMA_PER_SHRINKAGE * huber_beta * settings.gradient.scales.max() / mass
            penalty = Tukey(max(_TUKEY_GAMMA_PER_SLOPE * mean_slope, min_gamma))
    problem = LaggedDiffusivity(term, x, penalty, beta, settings)
    stops: list[Stop] = [problem.check_convergence]
    if isinstance(penalty, LeastSquares):
        stops.append(below("residual", settings.tol * problem.record()["residual"]))
    return descend(problem, SD, stops * settings.stops_early, max_iter=settings.max_iter, callback=callback)
