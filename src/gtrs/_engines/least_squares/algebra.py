"""Dense linear algebra that stays accurate at any scale and any condition."""

from __future__ import annotations

import math
import sys
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import EPS

# A vector t is null if |Mt| is under this share of the length of its terms, M_j t_j. That covers
# the rounding of M's entries and of Householder's QR, and is a quarter of what is promised.
NULL_LEVEL = 16 * EPS


def column_lengths(M: Array) -> Array:
    """The length of each column, without overflow or underflow."""
    largest = abs(M).max(axis=0, initial=0.0)
    scaled = M / nonzero(largest)
    return np.asarray(largest * np.sqrt(np.einsum("ij,ij->j", scaled, scaled)))


def nonzero(sizes: Array) -> Array:
    """The sizes with 1 in place of 0, for use as divisors."""
    return np.where(sizes > 0, sizes, 1.0)


def power_of_two(sizes: Array) -> Array:
    """The next one up, and 1 for 0."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _leading_bits(M: Array, axis: int, bits: int) -> Array:
    unit = np.ldexp(power_of_two(abs(M).max(axis=axis, keepdims=True)), -bits)
    return np.asarray(np.rint(M / nonzero(unit)) * unit)


def precise_product(M: Array, T: Array) -> Array:
    """MT, with about a millionth of the usual error before it is rounded.

    Both are split so that their leading parts multiply without error: K. Ozaki, T. Ogita, S. Oishi
    and S. Rump, Numerical Algorithms 59 (2012).
    """
    largest = abs(M).max(axis=0)
    scale = power_of_two(largest)
    M, T = M / scale, T * np.where(largest > 0, scale, 0.0)[:, None]
    bits = (sys.float_info.mant_dig - math.ceil(math.log2(len(T)))) // 2
    M_high, T_high = _leading_bits(M, 1, bits), _leading_bits(T, 0, bits)
    return np.asarray(M_high @ T_high + (M_high @ (T - T_high) + (M - M_high) @ T))


def triangle(M: Array) -> Array:
    """The R of M = QR, with no more rows than columns."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def inverse_triangle(R: Array) -> Array:
    """An X with RX = I to rounding, for a regular upper triangle. dtrtri has only XR = I."""
    return np.asarray(la.blas.dtrsm(1.0, R, np.eye(len(R)))) if R.size else R


def rounded_sum(x: Array, step: Array, rows: Array) -> Array:
    """x + step, rounded so that `rows` see little of the error.

    Entries are rounded in turn, the coarsest first, and those that remain make up for each error.
    That is the nearest-plane method of L. Babai, Combinatorica 6 (1986).
    """
    order = np.argsort(column_lengths(rows) * abs(x + step))
    sizes = nonzero(column_lengths(rows))[order]
    # The rows of EPS keep R invertible.
    R = triangle(np.vstack([rows[:, order] / sizes, EPS * np.eye(len(x))])) * sizes
    total, errors = np.empty_like(x), np.zeros(len(x))
    for i, j in reversed(list(enumerate(order))):
        total[j] = x[j] + (step[j] - R[i] @ errors / R[i, i])
        errors[i] = total[j] - x[j] - step[j]
    return total


def is_definite(A: Array) -> bool:
    return bool(np.isfinite(A).all() and la.lapack.dpotrf(A)[1] == 0)


class Rank(NamedTuple):
    """The rank of a matrix M, whose columns have been scaled to lengths of at most 1."""

    whitening: Array  # M times this has orthonormal columns
    null: Array  # and times this, is rounding errors
    independent: Array  # the indices of the columns that `whitening` uses


def reveal_rank(M: Array) -> Rank:
    """Find the rank by a QR factorisation with column pivoting."""
    n = M.shape[1]
    R: Array = np.zeros((0, n))
    order: Array = np.arange(n)
    if M.size:
        R, order = la.qr(M, mode="r", pivoting=True, check_finite=False)
    rank = _leading(abs(R.diagonal()) > NULL_LEVEL)
    inverse = inverse_triangle(R[:rank, :rank])
    rank = _leading(column_lengths(inverse) < 1 / NULL_LEVEL)
    whitening, null = np.zeros((n, rank)), np.zeros((n, n - rank))
    whitening[order[:rank]] = inverse[:rank, :rank]
    null[order[rank:], np.arange(n - rank)] = 1
    if 0 < rank < n:
        null[order[:rank]] = -la.solve_triangular(
            R[:rank, :rank], R[:rank, rank:], check_finite=False
        )
    return Rank(whitening, null, np.sort(order[:rank]))


def _leading(holds: Array) -> int:
    """The number of true entries before the first false one."""
    return len(holds) if holds.all() else int(holds.argmin())
