"""A pair that has been diagonalised once, so that each further bound costs O(n^2)."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from gtrs._stages.exact.whitening import balancing_weights
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._dense.posed import Posed
from gtrs_ext._dense.seminormal import Inverse, correct_and_claim, solve_aside
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal

# Of the balanced weight: how far from a multiplier the definite one is taken.
LEAST_SHIFT = 2.0**-10
CLEARANCE = 4.0  # the least that an entry of V'A(gamma)V may be, in multiples of its error
POLISHED_SIZE = 40  # up to here a single solve polishes x, and so these do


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
        """Conclude `control`, or return False if this is not accurate enough for these bounds."""
        run = solve_aside(self.forms[0], self.forms[1], lb, ub, control, control.rtol, control.atol)
        z, gamma = run.best.x, run.best.multiplier
        if z is None or not math.isfinite(gamma):
            return False
        values = self.base + gamma * self.values
        error = self.error + abs(gamma - self.centre) * self.error_slope
        if not (values > CLEARANCE * error).all():
            return False
        inverse, polishes = _Spectral(self.V, values - error), len(z) <= POLISHED_SIZE
        return correct_and_claim(
            self.q0, self.q1, lb, ub, control, self.V @ z, gamma, inverse, polishes
        )
