from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.types cimport DenseProblem
from gtrs_ext._dense.problem cimport ScaledProblem


cdef enum Length:  # the unit of x; the later ones serve when they lie too far apart for the first
    MEAN_LENGTH  # the geometric mean of the next two
    CONSTRAINT_LENGTH  # the size of the surface q1 = bound
    OBJECTIVE_LENGTH  # |b0| / |A0|
    NEAREST_LENGTH  # the distance to that surface, if q1 were linear


cdef struct Exponents:  # the caller's quantity is the scaled one times 2 to these powers
    int objective
    int constraint
    int length
    bint redundant  # the Length asked for does not exist, or is close to the mean
    int* variables  # on top of `length`; NULL for none


# Fills in the data and the bounds of `scaled`, taking its arrays from `spare`. If `fitted`, the
# result hardly depends on the units of the caller's variables, at the price of a factorisation.
cdef Exponents equilibrate(const DenseProblem* given, bint fitted, Length length,
                           ScaledProblem* scaled, Arena* spare) noexcept nogil
# The largest entry of a vector in the units of b, once that is scaled. `unit` is its function's.
cdef double scaled_slope(const Exponents* units, int unit, Py_ssize_t n,
                         const double* b) noexcept nogil
cdef void restore_units(const Exponents* units, Py_ssize_t n, int length, double* x) noexcept nogil

# Ruiz's scaling: A <- DAD / 2^e with D = diag(2^variables), until every nonzero row of one of the
# `count` matrices, which lie one after the other, has an entry near 1. Each has its own e.
# The exponents are added to those passed in.
cdef void balance(Py_ssize_t n, int count, double* matrices, int* exponents, int* variables,
                  Arena spare) noexcept nogil
