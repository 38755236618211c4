"""One solve with inequalities: the evidence that it has gathered, and its result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gtrs._inequalities.problem import Iterate, Problem
from gtrs._inequalities.progress import Progress
from gtrs._model.options import Options
from gtrs._model.result import Result, Status
from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import Array
from gtrs._validation.vectors import as_point
from gtrs_ext._core.evidence import Evidence
from gtrs_ext._gate.gate import tolerated_gap
from gtrs_ext._gate.loops import InequalityGate
from gtrs_ext._matrix.form import Form

# Takes q0, q1 and the equalities, and returns the function that solves for given bounds on q1.
Prepare = Callable[[Form, Form, Equalities | None], Callable[..., Result]]


class Point(NamedTuple):
    """A feasible point. Its multipliers mean something only if it is stationary."""

    at: Iterate
    fun: float
    is_stationary: bool


class Run(Progress):
    """`fields` says which multipliers go into which field of the result."""

    def __init__(
        self, problem: Problem, prepare: Prepare, options: Options, fields: dict[str, slice]
    ) -> None:
        super().__init__("inequalities", options)
        self.problem, self.prepare, self.fields = problem, prepare, fields
        self.x0 = None if options.x0 is None else as_point(options.x0, "x0", problem.sides.n, False)
        self.gate = InequalityGate(problem.q0.form, problem.q1.form, sides=problem.sides)
        self.best: Point | None = None
        self.is_unbounded = False  # whether q0 falls for ever along a feasible ray or parabola
        self.ray: Array | None = None
        self.witness: tuple[Iterate, float] | None = None  # of infeasibility, with its margin
        self.lifted: Evidence | None = None  # if the point and the bound come from raised matrices
        self.inner_verdict: tuple[Status, str] | None = None  # if infeasible without inequalities
        self._latest: Array | None = None  # the latest iterate, if it has not been made feasible
        self._anchor: Array | None = None  # a feasible point, towards which iterates are drawn

    @property
    def fun(self) -> float:
        return math.inf if self.best is None else self.best.fun

    def tolerance(self, fun: float) -> float:
        """The gap that rtol and atol allow."""
        return tolerated_gap(self.control, self.problem.q0.form, fun)

    def allowance(self, at: Iterate) -> float:
        """The gap that rounding alone leaves open at a feasible point, if it is stationary."""
        return self.gate.lagrangian_allowance(self.problem.q0.posed.at(at.x), at.y)

    def offer(self, at: Iterate, is_stationary: bool) -> bool:
        """Keep a point of the box if it is feasible and the best. Returns whether it was kept."""
        q0 = self.problem.q0
        if not (self.problem.is_feasible(at.x) and math.isfinite(fun := q0.at(at.x)[0])):
            return False
        # A stationary point wins a tie, and a later one has the better multipliers.
        is_kept = fun < self.fun
        if self.best is not None and (self.best.is_stationary if is_kept else is_stationary):
            gain = abs(fun - self.fun)
            if gain <= self.tolerance(fun) or gain <= q0.allowance(at.x):
                is_kept = is_stationary
        if not is_kept:
            return False
        if is_stationary and not q0.at(at.x)[1].any():  # any multipliers are then only noise
            at = self.problem.start(at.x)
        self.best = Point(at, fun, is_stationary)
        return True

    def salvage(self) -> None:
        """Offer the latest iterate, or the last feasible point on the way to it from the anchor."""
        problem, x, self._latest = self.problem, self._latest, None
        sides = problem.sides
        if self.is_unbounded:  # the iterates have run away
            return
        if x is not None and self._anchor is None:
            guesses = (sides.clip(z) for z in (self.x0, problem.origin().x, x) if z is not None)
            self._anchor = next(filter(problem.is_feasible, guesses), None)
        if x is None or (anchor := self._anchor) is None:
            return
        d = sides.clip(x) - anchor
        value, gradient = problem.q1.at(anchor)
        values, rates = sides.apply(anchor), sides.apply(d)
        room = (sides.ends(rates) - values)[rates != 0] / rates[rates != 0]
        steps = [max(room.min(initial=1.0), 0.0)]
        for level in filter(math.isfinite, (problem.lb, problem.ub)):
            steps += roots(float(d @ problem.q1.A.times(d)), float(gradient @ d), value - level)
        for t in {0.0, 1.0, *(t for t in steps if 0 < t <= steps[0])}:
            self.offer(problem.start(sides.clip(anchor + t * d), math.nan), False)

    def count(self, x: Array | None = None, *record: float) -> None:
        """End an iteration, which reached x unless it belongs to an auxiliary problem."""
        if x is not None:
            self._latest, self.record = x, record  # type: ignore[assignment]
        if self.observer is not None or self.control.maxiter:
            self.salvage()
        self.end_iteration()

    def count_product(self) -> None:
        self.nmatvec += 1
        self.poll()

    def result(self, status: Status, message: str) -> Result:
        best = self.best
        if best is not None and best.is_stationary and status != Status.UNBOUNDED:
            gamma, y = float(best.at.gamma), self.options.unit * best.at.y + 0.0
        else:
            gamma, y = math.nan, np.full(len(self.problem.sides.low), math.nan)
        x = None if best is None else best.at.x
        result = self.common_result(x, self.fun, gamma, status, message)
        result.direction = self.ray if status == Status.UNBOUNDED else None
        for name, span in self.fields.items():
            setattr(result, name, y[span])
        return result


def roots(a: float, b: float, c: float) -> list[float]:
    """The real roots of a t^2 + b t + c."""
    discriminant = b * b - 4 * a * c
    if not discriminant >= 0:
        return []
    q = -(b + math.copysign(math.sqrt(discriminant), b)) / 2
    return [float(top / bottom) for top, bottom in ((q, a), (c, q)) if bottom]


def flushed(x: Array, noise: Any) -> Array:
    """x with 0 for each entry that is within the noise."""
    return np.where(abs(x) <= noise, 0.0, x)
