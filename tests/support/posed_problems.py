"""Small problems with sums of squares, and an exact judge of claims about them as they were posed.

The exact expansion of the data goes to `judge.Problem`. Rounding is allowed for on the residuals.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import judge

import gtrs

ROUNDING = 64 * np.finfo(float).eps
STORAGES = (np.asarray, np.asarray, sp.csr_array, aslinearoperator)


@dataclass
class Posed:
    """The sum of (Mx - y)'W(Mx - y) over `squares`, which are (M, y, W), and x'Ax + 2b'x."""

    n: int
    squares: list = field(default_factory=list)
    A: np.ndarray | None = None
    b: np.ndarray | None = None

    def rest(self):
        A = np.zeros((self.n, self.n)) if self.A is None else self.A
        return A, np.zeros(self.n) if self.b is None else self.b, 0.0

    def build(self, store=np.asarray):
        total = gtrs.Quadratic(self.A, self.b)
        for M, y, W in self.squares:
            weight = None if np.array_equal(W, np.eye(len(W))) else W
            total = total + gtrs.Quadratic.squared_norm(store(M), y, weight=weight)
        return total

    def exact(self):
        H = judge.homogeneous(*self.rest())
        for M, y, W in self.squares:
            rows = judge.exact(np.c_[M, -y])
            H = H + rows.T @ judge.exact(W) @ rows
        return H

    def value(self, x):
        point = judge.exact(np.r_[x, 1.0])
        return Fraction(point @ self.exact() @ point)

    def rounding(self, x):
        A, b, _ = self.rest()
        level = ROUNDING * abs(x) @ (abs(A) @ abs(x) + 2 * abs(b))
        for M, y, W in self.squares:
            roots = np.sqrt(abs(W).sum(axis=1))
            residual = (judge.exact(M) @ judge.exact(x) - judge.exact(y)).astype(float)
            error = ROUNDING * np.linalg.norm(roots * (abs(M) @ abs(x) + abs(y)))
            level += error * (np.linalg.norm(roots * residual) + error)
        return 2 * level  # the solver may bound W by another diagonal

    def trend(self, x, d):
        """The sign of q(x + t d) - q(x) for large t, with rounding errors taken for 0."""
        second_order = Posed(self.n, [(M, 0 * y, W) for M, y, W in self.squares], self.A)
        if abs(curvature := second_order.value(d)) > second_order.rounding(d):
            return 1 if curvature > 0 else -1
        return judge.trend(self.exact(), np.r_[x, 1.0], np.r_[d, 0.0])


def exact_problem(q0, q1, lb, ub):
    H0, H1 = q0.exact(), q1.exact()
    problem = judge.Problem(*((H[:-1, :-1], H[:-1, -1], H[-1, -1]) for H in (H0, H1)), lb, ub)
    problem.__dict__.update(H0=H0, H1=H1)
    return problem


def faults(q0, q1, lb, ub, result, rtol=1e-9):
    """Every false claim. A bound must hold with the rounding that x = 0 would be allowed.

    So running far away earns nothing, unless the message owns up to the allowance.
    """
    problem, x = exact_problem(q0, q1, lb, ub), result.x
    if result.status == "infeasible":
        if problem.is_feasible():
            yield "claims infeasible, but is feasible"
        return
    if x is None:
        if result.status in ("optimal", "unbounded"):
            yield "a claim without a point"
        return
    rounding0, rounding1 = q0.rounding(x), q1.rounding(x)
    if not lb - rounding1 <= q1.value(x) <= ub + rounding1:
        yield f"x is infeasible: q1(x) = {float(q1.value(x))}"
    if not abs(q0.value(x) - Fraction(result.fun)) <= rounding0:
        yield f"fun = {result.fun}, but q0(x) = {float(q0.value(x))}"
    if result.status == "unbounded" and problem.is_at_least(-(2**190)):
        yield "claims unbounded, but is bounded"
    if result.direction is not None:
        bound = {1: ub, -1: lb, 0: math.inf}[q1.trend(x, result.direction)]
        if q0.trend(x, result.direction) >= 0 or math.isfinite(bound):
            yield "the direction is not a feasible ray of descent"
    if result.lower_bound > -math.inf:
        slack = 1e-12 * abs(result.fun) + min(rounding0, q0.rounding(0 * x))
        slack = max(slack, rounding0) if "allowance" in result.message else slack
        if not problem.is_at_least(
            Fraction(result.lower_bound) - Fraction(slack), result.multiplier
        ):
            yield f"lower_bound = {result.lower_bound} is above the optimum"
    if result.status == "optimal" and "not attained" not in result.message:
        c0 = float(problem.H0[-1, -1])
        allowed = rtol * min(abs(result.fun), abs(result.fun - c0))
        allowed = max(allowed, rounding0 if "allowance" in result.message else 0)
        if not 0 <= result.fun - result.lower_bound <= allowed + np.spacing(abs(result.fun)):
            yield f"the gap is {result.fun - result.lower_bound}, over {allowed}"


def _matrix(rng, n):
    """Well-conditioned, ill-conditioned, of small integers, or of exactly deficient rank."""
    m, kind = rng.integers(1, 2 * n + 1), rng.integers(5)
    if kind == 0:
        return rng.normal(size=(m, n))
    if kind == 1:
        return rng.integers(-2, 3, (m, n)).astype(float)
    if kind == 2:
        rank = rng.integers(1, n + 1)
        return 1.0 * rng.integers(-3, 4, (m, rank)) @ rng.integers(-3, 4, (rank, n))
    if kind == 3:
        return np.diag(rng.integers(0, 3, n) * 1.0)
    U, _, V = np.linalg.svd(rng.normal(size=(m, n)), full_matrices=False)
    return U * np.geomspace(0.7, 10 ** -rng.uniform(4, 12), len(V)) @ V


def _symmetric(rng, n):
    B = rng.integers(-2, 3, (n, n)) * 1.0
    return B + B.T if rng.random() < 0.5 else B[1:].T @ B[1:]


def _function(rng, n, centre, units):
    q, kind = Posed(n), rng.random()
    for _ in range(0 if kind < 0.2 else 1 if kind < 0.85 else 2):
        M = _matrix(rng, n)
        W = np.eye(len(M))
        if (style := rng.random()) < 0.25:
            W = (
                np.diag(rng.integers(-2, 4, len(M)) * 1.0)
                if style < 0.2
                else _symmetric(rng, len(M))
            )
        y = M @ centre + rng.integers(-3, 4, len(M)) * rng.choice([0, 1, 1, 2.0**-20])
        q.squares.append((M * units, y, W))
    if not q.squares or rng.random() < 0.15:
        A = [np.eye(n), _symmetric(rng, n), 0 * np.eye(n)][rng.integers(3)]
        q.A = A * units * units[:, None]
        q.b = (rng.integers(-2, 3, n) * rng.integers(2) - A @ centre) * units
    return q


def draw(rng):
    """(q0, q1, lb, ub), with at least one sum of squares."""
    n = rng.integers(1, 6)
    centre = rng.integers(-9, 10, n) * rng.choice([0, 1, 1, 2.0**20])
    units = 2.0 ** (rng.integers(-30, 30, n) * (rng.random() < 0.25))
    q0, q1 = (_function(rng, n, centre, units) for _ in range(2))
    if not q0.squares + q1.squares:
        return draw(rng)
    near = (centre + rng.integers(-2, 3, n) * rng.choice([0, 1, 1, 2.0**-10, 2.0**13])) / units
    level = float(q1.value(near)) if rng.random() < 0.8 else float(rng.integers(-1, 3))
    bounds = [(-math.inf, level)] * 3 + [(level, level), (level, math.inf), (level - 1, level)]
    return q0, q1, *bounds[rng.integers(len(bounds))]
