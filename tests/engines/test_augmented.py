"""Large ill-conditioned problems in their own units, against closed forms and SciPy's factors."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve
from support.structured_problems import braking, differences, membrane

import gtrs
from gtrs import _driver
from gtrs._engines.augmented import engine, inertia
from gtrs_ext._factor import superlu

Quadratic, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm

pytestmark = pytest.mark.usefixtures("one_thread")


def assert_minimum(result, value, rtol=1e-7):
    assert result.status == "optimal", result.message
    assert_allclose(result.fun, value, rtol=rtol)
    assert result.lower_bound <= value + rtol * abs(value) / 16


def grid_laplacian(side):
    D = differences(side, 1)
    return sp.csr_array(sp.kronsum(D.T @ D, D.T @ D))


def test_the_least_effort_that_moves_a_mass():
    """Only two rows of the reachability matrix matter, which gives a closed form."""
    steps, dt, mass, distance = 1500, 0.01, 1400.0, 120.0
    eye, earlier = sp.eye_array(steps), sp.eye_array(steps, k=-1)
    motion = sp.block_array(
        [[eye - earlier, -dt * eye, None], [None, eye - earlier, -dt / mass * eye]]
    )
    ends = sp.eye_array(3 * steps, format="csr")[[steps - 1, 2 * steps - 1]]
    part = np.repeat(np.eye(3), steps, axis=1)
    result = gtrs.solve(
        norm(weight=part[2]),
        norm(weight=part[1]),
        ub=1e9,
        A_eq=sp.vstack([motion, ends]),
        b_eq=np.r_[np.zeros(2 * steps), distance, 0],
    )
    reach = dt / mass * np.array([dt * np.arange(steps, 0, -1), np.ones(steps)])
    forces = np.linalg.lstsq(reach, [distance, 0])[0]
    assert_minimum(result, forces @ forces)
    assert_allclose(result.x[2 * steps :], forces, atol=1e-4 * forces.max())


def test_a_long_horizon_under_a_budget():
    q0, q1, constraints = braking(np.random.default_rng(0), 3000)
    result = gtrs.solve(q0, q1, **constraints)
    assert result.status == "optimal", result.message
    assert_allclose(q1(result.x), constraints["ub"], rtol=1e-8)
    # The Lagrangian is convex, so its stationary point at this multiplier gives a lower bound.
    part, E = np.repeat(np.eye(3), 3000, axis=1), constraints["A_eq"]
    H = sp.diags_array(part[0] + 4 * part[1] + result.multiplier * part[2])
    K = sp.block_array([[H, E.T], [E, None]], format="csc")
    x = spsolve(K, np.r_[60 * part[0], constraints["b_eq"]])[:9000]
    assert_minimum(result, q0(x) + result.multiplier * (q1(x) - constraints["ub"]))


def test_a_control_that_needs_no_effort():
    _, effort, constraints = braking(np.random.default_rng(1), 1000)
    result = gtrs.solve(effort, norm(), **{**constraints, "ub": 1e12})
    assert result.status == "optimal", result.message
    assert abs(result.x[2000:]).max() < 1e-9


def test_the_lowest_mode_of_a_free_membrane_with_a_mass_matrix():
    side = 50
    mass = sp.diags_array(np.full(side**2, 7.8e-3))
    rows = {"A_eq": mass.diagonal()[None], "b_eq": [0.0], "lb": 1, "ub": 1}
    result = gtrs.solve(Quadratic(2e5 * grid_laplacian(side)), Quadratic(mass), **rows)
    assert_minimum(result, 2e5 / 7.8e-3 * 4 * np.sin(np.pi / (2 * side)) ** 2)


def test_the_lowest_mode_of_a_beam():
    n = 2500
    second = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    result = gtrs.solve(norm(second), norm(), lb=1, ub=1)
    assert_minimum(result, (2 * np.sin(np.pi / (2 * n + 2))) ** 4)


def stiff_rods(n, scales):
    """Third differences have, at this size, what a beam's have at a hundred thousand nodes."""
    second = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    third = sp.diags_array([1.0, -1], offsets=[0, -1], shape=(n + 1, n)) @ second
    lowest = (2 * np.sin(np.pi / (2 * n + 2))) ** 6
    return norm(sp.block_diag([scale * third for scale in scales])), lowest


@pytest.mark.parametrize("scales", [[1], [1, 1], [1.001, 1]])
def test_the_lowest_mode_where_formed_squares_would_hide_several(scales):
    q0, lowest = stiff_rods(2400 // len(scales), scales)
    result = gtrs.solve(q0, norm(), lb=1, ub=1)
    assert_minimum(result, lowest, rtol=1e-6)
    assert result.route == ("augmented",)


def test_many_hidden_modes_that_are_too_close_to_tell_apart_stall_early():
    q0, lowest = stiff_rods(800, np.ones(6))
    result = gtrs.solve(q0, norm(), lb=1, ub=1)
    assert result.status == "stalled" and result.nmatvec < 1500
    assert_allclose([result.x @ result.x, result.fun], [1, lowest], rtol=1e-6)


def test_smoothing_under_a_formed_laplacian_does_not_see_an_offset():
    L, rng = grid_laplacian(50), np.random.default_rng(2)
    y = rng.integers(-64, 64, 2500) / 8 + np.repeat(np.arange(50.0), 50)
    centred = gtrs.solve(norm(y=y), Quadratic(L), ub=3000)
    result = gtrs.solve(norm(y=y + 101325), Quadratic(L), ub=3000)
    assert result.status == "optimal", result.message
    assert_allclose(result.x - 101325, centred.x, atol=1e-2)
    assert_allclose(result.fun, centred.fun, rtol=1e-4)


@pytest.mark.parametrize(("seed", "span"), [(3, 30), (4, 30), (7, 3), (1, 3000)])
def test_group_effects_beside_a_raw_timestamp(seed, span):
    groups, rng = 2500, np.random.default_rng(seed)
    seconds, y = rng.integers(0, span, (groups, 4)), rng.normal(size=(groups, 4))
    effects = sp.kron(sp.eye_array(groups), np.ones((4, 1)))
    X = sp.hstack([effects, 1.7e9 + seconds.reshape(-1, 1)], format="csr")
    result = gtrs.solve(norm(X, y.ravel()), norm(), ub=1e30)
    t, r = (v - v.mean(axis=1, keepdims=True) for v in (seconds, y))  # within each group
    assert_minimum(result, (r**2).sum() - (t * r).sum() ** 2 / (t**2).sum())


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails")])
def test_a_failure_to_allocate_is_not_read_as_a_zero_pivot(monkeypatch, error):
    def failing(*arguments, **options):
        raise error

    assert superlu.factorised(sp.csc_array(np.ones((2, 2))), "NATURAL") is None
    monkeypatch.setattr(superlu, "splu", failing)
    with pytest.raises(MemoryError):
        superlu.factorised(sp.eye_array(2, format="csc"), "NATURAL")
    q0, q1, constraints = membrane(np.random.default_rng(0), 60)
    assert gtrs.solve(q0, q1, **constraints).status == "optimal"


def test_a_factor_is_freed_on_the_thread_that_made_it(monkeypatch):
    freed = []

    class Factor:
        def __del__(self):
            freed.append(threading.get_ident())

    monkeypatch.setattr(superlu, "splu", lambda *arguments: Factor())
    A, held = sp.eye_array(2, format="csc"), []
    with ThreadPoolExecutor(1) as pool:
        maker = pool.submit(threading.get_ident).result()
        pool.submit(lambda: held.append(superlu.factorised(A, "NATURAL"))).result()
        held.clear()
        assert not freed
        pool.submit(lambda: held.append(superlu.factorised(A, "NATURAL"))).result()
        assert freed == [maker]


@pytest.mark.parametrize("seed", range(3))
def test_a_table_whose_margins_disagree_by_their_rounding(seed):
    """The planted table is stationary, with a multiplier for each margin."""
    rng, (a, b) = np.random.default_rng(seed), (200, 11)
    x = rng.lognormal(10, 4, a * b)
    by_row, by_column = sp.kron(sp.eye_array(a), np.ones((1, b))), sp.hstack([sp.eye_array(b)] * a)
    E = sp.csr_array(sp.vstack([by_row, by_column]))
    sizes = E @ x
    prior = x + x * x * (E.T @ (0.01 * rng.normal(size=a + b) / np.r_[sizes[:a], [x.max()] * b]))
    q0 = norm(y=prior, weight=x**-2)
    result = gtrs.solve(q0, norm(y=x), ub=x @ x, A_eq=E, b_eq=sizes)
    assert_minimum(result, q0(x), rtol=1e-6)


def test_the_lowest_mode_on_a_plane_is_proved_where_the_count_is_unstable(monkeypatch):
    count = inertia._count
    monkeypatch.setattr(inertia, "_count", lambda B, F: np.inf if F.shape[0] else count(B, F))
    monkeypatch.setitem(_driver.ROUTES, "equalities", (_driver.AUGMENTED,))
    monkeypatch.setattr(engine.Run, "_seek_negative_curvature", lambda *_: None)
    n = 400
    rows = {"A_eq": np.ones(n), "b_eq": [0]}
    result = gtrs.solve(norm(differences(n, 1)), norm(), lb=1, ub=1, **rows)
    assert_minimum(result, (2 * np.sin(np.pi / (2 * n))) ** 2)
