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
from gtrs_ext._dense.run import LARGEST_DENSE_SIZE
from gtrs_ext._dispatch import Engines
from gtrs_ext._matrix.matrix import Matrix

METHODS = ("auto", "dense", "subspace", "minimax")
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
    make_preconditioner: Callable[[float], Any] | None = None,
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
    make_preconditioner : callable, optional
        In place of `preconditioner`: ``make_preconditioner(gamma)`` returns one for
        ``A0 + gamma * A1``. It is called again only when ``gamma`` has moved enough to matter.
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
    return Pair(q0, q1).solve(
        *as_bounds(lb, ub), 1.0, method, rtol, atol, failure_probability, x0, preconditioner,
        make_preconditioner, maxiter, time_limit, callback, verbose, rng, workers,
    )  # fmt: skip


class Pair:
    """An objective and a constraint, with all that a solve under one bound leaves to the next."""

    __slots__ = ("engines", "form0", "form1", "is_complex")

    def __init__(self, q0: Quadratic, q1: Quadratic) -> None:
        self.form0, self.form1, self.is_complex = paired_forms(q0, q1)
        self.engines = Engines(self.form0, self.form1)

    def _engine(self, method: str) -> str:
        if method not in METHODS:
            names = ", ".join(map(repr, METHODS))
            raise ValueError(f"method must be one of {names}, not {method!r}")
        n, chosen = self.form0.A.n, self.engines.choose()
        if chosen != "dense":
            if method == "dense" and n > LARGEST_DENSE_SIZE:
                raise ValueError(
                    f"method='dense' takes at most {LARGEST_DENSE_SIZE} real variables unless both "
                    f"matrices are diagonal, and this problem has {n}. Use method='auto'."
                )
            require_memory(BYTES_PER_VARIABLE * n, f"a problem in {n} variables")
        return chosen if method == "auto" else method

    def _preconditioner(self, P: Any, name: str) -> Matrix:
        n = self.form0.A.n // (1 + self.is_complex)
        P = as_square(P, name, n, self.is_complex)
        if P.shape[0] != n:
            raise ValueError(f"{name} must have shape {(n, n)}, but has shape {P.shape}")
        if holds_complex(P) and not self.is_complex:
            raise ValueError(f"{name} is complex, but the problem is real")
        return prepare(P, name, self.is_complex)

    def _maker(self, make: Any, has_preconditioner: bool) -> Callable[[float], Matrix]:
        if not callable(make):
            raise TypeError(f"make_preconditioner must be callable, not {type(make).__name__}")
        if has_preconditioner:
            raise ValueError("pass either preconditioner or make_preconditioner, not both")
        return lambda gamma: self._preconditioner(make(gamma), "the result of make_preconditioner")

    def solve(
        self,
        lb: float,
        ub: float,
        unit: float = 1.0,
        method: str = "auto",
        rtol: Any = DEFAULT_RTOL,
        atol: Any = DEFAULT_ATOL,
        failure_probability: Any = DEFAULT_PROBABILITY,
        x0: Any = None,
        preconditioner: Any = None,
        make_preconditioner: Any = None,
        maxiter: Any = None,
        time_limit: Any = None,
        callback: Any = None,
        verbose: bool = False,
        rng: Any = None,
        workers: Any = None,
        sufficient_residual: float = 0.0,
    ) -> Result:
        """`solve` with checked bounds. q0 and q1 are reported, and atol is read, times `unit`.

        An iterative engine stops, unproved, once |A(gamma) x + b(gamma)| < `sufficient_residual`.
        """
        method, observer = self._engine(method), None
        if verbose or callback is not None:
            observer = Observer(callback, verbose, method, self.is_complex)
        control = new_control(
            rtol, atol, failure_probability, maxiter, time_limit, observer, rng, workers, unit,
            sufficient_residual,
        )  # fmt: skip
        if x0 is not None:
            x0 = as_point(x0, "x0", self.form0.A.n, self.is_complex)
        if make_preconditioner is not None:
            make_preconditioner = self._maker(make_preconditioner, preconditioner is not None)
        if preconditioner is not None:
            preconditioner = self._preconditioner(preconditioner, "preconditioner")

        if method == "minimax":
            run_minimax(self.form0, self.form1, lb, ub, control, x0)
        else:
            method = self.engines.solve(
                method, lb, ub, control, x0, preconditioner, make_preconditioner
            )

        result = result_of(control, method, self.is_complex)
        if observer is not None:
            observer.close(result)
        return result
