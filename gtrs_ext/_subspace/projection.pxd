from gtrs_ext._core.evidence cimport Kind
from gtrs_ext._dense.engine cimport DenseAnswer
from gtrs_ext._matrix.pencil cimport Weights


cdef enum:
    NARROW = 4  # directions that outlast an iteration
    WIDE = 12  # or these, where products are costly
    ROOM = 13  # for those and one candidate


cdef struct Reflection:  # all but the last column of V (I - normal dual') are the new basis
    double normal[ROOM]
    double dual[ROOM]


cdef class Projection:
    cdef int width  # NARROW or WIDE
    cdef int size  # up to width + 1
    cdef double H[2][ROOM][ROOM]  # V'A_i V
    cdef double h[2][ROOM]  # V'g_i
    cdef double q[2]  # q_i(x)
    cdef double position[ROOM]  # V'x
    cdef double step[ROOM]
    cdef double steps[WIDE - NARROW + 1][ROOM]  # the latest that were taken, if it is wide
    cdef double ray[ROOM]
    cdef double pull[ROOM]  # a slope that `solve_damped` adds
    cdef double lowest[ROOM]  # the lowest Ritz vector u of V'A(gamma)V
    cdef double previous[ROOM]  # the one before
    cdef double theta  # its Ritz value
    cdef double next_theta  # the one above, or 0
    cdef double decrease  # of the Lagrangian, by the step
    cdef Weights weights  # (1, gamma); or (0, +-1) while no point of the subspace is feasible
    cdef bint has_ray
    cdef void* workspace

    cdef void clear(self) noexcept nogil
    cdef void clear_step(self) noexcept nogil
    cdef void set_values(self, double q0, double q1) noexcept nogil
    cdef void set_slopes(self, const double* h0, const double* h1) noexcept nogil
    cdef void set_row(self, int i, int k, const double* row, double slope) noexcept nogil
    cdef void place_iterate(self, double length) noexcept nogil
    cdef void set_multiplier(self, double gamma) noexcept nogil
    cdef void seek_extreme(self, bint lowest) noexcept nogil
    cdef double form(self, int i, const double* y) noexcept nogil
    cdef DenseAnswer minimise(self, Weights weights, double shift0, double shift1, double lb,
                              double ub) noexcept nogil
    cdef Kind solve(self, double lb, double ub) noexcept nogil
    cdef Kind solve_damped(self, double lb, double ub, double shift, bint shorten) noexcept nogil
    cdef bint stays_unbounded(self, double lb, double ub, double shift0,
                              double shift1) noexcept nogil
    cdef double least_eigenvalue(self, Weights weights, double* vector) noexcept nogil
    cdef void take_step(self) noexcept nogil
    cdef Reflection compress(self) noexcept nogil
