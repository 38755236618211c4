"""Generated problems with planted answers."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg, eigsh

import gtrs

from .measuring import QUICK

GAMMA = 2.0  # the multiplier of every planted problem
PATTERNS = ["band"] if QUICK else ["band", "arrow", "grid", "scattered"]  # of `hessian`


class Planted(NamedTuple):
    terms0: tuple
    terms1: tuple
    definite: Any  # A0 + GAMMA A1
    optimum: float

    def quadratics(self):
        return gtrs.Quadratic(*self.terms0), gtrs.Quadratic(*self.terms1)

    def solve(self, **options):
        """A whole solve, from the arrays."""
        result = gtrs.solve(*self.quadratics(), **options)
        assert result.success, result.message
        assert abs(result.fun - self.optimum) <= 1e-8 * abs(self.optimum)
        return result


def plant(definite, A1, x, b1):
    A0, b0 = definite - GAMMA * A1, -(definite @ x) - GAMMA * b1
    terms1 = A1, b1, -x @ (A1 @ x + 2 * b1)
    return Planted((A0, b0, 0.0), terms1, definite, x @ (A0 @ x + 2 * b0))


def random_symmetric(rng, n, per_row):
    """With about `per_row` entries a row, and eigenvalues of about -1 to 1."""
    count = n * per_row // 2
    rows, columns = rng.integers(n, size=(2, count), dtype=np.int32)
    half = sp.csr_array((rng.standard_normal(count), (rows, columns)), shape=(n, n))
    return (half + half.T) / (2 * np.sqrt(per_row))


def with_margin(n, per_row, margin, cancelling=False):
    """Indefinite A0 and A1, where `margin` is the least eigenvalue at the optimal multiplier.

    Like the family of Wang, Lu and Kilinc-Karzan, it grows harder as the margin shrinks. If
    `cancelling`, the entries of A1 cancel exactly in A0 + GAMMA A1, which so has half as many.
    """
    rng, identity = np.random.default_rng(n + per_row), sp.eye_array(n, format="csr")
    shared = random_symmetric(rng, n, per_row)
    R = random_symmetric(rng, n, per_row)
    R = R if cancelling else (shared + R) / np.sqrt(2)
    lowest = eigsh(R, 1, which="SA", tol=1e-10, v0=np.ones(n), return_eigenvectors=False)[0]
    definite = R / 2 + (margin - lowest / 2) * identity
    A1 = shared / 2 - identity / 10
    b, b1 = rng.standard_normal((2, n)) / np.sqrt(n)
    x = cg(definite + 0.01 * identity, b, rtol=1e-10)[0]  # large along the low eigenvectors
    return plant(definite, A1, x, b1)


def dominant(nonzeros, growing="n", planted_gaps=True):
    """Diagonally dominant at the multiplier, so that Gershgorin's discs are the certificate.

    Its conditioning stays put while "n" or the "density" grows. With `planted_gaps` so does the gap
    above the least eigenvalue at each end of Gamma, on which the cost of finding those ends
    depends: two variables stand apart from the rest. Without, the eigenvalues crowd there.
    """
    n = nonzeros // 10 if growing == "n" else 5000
    rng, per_row = np.random.default_rng(0), max(1, (nonzeros // n - 2) // 2)
    W = random_symmetric(rng, n, per_row)
    W = W / abs(W).sum(axis=1).max()
    levels = np.r_[0.1, 0.1, rng.uniform(0.3 if planted_gaps else 0.1, 1, n - 2)]
    slopes = np.r_[-0.25, 1.0, rng.choice([-0.25, 1.0], n - 2)]
    definite = sp.diags_array(levels, format="csr") + W / 20
    A1 = sp.diags_array(slopes, format="csr") + W / 2
    return plant(definite, A1, *rng.standard_normal((2, n)) / np.sqrt(n))


def expander(nonzeros):
    """Far from diagonally dominant, so that the certificate is a Lanczos test.

    A randomly signed graph of degree d has its eigenvalues within about 2 sqrt(d - 1) at any size,
    which keeps the condition number near 40.
    """
    n, degree, rng = nonzeros // 18, 8, np.random.default_rng(0)
    columns = np.concatenate([rng.permutation(n) for _ in range(degree // 2)])
    places = np.tile(np.arange(n), degree // 2), columns
    halves = (sp.csr_array((rng.choice([-1.0, 1], len(columns)), places), (n, n)) for _ in "01")
    R0, R1 = ((half + half.T) / (2 * np.sqrt(degree - 1)) for half in halves)
    identity = sp.eye_array(n, format="csr")
    x, b1 = rng.standard_normal((2, n)) / np.sqrt(n)
    return plant(R0 + 1.05 * identity, R1 / 2 - identity / 10, x, b1)


def dense(n, seed=0, condition=None):
    """A0 + GAMMA A1 has a condition number of about 17, unless another is asked for."""
    rng = np.random.default_rng(seed)
    G, M = rng.standard_normal((2, n, n)) / np.sqrt(n)
    definite = G @ G.T + np.eye(n) / 4
    if condition is not None:
        Q = np.linalg.qr(G)[0]
        definite = (Q * np.geomspace(1 / condition, 1, n)) @ Q.T
    return plant((definite + definite.T) / 2, (M + M.T) / 2, *rng.standard_normal((2, n)))


def second_difference(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def hessian(pattern, n):
    """Sparse and indefinite, in the patterns that optimisers meet."""
    rng, line = np.random.default_rng(0), second_difference(n)
    wobble = sp.diags_array(rng.uniform(-0.1, 0.1, n))
    if pattern == "band":
        H = line @ line @ line / 16 + wobble / 100
    elif pattern == "arrow":
        spike = sp.csr_array((rng.random(n) / n**0.5, (np.zeros(n, int), np.arange(n))), (n, n))
        H = line + spike + spike.T + wobble
    elif pattern == "grid":
        side = second_difference(round(n**0.5))
        H = sp.kronsum(side, side) - sp.eye_array(side.shape[0] ** 2) / 10
    else:
        H = random_symmetric(rng, n, 10) + wobble
    return sp.csr_array(H).sorted_indices()
