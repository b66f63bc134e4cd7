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
from .circulant import SourcedDirection
from .inner import Preconditioner, fastest
from .steering import Steering

# Tukey's γ is about this many of Huber's, so its β must be too, to smooth gentle slopes alike.
TUKEY_RATIO = 10
# The rest were tuned on the benchmark data.
_MOMENTUM = 0.5  # the share of the last move that is carried on
_HUBER_GAMMA, _TV_GAMMA, _TUKEY_GAMMA = 0.25, 0.3, 3  # times the mean slope; TV's is only where it starts
_TV_LAG, _TUKEY_PULL = 1.5, 0.1  # the least γ: times the last move, and times the pull of Huber's β
_STEADY_TOLS, _STEADY_LEAST = 5, 10  # Huber's γ has settled within so many tolerances, or its least over this
_START_TOL = 1e-3  # of the Huber solve that is only Tukey's start
_ROUGH_FALL, _FALL = 0.15, 1e-3  # of the residual, to end an inner solve: Jacobi's by default, and any other
_ROUGH_SOLVES, _SHIFTED_STEPS = 4, 2  # that skip the margins; inner steps that steering moves to the end
_SAMPLED, _RAISED = 1 << 16, 1e-3  # bounds the sample of conductances; of their mean, as some may be 0


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to solve.

    `floor` is a lower bound on u, and `watched` the part of u whose change `tol` limits. `steered_steps`
    more steps follow convergence, smoothing along the edges; they need an image, and A not diagonal.
    `gammas` are an earlier run's record of γ. An adaptive Huber penalty then repeats that run's course.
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


def _spread_of(u: np.ndarray) -> float:
    return math.sqrt(np.mean([channel.var() for channel in u]))


class LaggedDiffusivity(Problem):
    """Minimises the data term plus β Σρ(|∇u|), moving `x` in place."""

    def __init__(
        self, term: Fidelity, x: np.ndarray, penalty: Penalty, beta: float, settings: Settings
    ) -> None:
        self.term, self.x, self.beta, self.settings = term, x, beta, settings
        self._asked = self.penalty = penalty
        name = fastest(term, penalty, beta) if settings.preconditioner == "auto" else settings.preconditioner
        self._precondition = Preconditioner(name, term, settings.gradient.scales)
        self._rng = np.random.default_rng(0 if settings.rng is None else settings.rng)
        self._spread = _spread_of(x) or float(np.abs(x).max()) or 1.0
        rounding = max(4 * float(np.finfo(x.dtype).eps), 1e-13) * max(float(x.max()), -float(x.min()))
        self._least_change = max(settings.tol, rounding / self._spread)
        self._correction, self._left, self._outer = np.empty_like(x), np.empty_like(x), 0
        self._work: np.ndarray | None = None
        self._velocity: np.ndarray | None = None
        self._steering: Steering | None = None
        self._steered_left = settings.steered_steps
        self._change, self._inner, self._gamma, self._settled = math.inf, 0, math.inf, True
        self._course = settings.gammas if penalty == Huber() else ()
        self._look()
        self._freeze()

    def _look(self) -> None:
        """Hold `x` to its bound, and find everything there that does not depend on γ."""
        if self.settings.floor is not None:
            np.maximum(self.x, self.settings.floor, out=self.x)
        residual, self._weights = self.term.residual(self.x)
        self._pull = residual if self._weights is None else residual * self._weights
        self._squares = grid_dot(residual, self._pull)
        self._tau = self.settings.gradient.magnitude(self.x)

    def _objective(self, penalty: Penalty) -> float:
        return self._squares / 2 + self.beta * len(self.x) * float(penalty.value(self._tau).sum())

    def _adapt_gamma(self) -> None:
        if isinstance(self._asked, LeastSquares) or self._asked.gamma is not None:
            return
        if self._course:
            self.penalty = Huber(self._course[min(self._outer, len(self._course) - 1)])
            return
        mean = float(self._tau.mean())
        steep = self._spread * math.sqrt(self.settings.gradient.scales.max())  # the spread, as a slope
        # Rounding TV's corner off over γ adds at most βγ/2 a sample, which is to be within the tolerance.
        scale = min(steep, 2 * mean + self._squares / (self.beta * self.x.size))
        least = max(self.settings.tol * scale, float(np.finfo(self.x.dtype).eps) * steep)
        if isinstance(self._asked, TV):
            # A γ far below the size of the last move would freeze x where it stands.
            wanted = min(max(_TV_LAG * self._change * steep, self._gamma / 2), self._gamma, _TV_GAMMA * mean)
            self._gamma = max(wanted, least)
            self._settled = self._gamma <= 2 * least
        else:
            before, self._gamma = self._gamma, max(_HUBER_GAMMA * mean, least)
            steady = _STEADY_TOLS * self.settings.tol * self._gamma + least / _STEADY_LEAST
            self._settled = abs(before - self._gamma) <= steady
        self.penalty = type(self._asked)(self._gamma)

    def _freeze(self) -> None:
        """The quadratic that touches the objective at `x` and lies above it, and its downhill gradient."""
        self._adapt_gamma()
        self._diffusivity = self.penalty.diffusivity(self._tau)
        if self._steered_left and self._steering is None and self._is_still():
            slope = self._course[self._outer] / _HUBER_GAMMA if self._course else float(self._tau.mean())
            self._steering = Steering(self.x, slope or 1.0)
        if self._steering is None:
            self._stencil = Stencil(self.settings.gradient.faces(self._diffusivity, self.beta))
        else:
            self._stencil = self._steering.stencil(self.beta * self._diffusivity)
        self._downhill = self._stencil(self.x)
        np.subtract(self.term.adjoint(self._pull), self._downhill, out=self._downhill)
        self._free = None
        if self.settings.floor is not None:
            self._free = (self.x > self.settings.floor) | (self._downhill > 0)
            self._downhill *= self._free

    def record(self) -> dict[str, float]:
        return {
            "objective": self._objective(self.penalty),
            "misfit": math.sqrt(self._squares / self.term.count),
            "residual": math.sqrt(grid_dot(self._downhill, self._downhill)),
            "change": self._change,
            "gamma": getattr(self.penalty, "gamma", 0.0),
            "inner": self._inner,
        }

    def _is_still(self) -> bool:
        if self._course:
            return self._outer >= len(self._course) - 1 - self.settings.steered_steps
        return self._settled and self._change <= self._least_change

    def has_settled(self, history: History) -> Reason | None:
        done = self._is_still() if self._steering is None else not self._steered_left
        return Reason.TOLERANCE if done else None

    def _typical(self) -> float:
        """The geometric mean of the conductances."""
        sample = self._diffusivity.ravel()[:: 1 + 2 * (self._diffusivity.size // _SAMPLED)]
        return self.beta * math.exp(np.log(sample + (_RAISED * sample.mean() or 1e-30)).mean())

    def _inner_steps(self) -> int:
        steps = self._precondition.steps(self._outer)
        if self.settings.steered_steps:  # the first solve is soon redone, and the last one stands
            if self._outer == 0:
                return max(steps - _SHIFTED_STEPS, 1)
            if self._steering is not None and self._steered_left == 1:
                return steps + _SHIFTED_STEPS
        return steps

    def _solve_inner(self, r: np.ndarray) -> Result:
        term, weights, free, settings = self.term, self._weights, self._free, self.settings
        stencil = self._stencil
        if term.is_diagonal:
            stencil = Stencil(stencil.faces, 1.0 if weights is None else weights)
        steps = settings.inner or self._inner_steps()
        direction, rule = method_for(settings.step)
        if term.is_diagonal and free is None and self._precondition.name == "jacobi" and rule.reads <= {"sd"}:
            if self._work is None:
                self._work = np.zeros((2, *r.shape), r.dtype)
            system = JacobiSystem(stencil, self._correction, r, direction(), self._work)
            fall = settings.inner_tol or (_FALL if settings.inner else _ROUGH_FALL)
            stop = below("residual", fall * system.record()["residual"])
            return descend(system, rule, [stop], max_iter=steps, rng=self._rng)

        def matrix(p: np.ndarray) -> np.ndarray:
            product = stencil(p)
            if not term.is_diagonal:
                product += term.gram(p, weights)
            return product if free is None else np.multiply(product, free, out=product)

        # The first solve settles the border, and the next few rough ones have far more to do inside it.
        margins = not 1 <= self._outer <= _ROUGH_SOLVES or settings.inner is not None
        if self._steering is not None:
            margins = self._steered_left == 1
        M = self._precondition(stencil.faces, self._typical, margins)
        circulant = self._precondition.circulant
        if circulant and circulant.knows_gram() and free is None and rule.reads <= {"sd"}:
            ray = SourcedDirection(direction, r)
            linear = LinearSystem(
                lambda p: stencil(p) + circulant.gram(p, ray.source), self._correction, r, ray, M
            )
            stop = below("residual", (settings.inner_tol or _FALL) * linear.record()["residual"])
            return descend(linear, rule, [stop], max_iter=steps, rng=self._rng)
        return improve(
            matrix,
            self._correction,
            r,
            step=settings.step,
            max_iter=steps,
            tol=settings.inner_tol or _FALL,
            M=M if free is None or M is None else lambda r: M(r) * free,
            rng=self._rng,
        )

    def measure(self, name: str) -> Quotient:
        """Solve for the correction. Its exact step on the quadratic descends, whatever the inner rule did."""
        self._correction.fill(0)
        r = self._left
        np.copyto(r, self._downhill)
        self._inner = self._solve_inner(r).iterations
        self._outer += 1
        slope = grid_dot(self._correction, self._downhill)
        if slope < 0:
            self._correction *= -1
            return -slope, slope + grid_dot(self._correction, r)
        return slope, slope - grid_dot(self._correction, r)

    def advance(self, step: float) -> float:
        move = self._correction
        move *= step
        if self._steering is not None:
            self._steered_left -= 1
            self.x += move
            self._look()
        elif self.settings.floor is None and self.term.saturated is None:
            if not isinstance(self.penalty, LeastSquares):
                self._add_momentum(move)
            self.x += move
            self._look()
        else:
            step *= self._search(move)
        if not self.term.is_diagonal:  # points of light can grow many times brighter than they start
            self._spread = max(self._spread, _spread_of(self.x[:, *self.settings.watched]))
        move = np.ascontiguousarray(move[:, *self.settings.watched])
        self._change = math.sqrt(grid_dot(move, move) / move.size) / self._spread
        self._freeze()
        return step

    def _add_momentum(self, move: np.ndarray) -> None:
        """Nesterov's look-ahead. Plain steps fall short, as the quadratic is stiffer than the objective."""
        if self._velocity is None or grid_dot(self._velocity, self._downhill) < 0:
            self._velocity = move.copy()
            return
        self._velocity *= _MOMENTUM
        self._velocity += move
        move += _MOMENTUM * self._velocity

    def _search(self, move: np.ndarray) -> float:
        """Bounds make the quadratic unsafe: shorten `move` until the objective falls, and take it."""
        penalty = Huber(self.penalty.gamma) if isinstance(self.penalty, TV) else self.penalty
        origin = self.x.copy()

        def objective_at(share: float) -> float:
            np.add(origin, share * move, out=self.x)
            self._look()
            return self._objective(penalty)

        rounding = 1 + 16 * float(np.finfo(self.x.dtype).eps)
        share, _ = backtrack(objective_at, rounding * self._objective(penalty), 0.0)
        np.subtract(self.x, origin, out=move)
        move /= share  # so that a short step is not taken for convergence
        return share


def regularise(
    term: Fidelity,
    x: np.ndarray,
    penalty: Penalty,
    beta: float,
    settings: Settings,
    callback: Callback | None = None,
) -> Result:
    """Minimise from `x`, in place."""
    if isinstance(penalty, Tukey):  # not convex, so it starts from Huber's result
        gentler = beta / TUKEY_RATIO
        regularise(term, x, Huber(), gentler, replace(settings, tol=max(settings.tol, _START_TOL)))
        if penalty.gamma is None:  # above the slopes that remain, and above what noise could pull loose
            pull = _TUKEY_PULL * gentler * settings.gradient.scales.max() / (float(np.mean(term.mass)) or 1)
            penalty = Tukey(max(_TUKEY_GAMMA * float(settings.gradient.magnitude(x).mean()), pull))
    problem = LaggedDiffusivity(term, x, penalty, beta, settings)
    stops: list[Stop] = [problem.has_settled]
    if isinstance(penalty, LeastSquares):
        stops.append(below("residual", settings.tol * problem.record()["residual"]))
    return descend(problem, SD, stops * settings.stops_early, max_iter=settings.max_iter, callback=callback)
