from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.problem cimport Candidate, ScaledProblem
from gtrs_ext._dense.spectrum cimport Frame


# The feasible x nearest to `length` times the covector `pull`, or to 0 if that is NULL.
cdef bint find_feasible(const ScaledProblem* p, const Frame* frame, const double* pull,
                        double length, double* x, Arena spare) noexcept nogil
# Looks for a direction in the span of found.first and found.second along which q0 falls without
# bound, and moves the feasible found.x where the ray needs another base.
cdef bint find_ray(const ScaledProblem* p, const Frame* frame, Candidate* found, double* direction,
                   Arena spare) noexcept nogil
