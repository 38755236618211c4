# Products with CSR rows that repeat one pattern, as those of a band, a mesh or an arrowhead do.
#
# From each row of such a block to the next, every column stays or moves on by one. The entries of v
# that a position meets are then consecutive or the same, so several rows are multiplied side by
# side with no gathering. Recognising a block costs far less than that saves, so nothing is stored.

from libc.stdint cimport int32_t

from gtrs_ext._core.simd cimport LANES, gather, inlined, lanes, load, splat, store


cdef enum:
    STENCIL_VECTORS = 4
    STENCIL_ROWS = STENCIL_VECTORS * LANES


cdef struct Block:  # of STENCIL_ROWS rows
    const int32_t* indptr  # from its first row on
    const int32_t* indices
    const double* data
    const double* v
    double* sums  # its product, if it is a stencil


cdef inline inlined check_pattern(Py_ssize_t length, Block block, bint* repeats) noexcept nogil:
    cdef const int32_t* columns = block.indices + block.indptr[0]
    cdef int32_t differs = 0
    cdef Py_ssize_t k
    for k in range(length):
        differs |= (columns[k + length] - columns[k]) & ~1
    if not differs:
        for k in range(STENCIL_ROWS):
            differs |= (block.indptr[k + 1] - block.indptr[k]) ^ <int32_t>length
        for k in range((STENCIL_ROWS - 2) * length):
            differs |= ((columns[k + length] - columns[k])
                        ^ (columns[k + 2 * length] - columns[k + length]))
    repeats[0] = not differs


cdef inline inlined multiply_as(Py_ssize_t length, Block block, bint* is_stencil) noexcept nogil:
    cdef const int32_t* columns = block.indices + block.indptr[0]
    cdef const double* values = block.data + block.indptr[0]
    cdef const double* first
    cdef lanes running[STENCIL_VECTORS]
    cdef Py_ssize_t offsets[LANES]
    cdef Py_ssize_t j, k
    check_pattern(length, block, is_stencil)
    if not is_stencil[0]:
        return
    for j in range(LANES):
        offsets[j] = j * length
    for j in range(STENCIL_VECTORS):
        running[j] = splat(0.0)
    for k in range(length):
        first = block.v + columns[k]
        if columns[k + length] == columns[k]:
            for j in range(STENCIL_VECTORS):
                running[j] += gather(values + j * LANES * length + k, offsets) * splat(first[0])
        else:
            for j in range(STENCIL_VECTORS):
                running[j] += (gather(values + j * LANES * length + k, offsets)
                               * load(first + j * LANES))
    for j in range(STENCIL_VECTORS):
        store(block.sums + j * LANES, running[j])


cdef inline inlined multiply_if_stencil(Block block, Py_ssize_t longest,
                                        bint* is_stencil) noexcept nogil:
    """The usual lengths are passed on as constants, so that each gets loops of its own."""
    cdef Py_ssize_t length = block.indptr[1] - block.indptr[0]
    if block.indptr[STENCIL_ROWS] - block.indptr[0] != STENCIL_ROWS * length or length > longest:
        is_stencil[0] = False
    elif length == 2:
        multiply_as(2, block, is_stencil)
    elif length == 3:
        multiply_as(3, block, is_stencil)
    elif length == 4:
        multiply_as(4, block, is_stencil)
    elif length == 5:
        multiply_as(5, block, is_stencil)
    elif length == 7:
        multiply_as(7, block, is_stencil)
    elif length == 9:
        multiply_as(9, block, is_stencil)
    else:
        multiply_as(length, block, is_stencil)
