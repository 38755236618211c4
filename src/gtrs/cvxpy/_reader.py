"""Reads a scalar CVXPY expression as quadratic terms in the stacked variables.

Weights travel from the root down through the linear atoms until they meet a variable or a product
of affine expressions. Every expression is flattened in column-major order, as CVXPY does it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.atoms.elementwise.abs import abs as Abs
from cvxpy.atoms.elementwise.power import power
from cvxpy.atoms.norm1 import norm1
from cvxpy.atoms.norm_inf import norm_inf
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quad_over_lin import quad_over_lin

from gtrs._validation.numbers import Array
from gtrs.cvxpy._terms import Affine, Product, Terms

# The class of x**p: `power` itself in older versions, and the base of what it returns in newer.
POWER: Any = power if isinstance(power, type) else type(power(cp.Variable(), 2, approx=False))
SHOWN_CHARACTERS = 120  # of an expression in an error


def misfit(part: Any, reason: str) -> ValueError:
    text = " ".join(str(part).split())
    text = text if len(text) <= SHOWN_CHARACTERS else text[:SHOWN_CHARACTERS] + "..."
    return ValueError(f"method='gtrs' cannot take {text}: {reason}")


@dataclass
class Reading:
    """terms(x) + constant + the sum of weight * sqrt(square(x)) over `norms`."""

    terms: Terms
    constant: float = 0.0
    norms: list[tuple[float, Terms]] = field(default_factory=list)


def _varies(expr: Any) -> bool:
    return bool(expr.variables())


def _flat(constant: Any) -> Array:
    value = constant.value
    value = value.toarray() if hasattr(value, "toarray") else value
    return np.asarray(value, float).ravel(order="F")


def _matrix(constant: Any, shape: tuple[int, int]) -> Any:
    return sp.csr_array(constant.value.reshape(shape), dtype=float)


def _sources(shape: tuple[int, ...], result: tuple[int, ...]) -> Array:
    """For each entry of a broadcast result, the entry of the operand that it comes from."""
    positions = np.arange(math.prod(shape)).reshape(shape, order="F")
    return np.broadcast_to(positions, result).ravel(order="F")


def _unreduced(atom: Any, w: Array) -> Array:
    """The weights of a reduction over `atom.axis`, spread over the entries of its argument."""
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    axes = range(len(shape)) if axis is None else np.atleast_1d(axis) % len(shape)
    return w[_sources(tuple(1 if i in axes else size for i, size in enumerate(shape)), shape)]


def _is_norm(expr: Any) -> bool:
    """Whether each entry of expr is the Euclidean norm of some entries of its argument."""
    if isinstance(expr, norm1 | norm_inf):
        return bool(expr.args[0].size == expr.size)
    return isinstance(expr, Abs) or (isinstance(expr, Pnorm) and expr.p == 2)


def _exponent(expr: Any) -> float | None:
    return float(expr.p.value) if isinstance(expr, POWER) else None


def _is_matmul(expr: Any) -> bool:
    return type(expr) is MulExpression and all(1 <= arg.ndim <= 2 for arg in expr.args)


def _matmul_sizes(expr: Any) -> tuple[int, int, int]:
    """m, k and p, for a product of an m by k and a k by p matrix."""
    k = expr.args[0].shape[-1]
    return expr.args[0].size // k, k, expr.args[1].size // k


def _linearised(atom: Any) -> tuple[list[tuple[Any, Any]], Array]:
    """([(arg, J), ...], offset), such that atom = offset + the sum of J arg."""
    varying = [arg for arg in atom.args if _varies(arg)]
    if _exponent(atom) == 1 or (
        isinstance(atom, AddExpression) and all(arg.shape == atom.shape for arg in atom.args)
    ):
        identity = sp.eye_array(atom.size, format="csr")
        offset = sum((_flat(arg) for arg in atom.args if not _varies(arg)), np.zeros(atom.size))
        return [(arg, identity) for arg in varying], offset
    if _is_matmul(atom) and len(varying) == 1:  # vec(XY) = (I kron X) vec(Y) = (Y' kron I) vec(X)
        (m, k, p), (X, Y) = _matmul_sizes(atom), atom.args
        if varying[0] is Y:
            J = sp.kron(sp.eye_array(p), _matrix(X, (m, k)), "csr")
        else:
            J = sp.kron(_matrix(Y, (k, p)).T, sp.eye_array(m), "csr")
        return [(varying[0], J)], np.zeros(atom.size)

    if not isinstance(atom, AffAtom):
        raise misfit(atom, f"here {type(atom).__name__} makes the model other than quadratic")
    args = [cp.Variable(a.shape, value=np.zeros(a.shape)) if _varies(a) else a for a in atom.args]
    alone = atom.copy(args)
    if not alone.is_affine():
        raise misfit(atom, "this product or quotient makes the model other than quadratic")
    slopes, parts = alone.grad, []
    for arg, stand_in in zip(atom.args, args, strict=True):
        if stand_in is not arg:
            slope = slopes[stand_in]  # a number if the atom and its argument are scalars
            slope = slope if np.ndim(slope) == 2 else np.reshape(slope, (arg.size, atom.size))
            parts.append((arg, sp.csr_array(slope.T)))
    return parts, _flat(alone)


class Reader:
    """x is the given variables, one after another."""

    def __init__(self, variables: list[Any]) -> None:
        ends = np.cumsum([variable.size for variable in variables]).tolist()
        self.variables, self.n = variables, ends[-1]
        self.spans = {
            v.id: slice(end - v.size, end) for v, end in zip(variables, ends, strict=True)
        }

    def values(self, x: Array) -> dict[int, Array]:
        """Each variable's part of x, in its shape."""
        return {v.id: x[self.spans[v.id]].reshape(v.shape, order="F") for v in self.variables}

    def read(self, expr: Any) -> Reading:
        if any(leaf.is_complex() for leaf in expr.constants() + expr.parameters()):
            raise misfit(expr, "it holds complex data. gtrs.solve takes complex problems")
        reading = Reading(Terms(np.zeros(self.n)))
        self._collect(expr, np.ones(1), reading)
        return reading

    def _affine(self, expr: Any) -> Affine:
        if isinstance(expr, cp.Variable):
            selection = sp.eye_array(expr.size, self.n, k=self.spans[expr.id].start, format="csr")
            return Affine(selection, np.zeros(expr.size))
        parts, offset = _linearised(expr)
        matrix = sp.csr_array((expr.size, self.n))
        for arg, J in parts:
            inner = self._affine(arg)
            matrix, offset = matrix + J @ inner.matrix, offset + J @ inner.offset
        return Affine(matrix, offset)

    def _collect(self, expr: Any, w: Array, reading: Reading) -> None:
        """Add w' expr to the reading."""
        terms = reading.terms
        if not _varies(expr):
            reading.constant += float(w @ _flat(expr))
        elif isinstance(expr, cp.Variable):
            terms.linear[self.spans[expr.id]] += w
        elif isinstance(expr, QuadForm):
            x, P = expr.args
            self._product(x, w[0] * _matrix(P, P.shape), x, terms)
        elif isinstance(expr, quad_over_lin):
            if _varies(expr.args[1]) or not _flat(expr.args[1])[0] > 0:
                raise misfit(expr, "the denominator of quad_over_lin must be a positive constant")
            self._squares(expr.args[0], _unreduced(expr, w) / _flat(expr.args[1])[0], terms)
        elif _exponent(expr) == 2:
            self._squares(expr.args[0], w, terms)
        elif _is_norm(expr) and expr.size == 1:
            reading.norms.append((float(w[0]), Terms(np.zeros(self.n))))
            self._squares(expr, np.ones(1), reading.norms[-1][1])
        elif (isinstance(expr, multiply) or _is_matmul(expr)) and all(map(_varies, expr.args)):
            self._bilinear(expr, w, terms)
        else:
            parts, offset = _linearised(expr)
            reading.constant += float(w @ offset)
            for arg, J in parts:
                self._collect(arg, J.T @ w, reading)

    def _squares(self, expr: Any, w: Array, terms: Terms) -> None:
        """Add the sum of w_i expr_i^2."""
        if _is_norm(expr):
            spread = w if isinstance(expr, Abs) else _unreduced(expr, w)
            self._squares(expr.args[0], spread, terms)
        else:
            self._product(expr, sp.diags_array(w), expr, terms)

    def _bilinear(self, expr: Any, w: Array, terms: Terms) -> None:
        X, Y = expr.args
        if isinstance(expr, multiply):
            rows, columns = _sources(X.shape, expr.shape), _sources(Y.shape, expr.shape)
        else:  # entry (i, j) is the sum of X[i, inner] Y[inner, j]
            (m, k, _), used = _matmul_sizes(expr), np.flatnonzero(w)
            (j, i), inner = np.divmod(used[:, None], m), np.arange(k)
            w, rows, columns = (
                np.repeat(w[used], k),
                (i + m * inner).ravel(),
                (inner + k * j).ravel(),
            )
        self._product(X, sp.coo_array((w, (rows, columns)), shape=(X.size, Y.size)), Y, terms)

    def _product(self, left: Any, weights: Any, right: Any, terms: Terms) -> None:
        weights = sp.csr_array(weights, copy=True)
        weights.sum_duplicates()  # `Terms.ratio_to` compares stored entries
        weights.eliminate_zeros()
        first = self._affine(left)
        terms.products.append(
            Product(first, weights, first if right is left else self._affine(right))
        )
