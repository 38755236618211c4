"""A diagonal or sparse D plus sums of squares with few dense rows in all, by Woodbury's identity.

With the stacked rows scaled to U, and W their weights, A = D^1/2 (I + U'WU) D^1/2. For UU' = RR',

    (I + U'WU)^-1 = I - U' R^-T (I - (I + R'WR)^-1) R^-1 U,

and A is positive definite exactly if I + R'WR is. It needs a positive definite D.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.typing import NDArray

from gtrs_ext._matrix.forming import DENSE_WORK
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.matrix import Explicit, Matrix
from gtrs_ext._matrix.projected import Projected

Array = NDArray[np.float64]

# A solve's error, relative to that of a stable one, grows with the spread of the eigenvalues of
# I + R'WR and 1. Up to this spread it stays far inside the margin that a certificate leaves.
WIDEST_SPREAD = 1e11
LARGEST_ERROR = 0.01  # the relative error that a solve may have, where rows are nearly dependent
FORMED_ORDER = 4096  # up to this order a sum can be formed, which needs no definite D
CALL_WORK = 2e4  # NumPy's overhead for a solve, in stored entries; a factorisation has 20 times it


def _is_low_rank(part: Matrix) -> bool:
    return isinstance(part, Gram) and isinstance(part.M.source, np.ndarray)


def fits(A0: Matrix, A1: Matrix) -> bool:
    parts = A0.parts() + A1.parts()
    return all(p.is_diagonal or _is_low_rank(p) for p in parts) and any(map(_is_low_rank, parts))


def sparse_parts(A0: Matrix, A1: Matrix) -> list[list[Matrix]] | None:
    """The sparse parts of each matrix, if their factor is to be updated by the other parts."""
    is_projected = isinstance(A0, Projected) or isinstance(A1, Projected)
    if fits(A0, A1) or not (is_projected or A0.n > FORMED_ORDER):
        return None
    parts = A0.parts() + A1.parts()
    is_dense = any(isinstance(p, Explicit) and isinstance(p.to_scipy(), np.ndarray) for p in parts)
    if is_dense or not any(map(_is_low_rank, parts)):
        return None
    kept = [[part for part in A.parts() if not _is_low_rank(part)] for A in (A0, A1)]
    return [each or [from_diagonal(np.zeros(A0.n))] for each in kept]


class Woodbury:
    """The back end for a pair of matrices that passes `fits`."""

    def __init__(self, A0: Matrix, A1: Matrix) -> None:
        self.n = A0.n
        self.parts = [(i, part) for i, A in enumerate((A0, A1)) for part in A.parts()]
        self.grams = [
            (i, part) for i, part in self.parts if isinstance(part, Gram) and _is_low_rank(part)
        ]
        k = sum(gram.M.rows for _, gram in self.grams)
        self.cost = DENSE_WORK * k * k * (self.n / 2 + 20 * k) + k * self.n + 20 * CALL_WORK
        self.work = k * self.n + k * k + CALL_WORK
        self.size = 8.0 * k * (self.n + 6 * k)
        self.scaled = self.root = np.empty(0)  # U D^-1/2 and D^-1/2
        self.axes = self.shares = np.empty(0)  # the core is axes diag(shares) axes'

    def _weights(self, weights: tuple[float, float]) -> Any:
        blocks = [
            weights[i] * g.factor * (np.eye(g.M.rows) if g.W is None else g.W.toarray())
            for i, g in self.grams
        ]
        return la.block_diag(*blocks)

    def factorise(self, weight0: float, weight1: float, shifts: Array) -> bool:
        diagonal = shifts.copy()
        for i, part in self.parts:
            if not isinstance(part, Gram):
                diagonal += (weight0, weight1)[i] * part.diagonal_entries()  # type: ignore[operator]
        if not diagonal.min() > 0:
            return False
        self.root = diagonal**-0.5
        if not self.scaled.size:
            self.scaled = np.empty((sum(gram.M.rows for _, gram in self.grams), self.n))
        first = 0
        for _, gram in self.grams:
            scales = self.root if gram.units is None else self.root * gram.units
            np.multiply(gram.M.source, scales, out=self.scaled[first : first + gram.M.rows])
            first += gram.M.rows
        with np.errstate(all="ignore"):
            return self._factorise_core(self.scaled @ self.scaled.T, (weight0, weight1))

    def _factorise_core(self, products: Array, weights: tuple[float, float]) -> bool:
        if not np.isfinite(products).all():
            return False
        lengths = np.sqrt(products.diagonal())
        lengths[lengths == 0] = 1
        values, vectors = la.eigh(products / lengths / lengths[:, None], check_finite=False)
        lost = len(values) * sys.float_info.epsilon * values[-1]
        kept = values > lost
        R = lengths[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        inverse = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]  # R^-T
        W = self._weights(weights)
        lifts, rotation = la.eigh(R.T @ W @ R, check_finite=False) if kept.any() else (lengths, R)
        largest = max(np.abs(W * lengths * lengths[:, None]).sum(axis=1).max() * values[-1], 1)
        if not kept.any() or not largest < WIDEST_SPREAD * min(1 + lifts[0], 1):
            return False
        self.axes, self.shares = inverse @ rotation, lifts / (1 + lifts)
        cancelled = (np.abs(self.axes * self.shares) * lengths[:, None]).max()  # by dependent rows
        return bool(sys.float_info.epsilon * cancelled * max(1 + lifts[-1], 1) < LARGEST_ERROR)

    def _correction(self, v: Array) -> Array:
        """The core stays in factors: formed, it would square the cancellation."""
        return np.asarray((self.axes @ (self.shares * (self.scaled @ v @ self.axes))) @ self.scaled)

    def solve(self, v: Array) -> Array:
        v *= self.root
        v -= self._correction(v)
        v *= self.root
        return v


class Updated(Woodbury):
    """The back end for matrices with `sparse_parts`, given a Factor for those."""

    def __init__(self, A0: Matrix, A1: Matrix, base: Any) -> None:
        super().__init__(A0, A1)
        self.base, k = base, sum(gram.M.rows for _, gram in self.grams)
        self.cost += base.cost + k * base.work
        self.work += base.work
        self.size = 2 * self.size + base.size

    def factorise(self, weight0: float, weight1: float, shifts: Array) -> bool:
        if not self.base.factorise(weight0, weight1, shifts):
            return False
        rows = np.vstack([g.M.source * (1 if g.units is None else g.units) for _, g in self.grams])
        self.scaled = np.array([self.base.times(row) for row in rows])  # here U D^-1
        with np.errstate(all="ignore"):
            products = rows @ self.scaled.T
            return self._factorise_core(products / 2 + products.T / 2, (weight0, weight1))

    def solve(self, v: Array) -> Array:
        return np.asarray(self.base.times(v) - self._correction(v))
