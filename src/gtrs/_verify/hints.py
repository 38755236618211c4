"""What a result suggests. Nothing here is trusted: a bad hint can only widen the enclosure."""

from __future__ import annotations

import contextlib
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gtrs._validation.numbers import Array, as_real
from gtrs._validation.vectors import as_point
from gtrs._verify.exact import ZERO, Exact
from gtrs._verify.forming import inverse_roots
from gtrs._verify.plane import Plane
from gtrs._verify.problem import Problem

# A variable's curvature sets its scale only if it is over this share of the largest.
SMALLEST_SIZE = 2.0**-400
CLEARLY_SMALLER = 64  # the factor on the squared residual for which another multiplier is preferred


class Hints(NamedTuple):
    """What a result suggests, on real variables. Multipliers that it lacks are zero."""

    status: str
    fun: float
    lower_bound: float
    x: Array | None
    direction: Array | None
    multiplier: float
    eq_multipliers: Array
    ineq_multipliers: Array  # none is negative

    def point(self, n: int) -> Exact:
        return Exact.zeros(n) if self.x is None else Exact.of(self.x)

    def gamma(self) -> Fraction:
        return Fraction(self.multiplier) if math.isfinite(self.multiplier) else ZERO


def vector_in(result: Any, name: str, size: int, is_complex: bool = False) -> Array | None:
    """A field as `size` finite real numbers, or None if it is anything else."""
    with contextlib.suppress(ValueError, TypeError):
        return as_point(getattr(result, name, None), name, size, is_complex)
    return None


def multipliers_in(result: Any, name: str, size: int, is_complex: bool = False) -> Array:
    found = vector_in(result, name, size, is_complex)
    return np.zeros(size) if found is None else found


def _number_in(result: Any, name: str) -> float:
    with contextlib.suppress(ValueError, TypeError):
        return as_real(getattr(result, name, None), name)
    return math.nan


def hints_of(result: Any, problem: Problem, is_complex: bool, ineq_multipliers: Array) -> Hints:
    x, direction = (vector_in(result, v, problem.q0.n, is_complex) for v in ("x", "direction"))
    fun, lower_bound, gamma = (_number_in(result, v) for v in ("fun", "lower_bound", "multiplier"))
    nu = multipliers_in(result, "eq_multipliers", problem.equalities.size, is_complex)
    status = str(result.status)
    return Hints(status, fun, lower_bound, x, direction, gamma, nu, ineq_multipliers.clip(0))


def units_of(problem: Problem, gamma: Fraction) -> tuple[Array, Fraction]:
    """Powers of two s and a number u, such that s^2 / u times the Lagrangian's diagonal is near 1.

    A variable that the Lagrangian is linear in gets a typical scale.
    """
    sizes, unit = problem.q0.plus(gamma, problem.q1).sizes().normalised()
    if not sizes.any():
        sizes, unit = problem.q1.sizes().normalised()
    is_seen = sizes > SMALLEST_SIZE
    return inverse_roots(
        np.where(is_seen, sizes, np.median(sizes[is_seen]) if sizes.any() else 1)
    ), unit


def likely_multiplier(problem: Problem, hints: Hints, plane: Plane) -> Fraction:
    """The result's, unless another makes x clearly more stationary.

    That of `solve_trs` is twice the multiplier of x'Mx <= radius^2.
    """
    gamma, x = hints.gamma(), hints.point(problem.q0.n)
    slopes = [q.at(x)[1] for q in (problem.q0, problem.q1)]
    descents = [plane.descent(slope) for slope in slopes]
    metric = Exact.of(plane.scales**-2.0)
    a, b, c = (descents[i].dot(descents[j] * metric) for i, j in ((0, 0), (0, 1), (1, 1)))
    if hints.x is not None and c:
        for other, margin in ((gamma / 2, CLEARLY_SMALLER), (-b / c, CLEARLY_SMALLER**3)):
            residual, other_residual = (a + 2 * b * g + c * g * g for g in (gamma, other))
            if margin * other_residual < residual and (other * gamma > 0 or not gamma):
                gamma = other if gamma or math.isnan(hints.multiplier) else gamma
                break
    return gamma if isinstance(problem.bound(gamma), Fraction) else ZERO
