"""Proves a matrix positive definite in floating point.

As in Rump's method, the matrix is factorised less a small diagonal shift, and the shift must cover
every error. The factor is checked by multiplying it out, so LAPACK and SuperLU are not trusted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu

from gtrs._validation.numbers import Array
from gtrs._verify.exact import Exact, TooLarge, Unproved
from gtrs._verify.forming import EPS, UNDERFLOW, Formed, Piece, formed
from gtrs._verify.functions import Function, Term
from gtrs._verify.ordering import WITHOUT_PIVOTING, Plan, dense_plan, sparse_plan

ALWAYS_DENSE = 200  # variables
CHEAP_WORK = 1e8  # for a factor that costs more, diagonal dominance is tried first
SHIFT_MARGIN = 3  # the shift over the errors that it is expected to cover
CG_STEPS, CG_TOLERANCE = 500, 1e-10

Solve = Callable[[Array], Array]


class Inverse(NamedTuple):
    """What the proof that A is positive definite leaves behind."""

    solve: Callable[[Exact], Exact]  # roughly A^-1 r
    bound: Callable[[Exact], Fraction]  # certainly at least r'A^-1 r


class Cholesky:
    """Proves definiteness for any function that is made of the given terms."""

    def __init__(self, terms: Iterable[Term], n: int) -> None:
        terms = list(terms)
        self.refusal: TooLarge | None = None
        self.plan: Plan | None = None
        self.last_errors: dict[int, Array] = {}  # keyed by the order of the bordered matrix
        is_dense = n <= ALWAYS_DENSE or any(_fills_in(term) for term in terms)
        if is_dense:
            self.plan = dense_plan(n)
        else:
            self.pieces = {term: Piece(term, False) for term in terms}
            pattern = sum((abs(p.matrix) for p in self.pieces.values()), sp.eye_array(n))
            border = sum(len(piece.border_weights) for piece in self.pieces.values())
            try:
                self.plan = sparse_plan(sp.csr_array(pattern + pattern.T), border)
            except TooLarge as refusal:
                self.refusal = refusal
        self.sparse_pieces = None if is_dense else self.pieces
        if self.plan is not None and self.plan.order is None:
            self.pieces = {term: Piece(term, True) for term in terms}

    def inverse(self, function: Function) -> Inverse:
        if self.sparse_pieces is not None and (self.plan is None or self.plan.work > CHEAP_WORK):
            A = formed(function, self.sparse_pieces, equilibrate=False)
            if (margins := _dominance(A)).min() > 0 and (A.weights > 0).all():
                return _inverse(A, margins, _conjugate_gradients(A))
        if self.plan is None:
            raise Unproved
        A = formed(function, self.pieces, equilibrate=True)
        return _inverse(A, *self._factorised(A, self.plan.order))

    def _factorised(self, A: Formed, order: Array | None) -> tuple[Array, Solve]:
        """Positive margins m such that the scaled matrix is at least diag(m), and a solver.

        Long rows U with weights w border the matrix K as [K U'; U -1/w]. If that has no more
        negative eigenvalues than its corner, its Schur complement K + U'wU is semidefinite.
        """
        K, n, errors = A.matrix, len(A.scales), np.r_[A.errors, EPS / abs(A.weights) + UNDERFLOW]
        if len(A.weights):
            K = sp.block_array([[K, A.border.T], [A.border, sp.diags_array(-1 / A.weights)]])
            K = sp.csr_array(K)
        expected = errors + EPS * ((K != 0).sum(axis=1) + 2) * abs(K).sum(axis=1)
        expected = self.last_errors.get(len(errors), expected) + errors
        for _ in range(2):
            shift = SHIFT_MARGIN * expected
            if order is None:
                shifted = K - np.diag(shift)
                G, signs, solve = _dense_factor(shifted)
            else:
                shifted = K - sp.diags_array(shift)
                G, signs, solve = _sparse_factor(shifted, np.r_[order, n : len(shift)])
            if np.count_nonzero(signs < 0) > np.count_nonzero(A.weights > 0):
                break
            expected = errors + _factor_errors(shifted, G, signs)
            if (shift > 1.5 * expected).all() and np.isfinite(shift).all():
                if not len(A.weights):  # with a border, errors vary too much to predict
                    self.last_errors[len(errors)] = expected
                return shift[:n] / 4, lambda v: solve(np.r_[v, 0 * A.weights])[:n]  # noqa: B023
        raise Unproved


def _fills_in(term: Term) -> bool:
    """Whether its matrix is dense, and not just a few long rows."""
    if term.M is None:
        return term.W.is_dense
    return term.M.is_dense and (4 * term.M.shape[0] > term.n or not term.W.is_diagonal)


def _inverse(A: Formed, margins: Array, solve: Solve) -> Inverse:
    weights = Exact.of((1 + 4 * EPS) * A.scales**2 / margins) * (1 / A.unit)
    return Inverse(
        lambda r: r.mapped(lambda v: A.scales * solve(A.scales * v)) * (1 / A.unit),
        lambda r: r.dot(r * weights),
    )


def _dense_factor(K: Array) -> tuple[Array, Array, Solve]:
    try:
        G = la.cholesky(K, lower=True, check_finite=False)
    except la.LinAlgError:
        raise Unproved from None
    return G, np.ones(len(G)), lambda v: la.cho_solve((G, True), v, check_finite=False)


def _sparse_factor(K: Any, order: Array) -> tuple[Any, Array, Solve]:
    """G and signs with K near G diag(signs) G'."""
    K, place = sp.csc_array(sp.csr_array(K)[order][:, order]), np.argsort(order)
    K.indices, K.indptr = K.indices.astype(np.intc), K.indptr.astype(np.intc)
    if not np.isfinite(K.data).all():
        raise Unproved
    try:
        factor = splu(K, "NATURAL", **WITHOUT_PIVOTING)
    except RuntimeError:  # a pivot is exactly zero
        raise Unproved from None
    pivots = factor.U.diagonal()
    G = sp.csr_array(factor.L @ sp.diags_array(np.sqrt(abs(pivots))))[factor.perm_r[place]]
    return G, np.sign(pivots), lambda v: factor.solve(v[order])[place]


def _factor_errors(K: Any, G: Any, signs: Array) -> Any:
    """Row sums of a symmetric bound on |K - G diag(signs) G'|, and on the rounding of the shift."""
    misses = abs(K - (G if (signs > 0).all() else G @ sp.diags_array(signs)) @ G.T)
    # Entry (i, j) of the product has no more terms than row i of G, and no more than row j.
    counts, size = (G != 0).sum(axis=1) + 1.0, abs(G)
    roundings = np.minimum(counts * (size @ size.sum(axis=0)), size @ (size.T @ counts))
    return (misses.sum(axis=0) + misses.sum(axis=1)) / 2 + EPS * (roundings + abs(K.diagonal()))


def _dominance(A: Formed) -> Any:
    """By Gershgorin's theorem the matrix, without its border, is at least diag of these."""
    size = abs(A.matrix)
    sums = (size.sum(axis=0) + size.sum(axis=1)) / 2
    counts = np.diff(size.indptr) + np.bincount(size.indices, minlength=len(sums))
    return (2 * A.matrix.diagonal() - sums - (EPS * (counts + 4) * sums + A.errors)) / 2


def _conjugate_gradients(A: Formed) -> Solve:
    def times(v: Array) -> Any:
        return A.matrix @ v + A.border.T @ (A.weights * (A.border @ v))

    whole: Any = LinearOperator(A.matrix.shape, matvec=times, dtype=float)
    jacobi = sp.diags_array(1 / A.matrix.diagonal())
    return lambda v: cg(whole, v, rtol=CG_TOLERANCE, maxiter=CG_STEPS, M=jacobi)[0]
