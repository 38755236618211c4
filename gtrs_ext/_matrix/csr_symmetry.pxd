from gtrs_ext._linalg.products cimport Layout


cdef bint copy_if_symmetric(const double* source, const Layout* A, double* diagonal,
                            double* radius) noexcept nogil
