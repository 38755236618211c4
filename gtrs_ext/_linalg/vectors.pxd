from libc.stdint cimport uint64_t

from gtrs_ext._core.simd cimport LANES, inlined, lanes, load, splat, total


cdef enum:
    BLOCK = 256  # entries of a vector that fused passes handle at a time, within the L1 cache


cdef enum Reduction:
    SUM
    MAXIMUM  # NaN if any value is


cdef struct Ranks:  # processes that each hold a slice of every vector
    Py_ssize_t size  # of a whole vector
    Py_ssize_t offset  # of this rank's slice in it
    void* context
    # Replaces each value by its reduction over the ranks, with the same bits on all of them.
    void (*reduce)(void* context, double* values, int count, Reduction how) noexcept nogil


# Every rank must take the same branches. So whatever is gathered from a vector's entries goes
# through a function that takes a Space, and a threshold uses `dimension` and never n.
cdef struct Space:
    Py_ssize_t n  # the entries of a vector that this process holds
    int threads  # that share a pass over them
    const Ranks* ranks  # NULL if it holds them all


cdef class Vectors:
    cdef object memory
    cdef double* first
    cdef Py_ssize_t n, stride

    cdef double* at(self, Py_ssize_t index) noexcept nogil


cdef object new_array(Py_ssize_t n)
cdef double* entries(object array) except NULL
cdef double* vector_entries(object array, Py_ssize_t n) except NULL
cdef Py_ssize_t* index_entries(object array, Py_ssize_t n) except NULL
cdef object array_of(const double* x, Py_ssize_t n)

cdef double dot(Space space, const double* x, const double* y) noexcept nogil
cdef double abs_dot(Space space, const double* x, const double* y) noexcept nogil
cdef double weighted_square(Space space, const double* weights, const double* v) noexcept nogil
cdef void copy(Space space, const double* x, double* out) noexcept nogil
cdef void combine(Space space, double a, const double* x, double b, const double* y,
                  double* out) noexcept nogil
cdef double combine_dot(Space space, double a, const double* x, double b, const double* y,
                        double* out, const double* z) noexcept nogil
cdef double largest(const double* x, Py_ssize_t n) noexcept nogil
cdef double max_norm(Space space, const double* x) noexcept nogil
cdef double least_entry(Space space, const double* x) noexcept nogil
cdef uint64_t hash_mantissas(Space space, const double* x) noexcept nogil
cdef void fill_random(Space space, uint64_t seed, double* out) noexcept nogil


cdef inline Space serial(Py_ssize_t n) noexcept nogil:
    """Whole vectors, on one thread."""
    return Space(n, 1, NULL)


cdef inline Space own_slice(Space space) noexcept nogil:
    """This rank's slice alone, for several sums that one `sum_over_ranks` then completes."""
    return Space(space.n, space.threads, NULL)


cdef inline Py_ssize_t dimension(Space space) noexcept nogil:
    return space.n if space.ranks == NULL else space.ranks.size


cdef inline void sum_over_ranks(Space space, double* values, int count) noexcept nogil:
    if space.ranks != NULL:
        space.ranks.reduce(space.ranks.context, values, count, SUM)


cdef inline double max_over_ranks(Space space, double value) noexcept nogil:
    if space.ranks != NULL:
        space.ranks.reduce(space.ranks.context, &value, 1, MAXIMUM)
    return value


cdef inline bint on_any_rank(Space space, bint holds) noexcept nogil:
    return max_over_ranks(space, holds) != 0


cdef inline Py_ssize_t part_start(Py_ssize_t n, int part, int parts) noexcept nogil:
    """Where a part of a vector begins: on a cache line of its own."""
    return n if part == parts else (n // parts * part) & ~(<Py_ssize_t>7)


cdef inline inlined add_dot(const double* x, const double* y, Py_ssize_t count,
                            double* result) noexcept nogil:
    """result += x'y, on one thread."""
    cdef lanes s0 = splat(0.0), s1 = s0, s2 = s0, s3 = s0
    cdef Py_ssize_t i = 0
    cdef double rest = 0
    while i + 4 * LANES <= count:
        s0 += load(x + i) * load(y + i)
        s1 += load(x + i + LANES) * load(y + i + LANES)
        s2 += load(x + i + 2 * LANES) * load(y + i + 2 * LANES)
        s3 += load(x + i + 3 * LANES) * load(y + i + 3 * LANES)
        i += 4 * LANES
    while i < count:
        rest += x[i] * y[i]
        i += 1
    s0 = (s0 + s1) + (s2 + s3)
    result[0] += total(s0) + rest
