from libc.stdint cimport uint64_t

from gtrs_ext._core.simd cimport LANES, inlined, lanes, load, splat, total


cdef enum:
    BLOCK = 256  # entries of a vector that fused passes handle at a time, within the L1 cache


cdef struct Space:  # the vectors of length n, and the threads that share a pass over them
    Py_ssize_t n
    int threads


cdef class Vectors:
    cdef object memory
    cdef double* first
    cdef Py_ssize_t n, stride

    cdef double* at(self, Py_ssize_t index) noexcept nogil


cdef object new_array(Py_ssize_t n)
cdef double* entries(object array) except NULL
cdef double* vector_entries(object array, Py_ssize_t n) except NULL
cdef object array_of(const double* x, Py_ssize_t n)

cdef double dot(Space space, const double* x, const double* y) noexcept nogil
cdef double abs_dot(Space space, const double* x, const double* y) noexcept nogil
cdef void copy(Space space, const double* x, double* out) noexcept nogil
cdef void combine(Space space, double a, const double* x, double b, const double* y,
                  double* out) noexcept nogil
cdef double combine_dot(Space space, double a, const double* x, double b, const double* y,
                        double* out, const double* z) noexcept nogil
cdef double largest(const double* x, Py_ssize_t n) noexcept nogil
cdef uint64_t hash_mantissas(const double* x, Py_ssize_t n) noexcept nogil
cdef void fill_random(Space space, uint64_t seed, double* out) noexcept nogil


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
