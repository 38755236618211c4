from gtrs_ext._factor.factor cimport Factor
from gtrs_ext._matrix.matrix cimport Explicit
from gtrs_ext._matrix.pencil cimport Pencil, Weights


cdef enum Margin:  # what is done about rounding in the matrix that is factorised
    AS_IT_IS
    DEFINITE  # it is subtracted, so that success proves the matrix definite
    SEMIDEFINITE  # it is added, so that success proves the matrix semidefinite to rounding
    SINGULAR  # far more is added, so that a solve does not magnify rounding along a null vector
    SHIFTED  # whatever makes an indefinite matrix definite is added


cdef struct Mark:  # how far an iteration had come
    double products
    double shortfall  # the logarithm of the factor by which |r|^2 had still to fall


cdef class Schedule:
    cdef Pencil pencil
    cdef bint has_room  # no allocation has failed, so memory may be spent to save time
    cdef double step_work  # the cost of a step of Lanczos or conjugate gradients
    cdef double sweep_work  # and of a step of the subspace iteration without a factor
    cdef double next_review  # the count of products at which to think of factorising again
    cdef Mark older, newer  # the rate of convergence is measured from the older
    cdef double least_shortfall  # so far, since |r| does not fall at every step
    cdef double first_product  # the count when the iteration was first observed
    cdef double finish  # and when the run should be over without a factor; 0 if that is unknown
    cdef double forecast  # the work until then, in steps of Lanczos
    cdef Explicit A0, A1  # with every sum of squares formed; None until that is worth it
    cdef Factor band, mesh, low_rank  # the back ends that have been analysed, or None
    cdef Factor factor  # the one that was chosen, or None

    cdef bint ready  # it holds a factorisation, of this combination with this margin
    cdef Weights weights
    cdef Margin margin
    cdef double shift  # the latest that an indefinite combination needed

    cdef bint gives_way  # the run is to stall if a factor does not finish it soon
    cdef double rival  # the products that cost as much as a direct engine; 0 if none can take over

    cdef void begin_run(self, bint gives_way, double rival) noexcept
    cdef void observe(self, double residual_square, double goal, bint sweeps,
                      bint needs_test) noexcept nogil
    cdef int is_due(self) except -1 nogil
    cdef int hurry(self) except -1
    cdef int review(self, double products) except -1
    cdef double analyse(self, double budget, double room) except -1
    cdef double steps_per_factorisation(self) noexcept nogil
    cdef bint holds(self, Weights weights) noexcept nogil
    cdef object diagonal_terms(self, Weights weights)
    cdef int attempt(self, Weights weights, Margin margin, shifts) except -1
    cdef int factorise(self, Weights weights, Margin margin) except -1
    cdef int factorise_shifted(self, Weights weights) except -1
