"""The forward pass, in NumPy and double precision, with all that the derivatives will need."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gtrs._batch import solve_checked
from gtrs._validation.stacks import as_stacks
from gtrs_ext._dense.kkt import kkt_inverses, symmetric_parts

LAYOUT: Any = ("C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY")  # as the kernel reads its stacks


class Solved(NamedTuple):
    """The first four fields are differentiable, and the last two are flags."""

    x: Any
    fun: Any
    multiplier: Any
    # The inverse of the optimality conditions' Jacobian in (x, gamma), or 0 if there is none.
    inverse: Any
    success: Any
    is_differentiable: Any  # optimal, with x and the multiplier finite in the results' dtype


def _fits_single(A: Any) -> bool:
    """Whether a stack, which a framework may have widened, holds only single-precision numbers."""
    with np.errstate(over="ignore"):
        return bool(np.array_equal(A, A.astype(np.float32), equal_nan=True))


def solve_stacks(dtype: Any, *stacks: Any) -> Solved:
    """Solve the problems in the stacks of `as_inputs`. The results are rounded to `dtype`."""
    A0, b0, c0, A1, b1, c1, lb, ub = (np.require(s, float, LAYOUT) for s in stacks)
    is_single = _fits_single(A0), _fits_single(A1)
    # A gradient checker changes one entry of a diagonal matrix, and solve_batch would refuse that
    # as a single triangle. So a layer reads every matrix as x'Ax is written.
    A0, A1 = symmetric_parts(A0), symmetric_parts(A1)
    result = solve_checked(as_stacks((A0, A1), (b0, b1), (c0, c1), lb, ub), is_single)
    success = np.asarray(result.success, bool)
    shape, n = success.shape, A0.shape[-1]

    def flat(array: Any, *core: int) -> Any:
        return np.broadcast_to(array, shape + core).reshape(math.prod(shape), *core)

    gamma = np.where(success, result.multiplier, np.nan)
    is_active = (gamma != 0) | (lb == ub)
    system = flat(A0, n, n), flat(A1, n, n), flat(b1, n), flat(result.x, n), flat(gamma)
    inverse = kkt_inverses(*system, flat(is_active), float(np.finfo(dtype).max))
    inverse = inverse.reshape(*shape, n + 1, n + 1)

    with np.errstate(over="ignore"):
        x, fun, multiplier, inverse = (
            np.asarray(array, dtype) for array in (result.x, result.fun, result.multiplier, inverse)
        )
    is_differentiable = np.asarray(success & np.isfinite(multiplier) & np.isfinite(x).all(axis=-1))
    return Solved(x, fun, multiplier, inverse, success, is_differentiable)
