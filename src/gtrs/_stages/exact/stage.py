"""The methods that `Engines` may call on for one pair of functions, with what they keep."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from gtrs._model.result import STATUSES, Status
from gtrs._stages.claims import is_attained
from gtrs._stages.exact.axes import Axes
from gtrs._stages.exact.banded import Banded, is_convex_and_sparse
from gtrs._stages.exact.diagonalised import Diagonalised
from gtrs._stages.exact.function import Stacked
from gtrs._stages.exact.operators import posed
from gtrs._stages.exact.row_space import RowSpace
from gtrs._stages.exact.search import Constraint, Search
from gtrs._stages.exact.shared_null import SharedNull
from gtrs._stages.exact.verdict import UNDECIDED, Verdict
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._dense.conclusion import LOOSE_GAP_SHARE, claim_minimiser
from gtrs_ext._dense.exact_fit import try_exact_fit
from gtrs_ext._dense.posed import Posed
from gtrs_ext._dense.seminormal import solve_expanded
from gtrs_ext._dispatch import Engines
from gtrs_ext._matrix.form import Form

LOST = 2.0**-7  # of a value: an allowance that leaves too little of it to claim anything
LEAST_SQUARE = 2.0**-960  # under it, the square of an entry has lost digits to underflow
LARGEST_RESCALED_SIZE = 2000  # of a diagonal problem that is made dense because of that
UNDERFLOW = Verdict(Status.STALLED, "The squares of some entries of M underflow: rescale x.")
NOISE = "The noise in an operator's products hides the answer."


def _underflows(q: Posed) -> bool:
    for gram, weights in zip(q.form.squares, q.weights, strict=True):
        used = np.ones(gram.M.rows) if weights is None else 1.0 * (weights > 0)
        if gram.factor and ((used @ abs(gram.M.source) > 0) & (q.sizes < LEAST_SQUARE)).any():
            return True
    return False


class Exact:
    """Each method that solves may raise `Halt`, once it has concluded the Control."""

    def __init__(self, q0: Form, q1: Form) -> None:
        self.forms = q0, q1
        self._posed: tuple[Posed, Posed] | None = None
        self._diagonalised: Diagonalised | None = None

    @cached_property
    def _row_space(self) -> RowSpace:
        return RowSpace(*self.forms, lambda q0, q1: Engines(q0, q1, Exact))

    def has_few_rows(self) -> bool:
        """Whether `solve_in_row_space` applies, and pays."""
        return self._row_space.pays()

    def solve_in_row_space(self, lb: float, ub: float, control: Control) -> bool:
        """Returns whether it has concluded."""
        with np.errstate(all="ignore"):
            return self._row_space.solve(lb, ub, control)

    def may_be_banded(self) -> bool:
        """Whether `solve_banded` takes such terms. Their band may still be too wide."""
        return all(map(is_convex_and_sparse, self.forms))

    @cached_property
    def _banded(self) -> Banded | None:
        banded = Banded(*self.forms) if self.may_be_banded() else None
        return banded if banded is not None and banded.fits else None

    def solve_banded(self, lb: float, ub: float, control: Control) -> bool:
        """Returns whether it has concluded."""
        with np.errstate(all="ignore"):
            return self._banded is not None and self._banded.solve(lb, ub, control)

    def _written_out(self, control: Control) -> tuple[Posed, Posed]:
        if self._posed is None:
            self._posed = posed(self.forms[0], control), posed(self.forms[1], control)
        return self._posed

    def solve_diagonalised(self, lb: float, ub: float, control: Control, multiplier: float) -> bool:
        """Returns whether it has concluded. `multiplier` is that of an earlier solve."""
        with np.errstate(all="ignore"):
            if self._diagonalised is None:
                try:
                    self._diagonalised = Diagonalised(*self._written_out(control), multiplier)
                except np.linalg.LinAlgError:
                    return False
            if not self._diagonalised.solve(lb, ub, control):
                self._diagonalised = None
        return self._diagonalised is not None

    def solve(self, lb: float, ub: float, control: Control) -> None:
        """By the expanded forms if they are good enough, and else by recentring and whitening."""
        pair = self._written_out(control)
        if try_exact_fit(*pair, lb, ub, control):
            return
        # An iteration that has stalled has shown that they are not, and has a guess of its own.
        guess = control.best.multiplier if control.nit else solve_expanded(*pair, lb, ub, control)
        if not control.running:
            return
        q0, q1 = (
            Stacked(q, form.A.coarseness, control.poll)
            for q, form in zip(pair, self.forms, strict=True)
        )
        with np.errstate(all="ignore"):
            try:
                verdict = self._search(q0, Constraint(q1, lb, ub), control, guess)
            except np.linalg.LinAlgError:  # as when a product overflows, or no rank is clear
                verdict = UNDECIDED
            _conclude(verdict, q0, Constraint(q1, lb, ub), control)

    def _search(
        self, q0: Stacked, constraint: Constraint, control: Control, guess: float
    ) -> Verdict:
        q1, n = constraint.q, q0.n
        if all(form.A.is_diagonal for form in self.forms):
            if not (_underflows(q0.posed) or _underflows(q1.posed)):
                return Search(q0, constraint, np.zeros(n), Axes(n, np.arange(n)), control).run(1.0)
            if n > LARGEST_RESCALED_SIZE:
                return UNDERFLOW
        return SharedNull(q0, q1).solve(constraint.lb, constraint.ub, control, guess)


def _is_lost(q: Stacked, x: Array, bound: float) -> bool:
    """Whether x is so long that the rounding of squares that cancel rivals q's value and data."""
    if not q.has_signed_squares:
        return False
    at, origin = q.at(x), q.at(np.zeros(q.n))
    data = origin.misfit * origin.misfit + abs(origin.value) + bound
    return data > 0 and at.allowance > LOST * (data + abs(at.value))


def _conclude(verdict: Verdict, q0: Stacked, constraint: Constraint, control: Control) -> None:
    """Make the verdict's claim if its point bears it out, and else stall."""
    status, message, x, gamma, gap, direction, rests_on_rank = verdict
    at0 = q0.at(x) if x is not None and constraint.holds(x) else None
    if at0 is not None and not math.isfinite(at0.value + at0.allowance):
        at0 = None
    nearer = min(abs(constraint.lb), abs(constraint.ub))
    if at0 is not None and (_is_lost(q0, at0.x, 0.0) or _is_lost(constraint.q, at0.x, nearer)):
        at0 = None
    if status == Status.OPTIMAL and at0 is not None:
        magnified = abs(gamma) * constraint.q.at(at0.x).noise if math.isfinite(gamma) else 0.0
        allowance = at0.allowance + magnified
        if not is_attained(message):
            largest = max(q0.form.A.norm / q0.n, abs(q0.form.b).max(), abs(q0.form.c))
            allowance = max(allowance, LOOSE_GAP_SHARE * largest)
        gap = max(gap, 0.0) + at0.noise + magnified
        gap = max(gap, at0.allowance) if rests_on_rank else gap
        if claim_minimiser(control, q0.form, at0.x, at0.value, gamma, gap, allowance, message):
            return
    if status == Status.UNBOUNDED and at0 is not None:
        control.best.replace(at0.x, at0.value, math.nan, direction)
    elif status != Status.INFEASIBLE:
        if at0 is not None:
            control.best.offer(at0.x, at0.value, gamma)
        control.best.raise_bound(q0.form.least)
        if status != Status.STALLED or message == UNDECIDED.message:
            is_noisy = q0.is_coarse or constraint.q.is_coarse
            status, message = Status.STALLED, NOISE if is_noisy else UNDECIDED.message
    control.conclude_in_one_step(STATUSES.index(status), message)
