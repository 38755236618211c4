"""A pair that has been diagonalised once, so that each further bound costs O(n^2)."""

from __future__ import annotations

import contextlib
import math

import numpy as np
import scipy.linalg as la

from gtrs._engines.least_squares.engine import written_out
from gtrs._engines.least_squares.whitening import balancing_weights
from gtrs._model.request import Prepared, Request
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._dense.run import HAND_OVER_SIZE
from gtrs_ext._dense.seminormal import Inverse, correct_and_prove, solve_aside
from gtrs_ext._gate.posed import Posed
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal

# Of the balanced weight: how far from a multiplier the definite one is taken.
LEAST_SHIFT = 2.0**-10
CLEARANCE = 4.0  # the least that an entry of V'A(gamma)V may be, in multiples of its error
POLISHED_SIZE = 40  # up to here a single solve polishes x, and so these do
FORESIGHT = 4  # who has solved k times is expected to solve this many times k more


class _Spectral(Inverse):
    def __init__(self, V: Array, values: Array) -> None:
        self.V, self.values = V, values

    def times(self, v: Array) -> Array:
        return np.asarray(self.V @ (v @ self.V / self.values))


class Diagonalised:
    """V'A(centre)V = I and V'A1V = diag(values). It raises LinAlgError if it finds no such V."""

    def __init__(self, q0: Posed, q1: Posed, multiplier: float) -> None:
        """`multiplier` is that of an earlier solve, so A(multiplier) is semidefinite."""
        self.q0, self.q1, A1, n = q0, q1, q1.form.A, q0.form.A.n
        shift = LEAST_SHIFT * balancing_weights(np.sqrt(q0.sizes), np.sqrt(q1.sizes))[0]
        way = 1 if A1.lowest >= 0 else -1 if A1.highest <= 0 else 0  # in which A(gamma) grows
        self.centre = multiplier + way * max(abs(multiplier), shift)
        matrix, definite = A1.toarray(), q0.form.A.toarray()
        definite += self.centre * matrix
        self.values, self.V = la.eigh(
            matrix.T, definite.T, overwrite_a=True, overwrite_b=True, check_finite=False
        )
        # An error under diag(m) is, in these coordinates, under diag(c) sum(c), for c^2 = m'V^2.
        # The reduction to standard form errs in A1 by max|values| times the errors of A(centre).
        # That sum already lets all columns err together, so m need only allow for a random walk.
        squares = np.array([q0.margins(n**0.5), q1.margins(n**0.5)]) @ (self.V * self.V)
        c0, c1, both = np.sqrt([*squares, squares[0] + abs(self.centre) * squares[1]])
        self.error = c0 * c0.sum() + abs(self.centre) * c1 * c1.sum()  # at the centre
        self.error_slope = c1 * c1.sum() + abs(self.values).max() * both * both.sum()
        self.base = 1 - self.centre * self.values
        slopes = [q.form.b @ self.V for q in (q0, q1)]
        if not np.isfinite([self.base, self.values, *slopes]).all():
            raise la.LinAlgError("the diagonalised pair overflows")
        self.forms = [
            Form(from_diagonal(diagonal), b, q.form.c)
            for q, diagonal, b in zip((q0, q1), (self.base, self.values), slopes, strict=True)
        ]

    def solve(self, lb: float, ub: float, control: Control) -> bool:
        """Report a minimum, or return False if this is not accurate enough for these bounds."""
        run = solve_aside(self.forms[0], self.forms[1], lb, ub, control, control.rtol, control.atol)
        z, gamma = run.evidence.x, run.evidence.multiplier
        if z is None or not math.isfinite(gamma):
            return False
        values = self.base + gamma * self.values
        error = self.error + abs(gamma - self.centre) * self.error_slope
        if not (values > CLEARANCE * error).all():
            return False
        inverse, polishes = _Spectral(self.V, values - error), len(z) <= POLISHED_SIZE
        return correct_and_prove(
            self.q0, self.q1, lb, ub, control, self.V @ z, gamma, inverse, polishes
        )


class Account:
    """The time that a diagonalised pair would have saved so far, and the pair once it is made.

    Times are rough, and in nanoseconds. No clock is read, so that a choice repeats.
    """

    def __init__(self, problem: Prepared) -> None:
        n, product = problem.q0.A.n, problem.q0.A.work + problem.q1.A.work
        self.saving, self.multiplier = 0.0, math.nan
        self.pair: Diagonalised | None = None
        self.price = 6e5 + n * n * (200 + 0.3 * n)
        self.diagonalised_time = 1e5 + 2 * (product + n * n)
        self.dense_time = 8e4 + n * n * (100 + 0.2 * n)
        self.product_time = 5e4 + product / 2
        # An iteration factorises a dense pair once a solve, unless it has a ball's Krylov basis.
        is_factorised = not problem.q1.A.is_diagonal and product >= n * n / 2
        self.factor_time = is_factorised * n**3 / 50

    def enter(self, route: str, products: int, multiplier: float) -> None:
        """Take in a solve that has ended in a claim."""
        if not math.isfinite(multiplier):
            return
        self.multiplier, spent = multiplier, products * self.product_time
        if route == "subspace":
            spent += self.factor_time
        elif route not in ("diagonalised", "row_space"):
            spent += self.dense_time
        self.saving += max(spent - self.diagonalised_time, 0.0) * (route != "diagonalised")


def is_earned(request: Request) -> bool:
    problem = request.problem
    if problem.latest is None or request.method == "subspace" or not problem.hands_over:
        return False
    A0, A1 = problem.q0.A, problem.q1.A
    if A0.n > HAND_OVER_SIZE or (A0.is_diagonal and A1.is_diagonal):
        return False
    account = problem.keep(Account)
    account.enter(*problem.latest)
    problem.latest = "diagonalised", 0, account.multiplier  # so that it is entered only once
    return FORESIGHT * account.saving >= account.price


def solve(request: Request) -> None:
    account = request.problem.keep(Account)
    with np.errstate(all="ignore"), contextlib.suppress(la.LinAlgError):
        account.pair = account.pair or Diagonalised(*written_out(request), account.multiplier)
        if account.pair.solve(request.lb, request.ub, request.control):
            return
    account.pair, account.saving = None, 0.0  # another diagonalisation must be earned anew
