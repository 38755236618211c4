"""Seeks a feasible ray or parabola along which q0 falls for ever."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from gtrs._inequalities.function import Function
from gtrs._inequalities.multipliers import COLD, Descent, Event
from gtrs._inequalities.problem import Polyhedron, Problem
from gtrs._inequalities.run import Run, flushed
from gtrs._model.assembly import form_of
from gtrs._validation.numbers import Array
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal

# Entries of a direction under each of these shares of its largest are tried as 0.
NOISE_LEVELS = (0.0, 1e-13, 1e-9)
MOST_EVENTS = 4  # that the search for one direction may raise


def _trends(problem: Problem, d: Array) -> tuple[float, float]:
    """The trends of q0 and of q1's violation along d. Both are NaN if d leaves the polyhedron."""
    if not (d.any() and problem.sides.cone().contains(d)):
        return math.nan, math.nan
    side = problem.q1.trend(d) if problem.limits_q1 else -1.0
    if problem.limits_q1 and abs(side) > 0:
        side = 1.0 if math.isfinite(problem.level(side)) else -1.0
    return problem.q0.trend(d), side


def _minimisers(run: Run, objective: Form, sides: Polyhedron, units: Array) -> Iterator[Array]:
    """Ever finer roundings of the minimiser of a convex function on a polyhedron, if it has one."""
    problem = Problem.of(Function(objective), sides)
    for event, at in islice(Descent(problem, run).rounds(problem.origin(), COLD), MOST_EVENTS):
        if event is Event.SETTLED:
            size = abs(units * at.x).max()
            yield from (flushed(at.x, level * size / units) for level in NOISE_LEVELS)


def _flattest(
    run: Run, units: Array, falling: Array, other: Array, with_q1: bool
) -> Iterable[Array]:
    """The directions of least curvature with falling'd <= -1 and other'd <= 0."""
    q0, q1, _, ub, sides = run.problem
    if not falling.any():
        return []
    weights = ((q0, 1.0), (q1, with_q1 * (1.0 if ub < math.inf else -1.0)))
    parts = [q.A.scaled(t / q.diagonal.max()) for q, t in weights if t and q.diagonal.any()]
    objective = form_of([p for A in parts for p in A.parts()], [], np.zeros(sides.n), 0.0)
    cone = sides.cone().with_rows(np.array([falling, other]), [-math.inf] * 2, [-1.0, 0.0])
    return _minimisers(run, objective, cone, units)


def find_descent(run: Run, heading: Array, units: Array) -> None:
    """Record a proof that q0 has no lower bound, if there is a feasible point at all."""
    problem = run.problem
    q0, q1, _, ub, sides = problem
    # The slope of q1 along a null vector, with the sign that makes a violation grow.
    outward = problem.limits_q1 * (1.0 if ub < math.inf else -1.0) * q1.linear_term

    def records_ray(directions: Iterable[Array]) -> bool:
        for d in directions:
            fall, side = _trends(problem, d)
            if fall < 0 and side <= 0:
                run.is_unbounded, run.ray = True, d / np.linalg.norm(d)
                return True
        return False

    if records_ray(_flattest(run, units, q0.linear_term, outward, problem.limits_q1)):
        return
    if not problem.is_plainly_convex and heading.any():
        target = units**2 * heading / abs(units * heading).max()
        distance = Form(from_diagonal(units**2), -target, 0.0)
        if records_ray(_minimisers(run, distance, sides.cone(), units)):
            return
    # If q0 falls along d, and a null vector e of both matrices makes room in q1 at no cost in q0,
    # then x + t d + k t^2 e is feasible for a large k.
    if problem.lb > -math.inf and ub < math.inf:
        return
    for e in _flattest(run, units, outward, q0.linear_term, True):
        fall, side = _trends(problem, e)
        if fall <= 0 and side < 0:
            directions = _flattest(run, units, q0.linear_term, 0 * outward, False)
            run.is_unbounded = any(_trends(problem, d)[0] < 0 for d in directions)
            return
