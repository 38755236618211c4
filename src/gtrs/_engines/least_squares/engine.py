"""The routes for small problems that are judged on the form that was posed."""

from __future__ import annotations

import math

import numpy as np

from gtrs._engines.least_squares.algebra import NULL_LEVEL
from gtrs._engines.least_squares.axes import Axes
from gtrs._engines.least_squares.expansion import is_singular_when_expanded
from gtrs._engines.least_squares.function import Stacked
from gtrs._engines.least_squares.operators import posed, posed_like
from gtrs._engines.least_squares.outcome import UNDECIDED, Outcome
from gtrs._engines.least_squares.search import Constraint, Search
from gtrs._engines.least_squares.shared_null import SharedNull
from gtrs._engines.room import may_hand_over, require_dense_room
from gtrs._model.request import Prepared, Request
from gtrs_ext._core.control import Control
from gtrs_ext._core.kinds import Cause, Kind
from gtrs_ext._dense.exact_fit import try_exact_fit
from gtrs_ext._dense.run import HAND_OVER_SIZE, LARGEST_DENSE_SIZE
from gtrs_ext._dense.seminormal import solve_expanded
from gtrs_ext._gate.gate import LOOSE_GAP_SHARE, present_fall, present_minimum
from gtrs_ext._gate.posed import Posed

LEAST_SQUARE = 2.0**-960  # under it, the square of an entry has lost digits to underflow


def needs_posed_form(problem: Prepared) -> bool:
    """Whether expanding it loses digits, or its operators are noisy."""
    q0, q1 = problem.q0, problem.q1
    return bool(q0.squares or q1.squares) or q0.A.coarseness > 1 or q1.A.coarseness > 1


def fits(request: Request) -> bool:
    """Only a row space lets a problem into this plan that is too large to write out."""
    A0, A1 = request.problem.q0.A, request.problem.q1.A
    return A0.n <= LARGEST_DENSE_SIZE or (A0.is_diagonal and A1.is_diagonal)


def takes_over(request: Request) -> bool:
    return may_hand_over(request) and needs_posed_form(request.problem)


def is_wide_fit(request: Request) -> bool:
    q0 = request.problem.q0
    return len(q0.squares) == 1 and q0.squares[0].M.rows < q0.A.n and fits(request)


class _WrittenOut:
    """Writing out an operator heeds the limits of a run, and so waits for one."""

    def __init__(self, problem: Prepared) -> None:
        require_dense_room(problem)
        self.pair: tuple[Posed, Posed] | None = None


def written_out(request: Request) -> tuple[Posed, Posed]:
    """Both functions, with entries to read."""
    problem, control = request.problem, request.control
    first, kept = problem.first or problem, problem.share(_WrittenOut)
    if kept.pair is None:
        kept.pair = posed(first.q0, control), posed(first.q1, control)
    q0, q1 = kept.pair
    return (
        q0 if problem.q0 is first.q0 else posed_like(q0, problem.q0, control),
        q1 if problem.q1 is first.q1 else posed_like(q1, problem.q1, control),
    )


def solve_exact_fit(request: Request) -> None:
    try_exact_fit(*written_out(request), request.lb, request.ub, request.control)


def solve_seminormal(request: Request) -> None:
    pair = written_out(request)
    with np.errstate(all="ignore"):
        if is_singular_when_expanded(*pair):
            return
    request.guess = solve_expanded(*pair, request.lb, request.ub, request.control)


def solve(request: Request) -> None:
    """Recentre and whiten."""
    problem, control = request.problem, request.control
    q0, q1 = (
        Stacked(q, form.A.coarseness, control.poll)
        for q, form in zip(written_out(request), (problem.q0, problem.q1), strict=True)
    )
    constraint = Constraint(q1, request.lb, request.ub)
    with np.errstate(all="ignore"):
        try:
            outcome = _search(q0, constraint, request)
        except np.linalg.LinAlgError:  # as when a product overflows, or no rank is clear
            outcome = UNDECIDED
        _report(outcome, q0, constraint, control)


def _underflows(q: Posed) -> bool:
    for gram, weights in zip(q.form.squares, q.weights, strict=True):
        used = np.ones(gram.M.rows) if weights is None else 1.0 * (weights > 0)
        if gram.factor and ((used @ abs(gram.M.source) > 0) & (q.sizes < LEAST_SQUARE)).any():
            return True
    return False


def _search(q0: Stacked, constraint: Constraint, request: Request) -> Outcome:
    q1, n, control = constraint.q, q0.n, request.control
    if request.problem.q0.A.is_diagonal and request.problem.q1.A.is_diagonal:
        if not (_underflows(q0.posed) or _underflows(q1.posed)):
            return Search(q0, constraint, np.zeros(n), Axes(n, np.arange(n)), control).run(1.0)
        if n > HAND_OVER_SIZE:
            return Outcome(Kind.NOTHING, cause=Cause.SQUARES_UNDERFLOW)
    return SharedNull(q0, q1).solve(constraint.lb, constraint.ub, control, request.guess)


def _report(outcome: Outcome, q0: Stacked, constraint: Constraint, control: Control) -> None:
    """Hand the outcome over as evidence, with what the operators' noise does to its bound."""
    kind, x, gamma, (q1, lb, ub) = outcome.kind, outcome.x, outcome.multiplier, constraint
    evidence, cause = control.evidence, outcome.cause
    if cause == Cause.DEGENERATE and (q0.is_coarse or q1.is_coarse):
        cause = Cause.NOISY_OPERATOR
    control.give_up(cause, True)  # the cause stands if the gate refuses what follows
    if kind == Kind.EMPTY:
        evidence.show_empty(outcome.witness, gamma, outcome.margin)
        evidence.qualify(null_level=NULL_LEVEL * outcome.rests_on_rank)
        control.report(kind)
    if x is None:
        return
    at0, at1 = q0.at(x), q1.at(x)
    if not (at1.is_within(lb, ub) and math.isfinite(at0.value + at0.allowance)):
        return
    if kind == Kind.NOTHING:
        evidence.offer(x, at0.value, gamma)
    elif kind == Kind.CURVE:
        present_fall(control, at0, at1, lb, ub, outcome.direction)
    else:
        noise = abs(gamma) * at1.noise if math.isfinite(gamma) else 0.0
        gap = max(outcome.gap, 0.0) + at0.noise + noise
        gap = max(gap, at0.allowance) if outcome.rests_on_rank else gap
        present_minimum(control, at0, at1, lb, ub, gamma, gap, noise)
        largest = max(q0.form.A.norm / q0.n, abs(q0.form.b).max(), abs(q0.form.c))
        evidence.qualify(
            loose_gap=LOOSE_GAP_SHARE * largest,
            null_level=NULL_LEVEL * outcome.rests_on_rank,
            is_definite=q0.sign > 0 and q1.sign * gamma >= 0 and bool(q1.sign or not gamma),
        )
        evidence.add_other(outcome.other_x)
        control.report(kind)
