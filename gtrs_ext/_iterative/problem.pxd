from gtrs_ext._core.control cimport Control
from gtrs_ext._matrix.matrix cimport Form
from gtrs_ext._matrix.pencil cimport Pencil
from gtrs_ext._linalg.vectors cimport Space, Vectors


cdef struct Point:
    double* x
    double* g0  # A0 x + b0, half of the gradient
    double* g1
    double q0
    double q1
    double terms0  # at most |x|'|A0||x| + 2|b0|'|x| + |c0|
    double terms1
    double noise1  # the error in q1 is relative to this: terms1, or less after `Problem.refine`
    bint sharp  # the terms are not just lower estimates


cdef class Problem:
    cdef readonly Form q0, q1
    cdef readonly double lb, ub
    cdef readonly Pencil pencil
    cdef readonly Control control
    cdef Space space
    cdef const double* b0
    cdef const double* b1
    cdef Vectors scratch

    cdef int evaluate(self, Point* point) except -1 nogil
    cdef void appraise(self, Point* point) noexcept nogil
    cdef int sharpen(self, Point* point) except -1 nogil
    cdef double crude_error(self, const Point* point, double gamma) noexcept nogil
    cdef double gap_so_far(self, const Point* point) noexcept nogil
    cdef int refine(self, Point* point, double gamma) except -1 nogil
    cdef double violation(self, double q1) noexcept nogil
    cdef int is_feasible(self, Point* point) except -1 nogil
    cdef int is_resolved(self, Point* point) except -1 nogil
    cdef int settle(self, Point* point, double gamma) except -1 nogil
    cdef double allowed_gap(self, Point* point) except -1 nogil
    cdef double lagrangian(self, Point* point, double gamma) except? -1 nogil
    cdef int offer(self, const Point* point, double gamma) except -1
    cdef int claim_optimal(self, Point* point, double gamma) except -1


cdef Point point_in(Vectors vectors, Py_ssize_t first) noexcept
