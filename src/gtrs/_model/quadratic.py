"""A quadratic function, checked and prepared once."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gtrs._model.stored import read_state, write_state
from gtrs._validation.matrices import (
    as_matrix,
    as_square,
    checked_product,
    exported,
    plain_csr,
    prepare,
    prepare_gram,
)
from gtrs._validation.numbers import Array, as_finite, holds_complex, is_sparse, require_finite
from gtrs._validation.vectors import as_vector
from gtrs_ext._matrix.intake import from_diagonal, plain_form
from gtrs_ext._matrix.matrix import Form

# A dense M'M is formed unless it has more entries than both this and M.
FORMED_GRAM_ENTRIES = 2**22


class _Squares(NamedTuple):
    """sign |Mx - y|^2, where M'M is not formed."""

    M: Any
    y: Array | None
    sign: float


class _Sizeless(NamedTuple):
    """weight |x|^2 + c, in any number of variables."""

    weight: float
    c: float


class Quadratic:
    """The function ``q(x) = x'Ax + 2b'x + c``; for complex data ``x^H A x + 2 Re(b^H x) + c``.

    It is immutable: arrays are copied, and an operator is kept by reference. Threads may share it.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or None
        Square. A matrix that is not symmetric stands for its symmetric part, but a single triangle
        is refused as ambiguous. An operator must be symmetric. None stands for zero.
    b : array_like or sparse, optional
        A vector, row or column. With neither `A` nor `b`, `q` takes any number of variables.
    c : float
    """

    __module__ = "gtrs"
    # `_source` is "dense", "sparse", the caller's operator, _Squares or _Sizeless.
    __slots__ = ("_cache", "_form", "_is_complex", "_source")
    _cache: dict[Any, Any] | None
    _form: Form | None
    _is_complex: bool
    _source: Any

    def __init__(self, A: Any, b: Any = None, c: Any = 0.0) -> None:
        self._define(A, b, c)

    def _define(
        self, A: Any, b: Any, c: Any, is_complex: bool = False, names: tuple[str, str] = ("A", "b")
    ) -> Quadratic:
        self._form = None if is_complex else plain_form(A, b, c)
        self._source, self._is_complex, self._cache = "dense", False, None
        if self._form is not None:
            return self
        constant = as_finite(c, "c")
        if A is None and b is None:
            self._source = _Sizeless(0.0, constant)
            return self
        matrix: Any = None if is_complex else plain_csr(A)
        if matrix is None and A is not None:
            A = as_square(A, names[0])
        if b is not None:
            b = as_vector(b, names[1], None if A is None else A.shape[0])
        is_complex = is_complex or holds_complex(A) or holds_complex(b)
        if A is None:
            matrix = from_diagonal(np.zeros(len(b) * (1 + is_complex)))
        elif matrix is None or is_complex:
            matrix = prepare(A if matrix is None else as_square(A, names[0]), names[0], is_complex)
        if is_complex and b is not None:
            b = b.astype(complex).view(float)
        self._form, self._is_complex = Form(matrix, b, constant), is_complex
        kind = "dense" if isinstance(A, np.ndarray) else "sparse"
        self._source = A if isinstance(A, LinearOperator) else kind
        return self

    @classmethod
    def squared_norm(cls, M: Any = None, y: Any = None) -> Quadratic:
        """The function ``|Mx - y|^2``. ``M'M`` is never formed for a sparse or operator `M`.

        Parameters
        ----------
        M : array_like, sparse matrix or LinearOperator, optional
            Of any shape; an operator needs ``rmatvec``. None stands for the identity.
        y : array_like, optional
            With neither argument, the result is ``|x|^2`` in any number of variables.
        """
        self = cls(None)
        if M is None and y is None:
            self._source = _Sizeless(1.0, 0.0)
            return self
        M = None if M is None else as_matrix(M, "M")
        y = None if y is None else as_vector(y, "y", None if M is None else M.shape[0]).copy()
        M = sp.eye_array(len(y), format="csr") if M is None else M
        return self._define_squares(_Squares(M, y, 1.0))

    def _define_squares(self, squares: _Squares, is_complex: bool = False) -> Quadratic:
        M, y, sign = squares
        rows, n = M.shape
        is_complex = is_complex or holds_complex(M) or holds_complex(y)
        y = (np.zeros(rows) if y is None else y).astype(complex if is_complex else float)
        with np.errstate(over="ignore", invalid="ignore"):
            if not isinstance(M, LinearOperator):
                b = -sign * (M.conj().T @ y)
            else:
                try:
                    b = -sign * checked_product(M.rmatvec, "M.rmatvec", n, holds_complex(M))(
                        y.copy()
                    )
                except NotImplementedError:
                    raise TypeError("M is an operator without rmatvec, which M'M needs") from None
            require_finite(b, "M'y")
            c = as_finite(sign * np.vdot(y, y).real, "|y|^2")
            is_dense = isinstance(M, np.ndarray)
            if (is_dense and n * n <= max(M.size, FORMED_GRAM_ENTRIES)) or (
                is_sparse(M) and np.diff(M.indptr).max() <= 1  # then M'M is diagonal
            ):
                return self._define(sign * (M.conj().T @ M), b, c, is_complex, ("M'M", "M'y"))
        M = M.copy() if is_dense else M
        least = 0.0 if sign > 0 else -math.inf
        self._form = Form(prepare_gram(M, sign, is_complex), b.view(float), c, least)
        self._source, self._is_complex, self._cache = squares._replace(M=M), is_complex, None
        return self

    def _cached(self) -> dict[Any, Any]:
        if self._cache is None:
            self._cache = {}
        return self._cache

    def _matrix(self) -> Any:
        """A new copy of A, of the kind that the caller gave; or the caller's operator."""
        assert self._form is not None
        if isinstance(self._source, LinearOperator):
            return self._source
        return exported(self._form.A, self._source == "sparse", self._is_complex)

    def _form_for(self, n: int, is_complex: bool) -> Form:
        """The kernels' form, in a problem that has n variables of this kind."""
        if self._form is not None and is_complex == self._is_complex:
            return self._form
        form: Form | None = self._cached().get((n, is_complex))
        if form is None:
            if self._form is None:
                diagonal = np.full(n * (1 + is_complex), self._source.weight)
                form = Form(from_diagonal(diagonal), None, self._source.c)
            elif isinstance(self._source, _Squares):
                form = Quadratic(None)._define_squares(self._source, True)._form
            else:
                form = Quadratic(None)._define(self._matrix(), self.b, self.c, True)._form
            assert form is not None
            self._cache = {(n, is_complex): form}
        return form

    @property
    def n(self) -> int | None:
        """The number of variables, or None if it takes any number."""
        return None if self._form is None else self._form.A.n // (1 + self._is_complex)

    @property
    def A(self) -> Any:
        """The symmetric matrix: a read-only array or CSR array, or an operator.

        If `n` is None, the number that multiplies the identity.
        """
        if self._form is None:
            return self._source.weight
        A = self._cached().get("A")
        if A is None:
            A = self._cached()["A"] = self._matrix()
            for array in (A.data, A.indices, A.indptr) if is_sparse(A) else (A,):
                if isinstance(array, np.ndarray):
                    array.flags.writeable = False
        return A

    @property
    def b(self) -> Any:
        """The linear term's vector, read-only. If `n` is None, the number 0."""
        if self._form is None:
            return 0.0
        return np.frombuffer(self._form.b.tobytes(), complex if self._is_complex else float)

    @property
    def c(self) -> float:
        """The constant term."""
        return float(self._source.c) if self._form is None else self._form.c

    def _at(self, x: Any) -> tuple[Form, Array, Array, bool]:
        point = as_vector(x, "x", self.n)
        is_complex = self._is_complex or holds_complex(point)
        form = self._form_for(len(point), is_complex)
        point = point.astype(complex).view(float) if is_complex else point
        return form, point, form.A.times(point) + form.b, is_complex

    def __call__(self, x: Any) -> float:
        """The value at `x`."""
        form, point, half_gradient, _ = self._at(x)
        return float(point @ (half_gradient + form.b) + form.c)

    def gradient(self, x: Any) -> Array:
        """``2 (Ax + b)``."""
        _, _, half_gradient, is_complex = self._at(x)
        return np.asarray(2 * half_gradient).view(complex if is_complex else float)

    def __neg__(self) -> Quadratic:
        negated, source = Quadratic(None), self._source
        if isinstance(source, _Squares):
            return negated._define_squares(source._replace(sign=-source.sign))
        if isinstance(source, _Sizeless):
            negated._source = _Sizeless(-source.weight, -source.c)
            return negated
        return negated._define(-self._matrix(), -self.b, -self.c)

    def __repr__(self) -> str:
        kind = self._source if isinstance(self._source, str) else "operator"
        if self._form is None:
            return f"<Quadratic {self.A:g} |x|^2 + {self.c:g}, in any number of variables>"
        return f"<Quadratic in {self.n} {'complex ' * self._is_complex}variables, {kind}>"

    def __getstate__(self) -> dict[str, Any]:
        source = self._source
        if isinstance(source, _Sizeless):
            return write_state(source._asdict())
        if isinstance(source, _Squares):
            return write_state({**source._asdict(), "M": _packed(source.M)})
        return write_state({"A": _packed(self._matrix()), "b": self.b, "c": self.c})

    def __setstate__(self, state: dict[str, Any]) -> None:
        data = read_state(state)
        if "weight" in data:
            self._define(None, None, 0.0)._source = _Sizeless(**data)
        elif "M" in data:
            M = as_matrix(_unpacked(data["M"]), "M")
            self._define_squares(_Squares(M, data["y"], data["sign"]))
        else:
            self._define(_unpacked(data["A"]), data["b"], data["c"])


def _packed(A: Any) -> Any:
    """Without SciPy's sparse classes, whose pickles are SciPy's to change."""
    return (A.data.copy(), A.indices.copy(), A.indptr.copy(), A.shape) if is_sparse(A) else A


def _unpacked(A: Any) -> Any:
    return sp.csr_array(A[:3], shape=A[3]) if isinstance(A, tuple) else A


def named_quadratic(A: Any, b: Any, names: tuple[str, str]) -> Quadratic:
    """``Quadratic(A, b)`` for a caller who knows A and b by other names, as errors will."""
    return Quadratic.__new__(Quadratic)._define(A, b, 0.0, names=names)


def paired_forms(q0: Quadratic, q1: Quadratic) -> tuple[Form, Form, bool]:
    """The kernels' forms of an objective and a constraint, and whether x is complex."""
    if not (isinstance(q0, Quadratic) and isinstance(q1, Quadratic)):
        name, found = ("q1", q1) if isinstance(q0, Quadratic) else ("q0", q0)
        raise TypeError(f"{name} must be a gtrs.Quadratic(A, b, c), not a {type(found).__name__}")
    form0, form1, is_complex = q0._form, q1._form, q0._is_complex
    if form0 is None or form1 is None or is_complex != q1._is_complex or form0.A.n != form1.A.n:
        n, is_complex = q0.n or q1.n, is_complex or q1._is_complex
        if n is None:
            raise ValueError("neither q0 nor q1 has an A or b to fix the number of variables")
        if (q1.n or n) != n:
            raise ValueError(f"q0 and q1 differ in size: they have {q0.n} and {q1.n} variables")
        form0, form1 = q0._form_for(n, is_complex), q1._form_for(n, is_complex)
    return form0, form1, is_complex
