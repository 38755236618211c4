"""Reads CVXPY expressions as affine maps or quadratic terms of the real unknowns x.

Weights travel from the root down through the linear atoms until they meet a variable or a product
of affine expressions. An affine expression is a matrix that acts on (x, 1); it may be complex.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.imag import imag
from cvxpy.atoms.affine.kron import kron
from cvxpy.atoms.affine.real import real
from cvxpy.atoms.elementwise.abs import abs as Abs
from cvxpy.atoms.norm1 import norm1
from cvxpy.atoms.norm_inf import norm_inf
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quad_over_lin import quad_over_lin

from gtrs._validation.numbers import Array
from gtrs.cvxpy._atoms import PRODUCTS, exponent, factors, flat, jacobian, matrix_of, targets
from gtrs.cvxpy._rows import Rows
from gtrs.cvxpy._separable import Separable, separable
from gtrs.cvxpy._terms import Collector, Terms

SHOWN_CHARACTERS = 120  # an error shows this much of an expression


def misfit(part: Any, reason: str) -> ValueError:
    text = " ".join(str(part).split())
    text = text if len(text) <= SHOWN_CHARACTERS else text[:SHOWN_CHARACTERS] + "..."
    return ValueError(f"method='gtrs' cannot take {text}: {reason}")


class Degree(IntEnum):
    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2


@dataclass
class Reading:
    """terms(x), plus the sum of weight * sqrt(square(x)) over `norms`."""

    terms: Terms
    norms: list[tuple[float, Terms]] = field(default_factory=list)


def _is_norm(expr: Any) -> bool:
    """Whether each entry of expr is the Euclidean norm of some entries of its argument."""
    if isinstance(expr, norm1 | norm_inf):
        return bool(expr.args[0].size == expr.size)
    return isinstance(expr, Abs) or (isinstance(expr, Pnorm) and expr.p == 2)


def _is_root(expr: Any) -> bool:
    """A square root whose domain is no constraint, since CVXPY knows the sign of its argument."""
    return exponent(expr) == 0.5 and bool(expr.args[0].is_nonneg())


def _units(variable: Any) -> Array:
    """What an entry's unknowns are multiplied by."""
    if variable.is_imag():
        return np.array([1j])
    return np.array([1, 1j] if variable.is_complex() else [1.0])


class Reader:
    """x is the variables, one after another; a complex entry is its real and imaginary part.

    If it `keeps_factors`, x is one matrix, whose products with constants stay Kronecker products.
    """

    def __init__(self, variables: list[Any], keeps_factors: bool = False) -> None:
        self.variables, self.n, self._keeps_factors = variables, 0, keeps_factors
        self.separable: list[Separable] = []  # every such term that it has read
        self._places: dict[int, tuple[slice, Array]] = {}
        for variable in variables:
            units, start = _units(variable), self.n
            self.n += len(units) * variable.size
            self._places[variable.id] = slice(start, self.n), units
        # By id(expr): the problem keeps its expressions alive, and they may share parts.
        self._degrees: dict[int, Degree] = {}
        self._matrices: dict[int, Rows] = {}

    def values(self, x: Array) -> dict[int, Array]:
        """Each variable's value at x, in its shape."""
        values = {}
        for variable in self.variables:
            span, units = self._places[variable.id]
            entries = x[span].reshape(-1, len(units)) @ units
            values[variable.id] = entries.reshape(variable.shape, order="F")
        return values

    def current_point(self) -> Array | None:
        """The x at which the variables have their present values, if they all have one."""
        if any(variable.value is None for variable in self.variables):
            return None
        parts = [np.outer(flat(v.value), self._places[v.id][1].conj()) for v in self.variables]
        return np.concatenate([part.real.ravel() for part in parts])

    def degree(self, expr: Any) -> Degree:
        degree = self._degrees.get(id(expr))
        if degree is None:
            degree = max(map(self.degree, expr.args), default=Degree.CONSTANT)
            if isinstance(expr, cp.Variable):
                degree = Degree.AFFINE
            elif degree == Degree.AFFINE and not self._is_linear(expr):
                degree = Degree.NONLINEAR
            self._degrees[id(expr)] = degree
        return degree

    def _is_linear(self, atom: Any) -> bool:
        """Whether the atom is linear in those of its arguments that vary."""
        if isinstance(atom, PRODUCTS):
            return not all(map(self.degree, atom.args))
        if isinstance(atom, DivExpression):
            return not self.degree(atom.args[1])
        return isinstance(atom, AffAtom) or exponent(atom) == 1

    def _jacobian(self, atom: Any) -> tuple[Any, Rows]:
        if self._is_linear(atom):
            return jacobian(atom, [bool(self.degree(arg)) for arg in atom.args])
        culprit = "product or quotient" if isinstance(atom, AffAtom) else type(atom).__name__
        raise misfit(atom, f"here this {culprit} makes the model other than quadratic")

    def affine(self, expr: Any) -> Rows:
        """The matrix that takes (x, 1) to the entries of an affine expression."""
        matrix = self._matrices.get(id(expr))
        if matrix is None:
            matrix = self._matrices[id(expr)] = self._new_affine(expr)
        return matrix

    def _new_affine(self, expr: Any) -> Rows:
        if not self.degree(expr):
            return Rows.uniform(np.full((expr.size, 1), self.n), self.n + 1, flat(expr.value))
        if isinstance(expr, cp.Variable):
            span, units = self._places[expr.id]
            columns = np.arange(span.start, span.stop).reshape(-1, len(units))
            return Rows.uniform(columns, self.n + 1, np.tile(units, expr.size))
        if isinstance(expr, real | imag | conj):
            inner = self.affine(expr.args[0])
            part: Any = expr  # applied to the coefficients alone, since x is real
            return inner.with_values(part.numeric([inner.values]))
        args, J = self._jacobian(expr)
        return J @ Rows.stacked([self.affine(arg) for arg in args])

    def read(self, expr: Any, sign: float) -> Reading:
        """The real part of sign * expr, for a scalar expression."""
        collector = Collector(self.n)
        norms: list[tuple[float, Any]] = []
        self._collect(expr, np.array([sign]), collector, norms)
        reading = Reading(collector.terms())
        for weight, norm in norms:
            if weight != 0:
                square = Collector(self.n)
                self._squares(norm, np.ones(1), square)
                reading.norms.append((weight, square.terms()))
        return reading

    def _collect(
        self, expr: Any, w: Array, collector: Collector, norms: list[tuple[float, Any]] | None
    ) -> None:
        """Add the real part of w' expr. Scalar norms go to `norms`, where they are allowed."""
        degree = self.degree(expr)
        if degree == Degree.CONSTANT:
            collector.add_constant(float((w @ flat(expr.value)).real))
        elif isinstance(expr, cp.Variable):
            span, units = self._places[expr.id]
            collector.add_linear(span, np.outer(w, units).real.ravel())
        elif isinstance(expr, real | imag | conj):
            w = w.conj() if isinstance(expr, conj) else w.real
            self._collect(expr.args[0], -1j * w if isinstance(expr, imag) else w, collector, norms)
        elif isinstance(expr, MulExpression | kron) and not self._is_linear(expr):
            used = w.nonzero()[0]
            i, j = factors(expr, used)
            left, right = map(self.affine, expr.args)
            weights = w[used].repeat(i.shape[1])
            collector.add_products(weights, left.picked(i.ravel()), right.picked(j.ravel()))
        elif degree == Degree.AFFINE or not self._collect_square(expr, w.real, collector, norms):
            args, J = self._jacobian(expr)
            inner, start = J.transposed_times(w), 0
            for arg in args:
                self._collect(arg, inner[start : start + arg.size], collector, norms)
                start += arg.size

    def _collect_square(
        self, expr: Any, w: Array, collector: Collector, norms: list[tuple[float, Any]] | None
    ) -> bool:
        """`_collect` for the atoms that are made of squares. False for any other."""
        if exponent(expr) == 2:
            self._squares(expr.args[0], w, collector)
        elif isinstance(expr, QuadForm) and not self.degree(expr.args[1]):
            x, P = expr.args
            collector.add_form(float(w[0]), Rows.of(matrix_of(P, P.shape)), self.affine(x))
        elif isinstance(expr, quad_over_lin):
            x, denominator = expr.args
            if self.degree(denominator) or not flat(denominator.value)[0] > 0:
                raise misfit(expr, "the denominator of quad_over_lin must be a positive constant")
            self._squares(x, w[targets(expr)] / flat(denominator.value)[0], collector)
        elif norms is not None and expr.size == 1 and (_is_norm(expr) or _is_root(expr)):
            norms.append((float(w[0]), expr))
        else:
            return False
        return True

    def _squares(self, expr: Any, w: Array, collector: Collector) -> None:
        """Add the sum of w_i |expr_i|^2."""
        if self.degree(expr) == Degree.NONLINEAR and _is_norm(expr):
            self._squares(expr.args[0], w if isinstance(expr, Abs) else w[targets(expr)], collector)
        elif self.degree(expr) == Degree.NONLINEAR and _is_root(expr):
            self._collect(expr.args[0], w, collector, None)
        elif self._keeps_factors and (term := separable(expr, w, self.variables[0], self.degree)):
            self.separable.append(term)
            collector.add_separable(term)
        else:
            collector.add_squares(w, self.affine(expr))
