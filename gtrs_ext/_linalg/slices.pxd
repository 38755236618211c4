from gtrs_ext._linalg.products cimport Layout, Slices


cdef class Sliced:
    cdef Slices slices
    cdef Py_ssize_t size  # of `values`
    cdef list memory

    cdef void* allocate(self, Py_ssize_t count, dtype) except NULL


cdef Sliced sliced(const Layout* A, const Layout* other, int threads)
cdef bint worth_merging(const Layout* A, const Layout* other) noexcept nogil
