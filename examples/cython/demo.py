"""Checks every function of the Cython API against NumPy or a planted answer."""

import downstream
import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose

rng = np.random.default_rng(0)


def tridiagonal(n, centre, side, index_type):
    A = sp.diags_array([side, centre, side], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    A.indices, A.indptr = A.indices.astype(index_type), A.indptr.astype(index_type)
    return A


# Dense problems on the unit sphere. Each A0 + 2I is definite, so the stationary point is optimal.
factors, truth = rng.normal(size=(1000, 4, 4)), rng.normal(size=(1000, 4))
truth /= np.linalg.norm(truth, axis=1, keepdims=True)
definite = factors @ factors.transpose(0, 2, 1) + 0.1 * np.eye(4)
b0 = -np.einsum("kij,kj->ki", definite, truth)
statuses, x, fun = downstream.solve_many(definite - 2 * np.eye(4), b0, np.eye(4), 1, 1)
assert set(statuses) == {"ok"}
assert_allclose(x, truth, atol=1e-10)
assert_allclose(fun, (b0 * truth).sum(axis=1) - 2)
print("dense solves in a prange: ok")

# The gradient mapping, against a search over gamma.
y, g0, g1 = rng.normal(size=(3, 50))
status, x, gamma = downstream.gradient_mapping(y, g0, g1, 40.0, 4.0, 1.0, 3.0)
grid = np.linspace(1, 3, 20_001)
best = grid[np.argmax(40 * grid - ((g0 + grid[:, None] * g1) ** 2).sum(axis=1) / 4)]
assert status == "ok" and 1 < best < 3 and abs(gamma - best) < 1e-4
assert_allclose(x, y - (g0 + gamma * g1) / 4)
print("gradient mapping: ok")

# Two indefinite matrices. A0 + 2 A1 has 3 on its diagonal and -1 beside it.
n, bands = 500, [(1.0, -3.0), (1.0, 1.0)]
lowest, highest = 3 + 2 * np.cos(np.pi / (n + 1)) * np.array([-1, 1])
truth, b1 = rng.normal(size=(2, n))
for kind in (np.int32, np.int64, "C function"):
    S0, S1 = (tridiagonal(n, *band, np.int32 if kind == "C function" else kind) for band in bands)
    S = S0 + 2 * S1
    if kind == "C function":
        A0, A1 = (downstream.Tridiagonal(n, *band) for band in bands)
    else:
        A0, A1 = downstream.Csr(S0), downstream.Csr(S1)
        status, rows = downstream.products(A0, 2, A1, truth)
        assert status == "ok"
        assert_allclose(rows, [S0 @ truth, S @ truth, S0 @ truth, S1 @ truth], atol=1e-13)

    for is_highest, value in ((False, lowest), (True, highest)):
        status, vector, ritz = downstream.eigenpair(A0, 2, A1, is_highest)
        assert status == "ok" and abs(ritz["value"] - value) < 1e-12
        assert np.linalg.norm(S @ vector - value * vector) < 2e-8
    assert downstream.certify(A0, 0.99 * lowest, 2, A1)[0] == "ok"
    assert downstream.certify(A0, 1.01 * lowest, 2, A1)[0] == "refuted"

    ub = truth @ (S1 @ truth + 2 * b1)
    status, (x, _), result = downstream.solve(A0, -S @ truth - 2 * b1, A1, b1, -np.inf, ub)
    assert status == "ok" and abs(result["multiplier"] - 2) < 1e-4
    assert_allclose(x, truth, atol=1e-3)
    print(f"Lanczos, certificate and large solve, {getattr(kind, '__name__', kind)}: ok")
