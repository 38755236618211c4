"""Lower bounds beside linear inequalities Gx <= h, which add mu'(Gx - h) to the Lagrangian.

Any mu >= 0 gives a true bound. Floating point only chooses it.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from gtrs._validation.inequalities import Inequalities
from gtrs._validation.numbers import Array
from gtrs._verify.cholesky import Inverse
from gtrs._verify.dependence import dependence
from gtrs._verify.exact import ONE, Exact, Unproved, nearest_float, simple_fractions
from gtrs._verify.functions import Function, Rows, Term
from gtrs._verify.hints import multipliers_in
from gtrs._verify.lower import ByDefiniteness, Minimum, Relaxation
from gtrs._verify.matrices import Matrix, as_array
from gtrs._verify.problem import Problem

MOST_SEARCHED_ROWS = 600  # with more, the result's multipliers are taken as they are
LARGEST_SEARCH = 2**20  # the same for the number of rows times that of variables
DUAL_STEPS, DUAL_RIDGE = 6, 1e-13
# Rounding multipliers to simple fractions may err by this share of the largest.
MULTIPLIER_ERROR = 1e-9


def inequality_rows(given: Inequalities, result: Any) -> tuple[Rows, Array]:
    """The finite bounds and then A_ub, as rows; and the result's multipliers for those."""
    n = len(given.low)
    eye, pulls = sp.eye_array(n, format="csr"), multipliers_in(result, "bound_multipliers", n)
    low, high = (np.flatnonzero(np.isfinite(end)) for end in (given.low, given.high))
    G = sp.vstack([-eye[low], eye[high], sp.csr_array(given.A)], format="csr")
    h = np.r_[-given.low[low], given.high[high], given.b]
    mu = np.r_[-pulls[low], pulls[high], multipliers_in(result, "ineq_multipliers", len(given.b))]
    return Rows(Matrix(G), Exact.of(h)), mu


def with_multipliers(plain: Relaxation, mu: Exact) -> Relaxation:
    problem = plain.problem
    q0 = problem.q0.plus_rows(mu, problem.inequalities)
    return plain._replace(problem=problem._replace(q0=q0, inequalities=Rows.none(q0.n)))


def for_singular_matrix(plain: Relaxation, mu: Array, goal: Fraction) -> Iterator[Relaxation]:
    """Along a null vector, the least error in mu would leave no bound at all."""
    if (bends := _box_products(plain.problem.inequalities, goal, None)) is not None:
        relaxed = with_multipliers(plain, Exact.of(mu))
        q0 = relaxed.problem.q0.plus(ONE, bends)
        yield relaxed._replace(problem=relaxed.problem._replace(q0=q0))
    if (simple := simple_fractions(mu, MULTIPLIER_ERROR * mu.max())) is not None:
        yield with_multipliers(plain, abs(simple))


def with_secants(plain: Relaxation, goal: Fraction) -> Relaxation:
    """The relaxation, with enough curvature from the box for a dominant diagonal."""
    problem = plain.problem
    if problem.q0.n > MOST_SEARCHED_ROWS:
        raise Unproved
    A = plain.lagrangian(plain.gamma).matrix().floats()
    deficits = (abs(A).sum(axis=1) - abs(A.diagonal()) - A.diagonal()).clip(0)
    if not deficits.any() or (bends := _box_products(problem.inequalities, goal, deficits)) is None:
        raise Unproved
    return plain._replace(problem=problem._replace(q0=problem.q0.plus(ONE, bends)))


def _box_products(rows: Rows, goal: Fraction, weights: Array | None) -> Function | None:
    """The sum of w (x - low)(x - high) over the variables that have both bounds, with w > 0.

    It is convex, and not positive wherever the rows hold. Each w is over its given weight by an
    amount that costs no more than the goal in all.
    """
    single = np.flatnonzero(rows.A.row_counts == 1)
    G = sp.csr_array(rows.A.floats[single])
    lows, highs = (
        dict(zip(G.indices[G.data == s], single[G.data == s], strict=True)) for s in (-1, 1)
    )
    if not (boxed := sorted(lows.keys() & highs.keys())):
        return None
    low, high = (rows.b[[ends[j] for j in boxed]] for ends in (lows, highs))
    middle, half = (high - low) * Fraction(1, 2), (high + low) * Fraction(1, 2)  # low holds -low
    M = Matrix(sp.eye_array(G.shape[1], format="csr")[boxed])
    w = np.full(len(boxed), nearest_float(goal / (half.dot(half) or ONE)))
    w += 0 if weights is None else weights[boxed]
    depth, term = half.dot(half * Exact.of(w)), Term(M, middle, Matrix.diagonal(w))
    return Function(((ONE, term),), Exact.zeros(G.shape[1]), -depth)


class WithBestMultipliers(ByDefiniteness):
    """Chooses mu anew for each gamma. A result's mu serves only if it has closed the gap."""

    is_smooth = False

    def __init__(self, relaxation: Relaxation, mu: Array, penalty: float) -> None:
        self.sides, self.mu = relaxation.problem.inequalities, mu
        m, n = self.sides.A.shape
        if m > MOST_SEARCHED_ROWS or m * n > LARGEST_SEARCH:
            raise Unproved
        super().__init__(relaxation, penalty, is_precise=False)

    def minimum(self, gamma: Fraction, z: Exact, goal: Fraction) -> Minimum:
        lagrangian = self.relaxation.lagrangian(gamma)
        inverse = self.inverse(lagrangian.plus(ONE, self.penalty))

        def least(mu: Array, z: Exact) -> tuple[Fraction, Exact]:
            whole = lagrangian.plus_rows(Exact.of(mu), self.sides)
            return max(self.refinements(whole, inverse, z, goal), key=lambda pair: pair[0])

        dual = _Dual(self.sides, inverse)
        bound, z = least(self.mu, z)
        for _ in range(DUAL_STEPS):
            mu = dual.improved(self.mu, self.sides.at(z).floats())
            new_bound, new_z = least(mu, z)
            gain = new_bound - bound
            if gain > 0:
                self.mu, bound, z = mu, new_bound, new_z
            if gain <= goal:
                break
        return Minimum(bound, z, inverse.solve)


class _Dual:
    """A change d in mu raises the bound by (Gz - h)'d - d'Sd / 4, where S = G A^-1 G'."""

    def __init__(self, sides: Rows, inverse: Inverse) -> None:
        G = as_array(sides.A.floats)
        S = G @ np.array([inverse.solve(Exact.of(row)).floats() for row in G]).T
        self.scales = 1 / np.sqrt(np.where(S.diagonal() > 0, S.diagonal(), 1))
        S = self.scales[:, None] * (S + S.T) / 2 * self.scales
        if not np.isfinite(S).all():
            raise Unproved
        values, self.vectors = la.eigh(S)
        self.roots = np.sqrt(abs(values) + DUAL_RIDGE)

    def improved(self, mu: Array, misses: Array) -> Array:
        from scipy.optimize import nnls  # which is slow to import

        R = self.roots[:, None] * self.vectors.T
        target = R @ (mu / self.scales) + 2 * self.vectors.T @ (self.scales * misses) / self.roots
        try:
            found: Array = nnls(R, target, maxiter=30 * len(mu))[0].clip(0) * self.scales
        except (RuntimeError, ValueError, la.LinAlgError):
            return mu
        return found


def rows_contradict(problem: Problem) -> bool:
    """Whether some combination of the rows reads 0 <= -1, as in Farkas's lemma."""
    from scipy.optimize import linprog  # which is slow to import

    rows, free = problem.equalities.joined(problem.inequalities), problem.equalities.size
    A: Any = sp.vstack([sp.csr_array(rows.A.floats.T), sp.csr_array(rows.b.normalised()[0][None])])
    signs = [(None, None)] * free + [(0, None)] * (rows.size - free)
    costs, sides = np.arange(rows.size) >= free, -np.eye(1, A.shape[0], A.shape[0] - 1)[0]
    found = linprog(1.0 * costs, A_eq=A, b_eq=sides, bounds=signs, method="highs-ds")
    if found.x is None:
        return False
    # The rows that a vertex uses have one dependence, which is now found exactly.
    used = np.flatnonzero(abs(found.x) > MULTIPLIER_ERROR * abs(found.x).max())
    for places, weights in dependence(rows.chosen(used).A).combinations:
        margin, is_inequality = weights.dot(rows.b[used[places]]), used[places] >= free
        if margin and ((weights * -margin).integers[is_inequality] >= 0).all():
            return True
    return False
