"""How `bounds`, `A_ub` and `b_ub` are read, and how they work with every other option."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

import gtrs
from gtrs import Quadratic

INF = np.inf
norm = Quadratic.squared_norm
TARGET = norm(y=[2.0, -3.0, 0.5])


def smoothing(n=1000):
    """A rising fit, which takes many iterations. The constant 0 is feasible."""
    y = np.sin(np.linspace(0, 30, n)) + np.linspace(0, 1, n)
    D = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    return (norm(y=y), norm(D)), {"ub": 2e-3, "A_ub": D, "b_ub": np.zeros(n - 1)}


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds([0, -1, -INF], 1),
        ([0, -1, None], 1),
        (np.array([0, -1, -INF]), np.ones(3)),
        [(0, 1), (-1, 1), (None, 1)],
        np.array([[0, 1], [-1, 1], [-INF, 1]]),
    ],
)
def test_every_spelling_of_bounds_gives_the_projection(bounds):
    r = gtrs.solve(TARGET, norm(), ub=INF, bounds=bounds)
    assert r.success and r.ineq_multipliers is None and r.eq_multipliers is None
    assert_array_equal(r.x[:2], [1, -1])
    assert_allclose(r.bound_multipliers, [2, -4, 0])


def test_without_inequalities_there_are_no_multipliers_for_them():
    r = gtrs.solve(TARGET, norm(), ub=1)
    assert r.bound_multipliers is None and r.ineq_multipliers is None


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bounds": (1, 0)}, r"bounds are crossed: x\[0\]"),
        ({"bounds": (INF, None)}, "bounds leave no finite"),
        ({"bounds": (0, [1, np.nan, 1])}, "bounds holds NaN"),
        ({"bounds": (0, [1, 1])}, "bounds must be a number or have length 3"),
        ({"bounds": [(0, 1)] * 4}, "bounds must be a pair"),
        ({"bounds": (0, 1j)}, "bounds must be real"),
        ({"bounds": 1}, "bounds must be a scipy"),
        ({"bounds": (0, 1), "A_eq": [1j, 0, 0], "b_eq": 0}, "bounds needs a real x"),
        ({"A_ub": np.eye(3)}, "A_ub was given without b_ub"),
        ({"A_ub": np.eye(2), "b_ub": [0, 0]}, "A_ub must have 3 columns"),
        ({"A_ub": np.eye(3), "b_ub": [0, 0]}, "b_ub must have length 3"),
        ({"A_ub": [1, np.nan, 0], "b_ub": 0}, "A_ub must be finite"),
        ({"A_ub": [1, 1j, 0], "b_ub": 0}, "A_ub must be real"),
        ({"A_ub": lambda x: x, "b_ub": 0}, "A_ub must be a dense or sparse"),
        ({"bounds": (0, 1), "method": "other"}, "method must be one of"),
        ({"bounds": (0, 1), "rtol": -1}, "rtol"),
        ({"bounds": (0, 1), "x0": [0]}, "x0 must have length 3"),
    ],
)
def test_misuse_is_named(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gtrs.solve(TARGET, norm(), ub=1, **arguments)


def test_two_variables_need_bounds_that_can_be_read_in_only_one_way():
    q = norm(y=[5, 5])
    with pytest.raises(ValueError, match="bounds is 2 by 2"):
        gtrs.solve(q, norm(), ub=INF, bounds=[(0, 1), (2, 3)])
    r = gtrs.solve(q, norm(), ub=INF, bounds=(np.array([0, 1]), np.array([2, 3])))
    assert_array_equal(r.x, [2, 3])


def test_solve_trs_reports_multipliers_in_its_own_convention():
    H, g, G, E = np.diag([1.0, 2, 3, 4]), np.array([-9.0, 5, -9, -9]), np.eye(4)[2], np.eye(4)[3]
    r = gtrs.solve_trs(H, g, 1.0, bounds=(0, None), A_ub=G, b_ub=0.48, A_eq=E, b_eq=0.36)
    assert_allclose(r.x, [0.8, 0, 0.48, 0.36])
    pull = r.bound_multipliers + G * r.ineq_multipliers + E * r.eq_multipliers
    assert_allclose(H @ r.x + r.multiplier * r.x + pull, -g)
    assert r.success and r.fun == pytest.approx(g @ r.x + r.x @ H @ r.x / 2)


def test_a_gap_that_no_multiplier_closes_is_reported():
    """The least value is 0 on the axes, and the relaxation also admits the origin's -1."""
    r = gtrs.solve(Quadratic([[0, 1], [1, 0]]), norm(), ub=1, bounds=(0, None))
    assert r.status == gtrs.Status.FEASIBLE and not r.success and "1.0e+00" in r.message
    assert r.fun == pytest.approx(0) and r.lower_bound == pytest.approx(-1)


def test_a_solver_starts_from_its_last_face_and_pickles():
    rng = np.random.default_rng(0)
    q0, low, G = (
        norm(rng.normal(size=(60, 30)), rng.normal(size=60)),
        np.zeros(30),
        np.ones((1, 30)),
    )
    sides = {"bounds": (low, None), "A_ub": sp.csr_array(G), "b_ub": [0.4]}
    solver, cold = gtrs.Solver(q0, norm(), **sides), gtrs.solve(q0, norm(), ub=0.02, **sides)
    low += 1  # the solver has its own copy
    solver.solve(ub=0.0201)
    warm = solver.solve(ub=0.02)
    assert warm.success and warm.nit == 1 < cold.nit
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(solver)).solve(ub=0.02)))
    for r in (warm, again):
        assert_allclose(r.x, cold.x, atol=1e-12)
        assert_allclose(r.bound_multipliers, cold.bound_multipliers, atol=1e-9)


def test_more_iterations_never_give_a_worse_point():
    pair, arguments = smoothing()
    results = [gtrs.solve(*pair, **arguments, maxiter=count) for count in (1, 4, 9)]
    best = gtrs.solve(*pair, **arguments)
    assert [(r.status, r.nit) for r in results] == [("iteration_limit", k) for k in (1, 4, 9)]
    assert results[0].fun >= results[1].fun >= results[2].fun > best.fun
    assert results[0].fun > results[2].fun
    for r in results:
        assert r.lower_bound <= best.fun and pair[1](r.x) <= 2e-3 * (1 + 1e-12)
        assert np.diff(r.x).min() >= -1e-13


def test_a_time_limit_ends_the_loop():
    pair, arguments = smoothing()
    assert gtrs.solve(*pair, **arguments, time_limit=1e-9).status == "time_limit"


def test_the_callback_sees_every_iteration_and_may_end_the_run(capsys):
    pair, arguments = smoothing()
    seen = []
    r = gtrs.solve(*pair, **arguments, callback=lambda r: seen.append(r.nit), verbose=True)
    assert seen == list(range(1, r.nit + 1)) == list(r.history["nit"])
    assert capsys.readouterr().out.splitlines()[-1].startswith("optimal")

    def raising(error):
        def callback(r):
            if r.nit == 3:
                raise error

        return callback

    r = gtrs.solve(*pair, **arguments, callback=raising(StopIteration))
    assert (r.status, r.nit) == ("stopped", 3)
    with pytest.raises(KeyboardInterrupt):
        gtrs.solve(*pair, **arguments, callback=raising(KeyboardInterrupt))


@pytest.mark.parametrize("method", ["dense", "subspace", "minimax"])
def test_every_engine_can_solve_the_faces(method):
    r = gtrs.solve(TARGET, norm(), ub=1, bounds=(-0.6, None), method=method)
    assert r.success and r.method == method and r.route[0] == "inequalities"
    assert_allclose(r.x, [3.2 / 17**0.5, -0.6, 0.8 / 17**0.5], atol=1e-4)
