"""Storage for long vectors, and threaded passes over them. `out` may be any of the inputs."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint32_t
from libc.string cimport memcpy, memset

from gtrs_ext._core.randomness cimport nth_random, scramble
from gtrs_ext._core.simd cimport cloned
from gtrs_ext._core.threads cimport MAX_THREADS, Task, share

cnp.import_array()

# A small solve would spend as long on page faults for fresh memory as on its work, so blocks of
# these sizes, in doubles, are kept for the next one. The GIL guards the list.
cdef Py_ssize_t SMALLEST_SPARE = 2 ** 12
cdef Py_ssize_t ALL_SPARES = 2 ** 20
cdef list spares = []
cdef Py_ssize_t spare_total = 0


cdef object take_block(Py_ssize_t size):
    global spare_total
    cdef Py_ssize_t i
    for i in reversed(range(len(spares) if size >= SMALLEST_SPARE else 0)):
        if cnp.PyArray_SIZE(spares[i]) == size:
            spare_total -= size
            return spares.pop(i)
    return new_array(size)


cdef int keep_block(block) except -1:
    global spare_total
    if SMALLEST_SPARE <= cnp.PyArray_SIZE(block) <= ALL_SPARES // 2:
        spares.append(block)
        spare_total += cnp.PyArray_SIZE(block)
        while spare_total > ALL_SPARES:
            spare_total -= cnp.PyArray_SIZE(spares.pop(0))
    return 0


@cython.final
@cython.no_gc
cdef class Vectors:
    """`count` uninitialised vectors in one allocation, each aligned to a cache line.

    Each is followed by zeros up to a multiple of 8 entries, so kernels may run over the end.
    """

    def __cinit__(self, Py_ssize_t n, Py_ssize_t count):
        cdef Py_ssize_t index, padded = (n + 7) // 8 * 8
        self.n = n
        self.stride = padded | 8  # an odd number of lines, or the vectors share cache sets
        self.memory = take_block(self.stride * count + 8)
        self.first = <double*>((<size_t>entries(self.memory) + 63) & ~(<size_t>63))
        if padded > n:
            for index in range(count):
                memset(self.at(index) + n, 0, (padded - n) * sizeof(double))

    def __dealloc__(self):
        if self.memory is not None and spares is not None:
            keep_block(self.memory)

    cdef double* at(self, Py_ssize_t index) noexcept nogil:
        return self.first + index * self.stride


cdef object new_array(Py_ssize_t n):
    cdef cnp.npy_intp size = n
    return cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)


cdef double* entries(object array) except NULL:
    """The memory of a contiguous float64 array."""
    if not (cnp.PyArray_Check(array) and cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE
            and cnp.PyArray_ISCARRAY_RO(array)):
        raise TypeError("expected a contiguous float64 array")
    return <double*>cnp.PyArray_DATA(array)


cdef double* vector_entries(object array, Py_ssize_t n) except NULL:
    cdef double* memory = entries(array)
    if cnp.PyArray_SIZE(array) != n:
        raise ValueError(f"expected a vector of length {n}")
    return memory


cdef Py_ssize_t* index_entries(object array, Py_ssize_t n) except NULL:
    """The memory of a contiguous intp array of length n.

    A typed memoryview would do too, but it adds seconds to the build of each module that has one.
    """
    if not (cnp.PyArray_Check(array) and cnp.PyArray_ISCARRAY_RO(array)
            and cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), cnp.NPY_INTP)
            and cnp.PyArray_SIZE(array) == n):
        raise TypeError(f"expected a contiguous intp array of length {n}")
    return <Py_ssize_t*>cnp.PyArray_DATA(array)


cdef object array_of(const double* x, Py_ssize_t n):
    array = new_array(n)
    memcpy(entries(array), x, n * sizeof(double))
    return array


cdef struct Pass:  # out = a x + b y, then the sum of left * z
    Py_ssize_t n
    double a
    const double* x
    double b
    const double* y
    double* out
    const double* left
    const double* z
    uint64_t seed
    Py_ssize_t offset
    double sums[MAX_THREADS]


cdef double run(Task task, Pass* job, Space space) noexcept nogil:
    cdef double result = 0
    cdef int part
    job.n = space.n
    share(task, job, space.threads)
    for part in range(space.threads):
        result += job.sums[part]
    sum_over_ranks(space, &result, 1)
    return result


cdef cloned combine_part(void* context, int part, int parts) noexcept nogil:
    cdef Pass* job = <Pass*>context
    cdef Py_ssize_t start = part_start(job.n, part, parts), end = part_start(job.n, part + 1, parts)
    cdef Py_ssize_t i, count
    cdef double a = job.a, b = job.b, running = 0, lost = 0, before
    cdef const double* x = job.x
    cdef const double* y = job.y
    cdef double* out = job.out
    while start < end:
        count = min(end - start, 2 * BLOCK)
        if out != NULL:
            for i in range(start, start + count):
                out[i] = a * x[i] + b * y[i]
        if job.z != NULL:  # Kahan's summation over blocks: the error does not grow with n
            add_dot(job.left + start, job.z + start, count, &lost)
            before = running
            running += lost
            lost -= running - before
        start += count
    job.sums[part] = running


cdef double combine_dot(Space space, double a, const double* x, double b, const double* y,
                        double* out, const double* z) noexcept nogil:
    """out = a x + b y, and in the same pass out'z."""
    cdef Pass job
    job.a, job.x, job.b, job.y, job.out, job.left, job.z = a, x, b, y, out, out, z
    return run(combine_part, &job, space)


cdef void combine(Space space, double a, const double* x, double b, const double* y,
                  double* out) noexcept nogil:
    """out = a x + b y."""
    combine_dot(own_slice(space), a, x, b, y, out, NULL)


cdef void copy(Space space, const double* x, double* out) noexcept nogil:
    combine(space, 1, x, 0, x, out)


cdef double dot(Space space, const double* x, const double* y) noexcept nogil:
    cdef Pass job
    job.a, job.x, job.b, job.y, job.out, job.left, job.z = 0, NULL, 0, NULL, NULL, x, y
    return run(combine_part, &job, space)


cdef cloned abs_dot_part(void* context, int part, int parts) noexcept nogil:
    cdef Pass* job = <Pass*>context
    cdef Py_ssize_t i = part_start(job.n, part, parts), end = part_start(job.n, part + 1, parts), j
    cdef const double* x = job.x
    cdef const double* y = job.y
    cdef double sums[16]
    cdef double result = 0
    memset(sums, 0, sizeof(sums))
    while i + 16 <= end:
        for j in range(16):
            sums[j] += fabs(x[i + j] * y[i + j])
        i += 16
    for j in range(i, end):
        result += fabs(x[j] * y[j])
    for j in range(16):
        result += sums[j]
    job.sums[part] = result


cdef double abs_dot(Space space, const double* x, const double* y) noexcept nogil:
    """|x|'|y|."""
    cdef Pass job
    job.x, job.y = x, y
    return run(abs_dot_part, &job, space)


cdef double weighted_square(Space space, const double* weights, const double* v) noexcept nogil:
    """v' diag(weights) v."""
    cdef double sums[8]
    cdef double result = 0
    cdef Py_ssize_t i = 0, j
    memset(sums, 0, sizeof(sums))
    while i + 8 <= space.n:
        for j in range(8):
            sums[j] += weights[i + j] * v[i + j] * v[i + j]
        i += 8
    for j in range(i, space.n):
        result += weights[j] * v[j] * v[j]
    for j in range(8):
        result += sums[j]
    sum_over_ranks(space, &result, 1)
    return result


cdef cloned find_largest(const double* x, Py_ssize_t n, uint64_t* result) noexcept nogil:
    # Without its sign a double orders like its bits, with NaN on top; and integers vectorise.
    cdef long long bits, top = 0
    cdef long long tops[32]  # independent chains
    cdef Py_ssize_t i = 0, j
    if n >= 64:
        memset(tops, 0, sizeof(tops))
        while i + 32 <= n:
            for j in range(32):
                memcpy(&bits, x + i + j, sizeof(double))
                tops[j] = max(tops[j], bits & 0x7FFFFFFFFFFFFFFFLL)
            i += 32
        for j in range(32):
            top = max(top, tops[j])
    for j in range(i, n):
        memcpy(&bits, x + j, sizeof(double))
        top = max(top, bits & 0x7FFFFFFFFFFFFFFFLL)
    result[0] = top


cdef double largest(const double* x, Py_ssize_t n) noexcept nogil:
    """max |x_i| over an array, or NaN if any entry is. A vector needs `max_norm`."""
    cdef uint64_t bits
    cdef double value
    find_largest(x, n, &bits)
    memcpy(&value, &bits, sizeof(double))
    return value


cdef double max_norm(Space space, const double* x) noexcept nogil:
    return max_over_ranks(space, largest(x, space.n))


cdef double least_entry(Space space, const double* x) noexcept nogil:
    cdef double least = INFINITY
    cdef Py_ssize_t i
    for i in range(space.n):
        least = min(least, x[i])
    return -max_over_ranks(space, -least)


cdef inline Py_ssize_t offset_of(Space space) noexcept nogil:
    return 0 if space.ranks == NULL else space.ranks.offset


cdef cloned add_hashes(const double* x, Py_ssize_t n, Py_ssize_t offset,
                       uint64_t* result) noexcept nogil:
    # The NH hash of Black et al. (UMAC, 1999), with a key that counts the entries.
    cdef uint64_t bits, running = 0
    cdef uint32_t key = 0x9E3779B9U * <uint32_t>(offset + 1)
    cdef Py_ssize_t i
    for i in range(n):
        memcpy(&bits, x + i, sizeof(double))
        bits &= 0x800FFFFFFFFFFFFFULL
        running += <uint64_t>(<uint32_t>bits + key) * <uint32_t>(<uint32_t>(bits >> 32) + key)
        key += 0x9E3779B9U
    result[0] = running


cdef uint64_t hash_mantissas(Space space, const double* x) noexcept nogil:
    """A hash of the signs and mantissas, which powers of two do not change."""
    cdef uint64_t result
    cdef double halves[2]  # which doubles add up exactly
    add_hashes(x, space.n, offset_of(space), &result)
    halves[0], halves[1] = result >> 32, <uint32_t>result
    sum_over_ranks(space, halves, 2)
    return scramble((<uint64_t>halves[0] << 32) + <uint64_t>halves[1])


cdef cloned random_part(void* context, int part, int parts) noexcept nogil:
    cdef Pass* job = <Pass*>context
    cdef Py_ssize_t i, offset = job.offset
    cdef uint64_t seed = job.seed
    cdef double* out = job.out
    for i in range(part_start(job.n, part, parts), part_start(job.n, part + 1, parts)):
        out[i] = <long long>nth_random(seed, offset + i) * 2.0**-63
    job.sums[part] = 0


cdef void fill_random(Space space, uint64_t seed, double* out) noexcept nogil:
    """Independent entries, uniform on [-1, 1]. Entry i depends on the seed and on i alone."""
    cdef Pass job
    job.seed, job.offset, job.out = scramble(seed), offset_of(space), out
    run(random_part, &job, own_slice(space))
