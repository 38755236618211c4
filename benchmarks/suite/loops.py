"""Loops and batches, each as a pair of calls: ours, and the lines that one would write with NumPy.

Both return the sum of the optimal values. applications.py times them.
"""

import numpy as np
import scipy.linalg as la

import gtrs

from .measuring import QUICK

norm2 = gtrs.Quadratic.squared_norm
SHRINK = 20 if QUICK else 1


def multipliers(values, squares, ub):
    """The least g >= 0 with sum(squares / (values + g)^2) <= ub in each row, by Newton's method."""
    ub = np.asarray(ub)[..., None]
    g = np.maximum(np.sqrt(squares / ub) - values, 0).max(axis=-1, keepdims=True)
    while True:
        terms = squares / (values + g) ** 2
        level = terms.sum(axis=-1, keepdims=True)
        if (level <= ub * (1 + 1e-9)).all():
            return g
        fall = (terms / (values + g)).sum(axis=-1, keepdims=True)
        g = g + np.maximum(level * (np.sqrt(level / ub) - 1) / fall, 0)


def drifting_allocation(rng):
    """A portfolio that tracks drifting forecasts under a risk limit: one pair, a new b each day."""
    n, days = 80, 500 // SHRINK
    loadings = rng.normal(size=(n, 6)) * np.geomspace(0.2, 0.03, 6)
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, n))
    costs = np.diag(rng.lognormal(0, 1, n))
    forecasts = np.cumsum(rng.normal(size=(days, n)), axis=0) / 20

    def baseline():
        values, V = la.eigh(costs, risk)
        total = 0.0
        for forecast in forecasts:
            c = forecast @ V
            z = c / (values + multipliers(values, c * c, 0.01))
            total += z @ (values * z - 2 * c)
        return total

    def ours():
        solver = gtrs.Solver(gtrs.Quadratic(costs), gtrs.Quadratic(risk))
        return sum(solver.solve(ub=0.01, b0=-forecast).fun for forecast in forecasts)

    return ours, baseline


def unmixed_pixels(rng):
    """A batch of fits: overlapping spectra, and a signal for each pixel. One SVD serves all."""
    bands, n, pixels = 100, 16, 20_000 // SHRINK
    A = np.exp(-(np.subtract.outer(np.linspace(0, 1, bands), np.linspace(0, 1, n)) ** 2) * 60)
    Y = rng.dirichlet(np.ones(n), pixels) @ A.T + 0.01 * rng.normal(size=(pixels, bands))

    def baseline():
        U, s, Vt = la.svd(A, full_matrices=False)
        C = Y @ (U * s)
        X = C / (s * s + multipliers(s * s, C * C, 0.1)) @ Vt
        return np.sum((X @ A.T - Y) ** 2)

    return lambda: gtrs.Solver(norm2(A), norm2()).solve_batch(ub=0.1, y0=Y).fun.sum(), baseline


def curve_fit_steps(rng):
    """Levenberg-Marquardt steps for a sum of decays, with an SVD of each one's Jacobian."""
    t, problems = np.linspace(0, 10, 200)[:, None], []
    for _ in range(200 // SHRINK):
        decays = np.exp(-t * np.geomspace(0.2, 8, 5) * rng.lognormal(0, 0.1, 5))
        J = np.hstack([decays, -t * decays])
        problems.append((J, J @ rng.normal(size=10) + 1e-3 * rng.normal(size=len(t))))

    def step(J, y):
        U, s, Vt = la.svd(J, full_matrices=False, check_finite=False)
        c = s * (y @ U)
        return np.sum((J @ (c / (s * s + multipliers(s * s, c * c, 1.0)) @ Vt) - y) ** 2)

    def ours():
        return sum(gtrs.solve(norm2(J, y), norm2(), ub=1).fun for J, y in problems)

    return ours, lambda: sum(step(*problem) for problem in problems)


def constrained_steps(rng):
    """Steps of a small SQP method: indefinite, and within a few equalities. QR, and eigh."""
    n, m, problems = 24, 6, []
    for _ in range(200 // SHRINK):
        H = rng.normal(size=(n, n))
        problems.append((H + H.T, rng.normal(size=n), rng.normal(size=(m, n))))

    def step(H, g, E):
        Z = np.linalg.qr(E.T, "complete")[0][:, m:]
        values, V = np.linalg.eigh(Z.T @ H @ Z)
        c = g @ Z @ V
        z = c / (values + multipliers(values, c * c, 1.0))
        return z @ (values * z / 2 - c)

    def ours():
        return sum(gtrs.solve_trs(H, g, 1, A_eq=E, b_eq=np.zeros(m)).fun for H, g, E in problems)

    return ours, lambda: sum(step(*problem) for problem in problems)


def separable_blur(rng):
    """An image that is blurred along each axis. The baseline diagonalises both factors."""
    side = 300 // int(SHRINK**0.5)
    gaps = np.subtract.outer(np.arange(side), np.arange(side))
    A, B = np.exp(-((gaps / 3) ** 2)), np.exp(-abs(gaps) / 2)
    image = np.sin(np.add.outer(np.arange(side) / 9, np.arange(side) ** 2 / 2000))
    Y, ub = A @ image @ B.T + 0.1 * rng.normal(size=gaps.shape), 0.9 * np.sum(image**2)

    def baseline():
        (a, V), (b, W) = (np.linalg.eigh(M.T @ M) for M in (A, B))
        values, C = np.outer(a, b).ravel(), (V.T @ A.T @ Y @ B @ W).ravel()
        X = V @ (C / (values + multipliers(values, C * C, ub))).reshape(Y.shape) @ W.T
        return np.sum((A @ X @ B.T - Y) ** 2)

    return lambda: gtrs.solve(norm2(gtrs.kron(A, B), Y.ravel()), norm2(), ub=ub).fun, baseline


LOOPS = drifting_allocation, unmixed_pixels, curve_fit_steps, constrained_steps, separable_blur
