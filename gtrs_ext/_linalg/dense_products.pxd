cdef struct DenseProduct:  # out = weight M v or weight M'v, or += if `add`
    const double* M  # row after row
    Py_ssize_t rows
    Py_ssize_t columns
    double weight
    const double* v
    double* out
    bint add


cdef void dense_rows(const DenseProduct* job, Py_ssize_t first, Py_ssize_t last) noexcept nogil
cdef void dense_product(const DenseProduct* job, int threads) noexcept nogil
cdef void dense_transposed_product(const DenseProduct* job, int threads) noexcept nogil
