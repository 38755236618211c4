"""Turns a CVXPY problem into the arguments of `gtrs.solve`, and its multipliers back."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints.nonpos import Inequality, NonNeg, NonPos
from cvxpy.constraints.zero import Equality, Zero

from gtrs._model.quadratic import Quadratic, paired_forms
from gtrs._model.request import Prepared
from gtrs._model.result import Result
from gtrs._reductions.kronecker import Factors
from gtrs._validation.numbers import Array
from gtrs.cvxpy._atoms import flat
from gtrs.cvxpy._inequalities import BOUNDING_ATTRIBUTES, Polyhedron, attribute_bounds
from gtrs.cvxpy._reader import Degree, Reader, Reading, misfit
from gtrs.cvxpy._rows import Rows
from gtrs.cvxpy._terms import SAME, Terms

# A reading may differ from CVXPY's own value by this share of its terms: far above rounding, even
# where constants cancel, and far under what a misread atom would cause.
MISREADING = 1e-7
# The share of its terms under which an imaginary part is rounding, as in z^H A z for Hermitian A.
IMAGINARY_ROUNDING = 64 * sys.float_info.epsilon


class _Limits(NamedTuple):
    """A constraint g <= 0 or g == 0, as lb <= q1 <= ub."""

    constraint: Any
    lb: float
    ub: float
    slope: float  # the derivative dq1/dg at the bound; so g's dual value is gamma / slope


def _check_leaves(problem: Any) -> None:
    if not problem.variables():
        raise misfit(problem.objective, "the problem has no variables")
    for variable in problem.variables():
        for name, value in variable.attributes.items():
            is_set = value is not None and value is not False
            if is_set and name not in ("complex", "imag", *BOUNDING_ATTRIBUTES):
                reason = f"it has the attribute {name}, and only nonneg, nonpos and bounds fit"
                raise misfit(variable, reason)
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(f"the parameter {parameter.name()} has no value")
    for constraint in problem.constraints:
        if not isinstance(constraint, Inequality | Equality | NonNeg | NonPos | Zero):
            kind = type(constraint).__name__
            raise misfit(constraint, f"it is a {kind} constraint, and only <=, >= and == fit")


class _Sample:
    """Atoms are CVXPY's to change, so what was read is compared with them at a random point."""

    def __init__(self, reader: Reader, box: tuple[Array, Array], expressions: list[Any]) -> None:
        x = np.random.default_rng(0).standard_normal(reader.n)
        self.x = np.where(box[0] >= 0, abs(x), np.where(box[1] <= 0, -abs(x), x))  # signs hold
        before, values = [variable.value for variable in reader.variables], reader.values(self.x)
        try:
            for variable in reader.variables:
                variable.save_value(values[variable.id])
            self._values = {id(expr): flat(expr.value) for expr in expressions}
        finally:
            for variable, value in zip(reader.variables, before, strict=True):
                variable.save_value(value)

    def _compare(self, expr: Any, value: Any, size: float, kept: Any = ...) -> None:
        expected = self._values[id(expr)][kept]
        if not (np.isfinite(expected).all() and math.isfinite(size)):
            raise misfit(expr, "its data is not finite")
        if not (abs(value - expected) <= MISREADING * size).all():
            raise misfit(expr, "it does not agree with the quadratic that was read from it")

    def check_affine(self, expr: Any, rows: Rows, may_be_infinite: bool = False) -> None:
        points = np.where(rows.columns < len(self.x), self.x.take(rows.columns, mode="clip"), 1)
        terms = rows.values * points
        values = np.zeros(len(rows), terms.dtype)
        np.add.at(values, np.arange(len(rows)).repeat(rows.lengths), terms)
        is_bound = may_be_infinite & np.isinf(terms) & (rows.columns == len(self.x))
        kept = ~np.isinf(values) if is_bound.any() else ...
        self._compare(expr, values[kept], abs(terms[~is_bound]).sum(), kept)

    def check_reading(self, expr: Any, sign: float, reading: Reading) -> None:
        if math.isinf(reading.terms.constant):  # a bound that is none, or that nothing meets
            return
        value, size = reading.terms.value_and_size(self.x)
        for weight, square in reading.norms:
            norm, norm_size = (math.sqrt(abs(v)) for v in square.value_and_size(self.x))
            value, size = value + weight * norm, size + abs(weight) * norm_size
        if abs(self._values[id(expr)][0].imag) > IMAGINARY_ROUNDING * size:
            raise misfit(expr, "it is complex, and so stands for two quadratic constraints")
        self._compare(expr, sign * value, size)


def _lone_norm(reading: Reading, part: Any, reason: str) -> tuple[float, Terms]:
    """The weight and the square of a norm that has only a constant beside it."""
    if len(reading.norms) > 1 or not reading.terms.is_constant:
        raise misfit(part, reason)
    return reading.norms[0]


def _shaped(values: Array, constraint: Any) -> Any:
    return values.reshape(constraint.shape, order="F") if constraint.shape else values.item()


class Model:
    """`sign` times the problem's objective is q0, or else it grows with q0 as a norm does."""

    def __init__(self, problem: Any, keeps_factors: bool = False) -> None:
        _check_leaves(problem)
        self.reader = Reader(problem.variables(), keeps_factors)
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        goal = problem.objective.expr
        # `expr` may be a new object at each access, and the reader knows expressions by their id.
        sides = [(constraint, constraint.expr) for constraint in problem.constraints]
        with np.errstate(all="ignore"):  # data that is not finite gets an error of its own
            box = attribute_bounds(self.reader.variables)
            self._sample = _Sample(self.reader, box, [goal, *(expr for _, expr in sides)])
            self._norm_weight: float | None = None
            self._norm_offset = 0.0
            self.q0 = self._objective(goal)
            self._bounded: Terms | None = None  # q1
            self._limits: list[_Limits] = []
            self._equalities: list[tuple[Any, Rows]] = []
            self._inequalities: list[tuple[Any, Rows]] = []
            self._has_rows = not self._fit_one_expression(sides, box)
            for constraint, expr in sides:
                self._add(constraint, expr)
            self.polyhedron = Polyhedron(box, [rows for _, rows in self._inequalities])
        self.lb = max((limits.lb for limits in self._limits), default=-math.inf)
        self.ub = min((limits.ub for limits in self._limits), default=math.inf)
        if math.isclose(self.lb, self.ub, rel_tol=SAME):  # rounding must not make them cross
            self.lb, self.ub = sorted((self.lb, self.ub))
        self.q1 = Quadratic(None) if self._bounded is None else self._bounded.quadratic()

    @property
    def is_contradictory(self) -> bool:
        is_crossed = self.lb > self.ub or self.lb == math.inf or self.ub == -math.inf
        return is_crossed or self.polyhedron.is_empty

    @property
    def gains_by_factors(self) -> bool:
        """Sparse factors that will not be diagonalised do better written out, and factorised."""
        if self._equalities or self.polyhedron.arguments:
            return False
        if any(term.is_dense for term in self.reader.separable):
            return True
        return Factors(Prepared(*paired_forms(self.q0, self.q1)[:2])).pays()

    def _is_affine(self, constraint: Any, expr: Any, is_equality: bool) -> bool:
        is_of_kind = isinstance(constraint, Equality | Zero) == is_equality
        return is_of_kind and self.reader.degree(expr) <= Degree.AFFINE

    def _fit_one_expression(self, sides: list[tuple[Any, Any]], box: tuple[Array, Array]) -> bool:
        """Whether the only inequalities bound one affine scalar, which then serves as q1."""
        others = [side for side in sides if not self._is_affine(*side, True)]
        if np.isfinite(box).any() or not all(
            side[0].size == 1 and self._is_affine(*side, False) for side in others
        ):
            return False
        terms = [self.reader.read(expr, 1.0).terms for _, expr in others]
        return all(each.ratio_to(terms[0]) is not None for each in terms)

    def _read(self, expr: Any, sign: float) -> Reading:
        reading = self.reader.read(expr, sign)
        self._sample.check_reading(expr, sign, reading)
        return reading

    def _objective(self, goal: Any) -> Quadratic:
        reading = self._read(goal, self.sign)
        if not reading.norms:
            return reading.terms.quadratic(reading.terms.constant)
        reason = (
            "a norm in the objective must stand alone. Move it into a constraint, as "
            "norm(u) <= r, and search over r"
        )
        weight, square = _lone_norm(reading, goal, reason)
        self._norm_weight, q0 = abs(weight), square.quadratic(square.constant)
        self._norm_offset = reading.terms.constant
        return q0 if weight > 0 else -q0

    def _add(self, constraint: Any, expr: Any) -> None:
        if self._is_affine(constraint, expr, True):
            rows = self.reader.affine(expr)
            self._sample.check_affine(expr, rows)
            self._equalities.append((constraint, rows))
        elif self._has_rows and self._is_affine(constraint, expr, False):
            rows = self.reader.affine(expr)
            self._sample.check_affine(expr, rows, may_be_infinite=True)
            sign = -1.0 if isinstance(constraint, NonNeg) else 1.0
            self._inequalities.append((constraint, rows.with_values(sign * rows.values.real)))
        elif constraint.size == 1:
            self._limits.append(self._as_limits(constraint, expr))
        else:
            reason = f"it stands for {constraint.size} constraints, and one fits"
            raise misfit(constraint, f"{reason} beside the affine ones")

    def _as_limits(self, constraint: Any, expr: Any) -> _Limits:
        reading = self._read(expr, -1.0 if isinstance(constraint, NonNeg) else 1.0)
        weight, terms = 1.0, reading.terms  # g = weight * (terms, or their root) + constant
        if reading.norms:
            reason = "a norm can be compared only with a constant"
            weight, terms = _lone_norm(reading, constraint, reason)
        self._bounded = self._bounded or terms
        ratio = terms.ratio_to(self._bounded)
        if ratio is None:
            raise misfit(
                constraint,
                "it bounds a second expression. Beside the affine constraints, only one "
                "fits, or two bounds on the same expression",
            )
        level, slope = -reading.terms.constant / weight, weight * ratio
        if reading.norms:  # |u| = level is |u|^2 = level^2, and no norm is negative
            slope = slope / (2 * level) if level > 0 else math.nan
            level = level * level - terms.constant if level >= 0 else -math.inf
        bound = level / ratio
        if isinstance(constraint, Equality | Zero):
            return _Limits(constraint, bound, bound, slope)
        if (weight > 0) == (ratio > 0):
            return _Limits(constraint, -math.inf, bound, slope)
        return _Limits(constraint, bound, math.inf, slope)

    def equalities(self) -> dict[str, Any]:
        """`A_eq` and `b_eq`, if any. A complex equality gives its real parts, then the others."""
        blocks: list[Rows] = []
        for _, rows in self._equalities:
            blocks += rows.real_and_imaginary() if rows.is_complex else [rows]
        if not blocks:
            return {}
        E = Rows.stacked(blocks).tocsr()
        return {"A_eq": E[:, :-1], "b_eq": -E[:, -1:].toarray().ravel()}

    def tolerance(self, atol: float) -> float:
        """A gap in q0 that leaves at most `atol` in the objective."""
        return atol if self._norm_weight is None else (atol / self._norm_weight) ** 2

    def value(self, result: Result) -> float:
        """The value of the problem's objective."""
        if self._norm_weight is None:
            return self.sign * result.fun
        norm = math.copysign(math.sqrt(abs(result.fun)), result.fun)
        return self.sign * (self._norm_weight * norm + self._norm_offset)

    def _objective_slope(self, result: Result) -> float:
        """The derivative of the objective in q0. Where a norm vanishes, 0 is a subgradient."""
        if self._norm_weight is None:
            return 1.0
        may_vanish = result.fun == 0 or (result.success and result.lower_bound <= 0 <= result.fun)
        return 0.0 if may_vanish else self._norm_weight / (2 * math.sqrt(abs(result.fun)))

    def duals(self, result: Result) -> dict[int, Any]:
        """gamma goes to the first constraint that sets its bound, and 0 to the others."""
        factor, duals = self._objective_slope(result), {}
        gamma = factor * result.multiplier if factor else 0.0
        for constraint, lb, ub, slope in self._limits:
            side, bound = (ub, self.ub) if gamma > 0 else (lb, self.lb)
            value = 0.0 if gamma == gamma else math.nan
            if abs(gamma) > 0 and math.isclose(side, bound, rel_tol=SAME):
                value, gamma = gamma / slope, 0.0
            duals[constraint.id] = _shaped(np.array([value]), constraint)
        start = 0
        for constraint, rows in self._equalities:
            assert result.eq_multipliers is not None
            stop = start + len(rows) * (1 + rows.is_complex)
            values, start = factor * result.eq_multipliers[start:stop], stop
            if rows.is_complex:
                values = values[: len(rows)] + 1j * values[len(rows) :]
            duals[constraint.id] = _shaped(values, constraint)
        if self._inequalities:
            stops = np.cumsum([len(rows) for _, rows in self._inequalities])
            parts = np.split(factor * self.polyhedron.multipliers(result), stops[:-1])
            for (constraint, _), values in zip(self._inequalities, parts, strict=True):
                duals[constraint.id] = _shaped(values, constraint)
        return duals


def models(problem: Any, may_keep_factors: bool) -> Iterator[Model]:
    """One that keeps Kronecker products, if that helps; then one that has written them out."""
    variables, model = problem.variables(), None
    if may_keep_factors and len(variables) == 1 and variables[0].ndim == 2:
        with contextlib.suppress(ValueError):  # the second reading raises any that is the user's
            model = Model(problem, keeps_factors=min(variables[0].shape) > 1)
    if model is not None and not model.reader.separable:
        yield model
        return
    if model is not None and model.gains_by_factors:
        yield model
    yield Model(problem)
