# What a caller may ask of a run, and the one check of it, for Python and for api.pxd.

from libc.math cimport INFINITY
from libc.stdint cimport uint64_t
from libc.stdio cimport snprintf

from gtrs_ext._core.tolerances cimport Tolerance, default_failure_probability, default_tolerance


cdef enum:
    MESSAGE_BYTES = 256  # the room for a message, as in api.pxd


cdef struct Options:
    Tolerance tolerance
    double failure_probability
    double time_limit  # in seconds
    Py_ssize_t maxiter  # 0 for no limit
    uint64_t seed
    int workers  # 0 for the default


cdef inline Options default_options() noexcept nogil:
    cdef Options options
    options.tolerance = default_tolerance()
    options.failure_probability = default_failure_probability()
    options.time_limit, options.maxiter = INFINITY, 0
    options.seed, options.workers = 0x67747273, 0
    return options


cdef inline bint refuse(char* message, const char* rule, double found) noexcept nogil:
    snprintf(message, MESSAGE_BYTES, "%s, not %g", rule, found)
    return False


cdef inline bint check_options(const Options* options, char* message) noexcept nogil:
    """Whether they are valid. If not, `message` says why."""
    if not 0 <= options.tolerance.rtol < INFINITY:
        return refuse(message, "rtol must be finite and at least 0", options.tolerance.rtol)
    if not 0 <= options.tolerance.atol < INFINITY:
        return refuse(message, "atol must be finite and at least 0", options.tolerance.atol)
    if not 0 < options.failure_probability < 1:
        return refuse(message, "failure_probability must lie strictly between 0 and 1",
                      options.failure_probability)
    if not options.time_limit >= 0:
        return refuse(message, "time_limit must be at least 0 seconds", options.time_limit)
    if options.maxiter < 0:
        return refuse(message, "maxiter must be at least 0", options.maxiter)
    if options.workers < 0:
        return refuse(message, "workers must be at least 0", options.workers)
    return True


cdef inline bint check_bounds(double lb, double ub, char* message) noexcept nogil:
    """The same for the bounds on q1."""
    if not lb < INFINITY:
        return refuse(message, "lb must be finite or -inf", lb)
    if not ub > -INFINITY:
        return refuse(message, "ub must be finite or inf", ub)
    if lb > ub:
        snprintf(message, MESSAGE_BYTES, "lb = %.17g is above ub = %.17g. For a lower bound alone, "
                 "pass ub=inf: in Python, ub defaults to 0.", lb, ub)
    return lb <= ub
