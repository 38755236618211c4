"""Runs the search until the factor proves a lower bound, or that no point is feasible.

If the Lagrangian L is convex on the rows, then its minimum there is L(x) - r'K^-1 r, for its
slope r at x and the augmented matrix K.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gtrs._engines.augmented.deflation import Deflation
from gtrs._engines.augmented.factor import Combination
from gtrs._engines.augmented.inertia import MARGIN, Inertia
from gtrs._engines.augmented.search import DERIVATIVES, Search
from gtrs._engines.augmented.terms import Terms, has_sparse_terms
from gtrs._model.request import Request
from gtrs_ext._core.kinds import Cause, Kind
from gtrs_ext._gate.gate import ROUNDING, tolerated_gap

MOST_STEPS = 40  # five to ten are usual
MOST_FAILURES = 4  # the proof may fail this often; each failure gives the search what it lacked
SETTLED = 1 / 16  # a step that gains less than this share of the allowed gap has converged
BEARABLE = 2.0**-16  # q1's rounding may add this share of |q0| to the gap; the gate allows more
STALE = 1 / 8  # the relative change of gamma from which the factor is renewed
STEPS_PER_FACTOR = 3  # the most, since near a pole even a small change of gamma matters
RIDGE_STEP, LEAST_RIDGE = 2.0**-12, 2.0**-86
CLEAR = 16.0  # the ridge does not hide a curvature this many times its size
INVERSE_ITERATIONS = 8  # so that a null vector gains CLEAR^8 on all that is clear
# Growing shifts of gamma seek a definite matrix. The first is at least this share of `balance`.
FIRST_SHIFT, SHIFT_GROWTH, MOST_SHIFTS = 2.0**-30, 8.0, 14


class Proof(NamedTuple):
    fall: float  # how far the Lagrangian can fall under its value at x; inf if nothing is proved
    is_definite: bool
    hidden: float = 0.0  # the slope along directions whose curvature the ridge hides


def may_apply(request: Request) -> bool:
    """A test that costs nothing. The factor may still be too large."""
    problem = request.problem
    return (
        request.method in ("auto", "subspace")
        and not problem.is_reduced
        and has_sparse_terms(problem)
    )


def applies(request: Request) -> bool:
    return may_apply(request) and request.problem.keep(Terms).is_affordable


class Run:
    def __init__(self, request: Request) -> None:
        self.lb, self.ub, self.control = request.lb, request.ub, request.control
        self.terms, self.q0 = request.problem.keep(Terms), request.problem.q0
        sizes0, sizes1 = (np.log(s[s > 0]) for s in (q.posed.sizes for q in self.terms.functions))
        self.has_sought = False  # a negative curvature
        self.is_hidden = False  # the proof lacks only curvatures under the rounding of a product
        self.balance = math.exp(sizes0.mean() - sizes1.mean()) if len(sizes0) * len(sizes1) else 1.0
        is_one_sided = math.isfinite(self.ub) and self.lb == -math.inf
        self.search = Search(self.terms, self.control, (1.0, is_one_sided * self.balance))
        if not (is_one_sided and self.terms.is_convex((1.0, 1.0))):
            self.search.seek_curvature(DERIVATIVES)
        else:
            self.search.minimise()

    def _offset(self, gamma: float) -> float:
        """The Lagrangian at x less its term in q0."""
        search = self.search
        miss = gamma * search.at[1].excess(self.ub if gamma > 0 else self.lb) if gamma else 0.0
        return miss + 2 * float(search.nu @ search.miss(search.x))

    def _cost(self, gamma: float) -> float:
        """What the rounding of q1 may add to the gap."""
        at0, at1 = self.search.at
        return min(abs(gamma) * at1.allowance, BEARABLE * abs(at0.value))

    def _is_definite(self) -> bool:
        """Whether inverse iteration finds no vector whose curvature the ridge could hide."""
        search, kept = self.search, self.search.lowest
        search.seek_curvature(INVERSE_ITERATIONS)
        v, search.lowest = search.on_rows(search.lowest, True), kept
        at, weights = search.values(v, True), search.combination.weights
        ridge = search.combination.ridge @ (v / search.combination.units) ** 2
        return bool(weights[0] * at[0].value + weights[1] * at[1].value > CLEAR * ridge)

    def _fall(self) -> Proof:
        """How far a convex Lagrangian can fall. A second solve measures the error of the first.

        A slope where the ridge hides the curvature proves nothing, unless it is only rounding.
        """
        search, combination = self.search, self.search.combination
        slope, step = search.newton()
        left = slope - search.slope(search.values(step, True), 0 * search.nu)
        again = search.factor.solve(left)[0]
        fall = float(abs((slope + left) @ step) + 2 * abs(left @ again))
        if self._is_definite():
            return Proof(fall, True)
        units, weights = combination.units, np.abs(combination.weights)
        hidden = np.linalg.norm(combination.ridge * again / units)
        terms = math.hypot(*(weights**0.5 * [at.misfit for at in search.at]))
        terms += float(np.linalg.norm(combination.plain * search.x / units))
        return Proof(fall if hidden <= ROUNDING * terms else math.inf, False, float(hidden))

    def _prove(self, weights: tuple[float, float], allowed: float = math.inf) -> Proof:
        """Prove a gap within `allowed`. If that fails, give the search what it lacked."""
        search, doubt = self.search, 0.0
        if weights != search.combination.weights:
            search.factorise(weights)
        if not self.terms.is_convex(weights):
            inertia = Inertia(search.combination)
            if (near_zero := inertia.negative(-MARGIN)) and inertia.negative(MARGIN):
                return self._prove_without_count(weights)
            # One eigenvalue within the margin is that of the search's own vector. Of several, the
            # search may have missed the lowest, and squares must not hide that in their rounding.
            if near_zero > 1 and len(search.combination.signs):
                doubt = MARGIN * search.length(search.x) ** 2
        proof = self._fall()
        if proof.fall == math.inf and search.ridge > LEAST_RIDGE:
            self._lower_ridge(weights)
        elif doubt > allowed > proof.fall:
            finer = self._doubt_by_deflation(weights)
            doubt, self.is_hidden = min(doubt, finer), finer == math.inf
        return proof._replace(fall=proof.fall + doubt)

    def _prove_without_count(self, weights: tuple[float, float]) -> Proof:
        """The count shows a negative eigenvalue, or is unstable, as it is if none can be found."""
        if self.has_sought and (doubt := self._doubt_by_deflation(weights)) < math.inf:
            self.search.factorise(weights)
            proof = self._fall()
            return proof._replace(fall=proof.fall + doubt)
        self.has_sought = True
        self._seek_negative_curvature(weights)
        return Proof(math.inf, False)

    def _doubt_by_deflation(self, weights: tuple[float, float]) -> float:
        """What a curvature that the count could not see may take from the Lagrangian."""
        search = self.search
        if not (weights[0] and self.terms.is_convex((1.0, 0.0)) and search.lowest.any()):
            return math.inf
        search.factorise((1.0, 0.0))
        ridge = search.combination.ridge @ (search.x / search.combination.units) ** 2
        size = float(search.values(search.x, True)[0].value + ridge)
        with suppress(np.linalg.LinAlgError):
            return Deflation(search, weights[1]).excess() * size
        return math.inf

    def _lower_ridge(self, weights: tuple[float, float]) -> None:
        self.search.ridge *= RIDGE_STEP
        self.search.factorise(weights)

    def _is_held_back(self) -> bool:
        """Whether the ridge, more than the functions, has limited the last step."""
        search = self.search
        of_ridge = search.ridge * search.length(search.step) ** 2
        return search.ridge > LEAST_RIDGE and search.curvature < CLEAR * of_ridge

    def _seek_negative_curvature(self, weights: tuple[float, float]) -> None:
        """Inverse iteration finds it from a multiplier at which the matrix is just definite."""
        shift = max(abs(weights[1]) / SHIFT_GROWTH, FIRST_SHIFT * self.balance)
        side = -1 if self.terms.is_convex((0.0, -1.0)) else 1
        for _ in range(MOST_SHIFTS if weights[0] else 0):
            self.control.poll()
            trial = 1.0, weights[1] + side * shift
            if not Inertia(Combination(self.terms, trial, 0.0)).negative(MARGIN):
                self.search.factorise(trial)
                self.search.seek_curvature(INVERSE_ITERATIONS)
                return
            shift *= SHIFT_GROWTH
        raise np.linalg.LinAlgError("no multiplier gives a definite matrix")

    def _shows_minimum(self, gamma: float) -> bool:
        search, evidence = self.search, self.control.evidence
        at0, least = search.at[0], self.q0.least
        allowed = max(tolerated_gap(self.control, self.q0, at0.value), at0.allowance)
        proof, bound = Proof(0.0, True), least
        if not at0.value - least <= allowed:
            if abs(2 * search.nu @ search.miss(search.x)) > allowed / 2:
                search.cancel_miss()
            proof = self._prove((1.0, gamma), allowed)
            bound = at0.value + self._offset(gamma) - proof.fall
        if not abs(at0.value - bound) <= allowed + self._cost(gamma):
            return False
        evidence.replace(
            search.x, at0.value, gamma, None, 2 * search.nu if len(search.nu) else None
        )
        evidence.raise_bound(bound)
        is_singular = not proof.is_definite
        evidence.qualify(null_level=ROUNDING * is_singular, is_definite=proof.is_definite)
        self.control.report(Kind.MINIMUM)
        return True

    def _shows_empty(self, side: float) -> bool:
        """A feasible point may lie anywhere along a null vector, so a slope there is charged.

        It counts as if squares had a singular value of their rounding there. For other terms that
        would not be enough.
        """
        search, proof = self.search, self._prove((0.0, side))
        margin = self._offset(side) - proof.fall - search.at[1].allowance
        margin -= (proof.hidden / ROUNDING) ** 2
        if not (margin > 0 and (proof.is_definite or search.posed[1].rest is None)):
            return False
        self.control.evidence.show_empty(search.x, side, margin, 2 * search.nu)
        self.control.evidence.qualify(null_level=ROUNDING * (not proof.is_definite))
        self.control.report(Kind.EMPTY)
        return True

    def solve(self) -> None:
        search, control = self.search, self.control
        failures, age, previous, gain = 0, 0, math.inf, math.inf
        inset = 0.0  # a step aims this far inside the bounds, to allow for its return to the rows
        for _ in range(MOST_STEPS):
            found, (at0, at1) = search.advance(self.lb + inset, self.ub - inset), search.at
            gamma, is_empty, age = found.multiplier, found.kind == Kind.EMPTY, age + 1
            if found.kind == Kind.CURVE or math.isnan(gamma):
                return
            old = search.combination.weights
            weights = (1.0, gamma)
            if is_empty or math.isinf(gamma):
                weights = 0.0, math.copysign(1, gamma)
            violation = max(at1.excess(self.ub), -at1.excess(self.lb), 0.0)
            is_feasible = at1.is_within(self.lb, self.ub)
            if is_feasible:
                control.evidence.offer(search.x, at0.value, gamma)
            control.count_iteration(at0.value, 0.0 if is_feasible else violation, gamma)

            merit = at0.value if weights[0] else violation
            earlier_gain, gain, previous = gain, abs(previous - merit), merit
            allowed = tolerated_gap(control, self.q0, merit) if weights[0] else SETTLED * violation
            noise = at0.allowance + self._cost(gamma) if weights[0] else at1.allowance
            has_settled = (
                gain <= SETTLED * allowed or SETTLED * earlier_gain <= gain <= SETTLED * noise
            )
            if has_settled and weights[0] == old[0] and (is_feasible or is_empty):
                if self._shows_minimum(gamma) if weights[0] else self._shows_empty(weights[1]):
                    return
                failures, age = failures + 1, 0
                if self.is_hidden:  # from an iteration too, which must not go on
                    control.give_up(Cause.ILL_CONDITIONED)
                if failures == MOST_FAILURES or self.is_hidden:
                    return
            elif has_settled and weights[0] and old[0] and self.lb < self.ub:
                inset = min(2 * (inset + violation), (self.ub - self.lb) / 2)
            elif max(noise, SETTLED * allowed) < gain < math.inf and self._is_held_back():
                self._lower_ridge(weights)
                age = 0
            elif weights != old and (
                weights[0] != old[0]
                or age >= STEPS_PER_FACTOR
                or abs(gamma - old[1]) > STALE * abs(old[1])
            ):
                search.factorise(weights)
                age = 0


def solve(request: Request) -> None:
    """If it fails, the cause stays that of the route before it, which may then go on."""
    control = request.control
    before = control.evidence.copy()
    # A factorisation is only ever an option.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, MemoryError):
        Run(request).solve()
    if control.evidence.kind != Kind.NOTHING:
        if not request.is_proved_by(control.evidence):
            control.adopt(before)
    elif before.cause == Cause.OBJECTIVE_SLOPES and before.x is not None:
        control.adopt(before)  # what it gained along that slope only cost x its digits
