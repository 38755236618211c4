"""Convex problems with bounds and inequalities, beside the conic solver Clarabel.

Both sides start from their own form of the arrays, on one thread, and the time is the processor's.
Clarabel's leaves out CVXPY, which builds its input.
"""

import math
import time
import timeit

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import gtrs

from .measuring import QUICK, ROUNDS, reported, tracked

norm2 = gtrs.Quadratic.squared_norm
SHRINK = 10 if QUICK else 1


def long_only_portfolio(rng):
    """The most return at a given risk, with limits on each holding and each sector."""
    n = 3000 // SHRINK
    loadings = 0.04 * rng.normal(size=(20, n))
    loadings[0] += 0.15
    specific = sp.diags_array(rng.uniform(0.1, 0.4, n), format="csr")
    returns = 0.4 * loadings[0] + 0.01 * rng.normal(size=n)
    sectors = np.eye(8)[rng.integers(8, size=n)].T

    def ours():
        return gtrs.solve(
            gtrs.Quadratic(None, -returns / 2), norm2(specific) + norm2(loadings), ub=0.14**2,
            A_eq=np.ones(n), b_eq=1, bounds=(0, 0.02), A_ub=sectors, b_ub=np.full(8, 0.15),
        )  # fmt: skip

    def model(cp, x):
        risk = cp.norm(cp.hstack([specific @ x, loadings @ x]))
        return -returns @ x, [risk <= 0.14, cp.sum(x) == 1, x >= 0, x <= 0.02, sectors @ x <= 0.15]

    return n, ours, model


def nonnegative_deconvolution(rng):
    """The shortest spectrum that fits blurred data to within the noise."""
    n = 500 // SHRINK
    t = np.linspace(0, 1, n)
    blur = np.exp(-(((t[:, None] - t) / 0.05) ** 2)) * 10 / n
    noise = 0.002 * rng.normal(size=n)
    y = blur @ np.maximum(np.sin(25 * t) - 0.6, 0) + noise

    def model(cp, x):
        return cp.sum_squares(x), [cp.norm(blur @ x - y) <= np.linalg.norm(noise), x >= 0]

    return n, lambda: gtrs.solve(norm2(), norm2(blur, y), ub=noise @ noise, bounds=(0, None)), model


def rising_curve(rng):
    """The closest signal that never falls, under a bound on its second differences."""
    n = 10_000 // SHRINK
    t = np.linspace(0, 1, n)
    y = t + np.sin(40 * t) / 20 + 0.02 * rng.normal(size=n)
    fall = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    bend = n * (fall[1:] - fall[:-1])

    def ours():
        return gtrs.solve(norm2(y=y), norm2(bend), ub=1, A_ub=fall, b_ub=np.zeros(n - 1))

    def model(cp, x):
        return cp.sum_squares(x - y), [cp.norm(bend @ x) <= 1, fall @ x <= 0]

    return n, ours, model


PROBLEMS = (long_only_portfolio, nonnegative_deconvolution, rising_curve)


def best_time(call):
    return min(timeit.repeat(call, timer=time.process_time, number=1, repeat=min(ROUNDS, 3)))


def against_clarabel(build):
    """Our time, and Clarabel's or NaN if it is not installed."""
    n, ours, model = build(np.random.default_rng(0))
    result = ours()
    assert result.success, result.message
    try:
        import cvxpy as cp
    except ModuleNotFoundError:
        return best_time(ours), math.nan
    objective, constraints = model(cp, cp.Variable(n))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    assert math.isclose(problem.solve(cp.CLARABEL), result.fun, rel_tol=1e-4)
    data, chain, _ = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    options = {"max_threads": 1}
    return best_time(ours), best_time(
        lambda: chain.solve_via_data(problem, data, solver_opts=options)
    )


class Inequalities:
    params = reported([build.__name__ for build in PROBLEMS])
    param_names = ("problem",)

    def setup_cache(self):
        with threadpool_limits(1):
            return {build.__name__: against_clarabel(build) for build in PROBLEMS}

    @tracked("seconds")
    def track_seconds(self, table, problem):
        return table[problem][0]

    @tracked("times Clarabel")
    def track_ratio(self, table, problem):
        return table[problem][0] / table[problem][1]
