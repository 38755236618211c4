"""The first route for a large problem with equalities, if one of its functions is a ball there.

The Krylov space then does not depend on gamma, and the projected problem is tridiagonal: N. Gould,
S. Lucidi, M. Roma and Ph. Toint, SIAM J. Optim. 9 (1999). The bound is that of the Lagrangian on
the plane, whose curvature a second run proves from a random start. A problem that is
ill-conditioned, nearly hard or in need of the rounding allowance is left to the next route.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from gtrs._model.request import Prepared, Request
from gtrs._reductions.equalities import frames
from gtrs._reductions.equalities.lanczos import PlaneLanczos
from gtrs._reductions.equalities.on_plane import OnPlane, is_projected
from gtrs._reductions.equalities.posed import is_explicit
from gtrs._validation.memory import memory_limit
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Halt
from gtrs_ext._core.kinds import Kind
from gtrs_ext._dense.seminormal import solve_aside
from gtrs_ext._gate.gate import EPS, tolerated_gap
from gtrs_ext._gate.posed import Posed, PosedValue, shaken
from gtrs_ext._krylov.lanczos import Lanczos
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.pencil import Pencil

MOST_STEPS = 400  # the limit for one search; beyond it, a factorisation or a scaling is better
MOST_TEST_STEPS = 3 * MOST_STEPS
FEWEST_STEPS = 24  # before the Ritz values can tell how many are needed
OUTLIERS = 2  # of the Ritz values, that a forecast may take as isolated
LASTING = 2  # times the steps at the last forecast that was within the limit
STORE_BYTES, STORE_SHARE = 2**29, 1 / 4  # the most for the vectors, and of the memory
STRIDE = 8  # the projected problem is solved whenever the steps have grown by this fraction
GAP_SHARE = 1 / 2  # the residual may cost this share of the allowed gap
MU_SHARE = 1 / 10  # the curvature to prove, as a share of the least Ritz value
GOOD_FLOOR = 1e-3  # a known curvature over this share of that value is not worth improving
PRODUCT_ERROR = 16 * EPS  # the error of a product, relative to its terms
NOISY = 2.0**10  # the coarseness of an operator whose gap only the rounding allowance could close
CLEAR = 16.0  # a curvature is trusted from this times the noise of a product and a projection
MOST_ATTEMPTS = 4  # at a proof, each with the curvature that the one before has exposed
SETTLING_STEPS = 3  # onto the bound
SETTLED = 1 / 8  # x may miss the bound by this share of q1's allowance, and of the gap / |gamma|


class Geometry:
    """What the matrices give. Function `index` has the matrix A, and the other is the ball."""

    def __init__(self, problem: Prepared) -> None:
        plane = problem.keep(OnPlane).plane
        self.index, self.frame = 0, frames.diagonal_frame(plane, problem.q1.A)
        if self.frame is None and frames.is_linear(problem.q0):
            self.frame = frames.cholesky_frame(plane, problem.q1)
        elif self.frame is None:
            self.index, self.frame = 1, frames.diagonal_frame(plane, problem.q0.A)
        self.needs_rows = False  # a test off the plane has failed
        self.floors: dict[int, tuple[float, float]] = {}  # of +-A: with the test's probability


class Ball:
    """What one solve leaves to the next with the same vectors."""

    def __init__(self, problem: Prepared) -> None:
        self.forms, self.plane = (problem.q0, problem.q1), problem.keep(OnPlane).plane
        self.geometry = problem.share(Geometry)
        self.index, self.frame = self.geometry.index, self.geometry.frame
        self.posed: list[Posed] = []
        self.origin: Array | None = None  # the centre of the ball in the plane
        self.levels = [0.0, 0.0]  # the values of q0 and q1 there
        self.search: PlaneLanczos | None = None
        self.is_even = False  # nothing slopes at the origin, so the search has a random start


class Iterate(NamedTuple):
    """The solution of a projected problem, where A(gamma) is `of_A` A + `of_I` I."""

    y: Array
    fun: float
    gamma: float
    of_A: float
    of_I: float
    residual: float
    curvatures: Array  # the Ritz values of A(gamma), in ascending order


class Run:
    def __init__(self, request: Request, ball: Ball) -> None:
        assert ball.frame is not None
        self.ball, self.frame, self.plane = ball, ball.frame, ball.plane
        self.geometry = ball.geometry
        self.lb, self.ub, self.control = request.lb, request.ub, request.control
        self.q0, self.A = ball.forms[0], ball.forms[ball.index].A
        self.pencil = Pencil(self.A, from_diagonal(np.zeros(self.A.n)), self.control)
        ball.posed = ball.posed or [Posed(form) for form in ball.forms]
        sizes = [self.frame.size(q.sizes) for q in ball.posed]  # of the terms, in the frame
        self.norm, self.ball_terms = sizes[ball.index], sizes[1 - ball.index] / self.frame.weight
        room = min(STORE_BYTES, STORE_SHARE * memory_limit()) / (8 * self.A.n)
        self.most_steps = min(MOST_STEPS, int(room))
        self.known_floor = cache(partial(self.frame.floor, self.A))
        self.latest: Iterate | None = None
        self.test: PlaneLanczos | None = None
        self.exposed = math.inf  # the least curvature that a test has found

    def _times(self, s: Array) -> Array:
        if frames.is_linear(self.ball.forms[self.ball.index]):
            return np.zeros(len(s))
        return self.frame.slope(self.pencil.times(1, 0, self.frame.step(s)))

    def _random_run(self, is_stored: bool) -> PlaneLanczos:
        return PlaneLanczos(self.frame, self._times, self.pencil.draw()[self.plane.free], is_stored)

    def _at(self, index: int, x: Array) -> PosedValue:
        self.control.count_products(index == self.ball.index)
        return self.ball.posed[index].at(x, True, False, self.control.workers)

    def _descent(self, g: Array) -> Array:
        """The step within the plane for which the ball's gradient changes by weight * g."""
        s = self.frame.slope(g)
        for _ in range(2):  # the slope may be nearly normal to the plane
            s = s - self.frame.rows.normal(s)
        return self.frame.step(s)

    def _begin(self) -> PlaneLanczos | None:
        ball, index = self.ball, self.ball.index
        x, form = np.zeros(self.A.n), ball.forms[1 - index]
        if form.A.is_diagonal:
            x = -self.frame.step(self.frame.slope(form.b.copy())) / self.frame.weight
        x = self.plane.rounded_nearest(x)[0]
        if not form.A.is_diagonal and (x.any() or form.b.any()):
            x = self.plane.rounded_nearest(x - self._descent(self._at(1, x).gradient))[0]
        ball.levels, gradient = [q.c for q in ball.forms], ball.forms[index].b.copy()
        if x.any():
            if not self.plane.holds(x):
                return None
            at = [self._at(i, x) for i in (0, 1)]
            ball.levels, gradient = [each.value for each in at], at[index].gradient
        ball.origin, ball.is_even = x, not (x.any() or gradient.any())
        if ball.is_even:
            return self._random_run(True)
        return PlaneLanczos(self.frame, self._times, self.frame.slope(gradient), True)

    def _projected(self, search: PlaneLanczos) -> Iterate | None:
        """None if that problem has no minimum with a finite multiplier."""
        ball, weight, (values, vectors) = self.ball, self.frame.weight, search.ritz()
        slopes = vectors[0] * (0.0 if ball.is_even else search.beta[0])
        forms = [Form(from_diagonal(np.full(len(values), weight)), np.zeros(len(values)), 0.0)]
        forms.insert(ball.index, Form(from_diagonal(values), slopes, 0.0))
        bounds = self.lb - ball.levels[1], self.ub - ball.levels[1]
        found = solve_aside(forms[0], forms[1], *bounds, self.control, 0, 0).evidence
        if found.kind != Kind.MINIMUM or found.x is None or not math.isfinite(found.multiplier):
            return None
        gamma, y = found.multiplier, vectors @ found.x
        of_A, of_I = (gamma, weight) if ball.index else (1.0, gamma * weight)
        residual, fun = abs(of_A * search.beta[-1] * y[-1]), ball.levels[0] + found.fun
        return Iterate(y, fun, gamma, of_A, of_I, residual, np.sort(of_A * values + of_I))

    def _budget(self, fun: float) -> float:
        """A distant origin inflates q0, but not its change from the ball's centre."""
        near = self.control.atol + self.control.rtol * abs(fun - self.ball.levels[0])
        return GAP_SHARE * min(tolerated_gap(self.control, self.q0, fun), near or math.inf)

    def _error(self, at: Iterate) -> float:
        """What the noise of products and projections may do to an eigenvalue of A(gamma)."""
        noise = PRODUCT_ERROR * self.A.coarseness + self.frame.rows.leak
        return noise * (abs(at.of_A) * self.norm + abs(at.of_I) * self.ball_terms)

    def _known_curvature(self, at: Iterate) -> float:
        sign = 1 if at.of_A > 0 else -1
        floor = max(self.known_floor(sign), self.geometry.floors.get(sign, (-math.inf,))[0])
        return at.of_I + (abs(at.of_A) * floor if at.of_A else 0.0) - self._error(at)

    def _wanted_curvature(self, at: Iterate) -> tuple[float, float]:
        """The one that bounds the loss, and the Ritz value that governs convergence."""
        if self.ball.is_even:  # the lowest is 0, and the loss is set by the gap to the next
            least = float(at.curvatures[min(1, len(at.y) - 1)])
            return MU_SHARE * least, least
        least, known = min(float(at.curvatures[0]), self.exposed), self._known_curvature(at)
        return known if known > GOOD_FLOOR * least > 0 else MU_SHARE * least, least

    def _steps_left(self, at: Iterate) -> float:
        """Until the residual is small enough, by the bound for conjugate gradients; 0 if it is."""
        mu, least = self._wanted_curvature(at)
        goal = math.sqrt(max(mu, 0.0) * self._budget(at.fun))
        if at.residual <= goal:
            return 0.0
        if not (goal > 0 and least > 0):
            return math.inf
        # An eigenvalue that lies alone at the low end costs only the logarithm of its condition.
        digits, left = math.log(at.residual / goal), math.inf
        for curvature in np.maximum(at.curvatures[self.ball.is_even :][: OUTLIERS + 1], least):
            condition = max(at.curvatures[-1] / curvature, 1.0)
            left = min(left, digits * math.sqrt(condition) / 2)
            digits += math.log(4 * condition)
        return left

    def _converge(self, search: PlaneLanczos) -> Iterate | None:
        """Step until the residual is small enough. None if that would take too long.

        A problem looks nearly hard for a while whenever a lower Ritz value arrives, so a forecast
        of too many steps counts only once it has lasted.
        """
        due = hopeful = search.steps
        while True:
            is_last = search.steps >= self.most_steps or not search.beta[-1] > 0
            if search.steps and (search.steps >= due or is_last):
                self.latest = (at := self._projected(search)) or self.latest
                if not (left := math.inf if at is None else self._steps_left(at)):
                    return at
                if search.steps + left <= self.most_steps:
                    hopeful = search.steps
                is_last |= search.steps >= max(FEWEST_STEPS, LASTING * hopeful)
                due = search.steps + 1 + int(min(left, search.steps // STRIDE))
            if is_last:
                return None
            self._count(search)
            search.step()

    def _count(self, search: PlaneLanczos) -> None:
        """The latest step, as an iteration."""
        control = self.control
        if not search.steps:
            return
        at = self.latest
        if control.observer and getattr(control.observer, "wants", bool)(control.nit + 1):
            self.offer(at := self._projected(search))
        if at is None:
            control.count_iteration(math.nan, math.inf, math.nan)
        else:
            control.count_iteration(at.fun, 0.0, at.gamma, self.frame.stretch * at.residual)

    def _is_over_everywhere(self, sign: int, floor: float) -> bool:
        """Whether sign * A has no eigenvalue under `floor`, even off the plane.

        That proves the bound with the rows in the Lagrangian, and takes no projection.
        """
        if self.geometry.needs_rows or len(self.plane.fixed):
            return False
        units = self.plane.units
        run = Lanczos(self.pencil, from_diagonal(units * units) if self.frame.is_scaled else None)
        run.begin(sign, 0)
        p = self.control.spend_probability()
        self.geometry.needs_rows = not run.proves(floor, p, MOST_TEST_STEPS)
        if not self.geometry.needs_rows:
            self.geometry.floors[sign] = floor, p
        return not self.geometry.needs_rows

    def _proves_curvature(self, at: Iterate, mu: float) -> bool:
        """Whether A(gamma) has none under mu on the plane."""
        if self._known_curvature(at) >= mu:
            return True
        sign, ball = 1 if at.of_A > 0 else -1, self.ball
        floor = (mu - at.of_I + 2 * self._error(at)) / abs(at.of_A)
        if ball.is_even:  # the search is the test
            self.test = ball.search
        elif self._is_over_everywhere(sign, floor):
            return True
        run = self.test = self.test or self._random_run(False)
        p = self.control.spend_probability()
        if run.proves(sign, floor, p, self.most_steps if run.is_stored else MOST_TEST_STEPS):
            self.geometry.floors[sign] = floor, p
            return True
        self.exposed = float((at.of_A * run.ritz()[0] + at.of_I).min()) if run.steps else 0.0
        return False

    def _point(self, at: Iterate) -> tuple[PosedValue, PosedValue, float]:
        """Both functions at the iterate, on its bound; and about how far that is off the plane."""
        ball, weight, index = self.ball, self.frame.weight, self.ball.index
        assert ball.search is not None and ball.origin is not None
        s, bound = ball.search.expand(at.y), self.ub if at.gamma > 0 else self.lb
        if not index and s.any():  # the vectors have lost their orthogonality
            s *= np.linalg.norm(at.y) / np.linalg.norm(s)
        x, off = self.plane.rounded_nearest(ball.origin + self.frame.step(s))
        at1 = self._at(1, x)
        for _ in range(SETTLING_STEPS if at.gamma else 0):
            miss = at1.excess(bound)
            harmless = min(at1.allowance, self._budget(at.fun) / abs(at.gamma))
            if not abs(miss) > SETTLED * harmless:
                break
            d = self._descent(at1.gradient) / weight
            x, off = self.plane.rounded_nearest(x - miss / 2 / (at1.gradient @ d) * d)
            at1 = self._at(1, x)
        return self._at(0, x), at1, off

    def offer(self, at: Iterate | None) -> None:
        if at is not None:
            at0, at1, _ = self._point(at)
            if at1.is_within(self.lb, self.ub) and self.plane.holds(at0.x):
                w = self.plane.multipliers(at0.gradient + at.gamma * at1.gradient)
                nu = np.ldexp(-2 * w, self.plane.exponents)
                self.control.evidence.offer(at0.x, at0.value, at.gamma, nu)

    def _gap_of_form(self, at0: PosedValue, at: Iterate, mu: float) -> float:
        """Where q0 less its level is a form, which lies over `least` |s|^2."""
        least, levels = mu - at.of_I, self.ball.levels
        square = ((self.lb if least > 0 else self.ub) - levels[1]) / self.frame.weight
        return at0.excess(levels[0]) - least * square

    def _present(self, at: Iterate, mu: float) -> None:
        """With a curvature mu that is proved, the Lagrangian falls by at most |r|^2 / mu."""
        plane, evidence, gamma, E = self.plane, self.control.evidence, at.gamma, self.plane.E.source
        at0, at1, off = self._point(at)
        if not (at1.is_within(self.lb, self.ub) and plane.holds(at0.x)):
            return
        gradient = at0.gradient + gamma * at1.gradient
        w = plane.multipliers(gradient)
        nu = np.ldexp(-2 * w, plane.exponents)
        evidence.offer(at0.x, at0.value, gamma, nu)
        if self.ball.is_even:
            gap = self._gap_of_form(at0, at, mu)
        else:
            terms = abs(at0.gradient) + abs(gamma * at1.gradient) + abs(w) @ abs(E)
            r, error = (self.frame.slope(g) for g in (gradient - w @ E, EPS * shaken(terms)))
            size = float(np.linalg.norm(r) + np.linalg.norm(error))
            size += (abs(at.of_A) * self.norm + abs(at.of_I)) * off
            gap = size * size / mu + 2 * float(w @ plane.miss(at0.x))
            gap -= gamma * at1.excess(self.ub if gamma > 0 else self.lb) if gamma else 0.0
        for form, weight, value in zip(self.ball.forms, (1, abs(gamma)), (at0, at1), strict=True):
            gap += 0.0 if is_explicit(form) else weight * value.allowance
        if abs(gap) <= tolerated_gap(self.control, self.q0, at0.value):
            evidence.replace(at0.x, at0.value, gamma, None, nu)
            evidence.raise_bound(at0.excess(gap))
            self.control.report(Kind.MINIMUM)

    def solve(self) -> None:
        ball, floors = self.ball, self.geometry.floors
        p = self.control.spend_probability() if floors else 0.0
        for sign in [sign for sign in floors if floors[sign][1] > p]:
            del floors[sign]  # an earlier test serves only if it was as strict as this run asks
        ball.search = search = ball.search or self._begin()
        if search is None or (ball.is_even and (ball.index or self.lb <= ball.levels[1])):
            return
        search.times = self._times
        for _ in range(MOST_ATTEMPTS):
            if (at := self._converge(search)) is None:
                break
            mu = margin = self._wanted_curvature(at)[0]
            if ball.is_even:  # the curvature may fall short of 0 by what the gap allows
                mu = -(margin := self._budget(at.fun) / float(at.y @ at.y))
            if not margin > CLEAR * self._error(at):
                break
            self._count(search)
            if self._proves_curvature(at, mu):
                self._present(at, mu)
                return
            if not (ball.is_even or self.exposed > 0):
                break
        self.offer(self.latest)


def applies(request: Request) -> bool:
    has_hints = request.preconditioner is not None or request.make_preconditioner is not None
    if request.method != "auto" or has_hints or not is_projected(request):
        return False
    problem = request.problem
    if max(problem.q0.A.coarseness, problem.q1.A.coarseness) > NOISY:
        return False
    return bool(len(problem.keep(OnPlane).plane.others)) and problem.keep(Ball).frame is not None


def solve(request: Request) -> None:
    ball = request.problem.keep(Ball)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, MemoryError):
        run = Run(request, ball)
        try:
            run.solve()
        except Halt:
            if not request.control.running:
                run.offer(run.latest)
            raise
    if request.control.evidence.kind == Kind.NOTHING:
        ball.search = None  # the next route needs its memory
