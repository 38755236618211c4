"""One solve: its limits, its subproblems, and the evidence that it has gathered."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gtrs._inequalities.problem import Iterate, Problem
from gtrs._model.result import Result, Status
from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._matrix.form import Form

HISTORY_ROWS = 512
# The chance of a false proof that is allowed to a subproblem whose answer is only a guess.
GUESS_PROBABILITY = 0.1

# Takes q0, q1 and the equalities, and returns the function that solves for given bounds on q1.
Prepare = Callable[[Form, Form, Equalities | None], Callable[..., Result]]


class LimitError(Exception):
    """A limit or the callback has ended the run. The arguments are the status and the message."""


class Point(NamedTuple):
    """A feasible point. Its multipliers mean something only if it is stationary."""

    at: Iterate
    fun: float
    is_stationary: bool


@dataclass(slots=True)
class Evidence:
    """What has been found. It holds no status."""

    best: Point | None = None
    bound: float = -math.inf  # proved, and infinite if no point is feasible
    is_unbounded: bool = False  # q0 falls for ever along a feasible ray or parabola
    ray: Array | None = None

    @property
    def fun(self) -> float:
        return math.inf if self.best is None else self.best.fun


class Run:
    """`options` are passed to every subproblem, and `hints` to those in all the variables."""

    def __init__(
        self,
        problem: Problem,
        prepare: Prepare,
        control: Control,
        options: dict[str, Any],
        hints: dict[str, Any],
        show: Callable[[Run], None] | None,
    ) -> None:
        self.problem, self.prepare, self.control = problem, prepare, control
        self.options, self.hints, self.show = options, hints, show
        self.evidence = Evidence()
        self.nit = self.nmatvec = 0
        self.method = "dense"
        self.history: list[tuple[Any, ...]] = []
        self.stride = 1  # between the iterations that the history keeps
        self.record = (math.nan,) * 4  # the latest fun, multiplier, violation and residual
        self.latest: Array | None = None  # the latest iterate, if it has not been made feasible
        self.anchor: Array | None = None  # a feasible point, towards which iterates are drawn

    def subproblem(
        self, solve: Callable[..., Result], lb: float, ub: float, is_proof: bool, **options: Any
    ) -> Result:
        """Every solve without inequalities goes through here, within what is left of the limits."""
        result = solve(
            lb,
            ub,
            failure_probability=self.control.spend_probability() if is_proof else GUESS_PROBABILITY,
            time_limit=self.control.time_left,
            **self.options,
            **options,
        )
        self.nmatvec, self.method = self.nmatvec + result.nmatvec, result.method
        return result

    def tolerance(self, fun: float) -> float:
        """The gap that rtol and atol allow."""
        size = min(abs(fun), abs(fun - self.problem.q0.form.c))
        return self.control.atol + self.control.rtol * size

    def offer(self, at: Iterate, is_stationary: bool) -> bool:
        """Keep a point of the box if it is feasible and the best. Returns whether it was kept."""
        if not self.problem.is_feasible(at.x):
            return False
        fun, best = self.problem.q0.at(at.x)[0], self.evidence.best
        if best is not None and not fun < best.fun:
            # A later stationary point has the better multipliers, so it wins a tie.
            tie = max(self.tolerance(fun), self.problem.q0.allowance(at.x))
            if not (is_stationary and fun <= best.fun + tie):
                return False
        if math.isfinite(fun):
            self.evidence.best = Point(at, fun, is_stationary)
        return math.isfinite(fun)

    def salvage(self) -> None:
        """Offer the latest iterate, or the last feasible point on the way to it from the anchor."""
        problem, x, self.latest = self.problem, self.latest, None
        sides = problem.sides
        if x is None:
            return
        if self.anchor is None:
            guesses = (sides.clip(x), problem.origin().x, self.hints["x0"])
            feasible = (z for z in guesses if z is not None and problem.is_feasible(sides.clip(z)))
            if (found := next(feasible, None)) is None:
                return
            self.anchor = sides.clip(found)
        d = sides.clip(x) - self.anchor
        value, gradient = problem.q1.at(self.anchor)
        values, rates = sides.apply(self.anchor), sides.apply(d)
        room = (sides.ends(rates) - values)[rates != 0] / rates[rates != 0]
        steps = [max(room.min(initial=1.0), 0.0)]
        for level in filter(math.isfinite, (problem.lb, problem.ub)):
            steps += roots(d @ problem.q1.A.times(d), gradient @ d, value - level)
        for t in (0.0, *(t for t in steps if 0 < t <= steps[0])):
            self.offer(problem.start(sides.clip(self.anchor + t * d), math.nan), False)

    def row(self) -> tuple[Any, ...]:
        fun, gamma, violation, residual = self.record
        return self.nit, self.nmatvec, fun, self.evidence.bound, gamma, violation, residual

    def count(self, x: Array | None = None, *record: float) -> None:
        """End an iteration, which reached x unless it belongs to an auxiliary problem."""
        self.nit += 1
        if x is not None:
            self.latest, self.record = x, record  # type: ignore[assignment]
        if (self.nit - 1) % self.stride == 0:
            self.history.append(self.row())
        if len(self.history) == HISTORY_ROWS:
            self.history, self.stride = self.history[::2], 2 * self.stride
        if self.show is not None or self.control.maxiter:
            self.salvage()
        if self.show is not None:
            try:
                self.show(self)
            except StopIteration:
                raise LimitError(Status.STOPPED, "The callback raised StopIteration.") from None

    def count_product(self) -> None:
        self.nmatvec += 1
        self.poll()

    def poll(self) -> None:
        """Call it before any further work."""
        if 0 < self.control.maxiter <= self.nit:
            raise LimitError(Status.ITERATION_LIMIT, "The iteration limit was reached.")
        if self.nit and not self.control.time_left:
            raise LimitError(Status.TIME_LIMIT, "The time limit was reached.")


def roots(a: float, b: float, c: float) -> list[float]:
    """The real roots of a t^2 + b t + c."""
    discriminant = b * b - 4 * a * c
    if not discriminant >= 0:
        return []
    q = -(b + math.copysign(math.sqrt(discriminant), b)) / 2
    return [float(top / bottom) for top, bottom in ((q, a), (c, q)) if bottom]


def flushed(x: Array, noise: Any) -> Array:
    """With 0 for each entry that is within the noise."""
    return np.where(abs(x) <= noise, 0.0, x)
