"""`solve`: checks the options, picks an engine, and builds the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from gtrs._minimax.engine import run_minimax
from gtrs._model.options import Observer, new_control
from gtrs._model.quadratic import Quadratic, paired_forms
from gtrs._model.result import Result, result_of
from gtrs._validation.matrices import as_square, prepare
from gtrs._validation.numbers import as_bounds, holds_complex, require_memory
from gtrs._validation.vectors import as_point
from gtrs_ext._core.control import DEFAULT_ATOL, DEFAULT_PROBABILITY, DEFAULT_RTOL
from gtrs_ext._dense.run import LARGEST_DENSE_SIZE, run_dense
from gtrs_ext._matrix.matrix import Form, Matrix
from gtrs_ext._subspace.engine import run_subspace

METHODS = ("auto", "dense", "subspace", "minimax")
# These count real variables. docs/performance.md has the measurements behind the first.
AUTO_DENSE_SIZE = 40  # up to here the dense engine is the fastest
BYTES_PER_VARIABLE = 450  # the vectors of the minimax engine, which has the most


def solve(
    q0: Quadratic,
    q1: Quadratic,
    *,
    lb: float | None = -math.inf,
    ub: float | None = 0.0,
    method: str = "auto",
    rtol: float = DEFAULT_RTOL,
    atol: float = DEFAULT_ATOL,
    failure_probability: float = DEFAULT_PROBABILITY,
    x0: Any = None,
    preconditioner: Any = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Result], object] | None = None,
    verbose: bool = False,
    rng: Any = None,
    workers: int | None = None,
) -> Result:
    """Minimise ``q0(x)`` subject to ``lb <= q1(x) <= ub``. Neither needs to be convex.

    Parameters
    ----------
    q0, q1 : Quadratic
    lb, ub : float
        Either may be infinite or None, and they may be equal.
    method : {"auto", "dense", "subspace", "minimax"}
        "dense" is exact, for small or diagonal problems; "subspace" is the fastest for large
        ones; "minimax" is the algorithm of Wang and Kilinc-Karzan.
    rtol, atol : float
        The gap is closed when ``fun - lower_bound <= atol + rtol * min(|fun|, |fun - q0.c|)``, or
        when it is at the rounding level of ``q0(x)``.
    failure_probability : float
        A bound on the chance that a randomised eigenvalue test lets a false claim through.
    x0 : array_like, optional
        A guess at the answer, feasible or not. The dense engine has no use for it.
    preconditioner : array_like, sparse matrix or LinearOperator, optional
        A positive definite approximation to the inverse of ``A0 + multiplier * A1``, like ``M`` in
        SciPy's ``cg``. Only the subspace engine uses it.
    maxiter : int, optional
    time_limit : float, optional
        In seconds.
    callback : callable, optional
        Gets the current `Result` after every iteration, and may raise ``StopIteration``.
    verbose : bool
        Print a table of the iterations.
    rng : int or Generator, optional
        None is a fixed seed. The same `rng` and `workers` give the same bits.
    workers : int, optional
        The most threads to use. None or -1 is OpenMP's default.

    Returns
    -------
    Result
        Misuse raises an exception; a failure to converge is a status.
    """
    return run(
        q0, q1, *as_bounds(lb, ub), 1.0, method, rtol, atol, failure_probability, x0,
        preconditioner, maxiter, time_limit, callback, verbose, rng, workers,
    )  # fmt: skip


def _preconditioner(P: Any, n: int, is_complex: bool) -> Matrix:
    P = as_square(P, "preconditioner")
    if P.shape[0] != n:
        raise ValueError(f"preconditioner must have shape {(n, n)}, but has shape {P.shape}")
    if holds_complex(P) and not is_complex:
        raise ValueError("preconditioner is complex, but the problem is real")
    return prepare(P, "preconditioner", is_complex)


def _engine(method: str, q0: Form, q1: Form) -> str:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    n = q0.A.n
    if n <= AUTO_DENSE_SIZE or (q0.A.is_diagonal and q1.A.is_diagonal):
        return "dense" if method == "auto" else method
    if method == "dense" and n > LARGEST_DENSE_SIZE:
        raise ValueError(
            f"method='dense' takes at most {LARGEST_DENSE_SIZE} real variables unless both "
            f"matrices are diagonal, and this problem has {n}. Use method='auto'."
        )
    require_memory(BYTES_PER_VARIABLE * n, f"a problem in {n} variables")
    return "subspace" if method == "auto" else method


def run(
    q0: Quadratic,
    q1: Quadratic,
    lb: float,
    ub: float,
    unit: float,
    method: str = "auto",
    rtol: Any = DEFAULT_RTOL,
    atol: Any = DEFAULT_ATOL,
    failure_probability: Any = DEFAULT_PROBABILITY,
    x0: Any = None,
    preconditioner: Any = None,
    maxiter: Any = None,
    time_limit: Any = None,
    callback: Any = None,
    verbose: bool = False,
    rng: Any = None,
    workers: Any = None,
    sufficient_residual: float = 0.0,
) -> Result:
    """`solve` with checked bounds. Values of q0 and q1 are reported, and atol read, times `unit`.

    An iterative engine stops, with no proof, once |A(gamma) x + b(gamma)| < `sufficient_residual`.
    """
    form0, form1, is_complex = paired_forms(q0, q1)
    method = _engine(method, form0, form1)
    observer = None
    if verbose or callback is not None:
        observer = Observer(callback, verbose, method, is_complex)
    control = new_control(
        rtol, atol, failure_probability, maxiter, time_limit, observer, rng, workers, unit
    )
    control.sufficient_residual = sufficient_residual
    if x0 is not None:
        x0 = as_point(x0, "x0", form0.A.n, is_complex)
    if preconditioner is not None:
        preconditioner = _preconditioner(preconditioner, form0.A.n // (1 + is_complex), is_complex)

    if method == "dense":
        run_dense(form0, form1, lb, ub, control)
    elif method == "subspace":
        method = run_subspace(form0, form1, lb, ub, control, x0, preconditioner)
    else:
        run_minimax(form0, form1, lb, ub, control, x0)

    result = result_of(control, method, is_complex)
    if observer is not None:
        observer.close(result)
    return result
