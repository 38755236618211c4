"""The terms that a caller writes a quadratic in: their exact values, and the rounding they carry.

Each term also says in which `form` its matrix is handed to gtrs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from support.dyadic import Dyadic

import gtrs

EPS = float(np.finfo(float).eps)
# "single" computes in single precision and says so; "hidden single" has a double's dtype.
PRECISIONS = {"dense": EPS, "sparse": EPS, "operator": EPS}
PRECISIONS |= dict.fromkeys(("single", "hidden single"), float(np.finfo(np.float32).eps))
LEVELS = 64  # times the precision: the rounding that `optimal` is allowed


def length(v: np.ndarray) -> float:
    return math.sqrt(np.vdot(v, v).real)


def adjoint(M: np.ndarray) -> np.ndarray:
    return M.conj().T


def handed_over(M: np.ndarray, form: str) -> Any:
    if form in ("dense", "sparse"):
        return M if form == "dense" else sp.csr_array(M)
    working = M.dtype if form == "operator" else np.complex64 if M.dtype == complex else np.float32
    declared = working if form == "single" else M.dtype

    @np.errstate(invalid="ignore")  # BLAS may raise that flag on finite data in single precision
    def times(matrix, v):
        return (matrix @ v.astype(working)).astype(declared)

    forward, backward = M.astype(working), adjoint(M).astype(working)
    return LinearOperator(
        M.shape, lambda v: times(forward, v), lambda u: times(backward, u), dtype=declared
    )


@dataclass(frozen=True)
class Expanded:
    """x'Ax + 2b'x + c."""

    A: np.ndarray
    b: np.ndarray
    c: float = 0.0
    form: str = "dense"

    is_sum_of_squares = False

    @cached_property
    def exact(self) -> tuple[Dyadic, Dyadic, Dyadic]:
        return Dyadic.of(self.A), Dyadic.of(self.b), Dyadic.of(self.c)

    def matrix(self) -> np.ndarray:
        return self.A

    def slope(self, x: Dyadic) -> Dyadic:
        """Half of the gradient."""
        A, b, _ = self.exact
        return A @ x + b

    def value(self, x: Dyadic) -> Dyadic:
        _, b, c = self.exact
        return x @ (self.slope(x) + b) + c

    def rounding(self, x: np.ndarray, sizes: np.ndarray) -> float:
        """That of the value at x, whose entries count as having these sizes."""
        terms = sizes @ (abs(self.A) @ sizes + 2 * abs(self.b)) + abs(self.c)
        return LEVELS * PRECISIONS[self.form] * terms

    def displacement(self, x: np.ndarray, inverse: np.ndarray) -> float:
        """How far rounding moves x, if a change g in the slope moves it by inverse @ g."""
        terms = length(abs(self.A) @ abs(x) + abs(self.b))
        return LEVELS * PRECISIONS[self.form] * length(inverse) * terms

    def moved(self, shift: np.ndarray) -> Expanded:
        """q(x - shift), to rounding."""
        image = self.A @ shift
        return replace(self, b=self.b - image, c=self.c + np.vdot(shift, image - 2 * self.b).real)

    def build(self, units: np.ndarray, root: float) -> gtrs.Quadratic:
        """root^2 q(units * x)."""
        scales = root * units
        A = handed_over(scales[:, None] * self.A * scales, self.form)
        return gtrs.Quadratic(A, root * scales * self.b, root * root * self.c)


@dataclass(frozen=True)
class Squares:
    """(Mx - y)'W(Mx - y). `weight` is None, the diagonal of W, or W."""

    M: np.ndarray
    y: np.ndarray
    weight: np.ndarray | None = None
    form: str = "dense"

    @cached_property
    def W(self) -> np.ndarray:
        weight = np.ones(len(self.y)) if self.weight is None else self.weight
        return (np.diag(weight) if weight.ndim == 1 else weight).astype(self.M.dtype)

    @cached_property
    def is_sum_of_squares(self) -> bool:
        if self.weight is not None and self.weight.ndim == 2:
            return np.linalg.eigvalsh(self.weight)[0] > 1e-9  # definite beyond doubt
        return self.weight is None or self.weight.min() >= 0

    @cached_property
    def exact(self) -> tuple[Dyadic, Dyadic, Dyadic | None]:
        W = None if self.weight is None else Dyadic.of(self.W)
        return Dyadic.of(self.M), Dyadic.of(-self.y), W

    def matrix(self) -> np.ndarray:
        return adjoint(self.M) @ self.W @ self.M

    def residuals(self, x: Dyadic) -> tuple[Dyadic, Dyadic]:
        """Mx - y, and W times it."""
        M, minus_y, W = self.exact
        residual = M @ x + minus_y
        return residual, residual if W is None else W @ residual

    def slope(self, x: Dyadic) -> Dyadic:
        return self.residuals(x)[1] @ self.exact[0]

    def value(self, x: Dyadic) -> Dyadic:
        residual, weighted = self.residuals(x)
        return residual @ weighted

    def rounding(self, x: np.ndarray, sizes: np.ndarray) -> float:
        roots = np.sqrt(abs(self.W).sum(axis=1))
        error = LEVELS * PRECISIONS[self.form] * length(roots * (abs(self.M) @ sizes + abs(self.y)))
        return error * (length(roots * (self.M @ x - self.y)) + error)

    def displacement(self, x: np.ndarray, inverse: np.ndarray) -> float:
        """As for an orthogonal factorisation: only the residual meets the condition of M'M."""
        data = length(abs(self.M) @ abs(x) + abs(self.y))
        residual = length(abs(self.M).T @ (abs(self.W) @ abs(self.M @ x - self.y)))
        moved = length(inverse @ adjoint(self.M) @ self.W) * data + length(inverse) * residual
        return LEVELS * PRECISIONS[self.form] * moved

    def moved(self, shift: np.ndarray) -> Squares:
        return replace(self, y=self.y + self.M @ shift)

    def build(self, units: np.ndarray, root: float) -> gtrs.Quadratic:
        M = handed_over(self.M * (root * units), self.form)
        return gtrs.Quadratic.squared_norm(M, root * self.y, weight=self.weight)


class MultipliedOut(Squares):
    """|Mx - y|^2, of which gtrs gets only the rounded M'M, M'y and y'y.

    Its value is that of the squares, so following the rounding in M'M gains nothing.
    """

    is_sum_of_squares = False

    def expanded(self, M: np.ndarray, y: np.ndarray) -> Expanded:
        A = adjoint(M) @ M
        return Expanded((A + adjoint(A)) / 2, -adjoint(M) @ y, length(y) ** 2, self.form)

    def rounding(self, x: np.ndarray, sizes: np.ndarray) -> float:
        return self.expanded(abs(self.M), abs(self.y)).rounding(x, sizes)

    def displacement(self, x: np.ndarray, inverse: np.ndarray) -> float:
        return self.expanded(abs(self.M), abs(self.y)).displacement(x, inverse)

    def build(self, units: np.ndarray, root: float) -> gtrs.Quadratic:
        return self.expanded(self.M, self.y).build(units, root)


class Sum(tuple):
    """A quadratic as a sum of terms."""

    def matrix(self) -> np.ndarray:
        return sum(term.matrix() for term in self)

    def slope(self, x: Dyadic) -> Dyadic:
        return sum((term.slope(x) for term in self[1:]), self[0].slope(x))

    def value(self, x: Dyadic) -> Fraction:
        return sum((term.value(x) for term in self[1:]), self[0].value(x)).fraction()

    def rounding(self, x: np.ndarray, sizes: np.ndarray) -> float:
        return sum(term.rounding(x, sizes) for term in self)

    def displacement(self, x: np.ndarray, inverse: np.ndarray) -> float:
        return sum(term.displacement(x, inverse) for term in self)

    def build(self, units: np.ndarray, root: float) -> gtrs.Quadratic:
        return sum((term.build(units, root) for term in self[1:]), self[0].build(units, root))

    @property
    def is_sum_of_squares(self) -> bool:
        return all(term.is_sum_of_squares for term in self)

    @property
    def precision(self) -> float:
        return max(PRECISIONS[term.form] for term in self)

    @property
    def is_explicit(self) -> bool:
        return all(term.form in ("dense", "sparse") for term in self)
