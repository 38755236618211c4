"""Ill-conditioned problems in SI units, against one solve by SuperLU at the optimal multiplier."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import gtrs

from .measuring import QUICK, ratio, reported, tracked

SIZES = [2500] if QUICK else [2500, 10_000, 100_000]
norm = gtrs.Quadratic.squared_norm


def control(n):
    """A car's positions, speeds and forces: it must stop at 60 m, with a budget for the forces."""
    steps = n // 3
    dt, eye, earlier = 8 / steps, sp.eye_array(steps), sp.eye_array(steps, k=-1)
    E = sp.block_array([[eye - earlier, -dt * eye, None], [None, eye - earlier, -dt / 1400 * eye]])
    position, speed, force = np.repeat(np.eye(3), steps, axis=1)
    e, weight = 20 * np.eye(1, 2 * steps, steps)[0], position + 4 * speed

    def call():
        q0, q1 = norm(y=60 * position, weight=weight), norm(weight=force)
        return gtrs.solve(q0, q1, ub=steps * 2000.0**2, A_eq=E, b_eq=e)

    def baseline(gamma):
        K = sp.block_array([[sp.diags_array(weight + gamma * force), E.T], [E, None]], format="csc")
        return splu(K).solve(np.r_[60 * position, e])

    return call, baseline


def beam(n):
    """The lowest mode of a simply supported beam of 2 m, from its curvatures."""
    D = (n / 2) ** 2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")

    def baseline(gamma):
        eye = sp.eye_array(n)
        K = sp.block_array([[gamma * eye, D.T], [D, -eye]], format="csc")
        return splu(K).solve(np.ones(2 * n))

    return lambda: gtrs.solve(norm(D), norm(), lb=1, ub=1, time_limit=20), baseline


def effects(n):
    """A regression on an effect for each group of four rows, and on seconds since 1970."""
    rng = np.random.default_rng(0)
    groups, y = sp.kron(sp.eye_array(n - 1), np.ones((4, 1))), rng.normal(size=4 * n - 4)
    times = 1.7e9 + rng.integers(0, 3000, (len(y), 1))
    X = sp.hstack([groups, times], format="csr")

    def baseline(_):
        """Without pivoting, which would fill the factor. It loses the timestamps' effect."""
        return splu(sp.csc_array(X.T @ X), "NATURAL", diag_pivot_thresh=0).solve(X.T @ y)

    return lambda: gtrs.solve(norm(X, y), norm(), ub=1e30), baseline


FAMILIES = {"optimal control": control, "lowest mode of a beam": beam, "group effects": effects}


def relative_time(family, n):
    """NaN unless the answer is proved."""
    call, baseline = FAMILIES[family](n)
    result = call()
    return ratio(call, lambda: baseline(result.multiplier), 3) if result.success else np.nan


class Factorised:
    params = reported(list(FAMILIES), SIZES)
    param_names = ("family", "n")

    def setup_cache(self):
        return {case: relative_time(*case) for case in itertools.product(FAMILIES, SIZES)}

    @tracked("ratio")
    def track_relative_time(self, table, *case):
        return table[case]
