"""Problems with bounds and linear inequalities, against enumerated faces and planted answers."""

import os
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression, linprog, nnls
from scipy.sparse.linalg import aslinearoperator
from support.faces import minimum

import gtrs
from gtrs import Quadratic

pytestmark = pytest.mark.usefixtures("one_thread")
COUNT = int(os.environ.get("GTRS_FACES_COUNT", 14))
INF = np.inf
norm = Quadratic.squared_norm


def assert_stationary(r, q0, q1, low, high, G, h, E=None):
    """x meets its constraints, and the multipliers have their signs and cancel the gradient."""
    x, y, z = r.x, r.bound_multipliers, r.ineq_multipliers
    assert ((low <= x) & (x <= high)).all()
    assert (G @ x - h <= 1e-13 * (abs(G) @ abs(x) + abs(h))).all()
    assert (x == high)[y > 0].all() and (x == low)[y < 0].all() and (z >= 0).all()
    parts = [q0.gradient(x), r.multiplier * q1.gradient(x), y, G.T @ z]
    parts += [] if E is None else [E.T @ r.eq_multipliers]
    assert abs(sum(parts)).max() <= 1e-5 * max(abs(part).max() for part in [*parts, q0.b])


@pytest.mark.parametrize("kind", ["convex", "indefinite", "sphere", "shell"])
def test_small_problems_agree_with_their_faces(kind):
    tally = Counter()
    for seed in range(COUNT):
        rng = np.random.default_rng(seed)
        n = rng.integers(1, 4)
        R, b, G = rng.normal(size=(n, n)), rng.normal(size=n), rng.normal(size=(2, n))
        A, h = R @ R.T if kind == "convex" else R + R.T, rng.uniform(-0.4, 1, 2)
        low, high = (
            -rng.uniform(-0.1, 1.5, n),
            np.where(rng.random(n) < 0.5, INF, 0.1 + rng.random(n)),
        )
        lb = {"sphere": 1.0, "shell": 0.5}.get(kind, -INF)
        rows, ends = np.vstack([G, -np.eye(n), np.eye(n)]), np.r_[h, -low, high]
        best, gamma = minimum(A, b, lb, 1.0, rows[ends < INF], ends[ends < INF])

        # The solver gets the variables, the rows and both functions in units of their own.
        u, w, (s, t) = (10 ** rng.uniform(-k, k, size) for k, size in ((3, n), (3, 2), (8, 2)))
        q0, q1 = Quadratic(s * A * u * u[:, None], s * b * u), t * norm(np.diag(u))
        sides = low / u, high / u, G * u * w[:, None], h * w
        r = gtrs.solve(q0, q1, lb=t * lb, ub=t, bounds=sides[:2], A_ub=sides[2], b_ub=sides[3])
        tally[str(r.status)] += 1
        assert r.lower_bound / s <= best + 1e-8 and r.fun / s >= best - 1e-8, seed
        if best == INF:
            assert r.status == "infeasible" or (r.status == "stalled" and lb > -INF), seed
        elif np.linalg.eigvalsh(A)[0] + gamma > 1e-6:  # multipliers prove it
            assert r.status == "optimal", seed
        if r.status in ("optimal", "feasible"):
            assert_stationary(r, q0, q1, *sides)
        is_best = r.fun / s <= best + 1e-8
        assert is_best or not r.success, seed
        tally["missed"] += not is_best
    assert tally["missed"] <= COUNT / 20 and tally["optimal"] > 0, tally
    assert tally["feasible"] == 0 if kind == "convex" else tally["feasible"] > 0


def planted(A0, A1, gamma, G, E, rng):
    """A convex problem in integers. Some active constraints have no multiplier."""
    n = A0.shape[0]
    x, b1 = rng.integers(-3, 4, (2, n)).astype(float)
    side, slack = rng.choice([-1, 0, 0, 1], n), rng.choice([0, 0, 1], G.shape[0])
    low, high = (x + s * np.where(side == s, 0, rng.choice([1, INF], n)) for s in (-1, 1))
    pull = side * rng.integers(3, size=n) + G.T @ ((slack == 0) * rng.integers(3, size=len(slack)))
    b0 = -(A0 @ x) - gamma * (A1 @ x + b1) - pull - E.T @ rng.integers(-2, 3, E.shape[0])
    return b0, b1, x, (low, high, G, G @ x + slack)


def check_planted(A0, A1, gamma, G, E, rng, convert=lambda A: A):
    b0, b1, x, sides = planted(A0, A1, gamma, G, E, rng)
    q0, q1 = Quadratic(convert(A0), b0), Quadratic(convert(A1), b1)
    rows = {"A_ub": G, "b_ub": sides[3], "A_eq": E, "b_eq": E @ x}
    r = gtrs.solve(q0, q1, ub=q1(x) + (gamma == 0), bounds=sides[:2], **rows)
    assert r.success, r.message
    slack = 1e-12 * (abs(b0) @ abs(x) + 1)
    assert r.lower_bound - slack <= q0(x) <= r.fun + 1e-9 * abs(r.fun) + slack
    assert r.fun <= q0(x) + 1e-9 * abs(r.fun) + slack
    if np.isfinite(r.multiplier):
        assert_stationary(r, q0, q1, *sides, E)


@pytest.mark.parametrize("n", [3, 8, 30])
def test_singular_pairs_with_repeated_and_degenerate_rows_are_proved(n):
    for seed in range(COUNT // 2):
        rng = np.random.default_rng(seed)
        M0, M1, G, E = (
            rng.integers(-2, 3, (rng.choice(sizes), n)).astype(float)
            for sizes in ([0, 1, n // 2, n], [0, 1, n], [1, n, 2 * n], [0, 1])
        )
        G = np.vstack([G, 2 * G[:2], G[:1] + G[-1:], np.zeros(n)])
        check_planted(M0.T @ M0, M1.T @ M1, rng.choice([0, 2]), G, E, rng)


def difference(n):
    return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


@pytest.mark.parametrize("convert", [lambda A: A, aslinearoperator], ids=["sparse", "operator"])
@pytest.mark.parametrize("rows", ["none", "long", "short", "scattered"])
def test_large_problems_are_proved(rows, convert):
    rng, side = np.random.default_rng(0), 25
    n, line = side * side, difference(side).T @ difference(side)
    G = {
        "none": np.zeros((0, n)),
        "long": rng.integers(-2, 3, (4, n)).astype(float),
        "short": difference(n),
        "scattered": difference(n)[:400][:, rng.permutation(n)],
    }[rows]
    A0, A1 = sp.csr_array(sp.kronsum(line, line)), sp.eye_array(n, format="csr")
    check_planted(A0 - A1, A1, 2, G, np.ones((1, n)), rng, convert)


def test_a_transport_plan_with_its_redundant_row_agrees_with_linprog():
    rng, k = np.random.default_rng(0), 20
    plan, cost = rng.integers(5, size=(k, k)), rng.integers(1, 50, k * k).astype(float)
    E = sp.vstack([sp.kron(sp.eye_array(k), np.ones(k)), sp.kron(np.ones(k), sp.eye_array(k))])
    rows = {"A_eq": E, "b_eq": E @ plan.ravel(), "bounds": (0, 9)}
    r = gtrs.solve(Quadratic(None, cost / 2), norm(), ub=INF, **rows)
    assert r.success and r.fun == pytest.approx(linprog(cost, **rows).fun, rel=1e-9)


def test_a_monotone_fit_in_kelvin_agrees_with_isotonic_regression():
    n = 2000
    y = 290 + np.linspace(0, 2, n) + np.random.default_rng(0).normal(size=n) / 10
    r = gtrs.solve(norm(y=y), norm(), ub=INF, A_ub=-difference(n), b_ub=np.zeros(n - 1))
    assert r.success and abs(r.x - isotonic_regression(y).x).max() < 1e-9


@pytest.mark.parametrize("noise", [1e-1, 1e-5])
@pytest.mark.parametrize("shape", [(40, 12), (12, 40), (30, 20)])
def test_nonnegative_fits_agree_with_nnls(shape, noise):
    rng, t = np.random.default_rng(1), np.linspace(0, 1, shape[0])
    M = np.exp(-np.outer(t, np.geomspace(0.1, 30, shape[1])))  # its condition is 1e6 or more
    y = M @ rng.normal(0.5, 1, shape[1]) + noise * rng.normal(size=shape[0])
    best = norm(M, y)(nnls(M, y, maxiter=1000)[0])
    r = gtrs.solve(norm(M, y), norm(), ub=INF, bounds=(0, None))
    assert r.success and r.lower_bound <= best * (1 + 1e-9) and r.fun <= best * (1 + 2e-9)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_infeasibility_is_proved_only_where_there_is_a_margin(scale):
    q0, ball = Quadratic(None, [1.0, -1.0, 0.0]), {"ub": 3 * scale**2}
    for margin, status in ((1e-9, "infeasible"), (-1e-9, "optimal")):
        edge = (1 + margin) * scale
        assert gtrs.solve(q0, norm(), **ball, bounds=(edge, None)).status == status
        rows = {"A_ub": [[1, 1, 0], [0, -1, 1], [-1, 0, -1]], "b_ub": [scale, 0, -edge]}
        assert gtrs.solve(q0, norm(), **ball, **rows).status == status


def test_a_ball_that_touches_the_polyhedron_has_no_multiplier():
    r = gtrs.solve(Quadratic(None, [1.0, -2.0]), norm(), ub=2, A_ub=[-1, -1], b_ub=-2)
    assert r.success and np.allclose(r.x, 1, atol=1e-6)
    r = gtrs.solve(norm(y=[3, -1, 0]), norm([[1, 1, 1]], 1), ub=0, bounds=(0, None))
    assert r.success and np.allclose(r.x, [1, 0, 0]) and r.multiplier == INF


def test_a_feasible_set_that_is_only_the_origin_is_proved():
    """Every allowance is 0 there, so that a huge multiplier looks harmless."""
    q0, q1 = Quadratic([[17, -6], [-6, 5]], [2, -2]), Quadratic([[1, 2], [2, 5]], [-1, 0])
    r = gtrs.solve(q0, q1, bounds=(None, [0, 1]))
    assert r.success and not r.x.any() and r.multiplier == INF
    q0, q1 = Quadratic([[9, -6], [-6, 13]], [1, -2]), Quadratic(np.diag([0, 4]), [0, 0])
    r = gtrs.solve(q0, q1, bounds=(np.array([0, -2]), np.array([0, INF])))
    assert r.success and not r.x.any() and r.multiplier == INF


@pytest.mark.parametrize("A0", [None, np.diag([0.0, 0, -1])], ids=["flat", "concave"])
def test_an_unbounded_problem_gets_a_ray_inside_its_cone(A0):
    q0, G = Quadratic(A0, [-1.0, 3, 0]), np.array([[1.0, -1, -1]])
    r = gtrs.solve(q0, norm([[0, 1, 0]]), ub=1, bounds=(0, None), A_ub=G, b_ub=[-1])
    far = r.x + 1e6 * r.direction
    assert r.status == "unbounded" and q0(far) < -1e5
    assert far.min() >= 0 and far[1] <= 1 and G @ far <= -1 + 1e-6


def test_descent_along_a_parabola_is_unbounded_without_a_ray():
    q0, q1 = Quadratic(None, [-1.0, 0]), Quadratic(np.diag([1.0, 0]), [0, -0.5])
    r = gtrs.solve(q0, q1, bounds=(1, None))
    assert r.status == "unbounded" and r.direction is None and q1(r.x) <= 1e-12
    assert gtrs.solve(q0, q1, bounds=(1, [INF, 4])).fun == pytest.approx(-4)


def test_a_matrix_that_single_precision_has_made_indefinite_counts_as_convex():
    rng = np.random.default_rng(0)
    R, b = rng.normal(size=(5, 15)).astype(np.float32), Quadratic(None, rng.normal(size=15))
    for pose in (lambda q: (q + b, norm() / 1000), lambda q: (b, q)):
        rounded, exact = pose(Quadratic(R.T @ R)), pose(norm(R))
        r, best = (gtrs.solve(*pair, ub=0.1, bounds=(0, 1)) for pair in (rounded, exact))
        assert best.success and r.success and "rounding" in r.message
        assert r.fun == pytest.approx(best.fun, rel=1e-4) and rounded[1](r.x) <= 0.1 + 1e-12


def test_the_rounding_of_single_precision_makes_no_ray_in_an_orthant():
    R = np.random.default_rng(0).normal(size=(3, 12))
    R = (R - R.mean(axis=1, keepdims=True)).astype(np.float32)  # it is flat along (1, ..., 1)
    A = R.T @ R - np.float32(1e-7) * np.eye(12, dtype=np.float32)
    assert A.astype(float).sum() < 0
    x = np.arange(12.0) % 3
    r = gtrs.solve(Quadratic(A, -(A @ x)), norm(), ub=INF, bounds=(0, None))
    assert r.success and r.fun == pytest.approx(-x @ A @ x, rel=1e-4) and r.x.max() < 10


@pytest.mark.parametrize("limit", ["none", "sum", "misfit"])
def test_a_fit_whose_columns_are_dependent_once_squared_is_proved(limit):
    """The residual is orthogonal to the columns that x uses, and leans away from the others."""
    M = np.vander(np.arange(40.0, 52.0), 7)  # exact, with a scaled condition of 1e9
    x = np.array([1.0, 0, 2, 3, 0, 1, 5]) * (np.arange(7) > 0)
    rho = np.r_[1.0, -6, 15, -20, 15, -6, 1, np.zeros(5)]  # the sixth difference
    assert (rho @ M == [720, 0, 0, 0, 0, 0, 0]).all()
    fit, best = norm(M, M @ x - rho), rho @ rho
    if limit == "misfit":
        r = gtrs.solve(norm(), fit, ub=2 * best, bounds=(0, None))
        assert r.success and r.fun <= x @ x and fit(r.x) <= 2 * best * (1 + 1e-6)
    else:
        rows = {"A_eq": np.ones(7), "b_eq": x.sum()} if limit == "sum" else {}
        r = gtrs.solve(fit, norm(), ub=INF, bounds=(0, None), **rows)
        assert r.success and r.fun == pytest.approx(best, rel=1e-6)


def test_an_obstacle_takes_few_faces_however_far_its_contact_moves():
    """A string under a load touches a level floor with no slope, 150 nodes from each end."""
    n, t = 401, np.arange(401.0)
    x = np.maximum(abs(t - 200) - 50, 0) ** 2
    A = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    q0 = Quadratic(aslinearoperator(A), 2.0 * (abs(t - 200) < 50) - A @ x)
    r = gtrs.solve(q0, norm(), ub=INF, bounds=(0, None))
    assert r.success and r.fun == pytest.approx(q0(x), rel=1e-9) and r.nit <= 10


def test_a_long_ray_starts_from_a_short_point():
    n = 500
    rising = {"A_ub": -difference(n), "b_ub": np.zeros(n - 1)}
    r = gtrs.solve(Quadratic(None, -np.ones(n)), norm(difference(n)), ub=1, **rising)
    assert r.status == "unbounded" and abs(r.x).max() < n and np.allclose(r.direction, n**-0.5)


def test_limits_on_the_edges_of_a_tree_are_proved():
    """No ordering makes a band of a bushy tree, so its Newton steps need the sparse factor."""
    rng, n = np.random.default_rng(0), 3000
    eye = sp.eye_array(n, format="csr")
    G = eye[1:] - eye[np.arange(n - 1) // 4]
    check_planted(G.T @ G, eye, 2, G, np.zeros((0, n)), rng)
