"""Checks the inputs of `solve_batch`, and broadcasts them without copying what is shared."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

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
from gtrs._validation.vectors import as_vector
from gtrs_ext._dense.run import LARGEST_DENSE_SIZE

NAMES = ("A0", "b0", "c0", "A1", "b1", "c1", "lb", "ub")
CORE_AXES = (2, 1, 0, 2, 1, 0, 0, 0)  # the trailing axes that belong to one problem
BYTES_PER_MEMBER = 256  # of results, besides x and direction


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


def _embedded(array: Array, axes: int) -> Array:
    """The stack for interleaved real vectors, with what is broadcast still shared."""
    leading = array.shape[:-axes]
    distinct = without_repeats(array, axes).astype(complex, order="C")
    if axes == 1:
        real = distinct.view(float)
    else:
        with np.errstate(invalid="ignore"):
            np.einsum("...ii->...i", distinct.imag)[...] *= 0  # it is no part of the form
            real = np.ascontiguousarray(embedded(distinct))
    return np.broadcast_to(real, leading + real.shape[-axes:])


def _inputs(
    A: tuple[Any, Any], b: tuple[Any, Any], c: tuple[Any, Any], lb: Any, ub: Any
) -> tuple[list[Array], int, bool]:
    """The eight real stacks, the number of real variables, and whether x is complex."""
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
    is_complex = any(map(holds_complex, [*matrices.values(), *vectors.values()]))
    _require_small(n * (1 + is_complex))

    inputs = []
    for i in (0, 1):
        for given, axes in ((matrices, 2), (vectors, 1)):
            array = given[i] if i in given else np.zeros((n,) * axes)
            inputs.append(_embedded(array, axes) if is_complex else array)
        inputs.append(_reals(c[i], f"c{i}"))
    inputs.append(_reals(-math.inf if lb is None else lb, "lb"))
    inputs.append(_reals(math.inf if ub is None else ub, "ub"))
    return inputs, n * (1 + is_complex), is_complex


def _common_shape(inputs: list[Array]) -> tuple[int, ...]:
    shapes = [a.shape[: a.ndim - axes] for a, axes in zip(inputs, CORE_AXES, strict=True)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        found = ", ".join(f"{name} {s}" for name, s in zip(NAMES, shapes, strict=True) if s)
        raise ValueError(f"the stacks' leading shapes do not broadcast: {found}") from None


def _check_bounds(lb: Array, ub: Array) -> None:
    """Raise what `solve` would. In an array of bounds, NaN only makes its problem invalid."""
    for bound, name in ((lb, "lb"), (ub, "ub")):
        if bound.ndim == 0:
            as_real(bound, name)
    lb, ub = np.broadcast_arrays(lb, ub)
    wrong = np.flatnonzero((lb > ub) | (lb == math.inf) | (ub == -math.inf))
    if wrong.size:
        as_bounds(lb.flat[wrong[0]], ub.flat[wrong[0]])


def as_stacks(
    A: tuple[Any, Any], b: tuple[Any, Any], c: tuple[Any, Any], lb: Any, ub: Any
) -> tuple[tuple[Array, ...], tuple[int, ...], int, bool]:
    """The eight real stacks, their leading shape, the real variables, and whether x is complex."""
    inputs, n, is_complex = _inputs(A, b, c, lb, ub)
    shape = _common_shape(inputs)
    results = math.prod(shape) * (16 * n + BYTES_PER_MEMBER)
    require_memory(results + dense_workspace(n, False), f"a batch of shape {shape}")
    _check_bounds(inputs[6], inputs[7])
    views = tuple(
        np.broadcast_to(array, shape + (n,) * axes)
        for array, axes in zip(inputs, CORE_AXES, strict=True)
    )
    return views, shape, n, is_complex
