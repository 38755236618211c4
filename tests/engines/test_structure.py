"""The subspace engine finds structure unasked, and a Solver keeps it. Costs are counts."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from support.problems import as_operator, planted, ring_laplacian
from support.verified import assert_verified

import gtrs
from gtrs import Quadratic
from gtrs_ext._factor.fill import column_counts
from gtrs_ext._factor.sparse import ENTRY_BYTES, SparseLU
from gtrs_ext._factor.woodbury import Woodbury

squared_norm = Quadratic.squared_norm


def mesh(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line))


def matrix_of(q):
    return q._own_form().A


def test_column_counts_are_those_of_a_cholesky_factor():
    rng = np.random.default_rng(0)
    A = ring_laplacian(60) + sp.eye_array(60)
    order = rng.permutation(60)
    L = np.linalg.cholesky(A.toarray()[order][:, order])
    assert (column_counts(A.indices, A.indptr, order) == (L != 0).sum(axis=0)).all()


def sparse_back_end(rng):
    A0, A1 = mesh(9), sp.diags_array(rng.normal(size=81))
    return SparseLU(matrix_of(Quadratic(A0)), matrix_of(Quadratic(A1))), A0.toarray(), A1.toarray()


def low_rank_back_end(rng):
    n = 3000
    d, U, W = rng.lognormal(size=n), rng.normal(size=(15, n)) / 50, rng.normal(size=(15, 15))
    U[1] = U[0]
    q0, q1 = Quadratic(sp.diags_array(d)), squared_norm(U, weight=W + W.T)
    return Woodbury(matrix_of(q0), matrix_of(q1)), sp.diags_array(d), (U, W + W.T)


def test_the_sparse_back_end_solves_and_knows_a_definite_matrix():
    rng = np.random.default_rng(1)
    back_end, A0, A1 = sparse_back_end(rng)
    verdicts = set()
    for gamma in np.geomspace(0.01, 10, 12):
        A, v = A0 + gamma * A1 + 0.1 * np.eye(81), rng.normal(size=81)
        verdicts.add(definite := back_end.factorise(1.0, gamma, np.full(81, 0.1)))
        assert definite == (np.linalg.eigvalsh(A)[0] > 0)
        assert not definite or np.allclose(A @ back_end.solve(v.copy()), v)
    assert verdicts == {True, False}


def test_the_sparse_back_end_knows_its_fill_beforehand():
    back_end = sparse_back_end(np.random.default_rng(1))[0]
    back_end.factorise(1.0, 0.01, np.zeros(81))
    assert back_end.size / ENTRY_BYTES == back_end.factor.factor.L.nnz < 81 * 9


def test_the_low_rank_back_end_solves_and_knows_a_definite_matrix():
    rng = np.random.default_rng(2)
    back_end, D, (U, W) = low_rank_back_end(rng)
    lowest = np.linalg.eigvals(W @ (U / D.diagonal()) @ U.T).real.min()
    for share in (0.1, 0.99, 1.01, 5):
        gamma, v = -share / lowest, rng.normal(size=U.shape[1])
        assert back_end.factorise(1.0, gamma, 0 * v) == (share < 1)
        if share < 1:
            x = back_end.solve(v.copy())
            assert np.allclose(D @ x + gamma * (W @ (U @ x)) @ U, v)


@pytest.mark.parametrize("width", [3, 12])
def test_a_sparse_sum_of_squares_is_factorised(width):
    n, rng = 30_000, np.random.default_rng(0)
    stencil = np.convolve([1.0, -2, 1], np.ones(width - 2))
    D = sp.diags_array(stencil, offsets=range(width), shape=(n - width + 1, n))
    y = np.sin(np.arange(n) / 1000) + rng.normal(size=n) / 10
    x = splu(sp.csc_array(sp.eye_array(n) + 1e5 * D.T @ D)).solve(y)
    q0, q1, ub = squared_norm(D), squared_norm(y=y), np.sum((x - y) ** 2)
    result = gtrs.solve(q0, q1, ub=ub)
    assert_verified(q0, q1, result, gap=2e-9, ub=ub)
    assert result.nmatvec < 300
    assert np.linalg.norm(result.x - x) < 1e-4 * np.linalg.norm(x)


def test_a_mesh_too_wide_for_a_band_is_factorised():
    K = mesh(330)  # a band would take over 256 MiB
    problem = planted(K + 1e-7 * sp.eye_array(K.shape[0]), K, -0.5)
    result = gtrs.solve(*problem.quadratics(), lb=0)
    assert result.success and result.fun == pytest.approx(problem.optimum, rel=1e-8)
    assert result.nmatvec < 500


def test_a_diagonal_plus_low_rank_is_inverted():
    n, rng = 4000, np.random.default_rng(0)
    B = rng.normal(size=(40, n)) * np.geomspace(1, 1e-2, 40)[:, None]
    d, cost, x = rng.lognormal(size=n), rng.lognormal(size=n), rng.normal(size=n)
    risk = Quadratic(sp.diags_array(d)) + squared_norm(B)
    q0 = Quadratic(sp.diags_array(cost), -cost * x - 1.5 * risk.gradient(x))
    result = gtrs.solve(q0, risk, ub=risk(x))
    assert_verified(q0, risk, result, gap=2e-9, ub=risk(x))
    assert result.success and result.fun == pytest.approx(q0(x), rel=1e-8)
    assert result.nmatvec < 70


def test_a_ball_uses_a_diagonal_that_spreads_widely():
    n = 20_000
    scales = sp.diags_array(np.geomspace(1, 1e4, n))
    problem = planted(scales @ (ring_laplacian(n) + sp.eye_array(n)) @ scales, sp.eye_array(n), 0.5)
    result = gtrs.solve(*problem.quadratics())
    assert result.success and result.nmatvec < 200


def test_a_convex_problem_with_a_ball_needs_no_eigenvalue_test():
    rng = np.random.default_rng(0)
    M = sp.random_array((3000, 4000), density=0.003, random_state=rng, format="csr")
    operator = sp.linalg.aslinearoperator(M)
    result = gtrs.solve(squared_norm(operator, rng.normal(size=3000)), squared_norm(), ub=10)
    assert result.success and result.nmatvec <= result.nit + 4


@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
@pytest.mark.parametrize("constraint", ["ball", "indefinite"])
def test_a_solver_gives_the_answers_of_solve(form, constraint):
    n = 2500
    A1 = sp.eye_array(n) if constraint == "ball" else sp.diags_array(np.resize([1.0, -1, 2], n))
    q0, q1 = planted(ring_laplacian(n) + sp.eye_array(n), A1, 2.0).quadratics(form)
    solver = gtrs.Solver(q0, q1)
    for lb, ub in [(None, 0), (None, 0.3), (0.5, 0.5), (None, -1e9), (-0.2, 0.1), (None, 1e20)]:
        kept, fresh = solver.solve(lb=lb, ub=ub), gtrs.solve(q0, q1, lb=lb, ub=ub)
        assert kept.status == fresh.status != "stalled"
        assert kept.fun == pytest.approx(fresh.fun, rel=3e-9)


def test_a_solver_keeps_its_krylov_basis_and_its_proofs():
    n, rng = 3000, np.random.default_rng(0)
    q0 = Quadratic(as_operator(ring_laplacian(n) - sp.eye_array(n)), rng.normal(size=n))
    solver = gtrs.Solver(q0, squared_norm())
    first = solver.solve(ub=2000)
    later = [solver.solve(ub=ub) for ub in (1500, 1000, 500)]
    assert first.nmatvec > 30
    assert all(result.success and result.nmatvec <= 3 for result in later)
    assert solver.solve(ub=400, failure_probability=1e-12).nmatvec > 5  # earlier proofs are weaker


def test_a_solver_survives_limits_errors_and_pickling():
    n = 2500
    q0, q1 = planted(ring_laplacian(n) + sp.eye_array(n), sp.eye_array(n), 2.0).quadratics()
    solver, right = gtrs.Solver(q0, q1), gtrs.solve(q0, q1).fun
    assert solver.solve(maxiter=2).status == "iteration_limit"
    with pytest.raises(ZeroDivisionError):
        solver.solve(callback=lambda _: 1 / 0)
    with pytest.raises(TypeError, match="radius"):
        solver.solve(radius=1)
    for same in (solver, pickle.loads(pickle.dumps(solver))):
        assert same.solve().fun == pytest.approx(right, rel=2e-9)


def test_a_warm_start_on_a_ball_is_never_much_dearer_than_a_cold_one():
    n, rng = 3000, np.random.default_rng(0)
    H, g = as_operator(ring_laplacian(n) - sp.eye_array(n)), rng.normal(size=n)
    cold = gtrs.solve_trs(H, g, 40.0)
    assert gtrs.solve_trs(H, g, 40.0, x0=rng.normal(size=n)).nit == cold.nit
    assert gtrs.solve_trs(H, g, 40.0, x0=cold.x).nit < cold.nit / 3


def test_make_preconditioner_is_called_a_few_times_with_the_callers_multiplier():
    K, asked = mesh(60), []
    eye = sp.eye_array(K.shape[0])
    problem = planted(K + 1e-4 * eye, 1e-30 * eye, 1e26)
    q0, q1 = problem.quadratics(as_operator)

    def make(gamma):
        asked.append(gamma)
        return splu(sp.csc_array(K + abs(gamma) * 1e-30 * eye)).solve

    result = gtrs.solve(q0, q1, make_preconditioner=make)
    assert result.success and result.nmatvec < gtrs.solve(q0, q1).nmatvec / 4
    assert len(asked) <= 5 and asked[-1] == pytest.approx(1e26, rel=0.7)
    with pytest.raises(ValueError, match="not both"):
        gtrs.solve(q0, q1, make_preconditioner=make, preconditioner=eye)
    with pytest.raises(ValueError, match="result of make_preconditioner must have shape"):
        gtrs.solve(q0, q1, make_preconditioner=lambda gamma: np.eye(2))
