from libc.stdint cimport uint64_t

from gtrs_ext._core.control cimport Control
from gtrs_ext._linalg.products cimport Layout
from gtrs_ext._linalg.slices cimport Sliced
from gtrs_ext._linalg.vectors cimport Ranks, Space


cdef class Matrix:
    cdef readonly Py_ssize_t n  # the rows that this process holds
    cdef const Ranks* ranks  # NULL if it holds them all, as it does of any Explicit matrix
    cdef readonly double norm  # at least |A| if explicit, else an estimate that products raise
    cdef readonly double work  # of a product, in stored entries
    cdef readonly double lowest, highest  # proved bounds on the eigenvalues, or infinite
    cdef readonly double coarseness  # the precision of a product, as a multiple of a double's
    cdef const double* diagonal  # NULL if unknown
    cdef const double* radius  # of Gershgorin's discs; NULL unless DENSE or sparse
    cdef Layout layout

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil
    cdef Matrix private(self)
    cdef Matrix tuned(self, int threads)
    cdef Matrix rescaled(self, double factor, const double* units)
    cpdef list parts(self)
    cdef uint64_t fingerprint(self) except? 0
    cdef void raise_norm(self, double stretch) noexcept nogil
    cdef void bound_like(self, Matrix inner, double factor, const double* units) noexcept
    cdef int write_dense(self, double* out, Control control) except -1


cdef class Explicit(Matrix):
    cdef object data, indices, indptr, discs
    cdef object identity  # stands for this matrix in another's cache, without keeping it alive
    cdef Sliced sliced  # what layout.slices points to
    cdef Explicit fastest  # these three are caches
    cdef tuple merged
    cdef uint64_t hashed

    cdef int hold(self, Py_ssize_t n, data, indices, indptr) except -1
    cdef Sliced merged_with(self, Explicit other, int threads)
    cdef int measure(self) except -1
    cdef void summarise(self) noexcept nogil


cdef inline Space space_of(Matrix A) noexcept nogil:
    """The vectors that it multiplies, on one thread."""
    return Space(A.n, 1, A.ranks)


cdef Explicit diagonal_matrix(object diagonal)
cdef int point_layout(Layout* layout, Py_ssize_t rows, Py_ssize_t columns, data, indices,
                      indptr) except -1
