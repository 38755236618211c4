"""Brings a layer's eight inputs to one form, in operations that the framework differentiates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gtrs._validation.stacks import CORE_AXES, NAMES, as_stacks, without_repeats


class Inputs(NamedTuple):
    # Real, and each with as many leading axes as `shape`, of length 1 where it is shared. What was
    # a framework's array still is one, and the others are NumPy's.
    stacks: list[Any]
    shape: tuple[int, ...]
    n: int  # real variables
    is_complex: bool


def as_inputs(xp: Any, values: Sequence[Any], is_tensor: Callable[[Any], bool]) -> Inputs:
    """Check A0, b0, c0, A1, b1, c1, lb and ub as `solve_batch` does, reading no tensor's data."""
    A0, b0, c0, A1, b1, c1, lb, ub = (
        _stand_in(value, name) if is_tensor(value) else value
        for value, name in zip(values, NAMES, strict=True)
    )
    checked, shape, n, is_complex = as_stacks((A0, A1), (b0, b1), (c0, c1), lb, ub)
    stacks = []
    for value, array, axes in zip(values, checked.values(), CORE_AXES, strict=True):
        if not is_tensor(value):
            stacks.append(without_repeats(array, axes))
            continue
        tensor = _with_core_axes(value, axes, n // 2 if is_complex else n)
        if is_complex and axes:
            tensor = _embedded(xp, tensor, axes)
        stacks.append(tensor.reshape((1,) * (array.ndim - tensor.ndim) + tuple(tensor.shape)))
    return Inputs(stacks, shape, n, is_complex)


def as_complex(x: Any) -> Any:
    """The complex vectors whose real and imaginary parts are interleaved in x."""
    return x[..., 0::2] + 1j * x[..., 1::2]


def _is_complex(tensor: Any) -> bool:
    return "complex" in str(tensor.dtype)


def _stand_in(tensor: Any, name: str) -> Any:
    """A NumPy array of the tensor's shape and kind, with a value that every check accepts."""
    if _is_complex(tensor) and not CORE_AXES[NAMES.index(name)]:
        raise TypeError(f"{name} must be real, but has dtype {tensor.dtype}. Pass {name}.real.")
    value = {"lb": -np.inf, "ub": np.inf}.get(name, 0j if _is_complex(tensor) else 0.0)
    return np.broadcast_to(value, tuple(tensor.shape))


def _with_core_axes(tensor: Any, axes: int, n: int) -> Any:
    """A single number may stand for a matrix or a vector, and a column for a vector."""
    if tensor.ndim < axes:
        return tensor.reshape((1,) * axes)
    return tensor[..., 0] if axes == 1 and tensor.shape[-1] != n else tensor


def _embedded(xp: Any, tensor: Any, axes: int) -> Any:
    """The real stack that acts on interleaved real and imaginary parts."""
    re, im = (tensor.real, tensor.imag) if _is_complex(tensor) else (tensor, xp.zeros_like(tensor))
    if axes == 1:
        parts = xp.stack([re, im], -1)
    else:
        parts = xp.stack([xp.stack([re, -im], -1), xp.stack([im, re], -1)], -3)
    return parts.reshape(tuple(tensor.shape[:-axes]) + (2 * tensor.shape[-1],) * axes)
