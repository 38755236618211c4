from gtrs_ext._linalg.products cimport Layout


# out = A x + sign * offset in twice the working precision. `offset` and `low` may be NULL.
cdef void multiply_precisely(const Layout* A, const double* x, double sign, const double* offset,
                             double* out, double* low) noexcept nogil
# out = |A||x|
cdef void multiply_magnitudes(const Layout* A, const double* x, double* out) noexcept nogil
# out = A'u, without a transposed copy
cdef void scatter_rows(const Layout* A, const double* u, double* out) noexcept nogil
# out = the diagonal of A' diag(weights) A. NULL stands for weights of 1.
cdef void square_columns(const Layout* A, const double* weights, double* out) noexcept nogil
