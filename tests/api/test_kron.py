"""`kron` is `numpy.kron`, and a problem that is made of it is solved by its factors."""

import copy
import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.verified import assert_verified

import gtrs
import gtrs.cvxpy
from gtrs._model.kron import Kronecker

pytestmark = pytest.mark.usefixtures("one_thread")
norm = gtrs.Quadratic.squared_norm
ROUTE = ("kronecker",)


def normal(rng, *shape, is_complex=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def hermitian(rng, n, is_complex=False):
    A = normal(rng, n, n, is_complex=is_complex)
    return A + A.conj().T


def differences(n):
    return sp.csr_array(np.diff(np.eye(n), axis=0))


def dense(A):
    return A.toarray() if sp.issparse(A) else np.asarray(A)


def written_out(A, B):
    return np.kron(dense(A), dense(B))


def close(found, expected):
    return found.shape == expected.shape and np.allclose(found, expected, rtol=1e-12, atol=1e-12)


FACTORS = [
    [[1, 2, 3], [4, 5, 6]],
    np.array([[1j, 2], [3, 4 - 1j], [0, 1]]),
    differences(4),
    sp.coo_matrix([[0, 2j], [1, 0]]),
    np.eye(3),
    -2j * sp.eye_array(2),
    np.zeros((2, 2)),
]


@pytest.mark.parametrize(("A", "B"), list(itertools.product(FACTORS, repeat=2)))
def test_every_product_is_that_of_numpy(A, B):
    rng, K, E = np.random.default_rng(0), gtrs.kron(A, B), written_out(A, B)
    assert isinstance(K, LinearOperator) and (K.dtype.kind == "c") == (E.dtype.kind == "c")
    pairs = [(K, E), (K.T, E.T), (K.H, E.conj().T), (1j * K - K / 2, (1j - 0.5) * E)]
    for (L, F), is_complex in itertools.product(pairs, (False, True)):
        V, U = (normal(rng, size, 3, is_complex=is_complex) for size in F.shape[::-1])
        assert close(L @ V, F @ V) and close(L.rmatmat(U), F.conj().T @ U)
        assert close(L @ V[:, 0], F @ V[:, 0]) and close(L @ V[:, :1], F @ V[:, :1])
        assert close(L.rmatvec(U[:, 0]), F.conj().T @ U[:, 0])


def test_it_shares_no_memory_with_its_caller():
    A, B, v = np.array([[1.0, 2.0]]), sp.csr_array([[3.0, 4.0]]), np.ones(4)
    K = gtrs.kron(A, B)
    A[:], B.data[:] = 0, 0
    assert K @ v == 21 and not np.shares_memory(gtrs.kron(np.eye(2), np.eye(2)) @ v, v)


@pytest.mark.parametrize(
    "bad",
    [None, "ab", [1, 2], [[np.nan]], np.ones((2, 2, 2)), np.ones((0, 2)), [[1], [2, 3]], len,
     aslinearoperator(np.eye(2)), sp.csr_array([[np.inf]])],
)  # fmt: skip
def test_a_bad_factor_is_refused_by_name(bad):
    for name, factors in {"A": (bad, np.eye(2)), "B": (np.eye(2), bad)}.items():
        with pytest.raises((TypeError, ValueError), match=f"^{name} "):
            gtrs.kron(*factors)


def test_entries_that_overflow_and_a_matrix_that_is_not_symmetric_are_refused():
    with pytest.raises(ValueError, match=r"A holds 1e\+200 and B holds 1e\+200"):
        gtrs.kron([[1e200, 1]], [[1e200, 1]])
    with pytest.raises(ValueError, match="not symmetric"):
        gtrs.Quadratic(gtrs.kron([[1, 2], [3, 4]], np.eye(2)))


def test_pickles_hold_public_names_alone_and_keep_the_factors():
    rng = np.random.default_rng(0)
    K = gtrs.kron(normal(rng, 9, 7), differences(8).T)
    stored, v = pickle.dumps(K), normal(rng, K.shape[1])
    assert b"gtrs._" not in stored and b"scipy" not in stored
    assert close(pickle.loads(stored) @ v, K @ v) and close(copy.deepcopy(K) @ v, K @ v)
    H = 2 * gtrs.Quadratic(gtrs.kron(hermitian(rng, 7), hermitian(rng, 7)), v)
    for q in (norm(K, normal(rng, K.shape[0])), H):
        solver = gtrs.Solver(q, norm())
        first, again = (each.solve(ub=0.1) for each in (solver, pickle.loads(pickle.dumps(solver))))
        assert again.route == ROUTE and again.fun == first.fun


def test_building_a_sum_of_squares_takes_no_product(monkeypatch):
    monkeypatch.setattr(Kronecker, "_times", None)
    assert norm(gtrs.kron([[1, 2], [3, 4]], np.eye(3)), np.ones(6)).n == 6


def problems(kron, rng, is_complex, n=9, k=6):
    """(q0, q1, bounds) by name, with `kron` as the Kronecker product."""
    X, B = normal(rng, 14, n, is_complex=is_complex), normal(rng, 8, k, is_complex=is_complex)
    S, T, g = hermitian(rng, n, is_complex), hermitian(rng, k), normal(rng, n * k)
    In, Ik, y = np.eye(n), sp.eye_array(k), normal(rng, 14 * k, is_complex=is_complex)
    fit, rough = norm(kron(X, Ik), y), norm(kron(differences(n), Ik))
    ellipsoid = gtrs.Quadratic(kron(X.conj().T @ X, B.conj().T @ B))
    graded, ball, Q = X * np.geomspace(1, 1e-6, n), {"ub": 0.5}, gtrs.Quadratic
    return {
        "ball": (fit, norm(), ball),
        "interior": (fit, norm(), {"ub": 1e4}),
        "sphere about a point": (fit, norm(y=g), {"lb": 400, "ub": 400}),
        "two factors": (norm(kron(X, B), normal(rng, 14 * 8)) + 0.1 * norm(), norm(), ball),
        "wide": (norm(kron(X[:4], Ik), y[: 4 * k]), norm(), {"ub": 0.1}),
        "graded": (norm(kron(graded, Ik), y), norm(), {"ub": 100}),
        "complex y alone": (norm(kron(X.real, Ik), 1j * y), norm(), ball),
        "seminorm": (fit, rough, ball),
        "both singular": (norm(kron(X[:4], Ik), y[: 4 * k]), rough, ball),
        "discrepancy": (rough, fit, {"ub": 0.8 * fit.c}),
        "diagonal factor": (norm(kron(X, np.diag(np.arange(1.0, k + 1))), y), norm(), ball),
        "sum of operators": (Q(kron(S, Ik) - 2 * kron(In, T), g), norm(), ball),
        "sum of functions": (Q(kron(S, Ik), g) - 2 * Q(kron(In, T)), norm(), ball),
        "ellipsoid": (Q(kron(S, T), g), ellipsoid, ball),
        "concave constraint": (Q(kron(S, T), g), -ellipsoid, {"lb": -1, "ub": None}),
        "indefinite constraint": (norm(y=g), Q(kron(S, T)), {"lb": 3, "ub": 3}),
        "eigenvector": (Q(kron(S, T)), norm(), ball),
        "linear objective": (Q(None, g), fit, {"ub": fit.c}),
    }


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", problems(gtrs.kron, np.random.default_rng(0), False))
def test_the_answer_is_verified_on_the_matrices_written_out(name, is_complex):
    (q0, q1, bounds), (p0, p1, _) = (
        problems(kron, np.random.default_rng(1), is_complex)[name]
        for kron in (gtrs.kron, written_out)
    )
    result = gtrs.solve(q0, q1, **bounds)
    assert result.route == ROUTE and result.success
    assert_verified(p0, p1, result, gap=2e-9, **bounds)


@pytest.mark.parametrize("condition", [1e2, 1e6, 1e12])
@pytest.mark.parametrize("gamma", [1e-2, 1e-8, 1e-14])
def test_a_planted_fit_is_found_however_ill_conditioned(condition, gamma):
    rng = np.random.default_rng(2)
    (U, _), (V, _) = np.linalg.qr(normal(rng, 20, 12)), np.linalg.qr(normal(rng, 12, 12))
    s, C = np.geomspace(1, 1 / condition, 12)[:, None], normal(rng, 12, 5)
    X, Y, W = U @ (s * V.T), U @ C, V @ (s * C / (s * s + gamma))
    optimum = np.square(gamma * C / (s * s + gamma)).sum()
    result = gtrs.solve(norm(gtrs.kron(X, np.eye(5)), Y.ravel()), norm(), ub=np.square(W).sum())
    slack = 1e-14 * np.linalg.norm(W) * (optimum**0.5 + 1e-14 * np.linalg.norm(W)) * 30
    assert result.success and result.lower_bound <= optimum * (1 + 1e-12) + slack
    assert abs(result.fun - optimum) <= 2e-9 * optimum + slack
    assert result.route == ROUTE or gamma < 1e-8


def test_a_small_fit_with_little_noise_does_without_the_rounding_allowance():
    rng = np.random.default_rng(7)
    X = normal(rng, 9, 4)
    y = (X @ normal(rng, 4, 3) + 1e-11 * normal(rng, 9, 3)).ravel()
    result = gtrs.solve(norm(gtrs.kron(X, np.eye(3)), y), norm(), ub=100)
    assert_verified(norm(np.kron(X, np.eye(3)), y), norm(), result, gap=2e-9, ub=100)


def test_the_hard_case_has_both_minimisers():
    rng = np.random.default_rng(3)
    (V, _), (W, _) = np.linalg.qr(normal(rng, 9, 9)), np.linalg.qr(normal(rng, 7, 7))
    s, t, z = np.arange(-2.0, 7), np.arange(1.0, 8), normal(rng, 63)
    H, x = gtrs.kron(V * s @ V.T, W * t @ W.T), np.kron(V, W) @ z
    g = -(H @ x + 14 * x)  # -14 is the least eigenvalue
    result = gtrs.solve_trs(H, g, np.linalg.norm(x))
    assert result.route == ROUTE and result.multiplier == pytest.approx(14)
    for point in (result.x, result.other_x):
        assert g @ point + point @ (H @ point) / 2 == pytest.approx(g @ x + x @ (H @ x) / 2, 1e-9)


def test_other_problems_go_to_the_other_routes():
    rng = np.random.default_rng(4)
    X, Z, y = normal(rng, 9, 7), normal(rng, 9, 7), normal(rng, 63)

    def cases(kron):
        fit, eye = norm(kron(X, np.eye(7)), y), np.eye(7)
        yield fit + norm(kron(Z, eye)), norm(), {"ub": 0.1}  # three matrices on a side
        yield fit, norm(weight=np.arange(1.0, 50)), {"ub": 0.1}
        yield fit, norm(kron(X[:, :1], np.eye(49))), {"ub": 0.1}  # another shape of unknown
        yield norm(kron(X, eye), y, weight=y * y), norm(), {"ub": 0.1}
        yield norm(kron(X, eye) + kron(Z, X[:7]), y), norm(), {"ub": 0.1}
        yield fit, norm(), {"ub": 0.1, "A_eq": np.ones(49), "b_eq": 1}
        yield -fit, norm(), {"lb": 1, "ub": None}

    for (q0, q1, bounds), (p0, p1, _) in zip(cases(gtrs.kron), cases(written_out), strict=True):
        result, expected = gtrs.solve(q0, q1, **bounds), gtrs.solve(p0, p1, **bounds)
        assert "kronecker" not in result.route and result.status == expected.status
        assert result.fun == pytest.approx(expected.fun, 1e-8) or not result.success


def test_a_solver_diagonalises_once_and_only_when_that_has_paid(monkeypatch):
    rng, calls, eigh = np.random.default_rng(5), [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda S: calls.append(len(S)) or eigh(S))
    L = differences(400)
    solver = gtrs.Solver(gtrs.Quadratic(gtrs.kron(L.T @ L, np.eye(2)), normal(rng, 800)), norm())
    routes = [solver.solve(ub=ub).route for ub in (1, 2, 3, 4)]
    assert routes[0] != ROUTE and routes[-2:] == [ROUTE, ROUTE] and calls.count(400) == 1


def cvxpy_models(rng, is_complex):
    X, Y = (normal(rng, 12, size, is_complex=is_complex) for size in (8, 6))
    B, W = normal(rng, 6, 6), cp.Variable((8, 6), complex=is_complex)
    misfit, ball = cp.sum_squares(X @ W - Y), [cp.norm(W, "fro") <= 0.5]
    return {
        "norm": (misfit, ball),
        "squares": (cp.norm(Y - X @ W, "fro"), [cp.sum_squares(W - 1) <= 30]),
        "both sides": (cp.sum_squares(X @ W @ B / 2 - Y + 1) + cp.sum_squares(W) / 3, ball),
        "transposed": (cp.sum_squares(B @ (3 * W.T @ X.T - Y.T) + Y[:, :1].T), ball),
        "seminorm": (misfit, [cp.sum_squares(differences(8) @ W) <= 0.1]),
        "discrepancy": (cp.sum_squares(W), [misfit <= 0.8 * np.vdot(Y, Y).real]),
        "other: rows": (misfit, [*ball, W[0, 0] == 0.1]),
        "other: weights": (cp.sum_squares(cp.multiply(Y.real, X @ W - Y)), ball),
        "other: two bounds": (cp.sum_squares(W), [misfit <= 300, misfit >= 200]),
    }


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", cvxpy_models(np.random.default_rng(0), False))
def test_cvxpy_keeps_the_factors_about_a_matrix_variable(name, is_complex):
    goal, constraints = cvxpy_models(np.random.default_rng(6), is_complex)[name]
    problem, solve = cp.Problem(cp.Minimize(goal), constraints), cp.Problem.REGISTERED_SOLVE_METHODS
    expected, dual = solve["gtrs"](problem, method="dense"), constraints[0].dual_value
    assert "kronecker" not in problem.solver_stats.extra_stats["result"].route
    assert problem.solve(method="gtrs") == pytest.approx(expected, 1e-8) == goal.value
    assert constraints[0].dual_value == pytest.approx(dual, 1e-4)
    route = problem.solver_stats.extra_stats["result"].route
    assert (route == ROUTE) != name.startswith("other")
