"""Checks a solver's claims in exact arithmetic, sharing no code and no algorithm with it.

A quadratic is held as the matrix H = [[A, b], [b', c]]; it is nonnegative everywhere exactly when
H is semidefinite. By the S-lemma, q0 >= t on the feasible set exactly when q0 - t + gamma (q1 -
bound) is nonnegative for some gamma of the right sign. Its two exceptions are removed first: a
bound at the extreme of q1, and a linear q1 between two bounds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

EPS = np.finfo(float).eps
ROUNDING = 128 * EPS  # of the terms: the 64 eps that is promised, and the solver's own evaluation
FAR = 2**200  # no problem here needs a multiplier beyond this
DEEP = -(2**50)  # nor has a finite optimum under this
DEFINITE = Fraction(1, 2**20)  # an eigenvalue of A(gamma) that is far above rounding
Terms = tuple[np.ndarray, np.ndarray, float]


def exact(values: Any) -> Any:
    """An object array of the same numbers: integers where they are, else fractions."""
    convert = np.frompyfunc(lambda v: int(v) if v.is_integer() else Fraction(v), 1, 1)
    return convert(np.asarray(values, float))


def homogeneous(A: Any, b: Any, c: float) -> np.ndarray:
    return exact(np.block([[A, b[:, None]], [b, c]]))


def lowered(H: np.ndarray, level: Any) -> np.ndarray:
    H = H.copy()
    H[-1, -1] -= Fraction(level)
    return H


def integer(*matrices: np.ndarray) -> list[np.ndarray]:
    """The matrices times their common denominator."""
    factor = math.lcm(*(entry.denominator for H in matrices for entry in H.flat))
    return [np.frompyfunc(int, 1, 1)(H * factor) for H in matrices]


def eliminate(H: np.ndarray, count: int) -> tuple[np.ndarray | None, np.ndarray]:
    """Bareiss's elimination of the first `count` variables of an integer H.

    Returns a v with v'Hv < 0 if it meets one. Else also the rows that no pivot took: they span
    the points at which the form is least in those variables.
    """
    size = len(H)
    rows, previous, free = np.hstack([H, np.eye(size, dtype=int).astype(object)]), 1, []
    for k in range(count):
        pivot = rows[k, k]
        if pivot < 0:
            return rows[k, size:], rows
        if pivot > 0:
            rows[k + 1 :] = (pivot * rows[k + 1 :] - rows[k + 1 :, k, None] * rows[k]) // previous
            previous = pivot
            continue
        for j in range(k + 1, size):
            if rows[k, j]:
                far = abs(rows[j, j]) + abs(rows[k, j])
                return rows[k, j] * rows[j, size:] - far * rows[k, size:], rows
        free.append(k)
    return None, rows[[*free, *range(count, size)], size:]


def minimum(H: np.ndarray) -> tuple[Any, np.ndarray]:
    """The least value of a quadratic, and homogeneous rows that span its minimisers."""
    witness, rows = eliminate(integer(H)[0], len(H) - 1)
    if witness is not None:
        return -math.inf, rows
    return Fraction(rows[-1] @ H @ rows[-1]) / rows[-1, -1] ** 2, rows


def simplest(low: Fraction, high: Fraction) -> Fraction:
    """The fraction in [low, high] with the least denominator."""
    if math.ceil(low) <= high:
        return Fraction(math.ceil(low))
    whole = math.floor(low)
    return whole + 1 / simplest(1 / (high - whole), 1 / (low - whole))


def has_multiplier(H0: np.ndarray, H1: np.ndarray, hint: float = math.nan) -> bool:
    """Whether H0 + gamma H1 is semidefinite for a rational gamma in [0, FAR], by cutting planes."""
    H0, H1 = integer(H0, H1)
    low, high = Fraction(0), Fraction(FAR)
    gamma = Fraction(hint) if 0 < hint < FAR else low
    for step in range(2000):
        v, _ = eliminate(gamma.denominator * H0 + gamma.numerator * H1, len(H0))
        if v is None:
            return True
        along0, along1 = v @ H0 @ v, v @ H1 @ v
        if along1 > 0:
            low = max(low, Fraction(-along0, along1))
        elif along1 < 0:
            high = min(high, Fraction(-along0, along1))
        if along1 == 0 or low > high:
            return False
        if high > 4 * (low + 2) ** 2:
            gamma = Fraction(math.ceil(low + 1) ** 2)
        else:  # the whole interval's simplest point, in case the answer is that point alone
            margin = (high - low) / 3 * (step % 2)
            gamma = simplest(low + margin, high - margin)
    raise ArithmeticError("the only multiplier is irrational")


@dataclass(frozen=True)
class Problem:
    """min q0(x) subject to lb <= q1(x) <= ub, with each q given as (A, b, c)."""

    q0: Terms
    q1: Terms
    lb: float = -math.inf
    ub: float = 0.0

    @cached_property
    def H0(self) -> np.ndarray:
        return homogeneous(*self.q0)

    @cached_property
    def H1(self) -> np.ndarray:
        return homogeneous(*self.q1)

    @cached_property
    def sides(self) -> list[tuple[int, np.ndarray, Any, np.ndarray]]:
        """Each finite bound's sign, and its constraint as H <= 0, with the minimum of that."""
        bounds = [(sign, t) for sign, t in ((1, self.ub), (-1, self.lb)) if math.isfinite(t)]
        forms = [(sign, sign * lowered(self.H1, bound)) for sign, bound in bounds]
        return [(sign, H, *minimum(H)) for sign, H in forms]

    def is_feasible(self) -> bool:
        return all(least <= 0 for _, _, least, _ in self.sides)

    def is_at_least(self, level: float, hint: float = math.nan) -> bool:
        """Whether q0 >= level at every feasible point. `hint` is a multiplier worth trying."""
        H0, sides = lowered(self.H0, level), self.sides
        if len(sides) == 2 and self.q1[1].any() and not self.q1[0].any():
            upper, lower = (np.r_[2 * H[-1, :-1], H[-1, -1]] for _, H, _, _ in sides)
            H = -(np.outer(upper, lower) + np.outer(lower, upper))  # 2 (q1 - ub)(q1 - lb)
            sides = [(0, H, *minimum(H))]
        for _, _, least, rows in sides:
            if least >= 0:
                return least > 0 or minimum(rows @ H0 @ rows.T)[0] >= 0
        if not sides:
            return minimum(H0)[0] >= 0
        sides = sorted(sides, key=lambda side: not side[0] * hint > 0)
        return any(has_multiplier(H0, H, sign * hint) for sign, H, _, _ in sides)

    def is_regular(self) -> bool:
        """Whether it meets the paper's assumptions: a definite A(gamma), and Slater's condition."""
        A0 = self.H0[:-1, :-1] - DEFINITE * np.eye(len(self.H0) - 1, dtype=int).astype(object)
        curvatures = [H[:-1, :-1] for _, H, _, _ in self.sides] or [0 * A0]
        return all(least < 0 for _, _, least, _ in self.sides) and any(
            has_multiplier(A0, A1) for A1 in curvatures
        )

    def has_open_cone_of_descent(self) -> bool:
        """Whether, with a single bound, some d has d'A0d < 0 and d'A1d of the feasible sign."""
        if len(self.sides) != 1:
            return False
        A0, A1 = self.H0[:-1, :-1], self.sides[0][1][:-1, :-1]
        return not (has_multiplier(A0, A1) or has_multiplier(A1, 0 * A1))


def bilinear(H: np.ndarray, u: np.ndarray, v: np.ndarray) -> tuple[Fraction, float]:
    """u'Hv exactly, and the size of its terms."""
    size = np.abs(u) @ np.abs(H.astype(float)) @ np.abs(v)
    scale = max(Fraction(entry).denominator for entry in (*u, *v))  # a power of two
    left, right = (np.array([int(Fraction(e) * scale) for e in w], object) for w in (u, v))
    return Fraction(left @ H @ right) / scale**2, float(size)


def trend(H: np.ndarray, x: np.ndarray, d: np.ndarray) -> int:
    """The sign of q(x + t d) - q(x) for large t, with what is at rounding level taken for 0."""
    for value, size in (bilinear(H, d, d), bilinear(H, x, d)):
        if abs(value) > ROUNDING * size:
            return 1 if value > 0 else -1
    return 0


def faults(problem: Problem, result: Any, rtol: float = 1e-9) -> Iterator[str]:
    """Every false claim in a result. Stopping without a claim is not one."""
    status, bound, c0 = result.status, result.lower_bound, problem.q0[2]
    if status == "infeasible":
        if problem.is_feasible():
            yield "claims infeasible, but is feasible"
        return
    rounding = 0.0
    if result.x is not None:
        x = np.r_[result.x, 1.0]
        level, size = bilinear(problem.H1, x, x)
        if not problem.lb - ROUNDING * size <= level <= problem.ub + ROUNDING * size:
            yield f"x is infeasible: q1(x) = {float(level)}"
        value, size = bilinear(problem.H0, x, x)
        rounding = ROUNDING * size + np.finfo(float).tiny  # a smaller value underflows
        if not abs(value - Fraction(result.fun)) <= rounding:
            yield f"fun = {result.fun}, but q0(x) = {float(value)}"
    elif status in ("optimal", "unbounded"):
        yield f"claims {status} without a point"
        return
    if status in ("optimal", "unbounded") and not problem.is_feasible():
        yield f"claims {status}, but is infeasible"
        return
    if bound > -math.inf:
        slack = max(rounding, ROUNDING * abs(bound))
        if not problem.is_at_least(Fraction(bound) - Fraction(slack), result.multiplier):
            yield f"lower_bound = {bound} is above the optimum"

    if status == "optimal":
        allowed = max(rtol * min(abs(result.fun), abs(result.fun - c0)), rounding)
        if "not attained" in result.message:
            allowed = max(allowed, 1e-8 * float(np.abs(problem.H0).max()))
        if not 0 <= result.fun - bound <= allowed:
            yield f"the gap is {result.fun - bound}, over {allowed}"
    if status == "unbounded" and problem.is_at_least(DEEP):
        yield "claims unbounded, but is bounded"
    if result.direction is not None:
        d = np.r_[result.direction, 0.0]
        if status != "unbounded" or trend(problem.H0, x, d) >= 0:
            yield "q0 does not fall along the direction"
        elif math.isfinite({1: problem.ub, -1: problem.lb, 0: math.inf}[trend(problem.H1, x, d)]):
            yield "the direction leaves the feasible set"
