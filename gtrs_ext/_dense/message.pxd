# What the dense engine's answers say. conclusion.pyx hands the same words to Python.

from libc.stdio cimport snprintf

from gtrs_ext._core.options cimport MESSAGE_BYTES
from gtrs_ext._dense.types cimport DenseAnswer


cdef inline const char* minimiser() noexcept nogil:
    return "x is a global minimiser."


cdef inline const char* eliminated() noexcept nogil:
    return "x is a global minimiser, found by eliminating the constraint."


cdef inline const char* not_attained() noexcept nogil:
    return "The infimum is not attained; x is a feasible point close to it."


cdef inline const char* falling() noexcept nogil:
    return "q0 is unbounded below on the feasible set."


cdef inline const char* above_ub() noexcept nogil:
    return "No point satisfies the constraint: q1 exceeds ub everywhere."


cdef inline const char* under_lb() noexcept nogil:
    return "No point satisfies the constraint: q1 is under lb everywhere."


cdef inline const char* doubtful_infeasibility() noexcept nogil:
    return ("No feasible point was found, but q1 slopes along a null vector, and may reach its "
            "bound far out. If the data was expanded about a distant point, centre it.")


cdef inline const char* too_degenerate() noexcept nogil:
    return "Rounding errors hide the answer: the problem is too close to a degenerate one."


cdef inline const char* by_allowance() noexcept nogil:
    return " The gap is closed only by the rounding allowance, which is %.1e."


cdef inline void write_message(const DenseAnswer* answer, char* out) noexcept nogil:
    cdef int length = snprintf(out, MESSAGE_BYTES, "%s", answer.message)
    if answer.allowance and length < MESSAGE_BYTES:
        snprintf(out + length, MESSAGE_BYTES - length, by_allowance(), answer.allowance)
