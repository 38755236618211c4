"""The problem with all its constraints, and a point with its multipliers."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gtrs._inequalities.function import Function
from gtrs._validation.equalities import Equalities
from gtrs._validation.inequalities import Inequalities
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._gate.gate import ROUNDING

DENSE_ENTRIES = 2**14  # up to this many, rows are held as an array even if they came as sparse


class Iterate(NamedTuple):
    """A point, the multiplier of q1, and `y`: those of the bounds and then those of the rows.

    Each multiplier is positive at the upper end of its constraint, and negative at the lower.
    """

    x: Array
    gamma: float
    y: Array


class Polyhedron:
    """low <= (x, Cx) <= high. The n bounds and the m rows are numbered together, in that order."""

    def __init__(self, C: Any, low: Array, high: Array) -> None:
        self.m, self.n = C.shape
        self.C = C.toarray() if is_sparse(C) and self.m * self.n <= DENSE_ENTRIES else C
        self.low, self.high = low, high
        self.box = low[: self.n], high[: self.n]

    @classmethod
    def of(cls, given: Inequalities, equalities: Equalities | None) -> Polyhedron:
        """The rows of A_ub come before those of A_eq."""
        C, b = (given.A, given.b[:0]) if equalities is None else equalities
        low = np.concatenate([given.low, np.full(len(given.b), -math.inf), b])
        high = np.concatenate([given.high, given.b, b])
        return cls(C if equalities is None else stacked(given.A, C), low, high)

    @cached_property
    def magnitudes(self) -> Any:
        return abs(self.C)

    @cached_property
    def transposed(self) -> Any:
        return self.C.T

    def apply(self, x: Array) -> Array:
        return np.concatenate([x, self.C @ x]) if self.m else x

    def adjoint(self, y: Array) -> Array:
        return y[: self.n] + self.transposed @ y[self.n :] if self.m else y

    def adjoint_terms(self, y: Array) -> Array:
        """The size of the terms that `adjoint` adds up."""
        return abs(y[: self.n]) + abs(y[self.n :]) @ self.magnitudes if self.m else abs(y)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.box[0]), self.box[1])

    def ends(self, y: Array) -> Array:
        """The end of each constraint that its multiplier belongs to, and 0 without one."""
        return np.where(y > 0, self.high, np.where(y < 0, self.low, 0.0))

    def admissible(self, y: Array) -> Array:
        """Without the multipliers that belong to an infinite end."""
        return np.where(np.isfinite(self.ends(y)), y, 0.0)

    def row_allowances(self, x: Array) -> Array:
        """What rounding can do to each row's Cx - b. Every row has a finite upper end."""
        return np.asarray(ROUNDING * (self.magnitudes @ abs(x) + abs(self.high[self.n :])))

    def violated(self, x: Array) -> Array:
        """1 or -1 for each upper or lower end that x misses, a row's by more than its allowance."""
        values = self.apply(x)
        slack = np.concatenate([np.zeros(self.n), self.row_allowances(x)]) if self.m else 0.0
        return np.asarray((values - self.high > slack) * 1 - ~(self.low - values <= slack))

    def equalities(self, face: Array) -> Equalities | None:
        """The constraints at the ends that the signs of `face` give; None if there are none."""
        chosen = face.nonzero()[0]
        if not len(chosen):
            return None
        fixed, rows = chosen[chosen < self.n], chosen[chosen >= self.n] - self.n
        selection: Any
        if len(fixed) * self.n <= DENSE_ENTRIES:
            selection = (fixed[:, None] == np.arange(self.n)).astype(float)
        else:
            selection = sp.eye_array(self.n, format="csr")[fixed]
        return Equalities(stacked(selection, self.C[rows]), self.ends(face)[chosen])

    def cone(self) -> Polyhedron:
        """The directions in which one can go on for ever."""
        low, high = (np.where(np.isfinite(end), 0.0, end) for end in (self.low, self.high))
        return Polyhedron(self.C, low, high)

    def with_rows(self, rows: Any, low: Any, high: Any) -> Polyhedron:
        C = stacked(self.C, rows)
        return Polyhedron(C, np.append(self.low, low), np.append(self.high, high))

    @cached_property
    def plane(self) -> Equalities | None:
        """The constraints whose two ends are equal."""
        return self.equalities(self.low == self.high)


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
        """For an x in the box: whether the rows and q1 hold, to within their allowances."""
        if self.sides.m and self.sides.violated(x).any():
            return False
        value = self.q1.at(x)[0]
        excess = max(value - self.ub, self.lb - value)
        return excess <= 0 or excess <= self.q1.allowance(x) < math.inf
