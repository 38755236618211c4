"""The dense engine on sums of squares and noisy operators, judged on the form that was posed."""

from __future__ import annotations

import math
import os
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.posed_problems import STORAGES, Posed, draw, faults

import gtrs

COUNT = int(os.environ.get("GTRS_DIFFERENTIAL_COUNT", "120"))
Quadratic, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm
ALLOWANCE = "The gap is closed only by the rounding allowance, which is"


def test_no_claim_about_a_random_problem_is_false():
    stalls = 0
    for seed in range(COUNT):
        q0, q1, lb, ub = draw(np.random.default_rng(seed))
        store = STORAGES[seed % len(STORAGES)]
        result = gtrs.solve(q0.build(store), q1.build(store), lb=lb, ub=ub)
        assert not list(faults(q0, q1, lb, ub, result)), seed
        stalls += result.status == "stalled"
    assert stalls <= COUNT // 100


def test_the_search_for_a_short_point_ends_in_units_that_are_far_apart():
    q0, q1, lb, ub = draw(np.random.default_rng(10097))
    result = gtrs.solve(q0.build(), q1.build(), lb=lb, ub=ub)
    assert not list(faults(q0, q1, lb, ub, result))


def test_the_judge_refuses_the_answer_to_an_expanded_fit():
    M, y = polynomial(30, 14)
    q0, q1 = Posed(14, [(M, y, np.eye(30))]), Posed(14, A=np.eye(14))
    expanded = gtrs.solve(Quadratic(M.T @ M, -M.T @ y, y @ y), norm(), ub=1e30)
    assert list(faults(q0, q1, -math.inf, math.inf, expanded))


def polynomial(m, n):
    t = np.linspace(0, 1, m)
    return np.vander(t, n), abs(t - 0.4)


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("root", [1e-2, 1e-9])
@pytest.mark.parametrize("bounds_misfit", [False, True])
def test_a_regularised_fit_is_as_accurate_as_the_stacked_least_squares(store, root, bounds_misfit):
    M, y = polynomial(60, 20)
    x = la.lstsq(np.vstack([M, root * np.eye(20)]), np.r_[y, np.zeros(20)])[0]
    q0, q1 = (norm(store(M), y), norm())[:: -1 if bounds_misfit else 1]
    result = gtrs.solve(q0, q1, ub=q1(x))
    assert result.success
    assert la.norm(result.x - x) <= 1e-13 / root * la.norm(x)
    assert result.multiplier == pytest.approx(root ** (-2 if bounds_misfit else 2), rel=1e-3)


def test_a_fit_that_is_singular_to_working_precision_is_as_good_as_the_stacked_one():
    M, y = polynomial(60, 40)
    x = la.lstsq(np.vstack([M, 1e-13 * np.eye(40)]), np.r_[y, np.zeros(40)])[0]
    result = gtrs.solve(norm(M, y), norm(), ub=x @ x)
    assert result.success
    assert result.fun <= 1.001 * norm(M, y)(x)


def test_the_bound_allows_for_directions_that_count_as_null():
    M, y = polynomial(60, 25)
    result = gtrs.solve(norm(M, y), norm(), ub=1e60)
    assert result.success
    assert ALLOWANCE in result.message
    assert result.lower_bound < 0.95 * result.fun


def test_a_stalled_iteration_is_taken_over_on_the_posed_form():
    rng = np.random.default_rng(0)
    U, V = (la.qr(rng.normal(size=(60, 60)))[0] for _ in range(2))
    s, gamma = np.geomspace(1, 1e-12, 60), 1e-18
    misfit, x = norm(U * s @ V, U @ (s + 1e-10)), (s + 1e-10) * s / (s * s + gamma) @ V
    result = gtrs.solve(norm(), misfit, ub=misfit(x), method="subspace")
    assert (result.status, result.method) == ("optimal", "dense")
    assert la.norm(result.x - x) <= 1e-5 * la.norm(x)


def test_a_complex_ill_conditioned_fit_recovers_its_coefficients():
    M = np.vander(np.exp(1j * np.linspace(0, 0.6, 30)), 10)  # the condition is over 1e8
    x = np.arange(10) * (1 - 2j)
    result = gtrs.solve(norm(M, M @ x), norm(), ub=1e12)
    assert result.success
    assert la.norm(result.x - x) <= 1e-14 * np.linalg.cond(M) * la.norm(x)
    assert 0 <= result.fun <= 1e-20


@pytest.mark.parametrize("rank", [3, 6])
@pytest.mark.parametrize("rows", [6, 20])
@pytest.mark.parametrize("radius", [1e3, 1e12])
def test_the_shortest_minimiser_is_returned(rank, rows, radius):
    rng = np.random.default_rng(rank)
    M, y = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, 10)), rng.normal(size=rows)
    result = gtrs.solve(norm(M, y), norm(), ub=radius**2)
    assert result.success
    assert result.multiplier == 0
    assert result.x == pytest.approx(np.linalg.pinv(M, 1e-10) @ y, abs=1e-12)


def test_the_shortest_feasible_minimiser_is_returned():
    result = gtrs.solve(norm([[1, 1, 0]], [2]), norm(y=[1, 1, 5]), ub=4)
    assert result.x == pytest.approx([1, 1, 3])
    result = gtrs.solve(norm([[1, 1, 0, 0]], [2]), Quadratic(None, [0, 0, 1, 2]), lb=10, ub=10)
    assert result.x == pytest.approx([1, 1, 1, 2])


def test_a_residual_of_zero_is_an_equality():
    M, y = polynomial(9, 15)
    result = gtrs.solve(norm(), norm(M, y), ub=0)
    x = la.lstsq(M, y)[0]
    assert result.success
    assert la.norm(result.x - x) <= 1e-9 * la.norm(x)


def test_a_misfit_is_infeasible_only_under_the_least_one():
    M, y = polynomial(60, 15)
    least = la.norm(la.qr(M)[0][:, 15:].T @ y) ** 2
    assert gtrs.solve(norm(), norm(M, y), ub=1.001 * least).success
    assert gtrs.solve(norm(), norm(M, y), ub=0.999 * least).status == "infeasible"


def test_an_epigraph_has_the_value_of_its_fit():
    M, y = polynomial(60, 14)
    last = np.eye(15)[14] / 2
    q1 = norm(np.c_[M, np.zeros(60)], y) - Quadratic(None, last)
    result = gtrs.solve(Quadratic(None, last), q1)
    assert result.success
    assert result.fun == pytest.approx(la.norm(la.qr(M)[0][:, 14:].T @ y) ** 2, rel=1e-5)


def test_a_linear_objective_is_bounded_by_an_ill_conditioned_ellipsoid():
    M, u = polynomial(14, 14)[0], np.eye(14)[3]
    result = gtrs.solve(Quadratic(None, M.T @ u / 2), norm(M), ub=1)
    assert result.success
    assert result.fun == pytest.approx(-1)
    assert gtrs.solve(Quadratic(None, M.T @ u / 2), norm(M[4:]), ub=1).status == "unbounded"


@pytest.mark.parametrize("n", [2, 50_000])
def test_a_small_ball_far_away_is_found_to_the_last_digit(n):
    centre, offset = np.full(n, 2.0**36), np.resize([3.0, 4.0], n)
    result = gtrs.solve(norm(y=centre + offset), norm(y=centre), ub=offset @ offset / 16)
    assert result.success
    assert np.array_equal(result.x, centre + offset / 4)
    assert result.fun == pytest.approx(9 / 16 * offset @ offset)
    assert gtrs.solve(norm(), norm(y=centre), ub=-1e-2 * n).status == "infeasible"


def test_a_source_is_located_from_ranges_in_distant_coordinates():
    source = np.array([2.0**22 + 3, 2.0**21 - 2])  # integers, so that the data is exact
    anchors = source + np.array([[9, 1], [-7, 5], [2, -8], [-3, -6]])
    y = ((anchors - source) ** 2).sum(axis=1) - (anchors**2).sum(axis=1)
    cone = Quadratic(np.diag([1.0, 1, 0]), [0, 0, -0.5])
    result = gtrs.solve(norm(np.c_[-2 * anchors, np.ones(4)], y), cone, lb=0, ub=0)
    assert result.success
    assert result.fun >= 0
    assert result.x[:2] == pytest.approx(source, abs=1e-6, rel=0)


def test_the_message_names_the_allowance_only_when_that_closes_the_gap():
    rng = np.random.default_rng(0)
    q0 = norm(rng.normal(size=(9, 3)), rng.normal(size=9))
    assert ALLOWANCE not in gtrs.solve(q0, norm(), ub=0.01).message
    M = rng.normal(size=(9, 3))  # a fit whose residual is only rounding
    assert ALLOWANCE in gtrs.solve(norm(M, M @ [0.1, 0.2, 0.3]), norm(), ub=1e3).message


@pytest.mark.parametrize("scale", [1e-200, 1e-140, 1e140])
def test_the_units_of_x_do_not_matter(scale):
    for M in (np.eye(2), np.array([[2.0, 1], [1, 3]])):
        result = gtrs.solve(norm(scale * M, M @ [3, 4]), norm(scale * np.eye(2)), ub=100)
        assert result.success
        assert result.x * scale == pytest.approx([3, 4])


def test_a_time_limit_ends_the_search():
    M, y = polynomial(60, 20)
    assert gtrs.solve(norm(M, y), norm(), ub=1e20, time_limit=0).status == "time_limit"


def single(A):
    A = A.astype(np.float32)
    return LinearOperator(
        A.shape,
        lambda v: A @ v.astype(np.float32),
        lambda u: A.T @ u.astype(np.float32),
        dtype=np.float32,
    )


def shaken(A):
    rng = np.random.default_rng(0)
    return LinearOperator(
        A.shape, lambda v: A @ v + 1e-7 * la.norm(v) * rng.normal(size=len(A)), dtype=float
    )


@pytest.mark.parametrize("coarsen", [single, shaken])
@pytest.mark.parametrize("seed", range(3))
def test_noise_along_a_null_space_is_not_followed(coarsen, seed):
    rng = np.random.default_rng(seed)
    J, y = rng.normal(size=(5, 12)), rng.normal(size=5)
    q0, x = Quadratic(coarsen(J.T @ J), -J.T @ y), la.lstsq(J, y)[0]
    for q1, ub in ((norm(), 1e16), (Quadratic(None, J[0]), 1e3), (-norm(), 0)):
        result = gtrs.solve(q0, q1, ub=ub)
        assert result.success
        assert result.x == pytest.approx(x, abs=1e-4)
        assert result.lower_bound <= -y @ y


@pytest.mark.parametrize("coarsen", [single, shaken])
def test_noise_neither_empties_nor_opens_an_ellipsoid(coarsen):
    rng = np.random.default_rng(1)
    J, y = rng.normal(size=(5, 12)), rng.normal(size=5)
    q1 = Quadratic(coarsen(J.T @ J), -J.T @ y, y @ y)
    assert gtrs.solve(norm(), q1, ub=0).success
    assert gtrs.solve(norm(), q1, ub=-0.1).status == "infeasible"
    result = gtrs.solve(Quadratic(None, J[0] / 2), q1, ub=1)
    assert result.success
    assert result.lower_bound <= y[0] - 1 <= result.lower_bound + 1e-3


def test_curvature_within_the_noise_does_not_prove_a_problem_unbounded():
    U = la.qr(np.random.default_rng(2).normal(size=(6, 6)))[0]
    for least, status in ((1e-10, "stalled"), (-1e-2, "unbounded")):
        q0 = Quadratic(single(U * [least, 1, 1, 1, 1, 1] @ U.T), U[:, 0])
        assert gtrs.solve(q0, norm(), lb=1, ub=None).status == status


def test_a_single_precision_fit_of_low_rank_is_short():
    rng = np.random.default_rng(3)
    M, y = rng.normal(size=(20, 4)) @ rng.normal(size=(4, 9)), rng.normal(size=20)
    result = gtrs.solve(norm(single(M), y), norm(), ub=1e20)
    x = np.linalg.pinv(M, 1e-10) @ y
    assert result.success
    assert result.x == pytest.approx(x, abs=1e-5)
    assert Fraction(result.lower_bound) <= Posed(9, [(M, y, np.eye(20))]).value(x)


def test_a_complex_fit_may_be_unbounded():
    gained, held = np.array([[1, 2j]]), np.array([[1.0, 1]])
    result = gtrs.solve(-norm(gained), norm(held), ub=1)
    assert result.status == "unbounded"
    assert abs(held @ result.direction) < 1e-14 * abs(gained @ result.direction)
