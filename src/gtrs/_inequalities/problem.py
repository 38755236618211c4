"""The problem with all its constraints, and a point with its multipliers."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gtrs._inequalities.function import Function, linear_form
from gtrs._validation.equalities import Equalities
from gtrs._validation.inequalities import Inequalities
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._gate.loops import Sides

DENSE_ENTRIES = 2**14  # up to this many, rows are held as an array even if they came as sparse


class Iterate(NamedTuple):
    """A point, the multiplier of q1, and `y`: those of the bounds and then those of the rows.

    Each multiplier is positive at the upper end of its constraint, and negative at the lower.
    """

    x: Array
    gamma: float
    y: Array


class Polyhedron(Sides):
    """The sides as the gate reads them, and the problems that are made of them."""

    def __init__(self, C: Any, low: Array, high: Array) -> None:
        is_small = C.shape[0] * C.shape[1] <= DENSE_ENTRIES
        super().__init__(C.toarray() if is_small and is_sparse(C) else C, low, high)
        self.box = low[: self.n], high[: self.n]

    @classmethod
    def of(cls, given: Inequalities, equalities: Equalities | None) -> Polyhedron:
        """The rows of A_ub come before those of A_eq."""
        if equalities is None and not len(given.b):
            return cls(given.A, given.low, given.high)
        C, b = (given.A, given.b[:0]) if equalities is None else equalities
        low = np.concatenate([given.low, np.full(len(given.b), -math.inf), b])
        high = np.concatenate([given.high, given.b, b])
        return cls(C if equalities is None else stacked(given.A, C), low, high)

    def admissible(self, y: Array) -> Array:
        """y without the multipliers that belong to an infinite end."""
        return np.where(np.isfinite(self.ends(y)), y, 0.0)

    def with_rows(self, rows: Any, low: Any, high: Any) -> Polyhedron:
        C = stacked(self.C, rows)
        return Polyhedron(C, np.append(self.low, low), np.append(self.high, high))

    @cached_property
    def plane(self) -> Equalities | None:
        """The constraints whose two ends are equal; None if there are none."""
        chosen = (self.low == self.high).nonzero()[0]
        if not len(chosen):
            return None
        fixed, rows = chosen[chosen < self.n], chosen[chosen >= self.n] - self.n
        selection: Any
        if len(fixed) * self.n <= DENSE_ENTRIES:
            selection = (fixed[:, None] == np.arange(self.n)).astype(float)
        else:
            selection = sp.eye_array(self.n, format="csr")[fixed]
        return Equalities(stacked(selection, self.C[rows]), self.high[chosen])


def stacked(top: Any, bottom: Any) -> Any:
    """The rows of both: an array if both are arrays, and else a CSR array."""
    if not (top.shape[0] and bottom.shape[0]):
        return top if top.shape[0] else bottom
    if is_sparse(top) or is_sparse(bottom):
        return sp.vstack([sp.csr_array(top), sp.csr_array(bottom)], format="csr")
    return np.vstack([top, bottom])


class Problem(NamedTuple):
    """min q0(x) subject to lb <= q1(x) <= ub, for x in the polyhedron."""

    q0: Function
    q1: Function
    lb: float
    ub: float
    sides: Polyhedron

    @classmethod
    def of(cls, objective: Function, sides: Polyhedron) -> Problem:
        """With no quadratic constraint."""
        nothing = Function(linear_form(np.zeros(sides.n)))
        return cls(objective, nothing, -math.inf, math.inf, sides)

    @property
    def limits_q1(self) -> bool:
        return self.lb > -math.inf or self.ub < math.inf

    @property
    def is_plainly_convex(self) -> bool:
        """Whether the structure of the matrices shows it, with no computation."""
        A0, A1 = self.q0.A, self.q1.A
        return (
            A0.lowest >= 0
            and (self.ub == math.inf or A1.lowest >= 0)
            and (self.lb == -math.inf or A1.highest <= 0)
        )

    def level(self, gamma: float) -> float:
        """The bound on q1 that gamma belongs to."""
        return self.ub if gamma > 0 else self.lb if gamma < 0 else 0.0

    def origin(self) -> Iterate:
        """The point of the box that is nearest to 0, with no multipliers."""
        return self.start(self.sides.clip(np.zeros(self.sides.n)))

    def start(self, x: Array, gamma: float = 0.0) -> Iterate:
        return Iterate(x, gamma, np.zeros(len(self.sides.low)))

    def is_feasible(self, x: Array) -> bool:
        """Whether the bounds hold, and the rows and q1 to within their allowances."""
        if not self.sides.contains(x):
            return False
        value = self.q1.at(x)[0]
        excess = max(value - self.ub, self.lb - value)
        return excess <= 0 or excess <= self.q1.allowance(x) < math.inf
