"""The sliced ELLPACK layout, SELL-C-sigma (Kreutzer et al., SIAM J. Sci. Comput. 36, 2014).

A CSR product mispredicts the end of nearly every short row. Here the rows of each WINDOW are
sorted by length and stored SLICE at a time, interleaved and padded with zeros to the longest.
Unusually long rows count as empty, and stay in CSR.

What then limits a product is the gathering of v. So two matrices whose patterns overlap share one
merged pattern, with a value for each. And a wide matrix is cut into panels of columns, whose piece
of v stays in the L2 cache. A tile is one window of one panel. Its columns are counted from its own
origin, so that 16 bits hold them in a panel, and in a band of any length.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint16_t
from libc.string cimport memcpy, memset

from gtrs_ext._core.threads cimport MAX_THREADS, share
from gtrs_ext._linalg.products cimport (
    CSR32, SLICE, TILE_SLICES, WINDOW, column_t, row_start, value_t,
)

cnp.import_array()

cdef enum:
    BUCKETS = 128  # the number of buckets in the sort by length
    LONG_ROW = 3  # a row is long from this many times the mean length, plus the next
    NEVER_LONG = 24
    FEW_ROWS = 4  # times the mean length: rows so few and long are as fast in CSR, and share better
    SAMPLED_ROWS = 64
    NARROW_SPAN = 65536  # columns that 16 bits tell apart
    PANEL_ROW = 2  # the least mean length of a row within a panel that repays a pass over the rows

# The size of the merged pattern, over the sum of the two, under which merging pays.
cdef double MERGED_SHARE = 0.8


cdef struct UnreadRow:  # what is left of one, while it is read
    const int32_t* column
    const int32_t* end
    const double* value


cdef struct Window:  # the same for the rows of a window, in both matrices
    UnreadRow of_A[WINDOW]
    UnreadRow of_other[WINDOW]


cdef struct Slicing:
    const Layout* A
    const Layout* other  # or NULL
    Slices* slices
    Py_ssize_t longest  # of the short rows, in both matrices together
    Py_ssize_t panel_width
    bint too_wide[MAX_THREADS]  # some window of that part spans more than NARROW_SPAN
    bint unsorted[MAX_THREADS]  # some row of that part is


cdef inline UnreadRow row_of(const Layout* A, Py_ssize_t row) noexcept nogil:
    cdef const int32_t* indptr = <const int32_t*>A.indptr
    cdef const int32_t* indices = <const int32_t*>A.indices
    return UnreadRow(indices + indptr[row], indices + indptr[row + 1], A.data + indptr[row])


cdef inline Py_ssize_t merged_length(UnreadRow a, UnreadRow b) noexcept nogil:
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
    cdef UnreadRow a, b
    if A.kind != CSR32 or other.kind != CSR32:
        return False
    for sample in range(SAMPLED_ROWS):
        row = A.rows * (2 * sample + 1) // (2 * SAMPLED_ROWS)
        a, b = row_of(A, row), row_of(other, row)
        merged += merged_length(a, b)
        apart += (a.end - a.column) + (b.end - b.column)
    return merged < MERGED_SHARE * apart


cdef inline bint is_long(const Slicing* job, Py_ssize_t row) noexcept nogil:
    cdef UnreadRow a = row_of(job.A, row), b = UnreadRow(NULL, NULL, NULL)
    if job.other != NULL:
        b = row_of(job.other, row)
    return (a.end - a.column) + (b.end - b.column) > job.longest


cdef void open_window(const Slicing* job, Py_ssize_t window, Window* rows) noexcept nogil:
    """Long rows, and those beyond the matrix, are empty."""
    cdef Py_ssize_t top = window * WINDOW, i
    memset(rows, 0, sizeof(Window))
    for i in range(min(job.A.rows - top, WINDOW)):
        if not is_long(job, top + i):
            rows.of_A[i] = row_of(job.A, top + i)
            if job.other != NULL:
                rows.of_other[i] = row_of(job.other, top + i)


cdef inline UnreadRow take_panel(const Slicing* job, int panel, UnreadRow* rest) noexcept nogil:
    """Split off the entries in a panel. Those in the panels before have been taken."""
    cdef UnreadRow taken = rest[0]
    cdef Py_ssize_t limit = (panel + 1) * job.panel_width
    cdef const int32_t* end = taken.column
    if panel + 1 < job.slices.panels:
        while end < taken.end and end[0] < limit:
            end += 1
        taken.end = rest.column = end
        rest.value += end - taken.column
    return taken


cdef inline bint widen_span(UnreadRow a, int32_t* low, int32_t* high) noexcept nogil:
    """Take a row's columns into the span from low to high. False if they are not in order."""
    cdef int32_t previous
    if a.column == a.end:
        return True
    previous = a.column[0]
    low[0], high[0] = min(low[0], previous), max(high[0], (a.end - 1)[0])
    while a.column < a.end and a.column[0] >= previous:
        previous = a.column[0]
        a.column += 1
    return a.column == a.end


cdef void survey_part(void* context, int part, int parts) noexcept nogil:
    """Find each window's first column, as its origin in a layout of one panel."""
    cdef Slicing* job = <Slicing*>context
    cdef Py_ssize_t windows = job.slices.windows, window, i
    cdef bint too_wide = False, in_order = True
    cdef int32_t low, high
    cdef Window rows
    for window in range(windows * part // parts, windows * (part + 1) // parts):
        open_window(job, window, &rows)
        low, high = job.A.columns - 1, 0
        for i in range(WINDOW):
            in_order &= widen_span(rows.of_A[i], &low, &high)
            in_order &= widen_span(rows.of_other[i], &low, &high)
        (<int32_t*>job.slices.origin)[window] = low
        too_wide |= high - low >= NARROW_SPAN
    job.too_wide[part], job.unsorted[part] = too_wide, not in_order


cdef void choose_tiles(Slicing* job, int most_panels, int threads) noexcept nogil:
    """Set the panels, the origins, and the width of the column indices."""
    cdef Slices* S = job.slices
    cdef Py_ssize_t columns = job.A.columns, tile
    cdef bint too_wide = False, unsorted = False
    cdef int part
    S.panels, S.narrow = 1, True
    if columns > NARROW_SPAN:
        share(survey_part, job, threads)
        for part in range(threads):
            too_wide |= job.too_wide[part]
            unsorted |= job.unsorted[part]
        if not (too_wide or unsorted):
            return
        S.narrow = most_panels > 1 and not unsorted
        S.panels = most_panels if S.narrow else 1
    job.panel_width = (columns + S.panels - 1) // S.panels
    for tile in range(S.panels * S.windows):
        (<int32_t*>S.origin)[tile] = tile // S.windows * job.panel_width


cdef void sort_tile(const Slices* S, Py_ssize_t tile, const int32_t* lengths) noexcept nogil:
    """A counting sort of the rows. Leaves each slice's size in start[slice + 1]."""
    cdef uint8_t* order = <uint8_t*>S.order + tile * WINDOW
    cdef int place[BUCKETS + 1]
    cdef int bucket[WINDOW]
    cdef int32_t longest = 1
    cdef int i, piece
    for i in range(WINDOW):
        longest = max(longest, lengths[i])
    cdef double scale = min(1.0, (BUCKETS - 1.0) / longest)
    memset(place, 0, sizeof(place))
    for i in range(WINDOW):
        bucket[i] = <int>(lengths[i] * scale)
        place[bucket[i] + 1] += 1
    for i in range(BUCKETS):
        place[i + 1] += place[i]
    for i in range(WINDOW):
        order[place[bucket[i]]] = i
        place[bucket[i]] += 1
    for piece in range(TILE_SLICES):
        longest = 0
        for i in range(piece * SLICE, (piece + 1) * SLICE):
            longest = max(longest, lengths[order[i]])
        (<int64_t*>S.start)[tile * TILE_SLICES + piece + 1] = <int64_t>SLICE * longest


cdef void sort_part(void* context, int part, int parts) noexcept nogil:
    cdef const Slicing* job = <const Slicing*>context
    cdef Py_ssize_t windows = job.slices.windows, window, i
    cdef int32_t lengths[WINDOW]
    cdef UnreadRow a
    cdef Window rows
    cdef int panel
    for window in range(windows * part // parts, windows * (part + 1) // parts):
        open_window(job, window, &rows)
        for panel in range(job.slices.panels):
            for i in range(WINDOW):
                a = take_panel(job, panel, &rows.of_A[i])
                if job.other == NULL:
                    lengths[i] = a.end - a.column
                else:
                    lengths[i] = merged_length(a, take_panel(job, panel, &rows.of_other[i]))
            sort_tile(job.slices, panel * windows + window, lengths)


cdef inline void write_row(column_t* columns, int32_t origin, value_t* values,
                           UnreadRow a) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(a.end - a.column):
        columns[k * SLICE], values[k * SLICE] = a.column[k] - origin, <value_t>a.value[k]


cdef inline int64_t mask_if_at_most(int64_t left, int64_t right) noexcept nogil:
    """-1, which is all ones, or 0. A compiler would turn a comparison back into a branch."""
    return (left - right - 1) >> 63


cdef inline double masked(double value, int64_t mask) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, &value, sizeof(double))
    bits &= mask
    memcpy(&value, &bits, sizeof(double))
    return value


cdef inline void write_merged(column_t* columns, int32_t origin, double* values, double* other,
                              UnreadRow a, UnreadRow b) noexcept nogil:
    """Without branches on the columns, whose order is unpredictable."""
    cdef Py_ssize_t k = 0
    cdef int64_t left, right, in_a, in_b
    while a.column < a.end and b.column < b.end:
        left, right = a.column[0], b.column[0]
        in_a, in_b = mask_if_at_most(left, right), mask_if_at_most(right, left)
        columns[k] = min(left, right) - origin
        values[k], other[k] = masked(a.value[0], in_a), masked(b.value[0], in_b)
        a.column, a.value = a.column - in_a, a.value - in_a
        b.column, b.value = b.column - in_b, b.value - in_b
        k += SLICE
    write_row(columns + k, origin, values + k, a)
    write_row(columns + k, origin, other + k, b)


cdef void fill_tile(const Slicing* job, column_t* columns, int panel, Py_ssize_t window,
                    Window* rows) noexcept nogil:
    cdef Slices S = job.slices[0]
    cdef double* values = <double*>S.values
    cdef float* single = <float*>S.single_values
    cdef double* other = <double*>S.other_values
    cdef Py_ssize_t tile = panel * S.windows + window, piece, lane, i, k, size
    cdef UnreadRow a
    for piece in range(tile * TILE_SLICES, (tile + 1) * TILE_SLICES):
        k, size = S.start[piece], S.start[piece + 1] - S.start[piece]
        memset(columns + k, 0, size * sizeof(column_t))
        if single != NULL:
            memset(single + k, 0, size * sizeof(float))
        else:
            memset(values + k, 0, size * sizeof(double))
        if other != NULL:
            memset(other + k, 0, size * sizeof(double))
        for lane in range(SLICE):
            i = S.order[piece * SLICE + lane]
            a = take_panel(job, panel, &rows.of_A[i])
            if single != NULL:
                write_row(columns + k + lane, S.origin[tile], single + k + lane, a)
            elif other == NULL:
                write_row(columns + k + lane, S.origin[tile], values + k + lane, a)
            else:
                write_merged(columns + k + lane, S.origin[tile], values + k + lane,
                             other + k + lane, a, take_panel(job, panel, &rows.of_other[i]))


cdef void fill_part(void* context, int part, int parts) noexcept nogil:
    cdef const Slicing* job = <const Slicing*>context
    cdef const Slices* S = job.slices
    cdef Py_ssize_t window
    cdef Window rows
    cdef int panel
    for window in range(S.windows * part // parts, S.windows * (part + 1) // parts):
        open_window(job, window, &rows)
        for panel in range(S.panels):
            if S.narrow:
                fill_tile(job, <uint16_t*>S.columns, panel, window, &rows)
            else:
                fill_tile(job, <int32_t*>S.columns, panel, window, &rows)


cdef bint fits_single_precision(const double* values, Py_ssize_t count) noexcept nogil:
    """Exactly, as with counts, unweighted graphs and float32 input: no product changes."""
    cdef Py_ssize_t k
    for k in range(count):
        if <float>values[k] != values[k]:
            return False
    return True


cdef void list_long_rows(const Slicing* job) noexcept nogil:
    cdef int32_t* start = <int32_t*>job.slices.long_start
    cdef Py_ssize_t row, count = 0
    start[0] = 0
    for row in range(job.A.rows):
        if is_long(job, row):
            (<int32_t*>job.slices.long_rows)[count] = row
            count += 1
        start[row // WINDOW + 1] = count


@cython.final
cdef class Sliced:
    """Owns the memory of a Slices."""

    cdef void* allocate(self, Py_ssize_t count, dtype) except NULL:
        self.memory.append(np.empty(count + 64, dtype))
        return <void*>((<size_t>cnp.PyArray_DATA(self.memory[len(self.memory) - 1]) + 63)
                       & ~(<size_t>63))


cdef Sliced sliced(const Layout* A, const Layout* other, int threads):
    """The slices of A, or of A merged with another; None unless that is faster than 32-bit CSR.

    Rows must be sorted to be merged. The result does not depend on `threads`.
    """
    if A.kind != CSR32 or not (WINDOW <= A.rows < INT32_MAX and 0 < A.columns < INT32_MAX):
        return None
    cdef Py_ssize_t stored = row_start(A, A.rows), fuller = stored, i
    if other != NULL:
        stored += row_start(other, A.rows)
        fuller = max(fuller, stored - fuller)
    elif A.rows < FEW_ROWS * stored // A.rows:
        return None
    cdef int panels = (A.columns + NARROW_SPAN - 1) // NARROW_SPAN
    if fuller < PANEL_ROW * panels * A.rows:
        panels = 1

    cdef Sliced result = Sliced()
    cdef Slices* S = &result.slices
    cdef Slicing job
    result.memory, S.windows = [], (A.rows + WINDOW - 1) // WINDOW
    job.A, job.other, job.slices, job.panel_width = A, other, S, A.columns
    job.longest = LONG_ROW * stored // A.rows + NEVER_LONG
    S.origin = <int32_t*>result.allocate(panels * S.windows, np.int32)
    with nogil:
        choose_tiles(&job, panels, threads)

    cdef Py_ssize_t tiles = S.panels * S.windows
    cdef int64_t* start = <int64_t*>result.allocate(tiles * TILE_SLICES + 1, np.int64)
    S.start, S.order = start, <uint8_t*>result.allocate(tiles * WINDOW, np.uint8)
    S.long_start = <int32_t*>result.allocate(S.windows + 1, np.int32)
    S.long_rows = <int32_t*>result.allocate(stored // job.longest, np.int32)
    with nogil:
        share(sort_part, &job, threads)
        list_long_rows(&job)
        start[0] = 0
        for i in range(tiles * TILE_SLICES):
            start[i + 1] += start[i]

    result.size = start[tiles * TILE_SLICES]
    S.columns = result.allocate(result.size, np.uint16 if S.narrow else np.int32)
    if other == NULL and fits_single_precision(A.data, stored):
        S.single_values = <float*>result.allocate(result.size, np.float32)
    else:
        S.values = <double*>result.allocate(result.size, np.float64)
    if other != NULL:
        S.other_values = <double*>result.allocate(result.size, np.float64)
    with nogil:
        share(fill_part, &job, threads)
    return result
