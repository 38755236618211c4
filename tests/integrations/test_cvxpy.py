"""problem.solve(method="gtrs"), against convex solvers and closed forms."""

import subprocess
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import gtrs.cvxpy  # noqa: F401

RNG = np.random.default_rng(0)
M, Y, B = RNG.normal(size=(7, 4)), RNG.normal(size=7), RNG.normal(size=4)
C = RNG.normal(size=(3, 4))
P = M.T @ M
INDEFINITE = P - 6 * np.eye(4)
x, z, X, t = cp.Variable(4), cp.Variable(4), cp.Variable((3, 4)), cp.Variable()
FIT = cp.sum_squares(M @ x - Y)

CONVEX = {
    "ball": (cp.Minimize(FIT), [cp.sum_squares(x) <= 0.1]),
    "inactive": (cp.Minimize(FIT), [cp.sum_squares(x) <= 100]),
    "no constraint": (cp.Minimize(FIT + 2), []),
    "norm": (cp.Minimize(FIT), [cp.norm(x - B) <= 0.3]),
    "scaled norm": (cp.Minimize(FIT), [2 - 3 * cp.norm(2 * x - B) >= 0.5]),
    "squared norm": (cp.Minimize(cp.norm(M @ x - Y) ** 2), [cp.square(cp.norm(x)) / 4 <= 0.01]),
    "maximise": (cp.Maximize(B @ x - FIT), [cp.quad_form(x, P) + B @ x <= 0.1]),
    "linear objective": (cp.Maximize(B @ x), [cp.quad_form(x - 1, sp.csr_array(P)) <= 2]),
    "hyperplane": (cp.Minimize(FIT), [B @ x == 3]),
    "hyperplane, reversed": (cp.Maximize(-FIT), [-3 - cp.sum(x) == B @ x]),
    "slab, lower side": (cp.Minimize(FIT), [B @ x <= 9, 2 * (B @ x) >= 10]),
    "slab, upper side": (cp.Minimize(FIT), [B @ x >= -9, 3 * (B @ x) + 1 <= -10]),
    "nonneg": (cp.Minimize(FIT), [cp.constraints.NonNeg(0.1 - cp.sum_squares(x))]),
    "redundant": (cp.Minimize(FIT), [cp.sum_squares(x) <= 5, 2 * cp.norm(x) <= 0.4]),
    "abs": (cp.Minimize(FIT), [cp.abs(cp.sum(x) - 5) <= 1]),
    "quad_over_lin": (cp.Minimize(cp.quad_over_lin(x - B, 3)), [cp.sum(cp.square(x)) <= 0.2]),
    "weighted squares": (cp.Minimize(abs(B) @ (x - 1) ** 2), [x[0] ** 2 + x[1] ** 1 <= 0]),
    "several variables": (
        cp.Minimize(FIT + cp.sum_squares(x - z) + cp.square(t - 2)),
        [cp.norm(cp.hstack([z[::-1], t])) <= 0.5],
    ),
    "matrix": (
        cp.Minimize(cp.sum_squares(X @ M.T - C @ P @ M.T) + cp.trace(C.T @ X)),
        [cp.norm(X.T - C.T, "fro") <= 1],
    ),
    "one entry in brackets": (cp.Minimize(FIT), [B[None, :] @ x >= 4]),
    "equalities alone": (cp.Minimize(FIT), [C[:2] @ x == 1, x[0] == x[1]]),
    "plane and ball": (cp.Maximize(B @ x), [cp.sum(x) == 1, cp.quad_form(x, P) <= 9]),
    "plane and half-space": (cp.Minimize(FIT), [cp.sum(x) == 1, B @ x >= 4]),
    "equalities of matrices": (
        cp.Minimize(cp.sum_squares(X - C) + t),
        [X[:2, 1:] == t, cp.constraints.Zero(X[2] - x), cp.norm(x - B) <= 1],
    ),
    "norm as objective": (cp.Minimize(3 * cp.norm(M @ x - Y) - 1), [x[0] == 1, cp.norm(x) <= 1.05]),
    "norm maximised away": (cp.Maximize(-cp.norm(X - C, "fro")), [cp.sum(X) >= 30]),
    "atoms": (
        cp.Minimize(
            cp.sum_squares(cp.multiply(C, X) - B[None, :])
            + cp.sum_squares(cp.diff(X, axis=1) / 2)
            + cp.sum_squares(cp.cumsum(X[1]) - x)
            + np.arange(3) @ cp.square(cp.norm(X - t, axis=1))
        ),
        [cp.sum_squares(cp.vstack([X, x[None, :] + 1])) + cp.sum(X[[0, 2], [1, 3]]) <= 1],
    ),
}


@pytest.mark.parametrize("name", CONVEX)
def test_convex_models_agree_with_a_conic_solver(name):
    problem = cp.Problem(*CONVEX[name])
    expected = problem.solve(solver=cp.SCS, eps=1e-10, canon_backend="SCIPY")
    leaves = [v.value for v in problem.variables()] + [c.dual_value for c in problem.constraints]
    for leaf in problem.variables() + [c.dual_variables[0] for c in problem.constraints]:
        leaf.value = None
    assert problem.solve(method="gtrs") == pytest.approx(expected, rel=1e-7)
    assert problem.status == cp.OPTIMAL
    found = [v.value for v in problem.variables()] + [c.dual_value for c in problem.constraints]
    for ours, theirs in zip(found, leaves, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)
    assert [np.shape(c.dual_value) for c in problem.constraints] == [
        c.shape for c in problem.constraints
    ]


def test_a_beamformer_has_its_closed_form_and_a_complex_dual():
    G, a = M[:4] + 1j * M[3:], B + 1j * Y[:4]
    w = cp.Variable(4, complex=True)
    gain = a.conj() @ w == 1j
    value = cp.Problem(cp.Minimize(cp.sum_squares(G @ w)), [gain]).solve(method="gtrs")
    direction = np.linalg.solve(G.conj().T @ G, a)
    assert_allclose(w.value, 1j * direction / np.vdot(a, direction))
    assert gain.dual_value == pytest.approx(-2j * value)  # from 2 G^H G w + nu a = 0


W = cp.Variable(4, complex=True)
HERMITIAN = P + 1j * (M[:4] - M[:4].T)


@pytest.mark.parametrize("form", [cp.quad_form(W, HERMITIAN), cp.real(W.H @ HERMITIAN @ W)])
@pytest.mark.parametrize("sphere", [cp.norm(W) == 1, W.H @ W == 1, cp.sum(cp.abs(W) ** 2) <= 1])
def test_a_hermitian_form_on_a_sphere_gives_the_top_eigenvalue(form, sphere):
    problem = cp.Problem(cp.Maximize(form), [sphere])
    assert problem.solve(method="gtrs") == pytest.approx(np.linalg.eigvalsh(HERMITIAN)[-1])
    assert problem.solve(method="gtrs", warm_start=True) == pytest.approx(form.value)


@pytest.mark.parametrize(
    "orthogonal", [[cp.sum(x) == 0], [cp.mean(x) == 0, np.ones((2, 4)) @ x == 0]]
)
def test_the_fiedler_vector_of_a_path(orthogonal):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.diff(x))), [x @ x == 1, *orthogonal])
    assert problem.solve(method="gtrs") == pytest.approx(2 - np.sqrt(2))


@pytest.mark.parametrize("length", [cp.norm(M @ x), cp.sqrt(cp.quad_form(x, P))])
def test_a_norm_on_a_sphere_gives_the_extreme_singular_values(length):
    sphere, singular_values = cp.sqrt(cp.sum_squares(x) + 3) == 2, np.linalg.svd(M)[1]
    for sense, right in [(cp.Maximize, singular_values[0]), (cp.Minimize, singular_values[-1])]:
        assert cp.Problem(sense(length), [sphere]).solve(method="gtrs") == pytest.approx(right)
    assert sphere.dual_value == pytest.approx(-2 * singular_values[-1])


def test_a_norm_that_reaches_zero_has_no_price():
    ball = cp.norm(x) <= 100
    problem = cp.Problem(cp.Minimize(cp.norm(C @ x - 1)), [ball])
    assert problem.solve(method="gtrs") == pytest.approx(0, abs=1e-9)
    assert ball.dual_value == 0


def test_a_fit_far_from_the_origin_keeps_its_digits():
    centre = np.full(4, 1e8)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - (centre + 1))), [cp.sum_squares(x - centre) <= 1]
    )
    assert problem.solve(method="gtrs") == pytest.approx(1, rel=1e-6)
    assert_allclose(x.value - centre, 0.5, rtol=1e-6)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("sphere", [cp.sum_squares(x) == 4, x @ x == 4, cp.norm(x) == 2])
def test_a_form_on_a_sphere_gives_an_extreme_eigenvalue(sense, sphere):
    lowest, *_, highest = np.linalg.eigvalsh(INDEFINITE)
    problem = cp.Problem(sense(cp.quad_form(x, INDEFINITE)), [sphere])
    value = problem.solve(method="gtrs")
    assert (
        value == problem.value == pytest.approx(4 * (lowest if sense is cp.Minimize else highest))
    )
    # Stationarity of +-x'Ax + nu (|x|^2 - 4), or of +-x'Ax + nu (|x| - 2).
    slope = 1 if sphere.args[1].value == 4 else 1 / 4
    assert slope * sphere.dual_value == pytest.approx(-lowest if sense is cp.Minimize else highest)


@pytest.mark.parametrize(
    "product", [x @ (P @ z), cp.sum(cp.multiply(M @ x, M @ z)), cp.trace(cp.outer(P @ z, x))]
)
def test_a_bilinear_form_gives_the_largest_singular_value(product):
    problem = cp.Problem(cp.Maximize(product), [x @ x + z.T @ z <= 2])
    assert problem.solve(method="gtrs") == pytest.approx(np.linalg.norm(P, 2))


def test_a_product_of_matrix_variables():
    W = cp.Variable((4, 2))
    weights = RNG.normal(size=(3, 2))
    objective = cp.Minimize(cp.sum(cp.multiply(weights, X @ W)))
    problem = cp.Problem(objective, [cp.sum_squares(X) + cp.sum_squares(W) <= 2])
    assert problem.solve(method="gtrs") == pytest.approx(-np.linalg.norm(weights, 2))


@pytest.mark.parametrize(("length", "radius"), [(0.5, 1), (1.5, 1.5), (5, 2)])
def test_projection_on_a_shell_with_a_parameter(length, radius):
    target = cp.Parameter(4, value=np.zeros(4))
    inner, outer = cp.norm(x) >= 1, cp.sum_squares(x) <= cp.Parameter(value=4.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [inner, outer])
    problem.solve(method="gtrs")
    target.value = length * B / np.linalg.norm(B)
    problem.solve(method="gtrs")
    assert_allclose(x.value, radius * B / np.linalg.norm(B))
    assert inner.dual_value == pytest.approx(max(2 * (1 - length), 0))
    assert outer.dual_value == pytest.approx(max(length / 2 - 1, 0))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("constraints", "status", "value"),
    [
        ([cp.sum_squares(x) <= -1], cp.INFEASIBLE, np.inf),
        ([cp.norm(x) <= -1], cp.INFEASIBLE, np.inf),
        ([cp.norm(x) == -1], cp.INFEASIBLE, np.inf),
        ([cp.norm(x) <= 1, cp.norm(x) >= 2], cp.INFEASIBLE, np.inf),
        ([cp.sum(x) == 1, cp.mean(x) == 1], cp.INFEASIBLE, np.inf),
        ([cp.sum(x) == 3, cp.norm(x) <= 1], cp.INFEASIBLE, np.inf),
        ([cp.sum(x) == 1], cp.UNBOUNDED, -np.inf),
        ([cp.norm(x) >= -1], cp.UNBOUNDED, -np.inf),
        ([cp.sum_squares(x) >= 1], cp.UNBOUNDED, -np.inf),
        ([cp.sum_squares(x) <= np.inf], cp.UNBOUNDED, -np.inf),
        ([], cp.UNBOUNDED, -np.inf),
    ],
)
def test_infeasible_and_unbounded(sign, constraints, status, value):
    objective = cp.Minimize(B @ x) if sign > 0 else cp.Maximize(B @ x)
    problem = cp.Problem(objective, constraints)
    assert problem.solve(method="gtrs") == sign * value
    assert problem.status == status
    assert x.value is None


def test_bounds_that_cross_by_rounding_are_an_equality():
    problem = cp.Problem(cp.Minimize(FIT), [3 * (x @ x) <= 0.3, x @ x >= 0.1])
    problem.solve(method="gtrs")
    assert x.value @ x.value == pytest.approx(0.1)


def planted(n):
    """An indefinite sparse model whose minimiser is `truth`, with the multiplier 3."""
    rng = np.random.default_rng(1)
    A = sp.diags_array([np.ones(n - 1), np.ones(n - 1)], offsets=[-1, 1], format="csr")
    truth, v = rng.normal(size=n), cp.Variable(n)
    truth -= truth.mean()
    objective = cp.quad_form(v, A) - 2 * (A @ truth + 3 * truth) @ v
    return v, truth, objective, cp.sum_squares(v) <= truth @ truth


@pytest.mark.parametrize("dense_row", [False, True])
def test_sparse_data_stays_sparse(dense_row):
    v, truth, objective, ball = planted(100_000)
    objective += cp.square(cp.mean(v)) if dense_row else 0
    tracemalloc.start()
    try:
        cp.Problem(cp.Minimize(objective), [ball]).solve(method="gtrs")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200e6
    assert_allclose(v.value, truth, atol=1e-3)
    assert ball.dual_value == pytest.approx(3, rel=1e-4)


def test_a_large_model_without_a_constraint():
    v, truth, objective, _ = planted(5000)
    problem = cp.Problem(cp.Minimize(objective + 3 * cp.sum_squares(v)))
    problem.solve(method="gtrs")
    assert problem.status == cp.OPTIMAL
    assert_allclose(v.value, truth, atol=1e-3)


def test_options_reach_the_solver_and_a_limit_is_no_claim():
    v, truth, objective, ball = planted(500)
    problem = cp.Problem(cp.Minimize(objective), [ball])
    with pytest.warns(UserWarning, match="iteration_limit"):
        problem.solve(method="gtrs", maxiter=2)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 2)
    problem.solve(method="gtrs")
    cold = problem.solver_stats.extra_stats["result"].nit
    v.value = truth
    problem.solve(method="gtrs", warm_start=True)
    assert problem.solver_stats.num_iters < cold
    for option in ("ub", "A_eq", "tolerance"):
        with pytest.raises(TypeError, match=option):
            problem.solve(method="gtrs", **{option: 1})


def test_a_limit_without_a_feasible_point_raises():
    v, truth, objective, _ = planted(500)
    far = cp.sum_squares(cp.diff(v) - truth[1:]) <= 1e-6
    with pytest.raises(cp.SolverError, match="no feasible point"):
        cp.Problem(cp.Minimize(objective), [far]).solve(method="gtrs", maxiter=1)


@pytest.mark.parametrize(
    ("objective", "constraints", "words"),
    [
        (cp.sum(cp.huber(x)), [], "huber"),
        (cp.sum(x**4), [], "other than quadratic"),
        (cp.square(x @ z), [], "product"),
        (t / x[0], [], "quotient"),
        (cp.quad_over_lin(x, t), [], "denominator"),
        (cp.norm(x) + t, [], "must stand alone"),
        (cp.sqrt(x @ z), [], "other than quadratic"),
        (FIT, [W @ W == 1], "two quadratic constraints"),
        (FIT, [cp.square(x) == 1], "4 constraints"),
        (FIT, [x[:2] == np.array([0, np.inf])], "not finite"),
        (cp.sum_squares(x - np.array([np.nan, 0, 0, 0])), [], "not finite"),
        (cp.square(cp.Variable(integer=True)), [], "integer"),
        (cp.Constant(1), [], "no variables"),
        (FIT, [cp.norm(x, 1) <= 1], "norm1"),
        (FIT, [cp.norm(X, 2) <= 1], "sigma_max"),
        (FIT, [cp.norm(x) <= t], "only with a constant"),
        (FIT, [cp.norm(x) <= 1, x[0] ** 2 <= 0.1], "second expression"),
        (FIT, [cp.norm(x) <= 1, cp.norm(x - 1e-12) >= 0.5], "second expression"),
        (FIT, [cp.SOC(t, x)], "SOC"),
    ],
)
def test_what_does_not_fit_is_named(objective, constraints, words):
    with pytest.raises(ValueError, match=words):
        cp.Problem(cp.Minimize(objective), constraints).solve(method="gtrs")


def test_a_parameter_needs_a_value():
    with pytest.raises(cp.error.ParameterError, match="radius"):
        cp.Problem(cp.Minimize(FIT), [x @ x <= cp.Parameter(name="radius")]).solve(method="gtrs")


def test_without_cvxpy_the_import_names_the_extra():
    code = "import sys; sys.modules['cvxpy'] = None; import gtrs.cvxpy"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: gtrs.cvxpy needs CVXPY: pip install cvxpy" in done.stderr
