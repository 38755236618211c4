"""Narrows the enclosure of one problem's optimum, with the cheapest proofs first."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from gtrs._verify.ascent import Ascent
from gtrs._verify.exact import (
    ZERO,
    Exact,
    Extended,
    TooLarge,
    Unproved,
    power,
    simple_fractions,
)
from gtrs._verify.functions import Function
from gtrs._verify.hints import Hints, likely_multiplier, units_of
from gtrs._verify.inequalities import (
    WithBestMultipliers,
    for_singular_matrix,
    rows_contradict,
    with_multipliers,
    with_secants,
)
from gtrs._verify.lower import ByDefiniteness, ByElimination, Method, Minimum, Relaxation
from gtrs._verify.plane import Ball, Plane
from gtrs._verify.problem import Problem
from gtrs._verify.rational import LARGEST_ELIMINATED
from gtrs._verify.relaxations import restatements
from gtrs._verify.tolerance import RELATIVE, allowance, relative_scale, zero_level
from gtrs._verify.upper import Face, active_rows, attained, falls_without_bound

GOAL = RELATIVE / 100  # the relative width that a search aims for
SUFFICIENT = 16  # times the goal: at this width no costlier method is started
# Penalties on the equalities. A larger one makes more matrices definite, and costs more digits.
PENALTIES, PRECISE_PENALTY = (2.0**8, 2.0**24), 2.0**64
TINY = 12  # variables, up to which elimination costs less than whitening
# Rounding a vector to fractions may err by these shares of its largest entry.
SIMPLE_ERRORS = (1e-12, 1e-7, 1e-3)
# In place of an infinite multiplier, try this times the ratio of the functions' sizes.
HUGE_MULTIPLIER = power(80)


class Enclosure:
    """lower <= optimum <= upper at all times."""

    def __init__(self, problem: Problem, hints: Hints) -> None:
        self.problem, self.hints, self.n = problem, hints, problem.q0.n
        self.x = hints.point(self.n)
        self.lower: Extended = problem.q0.c if problem.q0.is_sum_of_squares() else -math.inf
        self.upper: Extended = math.inf
        self.best: tuple[Minimum, Fraction] | None = None  # and its multiplier
        self.refusal: TooLarge | None = None
        self.plane = Plane(problem.equalities, units_of(problem, hints.gamma())[0])
        self.at_x, self.at_origin = (problem.q0.at(z)[0] for z in (self.x, Exact.zeros(self.n)))
        self.zero = zero_level(problem, allowance(problem.q0, self.x.floats()))

    @cached_property
    def face(self) -> Face:
        return Face(self.problem, active_rows(self.problem, self.x.floats()), self.plane)

    def goal(self) -> Fraction:
        value = self.upper if isinstance(self.upper, Fraction) else self.at_x
        if self.hints.x is not None:  # the first feasible point may be far worse than x
            value = min(value, self.at_x, key=abs)
        floor = self.zero / (4 * SUFFICIENT) if abs(value) <= self.zero else ZERO
        return max(GOAL * relative_scale(value, self.at_origin), floor)

    def gap(self) -> Fraction | None:
        """None while an end is infinite."""
        upper = self.upper if isinstance(self.upper, Fraction) else None
        if upper is not None and self.hints.status == "feasible":  # no more than this is claimed
            claimed = self.hints.lower_bound
            upper = min(upper, Fraction(claimed)) if math.isfinite(claimed) else upper
        return (
            upper - self.lower if upper is not None and isinstance(self.lower, Fraction) else None
        )

    def is_narrow(self) -> bool:
        gap = self.gap()
        return gap is not None and gap <= SUFFICIENT * self.goal()

    def record(self, found: Minimum, gamma: Fraction) -> None:
        if self.best is None or found.bound > self.best[0].bound:
            self.best, self.lower = (found, gamma), max(self.lower, found.bound)
        if (gap := self.gap()) is None or gap > self.goal():
            self._try_point(found.point, gamma, found.solve)

    def _try_point(
        self, z: Exact, gamma: Fraction = ZERO, metric: Callable[[Exact], Exact] | None = None
    ) -> None:
        with contextlib.suppress(Unproved):
            value = attained(self.face, self.face.plane.settled(z), gamma, metric)
            self.upper = min(self.upper, value)

    def _try_simple_points(self) -> None:
        """Where the feasible set has no interior, only an exact point can be proved feasible."""
        face = Face(self.problem, np.zeros(0, int), self.plane)
        for z in simplifications(self.x):
            if not self.is_narrow() and not self.problem.equalities.at(z).any():
                with contextlib.suppress(Unproved):
                    self.upper = min(self.upper, attained(face, Ball(z)))

    def narrow(self) -> None:
        status = self.hints.status
        if self.plane.conflicts or (status == "infeasible" and self._is_infeasible()):
            self.lower = math.inf
            return
        if status == "unbounded" and self._is_unbounded():
            self.upper = -math.inf
            return
        self._try_point(self.x)
        if self.upper == math.inf:
            self._try_simple_points()
        self.raise_lower_end()
        if not self.is_narrow():
            self._try_simple_points()

    def raise_lower_end(self) -> None:
        attempts = self._attempts()
        while not self.is_narrow() and (attempt := next(attempts, None)):
            try:
                method = attempt()
                self.refusal = self.refusal or method.refusal
                Ascent(method, self).run(self.x)
            except TooLarge as refusal:
                self.refusal = self.refusal or refusal
            except Unproved:  # the method does not apply
                continue

    def _attempts(self) -> Iterator[Callable[[], Method]]:
        """Each method, from the cheapest, on each relaxation. Those are only found if needed."""
        penalties = PENALTIES if self.problem.equalities.size else PENALTIES[:1]
        methods: list[Callable[[Relaxation], Method]] = [
            partial(ByDefiniteness, penalty=penalty, is_precise=False) for penalty in penalties
        ]
        methods.append(partial(ByDefiniteness, penalty=PRECISE_PENALTY, is_precise=True))
        if self.n <= LARGEST_ELIMINATED:
            methods.insert(len(penalties) if self.n <= TINY else len(methods), ByElimination)
        copies = itertools.tee(self._relaxations(), len(methods))
        for method, relaxations in zip(methods, copies, strict=True):
            if self.refusal is None:
                yield from (partial(method, relaxation) for relaxation in relaxations)
            if self.refusal is None and self.problem.inequalities.size and method is methods[0]:
                mu = self.hints.ineq_multipliers
                yield from (partial(WithBestMultipliers, self._plain, mu, p) for p in penalties)
                yield self._with_secants

    def _with_secants(self) -> Method:
        relaxation = with_secants(self._plain, self.goal())
        return WithBestMultipliers(relaxation, self.hints.ineq_multipliers, PENALTIES[0])

    @cached_property
    def _plain(self) -> Relaxation:
        problem, hints = self.problem._replace(equalities=self.plane.rows), self.hints
        nu = np.zeros(self.problem.equalities.size)
        nu[: len(hints.eq_multipliers)] = hints.eq_multipliers
        tilted = problem.q0.plus_rows(Exact.of(hints.ineq_multipliers), problem.inequalities)
        gamma = likely_multiplier(problem._replace(q0=tilted), hints, self.plane)
        if math.isinf(hints.multiplier) and (size := problem.q1.sizes().sum()):
            sign = Fraction(1 if hints.multiplier > 0 else -1)
            gamma = sign * HUGE_MULTIPLIER * (problem.q0.sizes().sum() or size) / size
        return Relaxation(problem, gamma, nu[self.plane.kept])

    def _relaxations(self) -> Iterator[Relaxation]:
        plain, mu = self._plain, self.hints.ineq_multipliers
        first = with_multipliers(plain, Exact.of(mu)) if len(mu) else plain
        yield first
        if len(mu):
            yield from for_singular_matrix(plain, mu, self.goal())
        if self.refusal is None:
            yield from restatements(first)

    def _is_infeasible(self) -> bool:
        """Whether the rows cannot hold, or q1 stays beyond one of its bounds where they do."""
        with contextlib.suppress(Unproved):
            if self.problem.inequalities.size and rows_contradict(self.problem):
                return True
        for sign in map(Fraction, (1, -1)):
            if isinstance(bound := self.problem.bound(sign), Fraction):
                excess = Function.zero(self.n).plus(sign, self.problem.q1.minus(bound))
                hints = self.hints._replace(multiplier=0.0, eq_multipliers=np.zeros(0))
                least = Margin(self.problem.without_q1()._replace(q0=excess), hints)
                least.raise_lower_end()
                self.refusal = self.refusal or least.refusal
                if least.lower > 0:
                    return True
        return False

    def _is_unbounded(self) -> bool:
        if self.hints.direction is None:
            return False
        direction = Exact.of(self.hints.direction)
        directions = [direction, *simplifications(direction)]
        for z, d in itertools.product([self.x, *simplifications(self.x)[:2]], directions):
            with contextlib.suppress(Unproved):
                if falls_without_bound(self.face, self.face.plane.settled(z), d, self.plane):
                    return True
        return False


class Margin(Enclosure):
    """An enclosure of which only the sign matters."""

    def is_narrow(self) -> bool:
        return self.lower > 0 or self.upper <= 0


def simplifications(v: Exact) -> list[Exact]:
    """Different vectors of simple fractions near v, or near v over its largest entry."""
    floats, found = v.floats(), list[Exact]()
    if 0 < (largest := abs(floats).max()) < math.inf:
        for error, scale in itertools.product(SIMPLE_ERRORS, (1.0, largest)):
            simple = simple_fractions(floats / scale, error * max(largest / scale, 1.0))
            if simple is not None and all((simple * Fraction(scale) - u).any() for u in found):
                found.append(simple * Fraction(scale))
    return found
