"""method="minimax", approx_convex and approx_gtrs."""

import itertools
import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from support.problems import (
    as_operator,
    definite_pencil,
    lowest,
    planted,
    random_symmetric,
    ring_laplacian,
    with_spectrum,
)

import gtrs
from gtrs import Quadratic

pytestmark = pytest.mark.usefixtures("one_thread")

INF = math.inf
APPROXIMATIONS = (gtrs.approx_convex, gtrs.approx_gtrs)


def kinds(n):
    """Name: (problem, lb, ub, multiplier)."""
    rng, eye = np.random.default_rng(n), np.eye(n)
    S, A1 = with_spectrum(rng, np.linspace(0.1, 1, n)), random_symmetric(rng, n)
    singular = with_spectrum(rng, np.linspace(0, 1, n))
    double = with_spectrum(rng, np.linspace(0, 1, n) * (np.arange(n) > 1))
    return {
        "easy": (planted(S, A1, 2), -INF, 0, 2),
        "interior": (planted(S, A1, 0, -1), -INF, 0, 0),
        "touching": (planted(S, A1, 0), -INF, 0, 0),
        "unconstrained": (planted(S, A1, 0), -INF, INF, 0),
        "equality": (planted(S, A1, -2), 0, 0, -2),
        "interval, upper": (planted(S, A1, 2, 3), -1, 3, 2),
        "interval, lower": (planted(S, A1, -2, -1), -1, 3, -2),
        "lower bound": (planted(S, A1, -2, 1), 1, INF, -2),
        "ellipsoid": (planted(S, S @ S + eye, 2), -INF, 0, 2),
        "tiny ball": (planted(S + 1e4 * eye, eye, 1e4), -INF, 0, 1e4),
        "hollow": (planted(S, -eye, 2), -INF, 0, 2),
        "paraboloid": (planted(S, singular, 2), -INF, 0, 2),
        "half-space": (planted(S, 0 * eye, 2), -INF, 0, 2),
        "linear objective": (planted(S, S / 2, 2), -INF, 0, 2),
        "diagonal": (planted(np.diag(np.diag(S)), np.diag(np.diag(A1)), 2), -INF, 0, 2),
        "nearly hard": (planted(singular + 1e-7 * eye, eye - 2 * singular, 2), -INF, 0, 2),
        "hard, lower end": (planted(singular, eye - 2 * singular, 2), -INF, 0, 2),
        "hard, upper end": (planted(singular, 2 * singular - eye, 2), -INF, 0, 2),
        "hard, twofold": (planted(double, eye, 2), -INF, 0, 2),
    }


def minimax(q0, q1, **options):
    return gtrs.solve(q0, q1, method="minimax", **options)


def assert_solved(result, problem, q1, lb=-INF, ub=0.0, error=2e-9):
    assert result.status == "optimal", result.message
    assert lb - 1e-12 <= q1(result.x) <= ub + 1e-12
    assert result.lower_bound <= problem.optimum + 1e-11
    assert result.fun == pytest.approx(problem.optimum, rel=error, abs=1e-11)


@pytest.mark.parametrize("convert", [np.asarray, as_operator])
@pytest.mark.parametrize("n", [1, 2, 5, 40])
def test_every_kind_of_problem_is_solved(n, convert):
    for name, (problem, lb, ub, gamma) in kinds(n).items():
        q0, q1 = problem.quadratics(convert)
        result = minimax(q0, q1, lb=lb, ub=ub)
        assert result.success, name
        assert_solved(result, problem, q1, lb, ub)
        assert result.multiplier == pytest.approx(gamma, rel=1e-2, abs=1e-2), name


@pytest.mark.parametrize(("margin", "workers"), [(0.0, 1), (2.0, 2)])
def test_a_large_sparse_problem_repeats_its_bits(margin, workers):
    n = 9001
    A1 = sp.diags_array(np.where(np.arange(n) % 3, 1.0, -0.5))
    problem = planted(ring_laplacian(n) + margin * sp.eye_array(n), A1, 2)
    q0, q1 = problem.quadratics()
    first, second = (minimax(q0, q1, workers=workers, rng=3) for _ in range(2))
    assert_solved(first, problem, q1)
    assert np.array_equal(first.x, second.x)


def test_without_linear_terms_the_answer_is_an_eigenvector():
    A = random_symmetric(np.random.default_rng(0), 30)
    result = minimax(Quadratic(A), Quadratic.squared_norm(), ub=4)
    assert result.success and result.fun == pytest.approx(4 * lowest(A), rel=1e-9)


def test_a_complex_problem_gives_a_complex_point():
    q0, q1 = Quadratic([[0, 1j], [-1j, 0]]), Quadratic(np.eye(2), None, -1)
    for x in (minimax(q0, q1).x, *(run(q0, q1, eps=1e-9).x for run in APPROXIMATIONS)):
        assert x.dtype == complex and q0(x) == pytest.approx(-1)


@pytest.mark.parametrize(
    ("f0", "f1", "length"), [(1e150, 1e-150, 1), (1e-150, 1e150, 1), (1, 1, 1e70), (1, 1, 1e-70)]
)
def test_units_do_not_matter(f0, f1, length):
    A0, A1, lower, upper = definite_pencil(0, 8)
    middle = (lower + upper) / 2
    problem, xi = planted(A0 + middle * A1, A1, middle), lowest(A0 + middle * A1)
    q0, q1 = (
        Quadratic(f * A / length**2, f * b / length, f * c)
        for f, (A, b, c) in ((f0, problem.terms0), (f1, problem.terms1))
    )
    given = {"xi": xi * f0 / length**2, "gamma_hat": middle * f0 / f1, "zeta": upper * f0 / f1}
    convex = gtrs.approx_convex(q0, q1, eps=1e-9 * f0, **given)
    for value in (minimax(q0, q1).fun, gtrs.approx_gtrs(q0, q1, eps=1e-9 * f0).fun, convex.value):
        assert value / f0 == pytest.approx(problem.optimum, abs=1e-8)
    assert convex.gamma_plus * f1 / f0 == pytest.approx(upper)
    with pytest.raises(ValueError, match=r"xi = .* is false"):
        gtrs.approx_gtrs(q0, q1, eps=f0, xi=10 * given["xi"])


def outside_the_assumptions(n=400):
    L, eye, b = ring_laplacian(n), sp.eye_array(n), np.linspace(-1, 1, n)
    signs = sp.diags_array(np.where(np.arange(n) % 2, 1.0, -1.0))
    return {
        "unbounded": (Quadratic(L - eye, b), Quadratic(L - eye / 2), "positive definite"),
        "one multiplier": (Quadratic(signs), Quadratic(-signs, None, 1), "positive definite"),
        "shared null space": (Quadratic(L), Quadratic(L, None, -1), "positive definite"),
        "linear": (Quadratic(None, b), Quadratic(None, -b), "positive definite"),
        "infeasible": (Quadratic(signs, b), Quadratic(L + eye, None, 1), "Slater"),
        "infeasible, singular": (Quadratic(eye, b), Quadratic(L, None, 1), "Slater"),
        "infeasible, constant": (Quadratic(eye, b), Quadratic(None, None, 1), "Slater"),
        "one point": (Quadratic(signs, b), Quadratic(eye, b[::-1] + 1, n + b @ b), "Slater"),
        "one line": (Quadratic(eye, b), Quadratic(L), "Slater"),
    }


@pytest.mark.parametrize("name", outside_the_assumptions())
def test_a_problem_outside_the_assumptions_stalls_soon_and_names_one(name):
    q0, q1, words = outside_the_assumptions()[name]
    for result in (minimax(q0, q1), gtrs.approx_gtrs(q0, q1, eps=1e-9)):
        assert result.status == "stalled" and words in result.message
        assert result.nmatvec < 20_000
    with pytest.raises(ValueError, match=words):
        gtrs.approx_convex(q0, q1, eps=1e-9)


def test_an_early_stop_leaves_a_feasible_point_and_a_true_bound():
    problem = kinds(40)["hard, lower end"][0]
    q0, q1 = problem.quadratics()

    def stop(result):
        if result.nit == 12:
            raise StopIteration

    for options, status in (({"maxiter": 12}, "iteration_limit"), ({"callback": stop}, "stopped")):
        result = minimax(q0, q1, **options)
        assert (result.status, result.nit) == (status, 12)
        assert q1(result.x) <= 1e-12 and result.fun == pytest.approx(q0(result.x))
        assert -INF < result.lower_bound <= problem.optimum < result.fun
    assert minimax(q0, q1, time_limit=0).status == "time_limit"


def test_the_callback_sees_every_step_and_only_feasible_points():
    q0, q1 = kinds(40)["easy"][0].quadratics()
    seen = []
    result = minimax(q0, q1, callback=seen.append)
    assert [each.nit for each in seen] == list(range(1, result.nit + 1))
    assert seen[-1].x is not None
    assert all(q1(each.x) <= 1e-12 for each in seen if each.x is not None)
    assert all(later.fun <= earlier.fun for earlier, later in itertools.pairwise(seen))


def test_an_exception_in_the_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        minimax(*kinds(5)["easy"][0].quadratics(), callback=lambda _: 1 / 0)


@pytest.mark.parametrize("name", ["easy", "interior", "ellipsoid"])
def test_the_answer_as_a_start_needs_no_step(name):
    problem = kinds(40)[name][0]
    result = minimax(*problem.quadratics(), x0=problem.x)
    assert result.success and result.nit == 0


@pytest.mark.parametrize("eps", [10.0, 1e-3, 1e-9])
def test_the_approximations_keep_their_guarantees(eps):
    for name, (problem, lb, ub, gamma) in kinds(12).items():
        if (lb, ub) != (-INF, 0) or (name == "tiny ball" and eps < 1e-3):
            continue
        q0, q1 = problem.quadratics()
        convex, result = (run(q0, q1, eps=eps) for run in APPROXIMATIONS)
        assert result.success, name
        for value in (convex.value, q0(result.x)):
            assert -1e-11 <= value - problem.optimum <= eps, name
        assert q1(result.x) <= 1e-12 if name == "interior" else abs(q1(result.x)) <= 1e-12
        assert convex.gamma_minus - eps <= gamma <= convex.gamma_plus + eps
        for end in {convex.gamma_minus, convex.gamma_plus} - {INF}:
            assert lowest(q0.A + end * q1.A) >= 0
            assert q0(convex.x) + end * q1(convex.x) <= convex.value + 1e-11
        assert (convex.gamma_plus == INF) == (lowest(q1.A) > -1e-14), name


def example():
    """The paper's Example 1 with linear terms: Gamma = [1, 3], and A(2) = I."""
    return Quadratic([[1, 2], [2, 1]], [1, -2]), Quadratic([[0, -1], [-1, 0]], [0, 1], 0.5)


@pytest.mark.parametrize("chosen", list(itertools.product([False, True], repeat=3)))
def test_any_subset_of_exact_parameters_may_be_given(chosen):
    given = dict(itertools.compress({"xi": 1, "zeta": 3, "gamma_hat": 2}.items(), chosen))
    optimum = gtrs.solve(*example(), method="dense").fun
    convex = gtrs.approx_convex(*example(), eps=1e-8, **given)
    assert 1 <= convex.gamma_minus <= 1 + 1e-8 and 3 - 1e-8 <= convex.gamma_plus <= 3
    for value in (convex.value, gtrs.approx_gtrs(*example(), eps=1e-8, **given).fun):
        assert -1e-13 <= value - optimum <= 1e-8


@pytest.mark.parametrize("run", APPROXIMATIONS)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"xi": 3}, "xi = 3.0 is false"),
        ({"xi": 0.9, "gamma_hat": 1.5}, "xi = 0.9 is false"),
        ({"gamma_hat": 1}, "gamma_hat = 1.0 is false"),
        ({"gamma_hat": 4}, "gamma_hat = 4.0 is false"),
        ({"gamma_hat": 1e300}, "gamma_hat"),
        ({"zeta": 2.5}, "zeta = 2.5 is false"),
        ({"zeta": 0.5}, "zeta = 0.5 is false"),
        ({"xi": 0}, "xi must"),
        ({"zeta": -1}, "zeta must"),
        ({"gamma_hat": -1}, "gamma_hat must"),
        ({"eps": 0}, "eps must"),
        ({"eps": math.nan}, "eps must"),
        ({"p": 1}, "p must"),
        ({"rng": -1}, "rng must"),
    ],
)
def test_false_and_malformed_parameters_are_named(run, options, words):
    with pytest.raises(ValueError, match=words):
        run(*example(), **{"eps": 1e-6, **options})


def test_an_eps_under_rounding_level_is_not_claimed():
    result = gtrs.approx_gtrs(*example(), eps=1e-18)
    assert result.status == "stalled" and "eps = 1e-18 cannot be shown" in result.message
    assert result.fun == pytest.approx(gtrs.solve(*example(), method="dense").fun)
    with pytest.raises(RuntimeError, match="eps = 1e-18 cannot be shown"):
        gtrs.approx_convex(*example(), eps=1e-18)


def test_the_convex_solution_pickles_without_private_modules():
    convex = gtrs.approx_convex(*example(), eps=1e-6)
    data = pickle.dumps(convex)
    assert b"gtrs._" not in data
    copy = pickle.loads(data)
    assert repr(copy) == repr(convex) and np.array_equal(copy.x, convex.x)


FORMS = {
    "lists": np.ndarray.tolist,
    "integers": lambda A: A.astype(np.int16),
    "Fortran order": np.asfortranarray,
    "not symmetric": lambda A: A + np.array([[0, 0.5], [-0.5, 0]]),
    "masked": np.ma.masked_array,
    "coo": sp.coo_array,
    "csc matrix": sp.csc_matrix,
    "operator": as_operator,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same_answers(form):
    optimum = gtrs.solve(*example(), method="dense").fun
    q0, q1 = (Quadratic(FORMS[form](np.array(q.A)), q.b[:, None], q.c) for q in example())
    assert gtrs.approx_convex(q0, q1, eps=1e-9).value == pytest.approx(optimum)
    assert gtrs.approx_gtrs(q0, q1, eps=1e-9).fun == pytest.approx(optimum)
    hull = gtrs.convex_hull(q0, q1)
    assert (hull.gamma_minus, hull.gamma_plus) == pytest.approx((1, 3), rel=1e-14)


def test_arguments_that_are_no_pair_of_quadratics_are_refused():
    runs = [lambda *q, run=run: run(*q, eps=1) for run in APPROXIMATIONS]
    for run in (*runs, gtrs.convex_hull, gtrs.paper.regularity):
        with pytest.raises(TypeError, match="q0 must be a gtrs"):
            run(np.eye(2), example()[1])
        with pytest.raises(ValueError, match="differ in size"):
            run(Quadratic(np.eye(3)), example()[1])
