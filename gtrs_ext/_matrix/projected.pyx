"""A matrix that has been projected onto a plane."""

cimport cython
from libc.stdint cimport uint64_t

from gtrs_ext._linalg.vectors cimport entries, largest, vector_entries
from gtrs_ext._matrix.matrix cimport Matrix


@cython.final
cdef class Projected(Matrix):
    """It has the products and parts of `total`, and what else is known of the unprojected matrix.

    That matrix's diagonal stands in for this one's: it gives the units of the variables, and the
    size of the terms to which the rounding of a product is relative.
    """

    cdef Matrix total
    cdef object posed_diagonal  # or None

    def __init__(self, Matrix total not None, diagonal, double lowest, double highest,
                 double coarseness):
        self.total, self.posed_diagonal, self.n = total, diagonal, total.n
        self.work, self.norm = total.work, total.norm
        self.lowest, self.highest = lowest, highest
        self.coarseness = max(coarseness, total.coarseness)
        if diagonal is not None:
            self.diagonal = vector_entries(diagonal, self.n)
            self.norm = max(self.norm, largest(self.diagonal, self.n))

    cdef Projected around(self, Matrix total):
        return Projected(total, self.posed_diagonal, self.lowest, self.highest, self.coarseness)

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        return self.total.apply(v, out, threads)

    cdef Matrix private(self):
        return self.around(self.total.private())

    cdef Matrix tuned(self, int threads):
        return self.around(self.total.tuned(threads))

    cdef Matrix rescaled(self, double factor, const double* units):
        diagonal = None if self.posed_diagonal is None else factor * self.posed_diagonal
        cdef double* entry = NULL if diagonal is None or units == NULL else entries(diagonal)
        cdef Py_ssize_t i
        for i in range(self.n if entry else 0):
            entry[i] *= units[i] * units[i]
        cdef Matrix total = self.total.rescaled(factor, units)
        cdef Projected result = Projected(total, diagonal, total.lowest, total.highest,
                                          self.coarseness)
        result.bound_like(self, factor, units)
        return result

    cpdef list parts(self):
        return self.total.parts()

    cdef uint64_t fingerprint(self) except? 0:
        return self.total.fingerprint()
