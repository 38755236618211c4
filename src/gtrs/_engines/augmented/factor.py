"""Factorisations of a combination of both functions, on the null space of E.

    [A + ridge  S'     E']
    [S          -signs   ]
    [E                 0 ]

is the augmented matrix for A + S' diag(signs) S. With pivoting, its factorisation forms neither S'S
nor EE', which would square their condition numbers (A. Bjorck, BIT 7, 1967). Where pivoting would
fill the factor, the squares of short rows are formed, and the other rows come last.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._engines.augmented.band import Triangle
from gtrs._engines.augmented.terms import Terms, long_rows
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._factor.superlu import SYMMETRIC, factorised
from gtrs_ext._gate.gate import EPS

# Scaling a block row decides where the pivots come from: from E first, and from S before the -1.
SQUARES_SCALE, ROWS_SCALE, LONG_ROWS_SCALE = 2.0**-20, 2.0**20, 2.0**-30
LONG_COLUMNS_SCALE = 2.0**-50  # so that, like long rows, they give the last pivots
PLAIN_RIDGE = 16 * EPS  # a ridge, relative to the expanded terms, that outweighs their rounding
PIVOT_THRESHOLD = 0.1
# Subtracted from the zero block, it passes redundant rows, and hides a singular value of E under
# its root. The first outweighs the rounding of EE'. The second needs pivoting.
ROWS_RIDGE, FINE_ROWS_RIDGE = 2.0**-46, 2.0**-80


def _largest(M: Any, axis: int) -> Array:
    if 0 in M.shape:
        return np.zeros(M.shape[1 - axis])
    return np.asarray(abs(M).max(axis=axis).toarray().ravel())


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)


def even_rows(E: Any, units: Array) -> tuple[Any, Array]:
    """E diag(units) with a largest entry of 1 in each row, and the factors that make it so."""
    F = E @ sp.diags_array(units)
    scale = _reciprocal(_largest(F, 1))
    return sp.csr_array(sp.diags_array(scale) @ F), scale


def units_for(sizes: Array, E: Any) -> Array:
    """The units that make the diagonal 1. A variable with 0 there takes its unit from its rows."""
    units = (sizes > 0) * np.sqrt(_reciprocal(sizes))
    for _ in range(0 if units.all() else 4):
        rows = _largest(E @ sp.diags_array(units), 1)
        columns = _largest(sp.diags_array((rows > 0) * _reciprocal(rows)) @ E, 0)
        units = np.where(units > 0, units, (columns > 0) * _reciprocal(columns))
    return np.where(units > 0, units, np.median(units[units > 0]) if units.any() else 1.0)


class Combination:
    """weights[0] A0 + weights[1] A1, in units that make its terms' diagonal 1."""

    def __init__(self, terms: Terms, weights: tuple[float, float], ridge: float) -> None:
        """`ridge` is added to that diagonal, beside the one for the expanded terms."""
        self.terms, self.weights = terms, weights
        used = [(w, q) for w, q in zip(weights, terms.functions, strict=True) if w]
        self.units = units_for(np.sum([abs(w) * q.posed.sizes for w, q in used], axis=0), terms.E)
        D = sp.diags_array(self.units)
        total: Any = sum(w * q.A for w, q in used)
        self.A: Any = D @ total @ D
        self.S = sp.csr_array(sp.vstack([abs(w) ** 0.5 * q.S for w, q in used], format="csr") @ D)
        self.signs = np.concatenate([np.sign(w) * q.signs for w, q in used])
        self.plain = self.units**2 * sum(abs(w) * q.posed.rest_sizes for w, q in used)
        self.is_band = terms.band_order is not None and min(weights) >= 0
        is_formed = not (self.is_band or terms.may_pivot)
        self.ridge = ridge + PLAIN_RIDGE * np.maximum(self.plain, is_formed)
        self.F, self.row_scale = even_rows(terms.E, self.units)

    def identity(self) -> Combination:
        """The same units and rows, with |x|^2 as the function. Its factor projects on the rows."""
        twin = copy.copy(self)
        twin.A, twin.S, twin.signs = sp.eye_array(self.terms.n), self.S[:0], self.signs[:0]
        return twin

    def formed(self) -> tuple[Any, Any, Array]:
        """With the squares of short rows, in `terms.order`; and the long rows, with their signs."""
        is_long, order = long_rows(self.S), self.terms.order
        short, long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        B = self.A + self.S[short].T @ sp.diags_array(self.signs[short]) @ self.S[short]
        return sp.csr_array(B)[order][:, order], self.S[long][:, order], self.signs[long]


def bordered(A: Any, rows: Any, corner: Array) -> Any:
    blocks: Any = [[A, rows.T], [rows, sp.diags_array(corner)]] if len(corner) else [[A]]
    return sp.block_array(blocks, format="csc")


class Factor:
    """It raises LinAlgError if the matrix is singular even with its ridge."""

    def __init__(self, matrix: Combination, rows_ridge: float, control: Control) -> None:
        terms, S, signs, F = matrix.terms, matrix.S, matrix.signs, matrix.F
        ridge = matrix.ridge
        self.units, self.scale, self.order = matrix.units, matrix.row_scale, np.arange(terms.n)
        self.inverse: Any
        if matrix.is_band:
            self.inverse = Triangle(S, matrix.A.diagonal() + ridge, terms.band_order, control)
            signs = signs[:0]
        elif not (terms.may_pivot and S.shape[0] + F.shape[0]):
            self.order, (B, S, signs) = terms.order, matrix.formed()
            corner = -np.r_[signs, np.full(F.shape[0], ROWS_RIDGE)]
            rows = sp.vstack([S, F[:, self.order]], format="csr")
            K = bordered(B + sp.diags_array(ridge[self.order]), rows, corner)
            self.inverse = factorised(K, "NATURAL", **SYMMETRIC)
        else:
            squares = np.where(long_rows(S), LONG_ROWS_SCALE, SQUARES_SCALE)
            weights = np.where(long_rows(F), LONG_ROWS_SCALE, ROWS_SCALE)
            rows = sp.diags_array(np.r_[squares, weights]) @ sp.vstack([S, F], format="csr")
            corner = -np.r_[squares**2 * signs, weights**2 * rows_ridge]
            columns = np.where(long_rows(sp.csr_array(rows.T)), LONG_COLUMNS_SCALE, 1.0)
            C = sp.diags_array(columns)
            K = bordered(C @ (matrix.A + sp.diags_array(ridge)) @ C, rows @ C, corner)
            self.units, self.scale = columns * self.units, weights * self.scale
            self.inverse = factorised(K, "COLAMD", diag_pivot_thresh=PIVOT_THRESHOLD)
        if self.inverse is None:
            raise np.linalg.LinAlgError("the augmented matrix is singular")
        self.between = np.zeros(len(signs))

    def solve(self, slope: Array, miss: Array | None = None) -> tuple[Array, Array]:
        """(p, w) with (A + S' diag(signs) S) p + E'w = slope and Ep = miss."""
        rows = 0 * self.scale if miss is None else self.scale * miss
        both = self.inverse.solve(np.r_[(self.units * slope)[self.order], self.between, rows])
        n, step = len(slope), np.empty_like(slope)
        step[self.order] = both[:n]
        return self.units * step, self.scale * both[n + len(self.between) :]
