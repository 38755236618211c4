"""Matrices that are known by their products, from a Python or a C function, and their probes."""

cimport cython
from libc.float cimport DBL_EPSILON, DBL_MIN, FLT_EPSILON
from libc.math cimport NAN, fabs, isfinite, sqrt
from libc.stdlib cimport abs
from libc.string cimport memcpy

from gtrs_ext._linalg.small cimport exponent_of, fill, rescale, shifted
from gtrs_ext._linalg.vectors cimport (
    Space, Vectors, array_of, combine, combine_dot, dimension, dot, entries, fill_random,
    hash_mantissas, largest, max_norm, new_array, on_any_rank,
)
from gtrs_ext._matrix.matrix cimport space_of

# Asymmetry is u'Av - v'Au, relative to the typical u'Av for random u and v. Under the first of
# these it is the rounding of doubles. Up to the second it always passes, as noise.
cdef double ROUNDING_ASYMMETRY = 64 * DBL_EPSILON
cdef double TOLERATED_ASYMMETRY = 1e-6
# Asymmetry is also tolerated up to this times the noise that a linearity test or the dtype shows.
cdef double NOISE_SPREAD = 16
# With more relative noise than this, an operator is taken not to be linear.
cdef double LOUDEST_NOISE = 2e-3

cdef enum:
    SINGLE_EXPONENT = 40  # a third of the range of single precision, which leaves room for A
    NORMAL_EXPONENT = 1000  # 2 to this power, and its inverse, are normal doubles


class ProductError(ValueError):
    """A caller's C product function reported a failure, or gave a result that is not finite."""


cdef int call_product(function, str name, const double* v, Py_ssize_t columns, double* out,
                      Py_ssize_t rows) except -1:
    """`function` returns a contiguous float64 vector. It gets a copy of v, which it may keep."""
    result = function(array_of(v, columns))
    if result.shape != (rows,):
        raise ValueError(f"{name} returned shape {result.shape}, not ({rows},)")
    memcpy(out, entries(result), rows * sizeof(double))
    if not isfinite(largest(out, rows)):
        raise ValueError(f"{name} returned a product that is not finite (NaN or inf)")
    return 0


cdef int call_in_range(function, str name, const double* v, Py_ssize_t columns, double* out,
                       Py_ssize_t rows) except -1:
    """`call_product`, with v scaled by a power of two if single precision might not hold it."""
    cdef double size = largest(v, columns)
    cdef int exponent = exponent_of(size)
    if not isfinite(size):  # an iteration has overflowed, and must see that as with any matrix
        fill(rows, NAN, out)
        return 0
    if not SINGLE_EXPONENT < abs(exponent) < NORMAL_EXPONENT:
        return call_product(function, name, v, columns, out, rows)
    scaled = new_array(columns)
    rescale(columns, shifted(1, -exponent), v, entries(scaled))
    call_product(function, name, entries(scaled), columns, out, rows)
    rescale(rows, shifted(1, exponent), out, out)
    return 0


cdef class Probed(Matrix):
    """An operator whose norm, precision and fingerprint come from a few products."""

    cdef int measure(self, str name, Matrix like) except -1:
        """Probe it, unless it is `like` a matrix whose norm, bounds and precision it shares."""
        if like is None:
            self.probed = probe(self, name)
        else:
            self.norm, self.coarseness, self.probed = like.norm, like.coarseness, like.fingerprint()
            self.lowest, self.highest = like.lowest, like.highest
        return 0

    cdef uint64_t fingerprint(self) except? 0:
        return self.probed


@cython.final
cdef class PythonOperator(Probed):
    cdef object product
    cdef str name
    cdef readonly object given  # the caller's own operator, which may be complex; or None

    def __init__(self, Py_ssize_t n, product, str name, double coarseness=1, Matrix like=None,
                 given=None):
        self.n, self.product, self.name, self.work = n, product, name, assumed_work(n)
        self.coarseness, self.given = coarseness, given
        self.measure(name, like)

    cdef Matrix private(self):
        return PythonOperator(self.n, self.product, self.name, 1, self, self.given)

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        with gil:
            return call_in_range(self.product, self.name, v, self.n, out, self.n)


@cython.final
@cython.internal
cdef class COperator(Probed):
    cdef ProductFunction product
    cdef void* context

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        if self.product(self.context, v, out) != 0 or not isfinite(largest(out, self.n)):
            raise ProductError()
        return 0


cdef Matrix c_operator(Py_ssize_t n, ProductFunction product, void* context, str name):
    """`product` returns 0 on success."""
    cdef COperator A = COperator()
    A.n, A.product, A.context, A.work = n, product, context, assumed_work(n)
    A.measure(name, None)
    return A


cdef int estimate_norm(Matrix A) except -1:
    """Raise the norm of a private matrix by one product with a random vector."""
    cdef Space space = space_of(A)
    cdef Vectors vectors = Vectors(A.n, 2)
    cdef double* v = vectors.at(0)
    cdef double* Av = vectors.at(1)
    fill_random(space, 1, v)
    A.apply(v, Av, 1)
    cdef double scale = max_norm(space, Av)
    if scale >= DBL_MIN:
        A.raise_norm(scale * sqrt(combine_dot(space, 1 / scale, Av, 0, Av, Av, Av)
                                  / dot(space, v, v)))
    return 0


cdef bint fits_single(const double* v, Py_ssize_t n) noexcept:
    cdef Py_ssize_t i
    for i in range(n):
        if <double><float>v[i] != v[i]:
            return False
    return True


cdef uint64_t probe(Matrix A, str name) except? 0:
    """Refuse an operator that is not symmetric, and find its norm, precision and fingerprint.

    That takes two products, and a third if they show more noise than doubles have.
    """
    cdef Space space = space_of(A)
    cdef Vectors vectors = Vectors(A.n, 4)
    cdef double* u = vectors.at(0)
    cdef double* v = vectors.at(1)
    cdef double* Au = vectors.at(2)
    cdef double* Av = vectors.at(3)
    fill_random(space, 1, u)
    fill_random(space, 2, v)
    A.apply(u, Au, 1)
    A.apply(v, Av, 1)
    cdef uint64_t fingerprint = hash_mantissas(space, Au)
    cdef double scale = max(max_norm(space, Au), max_norm(space, Av))
    if scale == 0:
        A.lowest = A.highest = 0
    if scale < DBL_MIN:  # 1 / scale could overflow
        return fingerprint
    cdef double precision = A.coarseness * DBL_EPSILON
    if not on_any_rank(space, not (fits_single(Au, A.n) and fits_single(Av, A.n))):
        precision = max(precision, <double>FLT_EPSILON)
    cdef double size = sqrt(dot(space, u, u) + dot(space, v, v))
    cdef double image = sqrt(combine_dot(space, 1 / scale, Au, 0, Au, Au, Au)
                             + combine_dot(space, 1 / scale, Av, 0, Av, Av, Av))
    cdef double asymmetry = (fabs(dot(space, u, Av) - dot(space, v, Au)) * sqrt(dimension(space))
                             / size / image)
    cdef double noise
    if asymmetry > ROUNDING_ASYMMETRY or precision > DBL_EPSILON:
        combine(space, 1, u, 1, v, u)  # noise = |A(u + v) - Au - Av| / image
        A.apply(u, v, 1)
        combine(space, 1 / scale, v, -1, Au, v)
        noise = sqrt(combine_dot(space, 1, v, -1, Av, v, v)) / image
        if not noise <= max(LOUDEST_NOISE, precision):
            raise ValueError(f"{name} is an operator that is not linear, and so not symmetric: "
                             f"A(u + v) and Au + Av differ by {noise:.1e} of their size.")
        precision = max(precision, noise / 2)
        if asymmetry > max(TOLERATED_ASYMMETRY, NOISE_SPREAD * 2 * precision):
            symbol = name if name.isidentifier() else "A"  # some names are whole phrases
            raise ValueError(f"{name} is an operator that is not symmetric (Hermitian, if "
                             "complex). If you mean its symmetric part, pass "
                             f"({symbol} + {symbol}.H) / 2.")
        precision = max(precision, asymmetry * DBL_EPSILON / ROUNDING_ASYMMETRY)
    A.norm, A.coarseness = scale * image / size, precision / DBL_EPSILON
    return fingerprint
