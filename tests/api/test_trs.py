"""`solve_trs`, complex problems and least squares, against optimality conditions."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.problems import ring_laplacian
from support.verified import assert_verified

import gtrs

FORMS = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])


def draw(rng, dtype, *shape):
    real, imaginary = rng.standard_normal((2, *shape))
    return real + 1j * imaginary if dtype is complex else real


@FORMS
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [1, 5, 120])
@pytest.mark.parametrize("norm", ["ball", "diagonal", "full"])
def test_the_answer_meets_the_conditions_of_more_and_sorensen(form, dtype, n, norm):
    rng = np.random.default_rng(n)
    B, C, g = draw(rng, dtype, n, n), draw(rng, dtype, n, n), draw(rng, dtype, n)
    H = B + B.conj().T - 3 * np.eye(n)
    M = {
        "ball": np.eye(n),
        "diagonal": np.diag(1 + rng.random(n)),
        "full": C @ C.conj().T / n + np.eye(n),
    }[norm]
    result = gtrs.solve_trs(form(H), g, 2.0, M=None if norm == "ball" else form(M), rtol=1e-12)
    x, shifted = result.x, H + result.multiplier * M
    assert_verified(gtrs.Quadratic(H / 2, g / 2), gtrs.Quadratic(M), result, gap=2e-12, ub=4)
    assert x.dtype == dtype
    assert_allclose(shifted @ x, -g, atol=1e-4)
    assert_allclose(np.vdot(x, M @ x), 4, rtol=1e-12)
    assert np.linalg.eigvalsh(shifted)[0] > 0
    assert_allclose(result.fun, (np.vdot(g, x) + np.vdot(x, H @ x) / 2).real, rtol=1e-12)


@pytest.mark.parametrize("n", [6, 3000])
def test_boundary_pushes_an_interior_minimiser_out(n):
    H, x = ring_laplacian(n) + 2 * sp.eye_array(n), np.cos(np.arange(n))
    g = -(H @ x - x)
    inside = gtrs.solve_trs(H, g, np.linalg.norm(x))
    on = gtrs.solve_trs(H, g, np.linalg.norm(x), boundary=True)
    assert (inside.success, inside.multiplier) == (True, 0)
    assert on.success
    assert on.multiplier == pytest.approx(-1, abs=1e-4)
    assert_allclose(on.x, x, atol=1e-3)


def test_an_infinite_radius_gives_the_newton_step():
    assert_allclose(gtrs.solve_trs([[2, 1], [1, 2]], [3, 3], np.inf).x, [-1, -1])


def test_a_zero_gradient_with_an_unused_variable_is_certified():
    H = sp.block_diag(
        [sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(2999, 2999)), [[0]]]
    )
    result = gtrs.solve_trs(H, np.zeros(3000), 1e3)
    assert (result.status, result.fun, result.lower_bound) == ("optimal", 0, 0)


def test_atol_and_the_callback_are_in_the_units_of_the_model():
    H, g, seen = ring_laplacian(3000) - sp.eye_array(3000), np.sin(np.arange(3000.0)), []
    result = gtrs.solve_trs(H, g, 30.0, rtol=0, atol=1.0, callback=seen.append)
    assert result.success
    assert 1e-4 < result.fun - result.lower_bound <= 1.0
    assert seen[-1].fun == pytest.approx(g @ seen[-1].x + seen[-1].x @ H @ seen[-1].x / 2)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((np.eye(2), [1, 1], -1.0), {}, "radius"),
        ((np.eye(2), [1, 1], np.nan), {}, "radius"),
        ((np.eye(2), [1, 1], np.inf), {"boundary": True}, "radius"),
        ((np.eye(2), [1, 1, 1], 1.0), {}, "g must have length 2"),
        ((np.eye(2) * np.nan, [1, 1], 1.0), {}, "H must be finite"),
        ((np.eye(2), [1, 1], 1.0), {"M": np.eye(3)}, "M must have shape"),
        ((np.eye(2), [1, 1], 1.0), {"M": -np.eye(2)}, "M must be positive definite"),
        ((np.eye(2), [1, 1], 1.0), {"ub": 1.0}, "unexpected keyword argument 'ub'"),
    ],
)
def test_misuse_names_the_argument(arguments, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gtrs.solve_trs(*arguments, **options)


@FORMS
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(9, 4), (150, 100), (60, 100)])
def test_least_squares_in_a_ball_is_ridge_regression(form, dtype, shape):
    rng = np.random.default_rng(1)
    M, y = draw(rng, dtype, *shape), draw(rng, dtype, shape[0])
    x = scipy.linalg.solve(M.conj().T @ M + 3 * np.eye(shape[1]), M.conj().T @ y)
    q0 = gtrs.Quadratic.squared_norm(form(M), y)
    result = gtrs.solve(q0, gtrs.Quadratic.squared_norm(), ub=np.linalg.norm(x) ** 2)
    assert result.success
    assert result.fun == pytest.approx(np.linalg.norm(M @ x - y) ** 2, rel=2e-9)
    assert result.multiplier == pytest.approx(3, rel=1e-2)
    assert_allclose((-q0).gradient(x), -2 * M.conj().T @ (M @ x - y), atol=1e-10)


def test_a_dense_row_does_not_fill_the_squared_norm():
    n = 200_000  # M'M would have n^2 entries
    M = sp.vstack([sp.csr_array(np.ones((1, n))), sp.eye_array(n)])
    q = gtrs.Quadratic.squared_norm(M, np.r_[1.0, np.zeros(n)])
    result = gtrs.solve(q, gtrs.Quadratic.squared_norm(), ub=0.25 / n)
    assert result.success
    assert result.fun == pytest.approx(0.25 + 0.25 / n, rel=2e-9)


def test_an_underdetermined_fit_inside_the_ball_is_certified():
    M = sp.random_array((2000, 3000), density=0.004, random_state=np.random.default_rng(0))
    q = gtrs.Quadratic.squared_norm(M, M @ np.ones(3000))
    result = gtrs.solve(q, gtrs.Quadratic.squared_norm(), ub=1e6)
    assert result.success
    assert result.fun < 1e-12 * q.c


def test_squared_norm_needs_a_true_adjoint():
    M = np.arange(6.0).reshape(3, 2)
    with pytest.raises(TypeError, match="rmatvec"):
        gtrs.Quadratic.squared_norm(LinearOperator((3, 2), matvec=M.dot, dtype=float))
    with pytest.raises(ValueError, match="adjoint"):
        gtrs.Quadratic.squared_norm(LinearOperator((3, 2), M.dot, M.T[::-1].dot, dtype=float))
