"""The proximal method of multipliers, with semismooth Newton steps and an exact line search.

Each round minimises the augmented Lagrangian plus a multiple of the squared distance from the
round's start, and then updates the multipliers. It converges on every convex problem, whatever the
rank of the rows or of the matrices, and it is a local search on any other.

R. T. Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm in convex
programming", Math. Oper. Res. 1, 1976.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gtrs._inequalities.newton import Newton
from gtrs._inequalities.problem import Iterate, Problem
from gtrs._inequalities.run import Run, flushed
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import EPS, ROUNDING

MOST_ROUNDS = 60
MOST_STEPS = 100  # in one round
WANTED_RATE = 0.02  # an error that falls by less in a round has its parameter changed
GROWTH = 10.0  # the factor of that change
# The penalty and the proximal term, relative to the curvature. Past these, rounding takes over.
LARGEST_PENALTY, LEAST_PROXIMITY = 1e9, 1e-20
SLOW_ROUNDS = 3  # in which an error must halve, or else the problem may have no solution
ROUND_RTOL = 1e-3  # a round ends at a step that gains under this share of the round's movement
SEARCH_RTOL = 1e-2  # a line search ends when the slope has fallen to this share of the first
RUNAWAY = 1e30  # a step of this many times the problem's length counts as infinite
SETTLED = 8 * EPS  # errors under this share of their terms leave nothing more to gain
ROUGH = 1e6  # times that, the errors that are accepted when the rounds run out
CAPTURE = 1e-2  # x is taken to tend to a known minimiser within this relative distance of it
BALANCING_SWEEPS = 4


class Pace(NamedTuple):
    """The first penalty and proximal term, relative to the curvature."""

    penalty: float
    proximity: float


COLD, LOCAL, WARM = Pace(1e-1, 1e-4), Pace(1e1, 1e-2), Pace(1e4, 1e-8)


class Event(Enum):
    SETTLED = auto()  # the errors are at the level of rounding
    STUCK = auto()  # the violation does not fall, so the problem may be infeasible
    FLEEING = auto()  # x does not come to rest, so the problem may be unbounded


class Scales:
    """Units for x in which the problem is balanced, and its length in them."""

    def __init__(self, problem: Problem) -> None:
        self.problem, sides = problem, problem.sides
        self.squares = sides.C * sides.C
        metric = np.zeros(sides.n)
        for diagonal in (problem.q0.diagonal, problem.q1.diagonal * problem.limits_q1):
            if diagonal.any():
                metric += diagonal / np.median(diagonal[diagonal > 0])
        # A variable without curvature gets the unit that balances its column with the others.
        is_flat = metric == 0
        metric[is_flat] = 1
        for _ in range(BALANCING_SWEEPS if sides.m and is_flat.any() else 0):
            shares = self.stiffness(metric)[sides.n :] @ self.squares / metric
            if (used := shares > 0).any():
                metric[is_flat & used] *= shares[is_flat & used] / shares[used].mean()
        self.metric, self.units = metric, np.sqrt(metric)
        ends = np.minimum(abs(sides.low), abs(sides.high)) * np.sqrt(self.stiffness(metric))
        ends = np.sort(ends[(ends > 0) & (ends < math.inf)])
        self.length = float(ends[len(ends) // 4]) if len(ends) else 0.0

    def sizes(self, x: Array, weight: float) -> tuple[float, float]:
        """A length, and the curvature that would end the descent from x within it."""
        q0, sides = self.problem.q0, self.problem.sides
        length = self.length or float(abs(self.units * x).max()) or 1.0
        flat = float(abs(q0.at(sides.clip(x))[1] / self.units).max()) / length
        return length, weight * max(flat, float((q0.diagonal / self.metric).max())) or 1.0

    def curvature(self, flat: float, weight: float, gamma: float) -> Array:
        """A positive stand-in for the diagonal of the Lagrangian's Hessian."""
        q0, q1 = self.problem[:2]
        return flat * self.metric + 2 * (weight * q0.diagonal + abs(gamma) * q1.diagonal)

    def stiffness(self, metric: Array) -> Array:
        """For each constraint, the curvature along its normal. A zero row takes 1."""
        softness = self.squares @ (1 / metric)
        return np.concatenate([metric, 1 / np.where(softness > 0, softness, 1.0)])


class Descent:
    """The method on one problem. `interval` confines gamma, which relaxes the bounds on q1."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run = problem, run
        self.scales, self.newton = Scales(problem), Newton(problem, run.count_product)
        self.heading = np.zeros(problem.sides.n)  # the latest round's movement
        self.offset = self.heading  # what rounding has taken from the latest settled x

    def softness(self, value: float, gradient: Array, metric: Array) -> float:
        """The inverse of the curvature along q1's normal, as it would be at a bound."""
        _, q1, lb, ub, _ = self.problem
        distance = min(abs(value - ub), abs(value - lb)) if self.problem.limits_q1 else 0.0
        return (
            float(gradient @ (gradient / metric) + 4 * distance * (q1.diagonal / metric).max())
            or 1.0
        )

    def rounds(
        self,
        start: Iterate,
        pace: Pace,
        *,
        weight: float = 1.0,
        interval: tuple[float, float] = (-math.inf, math.inf),
        is_penalty: bool = False,
        known: Sequence[Array] = (),
    ) -> Iterator[tuple[Event, Iterate]]:
        """Minimise weight q0, and yield whenever there is something to decide.

        With `is_penalty` the multipliers are not carried on, so only the violation is minimised.
        The rounds end early if they are drawn to one of the `known` local minimisers.
        """
        sides = self.problem.sides
        scales, at, (penalty, proximity) = self.scales, start, pace
        penalties = np.full(3, penalty)  # for the bounds, the rows and q1
        length, flat = scales.sizes(at.x, weight)
        errors, floors, slow = np.full(4, math.inf), np.zeros(4), np.zeros(2, int)
        ceiling, softness = math.inf, 0.0
        for _ in range(MOST_ROUNDS):
            if is_penalty:
                at = self.problem.start(at.x)
            metric = scales.curvature(flat, weight, at.gamma)
            stiffness = scales.stiffness(metric)
            rho = stiffness * np.repeat(penalties[:2], (sides.n, sides.m))
            if not (is_penalty and softness):  # a penalty function must stay the same
                softness = self.softness(*self.problem.q1.at(at.x), metric)
            sigma = penalties[2] / softness
            step = Round(self, at, weight, interval, metric, rho, sigma, softness, proximity)
            is_finite = step.minimise(RUNAWAY * length)
            is_faster = abs(step.dx).max() > 2 * abs(self.heading).max()
            self.heading = step.dx
            if not is_finite:
                # Negative curvature has beaten the penalties, or else the problem is unbounded.
                if penalties.min() >= LARGEST_PENALTY:
                    yield Event.FLEEING, at
                    return
                penalties = np.minimum(GROWTH**2 * penalties, LARGEST_PENALTY)
                continue
            before, at = errors, step.iterate()
            reach = CAPTURE * abs(scales.units * at.x).max()
            if any(abs(scales.units * (at.x - x)).max() < reach for x in known):
                return
            errors, floors = step.errors(stiffness, penalties[:2].min())
            if not np.isfinite([errors, floors]).all():
                return
            floors[3] = min(floors[3], ceiling)
            is_open = errors > floors
            is_open[:3] &= not is_penalty
            lags = is_open & (errors > WANTED_RATE * before)
            penalties[lags[:3]] *= GROWTH
            is_held_back = lags[3] and step.holds_back()
            if is_held_back or (is_open[3] and proximity > WARM.proximity):
                proximity /= GROWTH**2 if is_held_back else GROWTH
            if not is_open.any():
                yield Event.SETTLED, step.cleaned(is_penalty)
                penalties, proximity = GROWTH * penalties, proximity / GROWTH
            penalties[1] = min(penalties[1], LARGEST_PENALTY)

            is_slow = is_open & (errors > before / 2)
            slow = (slow + 1) * np.array([is_slow[:3].any(), is_slow[3] and is_faster])
            if slow[0] and slow[0] % SLOW_ROUNDS == 0:
                yield Event.STUCK, at
            if slow[1] and slow[1] % SLOW_ROUNDS == 0:
                # A long x has large terms, which must not come to excuse this residual.
                ceiling = errors[3] / ROUGH / GROWTH
                yield Event.FLEEING, at
            if proximity < LEAST_PROXIMITY:
                break
        if (errors <= ROUGH * floors)[3 * is_penalty :].all():
            yield Event.SETTLED, step.cleaned(is_penalty)


class Round:
    """The minimisation of one augmented Lagrangian.

    Every quantity is updated by the steps, and not computed again from x. So the rounding of x,
    which the penalties would magnify, does not enter the multipliers.
    """

    def __init__(
        self,
        descent: Descent,
        start: Iterate,
        weight: float,
        interval: tuple[float, float],
        metric: Array,
        rho: Array,
        sigma: float,
        softness: float,
        proximity: float,
    ) -> None:
        q0, q1, lb, ub, sides = descent.problem
        self.descent, self.start, self.weight, self.interval = descent, start, weight, interval
        self.metric, self.rho, self.proximity = metric, rho, proximity
        x, gamma, y = start
        (self.fun, self.g0), (value, self.g1) = q0.at(x), q1.at(x)
        self.sigma, self.softness, self.value = sigma, softness, value
        # A multiplier is the positive part of `above` plus the negative part of `below`.
        values = sides.apply(x)
        self.above, self.below = y + rho * (values - sides.high), y + rho * (values - sides.low)
        self.over, self.under = gamma + self.sigma * (value - ub), gamma + self.sigma * (value - lb)
        self.dx = np.zeros(sides.n)
        self._update()
        self.terms = (
            weight * (abs(self.g0) + 2 * q0.diagonal * abs(x))
            + abs(gamma) * (abs(self.g1) + 2 * q1.diagonal * abs(x))
            + sides.adjoint_terms(y)
            + proximity * metric * abs(x)
        )

    def _gamma(self, shift: float) -> tuple[float, bool]:
        """The multiplier once q1 has moved by shift / sigma, and whether it moves with q1 there."""
        free = max(self.over + shift, 0.0) + min(self.under + shift, 0.0)
        gamma = min(max(free, self.interval[0]), self.interval[1])
        return gamma, gamma == free and (self.over + shift >= 0 or self.under + shift <= 0)

    def _update(self) -> None:
        self.y = np.maximum(self.above, 0) + np.minimum(self.below, 0)
        self.gamma, self.is_active = self._gamma(0.0)
        self.residual = self.weight * self.g0 + self.gamma * self.g1
        self.residual += self.descent.problem.sides.adjoint(self.y)

    def _norm(self, gradient: Array) -> float:
        return math.sqrt(gradient @ (gradient / self.metric))

    def minimise(self, farthest: float) -> bool:
        """False if there is no minimum within that distance."""
        descent, (q0, q1, lb, ub, sides) = self.descent, self.descent.problem
        run, n, damping = descent.run, sides.n, self.proximity * self.metric
        for count in range(MOST_STEPS):
            r = self.residual + damping * self.dx
            dy, dgamma = self.y - self.start.y, self.gamma - self.start.gamma
            moved = dy @ (dy / self.rho) + dgamma * dgamma / self.sigma + self.dx**2 @ damping
            enough = max(
                math.sqrt(ROUND_RTOL * self.proximity * moved), EPS * self._norm(self.terms)
            )
            if not self._norm(r) > (enough if count else 0.0):
                break
            run.poll()
            w = self.rho * ((self.above >= 0) | (self.below <= 0))
            lift = math.sqrt(self.sigma * self.is_active) * self.g1
            d = descent.newton.solver((self.weight, self.gamma), damping + w[:n], w[n:], lift)(r)
            run.nmatvec += 1
            image0, image1, rates = 2 * q0.A.times(d), 2 * q1.A.times(d), sides.apply(d)
            slope, curve0, curve1 = float(r @ d), float(d @ image0), float(d @ image1)
            if not slope < 0:
                break
            curvature = self.weight * curve0 + float(d**2 @ damping)
            derivatives = self._along(slope, curvature, float(self.g1 @ d), curve1, rates)
            t = _line_search(derivatives, slope, farthest / abs(descent.scales.units * d).max())
            if t == math.inf or abs(descent.scales.units * self.dx).max() > farthest:
                self.dx = d if t == math.inf else self.dx
                return False
            rise = t * (float(self.g1 @ d) + t * curve1 / 2)
            self.fun += t * (float(self.g0 @ d) + t * curve0 / 2)
            self.value += rise
            self.over, self.under = self.over + self.sigma * rise, self.under + self.sigma * rise
            shift = t * self.rho * rates
            self.above, self.below = self.above + shift, self.below + shift
            self.dx, self.g0, self.g1 = self.dx + t * d, self.g0 + t * image0, self.g1 + t * image1
            self._update()
            if descent.problem is run.problem:
                missed = abs((self.y - self.start.y) / self.rho).max()
                violation = max(missed, self.value - ub, lb - self.value)
                size = float(np.linalg.norm(self.residual)) / 2
                run.count(self.start.x + self.dx, self.fun, self.gamma, violation, size)
            else:
                run.count()
            if t > 1 / 2 and -t * slope <= ROUND_RTOL * moved:
                break
        return True

    def _along(
        self, slope: float, curvature: float, slope1: float, curve1: float, rates: Array
    ) -> Callable[[float], tuple[float, float]]:
        """The first and second derivatives along a direction, as a function of the step."""
        pulls = self.rho * rates

        def derivatives(t: float) -> tuple[float, float]:
            shift, rate = t * pulls, slope1 + t * curve1
            y = np.maximum(self.above + shift, 0) + np.minimum(self.below + shift, 0)
            gamma, is_active = self._gamma(self.sigma * t * (slope1 + t * curve1 / 2))
            first = slope + t * (curvature + gamma * curve1) + (gamma - self.gamma) * slope1
            second = curvature + gamma * curve1 + is_active * self.sigma * rate * rate
            return first + float((y - self.y) @ rates), second + float((pulls * (y != 0)) @ rates)

        return derivatives

    def holds_back(self) -> bool:
        """Whether the proximal term accounts for the residual."""
        return self.proximity * self._norm(self.metric * self.dx) > self._norm(self.residual) / 2

    def iterate(self) -> Iterate:
        return Iterate(self.start.x + self.dx, self.gamma, self.y)

    def errors(self, stiffness: Array, penalty: float) -> tuple[Array, Array]:
        """The errors in the bounds, rows, q1 and stationarity; and the rounding level of each."""
        _, q1, _, _, sides = self.descent.problem
        x, roots, n = self.start.x + self.dx, np.sqrt(stiffness), sides.n
        misses = abs(self.y - self.start.y) / self.rho * roots
        miss = abs(self.gamma - self.start.gamma) / self.sigma / math.sqrt(self.softness)
        errors = [misses[:n].max(), misses[n:].max(initial=0), miss, self._norm(self.residual)]
        # A smaller miss is lost in the rounding of x, or in that of the multipliers.
        pull = abs(self.y / roots).max() / penalty
        self.noise = SETTLED * max(abs(roots[:n] * x).max(), pull, EPS * self._norm(self.terms))
        level = q1.allowance(x) * SETTLED / ROUNDING / math.sqrt(self.softness) if miss else 0.0
        coarseness = max(q.A.coarseness for q in self.descent.problem[:2])
        terms = self._norm(self.terms + sides.adjoint_terms(self.y))
        floors = [
            self.noise,
            self.noise,
            max(level, EPS * self.noise),
            SETTLED * coarseness * terms,
        ]
        return np.array(errors), np.array(floors)

    def cleaned(self, is_penalty: bool) -> Iterate:
        """The iterate with x on its active bounds, and with 0 for what is only noise."""
        sides, (x, gamma, y) = self.descent.problem.sides, self.iterate()
        noise = SETTLED * self._norm(self.terms + sides.adjoint_terms(y))
        y = flushed(y, noise * np.sqrt(self.descent.scales.stiffness(self.metric)))
        if abs(gamma) * math.sqrt(self.softness) <= noise:
            gamma = 0.0
        if not is_penalty:
            x = sides.clip(np.where(y[: sides.n] != 0, sides.ends(y)[: sides.n], x))
            rounded = sides.clip(flushed(x, 8 * self.noise / np.sqrt(self.metric)))
            x = rounded if self.descent.problem.is_feasible(rounded) else x
        self.descent.offset = (self.start.x - x) + self.dx
        return Iterate(x, gamma, y)


def _line_search(
    derivatives: Callable[[float], tuple[float, float]], slope: float, longest: float
) -> float:
    """A minimiser of a piecewise polynomial with this slope at 0; infinite if past `longest`."""
    low, high, t = 0.0, math.inf, 1.0
    for _ in range(2 * MOST_STEPS):
        first, second = derivatives(t)
        if abs(first) <= -SEARCH_RTOL * slope and second > 0:
            return t
        low, high = (t, high) if first < 0 else (low, t)
        if low > longest:
            return math.inf
        if high - low <= ROUNDING * low:
            break
        t = t - first / second if second > 0 else math.inf
        if high == math.inf:
            t = min(t, GROWTH * low)
        elif not low < t < high:
            t = (low + high) / 2
    return high
