"""Solves a pair of `LowRank` functions in the span of their rows, and one direction more.

Across that span both are multiples of |x|^2, so one direction there is as good as any other.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gtrs._model.result import STATUSES, Status
from gtrs._stages.claims import EPS, without_allowance
from gtrs._stages.exact.algebra import is_definite
from gtrs._stages.exact.low_rank import LowRank
from gtrs._stages.exact.row_bases import GramBasis, HouseholderBasis
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._dense.conclusion import MINIMISER, claim_minimiser
from gtrs_ext._dense.posed import Posed
from gtrs_ext._dispatch import Engines
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.forming import DENSE_WORK

# Work is counted in stored entries of a sparse product.
PRODUCTS = 100  # with the pair, that an iterative solve and its certificate are taken to need
ENGINE_WORK = 0.5  # of the dense engine, times the cube of its order
SET_UP_WORK = 2e6  # of the reduction, whatever its size
VECTOR_WORK = 20  # of an iteration, for each variable
SPARSE_FILL = 4  # sparse rows are made dense if that takes at most this many times the memory
INNER_SHARE = 1 / 4  # of the tolerated gap, for the reduced problem
TIGHT = 8 * EPS  # of its terms: a distance from the bound that is not worth mending


class ReducedPair(NamedTuple):
    q0: Form
    q1: Form
    engines: Engines


class RowSpace:
    """It keeps its bases and reduced problems. `prepare(q0, q1)` gives the engines for one."""

    def __init__(self, q0: Form, q1: Form, prepare: Callable[[Form, Form], Engines]) -> None:
        self.forms, self.prepare = (q0, q1), prepare
        self.functions = [f for f in map(LowRank.of, self.forms) if f is not None]
        self._gram: GramBasis | None = None
        self._reduced: dict[tuple[type, bool], ReducedPair] = {}

    def pays(self) -> bool:
        """Whether the pair has this form, and so few rows that it beats an iteration."""
        if len(self.functions) < 2:
            return False
        n, rows = self.forms[0].A.n, sum(b.shape[0] for f in self.functions for b in f.blocks())
        stored = sum(b.size for f in self.functions for b in f.blocks())
        work = DENSE_WORK * n * rows * rows / 2 + ENGINE_WORK * rows**3 + SET_UP_WORK
        is_affordable = 0 < 2 * rows <= n and rows * n <= SPARSE_FILL * stored + VECTOR_WORK * n
        return is_affordable and work <= PRODUCTS * (2 * stored + VECTOR_WORK * n)

    @cached_property
    def _blocks(self) -> list[Array]:
        blocks = [block for function in self.functions for block in function.blocks()]
        return [b if isinstance(b, np.ndarray) else b.toarray() for b in blocks]

    @cached_property
    def _householder(self) -> HouseholderBasis:
        return HouseholderBasis(self._blocks)

    @cached_property
    def _posed(self) -> list[Posed]:
        return [Posed(form) for form in self.forms]

    def solve(self, lb: float, ub: float, control: Control) -> bool:
        """Conclude `control`, or return False."""
        return self._solve_by_gram(lb, ub, control) or self._solve_orthogonally(lb, ub, control)

    def _solve_reduced(
        self, basis: GramBasis | HouseholderBasis, lb: float, ub: float, control: Control
    ) -> tuple[ReducedPair, Control]:
        outer0, outer1 = (function.outer_curvature() for function in self.functions)
        # The last direction is of use only if it can lower q0, or bring q1 to a bound.
        has_outer = outer0 < 0 or (outer1 > 0 and lb > -math.inf) or (outer1 < 0 and ub < math.inf)
        has_outer = has_outer or not basis.rows.size
        if (key := (type(basis), has_outer)) not in self._reduced:
            rows = np.c_[basis.rows, np.zeros(len(basis.rows))] if has_outer else basis.rows
            blocks = (np.ascontiguousarray(rows[part]) for part in basis.slices)
            q0, q1 = (function.reduced(blocks, rows.shape[1]) for function in self.functions)
            self._reduced[key] = ReducedPair(q0, q1, self.prepare(q0, q1))
        control.poll()
        run = Control(
            INNER_SHARE * control.rtol,
            INNER_SHARE * control.atol,
            time_limit=control.time_left,
            workers=control.workers,
        )
        self._reduced[key].engines.solve("dense", lb, ub, run)
        control.poll()
        return self._reduced[key], run

    def _solve_by_gram(self, lb: float, ub: float, control: Control) -> bool:
        """With z = L^-1 Ux, the basis's skew is an error in the term |x|^2 alone."""
        if not control.rtol:
            return False
        basis = self._gram = self._gram or GramBasis(self._blocks, control.workers)
        if basis.skew == math.inf:
            return False
        reduced, run = self._solve_reduced(basis, lb, ub, control)
        z, gamma, rank = run.best.x, run.best.multiplier, len(basis.rows)
        if z is None or STATUSES[run.status] != Status.OPTIMAL or not math.isfinite(gamma):
            return False
        x, products, square = basis.point(z, control.workers)
        images = (products[part] for part in basis.slices)
        at0, at1 = (function.along(x, square, images) for function in self.functions)

        f0, f1 = self.functions
        skew = max(basis.skew, 4 * abs(float(z @ z) / square - 1) if square else 0.0)
        error = skew * abs(f0.outer_curvature() + gamma * f1.outer_curvature())
        A = (reduced.q0.A.toarray() + gamma * reduced.q1.A.toarray())[:rank, :rank]
        if error and not is_definite(A - 2 * error * np.eye(rank)):
            return False
        error *= 2 * square
        for weight, function in ((1.0, f0), (abs(gamma), f1)):
            centres = [(abs(g.factor), g.y) for g in function.distances if g.y is not None]
            error += skew * weight * sum(factor * float(y @ y) for factor, y in centres)

        # Stretching x puts it on the bound without another pass over the rows.
        level = ub if gamma > 0 else lb if gamma < 0 else min(max(at1.value, lb), ub)
        stretch = 0.0
        if abs(at1.value - level) > TIGHT * at1.terms:
            stretch = (level - at1.value) / (2 * at1.slope) if at1.slope else math.inf
            if not abs(at1.curvature) * stretch * stretch <= TIGHT * at1.terms:
                return False
            x *= 1 + stretch
        fun = at0.value + stretch * (2 * at0.slope + stretch * at0.curvature)
        fun = max(fun, self.forms[0].least)
        gap = run.best.fun - run.best.lower_bound + abs(fun - run.best.fun) + error
        return math.isfinite(fun) and claim_minimiser(
            control, self.forms[0], x, fun, gamma, gap, 0.0, MINIMISER
        )

    def _solve_orthogonally(self, lb: float, ub: float, control: Control) -> bool:
        if not (basis := self._householder).is_faithful:
            return False
        _, run = self._solve_reduced(basis, lb, ub, control)
        status, z, gamma = STATUSES[run.status], run.best.x, run.best.multiplier
        if status == Status.INFEASIBLE:
            control.conclude_in_one_step(run.status, run.message)
            return True
        if z is None:
            return False
        q0, q1 = self._posed
        at1 = q1.at(basis.point(z))
        if not at1.is_within(lb, ub):  # the basis is orthonormal only to some roundings
            violation = max(at1.excess(ub), 0.0) + min(at1.excess(lb), 0.0)
            at1 = q1.at(at1.x - violation / (2 * at1.gradient @ at1.gradient) * at1.gradient)
        if not at1.is_within(lb, ub):
            return False
        at0 = q0.at(at1.x)
        if status == Status.UNBOUNDED:
            ray = None if run.best.direction is None else basis.point(run.best.direction)
            control.best.replace(at0.x, at0.value, math.nan, ray)
            control.conclude_in_one_step(run.status, run.message)
            return True
        gap = run.best.fun - run.best.lower_bound + abs(at0.value - run.best.fun)
        message = without_allowance(run.message)
        return status == Status.OPTIMAL and claim_minimiser(
            control, self.forms[0], at0.x, at0.value, gamma, gap, at0.allowance, message
        )
