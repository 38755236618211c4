"""Checks the options, runs the search, and turns its evidence into a result."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gtrs._inequalities.duality import gap_allowance
from gtrs._inequalities.function import Function
from gtrs._inequalities.problem import Iterate, Polyhedron, Problem
from gtrs._inequalities.run import LimitError, Prepare, Run
from gtrs._inequalities.search import Search
from gtrs._model.options import Observer, new_control
from gtrs._model.result import Result, Status
from gtrs._validation.equalities import Equalities
from gtrs._validation.inequalities import Inequalities
from gtrs._validation.vectors import as_point
from gtrs_ext._core.control import DEFAULT_ATOL, DEFAULT_PROBABILITY, DEFAULT_RTOL, Control
from gtrs_ext._matrix.form import Form

HISTORY = Control().outcome()[8].dtype


def _verdict(run: Run, unit: float) -> tuple[Status, str]:
    """The status that the evidence supports."""
    evidence, best = run.evidence, run.evidence.best
    if best is None:
        if evidence.bound == math.inf:
            return Status.INFEASIBLE, "No point satisfies all the constraints."
        return Status.STALLED, "No feasible point was found, and no proof that there is none."
    if evidence.is_unbounded:
        path = "parabola" if evidence.ray is None else "ray"
        return Status.UNBOUNDED, f"The objective falls without bound along a feasible {path}."
    gap = best.fun - evidence.bound
    if gap <= run.tolerance(best.fun):
        return (
            Status.OPTIMAL,
            "The gap between a feasible point and a proved lower bound is closed.",
        )
    if gap <= (allowance := gap_allowance(run.problem, best.at)):
        return Status.OPTIMAL, (
            f"The gap is closed only by the rounding allowance, which is {unit * allowance:.1e}."
        )
    if best.is_stationary and not run.problem.is_plainly_convex:
        return Status.FEASIBLE, (
            f"x is the best stationary point that was found, but a gap of {unit * gap:.1e} to the "
            "lower bound remains, which no multiplier closes."
        )
    return Status.STALLED, f"A gap of {unit * gap:.1e} to the lower bound could not be closed."


class WithInequalities:
    """A pair of functions on a polyhedron, with what one solve leaves to the next."""

    def __init__(
        self,
        forms: tuple[Form, Form],
        equalities: Equalities | None,
        inequalities: Inequalities,
        whole: Callable[..., Result],
        prepare: Prepare,
    ) -> None:
        self.functions = Function(forms[0]), Function(forms[1])
        self.has_equalities, self.given = equalities is not None, inequalities
        self.sides = Polyhedron.of(inequalities, equalities)
        self.prepare, self.whole = prepare, whole
        self.last: Iterate | None = None

    def solve(
        self,
        lb: float,
        ub: float,
        unit: float = 1.0,
        method: str = "auto",
        rtol: Any = DEFAULT_RTOL,
        atol: Any = DEFAULT_ATOL,
        failure_probability: Any = DEFAULT_PROBABILITY,
        x0: Any = None,
        preconditioner: Any = None,
        make_preconditioner: Any = None,
        maxiter: Any = None,
        time_limit: Any = None,
        callback: Any = None,
        verbose: bool = False,
        rng: Any = None,
        workers: Any = None,
    ) -> Result:
        """`gtrs.solve` with checked bounds. q0 and q1 are reported times `unit`."""
        observer = show = None
        if verbose or callback is not None:
            observer = Observer(callback, verbose, method, False)
            show = self._shower(observer, unit)
        control = new_control(
            rtol, atol, failure_probability, maxiter, time_limit, None, rng, workers, unit
        )
        if x0 is not None:
            x0 = as_point(x0, "x0", self.sides.n, False)
        options = {"method": method, "rng": rng, "workers": workers}
        hints = {"x0": x0, "preconditioner": preconditioner}
        hints["make_preconditioner"] = make_preconditioner
        problem = Problem(*self.functions, lb, ub, self.sides)
        run = Run(problem, self.prepare, control, options, hints, show)
        limit = None
        with np.errstate(all="ignore"):  # whatever overflows fails the tests of the evidence
            try:
                with contextlib.suppress(FloatingPointError):
                    Search(run, self.whole).solve(self.last)
            except LimitError as error:
                limit = error.args
            if limit is not None or run.evidence.best is None:
                run.salvage()
            status, message = _verdict(run, unit)
        if limit is not None and status in (Status.FEASIBLE, Status.STALLED):
            status, message = limit
        best = run.evidence.best
        if best is not None:
            run.record = (best.fun, best.at.gamma, 0.0, run.record[3])
            self.last = best.at if best.is_stationary else self.last
        result = self._result(run, unit, status, message)
        if observer is not None:
            observer.close(result)
        return result

    def _shower(self, observer: Observer, unit: float) -> Callable[[Run], None]:
        def show(run: Run) -> None:
            if observer.wants(run.nit):
                observer.show(
                    self._result(run, unit, Status.STOPPED, "The solve is still running.")
                )

        return show

    def _result(self, run: Run, unit: float, status: Status, message: str) -> Result:
        evidence, best, n = run.evidence, run.evidence.best, self.sides.n
        x, gamma, y = None, math.nan, np.full(len(self.sides.low), math.nan)
        if best is not None:
            x = best.at.x.copy()
            if best.is_stationary and status != Status.UNBOUNDED:
                gamma, y = best.at.gamma, unit * best.at.y + 0.0
        bound = min(evidence.bound, evidence.fun)
        last = run.row()
        rows = [row for row in run.history if row[0] < run.nit]
        history = np.array([*rows, (*last[:3], bound, *last[4:])], HISTORY)
        for name in ("fun", "lower_bound", "violation") if unit != 1 else ():
            history[name] *= unit
        split = n + len(self.given.b)
        return Result(
            x, unit * evidence.fun, unit * bound, gamma, status, message, run.nit, run.nmatvec,
            run.method, history, evidence.ray if status == Status.UNBOUNDED else None,
            eq_multipliers=y[split:] if self.has_equalities else None,
            bound_multipliers=y[:n] if self.given.has_bounds else None,
            ineq_multipliers=y[n:split] if self.given.has_rows else None,
        )  # fmt: skip
