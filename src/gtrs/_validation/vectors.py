"""Turns a caller's vector, dense or sparse, into a plain one, or says what is wrong."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gtrs._validation.numbers import Array, as_double, holds_complex, is_sparse, require_finite
from gtrs._validation.sparse import as_csr
from gtrs_ext._matrix.intake import is_plain_vector


def as_vector(value: Any, name: str, n: int | None) -> Array:
    """A finite float64 or complex128 vector, of length n if that is given."""
    if is_plain_vector(value, n or -1):
        return np.asarray(value)
    if type(value) is not np.ndarray and is_sparse(value):
        if math.prod(value.shape) != max(value.shape):
            raise ValueError(f"{name} must be a vector, but has shape {value.shape}")
        value = as_csr(value, name).toarray()
    array = as_double(value, name)
    if array.ndim > 2 or array.size != max(array.shape, default=1) or array.size == 0:
        raise ValueError(f"{name} must be a vector with entries, but has shape {array.shape}")
    if n is not None and array.size != n:
        raise ValueError(f"{name} must have length {n}, but has shape {array.shape}")
    require_finite(array, name)
    return array.reshape(-1)


def as_point(value: Any, name: str, size: int, is_complex: bool) -> Array:
    """A point of a problem in `size` real variables: interleaved, if that is complex."""
    if not is_complex and is_plain_vector(value, size):
        return np.asarray(value)
    point = as_vector(value, name, size // (1 + is_complex))
    if holds_complex(point) and not is_complex:
        raise ValueError(f"{name} is complex, but the problem is real")
    return interleaved(point, is_complex)


def interleaved(vector: Array, is_complex: bool) -> Array:
    """The real and imaginary parts in turn if the problem is complex, and else the vector."""
    return vector.astype(complex).view(float) if is_complex else vector
