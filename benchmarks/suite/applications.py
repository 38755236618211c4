"""Problems from several fields, each against the solver that one would write for it with SciPy.

Both sides start from the arrays and use their default threads. The baselines know the structure and
a good first multiplier, prove nothing, and stop at the accuracy that `solve` is held to.
"""

import statistics

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, cg, splu

import gtrs

from .complex_data import complex_beam_shaping
from .equalities import network_circulation, trajectory_step
from .loops import LOOPS
from .measuring import QUICK, ratio, reported, tracked
from .problems import second_difference

norm2 = gtrs.Quadratic.squared_norm
SHRINK = 20 if QUICK else 1
ACCURACY = 1e-5  # of the constraint's value; the objective is then corrected to first order


def multiplier_search(inverse_at, b0, b1, q0, q1, half_gradient, ub, gamma):
    """Newton's method on 1 / sqrt(q1) for a convex problem. Returns the optimal value."""
    for _ in range(60):
        inverse = inverse_at(gamma)
        x = inverse(-b0 - gamma * b1)
        level, g = q1(x), half_gradient(x)
        if abs(level - ub) <= ACCURACY * ub:
            return q0(x) + gamma * (level - ub)
        step = level * (np.sqrt(level / ub) - 1) / (g @ inverse(g))
        gamma = max(gamma + step, gamma / 30)
    raise RuntimeError("the baseline did not converge")


def on_sphere(values, slopes, ub):
    """min z' diag(values) z + 2 slopes'z subject to |z|^2 = ub, for positive values."""

    def excess(t):
        return np.sum((slopes / (values + np.exp(t))) ** 2) - ub

    gamma = np.exp(brentq(excess, -60, 60))
    return -np.sum(slopes**2 / (values + gamma)) - gamma * ub


def trend_filter(rng):
    """The closest signal whose third differences are small."""
    n = 200_000 // SHRINK
    y = np.cumsum(rng.normal(size=n)) / 50 + rng.normal(size=n)
    D = sp.diags_array([1.0, -3, 3, -1], offsets=range(4), shape=(n - 3, n), format="csr")
    ub = 1e-9 * n

    def baseline():
        P = D.T @ D
        bands = np.array([np.r_[P.diagonal(k), np.zeros(k)] for k in range(4)])

        def inverse_at(gamma):
            factor = la.cholesky_banded(gamma * bands + [[1], [0], [0], [0]], lower=True)
            return lambda v: la.cho_solve_banded((factor, True), v, check_finite=False)

        misfit, roughness = (lambda x: np.sum((x - y) ** 2)), (lambda x: np.sum((D @ x) ** 2))
        return multiplier_search(inverse_at, -y, 0, misfit, roughness, P.dot, ub, 1e7)

    return lambda: gtrs.solve(norm2(y=y), norm2(D), ub=ub).fun, baseline


def inpainting(rng):
    """An image from a tenth of its pixels, under a bound on its gradient."""
    side = 300 // int(SHRINK**0.5)
    n, step = side * side, sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    G = sp.vstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)], "csr")
    image = np.sin(np.add.outer(np.arange(side) / 20, np.arange(side) ** 2 / 9000)).ravel()
    S = sp.eye_array(n, format="csr")[rng.choice(n, n // 10, replace=False)]
    y, ub = S @ image + rng.normal(size=n // 10) / 5, np.sum((G @ image) ** 2)

    def baseline():
        seen, L = S.T @ S, (G.T @ G).tocsr()

        def inverse_at(gamma):
            A = sp.csc_array(seen + gamma * L)
            return splu(A, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

        misfit = lambda x: np.sum((S @ x - y) ** 2)  # noqa: E731
        return multiplier_search(inverse_at, -S.T @ y, 0, misfit, lambda x: x @ L @ x, L.dot, ub, 1)

    return lambda: gtrs.solve(norm2(S, y), norm2(G), ub=ub).fun, baseline


def wide_regression(rng):
    """Ridge regression with 150 samples and 40,000 features."""
    X, y = rng.normal(size=(150, 40_000 // SHRINK)), rng.normal(size=150)
    ub = 0.5 * y @ la.solve(X @ X.T, y)

    def baseline():
        values, U = la.eigh(X @ X.T)
        return y @ y + on_sphere(values, np.sqrt(values) * (y @ U), ub)

    return lambda: gtrs.solve(norm2(X, y), norm2(), ub=ub).fun, baseline


def sparse_regression(rng):
    """Ridge regression on features whose frequencies differ by four orders of magnitude."""
    rows, n = 80_000 // SHRINK, 15_000 // SHRINK
    columns = (n ** rng.random(20 * rows)).astype(int) - 1
    X = sp.csr_array((np.ones(20 * rows), (np.arange(20 * rows) // 20, columns)), (rows, n))
    y, ub = X @ rng.normal(size=n) + rng.normal(size=rows), n / 2

    def baseline():
        transposed, diagonal = X.T.tocsr(), (X * X).sum(axis=0)

        def inverse_at(gamma):
            A = LinearOperator((n, n), lambda v: transposed @ (X @ v) + gamma * v, dtype=float)
            return lambda v: cg(A, v, rtol=1e-7, M=sp.diags_array(1 / (diagonal + gamma)))[0]

        misfit = lambda x: np.sum((X @ x - y) ** 2)  # noqa: E731
        return multiplier_search(
            inverse_at, -transposed @ y, 0, misfit, lambda x: x @ x, lambda x: x, ub, 5.0
        )

    return lambda: gtrs.solve(norm2(X, y), norm2(), ub=ub).fun, baseline


def factor_model(rng):
    """The best expected return less trading costs, under a bound on the variance."""
    n, k = 8000 // SHRINK, 40
    F, d = rng.normal(size=(k, n)) / np.arange(1, k + 1)[:, None], rng.uniform(0.2, 3, n)
    cost, returns = rng.lognormal(size=n), rng.normal(size=n)

    def covariance(x):
        return d * x + (F @ x) @ F

    def inverse_at(gamma):
        scaled = F / (cost + gamma * d)
        small = la.cho_factor(np.eye(k) / gamma + scaled @ F.T)
        return lambda v: v / (cost + gamma * d) - la.cho_solve(small, scaled @ v) @ scaled

    def baseline():
        loss, risk = (lambda x: x @ (cost * x - 2 * returns)), (lambda x: x @ covariance(x))
        return multiplier_search(inverse_at, -returns, 0, loss, risk, covariance, n / 50, 1.0)

    def ours():
        risk = gtrs.Quadratic(sp.diags_array(d)) + norm2(F)
        return gtrs.solve(gtrs.Quadratic(sp.diags_array(cost), -returns), risk, ub=n / 50).fun

    return ours, baseline


def membrane(rng):
    """A loaded membrane whose mean square deflection is bounded."""
    side = 400 // int(SHRINK**0.5)
    K, load = sp.csr_array(sp.kronsum(*2 * [second_difference(side)])), rng.random(side * side)
    ub = 0.01 * (side**3 / 50) ** 2

    def inverse_at(gamma):
        A = sp.csc_array(K + gamma * sp.eye_array(side * side))
        return splu(A, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

    def baseline():
        energy, first = (lambda x: x @ (K @ x - 2 * load)), la.norm(load) / np.sqrt(ub) / 2
        return multiplier_search(
            inverse_at, -load, 0, energy, lambda x: x @ x, lambda x: x, ub, first
        )

    return lambda: gtrs.solve(gtrs.Quadratic(K, -load), norm2(), ub=ub).fun, baseline


def regularisation_path(rng):
    """A dense deconvolution at 25 radii. The baseline takes one singular value decomposition."""
    t = np.linspace(0, 1, 800 // SHRINK)
    A = np.exp(-np.abs(np.subtract.outer(t, t)) * 8) / len(t)
    y = A @ np.sin(9 * t) + 1e-3 * rng.normal(size=len(t))
    bounds = len(t) * np.geomspace(0.05, 0.48, 25)

    def baseline():
        U, s, _ = la.svd(A)
        return sum(y @ y + on_sphere(s * s, s * (y @ U), ub) for ub in bounds)

    def ours():
        solver = gtrs.Solver(norm2(A, y), norm2())
        return sum(solver.solve(ub=ub).fun for ub in bounds)

    return ours, baseline


APPLICATIONS = (
    trend_filter, inpainting, wide_regression, sparse_regression, factor_model, membrane,
    regularisation_path, trajectory_step, network_circulation, complex_beam_shaping, *LOOPS,
)  # fmt: skip


def measure_all():
    table = {}
    for application in APPLICATIONS:
        ours, baseline = application(np.random.default_rng(0))
        assert abs(ours() / baseline() - 1) < 1e-6, application.__name__
        table[application.__name__] = ratio(ours, baseline, rounds=3)
    return table


class Applications:
    params = reported([application.__name__ for application in APPLICATIONS])
    param_names = ("application",)

    def setup_cache(self):
        return measure_all()

    @tracked("times the baseline")
    def track_ratio(self, table, application):
        return table[application]

    @tracked("times the baseline")
    def track_geometric_mean(self, table):
        return statistics.geometric_mean(table.values())

    track_geometric_mean.params, track_geometric_mean.param_names = [], []
