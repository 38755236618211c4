"""Solves again with each matrix raised by its rounding errors, so that x cannot follow them.

gtrs_ext/_dense/lift.pxd says when that answer is preferred. A1 is lifted towards its bound, so
that the answer is feasible as the problem was posed.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from gtrs._model.assembly import form_of, plain_part
from gtrs._model.request import Prepared, Request, Subproblems
from gtrs._validation.numbers import Array
from gtrs_ext._core.evidence import Evidence
from gtrs_ext._core.kinds import Cause, Kind
from gtrs_ext._dense.lift import (
    is_improvement,
    is_slight,
    lift_diagonals,
    lift_share,
    may_follow_rounding,
    shows_rounding,
)
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.matrix import Explicit


class Lifted(NamedTuple):
    form: Form
    errors: Array  # a diagonal that bounds those of the matrix
    added: Array  # the sizes of what was added to the diagonal


def _weighed(weights: Array, x: Array) -> float:
    return float(weights @ x**2)


def _rounded_matrix(form: Form) -> Explicit | None:
    """The form's expanded matrix, if rounding may have changed the sign of an eigenvalue."""
    rest = plain_part(form)
    if rest is None or not isinstance(rest.A, Explicit) or rest.A.is_diagonal:
        return None
    return rest.A if shows_rounding(rest.A.arrays()[0], form.is_single) else None


def _lifted(form: Form, sign: int) -> Lifted:
    rest, A = plain_part(form), _rounded_matrix(form)
    if rest is None or A is None or not sign:
        return Lifted(form.in_double_precision(), *np.zeros((2, form.A.n)))
    errors, added = lift_diagonals(A, form.is_single)
    b = rest.b if rest.b.any() else None
    lifted = form_of([A, from_diagonal(sign * added)], form.squares, b, rest.c)
    return Lifted(lifted, errors, added)


def _solve_lifted(request: Request, plain: Evidence) -> Generator[Request, None, Evidence]:
    """Returns the evidence from the lifted problem if that is an improvement, and else `plain`."""
    problem, control = request.problem, request.control
    is_single = problem.q0.is_single or problem.q1.is_single
    side = math.isfinite(request.ub) - math.isfinite(request.lb)
    q0, q1 = _lifted(problem.q0, 1), _lifted(problem.q1, side)
    if not (q0.added.any() or q1.added.any()):
        return plain
    inner = control.nested(control.rtol, control.atol, control.observer)
    yield request.about(Prepared(q0.form, q1.form, problem.rows, is_reduced=True), inner)
    control.rejoin(inner)
    found = inner.evidence
    if plain.kind == Kind.NOTHING and found.x is not None:
        fun = found.fun - _weighed(q0.added, found.x)
        plain.offer(found.x, fun, found.multiplier, found.eq_multipliers)
    if found.kind != Kind.MINIMUM or found.x is None or not math.isfinite(found.multiplier):
        return plain
    weight = abs(found.multiplier)
    lift0, lift1 = _weighed(q0.added, found.x), weight * _weighed(q1.added, found.x)
    plain_lift, loss, rounding = math.inf, 0.0, 0.0
    if plain.kind == Kind.MINIMUM and plain.x is not None:
        plain_lift = _weighed(q0.added + weight * q1.added, plain.x)
        rounding = _weighed(q0.errors + weight * q1.errors, plain.x)
        loss = found.fun - lift0 - plain.fun
    # An optimum of 0 is all lift. After a stall, the gate holds that to the problem's own scale.
    is_hidden = is_slight(lift0 + lift1, found.fun - problem.q0.c, is_single)
    has_stalled = plain.kind == Kind.NOTHING and not is_single
    if not (
        is_improvement(plain_lift, lift0 + lift1, loss, rounding) and (is_hidden or has_stalled)
    ):
        return plain
    evidence = found.copy()
    evidence.forget_bound()
    evidence.replace(found.x, found.fun - lift0, found.multiplier, None, found.eq_multipliers)
    evidence.raise_bound(found.lower_bound - lift0 - lift1)
    evidence.qualify(lift=lift1, null_level=lift_share(is_single), is_definite=is_hidden)
    return evidence if request.is_proved_by(evidence) else plain


def may_help(request: Request) -> bool:
    """Whether a route has stalled on rounding, beside a matrix that shows some."""
    problem, cause = request.problem, request.control.evidence.cause
    if problem.is_reduced or cause not in (Cause.LONG_POINT, Cause.DEGENERATE):
        return False
    return any(_rounded_matrix(q) is not None for q in (problem.q0, problem.q1))


def solve_after_stall(request: Request) -> Subproblems:
    request.control.adopt((yield from _solve_lifted(request, request.control.evidence)))


def _in_double_precision(problem: Prepared) -> Prepared:
    forms = problem.q0.in_double_precision(), problem.q1.in_double_precision()
    return Prepared(*forms, problem.rows, is_reduced=True)


def _terms(form: Form, x: Array) -> float:
    """About those of q at x."""
    diagonal = form.A.diagonal_entries()
    sizes = form.A.norm if diagonal is None else abs(diagonal)
    return float((sizes * abs(x) + 2 * abs(form.b)) @ abs(x)) + abs(form.c)


def is_doubtful(request: Request, found: Evidence) -> bool:
    """Whether an answer for single-precision data as it stands may have followed its rounding."""
    q0, q1 = request.problem.q0, request.problem.q1
    if found.kind != Kind.MINIMUM or found.x is None:
        return found.kind != Kind.EMPTY
    bound = min(abs(request.lb), abs(request.ub))
    return may_follow_rounding(
        found.multiplier, _terms(q0, found.x), _terms(q1, found.x), abs(q1.c) + bound,
        q0.is_single and q0.A.lowest <= lift_share(True) * q0.A.norm, q1.is_single,
    )  # fmt: skip


def solve_single_precision(request: Request) -> Subproblems:
    """The data as it stands gives the answer, unless that may have followed its rounding."""
    control = request.control
    inner = control.nested(control.rtol, control.atol, control.observer)
    yield request.about(request.problem.keep(_in_double_precision), inner)
    control.rejoin(inner)
    found, route = inner.evidence, control.route
    needs_lift = not control.is_halted and is_doubtful(request, found)
    control.adopt(found)
    if needs_lift:
        control.adopt((yield from _solve_lifted(request, found)))
    if control.evidence is found:
        control.route = route
