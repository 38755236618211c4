"""Takes out the null space that A0 and A1 share, on which both functions are linear."""

from __future__ import annotations

import math

import numpy as np

from gtrs._engines.least_squares.algebra import column_lengths, nonzero
from gtrs._engines.least_squares.function import Stacked
from gtrs._engines.least_squares.null_split import split_null
from gtrs._engines.least_squares.outcome import SLOPING, UNDECIDED, Outcome, falling, minimum
from gtrs._engines.least_squares.search import Constraint, Search
from gtrs._engines.least_squares.unconstrained import SLOPE_LEVEL, Descent, is_sure, minimise
from gtrs._engines.least_squares.whitening import Subspace
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._core.kinds import Kind


def _linear_term(q: Stacked) -> tuple[Array, float]:
    """What can slope along a null vector, and the length of the y that went into it."""
    if not q.has_signed_squares:
        return q.b, 0.0
    at = q.at(np.zeros(q.n))
    return at.gradient, at.misfit


class SharedNull:
    """`null` is that space. `curved` complements it, and is orthogonal to it where that is safe."""

    def __init__(self, q0: Stacked, q1: Stacked) -> None:
        self.q0, self.q1, eye = q0, q1, np.eye(q0.n)
        q0.take_units(q1)
        q1.take_units(q0)
        self.whole = Subspace(eye, eye)
        self.curved, self.null = self.whole, Subspace(eye[:, :0], eye[:, :0])
        self.slopes, self.rounding = np.zeros((2, 2, 0))  # of each function, along `null`
        if any(q.sign and q.posed.rest_sizes.all() for q in (q0, q1)):
            return
        if (split := split_null(q0, q1)) is None:
            raise np.linalg.LinAlgError("no weight resolves both functions")
        self.null, self.curved, rank, self.lengths = split
        sizes = nonzero(self.lengths)

        # If b = S'u, then an error in the rows S makes a slope of u'St along t.
        b, misfits = map(np.array, zip(_linear_term(q0), _linear_term(q1), strict=True))
        u = column_lengths((b / sizes @ rank.whitening).T)
        reach = column_lengths(self.lengths[:, None] * self.null.basis)
        self.rounding = SLOPE_LEVEL * (abs(b) @ abs(self.null.basis) + np.outer(u, reach))
        lengths = np.array([self.null.lengths(q.lengths) for q in (q0, q1)])
        self.rounding += SLOPE_LEVEL * misfits[:, None] * lengths
        slopes = b @ self.null.basis
        self.slopes = slopes * (abs(slopes) > self.rounding).any(axis=1, keepdims=True)

    def solve(self, lb: float, ub: float, control: Control, guess: float) -> Outcome:
        constraint = Constraint(self.q1, lb, ub)
        outcome = self._solve(constraint, control, guess)
        if outcome.kind == Kind.EMPTY and self.null.dimension and self.q1.b.any():
            # A slope along `null` that was taken for none has a say.
            everywhere = Search(self.q0, constraint, np.zeros(self.q0.n), self.whole, control)
            if (again := everywhere.try_extremes()) is None or again.kind != Kind.EMPTY:
                return SLOPING
        return outcome._replace(rests_on_rank=True) if self.null.dimension else outcome

    def _solve(self, constraint: Constraint, control: Control, guess: float) -> Outcome:
        search = Search(self.q0, constraint, np.zeros(self.q0.n), self.curved, control)
        if self.null.dimension and (outcome := self._unconstrained(constraint)):
            return outcome
        if not self.slopes.any():
            return search.run(guess)
        (slopes0, slopes1), (rounding0, rounding1) = self.slopes, self.rounding
        if not slopes1.any():
            ray = self._descent(slopes0, rounding0, self.null.basis, 0.0)
            return UNDECIDED if ray is None else search.prove_unbounded(None, ray)

        # Along `lever` q1 takes any value, which fixes the multiplier. The rest must then be level.
        j = np.argmax(np.nan_to_num(abs(slopes1) / rounding1))
        if not is_sure(slopes1[j], rounding1[j], [(1.0, self.q1)]) and not self.q1.is_coarse:
            return UNDECIDED
        gamma = float(-slopes0[j] / slopes1[j]) if abs(slopes0[j]) > rounding0[j] else 0.0
        shares = slopes1 / slopes1[j]
        level = self.null.basis - np.outer(self.null.basis[:, j], shares)
        lever = self.null.basis[:, [j]] / slopes1[j]
        level_space = Subspace(np.delete(level, j, axis=1), abs(np.delete(level, j, axis=1)))
        lever = level_space.shortened(lever, self.lengths)[:, 0]
        rounding = rounding0 + abs(gamma) * rounding1
        rounding, slopes = rounding + abs(shares) * rounding[j], slopes0 + gamma * slopes1
        feasible = self._levered(search.origin, lever, constraint, 0.0)
        if (abs(slopes) > rounding).any():
            ray = self._descent(slopes, rounding, level, gamma)
            return UNDECIDED if ray is None else falling(feasible, ray)
        if gamma and math.isinf(constraint.bound(gamma)):
            is_certain = is_sure(slopes0[j], rounding0[j], [(1.0, self.q0)])
            return falling(feasible, np.sign(gamma) * lever) if is_certain else UNDECIDED
        return self._minimise_lagrangian(search, gamma, lever, feasible)

    def _unconstrained(self, constraint: Constraint) -> Outcome | None:
        """The shortest minimiser of q0, if it is feasible. `curved` may not contain it."""
        least = minimise([(1.0, self.q0)], np.zeros(self.q0.n), self.whole)
        if isinstance(least, Descent) or not constraint.holds_exactly(least.x):
            return None
        return minimum(least.x, 0.0, least.loss)

    def _descent(self, slopes: Array, rounding: Array, basis: Array, gamma: float) -> Array | None:
        """The steepest column among those along which the Lagrangian surely falls, if any."""
        function = [(1.0, self.q0), (gamma, self.q1)]
        for j in np.argsort(-abs(slopes) / nonzero(column_lengths(basis))):
            if abs(slopes[j]) > rounding[j] and is_sure(slopes[j], rounding[j], function):
                return np.asarray(-np.sign(slopes[j]) * basis[:, j])
        return None

    def _levered(self, x: Array, lever: Array, constraint: Constraint, gamma: float) -> Array:
        """x moved to the bound of gamma, or for 0, to the nearest feasible value of q1."""
        lb, ub = (constraint.bound(gamma),) * 2 if gamma else (constraint.lb, constraint.ub)
        for _ in range(2):  # the lever's slope is 1 only to within rounding
            at = self.q1.at(x)
            x = x - (max(at.excess(ub), 0.0) + min(at.excess(lb), 0.0)) / 2 * lever
        return x

    def _minimise_lagrangian(
        self, search: Search, gamma: float, lever: Array, feasible: Array
    ) -> Outcome:
        lagrangian = [(1.0, self.q0), (gamma, self.q1)][: 1 + bool(gamma)]
        least = minimise(lagrangian, search.origin, self.curved)
        if isinstance(least, Descent):
            if not least.is_certain:
                return UNDECIDED
            return self._unbounded_along(least.direction, lever, search, feasible)
        x = self._levered(least.x, lever, search.constraint, gamma)
        if not gamma and least.flat.dimension:
            assert isinstance(least.flat, Subspace)
            space = least.flat.joined(Subspace(lever[:, None], abs(lever[:, None])))
            shorter = search.shortest(least.x, space).x
            x = x if shorter is None else shorter
        gap = self.q0.at(x).above(self.q0.at(least.x)) + least.loss
        if gamma:
            gap -= gamma * self.q1.at(least.x).excess(search.constraint.bound(gamma))
        return minimum(x, gamma, gap)

    def _unbounded_along(
        self, direction: Array, lever: Array, search: Search, feasible: Array
    ) -> Outcome:
        """The Lagrangian falls along a direction, and the lever keeps q1 where it is."""
        direction = np.ascontiguousarray(direction)
        if self.q1.at(direction, homogeneous=True).value == 0:
            slope = self.q1.at(feasible).gradient @ direction
            return falling(feasible, direction - slope * lever)
        return falling(feasible, direction if search.is_ray(direction) else None)
