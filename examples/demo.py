"""Solve a nonconvex sparse problem with a million nonzeros and a planted answer.

x is a global minimiser if, for some gamma >= 0, A0 + gamma A1 is positive semidefinite,
(A0 + gamma A1) x + b0 + gamma b1 = 0 and q1(x) = 0. The data is built to make that so.
"""

import time

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import gtrs

rng = np.random.default_rng(0)
n, gamma = 56_000, 2.0


def random_symmetric():
    """About eight nonzeros a row."""
    rows, columns = rng.integers(n, size=(2, 4 * n))
    half = sp.csr_array((rng.uniform(-1, 1, size=4 * n), (rows, columns)), shape=(n, n))
    return half + half.T


S = random_symmetric()
lowest = eigsh(S, k=1, which="SA", tol=1e-4, v0=np.ones(n), return_eigenvectors=False)[0]
definite = S - 1.01 * lowest * sp.eye_array(n)
A1 = sp.diags_array(rng.choice([-2.0, 2.0], size=n)) + S / 4
A0 = definite - gamma * A1
truth, b1 = rng.normal(size=(2, n))
b0 = -definite @ truth - gamma * b1
c1 = -truth @ (A1 @ truth + 2 * b1)
optimum = truth @ (A0 @ truth + 2 * b0)
assert A0.diagonal().min() < 0 and A1.diagonal().min() < 0  # so neither function is convex

began = time.perf_counter()
r = gtrs.solve(gtrs.Quadratic(A0, b0), gtrs.Quadratic(A1, b1, c1))
seconds = time.perf_counter() - began

print(f"{n:,} variables and {A0.nnz + A1.nnz:,} nonzeros; both functions are nonconvex\n")
print(r)
print(f"\nplanted optimum {optimum}, with the multiplier {gamma}")
print(f"solved and certified in {seconds:.3f} s, preparation included")
assert r.success
assert abs(r.fun - optimum) <= 1e-9 * abs(optimum)
assert np.linalg.norm(r.x - truth) <= 1e-3 * np.linalg.norm(truth)
