"""CVXPY models with affine inequalities and bounded variables, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gtrs.cvxpy  # noqa: F401

RNG = np.random.default_rng(0)
M, Y, C = RNG.normal(size=(7, 4)), 3 * RNG.normal(size=7), RNG.normal(size=(3, 4))
x, X, z = cp.Variable(4), cp.Variable((3, 4)), cp.Variable(2, complex=True)
plus, minus = cp.Variable(4, nonneg=True), cp.Variable(4, nonpos=True)
boxed = cp.Variable((3, 4), bounds=[-abs(C) / 2, 0.3])
FIT = cp.sum_squares(M @ x - Y)

MODELS = {
    "signs": (cp.Minimize(FIT), [x >= 0]),
    "scaled bounds in a ball": (cp.Minimize(FIT), [-2 * x <= 0.4, x / 3 <= 0.1, cp.norm(x) <= 0.4]),
    "a bound that is set twice": (cp.Minimize(FIT), [x >= -1, x[1:] >= 0.5]),
    "rows": (cp.Maximize(-FIT), [C @ x <= -1, cp.sum(x) == 1]),
    "two half-spaces": (cp.Minimize(FIT), [C[0] @ x >= 4, C[1] @ x <= -4]),
    "half-space before a ball": (cp.Minimize(FIT), [cp.sum(x) >= 1, cp.sum_squares(x) <= 0.3]),
    "NonNeg": (cp.Minimize(FIT), [cp.constraints.NonNeg(C @ x - 1)]),
    "nonneg": (cp.Minimize(cp.norm(M @ plus - Y) + 1), [cp.sum(plus) <= 0.2]),
    "nonpos": (cp.Minimize(cp.sum_squares(M @ minus - Y)), []),
    "bounds": (cp.Minimize(cp.sum_squares(boxed - C)), []),
    "matrix": (cp.Minimize(cp.sum_squares(X - C)), [X >= 0, cp.sum(X, axis=0) <= 0.5]),
    "complex": (cp.Minimize(cp.sum_squares(z - np.array([1j, -2]))), [cp.real(z) >= cp.imag(z)]),
    "linear programme": (cp.Maximize(Y[:4] @ x), [x >= -1, x <= 1, C @ x <= 0.5]),
}


@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_agree_with_clarabel(name):
    problem = cp.Problem(*MODELS[name])

    def answer(**how):
        value = problem.solve(**how)
        assert problem.status == "optimal" and problem.solution.opt_val == pytest.approx(value)
        duals = [constraint.dual_value for constraint in problem.constraints]
        return [value, *(v.value for v in problem.variables()), *duals]

    expected = answer(solver="CLARABEL")
    for ours, theirs in zip(answer(method="gtrs"), expected, strict=True):
        assert_allclose(np.squeeze(ours), np.squeeze(theirs), rtol=1e-3, atol=1e-4)


def test_an_infinite_bound_is_none_or_cannot_be_met():
    some = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= np.array([1, np.inf, 1, np.inf])])
    assert some.solve(method="gtrs") == pytest.approx(2)
    assert cp.Problem(some.objective, [x >= np.inf]).solve(method="gtrs") == np.inf


def test_infeasible_and_unbounded_models_get_their_status():
    assert cp.Problem(cp.Minimize(FIT), [x >= 1, x <= 0]).solve(method="gtrs") == np.inf
    assert cp.Problem(cp.Maximize(cp.sum(plus))).solve(method="gtrs") == np.inf


def test_a_gap_is_a_warning_and_no_claim():
    problem = cp.Problem(cp.Minimize(plus[0] * plus[1]), [cp.norm(plus) <= 1])
    with pytest.warns(UserWarning, match="status feasible"):
        assert problem.solve(method="gtrs") == pytest.approx(0)
    assert problem.status == "user_limit"


def test_a_norm_beside_other_terms_gets_advice_that_keeps_the_problem():
    with pytest.raises(ValueError, match="Move it into a constraint"):
        cp.Problem(cp.Maximize(Y[:4] @ x - 2 * cp.norm(M @ x))).solve(method="gtrs")
