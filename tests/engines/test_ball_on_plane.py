"""Projected Lanczos, on problems whose minimiser and multipliers are planted."""

from __future__ import annotations

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gtrs
from gtrs._reductions import diagonalised
from gtrs._reductions.equalities import normal_factor, on_plane, plane

Quadratic, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm
N, ROUTE = 240, ("projected_lanczos",)

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(diagonalised, "FORESIGHT", 0)
    monkeypatch.setattr(plane, "CHEAP_FACTORISATION", 0)


def rows_of(kind, rng):
    if kind == "dense":
        return rng.normal(size=(3, N))
    stages = sp.diags_array(rng.normal(size=(4, N)), offsets=range(4), shape=(N - 3, N))
    E = sp.csr_array(stages)[::3]
    if kind == "shuffled":
        return E[rng.permutation(E.shape[0])]
    if kind == "redundant":
        return sp.csr_array(sp.vstack([E, E[:1] + E[40:41]]))
    return sp.csr_array(sp.vstack([E, sp.eye_array(2, N, k=50)])) if kind == "fixing" else E


class Planted:
    """A + gamma G has the least eigenvalue `room` on the plane, and is stationary there at x."""

    def __init__(self, rows="stages", gamma=3.0, room=0.5, dip=0.0, seed=0):
        rng = np.random.default_rng(seed)
        self.E, self.G, self.gamma = rows_of(rows, rng), rng.uniform(1, 4, N), gamma
        E = self.E.toarray() if sp.issparse(self.E) else self.E
        self.Z = la.null_space(E / self.G**0.5) / self.G[:, None] ** 0.5
        A = rng.normal(size=(N, N)) / N**0.5
        self.values, self.vectors = la.eigh(self.Z.T @ (A + A.T) @ self.Z)
        self.A = A + A.T + (room - self.values[0] - gamma) * np.diag(self.G) - dip * E.T @ E
        self.x, self.centre = rng.normal(size=(2, N))
        self.nu = rng.normal(size=len(E))
        self.b = -(self.A @ self.x + gamma * self.G * (self.x - self.centre) + self.nu @ E / 2)
        self.q0, self.ball = Quadratic(self.A, self.b), norm(y=self.centre, weight=self.G)
        self.rows = {"A_eq": self.E, "b_eq": E @ self.x}
        self.level = self.ball(self.x)
        self.bounds = {"lb": self.level if gamma < 0 else -np.inf, "ub": self.level}

    def solve(self, **options):
        return gtrs.solve(self.q0, self.ball, **self.bounds, **self.rows, **options)


def unresolved(self, way, coordinates=on_plane.OnPlane._coordinates):
    if way is not on_plane.Way.ELIMINATION:
        raise on_plane.UnresolvedError
    return coordinates(self, way)


def assert_optimal(result, value):
    assert result.status == "optimal"
    assert result.fun == pytest.approx(value, rel=1e-9)
    assert result.lower_bound <= value + 1e-13 * abs(value)


@pytest.mark.parametrize("rows", ["dense", "stages", "shuffled", "redundant", "fixing"])
@pytest.mark.parametrize(("gamma", "dip"), [(3, 0), (3, 5), (-2, 0), (0, 0)])
def test_a_ball_on_a_plane_is_solved_even_if_the_matrix_dips_off_it(rows, gamma, dip):
    p = Planted(rows, gamma, dip=dip)
    p.bounds["ub"] *= 1 if gamma else 2
    result = p.solve()
    assert_optimal(result, p.q0(p.x))
    assert (result.route, result.method) == (ROUTE, "subspace")
    assert result.multiplier == pytest.approx(gamma, abs=1e-4)
    assert np.allclose(p.E @ result.x, p.rows["b_eq"], rtol=0, atol=1e-13)
    assert np.allclose(result.eq_multipliers @ p.E, p.nu @ p.E, rtol=0, atol=1e-2)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_ball_may_be_the_objective(sign):
    p = Planted()
    level = sign * p.q0(p.x)
    bounds = {"ub": level} if sign > 0 else {"lb": level, "ub": np.inf}
    result = gtrs.solve(p.ball, sign * p.q0, **bounds, **p.rows)
    assert_optimal(result, p.level)
    assert result.route == ROUTE


@pytest.mark.parametrize("room", [-1e-3, -0.02])
def test_a_stationary_point_that_is_not_the_minimiser_is_not_claimed(room):
    """No Krylov space holds the lowest eigenvector, along which the planted point can improve."""
    p = Planted(room=room)
    assert p.values[1] - p.values[0] + room > 0
    u = p.Z @ p.vectors[:, 0]
    shift = (u @ (p.G * (p.x - p.centre))) * u
    p.q0 = Quadratic(p.A, p.b + (p.A + p.gamma * np.diag(p.G)) @ shift)
    p.bounds["ub"] = p.ball(p.x - shift)
    best = p.solve(method="dense").fun
    assert_optimal(p.solve(), best)


@pytest.mark.parametrize("rows", ["dense", "stages"])
@pytest.mark.parametrize("shift", [0, 10])
def test_the_lowest_eigenvector_on_a_plane_takes_one_run(rows, shift):
    p = Planted(rows, gamma=0, room=shift - 2)
    zeros = np.zeros(p.E.shape[0])
    result = gtrs.solve(Quadratic(p.A), norm(weight=p.G), lb=1, ub=3, A_eq=p.E, b_eq=zeros)
    assert_optimal(result, 8 if shift else -6)
    assert result.route == ROUTE and np.array_equal(result.other_x, -result.x)


@pytest.mark.parametrize("rows", ["dense", "offset"])
def test_a_linear_objective_takes_one_factor(rows):
    rng = np.random.default_rng(0)
    R, E, x = rng.normal(size=(N + 5, N)), rng.normal(size=(4, N)), rng.normal(size=N)
    x = x if rows == "offset" else x - la.pinv(E) @ (E @ x)
    q1 = Quadratic(R.T @ R, rng.normal(size=N) * (rows == "offset"))
    q0 = Quadratic(None, -(0.3 * q1.gradient(x) + rng.normal(size=4) @ E) / 2)
    result = gtrs.solve(q0, q1, ub=q1(x), A_eq=E, b_eq=E @ x * (rows == "offset"))
    assert_optimal(result, q0(x))
    assert result.route == ROUTE and result.nmatvec < 5


def test_an_operator_is_counted_and_a_second_bound_reuses_the_run():
    p = Planted()
    solver = gtrs.Solver(Quadratic(aslinearoperator(p.A), p.b), p.ball, **p.rows)
    first = solver.solve(ub=1.2 * p.level)
    second = solver.solve(ub=p.level)
    assert_optimal(second, p.q0(p.x))
    assert second.route == ROUTE and second.nmatvec < 5 < first.nit < first.nmatvec


def test_a_limit_leaves_a_feasible_point_and_a_callback_changes_nothing():
    p, seen = Planted(), []
    whole = p.solve(callback=seen.append)
    assert np.array_equal(whole.x, p.solve().x) and len(seen) == whole.nit
    cut = [p.solve(maxiter=count) for count in (1, 4, 11, 12)]
    assert {result.status for result in cut} == {"iteration_limit"}
    assert (np.diff([result.fun for result in (*cut, whole)]) <= 0).all()
    for result in (*cut, *seen):
        assert p.ball(result.x) <= p.level * (1 + 1e-13)
        assert np.allclose(p.E @ result.x, p.rows["b_eq"], rtol=0, atol=1e-13)


def test_a_plane_that_misses_the_ball_is_left_to_the_next_route():
    p = Planted()
    p.bounds["ub"] = 1.0
    assert p.solve().status == "infeasible"


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_band_is_found_in_any_order(is_shuffled):
    rng = np.random.default_rng(0)
    order, x = rng.permutation(50) if is_shuffled else np.arange(50), rng.normal(size=50)
    G = sp.csr_array(sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(50, 50)))
    G = G[order][:, order]
    factor = normal_factor.factor_of(G, np.inf)
    assert isinstance(factor.factor if is_shuffled else factor, normal_factor.Band)
    assert np.allclose(factor.solve(G @ x), x)


def test_new_vectors_keep_the_factor_of_the_rows_and_the_proof(monkeypatch):
    p, other = Planted(), Planted(gamma=3.5, room=1.0)  # the same matrices
    solver = gtrs.Solver(Quadratic(p.A), p.ball, A_eq=p.E, b_eq=0 * p.rows["b_eq"])
    first = solver.solve(ub=p.level, b0=p.b, b_eq=p.rows["b_eq"])
    monkeypatch.setattr(plane.Plane, "__init__", None)
    second = solver.solve(ub=p.level, b0=other.b, b_eq=p.rows["b_eq"])
    assert_optimal(first, p.q0(p.x))
    assert_optimal(second, other.q0(p.x))
    assert second.nmatvec < second.nit + 5 < first.nmatvec


@pytest.mark.parametrize("is_sparse", [False, True])
def test_rows_that_would_take_too_long_are_not_factorised(monkeypatch, is_sparse):
    monkeypatch.setattr(normal_factor, "FASTEST_RATE", 1e3)
    rng, n = np.random.default_rng(0), 900
    E = np.eye(n // 2, n) + rng.normal(size=(n // 2, n)) * (rng.random((n // 2, n)) < 0.004)
    rows = {"A_eq": sp.csr_array(E) if is_sparse else E, "b_eq": np.zeros(n // 2)}
    solver = gtrs.Solver(Quadratic(None, rng.normal(size=n)), norm(), **rows)
    assert solver.solve(ub=1, time_limit=10).status == "time_limit"
    assert solver.solve(ub=1, time_limit=1e7).status == "optimal"


def test_a_stall_is_not_handed_to_a_dense_method_that_would_not_fit(monkeypatch):
    p = Planted()
    monkeypatch.setattr(on_plane.OnPlane, "_coordinates", unresolved)
    assert p.solve(method="subspace").status == "optimal"
    monkeypatch.setattr(on_plane, "memory_limit", lambda: 8 * N * N)
    assert p.solve(method="subspace").status == "stalled"
