"""method="minimax": minimise max q(gamma, x) over an interval inside Gamma, and round.

The paper's Algorithms 1 and 4, with the interval found on demand. It starts as the one point
gamma_hat, and an end moves out only when the multiplier presses against it. The run stops on the
certificate  Opt >= q(gamma, x) - |r|^2 / mu,  where r = A(gamma) x + b(gamma).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gtrs._engines.minimax.progress import IntervalProgress
from gtrs._engines.minimax.regularity import LARGEST_GAMMA, clip, find_end, well_conditioned_gamma
from gtrs._engines.minimax.rounding import certified_bound, change_in_q1, rounding_step
from gtrs._engines.minimax.slater import Interior, look_for_interior
from gtrs._engines.minimax.spectrum import OutsideAssumptions, Spectrum, Stalled
from gtrs._engines.room import require_iterative_room
from gtrs._model.request import Request
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Halt
from gtrs_ext._iterative.problem import Problem
from gtrs_ext._iterative.scaling import Scaling
from gtrs_ext._minimax.iterate import Iterate, give_up, raise_bound, squared_norm
from gtrs_ext._minimax.nesterov import Nesterov

SIDES = (-1, 1)
SHORTEST_RUN, LONGEST_RUN = 8, 100  # steps between two checks, each of which costs 3 products
RUN_GROWTH = 1.5  # from one run to the next, so that checks take an ever smaller share
ITERATION_BUDGET = 1_000_000  # in the absence of maxiter: enough for a condition number of 1e10
FIRST_WINDOW = 1 / 16  # relative to xi; each later window is this times the square of the last
# Shares of the allowed gap. No window is narrower than one in which rounding costs the first, and
# the iterate moves to its rounded point if that costs under the second.
ROUNDING_SHARE = 1 / 16
SHIFT_SHARE = 1 / 4
STRIDE = 2  # times L / |A1|: the farthest that an end moves at once, so that L at most triples
PRESSED_PERIODS = 3  # a multiplier that stays at an end for this many periods is not just passing
# From this many of the Spectrum's units on, a growing multiplier casts doubt on Slater's condition.
SUSPECT_GAMMA = 64
# A feasible set that is too thin to see may be a tiny ellipsoid, which is easy. The run gives up on
# it only when the condition number of A(gamma) has grown by this factor.
WORSENING = 256
WARM_RESIDUAL = 1e-4  # |r|^2 / (|g0|^2 + |b0|^2) under which a start's own multiplier is believed
NEGLIGIBLE = 1e-140  # an entry of x under this is taken as 0, since its square could underflow

NO_SLATER_POINT = (
    "The multiplier grows without limit. The paper assumes a strictly feasible point (Slater's "
    "condition), and the problem seems to be infeasible or to have none."
)
OVERFLOW = "The iteration overflowed."
NO_PROGRESS = "The gap has stopped closing: rounding errors exceed the tolerance."
TOO_SLOW = (
    f"The gap is open after {ITERATION_BUDGET} steps: the problem is too ill-conditioned for a "
    "first-order method. A larger maxiter lets it go on."
)


class Minimax:
    """One run. `side` is 1 for the upper end or bound, and -1 for the lower."""

    def __init__(self, problem: Problem, x0: Array | None) -> None:
        self.problem, self.control = problem, problem.control
        self.allowed = (
            -math.inf if problem.lb > -math.inf else 0.0,
            math.inf if problem.ub < math.inf else 0.0,
        )
        self.scheme = Nesterov(problem, np.zeros(problem.q0.A.n) if x0 is None else x0)
        self.point, self.rounded = Iterate(problem), Iterate(problem)
        self.ends: dict[int, float] = {}  # the interval's ends, by side
        self.L = self.xi = self.gamma = self.first_condition = math.nan
        self.interior = Interior.NOT_IN_DOUBT  # whether the feasible set has one
        self.spectrum: Spectrum

    def solve(self, regularity: Callable[[Spectrum], tuple[float, float]]) -> None:
        """Report to the Control, or raise Stalled. `regularity` gives xi and gamma_hat."""
        try:
            self._offer_start()
            self.spectrum = Spectrum(self.problem)
            self.xi, self.gamma = regularity(self.spectrum)
            self.L = max(self.xi, self.spectrum.top(self.gamma))
            self.first_condition = self.L / self.xi
            self.ends = {-1: self.gamma, 1: self.gamma}
            self._iterate()
        except Halt:  # the limits are now lifted
            if self.ends:
                self._check()
            else:
                self._offer_start()

    def _offer_start(self) -> None:
        self.rounded.settle_from(self.scheme.x, 0)
        self.rounded.offer(math.nan)
        q0 = self.problem.q0
        if q0.A.norm == 0 and not q0.b.any():
            raise_bound(self.control, q0.c)

    def _iterate(self) -> None:
        """Alternate checks with runs of the scheme, until it is solved, stuck or out of steps."""
        control, point, rounded = self.control, self.point, self.rounded
        self._reach_for_start()
        run_length, progress = SHORTEST_RUN, IntervalProgress(0)
        while True:
            gap, allowed = self._check()
            solved = gap <= allowed and rounded.present(self._multiplier(rounded))
            if solved:
                return
            (residual, _, slope), value = point.residual(self.gamma), self._value(point)
            if not math.isfinite(residual + value):
                raise Stalled(OVERFLOW)

            progress.note(control.nit, residual, value, max(allowed, self._unresolved(slope)))
            period = math.sqrt(self.L / self.spectrum.floor(self.gamma))  # sqrt of the condition
            stuck = residual == 0 or progress.is_overdue(control.nit, period)
            out_of_steps = not control.maxiter and control.nit >= ITERATION_BUDGET
            # A scheme that is stuck may only have solved the problem on too short an interval.
            widened = any(self._binds(side, period, stuck) and self._widen(side) for side in SIDES)
            if widened:
                run_length, progress = SHORTEST_RUN, IntervalProgress(control.nit)
            elif (stuck or out_of_steps) and self.interior is Interior.TOO_THIN_TO_SEE:
                raise OutsideAssumptions(NO_SLATER_POINT)
            elif stuck:
                raise Stalled(NO_PROGRESS)
            elif out_of_steps:
                raise Stalled(TOO_SLOW)

            # The gap falls no faster than |r|^2, so no earlier check could close it.
            target = residual * allowed / (2 * gap) if gap > allowed else 0.0
            self.scheme.run(self.ends[-1], self.ends[1], self.L, run_length, target)
            run_length = min(int(RUN_GROWTH * run_length), LONGEST_RUN)

    def _reach_for_start(self) -> None:
        """Widen the interval to a nearly stationary start's multiplier, or the start is lost."""
        point, spectrum = self.point, self.spectrum
        point.move_to(self.scheme.x)
        gamma = point.multiplier(self.L, *self.allowed)
        size = point.residual(0.0)[0] + squared_norm(self.problem.q0.b)
        if abs(gamma) < math.inf and point.residual(gamma)[0] <= WARM_RESIDUAL * size:
            side = 1 if gamma > self.gamma else -1
            while side * (gamma - self.ends[side]) > 0 and spectrum.ceiling(gamma) > 0:
                if not self._widen(side):
                    return

    def _unresolved(self, slope: float) -> float:
        """What an eigenvalue at the resolution adds over the longer of |x| and |g1| / |A1|."""
        norm1 = self.spectrum.norm1
        square = max(self.point.squared_length(), slope / norm1 / norm1 if norm1 > 0 else 0.0)
        return self.spectrum.resolution((1.0, self.gamma)) * square

    def _multiplier(self, point: Iterate) -> float:
        return point.multiplier(self.L, self.ends[-1], self.ends[1])

    def _value(self, point: Iterate) -> float:
        """The convex function that the scheme minimises."""
        lower, upper = self.ends[-1], self.ends[1]
        return max(point.lagrangian(gamma) for gamma in (lower, clip(0.0, lower, upper), upper))

    def _check(self) -> tuple[float, float]:
        """Bound and round the scheme's x. Returns the rounded point's gap, and the allowed one."""
        problem, point, rounded = self.problem, self.point, self.rounded
        x = self.scheme.x
        x[np.abs(x) < NEGLIGIBLE] = 0
        point.move_to(x)
        self.gamma = gamma = self._multiplier(point)
        if not math.isfinite(point.q0 + point.q1 + gamma):
            self.gamma = self.ends[1]
            return math.inf, 0.0
        point.offer(gamma)
        bound = raise_bound(self.control, certified_bound(problem, self.spectrum, point, gamma))

        room = {1: problem.ub - point.q1, -1: point.q1 - problem.lb}
        side = 1 if gamma > 0 or (gamma == 0 and room[1] <= room[-1]) else -1
        if gamma == 0 and room[side] > change_in_q1(self.spectrum, point, gamma):
            side = 0  # the minimiser is interior
        else:
            alpha, direction = rounding_step(self.spectrum, point, gamma, -side * room[side])
            x += alpha * direction
        if not rounded.settle_from(x, side):
            return math.inf, point.allowed_gap()
        rounded.offer(self._multiplier(rounded))
        allowed = rounded.allowed_gap()
        if side and rounded.q0 < self._value(point) + SHIFT_SHARE * allowed:
            self.scheme.shift(alpha, direction)  # or else x drifts along the valley
        miss = rounded.q1 - (problem.ub if side > 0 else problem.lb) if side else 0.0
        if side * miss < 0 and abs(miss) > rounded.rounding()[1]:
            return math.inf, allowed  # feasible, but not on the boundary
        # What q0 gains from a violation at rounding level counts against the gap: where the
        # multiplier is huge, such a point may lie far under the optimum.
        return rounded.q0 - bound + max(gamma * miss, 0.0), allowed

    def _pressure(self, side: int) -> float:
        """The slope of q(gamma, x) in gamma, outwards from this end."""
        end = self.ends[side]
        bound = self.problem.ub if (end or side) > 0 else self.problem.lb
        return side * (self.point.q1 - bound)

    def _cap(self, side: int) -> float:
        """The farthest that an end may move at once."""
        spectrum, largest = self.spectrum, LARGEST_GAMMA * self.spectrum.unit
        stride = STRIDE * self.L / spectrum.norm1 if spectrum.norm1 > 0 else math.inf
        return clip(clip(self.ends[side] + side * stride, -largest, largest), *self.allowed)

    def _binds(self, side: int, period: float, stuck: bool) -> bool:
        """Whether the optimal multiplier seems to lie beyond this end."""
        if self.gamma != self.ends[side]:
            return False
        if stuck or self._pressure(side) > change_in_q1(self.spectrum, self.point, self.gamma):
            return self._pressure(side) > 0
        # That test is slow to pass near a singular A(gamma). There a wrong guess cannot inflate L.
        is_near_singular = self.spectrum.ceiling(self._cap(side)) < 0
        has_stayed = self.scheme.streak >= min(PRESSED_PERIODS * period, LONGEST_RUN)
        return is_near_singular and has_stayed and self._pressure(side) > 0

    def _lacks_slater_point(self, side: int) -> bool:
        spectrum, point, end = self.spectrum, self.point, self.ends[side]
        if self.interior is not Interior.LIKELY:
            self.interior = look_for_interior(spectrum, point, side, self._pressure(side))
        if self.interior is not Interior.TOO_THIN_TO_SEE:
            return self.interior is Interior.OUT_OF_REACH
        # Once the rounding in gamma q1 exceeds the allowed gap, the scheme's steps are noise.
        lost = abs(end) * point.rounding()[1]
        worsened = self.L / spectrum.floor(end) > WORSENING * self.first_condition
        return worsened or lost > point.allowed_gap()

    def _widen(self, side: int) -> bool:
        """Move an end outwards. False if it cannot move."""
        spectrum, end, cap = self.spectrum, self.ends[side], self._cap(side)
        is_suspect = side * end > SUSPECT_GAMMA * spectrum.unit and self._pressure(side) > 0
        if is_suspect and (cap == end or self._lacks_slater_point(side)):
            raise OutsideAssumptions(NO_SLATER_POINT)
        known = spectrum.proved[-1 if side > 0 else 0][0]
        if side * (known - end) > 0:
            moved = clip(known, *sorted((end, cap)))
        else:
            # Rounding along a vector costs its Rayleigh quotient times the step's squared length.
            length = max(self.point.squared_length(), self.rounded.squared_length())
            needed = ROUNDING_SHARE * self.point.allowed_gap() / length if length > 0 else 0.0
            mu = min(spectrum.floor(end), self.xi)
            window = FIRST_WINDOW * mu * mu / self.xi
            moved = find_end(spectrum, end, cap, max(window, min(needed, FIRST_WINDOW * mu)))
        if moved == end:
            return False
        self.L = max(self.L, spectrum.top(moved))
        self.ends[side] = moved
        return True


def solve_minimax(request: Request) -> None:
    require_iterative_room(request.problem, "minimax")
    scaling, control = Scaling(request.problem.q0, request.problem.q1), request.control
    problem = scaling.problem(request.lb, request.ub, control)
    run = Minimax(problem, control.units.inward(request.x0))
    try:
        run.solve(lambda spectrum: well_conditioned_gamma(spectrum, *run.allowed))
    except Stalled as reason:
        give_up(control, str(reason))
    scaling.leave(control)
