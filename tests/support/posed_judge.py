"""Judges a result on the functions as they were posed, with every value computed exactly.

A problem comes with a minimiser that was found without gtrs. It is feasible, so its value is an
upper bound on the optimum, whatever its own error. Rounding is allowed for at that point and not at
the solver's, so that running far away earns nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from support.dyadic import Dyadic
from support.posed_terms import EPS, LEVELS, Sum, adjoint, length

CLAIMS = ("optimal", "infeasible", "unbounded")
MARGIN = 4  # on each rounding level: the solver's point is not quite the minimiser
LONG = 100  # times the shortest minimiser, from which another is not short
DISTANT = 100  # a distant origin may cost this factor in the gap, before x must be polished
DETERMINED = 1e-10  # x is judged if no eigenvalue of A(gamma) is under this share of its terms

Fault = tuple[str, str]  # its kind, and the figures


@dataclass(frozen=True)
class Posed:
    """min q0(x) subject to lb <= q1(x) <= ub, whose true status is `status`.

    If that is "optimal", x is a minimiser with the multiplier gamma. Otherwise it gives the length
    at which rounding is allowed for.
    """

    q0: Sum
    q1: Sum
    lb: float
    ub: float
    x: np.ndarray
    gamma: float = 0.0
    status: str = "optimal"
    is_unique: bool = True
    is_shortest: bool = False  # of many minimisers
    radius: float | None = None  # of the feasible set, if that lies far from the origin
    rtol: float = 1e-9

    @cached_property
    def optimum(self) -> Fraction:
        return self.q0.value(Dyadic.of(self.x))

    @cached_property
    def c0(self) -> float:
        return float(self.q0.value(Dyadic.of(0 * self.x)))

    @cached_property
    def roundings(self) -> tuple[float, float]:
        """Of q0 and q1. Another minimiser may be a little longer, with other large entries.

        If it is 0, nothing in the problem gives a length, and the unit serves.
        """
        sizes = abs(self.x)
        if not self.is_unique:
            sizes = np.full(len(sizes), MARGIN * sizes.max() or 1.0)
        return MARGIN * self.q0.rounding(self.x, sizes), MARGIN * self.q1.rounding(self.x, sizes)

    def asked_gap(self, fun: float) -> float:
        """What rtol allows."""
        return self.rtol * min(abs(fun), abs(fun - self.c0) + EPS * abs(self.c0))

    @cached_property
    def reach(self) -> float:
        """How far x may be from the minimiser, where that is less than the gap implies."""
        is_explicit = self.q0.is_explicit and self.q1.is_explicit
        if not (self.is_unique and (self.rtol == 0 or (self.radius and is_explicit))):
            return math.inf
        A0, A1, x = self.q0.matrix(), self.q1.matrix(), Dyadic.of(self.x)
        values, vectors = np.linalg.eigh(A0 + self.gamma * A1)
        if not values[0] > DETERMINED / EPS * max(self.q0.precision, self.q1.precision) * (
            length(A0) + abs(self.gamma) * length(A1)
        ):
            return math.inf
        g0, g1 = (q.slope(x).rounded().view(self.x.dtype) for q in (self.q0, self.q1))
        if self.rtol:  # as if the origin were in the feasible set, and x then rounded
            spread = self.radius * (2 * length(g0) + self.radius * length(A0))
            grain = LEVELS * EPS * length(self.x)
            gap = DISTANT * self.rtol * spread + 2 * grain * length(g0)
            return MARGIN * math.sqrt(gap / values[0]) + grain
        # To first order, rounding moves x through the slope, and along A(gamma)^-1 g1 through q1.
        inverse = vectors / values @ adjoint(vectors)
        moved = self.q0.displacement(self.x, inverse)
        moved += abs(self.gamma) * self.q1.displacement(self.x, inverse)
        if self.gamma and g1.any():
            path = inverse @ g1
            tilt = length(path) / np.vdot(g1, path).real
            moved += tilt * (moved * length(g1) + self.roundings[1] / MARGIN)
        elif self.gamma:  # x is the extreme of q1, from which that changes to second order
            return math.inf
        return MARGIN * moved


def trend(q: Sum, x: np.ndarray, d: np.ndarray, levels: int = LEVELS) -> int:
    """The sign of q(x + t d) - q(x) for large t, with what is at rounding level taken for 0."""
    start, step = Dyadic.of(x), Dyadic.of(d)
    slope = (step @ q.slope(start)).fraction()
    curvature = q.value(start + step) - q.value(start) - 2 * slope
    level = MARGIN * levels * q.precision * length(d)
    norm, gradient = length(q.matrix()), length(q.slope(start).rounded())
    for value, size in ((curvature, norm * length(d)), (slope, gradient + norm * length(x))):
        if abs(value) > level * size:
            return 1 if value > 0 else -1
    return 0


def exceeds(kind: str, found: Any, allowed: float) -> Iterator[Fault]:
    if not found <= allowed:
        yield kind, f"{float(found):.2e}, over {allowed:.2e}"


def faults(problem: Posed, result: Any) -> Iterator[Fault]:
    """Every broken promise in a result. Stopping without a claim is not one."""
    status, x, fun, bound = result.status, result.x, result.fun, result.lower_bound
    if status in CLAIMS and status != problem.status:
        yield f"false {status}", f"it is {problem.status}"
        return
    if problem.status == "unbounded" and bound > -math.inf:
        yield "lower_bound is above the optimum", "which is -inf"
    rounding0, rounding1 = problem.roundings
    slack = rounding0 + abs(problem.gamma) * rounding1
    if problem.status == "optimal" and bound > -math.inf:
        yield from exceeds("lower_bound is above the optimum", bound - problem.optimum, slack)
    if x is None:
        if status in ("optimal", "unbounded"):
            yield "a claim without a point", status
        return

    if status != "optimal":  # the point need not be near a minimiser
        rounding0 = max(rounding0, MARGIN * problem.q0.rounding(x, abs(x)))
        rounding1 = max(rounding1, MARGIN * problem.q1.rounding(x, abs(x)))
    exact = Dyadic.of(x)
    value, level = problem.q0.value(exact), problem.q1.value(exact)
    violation = max(problem.lb - level, level - problem.ub)
    yield from exceeds("x is infeasible", violation, rounding1)
    gap = problem.asked_gap(fun)
    yield from exceeds("fun is not q0(x)", abs(value - Fraction(fun)), rounding0 + gap)
    if problem.q0.is_sum_of_squares and fun < 0:
        yield "a sum of squares is negative", f"{fun:.2e}"

    if result.direction is not None:
        if min(trend(problem.q0, x, result.direction, levels) for levels in (0, LEVELS)) >= 0:
            yield "q0 does not fall along the direction", ""
        way = trend(problem.q1, x, result.direction)
        if way and math.isfinite(problem.ub if way > 0 else problem.lb):
            yield "the direction leaves the feasible set", ""
    if status != "optimal":
        return
    yield from exceeds("q0(x) is above the optimum", value - problem.optimum, gap + slack)
    yield from exceeds("the gap is open", fun - bound, gap + slack)
    if "rounding" not in result.message:
        yield from exceeds(
            "the allowance goes unmentioned", fun - bound, 2 * (gap + EPS * abs(fun))
        )
    yield from exceeds("x is far from the minimiser", length(x - problem.x), problem.reach)
    if problem.is_shortest:
        yield from exceeds("x is not short", length(x), LONG * length(problem.x))
