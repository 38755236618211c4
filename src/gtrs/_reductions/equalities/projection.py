"""Coordinates for a large problem: x = origin + P z, with P the projector along the plane.

P is orthogonal in the metric G = diag(units)^-2. Each function becomes q(origin + P z) plus
shift |z - Pz|_G^2, without which the two matrices would share a null space. The shifts are the
curvatures along one direction in the plane, with q0's a little higher: so leaving the plane
never pays. Whatever they are, the plane is among the z, and so a lower bound is a true one.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._reductions.equalities.plane import Plane
from gtrs._reductions.equalities.posed import (
    Curvature,
    residual_of,
    square_like,
    sum_of_terms,
    times_finely,
)
from gtrs._reductions.equalities.rows import DenseRows
from gtrs._reductions.equalities.selection import composed, principal, selected
from gtrs._reductions.equalities.twofold import DATA_ROUNDING, Twofold, exact, product
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._gate.gate import EPS
from gtrs_ext._matrix.forming import as_explicit
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.matrix import Explicit, Matrix
from gtrs_ext._matrix.matrix_sum import MatrixSum
from gtrs_ext._matrix.operators import PythonOperator
from gtrs_ext._matrix.projected import Projected

# Up to this many rows, projecting adds a term of low rank, which a factorisation can use.
LOW_RANK_ROWS = 64
MARGIN = 1 / 4  # A0's shift is raised by this share of the typical size of its eigenvalues
FAINT = 2.0**-36  # a term that is this much smaller in the plane than off it drowns in rounding
DROWNED, FEW = 2.0**-40, 0.1  # so does a row this far under the largest; a few such may be noise
VANISHING = 16 * EPS  # a product that is zero in the plane may keep this share of its terms
UNEVEN_UNITS = 2.0**10  # the spread from which the engine must work in the same ones
NO_DIRECTION = math.sqrt(EPS)  # a plane that holds less than this of a random vector is a point
SAME_METRIC = 16 * EPS  # the spread of a diagonal, in the metric, that is only rounding


class UnresolvedError(ArithmeticError):
    """In the plane's units, the projector's rounding would drown a term."""


def _has_entries(A: Matrix) -> bool:
    return all(
        isinstance(part, Explicit) or (isinstance(part, Gram) and isinstance(part.M, ExplicitMap))
        for part in A.parts()
    )


class PlaneProjection:
    """The coordinates z have an entry for each free variable."""

    def __init__(self, plane: Plane, first: Curvature, second: Curvature, centre: Array) -> None:
        """The origin is the point of the plane that is nearest to `centre`."""
        self.plane, self.rows, self.units = plane, plane.rows, plane.units
        self.size, self.origin = len(plane.free), plane.nearest(exact(centre))
        self.has_rows = not isinstance(self.rows, DenseRows) or len(self.rows.kept) > 0
        if not self.has_rows:
            self.curvatures = selected(first, plane.free), selected(second, plane.free)
            return
        random = np.random.default_rng(0).uniform(-1, 1, self.size)
        across = self.rows.normal(random)
        along = random - across
        along -= self.rows.normal(along)
        self.sparse_normal = plane.sparse_normal()
        self.is_point = abs(along).max() <= NO_DIRECTION
        self.along, self.across = (self.units * v / (abs(v).max() or 1) for v in (along, across))
        first, second = self._without_zeros(first), self._without_zeros(second)
        if self._has_drowned_rows(first.A, random) or self._has_drowned_rows(second.A, random):
            raise UnresolvedError
        (shift0, size0), (shift1, _) = self._typical(first.A), self._typical(second.A)
        if self.is_point:
            shift0, shift1 = 1.0, 0.0
        elif self._is_metric(first.A) and not self._is_metric(second.A) and shift0 > 0:
            shift1 /= 2  # serves as the margin, and lets A0 stay as it is
        else:
            shift0 += MARGIN * size0
        self.curvatures = self._reduced(first, shift0), self._reduced(second, shift1)

    def _project(self, z: Array) -> Array:
        """P z."""
        return np.asarray(z - self.units * self.rows.normal(z / self.units))

    def _pull(self, g: Array) -> Array:
        """P'g."""
        return np.asarray(g - self.rows.normal(self.units * g) / self.units)

    def _is_faint(self, along: Array, across: Array, coarseness: float) -> bool:
        level = max(FAINT, VANISHING * max(coarseness, self.rows.coarseness))
        return self.is_point or bool(abs(along).max() <= level * abs(across).max())

    @cached_property
    def _fine_direction(self) -> Twofold:
        return self.plane.direction(self.plane.spread(self.along))

    def _require_zero(self, term: Matrix) -> None:
        """A faint term may cancel on the plane, or else its variables are tiny there."""
        if self.is_point:
            return
        if isinstance(term, Gram):
            image = residual_of(term, self._fine_direction, None)
            is_zero = abs(image.high).max() <= VANISHING * image.terms.max()
        else:
            image = times_finely(term, self._fine_direction)
            is_zero = not self._slope(image, VANISHING).any()
        if not is_zero:
            raise UnresolvedError

    def _without_zeros(self, posed: Curvature) -> Curvature:
        """On the free variables, with exact zeros for terms that would be only noise."""
        curvature = selected(posed, self.plane.free)
        plain, squares, has_changed = curvature.plain, [], False
        parts = None if plain is None else plain.parts()
        if plain is not None and posed.plain is not None and not plain.lowest == plain.highest == 0:
            image = plain.times(self.along)
            across = self.units * np.maximum(abs(image), abs(plain.times(self.across)))
            if self._is_faint(self.units * self._pull(image), across, plain.coarseness):
                self._require_zero(posed.plain)
                parts, has_changed = [], True
        for gram, whole in zip(curvature.squares, posed.squares, strict=True):
            M = gram.M.source
            if self._is_faint(M @ self.along, M @ self.across, gram.coarseness):
                self._require_zero(whole)
                gram, has_changed = square_like(gram, ExplicitMap(sp.csr_array(M.shape))), True
            squares.append(gram)
        return sum_of_terms(parts, squares, self.size) if has_changed else curvature

    def _has_drowned_rows(self, A: Matrix, random: Array) -> bool:
        """Whether an operator, which gives no units, has many rows that projecting would drown."""
        if self.is_point or A.diagonal_entries() is not None:
            return False
        rows = abs(self.units * A.times(self.units * random))
        return bool(rows.any() and np.quantile(rows[rows > 0], FEW) < DROWNED * rows.max())

    def _typical(self, A: Matrix) -> tuple[float, float]:
        """A Rayleigh quotient in the plane, and the size of the eigenvalues there."""
        if self.is_point or A.lowest == A.highest == 0:
            return 0.0, 0.0
        s, image = self.along / self.units, self.units * self._pull(A.times(self.along))
        quotient, largest = float(s @ image / (s @ s)), float(abs(image).max()) or 1.0
        if A.lowest >= 0 > quotient or A.highest <= 0 < quotient:
            quotient = 0.0
        return quotient, largest * float(np.linalg.norm(image / largest) / np.linalg.norm(s))

    def _is_metric(self, A: Matrix) -> bool:
        """Whether A is a multiple of G."""
        if not (A.is_diagonal and isinstance(A, Explicit)):
            return False
        scaled = A.arrays()[0] * self.units**2
        return bool(np.ptp(scaled) <= SAME_METRIC * abs(scaled).max())

    def _reduced(self, curvature: Curvature, shift: float) -> Curvature:
        A, plain = curvature.A, curvature.plain
        if self._is_metric(A) and math.isclose(shift, self._typical(A)[0]):
            return Curvature(A, A, ())
        whole = self._projected(A, shift)
        if not curvature.squares:
            return Curvature(whole, whole, ())
        squares = [
            square_like(gram, composed(gram.M, self.size, self._project, self._pull))
            for gram in curvature.squares
        ]
        if plain is not None and not plain.lowest == plain.highest == 0:
            plain = self._projected(plain, 0.0)
        return Curvature(whole, plain, (*squares, self._distance().scaled(shift)))

    def _distance(self) -> Gram:
        """|z - Pz|_G^2."""
        if isinstance(self.rows, DenseRows):
            return Gram(ExplicitMap(self.rows.Q / self.units))
        identity, normal = ExplicitMap(sp.eye_array(self.size, format="csr")), self.rows.normal
        units = self.units
        return Gram(
            composed(identity, self.size, lambda z: normal(z / units), lambda u: normal(u) / units)
        )

    def _projected(self, A: Matrix, shift: float) -> Matrix:
        """P'AP + shift (I - P)'G(I - P)."""
        rows, units = self.rows, self.units

        def times(z: Array) -> Array:
            across = rows.normal(z / units)
            image = units * A.times(z - units * across)
            return np.asarray((image - rows.normal(image) + shift * across) / units)

        total: Matrix
        entries: Any = A.to_scipy() if isinstance(A, Explicit) else None
        if self.sparse_normal is not None and is_sparse(entries):
            down, up = sp.diags_array(1 / units), sp.diags_array(units)
            P = sp.eye_array(self.size) - up @ self.sparse_normal @ down
            total = as_explicit(P.T @ entries @ P + shift * (down @ self.sparse_normal @ down))
        elif isinstance(rows, DenseRows) and len(rows.Q) <= LOW_RANK_ROWS and _has_entries(A):
            total = MatrixSum(A, self._update(A, rows.Q, shift))
        else:
            total = PythonOperator(self.size, times, "A", like=A)
        # In the metric, the eigenvalues are the shift and some that lie between A's.
        ends = float(units.min()) ** 2, float(units.max()) ** 2
        lowest = min(shift, *(A.lowest * end for end in ends))
        highest = max(shift, *(A.highest * end for end in ends))
        lowest, highest = min(lowest / end for end in ends), max(highest / end for end in ends)
        return Projected(total, self._diagonal(A, shift), lowest, highest, rows.coarseness)

    def _diagonal(self, A: Matrix, shift: float) -> Array | None:
        """A stand-in for that of the projected A, from which an engine takes its units."""
        diagonal = A.diagonal_entries()
        if self.units.max() < UNEVEN_UNITS * self.units.min():
            return diagonal
        mixed = max(abs(shift), self._typical(A)[1]) / self.units**2  # in, from the other entries
        return np.asarray(mixed if diagonal is None else np.maximum(abs(diagonal), mixed))

    def _update(self, A: Matrix, Q: Array, shift: float) -> Gram:
        """What `_projected` adds to A, as V'Y + Y'V. The projector is I - U'V."""
        U, V, rank = Q * self.units, Q / self.units, len(Q)
        AU = np.array([A.times(row) for row in U])
        Y = (U @ AU.T + shift * np.eye(rank)) @ V / 2 - AU
        size = math.ldexp(1, math.frexp(abs(Y * self.units).max() / abs(Q).max())[1])
        swap = as_explicit(np.roll(np.eye(2 * rank), rank, axis=0))
        return Gram(ExplicitMap(np.vstack([V, Y / size])), None, swap).scaled(size)

    def _slope(self, slope: Twofold, level: float) -> Array:
        """P' slope; or zero, if along that vector it is under this share of its terms."""
        free, terms = self.plane.free, self.units * slope.terms[self.plane.free]
        pulled = self._pull(slope.high[free])
        if abs(self.units * pulled).max() < abs(self.units * slope.high[free]).max() / 2:
            # Most of the slope is normal to the plane, and its rounding would hide the rest.
            E, w = self.plane.E.source.T, self.plane.multipliers(slope.high)
            transposed = ExplicitMap(E.tocsr()) if is_sparse(E) else E
            slope = product(transposed, exact(-w), slope)
            pulled, terms = self._pull(slope.high[free]), self.units * slope.terms[free]
        size = float(abs(self.units * pulled).max())
        if self.is_point or size == 0:
            return np.zeros(self.size)
        if not size <= level * terms.max():
            return pulled
        along = abs(self.units * pulled) / size
        is_rounding = size * (along @ along) <= level * (terms @ along)
        is_noise = size <= self.plane.resolution * terms.max()
        return np.zeros(self.size) if is_rounding or is_noise else pulled

    def slope(self, slope: Twofold, is_flat: Array | bool) -> Array:
        """P' slope. If `is_flat`, it is zero where the data's rounding could account for it all."""
        if not self.has_rows:
            return slope.at(self.plane.free).flushed(DATA_ROUNDING * is_flat).high
        return self._slope(slope, DATA_ROUNDING * bool(np.all(is_flat)))

    def point(self, origin: Twofold, z: Array) -> Twofold:
        return self.plane.nearest(origin.plus(exact(self.plane.spread(z))))

    def direction(self, z: Array) -> Array:
        return self.plane.spread(self._project(self._project(z)))

    def coordinates(self, step: Array) -> Array:
        """The coordinates of the part of a step that lies in the plane."""
        return self._project(step[self.plane.free])

    def preconditioner(self, K: Matrix) -> Matrix:
        """P K P', plus a typical multiple of the metric's inverse across the plane."""
        K = principal(K, self.plane.free)
        if K.is_diagonal or not self.has_rows:
            return K
        normal, units = self.rows.normal, self.units
        slope = self.along / units**2
        typical = float(slope @ K.times(slope) / (slope @ self.along or 1)) or 1.0

        def times(g: Array) -> Array:
            across = normal(units * g)
            image = K.times(g - across / units) / units
            return np.asarray(units * (image - normal(image) + typical * across))

        return PythonOperator(self.size, times, "preconditioner", K.coarseness)
