"""gtrs.trust_region inside scipy.optimize.minimize."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    LinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator

import gtrs

START = np.array([-1.2, 1.0])


def run(fun=rosen, x0=START, **arguments):
    if fun is rosen:
        arguments = {"jac": rosen_der, "hess": rosen_hess} | arguments
    return minimize(fun, x0, method=gtrs.trust_region, **arguments)


@pytest.mark.parametrize("n", [2, 80])
@pytest.mark.parametrize(
    "second",
    [
        {"hess": rosen_hess},
        {"hess": lambda x: sp.csr_array(rosen_hess(x))},
        {"hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"hess": None, "hessp": rosen_hess_prod},
    ],
    ids=["dense", "sparse", "operator", "hessp"],
)
def test_every_form_of_hessian_finds_rosenbrocks_minimum(n, second):
    r = run(x0=np.full(n, 1.5), tol=1e-9, **second)
    assert r.success and r.status == 0
    assert np.linalg.norm(rosen_der(r.x)) < 1e-9
    assert_allclose(r.x, 1, rtol=1e-8)


def test_result_has_the_fields_of_trust_exact():
    options = {"return_all": True}
    r = run(options=options)
    peer = minimize(
        rosen, START, jac=rosen_der, hess=rosen_hess, method="trust-exact", options=options
    )
    assert set(r) == set(peer)
    assert r.fun == rosen(r.x)
    assert_array_equal(r.jac, rosen_der(r.x))
    assert_array_equal(r.hess, rosen_hess(r.x))
    assert len(r.allvecs) == r.nit + 1
    assert_array_equal(r.allvecs[0], START)
    assert r.nit <= 1.5 * peer.nit


def test_counts_are_true_and_a_rejected_step_costs_no_derivative():
    calls = {rosen: 0, rosen_der: 0, rosen_hess: 0}

    def counted(function):
        def wrapper(x):
            calls[function] += 1
            value = function(x)
            x[:] = np.nan  # the argument is the callee's own
            return value

        return wrapper

    fun, jac, hess = map(counted, calls)
    r = run(fun, jac=jac, hess=hess, options={"return_all": True})
    assert [r.nfev, r.njev, r.nhev] == list(calls.values())
    assert r.njev == r.nhev == len(np.unique(r.allvecs, axis=0)) < r.nfev


@pytest.mark.parametrize("n", [2, 500])
@pytest.mark.parametrize("depth", [1.0, 1e-5])
def test_leaves_the_saddle_that_it_starts_on(n, depth):
    d = np.r_[-depth, np.linspace(1, 2, n - 1)]
    r = run(
        lambda x: d @ x**2 / 2 + depth * x[0] ** 4 / 4,
        np.zeros(n),
        jac=lambda x: d * x + depth * np.eye(1, n)[0] * x**3,
        hessp=lambda x, v: (d + 3 * depth * np.eye(1, n)[0] * x**2) * v,
        tol=1e-12,
    )
    assert r.success
    assert_allclose(abs(r.x), np.eye(1, n)[0], atol=1e-6)


def test_a_saddle_is_no_success_when_no_step_is_allowed():
    H = np.diag([1.0, -1.0])
    r = run(lambda x: x @ H @ x / 2, [0, 0], jac=H.dot, hess=lambda x: H, options={"maxiter": 0})
    assert (r.success, r.status, r.nit) == (False, 1, 0)


@pytest.mark.parametrize("n", [1, 3, 2000])
@pytest.mark.parametrize("scale", [0, 1])
def test_converges_where_the_hessian_vanishes(n, scale):
    x0 = scale * np.random.default_rng(0).normal(size=n)
    r = run(
        lambda x: (x**4).sum(), x0, jac=lambda x: 4 * x**3, hessp=lambda x, v: 12 * x**2 * v,
        tol=1e-10,
    )  # fmt: skip
    assert r.success
    assert 4 * abs(r.x).max() ** 3 < 1e-10
    assert r.nhev < 2000


@pytest.mark.parametrize("n", [3, 2000])
@pytest.mark.parametrize("power", [2, 4])
def test_converges_to_a_sphere_of_minima(n, power):
    def hessp(x, v):
        u = x @ x - 1
        return 2 * power * u ** (power - 2) * (u * v + 2 * (power - 1) * x * (x @ v))

    r = run(
        lambda x: 1 + (x @ x - 1) ** power,
        np.full(n, 1e-3),
        jac=lambda x: 2 * power * (x @ x - 1) ** (power - 1) * x,
        hessp=hessp,
        tol=1e-10,
    )
    assert r.success
    assert abs(r.x @ r.x - 1) ** (power - 1) < 1e-10


def test_converges_on_large_rank_deficient_least_squares():
    rng = np.random.default_rng(1)
    M = sp.random_array((1000, 2000), density=0.003, random_state=rng)
    M = sp.csr_array(M + sp.eye_array(1000, 2000))
    y = M @ rng.normal(size=2000)
    r = run(
        lambda x: ((M @ x - y) ** 2).sum() / 2,
        np.zeros(2000),
        jac=lambda x: M.T @ (M @ x - y),
        hessp=lambda x, v: M.T @ (M @ v),
        tol=1e-10,
    )
    assert r.success
    assert_allclose(M @ r.x, y, atol=1e-8)


def test_matrix_free_convergence_is_superlinear():
    d = np.geomspace(1, 100, 1000)

    def jac(x):
        return d * np.expm1(x)

    r = run(
        lambda x: d @ (np.expm1(x) - x), np.ones(1000), jac=jac,
        hessp=lambda x, v: d * np.exp(x) * v, options={"return_all": True, "gtol": 1e-11},
    )  # fmt: skip
    slopes = np.array([np.linalg.norm(jac(x)) for x in r.allvecs])
    assert r.success
    assert (slopes[1:] / slopes[:-1]).min() < 1e-3


@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_shrinks_the_radius(outside):
    r = run(
        lambda x: x[0] - np.log(x[0]) if x[0] > 0 else outside,
        [10.0],
        jac=lambda x: 1 - 1 / x,
        hess=lambda x: 1 / x**2,
        options={"initial_trust_radius": 100, "gtol": 1e-10},
    )
    assert r.success
    assert_allclose(r.x, 1)


def test_a_gradient_that_is_not_finite_shrinks_the_radius():
    r = run(jac=lambda x: rosen_der(x) * (np.nan if x[1] > 1.3 else 1), tol=1e-8)
    assert r.success
    assert_allclose(r.x, 1)


@pytest.mark.parametrize(
    "arguments",
    [
        {"x0": [np.nan, 0]},
        {"fun": lambda x: np.nan, "jac": rosen_der, "hess": rosen_hess},
        {"jac": lambda x: x * np.nan},
        {"hess": lambda x: np.full((2, 2), np.inf)},
        {"hess": lambda x: sp.csr_array(np.full((2, 2), np.nan))},
        {"hess": None, "hessp": lambda x, v: v * np.nan},
    ],
)
def test_a_start_that_is_not_finite_is_a_failure(arguments):
    r = run(**arguments)
    assert (r.success, r.status, r.nit) == (False, 4, 0)


def test_a_hessian_that_stops_being_finite_leaves_the_progress_made():
    def hessp(x, v):
        return rosen_hess_prod(x, v) * (1 if x[0] < 0.5 else np.nan)

    r = run(x0=np.zeros(9), hess=None, hessp=hessp)
    assert r.status == 4
    assert r.fun < rosen(np.zeros(9))


def test_a_large_constant_does_not_hide_the_last_steps():
    r = run(lambda x: rosen(x) + 1e8, jac=rosen_der, hess=rosen_hess, tol=1e-10)
    assert r.success
    assert_allclose(r.x, 1, rtol=1e-9)


@pytest.mark.parametrize("x0", [START, np.zeros(2)])
def test_a_wrong_gradient_ends_soon_with_status_2(x0):
    r = run(x0=x0, jac=lambda x: -rosen_der(x))
    assert (r.success, r.status) == (False, 2)
    assert r.nit < 40


def test_args_and_a_gradient_that_comes_with_the_value():
    r = run(
        lambda x, centre: (rosen(x - centre), rosen_der(x - centre)),
        args=(3.0,),
        jac=True,
        hessp=lambda x, v, centre: rosen_hess_prod(x - centre, v),
        tol=1e-9,
    )
    assert_allclose(r.x, 4)


def test_gtol_wins_over_tol():
    assert run(tol=1e-12, options={"gtol": 1e3}).x @ START > 0


def test_steps_respect_the_radii():
    options = {"initial_trust_radius": 0.01, "max_trust_radius": 0.05, "return_all": True}
    lengths = np.linalg.norm(np.diff(run(options=options).allvecs, axis=0), axis=1)
    assert lengths[0] == pytest.approx(0.01)
    assert lengths.max() == pytest.approx(0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"subproblem_maxiter": 3},
        {"subproblem_maxiter": np.inf, "workers": map},
        {"inexact": False, "workers": 1},
    ],
)
def test_subproblem_options_keep_the_answer(options):
    r = run(x0=1 + 0.1 * np.eye(1, 80)[0], hess=None, hessp=rosen_hess_prod, options=options)
    assert r.success
    assert_allclose(r.x, 1, rtol=1e-3)


def test_callback_gets_x_or_the_state_and_may_stop():
    seen, states = [], []

    def watch(intermediate_result):
        states.append(intermediate_result)
        if len(states) == 3:
            raise StopIteration

    whole, stopped = run(callback=seen.append), run(callback=watch)
    assert len(seen) == whole.nit
    assert (stopped.status, stopped.success, stopped.nit) == (99, False, 3)
    assert_array_equal(stopped.x, seen[2])
    assert states[-1].fun == rosen(states[-1].x)


def test_disp_prints_and_warns_of_failure(capsys):
    with pytest.warns(RuntimeWarning, match="Maximum number of iterations"):
        r = run(options={"disp": True, "maxiter": 2})
    assert (r.status, r.nit) == (1, 2)
    assert "nfev: 3" in capsys.readouterr().out


def test_unknown_options_warn():
    with pytest.warns(OptimizeWarning, match="xtol"):
        assert run(options={"xtol": 1}).success


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bounds": [(1, 0)] * 2}, "bounds are crossed"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "no constraints"),
        ({"constraints": {"type": "eq", "fun": sum}}, "no constraints"),
        ({"jac": "2-point"}, "needs the gradient"),
        ({"hess": None}, "hess or hessp"),
        ({"hess": "4-point"}, "'3-point'"),
        ({"hess": "cs", "jac": lambda x: rosen_der(x.real)}, "complex at a complex x"),
        ({"hess": lambda x: rosen_hess(x) + 0j}, "hess must be real"),
        ({"hess": None, "hessp": lambda x, v: np.array([v[1], 0])}, "not symmetric"),
        ({"options": {"subproblem_maxiter": 0}}, "subproblem_maxiter"),
        ({"options": {"workers": 0}}, "workers"),
        ({"hess": lambda x: np.eye(3)}, r"hess must return shape \(2, 2\)"),
        ({"hess": None, "hessp": lambda x, v: v[:1]}, "hessp must return 2"),
        ({"jac": lambda x: x[:1]}, "jac must return 2"),
        ({"options": {"eta": 0.3}}, "eta"),
        ({"options": {"gtol": -1}}, "gtol"),
        ({"options": {"initial_trust_radius": 0}}, "initial_trust_radius"),
        ({"options": {"max_trust_radius": 0.5}}, "max_trust_radius"),
    ],
)
def test_misuse_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        run(**arguments)
