"""Matrices that are known by their products: a Python function, a C function, and M'M."""

import numpy as np

cimport cython
from libc.math cimport fabs, isfinite, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from gtrs_ext._matrix.matrix cimport point_layout
from gtrs_ext._linalg.products cimport Layout, multiply, product_work
from gtrs_ext._linalg.slices cimport Sliced, sliced
from gtrs_ext._linalg.vectors cimport (
    Space, Vectors, array_of, combine, dot, entries, fill_random, largest,
)

# The size of u'Av - v'Au, relative to that of u'Av for random u and v, above which an operator is
# refused. Products that are rounded to single precision pass.
cdef double ASYMMETRY = 1e-6
# A caller's product is taken to cost as much as this many stored entries a row.
cdef double ASSUMED_ROW_WORK = 10


class ProductError(ValueError):
    """A caller's C product function reported a failure, or gave a result that is not finite."""


cdef void declare_sign(Matrix A, double sign) noexcept:
    if sign > 0:
        A.lowest = 0
    elif sign < 0:
        A.highest = 0


@cython.final
cdef class PythonOperator(Matrix):
    """`product(v)` returns a contiguous float64 vector. It gets a copy of v, which it may keep."""

    cdef object product
    cdef str name

    def __init__(self, Py_ssize_t n, product, str name, double sign=0):
        """Unless `sign` is 0, sign * A is known to be positive semidefinite."""
        self.n, self.product, self.name, self.work = n, product, name, ASSUMED_ROW_WORK * n
        declare_sign(self, sign)
        probe(self, name)

    cdef Matrix private(self):
        cdef PythonOperator twin = PythonOperator.__new__(PythonOperator)
        twin.n, twin.product, twin.name, twin.work = self.n, self.product, self.name, self.work
        twin.norm, twin.lowest, twin.highest = self.norm, self.lowest, self.highest
        return twin

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        with gil:
            result = self.product(array_of(v, self.n))
            if result.shape != (self.n,):
                raise ValueError(f"{self.name} returned shape {result.shape}, not ({self.n},)")
            memcpy(out, entries(result), self.n * sizeof(double))
            if not isfinite(largest(out, self.n)):
                raise ValueError(f"{self.name} returned a product that is not finite (NaN or inf)")
        return 0


@cython.final
@cython.internal
cdef class COperator(Matrix):
    cdef ProductFunction product
    cdef void* context

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        if self.product(self.context, v, out) != 0 or not isfinite(largest(out, self.n)):
            raise ProductError()
        return 0


cdef Matrix c_operator(Py_ssize_t n, ProductFunction product, void* context):
    """`product` returns 0 on success. The norm stays 0 until `probe` has estimated it."""
    cdef COperator A = COperator()
    A.n, A.product, A.context, A.work = n, product, context, ASSUMED_ROW_WORK * n
    return A


cdef int probe(Matrix A, str name) except -1:
    """Refuse an operator that is not symmetric, and estimate its norm, from two products."""
    cdef Space space = Space(A.n, 1)
    cdef Vectors vectors = Vectors(A.n, 4)
    cdef uint64_t state = 1
    cdef double* u = vectors.at(0)
    cdef double* v = vectors.at(1)
    cdef double* Au = vectors.at(2)
    cdef double* Av = vectors.at(3)
    fill_random(space, &state, u)
    fill_random(space, &state, v)
    A.apply(u, Au, 1)
    A.apply(v, Av, 1)
    cdef double scale = max(largest(Au, A.n), largest(Av, A.n))
    if scale == 0:
        A.lowest = A.highest = 0
    if scale < 1e-300:  # 1 / scale could overflow
        return 0
    combine(space, 1 / scale, Au, 0, Au, Au)
    combine(space, 1 / scale, Av, 0, Av, Av)
    cdef double size = sqrt(dot(space, u, u) + dot(space, v, v))
    cdef double image = sqrt(dot(space, Au, Au) + dot(space, Av, Av))
    if fabs(dot(space, u, Av) - dot(space, v, Au)) > ASYMMETRY * size * image / sqrt(A.n):
        raise ValueError(f"{name} is an operator that is not symmetric (Hermitian, if complex). "
                         "If you mean x'Ax as written, pass (A + A.H) / 2.")
    A.norm = scale * image / size
    return 0


@cython.final
cdef class Gram(Matrix):
    """sign M'M, never formed. M and M' are each (data, indices, indptr) or (data, None, None).

    It takes the arrays over, and trusts their structure.
    """

    cdef tuple arguments
    cdef Layout forward, backward
    cdef double sign
    cdef Sliced sliced_forward, sliced_backward
    cdef Vectors image  # M v; only a private copy has one

    def __init__(self, tuple M, tuple transpose, Py_ssize_t rows, diagonal, double sign):
        """`diagonal` is that of the result."""
        self.arguments = M, transpose, rows, diagonal, sign
        self.n, self.diagonal, self.sign = len(diagonal), entries(diagonal), sign
        point_layout(&self.forward, rows, self.n, M[0], M[1], M[2])
        point_layout(&self.backward, self.n, rows, transpose[0], transpose[1], transpose[2])
        self.work = product_work(&self.forward) + product_work(&self.backward)
        declare_sign(self, sign)
        self.norm = np.abs(diagonal).max()

    cdef Matrix private(self):
        cdef Gram twin = Gram(*self.arguments)
        twin.image = Vectors(self.forward.rows, 1)
        return twin

    cdef Matrix tuned(self, int threads):
        cdef Gram twin = self.private()
        twin.sliced_forward = sliced(&self.forward, NULL, threads)
        twin.sliced_backward = sliced(&self.backward, NULL, threads)
        if twin.sliced_forward is not None:
            twin.forward.slices = &twin.sliced_forward.slices
        if twin.sliced_backward is not None:
            twin.backward.slices = &twin.sliced_backward.slices
        return twin

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        multiply(1, &self.forward, v, self.image.at(0), threads)
        multiply(self.sign, &self.backward, self.image.at(0), out, threads)
        return 0
