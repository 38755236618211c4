# The clock of a run: its time limit, and when to look for Ctrl-C.

from gtrs_ext._core.clock cimport seconds


cdef struct Limits:
    double deadline
    double next_signal_check
    Py_ssize_t maxiter  # 0 for no limit


cdef inline Limits start_limits(double time_limit, Py_ssize_t maxiter) noexcept nogil:
    cdef double now = seconds()
    cdef Limits limits = Limits(now + time_limit, now, maxiter)
    take_signal_check(&limits, now)
    return limits


cdef inline bint take_signal_check(Limits* limits, double now) noexcept nogil:
    """Whether one is due. They are 50 ms apart, since taking the GIL can cost 5 ms."""
    if now < limits.next_signal_check:
        return False
    limits.next_signal_check = now + 0.05
    return True


cdef inline bint needs_polling(const Limits* limits) noexcept nogil:
    return seconds() >= min(limits.next_signal_check, limits.deadline)


cdef inline Py_ssize_t step_limit(Py_ssize_t n) noexcept nogil:
    """Ends a Krylov run that cannot converge. Rounding may make one need several times n steps."""
    return 1000 + 20 * n
