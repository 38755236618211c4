"""Turns a CVXPY problem into min q0(x) subject to lb <= q1(x) <= ub, and its multiplier back."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints.nonpos import Inequality, NonNeg, NonPos
from cvxpy.constraints.zero import Equality, Zero

from gtrs.cvxpy._reader import Reader, Reading, misfit
from gtrs.cvxpy._terms import SAME, Terms

# A reading may differ from CVXPY's own value by this share of its terms: far above rounding, and
# far under what a misread atom would cause.
MISREADING = 1e-9


class _Limits(NamedTuple):
    """A constraint g <= 0 or g == 0, as lb <= q1 <= ub."""

    lb: float
    ub: float
    slope: float  # of g in q1, at the bound; so g's dual value is gamma / slope


def _check_leaves(problem: Any) -> None:
    if not problem.variables():
        raise misfit(problem.objective, "the problem has no variables")
    for variable in problem.variables():
        for name, value in variable.attributes.items():
            if value is not None and value is not False:
                raise misfit(variable, f"it has the attribute {name}, and variables must be plain")
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(f"the parameter {parameter.name()} has no value")


def _checked_reading(reader: Reader, expr: Any) -> Reading:
    """Atoms are CVXPY's to change, so the reading is compared with its value at a random point."""
    reading = reader.read(expr)
    if math.isinf(reading.constant):
        return reading
    x = np.random.default_rng(0).standard_normal(reader.n)
    before, values = [variable.value for variable in reader.variables], reader.values(x)
    try:
        for variable in reader.variables:
            variable.save_value(values[variable.id])
        expected = np.asarray(expr.value).item()
    finally:
        for variable, value in zip(reader.variables, before, strict=True):
            variable.save_value(value)
    value, size = reading.terms.value_and_size(x)
    for weight, square in reading.norms:
        norm, norm_size = map(math.sqrt, square.value_and_size(x))
        value, size = value + weight * norm, size + abs(weight) * norm_size
    if not math.isfinite(expected):
        raise misfit(expr, "its data is not finite")
    if not abs(value + reading.constant - expected) <= MISREADING * (size + abs(reading.constant)):
        raise misfit(expr, "it does not agree with the quadratic that was read from it")
    return reading


class Model:
    """`sign` times the problem's objective is q0."""

    def __init__(self, problem: Any) -> None:
        _check_leaves(problem)
        self.reader = Reader(problem.variables())
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        goal = problem.objective.expr
        objective = _checked_reading(self.reader, goal if self.sign > 0 else -goal)
        if objective.norms:
            raise misfit(
                goal, "the objective must be quadratic. Square the norm, as sum_squares does"
            )
        self.bounded: Terms | None = None  # q1
        self.limits = {c.id: self._limits(c) for c in problem.constraints}
        self.lb = max((limits.lb for limits in self.limits.values()), default=-math.inf)
        self.ub = min((limits.ub for limits in self.limits.values()), default=math.inf)
        if math.isclose(self.lb, self.ub, rel_tol=SAME):  # rounding must not make them cross
            self.lb, self.ub = sorted((self.lb, self.ub))
        self.q0 = objective.terms.quadratic(objective.constant)
        self.q1 = (self.bounded or Terms(np.zeros(self.reader.n))).quadratic()

    @property
    def is_contradictory(self) -> bool:
        return self.lb > self.ub or self.lb == math.inf or self.ub == -math.inf

    def _limits(self, constraint: Any) -> _Limits:
        if not isinstance(constraint, Inequality | Equality | NonNeg | NonPos | Zero):
            kind = type(constraint).__name__
            raise misfit(constraint, f"it is a {kind} constraint, and only <=, >= and == fit")
        if constraint.size != 1:
            raise misfit(constraint, f"it stands for {constraint.size} constraints, and one fits")
        g = -constraint.expr if isinstance(constraint, NonNeg) else constraint.expr
        reading = _checked_reading(self.reader, g)
        weight, terms = 1.0, reading.terms  # g = weight * (terms, or their root) + constant
        if reading.norms:
            if len(reading.norms) > 1 or terms.products or terms.linear.any():
                raise misfit(constraint, "a norm can be compared only with a constant")
            weight, terms = reading.norms[0] if reading.norms[0][0] else (weight, terms)
        self.bounded = self.bounded or terms
        ratio = terms.ratio_to(self.bounded)
        if ratio is None:
            raise misfit(
                constraint,
                "it bounds a second expression. Only one constraint fits, or two bounds on the "
                "same expression",
            )
        level, slope = -reading.constant / weight, weight * ratio
        if terms is not reading.terms:  # |u| = level is |u|^2 = level^2, and no norm is negative
            slope = slope / (2 * level) if level > 0 else math.nan
            level = level * level if level >= 0 else -math.inf
        bound = level / ratio
        if isinstance(constraint, Equality | Zero):
            return _Limits(bound, bound, slope)
        is_upper = (weight > 0) == (ratio > 0)
        return _Limits(-math.inf, bound, slope) if is_upper else _Limits(bound, math.inf, slope)

    def duals(self, gamma: float) -> dict[int, float]:
        """The multiplier goes to the first constraint that sets its bound, and 0 to the others."""
        duals = dict.fromkeys(self.limits, 0.0 if gamma == gamma else math.nan)
        for key, limits in self.limits.items():
            side, bound = (limits.ub, self.ub) if gamma > 0 else (limits.lb, self.lb)
            if abs(gamma) > 0 and math.isclose(side, bound, rel_tol=SAME):
                duals[key] = gamma / limits.slope
                break
        return duals
