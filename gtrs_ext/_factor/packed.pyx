"""Cholesky's factor of a band that is given by its entries, for solves from Python."""

import numpy as np
from scipy.linalg import lapack

cimport cython

from gtrs_ext._core.simd cimport LANES
from gtrs_ext._factor.narrow cimport factorise_narrow, solve_narrow
from gtrs_ext._linalg.vectors cimport entries

cdef Py_ssize_t NARROW = 24  # up to this width, LAPACK's calls cost more than their work


@cython.final
cdef class PackedBand:
    """`data` goes to these slots of an n by width + 1 array.

    Row j of that is the matrix's column j, from the diagonal down.
    """

    cdef object band
    cdef Py_ssize_t n, width
    cdef readonly bint is_definite

    def __init__(self, Py_ssize_t n, Py_ssize_t width, slots, data):
        self.band, self.n, self.width = np.zeros(n * (width + 1) + LANES), n, width
        self.band[slots] = data
        if width <= NARROW:
            self.is_definite = factorise_narrow(entries(self.band), n, width)
        else:
            rows = self.band[:n * (width + 1)].reshape(n, width + 1)
            self.band, failed = lapack.dpbtrf(rows.T, lower=True, overwrite_ab=True)
            self.is_definite = not failed

    def solve(self, v):
        """Solve for a vector, or for each column of an array."""
        if len(v) != self.n:
            raise ValueError(f"expected {self.n} rows")
        if self.width > NARROW:
            return lapack.dpbtrs(self.band, v, lower=True)[0]
        solution = np.array(v.T, float, order="C")
        cdef const double* band = entries(self.band)
        cdef double* y = entries(solution)
        cdef Py_ssize_t k
        for k in range(solution.size // self.n):
            solve_narrow(band, self.n, self.width, False, y + k * self.n)
            solve_narrow(band, self.n, self.width, True, y + k * self.n)
        return solution.T
