"""`verify` as a user calls it, on problems whose optimum is known exactly."""

import math
import pickle
import time
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.problems import ring_laplacian

import gtrs
from gtrs._verify import matrices

Q, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm
INF = math.inf

pytestmark = pytest.mark.usefixtures("one_thread")


def integers(rng, *shape):
    return rng.integers(-3, 4, shape).astype(float)


def planted(S, A1, gamma, E=None, seed=0):
    """In integers, with A0 + gamma A1 = S and q1(x) = 0. The functions, x and the optimum."""
    rng = np.random.default_rng(seed)
    x, b1 = integers(rng, 2, S.shape[0])
    A0, b0 = S - gamma * A1, -(S @ x) - gamma * b1
    if E is not None:
        b0 = b0 - E.T @ integers(rng, E.shape[0])
    return Q(A0, b0, 1.0), Q(A1, b1, -x @ (A1 @ x + 2 * b1)), x, x @ (A0 @ x + 2 * b0) + 1


def claim(status="optimal", x=None, fun=INF, multiplier=math.nan, direction=None):
    return gtrs.Result(x, fun, fun, multiplier, status, "", 0, 0, "dense", None, direction)


def assert_confirmed(q0, q1, optimum, result=None, **constraints):
    result = result or gtrs.solve(q0, q1, **constraints)
    verified, lower, upper, message = gtrs.verify(q0, q1, result, **constraints)
    assert lower <= optimum <= upper
    assert verified, message
    assert lower == upper or upper - lower <= 2e-9 * abs(optimum)


def grid_laplacian(side):
    step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    return sp.csr_array(sp.kronsum(step.T @ step, step.T @ step))


@pytest.mark.parametrize("n", [1, 4, 30])
@pytest.mark.parametrize("nullity", [0, 1])
@pytest.mark.parametrize(("gamma", "lb", "ub"), [(2, -INF, 0), (-2, 0, 0), (-2, 0, 5), (2, -1, 0)])
def test_easy_and_hard_cases_are_confirmed_on_either_bound(n, nullity, gamma, lb, ub):
    G = integers(np.random.default_rng(n), n - nullity, n)
    S = G.T @ G + (1 - nullity) * np.eye(n)
    q0, q1, _, optimum = planted(S, np.eye(n) - S, gamma)
    assert_confirmed(q0, q1, optimum, lb=lb, ub=ub)


@pytest.mark.parametrize(("f0", "f1", "length"), [(400, -400, 0), (-400, 400, 0), (0, 0, 200)])
def test_units_do_not_matter(f0, f1, length):
    f0, f1, units = 2.0**f0, 2.0**f1, 2.0 ** (length + np.array([30, 0, -30]))
    A, y = np.diag(units), np.array([2.0, 4.0, 4.0])
    result = claim(x=y / 6 / units, fun=25 * f0, multiplier=5 * f0 / f1)
    assert_confirmed(f0 * norm(A, y), f1 * norm(A), 25 * f0, result, ub=f1)


def test_an_irrational_optimum_lies_strictly_inside():
    """The least value of 2x + 2y on the unit disc is -sqrt(8)."""
    q0 = Q(None, [1, 1])
    verified, lower, upper, _ = gtrs.verify(q0, norm(), gtrs.solve(q0, norm(), ub=1), ub=1)
    assert verified and Fraction(upper) ** 2 < 8 < Fraction(lower) ** 2


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_complex_squares_with_a_weight_that_is_not_symmetric(form):
    """W stands for 2I, and M is twice a unitary matrix, so q0 is 8 |x - (3, 4i)|^2."""
    M, W = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]), np.array([[2, 0.1], [-0.1, 2]])
    q0 = norm(form(M), M @ [3, 4j], weight=form(W))
    assert_confirmed(q0, Q(np.eye(2)), 8 * 16, ub=1)


def test_squares_of_both_signs_beside_other_terms():
    q0 = norm(y=[3, 4], weight=[3, 1]) - 2 * norm([[1, 0]], [3]) + Q(np.eye(2)) - norm() + 5
    assert_confirmed(q0, norm(), 21, ub=1)


def test_a_fit_too_ill_conditioned_for_floating_point():
    """Row k is x[k] - 4 x[k + 1], so the condition is 4^30. A last row leaves a misfit of 9."""
    M = np.vstack([np.eye(30) - 4 * np.eye(30, k=1), np.zeros(30)])
    x = np.resize([1.0, -2.0], 30)
    q0, result = norm(M, M @ x + 3 * np.eye(31)[30]), claim(x=x, fun=9.0, multiplier=0.0)
    assert_confirmed(q0, Q(None, np.ones(30)), 9, result, ub=100)


def test_a_large_band_too_ill_conditioned_for_floating_point():
    """Third differences with a weight of 2^60, in shuffled variables. A parabola fits exactly."""
    n, order = 700, np.random.default_rng(0).permutation(700)
    D = sp.diags_array([-1.0, 3, -3, 1], offsets=range(4), shape=(n - 3, n), format="csr")
    x = (order - 350.0) ** 2
    q0 = 2.0**60 * norm(D[:, order]) + norm(y=3 * x)
    assert_confirmed(
        q0, norm(y=-x), 4 * x @ x, claim(x=x, fun=4 * x @ x, multiplier=1.0), ub=4 * x @ x
    )


def test_a_negative_eigenvalue_far_below_rounding_is_seen():
    """q0 = (x - y)^2 - 2^-80 (x + y)^2 is -2^21 at the edge of a ball of squared radius 2^100."""
    q0 = norm([[1, -1], [1, 1]], weight=[1, -(2.0**-80)])
    result = claim(x=np.zeros(2), fun=0.0, multiplier=0.0)
    verified, lower, upper, _ = gtrs.verify(q0, norm(), result, ub=2.0**100)
    assert not verified and lower <= -(2**21) <= upper


@pytest.mark.parametrize(("lb", "ub", "optimum"), [(2, 2, -1), (-2, 4, -4), (-6, 4, -9)])
def test_a_linear_constraint_with_a_duality_gap(lb, ub, optimum):
    assert_confirmed(Q(np.diag([-1, 1])), Q(None, [1, 0]), optimum, lb=lb, ub=ub)


@pytest.mark.parametrize("q1", [norm(y=[1, 2]), Q(np.eye(2), [-1, -2], 5)], ids=str)
def test_a_single_feasible_point(q1):
    assert_confirmed(Q(np.diag([-1, 1]), [1, 1]), q1, 9)


@pytest.mark.parametrize("side", [4, 30])
def test_a_null_vector_of_both_functions(side):
    L = grid_laplacian(side)
    x = integers(np.random.default_rng(0), side * side)
    assert_confirmed(Q(L, -3 * L @ x), Q(L), -5 * x @ L @ x, ub=x @ L @ x)


def margins(rows, columns):
    sums = sp.kron(sp.eye_array(rows), np.ones((1, columns)))
    return sp.csr_array(sp.vstack([sums, sp.kron(np.ones((1, rows)), sp.eye_array(columns))]))


@pytest.mark.parametrize(
    "E",
    [
        margins(4, 5),
        margins(20, 21),
        np.array([[1.0, 2, 0, 1], [0, 0, 0, 0], [3, 1, 1, 0], [11, 7, 3, 2]]),
        np.array([[3.0**20, 1, 0], [0, 1, 7.0**9], [3.0**20 * 99991, 99991 + 5**9, 35.0**9]]),
    ],
    ids=["table", "large table", "zero row", "large coefficients"],
)
def test_redundant_rows(E):
    n = E.shape[1]
    q0, q1, x, optimum = planted(3 * sp.eye_array(n), sp.eye_array(n), 4, E)
    result = claim(x=x * (1 + 2.0**-52), fun=optimum, multiplier=4.0)
    assert_confirmed(q0, q1, optimum, result, A_eq=E, b_eq=E @ x)


def test_rows_that_contradict_each_other_by_rounding_are_reported():
    rows = {"A_eq": [[1, 0, 0], [0, 1, 0], [1, 1, 0]], "b_eq": [0.1, 0.2, 0.3], "ub": 1.05}
    proof = gtrs.verify(norm(y=[0, 0, 5]), norm(), claim(x=[0.1, 0.2, 1], fun=16.05), **rows)
    assert not proof.verified and proof.lower == INF
    assert "Without the redundant rows" in proof.message and "is verified" in proof.message


def test_rows_that_are_only_nearly_dependent_all_count():
    """They meet only at (1, 0), and the first alone would allow an optimum of 1/2."""
    rows = {"A_eq": [[1, 1], [1, 1 + 2.0**-52]], "b_eq": [1, 1], "ub": INF}
    proof = gtrs.verify(Q(np.eye(2)), norm(), claim(x=[0.5, 0.5], fun=0.5), **rows)
    assert not proof.verified and proof.lower <= 1 <= proof.upper


def test_a_matrix_that_is_definite_only_on_the_plane():
    n = 900
    E = np.ones((1, n))  # the grid's second eigenvalue is over 1/128
    q0, q1, x, optimum = planted(grid_laplacian(30) - sp.eye_array(n) / 128, sp.eye_array(n), 2, E)
    assert_confirmed(q0, q1, optimum, A_eq=E, b_eq=E @ x)


def test_infeasibility_and_unboundedness_are_proved():
    saddle, plane = Q(np.diag([1, -2, 1])), {"A_eq": [1, 1, 3], "b_eq": 7}
    for q1, constraints, optimum in [
        (norm(), {"ub": -1e-300}, INF),
        (-norm(y=[1, 2, 3]), {"lb": 1, "ub": 2}, INF),
        (norm(), {"ub": 4, **plane}, INF),
        (norm(), {"A_eq": [[1, 1, 0], [2, 2, 0]], "b_eq": [1, 3], "ub": 9}, INF),
        (norm(), {"lb": 1, "ub": INF}, -INF),
        (norm(), {"lb": 1, "ub": INF, **plane}, -INF),
        (norm([[1, 0, 0]]), {"ub": 1}, -INF),
    ]:
        assert_confirmed(saddle, q1, optimum, **constraints)


def test_unboundedness_along_a_hyperbola_is_proved_from_its_asymptote():
    q0, q1 = Q(np.diag([1, -3])), Q(np.diag([1, -2]))
    result = claim("unbounded", [1, 0], 1.0, direction=[2**0.5, 1])
    assert_confirmed(q0, q1, -INF, result, lb=1, ub=1)


def test_a_banded_problem_in_fifty_thousand_variables():
    n = 50_000
    S = (
        sp.diags_array([1.0, -4, 6, -4, 1], offsets=range(-2, 3), shape=(n, n))
        + sp.eye_array(n) / 8
    )
    q0, q1, _, optimum = planted(S, sp.diags_array(np.resize([1.0, -1.0], n)), 2)
    assert_confirmed(q0, q1, optimum)


def test_a_term_of_low_rank_is_not_formed():
    n, rng = 9000, np.random.default_rng(0)
    U, x = integers(rng, 3, n), integers(rng, n)
    b = -(3 * x + U.T @ (U @ x))
    optimum = x @ x + np.sum((U @ x) ** 2) + 2 * b @ x
    assert_confirmed(norm(U) + norm() + Q(None, b), norm(), optimum, ub=x @ x)


@pytest.mark.parametrize("is_dominant", [True, False])
def test_a_factor_that_would_fill_in_is_never_computed(is_dominant, monkeypatch):
    monkeypatch.setattr(matrices, "memory_limit", lambda: 2**26)
    n = 9000
    L = ring_laplacian(n)
    S = (L if is_dominant else L @ L) + sp.eye_array(n) / 8
    q0, q1, x, optimum = planted(S, Q(None, np.zeros(n)).A, 2)
    start = time.process_time()
    proof = gtrs.verify(q0, q1, claim(x=x, fun=optimum, multiplier=2.0))
    assert time.process_time() - start < 10
    assert proof.verified == is_dominant and proof.lower <= optimum == proof.upper
    assert is_dominant or "memory" in proof.message


@pytest.mark.parametrize(
    "q1",
    [
        Q(aslinearoperator(np.eye(2))),
        norm(aslinearoperator(np.eye(2))),
        norm(weight=aslinearoperator(np.eye(2))),
    ],
)
def test_an_operator_is_refused(q1):
    proof = gtrs.verify(norm(y=[3, 4]), q1, gtrs.solve(norm(y=[3, 4]), q1, ub=1), ub=1)
    assert proof[:3] == (False, -INF, INF) and "q1 holds an operator" in proof.message


def test_the_multiplier_of_solve_trs_is_understood():
    """The hard case, whose step is (sqrt(3), -1)."""
    H, g = np.diag([-2.0, 1.0]), np.array([0.0, 3.0])
    assert_confirmed(Q(H / 2, g / 2), norm(), -5.5, gtrs.solve_trs(H, g, 2.0), ub=4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"lower_bound": 16 + 1e-6}, "lower_bound is too high"),
        ({"lower_bound": 16 - 1e-6}, "gap"),
        ({"lower_bound": -INF}, "gap"),
        ({"fun": 16 + 1e-6}, "fun is not q0(x)"),
        ({"fun": math.nan}, "lacks"),
        ({"x": None}, "lacks"),
        ({"x": np.ones(3)}, "lacks"),
        ({"x": np.array([0.6, 0.8]) * (1 + 1e-12)}, "misses its bound"),
        ({"x": np.array([0.0, 1.0]), "fun": 18.0, "lower_bound": 18.0}, "too high"),
        ({"x": np.array([0.0, 1.0]), "fun": 18.0}, "not the optimum"),
        ({"status": "infeasible"}, "claim is false"),
        ({"status": "unbounded", "direction": np.ones(2)}, "claim is false"),
        ({"status": "stalled"}, "makes no claim"),
    ],
)
def test_each_false_claim_is_rejected(change, words):
    q0 = norm(y=[3, 4])
    proof = gtrs.verify(q0, norm(), replace(gtrs.solve(q0, norm(), ub=1), **change), ub=1)
    assert not proof.verified and words in proof.message
    assert 16 - 1e-7 < proof.lower <= 16 <= proof.upper < 16 + 1e-7


def test_a_large_constant_does_not_widen_the_tolerance():
    q0 = norm(y=[3, 4]) + 1e9
    assert not gtrs.verify(q0, norm(), claim(x=[0, 1], fun=1e9 + 18), ub=1).verified


def test_a_point_far_along_a_null_vector_does_not_widen_the_tolerance():
    """q0 = (x - y)^2 - 2 (x - y) has the least value -1, and is 0 at x = y."""
    q0, far = Q([[1, -1], [-1, 1]], [-1, 1]), claim(x=[1e9, 1e9], fun=0.0, multiplier=0.0)
    proof = gtrs.verify(q0, norm(), far, ub=INF)
    assert not proof.verified and proof.lower <= -1 <= proof.upper < -0.99


def test_a_point_off_the_plane_is_rejected():
    rows = {"A_eq": [0, 0, 1], "b_eq": 0, "ub": 1}
    proof = gtrs.verify(norm(y=[3, 4, 0]), norm(), claim(x=[0.6, 0.8, 1e-9], fun=16.0), **rows)
    assert not proof.verified and "A_eq" in proof.message


def test_the_outcome_is_a_plain_named_tuple():
    proof = gtrs.verify(norm(y=[3, 4]), norm(), gtrs.solve(norm(y=[3, 4]), norm(), ub=1), ub=1)
    assert proof._fields == ("verified", "lower", "upper", "message")
    assert list(map(type, proof)) == [bool, float, float, str]
    assert pickle.loads(pickle.dumps(proof)) == proof


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"q0": np.eye(2)}, TypeError, "q0 must be"),
        ({"q1": norm(y=[1])}, ValueError, "differ in size"),
        ({"q0": norm()}, ValueError, "number of variables"),
        ({"result": np.ones(2)}, TypeError, "result must be"),
        ({"lb": 2, "ub": 1}, ValueError, "lb"),
        ({"ub": math.nan}, ValueError, "ub"),
        ({"A_eq": [1, 1]}, ValueError, "b_eq"),
        ({"A_eq": [1, 1, 1], "b_eq": 1}, ValueError, "A_eq must have 2 columns"),
    ],
)
def test_bad_input_is_named(change, error, words):
    with pytest.raises(error, match=words):
        gtrs.verify(**{"q0": norm(y=[3, 4]), "q1": norm(), "result": claim(), **change})
