"""The one parallel region. Work is cut into parts, and results depend only on their number."""

import os

from cython.parallel cimport prange

from gtrs_ext._core.clock cimport seconds


cdef extern from * nogil:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define gtrs_default_threads() (omp_in_parallel() ? 1 : omp_get_max_threads())
    #define gtrs_processors() omp_get_num_procs()
    #else
    #define gtrs_default_threads() 1
    #define gtrs_processors() 1
    #endif
    #if defined(_OPENMP) && !defined(__clang__) && __GNUC__ >= 9
    #define gtrs_release_pool() omp_pause_resource_all(omp_pause_soft)
    #else
    #define gtrs_release_pool() 0
    #endif
    """
    int default_threads "gtrs_default_threads"()
    int processors "gtrs_processors"()
    int release_pool "gtrs_release_pool"()


# On a busy machine a region waits for a thread that has lost its core, which can take a hundred
# times as long as the work. After repeated waits the caller does all parts itself for a while.
cdef double LONG_WAIT = 1e-3  # seconds: over the time to wake a thread, under a scheduler's slice
cdef double LONGEST_PAUSE = 32  # times the wait; the pause doubles while the waits recur
cdef double alone_until = 0, pause = 0  # hints for all threads, which may race harmlessly


cdef void note_wait(double now, double wait) noexcept nogil:
    global alone_until, pause
    pause = min(max(2 * pause, 1.0), LONGEST_PAUSE) if now - alone_until < 3 * wait else 0
    alone_until = now + pause * wait


cdef void share(Task task, void* job, int parts) noexcept nogil:
    """Run task(job, part, parts) for every part, as a rule each on a thread of its own."""
    cdef double start = seconds() if parts > 1 else 0, now
    cdef double first_work[1]
    cdef int part
    if parts == 1 or start < alone_until:
        for part in range(parts):
            task(job, part, parts)
        return
    for part in prange(parts, num_threads=parts, schedule="static", chunksize=1):
        if part == 0:
            first_work[0] = -seconds()
        task(job, part, parts)
        if part == 0:
            first_work[0] += seconds()
    now = seconds()
    cdef double wait = now - start - parts * first_work[0]  # beyond doing it alone
    if wait > LONG_WAIT:
        note_wait(now, min(wait, 5 * LONG_WAIT))


cdef int thread_count(int workers) noexcept nogil:
    """The threads to use when the caller asks for `workers`; 0 or less asks for OpenMP's default.

    Never more than the processors that this thread may run on, since waiting threads spin.
    """
    cdef int wanted = workers if workers > 0 else default_threads()
    return 1 if wanted == 1 else max(1, min(wanted, processors(), <int>MAX_THREADS))


cdef void release_threads() noexcept nogil:
    """End this thread's pool, which would spin on the cores that threaded LAPACK needs next."""
    release_pool()


def threads(int workers):
    """`thread_count` for Python."""
    return thread_count(workers)


def _before_fork():
    """libgomp's child would wait for pool threads that a fork does not copy."""
    release_pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)
