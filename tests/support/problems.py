"""Matrices and problems that the tests share, with answers that come from their construction."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import gtrs


def random_symmetric(rng: np.random.Generator, n: int) -> np.ndarray:
    """Of norm 1."""
    M = rng.standard_normal((n, n))
    return (M + M.T) / np.linalg.norm(M + M.T, 2)


def with_spectrum(rng: np.random.Generator, values: Any) -> np.ndarray:
    Q = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    A = (Q * values) @ Q.T
    return (A + A.T) / 2


def definite_pencil(seed: int, n: int = 30) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Indefinite A0 and A1 of norm at most 1, and the ends of their Gamma."""
    rng = np.random.default_rng(seed)
    centre = rng.uniform(1, 3)
    S = with_spectrum(rng, np.linspace(rng.uniform(0.01, 0.2), 0.5, n))
    A1 = random_symmetric(rng, n)
    A0 = S - centre * A1
    values = scipy.linalg.eigvalsh(A1, S)
    size = np.linalg.norm(A0, 2)
    return A0 / size, A1, (centre - 1 / values[-1]) / size, (centre - 1 / values[0]) / size


def lowest(A: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(A)[0])


def as_operator(A: Any) -> LinearOperator:
    return LinearOperator(A.shape, matvec=lambda v: A @ v, dtype=A.dtype)


def ring_laplacian(n: int) -> sp.csr_array:
    """Of a ring with chords: its null space is the constant vectors, well apart from the rest."""
    rows = np.tile(np.arange(n), 2)
    columns = np.r_[np.roll(np.arange(n), 1), np.random.default_rng(n).permutation(n)]
    W = sp.coo_array((np.ones(2 * n), (rows, columns)), shape=(n, n))
    return sp.csr_array(sp.diags_array((W + W.T).sum(axis=1)) - W - W.T)


class Planted(NamedTuple):
    """x minimises q0 + gamma q1, whose matrix is semidefinite, and lies on gamma's bound."""

    terms0: tuple[Any, np.ndarray, float]
    terms1: tuple[Any, np.ndarray, float]
    x: np.ndarray
    optimum: float

    def quadratics(self, convert: Any = lambda A: A) -> tuple[gtrs.Quadratic, gtrs.Quadratic]:
        q0, q1 = (gtrs.Quadratic(convert(A), b, c) for A, b, c in (self.terms0, self.terms1))
        return q0, q1


def planted(S: Any, A1: Any, gamma: float, level: float = 0.0, seed: int = 0) -> Planted:
    """A0 + gamma A1 = S, and q1(x) = level."""
    x, b1 = np.random.default_rng(seed).standard_normal((2, S.shape[0])) / math.sqrt(S.shape[0])
    A0, b0 = S - gamma * A1, -(S @ x) - gamma * b1
    c1 = level - x @ (A1 @ x + 2 * b1)
    return Planted((A0, b0, 0.0), (A1, b1, c1), x, float(x @ (A0 @ x + 2 * b0)))
