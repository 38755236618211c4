"""A Cholesky factorisation by LAPACK, as a band with a dense border.

    [B  C]   [L    ] [L'  W]
    [C' E] = [W'  K] [    K'],   B = LL',  W = L^-1 C,  E - W'W = KK'.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemv, dsyrk, dtbsv, dtrsv
from scipy.linalg.cython_lapack cimport dpbtrf, dpotrf

from gtrs_ext._core.threads cimport release_threads
from gtrs_ext._factor.factor cimport Factor
from gtrs_ext._factor.ordering cimport Ordering, bordered_band
from gtrs_ext._linalg.products cimport DENSE, Layout, column_of, row_start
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
    NARROW = 8  # subdiagonals up to which LAPACK's call for each column costs more than its work


def widest_band(double n, double cost, double size):
    """That could be factorised at this cost, in this many bytes."""
    return int(min(sqrt(cost * BAND_FLOPS / n), size / 8 / n, n / 3))


cdef bint factorise_narrow(double* band, Py_ssize_t m, Py_ssize_t width) noexcept nogil:
    """As dpbtrf, but it leaves the reciprocals on the diagonal."""
    cdef double* column
    cdef double* later
    cdef Py_ssize_t j, i, k, length
    for j in range(m):
        column, length = band + j * (width + 1), min(width, m - 1 - j)
        if not column[0] > 0:
            return False
        column[0] = 1 / sqrt(column[0])
        for i in range(1, length + 1):
            column[i] *= column[0]
        for k in range(1, length + 1):
            later = column + k * width
            for i in range(k, length + 1):
                later[i] -= column[i] * column[k]
    return True


cdef void solve_narrow(const double* band, Py_ssize_t m, Py_ssize_t width, bint transposed,
                       double* y) noexcept nogil:
    """The newest entry, for which each step must wait, is kept in a register and used last."""
    cdef double newest = 0, value
    cdef const double* row
    cdef Py_ssize_t j, i
    if transposed:
        for j in range(m - 1, -1, -1):
            row, value = band + j * (width + 1), y[j]
            for i in range(min(width, m - 1 - j), 1, -1):
                value -= row[i] * y[j + i]
            y[j] = newest = value * row[0] - (row[1] * row[0] if width else 0.0) * newest
    else:
        for j in range(m):
            row, value = band + j * (width + 1), y[j]
            for i in range(min(width, j), 1, -1):
                value -= row[-i * width] * y[j - i]
            y[j] = newest = value * row[0] - (row[-width] * row[0] if width and j else 0.0) * newest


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
        """Of the band; None if there is none."""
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
        """Scatter the lower triangle into B, C and E, each by columns."""
        cdef const Py_ssize_t* place = self.ordering.place
        cdef Py_ssize_t m = self.ordering.banded, d = self.n - m, width = self.ordering.width
        cdef Py_ssize_t row, k, i, j
        cdef Layout A
        cdef double* column
        cdef double weight
        cdef int which
        memset(self.band, 0, (self.ordered - self.band) * sizeof(double))
        for which in range(2):
            A, weight = self.A1.layout if which else self.A0.layout, weight1 if which else weight0
            for row in range(self.n):
                j = place[row]
                # column[i] is entry (i, j)
                column = self.band + j * width if j < m else self.corner + (j - m) * d - m
                if which == 0:
                    column[j] = shifts[row]
                if A.kind == DENSE:  # then all is border, in the natural order
                    for i in range(row, self.n):
                        column[i] += weight * A.data[row * self.n + i]
                    continue
                for k in range(row_start(&A, row), row_start(&A, row + 1)):
                    i = place[column_of(&A, row, k)]
                    if j < m <= i:
                        self.coupling[(i - m) * m + j] += weight * A.data[k]
                    elif i >= j:
                        column[i] += weight * A.data[k]

    cdef void solve_band(self, bint transposed, double* y) noexcept nogil:
        cdef int m = self.ordering.banded, width = self.ordering.width, height = width + 1, one = 1
        if width <= NARROW:
            solve_narrow(self.band, m, width, transposed, y)
        else:
            dtbsv("L", "T" if transposed else "N", "N", &m, &width, self.band, &height, y, &one)

    cdef int decompose(self) except -1 nogil:
        cdef int m = self.ordering.banded, d = self.n - m, width = self.ordering.width
        cdef int height = width + 1, info = 0
        cdef double plus = 1, minus = -1
        cdef Py_ssize_t j
        if max(width, d) >= THREADED_ORDER:
            release_threads()
        if width <= NARROW:
            info = not factorise_narrow(self.band, m, width)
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
            definite &= self.band[j * height] > 0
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
        cdef int m = self.ordering.banded, d = self.n - m, one = 1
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
