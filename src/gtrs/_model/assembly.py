"""Builds the engines' Form from a sum of terms, and decides which M'M are worth forming."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._model.definition import Definition
from gtrs._model.terms import SHARED_COUNT, SHARED_ORDER, Entries, Identity, Squares
from gtrs._validation.numbers import Array, as_finite, require_finite
from gtrs._validation.vectors import interleaved
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.forming import multiplications, written_out
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import from_diagonal, has_finite_vectors, small_gram, summed_form
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.matrix import Explicit, Matrix
from gtrs_ext._matrix.matrix_sum import MatrixSum

# M'M is formed at once if it takes no more multiplications than this; otherwise by the rules below,
# or later if a factorisation needs it.
FEW_MULTIPLICATIONS = 2**18
SHORT_ROWS = 4  # the mean length, in a sparse M, up to which M'M is no slower than M and M'
LOW_RANK = 4  # a dense M with this many times more columns than rows is left as it is
LARGEST_FORMED_ORDER = 4096  # beyond this, forming a dense M'M costs hundreds of products
SEPARATE_SQUARES = 4  # more explicit sums of squares than this are stacked into one


def _is_worth_forming(gram: Gram) -> bool:
    count, M = multiplications(gram), gram.M.source
    if count <= FEW_MULTIPLICATIONS or count == math.inf:
        return count < math.inf
    if isinstance(M, np.ndarray):
        return gram.n <= min(LOW_RANK * len(M), LARGEST_FORMED_ORDER)
    return bool(count <= SHORT_ROWS * M.nnz)


def _stacked(grams: list[Gram]) -> list[Gram]:
    """Fewer terms with the same sum, so that a product does not cost a call for each.

    If just one has a y, it stays apart, since a Solver may replace that.
    """
    if len(grams) <= SEPARATE_SQUARES:
        return grams
    simple = [g for g in grams if isinstance(g.M, ExplicitMap) and (not g.W or g.W.is_diagonal)]
    if (targets := sum(g.y is not None for g in grams)) == 1:
        simple = [g for g in simple if g.y is None]
    if len(simple) <= SEPARATE_SQUARES:
        return grams
    blocks = [g.M.source for g in simple]
    M: Any
    if any(map(sp.issparse, blocks)):
        M = sp.vstack([sp.csr_array(block) for block in blocks], format="csr")
    else:
        M = np.vstack(blocks)
    y = np.concatenate([np.zeros(g.M.rows) if g.y is None else g.y for g in simple])
    weights = [np.full(g.M.rows, g.factor) * (g.W.diagonal_entries() if g.W else 1) for g in simple]
    W, used = from_diagonal(np.concatenate(weights)), set(simple)
    stacked = Gram(ExplicitMap(M), y if targets > 1 else None, W)
    return [stacked, *(g for g in grams if g not in used)]


def _total(matrices: Sequence[Matrix]) -> Matrix:
    half = len(matrices) // 2
    return MatrixSum(_total(matrices[:half]), _total(matrices[half:])) if half else matrices[0]


def _sum(explicit: Sequence[Matrix], others: Sequence[Matrix], size: int) -> Matrix:
    if not others:
        return written_out(explicit) if explicit else from_diagonal(np.zeros(size))
    return _total([written_out(explicit), *others] if explicit else others)


def form_of(matrices: Sequence[Matrix], grams: Sequence[Gram], b: Array | None, c: float) -> Form:
    """x'Ax + 2b'x + c for the sum A of the matrices, plus the squares. One gives the size."""
    size = len(b) if b is not None else (matrices or grams)[0].n
    explicit = [A for A in matrices if isinstance(A, Explicit)]
    operators = [A for A in matrices if not isinstance(A, Explicit)]
    is_convex = all(A.lowest >= 0 for A in (*matrices, *grams))
    least = c if is_convex and b is None else -math.inf
    if not grams:
        return Form(_sum(explicit, operators, size), b, c, least)

    rest = None
    if matrices or b is not None or c:
        rest = Form(_sum(explicit, operators, size), b, c)
    squares = _stacked(list(grams))
    formed: list[Gram] = []
    unformed: list[Gram] = []
    for gram in squares:
        (formed if _is_worth_forming(gram) else unformed).append(gram)
    A = _sum([*explicit, *formed], [*operators, *unformed], size)
    return checked_form(A, tuple(squares), rest, least)


def checked_form(A: Matrix, squares: tuple[Gram, ...], rest: Form | None, least: float) -> Form:
    """`summed_form`, unless its b or c overflows."""
    form = summed_form(A, squares, rest, least)
    if not has_finite_vectors(form):
        require_finite(form.b, "M'y")
        as_finite(form.c, "|y|^2")
    return form


def plain_part(form: Form) -> Form | None:
    """What is not in its squares; None if there is nothing else."""
    return form.rest if form.squares else form


@functools.lru_cache(SHARED_COUNT)
def _ball(weight: float, size: int) -> Form:
    return form_of([from_diagonal(np.full(size, weight))], [], None, 0.0)


def assemble(definition: Definition, n: int) -> Form:
    """For a problem in n variables, which are complex if the definition is."""
    size = n * (1 + definition.is_complex)
    if len(definition.terms) == 1 and definition.b is None and not definition.c:
        (only,) = definition.terms
        if isinstance(only, Identity) and size <= SHARED_ORDER:
            return _ball(only.weight, size)
        if isinstance(only, Squares) and (A := small_gram(only.matrix, FEW_MULTIPLICATIONS)):
            return checked_form(A, (only.matrix,), None, 0.0 if A.lowest >= 0 else -math.inf)
    matrices: list[Matrix] = []
    grams = []
    for term in definition.terms:
        if isinstance(term, Identity):
            matrices.append(from_diagonal(np.full(size, term.weight)))
        elif isinstance(term, Squares):
            grams.append(term.matrix)
        else:
            matrices.append(term.matrix)
    b = None if definition.b is None else interleaved(definition.b, definition.is_complex)
    if not definition.terms and b is None:
        matrices.append(from_diagonal(np.zeros(size)))
    form = form_of(matrices, grams, b, definition.c)
    form.is_single = any(isinstance(term, Entries) and term.is_single for term in definition.terms)
    return form
