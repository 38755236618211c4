"""The gate refuses each kind of false evidence, and ordinary data that once misled it is solved."""

import math
import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import gtrs
from gtrs._model.quadratic import paired_forms
from gtrs._model.result import STATUSES
from gtrs._validation.equalities import Equalities
from gtrs_ext._core.control import Control
from gtrs_ext._core.kinds import Kind
from gtrs_ext._gate.gate import Gate

Q, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm

pytestmark = pytest.mark.usefixtures("one_thread")


def verdict(q0, q1, ub, kind, x, bound=-math.inf, gamma=0.0, ray=None, rows=None, nu=None):
    x, ray, nu = (None if v is None else np.array(v, float) for v in (x, ray, nu))
    control = Control()
    if kind == Kind.EMPTY:
        control.evidence.show_empty(x, gamma, 1.0, nu)
    else:
        control.evidence.replace(x, -1e9, gamma, ray, nu)  # the gate must not believe this value
        control.evidence.raise_bound(bound)
    control.report(kind)
    rows = rows and Equalities(*(np.array(v, float) for v in rows))
    Gate(*paired_forms(q0, q1)[:2], rows).decide(-math.inf, ub, control)
    return STATUSES[control.status]


def test_a_minimum_must_be_feasible_and_close_its_gap_from_either_side():
    problem = norm(y=[2, 0]), norm(), 1, Kind.MINIMUM
    assert verdict(*problem, [1, 0], 1.0, 1.0) == "optimal"
    assert verdict(*problem, [1 + 1e-12, 0], 1.0, 1.0) == "stalled"
    assert verdict(*problem, [1, 0], 1 - 1e-8, 1.0) == "stalled"
    assert verdict(*problem, [1, 0], 1 + 1e-8, 1.0) == "stalled"


def test_a_long_point_earns_no_allowance():
    q0, q1 = Q(np.ones((2, 2)), [-1, -1]), Q([[1, 1], [1, 1]])  # both see only x + y
    assert verdict(q0, q1, 4, Kind.MINIMUM, [0.5, 0.5], -1.0) == "optimal"
    assert verdict(q0, q1, 4, Kind.MINIMUM, [2.0**30, 1.5 - 2.0**30], -1.0) == "stalled"
    assert verdict(q0, q1, 0.25, Kind.MINIMUM, [2.0**30, 1 - 2.0**30], -1.0) == "stalled"


def test_a_long_point_may_not_miss_a_small_bound_on_a_misfit():
    q0, q1, bound = norm([[1, 1]]), norm([[1, 1]], [1024]), 2.0**-14
    for residual, status in ((2.0**-7, "optimal"), (2.0**-7 + 2.0**-12, "stalled")):
        x = [2.0**36, 1024 - residual - 2.0**36]
        assert verdict(q0, q1, bound, Kind.MINIMUM, x, (1024 - residual) ** 2) == status


def test_with_rows_a_minimum_must_lie_on_them_and_be_stationary():
    problem, rows = (norm(y=[2, 2]), norm(), 9, Kind.MINIMUM), ([[1, 1]], [2])
    assert verdict(*problem, [1, 1], 2.0, rows=rows, nu=[2]) == "optimal"
    assert verdict(*problem, [1, 1], 2.0, rows=rows, nu=[1e9]) == "stalled"
    assert verdict(*problem, [2, 0], 4.0, rows=rows, nu=[2]) == "stalled"
    assert verdict(*problem, [2, 2], 0.0, rows=rows, nu=[0]) == "stalled"


def test_a_ray_must_fall_and_stay_feasible():
    problem = Q(None, [-1, -1]), Q(np.diag([1.0, 0])), 1, Kind.RAY
    assert verdict(*problem, [0, 0], ray=[0, 1]) == "unbounded"
    assert verdict(*problem, [0, 0], ray=[0, -1]) == "stalled"
    assert verdict(*problem, [0, 0], ray=[1, 1]) == "stalled"
    assert verdict(*problem, [2, 0], ray=[0, 1]) == "stalled"
    assert verdict(*problem, [0, 0], -5.0, ray=[0, 1]) == "stalled"
    assert verdict(*problem, [0, 0], ray=[0, 1], rows=([[1, 1]], [0])) == "stalled"


def test_infeasibility_needs_a_witness():
    problem, rows = (norm(y=[0, 0]), norm(), 1, Kind.EMPTY), ([[1, 1]], [2])
    assert verdict(*problem, [1, 1], gamma=1.0, rows=rows, nu=[-2]) == "infeasible"
    feasible = *problem[:2], 9, Kind.EMPTY
    assert verdict(*feasible, [5, -3], gamma=1.0, rows=rows, nu=[-2]) == "stalled"
    assert verdict(*problem, [0, 0], gamma=1.0) == "stalled"
    assert verdict(*problem, None, gamma=1.0) == "stalled"
    twice = [[1, 1], [2, 2]]
    assert verdict(*problem, [0, 0], rows=(twice, [0, 1]), nu=[2, -1]) == "infeasible"
    assert verdict(*problem, [0, 0], rows=(twice, [1, 2]), nu=[2, -1]) == "stalled"
    assert verdict(*problem, [0, 0], rows=(twice, [0, 1]), nu=[1, -1]) == "stalled"


@pytest.mark.parametrize("shape", [(2, 55), (3, 70), (25, 25), (40, 9), (45, 44)])
def test_the_redundant_margin_of_a_table_is_found(shape):
    (a, b), rng = shape, np.random.default_rng(0)
    E = np.vstack([np.kron(np.eye(a), np.ones(b)), np.kron(np.ones(a), np.eye(b))])
    plan, cost = rng.integers(50, 150, a * b), rng.integers(1, 10, shape)
    free = cost - cost.mean(0) - cost.mean(1)[:, None] + cost.mean()
    r = gtrs.solve(Q(None, cost.ravel() / 2), norm(y=plan), ub=100, A_eq=E, b_eq=E @ plan)
    assert r.success and r.fun == pytest.approx(cost.ravel() @ plan - 10 * la.norm(free), 1e-9)


@pytest.mark.parametrize(
    ("offset", "pin", "rtol"), [(288, 1, 1e-3), (1.7e9, 1, 1e-9), (1, 1e20, 1e-9)]
)
def test_a_residual_that_is_small_only_beside_y_is_no_exact_fit(offset, pin, rtol):
    n, rng = 120, np.random.default_rng(1)
    y = offset + 0.1 * np.cos(np.linspace(0, 7, n)) + 0.01 * rng.normal(size=n)
    D, w = sp.csr_array(np.diff(np.eye(n), 2, axis=0)), np.r_[pin, np.ones(n - 2), pin]
    step = spsolve(sp.csc_array(sp.diags_array(w) + 20 * D.T @ D), -20 * D.T @ (D @ (y - offset)))
    r = gtrs.solve(
        norm(y=y, weight=w), norm(D), ub=la.norm(D @ (y - offset + step)) ** 2, rtol=rtol
    )
    assert r.success and r.fun == pytest.approx(w @ step**2, 2e-3)


def test_a_kernel_fit_whose_coefficients_sum_to_zero_keeps_its_bound():
    solved = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        t = np.sort(rng.random(60))
        K, y = (
            np.exp(-(np.subtract.outer(t, t) ** 2) / 0.08),
            np.sin(4 * t) + rng.normal(0, 0.01, 60),
        )
        r = gtrs.solve(norm(K, y), Q(K), ub=30, A_eq=np.ones(60), b_eq=[0])
        assert abs(r.x @ K @ r.x) <= 30.3 and la.norm(K @ r.x - y) ** 2 <= 0.012, seed
        solved += r.success
    assert solved >= 5


def test_a_plane_that_misses_a_fit_to_distant_data_is_infeasible():
    """Two equal unknowns leave a misfit of 0.5 at least."""
    misfit = gtrs.Quadratic.squared_norm(y=6.371e7 + np.array([0.0, 1, 2]))
    result = gtrs.solve(gtrs.Quadratic.squared_norm(), misfit, ub=0.01, A_eq=[1, -1, 0], b_eq=0)
    assert result.status == "infeasible"


def test_a_dropped_rank_is_disclosed():
    rng = np.random.default_rng(0)
    a, b = rng.lognormal(10, 1, (2, 40)).round(2)
    r = gtrs.solve(norm(np.c_[a, b, a + b], rng.normal(size=40)), norm(), ub=1e30)
    assert r.success and "rounding" in r.message
    assert (
        "rounding" not in gtrs.solve(norm(np.c_[a, b], rng.normal(size=40)), norm(), ub=1).message
    )


def test_an_inactive_coarse_constraint_does_not_widen_the_gap_on_a_plane():
    n, rng = 200, np.random.default_rng(2)
    d, b = rng.uniform(1, 2, n), rng.normal(size=n)
    coarse = LinearOperator((n, n), lambda v: v.astype("f4"), dtype="f4")
    r = gtrs.solve(Q(np.diag(d), b), Q(coarse), ub=1e6, A_eq=np.ones(n), b_eq=[1], rtol=1e-12)
    assert r.success and r.fun - r.lower_bound <= 1e-9


def test_more_iterations_never_give_a_worse_point():
    """A spline surface with a hole in its data: x runs far along nearly null vectors."""
    k, rng = 46, np.random.default_rng(0)
    p = rng.random((16_000, 2))
    p = p[la.norm(p - 0.5, axis=1) > 0.2]
    knots = np.r_[0, 0, 0, np.linspace(0, 1, k - 2), 1, 1, 1]
    U, V = (BSpline.design_matrix(p[:, i], knots, 3) for i in range(2))
    M = sp.csr_array(sp.kron(U, np.ones((1, k))) * sp.kron(np.ones((1, k)), V))
    misfit = norm(M, np.sin(5 * p[:, 0]) + 0.01 * rng.normal(size=len(p)))
    values = [misfit(gtrs.solve(misfit, norm(), ub=1e24, maxiter=m).x) for m in (10, 40, 70, 110)]
    assert (np.diff(values) <= 1e-9).all(), values


@pytest.mark.parametrize("n", [12, 60])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_singular_matrix_in_single_precision_is_not_followed(n, dtype):
    rng = np.random.default_rng(n)
    M = rng.normal(size=(5, 4, n, 2)) @ [1, 1j if dtype is np.complex64 else 0]
    M, y = (M if dtype is np.complex64 else M.real).astype(dtype), rng.normal(size=(5, 4, 1))
    A, b = M.conj().swapaxes(1, 2) @ M, -(M.conj().swapaxes(1, 2) @ y.astype(dtype))[..., 0]
    shortest = (np.linalg.pinv(M.astype(complex)) @ y)[..., 0]
    batch = gtrs.solve_batch(A, b, 0, np.eye(n), None, 0, ub=1e4)
    assert batch.success.all()
    for k in range(5):
        q0 = pickle.loads(pickle.dumps(Q(A[k], b[k])))
        single = gtrs.solve(q0, norm(), ub=1e4)
        assert single.success and "rounding" in single.message
        for x in (single.x, batch.x[k]):
            assert la.norm(x - shortest[k]) <= 0.2 * la.norm(shortest[k])


def test_a_definite_matrix_in_single_precision_is_solved_to_every_digit():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(30, 10)).astype("f4")
    A, b = M.T @ M, rng.normal(size=10)
    x = -la.solve(A.astype(float), b)
    assert_allclose(gtrs.solve(Q(A, b), norm(), ub=1e4).x, x, rtol=1e-11)
    assert_allclose(gtrs.solve_batch(A, b, 0, np.eye(10), None, 0, ub=1e4).x, x, rtol=1e-11)


def hard_case(n):
    """H, g, and the two minimisers in the ball of radius 2."""
    U = la.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    d, z = np.r_[-1, np.linspace(0, 3, n - 1)], np.r_[0, np.ones(n - 1)] / (n - 1) ** 0.5
    return U * d @ U.T, -U @ ((d + 1) * z), [U @ z + s * 3**0.5 * U[:, 0] for s in (1, -1)]


def is_the_pair(x, other, pair, atol):
    return any(np.allclose([x, other], order, atol=atol) for order in (pair, pair[::-1]))


@pytest.mark.parametrize(
    ("n", "form", "method"),
    [(3, np.array, "dense"), (30, np.array, "dense"), (200, aslinearoperator, "subspace")],
)
def test_the_hard_case_gives_both_minimisers(n, form, method):
    H, g, pair = hard_case(n)
    r = gtrs.solve_trs(form(H), g, 2.0)
    assert r.route == (method,) and is_the_pair(r.x, r.other_x, pair, 1e-4)
    assert gtrs.solve_trs(form(H), g + 0.01 * (pair[0] - pair[1]), 2.0).other_x is None


def test_the_second_minimiser_comes_through_batches_rows_and_squares():
    H, g, pair = hard_case(6)
    batch = gtrs.solve_batch(H, [g, g + pair[0]], 0, np.eye(6), None, 0, ub=4)
    assert (
        is_the_pair(batch.x[0], batch.other_x[0], pair, 1e-7) and np.isnan(batch.other_x[1]).all()
    )
    row = la.null_space(np.array(pair))[:, 0]
    r = gtrs.solve_trs(H, g, 2.0, A_eq=row, b_eq=[0])
    assert r.route == ("elimination", "dense") and is_the_pair(r.x, r.other_x, pair, 1e-7)
    # Anchors on a line cannot tell a source from its mirror image.
    anchors, source = np.c_[[0.0, 3, 7, 9], np.zeros(4)], np.array([4.0, 2.0])
    y = ((anchors - source) ** 2 - anchors**2).sum(axis=1)
    lifted = Q(np.diag([1.0, 1, 0]), [0, 0, -0.5])
    r = gtrs.solve(norm(np.c_[-2 * anchors, np.ones(4)], y), lifted, lb=0, ub=0)
    assert is_the_pair(r.x, r.other_x, [[4, 2, 20], [4, -2, 20]], 1e-7)


def test_an_eigenvector_comes_with_its_negative():
    r = gtrs.solve(
        Q(sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(90, 90))), norm(), lb=1, ub=1
    )
    assert r.success and np.array_equal(r.other_x, -r.x)


def test_the_dense_method_never_iterates():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(4, 2100)) * np.logspace(0, -200, 2100)
    solver = gtrs.Solver(norm(M, np.ones(4)), norm())
    assert solver.solve(ub=1e-3, method="subspace").route == ("subspace",)
    r = solver.solve(ub=1e-3, method="dense")
    assert r.success and r.route[0] == "row_space" and "subspace" not in r.route
