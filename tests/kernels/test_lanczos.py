"""The Lanczos recurrence and its certificate, against known spectra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gtrs_ext._core.control import Control
from gtrs_ext._krylov.lanczos import Lanczos
from gtrs_ext._matrix.intake import from_dense, from_diagonal
from gtrs_ext._matrix.pencil import Pencil


def run_on(A, seed=0, preconditioner=None, kept=3):
    matrix = from_diagonal(A) if A.ndim == 1 else from_dense(A)
    run = Lanczos(Pencil(matrix, matrix, Control(seed=seed)), preconditioner, kept)
    run.begin(1.0, 0.0)
    return run


@pytest.mark.parametrize("kept", [3, 200])
def test_extreme_ritz_pairs_converge_to_eigenpairs(kept):
    B = np.random.default_rng(0).standard_normal((150, 150))
    values, vectors = np.linalg.eigh(B + B.T)
    run = run_on(B + B.T, kept=kept)
    run.advance(110)
    for highest in (False, True):
        assert_allclose(run.ritz_value(highest)[0], values[-highest], rtol=1e-12)
        assert_allclose(abs(run.ritz_vector(highest) @ vectors[:, -highest]), 1, rtol=1e-10)


def test_one_run_proves_a_true_bound_and_exposes_a_false_one():
    run = run_on(np.linspace(1, 100, 5000))
    assert run.proves(0.5, 1e-6, 3) is None
    assert run.proves(1.1, 1e-6, 10**4) is False
    assert run.proves(0.5, 1e-6, 10**4) is True
    steps = run.steps
    assert run.proves(0.1, 1e-6, 10**4) is True
    assert run.steps == steps


@pytest.mark.parametrize(("mu", "verdict"), [(1.9, True), (2.1, False)])
def test_an_invariant_space_still_gets_the_right_verdict(mu, verdict):
    for n in (1, 4, 1000):
        assert run_on(np.full(n, 2.0)).proves(mu, 1e-6, 100) is verdict


def test_a_diagonal_preconditioner_changes_the_spectrum_that_is_tested():
    d = np.logspace(0, 8, 2000)
    run = run_on(d * np.linspace(1, 2, 2000), preconditioner=from_diagonal(1 / d))
    assert run.proves(0.9, 1e-6, 60) is True
    assert run.proves(1.1, 1e-6, 60) is False


@pytest.mark.parametrize("p", [0.05, 0.3])
def test_a_hidden_eigenvalue_is_missed_less_often_than_promised(p):
    spectrum = np.r_[-1e-6, np.linspace(0.01, 1, 999)]
    misses = sum(run_on(spectrum, seed << 32).proves(0.0, p, 10**4) for seed in range(2000))
    assert p / 20 < misses / 2000 < p  # the lower limit shows that the test has teeth
