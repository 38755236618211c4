"""A Solver with new vectors, singly and in batches, judged on the problem that is built afresh."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import structured_problems as problems
from support.verified import assert_verified

import gtrs

Quadratic, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm

pytestmark = pytest.mark.usefixtures("one_thread")


def decays(rng, count, echoes=24, n=12):
    """Relaxation curves in millivolts: an ill-conditioned matrix, and noisy signals."""
    M = 1e3 * np.exp(-np.outer(np.arange(1, echoes + 1), np.geomspace(0.01, 0.5, n)))
    truth = np.exp(-(((np.arange(n) - rng.uniform(2, n - 2, (count, 1))) / 2) ** 2))
    return M, truth @ M.T + 10 * rng.normal(size=(count, echoes))


def ridge(M, y, gamma):
    n = M.shape[1]
    return la.lstsq(np.vstack([M, gamma**0.5 * np.eye(n)]), np.r_[y, np.zeros(n)])[0]


def member(batch, i):
    return gtrs.Result(
        batch.x[i], batch.fun[i], batch.lower_bound[i], batch.multiplier[i], batch.status[i],
        batch.message[i], 0, 0, "dense", None, None,
        None if batch.eq_multipliers is None else batch.eq_multipliers[i],
    )  # fmt: skip


@pytest.mark.parametrize("n", [6, 60])
@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("rows", [0, 2])
def test_every_vector_can_be_replaced_and_holds_for_one_solve(n, wrap, rows):
    rng = np.random.default_rng(n)
    M, D = rng.normal(size=(2 * n, n)) * np.geomspace(1, 1e-2, n), np.eye(n) - np.eye(n, k=1) / 2
    E, e = rng.normal(size=(rows, n)), np.zeros(rows)
    plane = {"A_eq": E, "b_eq": e} if rows else {}
    first = norm(wrap(M), np.ones(2 * n)) + 0.1 * norm() + 3, norm(wrap(D))
    solver = gtrs.Solver(*first, **plane)
    before = solver.solve(ub=1)
    for step in range(12):
        b0, b1, y1 = 0.01 * rng.normal(size=(3, n))
        new = {"b0": b0, "b1": b1, "y0": rng.normal(size=2 * n), "y1": y1}
        new |= {"b_eq": 0.01 * rng.normal(size=rows)} if rows else {}
        result = solver.solve(ub=0.5, **new)
        if step % 4 == 3:
            q0 = norm(M, new["y0"]) + Quadratic(0.1 * np.eye(n), b0, 3)
            sides = {"A_eq": E, "b_eq": new["b_eq"]} if rows else {}
            assert_verified(
                q0, norm(D, y1) + Quadratic(None, b1), result, gap=2e-9, ub=0.5, **sides
            )
    assert solver.solve(ub=1).fun == pytest.approx(before.fun, rel=2e-9)
    assert pickle.loads(pickle.dumps(solver)).solve(ub=1).fun == pytest.approx(before.fun, rel=2e-9)


def test_a_long_loop_is_diagonalised_and_stays_accurate():
    M, Y = decays(np.random.default_rng(0), 150)
    solver = gtrs.Solver(norm(M, Y[0]), norm())
    for y, gamma in zip(Y, np.geomspace(1e-2, 1e4, len(Y)), strict=True):
        x = ridge(M, y, gamma)
        result = solver.solve(ub=x @ x, y0=y)
        assert result.success
        assert result.x == pytest.approx(x, abs=1e-9 * la.norm(x))
    assert result.route == ("diagonalised",)


def test_a_large_sparse_solver_takes_new_vectors():
    n, rng = 3000, np.random.default_rng(1)
    D = problems.differences(n, 2)
    solver = gtrs.Solver(norm(y=np.zeros(n)), norm(D))
    for scale in 1.0, 1e3, 1e60:
        y = scale * (np.sin(np.arange(n) / 50) + 0.1 * rng.normal(size=n))
        x = sp.linalg.spsolve(sp.csc_array(sp.eye_array(n) + 100 * D.T @ D), y)
        result = solver.solve(ub=la.norm(D @ x) ** 2, y0=y)
        assert result.success
        assert result.fun == pytest.approx(la.norm(x - y) ** 2, rel=2e-9)


def test_a_ball_takes_a_centre_and_a_sum_takes_the_y_that_it_was_given():
    assert gtrs.Solver(norm(y=[3, 4]), 4 * norm()).solve(ub=4, y1=[3, 2]).x == pytest.approx([3, 3])
    parts = [norm([[k, 1 - k]]) for k in range(6)]
    solver = gtrs.Solver(sum(parts[1:], parts[0]) + norm([[1, 1]], [1]), norm())
    M = np.array([[k, 1 - k] for k in range(6)] + [[1, 1]])
    assert solver.solve(ub=1e3, y0=[7]).x == pytest.approx(la.lstsq(M, np.r_[[0] * 6, 7])[0])


def test_complex_vectors_are_replaced():
    rng = np.random.default_rng(2)
    M, Y = rng.normal(size=(10, 12)).view(complex), rng.normal(size=(20, 20)).view(complex)
    solver = gtrs.Solver(norm(M), norm(), A_eq=np.ones(6), b_eq=[1j])
    batch = solver.solve_batch(ub=1, y0=Y, b_eq=[0.5])
    for i in 0, 19:
        plane = {"A_eq": np.ones(6), "b_eq": [0.5]}
        assert_verified(norm(M, Y[i]), norm(), member(batch, i), gap=2e-9, ub=1, **plane)
        alone = solver.solve(ub=1, y0=Y[i], b_eq=[0.5])
        assert alone.x == pytest.approx(batch.x[i], abs=1e-10)
        assert alone.eq_multipliers == pytest.approx(batch.eq_multipliers[i], abs=1e-8)


def test_new_vectors_go_with_bounds_on_x():
    solver = gtrs.Solver(norm(y=[1, 1]), norm(), bounds=(0, np.inf))
    assert solver.solve(ub=1, y0=[3, -4]).x == pytest.approx([1, 0])
    batch = solver.solve_batch(ub=1, y0=[[-1, 0.5], [3, 4]])
    assert batch.x == pytest.approx(np.array([[0, 0.5], [0.6, 0.8]]))
    assert batch.bound_multipliers == pytest.approx(np.array([[-2, 0], [0, 0]]))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"y0": [1, 2]}, "y0 must have length 3"),
        ({"b0": [1, np.nan]}, "b0 must be finite"),
        ({"b1": [1j, 0]}, "b1 is complex"),
        ({"y1": [1, 2]}, "y1 replaces .* has none"),
        ({"b_eq": [1]}, "b_eq was given, but"),
        ({"y0": [1e200, 0, 0]}, "y0 is too large"),
        ({"sufficient_residual": -1}, "sufficient_residual"),
    ],
)
def test_a_bad_vector_is_named_and_leaves_the_solver_as_it_was(given, words):
    solver = gtrs.Solver(norm(np.eye(3, 2), [3, 4, 0]), Quadratic(np.eye(2)))
    with pytest.raises(ValueError, match=words):
        solver.solve(ub=1, **given)
    assert solver.solve(ub=1).x == pytest.approx([0.6, 0.8])


def test_a_y_is_refused_among_several_that_were_given_one():
    solver = gtrs.Solver(norm(y=[1, 2]) + norm(y=[2, 1]), norm())
    with pytest.raises(ValueError, match="has 2, of which 2 were given a y"):
        solver.solve(ub=1, y0=[0, 0])


def test_the_solver_keeps_no_vector_of_the_caller():
    solver, y = gtrs.Solver(norm(y=[1, 1]), norm()), np.array([3.0, 4.0])
    result = solver.solve(ub=100, y0=y)
    y[:] = 0
    assert result.x == pytest.approx([3, 4])


def test_a_batch_of_fits_is_as_accurate_as_an_orthogonal_factorisation():
    M, Y = decays(np.random.default_rng(3), 200)
    gammas = np.geomspace(1e-3, 1e5, len(Y))
    X = np.array([ridge(M, y, gamma) for y, gamma in zip(Y, gammas, strict=True)])
    solver = gtrs.Solver(norm(M), norm())
    batch = solver.solve_batch(ub=(X * X).sum(axis=1), y0=Y)
    assert batch.success.all() and batch.route == ("diagonalised",)
    assert (la.norm(batch.x - X, axis=1) <= 1e-9 * la.norm(X, axis=1)).all()
    assert batch.multiplier == pytest.approx(gammas, rel=1e-6)
    assert (batch.lower_bound <= ((X @ M.T - Y) ** 2).sum(axis=1) * (1 + 1e-11)).all()
    again = gtrs.Solver(norm(M), norm()).solve_batch(ub=(X * X).sum(axis=1), y0=Y, workers=2)
    assert np.array_equal(again.x, batch.x)


def test_a_batch_decides_what_the_diagonalised_pair_cannot():
    values = np.arange(8.0) - 1
    b = np.tile(np.r_[1.0, np.ones(7)], (20, 1))
    b[12, 0], b[13, 1], b[14, 1] = 0, np.nan, np.inf  # a hard case, and two that are invalid
    ub = np.where(np.arange(20) == 15, -1.0, 100)
    batch = gtrs.Solver(Quadratic(np.diag(values)), norm()).solve_batch(ub=ub, b0=b)
    assert list(batch.status[12:17]) == ["optimal", "invalid", "invalid", "infeasible", "optimal"]
    assert batch.fun[12] == pytest.approx(-100 - (1 / np.arange(1, 8)).sum())
    assert batch.other_x[12, 0] == pytest.approx(-batch.x[12, 0])
    assert np.isnan(batch.x[13:16]).all()


@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
def test_a_batch_takes_sparse_matrices_and_operators_as_weights(wrap):
    rng, n = np.random.default_rng(6), 30
    D, W, Y = problems.differences(n, 2), np.diag(rng.uniform(1, 2, n)), rng.normal(size=(40, n))
    X = la.solve(W + 5 * (D.T @ D).toarray(), W @ Y.T).T
    solver = gtrs.Solver(norm(weight=wrap(W)), norm(wrap(D)))
    batch = solver.solve_batch(ub=((X @ D.T) ** 2).sum(axis=1), y0=Y, workers=2)
    assert batch.success.all() and batch.x == pytest.approx(X, abs=1e-10)


def test_the_axes_of_a_solvers_batch_broadcast():
    solver = gtrs.Solver(norm(y=[1, 1]), norm())
    batch = solver.solve_batch(ub=[[1], [4]], y0=[[3, 4], [0, 5], [8, 6]])
    assert batch.fun == pytest.approx(np.array([[16, 16, 81], [9, 9, 64]]))
    assert solver.solve_batch(ub=1, y0=np.zeros((0, 2))).x.shape == (0, 2)
    assert solver.solve_batch(ub=1, y0=[3, 4], method="subspace").fun == pytest.approx(16)
    with pytest.raises(ValueError, match="do not broadcast"):
        solver.solve_batch(ub=[1, 2], y0=np.ones((3, 2)))


@pytest.mark.parametrize("rows", [0, 2])
def test_a_batch_notices_that_its_members_share_their_matrices(rows):
    rng, n, count = np.random.default_rng(4), 20, 64
    A = rng.normal(size=(n, n))
    A, B, b = A + A.T, np.diag(np.geomspace(1, 1e3, n)), rng.normal(size=(count, n))
    E, e = rng.normal(size=(rows, n)), 0.01 * rng.normal(size=(count, rows))
    plane = {"A_eq": E, "b_eq": e} if rows else {}
    batch = gtrs.solve_batch(np.tile(A, (count, 1, 1)), b, 2.0, B, None, -1, lb=0, **plane)
    assert batch.route == ("diagonalised",) and batch.success.all()
    for i in 0, 10, count - 1:
        sides = {"A_eq": E, "b_eq": e[i]} if rows else {}
        q0, q1 = Quadratic(A, b[i], 2), Quadratic(B, None, -1)
        assert_verified(q0, q1, member(batch, i), gap=2e-9, lb=0, **sides)


def test_a_batch_takes_equalities_of_any_rank():
    E = np.array([[[1, 0, 0], [0, 1, 1]], [[1, 0, 0], [2, 0, 0]], [[1, 0, 0], [1, 0, 0]]], float)
    E = np.concatenate([E, np.full((1, 2, 3), np.nan)])
    e = [[0.6, 0], [0.6, 1.2], [0, 1], [0, 0]]
    batch = gtrs.solve_batch(None, [0, -1, 0], 0, np.eye(3), None, -1, A_eq=E, b_eq=e)
    assert list(batch.status) == ["optimal", "optimal", "infeasible", "invalid"]
    assert batch.x[:2] == pytest.approx(np.array([[0.6, 0.32**0.5, -(0.32**0.5)], [0.6, 0.8, 0]]))
    assert batch.x[0, 0] == 0.6
    pulls = np.einsum("ij,ijk->ik", batch.eq_multipliers[:2], E[:2])
    stationary = [0, -2, 0] + 2 * batch.multiplier[:2, None] * batch.x[:2] + pulls
    assert stationary == pytest.approx(np.zeros((2, 3)), abs=1e-12)


def test_a_batch_of_beamformers_has_unit_gain_and_the_least_power():
    rng = np.random.default_rng(5)
    frames = rng.normal(size=(6, 5, 16)).view(complex)
    R, look = frames @ frames.conj().swapaxes(1, 2), np.exp(1j * rng.normal(size=(6, 5)))
    w = np.linalg.solve(R + 3 * np.eye(5), look[..., None])[..., 0]
    w /= np.einsum("ij,ij->i", look.conj(), w)[:, None]
    gain = {"A_eq": look.conj()[:, None], "b_eq": [1]}
    batch = gtrs.solve_batch(R, None, 0, np.eye(5), None, 0, ub=(abs(w) ** 2).sum(axis=1), **gain)
    assert batch.x == pytest.approx(w, abs=1e-11)
    assert batch.multiplier == pytest.approx(np.full(6, 3.0))


def test_a_rough_step_is_feasible_and_takes_far_fewer_products():
    n = 4000
    H, g = sp.diags_array(np.geomspace(1e-4, 1, n)), np.ones(n)
    exact, rough = (
        gtrs.solve_trs(aslinearoperator(H), g, 1e5, sufficient_residual=share * la.norm(g))
        for share in (0, 0.1)
    )
    assert (exact.status, rough.status) == ("optimal", "stopped")
    assert la.norm(H @ rough.x + rough.multiplier * rough.x + g) <= 0.1 * la.norm(g)
    assert la.norm(rough.x) <= 1e5 * (1 + 1e-12) and 3 * rough.nmatvec < exact.nmatvec


@pytest.mark.parametrize("kind", ["operator", "ellipsoid", "equality"])
def test_a_rough_step_is_feasible_and_has_the_residual_that_was_asked(kind):
    n, stopped = 150, 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        diagonal = rng.uniform(0, 1, n) * 10 ** rng.uniform(0, 3, n)
        H = sp.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
        g, radius = rng.normal(size=n), 10 ** rng.uniform(-2, 3)
        axes = 10 ** rng.uniform(-2, 2, n) if kind == "ellipsoid" else np.ones(n)
        enough = la.norm(g) * 10 ** rng.uniform(-4, 0)
        plane = {"A_eq": np.ones(n), "b_eq": 0} if kind == "equality" else {}
        matrix = aslinearoperator(H) if kind == "operator" else H
        step = gtrs.solve_trs(
            matrix, g, radius, M=sp.diags_array(axes), sufficient_residual=enough, **plane
        )
        assert axes @ step.x**2 <= radius**2 * (1 + 1e-13)
        if step.status == "stopped":
            residual = H @ step.x + step.multiplier * axes * step.x + g
            assert la.norm(residual + (step.eq_multipliers if plane else 0)) <= 1.1 * enough, seed
            stopped += 1
    assert stopped >= 10


@pytest.mark.parametrize("n", [3, 3000])
@pytest.mark.parametrize("norm_kind", ["none", "diagonal", "stiffness", "operator"])
def test_a_radius_of_zero_gives_the_zero_step(n, norm_kind):
    D = problems.differences(n + 2, 1)[:, 1:-1]
    M = {"none": None, "diagonal": sp.eye_array(n) * 2, "stiffness": D.T @ D}.get(norm_kind)
    M = aslinearoperator(D.T @ D + sp.eye_array(n)) if norm_kind == "operator" else M
    result = gtrs.solve_trs(-(D.T @ D), np.ones(n), 0, M=M)
    assert (result.status, result.fun, result.lower_bound) == ("optimal", 0, 0)
    assert not result.x.any()
    assert gtrs.solve_trs(D.T @ D, np.ones(n), 0, A_eq=np.ones(n), b_eq=[1]).status == "infeasible"
