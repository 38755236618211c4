"""Turns affine inequalities and the variables' attributes into `bounds`, `A_ub` and `b_ub`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gtrs._model.result import Result
from gtrs._validation.numbers import Array
from gtrs.cvxpy._atoms import flat
from gtrs.cvxpy._rows import Rows

BOUNDING_ATTRIBUTES = ("nonneg", "nonpos", "bounds")


def attribute_bounds(variables: list[Any]) -> tuple[Array, Array]:
    """The two ends for each real unknown."""
    lows, highs = [], []
    for variable in variables:
        attributes = variable.attributes
        ends = attributes.get("bounds") or (None, None)
        ends = (getattr(end, "value", end) for end in ends)  # an end may be a Parameter
        low, high = (
            flat(np.broadcast_to(missing if end is None else end, variable.shape))
            for end, missing in zip(ends, (-math.inf, math.inf), strict=True)
        )
        parts = 2 if variable.is_complex() and not variable.is_imag() else 1
        lows.append(np.maximum(low, 0 if attributes["nonneg"] else -math.inf).repeat(parts))
        highs.append(np.minimum(high, 0 if attributes["nonpos"] else math.inf).repeat(parts))
    return np.concatenate(lows), np.concatenate(highs)


class Polyhedron:
    """The box of the attributes, and rows (x, 1) <= 0. A row with one variable becomes a bound."""

    def __init__(self, box: tuple[Array, Array], blocks: list[Rows]) -> None:
        low, high = box
        self.arguments: dict[str, Any] = {}
        self.is_empty = False
        if blocks:
            G = Rows.stacked(blocks).tocsr()
            A, b = G[:, :-1], -G[:, -1:].toarray().ravel()
            self.is_empty, self.count = bool((b == -math.inf).any()), len(b)
            is_finite = np.isfinite(b)
            single = np.flatnonzero(is_finite & (np.diff(A.indptr) == 1))
            columns, factors = A.indices[A.indptr[single]], A.data[A.indptr[single]]
            ends, low, high = b[single] / factors, low.copy(), high.copy()
            np.maximum.at(low, columns[factors < 0], ends[factors < 0])
            np.minimum.at(high, columns[factors > 0], ends[factors > 0])
            # Ends that cross stay rows, for the solver to tell whether rounding accounts for it.
            is_bound = (low <= high)[columns]
            low, high = np.where(low <= high, (low, high), box)
            is_finite[single[is_bound]] = False
            self.rows = np.flatnonzero(is_finite)
            if len(self.rows):
                self.arguments = {"A_ub": A[self.rows], "b_ub": b[self.rows]}
            # The multiplier of a bound goes to the first row that sets it.
            sets = np.flatnonzero(ends == np.where(factors > 0, high[columns], low[columns]))
            sets = sets[is_bound[sets]]
            sets = sets[np.unique(2 * columns[sets] + (factors[sets] > 0), return_index=True)[1]]
            self.setters = single[sets], columns[sets], factors[sets]
        if np.isfinite(low).any() or np.isfinite(high).any():
            self.arguments["bounds"] = (low, high)

    def multipliers(self, result: Result) -> Array:
        """One for each of the rows that were given, of which there must be some."""
        values, (rows, columns, factors) = np.zeros(self.count), self.setters
        if result.ineq_multipliers is not None:
            values[self.rows] = result.ineq_multipliers
        if result.bound_multipliers is not None:
            values[rows] = np.maximum(result.bound_multipliers[columns] / factors, 0)
        return values
