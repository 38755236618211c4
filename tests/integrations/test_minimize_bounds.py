"""`trust_region` with bounds: it finds the constrained minimum, and never looks outside them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import BFGS, Bounds, minimize, rosen, rosen_der, rosen_hess, rosen_hess_prod

import gtrs

pytestmark = pytest.mark.usefixtures("one_thread")


def guarded(function, box):
    def call(x, *more):
        assert ((box.lb <= x.real) & (x.real <= box.ub)).all()
        return function(x, *more)

    return call if callable(function) else function


@pytest.mark.parametrize("n", [4, 12])
@pytest.mark.parametrize(
    "second",
    [{"hess": h} for h in (rosen_hess, "2-point", "3-point", "cs", BFGS())]
    + [{"hessp": rosen_hess_prod}],
    ids=["hess", "2-point", "3-point", "cs", "BFGS", "hessp"],
)
def test_the_minimum_in_a_box_is_found_from_inside_it(second, n):
    box = Bounds(np.r_[-2, 0.3, np.full(n - 2, -0.5)], np.r_[0.5, 0.3, np.full(n - 2, 0.05)])
    start = np.resize([-3.0, 1.0], n)
    second = {name: guarded(value, box) for name, value in second.items()}
    arguments = {"jac": guarded(rosen_der, box), "bounds": box, "tol": 1e-6}
    r = minimize(guarded(rosen, box), start, method=gtrs.trust_region, **arguments, **second)
    assert r.success, r.message
    best = minimize(rosen, r.x, jac=rosen_der, bounds=box, method="L-BFGS-B", tol=1e-15)
    assert_allclose(r.x, best.x, atol=1e-6)
    assert_array_equal(r.x[1:3], [0.3, 0.05])


def test_a_pair_for_each_of_two_variables_is_read_as_scipy_reads_it():
    arguments = {"jac": rosen_der, "hess": rosen_hess, "method": gtrs.trust_region, "tol": 1e-9}
    r = minimize(rosen, [0, 3], bounds=[(None, 0.5), (0, None)], **arguments)
    assert r.success and np.allclose(r.x, [0.5, 0.25])


@pytest.mark.parametrize(
    ("H", "end"),
    [([[-2, 0], [0, 2]], [1, 0]), ([[0, 1], [1, 0]], [0, 0]), ([[1, -2], [-2, 1]], [1, 1])],
)
def test_a_saddle_in_a_corner_is_left_only_along_feasible_curvature(H, end):
    H = np.array(H, float)
    arguments = {"jac": lambda x: H @ x, "hess": lambda x: H, "bounds": Bounds(0, 1)}
    r = minimize(lambda x: x @ H @ x / 2, [0, 0], method=gtrs.trust_region, **arguments)
    assert r.success
    assert_allclose(r.x, end, atol=1e-8)


def test_a_function_that_is_undefined_outside_its_bounds_is_minimised():
    """The sum of x^1.5 - c x has its minimum at (2c / 3)^2 where c is positive, and else at 0."""
    c = np.random.default_rng(0).uniform(-1, 2, 300)
    r = minimize(
        lambda x: (x**1.5 - c * x).sum(), np.ones(300), method=gtrs.trust_region, tol=1e-7,
        jac=lambda x: 1.5 * np.sqrt(x) - c, hessp=lambda x, v: 0.75 * v / np.sqrt(x + 1e-8),
        bounds=Bounds(0, np.inf),
    )  # fmt: skip
    assert r.success
    assert_allclose(r.x, np.maximum(2 * c / 3, 0) ** 2, atol=1e-6)
