"""A quadratic function, checked and prepared once."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gtrs._model.assembly import assemble, plain_part
from gtrs._model.definition import Definition, definition_of_state
from gtrs._model.stored import PublicClass, read_state, write_state
from gtrs._model.terms import (
    Entries,
    Identity,
    Operator,
    Squares,
    Term,
    matrix_term,
    require_no_overflow,
    squares_term,
)
from gtrs._validation.matrices import as_square, as_weight, exported, own_matrix, plain_csr
from gtrs._validation.numbers import (
    Array,
    as_finite,
    holds_complex,
    holds_single,
    is_sparse,
    require_finite,
)
from gtrs._validation.vectors import as_vector, interleaved
from gtrs_ext._dense.lift import shows_rounding
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.forming import written_out
from gtrs_ext._matrix.intake import plain_form

# `Quadratic.A` forms a dense M'M unless it has more entries than both this and M.
FORMED_GRAM_ENTRIES = 2**22


class Quadratic(metaclass=PublicClass):
    """The function ``q(x) = x'Ax + 2b'x + c``; for complex data ``x^H A x + 2 Re(b^H x) + c``.

    It is immutable: arrays are copied, and an operator is kept by reference. Threads may share it.

    Quadratics can be added and subtracted, and combined with real numbers by ``+ - * /``. A sum
    keeps the structure of its terms: sparse stays sparse, and a sum of squares is not expanded.

    Parameters
    ----------
    A : array_like, sparse matrix, operator or None
        Square. A matrix that is not symmetric stands for its symmetric part, but a single triangle
        is refused as ambiguous. An operator must be symmetric. It is a ``LinearOperator``, any
        object with ``shape`` and ``matvec``, or a function if `b` gives its size. None is zero.
    b : array_like or sparse, optional
        A vector, row or column. With neither `A` nor `b`, `q` takes any number of variables.
    c : float, optional
        The constant term.

    Examples
    --------
    >>> import gtrs
    >>> q = gtrs.Quadratic([[1, 2], [2, 1]], b=[1, -2], c=3)
    >>> q([1, 1])
    7.0
    >>> (2 * q + gtrs.Quadratic.squared_norm())([1, 1])
    16.0
    """

    __array_ufunc__ = None  # so that a NumPy number times a Quadratic is left to `__rmul__`
    __slots__ = ("_cache", "_definition", "_form")
    _definition: Definition
    _form: Form | None  # the engines' form, once it has been assembled
    _cache: dict[Any, Any] | None

    def __init__(self, A: Any, b: Any = None, c: Any = 0.0) -> None:
        self._read(A, b, c, "A", "b")

    def _read(self, A: Any, b: Any, c: Any, A_name: str, b_name: str) -> Quadratic:
        matrix: Any = None if type(A) is np.ndarray else plain_csr(A)
        form = self._form = plain_form(A if matrix is None or b is None else matrix, b, c)
        self._cache = None
        if form is not None:
            entries: Any = form.A
            terms: tuple[Term, ...] = (Entries(entries, matrix is not None, False),)
            self._definition = Definition(terms, None if b is None else form.b, c, form.A.n, False)
            return self
        c, terms, is_single = as_finite(c, "c"), (), holds_single(A)
        n = None if matrix is None else matrix.n
        if callable(A) and not hasattr(A, "matvec") and b is not None:
            b = as_vector(b, b_name, None)
            A = as_square(A, A_name, len(b), holds_complex(b))
        elif A is not None and matrix is None:
            A = as_square(A, A_name)
        if A is not None:
            n = A.shape[0]
        if b is not None:
            b = as_vector(b, b_name, n).copy()
            n = len(b)
        is_complex = holds_complex(A) or holds_complex(b)
        if matrix is not None and not is_complex:
            terms = (Entries(matrix, True, False),)
        elif A is not None:
            A = A if matrix is None else as_square(A, A_name)
            if is_single:
                is_single = shows_rounding((A.data if is_sparse(A) else A).view(float), True)
            terms = (matrix_term(A, A_name, is_complex, is_single),)
        self._definition = Definition(terms, b, c, n, is_complex)
        return self

    @classmethod
    def _of(cls, definition: Definition) -> Quadratic:
        self = cls.__new__(cls)
        self._definition, self._form, self._cache = definition, None, None
        return self

    @classmethod
    def squared_norm(cls, M: Any = None, y: Any = None, *, weight: Any = None) -> Quadratic:
        """The function ``|Mx - y|^2``, or with a weight ``(Mx - y)'W(Mx - y)``.

        Prefer it to ``Quadratic(M.T @ M, ...)``, which loses half of the digits: a solve judges
        its answer by the residual ``Mx - y``.

        Parameters
        ----------
        M : array_like, sparse matrix or operator, optional
            Of any shape; an operator needs ``rmatvec``. None stands for the identity.
        y : array_like, optional
            With no argument at all, the result is ``|x|^2`` in any number of variables.
        weight : array_like, sparse matrix or operator, optional
            The diagonal of ``W`` as a vector, or ``W`` as a symmetric matrix. It may have any sign.

        Returns
        -------
        Quadratic
            It keeps `M` and `y` as they are, also in sums with other terms.

        Examples
        --------
        >>> import gtrs
        >>> misfit = gtrs.Quadratic.squared_norm([[1, 0], [1, 1]], [1, 3], weight=[1, 10])
        >>> misfit([1, 1])
        10.0
        """
        if weight is not None and isinstance(weight, numbers.Real):
            return cls.squared_norm(M, y) * as_finite(weight, "weight")
        if M is None and y is None and weight is None:
            return cls._of(Definition((Identity(1.0),), None, 0.0, None, False))
        M, largest = (None, 1.0) if M is None else own_matrix(M, "M")
        rows = None if M is None else M.shape[0]
        if y is not None:
            y = as_vector(y, "y", rows).copy()
            rows, largest = len(y), max(largest, require_finite(y, "y"))
        if weight is not None:
            weight = as_weight(weight, rows, holds_complex(M) or holds_complex(y))
        is_complex = holds_complex(M) or holds_complex(y) or holds_complex(weight)
        squares = squares_term(M, y, weight, is_complex)
        require_no_overflow(squares, largest)
        return cls._of(Definition((squares,), None, 0.0, squares.M.shape[1], is_complex))

    def _cached(self) -> dict[Any, Any]:
        if self._cache is None:
            self._cache = {}
        return self._cache

    def _form_for(self, n: int, is_complex: bool) -> Form:
        """The engines' form, in a problem that has n variables of this kind."""
        definition = self._definition
        if definition.n is not None and is_complex == definition.is_complex:
            if self._form is None:
                self._form = assemble(definition, n)
            return self._form
        form: Form | None = self._cached().get((n, is_complex))
        if form is None:
            form = assemble(definition.as_complex() if is_complex else definition, n)
            self._cache = {(n, is_complex): form}
        return form

    def _own_form(self) -> Form | None:
        n = self._definition.n
        return None if n is None else self._form_for(n, self._definition.is_complex)

    @property
    def n(self) -> int | None:
        """The number of variables, or None if it takes any number."""
        return self._definition.n

    @property
    def A(self) -> Any:
        """The symmetric matrix: a read-only array or CSR array, or an operator.

        If `n` is None, the number that multiplies the identity.
        """
        A = self._cached().get("A")
        if A is None:
            A = self._cached()["A"] = self._matrix()
            for array in (A.data, A.indices, A.indptr) if is_sparse(A) else (A,):
                if isinstance(array, np.ndarray):
                    array.flags.writeable = False
        return A

    def _matrix(self) -> Any:
        form, (terms, *_, is_complex) = self._own_form(), self._definition
        if form is None:
            return sum((term.weight for term in terms if isinstance(term, Identity)), 0.0)
        if len(terms) == 1 and isinstance(terms[0], Operator) and terms[0].factor == 1:
            return terms[0].A
        kinds = set(map(_kind, terms))
        if "operator" in kinds:
            return exported(form.A, None, is_complex)
        return exported(written_out([form.A]), "dense" not in kinds, is_complex)

    @property
    def b(self) -> Any:
        """The linear term's vector, read-only. If `n` is None, the number 0."""
        if (form := self._own_form()) is None:
            return 0.0
        return np.frombuffer(form.b.tobytes(), complex if self._definition.is_complex else float)

    @property
    def c(self) -> float:
        """The constant term."""
        form = self._own_form()
        return self._definition.c if form is None else form.c

    def _at(self, x: Any) -> tuple[float, Array]:
        """The value, and half of the gradient."""
        point = as_vector(x, "x", self.n)
        is_complex = self._definition.is_complex or holds_complex(point)
        form, point = self._form_for(len(point), is_complex), interleaved(point, is_complex)
        value, slope = 0.0, np.zeros(len(point))
        if (rest := plain_part(form)) is not None:
            slope = rest.A.times(point) + rest.b
            value = float(point @ (slope + rest.b) + rest.c)
        for gram in form.squares:
            part, part_slope = gram.at(point)
            value, slope = value + part, slope + part_slope
        return value, slope.view(complex if is_complex else float)

    def __call__(self, x: Any) -> float:
        """The value at `x`.

        Parameters
        ----------
        x : array_like
            The point.

        Returns
        -------
        float
            A sum of squares is evaluated from its residual.

        Examples
        --------
        >>> import gtrs
        >>> gtrs.Quadratic.squared_norm(y=[3, 4])([0, 0])
        25.0
        """
        return self._at(x)[0]

    def gradient(self, x: Any) -> Array:
        """The gradient ``2 (Ax + b)``.

        Parameters
        ----------
        x : array_like
            The point.

        Returns
        -------
        ndarray
            It is complex if the data or `x` is.

        Examples
        --------
        >>> import gtrs
        >>> gtrs.Quadratic.squared_norm(y=[1, 2]).gradient([0, 0])
        array([-2., -4.])
        """
        return 2 * self._at(x)[1]

    def __add__(self, other: Quadratic | float) -> Quadratic:
        if isinstance(other, Quadratic):
            return Quadratic._of(self._definition.plus(other._definition))
        if type(other) is int and not other:  # with which `sum` begins
            return self
        if not _is_number(other):
            return NotImplemented
        return self + Quadratic(None, None, as_finite(other, "a number added to a Quadratic"))

    def __mul__(self, factor: float) -> Quadratic:
        if not _is_number(factor):
            return NotImplemented
        return Quadratic._of(self._definition.scaled(as_finite(factor, "a Quadratic's factor")))

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Quadratic:
        if not _is_number(divisor):
            return NotImplemented
        return self * (1 / as_finite(divisor, "a Quadratic's divisor"))

    def __neg__(self) -> Quadratic:
        return self * -1.0

    def __sub__(self, other: Quadratic | float) -> Quadratic:
        if isinstance(other, Quadratic):
            return self + -other
        if not _is_number(other):
            return NotImplemented
        return self + -as_finite(other, "a number subtracted from a Quadratic")

    def __rsub__(self, other: float) -> Quadratic:
        return -self + other if _is_number(other) else NotImplemented

    def __repr__(self) -> str:
        terms, _, _, n, is_complex = self._definition
        if n is None:
            return f"<Quadratic {self.A:g} |x|^2 + {self.c:g}, in any number of variables>"
        kinds = dict.fromkeys("squares" if isinstance(t, Squares) else _kind(t) for t in terms)
        described = " + ".join(kinds) or "linear"
        return f"<Quadratic in {n} {'complex ' * is_complex}variables, {described}>"

    def __getstate__(self) -> dict[str, Any]:
        return write_state(self._definition.state())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._definition = definition_of_state(read_state(state))
        self._form = self._cache = None


def _is_number(value: Any) -> bool:
    is_scalar_array = isinstance(value, np.ndarray) and value.ndim == 0
    return is_scalar_array or isinstance(value, numbers.Number | np.bool_)


def _kind(term: Term) -> str:
    """What `Quadratic.A` is for this term alone."""
    if isinstance(term, Identity | Entries):
        return "sparse" if isinstance(term, Identity) or term.is_sparse else "dense"
    if isinstance(term, Operator) or isinstance(term.weight, LinearOperator):
        return "operator"
    M = term.M
    if isinstance(M, np.ndarray) and M.shape[1] ** 2 <= max(M.size, FORMED_GRAM_ENTRIES):
        return "dense"
    return "sparse" if is_sparse(M) and np.diff(M.indptr).max() <= 1 else "operator"


def named_quadratic(A: Any, b: Any, names: tuple[str, str]) -> Quadratic:
    """``Quadratic(A, b)`` for a caller who knows A and b by other names, as errors will."""
    return Quadratic.__new__(Quadratic)._read(A, b, 0.0, *names)


def quadratic_of(form: Form) -> Quadratic:
    """A real form as a Quadratic that can only be solved with: it does not know its terms."""
    q = Quadratic._of(Definition((), None, 0.0, form.A.n, False))
    q._form = form
    return q


def paired_forms(
    q0: Quadratic, q1: Quadratic, is_complex: bool = False, columns: int | None = None
) -> tuple[Form, Form, bool]:
    """The engines' forms of an objective and a constraint, and whether x is complex.

    The `columns` of any equalities give the number of variables, if neither function does.
    """
    if not (isinstance(q0, Quadratic) and isinstance(q1, Quadratic)):
        name, found = ("q1", q1) if isinstance(q0, Quadratic) else ("q0", q0)
        raise TypeError(f"{name} must be a gtrs.Quadratic(A, b, c), not a {type(found).__name__}")
    first, second = q0._definition, q1._definition
    n = first.n or second.n or columns
    is_complex = is_complex or first.is_complex or second.is_complex
    if not n:
        raise ValueError("neither q0 nor q1 has an A or b to fix the number of variables")
    if (second.n or n) != n:
        raise ValueError(f"q0 and q1 differ in size: they have {first.n} and {second.n} variables")
    return q0._form_for(n, is_complex), q1._form_for(n, is_complex), is_complex
