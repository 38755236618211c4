"""Products with explicit matrices: A v, A(gamma) v, and A0 v with A1 v.

CSR and sliced products add a row's terms in the same order and so give the same bits, which lets
a solve change layout between two passes of Lanczos. setup.py turns the compiler's own vectoriser
off here, since it would round the short rows differently.
"""

from gtrs_ext._simd cimport cloned, gather, inlined, lanes, load, splat, store, total
from gtrs_ext._threads cimport share
from gtrs_ext._vectors cimport add_dot


cdef enum:
    ROW_WORK = 2  # a row's overhead, in stored entries
    WORK_PER_THREAD = 40000  # stored entries that repay starting a thread and moving v to it
    STRETCH = 16 * WINDOW  # rows of A0 before the same rows of A1, while v and out are in cache


cdef struct Rows:  # out[first:last] = weight * (A v)[first:last], or += if `add`
    Py_ssize_t first
    Py_ssize_t last
    double weight
    const double* v
    double* out
    bint add


cdef inline inlined put(const Rows* job, Py_ssize_t row, double value) noexcept nogil:
    job.out[row] = job.weight * value + (job.out[row] if job.add else 0.0)


cdef inline inlined csr_row(const index_t* columns, const double* values, Py_ssize_t length,
                            const double* v, double* result) noexcept nogil:
    cdef lanes even, odd
    cdef Py_ssize_t k = 0
    cdef double value = 0
    if length >= LONG_ROW:
        even = odd = splat(0.0)
        while k + 2 * LANES <= length:
            even += load(values + k) * gather(v, columns + k)
            odd += load(values + k + LANES) * gather(v, columns + k + LANES)
            k += 2 * LANES
        even += odd
        value = total(even)
    while k < length:
        value += values[k] * v[columns[k]]
        k += 1
    result[0] = value


cdef cloned csr_rows(const index_t* indptr, const index_t* indices, const double* data,
                     Rows job) noexcept nogil:
    cdef Py_ssize_t row, start
    cdef double value
    for row in range(job.first, job.last):
        start = indptr[row]
        csr_row(indices + start, data + start, indptr[row + 1] - start, job.v, &value)
        put(&job, row, value)


cdef cloned sliced_windows(const Layout* A, Rows job) noexcept nogil:
    cdef Slices S = A.slices
    cdef const int32_t* indptr = <const int32_t*>A.indptr
    cdef Py_ssize_t window, piece, k, end, lane, row
    cdef lanes low, high
    cdef double sums[WINDOW]
    cdef double piece_sums[SLICE]
    for window in range(job.first // WINDOW, job.last // WINDOW):
        for piece in range(window * (WINDOW // SLICE), (window + 1) * (WINDOW // SLICE)):
            low = high = splat(0.0)
            k, end = S.start[piece], S.start[piece + 1]
            while k < end:
                low += load(S.values + k) * gather(job.v, S.columns + k)
                high += load(S.values + k + LANES) * gather(job.v, S.columns + k + LANES)
                k += SLICE
            store(piece_sums, low)
            store(&piece_sums[<int>LANES], high)
            for lane in range(SLICE):
                sums[S.order[piece * SLICE + lane]] = piece_sums[lane]
        for k in range(S.long_start[window], S.long_start[window + 1]):
            row = S.long_rows[k]
            csr_row(<const int32_t*>A.indices + indptr[row], A.data + indptr[row],
                    indptr[row + 1] - indptr[row], job.v, &sums[row % WINDOW])
        for lane in range(WINDOW // LANES):
            row = lane * LANES
            k = window * WINDOW + row
            low = load(job.out + k) if job.add else splat(0.0)
            store(job.out + k, splat(job.weight) * load(&sums[row]) + low)


cdef cloned dense_rows(const Layout* A, Rows job) noexcept nogil:
    cdef Py_ssize_t row
    cdef double value
    for row in range(job.first, job.last):
        value = 0
        add_dot(A.data + row * A.columns, job.v, A.columns, &value)
        put(&job, row, value)


cdef cloned diagonal_rows(const double* diagonal, Rows job) noexcept nogil:
    cdef Py_ssize_t row = job.first
    cdef lanes before
    while row + LANES <= job.last:
        before = load(job.out + row) if job.add else splat(0.0)
        store(job.out + row,
              splat(job.weight) * (load(diagonal + row) * load(job.v + row)) + before)
        row += LANES
    for row in range(row, job.last):
        put(&job, row, diagonal[row] * job.v[row])


cdef void multiply_rows(const Layout* A, Rows job) noexcept nogil:
    if A.kind == DIAGONAL:
        diagonal_rows(A.data, job)
    elif A.kind == DENSE:
        dense_rows(A, job)
    elif A.kind == CSR64:
        csr_rows(<const int64_t*>A.indptr, <const int64_t*>A.indices, A.data, job)
    else:
        if A.kind == SLICED:  # the rows after the last whole window stay in CSR
            sliced_windows(A, job)
            job.first = max(job.first, job.last // WINDOW * WINDOW)
        csr_rows(<const int32_t*>A.indptr, <const int32_t*>A.indices, A.data, job)


cdef struct Product:  # one or two matrices times one vector
    int count
    const Layout* A[2]
    double weight[2]
    double* out[2]
    const double* v


cdef double work_before(const Product* job, Py_ssize_t row) noexcept nogil:
    cdef double work = ROW_WORK * row
    cdef int i
    for i in range(job.count):
        work += row_start(job.A[i], row)
    return work


cdef Py_ssize_t first_row(const Product* job, int part, int parts) noexcept nogil:
    """Rows are shared out by their stored entries, and between windows if a matrix is sliced."""
    cdef Py_ssize_t rows = job.A[0].rows, low = 0, high = rows, middle
    if part == 0 or part == parts:
        return rows if part else 0
    cdef double target = work_before(job, rows) * part / parts
    while low < high:
        middle = (low + high) // 2
        if work_before(job, middle) < target:
            low = middle + 1
        else:
            high = middle
    if job.A[0].kind == SLICED or job.A[job.count - 1].kind == SLICED:
        return min(low + WINDOW // 2, rows) // WINDOW * WINDOW
    return low


cdef void product_part(void* context, int part, int parts) noexcept nogil:
    cdef const Product* job = <const Product*>context
    cdef Py_ssize_t first = first_row(job, part, parts), end = first_row(job, part + 1, parts), last
    cdef int i
    while first < end:
        last = min(first + STRETCH, end)
        for i in range(job.count):
            multiply_rows(job.A[i], Rows(first, last, job.weight[i], job.v, job.out[i],
                                         i == 1 and job.out[0] == job.out[1]))
        first = last


cdef double product_work(const Layout* A) noexcept nogil:
    """The cost of a product, in stored entries."""
    return row_start(A, A.rows) + <double>ROW_WORK * A.rows


cdef int useful_threads(double work, int threads) noexcept nogil:
    return <int>max(1.0, min(<double>threads, work / WORK_PER_THREAD))


cdef void multiply(double weight, const Layout* A, const double* v, double* out,
                   int threads) noexcept nogil:
    """out = weight A v. Here and below no output may overlap v."""
    cdef Product job
    job.count, job.v, job.A[0], job.weight[0], job.out[0] = 1, v, A, weight, out
    share(product_part, &job, threads)


cdef void multiply_two(double weight0, const Layout* A0, double weight1, const Layout* A1,
                       const double* v, double* out0, double* out1, int threads) noexcept nogil:
    cdef Product job
    job.count, job.v = 2, v
    job.A[0], job.weight[0], job.out[0] = A0, weight0, out0
    job.A[1], job.weight[1], job.out[1] = A1, weight1, out1
    share(product_part, &job, threads)


cdef void multiply_pair(const Layout* A0, const Layout* A1, const double* v, double* out0,
                        double* out1, int threads) noexcept nogil:
    """out0 = A0 v and out1 = A1 v, in one pass over the rows."""
    multiply_two(1, A0, 1, A1, v, out0, out1, threads)


cdef void multiply_sum(double weight0, const Layout* A0, double weight1, const Layout* A1,
                       const double* v, double* out, int threads) noexcept nogil:
    """out = (weight0 A0 + weight1 A1) v, in one pass over the rows."""
    multiply_two(weight0, A0, weight1, A1, v, out, out, threads)
