from gtrs_ext._core.control cimport Control
from gtrs_ext._core.evidence cimport Reading
from gtrs_ext._iterative.function cimport Evaluation, Function
from gtrs_ext._linalg.vectors cimport Space, Vectors
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.pencil cimport Pencil


cdef struct Point:
    double* x
    double* g0  # A0 x + b0, half of the gradient
    double* g1
    double square  # |x|^2
    Evaluation q0
    Evaluation q1


cdef class Problem:
    cdef readonly Form q0, q1
    cdef readonly double lb, ub
    cdef readonly Pencil pencil
    cdef readonly Control control
    cdef Space space
    cdef Function function0, function1
    cdef bint has_squares
    cdef const double* b0
    cdef const double* b1
    cdef Vectors scratch
    cdef double scale0, scale1  # the problem's own, as in a Reading
    cdef double offered_allowance  # of the best point so far

    cdef int evaluate(self, Point* point) except -1 nogil
    cdef int evaluate_origin(self, Point* point) except -1 nogil
    cdef int tighten_terms(self, Point* point) except -1 nogil
    cdef int recompute_q0(self, Point* point) except -1 nogil
    cdef int recompute_q1(self, Point* point, double gamma) except -1 nogil
    cdef double asked_gap(self, double fun) noexcept nogil
    cdef double allowance(self, Point* point) except -1 nogil
    cdef double allowed_gap(self, Point* point) except -1 nogil
    cdef bint matters(self, const Point* point, double terms) noexcept nogil
    cdef double violation(self, double q1) noexcept nogil
    cdef int is_feasible(self, Point* point) except -1 nogil
    cdef int is_resolved(self, Point* point) except -1 nogil
    cdef int move_to_bound(self, Point* point, double gamma) except -1 nogil
    cdef double lagrangian_offset(self, Point* point, double gamma) except? -1 nogil
    cdef int offer(self, const Point* point, double gamma) except -1
    cdef Reading reading(self, const Point* point) noexcept nogil
    cdef int closes_gap(self, Point* point, double gamma) except -1 nogil
    cdef int present(self, x, Reading reading, double gamma) except -1


cdef Point point_in(Vectors vectors, Py_ssize_t first) noexcept
