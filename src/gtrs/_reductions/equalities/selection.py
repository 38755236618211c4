"""Removes fixed variables, which is exact and keeps sparsity; and finds units for the rest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gtrs._reductions.equalities.posed import Curvature, square_like, sum_of_terms
from gtrs._reductions.equalities.rows import LARGEST_EXPONENT
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._matrix.forming import as_explicit
from gtrs_ext._matrix.intake import LARGEST_ENTRY, from_diagonal
from gtrs_ext._matrix.maps import ExplicitMap, FunctionMap, LinearMap
from gtrs_ext._matrix.matrix import Explicit, Matrix
from gtrs_ext._matrix.operators import PythonOperator

Product = Callable[[Array], Array]

UNEVEN = 256  # the spread of the diagonals from which the variables get units of their own
# A diagonal matrix can be the metric while it spreads by less than this, and while no entry of the
# other diagonal, in that metric, is this many times its median: projecting mixes the entries.
METRIC_SPREAD = 2.0**20


def composed(M: LinearMap, columns: int, before: Product, after: Product) -> FunctionMap:
    """v -> M before(v), given the function `after` that is the transpose of `before`."""
    source, transposed = M.source, M.source.T

    def forward(v: Array) -> Array:
        return np.ascontiguousarray(source @ before(v.ravel()))  # SciPy may pass a column

    def backward(u: Array) -> Array:
        return np.ascontiguousarray(after(transposed @ u.ravel()))

    shape = (M.rows, columns)
    operator = LinearOperator(shape, matvec=forward, rmatvec=backward, dtype=float)
    return FunctionMap(operator, forward, backward)


def _padded(v: Array, free: Array, n: int) -> Array:
    x = np.zeros(n)
    x[free] = v
    return x


def principal(A: Matrix, free: Array) -> Matrix:
    """A[free, free], whose eigenvalues lie between those of A."""
    if len(free) == A.n:
        return A
    if not isinstance(A, Explicit):
        return PythonOperator(
            len(free), lambda v: A.times(_padded(v, free, A.n))[free], "A", like=A
        )
    if A.is_diagonal:
        return from_diagonal(A.arrays()[0][free])
    block = as_explicit(A.to_scipy()[free][:, free])
    block.narrow(A.lowest, A.highest)
    return block


def _columns(M: LinearMap, free: Array) -> LinearMap:
    if not isinstance(M, ExplicitMap):
        return composed(M, len(free), lambda v: _padded(v, free, M.columns), lambda g: g[free])
    block = M.source[:, free]
    return ExplicitMap(sp.csr_array(block) if is_sparse(block) else np.ascontiguousarray(block))


def selected(curvature: Curvature, free: Array) -> Curvature:
    """The curvature on the free variables, of which there is at least one."""
    if len(free) == curvature.A.n:
        return curvature
    plain = curvature.plain
    parts = None if plain is None else [principal(part, free) for part in plain.parts()]
    squares = [square_like(gram, _columns(gram.M, free)) for gram in curvature.squares]
    return sum_of_terms(parts, squares, len(free))


def _over_median(diagonal: Array | None) -> Array | None:
    if diagonal is None or not diagonal.any():
        return None
    sizes = abs(diagonal)
    return np.asarray(sizes / np.median(sizes[sizes > 0]))


def units_for(A0: Matrix, A1: Matrix, free: Array) -> Array:
    """Units of the free variables, in which the diagonals are even.

    If it can, a definite diagonal matrix becomes a multiple of the identity: projecting in its own
    metric leaves it as it is, so that a ball stays a ball.
    """
    d0, d1 = (
        None if d is None else d[free] for d in (A0.diagonal_entries(), A1.diagonal_entries())
    )
    for A, own, other in ((A1, d1, d0), (A0, d0, d1)):
        if A.is_diagonal and own is not None and len(own) and (own.min() > 0 or own.max() < 0):
            sizes = own / abs(own).max()
            if abs(sizes).min() * METRIC_SPREAD < 1:
                continue
            relative = _over_median(None if other is None else other / sizes)
            if relative is None or relative.max() < METRIC_SPREAD:
                return np.asarray(1 / np.sqrt(abs(sizes)))
    known = [sizes for sizes in map(_over_median, (d0, d1)) if sizes is not None]
    sizes = np.max(known, axis=0) if known else np.ones(len(free))
    sizes[sizes == 0] = 1
    if sizes.max(initial=1) < UNEVEN * sizes.min(initial=1):
        return np.ones(len(free))
    exponents = np.frexp(np.minimum(sizes, LARGEST_ENTRY))[1] // 2
    return np.asarray(np.ldexp(1.0, -exponents.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)))


def suits(A: Matrix, free: Array, units: Array) -> bool:
    """Whether projecting in these units would drown no row of A. An operator is probed instead."""
    diagonal = A.diagonal_entries()
    random = np.random.default_rng(0).uniform(1, 2, len(free)) * units
    v = _padded(random, free, A.n)
    sizes = abs(A.times(v) if diagonal is None else diagonal * v)[free] * units
    return not sizes.any() or bool(sizes.max() < METRIC_SPREAD * sizes[sizes > 0].min())
