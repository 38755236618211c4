"""Solves for the Newton step of the augmented Lagrangian.

The matrix is 2 (weight A0 + gamma A1) + diag(d) + C' diag(w) C + sigma g g'. Conjugate gradients
solve with it, preconditioned by a Cholesky factor of as much of it as can be afforded. Long rows
stay out of a sparse factor, and enter by Woodbury's identity.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from gtrs._inequalities.function import ROUNDING
from gtrs._inequalities.problem import Problem
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._factor.fill import column_counts
from gtrs_ext._factor.sparse import minimum_degree
from gtrs_ext._matrix.forming import price, written_out
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.matrix import Matrix

SMALL_SIZE = 256  # up to this many variables everything is written out, operators too
DENSE_SIZE = 4096  # up to this many a dense factor is taken if the sparse one would be no cheaper
MOST_ENTRIES = 2**24  # in a factor, or in an M'M that is formed
LONG_ROW = 8  # a row is long if its outer product has this many entries for each variable
NARROW_BAND = 32  # a band up to this width is factorised at once, and a wider one only if needed
WIDE_BAND = 200  # beyond this width, a general sparse factor is faster
STEP_RTOL = 1e-4  # of the preconditioned residual
SLOW_STEPS = 60  # a solve that takes more conjugate gradient steps asks for a better factor
MOST_STEPS = 1000
SHIFT_GROWTH = 100.0  # of the shift that makes a matrix definite
WOODBURY_FLOOR = 1e-12  # the least diagonal, beside the long rows', at which the identity is stable

Solve = Callable[[Array], Array]
Factorise = Callable[[Any], Solve | None]  # None if the matrix is not definite


class Curvature(NamedTuple):
    """A matrix as entries + rows' diag(weights) rows, and the diagonal of whatever that omits."""

    entries: Any
    rows: Array
    weights: Array
    rest: Array


def _curvature(A: Matrix) -> Curvature:
    n = A.n
    entries: Any = A.toarray() if n <= SMALL_SIZE else sp.csr_array((n, n))
    rows, weights, rest = [np.zeros((0, n))], [np.zeros(0)], np.zeros(n)
    for part in A.parts() if n > SMALL_SIZE else ():
        is_plain = isinstance(part, Gram) and (part.W is None or part.W.is_diagonal)
        if is_plain and isinstance(part, Gram) and isinstance(part.M.source, np.ndarray):
            diagonal: Any = 1.0 if part.W is None else part.W.diagonal_entries()
            rows.append(part.M.source)
            weights.append(np.full(part.M.rows, part.factor) * diagonal)
        elif price(part).entries <= max(MOST_ENTRIES, part.work):
            entries = entries + written_out([part]).to_scipy()
        else:
            rest += part.norm if (diagonal := part.diagonal_entries()) is None else abs(diagonal)
    return Curvature(entries, np.vstack(rows), np.concatenate(weights), rest)


def _dense(K: Any) -> Solve | None:
    factor, failed = lapack.dpotrf(K.toarray() if is_sparse(K) else K.T, lower=True, clean=False)
    return None if failed else lambda v: lapack.dpotrs(factor, v, lower=True)[0]


def _diagonal(K: Any) -> Solve | None:
    diagonal = K.diagonal()
    return (lambda v: (v.T / diagonal).T) if diagonal.min() > 0 else None


def _general(K: Any) -> Solve | None:
    options: Any = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    try:
        factor = splu(sp.csc_matrix(K), "MMD_AT_PLUS_A", **options)
    except RuntimeError:  # a pivot is exactly 0
        return None
    return factor.solve if factor.U.diagonal().min() > 0 else None


def _banded(order: Array, width: int) -> Factorise:
    place = np.argsort(order)

    def factorise(K: Any) -> Solve | None:
        K = K.tocoo()
        row, column = place[K.row], place[K.col]
        is_lower = row >= column
        band = np.zeros((len(order), width + 1))
        band[column[is_lower], (row - column)[is_lower]] = K.data[is_lower]
        factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        return None if failed else lambda v: lapack.dpbtrs(factor, v[order], lower=True)[0][place]

    return factorise


def _choose(pattern: Any, is_needed: bool) -> Factorise | None:
    """The factorisation for a sparse pattern, or None if it costs too much."""
    n, pattern = pattern.shape[0], sp.csr_array(pattern + sp.eye_array(pattern.shape[0]))
    if pattern.nnz == n:
        return _diagonal
    entries = pattern.tocoo()
    orders = [np.arange(n), reverse_cuthill_mckee(pattern, symmetric_mode=True)]
    widths = [int((p[entries.row] - p[entries.col]).max()) for p in map(np.argsort, orders)]
    width = min(widths)
    if width <= (WIDE_BAND if is_needed else NARROW_BAND) and n * width <= MOST_ENTRIES:
        return _banded(orders[widths.index(width)], width)
    if not is_needed:
        return None
    fill = pattern.nnz
    if fill <= n * n / NARROW_BAND:
        fill = column_counts(pattern.indices, pattern.indptr, minimum_degree(pattern)).sum()
    if n <= DENSE_SIZE and fill > n * n / NARROW_BAND:
        return _dense
    return _general if fill <= MOST_ENTRIES / 4 else None


def _scaled(rows: Any, factors: Array) -> Any:
    if not is_sparse(rows):
        return rows * factors[:, None]
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sp.csr_array((data, rows.indices, rows.indptr), rows.shape)


class Newton:
    """What the steps of one problem share: the entries, the ordering and the kind of factor."""

    def __init__(self, problem: Problem) -> None:
        self.matrices, self.sides = (problem.q0.A, problem.q1.A), problem.sides
        self.parts = [_curvature(A) for A in self.matrices]
        C, n = self.sides.C, self.sides.n
        lengths = np.diff(C.indptr) if is_sparse(C) else np.count_nonzero(C, axis=1)
        is_long = lengths.astype(float) ** 2 > LONG_ROW * n
        long_rows = is_long.sum() + sum(len(part.rows) for part in self.parts)
        has_array = not all(is_sparse(part.entries) for part in self.parts)
        self.is_dense = has_array or (n <= DENSE_SIZE and long_rows > n / 4)
        self.products = 0
        if not self.is_dense:
            self.long, self.short = np.flatnonzero(is_long), np.flatnonzero(~is_long)
            self.short_rows = sp.csr_array(C[self.short])
            self.short_columns = self.short_rows.T.tocsr()
            self._plan(False)

    def _plan(self, is_needed: bool) -> None:
        """Factorise everything, or else the short rows alone, or else nothing but the diagonal."""
        rows = abs(self.short_columns) @ abs(self.short_rows)
        whole = _choose(rows + sum(abs(part.entries) for part in self.parts), is_needed)
        self.has_entries, self.is_final = whole is not None, is_needed or whole is not None
        self.factorise = whole or _choose(rows, is_needed) or _diagonal

    def _preconditioner(
        self, weights: tuple[float, float], shifts: Array, w: Array, lift: Array
    ) -> tuple[Solve, bool]:
        """An approximate inverse, and whether it is the inverse. `lift` is the root of sigma g."""
        C, n = self.sides.C, self.sides.n
        pairs = [(2 * t, part) for t, part in zip(weights, self.parts, strict=True) if t]
        blocks = [lift[None]]
        for t, part in pairs:
            if len(part.rows):
                blocks.append(_scaled(part.rows, np.sqrt(np.maximum(t * part.weights, 0))))
            shifts = shifts + abs(t) * part.rest
        long = w.nonzero()[0] if self.is_dense else self.long[w[self.long] > 0]
        active = _scaled(C[long], np.sqrt(w[long])) if len(long) else None
        K: Any
        if self.is_dense:
            U = np.vstack(blocks)
            K = U.T @ U
            if active is not None:
                K += active.T @ active
            for t, part in pairs:
                K += t * part.entries
            solve, is_exact = _definite(_dense, K, shifts)
            return solve, is_exact and n <= SMALL_SIZE

        K = self.short_columns @ _scaled(self.short_rows, w[self.short])
        for t, part in pairs:
            if self.has_entries:
                K = K + t * part.entries
            else:
                shifts = shifts + abs(t * part.entries.diagonal())
        if active is not None and len(long) * n <= MOST_ENTRIES:
            blocks.append(active.toarray() if is_sparse(active) else active)
        elif active is not None:
            shifts = shifts + (active * active).sum(axis=0)
        U = np.vstack(blocks)
        base = _definite(self.factorise, K, shifts + WOODBURY_FLOOR * (U * U).sum(axis=0))[0]
        images = base(U.T)
        core = _definite(_dense, U @ images, np.ones(len(U)))[0]
        return lambda v: (z := base(v)) - images @ core(U @ z), False

    def step(
        self, weights: tuple[float, float], shifts: Array, w: Array, lift: Array, r: Array
    ) -> Array:
        """A direction of descent for the gradient r: Newton's, or one of negative curvature."""
        precondition, is_exact = self._preconditioner(weights, shifts, w, lift)
        p = precondition(-r)
        if is_exact:
            return p
        sides, residual, d = self.sides, -r, np.zeros(len(r))
        size = first = float(residual @ p)
        if not size > 0:
            return np.asarray(-r / shifts)
        is_final = self.is_dense or self.is_final
        for _ in range(MOST_STEPS if is_final else SLOW_STEPS):
            image = shifts * p + lift * (lift @ p)
            if sides.m:
                image += sides.transposed @ (w * (sides.C @ p))
            for t, A in zip(weights, self.matrices, strict=True):
                if t:
                    image += 2 * t * A.times(p)
            self.products += 1
            curvature = float(p @ image)
            if not curvature > 0:
                return p
            d += size / curvature * p
            residual -= size / curvature * image
            z = precondition(residual)
            size, before = float(residual @ z), size
            if not size > STEP_RTOL**2 * first:
                return d
            p = z + size / before * p
        if not is_final:
            self._plan(True)
        return d


def _definite(factorise: Factorise, K: Any, shifts: Array) -> tuple[Solve, bool]:
    """A solve with K + diag(shifts), shifted further if need be, and whether it needed no more."""
    diagonal = K.diagonal() + shifts
    sizes, extra = abs(diagonal) + shifts, 0.0
    while extra < math.inf:
        if is_sparse(K):
            shifted = K + sp.diags_array(shifts + extra * sizes, format="csr")
        else:
            shifted = K
            shifted.flat[:: len(shifts) + 1] = diagonal + extra * sizes
        if (solve := factorise(shifted)) is not None:
            return solve, not extra
        extra = max(SHIFT_GROWTH * extra, ROUNDING)
    raise FloatingPointError
