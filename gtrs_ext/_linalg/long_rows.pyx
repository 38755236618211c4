"""Single passes over a few long rows, for which memory is the cost that counts.

The rows are those of a list of contiguous float64 arrays, all of the same width.
"""

import numpy as np

cimport numpy as cnp
from libc.string cimport memcpy, memset

from gtrs_ext._core.simd cimport LANES, cloned, inlined, lanes, load, prefetch, splat, total
from gtrs_ext._core.sums cimport Sum, accumulate
from gtrs_ext._core.threads cimport MAX_THREADS, Task, share
from gtrs_ext._linalg.products cimport useful_threads
from gtrs_ext._linalg.vectors cimport (
    BLOCK, combine, dot, entries, index_entries, largest, new_array, part_start, serial,
    vector_entries,
)

cnp.import_array()


cdef struct LongRows:
    const double** rows
    Py_ssize_t count, n
    const double* shares
    double* x
    Sum* sums  # `results` of them for each part
    Py_ssize_t results


cdef inline inlined add_dots(const double** rows, Py_ssize_t count, Py_ssize_t start,
                             const double* v, Py_ssize_t width, Py_ssize_t ahead,
                             Sum* sums) noexcept nogil:
    """sums[i] += rows[i][start:start + width]'v, four rows at a time.

    Unless `ahead` is 0, it asks for each row's entries that far on, which the next block needs.
    """
    cdef const double* row[4]
    cdef lanes partial[4]
    cdef lanes shared
    cdef Py_ssize_t first = 0, i, j
    cdef double result
    while first < count:
        for i in range(4):
            row[i], partial[i] = rows[min(first + i, count - 1)] + start, splat(0.0)
        j = 0
        while j + LANES <= width:
            shared = load(v + j)
            for i in range(4):
                partial[i] += load(row[i] + j) * shared
                if ahead:
                    prefetch(row[i] + j + ahead)
            j += LANES
        for i in range(min(4, count - first)):
            result = total(partial[i])
            for j in range(width - width % LANES, width):
                result += row[i][j] * v[j]
            accumulate(sums + first + i, result)
        first += 4


cdef cloned multiply_pairs(void* context, int part, int parts) noexcept nogil:
    cdef LongRows* job = <LongRows*>context
    cdef Py_ssize_t start = part_start(job.n, part, parts), end = part_start(job.n, part + 1, parts)
    cdef Py_ssize_t i, width
    cdef Sum* sums = job.sums + part * job.results
    while start < end:
        width = min(end - start, BLOCK // 2)
        for i in range(job.count):
            add_dots(job.rows, i + 1, start, job.rows[i] + start, width,
                     width if start + 2 * width <= end else 0, sums + i * job.count)
        start += width


cdef cloned combine_and_multiply(void* context, int part, int parts) noexcept nogil:
    cdef LongRows* job = <LongRows*>context
    cdef Py_ssize_t start = part_start(job.n, part, parts), end = part_start(job.n, part + 1, parts)
    cdef Py_ssize_t i, j, width
    cdef Sum* sums = job.sums + part * job.results
    cdef const double* row
    cdef double* x
    cdef double weight
    while start < end:
        width = min(end - start, BLOCK // 2)
        x = job.x + start
        memset(x, 0, width * sizeof(double))
        for i in range(job.count):
            row, weight = job.rows[i] + start, job.shares[i]
            for j in range(width):
                x[j] += weight * row[j]
        add_dots(job.rows, job.count, start, x, width, width if start + 2 * width <= end else 0,
                 sums)
        add_dots(<const double**>&job.x, 1, start, x, width, 0, sums + job.count)
        start += width


cdef object run(Task task, LongRows* job, list blocks, int workers):
    """The sums of a pass, with the parts added in order."""
    addresses = np.empty(job.count, np.intp)
    cdef const double** rows = <const double**>index_entries(addresses, job.count)
    cdef Py_ssize_t i = 0, row
    for block in blocks:
        for row in range(len(block)):
            rows[i] = vector_entries(block, len(block) * job.n) + row * job.n
            i += 1
    cdef int parts = useful_threads(<double>job.count * job.n, workers)
    sums = np.zeros((parts, job.results, 2))
    job.rows, job.sums = rows, <Sum*>entries(sums)
    with nogil:
        share(task, job, parts)
    return sums.sum(axis=0).sum(axis=1)


cdef LongRows job_for(list blocks) except *:
    cdef LongRows job
    job.count, job.n = sum(map(len, blocks)), blocks[0].shape[1]
    if job.count == 0:
        raise ValueError("there are no rows")
    return job


def lower_gram(list blocks, int workers):
    """The lower triangle of UU'. Beyond some 16 rows BLAS is faster."""
    cdef LongRows job = job_for(blocks)
    job.results = job.count * job.count
    return run(multiply_pairs, &job, blocks, workers).reshape(job.count, job.count)


def combination(list blocks, shares, int workers):
    """(x, Ux, x'x) for x = U' shares."""
    cdef LongRows job = job_for(blocks)
    x = new_array(job.n)
    job.shares, job.x, job.results = vector_entries(shares, job.count), entries(x), job.count + 1
    sums = run(combine_and_multiply, &job, blocks, workers)
    return x, sums[:job.count], float(sums[job.count])


cdef struct Copy:
    const double* source
    const float* singles  # the source, if that is NULL
    double* target
    Py_ssize_t n
    double largest[MAX_THREADS]


cdef void copy_part(void* context, int part, int parts) noexcept nogil:
    cdef Copy* job = <Copy*>context
    cdef Py_ssize_t start = part_start(job.n, part, parts), end = part_start(job.n, part + 1, parts)
    cdef Py_ssize_t count, i
    cdef double top = 0, found
    while start < end:
        count = min(end - start, 8 * BLOCK)
        if job.source:
            memcpy(job.target + start, job.source + start, count * sizeof(double))
        else:
            for i in range(start, start + count):
                job.target[i] = job.singles[i]
        found = largest(job.target + start, count)
        top = found if found > top or found != found else top
        start += count
    job.largest[part] = top


def measured_copy(array):
    """A float64 copy of a contiguous float64 or float32 array; and its largest magnitude or NaN."""
    cdef Copy job
    copy = np.empty(array.shape)
    job.source, job.target, job.n = NULL, entries(copy), array.size
    if array.dtype == np.float32 and array.flags.c_contiguous and array.flags.aligned:
        job.singles = <const float*>cnp.PyArray_DATA(array)
    else:
        job.source = entries(array)
    cdef int parts = useful_threads(job.n, 0)
    with nogil:
        share(copy_part, &job, parts)
    return copy, largest(job.largest, parts)


def inner(x, y):
    """x'y for contiguous float64 vectors.

    This and `add_multiple` serve loops in Python, where the threads that NumPy's and SciPy's BLAS
    each leave spinning would take the cores from our products.
    """
    return dot(serial(len(x)), vector_entries(x, len(x)), vector_entries(y, len(x)))


def add_multiple(double factor, x, y):
    """y += factor x."""
    cdef double* out = vector_entries(y, len(x))
    combine(serial(len(x)), factor, vector_entries(x, len(x)), 1, out, out)
