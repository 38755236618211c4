from gtrs_ext._linalg.vectors cimport Space
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Pencil


cdef enum Scrutiny:  # how far the rounding in a value has been looked into
    ROUGH  # `terms` is only a lower estimate
    TIGHT  # `terms` has been measured
    PRECISE  # and the value recomputed in twice the precision, as far as the entries are known


cdef struct Evaluation:  # q at x. The sizes are scaled so that eps times a size is an error
    double value
    double terms  # of the posed form: `rounding_level` of this is the allowance for q
    double noise  # the error in `value` is relative to this: `terms`, or less once PRECISE
    double ceiling  # an upper bound on `terms` that needs only norms
    double misfit  # the sum of the weighted |Mx - y|^2, without their signs
    double rest_terms  # the share of `terms` that the expanded part has
    Scrutiny scrutiny


cdef class Function:
    cdef Pencil pencil
    cdef Form form
    cdef list squares  # private copies
    cdef bint tuned
    cdef Matrix A  # these three are the part that was given expanded; A is None if there is none
    cdef const double* b
    cdef double c
    cdef bint explicit  # it has no operator

    cdef int multiply(self, const double* x, double* out) except -1 nogil
    cdef Evaluation expanded_part(self, const double* x, double square, double* g) noexcept nogil
    cdef int add_squares(self, const double* x, double square, bint precise, double* g,
                         Evaluation* at, double* scratch) except -1
    cdef double magnitude(self, const double* x, const double* shaken,
                          double* scratch) except? -1 nogil
    cdef int tighten(self, const double* x, const double* shaken, Evaluation* at,
                     double* scratch) except -1
    cdef int recompute(self, const double* x, double* g, Evaluation* at, double* scratch) except -1
    cdef int add_slope_terms(self, double weight, const double* x, double* out,
                             double* scratch) except -1 nogil
    cdef int curve(self, const double* d, double* image, double* curvature, double* error,
                   double* scratch) except -1
