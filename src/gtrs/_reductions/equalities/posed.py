"""A function on the caller's variables: its terms, and its value in twice the precision."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gtrs._model.assembly import form_of, plain_part
from gtrs._reductions.equalities.twofold import Twofold, dot, exact, product
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import ROUNDING
from gtrs_ext._gate.posed import shaken
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.maps import ExplicitMap, LinearMap
from gtrs_ext._matrix.matrix import Explicit, Matrix


class Curvature(NamedTuple):
    """The second-order part of a function. The `y` of its squares is ignored."""

    A: Matrix  # all of it, as it steers an iteration
    plain: Matrix | None  # what is not in the squares
    squares: tuple[Gram, ...]


class Expansion(NamedTuple):
    """A value, as a single entry, and half of the gradient."""

    value: Twofold
    slope: Twofold


class FineValue(NamedTuple):
    whole: Expansion
    plain: Expansion | None  # the part that is not in the squares
    residuals: list[Twofold]  # Mx - y for each of the squares
    rounding: float  # the error that a claim allows in the value

    @property
    def value(self) -> float:
        return float(self.whole.value.high[0])

    def over(self, bound: float) -> float:
        """The value less a bound."""
        return self.value - bound + float(self.whole.value.low[0])


def is_explicit(form: Form) -> bool:
    """Whether it is evaluated in twice the precision, which an operator does not allow."""
    plain = plain_part(form)
    return (plain is None or isinstance(plain.A, Explicit)) and all(
        isinstance(gram.M, ExplicitMap) for gram in form.squares
    )


def curvature_of(form: Form) -> Curvature:
    plain = plain_part(form)
    return Curvature(form.A, None if plain is None else plain.A, form.squares)


def sum_of_terms(plain: list[Matrix] | None, squares: list[Gram], size: int) -> Curvature:
    """`plain` is None if the function has nothing but its squares."""
    if plain is None:
        return Curvature(form_of([], squares, None, 0.0).A, None, tuple(squares))
    plain = plain or [from_diagonal(np.zeros(size))]
    A = form_of(plain, [], None, 0.0).A
    return Curvature(form_of(plain, squares, None, 0.0).A if squares else A, A, tuple(squares))


def square_like(gram: Gram, M: LinearMap, y: Array | None = None) -> Gram:
    """The same weight, factor and precision, with another M and y."""
    return Gram(M, y, gram.W, gram.coarseness).scaled(gram.factor)


def _operator_product(multiply: Any, coarseness: float, x: Array) -> Twofold:
    """A product with random signs in x stands in for |A||x|, and is no larger."""
    image = multiply(x)
    if not x.any():
        return exact(image)
    return exact(image)._replace(
        terms=coarseness * np.maximum(abs(image), abs(multiply(shaken(x))))
    )


def times_finely(A: Matrix, x: Twofold) -> Twofold:
    total = exact(np.zeros(A.n))
    for part in A.parts() if x.high.any() else ():
        if isinstance(part, Explicit):
            total = product(part, x, total)
        else:
            total = total.plus(_operator_product(part.times, part.coarseness, x.high))
    return total


def residual_of(gram: Gram, x: Twofold, y: Array | None) -> Twofold:
    target = exact(np.zeros(gram.M.rows) if y is None else -y)
    if not x.high.any():
        return target
    if isinstance(gram.M, ExplicitMap):
        return product(gram.M, x, target)
    return _operator_product(gram.M.source.matvec, gram.coarseness, x.high).plus(target)


def _weighted_size(gram: Gram, u: Array) -> float:
    """The root of an upper bound on |factor| |u|'|W||u|."""
    sizes: Any = 1.0 if gram.W is None else gram.W.norm
    if isinstance(gram.W, Explicit):
        sizes = product(gram.W, exact(np.ones(len(u)))).terms
    return math.sqrt(abs(gram.factor) * float((sizes * u) @ u))


def evaluate(form: Form, x: Twofold) -> FineValue:
    """Evaluate the posed form at x."""
    plain, rounding, residuals, parts = None, 0.0, [], []
    if (rest := plain_part(form)) is not None:
        b, c = exact(rest.b), exact(np.array([rest.c]))
        slope = times_finely(rest.A, x).plus(b)
        plain = Expansion(dot(x, slope.plus(b)).plus(c), slope)
        rounding, parts = ROUNDING * float(plain.value.terms[0]), [plain]
    for gram in form.squares:
        residual = residual_of(gram, x, gram.y)
        weighted = gram.factor * (residual.high if gram.W is None else gram.W.times(residual.high))
        value = exact(np.array([residual.high @ weighted]))
        parts.append(Expansion(value, exact(gram.M.source.T @ weighted)))
        error = ROUNDING * _weighted_size(gram, residual.terms)
        rounding += error * (_weighted_size(gram, residual.high) + error)
        residuals.append(residual)
    whole = parts[0]
    for part in parts[1:]:
        whole = Expansion(whole.value.plus(part.value), whole.slope.plus(part.slope))
    return FineValue(whole, plain, residuals, rounding)
