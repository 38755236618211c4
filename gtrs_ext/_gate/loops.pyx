"""The gates of the two loops around the driver: linear inequalities, and cubic steps.

They differ from `Gate` only in what they read at a point. The rule is the same.
"""

import numpy as np
import scipy.sparse as sp

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan, sqrt
from libc.string cimport memcpy

from gtrs_ext._core.evidence cimport MINIMUM, Evidence, Reading
from gtrs_ext._core.tolerances cimport rounding_level
from gtrs_ext._gate.gate cimport Gate
from gtrs_ext._linalg.rows cimport multiply_magnitudes, multiply_precisely
from gtrs_ext._linalg.vectors cimport (
    abs_dot, array_of, entries, largest, new_array, serial, vector_entries,
)
from gtrs_ext._matrix.maps cimport ExplicitMap

# Multipliers cannot earn an allowance by being large, as those of dependent rows may be. They add
# at most this share of what q0 changes by, to first order, when x moves by its own size.
cdef double LARGEST_ALLOWANCE = 1e-11


cdef inline object doubles(v):
    return np.ascontiguousarray(v, float)


cdef inline double parabola(double slope, double curvature, double d) noexcept:
    """slope d + curvature d^2, also for an infinite d."""
    cdef double rate = slope + curvature * d if curvature else slope
    return rate * d if rate else 0.0


cdef double least_between(double slope, double curvature, double low, double high) noexcept:
    if isnan(slope) or isnan(curvature):
        return NAN
    if curvature > 0:
        return parabola(slope, curvature, min(max(slope / (-2 * curvature), low), high))
    if curvature == -INFINITY:
        return 0.0 if low == 0 == high else -INFINITY
    return min(parabola(slope, curvature, low), parabola(slope, curvature, high))


def first_empty_interval(low, high, double size):
    """The first i for which no number of at most this size lies from low[i] to high[i]; or None."""
    cdef Py_ssize_t n = len(low), i
    cdef const double* lows = entries(low)
    cdef const double* highs = vector_entries(high, n)
    for i in range(n):
        if not (lows[i] <= highs[i] and lows[i] <= size and -size <= highs[i]):
            return i
    return None


cdef class Sides:
    """low <= (x, Cx) <= high. The n bounds and the m rows are numbered together, in that order.

    Every row has a finite upper end. A multiplier is positive at the upper end of its constraint.
    """

    cdef readonly Py_ssize_t m, n
    cdef readonly object C, low, high
    cdef ExplicitMap rows
    cdef object magnitudes  # |C|', once it is needed
    cdef const double* lows
    cdef const double* highs

    def __init__(self, C, low, high):
        """It takes the arrays over. C is an array or a checked CSR array."""
        self.C, self.low, self.high = doubles(C) if isinstance(C, np.ndarray) else C, low, high
        self.rows, (self.m, self.n) = ExplicitMap(self.C), C.shape
        self.lows = vector_entries(low, self.n + self.m)
        self.highs = vector_entries(high, self.n + self.m)

    def apply(self, x):
        """(x, Cx), which may be x itself."""
        if not self.m:
            return x
        x, values = doubles(x), new_array(self.n + self.m)
        memcpy(entries(values), vector_entries(x, self.n), self.n * sizeof(double))
        self.rows.forward(entries(x), entries(values) + self.n, 1)
        return values

    def adjoint(self, y):
        """What the multipliers add to the gradient, which may be y itself."""
        if not self.m:
            return y
        y, pull = doubles(y), new_array(self.n)
        self.rows.backward(vector_entries(y, self.n + self.m) + self.n, entries(pull), 1)
        pull += y[:self.n]
        return pull

    def adjoint_terms(self, y):
        """The size of the terms that `adjoint` adds up."""
        if not self.m:
            return abs(y)
        if self.magnitudes is None:
            self.magnitudes = abs(self.C).T
        return abs(y[:self.n]) + self.magnitudes @ abs(y[self.n:])

    def clip(self, x):
        """The nearest point of the box."""
        x = doubles(x)
        clipped = array_of(vector_entries(x, self.n), self.n)
        cdef double* z = entries(clipped)
        cdef Py_ssize_t i
        for i in range(self.n):
            z[i] = self.lows[i] if z[i] < self.lows[i] else (
                self.highs[i] if z[i] > self.highs[i] else z[i])
        return clipped

    def ends(self, y):
        """The end of each constraint that its multiplier belongs to, and 0 without one."""
        y = doubles(y)
        ends = array_of(vector_entries(y, self.n + self.m), self.n + self.m)
        cdef double* end = entries(ends)
        cdef Py_ssize_t i
        for i in range(self.n + self.m):
            end[i] = self.highs[i] if end[i] > 0 else self.lows[i] if end[i] < 0 else 0.0
        return ends

    def allowances(self, x):
        """What rounding can do to each constraint at x. It counts for a bound only in a gap."""
        x, sizes = doubles(x), new_array(self.n + self.m)
        cdef const double* point = vector_entries(x, self.n)
        cdef double* size = entries(sizes)
        cdef Py_ssize_t i
        multiply_magnitudes(&self.rows.layout, point, size + self.n)
        for i in range(self.n + self.m):
            size[i] = rounding_level(
                fabs(point[i]) if i < self.n else size[i] + fabs(self.highs[i]))
        return sizes

    cdef object precisely(self, x):
        """`apply`, with each entry rounded once."""
        x, values = doubles(x), new_array(self.n + self.m)
        memcpy(entries(values), vector_entries(x, self.n), self.n * sizeof(double))
        multiply_precisely(&self.rows.layout, entries(values), 0, NULL, entries(values) + self.n,
                           NULL)
        return values

    def contains(self, x):
        """Whether x meets its bounds exactly, and each row to within its allowance."""
        values, sizes = self.precisely(x), self.allowances(x)
        cdef const double* value = entries(values)
        cdef const double* size = entries(sizes)
        cdef double slack
        cdef Py_ssize_t i
        for i in range(self.n + self.m):
            slack = 0 if i < self.n else size[i]
            if not (value[i] - self.highs[i] <= slack and self.lows[i] - value[i] <= slack):
                return False
        return True

    def least_in_box(self, x, offset, slope, terms, list floors):
        """The least value of slope'd + d'Dd for x + offset + d in the box. `offset` may be None.

        The diagonal D is the sum of the floors, each a number or a vector, less its rounding. An
        entry of the slope that is within the rounding of its terms is taken as 0.
        """
        cdef Py_ssize_t n = self.n, i
        sums = np.zeros(2 * n)
        cdef double* curvature = entries(sums)
        cdef double* size = curvature + n
        cdef const double* diagonal
        cdef double entry = 0, total = 0, shift, rate
        for floor in floors:
            diagonal = vector_entries(floor, n) if isinstance(floor, np.ndarray) else NULL
            entry = 0 if diagonal else floor
            for i in range(n):
                entry = diagonal[i] if diagonal else entry
                curvature[i], size[i] = curvature[i] + entry, size[i] + fabs(entry)
        cdef const double* point = vector_entries(x, n)
        cdef const double* step = NULL if offset is None else vector_entries(offset, n)
        cdef const double* rates = vector_entries(slope, n)
        cdef const double* term = vector_entries(terms, n)
        for i in range(n):
            shift = step[i] if step else 0.0
            rate = 0.0 if fabs(rates[i]) <= rounding_level(term[i]) else rates[i]
            total += least_between(rate, curvature[i] - 4 * DBL_EPSILON * size[i],
                                   self.lows[i] - point[i] - shift,
                                   self.highs[i] - point[i] - shift)
        return total

    def cone(self):
        """The directions in which one can go on for ever."""
        low, high = [np.where(np.isfinite(end), 0.0, end) for end in (self.low, self.high)]
        return type(self)(self.C, low, high)


@cython.final
cdef class InequalityGate(Gate):
    """The gate on a polyhedron. The evidence's `eq_multipliers` are y, those of its sides.

    A lower bound is one for the objective q0 + y'((x, Cx) - ends), so the gap is held to the
    allowance of that function.
    """

    cdef Sides sides

    def __init__(self, q0, q1, *, Sides sides not None):
        self.sides, self.E = sides, sides.rows  # Gate reads rows only if it has an E

    def lagrangian_allowance(self, at0, y):
        """That of q0, and that of each constraint times its multiplier."""
        cdef Py_ssize_t n = self.sides.n, i
        allowances = self.sides.allowances(at0.x)
        cdef double added = abs_dot(serial(len(allowances)), vector_entries(y, len(allowances)),
                                    entries(allowances))
        if not added > 0:
            return at0.allowance
        x, half = at0.x, at0.gradient
        cdef const double* gradient = entries(half)
        cdef double change = 0
        for i in range(n):
            change += 2 * fabs(gradient[i])
        change *= largest(entries(x), n)
        cdef double coarseness = max(self.q0.A.coarseness, self.q1.A.coarseness)
        return at0.allowance + min(added, LARGEST_ALLOWANCE * coarseness * change)

    def pull(self, y):
        return self.sides.adjoint(y), self.sides.adjoint_terms(y)

    def plane(self):
        """The constraints that have a multiplier, or that keep x from the origin."""
        sides, y = self.sides, self.control.evidence.eq_multipliers
        ends = np.where(y != 0, sides.ends(y), np.clip(0, sides.low, sides.high))
        rows = sp.vstack([sp.eye_array(sides.n), sp.csr_array(sides.C)], format="csr")
        return ExplicitMap(rows), ends

    cdef bint is_on_rows(self, x, bint homogeneous=False) except -1:
        return (self.sides.cone() if homogeneous else self.sides).contains(x)

    cdef bint is_even(self) except -1:
        return False

    cdef int read_point(self, Evidence evidence) except -1:
        """A multiplier of a constraint that x does not touch leaves the Lagrangian under q0."""
        cdef double slack
        at0 = self.read(evidence)
        y = evidence.eq_multipliers
        if evidence.findings.kind == MINIMUM:
            evidence.reading.allowance0 = self.lagrangian_allowance(at0, y)
            slack = y.dot(self.sides.ends(y) - self.sides.precisely(at0.x))
            if not slack <= 0:
                evidence.findings.doubt = INFINITY if isnan(slack) else slack
        return 0

    cdef int read_witness(self, Evidence evidence) except -1:
        """Unlike equalities, inequalities contradict each other only on one side."""
        self.E, self.e = self.plane()
        Gate.read_witness(self, evidence)
        if not 0 < evidence.reading.violation < INFINITY or not (
                evidence.findings.multiplier
                or evidence.eq_multipliers @ self.row_residuals(evidence.witness)[0] > 0):
            evidence.reading.violation = 0
        return 0


@cython.final
cdef class CubicGate(Gate):
    """The gate for q0 + (2/3) weight q1^(3/2), with a positive definite q1 and no bounds."""

    cdef double weight

    def __init__(self, q0, q1, *, double weight):
        self.weight = weight

    cdef Reading reading_at(self, x) except *:
        at0, at1 = self.values_at(x)
        cdef double square = at1.excess(0), multiplier = self.weight * sqrt(square)
        cdef double allowance = at0.allowance + multiplier * at1.allowance
        return Reading(at0.excess(-2 * multiplier * square / 3),
                       0 if isfinite(allowance) else INFINITY, allowance, 0, NAN, NAN)

    cdef int read_point(self, Evidence evidence) except -1:
        evidence.reading = self.reading_at(evidence.x)
        evidence.findings.is_definite = True  # the cubic term fixes the length of x
        if evidence.other_x is not None:
            evidence.other_reading = self.reading_at(evidence.other_x)
        return 0
