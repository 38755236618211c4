"""The one interface to a factorisation of A0 + gamma A1.

A back end analyses the two matrices when it is built, so that its cost and size are known before it
factorises anything. Its backward error must be a few eps of the diagonal, as Cholesky's is.
"""

cimport cython

from gtrs_ext._matrix.operators cimport call_product


cdef class Factor(Matrix):
    """As a Matrix, the inverse of what it last factorised."""

    cpdef int factorise(self, double weight0, double weight1, shifts) except -1:
        """weight0 A0 + weight1 A1 + diag(shifts). False if that is not positive definite."""
        raise NotImplementedError


@cython.final
cdef class PythonFactor(Factor):
    """Wraps a Python back end with `n`, `cost`, `work`, `size`, `factorise` and `solve(v)`."""

    def __init__(self, back_end):
        self.back_end, self.n = back_end, back_end.n
        self.cost, self.work, self.size = back_end.cost, back_end.work, back_end.size

    cpdef int factorise(self, double weight0, double weight1, shifts) except -1:
        return self.back_end.factorise(weight0, weight1, shifts)

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        with gil:
            return call_product(self.back_end.solve, "the factorisation", v, self.n, out, self.n)
