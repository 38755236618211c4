"""The search for the multiplier with the best lower bound.

The bound is concave in the multiplier, and can be proved only on an interval. In the hard case the
best multiplier is an end of that interval, and the result's may lie just outside it.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import Protocol

from gtrs._verify.exact import ONE, ZERO, Exact, Extended, TooLarge, Unproved, power, shortened
from gtrs._verify.lower import ByElimination, Method, Minimum

TRIALS, FEW_TRIALS = 40, 10  # multipliers for each method, and where each takes a second or so
STRIDE = 64  # the factor between the distances from the hint at which the interval is sought
SMALLEST_STRIDE = power(-100)  # the shortest of those distances, over the multiplier's scale
SIMPLE_DENOMINATORS = (2**6, 2**16)


class Target(Protocol):
    """The enclosure that the search improves."""

    lower: Extended

    def goal(self) -> Fraction: ...
    def gap(self) -> Fraction | None: ...
    def record(self, found: Minimum, gamma: Fraction) -> None: ...


class Ascent:
    def __init__(self, method: Method, target: Target) -> None:
        self.method, self.target, self.trials = (
            method,
            target,
            FEW_TRIALS if method.is_costly else TRIALS,
        )
        self.trials *= 1 if method.is_smooth else 2  # it bisects in place of Newton's steps
        self.problem, self.hint = method.relaxation.problem, method.relaxation.gamma
        self.barriers: list[Fraction] = []  # multipliers that the best one does not lie beyond

    def run(self, x: Exact) -> None:
        for gamma in self._starts(x):
            if self._is_new(gamma) and (found := self._trial(gamma, x)) is not None:
                self._climb(gamma, found)
                return

    def _is_new(self, gamma: Fraction) -> bool:
        """Whether a trial is left for it, and it has a bound and has not been tried."""
        has_bound = isinstance(self.problem.bound(gamma), Fraction)
        return self.trials > 0 and has_bound and gamma not in self.barriers

    def _trial(self, gamma: Fraction, z: Exact) -> Minimum | None:
        self.trials -= 1
        self.barriers.append(gamma)
        try:
            found = self.method.minimum(gamma, z, self.target.goal() / 16)
        except TooLarge:
            raise
        except Unproved:
            return None
        self.target.record(found, gamma)
        return found

    def _starts(self, x: Exact) -> Iterator[Fraction]:
        """The hint, and then multipliers ever further from it."""
        q0, q1, hint = self.problem.q0, self.problem.q1, self.hint
        if isinstance(self.method, ByElimination):
            yield from (hint.limit_denominator(limit) for limit in SIMPLE_DENOMINATORS)
            yield from (hint, ZERO)
            return
        yield hint
        if not q1.terms:
            return
        sizes0, sizes1 = q0.sizes().sum(), q1.sizes().sum()
        scale = max(abs(hint), sizes0 / sizes1 if sizes1 else ZERO) or ONE
        # A change in the multiplier costs about its product with how far q1 can be off its bound.
        bounds = [b for b in (self.problem.lb, self.problem.ub) if isinstance(b, Fraction)]
        level, curvature = q1.at(x)[0], q1.at(x, is_direction=True)[0]
        reach = max((abs(level - bound) for bound in bounds), default=ZERO)
        reach = max(
            reach, min(abs(curvature), max(map(abs, bounds), default=ZERO) or abs(curvature))
        )
        step = self.target.goal() / (4 * reach) if reach else ZERO
        step = min(max(step, SMALLEST_STRIDE * scale), scale / STRIDE**4)
        first = 1 if curvature >= 0 else -1
        while step < STRIDE * scale:
            yield from (shortened(hint + sign * step) for sign in (first, -first))
            step *= STRIDE if step * STRIDE**8 > scale else STRIDE**2

    def _climb(self, gamma: Fraction, found: Minimum) -> None:
        """Newton's method, which halves the way to a barrier in place of passing it."""
        while found.solve is not None:
            level, slope = self.problem.q1.at(found.point)
            rise = (
                level - Fraction(self.problem.bound(gamma)) if gamma else self.problem.excess(level)
            )
            gap, goal = self.target.gap(), self.target.goal()
            if not rise or (gap is not None and gap <= goal):
                return
            bend = 2 * slope.dot(found.solve(slope))
            ahead = [abs(g - gamma) for g in (*self.barriers, ZERO) if (g - gamma) * rise > 0]
            steps = [abs(rise) / bend] if bend > 0 and self.method.is_smooth else []
            if not steps and not ahead:
                steps = [abs(gamma) or ONE]
            step = min(steps + ahead)
            if abs(rise) * step <= goal / 4:
                return
            if ahead and gap is not None:  # by concavity, the tangent bounds what is left to gain
                own_gap = gap + Fraction(self.target.lower) - found.bound
                if abs(rise) * min(ahead) < own_gap / 4:
                    return
            moved = shortened(gamma + step if rise > 0 else gamma - step)
            if step in ahead and (moved or ZERO in self.barriers):
                moved = shortened((gamma + moved) / 2)
            if not self._is_new(moved):
                return
            if (better := self._trial(moved, found.point)) is not None:
                gamma, found = moved, better
