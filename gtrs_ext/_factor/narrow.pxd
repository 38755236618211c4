# For a lower band of this many subdiagonals, in LAPACK's layout. As dpbtrf, but it leaves the
# reciprocals on the diagonal. False if the matrix is not positive definite. LANES entries must
# follow the band, which it reads and writes back unchanged.
cdef bint factorise_narrow(double* band, Py_ssize_t m, Py_ssize_t width) noexcept nogil
# As dtbsv, with that factor.
cdef void solve_narrow(const double* band, Py_ssize_t m, Py_ssize_t width, bint transposed,
                       double* y) noexcept nogil
