"""Functions that are a multiple of |x|^2, sums of squares with few rows, and a linear term."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gtrs._model.assembly import form_of, plain_part
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import ROUNDING
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.maps import ExplicitMap


def _is_identity(M: Any) -> bool:
    n = M.shape[1]
    if isinstance(M, np.ndarray) or not M.shape[0] == M.nnz == n:
        return False
    return bool((M.diagonal() == 1).all())


class Along(NamedTuple):
    """q((1 + s) x) = value + 2 slope s + curvature s^2."""

    value: float
    slope: float
    curvature: float
    terms: float  # at most those of the promise
    allowance: float  # likewise, for the squares without a weight


class LowRank(NamedTuple):
    """identity |x|^2 + 2b'x + c, plus `squares`, plus `distances` of the form w |x - y|^2."""

    identity: float
    squares: list[Gram]
    distances: list[Gram]
    b: Array | None
    c: float

    @staticmethod
    def of(form: Form) -> LowRank | None:
        """None if the function has some other term."""
        rest = plain_part(form)
        low_rank = LowRank(0.0, [], [], None, 0.0)
        if rest is not None:
            if not (rest.A.is_diagonal and rest.A.lowest == rest.A.highest):
                return None
            low_rank = LowRank(rest.A.lowest, [], [], rest.b if rest.b.any() else None, rest.c)
        for gram in form.squares:
            if not isinstance(gram.M, ExplicitMap) or gram.coarseness > 1:
                return None
            is_distance = gram.W is None and _is_identity(gram.M.source)
            (low_rank.distances if is_distance else low_rank.squares).append(gram)
        return low_rank

    def outer_curvature(self) -> float:
        """The curvature along any direction that is orthogonal to the rows."""
        return self.identity + sum(gram.factor for gram in self.distances)

    def blocks(self) -> list[Any]:
        """The rows through which it depends on x, apart from |x|^2."""
        vectors = [gram.y for gram in self.distances] + [self.b]
        return [gram.M.source for gram in self.squares] + [
            v[None] for v in vectors if v is not None
        ]

    def reduced(self, blocks: Iterator[Array], size: int) -> Form:
        """In the coordinates of an orthonormal basis, in which its `blocks` come next."""
        grams = [Gram(ExplicitMap(next(blocks)), g.y, g.W).scaled(g.factor) for g in self.squares]
        for gram in self.distances:
            centre = None if gram.y is None else next(blocks)[0]
            grams.append(Gram(ExplicitMap(np.eye(size)), centre).scaled(gram.factor))
        b = None if self.b is None else next(blocks)[0]
        matrices = [from_diagonal(np.full(size, self.identity))] * bool(self.identity or not grams)
        return form_of(matrices, grams, b, self.c)

    def along(self, x: Array, length_square: float, images: Iterator[Array]) -> Along:
        """From x, x'x, and the products of its `blocks` with x, which come next."""
        curvature = slope = self.identity * length_square
        value, terms = curvature + self.c, abs(curvature) + abs(self.c)
        allowance = 0.0
        pairs = [(gram, next(images)) for gram in self.squares]
        for gram in self.distances:
            pairs.append((gram, x))
            if gram.y is not None:
                next(images)
        for gram, image in pairs:
            rho = image if gram.y is None else image - gram.y
            weighted, bent = (v if gram.W is None else gram.W.times(v) for v in (rho, image))
            square, lean = (gram.factor * float(weighted @ v) for v in (rho, image))
            value, slope = value + square, slope + lean
            curvature += gram.factor * float(bent @ image)
            terms += max(abs(square), abs(lean))
            if gram.W is None and gram.y is not None:
                error = (
                    ROUNDING * abs(gram.factor) ** 0.5 * np.linalg.norm(abs(image) + abs(gram.y))
                )
                allowance += float(error * (abs(square) ** 0.5 + error))
        linear = 0.0 if self.b is None else float(next(images)[0])
        return Along(
            value + 2 * linear, slope + linear, curvature, terms + 2 * abs(linear), allowance
        )
