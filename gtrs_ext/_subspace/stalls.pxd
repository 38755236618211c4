from gtrs_ext._core.evidence cimport Cause
from gtrs_ext._iterative.problem cimport Problem
from gtrs_ext._subspace.projection cimport Projection


cdef bint seems_shared_null(Problem problem, Projection projection) noexcept nogil
cdef Cause cause_of_stall(Problem problem, Projection projection, bint out_of_steps,
                          bint null_slope, bint is_strict) noexcept
