from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t

from gtrs_ext._core.simd cimport LANES


ctypedef fused index_t:
    int32_t
    int64_t

ctypedef fused column_t:  # of the sliced layout
    uint16_t
    int32_t

ctypedef fused value_t:  # the same
    float
    double

cdef enum Kind:
    OPAQUE  # no entries to read: see Matrix.apply
    DIAGONAL
    DENSE
    CSR32
    CSR64

cdef enum:
    WINDOW = 256  # rows that the sliced layout sorts by length among themselves
    SLICE = 2 * LANES  # rows that it multiplies side by side
    TILE_SLICES = WINDOW // SLICE


cdef struct Slices:  # see slices.pyx; tile number panel * windows + window
    Py_ssize_t windows
    int panels
    bint narrow  # columns are uint16_t, and not int32_t
    const int32_t* origin  # of each tile: the column from which its own are counted
    const int64_t* start  # of each slice, in columns and values
    const void* columns
    const double* values
    const float* single_values  # in their place if single precision holds them all, else NULL
    const double* other_values  # of a second matrix on the same pattern, or NULL
    const uint8_t* order  # for each lane of each slice, its row within the window
    const int32_t* long_start  # of each window, in long_rows
    const int32_t* long_rows


cdef struct Layout:  # a matrix as the kernels read it; CSR and DENSE need not be square
    Kind kind
    Py_ssize_t rows
    Py_ssize_t columns
    const double* data
    const void* indices
    const void* indptr
    const Slices* slices  # a faster form of CSR32, or NULL


cdef inline bint is_sparse(const Layout* A) noexcept nogil:
    return A.kind >= CSR32


cdef inline Py_ssize_t row_start(const Layout* A, Py_ssize_t row) noexcept nogil:
    """The number of stored entries before a row."""
    if A.kind == CSR64:
        return (<const int64_t*>A.indptr)[row]
    if is_sparse(A):
        return (<const int32_t*>A.indptr)[row]
    return row * A.columns if A.kind == DENSE else row


cdef inline Py_ssize_t column_of(const Layout* A, Py_ssize_t row, Py_ssize_t entry) noexcept nogil:
    """With `row_start`, walks any explicit matrix where speed matters less than brevity."""
    if A.kind == CSR64:
        return (<const int64_t*>A.indices)[entry]
    if is_sparse(A):
        return (<const int32_t*>A.indices)[entry]
    return entry - row * A.columns if A.kind == DENSE else row


cdef int useful_threads(double work, int workers) noexcept nogil
cdef double product_work(const Layout* A) noexcept nogil

cdef void multiply(double weight, const Layout* A, const double* v, double* out,
                   int threads) noexcept nogil
cdef void multiply_transposed(double weight, const Layout* M, const double* u, double* out,
                              bint add, int threads) noexcept nogil
cdef void multiply_pair(const Layout* A0, const Layout* A1, const double* v, double* out0,
                        double* out1, int threads) noexcept nogil
cdef void multiply_sum(double weight0, const Layout* A0, double weight1, const Layout* A1,
                       const double* v, double* out, int threads) noexcept nogil
cdef void multiply_merged(const Slices* merged, double weight0, const Layout* A0, double weight1,
                          const Layout* A1, const double* v, double* out0, double* out1,
                          int threads) noexcept nogil
