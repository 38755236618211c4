"""Small integer problems on a plane, and the judgement of a result by exact elimination."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from support.integer_problems import integers, random_problem, substituted
from support.judge import ROUNDING, Problem, exact, faults


def parametrised(E, e):
    """A rational K whose columns span the (x, 1) with Ex = e, the last with that 1; or None."""
    rows, n, basic = exact(np.c_[E, -e]) * Fraction(1), E.shape[1], []
    for column in range(n):
        rank = len(basic)
        if (found := np.flatnonzero(rows[rank:, column] != 0)).size:
            rows[[rank, rank + found[0]]] = rows[[rank + found[0], rank]]
            pivot = rows[rank] / rows[rank, column]
            rows = rows - np.outer(rows[:, column], pivot)
            rows[rank] = pivot
            basic.append(column)
    if (rows[len(basic) :, n] != 0).any():
        return None
    left = [column for column in range(n + 1) if column not in basic]
    K = exact(np.eye(n + 1)[:, left])
    K[basic] = -rows[: len(basic)][:, left]
    return K if len(left) > 1 else np.c_[0 * K, K]


@dataclass(frozen=True)
class OnPlane(Problem):
    """Points are judged on the posed functions, and bounds on the exactly reduced ones."""

    E: np.ndarray = None
    e: np.ndarray = None

    @cached_property
    def reduced(self):
        if (K := parametrised(self.E, self.e)) is None:
            return None
        H0, H1 = K.T @ self.H0 @ K, K.T @ self.H1 @ K
        terms = [(H[:-1, :-1].astype(float), H[-1, :-1].astype(float), 0.0) for H in (H0, H1)]
        problem = Problem(*terms, self.lb, self.ub)
        problem.__dict__.update(H0=H0, H1=H1)
        return problem

    def is_feasible(self):
        return self.reduced is not None and self.reduced.is_feasible()

    def is_at_least(self, level, hint=math.nan):
        return self.reduced is None or self.reduced.is_at_least(level, hint)


def faults_on_plane(problem: OnPlane, result) -> Iterator[str]:
    yield from faults(problem, result)
    for name, v, e in (("x", result.x, problem.e), ("direction", result.direction, 0)):
        if v is not None:
            allowed = ROUNDING * (abs(problem.E).sum(axis=1) * abs(v).max() + abs(e))
            if (abs(problem.E @ v - e) > allowed).any():
                yield f"{name} is off the plane"


def random_plane_problem(seed: int) -> OnPlane:
    """Either a random plane, or one on which the functions are those of a degenerate problem."""
    base, rng = random_problem(seed), np.random.default_rng([seed, 1])
    k = len(base.q0[1])
    if rng.random() < 0.3:
        E = integers(rng, rng.integers(1, k + 2), k)
        e = E @ integers(rng, k) if rng.random() < 0.5 else integers(rng, len(E))
        return OnPlane(base.q0, base.q1, base.lb, base.ub, E, e)

    # The problem in z gets m more variables w, which are held at 0, and (z, w) = Tx + shift.
    m = int(rng.integers(1, 4))
    n = k + m

    def extended(q):
        A, b = integers(rng, n, n), integers(rng, n)
        A, b = (A + A.T) * rng.choice([0, 1, 1, 1024]), b * rng.choice([0, 1, 1024])
        A[:k, :k], b[:k] = q[0], q[1]
        return A, b, q[2]

    T = np.diag(rng.choice([1.0, 1, 3, 7], n)) + np.triu(rng.integers(-2, 3, (n, n)), 1)
    T = T[rng.permutation(n)][:, rng.permutation(n)]
    shift = integers(rng, n) * rng.choice([0, 1, 1, 1000])
    q0, q1 = (substituted(extended(q), T, shift) for q in (base.q0, base.q1))
    mix = np.eye(m)
    if rng.random() < 0.2:  # nearly dependent rows
        mix = np.ones((m, m)) + 2.0 ** -rng.integers(10, 36) * np.eye(m)
    elif rng.random() < 0.3:
        mix = np.vstack([mix, integers(rng, 2, m)])
    return OnPlane(q0, q1, base.lb, base.ub, mix @ T[k:], -mix @ shift[k:])
