"""A pair that has been diagonalised once, so that each further bound costs O(n^2)."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from gtrs._stages.exact.whitening import balanced_weight
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._dense.posed import Posed
from gtrs_ext._dense.seminormal import Inverse, correct_and_claim, solve_aside
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal

LEAST_SHIFT = (
    2.0**-10
)  # of the balanced weight: how far from a multiplier the definite one is taken
CLEARANCE = 4.0  # the least eigenvalue of V'A(gamma)V, in multiples of its error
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
        shift = LEAST_SHIFT * balanced_weight(np.sqrt(q0.sizes), np.sqrt(q1.sizes))
        way = 1 if A1.lowest >= 0 else -1 if A1.highest <= 0 else 0  # in which A(gamma) grows
        self.centre = multiplier + way * max(abs(multiplier), shift)
        matrix, definite = A1.toarray(), q0.form.A.toarray()
        definite += self.centre * matrix
        self.values, self.V = la.eigh(
            matrix.T, definite.T, overwrite_a=True, overwrite_b=True, check_finite=False
        )
        # A backward error under diag(margins) is, in these coordinates, under its trace.
        squares = np.einsum("ij,ij->i", self.V, self.V)
        self.errors = [float(q.margins(n) @ squares) for q in (q0, q1)]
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
        error = self.errors[0] + (abs(self.centre) + abs(gamma - self.centre)) * self.errors[1]
        if not values.min() > CLEARANCE * error:
            return False
        inverse, polishes = _Spectral(self.V, values - error), len(z) <= POLISHED_SIZE
        return correct_and_claim(
            self.q0, self.q1, lb, ub, control, self.V @ z, gamma, inverse, polishes
        )
