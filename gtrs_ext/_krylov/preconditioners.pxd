from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Pencil, Weights


cdef Matrix jacobi(Pencil pencil, Weights weights)
cdef Matrix vetted(Matrix P, Pencil pencil)
cdef double noise_scale(Pencil pencil, Weights weights, Matrix P) noexcept
