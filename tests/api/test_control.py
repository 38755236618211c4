"""Limits, callbacks, history and repeatability, in every engine."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import LinearOperator
from support.problems import as_operator, planted, ring_laplacian

import gtrs

N = 12000  # enough for two threads
EYE = sp.eye_array(N, format="csr")
S = ring_laplacian(N) + EYE / 1000
PROBLEMS = {
    "general": planted(S, sp.diags_array(np.resize([2.0, -1.0], N)), 2.0),
    "ball": planted(S, EYE, 2.0),
}


@pytest.fixture(params=["subspace general", "subspace ball", "minimax general"])
def solve(request):
    method, kind = request.param.split()
    q0, q1 = PROBLEMS[kind].quadratics()

    def run(**options):
        result = gtrs.solve(q0, q1, method=method, **options)
        assert result.lower_bound <= PROBLEMS[kind].optimum + 1e-12
        if result.x is not None:
            assert q1(result.x) <= 1e-12
            assert result.fun == pytest.approx(q0(result.x), rel=1e-12)
        return result

    return run


def test_maxiter_ends_the_run_with_a_feasible_point(solve):
    result = solve(maxiter=5)
    assert (result.status, result.nit, result.success) == ("iteration_limit", 5, False)
    assert result.x is not None


def test_a_time_limit_of_nothing_ends_the_run_at_once(solve):
    result = solve(time_limit=0)
    assert (result.status, result.nit) == ("time_limit", 0)


def test_the_callback_sees_every_iteration_and_changes_no_bit(solve):
    seen = []

    def callback(result):
        seen.append(result.nit)
        if result.x is not None:
            result.x[:] = np.nan

    watched, plain = solve(callback=callback), solve()
    assert seen == list(range(1, watched.nit + 1))
    assert watched.success
    assert_array_equal(watched.x, plain.x)


def test_stop_iteration_stops(solve):
    def callback(result):
        if result.nit == 3:
            raise StopIteration

    result = solve(callback=callback)
    assert (result.status, result.nit) == ("stopped", 3)


def test_the_history_ends_at_the_result_and_verbose_prints_it(solve, capsys):
    result = solve(verbose=True)
    last, lines = result.history[-1], capsys.readouterr().out.splitlines()
    assert (last["nit"], last["nmatvec"]) == (result.nit, result.nmatvec)
    assert (last["fun"], last["lower_bound"]) == (result.fun, result.lower_bound)
    assert (np.diff(result.history["nit"]) > 0).all()
    assert lines[0].split()[:3] == ["nit", "nmatvec", "fun"]
    assert float(lines[-2].split()[2]) == pytest.approx(result.fun)
    assert lines[-1].startswith("optimal")
    assert "status: optimal" in repr(result)


def test_looser_tolerances_are_cheaper_and_still_true(solve):
    tight, relative, absolute = solve(), solve(rtol=1e-3), solve(rtol=0, atol=1e-2)
    assert relative.fun - relative.lower_bound <= 1e-3 * abs(relative.fun)
    assert absolute.fun - absolute.lower_bound <= 1e-2
    assert max(relative.nit, absolute.nit) < tight.nit


@pytest.mark.parametrize("workers", [1, 2])
def test_the_same_rng_and_workers_give_the_same_bits(solve, workers):
    first, second = (solve(rng=rng, workers=workers) for rng in (7, np.random.default_rng(7)))
    assert_array_equal(first.x, second.x)
    assert first.history.tobytes() == second.history.tobytes()


def test_making_an_operator_dense_counts_its_products_and_heeds_the_time_limit():
    calls = []
    A = LinearOperator((30, 30), lambda v: calls.append(1) or -v, dtype=float)
    q0, q1 = gtrs.Quadratic(A), gtrs.Quadratic(np.eye(30), None, -1.0)
    calls.clear()
    assert (gtrs.solve(q0, q1, time_limit=0).status, calls) == ("time_limit", [])
    assert gtrs.solve(q0, q1).nmatvec == len(calls) == 30


def test_a_long_run_keeps_a_short_history():
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3000, 3000))
    q0, q1 = planted(line, sp.eye_array(3000), 1.0).quadratics(as_operator)
    result = gtrs.solve(q0, q1, maxiter=1100, rtol=1e-13)
    assert result.nit == 1100
    assert 256 <= len(result.history) <= 513
    assert len(set(np.diff(result.history["nit"][:-1]))) == 1
