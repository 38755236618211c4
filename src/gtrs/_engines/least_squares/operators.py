"""Writes out a function's operators, and measures the noise that their products leave behind."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gtrs._engines.least_squares.algebra import NULL_LEVEL
from gtrs._model.assembly import form_of, plain_part
from gtrs._validation.memory import require_memory
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._gate.gate import EPS
from gtrs_ext._gate.posed import Posed, bounding_diagonal
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.forming import as_explicit, price, written_out
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.matrix import Explicit, Matrix

NOISE_SPREAD = 4.0  # from the typical error of a product to a bound on it
OTHER_LENGTH = math.pi / 4  # a unit vector of this length meets other rounding errors


def _images(
    product: Callable[[Array], Array], shape: tuple[int, int], length: float, control: Control
) -> Array:
    """The matrix of a product, from multiples of the unit vectors."""
    require_memory(32 * math.prod(shape), f"writing out an operator of shape {shape}")
    matrix = np.empty(shape)
    for j in range(shape[1]):
        control.poll()
        unit = np.zeros(shape[1])
        unit[j] = length
        matrix[:, j] = product(unit) / length
    return matrix


def _relative_noise(A: Matrix) -> float:
    return (A.coarseness - 1) * EPS


def _written_matrix(A: Matrix, control: Control) -> tuple[Explicit, Array]:
    """A written out, and a diagonal that bounds its error, judged by its asymmetry."""
    images = _images(A.times, (A.n, A.n), 1.0, control)
    matrix = as_explicit(images / 2 + images.T / 2)
    if A.coarseness == 1:
        return matrix, np.zeros(A.n)
    asymmetry = bounding_diagonal(as_explicit(abs(images / 2 - images.T / 2)))
    return matrix, NOISE_SPREAD * (_relative_noise(A) * bounding_diagonal(matrix) + asymmetry)


def _written_squares(gram: Gram, control: Control) -> tuple[Gram, Array]:
    """The squares written out, and each column's squared error, judged by computing it twice."""
    shape, product = (gram.M.rows, gram.n), gram.M.source.matvec
    M = _images(product, shape, 1.0, control)
    errors = _images(product, shape, OTHER_LENGTH, control) - M
    errors = errors * errors + (_relative_noise(gram) * M) ** 2
    weights = np.ones(len(M)) if gram.W is None else bounding_diagonal(gram.W)
    written = Gram(ExplicitMap(M), gram.y, gram.W).scaled(gram.factor)
    noise = weights @ errors
    noise[noise <= NULL_LEVEL**2 * (weights @ (M * M))] = 0  # any matrix has that much rounding
    return written, NOISE_SPREAD**2 * abs(gram.factor) * noise


def posed(form: Form, control: Control) -> Posed:
    """The same function, with every M and the expanded matrix written out."""
    if isinstance(form.A, Explicit):
        return Posed(form)
    rest = plain_part(form)
    matrix_noise, column_noise = np.zeros(form.A.n), np.zeros(form.A.n)
    matrices, grams = [], []
    for A in [] if rest is None else rest.A.parts():
        matrix, noise = (A, 0.0) if isinstance(A, Explicit) else _written_matrix(A, control)
        matrices.append(matrix)
        matrix_noise += noise
    for gram in form.squares:
        is_explicit = isinstance(gram.M, ExplicitMap)
        written, noise = (gram, 0.0) if is_explicit else _written_squares(gram, control)
        grams.append(written)
        column_noise += noise
        if gram.W is not None and gram.W.coarseness > 1:
            sizes = Posed(form_of([], [written], None, 0.0)).sizes
            matrix_noise += NOISE_SPREAD * _relative_noise(gram.W) * sizes

    b = None if rest is None else rest.b
    parts = form_of(matrices, grams, b, 0.0 if rest is None else rest.c)
    has_entries = price(parts.A).work < math.inf
    expanded = written_out([parts.A]) if has_entries else _written_matrix(parts.A, control)[0]
    return Posed(
        Form(expanded, parts.b, parts.c, form.least, parts.squares, parts.rest),
        matrix_noise if matrix_noise.any() else None,
        column_noise if column_noise.any() else None,
    )


def posed_like(first: Posed, form: Form, control: Control) -> Posed:
    """`posed` for a form that differs from that of `first` only in its vectors."""
    if first.form.A is form.A:
        return first.like(form)
    if len(first.form.squares) != len(form.squares):  # they were stacked once written out
        return posed(form, control)
    pairs = zip(first.form.squares, form.squares, strict=True)
    squares = tuple(old if new.y is None else old.with_target(new.y) for old, new in pairs)
    rest = form.rest and Form((first.rest or form.rest).A, form.rest.b, form.rest.c)
    return first.like(Form(first.form.A, form.b, form.c, form.least, squares, rest))
