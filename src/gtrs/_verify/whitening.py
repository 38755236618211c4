"""Proves a matrix positive definite when it is too ill-conditioned for floating point.

As in Ogita and Oishi's inverse Cholesky factorisation, A is replaced by T'AT, where T inverts a
shifted factor of A. Each round gains about twelve digits, until the diagonal dominates.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np
import scipy.linalg as la

from gtrs._validation.numbers import Array
from gtrs._verify.cholesky import Inverse
from gtrs._verify.exact import Exact, Unproved, power
from gtrs._verify.forming import EPS
from gtrs._verify.functions import Function
from gtrs._verify.matrices import Matrix

LARGEST_WHITENED = 400  # variables; a round then takes some seconds
QUICKLY_WHITENED = 130  # and up to here, under a tenth of one
KEPT_BITS = 208  # the matrix is cut off this many bits below its diagonal entries
FACTOR_BITS = 32  # T keeps this many bits after the binary point
ROUNDS = 5  # more could not gain anything on KEPT_BITS


def whitened_inverse(function: Function) -> Inverse:
    A, n = function.matrix(), function.n
    steps: list[tuple[Exact, Matrix]] = []
    for _ in range(ROUNDS):
        scales, A = _equilibrated(A)
        floats = (A.integers / (1 << KEPT_BITS)).astype(float)
        try:
            G = la.cholesky(floats + 8 * n * EPS * np.eye(n), lower=True)
        except la.LinAlgError:
            raise Unproved from None
        inverse = la.solve_triangular(G, np.eye(n), lower=True)
        if not np.isfinite(inverse).all():
            raise Unproved
        T = Matrix(np.rint(np.ldexp(inverse, FACTOR_BITS)))
        steps.append((scales, T))
        A = T @ (T @ A).transposed()
        diagonal = A.integers.diagonal()
        margin = (2 * diagonal - abs(A.integers).sum(axis=1)).min()
        if 2 * margin > diagonal.max() > 0:
            return _inverse(steps, margin * A.unit, *A.normalised())
    raise Unproved


def _equilibrated(A: Exact) -> tuple[Exact, Exact]:
    """Powers of two s, and a matrix of short entries and even diagonal that is at most sAs."""
    diagonal = A.integers.diagonal()
    if diagonal.min() <= 0:
        raise Unproved
    halves = np.array([entry.bit_length() // 2 for entry in diagonal], object)
    integers = (A.integers << KEPT_BITS) >> np.add.outer(halves, halves)
    integers[np.diag_indices(len(A))] -= len(A)  # each entry was cut by less than 1
    cut = Exact(integers, A.unit * power(-KEPT_BITS))
    if cut.bits() > KEPT_BITS + 2:  # an entry outweighs the diagonal
        raise Unproved
    return Exact(1 << (halves.max() - halves), power(-halves.max())), cut


def _inverse(
    steps: list[tuple[Exact, Matrix]], margin: Fraction, floats: Array, scale: Fraction
) -> Inverse:
    """With F the product of the steps, FAF' is at least margin I, and is near scale * floats."""
    factor = la.cho_factor(floats)

    def forward(r: Exact) -> Exact:
        for scales, T in steps:
            r = T @ (r * scales)
        return r

    def solve(r: Exact) -> Exact:
        v = forward(r).mapped(lambda v: la.cho_solve(factor, v)) * (1 / scale)
        for scales, T in reversed(steps):
            v = (T.T @ v) * scales
        return v

    def bound(r: Exact) -> Fraction:
        image = forward(r)
        return image.dot(image) / margin

    return Inverse(solve, bound)
