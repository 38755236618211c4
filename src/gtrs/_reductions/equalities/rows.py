"""Factorisations of the rows of E, which may be redundant: a dense one and a sparse one.

Both work in the scaled variables s = x / units, in which they project orthogonally.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from gtrs._reductions.equalities.normal_factor import factor_of
from gtrs._reductions.equalities.twofold import exact, product
from gtrs._validation.memory import require_memory
from gtrs._validation.numbers import Array
from gtrs_ext._factor.superlu import factorised
from gtrs_ext._gate.gate import CANCELLED, EPS, ROUNDING
from gtrs_ext._linalg.dense_products import times

# A row of length 1 is redundant within this many eps of the others' span, or sqrt(n) if more.
REDUNDANT = 16
# Under this distance, rounding would tilt the computed span by more than the data's own errors.
WELL_SEPARATED = 1 / 16
BARELY_SEPARATED = 2.0**-44  # and under this one, refinement would converge slowly
# This share of the largest entry is added to a row's terms, to cover what elimination flushes to 0.
LEAST_TERMS = 2.0**-40
LARGEST_EXPONENT = 100  # a variable's unit is at most 2 to this power
LEAST_DIVISOR = 1e-300  # whose reciprocal is safely finite
DENSE_COPIES = 5  # factorising E holds this many copies of it at the peak
NOISE_LEVELS = (2.0**-48, 2.0**-36, 2.0**-24)  # weights under each times the largest are tried as 0

# Added to the diagonal of EE', to pass redundant rows. It is over the rounding of a pivot.
RIDGE = 2.0**-44
# In [a I, E'; E, -RIDGE I] the ridge is a times smaller, so that it hides far fewer rows.
AUGMENTED_WEIGHT = 2.0**-30
MOST_PASSES = 4  # the limit on passes of refinement in a projection
SETTLED = 4 * EPS  # the residual of a projection, relative to its terms, that ends them
LONG_COLUMNS = 64  # the multiplications in EE' for each entry of E, from which it is not formed
BYTES_PER_ENTRY = 200  # per nonzero of E, for its copies and a factor that fills moderately


def _inverse_transposed(R: Array) -> Array:
    return np.asarray(la.solve_triangular(R, np.eye(len(R)), trans="T", check_finite=False))


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > LEAST_DIVISOR, sizes, 1.0)


def over_rows(operation: np.ufunc, entries: Array, indptr: Any) -> Array:
    """The sum or maximum of the entries in each row of a CSR array; 0 for an empty one."""
    result, used = np.zeros(len(indptr) - 1), np.flatnonzero(np.diff(indptr))
    result[used] = operation.reduceat(entries, indptr[used])
    return result


def _dependence(E: Any, w: Array) -> Array | None:
    """w without its noise, if E'w = 0 in every column; else None.

    Rows such as x[k + 1] = 2 x[k] have a w with a tiny E'w too, but in one column nothing cancels.
    """
    for noise in NOISE_LEVELS:
        w = np.where(abs(w) > noise * abs(w).max(), w, 0.0)
        if (abs(E.T @ w) <= CANCELLED * (abs(E).T @ abs(w))).all():
            return w
    return None


class DenseRows:
    """Q = T E[kept] diag(units) has orthonormal rows that span those of E diag(units)."""

    is_accurate, coarseness, leak = True, 1.0, 0.0

    def __init__(self, E: Array, units: Array) -> None:
        require_memory(DENSE_COPIES * 8 * E.size, f"A_eq, as a dense matrix of shape {E.shape},")
        self.E, self.units, F = E, units, E * units
        scale = _reciprocal(abs(F).max(axis=1, initial=0))
        F *= scale[:, None]
        lengths = _reciprocal(np.linalg.norm(F, axis=1))
        F *= lengths[:, None]
        self.scale = scale * lengths  # gives each row of E diag(units) a length of 1
        R, order = np.zeros((0, len(E))), np.arange(len(E))
        if F.size:
            _, R, order = la.qr(F.T, mode="raw", pivoting=True, check_finite=False)
        distances = abs(R.diagonal())
        least = EPS * max(REDUNDANT, math.sqrt(len(units)))
        rank = int((distances > least).sum())
        while (independent := self._orthonormalise(F, R, order, rank, least)) < rank:
            rank = independent

    def _orthonormalise(self, F: Array, R: Array, order: Array, rank: int, least: float) -> int:
        """Keep the first `rank` pivot rows. Returns how many of them prove to be independent.

        The rounding of a QR factorisation grows with the number of rows that a dependence ties
        together. So a small distance is measured again, in twice the precision.
        """
        distances = abs(R.diagonal()[:rank])
        self.kept, self.dropped = order[:rank], order[rank:]
        self.separation = float(distances.min(initial=1))
        T = _inverse_transposed(R[:rank, :rank]) if rank else np.zeros((0, 0))
        self.mixtures = abs(R[:rank, rank:].T @ T)  # each dropped row's weights on the kept ones
        self.T = T * self.scale[self.kept]
        if self.separation >= WELL_SEPARATED:
            # By SciPy's BLAS, as the QR was: NumPy's would leave a second set of threads spinning.
            self.Q = la.blas.dgemm(1.0, F[self.kept].T, T.T).T if rank else F[:0]
            return rank
        nearly_orthonormal = product(self.T, exact(self.E[self.kept])).high * self.units
        second = la.qr(nearly_orthonormal.T, mode="raw", check_finite=False)[1]
        # The last bits of the data move a row by as much as those of all that it is a mixture of.
        blur = EPS * np.linalg.norm(T, axis=1) * distances
        is_dependent = ~(distances * abs(second.diagonal()) > np.maximum(least, blur))
        if is_dependent.any():
            return int(is_dependent.argmax())
        T = _inverse_transposed(second)
        self.Q, self.T = T @ nearly_orthonormal, T @ self.T
        return rank

    def normal(self, s: Array) -> Array:
        """The part of s that lies in the span of the rows."""
        return times(self.Q, times(self.Q, s), transposed=True) if self.Q.size else 0 * s

    def remove_normal(self, s: Array) -> None:
        """Remove the normal part of s in place. This one pass leaves the share `leak` of it."""
        s -= self.normal(s)

    def shortest(self, residual: Array) -> Array:
        """The shortest s for which E diag(units) s is the residual."""
        return np.asarray((self.T @ residual[self.kept]) @ self.Q)

    def coefficients(self, s: Array) -> Array:
        """The coefficients of the rows of E diag(units) in `normal(s)`."""
        result = np.zeros(len(self.E))
        result[self.kept] = (self.Q @ s) @ self.T
        return result

    def allowed(self, terms: Array, size: float) -> Array:
        """The residual that rounding may leave in each row, where s has entries of this size."""
        scaled = self.scale * terms + LEAST_TERMS * size / self.separation
        scaled[self.dropped] += self.mixtures @ scaled[self.kept]
        return np.asarray(ROUNDING * scaled / self.scale)

    def contradiction(self, residual: Array, allowed: Array) -> Array | None:
        """A w with E'w = 0 that shows, from the nearest point, that no residual is allowed."""
        is_missed = abs(residual) > allowed
        if is_missed[self.kept].any():
            return None
        row = np.argmax(self.scale * abs(residual) * is_missed)
        w = -self.coefficients(self.E[row] * self.units)
        w[row] = 1
        found = _dependence(self.scale[:, None] * self.E, w / self.scale)
        return None if found is None else found * self.scale


class SparseRows:
    """From a sparse factor with a small ridge, whose effect refinement removes.

    Rows that are more nearly dependent than the ridge count as redundant. That enlarges the
    plane, so a lower bound stays true, and the residual at the answer shows whether it mattered.
    """

    separation = math.sqrt(RIDGE)

    def __init__(self, E: Any, units: Array, seconds: float = math.inf) -> None:
        require_memory(BYTES_PER_ENTRY * E.nnz, f"A_eq, with {E.nnz} nonzeros,")
        counts, entries = np.diff(E.indptr), E.data * units[E.indices]
        scale = _reciprocal(over_rows(np.maximum, abs(entries), E.indptr))
        entries *= np.repeat(scale, counts)
        lengths = _reciprocal(np.sqrt(over_rows(np.add, entries * entries, E.indptr)))
        entries *= np.repeat(lengths, counts)
        self.units, self.scale = units, scale * lengths
        self.F = sp.csr_array((entries, E.indices, E.indptr), E.shape)
        self.transposed = self.F.T.tocsr()
        for is_augmented in (True,) if has_long_columns(self.F) else (False, True):
            self.is_augmented = is_augmented
            self._factorise(seconds)
            self._calibrate()
            if self.is_accurate:
                break

    def _factorise(self, seconds: float) -> None:
        F, (m, n) = self.F, self.F.shape
        ridge = RIDGE * sp.eye_array(m, format="csr")
        factor: Any
        if self.is_augmented:
            blocks: Any = [[AUGMENTED_WEIGHT * sp.eye_array(n), self.transposed], [F, -ridge]]
            factor = factorised(sp.block_array(blocks, format="csc"), "COLAMD")
        else:
            factor = factor_of(F @ self.transposed + ridge, seconds)
        assert factor is not None  # the ridge is over the rounding of a pivot
        self.factor = factor

    def _calibrate(self) -> None:
        """Find the passes that a projection needs, and its noise, on a random vector."""
        s = np.random.default_rng(0).uniform(-1, 1, len(self.units))
        settled = SETTLED * over_rows(np.add, abs(self.F.data), self.F.indptr)
        self.passes, self.is_accurate, step = 0, False, self._solve(self.F @ s)[0]
        while self.passes < MOST_PASSES and not self.is_accurate:
            s, self.passes = s - step, self.passes + 1
            self.is_accurate = bool((abs(residual := self.F @ s) <= settled).all())
            step = self._solve(residual)[0]
            if self.passes == 1:  # s has a part of about 1 along the direction that leaks most
                self.leak = float(np.linalg.norm(step))
        self.coarseness = max(1.0, float(abs(step).max()) / (REDUNDANT * EPS))

    def _solve(self, residual: Array) -> tuple[Array, Array]:
        """(F'w, w) for w = (FF')^-1 residual, with the ridge."""
        if not self.is_augmented:
            w = self.factor.solve(residual)
            return self.transposed @ w, w
        n = len(self.units)
        both = self.factor.solve(np.concatenate([np.zeros(n), residual]))
        return both[:n], -both[n:] / AUGMENTED_WEIGHT

    def _project(self, s: Array) -> tuple[Array, Array]:
        normal, w = self._solve(self.F @ s)
        for _ in range(self.passes - 1):
            step, more = self._solve(self.F @ (s - normal))
            normal, w = normal + step, w + more
        return normal, w

    def normal(self, s: Array) -> Array:
        return self._project(s)[0]

    def remove_normal(self, s: Array) -> None:
        s -= self._solve(self.F @ s)[0]

    def shortest(self, residual: Array) -> Array:
        return self._solve(self.scale * residual)[0]

    def coefficients(self, s: Array) -> Array:
        return np.asarray(self.scale * self._project(s)[1])

    def allowed(self, terms: Array, size: float) -> Array:
        """Least squares spreads the rounding of one row over all that depend on it."""
        return np.asarray(ROUNDING * max((self.scale * terms).max(), EPS * size) / self.scale)

    def contradiction(self, residual: Array, allowed: Array) -> Array | None:
        """Inverse iteration finds a w with F'w = 0. If w'residual is not 0, that is the proof."""
        w = self.scale * residual
        for _ in range(MOST_PASSES):
            w = self._solve(w / abs(w).max())[1]
        is_null = abs(self.transposed @ w).max() <= ROUNDING * (abs(self.transposed) @ abs(w)).max()
        if not is_null or (found := _dependence(self.F, w)) is None:
            return None
        found = found * self.scale
        return found if abs(found @ residual) > abs(found) @ allowed / 2 else None


def has_long_columns(E: Any) -> bool:
    """Whether EE' would be much denser than a CSR array E."""
    return bool((np.bincount(E.indices).astype(float) ** 2).sum() > LONG_COLUMNS * E.nnz)


def dense_rows(E: Array, units: Array) -> DenseRows:
    """Factorise in these units, unless barely separated rows differ in E's small columns."""
    rows = DenseRows(E, units)
    if len(rows.kept) == min(E.shape) and rows.separation > BARELY_SEPARATED:
        return rows
    even = np.ldexp(1.0, -np.frexp(abs(E).max(axis=0))[1].clip(-LARGEST_EXPONENT, 0))
    if np.ptp(even / units) == 0:
        return rows
    other = DenseRows(E, even)
    ours, theirs = ((len(r.kept), r.separation > BARELY_SEPARATED) for r in (rows, other))
    return other if theirs > ours else rows
