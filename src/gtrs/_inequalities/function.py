"""One of the two quadratics: its value, its rounding, and the forms that subproblems need."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._model.assembly import form_of, plain_part
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import ROUNDING
from gtrs_ext._gate.posed import Posed, shaken
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.forming import as_explicit
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.maps import ExplicitMap, LinearMap
from gtrs_ext._matrix.matrix import Explicit, Matrix
from gtrs_ext._matrix.operators import PythonOperator

# A ray must descend by this share of the linear term's size. A smaller slope could be rounding.
LEAST_SLOPE = 1e-10
TESTED_SIZE = 2000  # up to this many variables, eigenvalues decide whether a matrix is convex


def linear_form(b: Array, c: float = 0.0) -> Form:
    """2b'x + c."""
    return Form(from_diagonal(np.zeros(len(b))), b, c)


def _term_sizes(A: Any, x: Array) -> Array:
    """|A||x| for a matrix or a map. For an operator, a product with random signs stands in."""
    if isinstance(A, Explicit):
        entries: Any = A.diagonal_entries() if A.is_diagonal else A.to_scipy()
        return np.asarray(abs(entries * x) if A.is_diagonal else abs(entries) @ abs(x))
    if isinstance(A, ExplicitMap):
        return np.asarray(abs(A.source) @ abs(x))
    times = A.times if isinstance(A, Matrix) else A.source.matvec
    return np.asarray(np.maximum(abs(times(x)), abs(times(shaken(x)))))


def _columns(M: ExplicitMap, free: Array) -> ExplicitMap:
    entries = M.source
    return ExplicitMap(
        entries.take(free, 1) if isinstance(entries, np.ndarray) else entries[:, free]
    )


def _shifted(gram: Gram, M: LinearMap, x: Array) -> Gram:
    """The sum of squares as a function of the step from x along the columns M."""
    return Gram(M, -gram.residual(x), gram.W, gram.coarseness).scaled(gram.factor)


def _submatrix(A: Matrix, free: Array) -> Matrix:
    if len(free) == A.n:
        return A
    if A.is_diagonal:
        return from_diagonal(A.diagonal_entries()[free])  # type: ignore[index]
    if isinstance(A, Explicit):
        entries = A.to_scipy()[free]
        is_dense = isinstance(entries, np.ndarray)
        part = as_explicit(entries.take(free, 1) if is_dense else entries[:, free])
        part.narrow(A.lowest, A.highest)
        return part
    if isinstance(A, Gram) and isinstance(A.M, ExplicitMap):
        return Gram(_columns(A.M, free), None, A.W, A.coarseness).scaled(A.factor)

    def product(v: Array) -> Array:
        padded = np.zeros(A.n)
        padded[free] = v
        return A.times(padded)[free]

    return PythonOperator(len(free), product, "A", like=A)


def _form(parts: list[Matrix], b: Array | None, c: float) -> Form:
    """x'Ax + 2b'x + c for the sum A of the parts. The `y` of a sum of squares is dropped."""
    if len(parts) == 1 and not isinstance(parts[0], Gram):
        return Form(parts[0], b, c)
    grams = [
        A if A.y is None else Gram(A.M, None, A.W, A.coarseness).scaled(A.factor)
        for A in parts
        if isinstance(A, Gram)
    ]
    return form_of([A for A in parts if not isinstance(A, Gram)], grams, b, c)


class Function:
    """q(x) = x'Ax + 2b'x + c, which is evaluated as it was posed."""

    def __init__(self, form: Form) -> None:
        """Subproblems take a matrix in single precision at its word. `given` knows better."""
        self.given, self.form = form, form.in_double_precision() if form.is_single else form
        self.plain, self.A = plain_part(self.form), form.A
        self.latest: tuple[bytes, float, Array] | None = None

    def at(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient, which is shared and must not be changed."""
        key = x.tobytes()
        if self.latest is not None and self.latest[0] == key:
            return self.latest[1:]
        value, half = 0.0, None
        if (plain := self.plain) is not None:
            half = plain.A.times(x) + plain.b
            value = float(x @ (half + plain.b)) + plain.c
        for gram in self.form.squares:
            part, slope = gram.at(x)
            value, half = value + part, slope if half is None else half + slope
        assert half is not None
        self.latest = key, value, half + half
        return self.latest[1:]

    def near(self, x: Array, offset: Array | None) -> tuple[float, Array, Array]:
        """The value and gradient at x + offset, and the size of the gradient's terms.

        The sum is not rounded, so the gradient of a sum of squares can be as small as the rounding
        of M leaves it, and not only as small as the rounding of x does.
        """
        value, gradient = self.at(x)
        if offset is None:
            return value, gradient, abs(gradient)
        terms = abs(gradient)
        for gram in self.form.squares:
            if gram.lowest >= 0 and (columns := gram.diagonal_entries()) is not None:
                terms += 2 * np.sqrt(columns * gram.at(x)[0])
        if not all(isinstance(gram.M, ExplicitMap) for gram in self.form.squares):
            image = self.A.times(offset)
            return value + float(offset @ (gradient + image)), gradient + 2 * image, terms
        value, half = 0.0, np.zeros(len(x))
        if (plain := self.plain) is not None:
            slope, image = plain.A.times(x) + plain.b, plain.A.times(offset)
            value = float(x @ (slope + plain.b) + offset @ (2 * slope + image)) + plain.c
            half = slope + image
        for gram in self.form.squares:
            part, slope = _shifted(gram, gram.M, x).at(offset)
            value, half = value + part, half + slope
        return value, 2 * half, terms

    @cached_property
    def posed(self) -> Posed:
        return Posed(self.form)

    def allowance(self, x: Array) -> float:
        """What rounding can do to the value at x."""
        return self.posed.at(x).allowance

    @cached_property
    def diagonal(self) -> Array:
        """The size of A's diagonal. The norm stands in for that of an operator."""
        total = np.zeros(self.A.n)
        for part in self.A.parts():
            entries = part.diagonal_entries()
            total += part.norm if entries is None else abs(entries)
        return total

    def floors(self, weight: float) -> list[Any]:
        """Diagonals whose sum D is known to leave weight A - D semidefinite."""
        return [
            weight * A.diagonal_entries()  # type: ignore[operator]
            if A.is_diagonal
            else weight * (A.lowest if weight > 0 else A.highest)
            for A in (self.A.parts() if weight else ())
        ]

    @property
    def linear_term(self) -> Array:
        """The part of b that is outside the squares, which alone acts along a null vector."""
        return np.zeros(self.A.n) if self.plain is None else self.plain.b

    def trend(self, d: Array) -> float:
        """The sign of q(x + td) - q(x) for large t and every x, or NaN if it is in doubt."""
        along = self.posed.at(d, homogeneous=True)
        if abs(along.value) > along.allowance / math.sqrt(ROUNDING):
            return math.copysign(1, along.value)
        # Little curvature is not enough, since x'Ad would still add a slope. Ad itself must vanish.
        for A in self._posed_parts():
            M = A.M if isinstance(A, Gram) else A
            image = A.M.source @ d if isinstance(A, Gram) else A.times(d)
            terms = _term_sizes(M, d)
            if not isinstance(M, Explicit | ExplicitMap):
                terms = terms.max()
            if (abs(image) > ROUNDING * A.coarseness * terms).any():
                return math.nan
        slope, size = float(self.linear_term @ d), float(abs(self.linear_term) @ abs(d))
        if abs(slope) <= ROUNDING * size:
            return 0.0
        return math.copysign(1, slope) if abs(slope) > LEAST_SLOPE * size else math.nan

    def convex_rows(self) -> Any:
        """Rows on whose null space q is constant, if it is known to be convex and has entries."""
        blocks = [self.linear_term[None]]
        for A in self._posed_parts():
            if (
                isinstance(A, Gram)
                and isinstance(A.M, ExplicitMap)
                and A.lowest >= 0
                and isinstance(A.W, Explicit | None)
            ):
                blocks.append(A.M.source if A.W is None else A.W.to_scipy() @ A.M.source)
            elif isinstance(A, Explicit) and A.lowest >= 0:
                blocks.append(A.to_scipy())
            elif A.n <= TESTED_SIZE and A.coarseness == 1:
                blocks.append(A.toarray())
                values = np.linalg.eigvalsh(blocks[-1])
                if values[0] < -ROUNDING * values[-1]:
                    return None
            else:
                return None
        return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")

    def _posed_parts(self) -> list[Matrix]:
        return [*([] if self.plain is None else self.plain.A.parts()), *self.form.squares]

    def homogeneous(self, weight: float = 0.0, other: Function | None = None) -> Form:
        """x'Ax, plus a multiple of the same for another function."""
        more = [A.scaled(weight) for A in other._posed_parts()] if other and weight else []
        return _form(self._posed_parts() + more, None, 0.0)

    def on_face(self, free: Array, origin: Array) -> Form:
        """The function of the free variables. `origin` holds the others, and is 0 in these."""
        b, c = self.form.b, self.form.c
        if origin.any():
            half = self.A.times(origin) + b
            b, c = half, c + float(origin @ (half + b))
        return _form([_submatrix(A, free) for A in self.A.parts()], b[free], c)

    def about(self, x: Array, free: Array) -> Form:
        """The function of a step from x in the free variables, with its squares as posed.

        Those of an operator are expanded.
        """
        parts, squares, b, c = [], [], np.zeros(len(x)), 0.0
        if (plain := self.plain) is not None:
            parts, b = plain.A.parts(), plain.A.times(x) + plain.b
            c = float(x @ (b + plain.b)) + plain.c
        for gram in self.form.squares:
            if isinstance(gram.M, ExplicitMap):
                squares.append(_shifted(gram, _columns(gram.M, free), x))
            else:
                value, slope = gram.at(x)
                parts, b, c = [*parts, gram], b + slope, c + value
        matrices = [_submatrix(A, free) for A in parts]
        return form_of(matrices, squares, b[free] if b.any() else None, c)

    def tilted(self, slope: Array, noise: Array, constant: float) -> Form:
        """q(x) + slope'x + constant. An entry of the linear term that is within `noise` is 0."""
        form, plain = self.form, self.plain or linear_form(np.zeros(self.A.n))
        b = plain.b + slope / 2
        b[abs(b) <= noise / 2] = 0
        rest = Form(plain.A, b, plain.c + constant)
        if not form.squares:
            return rest
        return Form(form.A, form.b - plain.b + b, form.c + constant, -math.inf, form.squares, rest)
