"""A trust-region Newton method for `scipy.optimize.minimize`.

The loop is the basic one of Conn, Gould and Toint, "Trust-Region Methods". Option names, defaults,
status codes and result fields are those of SciPy's trust-exact.
"""

from __future__ import annotations

import inspect
import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gtrs._minimize.local_model import Curvature, LocalModel, Step, length_of
from gtrs._model.options import as_count, as_nonnegative, check_callback
from gtrs._model.quadratic import Quadratic
from gtrs._validation.numbers import Array, as_double, as_real, require_finite
from gtrs._validation.vectors import as_vector

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

SUCCESS, ITERATION_LIMIT, NO_PROGRESS, UNDECIDED, STOPPED = 0, 1, 2, 3, 99
MESSAGES = {
    SUCCESS: "The gradient is under gtol, and the Hessian has no negative curvature.",
    ITERATION_LIMIT: "The iteration limit was reached.",
    NO_PROGRESS: "No step improves on x: gtol is under rounding level, or a derivative is wrong.",
    UNDECIDED: "The gradient is under gtol, but negative curvature could not be ruled out.",
    STOPPED: "The callback raised StopIteration.",
}

EPS = sys.float_info.epsilon
NOISE = 16 * EPS  # of |f|: a difference of two values that is under this says nothing
POOR, GOOD = 0.25, 0.75  # shares of the predicted decrease at which the radius shrinks and grows
# A subproblem's relative residual. The first is the square root of `solve`'s default gap.
TIGHTEST_RESIDUAL, LOOSEST_RESIDUAL = 3e-5, 0.1
SMALLEST_RADIUS, LARGEST_RADIUS = 1e-150, 1e150  # their squares are still normal numbers
ITERATIONS_PER_VARIABLE = 200  # SciPy's default


class _Function:
    """The caller's function and derivatives, checked and counted. Each call gets its own x."""

    def __init__(self, fun: Any, jac: Any, hess: Any, hessp: Any, args: Any, n: int) -> None:
        if not callable(jac):
            raise ValueError(
                "gtrs.trust_region needs the gradient: pass minimize a callable jac, or jac=True "
                "if fun returns it too. It does not estimate one by finite differences."
            )
        if not (callable(hess) or callable(hessp)):
            raise ValueError(
                f"gtrs.trust_region needs a callable hess or hessp, but hess is {hess!r:.60}. "
                "Finite differences and quasi-Newton updates cannot tell a minimum from a saddle."
            )
        self.fun, self.jac, self.hessp = fun, jac, hessp
        self.hess = hess if callable(hess) else None
        self.args, self.n = args if isinstance(args, tuple) else (args,), n
        self.nfev = self.njev = self.nhev = 0

    def _real(self, value: Any, name: str, size: int) -> Array:
        array = as_double(value, f"the result of {name}")
        if array.size != size or array.dtype != float:
            raise ValueError(
                f"{name} must return {size} real number{'s' * (size > 1)}, but returned "
                f"{array.dtype} of shape {array.shape}"
            )
        return array.flatten()

    def value(self, x: Array) -> float:
        self.nfev += 1
        return float(self._real(self.fun(x.copy(), *self.args), "fun", 1)[0])

    def gradient(self, x: Array) -> Array:
        self.njev += 1
        return self._real(self.jac(x.copy(), *self.args), "jac", self.n)

    def hessian(self, x: Array) -> Any:
        def product(v: Array) -> Array:
            self.nhev += 1
            return self._real(self.hessp(x.copy(), v, *self.args), "hessp", self.n)

        if self.hess is None:
            return LinearOperator((self.n, self.n), matvec=product, dtype=float)
        self.nhev += 1
        H = self.hess(x.copy(), *self.args)
        if np.shape(H) != (self.n, self.n) and not self.n == np.size(H) == 1:
            raise ValueError(f"hess must return shape {(self.n, self.n)}, not {np.shape(H)}")
        return H


@dataclass
class _Setup:
    function: _Function
    gtol: float
    allowance: float  # of negative curvature: it changes the gradient by gtol over the first radius
    workers: Any
    ball: Quadratic


class _Point:
    """An iterate or a trial point. Its derivatives are evaluated when first needed, and once."""

    def __init__(self, setup: _Setup, x: Array) -> None:
        self.setup, self.x, self.value = setup, x, setup.function.value(x)

    @cached_property
    def gradient(self) -> Array:
        return self.setup.function.gradient(self.x)

    @cached_property
    def slope(self) -> float:
        return length_of(self.gradient)

    @cached_property
    def hessian(self) -> Any:
        return self.setup.function.hessian(self.x)

    @property
    def is_stationary(self) -> bool:
        return self.slope < self.setup.gtol or self.slope == 0

    @cached_property
    def model(self) -> LocalModel:
        """At a stationary point only the curvature matters, and the gradient is left out."""
        name = "hessp" if self.setup.function.hess is None else "hess"
        g = np.zeros_like(self.x) if self.is_stationary else self.gradient
        return LocalModel(self.hessian, g, name, self.setup.ball, self.setup.workers)

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.model, self.setup.allowance)


def _forcing(slope: float, last_slope: float, gtol: float) -> float:
    """The residual for a subproblem: the square of the factor by which the last step cut |g|.

    It tightens where Newton's method converges fast, and stays cheap at a degenerate minimum, where
    it cannot. It need not take the gradient far under gtol.
    """
    residual = max((slope / max(slope, last_slope)) ** 2, gtol / slope / 2)
    return min(max(residual, TIGHTEST_RESIDUAL), LOOSEST_RESIDUAL)


def _agreement(point: _Point, trial: _Point, step: Step, eta: float) -> float:
    """The share of the predicted decrease that came true; -inf where f or g is not finite."""
    if not math.isfinite(trial.value):
        return -math.inf
    decrease, noise = point.value - trial.value, NOISE * abs(point.value)
    if max(step.decrease, abs(decrease)) <= noise:  # f cannot judge the step, so the gradient does
        return GOOD if trial.slope < point.slope or trial.is_stationary else -math.inf
    ratio = decrease / step.decrease if step.decrease > 0 else -math.inf
    return -math.inf if ratio > eta and not math.isfinite(trial.slope) else ratio


def _as_reporter(callback: Any) -> Callable[[OptimizeResult], object]:
    """SciPy hands the state to a lone parameter named intermediate_result, else x alone."""
    check_callback(callback)
    try:
        names = list(inspect.signature(callback).parameters)
    except ValueError:  # a built-in without a signature
        names = []
    if names == ["intermediate_result"]:
        return lambda state: callback(intermediate_result=state)
    return lambda state: callback(state.x)


def _refuse_restrictions(bounds: Any, constraints: Any) -> None:
    is_free = constraints is None or (isinstance(constraints, list | tuple) and not constraints)
    if bounds is not None or not is_free:
        raise ValueError(
            f"gtrs.trust_region takes no {'constraints' if bounds is None else 'bounds'}. Use "
            "method='trust-constr', or gtrs.solve for a quadratic under one quadratic constraint."
        )


def _checked_radii(initial: Any, largest: Any) -> tuple[float, float]:
    first, most = as_real(initial, "initial_trust_radius"), as_real(largest, "max_trust_radius")
    if not SMALLEST_RADIUS <= first <= LARGEST_RADIUS:
        raise ValueError(
            f"initial_trust_radius must be positive, between {SMALLEST_RADIUS:g} and "
            f"{LARGEST_RADIUS:g}, not {first}"
        )
    if most < first:
        raise ValueError(f"max_trust_radius = {most} is under initial_trust_radius = {first}")
    return first, min(most, LARGEST_RADIUS)


def trust_region(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    *,
    initial_trust_radius: float = 1.0,
    max_trust_radius: float = 1000.0,
    eta: float = 0.15,
    gtol: float | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    subproblem_maxiter: int | None = None,
    inexact: bool = True,
    disp: bool = False,
    return_all: bool = False,
    workers: int | None = None,
    **unknown_options: Any,
) -> OptimizeResult:
    """A method for ``scipy.optimize.minimize`` that succeeds only at second-order points.

    Pass it as ``method=gtrs.trust_region``, with `jac` and either `hess` (which may return a dense
    or sparse matrix or a ``LinearOperator``) or `hessp`. The parameters below go in ``options``.

    Parameters
    ----------
    initial_trust_radius, max_trust_radius : float
    eta : float
        In [0, 0.25): the share of its predicted decrease that a step must exceed to be taken.
    gtol : float, optional
        The 2-norm of the gradient must end under this. The default is `tol`, or else 1e-4.
    maxiter : int, optional
        The most steps to try. The default is 200 for each variable.
    subproblem_maxiter : int, optional
        The ``maxiter`` of `solve_trs` for each step.
    inexact : bool
        Solve the subproblems loosely while the gradient is large.
    disp, return_all : bool
        Print a summary; keep every iterate in ``allvecs``.
    workers : int, optional
        The most threads to use in a subproblem.

    Returns
    -------
    OptimizeResult
        With the fields of trust-exact. ``success`` means that the gradient is under `gtol` and that
        the Hessian ``H`` is proved, as `solve` proves, to have no eigenvalue under
        ``-clip(gtol / initial_trust_radius, 1e-12 |H|, 1e-6 |H|)``.
    """
    _refuse_restrictions(bounds, constraints)
    if unknown_options:
        from scipy.optimize import OptimizeWarning

        names = ", ".join(unknown_options)
        warnings.warn(f"gtrs.trust_region ignores unknown options: {names}", OptimizeWarning, 3)
    radius, max_radius = _checked_radii(initial_trust_radius, max_trust_radius)
    if not 0 <= as_real(eta, "eta") < POOR:
        raise ValueError(f"eta must be at least 0 and under {POOR}, not {eta}")
    if gtol is None:
        gtol = 1e-4 if tol is None else as_nonnegative(tol, "tol")
    gtol = as_nonnegative(gtol, "gtol")
    x = as_vector(x0, "x0", None).copy()
    if x.dtype != float:
        raise ValueError("x0 must be real, but is complex")
    limit = ITERATIONS_PER_VARIABLE * len(x) if maxiter is None else as_real(maxiter, "maxiter")
    if subproblem_maxiter is not None:
        subproblem_maxiter = as_count(subproblem_maxiter, "subproblem_maxiter")
    report = None if callback is None else _as_reporter(callback)
    function = _Function(fun, jac, hess, hessp, args, len(x))
    setup = _Setup(function, gtol, gtol / radius, workers, Quadratic.squared_norm())

    point = _Point(setup, x)
    if not math.isfinite(point.value):
        raise ValueError(f"fun must be finite at x0, but is {point.value}")
    require_finite(point.gradient, "jac at x0")
    iterates, nit, last_slope, longest = [x.copy()], 0, 0.0, 0.0
    while True:
        if point.is_stationary and not point.curvature.is_negative:
            status = SUCCESS if point.curvature.is_nonnegative else UNDECIDED
            break
        if nit >= limit:
            status = ITERATION_LIMIT
            break
        if radius < max(EPS * longest, SMALLEST_RADIUS):
            status = NO_PROGRESS
            break

        if point.is_stationary:
            step = point.curvature.step(point.gradient, radius)
        else:
            residual = _forcing(point.slope, last_slope, gtol) if inexact else TIGHTEST_RESIDUAL
            step = point.model.step(radius, residual, subproblem_maxiter)
        x, length = point.x + step.vector, length_of(step.vector)
        if np.array_equal(x, point.x):
            status = NO_PROGRESS
            break
        trial = _Point(setup, x)
        ratio = _agreement(point, trial, step, eta)
        if ratio < POOR:
            radius = length / 4
        elif ratio > GOOD:
            radius = min(max(radius, 2 * length), max_radius)
        longest = max(longest, length)  # of the steps that were tried from this point
        if ratio > eta:
            point, last_slope, longest = trial, point.slope, 0.0

        nit += 1
        if return_all:
            iterates.append(point.x.copy())
        if report is not None:
            try:
                report(_result(x=point.x.copy(), fun=point.value))
            except StopIteration:
                status = STOPPED
                break

    fields = {} if function.hess is None else {"hess": point.hessian}
    fields |= {"allvecs": iterates} if return_all else {}
    result = _result(
        x=point.x, fun=point.value, jac=point.gradient, success=status == SUCCESS, status=status,
        message=MESSAGES[status], nit=nit, nfev=function.nfev, njev=function.njev,
        nhev=function.nhev, **fields,
    )  # fmt: skip
    if disp:
        _display(result)
    return result


def _result(**fields: Any) -> OptimizeResult:
    from scipy.optimize import OptimizeResult  # at the top it would slow every `import gtrs`

    result = OptimizeResult()
    result.update(fields)
    return result


def _display(result: OptimizeResult) -> None:
    if result.success:
        print(result.message)
    else:
        warnings.warn(result.message, RuntimeWarning, 4)
    for name in ("fun", "nit", "nfev", "njev", "nhev"):
        print(f"{name:>8}: {result[name]}")
