"""Each routine of gtrs.paper against its lemma, and the gradient mapping against its definition."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from support.problems import (
    as_operator,
    definite_pencil,
    lowest,
    random_symmetric,
    with_spectrum,
)

import gtrs
from gtrs import Quadratic, paper

pytestmark = pytest.mark.usefixtures("one_thread")

SEEDS = range(6)


def best_eigenvalue(A0, A1, lower, upper):
    found = scipy.optimize.minimize_scalar(
        lambda gamma: -lowest(A0 + gamma * A1), bounds=(lower, upper), options={"xatol": 1e-12}
    )
    return -found.fun, found.x


def case(seed):
    A0, A1, lower, upper = definite_pencil(seed)
    convert = (np.asarray, sp.csr_array, as_operator)[seed % 3]
    return (Quadratic(convert(A0)), Quadratic(convert(A1))), A0, A1, lower, upper


def test_the_module_holds_the_routines_that_it_promises():
    assert all(callable(getattr(gtrs.paper, name)) for name in paper.__all__)
    assert len(paper.__all__) == 7


@pytest.mark.parametrize("eta", [1e-1, 1e-5, 1e-12])
@pytest.mark.parametrize("n", [1, 2, 7, 150])
def test_approx_eig_is_within_eta_of_the_least_eigenvalue(n, eta):
    A = random_symmetric(np.random.default_rng(n), n)
    for form in (A, sp.csr_array(A), as_operator(A), np.diag(np.diag(A))):
        x = paper.approx_eig(form, 1.0, eta, rng=n)
        assert np.linalg.norm(x) == pytest.approx(1)
        assert x @ (form @ x) <= lowest(form @ np.eye(n)) + eta


def test_approx_eig_finds_an_eigenvalue_just_under_a_cluster():
    rng = np.random.default_rng(0)
    A = with_spectrum(rng, np.r_[-1e-3, np.zeros(100), rng.random(99)])
    for seed in range(20):
        x = paper.approx_eig(A, None, 5e-4, rng=seed)
        assert x @ A @ x <= -5e-4


@pytest.mark.parametrize("scale", [1.0, 1e-150, 1e150])
def test_approx_eig_takes_a_hermitian_matrix_of_any_size(scale):
    x = paper.approx_eig(scale * np.array([[0, 1j], [-1j, 0]]), None, 1e-9 * scale)
    assert (x.conj() @ np.array([[0, 1j], [-1j, 0]]) @ x).real == pytest.approx(-1)


@pytest.mark.parametrize("delta", [1e-2, 1e-9])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_ends_are_approached_from_inside(seed, delta):
    q, A0, A1, lower, upper = case(seed)
    xi, gamma_hat = best_eigenvalue(A0, A1, lower, upper)
    zeta = max(1, upper)
    plus = paper.approx_gamma_plus(*q, xi, zeta, gamma_hat, delta)
    minus = paper.approx_gamma_minus(*q, xi, zeta, gamma_hat, delta)
    assert upper - delta <= plus <= upper
    assert lower <= minus <= lower + delta
    for gamma in (minus, plus):
        assert 0 <= lowest(A0 + gamma * A1) <= delta * xi / zeta
    assert upper - delta <= paper.approx_gamma_plus(*q, None, None, None, delta) <= upper
    assert lower <= paper.approx_gamma_minus(*q, None, None, None, delta) <= lower + delta


def test_convex_functions_have_the_ends_zero_and_infinity():
    q = Quadratic([[2, 1], [1, 2]]), Quadratic([[1, 1], [1, 1]])
    assert paper.approx_gamma_minus(*q, None, None, None, 1e-6) == 0
    assert paper.approx_gamma_plus(*q, None, None, None, 1e-6) == math.inf
    assert paper.approx_zeta(*q) == math.inf


@pytest.mark.parametrize("seed", SEEDS)
def test_check_xi_passes_what_is_true_and_fails_what_is_twice_too_large(seed):
    q, A0, A1, lower, upper = case(seed)
    best = best_eigenvalue(A0, A1, lower, upper)[0]
    for xi in (best, best / 10):
        assert lowest(A0 + paper.check_xi(*q, xi, 100.0) * A1) >= xi / 2
    assert paper.check_xi(*q, 2.01 * best, 100.0) is None


@pytest.mark.parametrize("zeta_bar", [None, 50.0])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_estimates_are_within_a_factor_of_four(seed, zeta_bar):
    q, A0, A1, lower, upper = case(seed)
    best = best_eigenvalue(A0, A1, lower, upper)[0]
    xi, gamma_hat = paper.approx_xi(*q, zeta_bar)
    separate = xi, paper.approx_zeta(*q, xi, zeta_bar, gamma_hat), gamma_hat
    for xi, zeta, gamma_hat in (separate, paper.regularity(*q)):
        assert best / 4 <= xi <= lowest(A0 + gamma_hat * A1)
        assert max(1, upper) <= zeta <= 4 * max(1, upper)


@pytest.mark.parametrize("alpha", [1.0, 0.1, 1e-6])
def test_regularity_of_the_papers_diagonal_example(alpha):
    q = Quadratic(np.diag([1.0, 1, -1])), Quadratic(np.diag([1, -1 / (1 + alpha), 1]))
    xi, zeta, gamma_hat = paper.regularity(*q)
    assert xi == pytest.approx(alpha / (2 + alpha), rel=1e-9)
    assert zeta == pytest.approx(1 + alpha, rel=1e-15)
    assert gamma_hat == pytest.approx(1 + alpha / (2 + alpha), rel=1e-15)


def test_diagonal_regularity_solves_the_linear_programme():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(1, 60))
        a1 = rng.integers(-4, 5, n) / 4 if seed % 2 else rng.standard_normal(n)
        a0 = rng.integers(1, 9, n) / 4 - rng.integers(3) * a1
        best = scipy.optimize.linprog(
            [0, -1], np.c_[-a1, np.ones(n)], a0, bounds=[(0, None), (0, 1)]
        )
        xi, _, gamma_hat = paper.regularity(Quadratic(np.diag(a0)), Quadratic(np.diag(a1)))
        assert xi == pytest.approx(-best.fun, rel=1e-9)
        assert (a0 + gamma_hat * a1).min() >= xi - 1e-14


def test_what_cannot_be_had_is_an_error():
    q = Quadratic([[1, 2], [2, 1]]), Quadratic([[0, -1], [-1, 0]])
    saddle = Quadratic(np.diag([1.0, -1.0]))
    for function in (paper.approx_xi, paper.approx_zeta, paper.regularity):
        with pytest.raises(ValueError, match="positive definite"):
            function(saddle, -saddle)
    with pytest.raises(RuntimeError, match="delta"):
        paper.approx_gamma_plus(*q, 1, 3, 2, 1e-17)
    with pytest.raises(RuntimeError, match="eta"):
        paper.approx_eig(np.eye(2), 1, 1e-17)
    with pytest.raises(ValueError, match=r"zeta = 2.99 is false"):
        paper.approx_gamma_plus(*q, 1, 2.99, 2, 1e-6)
    with pytest.raises(ValueError, match=r"zeta_bar = 2.5 is false"):
        paper.approx_zeta(*q, 1, 2.5, 2)
    with pytest.raises(ValueError, match="delta must"):
        paper.approx_gamma_minus(*q, 1, 3, 2, 0)
    with pytest.raises(ValueError, match="p must"):
        paper.check_xi(*q, 1, 3, 1.5)
