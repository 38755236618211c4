"""Coordinates for a small or dense problem: x = origin + Z z, with z some of x's own entries.

Z and the reduced data are computed in twice the precision and rounded once. So a zero of the
exact reduced problem is a zero, and a sum of squares is one with the matrix M Z.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from gtrs._reductions.equalities.plane import MOST_REFINEMENTS, Plane
from gtrs._reductions.equalities.posed import Curvature, square_like, sum_of_terms
from gtrs._reductions.equalities.rows import DenseRows
from gtrs._reductions.equalities.selection import principal, selected
from gtrs._reductions.equalities.twofold import (
    DATA_ROUNDING,
    TWOFOLD_ROUNDING,
    Twofold,
    exact,
    product,
)
from gtrs._validation.memory import require_memory
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._gate.gate import EPS
from gtrs_ext._matrix.forming import as_explicit
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.matrix import Matrix

DENSE_COPIES = 12  # reducing a matrix holds this many copies of it at the peak


def _solve_for_basic(rows: DenseRows, basic: Array, right: Twofold) -> Twofold:
    """X with E[kept, basic] X = right, by iterative refinement."""
    units, block = rows.units[basic, None], rows.E[rows.kept[:, None], basic]
    factor, pivots, _ = la.lapack.dgetrf(rows.Q[:, basic])  # the pivoted QR made it regular
    X, residual, before = exact(np.zeros(right.high.shape)), right.high, math.inf
    for _ in range(MOST_REFINEMENTS):
        step = la.lapack.dgetrs(factor, pivots, rows.T @ residual)[0]
        X = X.plus(exact(units * step))
        largest = abs(X.high / units).max(axis=0)
        size = float((abs(step).max(axis=0) / np.where(largest > 0, largest, 1)).max())
        if not TWOFOLD_ROUNDING < size < before / 2:
            break
        residual, before = product(-block, X, right).high, size
    X = X._replace(terms=units * largest).flushed(TWOFOLD_ROUNDING / rows.separation)
    return X._replace(terms=abs(X.high))


class Elimination:
    """Solves the rows for some basic variables. Those that are left are the coordinates z."""

    def __init__(self, plane: Plane, first: Curvature, second: Curvature) -> None:
        rows = plane.rows
        assert isinstance(rows, DenseRows)
        rank, free = len(rows.kept), plane.free
        order = la.qr(rows.Q, mode="raw", pivoting=True)[2] if rank else np.arange(len(free))
        self.plane, self.basic, self.left = plane, order[:rank], np.sort(order[rank:])
        self.size = max(len(self.left), 1)  # a single point gets a coordinate that changes nothing
        self.origin = self._with_fixed_variables()
        self.dependence = exact(np.zeros((0, len(self.left))))  # Z's rows for the basic variables
        if rank:
            constant = plane.residual(self.origin).at(plane.others[rows.kept])
            columns = exact(rows.E[rows.kept[:, None], self.left])
            right = Twofold(
                *(-np.column_stack(pair) for pair in zip(columns, constant, strict=True))
            )
            X = _solve_for_basic(rows, self.basic, right._replace(terms=-right.terms))
            self.dependence = X.at(np.s_[:, :-1])
            for target, source in zip(self.origin, X, strict=True):
                target[free[self.basic]] = source[:, -1]
        self.curvatures = self._reduced(first), self._reduced(second)

    def _with_fixed_variables(self) -> Twofold:
        plane = self.plane
        x = exact(np.zeros(plane.n))
        for _ in range(2 if len(plane.fixed) else 0):
            step = np.zeros(plane.n)
            step[plane.fixed] = -plane.residual(x).high[plane.fixing] / plane.pivots
            x = x.plus(exact(step))
        return x

    def _pulled(self, X: Twofold) -> Twofold:
        """Z'X, for a vector or matrix with a row for each free variable."""
        basic, left, (high, low, sizes) = X.at(self.basic), X.at(self.left), self.dependence
        pulled = product(high.T, basic, left._replace(low=left.low + low.T @ basic.high))
        return pulled._replace(terms=left.terms + sizes.T @ basic.terms)

    def _reduced(self, curvature: Curvature) -> Curvature:
        n, plain = len(self.plane.free), curvature.plain
        if not len(self.left):
            squares = [
                square_like(g, ExplicitMap(np.zeros((g.M.rows, 1)))) for g in curvature.squares
            ]
            return sum_of_terms(None if plain is None else [], squares, 1)
        curvature = selected(curvature, self.plane.free)
        parts = None
        if curvature.plain is not None:
            require_memory(DENSE_COPIES * 8 * n * n, f"a dense problem in {n} variables")
            parts = [self._reduced_matrix(curvature.plain)]
        return sum_of_terms(parts, list(map(self._reduced_square, curvature.squares)), self.size)

    def _reduced_matrix(self, A: Matrix) -> Matrix:
        if A.lowest == A.highest == 0:
            return from_diagonal(np.zeros(self.size))
        both = self._pulled(self._pulled(exact(A.toarray())).transposed())
        lower = np.tril(both.flushed(DATA_ROUNDING * A.coarseness).high)
        reduced = as_explicit(lower + np.tril(lower, -1).T)
        reduced.narrow(0.0 if A.lowest >= 0 else -math.inf, 0.0 if A.highest <= 0 else math.inf)
        return reduced

    def _reduced_square(self, gram: Gram) -> Gram:
        M = gram.M.source
        require_memory(DENSE_COPIES * 8 * M.shape[0] * M.shape[1], f"a dense M of shape {M.shape}")
        if not isinstance(M, np.ndarray):
            M = M.toarray() if is_sparse(M) else M @ np.eye(M.shape[1])
        MZ = self._pulled(exact(M.T)).flushed(DATA_ROUNDING * gram.coarseness).high.T
        return square_like(gram, ExplicitMap(np.ascontiguousarray(MZ)))

    def slope(self, slope: Twofold, is_flat: Array | bool) -> Array:
        """Z' slope. Where `is_flat`, what the data's rounding could account for is dropped."""
        if not len(self.left):
            return np.zeros(1)
        level = np.where(is_flat, DATA_ROUNDING, TWOFOLD_ROUNDING)
        return self._pulled(slope.at(self.plane.free)).flushed(level).high

    def _step(self, z: Array) -> Twofold:
        free, z = self.plane.free, z[: len(self.left)]
        step = exact(np.zeros(self.plane.n))
        step.high[free[self.left]], step.terms[free[self.left]] = z, abs(z)
        basic = product(self.dependence.high, exact(z), exact(self.dependence.low @ z))
        for target, source in zip(step, basic, strict=True):
            target[free[self.basic]] = source
        return step

    def point(self, origin: Twofold, z: Array) -> Twofold:
        return origin.plus(self._step(z)).flushed(TWOFOLD_ROUNDING)

    def direction(self, z: Array) -> Array:
        return self._step(z).flushed(EPS * len(z)).high

    def coordinates(self, step: Array) -> Array:
        """The coordinates of the part of a step that lies in the plane."""
        if not len(self.left):
            return np.zeros(1)
        units = self.plane.units
        scaled = step[self.plane.free] / units
        return np.asarray((units * (scaled - self.plane.rows.normal(scaled)))[self.left])

    def preconditioner(self, K: Matrix) -> Matrix:
        """L K L', for the left inverse L of Z that `coordinates` applies."""
        if not len(self.left):
            return from_diagonal(np.ones(1))
        rows, units = self.plane.rows, self.plane.units
        assert isinstance(rows, DenseRows)
        L = np.eye(len(units))[self.left] - (rows.Q * units).T[self.left] @ (rows.Q / units)
        return as_explicit(L @ principal(K, self.plane.free).toarray() @ L.T)
