"""The reduced problems of one solve on a plane, and the evidence that they give together.

An engine proves a lower bound for the reduced problem, whose data has been rounded. The
Lagrangian of the posed problem shows what that rounding did to the bound. If the gap is then
open, the next round expands the problem about the point that was found.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

import numpy as np

from gtrs._model.assembly import plain_part
from gtrs._model.request import Request, Subproblems
from gtrs._reductions.equalities.projection import LOW_RANK_ROWS
from gtrs._reductions.equalities.reduced import Reduced
from gtrs._reductions.equalities.rows import DenseRows
from gtrs._reductions.equalities.settling import PlanePoint, Settler
from gtrs._reductions.equalities.twofold import TWOFOLD_ROUNDING, Twofold
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._core.evidence import Evidence
from gtrs_ext._core.kinds import Cause, Kind
from gtrs_ext._gate.gate import EPS, tolerated_gap
from gtrs_ext._matrix.form import Form

REFINEMENTS = 2  # rounds after the first
# An engine may use this share of the allowed gap. Its rule for rtol sees q0's value at the origin
# in place of the caller's c0, and the rounding of the reduced data needs room too.
GAP_SHARE = 1 / 4
ROUNDING_SHARE = 1 / 8  # an engine may use this share of a function's rounding level
BEYOND_EXTREME = (1, 4, 16)  # in eps of a bound: one of these outweighs the rounding of q1
# An operator with this many times a double's rounding gains nothing from a new origin, and the
# certificate of a further round would search its noise for a gap that cannot be proved.
NOISY = 2.0**20
PATIENCE = 200  # products with a sparse projector, which cost what the augmented engine does
DENSE_PATIENCE = 4 * PATIENCE  # dense rows slow that engine more than they do a product

Run: TypeAlias = Generator[Request, None, Evidence]  # returns that of a reduced problem


class Candidate(NamedTuple):
    """An engine's point in the caller's variables."""

    point: PlanePoint
    multiplier: float
    eq_multipliers: Array | None
    lower_bound: float
    is_feasible: bool

    @property
    def fun(self) -> float:
        return self.point.q0.value if self.is_feasible else math.inf

    @property
    def gap(self) -> float:
        return abs(self.fun - self.lower_bound)


def _is_plainly_definite(q0: Form, q1: Form, gamma: float) -> bool:
    """Whether A(gamma) is squares and a positive diagonal, which the reduced data cannot show."""
    if not 0 < gamma < math.inf or min(q0.A.lowest, q1.A.lowest) < 0:
        return False
    if not all(rest is None or rest.A.is_diagonal for rest in map(plain_part, (q0, q1))):
        return False
    return any(q.A.is_diagonal and q.A.lowest > 0 for q in (q0, q1))


class Rounds:
    def __init__(self, request: Request, reduced: Reduced, method: str, gives_way: bool) -> None:
        self.gives_way = gives_way
        self.request, self.control, self.method = request, request.control, method
        self.reduced, self.plane = reduced, reduced.coordinates.plane
        self.forms = request.problem.q0, request.problem.q1
        self.settler = Settler(*self.forms, self.plane, request.lb, request.ub)

    def _run(self, atol: float, lb: float, ub: float) -> Run:
        """Solve the reduced problem, with the caller's hints in its coordinates."""
        request, coordinates = self.request, self.reduced.coordinates
        x0, P, make = None, request.preconditioner, request.make_preconditioner
        if self.reduced.is_refinement:
            x0 = np.zeros(coordinates.size)
        elif request.x0 is not None:
            x0 = coordinates.coordinates(request.x0 - self.reduced.origin.high)
        if self.method in ("dense", "minimax"):
            P = make = None
        observer = self.control.observer and self._show
        inner = self.control.nested(GAP_SHARE * self.control.rtol, atol, observer)
        subproblem = Request(
            self.reduced.problem, lb, ub, inner, self.method, x0,
            None if P is None else coordinates.preconditioner(P),
            None if make is None else lambda gamma: coordinates.preconditioner(make(gamma)),
        )  # fmt: skip
        subproblem.gives_way = self.gives_way
        if self.gives_way:  # but for a few dense rows, no factor of the iteration's tells when
            if not isinstance(rows := self.plane.rows, DenseRows):
                subproblem.patience = PATIENCE
            elif len(rows.Q) > LOW_RANK_ROWS:
                subproblem.patience = DENSE_PATIENCE
        yield subproblem
        self.control.rejoin(inner)
        return inner.evidence

    def _show(self, inner: Control) -> None:
        """Let the caller's observer see an iteration, in the caller's variables."""
        if not getattr(self.control.observer, "wants", bool)(inner.nit):
            return
        z, fun, bound, gamma = inner.outcome()[:4]
        self.control.rejoin(inner)
        unit = self.control.units.q0
        if z is not None:
            self._offer(self._candidate(self._on_plane(z), fun / unit, bound / unit, gamma))
        self.control.observer(self.control)

    def _on_plane(self, z: Array) -> Twofold:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.reduced.coordinates.point(self.reduced.origin, z)

    def _candidate(self, x: Twofold, fun: float, bound: float, gamma: float) -> Candidate:
        settler, plane, nu = self.settler, self.plane, None
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows is not feasible
            point = settler.point(x)
            if math.isfinite(gamma):
                w = plane.multipliers(settler.slope(point, gamma))
                bound -= max(0.0, fun - settler.lagrangian(point, gamma, w))
            unsettled = point
            point = settler.settled(point, gamma, GAP_SHARE * self._tolerated(point))
            if math.isfinite(gamma):
                w = w if point is unsettled else plane.multipliers(settler.slope(point, gamma))
                nu = np.ldexp(-2 * w, plane.exponents)
            is_feasible = point.is_feasible and plane.holds(point.x.high)
        return Candidate(point, gamma, nu, max(bound, self.forms[0].least), is_feasible)

    def _outward(self, found: Evidence) -> Candidate:
        assert found.x is not None
        x = self._on_plane(found.x)
        return self._candidate(x, found.fun, found.lower_bound, found.multiplier)

    def _offer(self, candidate: Candidate) -> None:
        if candidate.is_feasible:
            x, (_, gamma, nu, _, _) = candidate.point.x.high, candidate
            self.control.evidence.offer(x, candidate.fun, gamma, nu)

    def _tolerated(self, point: PlanePoint) -> float:
        return tolerated_gap(self.control, self.forms[0], point.q0.value)

    def _first(self) -> Run:
        """The first run, repeated where rounding near the extreme of q1 may have decided it."""
        reduced, atol = self.reduced, GAP_SHARE * self.control.atol
        lb, ub = reduced.level(self.request.lb), reduced.level(self.request.ub)
        found = yield from self._run(atol, lb, ub)
        if found.kind == Kind.EMPTY and reduced.at1.rounding > 0:
            # The plane may touch the feasible set to within the rounding of the posed q1.
            slack = ROUNDING_SHARE * reduced.at1.rounding
            if not reduced.is_shifted and found.witness is not None:  # its residuals are smaller
                with np.errstate(over="ignore", invalid="ignore"):
                    nearest = self.settler.point(self._on_plane(found.witness))
                slack = min(slack, ROUNDING_SHARE * nearest.q1.rounding)
            at_origin = 0.0 if reduced.is_shifted else reduced.at1.value
            if lb - slack <= at_origin <= ub + slack:
                return (yield from self._run(atol, min(lb, at_origin), max(ub, at_origin)))
            return (yield from self._run(atol, lb - slack, ub + slack))
        if found.x is None or self.control.is_halted:
            return found
        if not reduced.rests_on_rounding(found.x, found.multiplier):
            return found
        # The bound is the extreme of q1 but for rounding. Just beyond it, the engine sees that.
        bound = ub if found.multiplier > 0 else lb
        for steps in BEYOND_EXTREME:
            shift = math.copysign(steps * EPS * bound, found.multiplier)
            extreme = yield from self._run(atol, lb - shift, ub - shift)
            if extreme.kind == Kind.CURVE or math.isinf(extreme.multiplier):
                return extreme
            if extreme.kind not in (Kind.MINIMUM, Kind.INFIMUM):
                doubtful = Evidence()
                doubtful.offer(found.x, found.fun, found.multiplier)
                return doubtful
        return found

    def _shows_contradiction(self, x: Array, beyond_doubt: bool = False) -> bool:
        if (nu := self.plane.contradiction(x, beyond_doubt)) is None:
            return False
        self.control.evidence.show_empty(x, 0.0, math.inf, nu)
        self.control.give_up(Cause.DEPENDENT_ROWS)  # the cause, if the gate refuses
        self.control.report(Kind.EMPTY)
        return True

    def _report_miss(self, found: Evidence) -> None:
        """The plane misses the feasible set. The rows' multipliers complete the witness."""
        x = nu = None
        if found.witness is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                point = self.settler.point(self._on_plane(found.witness))
                w = self.plane.multipliers(point.q1.whole.slope.high)
            x, nu = point.x.high, np.ldexp(-2 * found.multiplier * w, self.plane.exponents)
        self.control.evidence.show_empty(x, found.multiplier, found.margin, nu)
        self.control.report(Kind.EMPTY)

    def _report_fall(self, found: Evidence, best: Candidate) -> None:
        """An exact engine takes its data as exact, which projected data is not: it needs a ray."""
        z, is_projected = found.direction, self.reduced.is_projected
        direction = None if z is None else self.reduced.coordinates.direction(z)
        needs_ray = z is not None or (is_projected and self.control.route[-1] != "subspace")
        self._offer(best)
        if best.is_feasible and self.plane.rows.is_accurate:
            self.control.evidence.replace(best.point.x.high, best.fun, math.nan, direction)
            self.control.report(Kind.RAY if needs_ray else Kind.CURVE)

    def solve(self) -> Subproblems:
        control, evidence, origin = self.control, self.control.evidence, self.reduced.origin.high
        if self._shows_contradiction(origin, beyond_doubt=True):
            return
        found = yield from self._first()
        evidence.rest_on(found)
        if found.kind == Kind.EMPTY:
            self._report_miss(found)
            return
        best = None if found.x is None else self._outward(found)
        x = origin if best is None else best.point.x.high
        if not (control.is_halted or self.plane.holds(x)):
            if not self._shows_contradiction(x):
                control.give_up(Cause.DEPENDENT_ROWS)
        elif best is None:
            evidence.raise_bound(found.lower_bound)
        elif found.kind in (Kind.RAY, Kind.CURVE):
            self._report_fall(found, best)
        else:
            yield from self._refine(found, best)

    def _refine(self, found: Evidence, best: Candidate) -> Subproblems:
        """Go on from an engine's point while that narrows the gap on the posed problem."""
        evidence = self.control.evidence
        is_noisy = max(form.A.coarseness for form in self.forms) > NOISY
        other = self._other(found)
        for count in range(REFINEMENTS if found.kind == Kind.MINIMUM else 0):
            tolerated, rounding = self._tolerated(best.point), best.point.q0.rounding
            may_use_allowance = count or is_noisy or math.isinf(best.multiplier)
            if best.gap <= (max(tolerated, rounding) if may_use_allowance else tolerated):
                break
            if self.control.is_halted:
                break
            self._offer(best)
            try:
                self.reduced = Reduced(self.reduced.coordinates, self.forms, best.point.x, True)
            except OverflowError:
                break
            atol = max(GAP_SHARE * tolerated, ROUNDING_SHARE * rounding * (tolerated == 0))
            bounds = self.reduced.level(self.request.lb), self.reduced.level(self.request.ub)
            again = yield from self._run(atol, *bounds)
            if again.kind not in (Kind.MINIMUM, Kind.INFIMUM):
                break
            moved = self._outward(again)
            if best.gap <= rounding and not moved.gap <= moved.point.q0.rounding:
                break
            best, other = moved, self._other(again)
            evidence.rest_on(again)
        if best.gap > max(self._tolerated(best.point), best.point.q0.rounding):
            best = self._with_zeros(best)
        evidence.raise_bound(best.lower_bound)
        if not best.is_feasible or (found.kind == Kind.NOTHING and self.control.is_halted):
            self._offer(best)
            return
        evidence.replace(best.point.x.high, best.fun, best.multiplier, None, best.eq_multipliers)
        evidence.add_other(other)
        if not self.reduced.is_projected and _is_plainly_definite(*self.forms, best.multiplier):
            evidence.qualify(is_definite=True)
        self.control.report(Kind.INFIMUM if found.kind == Kind.INFIMUM else Kind.MINIMUM)

    def _with_zeros(self, best: Candidate) -> Candidate:
        """Where q0's terms vanish at the optimum, only exact zeros close the gap."""
        x = best.point.x
        x = x._replace(terms=np.full(len(x.high), abs(x.high).max())).flushed(TWOFOLD_ROUNDING)
        other = self._candidate(x, best.point.q0.value, best.lower_bound, best.multiplier)
        return other if other.gap < best.gap else best

    def _other(self, found: Evidence) -> Array | None:
        if found.other_x is None:
            return None
        x = self._on_plane(found.other_x)
        other = self._candidate(x, found.fun, found.lower_bound, found.multiplier)
        return other.point.x.high if other.is_feasible else None
