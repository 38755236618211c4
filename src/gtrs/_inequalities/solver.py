"""The entry to a solve with inequalities, which keeps the last face for the next one."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gtrs._inequalities.function import Function
from gtrs._inequalities.problem import Iterate, Polyhedron, Problem
from gtrs._inequalities.progress import LimitError
from gtrs._inequalities.run import Prepare, Run
from gtrs._inequalities.search import Search
from gtrs._inequalities.verdict import verdict
from gtrs._model.options import Options
from gtrs._model.result import Result, Status
from gtrs._validation.equalities import Equalities
from gtrs._validation.inequalities import Inequalities
from gtrs_ext._matrix.form import Form


class WithInequalities:
    """A pair of functions on a polyhedron, with what one solve leaves to the next.

    `whole` solves the problem without its inequalities.
    """

    def __init__(
        self,
        forms: tuple[Form, Form],
        equalities: Equalities | None,
        given: Inequalities,
        whole: Callable[..., Result],
        prepare: Prepare,
    ) -> None:
        self.functions, self.given = (Function(forms[0]), Function(forms[1])), given
        self.sides, self.whole, self.prepare = Polyhedron.of(given, equalities), whole, prepare
        if forms[0].is_single or forms[1].is_single:
            self.whole = prepare(self.functions[0].form, self.functions[1].form, equalities)
        self.last: Iterate | None = None
        n, split = self.sides.n, self.sides.n + len(given.b)
        self.fields = {"bound_multipliers": slice(n)} if given.has_bounds else {}
        if given.has_rows:
            self.fields["ineq_multipliers"] = slice(n, split)
        if equalities is not None:
            self.fields["eq_multipliers"] = slice(split, None)

    def solve(self, lb: float, ub: float, *options: Any, **named: Any) -> Result:
        """`gtrs.solve` with checked bounds, and the fields of `Options`."""
        problem = Problem(*self.functions, lb, ub, self.sides)
        run, limit = Run(problem, self.prepare, Options(*options, **named), self.fields), None
        with np.errstate(all="ignore"):  # whatever overflows fails the tests of the evidence
            try:
                with contextlib.suppress(FloatingPointError):
                    Search(run, self.whole).solve(self.last)
                if not run.control.time_left:
                    run.poll()
            except LimitError as error:
                limit = error.args
            if run.best is None or not run.best.is_stationary:
                run.salvage()
            status, message = verdict(run)
        if limit is not None and status in (Status.FEASIBLE, Status.STALLED):
            status, message = limit
        if (best := run.best) is not None:
            run.record = (best.fun, best.at.gamma, 0.0, run.record[3])
            self.last = (
                best.at if best.is_stationary and math.isfinite(best.at.gamma) else self.last
            )
        return run.finished(status, message)
