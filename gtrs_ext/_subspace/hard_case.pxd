from gtrs_ext._iterative.problem cimport Problem
from gtrs_ext._subspace.basis cimport Basis
from gtrs_ext._subspace.projection cimport Projection


cdef struct Inward:  # a multiplier for the certificate, and the least eigenvalue expected there
    double gamma
    double theta  # 0 if A(gamma) stays singular
    double slope  # u'A1u if gamma was moved, and else 0


cdef class HardCase:
    cdef Problem problem
    cdef Basis basis
    cdef Projection projection
    cdef double caution  # scales the move after failures
    cdef double last_slope
    cdef bint stays  # the next certificate is to try gamma as it is

    cdef double trusted_theta(self) noexcept nogil
    cdef double lifted_theta(self, double gap, bint tests_to_rounding) noexcept nogil
    cdef double free_lift(self, double gap) noexcept nogil
    cdef Inward move_inward(self, double gap, bint tests_to_rounding) noexcept nogil
    cdef void learn(self, Inward move, bint found_curvature) noexcept nogil
    cdef void forget(self) noexcept nogil
