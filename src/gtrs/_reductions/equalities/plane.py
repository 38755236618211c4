"""The plane Ex = e: its fixed variables, and a factorisation of the other rows on the free ones."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gtrs._reductions.equalities.normal_factor import require_time
from gtrs._reductions.equalities.rows import (
    LARGEST_EXPONENT,
    DenseRows,
    SparseRows,
    dense_rows,
    over_rows,
)
from gtrs._reductions.equalities.twofold import TWOFOLD_ROUNDING, Twofold, exact, product
from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import EPS, ROUNDING
from gtrs_ext._matrix.maps import ExplicitMap

FEW_ROWS = 16  # up to this many, sparse rows are factorised as dense ones
CHEAP_FACTORISATION = 2**26  # and so they are up to this value of rows^2 * columns
SMALL_GROUP = 8  # variables that rows may tie together, for a projected matrix to stay sparse
UNEVEN_COLUMNS = 2.0**10  # the spread of their sizes from which other units are worth a try
MOST_REFINEMENTS = 40  # each gains at least a bit, and usually fifty
ROUNDED_REFINEMENTS = 4  # for a result in working precision
# A residual under this share of its row's size may come from rounding in b_eq = A_eq @ x.
DOUBTFUL_RESIDUAL = 2.0**-26


def _with_even_rows(E: Any) -> tuple[Any, Array]:
    """A copy whose rows have a largest entry near 1, and the exponents that were added for that."""
    if isinstance(E, np.ndarray):
        exponents = -np.frexp(abs(E).max(axis=1))[1]
        return np.ldexp(E, exponents[:, None], order="C"), exponents
    exponents = -np.frexp(over_rows(np.maximum, abs(E.data), E.indptr))[1]
    data = np.ldexp(E.data, np.repeat(exponents, np.diff(E.indptr)))
    return sp.csr_array((data, E.indices, E.indptr), shape=E.shape), exponents


def _fixing_rows(E: Any) -> tuple[Array, Array, Array]:
    """Rows with a single entry, one for each variable that has any: (rows, variables, entries)."""
    is_dense = isinstance(E, np.ndarray)
    rows = np.flatnonzero((np.count_nonzero(E, axis=1) if is_dense else np.diff(E.indptr)) == 1)
    columns = abs(E[rows]).argmax(axis=1) if is_dense else E.indices[E.indptr[rows]]
    fixed, first = np.unique(columns, return_index=True)
    rows = rows[first]
    return rows, fixed, E[rows, fixed] if is_dense else E.data[E.indptr[rows]]


def _complement(indices: Array, size: int) -> Array:
    return np.delete(np.arange(size), indices)


class Plane:
    """`units_for(free)` gives the units of the free variables, in which lengths are measured."""

    def __init__(
        self,
        equalities: Equalities,
        units_for: Callable[[Array], Array],
        is_dense: bool,
        seconds: float = math.inf,
    ) -> None:
        """Unless `is_dense`, many sparse rows get a sparse factorisation.

        It raises TooSlowError in place of one that would take much more than these seconds.
        """
        E, self.exponents = _with_even_rows(equalities.A)
        self.E, self.e = ExplicitMap(E), np.ldexp(equalities.b, self.exponents)
        self.fixing, self.fixed, self.pivots = _fixing_rows(E)
        self.n, self.others = E.shape[1], _complement(self.fixing, E.shape[0])
        self.free = _complement(self.fixed, self.n)
        E = E[self.others] if len(self.fixed) else E
        self.coupling = E[:, self.fixed]
        E = E[:, self.free] if len(self.fixed) else E
        self.on_free, (m, n) = E, E.shape
        self.rows: DenseRows | SparseRows
        if isinstance(E, np.ndarray):
            require_time(min(m, n) * m * n, seconds)
            self.rows = dense_rows(E, units_for(self.free))
        elif is_dense or m <= FEW_ROWS or m * m * n <= CHEAP_FACTORISATION:
            self.rows = dense_rows(E.toarray(), units_for(self.free))
        else:
            self.rows = SparseRows(E, units_for(self.free), seconds)
        self.units = self.rows.units

    def moved(self, e: Array) -> Plane:
        """The parallel plane with this right-hand side. It shares the factorisation."""
        twin = copy.copy(self)
        twin.e = np.ldexp(e, self.exponents)
        return twin

    def spread(self, on_free: Array) -> Array:
        """The vector with these free entries, and zeros for the fixed ones."""
        if not len(self.fixed):
            return on_free
        x = np.zeros(self.n)
        x[self.free] = on_free
        return x

    def residual(self, x: Twofold, homogeneous: bool = False) -> Twofold:
        return product(self.E, x, exact(-self.e * (not homogeneous)))

    def miss(self, x: Array) -> Array:
        """Ex - e, rounded once."""
        return self.residual(exact(x)).high

    def _shortest(self, residual: Array) -> Array:
        """The shortest step that changes Ex by this much."""
        fixed = residual[self.fixing] / self.pivots
        scaled = self.rows.shortest(residual[self.others] - self.coupling @ fixed)
        step = self.spread(self.units * scaled)
        step[self.fixed] = fixed
        return step

    def rounded_nearest(self, x: Array) -> tuple[Array, float]:
        """`nearest` in working precision, and about how far that is off the plane, in `units`."""
        off = length = 0.0
        for _ in range(ROUNDED_REFINEMENTS):
            if not (residual := self.miss(x)).any():
                return x, 0.0
            step = self._shortest(residual)
            x = x - step
            length, off = (float(np.linalg.norm(v[self.free] / self.units)) for v in (x, step))
            if (off := off * (self.rows.leak + EPS / self.rows.separation)) <= EPS * length:
                break
        return x, off + EPS * length

    def nearest(self, x: Twofold, homogeneous: bool = False) -> Twofold:
        """The nearest point of the plane, by iterative refinement; or direction, if homogeneous."""
        before = math.inf
        for _ in range(MOST_REFINEMENTS):
            residual = self.residual(x, homogeneous)
            if (abs(residual.high) <= EPS * EPS * residual.terms).all():
                break
            step = self._shortest(residual.high)
            x, size = x.plus(exact(-step)), float(abs(step).max())
            if not EPS * EPS * abs(x.high).max() < size < before / 2:
                break
            before = size
        return x._replace(terms=abs(x.high))

    @cached_property
    def _column_sizes(self) -> Array:
        """E's column sizes on the free variables, in `units` and with even rows; 1 if empty."""
        if 0 in self.on_free.shape:
            return np.ones(len(self.free))
        E = _with_even_rows(sp.csr_array(self.on_free) @ sp.diags_array(self.units))[0]
        sizes = abs(E).max(axis=0).toarray().ravel()
        return np.where(sizes > 0, sizes, 1.0)

    @property
    def resolution(self) -> float:
        """The share of a vector in the plane, in twice the precision, that is taken for noise.

        Beside a small column, the other variables of its rows are small in truth.
        """
        error = TWOFOLD_ROUNDING * self.rows.coarseness / self.rows.separation
        return error * float(self._column_sizes.min(initial=1))

    def direction(self, step: Array) -> Twofold:
        """The part of a step that lies in the plane, with its smallest entries right too."""
        d = self.nearest(exact(step), homogeneous=True)
        size = abs(step[self.free] / self.units).max()
        d = d._replace(terms=self.spread(self.units * size)).flushed(self.resolution)
        return d._replace(terms=abs(d.high))

    def even_units(self) -> Array | None:
        """Units that give the columns of E one size, if they are far from that in `units`."""
        if self._column_sizes.min(initial=1) * UNEVEN_COLUMNS > 1:
            return None
        exponents = np.frexp(self._column_sizes)[1].clip(-LARGEST_EXPONENT, 0)
        return np.asarray(np.ldexp(self.units, -exponents))

    def tangent(self, slope: Array) -> Array:
        """The direction of steepest ascent within the plane."""
        scaled = self.units * slope[self.free]
        for _ in range(2):  # the slope may be nearly normal to the plane
            scaled = scaled - self.rows.normal(scaled)
        return self.spread(self.units * scaled)

    def sparse_normal(self) -> Any:
        """`rows.normal` as a CSR array, if the rows tie variables only in small groups; else None.

        It then has a block for each group, and one product gives a column of every block.
        """
        E, n = self.on_free, len(self.free)
        if np.max((E != 0).sum(axis=1)) > SMALL_GROUP:
            return None
        pattern = sp.csr_array(E != 0).astype(float)
        groups = connected_components(pattern.T @ pattern, directed=False)[1]
        tied = np.unique(pattern.indices)
        tied = tied[np.argsort(groups[tied], kind="stable")]
        first = np.searchsorted(groups[tied], groups[tied])
        place, sizes = np.arange(len(tied)) - first, np.bincount(groups)[groups[tied]]
        if not 0 < sizes.max(initial=0) <= SMALL_GROUP:
            return None
        normal: Any = sp.csr_array((n, n))
        for column in range(sizes.max()):
            ones, rows = np.zeros(n), tied[sizes > column]
            ones[tied[place == column]] = 1
            where = rows, tied[first[sizes > column] + column]
            normal += sp.csr_array((self.rows.normal(ones)[rows], where), shape=(n, n))
        return normal

    def multipliers(self, slope: Array) -> Array:
        """The w for which E'w is nearest to the slope, for the scaled rows of E."""
        w = np.zeros(len(self.e))
        w[self.others] = self.rows.coefficients(self.units * slope[self.free])
        w[self.fixing] = (slope[self.fixed] - self.coupling.T @ w[self.others]) / self.pivots
        return w

    def _misses(self, x: Array) -> tuple[Array, Array]:
        """The residual of the rows that fix no variable, and what rounding allows them."""
        residual = self.residual(exact(x)).at(self.others)
        size = float(abs(x[self.free] / self.units).max(initial=0))
        return residual.high, self.rows.allowed(residual.terms, size)

    def holds(self, x: Array) -> bool:
        """Whether a point that `nearest` gave satisfies every row to within rounding."""
        residual, allowed = self._misses(x)
        return bool((abs(residual) <= allowed).all())

    def contradiction(self, x: Array, beyond_doubt: bool = False) -> Array | None:
        """Multipliers of the caller's rows that show them to contradict each other; or None.

        x is a point that `nearest` gave. Rows that a b_eq with rounding errors makes contradict may
        still hold at a longer x.
        """
        residual, allowed = self._misses(x)
        if beyond_doubt:
            allowed = DOUBTFUL_RESIDUAL * np.maximum(allowed / ROUNDING, 1)
        if (abs(residual) <= allowed).all():
            return None
        if (weights := self.rows.contradiction(residual, allowed)) is None:
            return None
        w = np.zeros(len(self.e))
        w[self.others] = weights
        w[self.fixing] = -(self.coupling.T @ weights) / self.pivots
        return np.asarray(np.ldexp(w * np.sign(weights @ residual), self.exponents))
