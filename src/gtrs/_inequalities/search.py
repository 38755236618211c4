"""The loop: faces first, then the method of multipliers, then the relaxation and local searches."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, islice, takewhile

import numpy as np

from gtrs._inequalities.duality import (
    multiplied_allowance,
    solved_bound,
    spectral_bound,
    structural_bound,
    witness_from,
)
from gtrs._inequalities.faces import FACE_RTOL, is_compiled, is_usable, pivot, solve_on
from gtrs._inequalities.function import Function
from gtrs._inequalities.interior import follow_path
from gtrs._inequalities.multipliers import COLD, LOCAL, WARM, Descent, Event, Pace
from gtrs._inequalities.primal import descend_on_faces
from gtrs._inequalities.problem import Iterate, Problem, stacked
from gtrs._inequalities.rays import find_descent
from gtrs._inequalities.run import Point, Run, roots
from gtrs._inequalities.verdict import is_claimed
from gtrs._model.request import Prepared, Request
from gtrs._model.result import Result, Status
from gtrs._reductions import lift
from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal

ATTEMPTS = 3  # at a proof, each after a further round at the level of rounding
MOST_EVENTS, LOCAL_EVENTS = 8, 2  # that the first descent may raise, and a local search
RANDOM_MODES = 4  # the random directions that are searched while there is no feasible point


class Search:
    """Gathers evidence in `run` until it decides the problem, or nothing is left to try."""

    def __init__(self, run: Run, whole: Callable[..., Result]) -> None:
        """`whole` solves the problem without its inequalities."""
        self.run, self.problem, self.whole = run, run.problem, whole
        self.has_sought_witness = False
        self.ray_searches = 0
        self.judged: tuple[Point | None, float, bool] = None, math.nan, False  # a point and a bound
        self.known: list[Array] = []  # the feasible stationary points that descents have reached

    @cached_property
    def descent(self) -> Descent:
        return Descent(self.problem, self.run)

    def _is_within_tolerance(self) -> bool:
        fun = self.run.fun
        return fun < math.inf and fun - self.run.bound <= self.run.tolerance(fun)

    def is_decided(self) -> bool:
        run, best = self.run, self.run.best
        if best is None:
            return run.witness is not None or run.inner_verdict is not None
        if run.is_unbounded or not best.is_stationary:
            return run.is_unbounded
        if self.judged[0] is not best or self.judged[1] != run.bound:
            is_closed = self._is_within_tolerance() or run.fun - run.bound <= run.allowance(best.at)
            self.judged = best, run.bound, is_closed and is_claimed(run, self._trial())
        return self.judged[2]

    def _trial(self) -> Control:
        """For asking the gate without ending the run."""
        control = self.run.control
        return Control(control.rtol, control.atol, workers=control.workers)

    def _raise_bound(self, bound: float) -> None:
        """A subproblem that takes a slope for rounding may give a bound that x itself refutes."""
        run, best = self.run, self.run.best
        is_refuted = (
            best is not None
            and (excess := bound - best.fun) > run.tolerance(best.fun)
            and excess > run.allowance(best.at) + multiplied_allowance(self.problem, best.at)
        )
        if bound < math.inf and not is_refuted:
            run.bound = max(run.bound, bound)

    def _prove(self, at: Iterate, offset: Array | None = None) -> None:
        """Raise the bound with these multipliers: at no cost if that is enough, or by a solve."""
        if not self._is_within_tolerance():
            self._raise_bound(structural_bound(self.problem, at))
        if offset is not None and not self._is_within_tolerance():
            self._raise_bound(structural_bound(self.problem, at, offset=offset))
        if self.run.best is not None and self.run.best.at.x is at.x:
            self.run.stop_if_sufficient(self.run.record[3])
        if not (self._is_within_tolerance() or self.is_decided()):
            fun = min(self.run.fun, self.problem.q0.at(at.x)[0])
            gap = self.run.tolerance(fun)
            if math.isfinite(gap):
                self._raise_bound(solved_bound(self.run, at, fun - gap, gap))

    def _pivot(self, face: Array, at: Iterate) -> tuple[Iterate, bool]:
        """`pivot`, with a proof if it finds the last face. That face needs no trial at the gate."""
        at, is_last = pivot(self.run, face, at)
        if is_last and self.run.offer(at, True):
            self._prove(at)
            if self._is_within_tolerance():
                self.judged = self.run.best, self.run.bound, True
        return at, is_last

    def _solves_in_small_box(self) -> bool:
        """Where a bound binds, a proved solve without any would cost more than all the faces."""
        run, sides = self.run, self.problem.sides
        if sides.m or not (is_compiled(run, sides.n) and self.problem.is_plainly_convex):
            return False
        if not (run.options.preconditioner is run.options.make_preconditioner is None):
            return False  # that solve checks them
        face = np.zeros(sides.n)
        if (at := solve_on(run, face, face)) is None or sides.contains(at.x):
            return False
        return self._pivot(face, at)[1] and self.is_decided()

    def _first_face(self, last: Iterate | None) -> tuple[Array, Iterate | None]:
        """The face of an earlier answer, or else that of the equalities; with its minimiser."""
        run, (_, _, lb, ub, sides) = self.run, self.problem
        face = (sides.low == sides.high).astype(float)
        if last is not None and (last.y * (1 - face)).any():
            known = np.where(face, 1.0, np.sign(last.y))
            if (at := solve_on(run, known, last.x)) is not None:
                return known, at
        rtol, atol = min(run.control.rtol, FACE_RTOL), run.control.atol
        options = {"x0": run.x0, "sufficient_residual": run.sufficient, **run.preconditioners}
        found = run.subproblem(self.whole, lb, ub, True, rtol=rtol, atol=atol, **options)
        self._raise_bound(found.lower_bound)
        if found.status == Status.INFEASIBLE:
            run.bound, run.inner_verdict = math.inf, (found.status, found.message)
        y = np.zeros(len(face))
        if found.x is None or not is_usable(found):
            run.count(found.x, found.fun, found.multiplier, math.nan, math.nan)
            return face, None
        count = 0 if found.eq_multipliers is None else len(found.eq_multipliers)
        face[: len(face) - count], y[len(y) - count :] = 0, found.eq_multipliers if count else 0.0
        return face, Iterate(found.x, found.multiplier, y)

    def solve(self, last: Iterate | None, explores: bool = True) -> None:
        """`last` is the answer for other bounds on q1, if there is one."""
        q0, q1 = self.problem[:2]
        start = self._solve_as_convex(last)
        if (q0.given.is_single or q1.given.is_single) and self._solve_lifted():
            return
        if start is None or self.is_decided():
            return
        if self.problem.is_plainly_convex:
            self._descend_on_faces()
        elif explores:
            self._explore(start)

    def _solve_as_convex(self, last: Iterate | None) -> Iterate | None:
        """Returns the point from which it descended, if it had to."""
        problem, run, x0 = self.problem, self.run, self.run.x0
        self._raise_bound(problem.q0.form.least)
        if problem.q1.form.least == problem.ub:
            self._solve_on_extreme()
            if self.is_decided():
                return None
        if last is None and self._solves_in_small_box():
            return None
        face, at = self._first_face(last)
        if at is None:
            start, is_last = problem.origin() if x0 is None else problem.start(x0), False
        else:
            start, is_last = self._pivot(face, at)
        if self.is_decided():
            return None
        clipped = start._replace(x=problem.sides.clip(start.x))
        near = clipped if is_last else follow_path(self.descent, start)
        start = near or problem.start(clipped.x, start.gamma)
        if near is None:
            self._seek_ray()
        if not self.is_decided():
            self._descend(start, COLD if near is None else WARM)
        # A multiplier that magnifies q1's rounding beyond the tolerance may stand for none. At
        # the origin both are 0, which shows nothing.
        best = run.best
        has_multiplier = (
            best is not None
            and best.is_stationary
            and (multiplied_allowance(problem, best.at) < run.tolerance(best.fun))
        )
        if not (has_multiplier or self.is_decided()):
            self._solve_on_extreme()
        return start

    def _solve_lifted(self) -> bool:
        """Solve with each matrix raised by its rounding. Returns whether that is preferred."""
        run, (q0, q1, lb, ub, sides) = self.run, self.problem
        trial, posed = self._trial(), Prepared(q0.given, q1.given)
        posed.gate, request = run.gate, Request(posed, lb, ub, trial, run.options.method)
        is_claimed(run, trial)
        if run.inner_verdict is not None or not lift.is_doubtful(request, plain := trial.evidence):
            return False
        trial.resume()
        for raised in lift.solve_after_stall(request):
            functions = Function(raised.problem.q0), Function(raised.problem.q1)
            is_claimed(self._nested(Problem(*functions, lb, ub, sides), False).run, raised.control)
        if (found := trial.evidence) is plain:
            return False
        assert found.x is not None and found.eq_multipliers is not None
        run.best = Point(Iterate(found.x, found.multiplier, found.eq_multipliers), found.fun, True)
        run.bound, run.lifted, run.is_unbounded, run.ray = found.lower_bound, found, False, None
        run.route.insert(1, "single_precision")
        return True

    def _descend_on_faces(self) -> None:
        run, (q0, q1, *_) = self.run, self.problem
        if not (q0.form.squares or q1.form.squares):
            return
        run.salvage()
        for x in self._feasible_points():
            if (end := descend_on_faces(run, x)) and run.offer(end[0], True):
                self._prove(*end)
            if self.is_decided():
                return

    def _feasible_points(self) -> Iterator[Array]:
        """The best so far, and then the shortest, which is found without the squares."""
        if self.run.best is not None:
            yield self.run.best.at.x
        length = Function(Form(from_diagonal(np.ones(self.problem.sides.n)), None, 0.0))
        shortest = self._nested(Problem.of(length, self.problem.sides)).run.best
        if shortest is not None and self.problem.is_feasible(shortest.at.x):
            yield shortest.at.x

    def _descend(self, start: Iterate, pace: Pace) -> None:
        """Go to a stationary point and try to prove it, or show why there is none."""
        attempts = ATTEMPTS
        for event, at in islice(self.descent.rounds(start, pace), MOST_EVENTS):
            if event is Event.SETTLED:
                attempts -= 1
                if self.run.offer(at, True):
                    self.known = [at.x]
                    self._prove(at, self.descent.offset)
            elif event is Event.FLEEING:
                self._seek_ray()
            elif event is Event.STUCK:
                self._seek_witness(at)
            if self.is_decided() or not attempts:
                return
        self._seek_witness(start)

    def _search_locally(self, x: Array) -> None:
        run, start = self.run, self.problem.start(self.problem.sides.clip(x))
        for event, at in islice(self.descent.rounds(start, LOCAL, known=self.known), LOCAL_EVENTS):
            if event is Event.FLEEING:
                self._seek_ray()
            elif event is Event.SETTLED and self.problem.is_feasible(at.x):
                self.known.append(at.x)
                if run.offer(at, True):
                    self._prove(at)
                return

    def _seek_ray(self) -> None:
        run, self.ray_searches = self.run, self.ray_searches + 1
        if run.is_unbounded or run.bound > -math.inf or self.ray_searches > ATTEMPTS:
            return
        find_descent(run, self.descent.heading, self.descent.scales.units)
        if run.is_unbounded:
            # A point that has run away is feasible only by its large allowance.
            run.best, self.has_sought_witness = None, False
            self._seek_witness(self.problem.origin())

    def _seek_witness(self, start: Iterate) -> None:
        """Find a feasible point, or multipliers that prove that there is none."""
        if self.run.best is not None or self.has_sought_witness:
            return
        self.has_sought_witness, run = True, self.run
        if run.offer(self.problem.origin(), False):
            return
        # The rows go first by themselves, since a nonconvex q1 could spoil their witness.
        intervals = [(0.0, 0.0)] * bool(self.problem.sides.m) + [(-math.inf, math.inf)]
        for interval in intervals:
            rounds = self.descent.rounds(
                start, LOCAL, weight=0.0, interval=interval, is_penalty=True
            )
            for at in islice((at for event, at in rounds if event is Event.SETTLED), ATTEMPTS):
                run.witness = witness_from(run, at)
                if run.witness is not None:
                    return
        rounds = self.descent.rounds(self.problem.origin(), LOCAL, weight=0.0)
        for event, at in islice(rounds, ATTEMPTS):
            if event is Event.SETTLED and run.offer(at._replace(gamma=math.nan), False):
                return

    def _nested(self, problem: Problem, explores: bool = True) -> Search:
        """The finished search for another problem, within what is left of the limits."""
        run = self.run
        run.poll()
        options = run.options._replace(
            failure_probability=run.control.spend_probability(), time_limit=run.control.time_left,
            maxiter=run.control.maxiter - run.nit if run.control.maxiter else None,
            callback=None, verbose=False, preconditioner=None, make_preconditioner=None,
        )  # fmt: skip
        inner = Run(problem, run.prepare, options, {})
        search = Search(inner, run.prepare(problem.q0.form, problem.q1.form, None))
        try:
            search.solve(None, explores)
        finally:
            run.nit, run.nmatvec = run.nit + inner.nit, run.nmatvec + inner.nmatvec
        return search

    def _solve_on_extreme(self) -> None:
        """For an ub that is the least value of a convex q1 on the polyhedron.

        No multiplier exists then. But all minimisers of q1 share Ax and b'x, so those equalities
        can take its place.
        """
        q0, q1, _, ub, sides = self.problem
        if ub == math.inf or (rows := q1.convex_rows()) is None:
            return
        lowest = self._nested(Problem.of(q1, sides))
        if (best := lowest.run.best) is None:
            return
        if not (lowest.is_decided() and abs(best.fun - ub) <= q1.allowance(best.at.x)):
            if self.run.best is None:
                self.run.offer(self.problem.start(best.at.x, math.nan), False)
            return
        values = rows @ best.at.x
        inner = self._nested(Problem.of(q0, sides.with_rows(rows, values, values))).run
        y = np.full(len(sides.low), math.nan)
        if inner.best is not None and self.problem.is_feasible(inner.best.at.x):
            # Any lower point that was found so far owes its value to q1's allowance.
            self.run.best = inner.best._replace(at=Iterate(inner.best.at.x, math.inf, y))
            self.run.is_unbounded, self.run.ray = inner.is_unbounded, inner.ray
            self._raise_bound(inner.bound)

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
        if self.run.x0 is not None:
            yield self.run.x0
        yield relaxed
        yield centre
        rng = np.random.default_rng(0)
        random = (rng.normal(size=len(centre)) / scales.units for _ in range(RANDOM_MODES))
        for index, v in enumerate(chain(vectors, takewhile(lambda _: not self.known, random))):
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
        """Try to close an open gap, by the best bound from multipliers and by local searches."""
        problem, best = self.problem, self.run.best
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
            self._search_locally(x)
        best, is_boxed = self.run.best, np.isfinite(problem.sides.box).all()
        if is_boxed and best and math.isfinite(best.at.gamma) and not self.is_decided():
            self.run.poll()
            self._raise_bound(spectral_bound(self.run, best.at))
