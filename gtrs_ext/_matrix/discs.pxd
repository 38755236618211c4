cdef struct Interval:
    double lowest
    double highest


# An interval that holds the eigenvalues of a symmetric matrix with these Gershgorin discs. Its ends
# allow for the rounding of the discs. `norm` gets the largest |centre| + radius.
cdef Interval enclose(const double* centre, const double* radius, Py_ssize_t n,
                      double* norm) noexcept nogil
# The least and the largest entry. A NaN is passed over.
cdef Interval extremes(const double* entries, Py_ssize_t n) noexcept nogil
