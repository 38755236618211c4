"""Compiled routes for small problems whose A(gamma) is clearly definite, which most are."""

from __future__ import annotations

import numpy as np

from gtrs._engines.least_squares.engine import fits, written_out
from gtrs._engines.room import may_hand_over
from gtrs._model.request import Prepared, Request
from gtrs._validation.numbers import Array
from gtrs_ext._dense.convex_fit import solve_convex_fit
from gtrs_ext._dense.householder import solve_on_rows
from gtrs_ext._matrix.matrix import Explicit

FACTORISED_SIZE = 256  # variables, up to which a dense fit's factorisations beat an iteration
# Up to this many variables, and this many that the rows leave free, eliminating beats projecting.
HOUSEHOLDER_SIZE, FREE_SIZE = 256, 128


def _is_explicit(problem: Prepared) -> bool:
    return isinstance(problem.q0.A, Explicit) and isinstance(problem.q1.A, Explicit)


def is_convex_fit(request: Request) -> bool:
    problem = request.problem
    q0, q1 = problem.q0, problem.q1
    if not (q0.squares or q1.squares) or (q0.A.is_diagonal and q1.A.is_diagonal):
        return False
    return q0.A.lowest >= 0 <= q1.A.lowest and _is_explicit(problem) and fits(request)


def _is_dense_fit(request: Request) -> bool:
    A0, A1 = request.problem.q0.A, request.problem.q1.A
    return max(A0.work, A1.work) >= A0.n * A0.n / 2 and is_convex_fit(request)


def is_small_dense_fit(request: Request) -> bool:
    is_small = request.problem.q0.A.n <= FACTORISED_SIZE and request.method == "auto"
    return is_small and _is_dense_fit(request)


def fit_takes_over(request: Request) -> bool:
    return _is_dense_fit(request) and may_hand_over(request) and not is_small_dense_fit(request)


def solve_fit(request: Request) -> None:
    solve_convex_fit(*written_out(request), request.lb, request.ub, request.control)


def has_few_free(request: Request) -> bool:
    problem = request.problem
    assert problem.rows is not None
    m, n = problem.rows.A.shape
    is_small = n <= HOUSEHOLDER_SIZE and 0 < n - m <= FREE_SIZE
    return is_small and request.method in ("auto", "dense") and _is_explicit(problem)


def rows_as_array(problem: Prepared) -> Array:
    assert problem.rows is not None
    E = problem.rows.A
    return np.ascontiguousarray(E if isinstance(E, np.ndarray) else E.toarray())


def solve_eliminated(request: Request) -> None:
    problem = request.problem
    assert problem.rows is not None
    E, e = problem.share(rows_as_array), problem.rows.b
    solve_on_rows(*written_out(request), E, e, request.lb, request.ub, request.control)
