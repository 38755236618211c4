"""Bounds the lowest curvature of C - N where forming the squares in C would hide several.

C is q0's convex matrix and N is -gamma A1, each with the ridge. C - N is semidefinite on the rows
if T = C^-1 N has no eigenvalue over 1 there. The search knows the one near 1, and the power method
bounds the others from a random start: J. Dixon, SIAM J. Numer. Anal. 20 (1983).
"""

from __future__ import annotations

import math

from gtrs._engines.augmented.search import Search
from gtrs._validation.numbers import Array
from gtrs_ext._matrix.pencil import Pencil

MOST_POWERS = 60
SEPARATED = 0.9  # what the other eigenvalues must lie under, with room for the errors of a solve
SOLVE_ERROR = 2.0**-6  # of a solve: the most that refinement may have to correct


class _Operator:
    """Vectors come with their products by C and N. The search must hold the factor of C."""

    def __init__(self, search: Search, gamma: float) -> None:
        self.search, self.gamma = search, gamma
        self.ridge = search.combination.ridge / search.combination.units**2

    def images(self, v: Array) -> tuple[Array, Array]:
        at0, at1 = self.search.values(v, True)
        return at0.gradient + self.ridge * v, self.ridge * v - self.gamma * at1.gradient

    def solve(self, g: Array) -> Array:
        """NaN if the factor is too inaccurate."""
        search = self.search
        v = search.on_rows(search.factor.solve(g)[0], True)
        left = g - self.images(v)[0]
        more = search.on_rows(search.factor.solve(left)[0], True)
        is_accurate = more @ self.images(more)[0] <= SOLVE_ERROR**2 * (g @ v)
        return (v + more) * (1.0 if is_accurate else math.nan)


def excess_curvature(search: Search, gamma: float) -> float:
    """An e for which C - N + eC is semidefinite on the rows; inf if none is proved."""
    T, control, forms = _Operator(search, gamma), search.control, [q.form for q in search.posed]
    v = search.on_rows(search.lowest, True)
    Cv, Nv = T.images(v)
    if not (square := float(v @ Cv)) > 0:
        return math.inf

    def deflated(g: Array) -> tuple[Array, float]:
        """N u and |u|_C for the part u of C^-1 g that is orthogonal to v."""
        u = T.solve(g)
        u -= (Cv @ u) / square * v
        Cu, Nu = T.images(u)
        return Nu, math.sqrt(abs(u @ Cu))

    # With |w|_C = 1, |w / units|^2 is at least 1 / n, as C has a diagonal of about 1 in those units.
    # So the start's part along w is under `least` with probability at most p.
    start = Pencil(forms[0].A, forms[1].A, control).draw() / search.combination.units
    least = control.spend_probability() / (2 * math.sqrt(len(v)))
    g, length = deflated(start)
    reach = 1.0  # the length of the start after as many products with T as `least` has had
    for _ in range(MOST_POWERS):
        if not 0 < length < math.inf:
            return math.inf
        reach *= length
        if reach < least:
            coupling = deflated(Nv)[1] ** 2 / square
            excess = float(v @ Nv) / square - 1 + coupling / (1 - SEPARATED)
            return max(excess, 0.0) if excess < math.inf else math.inf
        g, length = deflated(g / length)
        least *= SEPARATED
    return math.inf
