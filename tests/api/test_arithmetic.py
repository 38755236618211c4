"""Sums, multiples and weights of quadratics, and operators in every form that SciPy takes."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gtrs
from gtrs import Quadratic

N = 5
squared_norm = Quadratic.squared_norm
KINDS = [np.asarray, sp.csr_array, aslinearoperator]


def draw(rng, is_complex, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def hermitian(rng, is_complex, n):
    A = draw(rng, is_complex, n, n)
    return A + A.conj().T


def random_term(rng):
    """A quadratic of any kind, with its A, b and c."""
    is_complex, form, rows = rng.random() < 0.25, KINDS[rng.integers(3)], rng.integers(2, 8)
    M, y, b = draw(rng, is_complex, rows, N), draw(rng, is_complex, rows), draw(rng, is_complex, N)
    match rng.integers(7):
        case 0:
            return squared_norm(), np.eye(N), np.zeros(N), 0.0
        case 1:
            return Quadratic(None, b, 2.0), np.zeros((N, N)), b, 2.0
        case 2:
            A = hermitian(rng, is_complex, N)
            return Quadratic(form(A), b, -1.0), A, b, -1.0
        case 3:
            return squared_norm(y=b), np.eye(N), -b, np.vdot(b, b).real
        case 4:
            weight, W = None, np.eye(rows)
        case 5:
            W = np.diag(weight := rng.normal(size=rows))
        case _:
            weight = KINDS[rng.integers(3)](W := hermitian(rng, is_complex, rows))
    q = squared_norm(form(M), y, weight=weight)
    return q, M.conj().T @ W @ M, -M.conj().T @ W @ y, np.vdot(y, W @ y).real


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 9))
def test_any_combination_of_terms_is_the_function_that_it_spells(seed, count):
    rng = np.random.default_rng(seed)
    factors, terms = rng.normal(size=count), [random_term(rng) for _ in range(count)]
    q, A, b, c = (sum(f * t[i] for f, t in zip(factors, terms, strict=True)) for i in range(4))
    q = 3 - (Quadratic(None, np.zeros(N)) - q + 3) / 2 - 1.5 + q * np.float64(0.5)
    x = draw(rng, np.iscomplexobj(q.b), N)
    for same in (q, pickle.loads(pickle.dumps(q))):
        assert_allclose(same(x), np.vdot(x, A @ x + 2 * b).real + c, atol=1e-11)
        assert_allclose(same.gradient(x), 2 * (A @ x + b), atol=1e-11)
        assert_allclose([*(same.A @ x), *same.b, same.c], [*(A @ x), *b, c], atol=1e-11)


@pytest.mark.parametrize("method", ["dense", "subspace", "minimax"])
@pytest.mark.parametrize("seed", range(6))
def test_a_sum_has_the_minimum_of_its_expanded_form(method, seed):
    rng = np.random.default_rng(seed)
    q, A, b, c = map(sum, zip(*(random_term(rng) for _ in range(4)), strict=True))
    q += Quadratic(None, np.zeros(N))
    right = gtrs.solve(Quadratic(A, b, c), squared_norm(), ub=1).fun
    result = gtrs.solve(q, squared_norm(), ub=1, method=method)
    assert result.success and result.fun == pytest.approx(right, rel=1e-8)


def test_a_sum_of_sparse_matrices_stays_sparse():
    T = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(N, N))
    total = Quadratic(T) + 2 * squared_norm() - Quadratic(np.eye(N))
    assert_allclose((Quadratic(T) + 2 * squared_norm()).A.toarray(), T.toarray() + 2 * np.eye(N))
    assert sp.issparse(total.A)


def test_a_sum_keeps_the_accuracy_of_its_squares():
    distant = np.array([1e9, -1e9])
    q = 2 * squared_norm(y=distant) + squared_norm([[1, 1]], [0]) + 1
    assert q(distant + 0.5) == 3


def test_a_factor_model_is_solved_without_forming_it():
    n, rng = 30_000, np.random.default_rng(0)
    B, d, x = rng.normal(size=(n, 3)), rng.lognormal(size=n), rng.normal(size=n)
    cost = rng.lognormal(size=n)
    risk = Quadratic(sp.diags_array(d)) + squared_norm(B.T)
    q0 = Quadratic(sp.diags_array(cost), -cost * x - 2 * (d * x + B @ (x @ B)))
    tracemalloc.start()
    result = gtrs.solve(q0, risk, ub=risk(x))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and result.multiplier == pytest.approx(2, rel=1e-3)
    assert peak < 100 * 8 * n


def test_later_changes_to_the_data_have_no_effect():
    M, y, weight = np.eye(2), np.ones(2), np.ones(2)
    q = squared_norm(M, y, weight=weight)
    M[:], y[:], weight[:] = 5, 5, 5
    assert q([0, 0]) == 2


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda q: q + Quadratic(np.eye(3)), ValueError, "differ in size"),
        (lambda q: q * q, TypeError, "unsupported"),
        (lambda q: q * np.ones(2), TypeError, "ufunc|unsupported"),
        (lambda q: 1j * q, ValueError, "must be real"),
        (lambda q: q * np.nan, ValueError, "NaN"),
        (lambda q: q / 0, ZeroDivisionError, "zero"),
        (lambda q: 1e299 * (1e299 * q), ValueError, "over 1e\\+300"),
        (lambda q: squared_norm(np.eye(2), weight=[1, 2, 3]), ValueError, "weight must have"),
        (lambda q: squared_norm(np.eye(2), weight=np.eye(3)), ValueError, "weight must have"),
        (lambda q: squared_norm(np.eye(2), weight=[1j, 1]), ValueError, "weight must be real"),
        (lambda q: squared_norm(np.eye(2), weight=np.tri(2)), ValueError, "weight holds only"),
        (lambda q: squared_norm(1e200 * np.eye(2)), ValueError, "M'M must be finite"),
        (lambda q: squared_norm(lambda v: v, [1, 2]), TypeError, "LinearOperator"),
        (lambda q: Quadratic(lambda v: v), TypeError, "LinearOperator"),
        (lambda q: Quadratic(np.sin, [1, 2, 3]), ValueError, "not linear"),
    ],
)
def test_misuse_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(Quadratic(np.eye(2)))


class Blur:
    """Has what a PyLops operator has, and is no LinearOperator."""

    def __init__(self, M):
        self.M, self.shape, self.dtype = M, M.shape, "float64"

    def matvec(self, v):
        return self.M @ v

    def rmatvec(self, u):
        return self.M.T @ u


@pytest.mark.parametrize("n", [4, 60])
@pytest.mark.parametrize("form", [Blur, lambda A: A.dot], ids=["object", "function"])
def test_objects_and_functions_are_operators_wherever_a_square_matrix_is_taken(form, n):
    rng = np.random.default_rng(n)
    H, g, M = hermitian(rng, False, n), rng.normal(size=n), np.eye(n) + np.ones((n, n)) / n
    right = gtrs.solve_trs(H, g, 1.0, M=M, method="dense")
    P = np.linalg.inv(H + (right.multiplier + 1) * M)
    result = gtrs.solve_trs(form(H), g, 1.0, M=form(M), preconditioner=form((P + P.T) / 2))
    assert result.success and result.fun == pytest.approx(right.fun, rel=1e-8)


def test_an_object_with_rmatvec_gives_a_sum_of_squares_that_pickles():
    M = np.arange(6.0).reshape(2, 3)
    stored = pickle.dumps(squared_norm(Blur(M), [1, 1]) + Quadratic(Blur(np.eye(3))))
    assert pickle.loads(stored)([1, 0, 0]) == 6
    assert b"gtrs._" not in stored
    with pytest.raises(TypeError, match="rmatvec"):
        squared_norm(LinearOperator((2, 3), M.dot, dtype=float))
