"""`tikhonov`: checks its arguments, chooses the parameters that were not given, and runs the solver."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._shared.checks import checked_choice, checked_count, checked_number, checked_real_array
from .._shared.signatures import short_signature
from ..descent import Result
from ..descent.loop import Callback, Seed
from ..descent.names import Step, method_for
from ..fidelity import Fidelity, split_masks
from ..operators.adapters import (
    ADJOINT_TOLERANCE,
    as_operator,
    check_adjoint,
    in_two_parts,
    operator_for_data,
)
from ..operators.base import Identity, Operator
from ..operators.stencil import Gradient
from ..penalties import TV, LeastSquares, Penalty, penalty_for
from .dual import denoise_tv
from .inner import PRECONDITIONERS
from .lagged import Settings, regularise
from .risk import choose_beta
from .rules import RULES

# Least squares has no weights to update, so one thorough inner solve is enough.
_LS_INNER_STEPS = 500
_LS_MAX_INNER_TOL = 0.1
# Single precision has 7 digits, which suffice within these limits.
_FLOAT32_MIN_TOL = 1e-4
_FLOAT32_SPAN_LIMITS = (1e-5, 1e8)  # on the data's maximum minus their minimum
_FLOAT32_MAX_RATIO = 10  # the data's offset, or the operator's gain, may cost one digit


@dataclass(frozen=True)
class TikhonovResult(Result):
    """The outcome of `tikhonov`: a `Result` that also holds the parameters that were used.

    Attributes
    ----------
    x : ndarray
        The solution u.
    iterations : int
        The number of outer steps.
    converged : bool
        Whether the run succeeded.
    reason : Reason
        Why the run ended. It compares equal to a string such as "tolerance".
    history : mapping of str to ndarray
        The "objective", "misfit" (RMS), "residual", "change", "gamma" and "inner" (steps) at the start and
        after each outer step, and the size of each "step".
    beta : float
        The weight β of the penalty. Reuse it to save choosing β again for similar data.
    sigma : float or None
        The noise's standard deviation, as given or estimated. It is None if β was given and σ was not.
    gamma : float or None
        The final scale γ of the penalty. It is None for least squares.
    inner_iterations : int
        The total number of inner steps.

    Examples
    --------
    >>> from inverse import tikhonov
    >>> result = tikhonov([0.0, 3.0, 0.0], penalty="ls", beta=1.0)
    >>> print(result.x.round(3), result.beta, result.sigma, result.gamma)
    [0.75 1.5  0.75] 1.0 None None
    """

    beta: float
    sigma: float | None
    gamma: float | None
    inner_iterations: int


def _checked_operator(operator: Any, shape: Sequence[int] | None, data_shape: tuple[int, ...]) -> Operator:
    """Return `operator` as an `Operator`, after checking it against the shapes of u and the data."""
    checked = operator_for_data(Identity(data_shape) if operator is None else operator, shape, data_shape)
    if len(checked.input_shape) > 3:
        raise ValueError(f"the unknown must have 1 to 3 axes, but its shape is {checked.input_shape}")
    return checked


def _as_real_problem(
    operator: Operator, data: ArrayLike, weights: ArrayLike | None
) -> tuple[Operator, Any, Any]:
    """Return a complex operator, its data and their weights, with a last axis for the two parts."""
    # A datum that the operator never gives, such as an unmeasured frequency, is missing and not zero.
    is_given = operator.forward(np.random.default_rng(0).random(operator.input_shape)) != 0
    values = np.ma.masked_array(data, ~(is_given & np.isfinite(data)))
    weights = None if weights is None else np.stack([weights] * 2, -1)
    return in_two_parts(operator), np.ma.stack([values.real, values.imag], -1), weights


def _warn_of_faults(operator: Operator) -> None:
    """Warn if the operator sees nothing, or its adjoint is wrong. A nearly right one may serve."""
    rng = np.random.default_rng(0)
    try:
        if not operator.forward(rng.random(operator.input_shape)).any():
            raise ValueError("the operator sees nothing: it maps every image to zero")
        check_adjoint(operator, ADJOINT_TOLERANCE, rng, float)
    except ValueError as fault:
        warnings.warn(str(fault), stacklevel=3)


def _checked_weights(weights: ArrayLike | None, present: np.ndarray) -> np.ndarray | None:
    """Return the checked weights with a channel axis, and 0 where data are not `present`.

    Return None if no weights were given and all the data are present.
    """
    if weights is not None:
        weights = checked_real_array("weights", weights)
        if weights.shape != present.shape:
            raise ValueError(f"weights has the shape {weights.shape}, but data has {present.shape}")
        present = np.where(present, weights, 0.0)
        if not (np.isfinite(present) & (present >= 0)).all():
            raise ValueError("weights must be finite and not negative")
    if not present.any():
        raise ValueError("data has no usable value: all are NaN, infinite, masked or of weight 0")
    return None if weights is None and present.all() else present[None]


def _checked_spacing(spacing: Sequence[float] | None, axes: int) -> list[float]:
    if spacing is None:
        return [1.0] * axes
    if np.shape(spacing) != (axes,):
        raise ValueError(f"spacing needs one number for each of the {axes} axes, not {spacing!r}")
    return [checked_number("spacing", distance) for distance in spacing]


def _working_dtype(values: np.ndarray, is_well_scaled: bool, tol: float) -> type:
    """Choose the working type: float32, which is twice as fast, if it can resolve the data to `tol`.

    `is_well_scaled` says that the caller gave no weights, and that the operator is a convolution with a gain
    near 1.
    """
    low, high = float(values.min()), float(values.max())
    if (size := max(high, -low)) and not 1e-70 < size < 1e70:
        raise ValueError(f"data of size {size:.1g} would overflow or vanish in sums of squares; rescale them")
    if not is_well_scaled or tol < _FLOAT32_MIN_TOL or values.ndim == 1:
        return np.float64
    span_fits = _FLOAT32_SPAN_LIMITS[0] < high - low < _FLOAT32_SPAN_LIMITS[1]
    offset_fits = abs(high + low) < _FLOAT32_MAX_RATIO * (high - low)
    return np.float32 if span_fits and offset_fits else np.float64


@short_signature
def tikhonov(
    data: ArrayLike,
    *,
    operator: Any = None,
    penalty: str | Penalty = "huber",
    beta: float | None = None,
    rule: str | None = None,
    sigma: float | None = None,
    gamma: float | None = None,
    weights: ArrayLike | None = None,
    shape: Sequence[int] | None = None,
    spacing: Sequence[float] | None = None,
    nonnegative: bool = False,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    step: Step = "cg",
    preconditioner: str = "auto",
    inner: int | None = None,
    inner_tol: float | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
) -> TikhonovResult:
    """Recover a signal, image or volume u by minimising ½ Σ w (Au − data)² + β Σ ρ(|∇u|).

    ∇ takes forward differences, in pixel units unless `spacing` is given. With ``penalty="tv"`` this is the
    objective of scikit-image's `denoise_tv_chambolle` with ``weight=beta``.

    The method is lagged diffusivity [1]_ [2]_: each outer step freezes the penalty's weights, and takes inner
    steps on the linear system that results. Plain TV denoising of an image or volume uses Zhu and Chan's
    faster primal-dual method instead, unless `gamma`, `x0` or an option of the inner solver is given.

    Parameters
    ----------
    data : array_like
        The measurements. NaN, infinite and masked entries count as missing, and u is filled in there.
    operator : Operator, ndarray, sparse matrix or linear operator, optional
        The forward map A: one from `inverse.operators`, a matrix, or a SciPy or PyLops operator. The default
        is the identity, which denoises. If it is complex the data may be too, but u is real.
    penalty : {"huber", "tv", "ls", "tukey"} or penalty object, optional
        The penalty ρ, by name or as an object from `inverse.penalties`.
    beta : float, optional
        The weight β of the penalty. A larger β smooths more. By default it is chosen from the data.
    rule : {"discrepancy", "gcv", "sure"}, optional
        How to choose β: so that the RMS misfit is `sigma`, by generalised cross-validation, or by Stein's
        unbiased risk estimate. The default guards the last two against fitting noise, or for a blur uses the
        data's spectrum.
    sigma : float, optional
        The standard deviation of the noise in a datum of weight 1, in the data's units. It is used only to
        choose β, and is estimated by default.
    gamma : float, optional
        The scale γ of the penalty, as a slope of u. By default it adapts to u. "ls" does not take it.
    weights : array_like, optional
        The weights w, shaped like `data`, ideally in proportion to 1/variance. A weight of 0 marks a missing
        datum.
    shape : sequence of int, optional
        The shape of u, with 1 to 3 axes. Give it if the operator acts on flat vectors and does not know it.
    spacing : sequence of float, optional
        The distance between samples along each axis of u. The default is 1.
    nonnegative : bool, optional
        Whether to keep u ≥ 0.
    x0 : array_like, optional
        The starting point, shaped like u. By default it is derived from the data.
    tol : float, optional
        Stop when the RMS change in an outer step is below `tol` times the standard deviation of u or of the
        start. Least squares also stops when its residual has fallen by the factor `tol`. The primal-dual
        method stops when the objective is provably within the fraction `tol` of its minimum. The default is
        1e-4, or 1e-10 for least squares.
    max_iter : int, optional
        The maximum number of outer steps. The default is 300.
    step : str, float, Rule or callable, optional
        The inner solver: "cg", or any step rule that `solve` takes.
    preconditioner : {"auto", "banded", "multigrid", "circulant", "jacobi", "none"}, optional
        The preconditioner of the inner solver. "banded" needs a 1D signal, and "circulant" an operator made
        of blurs and masks.
    inner : int, optional
        The maximum number of steps in each inner solve. By default the early solves are rough and the later
        ones thorough.
    inner_tol : float, optional
        An inner solve also ends when its residual has fallen by this factor.
    rng : int or numpy.random.Generator, optional
        The seed or generator for random step rules. The default is seed 0.
    callback : callable, optional
        Called with an `inverse.descent.State` after each outer step. It may raise `StopIteration` to end the
        run.

    Returns
    -------
    TikhonovResult
        The solution `x`, which is float32 for float32 data and otherwise float64, with the parameters that
        were used and the history. Running out of steps raises nothing, so check `converged`.

    Raises
    ------
    ValueError
        If the shapes do not match, no datum is usable, a name is unknown, or a number is out of range.
    TypeError
        If an argument has the wrong type, such as complex data for a real operator.

    Warns
    -----
    UserWarning
        If the choice of β is in doubt, if the operator's adjoint is wrong, or if it sees nothing.

    References
    ----------
    .. [1] C. Vogel, "Computational Methods for Inverse Problems", SIAM (2002).
    .. [2] U. Ascher, K. van den Doel, H. Huang and B. Svaiter, "Gradient descent and fast artificial time
           integration", M2AN 43 (2009) 689–708. Section 3.1.

    Examples
    --------
    Denoise a step, with β chosen from the data:

    >>> import numpy as np
    >>> from inverse import tikhonov
    >>> truth = np.repeat([0.0, 1.0], 100)
    >>> noisy = np.random.default_rng(0).normal(truth, 0.1)
    >>> result = tikhonov(noisy, penalty="tv")
    >>> print(np.std(result.x - truth) < 0.5 * np.std(noisy - truth))
    True

    Undo a blur. The scene is larger than the data, which show only `blur.frame`:

    >>> from inverse.operators import Blur
    >>> blur = Blur(np.ones(9) / 9, 192)
    >>> result = tikhonov(blur @ truth, operator=blur, penalty="tv", beta=1e-3)
    >>> print(result.x.shape, np.abs(result.x - truth)[blur.frame].max() < 0.05)
    (200,) True
    """
    if operator is not None and as_operator(operator, allow_complex=True).is_complex:
        operator = _checked_operator(operator, shape, np.shape(data))
        operator, data, weights = _as_real_problem(operator, data, weights)
    values = checked_real_array("data", data)
    if values.ndim == 0:
        raise ValueError("data must be an array, not a single number")
    if rule is not None and checked_choice("rule", rule, RULES) and beta is not None:
        raise ValueError("give beta or a rule to choose it by, not both")
    penalty = penalty_for(penalty, gamma)
    quadratic = isinstance(penalty, LeastSquares)
    beta = None if beta is None else checked_number("beta", beta)
    sigma = None if sigma is None else checked_number("sigma", sigma, allow_zero=True)
    tol = (1e-10 if quadratic else 1e-4) if tol is None else checked_number("tol", tol, allow_zero=True)
    method_for(step)

    keep, forward = split_masks(_checked_operator(operator, shape, values.shape))
    axes = len(forward.input_shape)
    is_convolution = forward.squared_response((1,) * axes) is not None
    if not is_convolution:
        _warn_of_faults(forward)
    present = np.isfinite(values) & ~np.ma.getmaskarray(np.asanyarray(data))
    all_weights = _checked_weights(weights, present if keep is None else present & keep)
    if all_weights is not None:
        values = np.where(all_weights[0] > 0, values, 0)
    if quadratic:
        inner = _LS_INNER_STEPS if inner is None else inner
        inner_tol = min(tol, _LS_MAX_INNER_TOL) if inner_tol is None else inner_tol
    settings = Settings(
        gradient=Gradient(_checked_spacing(spacing, axes)),
        tol=tol,
        max_iter=300 if max_iter is None else checked_count("max_iter", max_iter),
        step=step,
        preconditioner=checked_choice("preconditioner", preconditioner, PRECONDITIONERS),
        inner=None if inner is None else checked_count("inner", inner, minimum=1),
        inner_tol=None if inner_tol is None else checked_number("inner_tol", inner_tol, allow_zero=True),
        floor=0.0 if nonnegative else None,
        rng=rng,
    )
    is_well_scaled = (
        weights is None
        and is_convolution
        and 1 / _FLOAT32_MAX_RATIO < forward.constant_response() < _FLOAT32_MAX_RATIO
    )
    dtype = _working_dtype(values, is_well_scaled, tol)
    term = Fidelity(forward, np.ascontiguousarray(values[None], dtype), all_weights)

    start = None
    if x0 is not None:
        start = np.array(checked_real_array("x0", x0)[None], term.data.dtype, order="C")
        if start.shape[1:] != forward.input_shape or not np.isfinite(start).all():
            raise ValueError(f"x0 must be finite and of shape {forward.input_shape}")
    if beta is None:
        beta, sigma, warning = choose_beta(term, penalty, settings, sigma, rule)
        if warning:
            warnings.warn(warning, stacklevel=2)

    def to_output(x: np.ndarray) -> np.ndarray:
        return x[0].astype(np.float32 if values.dtype == np.float32 else np.float64, copy=False)

    output_callback = (
        None if callback is None else lambda state: callback(replace(state, x=to_output(state.x)))
    )
    default_inner_solver = step == "cg" and preconditioner == "auto" and inner is None and inner_tol is None
    plain_denoising = term.is_identity and all_weights is None and not nonnegative
    if penalty == TV() and plain_denoising and axes > 1 and default_inner_solver and start is None:
        scales = settings.gradient.scales
        result = denoise_tv(term.data, beta, scales, tol, settings.max_iter, output_callback)
    else:
        start = term.initial_guess() if start is None else start
        result = regularise(term, start, penalty, beta, settings, output_callback)
    return TikhonovResult(
        **vars(replace(result, x=to_output(result.x))),
        beta=beta,
        sigma=sigma,
        gamma=None if quadratic else float(result.history["gamma"][-1]),
        inner_iterations=int(result.history["inner"].sum()),
    )
