"""Single passes over a few long rows, for which memory is the cost that counts.

The rows are those of a list of contiguous float64 arrays, all of the same width.
"""

import numpy as np

from libc.stdint cimport uintptr_t
from libc.string cimport memcpy, memset

from gtrs_ext._core.simd cimport cloned
from gtrs_ext._core.sums cimport Sum, accumulate
from gtrs_ext._core.threads cimport MAX_THREADS, Task, share
from gtrs_ext._linalg.products cimport useful_threads
from gtrs_ext._linalg.vectors cimport (
    BLOCK, add_dot, entries, largest, new_array, part_start, vector_entries,
)


cdef enum:
    CACHED_ENTRIES = 32768  # of all rows together, that a second look finds in the L2 cache


cdef struct Job:
    const double** rows
    Py_ssize_t count, n
    const double* shares
    double* x
    Sum* sums  # `results` of them for each part
    Py_ssize_t results


cdef cloned multiply_pairs(void* context, int part, int parts) noexcept nogil:
    cdef Job* job = <Job*>context
    cdef Py_ssize_t start = part_start(job.n, part, parts), end = part_start(job.n, part + 1, parts)
    cdef Py_ssize_t i, j, width
    cdef Sum* sums = job.sums + part * job.results
    cdef double product
    while start < end:
        width = min(end - start, BLOCK)
        for i in range(job.count):
            for j in range(i + 1):
                product = 0
                add_dot(job.rows[i] + start, job.rows[j] + start, width, &product)
                accumulate(sums + i * job.count + j, product)
        start += width


cdef cloned combine_and_multiply(void* context, int part, int parts) noexcept nogil:
    cdef Job* job = <Job*>context
    cdef Py_ssize_t start = part_start(job.n, part, parts), end = part_start(job.n, part + 1, parts)
    cdef Py_ssize_t i, j, width
    cdef Sum* sums = job.sums + part * job.results
    cdef const double* row
    cdef double* x
    cdef double product, weight
    while start < end:
        width = min(end - start, BLOCK * min(max(CACHED_ENTRIES // BLOCK // job.count, 2), 8))
        x = job.x + start
        memset(x, 0, width * sizeof(double))
        for i in range(job.count):
            row, weight = job.rows[i] + start, job.shares[i]
            for j in range(width):
                x[j] += weight * row[j]
        for i in range(job.count + 1):
            product = 0
            add_dot(job.rows[i] + start if i < job.count else <const double*>x, x, width, &product)
            accumulate(sums + i, product)
        start += width


cdef object run(Task task, Job* job, list blocks, int workers):
    """The sums of a pass, with the parts added in order."""
    addresses = np.empty(job.count, np.uintp)
    cdef uintptr_t[::1] rows = addresses
    cdef Py_ssize_t i = 0, row
    for block in blocks:
        for row in range(len(block)):
            rows[i] = <uintptr_t>(vector_entries(block, len(block) * job.n) + row * job.n)
            i += 1
    cdef int parts = useful_threads(<double>job.count * job.n, workers)
    sums = np.zeros((parts, job.results, 2))
    job.rows, job.sums = <const double**>&rows[0], <Sum*>entries(sums)
    with nogil:
        share(task, job, parts)
    return sums.sum(axis=0).sum(axis=1)


cdef Job job_for(list blocks) except *:
    cdef Job job
    job.count, job.n = sum(map(len, blocks)), blocks[0].shape[1]
    if job.count == 0:
        raise ValueError("there are no rows")
    return job


def lower_gram(list blocks, int workers):
    """The lower triangle of UU'. Beyond some 16 rows BLAS is faster."""
    cdef Job job = job_for(blocks)
    job.results = job.count * job.count
    return run(multiply_pairs, &job, blocks, workers).reshape(job.count, job.count)


def combination(list blocks, shares, int workers):
    """(x, Ux, x'x) for x = U' shares."""
    cdef Job job = job_for(blocks)
    x = new_array(job.n)
    job.shares, job.x, job.results = vector_entries(shares, job.count), entries(x), job.count + 1
    sums = run(combine_and_multiply, &job, blocks, workers)
    return x, sums[:job.count], float(sums[job.count])


cdef struct Copy:
    const double* source
    double* target
    Py_ssize_t n
    double largest[MAX_THREADS]


cdef void copy_part(void* context, int part, int parts) noexcept nogil:
    cdef Copy* job = <Copy*>context
    cdef Py_ssize_t start = part_start(job.n, part, parts), end = part_start(job.n, part + 1, parts)
    cdef Py_ssize_t count
    cdef double top = 0, found
    while start < end:
        count = min(end - start, 8 * BLOCK)
        memcpy(job.target + start, job.source + start, count * sizeof(double))
        found = largest(job.target + start, count)
        top = found if found > top or found != found else top
        start += count
    job.largest[part] = top


def measured_copy(array):
    """A copy of a contiguous float64 array, and its largest magnitude or NaN."""
    cdef Copy job
    copy = np.empty(array.shape)
    job.source, job.target, job.n = entries(array), entries(copy), array.size
    cdef int parts = useful_threads(job.n, 0)
    with nogil:
        share(copy_part, &job, parts)
    return copy, largest(job.largest, parts)
