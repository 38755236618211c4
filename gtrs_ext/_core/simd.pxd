# Cython takes `lanes` for a double and emits + - * as written; C makes them vector operations.
# Explicit lanes vectorise sums without licence to reorder other floating-point arithmetic.

cdef extern from "simd.h" nogil:
    # Return types. A `cloned` function is compiled for AVX2 and for the baseline, and the loader
    # picks one; it cannot be declared in a .pxd. Its helpers must be `inlined` to share its target.
    ctypedef void cloned "GTRS_CLONED void"
    ctypedef void inlined "GTRS_INLINED void"

    ctypedef double lanes "gtrs_lanes"
    enum: LANES "GTRS_LANES"

    # Macros, which may evaluate an argument more than once.
    lanes load "gtrs_load"(const double* source)
    void store "gtrs_store"(double* target, lanes value)
    lanes splat "gtrs_splat"(double value)
    lanes gather "gtrs_gather"(const double* source, ...)  # source[index[0]], source[index[1]], ...
    double total "gtrs_total"(lanes value)
    void prefetch "gtrs_prefetch"(const void* address)
