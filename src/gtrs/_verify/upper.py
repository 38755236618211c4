"""Upper bounds: proves that a feasible point exists, or a feasible ray of descent.

Near a hint, a short segment is found along which q1 passes its bound. By continuity, one of its
points is feasible, though it may be irrational.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gtrs._validation.numbers import Array
from gtrs._verify.exact import ZERO, Exact, Extended, power, root_above, shortened
from gtrs._verify.functions import Function
from gtrs._verify.plane import Ball, Plane
from gtrs._verify.problem import Problem

# An inequality whose slack is under this share of its terms is treated as an equality.
ACTIVE = 2.0**-42
# A direction is tilted to both sides of q1's cone by this share of its size.
CONE_WIDTH = power(-24)


class Interval(NamedTuple):
    middle: Fraction
    error: Fraction

    @property
    def low(self) -> Fraction:
        return self.middle - self.error

    @property
    def high(self) -> Fraction:
        return self.middle + self.error


class Line:
    """q(z + td) = value + 2 slope t + curvature t^2, for the points that z and d stand for."""

    def __init__(self, q: Function, z: Ball, is_direction: bool = False) -> None:
        self.q, self.z, self.crude = q, z, q.curvature_bound()
        value, self.gradient = q.at(z.centre, is_direction)
        self.steepness = abs(self.gradient).sum()
        self.value = Interval(value, z.radius * (2 * self.steepness + self.crude * z.radius))
        self.slope = self.curvature = Interval(ZERO, ZERO)

    def along(self, d: Ball) -> Line:
        curvature, image = self.q.at(d.centre, is_direction=True)
        size, r, s = abs(image).sum(), self.z.radius, d.radius
        error = self.steepness * s + size * r + self.crude * r * s
        self.slope = Interval(self.gradient.dot(d.centre), error)
        self.curvature = Interval(curvature, s * (2 * size + self.crude * s))
        return self

    def at(self, t: Fraction, width: Fraction = ZERO) -> Interval:
        """Every value within `width` of t."""
        (v, dv), (s, ds), (a, da), far = self.value, self.slope, self.curvature, abs(t) + width
        change = 2 * abs(s + a * t) * width + abs(a) * width**2
        return Interval(v + t * (2 * s + a * t), dv + far * (2 * ds + da * far) + change)

    def crossings(self, level: Fraction) -> Iterator[tuple[Fraction, Fraction]]:
        """Steps t and widths within which the values probably pass the level."""
        v, s, a = self.value.middle - level, self.slope.middle, self.curvature.middle
        if (square := s * s - a * v) <= 0:
            return
        far = -s - root_above(square) if s > 0 else -s + root_above(square)
        for t in map(shortened, (v / far, far / a) if a else (v / far,)):
            if s + a * t:
                found = self.at(t)
                yield t, shortened((abs(found.middle - level) + found.error) / abs(s + a * t))

    def trend(self) -> int | None:
        """The sign of the change as t grows without bound, or None if that is uncertain."""
        for coefficient in (self.curvature, self.slope):
            if abs(coefficient.middle) > coefficient.error:
                return 1 if coefficient.middle > 0 else -1
            if coefficient.error:
                return None
        return 0


class Face:
    """The plane of the equalities and of some inequalities, and a check of all the other rows."""

    def __init__(self, problem: Problem, active: Array, plane: Plane) -> None:
        """`plane` is that of the equalities alone."""
        equalities, inequalities = problem.equalities, problem.inequalities
        if len(active):
            plane = Plane(equalities.joined(inequalities.chosen(active)), plane.scales)
        self.problem, self.plane = problem, plane
        self.is_proved = bool(plane.holds[: equalities.size].all())
        met = active[plane.holds[equalities.size :]]
        self.others = inequalities.chosen(np.setdiff1d(np.arange(inequalities.size), met))

    def admits(self, z: Ball) -> bool:
        """Whether a point that was settled on the plane meets every row."""
        if not (self.is_proved and self.others.size):
            return self.is_proved
        reach = Fraction(self.others.A.largest) * len(z.centre) * z.radius
        return self.others.at(z.centre).max() + reach <= 0


def active_rows(problem: Problem, x: Array) -> Array:
    A, b = problem.inequalities.A.floats, problem.inequalities.b.floats()
    size = abs(A) @ (abs(x) + abs(x).max() / 16) + abs(b)
    return np.flatnonzero(A @ x - b >= -ACTIVE * size)


def attained(
    face: Face, z: Ball, gamma: Fraction = ZERO, metric: Callable[[Exact], Exact] | None = None
) -> Extended:
    """A value that q0 is under at some feasible point near z, which is on the face's plane.

    With a multiplier, points on its bound are tried too. `metric` turns q1's slope into the
    direction of the move.
    """
    problem = face.problem
    objective, constraint = Line(problem.q0, z), Line(problem.q1, z)
    level = constraint.value
    values: list[Extended] = [math.inf]
    if problem.lb <= level.low and level.high <= problem.ub and face.admits(z):
        values.append(objective.value.high)
        target = problem.bound(gamma) if gamma else math.inf
    else:
        target = min(problem.lb, problem.ub, key=lambda bound: _distance(bound, level.middle))
    if isinstance(target, Fraction):
        d = face.plane.settled((metric or face.plane.descent)(constraint.gradient), True)
        objective.along(d)
        for t, width in constraint.along(d).crossings(target):
            ends = [constraint.at(t - width), constraint.at(t + width)]
            crosses = (
                min(e.high for e in ends) <= problem.ub and max(e.low for e in ends) >= problem.lb
            )
            if crosses and all(face.admits(z.moved(t + w, d)) for w in (-width, width)):
                values.append(objective.at(t, width).high)
    return min(values)


def _distance(bound: Extended, level: Fraction) -> Extended:
    return abs(bound - level) if isinstance(bound, Fraction) else math.inf


def falls_without_bound(face: Face, z: Ball, direction: Exact, plane: Plane) -> bool:
    """Whether a ray near z + t direction proves it, or a thin fan of rays if q1 has two bounds."""
    problem = face.problem
    if not face.admits(z):
        return False
    rows = [r._replace(b=Exact.zeros(r.size)) for r in (problem.equalities, problem.inequalities)]
    cone = problem._replace(equalities=rows[0], inequalities=rows[1])
    rays = Face(cone, active_rows(cone, direction.normalised()[0]), plane)
    d = rays.plane.settled(direction, is_direction=True)
    if not rays.admits(d):
        return False
    constraint = Line(problem.q1, z).along(d)
    trend = constraint.trend()
    if trend:
        stays = not isinstance(problem.bound(Fraction(trend)), Fraction)
    else:
        level, is_free = constraint.value, problem.lb == -math.inf and problem.ub == math.inf
        stays = is_free or (trend == 0 and problem.lb <= level.low and level.high <= problem.ub)
    if stays and Line(problem.q0, z).along(d).trend() == -1:
        return True

    # If q1 rises on one edge of the fan and falls on the other, each far arc has a feasible point.
    curvature = Line(problem.q1, d, is_direction=True)
    tilt = rays.plane.settled(rays.plane.descent(curvature.gradient), is_direction=True)
    if not tilt.centre.any():
        return False
    width = shortened(CONE_WIDTH * abs(d.centre).max() / abs(tilt.centre).max())
    return (
        curvature.along(tilt).at(-width).high < 0 < curvature.at(width).low
        and Line(problem.q0, d, is_direction=True).along(tilt).at(ZERO, width).high < 0
        and all(rays.admits(d.moved(w, tilt)) for w in (-width, width))
    )
