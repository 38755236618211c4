"""Quadratic functions and linear rows on real variables, evaluated exactly."""

from __future__ import annotations

from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gtrs._validation.numbers import Array
from gtrs._verify.exact import ONE, ZERO, Exact, TooLarge
from gtrs._verify.matrices import Matrix, as_array

LARGEST_EXACT_IMAGE = 2**22  # entries of WM, beyond which M'WM is not formed exactly
MOST_SPARSE_PRODUCTS = 2**25  # and the same for the multiplications in Python's integers


class Rows(NamedTuple):
    """The linear function Ax - b."""

    A: Matrix
    b: Exact

    @staticmethod
    def none(n: int) -> Rows:
        return Rows(Matrix(sp.csr_array((0, n))), Exact.zeros(0))

    @property
    def size(self) -> int:
        return len(self.b)

    def at(self, z: Exact) -> Exact:
        return self.A @ z - self.b

    def chosen(self, places: Array) -> Rows:
        return Rows(Matrix(self.A.floats[places]), self.b[places])

    def joined(self, other: Rows) -> Rows:
        if not (self.size and other.size):
            return self if self.size else other
        A = sp.vstack([sp.csr_array(rows.A.floats) for rows in (self, other)], format="csr")
        return Rows(Matrix(A), Exact.joined([self.b, other.b]))


class Term:
    """(Mx - y)'W(Mx - y). None stands for the identity as M, and for zero as y.

    W is symmetric, or else its function also has the term with W' and the same factor.
    """

    def __init__(self, M: Matrix | None, y: Exact | None, W: Matrix) -> None:
        self.M, self.y, self.W = M, y, W
        self.n = (M or W).shape[1]

    def at(self, z: Exact, is_direction: bool) -> tuple[Fraction, Exact]:
        residual = self.M @ z if self.M else z
        if self.y is not None and not is_direction:
            residual = residual - self.y
        image = self.W @ residual
        return residual.dot(image), self.M.T @ image if self.M else image

    @cached_property
    def normalised(self) -> tuple[Any, Any, Fraction]:
        """M and W with entries under 1, and the factor that restores M'WM."""
        M, unit = self.M.normalised if self.M else (None, ONE)
        W, weight = self.W.normalised
        return M, W, unit * unit * weight

    @cached_property
    def sizes(self) -> Exact:
        """Roughly the diagonal of |M|'|W||M|."""
        M, W, scale = self.normalised
        weights = abs(W.diagonal())
        return Exact.of(weights if M is None else (M * M).T @ weights) * scale

    @cached_property
    def matrix(self) -> Exact:
        """M'WM, exactly."""
        if self.M is None:
            return Exact.of(as_array(self.W.floats))
        products = self.n * sum(A.count for A in (self.M, self.W) if not A.is_dense)
        if self.n * self.M.shape[0] > LARGEST_EXACT_IMAGE or products > MOST_SPARSE_PRODUCTS:
            raise TooLarge("a sum of squares has too many rows to be expanded exactly")
        return self.M.T @ (self.W @ Exact.of(as_array(self.M.floats)))


class Function(NamedTuple):
    """The sum of factor * term, plus 2b'x + c."""

    terms: tuple[tuple[Fraction, Term], ...]
    b: Exact
    c: Fraction = ZERO

    @staticmethod
    def zero(n: int) -> Function:
        return Function((), Exact.zeros(n))

    @property
    def n(self) -> int:
        return len(self.b)

    def plus(self, factor: Fraction, other: Function) -> Function:
        if not factor:
            return self
        terms = (*self.terms, *((factor * f, term) for f, term in other.terms))
        return Function(terms, self.b + other.b * factor, self.c + factor * other.c)

    def plus_rows(self, multipliers: Exact, rows: Rows) -> Function:
        """This function plus multipliers'(Ax - b)."""
        b = self.b + rows.A.T @ multipliers * Fraction(1, 2)
        return Function(self.terms, b, self.c - multipliers.dot(rows.b))

    def minus(self, level: Fraction) -> Function:
        return self._replace(c=self.c - level)

    def at(self, z: Exact, is_direction: bool = False) -> tuple[Fraction, Exact]:
        """The value and half of the gradient; or z'Az and Az for a direction."""
        value, slope = self.c + 2 * self.b.dot(z), self.b
        if is_direction:
            value, slope = ZERO, Exact.zeros(self.n)
        for factor, term in self.terms:
            part, part_slope = term.at(z, is_direction)
            value, slope = value + factor * part, slope + part_slope * factor
        return value, slope

    def matrix(self) -> Exact:
        return sum((t.matrix * f for f, t in self.terms), Exact.zeros((self.n, self.n)))

    def sizes(self) -> Exact:
        return sum((t.sizes * abs(f) for f, t in self.terms), Exact.zeros(self.n))

    def curvature_bound(self) -> Fraction:
        """A bound on |u'Av| where no entry of u or v is over 1. It is crude, but only ever
        multiplies the square of a tiny radius."""
        total = ZERO
        for factor, term in self.terms:
            image = Fraction(term.M.largest) * self.n if term.M else ONE
            total += abs(factor) * image**2 * Fraction(term.W.largest) * term.W.count
        return total

    def is_sum_of_squares(self, sign: int = 1) -> bool:
        """Whether sign * (q - c) is plainly one, so that c bounds q."""
        return not self.b.any() and all(
            t.W.is_diagonal
            and (np.sign(t.W.floats.diagonal()) * (sign if f > 0 else -sign) >= 0).all()
            for f, t in self.terms
        )
