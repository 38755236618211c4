"""A sum of matrices that cannot be added entry by entry."""

cimport cython
from libc.stdint cimport uint64_t

from gtrs_ext._core.randomness cimport scramble
from gtrs_ext._linalg.vectors cimport Vectors, combine, serial
from gtrs_ext._matrix.matrix cimport Matrix


@cython.final
cdef class MatrixSum(Matrix):
    cdef Matrix first, second
    cdef Vectors vectors  # the second product and the diagonal; only a private copy has them

    def __init__(self, Matrix first not None, Matrix second not None):
        if first.n != second.n:
            raise ValueError("the terms differ in size")
        self.first, self.second, self.n = first, second, first.n
        self.work, self.norm = first.work + second.work + self.n, first.norm + second.norm
        self.lowest, self.highest = first.lowest + second.lowest, first.highest + second.highest
        self.coarseness = max(first.coarseness, second.coarseness)

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        self.first.apply(v, out, threads)
        self.second.apply(v, self.vectors.at(0), threads)
        combine(serial(self.n), 1, out, 1, self.vectors.at(0), out)
        return 0

    cdef Matrix private(self):
        return private_sum(self.first.private(), self.second.private())

    cdef Matrix tuned(self, int threads):
        return private_sum(self.first.tuned(threads), self.second.tuned(threads))

    cdef Matrix rescaled(self, double factor, const double* units):
        return private_sum(self.first.rescaled(factor, units), self.second.rescaled(factor, units))

    cpdef list parts(self):
        return self.first.parts() + self.second.parts()

    cdef uint64_t fingerprint(self) except? 0:
        return scramble(self.first.fingerprint()) + self.second.fingerprint()


cdef MatrixSum private_sum(Matrix first, Matrix second):
    cdef MatrixSum total = MatrixSum(first, second)
    total.vectors = Vectors(total.n, 2)
    if first.diagonal != NULL and second.diagonal != NULL:
        total.diagonal = total.vectors.at(1)
        combine(serial(total.n), 1, first.diagonal, 1, second.diagonal, total.vectors.at(1))
    return total
