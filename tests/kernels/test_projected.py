"""The dense engine without its certificate, as the subspace engine calls it on a projection."""

from ctypes import Structure, byref, c_double, c_int, c_ssize_t, c_void_p

import numpy as np
import pytest
from support.compiled import exported

from gtrs_ext._dense import engine

new_workspace = exported(engine, "new_workspace", c_void_p, c_ssize_t, c_int)
free_workspace = exported(engine, "free_workspace", None, c_void_p)
solve_dense = exported(engine, "solve_dense", None, *[c_void_p] * 6)


def struct(*types):
    fields = [(f"field{k}", kind) for k, kind in enumerate(types)]
    return type("Struct", (Structure,), {"_fields_": fields})


# As in _dense/types.pxd.
Problem = struct(c_ssize_t, c_int, *[c_void_p, c_void_p, c_double] * 2, c_double, c_double)
Options = struct(c_double, c_double, c_int, c_void_p, c_void_p)
Answer = c_double * 64  # more room than a DenseAnswer takes; only x is read


def step_in_ball(H, g, radius):
    n = len(g)
    ball, zeros, x = np.eye(n), np.zeros(n), np.full(n, np.nan)
    q0, q1 = (H.ctypes.data, g.ctypes.data, 0), (ball.ctypes.data, zeros.ctypes.data, 0)
    problem, options = Problem(n, False, *q0, *q1, -np.inf, radius**2), Options(1e-9, 0, False)
    workspace = new_workspace(n, False)
    solve_dense(workspace, byref(problem), byref(options), x.ctypes.data, None, byref(Answer()))
    free_workspace(workspace)
    return x


@pytest.mark.parametrize("aligned", [False, True])
def test_a_singular_projection_gives_a_short_step(aligned):
    """If a vector of the basis is a null vector, its whole row is rounding errors."""
    for seed in range(200):
        rng = np.random.default_rng(seed)
        J, y = rng.normal(size=(3, 30)), rng.normal(size=3)
        basis = np.linalg.qr(np.c_[J.T, rng.normal(size=(30, 2))])[0]
        if not aligned:
            basis = basis @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
        H = basis.T @ (J.T @ J) @ basis
        x = basis @ step_in_ball(H / 2 + H.T / 2, -basis.T @ (J.T @ y), 1e8)
        assert np.linalg.norm(J @ x - y) <= 1e-12, seed
        assert np.linalg.norm(x) <= 10 * np.linalg.norm(np.linalg.pinv(J) @ y), seed
