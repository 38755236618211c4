from gtrs_ext._matrix.matrix cimport Matrix


ctypedef int (*ProductFunction)(void* context, const double* v, double* out) noexcept nogil

cdef Matrix c_operator(Py_ssize_t n, ProductFunction product, void* context)
cdef int probe(Matrix A, str name) except -1
