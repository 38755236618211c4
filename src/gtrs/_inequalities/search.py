"""The loop: faces first, then the method of multipliers, then the relaxation and local searches."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from gtrs._inequalities.duality import gap_allowance, proves_empty, solved_bound, structural_bound
from gtrs._inequalities.faces import FACE_RTOL, is_usable, pivot, solve_on
from gtrs._inequalities.function import Function, linear_form
from gtrs._inequalities.interior import follow_path
from gtrs._inequalities.multipliers import COLD, LOCAL, WARM, Descent, Event, Pace
from gtrs._inequalities.problem import Iterate, stacked
from gtrs._inequalities.rays import find_descent
from gtrs._inequalities.run import Run, roots
from gtrs._model.result import Result
from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import Array
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal

ATTEMPTS = 3  # at a proof, each after a further round at the level of rounding
MOST_EVENTS = 12  # that one descent may raise


class Search:
    """Gathers evidence in `run` until it decides the problem, or nothing is left to try."""

    def __init__(self, run: Run, whole: Callable[..., Result]) -> None:
        """`whole` solves the problem without its inequalities."""
        self.run, self.problem, self.evidence, self.whole = run, run.problem, run.evidence, whole
        self.has_sought_witness = False
        self.ray_searches = 0

    @cached_property
    def descent(self) -> Descent:
        return Descent(self.problem, self.run)

    def _is_within_tolerance(self) -> bool:
        fun = self.evidence.fun
        return fun < math.inf and fun - self.evidence.bound <= self.run.tolerance(fun)

    def is_decided(self) -> bool:
        evidence, best = self.evidence, self.evidence.best
        if best is None:
            return evidence.bound == math.inf
        if evidence.is_unbounded or not best.is_stationary:
            return evidence.is_unbounded
        gap = best.fun - evidence.bound
        return self._is_within_tolerance() or gap <= gap_allowance(self.problem, best.at)

    def _raise_bound(self, bound: float) -> None:
        if bound < math.inf or self.evidence.best is None:
            self.evidence.bound = max(self.evidence.bound, bound)

    def _prove(self, at: Iterate) -> None:
        """Raise the bound with these multipliers: at no cost if that is enough, or by a solve."""
        if not self._is_within_tolerance():
            self._raise_bound(structural_bound(self.problem, at))
        if not (self._is_within_tolerance() or self.is_decided()):
            fun = min(self.evidence.fun, self.problem.q0.at(at.x)[0])
            gap = self.run.tolerance(fun)
            if math.isfinite(gap):
                self._raise_bound(solved_bound(self.run, at, fun - gap, gap))

    def _first_face(self, last: Iterate | None) -> tuple[Array, Iterate | None]:
        """The face of an earlier answer, or else that of the equalities; with its minimiser."""
        run, (_, _, lb, ub, sides) = self.run, self.problem
        face = (sides.low == sides.high).astype(int)
        if last is not None and (last.y * (1 - face)).any():
            known = np.where(face, 1, np.sign(last.y).astype(int))
            if (at := solve_on(run, known, last.x)) is not None:
                return known, at
        rtol, atol = min(run.control.rtol, FACE_RTOL), run.control.atol
        found = run.subproblem(self.whole, lb, ub, True, rtol=rtol, atol=atol, **run.hints)
        self._raise_bound(found.lower_bound)
        face[: sides.n], y = 0, np.zeros(len(face))
        if found.x is None or not is_usable(found):
            run.count(found.x, found.fun, found.multiplier, math.nan, math.nan)
            return face, None
        if found.eq_multipliers is not None:
            y[len(y) - len(found.eq_multipliers) :] = found.eq_multipliers
        return face, Iterate(found.x, found.multiplier, y)

    def solve(self, last: Iterate | None) -> None:
        """`last` is the answer for other bounds on q1, if there is one."""
        problem, run, x0 = self.problem, self.run, self.run.hints["x0"]
        self._raise_bound(problem.q0.form.least)
        face, at = self._first_face(last)
        start, is_last = problem.origin() if x0 is None else problem.start(x0), False
        if at is not None:
            start, is_last = pivot(run, face, at)
        clipped = start._replace(x=problem.sides.clip(start.x))
        if is_last and run.offer(clipped, True):
            self._prove(clipped)
        if self.is_decided():
            return
        near = clipped if is_last else follow_path(self.descent, start)
        start = near or problem.start(clipped.x, start.gamma)
        self._descend(start, COLD if near is None else WARM, ATTEMPTS)
        if not (self.is_decided() or problem.is_plainly_convex):
            self._explore(start)

    def _descend(self, start: Iterate, pace: Pace, attempts: int) -> None:
        """Go to a stationary point and try to prove it, or show why there is none."""
        for event, at in islice(self.descent.rounds(start, pace), MOST_EVENTS):
            if event is Event.SETTLED:
                before = self.evidence.fun
                is_kept = self.run.offer(at, True)
                if is_kept and (attempts > 1 or before - self.evidence.fun > 0):
                    self._prove(at)
                attempts -= 1
            elif event is Event.FLEEING and self.evidence.bound == -math.inf:
                self._seek_ray()
            elif event is Event.STUCK:
                self._seek_witness(at)
            if self.is_decided() or not attempts:
                return
        self._seek_witness(start)

    def _seek_ray(self) -> None:
        self.ray_searches += 1
        if self.ray_searches <= (1 if self.problem.is_plainly_convex else ATTEMPTS):
            if not self.evidence.is_unbounded:
                find_descent(self.run, self.descent.heading, self.descent.scales.units)
            if self.evidence.is_unbounded:
                self._seek_witness(self.problem.origin())

    def _seek_witness(self, start: Iterate) -> None:
        """Find a feasible point, or multipliers that prove that there is none."""
        if self.evidence.best is not None or self.has_sought_witness:
            return
        self.has_sought_witness, run = True, self.run
        # The rows go first by themselves, since a nonconvex q1 could spoil their witness.
        intervals = [(0.0, 0.0)] * bool(self.problem.sides.m) + [(-math.inf, math.inf)]
        for interval in intervals:
            rounds = self.descent.rounds(
                start, LOCAL, weight=0.0, interval=interval, is_penalty=True
            )
            for at in islice((at for event, at in rounds if event is Event.SETTLED), ATTEMPTS):
                if proves_empty(run, at):
                    self._raise_bound(math.inf)
                    return
        rounds = self.descent.rounds(self.problem.origin(), LOCAL, weight=0.0)
        for event, at in islice(rounds, ATTEMPTS):
            if event is Event.SETTLED and run.offer(at._replace(gamma=math.nan), False):
                return

    def _lowest_mode(self, form1: Form, level: float, also: Array | None = None) -> Result:
        """min x'A0 x subject to form1 = level, along the equalities and orthogonal to `also`."""
        run, plane = self.run, self.problem.sides.plane
        rows = np.zeros((0, form1.A.n)) if plane is None else plane.A
        rows = rows if also is None else stacked(rows, also[None])
        plane = Equalities(rows, np.zeros(rows.shape[0])) if rows.shape[0] else None
        run.poll()
        solve = run.prepare(self.problem.q0.homogeneous(), form1, plane)
        return run.subproblem(solve, level, level, False)

    def _convex_interval(self) -> tuple[tuple[float, float], list[Array]]:
        """The gamma for which A0 + gamma A1 is semidefinite, and the two lowest modes at an end."""
        problem, form1 = self.problem, self.problem.q1.homogeneous()
        low, high, modes = 0.0, -1.0, []
        if problem.limits_q1:
            modes = [(self._lowest_mode(form1, level), level) for level in (1.0, -1.0)]
            low = max(-modes[0][0].lower_bound, -math.inf if problem.lb > -math.inf else 0.0)
            high = min(modes[1][0].lower_bound, math.inf if problem.ub < math.inf else 0.0)
            modes = [(mode, level) for mode, level in modes if mode.success]
        if not modes:
            form1 = Form(from_diagonal(self.descent.scales.metric.copy()), None, 0.0)
            modes = [(self._lowest_mode(form1, 1.0), 1.0)]
        vectors = [mode.x for mode, _ in modes if mode.x is not None]
        if len(vectors) == 1 and form1.A.n > 1:
            second = self._lowest_mode(form1, modes[0][1], form1.A.times(vectors[0])).x
            vectors += [] if second is None else [second]
        return (low, high), vectors

    def _starts(self, relaxed: Array, vectors: list[Array]) -> Iterator[Array]:
        """The relaxed minimiser and the centre, and both ends of each mode through them."""
        problem, scales = self.problem, self.descent.scales
        (low, high), centre = problem.sides.box, problem.origin().x
        if self.run.hints["x0"] is not None:
            yield self.run.hints["x0"]
        yield relaxed
        yield centre
        for index, v in enumerate(vectors):
            for x in (relaxed, centre)[index > 0 :]:
                value, gradient = problem.q1.at(x)
                level = problem.ub if problem.ub < math.inf else problem.lb
                steps = roots(v @ problem.q1.A.times(v), gradient @ v, value - level)
                if not (math.isfinite(level) and len(steps) == 2):
                    widths = (scales.units * (high - low))[np.isfinite(high - low)]
                    reach = (widths.max(initial=scales.length) or 1) / abs(scales.units * v).max()
                    steps = [-reach, reach]
                yield from (x + t * v for t in steps)

    def _explore(self, start: Iterate) -> None:
        """For a gap that is still open: the best bound that multipliers give, and local searches."""
        problem, best = self.problem, self.evidence.best
        interval, vectors = self._convex_interval()
        relaxed = start if best is None or not best.is_stationary else best.at
        if interval[0] <= interval[1]:
            first = problem.start(relaxed.x, min(max(relaxed.gamma, interval[0]), interval[1]))
            for event, at in islice(self.descent.rounds(first, COLD, interval=interval), ATTEMPTS):
                if event is Event.SETTLED:
                    relaxed = at
                    self.run.offer(at, interval[0] < at.gamma < interval[1])
                    self._prove(at)
                    break
        for x in self._starts(relaxed.x, vectors):
            if self.is_decided():
                return
            self._descend(problem.start(problem.sides.clip(x)), LOCAL, 1)
