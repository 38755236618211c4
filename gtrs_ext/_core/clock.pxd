cdef extern from "clock.h" nogil:
    double seconds "gtrs_seconds"()  # on a monotonic clock
