"""The same function with another b or y, which shares all that its matrices have given."""

from __future__ import annotations

import math

import numpy as np

from gtrs._model.assembly import checked_form
from gtrs._model.quadratic import Quadratic
from gtrs._model.terms import Identity, Squares
from gtrs._validation.numbers import Array
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal


def ready_for_y(q: Quadratic, n: int, name: str) -> Quadratic:
    """q, with its one `squared_norm` as a sum of squares. `name` is y0 or y1."""
    definition = q._definition
    norms = [term for term in definition.terms if isinstance(term, Squares | Identity)]
    given = sum(isinstance(term, Squares) and term.y is not None for term in norms)
    if len(norms) != 1 and given != 1:
        found = f"{len(norms)}, of which {given} were given a y" if norms else "none"
        raise ValueError(
            f"{name} replaces the y of q{name[1]}'s one squared_norm, or of the one among several "
            f"that was given a y, but q{name[1]} has {found}. b{name[1]} replaces its b."
        )
    if given or isinstance(norms[0], Squares):
        return q
    others = tuple(term for term in definition.terms if term is not norms[0])
    distance = norms[0].weight * Quadratic.squared_norm(y=np.zeros(n))
    return Quadratic._of(definition._replace(terms=others)) + distance


def target_of(form: Form) -> int:
    """Which of its squares takes a new y, if the function is `ready_for_y`."""
    return max(range(len(form.squares)), key=lambda i: form.squares[i].y is not None)


def with_vectors(form: Form, b: Array | None, y: Array | None, target: int) -> Form:
    """None keeps a vector. It takes `y` over."""
    squares, rest, least = form.squares, form.rest, form.least if b is None else -math.inf
    if b is None and y is None:
        return form
    if y is not None:
        squares = (*squares[:target], squares[target].with_target(y), *squares[target + 1 :])
    if squares and b is not None:
        A, c = (from_diagonal(np.zeros(len(b))), 0.0) if rest is None else (rest.A, rest.c)
        rest = Form(A, b, c)
    changed = checked_form(form.A, squares, rest, least) if squares else Form(form.A, b, form.c)
    changed.is_single = form.is_single
    return changed
