"""Problems and results travel by pickle, and stored ones stay readable."""

import multiprocessing
import pickle
from operator import attrgetter
from pathlib import Path

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import gtrs

STORED = Path(__file__).parents[1] / "stored"
A = np.array([[1.0, 2, 0], [2, -3, 0], [0, 0, 1]])
M = np.array([[1.0, 2, 0], [0, 1, 1j]])
B, X = np.array([1.0, 0, -1]), np.array([1.0, 2, 3])
# Each kind of quadratic, with its value at X.
QUADRATICS = {
    "dense": (lambda: gtrs.Quadratic(A, B, 5), 7),
    "sparse": (lambda: gtrs.Quadratic(sp.csr_array(A), B), 2),
    "diagonal": (lambda: gtrs.Quadratic(sp.eye_array(3)), 14),
    "linear": (lambda: gtrs.Quadratic(None, B), -4),
    "complex": (lambda: gtrs.Quadratic(M.conj().T @ M, 1j * B), 38),
    "squares": (lambda: -gtrs.Quadratic.squared_norm(sp.csr_array(M), [5, 2]), -9),
    "any size": (gtrs.Quadratic.squared_norm, 14),
    "operator": (lambda: gtrs.Quadratic(aslinearoperator(A)), 6),
}
norm = gtrs.Quadratic.squared_norm
SUMS = {
    "sum": (lambda: gtrs.Quadratic(sp.csr_array(A), B) + 2 * norm(A[:1], [1]) - norm() + 1, 21),
    "diagonal weight": (lambda: norm(A[:2], [1, -1], weight=[2, -1]), 23),
    "dense weight": (lambda: norm(sp.eye_array(3), weight=A), 6),
    "sparse weight": (lambda: norm(y=B, weight=sp.csr_array(A)), 4),
    "complex sum": (lambda: norm(M) + gtrs.Quadratic(A), 44),
}


@pytest.mark.parametrize("kind", QUADRATICS)
def test_a_quadratic_survives_pickling_by_its_defining_data(kind):
    build, value = QUADRATICS[kind]
    stored = pickle.dumps(build())
    assert pickle.loads(stored)(X) == value
    assert b"gtrs_ext" not in stored
    assert b"gtrs._" not in stored


@pytest.mark.parametrize("path", sorted(STORED.glob("format-*.pickle")))
def test_every_released_format_still_opens(path):
    stored = pickle.loads(path.read_bytes())
    for kind in QUADRATICS.keys() - {"operator"}:  # an operator is the caller's to pickle
        assert stored[kind](X) == QUADRATICS[kind][1]
    result, batch = stored["result"], stored["batch"]  # of min |x|^2 subject to 2 B'x <= -4
    assert result.status is gtrs.Status.OPTIMAL
    assert result.history["fun"][-1] == result.fun == pytest.approx(2)
    assert_allclose([result.x, *batch.x], [-B] * 3)
    assert batch.success.all()


def test_stored_sums_weights_and_equalities_still_open():
    stored = pickle.loads((STORED / "format-2.pickle").read_bytes())
    for kind, (_, value) in SUMS.items():
        assert stored[kind](X) == value, kind
    # min |x - (3, 4, 9)|^2 subject to |x|^2 <= 2 and 2 x[2] = 2
    for result in (stored["on a plane"], *(s.solve(ub=2) for s in stored["solvers"])):
        assert_allclose(result.x, [0.6, 0.8, 1])
        assert_allclose([result.multiplier, *result.eq_multipliers], [4, 4])
    assert pickle.loads((STORED / "format-1.pickle").read_bytes())["result"].eq_multipliers is None


def test_stored_routes_second_minimisers_and_bounds_still_open():
    stored = pickle.loads((STORED / "format-3.pickle").read_bytes())
    result = stored["hard case"]  # the point of x^2 - y^2 = 1 that is nearest to (0, 4)
    assert result.route == ("least_squares",)
    assert_allclose(result.other_x, [-1, 1] * result.x)
    # min |x - (3, 4, 9)|^2 subject to |x|^2 <= 1 and x[2] <= 0
    for result in (stored["in a box"], stored["boxed solver"].solve(ub=1)):
        assert_allclose([*result.x, *result.bound_multipliers], [0.6, 0.8, 0, 0, 0, 18])


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_result_gains_the_newer_fields(version):
    result = pickle.loads((STORED / f"format-{version}.pickle").read_bytes())["result"]
    assert result.route == (result.method,)
    assert result.other_x is result.bound_multipliers is result.ineq_multipliers is None


def test_a_pickle_from_the_future_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="Upgrade"):
        gtrs.Quadratic(A).__setstate__({"format": 10**6})


def test_other_processes_give_the_same_results():
    problems = [(gtrs.Quadratic(A, B), gtrs.Quadratic(np.eye(3), None, -r)) for r in (1.0, 4.0)]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pooled = pool.starmap(gtrs.solve, problems)
    spread = joblib.Parallel(2)(joblib.delayed(gtrs.solve)(*problem) for problem in problems)
    for problem, *results in zip(problems, pooled, spread, strict=True):
        for result in results:
            assert result.status is gtrs.Status.OPTIMAL
            assert_array_equal(result.x, gtrs.solve(*problem).x)


def test_released_functions_hulls_and_convex_solutions_still_open():
    stored = pickle.loads((STORED / "names-1.pickle").read_bytes())
    for name, found in stored["names"].items():
        assert found == attrgetter(name)(gtrs), name
    hull, convex = stored["hull"], stored["convex"]  # of the README's problem: Gamma = [1, 3]
    assert_allclose([hull.gamma_minus, hull.gamma_plus], [1, 3])
    assert_allclose([convex.gamma_minus, convex.gamma_plus], [1, 3])
    assert hull.contains(convex.x, convex.value + 1e-6)


@pytest.mark.parametrize("module", [gtrs, gtrs.paper, gtrs.plot], ids=lambda m: m.__name__)
def test_functions_pickle_by_their_public_names(module):
    for member in filter(callable, (getattr(module, name) for name in module.__all__)):
        stored = pickle.dumps(member)
        assert pickle.loads(stored) is member
        assert b"._" not in stored


def test_results_and_solvers_pickle_by_their_public_names():
    q0, q1 = gtrs.Quadratic(A, B), gtrs.Quadratic(np.eye(3), None, -1)
    batch = gtrs.solve_batch(A, [B, -B], 0, np.eye(3), None, -1)
    for value in (gtrs.solve(q0, q1), batch, gtrs.Solver(q0, q1), gtrs.Status.STALLED):
        for protocol in range(2, pickle.HIGHEST_PROTOCOL + 1):
            stored = pickle.dumps(value, protocol)
            assert type(pickle.loads(stored)) is type(value)
            assert b"gtrs._" not in stored


class Derived(gtrs.Quadratic):
    pass


def test_a_subclass_pickles_as_itself():
    assert type(pickle.loads(pickle.dumps(Derived(A)))) is Derived
