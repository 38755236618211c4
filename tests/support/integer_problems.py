"""Random problems in a few small integers, many of them degenerate."""

import math

import numpy as np
from support.judge import Problem, Terms


def integers(rng: np.random.Generator, *shape: int) -> np.ndarray:
    top, share = rng.choice([1, 2, 4]), rng.choice([0.4, 1.0])
    return rng.integers(-top, top + 1, shape) * (rng.random(shape) < share).astype(float)


def random_matrix(rng: np.random.Generator, n: int) -> np.ndarray:
    M, G = integers(rng, n, n), integers(rng, rng.integers(n + 1), n)
    match rng.integers(6):
        case 0:
            return np.diag(M[0])
        case 1:
            return G.T @ G
        case 2:
            return G.T @ (rng.choice([-1, 1], (len(G), 1)) * G)
        case 3:
            return rng.choice([-1, 1]) * (G.T @ G + np.diag(M[0] > 0))
        case _:
            return np.triu(M) + np.triu(M, 1).T


def substituted(q: Terms, T: np.ndarray, shift: np.ndarray) -> Terms:
    """q(Tx + shift)."""
    A, b, c = q
    return T.T @ A @ T, T.T @ (A @ shift + b), float(shift @ A @ shift + 2 * b @ shift + c)


def random_problem(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 2, 2, 3, 3, 3, 4, 4, 5, 6]))
    A0, A1 = random_matrix(rng, n), random_matrix(rng, n)
    b0, b1 = (A @ integers(rng, n) if rng.random() < 0.4 else integers(rng, n) for A in (A0, A1))
    if rng.random() < 0.5:  # A(gamma) is semidefinite, often with b(gamma) in its range
        G, gamma = integers(rng, rng.integers(n + 1), n), rng.integers(-3, 4)
        weight = rng.choice([1, 1, 3])
        G[:, 0] *= rng.integers(2)
        A1[0, 0] *= rng.integers(2)
        A0, A1, b1 = G.T @ G - gamma * A1, weight * A1, weight * b1
        if rng.random() < 0.8:
            b0 = G.T @ integers(rng, len(G)) - gamma * b1 / weight
    q0, q1 = (A0, b0, float(rng.integers(-1, 2))), (A1, b1, float(rng.integers(-2, 3)))
    if rng.random() < 0.15:  # if q1 has an extreme, it is 0
        q1 = substituted((A1, 0 * b1, 0.0), np.eye(n), integers(rng, n))
    if rng.random() < 0.5:  # hide the structure
        T = np.eye(n) + np.triu(rng.integers(-1, 2, (n, n)), 1)
        T = T[rng.permutation(n)] if rng.random() < 0.7 else T @ T.T * rng.choice([1, 3])
        shift = integers(rng, n)
        q0, q1 = substituted(q0, T, shift), substituted(q1, T, shift)
    inf = math.inf
    bounds = [(-inf, 0.0)] * 4 + [(0.0, 0.0)] * 3
    bounds += [(0.0, inf), (-1.0, 2.0), (0.0, 1.0), (-inf, inf)]
    return Problem(q0, q1, *bounds[rng.integers(len(bounds))])
