from cpython.object cimport PyObject
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, isfinite, isinf, sqrt

from gtrs_ext._core.evidence cimport Reading
from gtrs_ext._core.sums cimport Sum, accumulate
from gtrs_ext._linalg.products cimport Layout
from gtrs_ext._matrix.form cimport Form


cdef struct Squares:  # one sum of squares
    PyObject* gram
    const double* weights  # the bounding diagonal of W, or NULL for I
    const double* columns  # the squared lengths of the weighted columns of M


cdef struct Function:  # x'Ax + 2b'x + c plus sums of squares, in memory that others own
    Py_ssize_t n
    const Layout* A  # NULL for 0
    PyObject* operator  # the Matrix, if A has no entries
    const double* b  # NULL for 0
    double c
    const Squares* squares
    Py_ssize_t count  # the number of sums of squares
    Py_ssize_t rows  # the number of rows in all their matrices
    Py_ssize_t target  # the sum of squares that takes `y` in place of its own; or -1
    const double* y
    const double* sizes  # these four as in Posed, with NULL for None
    const double* matrix_noise
    const double* column_noise
    double work


cdef struct Value:  # of a function at a point, in twice the working precision
    Sum total
    double* gradient  # half of it
    double* low  # what rounding took from `gradient`
    double misfit  # the weighted length of all residuals Mx - y
    double allowance  # for the rounding of the form as it was posed, and for noise
    double noise  # what the operators' noise may have done to the value


# `room` holds evaluation_room(q) doubles. See Posed.at for the rest.
cdef int evaluate(const Function* q, const double* x, bint precise, bint homogeneous, int workers,
                  Value* out, double* room) except -1 nogil
# residuals = Ex - e, rounded once; e may be NULL. `room` holds E.rows + E.columns doubles.
cdef bint meets_rows(const Layout* E, const double* e, const double* x, double* residuals,
                     double* room) noexcept nogil
# s = `bounding_diagonal` of a dense or sparse A. `guess` holds the sizes of its rows, and is lost.
cdef void balance(const Layout* A, double* guess, double* s) noexcept nogil


cdef inline Py_ssize_t evaluation_room(const Function* q) noexcept nogil:
    return 4 * q.rows + q.n


cdef inline double excess_of(const Value* at, double bound) noexcept nogil:
    """The value less `bound`, rounded once."""
    cdef Sum difference = at.total
    if isinf(bound):
        return -bound
    accumulate(&difference, -bound)
    return difference.high + difference.low


cdef inline bint lies_within(const Value* at, double lb, double ub) noexcept nogil:
    return (isfinite(at.allowance) and excess_of(at, ub) <= at.allowance
            and -excess_of(at, lb) <= at.allowance)


cdef inline Reading reading_of(const Value* at0, const Value* at1, double lb,
                               double ub) noexcept nogil:
    cdef double violation = max(excess_of(at1, ub), -excess_of(at1, lb), 0.0)
    if not (isfinite(at0.allowance) and isfinite(at1.allowance)):
        violation = INFINITY
    return Reading(excess_of(at0, 0), violation, at0.allowance, min(at1.allowance, 1e308), NAN, NAN)


cdef inline double margin_level(const Function* q, double growth) noexcept nogil:
    """The errors in the expanded A and in an elimination of order `growth`, over `sizes`.

    Sums over many rows err like a random walk.
    """
    return DBL_EPSILON * growth * (8 + sqrt(q.rows / growth) / 2)


cdef inline double margin_at(const Function* q, double level, double growth,
                             Py_ssize_t i) noexcept nogil:
    """An entry of Posed.margins, for this `margin_level`."""
    cdef double margin = level * q.sizes[i] + (q.matrix_noise[i] if q.matrix_noise else 0.0)
    if q.column_noise:
        margin += q.column_noise[i] + 2 * sqrt(growth * q.column_noise[i]) * sqrt(q.sizes[i])
    return margin


cdef class PosedValue:
    cdef Value numbers
    cdef readonly object x, gradient
    cdef object low

    cpdef double excess(self, double bound) noexcept
    cpdef bint is_within(self, double lb, double ub) noexcept


cdef class Posed:
    cdef readonly Form form
    cdef readonly Form rest  # the terms that are not sums of squares, or None
    cdef readonly list weights  # for each sum of squares, the bounding diagonal of W, or None for I
    cdef list columns  # and the squared lengths of its weighted columns
    cdef readonly object rest_sizes  # the bounding diagonal of the rest's matrix
    cdef readonly object sizes  # the diagonal that the terms of A would have if none cancelled
    cdef readonly object matrix_noise  # a bounding diagonal of the error in the rest's A, or None
    cdef readonly object column_noise  # the squared errors of the weighted columns, or None
    cdef readonly double work  # of a product with every M
    cdef Py_ssize_t n
    cdef Function function
    cdef object table  # the memory of function.squares

    cdef int describe(self, Form form) except -1
    cpdef PosedValue at(self, x, bint precise=*, bint homogeneous=*, int workers=*)
    cpdef object margins(self, double growth)
