from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.problem cimport Candidate, Outcome, ScaledProblem


cdef Outcome solve_diagonal(const ScaledProblem* p, Candidate* found, Arena spare) noexcept nogil

# A diagonal problem with the bounds of p, for data that the caller supplies.
cdef ScaledProblem diagonal_problem(const ScaledProblem* p, Py_ssize_t n, const double* a0,
                                    const double* b0, const double* a1,
                                    const double* b1) noexcept nogil

# For a diagonal q1: 1 if ub is near or under its minimum, -1 if lb is near or over its maximum.
cdef int extreme_side(const ScaledProblem* p) noexcept nogil

# Moves the entries of y whose `mask` is infinite (all, if NULL) from 0 until q1 has changed by
# `change`, or else as near to that as they can. Returns the change that is left.
cdef double reach(Py_ssize_t n, const double* a1, const double* b1, const double* mask,
                  double change, double* y) noexcept nogil
# Whether A(gamma) is clearly definite, so that the minimiser is unique.
cdef bint is_definite_diagonal(const ScaledProblem* p, double gamma) noexcept nogil
