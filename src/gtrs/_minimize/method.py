"""`trust_region`: the arguments and the result of a method of `scipy.optimize.minimize`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from gtrs._minimize.box import as_box
from gtrs._minimize.function import SmoothFunction
from gtrs._minimize.hessians import hessian_source
from gtrs._minimize.iteration import Ending, OuterLoop
from gtrs._minimize.options import as_reporter, checked_settings, refuse_constraints
from gtrs._validation.numbers import Array, as_double

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

MESSAGES = {
    Ending.SUCCESS: "The gradient is under gtol, and the Hessian has no negative curvature.",
    Ending.ITERATION_LIMIT: "Maximum number of iterations reached: x is the best point so far.",
    Ending.NO_PROGRESS: (
        "No step improves on x: gtol is under rounding level, or a derivative is wrong."
    ),
    Ending.UNDECIDED: "The gradient is under gtol, but negative curvature could not be ruled out.",
    Ending.NOT_FINITE: "x, the function or one of its derivatives there is NaN or infinite.",
    Ending.STOPPED: "`callback` raised `StopIteration`.",  # as from every method of SciPy's
}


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

    Pass it as ``method=gtrs.trust_region``, with `jac` and either `hess` or `hessp`. The parameters
    from `initial_trust_radius` on go in ``options``.

    Parameters
    ----------
    fun, x0, args, callback
        As for ``minimize``. The functions get doubles, and may answer in single precision.
    jac : callable or True
        The gradient. True means that `fun` returns it beside the value.
    hess : callable, {"2-point", "3-point", "cs"} or HessianUpdateStrategy, optional
        A callable may return a dense or sparse matrix or an operator. The strings take differences
        of `jac`. An update such as ``BFGS()`` gives the steps, and differences give the final test.
    hessp : callable, optional
        Used unless `hess` is callable.
    bounds : Bounds or sequence, optional
        As for ``minimize``. `x0` is moved into them, and no function is evaluated outside them.
        The gradient and the Hessian are then tested on the variables that no bound holds.
    constraints
        Must be left out.
    initial_trust_radius, max_trust_radius : float
        The bound on the length of the first step, and on that of any step.
    eta : float
        In [0, 0.25): the share of its predicted decrease that a step must exceed to be taken.
    gtol, tol : float, optional
        The 2-norm of the gradient must end under `gtol`. The default is `tol`, or else 1e-4.
    maxiter : int, optional
        The most steps to try. The default is 200 for each variable.
    subproblem_maxiter : int, optional
        The ``maxiter`` of `solve_trs` for each step. With None or ``inf``, only noisy products
        have a limit.
    inexact : bool
        Solve the subproblems loosely while the gradient is large.
    disp, return_all : bool
        Print a summary; keep every iterate in ``allvecs``.
    workers : int, optional
        The most threads to use in a subproblem. A map, as SciPy takes, has no effect.
    **unknown_options
        Ignored with a warning, as by SciPy's methods.

    Returns
    -------
    OptimizeResult
        With the fields of trust-exact. ``success`` means that the gradient is under `gtol` and that
        the Hessian ``H`` is proved, as `solve` proves, to have no eigenvalue under
        ``-clip(gtol / initial_trust_radius, 1e-12 |H|, 1e-6 |H|)``. In single precision, or from
        differences, that limit is at least 64 times the error of ``H``, and ``message`` gives it.

    References
    ----------
    J. Nocedal and S. J. Wright, "Numerical Optimization", Springer, 2006, chapter 4.

    Examples
    --------
    >>> import gtrs
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> r = minimize(rosen, [-1.2, 1], jac=rosen_der, hess="2-point", method=gtrs.trust_region)
    >>> r.success, r.x.round(3)
    (True, array([1., 1.]))
    """
    refuse_constraints(constraints)
    if unknown_options:
        from scipy.optimize import OptimizeWarning

        names = ", ".join(unknown_options)
        warnings.warn(f"gtrs.trust_region ignores unknown options: {names}", OptimizeWarning, 3)
    x, radii = _as_start(x0), (initial_trust_radius, max_trust_radius)
    settings = checked_settings(
        len(x), radii, eta, gtol, tol, maxiter, subproblem_maxiter, inexact, workers
    )
    report = None if callback is None else as_reporter(callback)
    box = as_box(bounds, len(x))
    x = x if box is None else box.clip(x)
    function = SmoothFunction(fun, jac, hess, hessp, args, len(x), box)
    hessians = hessian_source(function)

    run, iterates = OuterLoop(function, hessians, settings, x), [x.copy()]
    while (ending := run.step()) is None:
        if return_all:
            iterates.append(run.point.x.copy())
        if report is not None:
            try:
                report(_result(x=run.point.x.copy(), fun=run.point.value))
            except StopIteration:
                ending = Ending.STOPPED
                break

    point, message = run.point, MESSAGES[ending]
    if ending == Ending.SUCCESS and run.curvature().is_limited_by_error:
        limit = -run.curvature().allowance
        message += f" It is not exact, so eigenvalues down to {limit:.1e} count as 0."
    fields = hessians.fields(point.x) | ({"allvecs": iterates} if return_all else {})
    result = _result(
        x=point.x, fun=point.value, jac=point.gradient, success=ending == Ending.SUCCESS,
        status=int(ending), message=message, nit=run.nit, nfev=function.nfev, njev=function.njev,
        nhev=function.nhev, **fields,
    )  # fmt: skip
    if disp:
        _display(result)
    return result


def _as_start(x0: Any) -> Array:
    """NaN and inf pass: SciPy's methods answer them with a failure, not an exception."""
    x = as_double(x0, "x0")
    if x.size == 0 or x.size != max(np.shape(x), default=1):
        raise ValueError(f"x0 must be a vector with entries, but has shape {x.shape}")
    if x.dtype != float:
        raise ValueError("x0 must be real, but is complex")
    return x.flatten()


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
