"""M v and M'v for a dense matrix of any shape, both read row by row from the same array.

Threads share the entries of the result. Where those are too few they share the terms of each sum
instead, and their partial results are added in order.
"""

import numpy as np

cimport numpy as cnp
from libc.string cimport memset

from gtrs_ext._core.simd cimport LANES, cloned, inlined, lanes, load, splat, store, total
from gtrs_ext._core.threads cimport share

cnp.import_array()

cdef enum:
    GROUP = 4  # rows that share each load of a vector
    PANEL = 2048  # entries of a vector that stay in the L1 cache while all rows pass
    LINE = 8  # entries in a cache line
    PARTIAL_ROOM = 4096  # entries in all the partial results, which are on the stack
    ROWS_PER_THREAD = 32  # with fewer, it matters that each thread reads the whole of v
    COLUMNS_PER_THREAD = 256  # with fewer, its piece of a row is too short to be prefetched


cdef struct Split:  # a product whose sums are shared among threads
    const DenseProduct* product
    double* partial  # the result of each part, `stride` apart
    Py_ssize_t stride


cdef inline Py_ssize_t boundary(Py_ssize_t count, int part, int parts, int unit) noexcept nogil:
    return count if part == parts else count * part // parts // unit * unit


cdef inline inlined add_row_dots(int rows, const double* M, Py_ssize_t stride, const double* v,
                                 Py_ssize_t count, double* sums) noexcept nogil:
    """sums[:rows] += M[:rows, :count] v, for a constant `rows` of at most GROUP."""
    cdef lanes even[GROUP]
    cdef lanes odd[GROUP]
    cdef Py_ssize_t j = 0, k
    cdef double value
    cdef int i
    for i in range(rows):
        even[i] = odd[i] = splat(0.0)
    while j + 2 * LANES <= count:
        for i in range(rows):
            even[i] += load(M + i * stride + j) * load(v + j)
            odd[i] += load(M + i * stride + j + LANES) * load(v + j + LANES)
        j += 2 * LANES
    if j + LANES <= count:
        for i in range(rows):
            even[i] += load(M + i * stride + j) * load(v + j)
        j += LANES
    for i in range(rows):
        even[i] += odd[i]
        value = total(even[i])
        for k in range(min(count - j, LANES - 1)):
            value += M[i * stride + j + k] * v[j + k]
        sums[i] += value


cdef cloned block_times(const double* M, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t columns,
                        const double* v, double* sums) noexcept nogil:
    """sums = M[:rows, :columns] v.

    A group's rows lie far apart, so that each runs on into its next and is prefetched if short.
    """
    cdef Py_ssize_t left = 0, count, row, apart = rows // GROUP
    cdef double group[GROUP]
    cdef int i
    memset(sums, 0, rows * sizeof(double))
    while left < columns:
        count = min(columns - left, <Py_ssize_t>PANEL)
        for row in range(apart):
            memset(group, 0, sizeof(group))
            add_row_dots(GROUP, M + row * stride + left, apart * stride, v + left, count, group)
            for i in range(GROUP):
                sums[row + i * apart] += group[i]
        for row in range(GROUP * apart, rows):
            add_row_dots(1, M + row * stride + left, stride, v + left, count, sums + row)
        left += count


cdef inline inlined add_rows(int rows, const double* M, Py_ssize_t stride, const double* v,
                             Py_ssize_t apart, Py_ssize_t count, double* sums) noexcept nogil:
    """sums[:count] += v[i] M[i, :count] over `rows` values of i, which are `apart` apart."""
    cdef double factor[GROUP]
    cdef lanes terms
    cdef double term
    cdef Py_ssize_t j = 0, k
    cdef int i
    for i in range(rows):
        factor[i] = v[i * apart]
    stride *= apart
    while j + LANES <= count:
        terms = splat(factor[0]) * load(M + j)
        for i in range(1, rows):
            terms += splat(factor[i]) * load(M + i * stride + j)
        store(sums + j, load(sums + j) + terms)
        j += LANES
    for k in range(min(count - j, LANES - 1)):
        term = factor[0] * M[j + k]
        for i in range(1, rows):
            term += factor[i] * M[i * stride + j + k]
        sums[j + k] += term


cdef cloned block_transposed_times(const double* M, Py_ssize_t stride, Py_ssize_t rows,
                                   Py_ssize_t columns, const double* v,
                                   double* sums) noexcept nogil:
    """sums = M[:rows, :columns]'v, with the rows grouped as in `block_times`."""
    cdef Py_ssize_t row, apart = rows // GROUP
    memset(sums, 0, columns * sizeof(double))
    for row in range(apart):
        add_rows(GROUP, M + row * stride, stride, v + row, apart, columns, sums)
    for row in range(GROUP * apart, rows):
        add_rows(1, M + row * stride, stride, v + row, 1, columns, sums)


cdef cloned put(const DenseProduct* job, Py_ssize_t first, Py_ssize_t count,
                const double* sums) noexcept nogil:
    cdef double* out = job.out + first
    cdef double weight = job.weight
    cdef Py_ssize_t i
    if job.add:
        for i in range(count):
            out[i] += weight * sums[i]
    else:
        for i in range(count):
            out[i] = weight * sums[i]


cdef void dense_rows(const DenseProduct* job, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """Entries first to last of M v, on one thread."""
    cdef double sums[PANEL]
    cdef Py_ssize_t count
    while first < last:
        count = min(last - first, <Py_ssize_t>PANEL)
        block_times(job.M + first * job.columns, job.columns, count, job.columns, job.v, sums)
        put(job, first, count, sums)
        first += count


cdef void rows_part(void* context, int part, int parts) noexcept nogil:
    cdef const DenseProduct* job = <const DenseProduct*>context
    dense_rows(job, boundary(job.rows, part, parts, 1), boundary(job.rows, part + 1, parts, 1))


cdef void columns_part(void* context, int part, int parts) noexcept nogil:
    cdef const DenseProduct* job = <const DenseProduct*>context
    cdef Py_ssize_t first = boundary(job.columns, part, parts, LINE), count
    cdef Py_ssize_t last = boundary(job.columns, part + 1, parts, LINE)
    cdef double sums[PANEL]
    while first < last:
        count = min(last - first, <Py_ssize_t>PANEL)
        block_transposed_times(job.M + first, job.columns, job.rows, count, job.v, sums)
        put(job, first, count, sums)
        first += count


cdef void wide_part(void* context, int part, int parts) noexcept nogil:
    cdef const Split* split = <const Split*>context
    cdef const DenseProduct* job = split.product
    cdef Py_ssize_t first = boundary(job.columns, part, parts, LINE)
    block_times(job.M + first, job.columns, job.rows,
                boundary(job.columns, part + 1, parts, LINE) - first, job.v + first,
                split.partial + part * split.stride)


cdef void tall_part(void* context, int part, int parts) noexcept nogil:
    cdef const Split* split = <const Split*>context
    cdef const DenseProduct* job = split.product
    cdef Py_ssize_t first = boundary(job.rows, part, parts, 1)
    block_transposed_times(job.M + first * job.columns, job.columns,
                           boundary(job.rows, part + 1, parts, 1) - first, job.columns,
                           job.v + first, split.partial + part * split.stride)


cdef inline Py_ssize_t partial_stride(Py_ssize_t length) noexcept nogil:
    """Leaves two cache lines between partial results, so that threads never share one."""
    return (length + 3 * LINE - 1) // LINE * LINE


cdef void share_sums(const DenseProduct* job, bint transposed, int parts) noexcept nogil:
    cdef double partial[PARTIAL_ROOM]
    cdef Py_ssize_t length = job.columns if transposed else job.rows, i
    cdef Split split = Split(job, &partial[0], partial_stride(length))
    cdef int part
    share(tall_part if transposed else wide_part, &split, parts)
    for part in range(1, parts):
        for i in range(length):
            partial[i] += partial[part * split.stride + i]
    put(job, 0, length, partial)


cdef void dense_product(const DenseProduct* job, int threads) noexcept nogil:
    """M v."""
    cdef int by_rows = min(threads, max(1, job.rows // ROWS_PER_THREAD))
    cdef int by_columns = min(threads, PARTIAL_ROOM // partial_stride(job.rows))
    if by_columns > by_rows:
        share_sums(job, False, by_columns)
    else:
        share(rows_part, <void*>job, threads)


cdef void dense_transposed_product(const DenseProduct* job, int threads) noexcept nogil:
    """M'v."""
    cdef int by_columns = min(threads, max(1, job.columns // COLUMNS_PER_THREAD))
    cdef int by_rows = min(threads, PARTIAL_ROOM // partial_stride(job.columns))
    if by_rows >= by_columns and job.rows >= job.columns:
        share_sums(job, True, by_rows)
    else:
        share(columns_part, <void*>job, by_columns)


def times(M, v, double weight=1, bint transposed=False, plus=None, int threads=1):
    """weight M v or weight M'v, and `plus` if that is given: the kernels, for Python."""
    M, v = np.ascontiguousarray(M, float), np.ascontiguousarray(v, float)
    rows, columns = M.shape
    length, inner = (columns, rows) if transposed else (rows, columns)
    out = np.empty(length) if plus is None else np.array(plus, float)
    if v.shape != (inner,) or out.shape != (length,) or threads < 1:
        raise ValueError("the shapes do not match, or there is no thread")
    cdef DenseProduct job = DenseProduct(
        <double*>cnp.PyArray_DATA(M), rows, columns, weight, <double*>cnp.PyArray_DATA(v),
        <double*>cnp.PyArray_DATA(out), plus is not None)
    with nogil:
        if transposed:
            dense_transposed_product(&job, threads)
        else:
            dense_product(&job, threads)
    return out
