"""Input in every form that people hold it in, and input that deserves an error."""

import copy
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from support.problems import as_operator, planted, ring_laplacian

import gtrs

A = np.array([[2.0, -1, 0, 3], [-1, -4, 1, 0], [0, 1, 0, 2], [3, 0, 2, 5]])
X = np.array([1.0, -2, 0, 2])  # the minimiser over the ball of radius 3, with multiplier 8
B = -(A @ X + 8 * X)
OPTIMUM = X @ A @ X + 2 * B @ X
SKEW = np.triu(np.ones((4, 4)), 1) - np.tril(np.ones((4, 4)), -1)
BALL = gtrs.Quadratic(np.eye(4), None, -9.0)


def shuffled_halves(M):
    columns = np.tile([3, 1, 0, 2, 0, 1, 2, 3], 4)
    values = M[np.repeat(np.arange(4), 8), columns] / 2
    return sp.csr_array((values, columns, np.arange(5) * 8), shape=(4, 4))


def unaligned(M):
    return np.frombuffer(b"\0" + M.tobytes(), offset=1).reshape(M.shape)


DENSE_FORMS = {
    "list": np.ndarray.tolist,
    **{str(t): (lambda M, t=t: M.astype(t)) for t in ("i1", "i8", "f2", "f4", "g", ">f8", "O")},
    "fractions": np.vectorize(Fraction, otypes=[object]),
    "fortran": np.asfortranarray,
    "reversed": lambda M: np.flip(np.flip(M).copy()),
    "unaligned": unaligned,
    "masked": lambda M: np.ma.array(M, mask=False),
    "pandas": lambda M: pd.DataFrame(M) if M.ndim == 2 else pd.Series(M, index=[9, 7, 5, 3]),
    "nullable pandas": lambda M: pd.DataFrame(M).astype("Int64"),
}
MATRIX_FORMS = {
    **DENSE_FORMS,
    **{f: getattr(sp, f"{f}_array") for f in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")},
    "csr_matrix": sp.csr_matrix,
    "np.matrix": lambda M: sp.csr_matrix(M).todense(),
    "blocks": lambda M: sp.bsr_array(M, blocksize=(2, 2)),
    "sparse int8": lambda M: sp.coo_array(M.astype("i1")),
    "duplicates": shuffled_halves,
    "asymmetric": lambda M: M + SKEW / 2,
    "sparse asymmetric": lambda M: sp.csr_array(M + SKEW),
    "operator": as_operator,
    "operator of lists": lambda M: LinearOperator((4, 4), lambda v: list(M @ v), dtype=float),
}
VECTOR_FORMS = {
    **DENSE_FORMS,
    "row": lambda b: b[None],
    "column": lambda b: b[:, None],
    "sparse row": lambda b: sp.csr_matrix(b),
    "sparse 1-D": sp.coo_array,
}


@pytest.mark.parametrize("form", MATRIX_FORMS)
def test_every_form_of_a_matrix_gives_the_same_answer(form):
    given = MATRIX_FORMS[form](A)
    for method in ("dense", "subspace", "minimax"):
        result = gtrs.solve(gtrs.Quadratic(given, B), BALL, method=method)
        assert result.success
        assert result.fun == pytest.approx(OPTIMUM, rel=2e-9)
    assert_allclose(gtrs.solve_trs(given, B, 3).x, X, atol=1e-13)


@pytest.mark.parametrize("form", VECTOR_FORMS)
def test_every_form_of_a_vector_gives_the_same_answer(form):
    b, x = VECTOR_FORMS[form](B), VECTOR_FORMS[form](X)
    assert gtrs.Quadratic(A, b)(x) == OPTIMUM
    assert_allclose(gtrs.solve_trs(A, b, np.float32(3), x0=x).x, X, atol=1e-13)


def test_scalars_make_a_problem_in_one_variable():
    result = gtrs.solve(gtrs.Quadratic(-1, 1), gtrs.Quadratic(1, None, np.array(-4)))
    assert_allclose([*result.x, result.fun], [-2, -8])


@pytest.mark.parametrize("method", ["dense", "subspace", "minimax"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, as_operator])
@pytest.mark.parametrize(
    ("size0", "size1", "unit"),
    [(1e150, 1e150, 1), (1e-150, 1e150, 1), (1e150, 1e-150, 1), (1, 1, 1e75), (1e-100, 1, 1e-25),
     (1e150, 1e150, 1e150), (2.0**60, 1, 1), (1, 2.0**-39, 2.0**39)],
)  # fmt: skip
def test_extreme_sizes_change_nothing_but_the_units(method, form, size0, size1, unit):
    problem = planted(
        ring_laplacian(40).toarray() + np.eye(40), np.diag(np.resize([1, -1.0], 40)), 2
    )
    q0, q1 = (
        gtrs.Quadratic(form(size / unit / unit * M), size / unit * b, size * c)
        for size, (M, b, c) in zip((size0, size1), problem[:2], strict=True)
    )
    result = gtrs.solve(q0, q1, method=method)
    assert (result.status, result.method) == ("optimal", method)
    assert result.fun / size0 == pytest.approx(problem.optimum, rel=2e-9)
    assert result.multiplier * size1 / size0 == pytest.approx(2, rel=1e-2)
    assert_allclose(result.x / unit, problem.x, atol=1e-3)


def test_the_callers_arrays_are_neither_changed_nor_kept():
    S, b, dense = shuffled_halves(A), B.copy(), A.copy()
    plain, before = sp.csr_array(sp.block_diag([A] * 3)), copy.deepcopy(S)
    quadratics = gtrs.Quadratic(S, b), gtrs.Quadratic(dense, b)
    large, squares = gtrs.Quadratic(plain), gtrs.Quadratic.squared_norm(plain)
    assert_array_equal([S.indices, S.data], [before.indices, before.data])
    S.indices[:] = plain.indices[:] = 10**9
    b[:] = dense[:] = np.nan
    assert [q(X) for q in quadratics] == [OPTIMUM, OPTIMUM]
    assert large(np.tile(X, 3)) == 3 * X @ A @ X
    assert squares(np.tile(X, 3)) == 3 * X @ A @ A @ X


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_quadratic_shows_its_data_and_cannot_be_changed(form):
    q = gtrs.Quadratic(form(A + SKEW), B, 2)
    assert (q.n, q.c, sp.issparse(q.A)) == (4, 2.0, form is sp.csr_array)
    assert_array_equal(q.A @ np.eye(4), A)
    assert_array_equal(q.gradient(X), 2 * (A @ X + q.b))
    assert (-q)(X) == -(OPTIMUM + 2)
    for array in (q.b, q.A.data if sp.issparse(q.A) else q.A):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(AttributeError):
        q.c = 1.0


def test_a_quadratic_without_a_size_takes_the_others():
    assert gtrs.Quadratic.squared_norm()([3, 4j]) == 25
    assert gtrs.solve(gtrs.Quadratic(None, c=7), BALL).fun == 7
    with pytest.raises(ValueError, match="number of variables"):
        gtrs.solve(gtrs.Quadratic(None), gtrs.Quadratic.squared_norm())


def broken(format, **changes):
    S = sp.csr_array(A).asformat(format)
    for name, change in changes.items():
        setattr(S, name, change(getattr(S, name).copy()))
    return S


BAD_MATRICES = [
    (A * np.nan, "A must be finite.*NaN"),
    (sp.csr_array(A) * np.inf, "A must be finite.*inf"),
    (A * 1e305, "under 1e\\+300"),
    (A.astype("g") * np.longdouble(1e300) * np.longdouble(1e7), "A must be finite|under 1e"),
    (A[:3], "square"),
    (A[0], "A must be a matrix"),
    (A[None], "A must be a matrix"),
    (np.zeros((0, 0)), "at least one"),
    (sp.csr_array((0, 0)), "with entries"),
    ([[1, 2], [3]], "rectangular"),
    ("A", "strings"),
    (A.astype(str), "strings"),
    (pd.DataFrame(A.astype(str)), "holds a str"),
    ([[1, None], [None, 1]], "NoneType"),
    (np.ma.masked_equal(A, 0), "masked"),
    (np.triu(A), "upper triangle"),
    (sp.csr_array(np.tril(A)), "lower triangle"),
    (np.triu(A) * (1 + 1j), "upper triangle"),
    (broken("csr", indices=lambda i: i + 1), "indices run"),
    (broken("csr", indices=lambda i: i - 1), "indices run"),
    (broken("csr", indices=lambda i: i.astype("i8") + 2**32), "indices run"),
    (broken("csr", indices=lambda i: i.astype(float)), "integers"),
    (broken("csr", indptr=lambda p: p[::-1]), "indptr"),
    (broken("csr", indptr=lambda p: 9 * p), "indptr"),
    (broken("csr", indptr=lambda p: p[:-1]), "indptr"),
    (broken("csc", data=lambda d: d[:3]), "past the end"),
    (broken("bsr", indices=lambda i: i + 50), "indices run"),
    (broken("coo", row=lambda i: i + 50), "index structure"),
    (broken("dia", offsets=lambda k: k[:1]), "index structure"),
    (broken("lil", rows=lambda r: r[:2]), "index structure"),
    (as_operator(A + SKEW), "not symmetric"),
    (LinearOperator((4, 4), lambda v: v * np.nan, dtype=float), "not finite"),
    (LinearOperator((4, 4), lambda v: v[:2], dtype=float), "wrong shape"),
    (LinearOperator((4, 4), lambda v: 1j * v, dtype=float), "complex product"),
    (np.broadcast_to(1.0, (10**7, 10**7)), "too large"),
    (sp.coo_array((10**13, 10**13)), "too large"),
    (LinearOperator((10**13, 10**13), lambda v: v, dtype=float), "too large"),
]


@pytest.mark.parametrize(("matrix", "words"), BAD_MATRICES, ids=range(len(BAD_MATRICES)))
def test_a_bad_matrix_gets_an_error_that_says_why(matrix, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gtrs.Quadratic(matrix)


@pytest.mark.parametrize(
    ("b", "c", "words"),
    [
        (B[:3], 0.0, "b must have length 4"),
        (B.reshape(2, 2), 0.0, "b must be a vector"),
        (B * np.inf, 0.0, "b must be finite"),
        ([], 0.0, "b must be a vector"),
        (B, np.nan, "c must be a number"),
        (B, np.inf, "c must be finite"),
        (B, 1j, "c must be real"),
        (B, "1", "c must hold numbers"),
        (B, [1, 2], "c must be a single number"),
    ],
)
def test_bad_terms_get_an_error_that_says_why(b, c, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gtrs.Quadratic(A, b, c)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("lb", 1.0), ("ub", np.nan), ("ub", -np.inf), ("method", "newton"), ("rtol", -1),
        ("atol", np.inf), ("failure_probability", 0), ("failure_probability", 1),
        ("x0", [1, 2]), ("x0", 1j * X), ("preconditioner", np.eye(3)), ("maxiter", 0),
        ("maxiter", 2.5), ("time_limit", -1), ("callback", 3), ("rng", "seed"), ("rng", -1),
        ("workers", 0), ("workers", "2"),
    ],
)  # fmt: skip
def test_a_bad_option_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        gtrs.solve(gtrs.Quadratic(A, B), BALL, **{name: value})


def test_mismatched_arguments_are_named():
    with pytest.raises(TypeError, match=r"q0 must be a gtrs\.Quadratic"):
        gtrs.solve(A, BALL)
    with pytest.raises(ValueError, match="differ in size"):
        gtrs.solve(gtrs.Quadratic(np.eye(3)), BALL)


def test_a_problem_too_large_to_make_dense_is_refused():
    q = gtrs.Quadratic(ring_laplacian(20000))
    with pytest.raises(ValueError, match="auto"):
        gtrs.solve(q, q, method="dense")


@pytest.mark.parametrize("length", [1e-60, 1.0, 1e60])
def test_a_single_precision_operator_takes_a_vector_of_any_length(length):
    A = np.array([[2, 1], [1, 3]], np.float32)
    q = gtrs.Quadratic(LinearOperator((2, 2), lambda v: A @ v.astype(np.float32), dtype=A.dtype))
    assert q(length * np.array([1.0, 2.0])) == pytest.approx(18 * length**2, rel=1e-6, abs=0)
