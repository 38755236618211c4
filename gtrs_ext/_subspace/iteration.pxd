from gtrs_ext._core.control cimport Control
from gtrs_ext._factor.schedule cimport Schedule
from gtrs_ext._iterative.problem cimport Point, Problem
from gtrs_ext._subspace.basis cimport Basis
from gtrs_ext._subspace.certificate cimport Certifier
from gtrs_ext._subspace.hard_case cimport HardCase
from gtrs_ext._subspace.preconditioning cimport Preconditioning
from gtrs_ext._subspace.projection cimport Projection


cdef enum Pause:  # why `Iteration.run` returned
    CONVERGED  # as far as it can tell, or it can go no further: a certificate is worth trying
    UNBOUNDED_PROJECTION
    RUNAWAY  # x grows along what seems to be a null vector


cdef class Iteration:
    cdef Problem problem
    cdef Control control
    cdef Schedule schedule
    cdef Certifier certifier
    cdef Preconditioning preconditioning
    cdef Basis basis
    cdef Projection projection
    cdef HardCase hard_case

    cdef Py_ssize_t steps, last_step  # so far, and the most that are allowed
    cdef double gamma  # the latest finite multiplier
    cdef double gap  # that it aims at, as last estimated
    cdef double fixed_gap  # while polishing; else 0
    cdef double gain  # the fall of the Lagrangian in the latest `run`
    cdef double fresh_value, fresh_terms  # of q0 at the last fresh evaluation
    cdef double lead  # the share of |r| / |g1| that `factorise_ahead` adds to gamma
    cdef bint may_run_away  # RUNAWAY has not been reported yet
    cdef double kept_square  # |x|^2 at the latest `keep_iterate`

    cdef int begin(self, list directions, bint from_point) except -1
    cdef int resume(self, const double* direction) except -1 nogil
    cdef void aim_at(self, double gap, Py_ssize_t steps) noexcept nogil
    cdef bint tests_to_rounding(self) noexcept nogil
    cdef bint is_out_of_steps(self) noexcept nogil
    cdef int run(self) except -1 nogil
    cdef int solve_projection(self) except -1 nogil
    cdef int damp(self) except -1
    cdef bint may_drift(self) noexcept nogil
    cdef int keep_iterate(self) except -1
    cdef int step(self, bint measure_candidate) except -1 nogil
    cdef double goal(self) noexcept nogil
    cdef bint needs_test(self, double theta) noexcept nogil
    cdef bint may_deflate(self, double theta) noexcept nogil
    cdef void point_out_eigenvector(self, double theta) noexcept nogil
    cdef bint is_running_away(self) noexcept nogil
    cdef bint wants_factor(self, Py_ssize_t age) noexcept nogil
    cdef int factorise_if_convex(self) except -1
    cdef int factorise_ahead(self) except -1
    cdef int review_preconditioner(self) except -1
    cdef int step_cautiously(self) except -1 nogil
