# Arrays without allocation. A function gets an Arena by value, takes its arrays from it and passes
# the rest on, so that returning releases them.
#
# The sanitized build aborts when an arena is overdrawn, fills each array with NaN, and follows it
# with a zone in which AddressSanitizer reports any access.

cdef extern from "arena.h" nogil:
    ctypedef struct Arena "gtrs_arena":
        double* next
        double* end

    enum: ARENA_SLACK "GTRS_ARENA_SLACK"  # doubles to allocate beyond an arena's end

    double* take "gtrs_take"(Arena* arena, Py_ssize_t count) noexcept


cdef inline double* scratch(Arena arena, Py_ssize_t count) noexcept nogil:
    """An array that lasts only until the arena is next used."""
    return take(&arena, count)
