from libc.math cimport fabs

from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Pencil, Weights


cdef Matrix jacobi(Pencil pencil, Weights weights)
cdef Matrix vetted(Matrix P, Pencil pencil)
cdef Matrix vetted_factor(Matrix factor, Pencil pencil)
cdef double noise_scale(Pencil pencil, Weights weights, Matrix P) noexcept


cdef inline double jacobi_entry(double term0, double term1) noexcept nogil:
    """The size of a diagonal entry: at least 1% of its terms, since gamma is not yet exact."""
    return max(fabs(term0 + term1), 0.01 * (fabs(term0) + fabs(term1)))
