"""gtrs.trust_region with second derivatives that are estimated, rounded or known by products."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    BFGS,
    SR1,
    HessianUpdateStrategy,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

import gtrs


class ProductsAlone(HessianUpdateStrategy):
    """An update that cannot show its matrix, like one with a limited memory."""

    def initialize(self, n, approx_type):
        inner = SR1()
        inner.initialize(n, approx_type)
        self.update, self.dot = inner.update, inner.dot


ESTIMATES = pytest.mark.parametrize(
    "hess",
    ["2-point", "3-point", "cs", BFGS(), SR1(), ProductsAlone()],
    ids=lambda hess: hess if isinstance(hess, str) else type(hess).__name__,
)


def run(fun, x0, **arguments):
    return minimize(fun, x0, method=gtrs.trust_region, **arguments)


@ESTIMATES
@pytest.mark.parametrize("n", [2, 45])
def test_an_estimated_hessian_finds_rosenbrocks_minimum(hess, n):
    calls = []
    r = run(
        rosen, np.full(n, 1.2), jac=lambda x: calls.append(0) or rosen_der(x), hess=hess, tol=1e-7
    )
    assert r.success
    assert r.njev == len(calls)
    assert_allclose(r.x, 1, rtol=1e-6)


@ESTIMATES
@pytest.mark.parametrize("n", [2, 100])
def test_an_estimated_hessian_leaves_a_saddle_that_no_step_has_seen(hess, n):
    d, first = np.r_[-0.01, np.linspace(1, 2, n - 1)], np.eye(1, n)[0]
    r = run(
        lambda x: d @ x**2 / 2 + x[0] ** 4 / 4, 1 - first, jac=lambda x: d * x + first * x**3,
        hess=hess, tol=1e-9,
    )  # fmt: skip
    assert r.success
    assert_allclose(abs(r.x), 0.1 * first, atol=1e-6)


@ESTIMATES
@pytest.mark.parametrize("n", [3, 100])
@pytest.mark.parametrize("scale", [0, 1])
def test_an_estimated_hessian_passes_a_minimum_where_it_vanishes(hess, n, scale):
    x0 = scale * np.random.default_rng(0).normal(size=n)
    assert run(lambda x: (x**4).sum(), x0, jac=lambda x: 4 * x**3, hess=hess).success


def test_differences_that_are_mostly_error_prove_nothing():
    r = run(lambda x: abs(x).sum(), np.zeros(3), jac=np.sign, hess="2-point")
    assert not r.success


def test_the_callers_update_is_left_as_it_was():
    update = BFGS()
    run(rosen, [0.0, 0.0], jac=rosen_der, hess=update)
    assert update.B is None


def test_hessp_is_preferred_to_an_estimate():
    call = {"jac": rosen_der, "hessp": rosen_hess_prod}
    assert run(rosen, np.zeros(5), hess="cs", **call).njev == run(rosen, np.zeros(5), **call).njev


@pytest.mark.parametrize("part", [np.triu, np.tril, sp.triu])
def test_one_triangle_of_a_hessian_stands_for_the_whole(part):
    whole = run(rosen, np.zeros(3), jac=rosen_der, hess=rosen_hess)
    assert_array_equal(
        run(rosen, np.zeros(3), jac=rosen_der, hess=lambda x: part(rosen_hess(x))).x, whole.x
    )


def logistic(n, rank, dtype, widen=False):
    """A likelihood that is computed in `dtype`. With `widen`, the results are then made doubles."""
    rng = np.random.default_rng(n)
    X = rng.integers(-8, 9, (2000, rank)) @ rng.integers(-1, 2, (rank, n)) / 32
    X = (X * np.sign(X[:, :1] + rng.logistic(size=(2000, 1)))).astype(dtype)
    out = np.float64 if widen else dtype

    def chance(w):
        return 1 / (1 + np.exp(X @ w.astype(dtype)))

    def curvatures(w):
        return chance(w) * (1 - chance(w)) / len(X)

    return {
        "fun": lambda w: out(np.logaddexp(0, -X @ w.astype(dtype)).mean()),
        "x0": np.zeros(n, dtype),
        "jac": lambda w: out(-X.T @ chance(w) / len(X)),
        "hess": lambda w: out(X.T @ (curvatures(w)[:, None] * X)),
        "hessp": lambda w, v: out(X.T @ (curvatures(w) * (X @ v.astype(dtype)))),
    }


@pytest.mark.parametrize("second", ["hess", "hessp", "2-point", "3-point"])
@pytest.mark.parametrize(("n", "rank"), [(5, 8), (60, 70), (8, 3), (60, 20)])
@pytest.mark.parametrize("widen", [False, True])
def test_a_single_precision_likelihood_is_minimised(second, n, rank, widen):
    double = logistic(n, rank, np.float64)
    right = minimize(**double | {"hess": None}, method="trust-ncg", tol=1e-8).fun
    call = logistic(n, rank, np.float32, widen)
    if second != "hess":
        call |= {"hess": None} if second == "hessp" else {"hess": second, "hessp": None}
    r = run(**call, tol=1e-6)
    assert r.success
    assert "count as 0" in r.message
    assert double["fun"](r.x) == pytest.approx(right, rel=1e-8)


@pytest.mark.parametrize("n", [3, 100])
def test_a_single_precision_saddle_is_left(n):
    d, first = np.r_[-0.01, np.linspace(1, 2, n - 1)], np.eye(1, n)[0]
    r = run(
        lambda x: np.float32(1 + d @ x**2 / 2 + x[0] ** 4 / 4),
        np.zeros(n),
        jac=lambda x: np.float32(d * x + first * x**3),
        hessp=lambda x, v: np.float32((d + 3 * first * x**2) * v),
        tol=1e-7,
    )
    assert r.success
    assert_allclose(abs(r.x), 0.1 * first, atol=1e-4)


def test_a_tolerance_under_single_precision_ends_soon():
    r = run(**logistic(5, 8, np.float32), tol=1e-14)
    assert r.status == 2
    assert r.nit < 40


def test_products_serve_a_hessian_whose_norm_falls_by_many_orders():
    d = np.geomspace(1, 100, 50)
    r = run(
        lambda x: d @ np.cosh(x), np.linspace(30, 60, 50), jac=lambda x: d * np.sinh(x),
        hessp=lambda x, v: d * np.cosh(x) * v, tol=1e-9,
    )  # fmt: skip
    assert r.success
    assert_allclose(r.x, 0, atol=1e-9)
