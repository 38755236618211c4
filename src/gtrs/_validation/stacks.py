"""Checks the inputs of `solve_batch`, and broadcasts them without copying what is shared."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gtrs._validation.equalities import as_equalities
from gtrs._validation.matrices import as_square, embedded, exported, prepare
from gtrs._validation.memory import dense_workspace, require_memory
from gtrs._validation.numbers import (
    Array,
    as_bounds,
    as_double,
    as_numbers,
    as_real,
    holds_complex,
    is_sparse,
)
from gtrs._validation.sparse import as_csr
from gtrs._validation.vectors import as_vector
from gtrs_ext._dense.run import LARGEST_DENSE_SIZE

NAMES = ("A0", "b0", "c0", "A1", "b1", "c1", "lb", "ub")
CORE_AXES = (2, 1, 0, 2, 1, 0, 0, 0)  # the trailing axes that belong to one problem
# Every input of a compiled Batch, in its order.
INPUT_AXES = dict(zip(NAMES, CORE_AXES, strict=True)) | {"y0": 1, "y1": 1, "A_eq": 2, "b_eq": 1}
BYTES_PER_MEMBER = 256  # the size of a member's results, besides x and direction


class Stacks(NamedTuple):
    views: dict[str, Array]  # real, and broadcast to `shape` in their leading axes
    shape: tuple[int, ...]
    n: int  # real variables
    is_complex: bool

    def in_order(self) -> tuple[Array | None, ...]:
        return tuple(map(self.views.get, INPUT_AXES))


def without_repeats(array: Array, axes: int) -> Array:
    """The array with each leading axis along which it is broadcast cut to length 1."""
    leading = array.strides[: max(array.ndim - axes, 0)]
    index: Any = (*(slice(None if stride else 1) for stride in leading), ...)
    return np.asarray(array[index])


def _stack(value: Any, name: str, axes: int) -> Array:
    """Doubles that are contiguous in the last `axes` axes. What is broadcast stays shared."""
    array = as_numbers(value, name)
    return np.broadcast_to(as_double(without_repeats(array, axes), name), array.shape)


def _matrices(A: Any, name: str) -> Array:
    if hasattr(A, "matvec") or is_sparse(A):
        A = as_square(A, name)
        _require_small(A.shape[0])
        A = exported(prepare(A, name, holds_complex(A)), False, holds_complex(A))
        A = A @ np.eye(A.shape[0]) if isinstance(A, LinearOperator) else A
    array = _stack(A, name, 2)
    if array.ndim < 2 and array.size == 1:
        return array.reshape(1, 1)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] == 0:
        raise ValueError(
            f"{name} must hold square matrices with at least one row, as (..., n, n), but has "
            f"shape {array.shape}"
        )
    return array


def _vectors(b: Any, name: str, n: int | None) -> Array:
    array = as_vector(b, name, n) if is_sparse(b) else np.atleast_1d(_stack(b, name, 1))
    if n not in (None, 1) and array.shape[-2:] == (n, 1):  # columns
        return _stack(array[..., 0], name, 1)
    if array.shape[-1] != (n or array.shape[-1]) or array.shape[-1] == 0:
        raise ValueError(
            f"{name} must hold vectors of length {n or 'at least 1'} along its last axis, but has "
            f"shape {array.shape}"
        )
    return array


def _reals(value: Any, name: str) -> Array:
    array = _stack(value, name, 0)
    if not holds_complex(array):
        return array
    if array.size:  # judge the entry that is furthest from real as a single one is judged
        finite = np.where(np.isfinite(array), array, 0)
        as_real(finite.flat[np.abs(np.sin(np.angle(finite))).argmax()], name)
    return np.where(np.isfinite(array.imag), array.real, np.nan)


def _require_small(n: int) -> None:
    if n > LARGEST_DENSE_SIZE:
        raise ValueError(
            f"solve_batch takes at most {LARGEST_DENSE_SIZE} real variables, and these problems "
            f"have {n}. Use solve on each."
        )


def _embedded(array: Array, name: str) -> Array:
    """The stack for interleaved real vectors, with what is broadcast still shared."""
    axes = INPUT_AXES[name]
    leading = array.shape[:-axes]
    distinct = without_repeats(array, axes).astype(complex, order="C")
    if axes == 1:
        real = distinct.view(float)
    else:
        with np.errstate(invalid="ignore"):
            if name != "A_eq":
                np.einsum("...ii->...i", distinct.imag)[...] *= 0  # it is no part of the form
            real = np.ascontiguousarray(embedded(distinct))
    return np.broadcast_to(real, leading + real.shape[-axes:])


def _rows(A_eq: Any, b_eq: Any, n: int) -> dict[str, Array]:
    if A_eq is None or b_eq is None or callable(A_eq) or hasattr(A_eq, "matvec"):
        as_equalities(A_eq, b_eq)  # which refuses all but their absence
        return {}
    E = np.atleast_2d(
        _stack(as_csr(A_eq, "A_eq").toarray() if is_sparse(A_eq) else A_eq, "A_eq", 2)
    )
    if E.shape[-1] != n or E.shape[-2] == 0:
        raise ValueError(
            f"A_eq must hold matrices with at least one row and {n} columns, as (..., m, {n}), but "
            f"has shape {E.shape}"
        )
    return {"A_eq": E, "b_eq": _vectors(b_eq, "b_eq", E.shape[-2])}


def _inputs(
    A: tuple[Any, Any], b: tuple[Any, Any], c: tuple[Any, Any], A_eq: Any, b_eq: Any
) -> tuple[dict[str, Array], int, bool]:
    """The real stacks, the number of real variables, and whether x is complex."""
    matrices = {i: _matrices(A[i], f"A{i}") for i in (0, 1) if A[i] is not None}
    sizes = [matrix.shape[-1] for matrix in matrices.values()]
    if len(set(sizes)) > 1:
        raise ValueError(f"A0 and A1 differ in size: they have {sizes[0]} and {sizes[1]} variables")
    n, vectors = max(sizes, default=None), {}
    for i in (0, 1):
        if b[i] is not None:
            vectors[i] = _vectors(b[i], f"b{i}", n)
            n = vectors[i].shape[-1]
    if n is None:
        raise ValueError("one of A0, b0, A1 and b1 must be given, to fix the number of variables")
    inputs = _rows(A_eq, b_eq, n)
    is_complex = any(map(holds_complex, [*matrices.values(), *vectors.values(), *inputs.values()]))
    _require_small(n * (1 + is_complex))
    for i in (0, 1):
        inputs[f"A{i}"] = matrices[i] if i in matrices else np.zeros((n, n))
        inputs[f"b{i}"] = vectors[i] if i in vectors else np.zeros(n)
    if is_complex:
        inputs = {name: _embedded(array, name) for name, array in inputs.items()}
    return (
        inputs | {f"c{i}": _reals(c[i], f"c{i}") for i in (0, 1)},
        n * (1 + is_complex),
        is_complex,
    )


def _check_bounds(lb: Array, ub: Array) -> None:
    """Raise what `solve` would. In an array of bounds, NaN only makes its problem invalid."""
    for bound, name in ((lb, "lb"), (ub, "ub")):
        if bound.ndim == 0:
            as_real(bound, name)
    lb, ub = np.broadcast_arrays(lb, ub)
    wrong = np.flatnonzero((lb > ub) | (lb == math.inf) | (ub == -math.inf))
    if wrong.size:
        as_bounds(lb.flat[wrong[0]], ub.flat[wrong[0]])


def _broadcast(inputs: dict[str, Array], lb: Any, ub: Any, n: int, is_complex: bool) -> Stacks:
    inputs["lb"] = _reals(-math.inf if lb is None else lb, "lb")
    inputs["ub"] = _reals(math.inf if ub is None else ub, "ub")
    shapes = {
        name: inputs[name].shape[: inputs[name].ndim - axes]
        for name, axes in INPUT_AXES.items()
        if name in inputs
    }
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {own}" for name, own in shapes.items() if own)
        raise ValueError(f"the stacks' leading shapes do not broadcast: {found}") from None
    workspace = dense_workspace(n, False) if "A0" in inputs else 0
    results = math.prod(shape) * (16 * n + BYTES_PER_MEMBER)
    require_memory(results + workspace, f"a batch of shape {shape}")
    _check_bounds(inputs["lb"], inputs["ub"])
    views = {
        name: np.broadcast_to(inputs[name], shape + inputs[name].shape[len(own) :])
        for name, own in shapes.items()
    }
    return Stacks(views, shape, n, is_complex)


def as_stacks(
    A: tuple[Any, Any],
    b: tuple[Any, Any],
    c: tuple[Any, Any],
    lb: Any,
    ub: Any,
    A_eq: Any = None,
    b_eq: Any = None,
) -> Stacks:
    inputs, n, is_complex = _inputs(A, b, c, A_eq, b_eq)
    return _broadcast(inputs, lb, ub, n, is_complex)


def as_vector_stacks(
    given: dict[str, tuple[Any, int]], lb: Any, ub: Any, n: int, is_complex: bool
) -> Stacks:
    """For a problem in n real variables. Each stack comes with its vectors' length as reals."""
    inputs = {}
    for name, (value, size) in given.items():
        array = _vectors(value, name, size // (1 + is_complex))
        if holds_complex(array) and not is_complex:
            raise ValueError(f"{name} is complex, but the problem is real")
        inputs[name] = _embedded(array, name) if is_complex else array
    return _broadcast(inputs, lb, ub, n, is_complex)
