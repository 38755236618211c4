"""Turns numbers and arrays as people hold them into plain ones, or says what is wrong."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtrs._validation.memory import require_memory
from gtrs_ext._core.control import require_bounds
from gtrs_ext._matrix.intake import LARGEST_ENTRY, largest_entry

Array = NDArray[Any]  # contiguous float64, or complex128 where a function says so

IMAGINARY_NOISE = 1e-12  # rounding may leave this |imag| / |real| in a number such as y^H y

# Declared a plain predicate: SciPy's stubs narrow its argument to a class without attributes.
is_sparse: Callable[[object], bool] = sp.issparse


def as_numbers(value: Any, name: str) -> Array:
    """An array of real or complex numbers, of any numeric type. It may be the caller's own."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, as with {name}.filled(0).")
    if is_sparse(value):
        raise TypeError(f"{name} must be dense, not a sparse {type(value).__name__}")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} does not have a rectangular shape: {error}") from None
    if array.dtype == object:
        for kind in set(map(type, array.flat)):
            if not issubclass(kind, numbers.Number | np.bool_):
                raise TypeError(f"{name} must hold finite numbers, but holds a {kind.__name__}")
        try:
            array = array.astype(complex)
        except OverflowError:
            raise ValueError(f"{name} holds a number that is not finite as a float") from None
        return array if array.imag.any() else array.real
    if array.dtype.kind not in "biufc":
        found = "strings" if array.dtype.kind in "UST" else array.dtype
        raise TypeError(f"{name} must hold numbers, but holds {found}")
    return array


def as_double(value: Any, name: str) -> Array:
    """A contiguous float64 or complex128 array. It may be the caller's own."""
    array = as_numbers(value, name)
    dtype = np.dtype(complex if array.dtype.kind == "c" else float)
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return array
    require_memory(2 * array.size * dtype.itemsize, f"{name}, of shape {array.shape},")
    with np.errstate(over="ignore"):  # `require_finite` has the better message
        return np.array(array, dtype=dtype, order="C")


def holds_complex(A: Any) -> bool:
    return A is not None and A.dtype is not None and A.dtype.kind == "c"


def holds_single(A: Any) -> bool:
    """Whether it is an array or a sparse matrix in single precision."""
    dtype = getattr(A, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.char in "fF" and not hasattr(A, "matvec")


def require_finite(array: Array, name: str) -> float:
    """Returns the largest entry."""
    size = largest_entry(array.reshape(-1).view(float))
    if not math.isfinite(size):
        raise ValueError(f"{name} must be finite, but holds {'NaN' if math.isnan(size) else 'inf'}")
    if size >= LARGEST_ENTRY:
        raise ValueError(f"{name} holds {size:g}, but entries must be under {LARGEST_ENTRY:g}")
    return size


def as_real(value: Any, name: str) -> float:
    """A real number, which may be infinite but not NaN."""
    if type(value) is int and abs(value) < LARGEST_ENTRY:
        return float(value)
    if not isinstance(value, float):  # which NumPy's float64 is too
        array = as_double(value, name)
        if array.size != 1:
            raise ValueError(f"{name} must be a single number, but has shape {array.shape}")
        value = array.item()
        if abs(value.imag) > IMAGINARY_NOISE * abs(value.real):
            raise ValueError(f"{name} must be real, not {value}")
    if value != value:
        raise ValueError(f"{name} must be a number, not NaN")
    return float(value.real)


def as_finite(value: Any, name: str) -> float:
    number = as_real(value, name)
    if not abs(number) < LARGEST_ENTRY:
        raise ValueError(f"{name} must be finite, and under {LARGEST_ENTRY:g}, not {number}")
    return number


def as_bounds(lb: Any, ub: Any) -> tuple[float, float]:
    """None stands for no bound."""
    if isinstance(lb, float) and isinstance(ub, float) and lb < ub:
        return float(lb), float(ub)
    low = -math.inf if lb is None else as_real(lb, "lb")
    high = math.inf if ub is None else as_real(ub, "ub")
    require_bounds(low, high)
    return low, high


def triangle_error(name: str, upper: bool) -> ValueError:
    side, part = ("upper", f"triu({name}, 1)") if upper else ("lower", f"tril({name}, -1)")
    return ValueError(
        f"{name} holds only its {side} triangle. If that stands for a symmetric matrix, pass "
        f"{name} + {part}.T; if you mean x'{name}x as written, pass ({name} + {name}.T) / 2. "
        "Conjugate the transpose if it is complex."
    )
