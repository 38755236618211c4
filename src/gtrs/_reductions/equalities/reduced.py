"""The problem in the coordinates of a plane, expanded about one origin."""

from __future__ import annotations

import math

import numpy as np

from gtrs._model.request import Prepared
from gtrs._reductions.equalities.elimination import Elimination
from gtrs._reductions.equalities.posed import Curvature, FineValue, evaluate, square_like
from gtrs._reductions.equalities.projection import PlaneProjection
from gtrs._reductions.equalities.twofold import DATA_ROUNDING, TWOFOLD_ROUNDING, Twofold
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import ROUNDING
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import LARGEST_ENTRY
from gtrs_ext._matrix.matrix import Explicit, Matrix

Coordinates = Elimination | PlaneProjection


def _flat_variables(A: Matrix) -> Array | bool:
    """The variables on which a slope would have no curvature to stop it."""
    if isinstance(A, Explicit):
        return np.asarray(abs(A.to_scipy()).sum(axis=1) == 0)
    return False


class Reduced:
    """A slope within the data's rounding is taken for zero, and so is not followed.

    If `is_refinement`, the origin is nearly the answer. There every slope is that small, and it
    is kept wherever curvature limits the step.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        posed: tuple[Form, Form],
        origin: Twofold,
        is_refinement: bool,
    ) -> None:
        self.coordinates, self.is_refinement = coordinates, is_refinement
        self.origin = origin._replace(terms=abs(origin.high))
        at0, self.at1 = (evaluate(form, origin) for form in posed)
        if not at0.rounding + self.at1.rounding < LARGEST_ENTRY * DATA_ROUNDING:
            raise OverflowError
        first, second = coordinates.curvatures
        # Where it can, q1's value at the origin moves to the bounds, and is rounded only once.
        self.is_shifted = not second.squares
        form0 = self._form(first, at0, posed[0].least, True)
        least = self.level(posed[1].least)
        form1 = self._form(second, self.at1, least, not self.is_shifted)
        self.forms, is_eliminated = (form0, form1), isinstance(coordinates, Elimination)
        self.problem = Prepared(form0, form1, hands_over=is_eliminated, is_reduced=True)
        self.is_projected = isinstance(coordinates, PlaneProjection) and coordinates.has_rows

    def rests_on_rounding(self, z: Array, gamma: float) -> bool:
        """Whether z is on a singular ellipsoid so thin that the rounding of A1 gives its shape."""
        form = self.forms[1]
        if not (isinstance(self.coordinates, Elimination) and 0 < abs(gamma) < math.inf):
            return False
        slope = form.A.times(z) + form.b
        terms = form.A.norm * (z @ z) + abs(form.b) @ abs(z)
        if form.squares or form.A.is_diagonal or slope @ slope > ROUNDING * terms * form.A.norm:
            return False
        A = math.copysign(1, gamma) * form.A.toarray()
        noise = len(A) * DATA_ROUNDING * abs(A.diagonal())
        return bool(np.linalg.eigvalsh(A - np.diag(noise))[0] <= 0)

    def level(self, bound: float) -> float:
        """A bound on the posed q1, as one on the reduced q1."""
        if not self.is_shifted or math.isinf(bound):
            return bound
        room = -self.at1.over(bound)
        return room if abs(room) > TWOFOLD_ROUNDING * self.at1.whole.value.terms[0] else 0.0

    def _form(self, curvature: Curvature, at: FineValue, least: float, has_value: bool) -> Form:
        is_flat = _flat_variables(curvature.A) if self.is_refinement else True
        if not curvature.squares:
            b, value = self.coordinates.slope(at.whole.slope, is_flat), at.whole.value
            c = float(value.flushed(TWOFOLD_ROUNDING).high[0]) if has_value else 0.0
            return Form(curvature.A, b, c, least)
        rest, b, squares = None, np.zeros(self.coordinates.size), list(curvature.squares)
        if at.plain is not None and curvature.plain is not None:
            b = self.coordinates.slope(at.plain.slope, is_flat)
            rest = Form(curvature.plain, b, float(at.plain.value.high[0]))
        for i, residual in enumerate(at.residuals):
            if (y := -residual.flushed(TWOFOLD_ROUNDING).high).any():
                squares[i] = square_like(squares[i], squares[i].M, y)
                b = b + squares[i].at(None)[1]
        return Form(curvature.A, b, at.value, least, tuple(squares), rest)
