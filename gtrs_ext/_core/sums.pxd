# Sums in twice the working precision, by error-free transformations.

cdef extern from "fma.h" nogil:
    double fma "gtrs_fma"(double a, double b, double c)  # use this one, and never the C library's


cdef struct Sum:  # high + low, in twice the working precision
    double high
    double low


cdef inline void accumulate(Sum* total, double term) noexcept nogil:
    """Knuth's error-free sum."""
    cdef double high = total.high + term
    cdef double part = high - total.high
    total.low += (total.high - (high - part)) + (term - part)
    total.high = high


cdef inline void accumulate_product(Sum* running, double a, double b) noexcept nogil:
    cdef double rounded = a * b
    accumulate(running, rounded)
    running.low += fma(a, b, -rounded)
