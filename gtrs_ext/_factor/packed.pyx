"""Cholesky's factor of a band that the caller has packed, for solves from Python."""

import numpy as np
from scipy.linalg import lapack

cimport cython

from gtrs_ext._factor.narrow cimport factorise_narrow, solve_narrow
from gtrs_ext._linalg.vectors cimport entries

cdef Py_ssize_t NARROW = 8  # up to this width, LAPACK's calls cost more than their work


@cython.final
cdef class PackedBand:
    """Row j of `band` is the matrix's column j, from the diagonal down. It is overwritten."""

    cdef object band
    cdef Py_ssize_t n, width
    cdef readonly bint is_definite

    def __init__(self, band):
        self.band, self.n, self.width = band, band.shape[0], band.shape[1] - 1
        if self.width <= NARROW:
            self.is_definite = factorise_narrow(entries(band), self.n, self.width)
        else:
            self.band, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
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
