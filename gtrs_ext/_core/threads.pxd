cdef enum:
    MAX_THREADS = 64

ctypedef void (*Task)(void* job, int part, int parts) noexcept nogil

cdef void share(Task task, void* job, int parts) noexcept nogil
cdef int thread_count(int workers) noexcept nogil
cdef void release_threads() noexcept nogil
