"""Recentre and whiten: the search that decides a problem whose expanded form is not good enough.

The multipliers 0 and infinity leave only one function, and are tried first. For any other, a round
expands both functions about the latest point, in coordinates that whiten their stacked rows at the
latest multiplier, and gives that to the dense engine.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gtrs._engines.least_squares import faint
from gtrs._engines.least_squares.algebra import rounded_sum
from gtrs._engines.least_squares.function import Combination, Stacked
from gtrs._engines.least_squares.outcome import (
    SLOPING,
    TOO_CLOSE,
    UNDECIDED,
    Outcome,
    empty,
    falling,
    minimum,
)
from gtrs._engines.least_squares.spaces import Span
from gtrs._engines.least_squares.step import Step, StepProblem
from gtrs._engines.least_squares.unconstrained import Descent, Minimum, minimise, possible_fall
from gtrs._engines.least_squares.whitening import WEIGHT_RATIO, Subspace
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._core.kinds import Kind
from gtrs_ext._gate.gate import ROUNDING, tolerated_gap
from gtrs_ext._gate.posed import PosedValue

MAX_ROUNDS = 16  # two to four are usual; a multiplier that is 1e50 from the guess takes all
QUICK_ORDER = 40  # beyond this, a round at a poor weight costs more than a search for a good one
CLOSE_GUESS = 2.0**12  # the ratio of the ends of a bracket on the multiplier that is good enough
MAX_STALLS = 2  # the dense engine may stall this often in the rounds from one guess
BLURRED = 2.0**-13  # an allowance over this share of a value calls for a check of the length of x
FAR = 2.0**10  # only a long x explains an allowance this many times that at the centre
LOSS_ERROR = 2.0**-16  # the relative error of a minimum's `loss`, from an ill-conditioned chart
LIKELY_ERROR = 1 / 8  # actual rounding errors are about this share of the allowance


def _blur(function: Combination, x: Array) -> float:
    """The allowance of its squares of both signs, where that shows in the digits of their value."""
    values = ((factor, q.at(x)) for factor, q in function if q.has_signed_squares)
    return sum(f * at.allowance for f, at in values if at.allowance > BLURRED * abs(at.value))


class Constraint(NamedTuple):
    q: Stacked
    lb: float
    ub: float

    def bound(self, side: float) -> float:
        """The bound that belongs to a multiplier of this sign."""
        return self.ub if side > 0 else self.lb

    def holds(self, x: Array | None) -> bool:
        return x is not None and self.q.at(x).is_within(self.lb, self.ub)

    def holds_exactly(self, x: Array) -> bool:
        """Whether x is feasible up to the rounding of the value, and not of its terms."""
        at = self.q.at(x)
        return max(at.excess(self.ub), -at.excess(self.lb)) <= ROUNDING * abs(at.value) < math.inf


class Search:
    """The search for the minimum of q0 under a constraint, over origin + space.

    No direction in the space may be null for both functions, unless it is an axis.
    """

    def __init__(
        self, q0: Stacked, constraint: Constraint, origin: Array, space: Span, control: Control
    ) -> None:
        self.q0, self.q1, self.constraint = q0, constraint.q, constraint
        self.origin, self.space, self.control = origin, space, control
        self.best: PosedValue | None = None  # q0 at the best feasible point
        self.is_bounded = q0.form.least > -math.inf
        self.last_resort: Outcome | None = None  # one that leans on an allowance
        self.breaks_ties = True  # between minimisers, by a search for the shortest
        self._extremes: dict[int, Minimum | Descent] = {}

    def run(self, guess: float = math.nan) -> Outcome:
        """`guess` is at the multiplier."""
        if outcome := self.try_extremes() or self._try_interior():
            return outcome
        outcome = self._better(self._reviewed(self._try_weights(abs(guess))), self.last_resort)
        outcome = outcome or self.try_extremes(is_lenient=True)
        return outcome or UNDECIDED._replace(x=None if self.best is None else self.best.x)

    def _better(self, found: Outcome | None, interior: Outcome | None) -> Outcome | None:
        """The interior one, unless the other gains more than its own rounding."""
        if found is None or interior is None or found.x is None or interior.x is None:
            return found or interior
        at0 = self.q0.at(found.x)
        is_lower = self.q0.at(interior.x).above(at0) > max(self._tolerated(at0), at0.allowance)
        return found if is_lower or not self._is_inside(interior.x, LIKELY_ERROR) else interior

    def _is_inside(self, x: Array, share: float) -> bool:
        """Whether x is feasible to within this share of its allowance."""
        at1, (_, lb, ub) = self.q1.at(x), self.constraint
        return max(at1.excess(ub), -at1.excess(lb)) <= share * at1.allowance

    def shortest(self, origin: Array, space: Span) -> Outcome:
        """The shortest feasible point of an affine set."""
        search = Search(self.q0.length(), self.constraint, origin, space, self.control)
        search.breaks_ties = False
        return search.run()

    def prove_unbounded(self, x: Array | None, direction: Array | None) -> Outcome:
        """q0 is unbounded if any point is feasible. The direction must do from any such point."""
        if self.constraint.holds(x):
            return falling(x, direction)
        found = self.shortest(self.origin, self.space)
        return found if found.x is None else falling(found.x, direction)

    def _note(self, at0: PosedValue) -> bool:
        """Keep the best feasible point. Returns whether this one is feasible."""
        is_feasible = math.isfinite(at0.allowance) and self.constraint.holds(at0.x)
        if is_feasible and (self.best is None or at0.above(self.best) < 0):
            self.best = at0
        return is_feasible

    def _tolerated(self, at0: PosedValue) -> float:
        return tolerated_gap(self.control, self.q0.form, at0.value)

    # Bounds at or past the extreme of q1, where the multiplier is infinite.

    def _extreme(self, side: int) -> Minimum | Descent:
        """The minimum of side * q1, or a direction in which it falls without bound."""
        if side not in self._extremes:
            self._extremes[side] = minimise([(side, self.q1)], self.origin, self.space)
        return self._extremes[side]

    def _sides(self) -> list[int]:
        return [side for side in (1, -1) if math.isfinite(self.constraint.bound(side))]

    def try_extremes(self, is_lenient: bool = False) -> Outcome | None:
        """A bound at or past the extreme of q1. If lenient, also one within rounding of it."""
        start = self.q1.at(self.origin)
        for side in self._sides():
            bound = self.constraint.bound(side)
            if not is_lenient and -side * start.excess(bound) > start.allowance:
                continue
            if isinstance(extreme := self._extreme(side), Descent):
                continue
            at1 = self.q1.at(extreme.x)
            room = extreme.loss - side * at1.excess(bound)
            unresolved = LOSS_ERROR * extreme.loss + ROUNDING * at1.allowance
            forgiven = min(LIKELY_ERROR * at1.allowance, start.allowance + ROUNDING * abs(bound))
            if -room > forgiven + unresolved:
                is_exact = not (extreme.flat.dimension or self.q1.is_coarse)
                if not (is_exact or -room > at1.allowance):
                    return TOO_CLOSE
                margin = -room - possible_fall(self.q1, extreme)
                missed = empty(side, extreme.x, margin)._replace(rests_on_rank=extreme.drops_rank)
                return missed if margin > 0 else SLOPING
            if room <= unresolved or is_lenient:
                outcome = self._on_extreme(side, extreme)
                x = extreme.x if outcome.x is None else outcome.x
                if room <= max(unresolved, self.q1.at(x).allowance):
                    return outcome
        return None

    def _on_extreme(self, side: int, extreme: Minimum) -> Outcome:
        """The feasible set is affine."""
        least = minimise([(1.0, self.q0)], extreme.x, extreme.flat)
        if isinstance(least, Descent):
            return falling(extreme.x, least.direction) if least.is_certain else UNDECIDED
        if least.flat.dimension and self.q0.sign and isinstance(least.flat, Subspace):
            return UNDECIDED  # no null vector is shared, so errors in q1's have hidden q0's slope
        is_constant = extreme.flat.dimension == self.space.dimension
        return minimum(least.x, 0.0 if is_constant else side * math.inf, least.loss)

    def _is_compact(self) -> bool:
        extremes = map(self._extreme, self._sides())
        return any(isinstance(e, Minimum) and not e.flat.dimension for e in extremes)

    # The multiplier is 0.

    def _try_interior(self) -> Outcome | None:
        least = minimise([(1.0, self.q0)], self.origin, self.space)
        if isinstance(least, Descent):
            is_ray = least.is_certain and self._stays_feasible(least.direction)
            return self.prove_unbounded(None, least.direction) if is_ray else None
        self.is_bounded = True
        interior = minimum(least.x, 0.0, least.loss)._replace(rests_on_rank=least.drops_rank)
        if self._note(at0 := self.q0.at(least.x)):
            self.last_resort = interior
            if self.constraint.holds_exactly(least.x):
                return self.last_resort
        if not (least.flat.dimension and self.breaks_ties):
            return None
        if self.last_resort is None and (curved := self._with_faint_curvature(least)):
            return curved
        if (x := self.shortest(least.x, least.flat).x) is None:
            return None
        # Far along directions that are only nearly flat, q0 may have changed.
        self._note(moved := self.q0.at(x))
        change = moved.above(at0)
        outcome = interior._replace(x=x, gap=change + least.loss, other_x=self._mirror(x, least))
        if abs(change) <= max(self._tolerated(at0), at0.allowance):
            return outcome
        self.last_resort = self.last_resort or outcome
        return None

    def _with_faint_curvature(self, least: Minimum) -> Outcome | None:
        _, lb, ub = self.constraint
        if not (self.q0.may_cancel and isinstance(self.space, Subspace)):
            return None
        found = faint.solve(self.q0, self.q1, lb, ub, self.space, least, self.control)
        return found if found and self.constraint.holds(found.x) else None

    def _mirror(self, x: Array, least: Minimum) -> Array | None:
        """The other point at which q1 has its value at x, along its slope among q0's minimisers."""
        at1 = self.q1.at(x)
        u = np.ascontiguousarray(least.flat.step(least.flat.slopes(at1)))
        along = self.q1.at(u, homogeneous=True)
        is_curved = abs(along.value) > along.allowance
        return x - 2 * (at1.gradient @ u) / along.value * u if is_curved else None

    def _stays_feasible(self, direction: Array) -> bool:
        """Whether q1 surely curves away from every bound along a direction."""
        along = self.q1.at(np.ascontiguousarray(direction), homogeneous=True)
        return all(side * along.value < -along.allowance for side in self._sides())

    # It is neither.

    def _try_weights(self, guess: float) -> Outcome | None:
        if not 0 < guess < math.inf and self.space.dimension > QUICK_ORDER:
            guess = self._bisect()
        if 0 < guess < math.inf and (outcome := self._rounds(guess)).is_minimum:
            return outcome
        outcomes = []
        for weight in self.space.weights(self.q0, self.q1):
            outcomes.append(outcome := self._rounds(weight))
            if outcome.is_minimum:
                return outcome
            if self.is_ray(outcome.direction):
                return self.prove_unbounded(outcome.x, outcome.direction)
            is_first_hint = len(outcomes) == 1 and outcome.kind == Kind.CURVE
            if is_first_hint and (level := self._try_level_rays()):
                return level
        # Without a ray to show, no chart may have found a multiplier, and noise must be ruled out.
        first = outcomes[0]
        is_noisy = self.q1.is_coarse or (self.q0.is_coarse and not self._falls(first.direction))
        is_unanimous = all(outcome.kind == Kind.CURVE for outcome in outcomes)
        if not is_unanimous or is_noisy or self.is_bounded or self._is_compact():
            return None
        if first.x is None or not self.constraint.holds(first.x):
            return self.prove_unbounded(None, None)
        if first.direction is None and not self.constraint.holds_exactly(first.x):
            shorter = self.prove_unbounded(None, None)
            return first if shorter.x is None else shorter
        return falling(first.x, None if self._is_refuted(first.direction) else first.direction)

    def _reviewed(self, outcome: Outcome | None) -> Outcome | None:
        """A minimiser whose values are blurred is sought again from where the squares are least.

        Squares of both signs can cancel far from that centre, and rounding then leads there.
        """
        if outcome is None or outcome.x is None or not outcome.is_minimum:
            return outcome
        function = [(1.0, self.q0), (weight := abs(outcome.multiplier), self.q1)]
        blur = _blur(function, outcome.x)
        if not (blur and weight and isinstance(self.space, Subspace)):
            return outcome
        centre = self.space.centre(function, self.origin)
        again = self._rounds(weight, centre)
        x = again.x if again.is_minimum else None
        if x is not None and (less := _blur(function, x)) < blur:
            outcome, blur = again, less
        data = weight * abs(self.constraint.bound(outcome.multiplier))
        allowance = 0.0
        for factor, at in ((factor, q.at(centre)) for factor, q in function):
            data += factor * at.misfit * at.misfit
            allowance += factor * at.allowance
        return None if data and blur > BLURRED * data + FAR * allowance else outcome

    def _bisect(self) -> float:
        """A guess at the multiplier of a convex pair, for which q1 falls as it grows; or NaN."""
        is_convex = self.q0.sign > 0 and self.q1.sign > 0 and self.constraint.lb == -math.inf
        if not (is_convex and isinstance(self.space, Subspace)):
            return math.nan
        weights = self.space.weights(self.q0, self.q1)
        low, high = min(weights) / WEIGHT_RATIO, max(weights) * WEIGHT_RATIO
        while math.inf > high > CLOSE_GUESS * low > 0:
            middle = math.sqrt(low) * math.sqrt(high)
            least = minimise([(1.0, self.q0), (middle, self.q1)], self.origin, self.space)
            if isinstance(least, Descent):
                return math.nan
            low, high = (low, middle) if self.constraint.holds(least.x) else (middle, high)
        return math.sqrt(low) * math.sqrt(high)

    def _try_level_rays(self) -> Outcome | None:
        """Try rays from q1's extreme along its null space, which a chart finds only roughly."""
        for side in () if self.is_bounded or self.q1.is_coarse else self._sides():
            extreme = self._extreme(side)
            if isinstance(extreme, Minimum) and self.constraint.holds_exactly(extreme.x):
                outcome = self._on_extreme(side, extreme)
                return outcome if outcome.kind == Kind.CURVE else None
        return None

    def _is_refuted(self, direction: Array | None) -> bool:
        """Whether q0 surely curves upwards along a direction, or q1 towards a bound."""
        if direction is None:
            return True
        along0, along1 = (q.at(direction, homogeneous=True) for q in (self.q0, self.q1))
        leaves = any(side * along1.value > along1.allowance for side in self._sides())
        return leaves or along0.value > along0.allowance

    def is_ray(self, direction: Array | None) -> bool:
        """Whether the curvatures along a direction prove q0 unbounded, from any point."""
        return direction is not None and self._falls(direction) and self._stays_feasible(direction)

    def _falls(self, direction: Array | None) -> bool:
        """Whether q0 surely curves downwards along a direction."""
        if direction is None:
            return False
        along = self.q0.at(direction, homogeneous=True)
        return along.value < -along.allowance

    def _solve(self, problem: StepProblem) -> Step | None:
        step = problem.solve()
        if step is None or not (self.q0.has_signed_squares or self.q1.has_signed_squares):
            return step
        if step.kind == Kind.CURVE:
            ray = None if step.direction is None else problem.chart.step(step.direction)
            return step if self.is_ray(ray) else problem.without_rounding(step)
        return problem.without_rounding(step) if problem.is_long(step) else step

    def _rounded_with_care(self, problem: StepProblem, step: Step, x: Array) -> Outcome | None:
        """In place of x, if rounding that has taken a misfit visibly over its bound."""
        at1, gamma = self.q1.at(x), step.multiplier
        violation = max(at1.excess(self.constraint.ub), -at1.excess(self.constraint.lb))
        is_blurred = self.q1.sign and violation > BLURRED * at1.misfit * at1.misfit > 0
        if step.z is None or not (is_blurred and gamma and isinstance(self.space, Subspace)):
            return None
        rows = np.vstack([self.q0.rows, abs(gamma) ** 0.5 * self.q1.rows])
        x = rounded_sum(problem.at[0].x, problem.chart.step(step.z), rows)
        is_nearer = self.q1.at(x).above(at1) * gamma < 0 and self.constraint.holds(x)
        return self._bounded(problem, step, self.q0.at(x)) if is_nearer else None

    def _rounds(self, weight: float, start: Array | None = None) -> Outcome:
        """Run rounds from a guess at |gamma|, starting at `start` or else at the origin."""
        x = self.origin if start is None else start
        chart = self.space.chart(self.q0, self.q1, weight)
        kept, stalls, is_recentred = None, 0, False
        for _ in range(MAX_ROUNDS):
            at0, at1 = self.q0.at(x), self.q1.at(x)
            levels = -at1.excess(self.constraint.lb), -at1.excess(self.constraint.ub)
            problem = StepProblem(chart, (at0, at1), levels, weight, self.control)
            if (step := self._solve(problem)) is None:
                break
            kind, z, gamma = step.kind, step.z, step.multiplier
            x = x if z is None else x + chart.step(z)
            if kind == Kind.CURVE and kept is None:
                return falling(x, None if step.direction is None else chart.step(step.direction))
            is_feasible = self._note(moved := self.q0.at(x))
            gamma = math.inf if kind == Kind.EMPTY else gamma
            if math.isnan(gamma) or chart.resolves(gamma):
                outcome = self._bounded(problem, step, moved) if is_feasible else None
                outcome = outcome and (self._rounded_with_care(problem, step, x) or outcome)
                stalls += not step.is_minimum
                if outcome and kept and outcome.other_x is None:  # it is far for so short a step
                    outcome = outcome._replace(other_x=kept.other_x)
                if kept is not None or stalls > MAX_STALLS or z is None:
                    return outcome or kept or UNDECIDED
                if outcome is not None and outcome.kind == Kind.INFIMUM:
                    return outcome
                kept = outcome  # one more round takes off the rounding errors of this step
                if 0 < abs(gamma) < math.inf and not chart.resolves(gamma, is_strict=True):
                    chart = self.space.chart(self.q0, self.q1, weight := abs(gamma))
            elif kept is not None:
                break
            elif gamma in (0, math.inf, -math.inf) and not is_recentred and z is not None:
                is_recentred = True  # the bound may have been lost in the value at the last centre
            else:
                weight *= 1 / WEIGHT_RATIO if gamma == 0 else WEIGHT_RATIO
                weight = abs(gamma) if 0 < abs(gamma) < math.inf else weight
                chart = self.space.chart(self.q0, self.q1, weight)
        return kept or UNDECIDED

    def _bounded(self, problem: StepProblem, step: Step, moved: PosedValue) -> Outcome | None:
        """The feasible point to which a step has `moved`, if its bound is close enough."""
        chart, gamma = problem.chart, step.multiplier
        if step.z is None or not math.isfinite(gamma):
            return None
        gap = moved.above(problem.at[0]) - step.lower_bound + problem.error(step)
        kind = Kind.INFIMUM if step.kind == Kind.INFIMUM else Kind.MINIMUM
        height = min(gap, moved.value - self.q0.form.least)
        if kind == Kind.MINIMUM and not height <= max(self._tolerated(moved), moved.allowance):
            return None
        is_noisy = self.q0.is_coarse or self.q1.is_coarse
        if is_noisy and not (self.is_bounded or chart.outweighs_noise(gamma) or self._is_compact()):
            return None
        other = None if step.other is None else problem.at[0].x + chart.step(step.other)
        return Outcome(kind, moved.x, gamma, gap, other_x=other)
