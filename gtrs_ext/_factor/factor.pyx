"""A Cholesky factorisation of A(gamma) by LAPACK, as a band with a dense border.

    [B  C]   [L    ] [L'  W]
    [C' E] = [W'  K] [    K'],   B = LL',  W = L^-1 C,  E - W'W = KK'.

Its size and cost are known before it starts. It is begun only once the products have cost as much
as it will, which bounds the loss whichever of the two would have been faster.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, isfinite, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemv, dsyrk, dtbsv, dtrsv
from scipy.linalg.cython_lapack cimport dpbtrf, dpotrf

from gtrs_ext._core.claims cimport least_testable
from gtrs_ext._factor.ordering cimport bordered_band
from gtrs_ext._linalg.products cimport Layout, column_of, row_start
from gtrs_ext._core.threads cimport release_threads
from gtrs_ext._linalg.vectors cimport entries, new_array

# Costs are in stored entries of a sparse product.
cdef double VECTOR_WORK = 4  # an iteration's passes over vectors, for each variable
cdef double COLUMN_WORK = 40  # LAPACK's calls for each column of a band
cdef double BAND_FLOPS = 6  # operations in the time of an entry, in a band
cdef double DENSE_FLOPS = 24  # and in a full matrix
cdef double ASSEMBLY_WORK = 3  # for each entry that is scattered
cdef double FACTORISATIONS = 2  # how many a solve typically needs
cdef double FIRST_REVIEW = 12  # products, which cost a few times what an ordering does
cdef double FORESIGHT = 8  # a review looks for factors that are due within this many times the work
cdef double LAST_RESORT = 100  # times the work so far
# The factor may hold this many entries, or as many as a few copies of the matrices.
cdef double ALWAYS_AFFORDABLE = 2.0 ** 25
cdef double COPIES = 2
# A shift within this factor of the least that makes the matrix definite is close enough.
cdef double SHIFT_BRACKET = 16
# Relative to the norm: the least shift, and the pivot of a variable that the matrix does not use.
cdef double VANISHING = DBL_EPSILON ** 3

cdef enum:
    THREADED_ORDER = 64  # of a block, from which LAPACK may start threads of its own


@cython.final
cdef class Factor(Matrix):
    """As a Matrix, the inverse of what was last decomposed."""

    def __init__(self, Problem problem not None):
        cdef Pencil pencil = problem.pencil
        self.problem, self.pencil, self.n = problem, pencil, pencil.space.n
        # On an unbounded feasible set an error of a few eps in A can hide any loss.
        self.strict = not (pencil.A1.lowest > 0 and isfinite(problem.ub))
        self.step_work = (pencil.work + VECTOR_WORK * self.n) / pencil.threads
        self.next_review = FIRST_REVIEW if pencil.explicit and self.n < INT_MAX else INFINITY

    cdef int is_due(self) except -1 nogil:
        """Whether to factorise from now on."""
        if not self.worthwhile and self.pencil.products >= self.next_review:
            with gil:
                self.review(1)
        return self.worthwhile

    cdef int hurry(self) except -1:
        """Factorise, as a last resort, even at a cost far above that of the products so far."""
        if not self.worthwhile and self.next_review < INFINITY:
            self.review(LAST_RESORT)
        return 0

    cdef int review(self, double generosity) except -1:
        cdef double budget = generosity * self.pencil.products * self.step_work / FACTORISATIONS
        cdef double n = self.n
        cdef double room = max(ALWAYS_AFFORDABLE, COPIES * self.pencil.work)
        if self.ordering is None or self.cost > budget:
            self.ordering = bordered_band(self.pencil, <Py_ssize_t>min(
                sqrt(FORESIGHT * budget * BAND_FLOPS / n), room / n, n / 3))
        cdef double m = self.ordering.banded, d = n - m, width = self.ordering.width
        cdef double size = m * (width + 1 + d) + d * d
        self.cost = (ASSEMBLY_WORK * self.pencil.work + size
                     + m * ((1 + d / 2) * COLUMN_WORK + width * (width + 4 * d) / BAND_FLOPS)
                     + d * d * (m + d / 3) / DENSE_FLOPS)
        self.work = m * (COLUMN_WORK + 2 * width + d) + d * d
        if size > room:
            self.cost = INFINITY
        self.next_review = self.pencil.products * min(1.01 * self.cost / budget, FORESIGHT)
        self.worthwhile = self.cost <= budget
        if self.worthwhile:
            self.memory = new_array(<Py_ssize_t>(size + n))
            self.band = entries(self.memory)
            self.coupling = self.band + <Py_ssize_t>(m * (width + 1))
            self.corner = self.coupling + <Py_ssize_t>(m * d)
            self.ordered = self.band + <Py_ssize_t>size
        elif self.cost > FORESIGHT * budget:
            self.ordering = None
        return 0

    cdef bint is_unused(self, Weights weights, Py_ssize_t i) noexcept nogil:
        """Whether a variable with zeros on both diagonals is absent from the whole combination."""
        cdef const double* radius0 = self.pencil.A0.radius
        cdef const double* radius1 = self.pencil.A1.radius
        return not (
            (weights.of0 and (self.problem.b0[i] or (radius0 != NULL and radius0[i])))
            or (weights.of1 and (self.problem.b1[i] or (radius1 != NULL and radius1[i]))))

    cdef void assemble(self, Weights weights, double shift) noexcept nogil:
        """Scatter the lower triangle into B, C and E, each by columns."""
        cdef const Py_ssize_t* place = self.ordering.place
        cdef Py_ssize_t m = self.ordering.banded, d = self.n - m, width = self.ordering.width
        cdef Py_ssize_t row, k, i, j
        cdef const Layout* A
        cdef double* column
        cdef double weight, terms, tiny = VANISHING * self.pencil.norm(weights)
        cdef int which
        memset(self.band, 0, (self.ordered - self.band) * sizeof(double))
        for row in range(self.n):
            j = place[row]
            # column[i] is entry (i, j)
            column = self.band + j * width if j < m else self.corner + (j - m) * d - m
            terms = self.pencil.diagonal_terms(weights, row)
            column[j] = shift - self.strict * least_testable(terms)
            if terms == 0 and self.is_unused(weights, row):
                column[j] += tiny
            for which in range(2):
                A = &self.pencil.A1.layout if which else &self.pencil.A0.layout
                weight = weights.of1 if which else weights.of0
                for k in range(row_start(A, row), row_start(A, row + 1)):
                    i = place[column_of(A, row, k)]
                    if j < m <= i:
                        self.coupling[(i - m) * m + j] += weight * A.data[k]
                    elif i >= j:
                        column[i] += weight * A.data[k]

    cdef int decompose(self, Weights weights, double shift) except -1 nogil:
        """Factorise the combination plus shift I. False if that is not positive definite."""
        cdef int m = self.ordering.banded, d = self.n - m, width = self.ordering.width
        cdef int height = width + 1, one = 1, info = 0
        cdef double plus = 1, minus = -1
        cdef Py_ssize_t j
        self.ready = False
        self.pencil.control.poll()
        self.assemble(weights, shift)
        if max(width, d) >= THREADED_ORDER:
            release_threads()
        if m > 0:
            dpbtrf("L", &m, &width, self.band, &height, &info)
        if info == 0 and m > 0 and d > 0:
            for j in range(d):
                self.pencil.control.poll()
                dtbsv("L", "N", "N", &m, &width, self.band, &height, self.coupling + j * m, &one)
            dsyrk("L", "T", &d, &m, &minus, self.coupling, &m, &plus, self.corner, &d)
        if info == 0 and d > 0:
            dpotrf("L", &d, self.corner, &d, &info)
        self.ready = info == 0
        for j in range(m if self.ready else 0):  # not every LAPACK takes a NaN for a failure
            self.ready &= self.band[j * height] > 0
        for j in range(d if self.ready else 0):
            self.ready &= self.corner[j * d + j] > 0
        return self.ready

    cdef int decompose_shifted(self, Weights weights) except -1 nogil:
        """Factorise an indefinite combination with nearly the least shift that allows it."""
        cdef double high = 2 * self.pencil.norm(weights), low = high, terms, trial
        cdef Py_ssize_t i
        for i in range(self.n):
            terms = self.pencil.diagonal_terms(weights, i)
            low = min(low, terms) if terms > 0 else low
        low = max(DBL_EPSILON * low, VANISHING * high)
        trial = self.shift / SHIFT_BRACKET
        while high > SHIFT_BRACKET * low:
            if not low < trial < high:
                trial = sqrt(low) * sqrt(high)
            if self.decompose(weights, trial):
                high = trial
            else:
                low = trial
        self.shift = high
        return self.ready or self.decompose(weights, high)

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        cdef int m = self.ordering.banded, d = self.n - m, width = self.ordering.width
        cdef int height = width + 1, one = 1
        cdef double plus = 1, minus = -1
        cdef double* y = out if self.ordering.natural else self.ordered
        cdef Py_ssize_t i
        if self.ordering.natural:
            memcpy(y, v, self.n * sizeof(double))
        else:
            for i in range(self.n):
                y[self.ordering.place[i]] = v[i]
        if m > 0:
            dtbsv("L", "N", "N", &m, &width, self.band, &height, y, &one)
        if d > 0:
            if m > 0:
                dgemv("T", &m, &d, &minus, self.coupling, &m, y, &one, &plus, y + m, &one)
            dtrsv("L", "N", "N", &d, self.corner, &d, y + m, &one)
            dtrsv("L", "T", "N", &d, self.corner, &d, y + m, &one)
            if m > 0:
                dgemv("N", &m, &d, &minus, self.coupling, &m, y + m, &one, &plus, y, &one)
        if m > 0:
            dtbsv("L", "T", "N", &m, &width, self.band, &height, y, &one)
        if not self.ordering.natural:
            for i in range(self.n):
                out[i] = y[self.ordering.place[i]]
        return 0
