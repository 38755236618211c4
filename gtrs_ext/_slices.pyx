"""The sliced ELLPACK layout, SELL-C-sigma (Kreutzer et al., SIAM J. Sci. Comput. 36, 2014).

A CSR product mispredicts the end of nearly every short row. Here the rows of each WINDOW are
sorted by length and stored SLICE at a time, interleaved and padded with zeros to the longest.
Long rows count as empty and are read from the CSR arrays.
"""

import numpy as np

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

from gtrs_ext._products cimport CSR32, LONG_ROW, SLICE, SLICED, WINDOW, Slices
from gtrs_ext._threads cimport share

cnp.import_array()


cdef inline int short_length(const int32_t* indptr, Py_ssize_t row) noexcept nogil:
    cdef int length = indptr[row + 1] - indptr[row]
    return length if length < LONG_ROW else 0


cdef void sort_window(const int32_t* indptr, uint8_t* order) noexcept nogil:
    """A counting sort of one window's rows, shortest first."""
    cdef int place[LONG_ROW + 1]
    cdef int row, length
    memset(place, 0, sizeof(place))
    for row in range(WINDOW):
        place[short_length(indptr, row) + 1] += 1
    for length in range(LONG_ROW):
        place[length + 1] += place[length]
    for row in range(WINDOW):
        length = short_length(indptr, row)
        order[place[length]] = row
        place[length] += 1


cdef void fill_part(void* context, int part, int parts) noexcept nogil:
    cdef const Layout* A = <const Layout*>context
    cdef const int32_t* indptr = <const int32_t*>A.indptr
    cdef const int32_t* indices = <const int32_t*>A.indices
    cdef int32_t* columns = <int32_t*>A.slices.columns
    cdef double* values = <double*>A.slices.values
    cdef Py_ssize_t pieces = A.rows // WINDOW * (WINDOW // SLICE)
    cdef Py_ssize_t piece, lane, row, k, width, length, source, target
    for piece in range(pieces * part // parts, pieces * (part + 1) // parts):
        width = (A.slices.start[piece + 1] - A.slices.start[piece]) // SLICE
        for lane in range(SLICE):
            row = piece * SLICE // WINDOW * WINDOW + A.slices.order[piece * SLICE + lane]
            source, length = indptr[row], short_length(indptr, row)
            target = A.slices.start[piece] + lane
            for k in range(length):
                columns[target + k * SLICE] = indices[source + k]
                values[target + k * SLICE] = A.data[source + k]
            for k in range(length, width):
                columns[target + k * SLICE] = 0
                values[target + k * SLICE] = 0


cdef object add_slices(Layout* A, int threads):
    """Turn a CSR layout into a sliced one, and return the memory that it now also points to.

    Returns None, and leaves A alone, where short rows hold too few of the entries to matter.
    """
    if A.kind != CSR32:
        return None
    cdef const int32_t* indptr = <const int32_t*>A.indptr
    cdef Py_ssize_t windows = A.rows // WINDOW, pieces = windows * (WINDOW // SLICE)
    cdef Py_ssize_t window, piece, row, longs = 0
    memory = [np.empty(pieces + 1, np.int64), np.empty(windows * WINDOW, np.uint8),
              np.empty(windows + 1, np.int32), np.empty(indptr[A.rows] // LONG_ROW, np.int32)]
    cdef int64_t* start = <int64_t*>cnp.PyArray_DATA(memory[0])
    cdef uint8_t* order = <uint8_t*>cnp.PyArray_DATA(memory[1])
    cdef int32_t* long_start = <int32_t*>cnp.PyArray_DATA(memory[2])
    cdef int32_t* long_rows = <int32_t*>cnp.PyArray_DATA(memory[3])
    with nogil:
        start[0] = long_start[0] = 0
        for window in range(windows):
            sort_window(indptr + window * WINDOW, order + window * WINDOW)
            for piece in range(window * (WINDOW // SLICE), (window + 1) * (WINDOW // SLICE)):
                row = window * WINDOW + order[(piece + 1) * SLICE - 1]
                start[piece + 1] = start[piece] + SLICE * short_length(indptr, row)
            for row in range(window * WINDOW, (window + 1) * WINDOW):
                if indptr[row + 1] - indptr[row] >= LONG_ROW:
                    long_rows[longs] = row
                    longs += 1
            long_start[window + 1] = longs
    if 8 * start[pieces] <= indptr[A.rows]:
        return None
    memory += [np.empty(start[pieces], np.int32), np.empty(start[pieces])]
    A.kind = SLICED
    A.slices = Slices(start, <int32_t*>cnp.PyArray_DATA(memory[4]),
                      <double*>cnp.PyArray_DATA(memory[5]), order, long_start, long_rows)
    with nogil:
        share(fill_part, A, threads)
    return memory
