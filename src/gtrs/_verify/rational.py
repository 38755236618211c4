"""Bareiss's elimination in integers, which decides small singular problems."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from gtrs._validation.numbers import Array
from gtrs._verify.exact import Exact, Unproved
from gtrs._verify.functions import Function, Rows
from gtrs._verify.matrices import as_array

LARGEST_ELIMINATED = 128  # variables
MOST_WORK = 1e12  # about a second


def _reduced(integers: Array, pivots: int) -> Array:
    """A copy without common factor, unless so many pivots would make its entries too long."""
    integers = integers // (math.gcd(*integers.flat) or 1)
    if integers.size * pivots**3 * Exact(integers).bits() ** 2 > MOST_WORK:
        raise Unproved
    return integers


def null_basis(integers: Array) -> tuple[list[int], Array]:
    """The columns that depend on earlier ones, and for each a null vector as a column.

    Each of those vectors is zero at the other dependent columns.
    """
    A, n = _reduced(integers, min(integers.shape)), integers.shape[1]
    pivots: list[int] = []
    previous = 1
    for column in range(n):
        k = len(pivots)
        if len(below := np.flatnonzero(A[k:, column])):
            A[[k, k + below[0]]] = A[[k + below[0], k]]
            row = A[k].copy()
            A = (row[column] * A - np.outer(A[:, column], row)) // previous
            A[k], previous = row, row[column]
            pivots.append(column)
    free = [column for column in range(n) if column not in pivots]
    basis = np.zeros((n, len(free)), object)
    basis[pivots] = -A[: len(pivots), free]
    basis[free, range(len(free))] = previous
    return free, basis


def minimiser(function: Function, rows: Rows) -> Exact:
    """A point at which the function is least on the rows' plane, exactly."""
    n = function.n
    # The rows [A b], stacked on [b' 0], are the function's matrix in the variables [x; 1].
    top = Exact.joined([function.matrix(), function.at(Exact.zeros(n))[1][None]]).transposed()
    H = np.vstack([top.integers, np.append(top.integers[:, n], 0)])
    basis = np.eye(n + 1, dtype=int).astype(object)
    if rows.size:
        columns = [Exact.of(as_array(rows.A.floats).T), rows.b[None] * Fraction(-1)]
        free, basis = null_basis(Exact.joined(columns).integers.T)
        if n not in free:
            raise Unproved
        H = basis.T @ H @ basis
    H, size, previous = _reduced(H, len(H)), len(H), 1
    for k in range(size - 1):
        pivot, row = H[k, k], H[k, k + 1 :]
        if pivot < 0 or (pivot == 0 and np.count_nonzero(row)):  # there is no minimum
            raise Unproved
        if pivot:
            H[k + 1 :, k + 1 :] = (pivot * H[k + 1 :, k + 1 :] - np.outer(row, row)) // previous
            previous = pivot
    # By Cramer's rule, the last pivot is a common denominator of the solution.
    z = np.zeros(size, object)
    z[-1] = previous
    for k in reversed(range(size - 1)):
        z[k] = -H[k, k + 1 :].dot(z[k + 1 :]) // H[k, k] if H[k, k] else 0
    z = basis @ z
    return Exact(z[:n]) * Fraction(1, z[n])
