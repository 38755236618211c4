"""Work is cut into parts, and results depend only on their number, never on who runs them.

The threads are our own (team.h), since an OpenMP region waits for every one of its threads, even
for one that has no core. OpenMP only tells how many to use, so that the usual limits apply.
"""

from gtrs_ext._core.clock cimport seconds  # no-cython-lint: team.h calls it


cdef extern from "team.h" nogil:
    void gtrs_share(Task task, void* job, int parts)
    void gtrs_rest_helpers()
    int gtrs_default_threads()
    int gtrs_processors()


cdef void share(Task task, void* job, int parts) noexcept nogil:
    """Run task(job, part, parts) for every part, as a rule each on a thread of its own.

    The parts should be about equal. None may wait for another, since one thread may run them all.
    """
    gtrs_share(task, job, parts)


cdef int thread_count(int workers) noexcept nogil:
    """The threads to use when the caller asks for `workers`; 0 or less asks for OpenMP's default.

    Never more than the processors that this thread may run on.
    """
    cdef int wanted = workers if workers > 0 else gtrs_default_threads()
    return 1 if wanted == 1 else max(1, min(wanted, gtrs_processors(), <int>MAX_THREADS))


cdef void release_threads() noexcept nogil:
    """Send this thread's helpers to sleep at once, since threaded LAPACK needs their cores next."""
    gtrs_rest_helpers()


def threads(int workers):
    """`thread_count` for Python."""
    return thread_count(workers)
