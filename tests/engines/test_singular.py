"""Problems that are too large for the dense engine, and whose answers rounding could spoil."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.problems import planted, ring_laplacian

import gtrs
from gtrs import Quadratic

N = 2400
L, EYE = ring_laplacian(N), sp.eye_array(N, format="csr")
FORMS = pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
squared_norm, norm = Quadratic.squared_norm, np.linalg.norm


def incidence(rng):
    """Of a connected graph: only the constants have no slope."""
    tails = np.r_[np.roll(np.arange(N), 1), rng.permutation(N)]
    return sp.vstack([EYE, EYE], format="csr") - EYE[tails]


def centred(rng):
    x = rng.integers(-9, 10, N).astype(float)
    x[0] -= x.sum() % N
    return x - x.mean()


@FORMS
@pytest.mark.parametrize("radius", [1e4, 1e9])
def test_a_singular_convex_objective_in_a_loose_ball_gives_its_shortest_minimiser(form, radius):
    x = centred(np.random.default_rng(0))
    result = gtrs.solve_trs(form(L), -L @ x, radius)
    assert result.success and result.multiplier == 0
    assert norm(result.x - x) < 1e-3 * norm(x)


@FORMS
def test_two_sums_of_squares_with_a_shared_null_vector_are_certified(form):
    rng = np.random.default_rng(1)
    G, x, weights = incidence(rng), centred(rng), rng.uniform(0.5, 2, 2 * N)
    q0 = squared_norm(form(G), G @ x * (1 + 3 / weights), weight=weights)
    result = gtrs.solve(q0, squared_norm(form(G)), ub=norm(G @ x) ** 2)
    assert result.success and result.multiplier == pytest.approx(3, rel=1e-3)
    assert norm(result.x - result.x.mean() - x) < 1e-3 * norm(x)
    assert abs(result.x.mean()) < 0.1 * x.std()


@FORMS
def test_variables_that_neither_function_sees_stay_at_zero(form):
    seen = planted(L + EYE, sp.diags_array(np.resize([1.0, -1], N)), 2.0)
    q0, q1 = (
        Quadratic(form(sp.block_diag([A, 0 * EYE[:50, :50]], format="csr")), np.pad(b, (0, 50)), c)
        for A, b, c in seen[:2]
    )
    result = gtrs.solve(q0, q1)
    assert result.success and result.fun == pytest.approx(seen.optimum, rel=1e-8)
    assert not result.x[N:].any()


@FORMS
@pytest.mark.parametrize("slope", [1.0, 1e-4])
def test_a_slope_along_a_shared_null_vector_is_unbounded(form, slope):
    b = L @ centred(np.random.default_rng(2)) + slope
    result = gtrs.solve(Quadratic(form(L), b), Quadratic(form(L[::-1, ::-1])), ub=100)
    assert result.status == "unbounded"
    assert result.direction == pytest.approx(-np.ones(N), rel=1e-9)
    assert result.x @ L[::-1, ::-1] @ result.x <= 100 * (1 + 1e-12)


@FORMS
def test_a_slope_too_small_to_prove_draws_no_claim_and_leaves_a_feasible_point(form):
    b = L @ centred(np.random.default_rng(2)) + 1e-7
    result = gtrs.solve(Quadratic(form(L), b), Quadratic(form(L[::-1, ::-1])), ub=100)
    assert (result.status, result.lower_bound) == ("stalled", -np.inf)
    assert "slope along a null vector" in result.message
    assert abs(result.x.mean()) < result.x.std()
    assert result.x @ L[::-1, ::-1] @ result.x <= 100 * (1 + 1e-12)


@FORMS
@pytest.mark.parametrize(("share", "status"), [(0.99, "infeasible"), (1.01, "optimal")])
def test_a_misfit_is_infeasible_just_under_its_least_value(form, share, status):
    rng = np.random.default_rng(3)
    G = incidence(rng)
    loop = np.r_[np.ones(N), np.zeros(N)]  # around the ring, so that G'loop = 0
    misfit = squared_norm(form(G), G @ centred(rng) + loop)
    assert gtrs.solve(squared_norm(), misfit, ub=share * N).status == status


@FORMS
def test_a_distant_origin_does_not_change_how_well_x_is_found(form):
    rng = np.random.default_rng(4)
    A0, A1, z = L - EYE, L[::-1, ::-1] + EYE, centred(rng)
    centre = rng.integers(10**5, 2 * 10**5, N).astype(float)
    q0 = Quadratic(form(A0), -A0 @ (centre + z) - 2 * A1 @ z)
    q1 = Quadratic(form(A1), -A1 @ centre, centre @ A1 @ centre)
    result = gtrs.solve(q0, q1, ub=z @ A1 @ z)
    assert result.success and norm(result.x - centre - z) < 1e-4 * norm(z)


@FORMS
@pytest.mark.parametrize(
    "A1", [EYE, sp.diags_array(np.resize([1.0, -1], N))], ids=["ball", "other"]
)
def test_a_tolerance_of_zero_gives_every_digit_and_names_the_allowance(form, A1):
    problem = planted(L + EYE, A1, 2.0)
    result = gtrs.solve(*problem.quadratics(form), rtol=0)
    assert result.success and norm(result.x - problem.x) < 1e-13 * norm(problem.x)
    size = float(result.message.split("allowance, which is ")[1].rstrip("."))
    assert result.fun - result.lower_bound <= size < 1e-12


def test_the_allowance_is_not_used_where_going_on_closes_the_gap():
    n, rng = 5000, np.random.default_rng(5)
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    y = np.sin(np.arange(n) / 500) + rng.normal(size=n) / 10
    posed, formed = (
        gtrs.solve(q0, squared_norm(y=y), ub=0.01 * n * 1.03)
        for q0 in (squared_norm(D), Quadratic(D.T @ D))
    )
    assert formed.success and "allowance" not in formed.message
    assert formed.fun == pytest.approx(posed.fun, rel=1e-8)


@pytest.mark.parametrize("declared", [np.float32, np.float64])
def test_a_single_precision_operator_is_solved_to_its_own_precision(declared):
    rng = np.random.default_rng(6)
    single, x = L.astype(np.float32), centred(rng)
    H = LinearOperator((N, N), lambda v: (single @ v.astype(np.float32)) * np.pi, dtype=declared)
    slab = Quadratic(None, np.eye(N)[0] - np.eye(N)[1])
    result = gtrs.solve(Quadratic(H, -np.pi * L @ x), slab, ub=1e4)
    assert result.success and result.fun == pytest.approx(-np.pi * x @ L @ x, rel=1e-5)


@FORMS
def test_deflating_by_an_answer_does_not_hide_the_next_eigenvector(form):
    rng = np.random.default_rng(7)
    H, g = np.diag(np.r_[-1, -1, rng.uniform(1, 2, 198)]), np.r_[0, 0, rng.normal(size=198) / 100]
    U = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    H, g = U @ H @ U.T, U @ g
    x = gtrs.solve_trs(form(H), g, 1.0).x
    assert gtrs.solve_trs(form(H + 3 * np.outer(x, x)), g, 1.0).fun < -0.5


@pytest.mark.parametrize(("size", "radius"), [(1e-300, 1e-10), (1e-200, 1e-100), (1e-290, 1.0)])
def test_a_negligible_hessian_leaves_the_steepest_descent_step(size, radius):
    result = gtrs.solve_trs(size * (L - EYE), np.ones(N), radius)
    assert result.success and result.x / radius == pytest.approx(np.full(N, -(N**-0.5)))


@pytest.mark.parametrize("seed", [0, 14, 18, 43])
def test_a_slope_that_is_small_beside_b_is_followed_downhill(seed):
    """Two graphs on one set of nodes share the constant null vector. A(4) is a Laplacian."""
    rng, n = np.random.default_rng(seed), 6000
    eye = sp.eye_array(n, format="csr")
    edges = [eye[rng.integers(n, size=3 * n)] - eye[rng.integers(n, size=3 * n)] for _ in range(2)]
    S, other = (G.T @ G for G in edges)
    A1, x = other - 2 * S, rng.integers(-3, 4, n) * 1.0
    b1 = other @ rng.integers(-3, 4, n)
    q0 = Quadratic(S - 4 * A1, -S @ x - 4 * b1 + 2.0**-10)
    result = gtrs.solve(q0, Quadratic(A1, b1), ub=x @ (A1 @ x + 2 * b1))
    assert result.status == "unbounded"
    assert result.direction is None or result.direction.sum() < 0
