"""The kinds of term that the second-order part of a quadratic is a sum of.

Each holds its defining data beside its form for the kernels, on real or interleaved vectors.
"""

from __future__ import annotations

import contextlib
import functools
import math
import sys
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gtrs._model.kron import Kronecker, known_columns
from gtrs._validation.matrices import as_matrix, as_square, explicit_map, exported, prepare
from gtrs._validation.numbers import Array, holds_complex, is_sparse, require_finite
from gtrs._validation.operators import Adapted, coarseness_of, guarded_operator, real_product
from gtrs._validation.vectors import interleaved
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import LARGEST_ENTRY, from_diagonal
from gtrs_ext._matrix.maps import ExplicitMap, FunctionMap
from gtrs_ext._matrix.matrix import Explicit, Matrix

# A dense weight of up to this order is factorised, to learn whether its sum of squares is one.
TESTED_WEIGHT_ORDER = 2000
# A few identities of up to this order are kept, since making one takes as long as a small solve.
SHARED_ORDER, SHARED_COUNT = 4096, 8


def _require_range(norm: float, factor: float) -> None:
    if not abs(factor * norm) < LARGEST_ENTRY:
        raise ValueError(f"the factor {factor:g} takes the matrix over {LARGEST_ENTRY:g}")


def _scaled(matrix: Matrix, factor: float) -> Any:
    _require_range(matrix.norm, factor)
    return matrix.scaled(factor)


class Identity(NamedTuple):
    """weight |x|^2, in any number of variables."""

    weight: float

    def scaled(self, factor: float) -> Identity:
        _require_range(self.weight, factor)
        return Identity(factor * self.weight)

    def as_complex(self) -> Identity:
        return self

    def state(self) -> dict[str, Any]:
        return {"kind": "identity", "weight": self.weight}


class Entries(NamedTuple):
    """x'Ax for a dense or sparse A."""

    matrix: Explicit
    is_sparse: bool
    is_complex: bool
    is_single: bool = False  # its entries show the rounding of single precision

    def exported(self) -> Any:
        """A new copy of A, of the kind that the caller gave."""
        return exported(self.matrix, self.is_sparse, self.is_complex)

    def scaled(self, factor: float) -> Entries:
        return self._replace(matrix=_scaled(self.matrix, factor))

    def as_complex(self) -> Term:
        return self if self.is_complex else matrix_term(self.exported(), "A", True, self.is_single)

    def state(self) -> dict[str, Any]:
        A = packed(self.exported())
        return {"kind": "matrix", "A": A, "factor": 1.0, "is_single": self.is_single}


class Operator(NamedTuple):
    """factor x'Ax for the caller's operator."""

    A: Any
    factor: float
    matrix: Matrix  # with the factor
    is_complex: bool

    def scaled(self, factor: float) -> Term:
        if isinstance(self.A, Kronecker):  # whose multiples keep their factors in sight
            _require_range(self.matrix.norm, factor)
            return matrix_term(self.A * factor, "A", self.is_complex)
        return self._replace(factor=factor * self.factor, matrix=_scaled(self.matrix, factor))

    def as_complex(self) -> Term:
        return self if self.is_complex else scaled_term(matrix_term(self.A, "A", True), self.factor)

    def state(self) -> dict[str, Any]:
        return {"kind": "matrix", "A": packed(self.A), "factor": self.factor}


class Squares(NamedTuple):
    """matrix.factor (Mx - y)'W(Mx - y). `weight` is None, the diagonal of W, or W."""

    M: Any
    y: Array | None
    weight: Any
    matrix: Gram
    is_complex: bool

    def scaled(self, factor: float) -> Squares:
        return self._replace(matrix=_scaled(self.matrix, factor))

    def as_complex(self) -> Term:
        if self.is_complex:
            return self
        return scaled_term(squares_term(self.M, self.y, self.weight, True), self.matrix.factor)

    def state(self) -> dict[str, Any]:
        M, weight, factor = packed(self.M), packed(self.weight), self.matrix.factor
        return {"kind": "squares", "M": M, "y": self.y, "weight": weight, "factor": factor}


Term: TypeAlias = Identity | Entries | Operator | Squares


def scaled_term(term: Term, factor: float) -> Term:
    return term if factor == 1 else term.scaled(factor)


def matrix_term(A: Any, name: str, is_complex: bool, is_single: bool = False) -> Entries | Operator:
    """The term for a matrix that `as_square` returned."""
    matrix = prepare(A, name, is_complex)
    if isinstance(matrix, Explicit):
        return Entries(matrix, is_sparse(A), is_complex, is_single and not matrix.is_diagonal)
    return Operator(A, 1.0, matrix, is_complex)


def _weight_matrix(weight: Any, is_complex: bool) -> Matrix | None:
    if weight is None:
        return None
    if len(weight.shape) == 1:
        return from_diagonal(np.repeat(weight, 2) if is_complex else weight)
    W = prepare(weight, "weight", is_complex)
    if isinstance(weight, np.ndarray) and W.lowest < 0 and W.n <= TESTED_WEIGHT_ORDER:
        entries = W.toarray()
        entries.flat[:: W.n + 1] *= 1 - W.n * sys.float_info.epsilon  # covers Cholesky's rounding
        with contextlib.suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(entries)
            assert isinstance(W, Explicit)
            W.narrow(0.0, math.inf)
    return W


def _identity(n: int, is_complex: bool) -> tuple[Any, ExplicitMap]:
    places = np.arange(n + 1)  # SciPy's own eye_array takes three times as long
    M = sp.csr_array((np.ones(n), places[:-1], places), shape=(n, n))
    return M, explicit_map(M, is_complex)


_shared_identity = functools.lru_cache(SHARED_COUNT)(_identity)


def squares_term(M: Any, y: Array | None, weight: Any, is_complex: bool) -> Squares:
    """From checked data that nobody else holds. None for M stands for the identity."""
    target = None if y is None else interleaved(y, is_complex)
    W = _weight_matrix(weight, is_complex)
    if M is None:
        n = (weight if y is None else y).shape[0]
        M, identity = (_shared_identity if n <= SHARED_ORDER else _identity)(n, is_complex)
        return Squares(M, y, weight, Gram(identity, target, W), is_complex)
    if not isinstance(M, LinearOperator):
        gram = Gram(explicit_map(M, is_complex), target, W)
        return Squares(M, y, weight, gram, is_complex)
    forward = real_product(M, "M", is_complex)
    backward = real_product(M, "M.rmatvec", is_complex, adjoint=True)
    rows, columns = (size * (1 + is_complex) for size in M.shape)
    real = guarded_operator((rows, columns), forward, backward)
    products = FunctionMap(real, forward, backward, M)
    try:
        gram = Gram(products, target, W, coarseness_of(M), known_columns(M, is_complex))
    except NotImplementedError:
        raise TypeError("M is an operator without rmatvec, which M'M needs") from None
    return Squares(M, y, weight, gram, is_complex)


def require_no_overflow(squares: Squares, largest: float) -> None:
    """Refuse data whose squares overflow. `largest` is the largest entry of M and y."""
    gram = squares.matrix
    if not largest * largest * gram.M.rows * (gram.W.norm if gram.W else 1) < LARGEST_ENTRY:
        if (diagonal := gram.diagonal_entries()) is not None:
            require_finite(diagonal, "M'M")
        value, slope = gram.at(None)
        require_finite(slope, "M'y")
        require_finite(np.array([value]), "|y|^2")


def term_of_state(state: dict[str, Any], is_complex: bool) -> Term:
    if state["kind"] == "identity":
        return Identity(state["weight"])
    if state["kind"] == "matrix":
        A = as_square(unpacked(state["A"]), "A")
        term = matrix_term(A, "A", is_complex or holds_complex(A), state.get("is_single", False))
        return scaled_term(term, state["factor"])
    M, y, weight = as_matrix(unpacked(state["M"]), "M"), state["y"], unpacked(state["weight"])
    is_complex = is_complex or any(map(holds_complex, (M, y, weight)))
    return scaled_term(squares_term(M, y, weight, is_complex), state["factor"])


def packed(A: Any) -> Any:
    """A without our own classes or SciPy's sparse ones, whose pickles SciPy may change."""
    if isinstance(A, Adapted):
        return {"source": A.source, "shape": A.shape, "dtype": A.dtype}
    return (A.data.copy(), A.indices.copy(), A.indptr.copy(), A.shape) if is_sparse(A) else A


def unpacked(A: Any) -> Any:
    if isinstance(A, dict):
        return Adapted(**A)
    return sp.csr_array(A[:3], shape=A[3]) if isinstance(A, tuple) else A
