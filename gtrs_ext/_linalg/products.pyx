"""Products with explicit matrices: A v, A(gamma) v, and A0 v with A1 v."""

from libc.string cimport memset

from gtrs_ext._core.simd cimport cloned, gather, inlined, lanes, load, prefetch, splat, store, total
from gtrs_ext._core.threads cimport share, thread_count
from gtrs_ext._linalg.dense_products cimport (
    DenseProduct, dense_product, dense_rows, dense_transposed_product,
)
from gtrs_ext._linalg.stencil cimport STENCIL_ROWS, STENCIL_VECTORS, Block, multiply_if_stencil


cdef extern from * nogil:
    """
    #if GTRS_LANES == 4
    #define gtrs_widen(p) ((gtrs_lanes){(p)[0], (p)[1], (p)[2], (p)[3]})
    #else
    #define gtrs_widen(p) (*(p))
    #endif
    """
    lanes widen "gtrs_widen"(...)  # `load`, from floats or doubles


cdef enum:
    ROW_WORK = 2  # a row's overhead, in stored entries
    WORK_PER_THREAD = 40000  # stored entries that repay starting a thread and moving v to it
    VECTORISED_ROW = 16  # the length from which a CSR row repays adding up the lanes
    AHEAD = 256  # entries by which loads are announced; the hardware's own guess stops at each page
    STRETCH = 16 * WINDOW  # rows of A0 before the same rows of A1, while v and out are in cache
    HEAVY_WINDOW = 4  # times the mean work, from which threads may divide a window

cdef double UNINDEXED_WORK = 0.5  # the relative work of an entry that needs no gathering


cdef struct Share:  # out[first:last] = weight * (A v)[first:last], or += if `add`
    Py_ssize_t first
    Py_ssize_t last
    double weight
    const double* v
    double* out
    bint add


cdef inline inlined put(const Share* job, Py_ssize_t row, double value) noexcept nogil:
    job.out[row] = job.weight * value + (job.out[row] if job.add else 0.0)


cdef inline inlined put_lanes(const Share* job, Py_ssize_t row, lanes values) noexcept nogil:
    cdef lanes before = load(job.out + row) if job.add else splat(0.0)
    store(job.out + row, splat(job.weight) * values + before)


cdef inline inlined csr_row(const index_t* columns, const double* values, Py_ssize_t length,
                            const double* v, double* result) noexcept nogil:
    cdef lanes even, odd
    cdef Py_ssize_t k = 0
    cdef double value = 0
    if length >= VECTORISED_ROW:
        even = odd = splat(0.0)
        while k + 2 * LANES <= length:
            prefetch(values + k + AHEAD)
            prefetch(columns + k + AHEAD)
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
                     Share job) noexcept nogil:
    cdef Py_ssize_t row, start
    cdef double value
    for row in range(job.first, job.last):
        start = indptr[row]
        csr_row(indices + start, data + start, indptr[row + 1] - start, job.v, &value)
        put(&job, row, value)


cdef cloned csr_blocks(const int32_t* indptr, const int32_t* indices, const double* data,
                       Share job) noexcept nogil:
    """`csr_rows`, but blocks of short rows that repeat one pattern are multiplied side by side."""
    cdef double sums[STENCIL_ROWS]
    cdef Py_ssize_t row = job.first, last = job.last, i
    cdef bint is_stencil
    memset(sums, 0, sizeof(sums))
    while row + STENCIL_ROWS <= last:
        multiply_if_stencil(Block(indptr + row, indices, data, job.v, &sums[0]), VECTORISED_ROW - 1,
                            &is_stencil)
        if is_stencil:
            if job.first < row:
                job.last = row
                csr_rows(indptr, indices, data, job)
            for i in range(STENCIL_VECTORS):
                put_lanes(&job, row + i * LANES, load(&sums[i * LANES]))
            job.first = row + STENCIL_ROWS
        row += STENCIL_ROWS
    job.last = last
    csr_rows(indptr, indices, data, job)


cdef inline inlined scatter(lanes low, lanes high, const uint8_t* order,
                            double* sums) noexcept nogil:
    cdef double piece[SLICE]
    cdef int lane
    store(piece, low)
    store(&piece[<int>LANES], high)
    for lane in range(SLICE):
        sums[order[lane]] = piece[lane]


cdef inline inlined tile_product(const Slices* S, const column_t* columns, const value_t* values,
                                 Py_ssize_t tile, const double* v, double* sums,
                                 double* other_sums) noexcept nogil:
    """One tile's product with `values`, and unless NULL with `other_values`."""
    cdef const double* other = S.other_values
    cdef Py_ssize_t piece, k, end
    cdef lanes low, high, other_low, other_high, v_low, v_high
    for piece in range(tile * TILE_SLICES, (tile + 1) * TILE_SLICES):
        low = high = other_low = other_high = splat(0.0)
        k, end = S.start[piece], S.start[piece + 1]
        while k < end:
            prefetch(columns + k + AHEAD)
            prefetch(values + k + AHEAD)
            v_low, v_high = gather(v, columns + k), gather(v, columns + k + LANES)
            low += widen(values + k) * v_low
            high += widen(values + k + LANES) * v_high
            if other_sums != NULL:
                prefetch(other + k + AHEAD)
                other_low += load(other + k) * v_low
                other_high += load(other + k + LANES) * v_high
            k += SLICE
        scatter(low, high, S.order + piece * SLICE, sums)
        if other_sums != NULL:
            scatter(other_low, other_high, S.order + piece * SLICE, other_sums)


cdef inline inlined put_window(const Share* job, Py_ssize_t top, const double* sums) noexcept nogil:
    """Store the sums of those rows from top to top + WINDOW that belong to the job."""
    cdef Py_ssize_t first = max(job.first - top, 0), last = min(job.last - top, WINDOW), i
    cdef double* out = job.out + top
    if job.add:
        for i in range(first, last):
            out[i] += job.weight * sums[i]
    else:
        for i in range(first, last):
            out[i] = job.weight * sums[i]


cdef cloned tile_rows(const Slices* S, const column_t* columns, Py_ssize_t tile, Py_ssize_t top,
                      Share job, double* other_out) noexcept nogil:
    """job.v begins at the tile's origin. Added here, that would cost an instruction an entry."""
    cdef double sums[WINDOW]
    cdef double other_sums[WINDOW]
    if S.single_values != NULL:
        tile_product(S, columns, S.single_values, tile, job.v, &sums[0], <double*>NULL)
    elif other_out == NULL:
        tile_product(S, columns, S.values, tile, job.v, &sums[0], <double*>NULL)
    else:
        tile_product(S, columns, S.values, tile, job.v, &sums[0], &other_sums[0])
    put_window(&job, top, sums)
    if other_out != NULL:
        job.out = other_out
        put_window(&job, top, other_sums)


cdef void sliced_rows(const Slices* S, Share job, double* other_out) noexcept nogil:
    """With 0 for the long rows. Unless NULL, `other_out` gets the product with `other_values`."""
    cdef const double* v = job.v
    cdef Py_ssize_t panel, window, tile
    for panel in range(S.panels):
        for window in range(job.first // WINDOW, (job.last + WINDOW - 1) // WINDOW):
            tile = panel * S.windows + window
            job.v = v + S.origin[tile]
            if S.narrow:
                tile_rows(S, <const uint16_t*>S.columns, tile, window * WINDOW, job, other_out)
            else:
                tile_rows(S, <const int32_t*>S.columns, tile, window * WINDOW, job, other_out)
        job.add = True


cdef void add_long_rows(const Slices* S, const Layout* A, Share job) noexcept nogil:
    """What `sliced_rows` leaves out."""
    cdef Py_ssize_t k, row
    for k in range(S.long_start[job.first // WINDOW],
                   S.long_start[(job.last + WINDOW - 1) // WINDOW]):
        row = S.long_rows[k]
        if job.first <= row < job.last:
            csr_rows(<const int32_t*>A.indptr, <const int32_t*>A.indices, A.data,
                     Share(row, row + 1, job.weight, job.v, job.out, True))


cdef cloned diagonal_rows(const double* diagonal, Share job) noexcept nogil:
    cdef Py_ssize_t row = job.first
    while row + LANES <= job.last:
        put_lanes(&job, row, load(diagonal + row) * load(job.v + row))
        row += LANES
    for row in range(row, job.last):
        put(&job, row, diagonal[row] * job.v[row])


cdef void multiply_rows(const Layout* A, Share job) noexcept nogil:
    cdef DenseProduct dense
    if A.kind == DIAGONAL:
        diagonal_rows(A.data, job)
    elif A.kind == DENSE:
        dense = DenseProduct(A.data, A.rows, A.columns, job.weight, job.v, job.out, job.add)
        dense_rows(&dense, job.first, job.last)
    elif A.kind == CSR64:
        csr_rows(<const int64_t*>A.indptr, <const int64_t*>A.indices, A.data, job)
    elif A.slices != NULL:
        sliced_rows(A.slices, job, NULL)
        add_long_rows(A.slices, A, job)
    else:
        csr_blocks(<const int32_t*>A.indptr, <const int32_t*>A.indices, A.data, job)


cdef struct Product:  # one or two matrices times one vector
    int count
    const Layout* A[2]
    double weight[2]
    double* out[2]
    const double* v
    const Slices* merged  # or NULL


cdef double work_before(const Product* job, Py_ssize_t row) noexcept nogil:
    cdef double work = ROW_WORK * row
    cdef int i
    for i in range(job.count):
        work += row_start(job.A[i], row)
    return work


cdef int panel_count(const Product* job) noexcept nogil:
    """The most of any sliced matrix in the product, or 0 if there is none."""
    cdef int panels = job.merged.panels if job.merged else 0, i
    for i in range(job.count):
        if job.A[i].slices:
            panels = max(panels, job.A[i].slices.panels)
    return panels


cdef Py_ssize_t first_row(const Product* job, int part, int parts) noexcept nogil:
    """Rows are shared out by their stored entries.

    Two threads that divide a window both multiply its slices, which pays only for its long rows.
    """
    cdef Py_ssize_t rows = job.A[0].rows, low = 0, high = rows, middle
    if part == 0 or part == parts:
        return rows if part else 0
    cdef double work = work_before(job, rows), target = work * part / parts
    while low < high:
        middle = (low + high) // 2
        if work_before(job, middle) < target:
            low = middle + 1
        else:
            high = middle
    if panel_count(job) == 0:
        return low
    cdef Py_ssize_t top = low // WINDOW * WINDOW, bottom = min(top + WINDOW, rows)
    if (work_before(job, bottom) - work_before(job, top)) * rows > HEAVY_WINDOW * WINDOW * work:
        return low
    return top if low - top <= bottom - low else bottom


cdef void product_part(void* context, int part, int parts) noexcept nogil:
    cdef const Product* job = <const Product*>context
    cdef Py_ssize_t first = first_row(job, part, parts), end = first_row(job, part + 1, parts), last
    cdef bint summed = job.count == 2 and job.out[0] == job.out[1]
    cdef bint panelled = panel_count(job) > 1  # then it is a panel of v that must stay in cache
    cdef Share rows
    cdef int i
    while first < end:
        last = end if panelled else min((first // STRETCH + 1) * STRETCH, end)
        if job.merged:
            sliced_rows(job.merged, Share(first, last, 1, job.v, job.out[0], False),
                        NULL if summed else job.out[1])
        for i in range(job.count):
            rows = Share(first, last, job.weight[i], job.v, job.out[i], summed and i == 1)
            if job.merged:
                add_long_rows(job.merged, job.A[i], rows)
            else:
                multiply_rows(job.A[i], rows)
        first = last


cdef double product_work(const Layout* A) noexcept nogil:
    """The cost of a product, in stored entries of a sparse matrix."""
    return (row_start(A, A.rows) * (1 if is_sparse(A) else UNINDEXED_WORK)
            + <double>ROW_WORK * A.rows)


cdef int useful_threads(double work, int workers) noexcept nogil:
    """The threads for a product. Counting the processors is a system call: a small one skips it."""
    if work < 2 * WORK_PER_THREAD:
        return 1
    return <int>min(<double>thread_count(workers), work / WORK_PER_THREAD)


cdef void multiply(double weight, const Layout* A, const double* v, double* out,
                   int threads) noexcept nogil:
    """out = weight A v. Here and below no output may overlap v."""
    cdef DenseProduct dense
    cdef Product job
    if A.kind == DENSE:
        dense = DenseProduct(A.data, A.rows, A.columns, weight, v, out, False)
        dense_product(&dense, threads)
        return
    job.count, job.v, job.A[0], job.weight[0], job.out[0] = 1, v, A, weight, out
    job.merged = NULL
    share(product_part, &job, threads)


cdef void multiply_transposed(double weight, const Layout* M, const double* u, double* out,
                              bint add, int threads) noexcept nogil:
    """out = weight M'u, or += if `add`. M must be DENSE."""
    cdef DenseProduct dense = DenseProduct(M.data, M.rows, M.columns, weight, u, out, add)
    dense_transposed_product(&dense, threads)


cdef void multiply_merged(const Slices* merged, double weight0, const Layout* A0, double weight1,
                          const Layout* A1, const double* v, double* out0, double* out1,
                          int threads) noexcept nogil:
    """out_i = weight_i A_i v, or their sum if the outputs are one.

    `merged` is NULL, or holds the weighted matrices; for a sum, that sum as its `values`.
    """
    cdef Product job
    job.count, job.v, job.merged = 2, v, merged
    job.A[0], job.weight[0], job.out[0] = A0, weight0, out0
    job.A[1], job.weight[1], job.out[1] = A1, weight1, out1
    share(product_part, &job, threads)


cdef void multiply_pair(const Layout* A0, const Layout* A1, const double* v, double* out0,
                        double* out1, int threads) noexcept nogil:
    """out0 = A0 v and out1 = A1 v, in one pass over the rows."""
    multiply_merged(NULL, 1, A0, 1, A1, v, out0, out1, threads)


cdef void multiply_sum(double weight0, const Layout* A0, double weight1, const Layout* A1,
                       const double* v, double* out, int threads) noexcept nogil:
    """out = (weight0 A0 + weight1 A1) v, in one pass over the rows."""
    multiply_merged(NULL, weight0, A0, weight1, A1, v, out, out, threads)
