"""The sliced ELLPACK layout, SELL-C-sigma (Kreutzer et al., SIAM J. Sci. Comput. 36, 2014).

A CSR product mispredicts the end of nearly every short row. Here the rows of each WINDOW are
sorted by length and stored SLICE at a time, interleaved and padded with zeros to the longest.
Unusually long rows count as empty; they and the rows after the last window stay in CSR.

What then limits a product is the gathering of v. So two matrices whose patterns overlap share one
merged pattern, with a value for each.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t
from libc.string cimport memset

from gtrs_ext._linalg.products cimport CSR32, SLICE, WINDOW
from gtrs_ext._core.threads cimport share

cnp.import_array()

cdef enum:
    BUCKETS = 128  # of the sort by length
    LONG_ROW = 3  # a row is long from this many times the mean length, plus the next
    NEVER_LONG = 24
    SAMPLED_ROWS = 64

# The size of the merged pattern, over the sum of the two, under which merging pays.
cdef double MERGED_SHARE = 0.8


cdef struct Row:  # what is left of one, while it is read
    const int32_t* column
    const int32_t* end
    const double* value


cdef struct Job:
    const Layout* A
    const Layout* other  # or NULL
    Slices* slices
    Py_ssize_t windows
    Py_ssize_t longest  # of the short rows
    int32_t* lengths  # of every row in the slices, which is -1 for a long one


cdef inline Row row_of(const Layout* A, Py_ssize_t row) noexcept nogil:
    cdef const int32_t* indptr = <const int32_t*>A.indptr
    cdef const int32_t* indices = <const int32_t*>A.indices
    return Row(indices + indptr[row], indices + indptr[row + 1], A.data + indptr[row])


cdef inline Py_ssize_t merged_length(Row a, Row b) noexcept nogil:
    cdef Py_ssize_t length = 0
    cdef int32_t left, right
    while a.column < a.end and b.column < b.end:
        left, right = a.column[0], b.column[0]
        a.column += left <= right
        b.column += right <= left
        length += 1
    return length + (a.end - a.column) + (b.end - b.column)


cdef bint worth_merging(const Layout* A, const Layout* other) noexcept nogil:
    cdef double merged = 0, apart = 0
    cdef Py_ssize_t sample, row
    cdef Row a, b
    if A.kind != CSR32 or other.kind != CSR32:
        return False
    for sample in range(SAMPLED_ROWS):
        row = A.rows * (2 * sample + 1) // (2 * SAMPLED_ROWS)
        a, b = row_of(A, row), row_of(other, row)
        merged += merged_length(a, b)
        apart += (a.end - a.column) + (b.end - b.column)
    return merged < MERGED_SHARE * apart


cdef void sort_part(void* context, int part, int parts) noexcept nogil:
    """A counting sort of each window's rows. Leaves each slice's size in start[slice + 1]."""
    cdef const Job* job = <const Job*>context
    cdef int place[BUCKETS + 1]
    cdef int bucket[WINDOW]
    cdef Py_ssize_t window, i, piece, length
    cdef double scale = min(1.0, (BUCKETS - 1.0) / job.longest)
    cdef int32_t* lengths
    cdef uint8_t* order
    cdef Row a
    for window in range(job.windows * part // parts, job.windows * (part + 1) // parts):
        lengths, order = job.lengths + window * WINDOW, <uint8_t*>job.slices.order + window * WINDOW
        memset(place, 0, sizeof(place))
        for i in range(WINDOW):
            a = row_of(job.A, window * WINDOW + i)
            length = a.end - a.column
            if job.other != NULL:
                length = merged_length(a, row_of(job.other, window * WINDOW + i))
            lengths[i] = length if length <= job.longest else -1
            bucket[i] = <int>(max(lengths[i], 0) * scale)
            place[bucket[i] + 1] += 1
        for i in range(BUCKETS):
            place[i + 1] += place[i]
        for i in range(WINDOW):
            order[place[bucket[i]]] = i
            place[bucket[i]] += 1
        for piece in range(WINDOW // SLICE):
            length = 0
            for i in range(piece * SLICE, (piece + 1) * SLICE):
                length = max(length, lengths[order[i]])
            (<int64_t*>job.slices.start)[window * (WINDOW // SLICE) + piece + 1] = SLICE * length


cdef inline void write_merged(const Slices* S, Py_ssize_t k, Row a, Row b) noexcept nogil:
    """Without branches on the columns, whose order is unpredictable."""
    cdef int32_t left, right
    while a.column < a.end and b.column < b.end:
        left, right = a.column[0], b.column[0]
        (<int32_t*>S.columns)[k] = min(left, right)
        (<double*>S.values)[k] = a.value[0] * (left <= right)
        (<double*>S.other_values)[k] = b.value[0] * (right <= left)
        a.column, a.value = a.column + (left <= right), a.value + (left <= right)
        b.column, b.value = b.column + (right <= left), b.value + (right <= left)
        k += SLICE
    write_row(S.columns + k, S.values + k, a)
    write_row(S.columns + k, S.other_values + k, b)


cdef inline void write_row(const int32_t* columns, const double* values, Row a) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(a.end - a.column):
        (<int32_t*>columns)[k * SLICE], (<double*>values)[k * SLICE] = a.column[k], a.value[k]


cdef void fill_part(void* context, int part, int parts) noexcept nogil:
    cdef const Job* job = <const Job*>context
    cdef Slices S = job.slices[0]
    cdef Py_ssize_t pieces = job.windows * (WINDOW // SLICE), piece, lane, row, start, size
    for piece in range(pieces * part // parts, pieces * (part + 1) // parts):
        start, size = S.start[piece], S.start[piece + 1] - S.start[piece]
        memset(<void*>(S.columns + start), 0, size * sizeof(int32_t))
        memset(<void*>(S.values + start), 0, size * sizeof(double))
        if job.other != NULL:
            memset(<void*>(S.other_values + start), 0, size * sizeof(double))
        for lane in range(SLICE):
            row = piece * SLICE // WINDOW * WINDOW + S.order[piece * SLICE + lane]
            if job.lengths[row] <= 0:
                continue
            if job.other == NULL:
                write_row(S.columns + start + lane, S.values + start + lane, row_of(job.A, row))
            else:
                write_merged(&S, start + lane, row_of(job.A, row), row_of(job.other, row))


@cython.final
cdef class Sliced:
    """Owns the memory of a Slices."""

    cdef void* allocate(self, Py_ssize_t count, dtype) except NULL:
        self.memory.append(np.empty(count + 64, dtype))
        return <void*>((<size_t>cnp.PyArray_DATA(self.memory[len(self.memory) - 1]) + 63)
                       & ~(<size_t>63))


cdef Sliced sliced(const Layout* A, const Layout* other, int threads):
    """The slices of A, or of A merged with another; None unless they are CSR with 32 bits.

    Rows must be sorted to be merged.
    """
    if A.kind != CSR32 or not WINDOW <= A.rows < INT32_MAX:
        return None
    cdef Sliced result = Sliced()
    cdef Slices* S = &result.slices
    cdef Py_ssize_t windows = A.rows // WINDOW, pieces = windows * (WINDOW // SLICE), i, longs = 0
    cdef Py_ssize_t stored = (<const int32_t*>A.indptr)[A.rows]
    if other != NULL:
        stored += (<const int32_t*>other.indptr)[A.rows]
    lengths = np.empty(windows * WINDOW, np.int32)
    cdef Job job = Job(A, other, S, windows, LONG_ROW * stored // A.rows + NEVER_LONG,
                       <int32_t*>cnp.PyArray_DATA(lengths))
    result.memory = []
    cdef int64_t* start = <int64_t*>result.allocate(pieces + 1, np.int64)
    cdef int32_t* long_start = <int32_t*>result.allocate(windows + 1, np.int32)
    cdef int32_t* long_rows = <int32_t*>result.allocate(stored // job.longest, np.int32)
    S.start, S.long_start, S.long_rows = start, long_start, long_rows
    S.order = <uint8_t*>result.allocate(windows * WINDOW, np.uint8)
    with nogil:
        share(sort_part, &job, threads)
        start[0] = long_start[0] = 0
        for i in range(pieces):
            start[i + 1] += start[i]
        for i in range(windows * WINDOW):
            if job.lengths[i] < 0:
                long_rows[longs] = i
                longs += 1
            long_start[i // WINDOW + 1] = longs
    result.size = start[pieces]
    S.columns = <int32_t*>result.allocate(result.size, np.int32)
    S.values = <double*>result.allocate(result.size, np.float64)
    if other != NULL:
        S.other_values = <double*>result.allocate(result.size, np.float64)
    with nogil:
        share(fill_part, &job, threads)
    return result
