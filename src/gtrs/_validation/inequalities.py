"""Checks a caller's bounds, A_ub and b_ub, and copies them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gtrs._validation.matrices import own_matrix
from gtrs._validation.numbers import Array, as_double, holds_complex, is_sparse
from gtrs._validation.vectors import as_vector
from gtrs_ext._gate.loops import first_empty_interval
from gtrs_ext._matrix.intake import LARGEST_ENTRY


class Inequalities(NamedTuple):
    """low <= x <= high and A x <= b, in real arrays that nobody else holds.

    `low` and `high` have an entry for each variable, which is infinite where there is no bound.
    `A` is an array or a canonical CSR array, and may have no rows.
    """

    low: Array
    high: Array
    A: Any
    b: Array
    has_bounds: bool  # whether the caller passed `bounds`
    has_rows: bool  # whether the caller passed `A_ub`


def _length(value: Any) -> int | None:
    """None for anything that is not a sequence, such as a number."""
    try:
        return None if isinstance(value, str) else len(value)
    except TypeError:
        return None


def _ends(bounds: Any, n: int) -> tuple[Any, Any]:
    """The lower and the upper ends, from any of the three ways to write them."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    length = _length(bounds)
    if length is None:
        raise TypeError(
            "bounds must be a scipy.optimize.Bounds, a pair (low, high), or such a pair for each "
            f"variable, not a {type(bounds).__name__}"
        )
    items = list(bounds.to_numpy() if hasattr(bounds, "to_numpy") else bounds)
    is_pair_each = length == n and all(_length(item) == 2 for item in items)
    if is_pair_each and n == 2:
        if isinstance(bounds, tuple | list) and all(isinstance(v, np.ndarray) for v in items):
            return items[0], items[1]
        raise ValueError(
            "bounds is 2 by 2, which may mean (low, high) or a pair for each variable. Pass "
            "scipy.optimize.Bounds(low, high), or a pair of NumPy arrays (low, high)."
        )
    if is_pair_each:
        low, high = zip(*items, strict=True)
        return low, high
    if length != 2:
        raise ValueError(
            f"bounds must be a pair (low, high), or such a pair for each of the {n} variables, "
            f"but has length {length}"
        )
    return items[0], items[1]


def _end(value: Any, missing: float, n: int) -> Array:
    """One end for each variable. None stands for `missing`, which is infinite."""
    if value is None or type(value) is float:
        return np.full(n, missing if value is None else value)
    if type(value) is np.ndarray and value.shape == (n,) and value.dtype == float:
        return value.copy()
    if isinstance(value, tuple | list) or getattr(value, "dtype", None) == np.dtype(object):
        value = [missing if v is None else v for v in np.atleast_1d(np.array(value, object))]
    end = as_double(value, "bounds")
    if holds_complex(end):
        raise ValueError("bounds must be real, but is complex")
    if end.shape not in ((), (1,), (n,), (n, 1)):
        raise ValueError(
            f"each end of bounds must be a number or have length {n}, but one has shape {end.shape}"
        )
    return np.full(n, end.reshape(-1))


def _rows(A_ub: Any, b_ub: Any, n: int) -> tuple[Any, Array]:
    """A vector stands for a single row, and a matrix may have no rows."""
    if A_ub is None or b_ub is None:
        given, missing = ("b_ub", "A_ub") if A_ub is None else ("A_ub", "b_ub")
        raise ValueError(f"{given} was given without {missing}. Pass both, for A_ub @ x <= b_ub.")
    if callable(A_ub) or hasattr(A_ub, "matvec"):
        raise TypeError("A_ub must be a dense or sparse matrix, not an operator: it is factorised")
    if not is_sparse(A_ub):
        A_ub = np.atleast_2d(as_double(A_ub, "A_ub").copy())
    if len(A_ub.shape) == 2 and A_ub.shape[0] == 0:
        if (shape := as_double(b_ub, "b_ub").shape) not in ((0,), (0, 1)):
            raise ValueError(f"b_ub must be empty, as A_ub has no rows, but has shape {shape}")
        A, b = np.zeros(A_ub.shape), np.zeros(0)
    else:
        A = own_matrix(A_ub, "A_ub")[0]
        b = as_vector(b_ub, "b_ub", A.shape[0]).copy()
    if A.shape[1] != n:
        raise ValueError(
            f"A_ub must have {n} columns, one for each variable, but has shape {A.shape}"
        )
    for name, value in (("A_ub", A), ("b_ub", b)):
        if holds_complex(value):
            raise ValueError(f"{name} must be real, but is complex")
    return A, b


def as_inequalities(
    bounds: Any, A_ub: Any, b_ub: Any, n: int, is_complex: bool = False
) -> Inequalities | None:
    """For a problem in n variables, which must not be complex. None if nothing was passed."""
    has_bounds, has_rows = bounds is not None, A_ub is not None or b_ub is not None
    if not (has_bounds or has_rows):
        return None
    if is_complex:
        raise ValueError(
            f"{'bounds' if has_bounds else 'A_ub'} needs a real x, but the problem is complex. "
            "Pose it in the real and imaginary parts of x."
        )
    ends = _ends(bounds, n) if has_bounds else (None, None)
    low, high = _end(ends[0], -math.inf, n), _end(ends[1], math.inf, n)
    if (i := first_empty_interval(low, high, LARGEST_ENTRY)) is not None:
        if math.isnan(low[i]) or math.isnan(high[i]):
            raise ValueError("bounds holds NaN. For no bound, pass None or an infinity.")
        fault = "are crossed" if low[i] > high[i] else "leave no finite value"
        raise ValueError(f"bounds {fault}: x[{i}] must lie between {low[i]} and {high[i]}")
    A, b = _rows(A_ub, b_ub, n) if has_rows else (np.zeros((0, n)), np.zeros(0))
    return Inequalities(low, high, A, b, has_bounds, has_rows)
