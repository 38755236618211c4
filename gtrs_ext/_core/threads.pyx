"""Work is cut into parts, and results depend only on their number, never on who runs them.

The threads are our own (team.h), since an OpenMP region waits for every one of its threads, even
for one that has no core. Nothing here needs OpenMP, but its usual limits apply.
"""

import os

from gtrs_ext._core.cgroups import cpu_quota
from gtrs_ext._core.thread_limits import join_threadpoolctl, requested_threads


cdef extern from "team.h" nogil:
    void gtrs_prepare_teams()
    void gtrs_share(Task task, void* job, int parts)
    void gtrs_rest_helpers()
    int gtrs_thread_limit()
    void gtrs_set_thread_limit(int limit)
    int gtrs_openmp_limit(int limit)
    int gtrs_processors()


gtrs_prepare_teams()

# Both are read once, as the module loads.
cdef int REQUESTED = min(requested_threads(os.environ), <int>MAX_THREADS)
cdef int QUOTA = min(cpu_quota(), <int>MAX_THREADS)


cdef void share(Task task, void* job, int parts) noexcept nogil:
    """Run task(job, part, parts) for every part, as a rule each on a thread of its own.

    The parts should be about equal. None may wait for another, since one thread may run them all.
    """
    gtrs_share(task, job, parts)


cdef int default_limit() noexcept nogil:
    """What threadpoolctl has set on this thread, or else OMP_NUM_THREADS."""
    cdef int own = gtrs_thread_limit()
    return own if own > 0 else REQUESTED


cdef int thread_count(int workers) noexcept nogil:
    """The threads to use when the caller asks for `workers`; 0 or less asks for the default.

    Never more than the processors that this thread may run on, or than a container's quota.
    """
    cdef int wanted = min(workers if workers > 0 else default_limit(), QUOTA)
    if workers <= 0 and wanted > 1:
        wanted = gtrs_openmp_limit(wanted)
    return 1 if wanted <= 1 else max(1, min(wanted, gtrs_processors()))


cdef void release_threads() noexcept nogil:
    """Send this thread's helpers to sleep at once, since threaded LAPACK needs their cores next."""
    gtrs_rest_helpers()


def threads(int workers):
    """`thread_count` for Python."""
    return thread_count(workers)


def get_limit():
    """This thread's default, before any OpenMP runtime has its say."""
    return thread_count(default_limit())


def set_limit(int limit):
    """Replace the default for this thread alone. As in OpenMP, the least limit is 1."""
    gtrs_set_thread_limit(max(limit, 1))


join_threadpoolctl(get_limit, set_limit)
