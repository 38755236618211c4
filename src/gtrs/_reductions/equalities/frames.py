"""Coordinates s on the plane in which one of the two functions is a ball, level + weight |s|^2."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from gtrs._reductions.equalities.plane import Plane
from gtrs._reductions.equalities.projection import LOW_RANK_ROWS, SAME_METRIC
from gtrs._reductions.equalities.rows import DenseRows, SparseRows
from gtrs._validation.memory import memory_limit
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import EPS
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.matrix import Explicit, Matrix

LARGEST_FACTOR = 6000  # the order up to which a Cholesky factor costs under a hundred products
FACTOR_COPIES = 3  # factorising a dense matrix holds this many copies of it at the peak
FACTOR_MARGIN = 16 * EPS  # this times sqrt(n), relative to the diagonal, covers a factor's rounding


class DiagonalFrame:
    """For a diagonal matrix that is a multiple of the plane's own metric."""

    def __init__(self, plane: Plane, weight: float) -> None:
        self.plane, self.weight, self.units = plane, weight, plane.units
        self.rows: DenseRows | SparseRows = plane.rows
        self.is_scaled = bool((self.units != 1).any())
        self.stretch = 1 / float(self.units.min())  # at least |g| / |slope(g)|

    def _on_free(self, g: Array) -> Array:
        return g[self.plane.free] if len(self.plane.fixed) else g

    def step(self, s: Array) -> Array:
        """The change in x."""
        return self.plane.spread(self.units * s if self.is_scaled else s)

    def slope(self, g: Array) -> Array:
        """The transpose of `step`. It may return g itself."""
        return self.units * self._on_free(g) if self.is_scaled else self._on_free(g)

    def size(self, sizes: Array) -> float:
        """The norm in s of a matrix with this bounding diagonal."""
        return float((self._on_free(sizes) * self.units**2).max())

    def floor(self, A: Matrix, sign: int) -> float:
        """A lower bound on the eigenvalues of sign * A in s, which takes no product."""
        if A.is_diagonal and (diagonal := A.diagonal_entries()) is not None:
            return float((sign * self._on_free(diagonal) * self.units**2).min())
        least = A.lowest if sign > 0 else -A.highest
        return least * float(self.units.min() if least > 0 else self.units.max()) ** 2


class CholeskyFrame(DiagonalFrame):
    """For a dense matrix over LL', beside a function that is linear and so needs no iteration."""

    def __init__(self, plane: Plane, L: Array) -> None:
        super().__init__(plane, 1.0)
        assert isinstance(plane.rows, DenseRows)
        self.L, self.stretch = L, math.inf
        F = la.solve_triangular(L, (plane.rows.Q / plane.units).T, lower=True, check_finite=False)
        self.rows = DenseRows(np.ascontiguousarray(F.T), np.ones(len(L)))

    def step(self, s: Array) -> Array:
        return self.plane.spread(la.blas.dtrsv(self.L, s, lower=True, trans=1))

    def slope(self, g: Array) -> Array:
        return np.asarray(la.blas.dtrsv(self.L, self._on_free(g), lower=True))

    def size(self, sizes: Array) -> float:
        """The factor's margin covers the rounding of the only matrix."""
        return 0.0


def is_linear(q: Form) -> bool:
    return not q.squares and q.A.lowest == q.A.highest == 0


def diagonal_frame(plane: Plane, A: Matrix) -> DiagonalFrame | None:
    if not (A.is_diagonal and (diagonal := A.diagonal_entries()) is not None):
        return None
    scaled = diagonal[plane.free] * plane.units**2
    is_ball = scaled.min() > 0 and np.ptp(scaled) <= SAME_METRIC * scaled.max()
    return DiagonalFrame(plane, float(scaled.min())) if is_ball else None


def cholesky_frame(plane: Plane, q: Form) -> CholeskyFrame | None:
    """None unless the matrix is dense, and definite by more than rounding."""
    A, rows, n = q.A, plane.rows, len(plane.free)
    if q.squares or not (isinstance(A, Explicit) and isinstance(A.to_scipy(), np.ndarray)):
        return None
    if not (isinstance(rows, DenseRows) and 0 < len(rows.Q) <= max(LOW_RANK_ROWS, n // 8)):
        return None
    if n > LARGEST_FACTOR or FACTOR_COPIES * 8 * n * n > memory_limit():
        return None
    block = A.to_scipy()[np.ix_(plane.free, plane.free)] if n < A.n else A.to_scipy().copy()
    block.flat[:: n + 1] *= 1 - FACTOR_MARGIN * A.coarseness * math.sqrt(n)
    L, failed = la.lapack.dpotrf(block.T, lower=True, clean=False, overwrite_a=True)
    return None if failed or not np.isfinite(L.diagonal()).all() else CholeskyFrame(plane, L)
