"""What is read from CVXPY's expressions, against the values that CVXPY itself gives them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from numpy.testing import assert_allclose

from gtrs.cvxpy import _rows
from gtrs.cvxpy._reader import Reader

RNG = np.random.default_rng(0)
t, x, u = cp.Variable(), cp.Variable(4), cp.Variable(4)
X, S, T = cp.Variable((3, 4)), cp.Variable((4, 4)), cp.Variable((2, 3, 4))
z, Z, j = cp.Variable(4, complex=True), cp.Variable((4, 2), complex=True), cp.Variable(4, imag=True)
VARIABLES = [t, x, u, X, S, T, z, Z, j]
B, C, F = RNG.normal(size=4), RNG.normal(size=(3, 4)), RNG.normal(size=(4, 4))
G = F + 1j * RNG.normal(size=(4, 4))
P, H = F + F.T, G + G.conj().T
needs_new_cvxpy = pytest.mark.skipif(
    tuple(map(int, cp.__version__.split(".")[:2])) < (1, 9), reason="CVXPY cannot write it"
)


class NeighbourSums(AffAtom):
    """An atom that the reader has never heard of."""

    def shape_from_args(self):
        return (self.args[0].shape[0] - 1, *self.args[0].shape[1:])

    def numeric(self, values):
        return values[0][1:] + 2 * values[0][:-1]


AFFINE = {
    "index": lambda: X[1:, ::-2],
    "fancy index": lambda: X[[0, 2, 2], [1, 3, 3]],
    "mask": lambda: X[C > 0],
    "reshape by rows": lambda: cp.reshape(X, (2, 6), order="C"),
    "transpose": lambda: X.T - 1,
    "stacks": lambda: cp.vstack([cp.vstack([cp.hstack([t, x[1:]]), B]), X]),
    "blocks": lambda: cp.bmat([[X, C], [S, F]]),
    "concatenate": lambda: cp.concatenate([X, C, 2 * X], axis=1),
    "broadcast": lambda: X + x - t,
    "broadcast a row": lambda: cp.multiply(C, x[None, :]),
    "three dimensions": lambda: cp.sum(T[:, 1:] + X[1:], axis=1),
    "two axes": lambda: cp.sum(T, axis=(0, 2), keepdims=True),
    "diagonals": lambda: cp.diag(x[1:], 1) + cp.diag(cp.diag(S)),
    "upper triangle": lambda: cp.upper_tri(S),
    "trace": lambda: cp.trace(S + F),
    "quotient": lambda: X / C + x[0] / 3,
    "first power": lambda: (x + 1) ** 1,
    "matrix on the left": lambda: C @ (S - F),
    "matrix on the right": lambda: X @ F,
    "vectors": lambda: B @ S @ B + x @ B,
    "sparse": lambda: sp.csr_array(C) @ S @ sp.csc_array(F) + cp.multiply(sp.csr_array(C), X),
    "integers": lambda: np.arange(8).reshape(2, 4) @ x,
    "parameter": lambda: cp.Parameter((3, 4), value=C) @ x + cp.exp(cp.Parameter(value=1.0)),
    "kron": lambda: cp.kron(C[:2], X) + cp.kron(X, C[1:]),
    "convolution": lambda: cp.convolve(B[:3], x),
    "running sums": lambda: cp.cumsum(X, axis=0) + cp.cumsum(X, axis=1),
    "differences": lambda: cp.diff(X, 2, axis=1),
    "mean": lambda: x - cp.mean(x),
    "unknown atom": lambda: NeighbourSums(X),
    "complex": lambda: G @ (z - 1j * B) + j + x,
    "parts": lambda: cp.real(G @ z) + 2j * cp.imag(G @ z + 1j) + cp.conj(G @ z),
    "adjoint": lambda: Z.H @ G,
}
NEW_AFFINE = {
    "stacked product": lambda: T @ F + np.ones((2, 3, 3)) @ X,
    "permuted axes": lambda: cp.transpose(T, (1, 2, 0)),
    "running sum of all": lambda: cp.cumsum(X, axis=None),
    "einsum": lambda: cp.einsum("ij,kij->kj", C, T),
}
QUADRATIC = {
    "monomials": lambda: 2 * x[0] * x[1] - x[2] * x[2] + x[3] * (u[0] - 4) + x[0] ** 2,
    "inner product": lambda: (C @ x - 1) @ (C @ u + 2) + x @ (F @ u),
    "a residual times itself": lambda: 0.3 * (C @ x - 1) @ (C @ x - 1),
    "matrix product": lambda: cp.trace(X @ S @ C.T),
    "outer product": lambda: cp.sum(cp.multiply(F, cp.outer(x, u + 1))),
    "forms": lambda: cp.quad_form(x, P) - 2 * cp.quad_form(u - B, P) + cp.quad_form(S[0], P),
    "diagonal form": lambda: cp.quad_form(F @ x - 1, np.diag(B)),
    "squares of both signs": lambda: B @ cp.square(F @ x - 1) - cp.sum_squares(X),
    "one of many squares": lambda: cp.square(F @ x)[2],
    "a full row": lambda: cp.sum_squares(x) + cp.square(sum(cp.sum(v) for v in VARIABLES[:6])),
    "variance": lambda: cp.var(x),
    "squared root": lambda: cp.square(cp.sqrt(cp.sum_squares(x) + 1)),
    "norms of columns": lambda: B @ cp.square(cp.norm(X - 1, axis=0)),
    "moduli": lambda: B @ cp.abs(G @ z - 1j) ** 2 + cp.sum_squares(Z) + cp.norm(j - x) ** 2,
    "hermitian form": lambda: cp.quad_form(z, H) + cp.quad_form(z - G[0], H) + cp.quad_form(x, H),
    "hermitian product": lambda: cp.real(z.H @ H @ z + cp.trace(Z.H @ G @ Z)),
    "complex product": lambda: cp.imag((2 + 1j) * cp.conj(z @ (G @ z + j))),
}


def at_a_random_point():
    reader = Reader(VARIABLES)
    point = RNG.normal(size=reader.n)
    for variable in VARIABLES:
        variable.value = reader.values(point)[variable.id]
    assert_allclose(reader.current_point(), point)
    return reader, point


@pytest.mark.parametrize("large_product", [0, _rows.LARGE_PRODUCT])
@pytest.mark.parametrize(
    "name", [*AFFINE, *(pytest.param(name, marks=needs_new_cvxpy) for name in NEW_AFFINE)]
)
def test_an_affine_expression_and_its_weighted_sum_keep_their_values(
    name, large_product, monkeypatch
):
    monkeypatch.setattr(_rows, "LARGE_PRODUCT", large_product)
    expr = (AFFINE | NEW_AFFINE)[name]()
    reader, point = at_a_random_point()
    expected = np.ravel(expr.value, order="F")
    assert_allclose(reader.affine(expr).tocsr() @ np.append(point, 1), expected, atol=1e-12)
    w = RNG.normal(size=expr.size) + 1j * RNG.normal(size=expr.size)
    total = w @ cp.vec(expr, order="F")
    value = reader.read(total, 1.0).terms.value_and_size(point)[0]
    assert value == pytest.approx((w @ expected).real)


@pytest.mark.parametrize("name", QUADRATIC)
def test_a_quadratic_keeps_its_value(name):
    expr = QUADRATIC[name]()
    reader, point = at_a_random_point()
    terms = reader.read(expr, -1.0).terms
    assert terms.quadratic(terms.constant)(point) == pytest.approx(-expr.value)


@pytest.mark.parametrize(
    "square",
    [
        cp.sum_squares,
        lambda r: cp.norm(r) ** 2,
        lambda r: r.T @ r,
        lambda r: (0.1 * r) @ (10 * r),
        lambda r: cp.sum(cp.multiply(r, r)),
        lambda r: sum(r[i] ** 2 for i in range(4)),
        lambda r: cp.quad_form(r, np.eye(4)),
        lambda r: cp.quad_form(r, np.eye(4) + 1) - cp.square(cp.sum(r)),
    ],
)
def test_a_sum_of_squares_keeps_its_digits_far_from_the_origin(square):
    centre = np.full(4, 1e9)
    terms = Reader([x]).read(square(x - centre), 1.0).terms
    assert terms.quadratic(terms.constant)(centre + np.arange(4)) == pytest.approx(14)


def test_many_small_squares_become_one_term():
    cost = sum((k + 1) * (x[k % 4] - x[(k + 1) % 4] - k) ** 2 for k in range(50))
    (term,) = Reader([x]).read(cost, 1.0).terms.unexpanded
    assert term.rows.shape == (50, 5)
