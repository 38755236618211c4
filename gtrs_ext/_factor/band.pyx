"""A Cholesky factorisation, as a band with a dense border.

    [B  C]   [L    ] [L'  W]
    [C' E] = [W'  K] [    K'],   B = LL',  W = L^-1 C,  E - W'W = KK'.
"""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemv, dsyrk, dtbsv, dtrsv
from scipy.linalg.cython_lapack cimport dpbtrf, dpotrf

from gtrs_ext._core.simd cimport inlined
from gtrs_ext._core.threads cimport release_threads
from gtrs_ext._factor.factor cimport Factor
from gtrs_ext._factor.narrow cimport factorise_narrow, solve_narrow
from gtrs_ext._factor.ordering cimport Ordering, bordered_band
from gtrs_ext._linalg.blas cimport blas_int
from gtrs_ext._linalg.products cimport CSR32, DENSE, DIAGONAL, Kind, Layout, column_of, row_start
from gtrs_ext._linalg.vectors cimport entries, new_array, vector_entries
from gtrs_ext._matrix.matrix cimport Explicit
from gtrs_ext._matrix.pencil cimport Pencil

# Costs are in stored entries of a sparse product.
cdef double COLUMN_WORK = 40  # LAPACK's calls for each column of a band
cdef double NARROW_COLUMN_WORK = 10  # and our own loops' for a narrow one
cdef double BAND_FLOPS = 6  # operations in the time of an entry, in a band
cdef double DENSE_FLOPS = 24  # and in a full matrix
cdef double ASSEMBLY_WORK = 3  # for each entry that is scattered

cdef enum:
    THREADED_ORDER = 64  # of a block, from which LAPACK may start threads of its own
    # The subdiagonals up to which our own loops are faster than LAPACK's call for each column:
    NARROW = 24  # in a solve
    UNBLOCKED = 80  # in a factorisation


def widest_band(double n, double cost, double size):
    """The widest band that could be factorised at this cost, in this many bytes."""
    return int(min(sqrt(cost * BAND_FLOPS / n), size / 8 / n, n / 3))


cdef struct Blocks:  # B, C and E, each by columns
    const Py_ssize_t* place  # of each variable
    Py_ssize_t m  # the order of B
    Py_ssize_t d  # and of E
    Py_ssize_t width
    double* band
    double* coupling
    double* corner


cdef inline inlined scatter_as(Kind kind, Layout A, double weight, Blocks to) noexcept nogil:
    """Called with a constant kind, so that the compiler writes a loop for that kind alone."""
    cdef Py_ssize_t row, k, i, j, m = to.m
    cdef double* column
    A.kind = kind
    for row in range(A.rows):
        j = to.place[row]
        # column[i] is entry (i, j)
        column = to.band + j * to.width if j < m else to.corner + (j - m) * to.d - m
        if kind == DIAGONAL:
            column[j] += weight * A.data[row]
        elif kind == DENSE:  # then all is border, in the natural order
            for i in range(row, A.rows):
                column[i] += weight * A.data[row * A.rows + i]
        else:
            for k in range(row_start(&A, row), row_start(&A, row + 1)):
                i = to.place[column_of(&A, row, k)]
                if i < j:
                    continue
                if j < m <= i:
                    to.coupling[(i - m) * m + j] += weight * A.data[k]
                else:
                    column[i] += weight * A.data[k]


cdef void scatter(const Layout* A, double weight, Blocks to) noexcept nogil:
    """Add a multiple of A's lower triangle."""
    if A.kind == CSR32:
        scatter_as(CSR32, A[0], weight, to)
    elif A.kind == DIAGONAL:
        scatter_as(DIAGONAL, A[0], weight, to)
    else:
        scatter_as(A.kind, A[0], weight, to)


@cython.final
cdef class Band(Factor):
    cdef Pencil pencil
    cdef Explicit A0, A1
    cdef Ordering ordering
    cdef object memory
    cdef double* band
    cdef double* coupling
    cdef double* corner
    cdef double* ordered

    def __init__(self, Pencil pencil not None, Explicit A0 not None, Explicit A1 not None,
                 Py_ssize_t widest):
        """If no band is this narrow, the whole matrix is the border."""
        self.pencil, self.A0, self.A1, self.n = pencil, A0, A1, A0.n
        self.ordering = bordered_band(&A0.layout, &A1.layout, widest, pencil.control)
        cdef double m = self.ordering.banded, d = self.n - m, width = self.ordering.width
        cdef double stored = m * (width + 1 + d) + d * d
        cdef double column = NARROW_COLUMN_WORK if width <= NARROW else COLUMN_WORK
        self.cost = (ASSEMBLY_WORK * (A0.work + A1.work) + stored
                     + m * ((1 + d / 2) * column + width * (width + 4 * d) / BAND_FLOPS)
                     + d * d * (m + d / 3) / DENSE_FLOPS)
        self.work, self.size = m * (column + 2 * width + d) + d * d, 8 * stored

    @property
    def width(self):
        """The width of the band; None if there is no band."""
        return self.ordering.width if self.ordering.banded else None

    cdef int allocate(self) except -1:
        cdef Py_ssize_t m = self.ordering.banded, d = self.n - m
        self.memory = new_array(m * (self.ordering.width + 1 + d) + d * d + self.n)
        self.band = entries(self.memory)
        self.coupling = self.band + m * (self.ordering.width + 1)
        self.corner = self.coupling + m * d
        self.ordered = self.corner + d * d
        return 0

    cdef void assemble(self, double weight0, double weight1, const double* shifts) noexcept nogil:
        cdef Blocks blocks = Blocks(self.ordering.place, self.ordering.banded,
                                    self.n - self.ordering.banded, self.ordering.width, self.band,
                                    self.coupling, self.corner)
        memset(self.band, 0, (self.ordered - self.band) * sizeof(double))
        scatter_as(DIAGONAL, Layout(DIAGONAL, self.n, self.n, shifts, NULL, NULL, NULL), 1, blocks)
        scatter(&self.A0.layout, weight0, blocks)
        scatter(&self.A1.layout, weight1, blocks)

    cdef void solve_band(self, bint transposed, double* y) noexcept nogil:
        cdef blas_int m = self.ordering.banded, width = self.ordering.width
        cdef blas_int height = width + 1, one = 1
        if width <= NARROW:
            solve_narrow(self.band, m, width, transposed, y)
        else:
            dtbsv("L", "T" if transposed else "N", "N", &m, &width, self.band, &height, y, &one)

    cdef int decompose(self) except -1 nogil:
        cdef blas_int m = self.ordering.banded, d = self.n - m, width = self.ordering.width
        cdef blas_int height = width + 1, info = 0
        cdef double plus = 1, minus = -1
        cdef Py_ssize_t j
        if width > UNBLOCKED or d >= THREADED_ORDER:
            release_threads()
        if width <= UNBLOCKED:
            info = not factorise_narrow(self.band, m, width)
            for j in range(m if width > NARROW else 0):  # LAPACK's solve divides by the diagonal
                self.band[j * height] = 1 / self.band[j * height]
        else:
            dpbtrf("L", &m, &width, self.band, &height, &info)
        if info == 0 and m > 0 and d > 0:
            for j in range(d):
                self.pencil.control.poll()
                self.solve_band(False, self.coupling + j * m)
            dsyrk("L", "T", &d, &m, &minus, self.coupling, &m, &plus, self.corner, &d)
        if info == 0 and d > 0:
            dpotrf("L", &d, self.corner, &d, &info)
        cdef bint definite = info == 0
        for j in range(m if definite else 0):  # not every LAPACK takes a NaN for a failure
            definite &= 0 < self.band[j * height] < INFINITY
        for j in range(d if definite else 0):
            definite &= self.corner[j * d + j] > 0
        return definite

    cpdef int factorise(self, double weight0, double weight1, shifts) except -1:
        cdef const double* diagonal = vector_entries(shifts, self.n)
        if self.memory is None:
            self.allocate()
        with nogil:
            self.assemble(weight0, weight1, diagonal)
            return self.decompose()

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        cdef blas_int m = self.ordering.banded, d = self.n - m, one = 1
        cdef double plus = 1, minus = -1
        cdef double* y = out if self.ordering.natural else self.ordered
        cdef Py_ssize_t i
        if self.ordering.natural:
            memcpy(y, v, self.n * sizeof(double))
        else:
            for i in range(self.n):
                y[self.ordering.place[i]] = v[i]
        self.solve_band(False, y)
        if d > 0:
            if m > 0:
                dgemv("T", &m, &d, &minus, self.coupling, &m, y, &one, &plus, y + m, &one)
            dtrsv("L", "N", "N", &d, self.corner, &d, y + m, &one)
            dtrsv("L", "T", "N", &d, self.corner, &d, y + m, &one)
            if m > 0:
                dgemv("N", &m, &d, &minus, self.coupling, &m, y + m, &one, &plus, y, &one)
        self.solve_band(True, y)
        if not self.ordering.natural:
            for i in range(self.n):
                out[i] = y[self.ordering.place[i]]
        return 0
