"""A quadratic as a sum of products of affine maps, the way that a modelling language writes it."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gtrs._model.quadratic import FORMED_GRAM_ENTRIES, Quadratic
from gtrs._validation.numbers import Array
from gtrs_ext._matrix.matrix import DENSE_SHARE

# Two coefficients count as equal within this share: a few roundings of a scalar factor.
SAME = 8 * sys.float_info.epsilon
# A large product is formed unless it may have this many times the entries of its factors.
FILL = 16


class Affine(NamedTuple):
    """x -> matrix x + offset, with a CSR matrix."""

    matrix: Any
    offset: Array

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.matrix @ x + self.offset)

    def equals(self, other: Affine) -> bool:
        return np.array_equal(self.offset, other.offset) and (self.matrix != other.matrix).nnz == 0


class Product(NamedTuple):
    """x -> left(x)' weights right(x), with CSR weights."""

    left: Affine
    weights: Any
    right: Affine

    def formed(self) -> Any:
        """L'WR; or None if that would fill in, as it does when L or R has a dense row."""
        L, W, R = self.left.matrix, self.weights, self.right.matrix
        n, pairs = L.shape[1], W.tocoo()
        work = np.diff(L.indptr)[pairs.row].astype(float) @ np.diff(R.indptr)[pairs.col]
        if min(work, n * n) > max(FILL * (L.nnz + W.nnz + R.nnz), FORMED_GRAM_ENTRIES):
            return None
        return _dense_if_full(L).T @ (_dense_if_full(W) @ _dense_if_full(R))

    def times(self, v: Array) -> Any:
        """The symmetric part of L'WR, times v."""
        L, W, R = self.left.matrix, self.weights, self.right.matrix
        if self.left is self.right:
            image = L @ v
            return L.T @ (W @ image + W.T @ image) / 2
        return (L.T @ (W @ (R @ v)) + R.T @ (W.T @ (L @ v))) / 2


def _dense_if_full(A: Any) -> Any:
    return A.toarray() if A.nnz > DENSE_SHARE * A.shape[0] * A.shape[1] else A


def _total(matrices: list[Any]) -> Any:
    """Added in pairs, so that a model of many small terms does not cost their number squared."""
    half = len(matrices) // 2
    return _total(matrices[:half]) + _total(matrices[half:]) if half else matrices[0]


@dataclass
class Terms:
    """x -> the sum of the products, plus linear'x."""

    linear: Array
    products: list[Product] = field(default_factory=list)

    def value_and_size(self, x: Array) -> tuple[float, float]:
        """The value at x, and the sum of its terms' magnitudes."""
        value, size = self.linear @ x, abs(self.linear) @ abs(x)
        for left, weights, right in self.products:
            value += left(x) @ (weights @ right(x))
            u, v = (abs(side.matrix) @ abs(x) + abs(side.offset) for side in (left, right))
            size += u @ (abs(weights) @ v)
        return float(value), float(size)

    def ratio_to(self, other: Terms) -> float | None:
        """The nonzero t for which these are t times `other`, term by term; else None."""
        if len(self.products) != len(other.products):
            return None
        for p, q in zip(self.products, other.products, strict=True):
            if not (p.left.equals(q.left) and p.right.equals(q.right)):
                return None
            if (p.weights.astype(bool) != q.weights.astype(bool)).nnz:
                return None
        mine, theirs = (
            np.concatenate([terms.linear, *(p.weights.data for p in terms.products)])
            for terms in (self, other)
        )
        pivot = np.argmax(abs(theirs))
        ratio = float(mine[pivot] / theirs[pivot]) if theirs[pivot] else 1.0
        return ratio if ratio and np.allclose(mine, ratio * theirs, rtol=SAME, atol=0) else None

    def quadratic(self, constant: float = 0.0) -> Quadratic:
        """These terms plus a constant. A is an operator if some product is better left unformed."""
        n = len(self.linear)
        slope, formed, unformed = self.linear.copy(), [sp.csr_array((n, n))], []
        for product in self.products:
            left, weights, right = product
            slope += left.matrix.T @ (weights @ right.offset)
            slope += right.matrix.T @ (weights.T @ left.offset)
            constant += float(left.offset @ (weights @ right.offset))
            if (matrix := product.formed()) is None:
                unformed.append(product)
            else:
                formed.append(matrix)
        A = _total(formed)
        A = A / 2 + A.T / 2
        if not unformed:
            return Quadratic(A, slope / 2, constant)

        def times(v: Array) -> Any:
            return sum((product.times(v) for product in unformed), A @ v)

        return Quadratic(LinearOperator((n, n), matvec=times, dtype=float), slope / 2, constant)
