from gtrs_ext._factor.schedule cimport Schedule
from gtrs_ext._krylov.lanczos cimport Lanczos
from gtrs_ext._iterative.problem cimport Point, Problem
from gtrs_ext._linalg.vectors cimport Vectors
from gtrs_ext._matrix.pencil cimport Pencil


cdef class BallSearch:
    cdef Problem problem
    cdef Lanczos run
    cdef Vectors centre  # or None for the origin
    cdef Vectors table
    cdef double weight  # A1 = weight P^-1, for the run's preconditioner P
    cdef double level0, level1  # q0 and q1 at the centre
    cdef Py_ssize_t solved  # the size of the latest tridiagonal problem that was solved
    cdef double shift  # its multiplier, times the weight
    cdef double fun, residual, curvature  # at its solution y: q0, |r|, and an estimate of theta
    cdef bint converged, nearly_converged
    cdef Py_ssize_t earlier_steps  # from which the rate is measured
    cdef double earlier_residual

    cdef int begin(self, Point* point) except -1
    cdef bint stationary(self, double shift, double* square, double* slope) noexcept nogil
    cdef bint solve_tridiagonal(self) noexcept nogil
    cdef void judge(self, Schedule schedule) noexcept nogil
    cdef int search(self, Point* point, Schedule schedule) except -1 nogil
    cdef int write_point(self, double* x) except -1 nogil
    cdef int show(self, Point* point) except -1
    cdef double gamma(self) noexcept nogil


cdef bint is_ball(Problem problem) noexcept
cdef Lanczos new_krylov_basis(Pencil pencil, bint has_room)
