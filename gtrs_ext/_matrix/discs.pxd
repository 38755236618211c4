cdef struct Enclosure:  # of the eigenvalues
    double lowest
    double highest
    double norm  # the largest row sum of sizes, or a little more; not finite if some entry is not


# For a symmetric matrix with these Gershgorin discs, whose rounding it allows for. Without radii,
# the matrix is diagonal.
cdef Enclosure enclose(const double* centre, const double* radius, Py_ssize_t n) noexcept nogil
