"""The engines' runs within one solve on a plane, and the claim that they support together.

An engine proves a lower bound for the reduced problem, whose data has been rounded. The
Lagrangian of the posed problem shows what that rounding did to the bound. If the gap is then
open by the caller's rule, the next round expands the problem about the point that was found.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gtrs._model.options import Observer, Settings, new_control
from gtrs._model.result import Result, Status, result_of
from gtrs._stages.claims import EPS, closed_by_allowance, is_attained
from gtrs._stages.equalities.judge import Judge, PlanePoint
from gtrs._stages.equalities.reduced import Reduced
from gtrs._stages.runner import MakePreconditioner
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._matrix.matrix import Matrix

REFINEMENTS = 2  # rounds after the first
# Of the allowed gap, what an engine may use. Its rule for rtol sees q0's value at the origin in
# place of the caller's c0, and the rounding of the reduced data needs room too.
GAP_SHARE = 1 / 4
ROUNDING_SHARE = 1 / 8  # of a function's rounding level, what an engine may use
BEYOND_EXTREME = (1, 4, 16)  # in eps of a bound: one of these outweighs the rounding of q1
# An operator with this many times a double's rounding gains nothing from a new origin, and the
# certificate of a further round would search its noise for a gap that cannot be proved.
NOISY = 2.0**20
HISTORY_ROWS = 512
LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STOPPED)

CONTRADICTION = "No point satisfies the linear equalities: they contradict each other."
MISSED = "No point that satisfies the linear equalities has q1 within its bounds."
CLOSED = "The gap between a feasible point and a proved lower bound is closed."
OFF_THE_PLANE = (
    "No point was found that satisfies the linear equalities, which are nearly dependent."
)
HIDDEN = (
    "Rounding errors hide the answer: on the plane, the problem is too close to a degenerate one."
)


class PlaneRequest(NamedTuple):
    """All that a caller asks of a solve but its bounds, checked and on real variables."""

    method: str
    settings: Settings
    control: Control  # holds the checked settings and the clock; no engine runs under it
    observer: Observer | None
    x0: Array | None
    preconditioner: Matrix | None
    make_preconditioner: MakePreconditioner | None
    outward: Callable[[Result], Result]  # from real variables to the caller's


class Rounds:
    """Its Results have the engines' values of q0, until `finished` applies the caller's unit."""

    def __init__(self, request: PlaneRequest, rows: int) -> None:
        self.request, self.rows = request, rows
        self.unit, self.method = request.settings.unit, request.method.replace("auto", "dense")
        self.runs = self.nit = self.nmatvec = 0
        self.history = result_of(request.control, self.method, False).history[:0]
        self.observed = 0  # the last iteration that the callback saw

    def without_point(self, status: Status, message: str) -> Result:
        bound = math.inf if status == Status.INFEASIBLE else -math.inf
        return Result(
            None, math.inf, bound, math.nan, status, message, 0, 0, self.method, self.history, None
        )

    def _run(
        self, reduced: Reduced, judge: Judge, method: str, atol: float, lb: float, ub: float
    ) -> Result:
        """One run of an engine, within what is left of the limits. Its x is in coordinates."""
        request, coordinates, outer = self.request, reduced.coordinates, self.request.control
        if outer.maxiter and self.nit >= outer.maxiter:
            return self.without_point(Status.ITERATION_LIMIT, "The iteration limit was reached.")
        self.method, self.runs = reduced.runner.engine(method), self.runs + 1

        def observe(control: Control) -> None:
            observer, nit = request.observer, self.nit + control.nit
            if observer is not None and control.running and observer.wants(nit):
                found = result_of(control, self.method, False)
                self.observed = nit
                observer.show(self._outward(self._lifted(reduced, judge, found)[0], found))

        settings = request.settings._replace(
            rtol=GAP_SHARE * outer.rtol,
            atol=atol,
            failure_probability=request.settings.failure_probability / 2**self.runs,
            maxiter=outer.maxiter - self.nit if outer.maxiter else None,
            time_limit=outer.time_left,
            observer=None if request.observer is None else observe,
            unit=1.0,
        )
        x0, P, make = None, request.preconditioner, request.make_preconditioner
        if reduced.is_refinement:
            x0 = np.zeros(coordinates.size)
        elif request.x0 is not None:
            x0 = coordinates.coordinates(request.x0 - reduced.origin.high)
        if self.method != "subspace":
            P = make = None
        control = new_control(*settings)
        self.method = reduced.runner.run(
            self.method, lb, ub, control, x0,
            None if P is None else coordinates.preconditioner(P),
            None if make is None else lambda gamma: coordinates.preconditioner(make(gamma)),
        )  # fmt: skip
        found = result_of(control, self.method, False)
        self.history = self._history_with(found)
        self.nit, self.nmatvec = self.nit + found.nit, self.nmatvec + found.nmatvec
        return found

    def _history_with(self, found: Result) -> Array:
        rows = found.history.copy()
        rows["nit"] += self.nit
        rows["nmatvec"] += self.nmatvec
        rows = np.concatenate([self.history[self.history["nit"] < rows["nit"][0]], rows])
        return rows if len(rows) <= HISTORY_ROWS + 1 else np.concatenate([rows[:-1:2], rows[-1:]])

    def _lifted(
        self, reduced: Reduced, judge: Judge, found: Result
    ) -> tuple[Result, PlanePoint | None]:
        """The result in the caller's variables, which has the point only if that is feasible."""
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows is not feasible
            return self._judged(reduced, judge, found)

    def _judged(
        self, reduced: Reduced, judge: Judge, found: Result
    ) -> tuple[Result, PlanePoint | None]:
        result = replace(found, x=None, fun=math.inf, multiplier=math.nan, direction=None)
        if found.x is None:
            return result, None
        gamma, plane = found.multiplier, judge.plane
        point = judge.point(reduced.coordinates.point(reduced.origin, found.x))
        if math.isfinite(gamma):
            w = plane.multipliers(judge.slope(point, gamma))
            error = found.fun - judge.lagrangian(point, gamma, w)
            if found.status in (Status.OPTIMAL, Status.STALLED) and error > 0:
                result.lower_bound -= error
        loss = GAP_SHARE * self._tolerance(judge, point)
        unsettled, point = point, judge.settled(point, gamma, loss)
        if point.is_feasible and plane.holds(point.x.high):
            result.x, result.fun, result.multiplier = point.x.high, point.q0.value, gamma
            if math.isfinite(gamma):
                w = w if point is unsettled else plane.multipliers(judge.slope(point, gamma))
                result.eq_multipliers = np.ldexp(-2 * w, plane.exponents)
        return result, point

    def _tolerance(self, judge: Judge, point: PlanePoint) -> float:
        """The gap that rtol and atol allow, with the caller's c0."""
        outer, fun, form = self.request.control, point.q0.value, judge.form0
        allowed = outer.atol + outer.rtol * min(abs(fun), abs(point.q0.over(form.c)))
        is_exact_fit = form.squares and form.least == 0 and fun <= outer.rtol**2 * form.c
        return max(allowed, fun) if is_exact_fit else allowed

    def _first(self, reduced: Reduced, judge: Judge, method: str) -> Result:
        """The first run, repeated where rounding near the extreme of q1 may have decided it."""
        atol = GAP_SHARE * self.request.control.atol
        lb, ub = reduced.level(judge.lb), reduced.level(judge.ub)
        found = self._run(reduced, judge, method, atol, lb, ub)
        if found.status == Status.INFEASIBLE and reduced.at1.rounding > 0:
            # The plane may touch the feasible set to within the rounding of the posed q1.
            slack = ROUNDING_SHARE * reduced.at1.rounding
            at_origin = 0.0 if reduced.is_shifted else reduced.at1.value
            if lb - slack <= at_origin <= ub + slack:
                return self._run(
                    reduced, judge, method, atol, min(lb, at_origin), max(ub, at_origin)
                )
            return self._run(reduced, judge, method, atol, lb - slack, ub + slack)
        if found.status != Status.OPTIMAL or found.x is None:
            return found
        if not reduced.rests_on_rounding(found.x, found.multiplier):
            return found
        # The bound is the extreme of q1 but for rounding. Just beyond it, the engine sees that.
        bound = ub if found.multiplier > 0 else lb
        for steps in BEYOND_EXTREME:
            shift = math.copysign(steps * EPS * bound, found.multiplier)
            extreme = self._run(reduced, judge, method, atol, lb - shift, ub - shift)
            if extreme.status == Status.UNBOUNDED or math.isinf(extreme.multiplier):
                return extreme
            if extreme.status != Status.OPTIMAL:
                return replace(found, status=Status.STALLED, message=HIDDEN, lower_bound=-math.inf)
        return found

    def decide(self, reduced: Reduced, judge: Judge, method: str) -> Result:
        plane, origin = judge.plane, reduced.origin.high
        if plane.is_empty(origin, beyond_doubt=True):
            return self.without_point(Status.INFEASIBLE, CONTRADICTION)
        found = self._first(reduced, judge, method)
        if found.status == Status.INFEASIBLE:
            return self.without_point(Status.INFEASIBLE, MISSED)

        result, point = self._lifted(reduced, judge, found)
        if found.status in LIMITS:
            return result
        if not plane.holds(x := origin if point is None else point.x.high):
            if plane.is_empty(x):
                return self.without_point(Status.INFEASIBLE, CONTRADICTION)
            return replace(result, status=Status.STALLED, message=OFF_THE_PLANE)
        if point is None:
            return result
        if found.status == Status.UNBOUNDED:
            return self._unbounded(reduced, judge, result, point, found.direction)
        if not is_attained(found.message) and result.x is not None:
            return result
        return self._refined(reduced, judge, method, result, point)

    def _unbounded(
        self, reduced: Reduced, judge: Judge, result: Result, point: PlanePoint, z: Array | None
    ) -> Result:
        """An exact engine takes its data as exact, which projected data is not: it needs a ray."""
        is_proved = not (reduced.is_projected and self.method == "dense")
        if z is not None:
            direction = reduced.coordinates.direction(z)
            trend, is_feasible = judge.trends(point, direction)
            result.direction = direction if trend < 0 and is_feasible else None
            # A projected ray that leaves the feasible set has had its curvature taken for rounding.
            is_proved &= trend != 0 and (is_feasible or not reduced.is_projected)
            is_proved |= result.direction is not None
        if is_proved and result.x is not None and judge.plane.rows.is_accurate:
            return result
        return replace(result, status=Status.STALLED, message=HIDDEN, direction=None)

    def _refined(
        self, reduced: Reduced, judge: Judge, method: str, best: Result, point: PlanePoint
    ) -> Result:
        """Goes on from an engine's point until the gap is closed on the posed problem."""
        posed, rounding = (judge.form0, judge.form1), point.q0.rounding
        is_claimed, tolerance = best.status == Status.OPTIMAL, self._tolerance(judge, point)
        best.lower_bound = max(best.lower_bound, judge.form0.least)
        is_noisy = max(form.A.coarseness for form in posed) > NOISY
        for count in range(REFINEMENTS if is_claimed else 0):
            gap = abs(best.fun - best.lower_bound)
            may_use_allowance = count or is_noisy or math.isinf(best.multiplier)
            if gap <= tolerance or (gap <= rounding and may_use_allowance):
                break
            reduced = Reduced(reduced.coordinates, posed, point.x, True)
            atol = max(GAP_SHARE * tolerance, ROUNDING_SHARE * rounding * (tolerance == 0))
            bounds = reduced.level(judge.lb), reduced.level(judge.ub)
            found = self._run(reduced, judge, method, atol, *bounds)
            if found.status in LIMITS and not gap <= rounding:
                return replace(best, status=found.status, message=found.message)
            result, moved = self._lifted(reduced, judge, found)
            if found.status != Status.OPTIMAL or moved is None:
                break
            if gap <= rounding and not abs(result.fun - result.lower_bound) <= moved.q0.rounding:
                break
            best, point, rounding = result, moved, moved.q0.rounding
            best.lower_bound = max(best.lower_bound, judge.form0.least)
            tolerance = self._tolerance(judge, point)

        gap = best.fun - best.lower_bound
        if gap <= tolerance:
            message = best.message if is_claimed and "rounding" not in best.message else CLOSED
        elif gap <= rounding:
            message = closed_by_allowance(self.unit * rounding)
        else:
            return replace(
                best, status=Status.STALLED, message=HIDDEN if is_claimed else best.message
            )
        return replace(best, status=Status.OPTIMAL, message=message)

    def _outward(self, result: Result, running: Result | None = None) -> Result:
        """With the counts of all rounds, and in the caller's unit."""
        history = self.history.copy() if running is None else self._history_with(running)
        if not len(history):
            history = result_of(self.request.control, self.method, False).history
        bound, multipliers = min(result.lower_bound, result.fun), result.eq_multipliers
        if running is None:
            last = history[-1:]
            last["lower_bound"] = bound
            if result.x is not None:
                last["fun"], last["multiplier"] = result.fun, result.multiplier
                last["violation"] = 0
        for name in ("fun", "lower_bound", "violation"):
            history[name] *= self.unit
        result = replace(
            result,
            fun=self.unit * result.fun,
            lower_bound=self.unit * bound,
            nit=int(history["nit"][-1]),
            nmatvec=int(history["nmatvec"][-1]),
            history=history,
            eq_multipliers=np.full(self.rows, np.nan)
            if multipliers is None
            else self.unit * multipliers,
        )
        return self.request.outward(result)

    def finished(self, result: Result) -> Result:
        """The callback also sees the end of an exact engine's single iteration."""
        result, observer = self._outward(result), self.request.observer
        if observer is not None and result.nit > self.observed:
            with contextlib.suppress(StopIteration):
                observer.show(replace(result, x=None if result.x is None else result.x.copy()))
        return result
