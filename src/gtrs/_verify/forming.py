"""A function's matrix in floating point, with a bound on the error of forming it.

All data is first brought under 1 by powers of two, and no variable is then scaled by more than
LARGEST_SCALE. So every underflow on the way, summed over a row, is far below UNDERFLOW.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gtrs._validation.numbers import Array, is_sparse
from gtrs._verify.exact import Unproved, exponent_of, power
from gtrs._verify.functions import Function, Term
from gtrs._verify.matrices import as_array, require_room
from gtrs._verify.ordering import SPARSE_BYTES

# Twice the unit roundoff. So k EPS bounds k roundings, with room for those of the bound itself.
EPS = 2.0**-52
LARGEST_SCALE = 2.0**300
UNDERFLOW = 2.0**-100
LONG_ROW = 4  # times sqrt(n): a row of M with more entries would fill M'WM, and is kept apart


def inverse_roots(sizes: Array) -> Array:
    """Powers of two near 1 / sqrt(sizes)."""
    roots: Array = np.ldexp(1.0, -(np.frexp(sizes)[1] // 2))
    return roots


def scaled(A: Any, left: Array, right: Array) -> Any:
    if is_sparse(A):
        return sp.csr_array(sp.diags_array(left) @ A @ sp.diags_array(right))
    return left[:, None] * A * right


class Piece:
    """A term's M'WM, normalised. For a sparse factor, its long rows are left out as `border`."""

    def __init__(self, term: Term, is_dense: bool) -> None:
        self.is_dense, (self.M, self.W, self.scale) = is_dense, term.normalised
        self.border, self.border_weights = sp.csr_array((0, term.n)), np.zeros(0)
        # An entry of M'(WM) is a sum over a column of M, of sums over a row of W.
        self.roundings: Any = 0
        if term.M is None:
            return
        self.roundings = term.M.T.row_counts + max(
            term.W.row_counts.max(), term.W.T.row_counts.max()
        )
        if term.W.is_diagonal:
            self.W = sp.diags_array(self.W.diagonal(), format="csr")
        if is_dense:
            return
        self.M, self.W, counts = sp.csr_array(self.M), sp.csr_array(self.W), term.M.row_counts
        if term.W.is_diagonal:
            is_long, weights = counts > LONG_ROW * math.sqrt(term.n), self.W.diagonal()
            self.border, self.border_weights = self.M[np.flatnonzero(is_long)], weights[is_long]
            short = np.flatnonzero(~is_long)
            self.M, self.W, counts = self.M[short], self.W[short][:, short], counts[short]
        entries = min(counts @ (self.W.astype(bool) @ counts.astype(float)), term.n**2)
        require_room(SPARSE_BYTES * entries, "the matrix of a sum of squares")

    @cached_property
    def matrix(self) -> Any:
        A = self.W if self.M is None else self.M.T @ (self.W @ self.M)
        return as_array(A) if self.is_dense else sp.csr_array(A)

    def magnitudes(self, v: Array) -> Any:
        """|M|'|W||M| v."""
        if self.M is None:
            return abs(self.W) @ v
        M = abs(self.M)
        return M.T @ (abs(self.W) @ (M @ v))


class Formed(NamedTuple):
    """With S = diag(scales), the function's matrix A has, in the order of symmetric matrices,

    S A S / unit  >=  matrix - diag(errors) + border' diag(weights) border.
    """

    matrix: Any
    errors: Array
    border: Any
    weights: Array
    scales: Array
    unit: Fraction


def formed(function: Function, pieces: dict[Term, Piece], equilibrate: bool) -> Formed:
    if not function.terms:
        raise Unproved
    factors = [(factor * pieces[term].scale, pieces[term]) for factor, term in function.terms]
    unit = power(max(exponent_of(factor) for factor, _ in factors) + 1)
    parts = [(float(factor / unit), piece) for factor, piece in factors]
    weights = np.concatenate([f * piece.border_weights for f, piece in parts])
    borders = [piece.border for _, piece in parts]
    border: Any = sp.vstack(borders, format="csr") if len(weights) else borders[0]

    sizes = sum(abs(f * piece.matrix.diagonal()) for f, piece in parts) + np.zeros(function.n)
    if len(weights):
        sizes = np.where(sizes > 0, sizes, (border * border).T @ abs(weights))
    if not sizes.min() > LARGEST_SCALE**-2:
        raise Unproved
    scales = inverse_roots(sizes if equilibrate else np.full(function.n, sizes.max()))
    matrix = scaled(sum(f * piece.matrix for f, piece in parts), scales, scales)
    # A symmetric matrix is at most the diagonal matrix of its absolute row sums.
    errors = sum(
        (piece.roundings + len(parts) + 2) * abs(f) * piece.magnitudes(scales) for f, piece in parts
    )
    if len(weights):
        lengths = inverse_roots(((border * border) @ scales**2).clip(UNDERFLOW))
        border, weights = scaled(border, lengths, scales), weights / lengths**2
        weights = weights - 4 * EPS * abs(weights) - UNDERFLOW
    return Formed(matrix, EPS * scales * errors + UNDERFLOW, border, weights, scales, unit)
