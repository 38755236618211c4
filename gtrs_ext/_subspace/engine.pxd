from gtrs_ext._core.control cimport Control
from gtrs_ext._core.evidence cimport Reading
from gtrs_ext._iterative.problem cimport Point, Problem
from gtrs_ext._krylov.lanczos cimport Lanczos
from gtrs_ext._linalg.vectors cimport Vectors
from gtrs_ext._subspace.certificate cimport Certifier
from gtrs_ext._subspace.gltr cimport BallSearch
from gtrs_ext._subspace.iteration cimport Iteration
from gtrs_ext._subspace.preconditioning cimport Preconditioning


cdef class Closed:
    cdef object x
    cdef Reading reading
    cdef double gamma
    cdef double allowed  # the gap that the engine allowed it


cdef class Engine:
    cdef Problem problem
    cdef Control control
    cdef Certifier certifier
    cdef Preconditioning preconditioning
    cdef BallSearch ball  # while it runs
    cdef Iteration iteration  # after that
    cdef int patience  # failed certificates in a row, with no gain between, before a stall
    cdef Vectors vectors
    cdef Point point
    cdef bint has_point
    cdef double gamma
    cdef int finding  # of the latest certificate
    cdef object null_slope  # the null vector along which q0 last seemed to fall; or None
    cdef Closed closed  # once a point has closed the gap

    cdef int run(self, x0, Lanczos krylov) except -1
    cdef int is_nearly_stationary(self, x0) except -1
    cdef int open_with_ball(self, Lanczos krylov, list directions) except -1
    cdef int open_iteration(self, list directions, bint from_point) except -1
    cdef int search(self) except -1
    cdef int look_along_null_space(self) except -1
    cdef int drop_null_part(self) except -1
    cdef int name_runaway(self) except -1
    cdef int certify(self, bint to_allowance) except -1
    cdef int close_gap(self, double gamma, double theta, bint to_allowance) except -1
    cdef int keep_if_closed(self) except -1
    cdef int rule_out(self, double theta) except -1
    cdef double lower_bound(self) noexcept nogil
    cdef const double* direction(self) noexcept nogil
    cdef double goal(self) except -1
    cdef int polish(self) except -1
    cdef int add_mirror(self) except -1
    cdef int salvage(self) except -1
