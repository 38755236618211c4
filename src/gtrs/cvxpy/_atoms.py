"""What CVXPY's linear and bilinear atoms do to the entries of their arguments.

Entries are numbered in column-major order, as CVXPY does it. The atoms' own `grad` is not used: it
takes milliseconds, and up to CVXPY 1.9.0 it raises or crashes on broadcasts and on N dimensions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.conv import conv, convolve
from cvxpy.atoms.affine.cumsum import cumsum
from cvxpy.atoms.affine.kron import kron
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import power

from gtrs._validation.numbers import Array, is_sparse
from gtrs.cvxpy._rows import Rows

# The class of x**p: `power` itself in older versions, and the base of what it returns in newer.
POWER: Any = power if isinstance(power, type) else type(power(cp.Variable(), 2, approx=False))
# Atoms of two factors. `multiply` is a MulExpression.
PRODUCTS = (MulExpression, kron, conv, convolve)
# Atoms that only move entries about. They go by name, since versions keep them in different places.
REARRANGEMENTS = frozenset([
    "index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "Hstack", "Vstack",
    "Concatenate", "diag_vec", "diag_mat", "upper_tri",
])  # fmt: skip

Shape = tuple[int, ...]


def exponent(expr: Any) -> float | None:
    return float(expr.p.value) if isinstance(expr, POWER) else None


def flat(value: Any) -> Array:
    """The entries of a number, array or sparse matrix, as doubles."""
    array = np.asarray(value.toarray() if is_sparse(value) else value)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False).ravel(order="F")


def matrix_of(constant: Any, shape: tuple[int, int]) -> Any:
    value = constant.value
    return (value if is_sparse(value) else np.asarray(value)).reshape(shape)


def _positions(shape: Shape, first: float = 0) -> Array:
    return np.arange(first, first + math.prod(shape)).reshape(shape, order="F")


def _sources(shape: Shape, result: Shape) -> Array:
    """For each entry of a broadcast result, the entry of the operand that it comes from."""
    size = math.prod(shape)
    if size == math.prod(result):
        return np.arange(size)
    return np.broadcast_to(_positions(shape), result).ravel(order="F")


def targets(atom: Any) -> Array:
    """For each entry of the argument of a reduction over `axis`, the entry that it goes into."""
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    axes = range(len(shape)) if axis is None else np.atleast_1d(axis) % len(shape)
    return _sources(tuple(1 if i in axes else size for i, size in enumerate(shape)), shape)


def _is_matmul(atom: Any) -> bool:
    is_product = isinstance(atom, MulExpression) and not isinstance(atom, multiply)
    return is_product and all(arg.shape for arg in atom.args)


def factors(atom: Any, entries: Array) -> tuple[Array, Array]:
    """(i, j), such that `entries[k]` of a product of X and Y is the sum of X[i[k]] Y[j[k]]."""
    X, Y = (arg.shape for arg in atom.args)
    if _is_matmul(atom):
        left = _positions(X if len(X) > 1 else (1, *X))
        right = _positions(Y if len(Y) > 1 else (*Y, 1)).swapaxes(-1, -2)
        left, right = np.broadcast_arrays(left[..., :, None, :], right[..., None, :, :])
        where = np.unravel_index(entries, left.shape[:-1], order="F")
        return left[where], right[where]
    if isinstance(atom, kron):
        left = np.kron(_positions(X), np.ones(Y, int)).ravel(order="F")
        right = np.kron(np.ones(X, int), _positions(Y)).ravel(order="F")
    else:
        left, right = _sources(X, atom.shape), _sources(Y, atom.shape)
    return left[entries, None], right[entries, None]


def jacobian(atom: Any, varies: Sequence[bool]) -> tuple[Sequence[Any], Rows]:
    """(args, J), such that a linear atom is J times the entries of `args`, one after another."""
    first = atom.args[0]
    if isinstance(atom, (*PRODUCTS, DivExpression)):
        side = varies.index(True)
        return [atom.args[side]], _constant_product(atom, side)
    if isinstance(atom, AddExpression):
        columns, width = np.empty((atom.size, len(atom.args)), np.intp), 0
        for k, arg in enumerate(atom.args):
            columns[:, k] = width + _sources(arg.shape, atom.shape)
            width += arg.size
        return atom.args, Rows.uniform(columns, width)
    if type(atom).__name__ in REARRANGEMENTS:
        return atom.args, _rearrangement(atom)
    if isinstance(atom, (NegExpression, Wrap, POWER)):  # the power is 1
        signs = np.full(first.size, -1.0 if isinstance(atom, NegExpression) else 1.0)
        return [first], Rows.uniform(np.arange(first.size)[:, None], first.size, signs)
    if isinstance(atom, Sum):
        columns = np.argsort(targets(atom), kind="stable").reshape(atom.size, -1)
        return [first], Rows.uniform(columns, first.size)
    if type(atom).__name__.lower() == "trace":
        diagonals = np.diagonal(_positions(first.shape), axis1=-2, axis2=-1)
        return [first], Rows.uniform(diagonals.reshape(atom.size, -1, order="F"), first.size)
    if isinstance(atom, cumsum) and first.shape:
        return [first], _running_sum(first.shape, atom.axis)
    return atom.args, _by_unit_vectors(atom)


def _constant_product(atom: Any, side: int) -> Rows:
    """The Jacobian of a product or quotient in `args[side]`, where the other one is constant."""
    arg, constant = atom.args[side], atom.args[1 - side]
    if isinstance(atom, conv | convolve):
        kernel = flat(constant.value)
        columns = np.arange(atom.size)[:, None] - np.arange(len(kernel))
        rows, taps = np.nonzero((columns >= 0) & (columns < arg.size))
        return Rows.from_entries(rows, columns[rows, taps], kernel[taps], (atom.size, arg.size))
    if _is_matmul(atom) and max(arg.ndim, constant.ndim) <= 2:  # the constant may be sparse
        k = atom.args[0].shape[-1]
        m, p = atom.args[0].size // k, atom.args[1].size // k
        j, i = np.divmod(np.arange(m * p), m)  # entry (i, j) is the sum of X[i, :] Y[:, j]
        if side == 1:
            J = Rows.of(matrix_of(constant, (m, k)))
            J = J.picked(i) if p > 1 else J
            return J.with_columns(J.columns + k * j.repeat(J.lengths), arg.size)
        J = Rows.of(matrix_of(constant, (k, p)).T).picked(j)
        return J.with_columns(m * J.columns + i.repeat(J.lengths), arg.size)
    places = factors(atom, np.arange(atom.size))
    values = flat(constant.value)[places[1 - side]]
    values = 1 / values if isinstance(atom, DivExpression) else values
    return Rows.uniform(places[side], arg.size, values)


def _rearrangement(atom: Any) -> Rows:
    """The atom is applied to the entries' numbers, counted from 1 so that 0 is a zero it adds."""
    numbers, width = [], 0
    for arg in atom.args:
        numbers.append(_positions(arg.shape, width + 1.0))
        width += arg.size
    moved = flat(atom.numeric(numbers))
    rows = moved.nonzero()[0]
    columns = moved[rows].astype(np.intp) - 1
    return Rows.from_entries(rows, columns, np.ones(len(rows)), (len(moved), width))


def _running_sum(shape: Shape, axis: Any) -> Rows:
    """Entry e, at place k along the axis, is the sum of entries e - k stride, ..., e."""
    if axis is None:  # over all entries, by rows as in NumPy
        J = _running_sum((math.prod(shape),), 0)
        return J.with_columns(_positions(shape).ravel()[J.columns], J.width)
    size, stride = math.prod(shape), math.prod(shape[: axis % len(shape)])
    entries = np.arange(size)
    places = entries // stride % shape[axis]
    J = Rows.of(np.tri(shape[axis], dtype=bool)).picked(places)
    return J.with_columns(stride * J.columns + (entries - stride * places).repeat(J.lengths), size)


def _by_unit_vectors(atom: Any) -> Rows:
    """The matrix of an atom that is not known here, but is jointly linear in its arguments."""
    values = [np.zeros(arg.shape, order="F") for arg in atom.args]
    images = []
    for value in values:
        entries = value.reshape(-1, order="F")
        for k in range(len(entries)):
            entries[k] = 1
            images.append(Rows.of(flat(atom.numeric(values))[None]))
            entries[k] = 0
    return Rows.of(Rows.stacked(images).tocsr().T)
