"""Solves for the Newton steps of the interior-point method and of the method of multipliers.

The matrix is 2 (weight A0 + gamma A1) + diag(d) + C' diag(w) C + lift lift'. Conjugate gradients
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

from gtrs._inequalities.problem import Problem
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._factor.fill import column_counts
from gtrs_ext._factor.packed import PackedBand
from gtrs_ext._factor.sparse import minimum_degree
from gtrs_ext._factor.superlu import SYMMETRIC, factorised
from gtrs_ext._gate.gate import ROUNDING
from gtrs_ext._matrix.forming import price, written_out
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.matrix import Matrix

SMALL_SIZE = 256  # up to this many variables everything is written out, operators too
DENSE_SIZE = 4096  # up to this many a dense factor is taken if the sparse one would be no cheaper
MOST_ENTRIES = 2**24  # in a factor, or in an M'M that is formed
LONG_ROW = 8  # a row is long if its outer product has this many entries for each variable
NARROW_BAND = 32  # a band up to this width is factorised at once, and a wider one only if needed
WIDE_BAND = 200  # beyond this width, a general sparse factor is faster
STEP_RTOL = 1e-4  # a step's iteration ends when the preconditioned residual falls by this factor
SLOW_STEPS = 60  # a solve that takes more conjugate gradient steps asks for a better factor
MOST_STEPS = 1000
SHIFT_GROWTH = 100.0  # a shift grows by this factor until it makes the matrix definite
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


def _dense(K: Array) -> Solve | None:
    """A solver for K, which reads its upper triangle."""
    factor, failed = lapack.dpotrf(K.T, lower=True, clean=False)
    return None if failed else lambda v: lapack.dpotrs(factor, v, lower=True)[0]


def _definite(factorise: Factorise, K: Array, diagonal: Any, shifts: Array) -> tuple[Solve, bool]:
    """A solve with K + diag(shifts), shifted further if need be, and whether it needed no more."""
    entries = K[diagonal] + shifts
    sizes, extra = abs(entries) + shifts, 0.0
    while extra < math.inf:
        K[diagonal] = entries + extra * sizes
        if (solve := factorise(K)) is not None:
            return solve, not extra
        extra = max(SHIFT_GROWTH * extra, ROUNDING)
    raise FloatingPointError


def _choose(row: Array, column: Array, n: int, is_needed: bool) -> Factorise | None:
    """How to factorise the entries of an upper triangle at these places; None if too costly."""
    if len(row) == n:
        return lambda data: (lambda v: (v.T / data).T) if data.min() > 0 else None

    def symmetric(data: Array) -> Any:
        upper = sp.csr_array((np.where(row == column, data / 2, data), (row, column)), (n, n))
        return upper + upper.T

    order: Array = np.arange(n)
    width = int((column - row).max())
    pattern = symmetric(np.ones(len(row))) if width > NARROW_BAND else None
    if pattern is not None:
        other = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        place = np.argsort(other)
        if (narrower := int(abs(place[row] - place[column]).max())) < width:
            order, width = other, narrower
    place = np.argsort(order)
    is_ordered = bool((order[1:] > order[:-1]).all())
    slots = np.minimum(place[row], place[column]) * (width + 1) + abs(place[row] - place[column])

    def banded(data: Array) -> Solve | None:
        if not (factor := PackedBand(n, width, slots, data)).is_definite:
            return None
        return factor.solve if is_ordered else lambda v: factor.solve(v[order])[place]

    def general(data: Array) -> Solve | None:
        lu = factorised(sp.csc_array(symmetric(data)), "MMD_AT_PLUS_A", **SYMMETRIC)
        return lu.solve if lu is not None and lu.factor.U.diagonal().min() > 0 else None

    if width <= (WIDE_BAND if is_needed else NARROW_BAND) and n * width <= MOST_ENTRIES:
        return banded
    if pattern is None or not is_needed:
        return None
    fill = len(row)
    if fill <= n * n / NARROW_BAND:
        fill = column_counts(pattern.indices, pattern.indptr, minimum_degree(pattern)).sum()
    if n <= DENSE_SIZE and fill > n * n / NARROW_BAND:
        return lambda data: _dense(symmetric(data).toarray())
    return general if fill <= MOST_ENTRIES / 4 else None


class Pattern:
    """The upper triangle of a sum of sparse matrices and of C' diag(w) C, as a map from weights."""

    def __init__(self, matrices: list[Any], C: Any, is_needed: bool) -> None:
        m, n = C.shape
        # Each entry of a row of C is paired with itself and with those after it.
        owners = np.repeat(np.arange(m), np.diff(C.indptr))
        counts = C.indptr[owners + 1] - np.arange(C.nnz)
        left = np.repeat(np.arange(C.nnz), counts)
        right = left + np.arange(len(left)) - np.repeat(counts.cumsum() - counts, counts)
        terms = [(np.arange(n), np.arange(n), np.zeros(n), np.full(n, m))]
        terms.append(
            (C.indices[left], C.indices[right], C.data[left] * C.data[right], owners[left])
        )
        for k, A in enumerate(sp.triu(A, format="coo") for A in matrices):
            terms.append((A.row, A.col, A.data, np.full(A.nnz, m + k)))
        row, column, data, weight = map(np.concatenate, zip(*terms, strict=True))
        # The keys come in a few sorted runs, which a stable sort merges at little cost.
        keys = row * n + column
        order = keys.argsort(kind="stable")
        is_first = np.diff(keys[order], prepend=-1) != 0
        keys, starts = keys[order[is_first]], np.append(is_first.nonzero()[0], len(order))
        shape = len(keys), m + len(matrices)
        self.entries = sp.csr_array((data[order], weight[order], starts), shape)
        self.diagonal = keys.searchsorted(np.arange(n) * (n + 1))
        self.factorise = _choose(keys // n, keys % n, n, is_needed)


def _scaled(rows: Any, factors: Array) -> Any:
    if not is_sparse(rows):
        return rows * factors[:, None]
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sp.csr_array((data, rows.indices, rows.indptr), rows.shape)


class Newton:
    """What the steps of one problem share: the entries, the ordering and the kind of factor."""

    def __init__(self, problem: Problem, count_product: Callable[[], None]) -> None:
        self.matrices, self.sides = (problem.q0.A, problem.q1.A), problem.sides
        self.parts, self.count_product = [_curvature(A) for A in self.matrices], count_product
        C, n = self.sides.C, self.sides.n
        lengths = np.diff(C.indptr) if is_sparse(C) else np.count_nonzero(C, axis=1)
        self.pairs = lengths.astype(float) ** 2
        self.is_long = self.pairs > LONG_ROW * n
        long_rows = self.is_long.sum() + sum(len(part.rows) for part in self.parts)
        has_array = not all(is_sparse(part.entries) for part in self.parts)
        self.is_dense = self.is_final = has_array or (n <= DENSE_SIZE and long_rows > n / 4)
        if not self.is_dense:
            self._plan(False)

    def _plan(self, is_needed: bool) -> None:
        """Factorise everything, or else the short rows alone, or else nothing but the diagonal."""
        short = np.flatnonzero(~self.is_long)
        short = short if self.pairs[short].sum() <= MOST_ENTRIES else short[:0]
        whole = [part.entries for part in self.parts]
        diagonals = [sp.diags_array(abs(A.diagonal())) for A in whole]
        for matrices, kept in ((whole, short), (diagonals, short), (diagonals, short[:0])):
            if len(kept) < len(short) and not is_needed:  # any factor beats taking them as long
                self._plan(True)
                return
            self.short: Array = kept
            rows = sp.csr_array(self.sides.C[self.short])
            self.pattern = Pattern(matrices, rows, is_needed)
            if self.pattern.factorise is not None:
                self.has_entries = matrices is whole
                self.is_final = is_needed or self.has_entries
                return

    def _preconditioner(
        self, weights: tuple[float, float], shifts: Array, w: Array, lift: Array
    ) -> tuple[Solve, bool]:
        """An approximate inverse, and whether it is the inverse."""
        C, n = self.sides.C, self.sides.n
        pairs = [(2 * t, part) for t, part in zip(weights, self.parts, strict=True) if t]
        blocks = [lift[None]]
        for t, part in pairs if n > SMALL_SIZE else ():
            blocks.append(_scaled(part.rows, np.sqrt(np.maximum(t * part.weights, 0))))
            shifts = shifts + abs(t) * part.rest
        outside = w.copy()
        if not self.is_dense:
            outside[self.short] = 0
        active = outside.nonzero()[0]
        if self.is_dense:
            U = np.concatenate(blocks)
            K = U.T @ U
            if len(active):
                U = _scaled(C[active], np.sqrt(w[active]))
                K += U.T @ U
            for t, part in pairs:
                K += t * part.entries
            solve, is_exact = _definite(_dense, K, (np.arange(n),) * 2, shifts)
            return solve, is_exact and n <= SMALL_SIZE

        if len(active):
            rows = _scaled(C[active], np.sqrt(w[active]))
            if len(active) <= min(MOST_ENTRIES / n, DENSE_SIZE):
                blocks.append(rows.toarray() if is_sparse(rows) else rows)
            else:
                shifts = shifts + (rows * rows).sum(axis=0)
        U, pattern = np.concatenate(blocks), self.pattern
        factors = 2 * (np.array(weights) if self.has_entries else np.abs(weights))
        K = pattern.entries @ np.append(w[self.short], factors)
        shifts = shifts + WOODBURY_FLOOR * np.einsum("ij,ij->j", U, U)
        assert pattern.factorise is not None
        base = _definite(pattern.factorise, K, pattern.diagonal, shifts)[0]
        images = base(U.T)
        core = _definite(_dense, U @ images, (np.arange(len(U)),) * 2, np.ones(len(U)))[0]
        return lambda v: (z := base(v)) - images @ core(U @ z), False

    def solver(self, weights: tuple[float, float], shifts: Array, w: Array, lift: Array) -> Solve:
        """A map from a gradient to Newton's step, or to a direction of negative curvature."""
        sides, is_final = self.sides, self.is_final
        precondition, is_exact = self._preconditioner(weights, shifts, w, lift)

        def solve(r: Array) -> Array:
            p = precondition(-r)
            if is_exact:
                return p
            residual, d = -r, np.zeros(len(r))
            diagonal = np.append(shifts, w)
            size = first = float(residual @ p)
            if not size > 0:
                return np.asarray(-r / shifts)
            for _ in range(MOST_STEPS if is_final else SLOW_STEPS):
                image = sides.adjoint(diagonal * sides.apply(p)) + lift * (lift @ p)
                for t, A in zip(weights, self.matrices, strict=True):
                    if t:
                        image += 2 * t * A.times(p)
                self.count_product()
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
            if is_final:
                return d
            if not self.is_final:
                self._plan(True)
            return self.solver(weights, shifts, w, lift)(r)

        return solve
