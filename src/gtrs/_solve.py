"""`solve`: checks the options, calls the driver, and builds the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gtrs._driver import drive
from gtrs._inequalities.solver import WithInequalities
from gtrs._model.options import Observer, check_make_preconditioner, new_control
from gtrs._model.quadratic import Quadratic, paired_forms, quadratic_of
from gtrs._model.request import MakePreconditioner, Prepared, Request
from gtrs._model.result import Result, result_of
from gtrs._reductions.equalities.zero_residual import with_zero_residuals, zero_side
from gtrs._validation.equalities import Equalities, as_equalities
from gtrs._validation.inequalities import Inequalities, as_inequalities
from gtrs._validation.matrices import as_square, prepare
from gtrs._validation.numbers import Array, as_bounds, holds_complex
from gtrs._validation.vectors import as_point
from gtrs_ext._core.control import DEFAULT_ATOL, DEFAULT_PROBABILITY, DEFAULT_RTOL, Control
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.matrix import Matrix

METHODS = ("auto", "dense", "subspace", "minimax")


def solve(
    q0: Quadratic,
    q1: Quadratic,
    *,
    lb: float | None = -math.inf,
    ub: float | None = 0.0,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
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
    sufficient_residual: float = 0.0,
) -> Result:
    """Minimise ``q0(x)`` subject to ``lb <= q1(x) <= ub``. Neither needs to be convex.

    Parameters
    ----------
    q0, q1 : Quadratic
        The objective, and the function that is bounded.
    lb, ub : float
        Either may be infinite or None, and they may be equal.
    A_eq : array_like or sparse matrix, optional
        With `b_eq`, the linear equalities ``A_eq @ x == b_eq``. Rows may be redundant.
    b_eq : array_like, optional
        Their right-hand side. Both may be complex.
    bounds : scipy.optimize.Bounds or sequence, optional
        Bounds on a real ``x``, which it meets exactly: a pair ``(low, high)`` of numbers or
        vectors, or a ``(low, high)`` for each variable. None stands for no bound.
    A_ub : array_like or sparse matrix, optional
        With `b_ub`, the linear inequalities ``A_ub @ x <= b_ub`` on a real ``x``. With these or
        `bounds`, a nonconvex problem may end as ``feasible``, with a gap.
    b_ub : array_like, optional
        Their right-hand side.
    method : {"auto", "dense", "subspace", "minimax"}
        "dense" is exact, for small or diagonal problems; "subspace" is the fastest for large
        ones; "minimax" is the algorithm of Wang and Kilinc-Karzan.
    rtol, atol : float
        The gap is closed when ``fun - lower_bound <= atol + rtol * min(|fun|, |fun - q0.c|)``, or
        as a last resort when it is at the rounding level of ``q0(x)``, which ``message`` then says.
        An infimum that no point attains is approached to 1e-8 of q0's largest coefficient.
        The defaults are 1e-9 and 0. ``rtol=0`` asks for every digit of ``x``.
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
        The most iterations. The products of a certificate do not count.
    time_limit : float, optional
        In seconds.
    callback : callable, optional
        Gets the current `Result` after every iteration, and may raise ``StopIteration``.
    verbose : bool
        Print a table of the iterations.
    rng : int or Generator, optional
        None is a fixed seed. The same `rng` and `workers` give the same bits.
    workers : int, optional
        The most threads to use. None or -1 is every core, within any limit that is set.
    sufficient_residual : float
        For a rough answer: an iterative engine may end as ``stopped``, with a feasible ``x``, once
        ``|(A0 + multiplier * A1) x + b0 + multiplier * b1|`` is under this.

    Returns
    -------
    Result
        Misuse raises an exception; a failure to converge is a status.

    See Also
    --------
    Solver : Many bounds on one pair of functions.
    solve_trs : The convention of trust-region methods.
    solve_batch : Many small problems at once.

    References
    ----------
    J. J. More, "Generalizations of the trust region problem", Optim. Methods Softw. 2, 1993.

    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843.

    Examples
    --------
    The least value of ``x**2 - y**2 - 2 y`` on the unit disc:

    >>> import gtrs
    >>> saddle = gtrs.Quadratic([[1, 0], [0, -1]], b=[0, -1])
    >>> r = gtrs.solve(saddle, gtrs.Quadratic.squared_norm(), ub=1)
    >>> print(r.status, round(r.fun, 9), r.x[1].round(9))
    optimal -3.0 1.0
    """
    return prepared(q0, q1, as_equalities(A_eq, b_eq), bounds, A_ub, b_ub).solve(
        *as_bounds(lb, ub), 1.0, method, rtol, atol, failure_probability, x0, preconditioner,
        make_preconditioner, maxiter, time_limit, callback, verbose, rng, workers,
        sufficient_residual,
    )  # fmt: skip


def prepared(
    q0: Quadratic, q1: Quadratic, equalities: Equalities | None, bounds: Any, A_ub: Any, b_ub: Any
) -> Pair | WithInequalities:
    """What solves for these functions and linear constraints, under any bounds on q1."""
    pair = Pair(q0, q1, equalities)
    if bounds is None and A_ub is None and b_ub is None:
        return pair
    given = as_inequalities(bounds, A_ub, b_ub, pair.form0.A.n, pair.is_complex)
    assert given is not None
    return with_inequalities(pair, given)


def with_inequalities(pair: Pair, given: Inequalities) -> WithInequalities:
    forms = pair.form0, pair.form1
    return WithInequalities(forms, pair.equalities, given, pair.solve, _subproblem)


def _subproblem(form0: Form, form1: Form, equalities: Equalities | None) -> Callable[..., Result]:
    return Pair(quadratic_of(form0), quadratic_of(form1), equalities).solve


class Pair:
    """An objective and a constraint, with all that a solve under one bound leaves to the next."""

    __slots__ = ("equalities", "form0", "form1", "is_complex", "problem")

    def __init__(self, q0: Quadratic, q1: Quadratic, equalities: Equalities | None = None) -> None:
        is_complex = equalities is not None and equalities.is_complex
        columns = None if equalities is None else equalities.A.shape[1]
        self.form0, self.form1, self.is_complex = paired_forms(q0, q1, is_complex, columns)
        self.equalities = rows = equalities and equalities.on_real_variables(
            self.form0.A.n, self.is_complex
        )
        self.problem = Prepared(self.form0, self.form1, rows if rows and len(rows.b) else None)

    def with_vectors(self, form0: Form, form1: Form, b_eq: Array | None) -> Pair:
        """The pair of forms that have the same matrices. None keeps `b_eq`."""
        twin, rows = Pair.__new__(Pair), self.equalities
        twin.form0, twin.form1, twin.is_complex = form0, form1, self.is_complex
        twin.equalities = rows = rows if b_eq is None or rows is None else Equalities(rows.A, b_eq)
        twin.problem = Prepared(form0, form1, self.problem.rows and rows, first=self.problem)
        return twin

    def _result(self, control: Control, side: int) -> Result:
        """The result, with multipliers for the caller's own rows. `side` is that of `zero_side`."""
        result = result_of(control, self.is_complex)
        nu, result.eq_multipliers = result.eq_multipliers, None
        if self.equalities is not None:
            count = len(self.equalities.b)
            nu = np.full(count, np.nan) if nu is None else nu[:count]
            result.eq_multipliers = nu.view(complex) if self.is_complex else nu
        if side and not math.isnan(result.multiplier):
            result.multiplier = result.history["multiplier"][-1] = side * math.inf
        return result

    def _preconditioner(self, P: Any, name: str) -> Matrix:
        n = self.form0.A.n // (1 + self.is_complex)
        P = as_square(P, name, n, self.is_complex)
        if P.shape[0] != n:
            raise ValueError(f"{name} must have shape {(n, n)}, but has shape {P.shape}")
        if holds_complex(P) and not self.is_complex:
            raise ValueError(f"{name} is complex, but the problem is real")
        return prepare(P, name, self.is_complex)

    def _maker(self, make: Any) -> MakePreconditioner:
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
        sufficient_residual: Any = 0.0,
    ) -> Result:
        """`solve` with checked bounds. q0 and q1 are reported, and atol is read, times `unit`."""
        if method not in METHODS:
            names = ", ".join(map(repr, METHODS))
            raise ValueError(f"method must be one of {names}, not {method!r}")
        problem, observer = self.problem, None
        side = zero_side(self.form1, lb, ub) if self.form1.squares else 0
        if side and (restated := problem.keep(_without_residuals)) is not None:
            problem, lb, ub = restated, -math.inf, math.inf
        else:
            side = 0
        if verbose or callback is not None:
            observer = Observer(callback, verbose, lambda control: self._result(control, side))
        control = new_control(
            rtol, atol, failure_probability, maxiter, time_limit, observer, rng, workers, unit,
            sufficient_residual,
        )  # fmt: skip
        if x0 is not None:
            x0 = as_point(x0, "x0", self.form0.A.n, self.is_complex)
        if make_preconditioner is not None:
            check_make_preconditioner(make_preconditioner, preconditioner)
            make_preconditioner = self._maker(make_preconditioner)
        if preconditioner is not None:
            preconditioner = self._preconditioner(preconditioner, "preconditioner")

        if side:
            control.route = ("zero_residual",)
        drive(Request(problem, lb, ub, control, method, x0, preconditioner, make_preconditioner))
        if observer is None:
            return self._result(control, side)
        control.finish()
        observer.close(result := self._result(control, side))
        return result


def _without_residuals(problem: Prepared) -> Prepared | None:
    """The problem with Mx = y in place of q1's squares; None if that would cost too much."""
    if (rows := with_zero_residuals(problem.q1, problem.rows)) is None:
        return None
    return Prepared(problem.q0, Form(from_diagonal(np.zeros(problem.q1.A.n)), None, 0.0), rows)
