"""A quadratic as a modelling language writes it, gathered into a few terms for `gtrs.solve`.

Nothing is expanded that would lose digits or fill in: squares of affine expressions stay squares.
Every matrix of affine expressions acts on (x, 1).
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gtrs._model.quadratic import Quadratic
from gtrs._validation.numbers import Array
from gtrs.cvxpy._rows import Rows
from gtrs.cvxpy._separable import Separable
from gtrs_ext._matrix.matrix import DENSE_SHARE

# Two coefficients count as equal within this share: a few roundings of a scalar factor.
SAME = 8 * sys.float_info.epsilon


def _diagonal(w: Array) -> Any:
    return Rows.uniform(np.arange(len(w))[:, None], len(w), w).tocsr()


def _lengths(A: Any) -> Array:
    return np.asarray(np.diff(A.indptr))


def _dense_if_full(A: Any) -> Any:
    return A.toarray() if A.nnz > DENSE_SHARE * A.shape[0] * A.shape[1] else A


def _row_ratios(L: Any, R: Any) -> Array:
    """For each row, the t with L[i] = t R[i], or else 0."""
    ratios = np.zeros(L.shape[0])
    alike = (_lengths(L) == _lengths(R)) & (_lengths(L) > 0)
    ratios[alike] = L.data[L.indptr[:-1][alike]] / R.data[R.indptr[:-1][alike]]
    ratios[_lengths(abs(L - _diagonal(ratios) @ R) > SAME * abs(L)) > 0] = 0
    return ratios


class Weighted(NamedTuple):
    """r' weights r, for the residuals r = rows (x, 1). Both are CSR arrays."""

    rows: Any
    weights: Any

    def part(self, chosen: Array) -> Weighted:
        """For residuals that `weights` does not couple to the others."""
        return (
            self if chosen.all() else Weighted(self.rows[chosen], self.weights[chosen][:, chosen])
        )

    def formed(self) -> Any:
        return self.rows.T @ (self.weights @ self.rows)

    def quadratics(self) -> list[Quadratic]:
        weights = self.weights.diagonal()
        if np.count_nonzero(weights) < self.weights.nnz:
            M, y = self._matrix_and_target()
            return [Quadratic.squared_norm(M, y, weight=_dense_if_full(self.weights))]
        # A few full rows are a low-rank term, which would fill in a sparse one.
        is_full = _lengths(self.rows) > DENSE_SHARE * self.rows.shape[1]
        if 0 < is_full.mean() <= DENSE_SHARE:
            return self.part(is_full).quadratics() + self.part(~is_full).quadratics()
        M, y = self._matrix_and_target()
        if (weights == weights[0]).all():
            squares = Quadratic.squared_norm(M, y)
            return [squares if weights[0] == 1 else float(weights[0]) * squares]
        return [Quadratic.squared_norm(M, y, weight=weights)]

    def _matrix_and_target(self) -> tuple[Any, Array]:
        return _dense_if_full(self.rows[:, :-1]), -self.rows[:, -1:].toarray().ravel()


@dataclass
class Terms:
    """x'Ax + linear'x + constant + the other terms. A is a symmetric CSR array."""

    A: Any
    linear: Array
    unexpanded: list[Weighted]
    constant: float
    separable: list[Separable]

    @property
    def is_constant(self) -> bool:
        return not (self.A.nnz or self.unexpanded or self.separable or self.linear.any())

    def value_and_size(self, x: Array) -> tuple[float, float]:
        """The value at x, and the sum of its terms' magnitudes."""
        value = x @ (self.A @ x + self.linear) + self.constant
        size = abs(x) @ (abs(self.A) @ abs(x) + abs(self.linear)) + abs(self.constant)
        point = np.append(x, 1)
        for rows, weights in self.unexpanded:
            residuals, sizes = rows @ point, abs(rows) @ abs(point)
            value += residuals @ (weights @ residuals)
            size += sizes @ (abs(weights) @ sizes)
        for weight, M, y, _ in self.separable:
            image = M @ x
            value += weight * np.square(image - y).sum()
            size += abs(weight) * np.square(abs(image) + abs(y)).sum()
        return float(value), float(size)

    def _coefficients(self) -> list[Any]:
        return [self.A, *(term.weights for term in self.unexpanded)]

    def ratio_to(self, other: Terms) -> float | None:
        """The nonzero t for which these are t times `other`, but for the constant; else None."""
        if self is other:
            return 1.0
        if len(self.unexpanded) != len(other.unexpanded) or self.separable or other.separable:
            return None
        for p, q in zip(self.unexpanded, other.unexpanded, strict=True):
            if p.rows.shape != q.rows.shape or (p.rows != q.rows).nnz:
                return None
        for P, Q in zip(self._coefficients(), other._coefficients(), strict=True):
            if (P.astype(bool) != Q.astype(bool)).nnz:
                return None
        mine, theirs = (
            np.concatenate(
                [terms.linear, *(P.sorted_indices().data for P in terms._coefficients())]
            )
            for terms in (self, other)
        )
        pivot = np.argmax(abs(theirs))
        ratio = float(mine[pivot] / theirs[pivot]) if theirs[pivot] else 1.0
        return ratio if ratio and np.allclose(mine, ratio * theirs, rtol=SAME, atol=0) else None

    def quadratic(self, constant: float = 0.0) -> Quadratic:
        """These terms, with `constant` in place of their own."""
        parts = [quadratic for term in self.unexpanded for quadratic in term.quadratics()]
        parts += [weight * Quadratic.squared_norm(M, y) for weight, M, y, _ in self.separable]
        if self.A.nnz or self.linear.any() or not parts:
            A = _dense_if_full(self.A) if self.A.nnz else None
            return sum(parts, Quadratic(A, self.linear / 2, constant))
        total = sum(parts[1:], parts[0])
        return total + constant if constant else total


class Collector:
    """Takes any number of terms at little cost each, and sorts them all at once."""

    def __init__(self, n: int) -> None:
        self._linear, self._constant = np.zeros(n), 0.0
        self._squares: list[tuple[Array, Rows]] = []
        self._products: list[tuple[Array, Rows, Rows]] = []
        self._forms: list[tuple[Rows, Rows]] = []
        self._separable: list[Separable] = []

    def add_constant(self, value: float) -> None:
        self._constant += value

    def add_linear(self, span: slice, w: Array) -> None:
        self._linear[span] += w

    def add_squares(self, w: Array, rows: Rows) -> None:
        """The sum of w_i |r_i|^2."""
        if not w.all():
            used = w.nonzero()[0]
            w, rows = w[used], rows.picked(used)
        for part in rows.real_and_imaginary() if rows.is_complex else (rows,):
            self._squares.append((w, part))

    def add_separable(self, term: Separable) -> None:
        self._separable.append(term)

    def add_products(self, w: Array, left: Rows, right: Rows) -> None:
        """The real part of the sum of w_i l_i r_i."""
        if not (left.is_complex or right.is_complex):
            self._products.append((w.real, left, right))
            return
        (a, b), (c, d) = left.real_and_imaginary(), right.real_and_imaginary()
        self._products += [(w.real, a, c), (-w.real, b, d)]
        if w.imag.any():
            self._products += [(-w.imag, a, d), (-w.imag, b, c)]

    def add_form(self, weight: float, P: Rows, rows: Rows) -> None:
        """weight times the real part of r^H P r."""
        P, m = P.with_values(weight * P.values), len(P)
        owners = np.arange(m).repeat(P.lengths)
        if np.array_equal(owners, P.columns):
            self.add_squares(np.bincount(owners, P.values.real, m), rows)
        elif rows.is_complex:
            A, B = (part.tocsr() for part in P.real_and_imaginary())
            embedded = Rows.of(sp.block_array([[A, -B], [B, A]]))
            self._forms.append((embedded, Rows.stacked(rows.real_and_imaginary())))
        else:
            self._forms.append((P.with_values(P.values.real), rows))

    def terms(self) -> Terms:
        n = len(self._linear)
        formed: list[Any] = []  # matrices F of terms (x, 1)' F (x, 1)
        squares, unexpanded = list(self._squares), []
        if self._products:
            unexpanded += self._sort_products(formed, squares)
        if self._forms:
            unexpanded += self._sort_forms(formed)
        if squares:
            rows = Rows.stacked([rows for _, rows in squares]).tocsr()
            term = Weighted(rows, _diagonal(np.concatenate([w for w, _ in squares])))
            is_kept = _lengths(rows) > (1 if formed else 0)  # monomials join the other monomials
            if formed and not is_kept.all():
                formed.append(term.part(~is_kept).formed())
            if is_kept.any():
                unexpanded.append(term.part(is_kept))
        linear, constant, separable = self._linear, self._constant, self._separable
        if not formed:
            return Terms(sp.csr_array((n, n)), linear, unexpanded, constant, separable)
        F = sum(formed[1:], formed[0])
        F = sp.csr_array(F / 2 + F.T / 2)
        last = F[n:].toarray().ravel()
        return Terms(F[:n, :n], linear + 2 * last[:n], unexpanded, constant + last[n], separable)

    def _sort_products(
        self, formed: list[Any], squares: list[tuple[Array, Rows]]
    ) -> list[Weighted]:
        """Add to `formed` and `squares` the products that belong there, and return the rest."""
        weights, lefts, rights = zip(*self._products, strict=True)
        w, L, R = np.concatenate(weights), Rows.stacked(lefts).tocsr(), Rows.stacked(rights).tocsr()
        shortest, ratios = np.minimum(_lengths(L), _lengths(R)), _row_ratios(L, R)
        is_used = (w != 0) & (shortest > 0)
        is_square, is_other = is_used & (ratios != 0), is_used & (ratios == 0)
        if is_square.any():
            squares.append(((w * ratios)[is_square], Rows.of(R[is_square])))
        # A factor of one entry can be multiplied out with no fill and no cancellation.
        if (is_plain := is_other & (shortest == 1)).any():
            formed.append(L[is_plain].T @ (_diagonal(w[is_plain]) @ R[is_plain]))
        if not (rest := is_other & ~is_plain).any():
            return []
        half = _diagonal(w[rest] / 2)
        W = sp.block_array([[None, half], [half, None]], format="csr")
        return [Weighted(sp.vstack([L[rest], R[rest]], format="csr"), W)]

    def _sort_forms(self, formed: list[Any]) -> list[Weighted]:
        """Add to `formed` the forms in plain variables, and return the rest."""
        matrices, blocks = zip(*self._forms, strict=True)
        sizes = np.array([len(block) for block in blocks])
        firsts = sizes.cumsum() - sizes
        W = Rows.stacked(matrices)
        shifts = firsts.repeat([len(P.columns) for P in matrices])
        diagonal_blocks = W.with_columns(W.columns + shifts, len(W)).tocsr()
        term = Weighted(Rows.stacked(blocks).tocsr(), diagonal_blocks)
        is_plain = (np.maximum.reduceat(_lengths(term.rows), firsts) <= 1).repeat(sizes)
        if is_plain.any():
            formed.append(term.part(is_plain).formed())
        if is_plain.all():
            return []
        rows, weights = term.part(~is_plain)
        return [Weighted(rows, sp.csr_array(weights / 2 + weights.T / 2))]
