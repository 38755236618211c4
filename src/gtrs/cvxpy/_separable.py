"""Reads the sum of squares of A @ W @ B + C, for a matrix variable W, as a Kronecker product."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.unary_operators import NegExpression

from gtrs._model.kron import kron
from gtrs._validation.matrices import embedded
from gtrs._validation.numbers import Array, is_sparse
from gtrs.cvxpy._atoms import flat, matrix_of


class Separable(NamedTuple):
    """weight |Mx - y|^2."""

    weight: float
    M: Any
    y: Array
    is_dense: bool  # a factor of M is


class _Sandwich(NamedTuple):
    """scale left W right + offset, or else its transpose. None stands for an identity, or zero."""

    scale: Any = 1.0
    left: Any = None
    right: Any = None
    offset: Any = None
    is_transposed: bool = False

    def times(self, K: Any, is_on_left: bool) -> _Sandwich:
        K, C = K.T if self.is_transposed else K, self.offset
        if is_on_left != self.is_transposed:
            left = K if self.left is None else K @ self.left
            return self._replace(left=left, offset=None if C is None else K @ C)
        right = K if self.right is None else self.right @ K
        return self._replace(right=right, offset=None if C is None else C @ K)

    def scaled(self, factor: Any) -> _Sandwich:
        offset = None if self.offset is None else factor * self.offset
        return self._replace(scale=factor * self.scale, offset=offset)

    def plus(self, C: Array) -> _Sandwich:
        C = C.T if self.is_transposed else C
        return self._replace(offset=C if self.offset is None else self.offset + C)


def _sandwich(expr: Any, varies: Callable[[Any], int]) -> _Sandwich | None:
    if isinstance(expr, cp.Variable):
        return _Sandwich()
    varying = [arg for arg in expr.args if varies(arg)]
    if len(varying) != 1 or any(each.ndim != 2 for each in (expr, *varying)):
        return None
    if (inner := _sandwich(varying[0], varies)) is None:
        return None
    constants = [arg for arg in expr.args if not varies(arg)]
    if type(expr).__name__ == "transpose":
        is_swapped = expr.axes is None or expr.axes[0] % 2 == 1
        return inner._replace(is_transposed=inner.is_transposed != is_swapped)
    if isinstance(expr, MulExpression) and not isinstance(expr, multiply):
        (K,) = constants
        return inner.times(matrix_of(K, K.shape), K is expr.args[0]) if K.ndim == 2 else None
    if varying[0].shape != expr.shape:
        return None
    if isinstance(expr, AddExpression):
        total = sum(flat(C.value).reshape(C.shape, order="F") for C in constants)
        return inner.plus(np.broadcast_to(total, expr.shape))
    if isinstance(expr, multiply | DivExpression):
        values = flat(constants[0].value)
        if (values == values[0]).all():
            return inner.scaled(values[0] if isinstance(expr, multiply) else 1 / values[0])
    return inner.scaled(-1.0) if isinstance(expr, NegExpression) else None


def separable(expr: Any, w: Array, W: Any, varies: Callable[[Any], int]) -> Separable | None:
    """The sum of w_i |expr_i|^2, if it has that form and a factor. W is the only variable.

    Its entries go by columns, and a complex one is its real and its imaginary part.
    """
    while type(expr).__name__ == "reshape":  # the order of the squares does not matter
        expr = expr.args[0]
    found = _sandwich(expr, varies) if varies(expr) and (w == w[0]).all() else None
    if found is None or (found.left is None and found.right is None):
        return None
    scale, left, right, offset, _ = found
    if any(map(np.iscomplexobj, (scale, right) if W.is_complex() else found)) or W.is_imag():
        return None
    is_dense = any(factor is not None and not is_sparse(factor) for factor in (left, right))
    left = sp.eye_array(W.shape[0]) if left is None else left
    right = sp.eye_array(W.shape[1]) if right is None else right
    y = np.zeros(expr.size) if offset is None else -flat(offset)
    if W.is_complex():
        left, y = embedded(left), y.astype(complex).view(float)
    return Separable(float(w[0]), kron(right.T, left) * scale, y, is_dense)
