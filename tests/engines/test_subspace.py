"""The subspace engine on large problems with constructed optima, and against the dense engine."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import dst
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu
from support.problems import as_operator, planted, random_symmetric, ring_laplacian, with_spectrum

import gtrs

N = 2400  # too many to hand over to the dense engine
EYE = sp.eye_array(N, format="csr")
L = ring_laplacian(N)
SIGNS = sp.diags_array(np.resize([2.0, -1.0, 1.0], N), format="csr")
FOUR_RINGS = sp.block_diag([ring_laplacian(N // 4)] * 4, format="csr")
LINE = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
FORMS = pytest.mark.parametrize("form", [lambda A: A, as_operator], ids=["sparse", "operator"])
ELLIPSOID = sp.diags_array(np.linspace(1, 9, N), format="csr")

# S = A0 + gamma A1, A1, gamma, q1 at the optimum, and the bounds.
KINDS = {
    "easy": (L + EYE, SIGNS, 2.0, 0.0, {}),
    "nearly hard": (L + 1e-7 * EYE, SIGNS, 2.0, 0.0, {}),
    "hard at the lower end": (L, SIGNS, 2.0, 0.0, {}),
    "hard at the upper end": (L, -SIGNS, 2.0, 0.0, {}),
    "hard four times over": (FOUR_RINGS, EYE - L / 4, 2.0, 0.0, {}),
    "ball": (L + EYE / 8, EYE, 2.0, 0.0, {}),
    "hard ball": (L, EYE, 2.0, 0.0, {}),
    "hard ellipsoid": (L, ELLIPSOID, 2.0, 0.0, {}),
    "sphere from inside": (L + EYE / 8, EYE, -2.0, 0.0, {"lb": 0.0}),
    "outside a ball": (L + EYE / 8, -EYE, 2.0, 0.0, {}),
    "interior": (L + EYE / 8, SIGNS, 0.0, -1.0, {}),
    "interior and singular": (L, EYE, 0.0, -1.0, {}),
    "equality": (L + EYE / 8, SIGNS, -2.0, 0.0, {"lb": 0.0}),
    "interval, upper": (L + EYE / 8, SIGNS, 2.0, 3.0, {"lb": -1.0, "ub": 3.0}),
    "interval, lower": (L + EYE / 8, SIGNS, -2.0, -1.0, {"lb": -1.0, "ub": 3.0}),
    "lower bound alone": (L + EYE / 8, SIGNS, -2.0, 1.0, {"lb": 1.0, "ub": math.inf}),
    "linear constraint": (L + EYE / 8, 0 * EYE, 2.0, 0.0, {}),
    "linear objective": (L + EYE / 8, L + EYE / 8, 1.0, 0.0, {}),
    "singular convex constraint": (L + EYE / 8, L, 2.0, 0.0, {}),
    "ill-conditioned": (LINE, SIGNS, 2.0, 0.0, {}),
}


def check(result, q0, q1, optimum, lb=-math.inf, ub=0.0):
    assert result.status == "optimal", result.message
    assert lb - 1e-12 <= q1(result.x) <= ub + 1e-12
    assert result.fun == pytest.approx(q0(result.x), rel=1e-12, abs=1e-14)
    assert result.lower_bound <= optimum + 1e-13 * max(1, abs(optimum))
    assert result.fun - result.lower_bound <= 1e-9 * abs(optimum) + 1e-13


@FORMS
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_problem_is_certified(kind, form):
    S, A1, gamma, level, bounds = KINDS[kind]
    problem = planted(S, A1, gamma, level)
    q0, q1 = problem.quadratics(form)
    result = gtrs.solve(q0, q1, **bounds)
    check(result, q0, q1, problem.optimum, **bounds)
    assert result.method == "subspace"
    assert result.multiplier == pytest.approx(gamma, abs=1e-3)


@FORMS
def test_without_linear_terms_the_answer_is_an_eigenvector(form):
    q0, q1 = gtrs.Quadratic(form(L - 3 * EYE)), gtrs.Quadratic(form(EYE), None, -4.0)
    check(gtrs.solve(q0, q1), q0, q1, -12.0)


@pytest.mark.parametrize(
    ("form", "depth"),  # the last needs a gap that only a factorisation resolves
    [(as_operator, 1.0), (as_operator, 1e-4), (sp.csr_array, 1.0), (sp.csr_array, 1e-6)],
)
def test_an_eigenvector_that_no_gradient_reaches_is_found(form, depth):
    H = sp.block_diag([ring_laplacian(N - 1) + EYE[1:, 1:], [[-depth]]], format="csr")
    x = np.r_[np.random.default_rng(0).standard_normal(N - 1) / N, 5.0]
    g = -(H @ x + depth * x)
    result = gtrs.solve_trs(form(H), g, np.linalg.norm(x))
    assert result.success
    assert result.fun == pytest.approx(g @ x + x @ H @ x / 2, rel=2e-9)
    assert abs(result.x[-1]) == pytest.approx(5, rel=1e-3)


def test_a_hidden_eigenvalue_fools_a_whole_solve_less_often_than_promised():
    spectrum = np.r_[-1e-4, np.linspace(0.01, 1, 199)]
    H, g = as_operator(sp.diags_array(spectrum)), np.r_[0.0, np.full(199, 1e-3)]
    q0, q1 = gtrs.Quadratic(H, g), gtrs.Quadratic(sp.eye_array(200), None, -1e4)
    results = [gtrs.solve(q0, q1, failure_probability=0.4, rng=seed) for seed in range(400)]
    assert all(result.success for result in results)
    assert 0 < sum(abs(result.x[0]) < 1 for result in results) / 400 < 0.4


@FORMS
@pytest.mark.parametrize("sign", [1, -1])
def test_infeasibility_is_proved(form, sign):
    q1 = gtrs.Quadratic(form(sign * (L + EYE)), np.full(N, float(sign)), sign * (N + 0.01))
    result = gtrs.solve(gtrs.Quadratic(form(SIGNS), np.ones(N)), q1, lb=0.0)
    assert (result.status, result.x, result.method) == ("infeasible", None, "subspace")


@FORMS
@pytest.mark.parametrize("lb", [-math.inf, 0.0])
def test_unboundedness_is_proved(form, lb):
    b = np.random.default_rng(0).standard_normal(N)
    q0, q1 = gtrs.Quadratic(form(L - 2 * EYE), b), gtrs.Quadratic(form(L - EYE), b, -1.0)
    result = gtrs.solve(q0, q1, lb=lb)
    assert result.status == "unbounded"
    assert lb - 1e-9 <= q1(result.x) <= 1e-9
    if lb < 0:
        far = result.x + 1e6 * result.direction / np.linalg.norm(result.direction)
        assert q1(far) < 0
        assert q0(far) < -1e9


def without_a_definite_combination(n):
    """The terms of q0 and q1, and the true status."""
    ring, halves = ring_laplacian(n), sp.block_diag([ring_laplacian(n // 2)] * 2, format="csr")
    sides = sp.diags_array(np.repeat([1.0, -1.0], n // 2))
    q0, q1 = (ring, ring @ np.sin(np.arange(n))), (ring[::-1, ::-1], None, -1e-3)
    return {
        "shared null vector": (q0, q1, "optimal"),
        "single multiplier": (*planted(halves, sides, 2.0)[:2], "optimal"),
        "singular constraint": ((sides,), (ring, None, 1.0), "infeasible"),
    }


@FORMS
@pytest.mark.parametrize("kind", without_a_definite_combination(10))
def test_a_problem_without_a_definite_combination_is_decided_soon(form, kind):
    *terms, status = without_a_definite_combination(N)[kind]
    result = gtrs.solve(*(gtrs.Quadratic(form(q[0]), *q[1:]) for q in terms))
    assert (result.status, result.method) == (status, "subspace")
    assert result.nmatvec < 5000


def test_a_small_problem_that_stalls_goes_to_the_dense_engine():
    # Only the constants are feasible, so that no finite multiplier exists.
    q0, q1 = gtrs.Quadratic(sp.eye_array(200), -np.arange(200)), gtrs.Quadratic(ring_laplacian(200))
    result = gtrs.solve(q0, q1)
    assert (result.status, result.method) == ("optimal", "dense")
    assert result.x == pytest.approx(np.full(200, 99.5))


def test_a_zero_operator_and_a_zero_gradient_are_certified():
    result = gtrs.solve_trs(as_operator(0 * EYE), np.zeros(N), 1.0)
    assert (result.status, result.fun, result.lower_bound) == ("optimal", 0, 0)


def test_parallel_linear_functions_are_not_taken_for_unbounded():
    zero, b = as_operator(np.zeros((3, 3))), np.array([3.0, 4.0, 0.0])
    result = gtrs.solve(gtrs.Quadratic(zero, 3 * b), gtrs.Quadratic(zero, -b), method="subspace")
    assert (result.status, result.fun) == ("optimal", 0)


@pytest.mark.parametrize("a", [[1.0, 3.0], [5.0, 7.0], [2.0, 1.0], [3.0, 7.0]])
def test_a_point_that_is_feasible_only_by_its_huge_rounding_error_proves_nothing(a):
    A1 = np.outer(a, a)  # q1 = (a'x + 1)^2 + 1
    for A0 in (np.zeros((2, 2)), -np.eye(2)):
        q0, q1 = gtrs.Quadratic(as_operator(A0)), gtrs.Quadratic(as_operator(A1), a, 2.0)
        assert gtrs.solve(q0, q1, method="subspace").status == "infeasible"


@pytest.mark.parametrize("seed", range(60))
def test_it_agrees_with_the_dense_engine(seed):
    rng, n = np.random.default_rng(seed), 70
    spectra = [np.linspace(0.1, 1, n), np.linspace(-1, 1, n), -np.linspace(0.1, 1, n), np.zeros(n)]
    A1 = with_spectrum(rng, spectra[seed % 4])
    S = with_spectrum(
        rng, np.r_[np.full(2, [0.3, 1e-6, 0, -0.3, 1][seed % 5]), 0.1 + rng.random(n - 2)]
    )
    gamma = rng.choice([-2.0, 0.0, 2.0])
    b1, x = rng.standard_normal((2, n))
    q0 = gtrs.Quadratic(S - gamma * A1, -S @ x - gamma * b1 if seed % 2 else x)
    q1 = gtrs.Quadratic(A1, b1, 300 * rng.standard_normal())
    lb, ub = [(-math.inf, 0), (0, 0), (-5, 5)][seed % 3]
    exact, ours = (gtrs.solve(q0, q1, lb=lb, ub=ub, method=m) for m in ("dense", "subspace"))
    assert ours.status == exact.status
    if exact.success:
        assert ours.fun == pytest.approx(exact.fun, rel=2e-9)
        assert ours.lower_bound <= exact.fun + 1e-12 * abs(exact.fun)
    if seed % 5 in (0, 1, 4) and (gamma >= 0 or lb > -math.inf):  # then it has a certificate
        assert ours.method == "subspace"


def test_a_warm_start_saves_products():
    problem = planted(L + EYE / 1000, SIGNS, 2.0)
    q0, q1 = problem.quadratics(as_operator)
    cold, warm = gtrs.solve(q0, q1), gtrs.solve(q0, q1, x0=problem.x * (1 + 1e-7))
    check(warm, q0, q1, problem.optimum)
    assert warm.nit <= 3
    assert warm.nmatvec < 0.8 * cold.nmatvec


def test_a_preconditioner_saves_products_in_the_certificate_too():
    problem = planted(LINE + 1e-5 * EYE, SIGNS, 2.0)
    q0, q1 = problem.quadratics(as_operator)
    inverse = LinearOperator((N, N), splu((LINE + 1e-4 * EYE).tocsc()).solve, dtype=float)
    plain, helped = gtrs.solve(q0, q1), gtrs.solve(q0, q1, preconditioner=inverse)
    check(helped, q0, q1, problem.optimum)
    assert helped.nmatvec < plain.nmatvec / 20


def test_a_preconditioner_that_is_blind_to_an_eigenvector_does_not_hide_it():
    H = sp.diags_array(np.r_[-1.0, np.linspace(1, 2, N - 1)])
    blind = as_operator(sp.diags_array(np.r_[0.0, np.ones(N - 1)]))
    g = np.r_[0.0, np.full(N - 1, 1e-3)]
    result = gtrs.solve_trs(as_operator(H), g, 10.0, preconditioner=blind)
    assert result.lower_bound < -49


@FORMS
def test_an_indefinite_preconditioner_is_refused(form):
    P = sp.diags_array(np.r_[-100.0, np.ones(N - 1)])
    with pytest.raises(ValueError, match=r"preconditioner .* positive definite"):
        gtrs.solve_trs(L, np.ones(N), 1.0, preconditioner=form(P))


def test_units_that_differ_between_variables_cost_little():
    problem = planted(L + EYE / 8, SIGNS, 2.0)
    D = sp.diags_array(2.0 ** np.random.default_rng(0).integers(-20, 21, N))
    q0, q1 = (gtrs.Quadratic(D @ A @ D, D @ b, c) for A, b, c in problem[:2])
    result = gtrs.solve(q0, q1)
    check(result, q0, q1, problem.optimum)
    assert result.nmatvec < 300


@pytest.mark.parametrize("pattern", ["band", "shuffled band", "arrow", "dense"])
def test_a_factorisation_takes_over_where_products_would_crawl(pattern):
    rng = np.random.default_rng(0)
    S = LINE @ LINE  # its condition is 5e12
    if pattern == "shuffled band":
        order = rng.permutation(N)
        S = S[order][:, order]
    elif pattern == "arrow":
        rows = sp.csr_array(rng.standard_normal((3, N)) @ LINE) / N
        S = sp.block_array([[S, (rows @ LINE).T], [rows @ LINE, sp.eye_array(3)]], format="csr")
    elif pattern == "dense":
        S = with_spectrum(rng, np.logspace(-10, 0, 300))
    problem = planted(S, sp.eye_array(S.shape[0]), 0.5)
    q0, q1 = problem.quadratics()
    result = gtrs.solve(q0, q1)
    check(result, q0, q1, problem.optimum)
    assert (result.method, result.nmatvec < 300) == ("subspace", True)


def test_gershgorin_certifies_a_small_radius_without_further_products():
    result = gtrs.solve_trs(L - 3 * EYE, np.cos(np.arange(N)), 1e-2)
    assert result.success
    assert result.nmatvec == result.nit + 1


def test_dense_input_of_a_few_hundred_variables_uses_this_engine():
    rng = np.random.default_rng(0)
    problem = planted(with_spectrum(rng, np.linspace(1, 9, 300)), random_symmetric(rng, 300), 8.0)
    q0, q1 = problem.quadratics()
    result = gtrs.solve(q0, q1)
    check(result, q0, q1, problem.optimum)
    assert result.method == "subspace"


@FORMS
@pytest.mark.parametrize("lb", [-math.inf, 0.0])
@pytest.mark.parametrize("side", [1, -1])
def test_a_cone_is_entered_from_its_apex(form, lb, side):
    A1 = side * sp.diags_array(np.resize([1.0, -1.0], N))
    x = np.repeat(np.cos(np.arange(N // 2)), 2)  # on the cone
    q0, q1 = gtrs.Quadratic(form(L + EYE - 4 * A1), -(L @ x + x)), gtrs.Quadratic(form(A1))
    result = gtrs.solve(q0, q1, lb=lb)
    assert result.success
    assert result.fun == pytest.approx(-x @ (L @ x + x), rel=2e-9)


@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
def test_a_narrow_interval_of_multipliers_is_not_overshot(rtol):
    problem = planted(L @ L + EYE, SIGNS, 2.0**20)
    result = gtrs.solve(*problem.quadratics(), rtol=rtol)
    assert result.success
    assert result.fun == pytest.approx(problem.optimum, rel=2 * rtol)


@pytest.mark.parametrize("formed", [True, False])
def test_a_huge_multiplier_on_a_cancelling_constraint_is_certified(formed):
    """Smoothing, min |x - y|^2 subject to |LINE x|^2 <= ub, is diagonal in the sine basis."""
    squares = (2 * np.sin(np.pi / 2 * np.arange(1, N + 1) / (N + 1))) ** 4
    y = np.cos(np.arange(N) ** 2.0)
    y[0] = 300
    x = y / (1 + (1e8 if formed else 1e6) * squares)
    q0 = gtrs.Quadratic.squared_norm(y=dst(y, type=1, norm="ortho"))
    q1 = gtrs.Quadratic(LINE @ LINE) if formed else gtrs.Quadratic.squared_norm(LINE)
    result = gtrs.solve(q0, q1, ub=squares @ x**2)
    assert result.success
    assert result.fun == pytest.approx(np.sum((x - y) ** 2), rel=2e-9)
    assert result.lower_bound <= np.sum((x - y) ** 2) * (1 + 1e-12)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_a_sum_of_squares_of_low_rank_is_neither_unbounded_nor_solved_far_away(form):
    stalls = 0
    for seed in range(5):
        row, b1 = np.random.default_rng(seed).standard_normal((2, N))
        q0 = gtrs.Quadratic.squared_norm(form(np.array([row, row])), [1.0, 3.0])
        for q1 in (gtrs.Quadratic(SIGNS, b1), gtrs.Quadratic(None, b1)):
            result = gtrs.solve(q0, q1, ub=-1.0)
            assert result.status in ("optimal", "stalled")
            assert result.fun == pytest.approx(2.0) and result.lower_bound <= 2 + 1e-12
            stalls += not result.success
    assert stalls <= 7


def test_a_sum_of_squares_cannot_be_negative():
    q1 = gtrs.Quadratic.squared_norm(L[: N // 2], np.ones(N // 2))
    assert gtrs.solve(gtrs.Quadratic(SIGNS), q1, ub=-1.0).status == "infeasible"


@FORMS
def test_mixed_units_are_taken_from_a_diagonal_preconditioner_or_norm(form):
    D = sp.diags_array(10 ** np.random.default_rng(0).uniform(-4, 4, N))
    problem = planted(L + EYE, SIGNS, 2.0)
    q0, q1 = (gtrs.Quadratic(form(D @ A @ D), D @ b, c) for A, b, c in problem[:2])
    check(gtrs.solve(q0, q1, preconditioner=D.power(-2), maxiter=99), q0, q1, problem.optimum)
    H, g = L - EYE, np.cos(np.arange(N))
    result = gtrs.solve_trs(form(D @ H @ D), D @ g, 30.0, M=D @ D)
    assert (result.status, result.nmatvec < 300) == ("optimal", True)
    assert result.fun == pytest.approx(gtrs.solve_trs(H, g, 30.0).fun, rel=2e-9)
