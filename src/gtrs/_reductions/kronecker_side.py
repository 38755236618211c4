"""The factors on one side of a pair's Kronecker products, and the V that makes them diagonal."""

from __future__ import annotations

import contextlib
import math
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from gtrs._model.kron import shape_of, squared_columns
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._gate.gate import EPS, ROUNDING
from gtrs_ext._gate.posed import bounding_diagonal
from gtrs_ext._matrix.forming import DENSE_WORK, as_explicit
from gtrs_ext._matrix.intake import LARGEST_ENTRY

LARGEST_ORDER = 4096  # beyond it, a single call of LAPACK takes longer than most time limits
EIGEN_WORK = 0.2  # an eigenproblem of order n costs as much as this times n^3 sparse entries
UNDERFLOW = sys.float_info.min / EPS  # bounds what a sum of products loses to underflow


@dataclass(eq=False)
class Factor:
    """F^H F if `is_squared`, and otherwise F. An identity is its order, and is never squared."""

    F: Any
    is_squared: bool

    @property
    def is_identity(self) -> bool:
        return isinstance(self.F, int)

    @cached_property
    def is_diagonal(self) -> bool:
        F = self.F
        if self.is_identity or F.shape[0] != F.shape[1]:
            return self.is_identity
        nonzeros = np.count_nonzero(F.data if is_sparse(F) else F)
        return bool(nonzeros == np.count_nonzero(F.diagonal()))

    @property
    def rows(self) -> int:
        """The length of the sums that form an entry."""
        return shape_of(self.F)[0] * self.is_squared

    def equals(self, other: Factor) -> bool:
        if self.is_identity or other.is_identity:
            return self.is_identity == other.is_identity
        is_alike = self.is_squared == other.is_squared and self.F.shape == other.F.shape
        return is_alike and not (self.F != other.F).sum()

    def diagonal(self) -> Array:
        if not self.is_diagonal:
            return self.matrix.diagonal()
        return squared_columns(self.F) if self.is_identity or self.is_squared else self.F.diagonal()

    @cached_property
    def matrix(self) -> Array:
        S = self.F.conj().T @ self.F if self.is_squared else self.F
        S = S.toarray() if is_sparse(S) else S
        if not abs(S).max() * len(S) < LARGEST_ENTRY:
            raise la.LinAlgError("a factor overflows")
        return np.asarray(S)


class Diagonal(NamedTuple):
    """diag(values) + E, where |u^H E v|^2 <= u^H diag(errors) u  v^H diag(errors) v."""

    values: Array
    errors: Array


class Side:
    """The distinct factors on one side."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.factors: list[Factor] = []

    def place_of(self, F: Any, is_squared: bool) -> int:
        """The index of F in `factors`, which it joins if it is new."""
        factor = Factor(F, is_squared and not isinstance(F, int))
        for place, other in enumerate(self.factors):
            if factor.equals(other):
                return place
        self.factors.append(factor)
        return len(self.factors) - 1

    def price(self, size: int) -> float:
        """The work of `diagonalised`, and of four products with V among `size` variables."""
        if all(factor.is_diagonal for factor in self.factors):
            return 0.0
        n, given = self.order, [factor for factor in self.factors if not factor.is_identity]
        if len(self.factors) > 2 or n > LARGEST_ORDER:
            return math.inf
        forming = sum(factor.F.size * n / 2 for factor in given if factor.is_squared)
        return EIGEN_WORK * len(given) ** 2 * n**3 + DENSE_WORK * float(forming + 4 * size * n)

    def diagonalised(self) -> tuple[Any, list[Diagonal]]:
        """V, and V^H S V for each factor S. It raises LinAlgError if it finds no V."""
        given = [factor for factor in self.factors if not factor.is_identity]
        if all(factor.is_diagonal for factor in given):
            diagonals = [factor.diagonal() for factor in self.factors]
            return self.order, [Diagonal(d.real, abs(d.imag) + UNDERFLOW) for d in diagonals]
        if len(given) == 2:
            return _diagonalised_together(given)
        V, identity, other = _diagonalised_alone(given[0])
        return V, [identity if factor.is_identity else other for factor in self.factors]


def _diagonalised_alone(factor: Factor) -> tuple[Array, Diagonal, Diagonal]:
    """V, V^H V and V^H S V. LAPACK's errors, and those of long sums, grow like a random walk."""
    S = factor.matrix
    values, V = np.linalg.eigh(S)
    ones, level = np.ones(len(S)), ROUNDING * math.sqrt(len(S))
    error = level * abs(values).max() + UNDERFLOW
    if factor.is_squared:
        error += EPS * math.sqrt(factor.rows) * S.trace().real
    else:  # LAPACK has read one triangle
        error += abs(S - S.conj().T).sum(axis=0).max()
    return V, Diagonal(ones, level * ones), Diagonal(values, error * ones)


def _is_definite(S: Array) -> bool:
    with contextlib.suppress(la.LinAlgError):
        np.linalg.cholesky(S)
        return True
    return False


def _diagonalised_together(factors: list[Factor]) -> tuple[Array, list[Diagonal]]:
    """V'SV = I for the sum S of the semidefinite ones, which is better conditioned than each."""
    matrices = [factor.matrix for factor in factors]
    balanced = [S / (S.trace().real or 1.0) for S in matrices]  # a negative one turns positive
    pairs = zip(factors, balanced, strict=True)
    is_positive = [factor.is_squared or _is_definite(S) for factor, S in pairs]
    first = 0 if is_positive[0] else 1
    alone = [balanced[first]] if sum(is_positive) == 1 else []
    for definite in (*alone, balanced[0] + balanced[1]):
        with contextlib.suppress(la.LinAlgError):
            V = la.eigh(balanced[1 - first], definite, check_finite=False)[1]
            return V, [_measured(V, S, f.rows) for f, S in zip(factors, matrices, strict=True)]
    raise la.LinAlgError("neither factor is definite")


def _measured(V: Array, S: Array, rows: int) -> Diagonal:
    """Gershgorin's discs of V^H S V, widened by the rounding of S and of that product.

    An error under diag(m) is, in these coordinates, under diag(c) sum(c), for c^2 = m'|V|^2.
    """
    T = V.conj().T @ (S @ V)
    values = T.diagonal().real.copy()
    rest = abs(T - np.diag(values))
    level = ROUNDING / 8 * math.sqrt(len(S)) + EPS * math.sqrt(rows)  # as for a random walk
    c = np.sqrt((level * bounding_diagonal(as_explicit(abs(S))) + UNDERFLOW) @ abs(V) ** 2)
    return Diagonal(values, np.maximum(rest.sum(axis=0), rest.sum(axis=1)) + c * c.sum())
