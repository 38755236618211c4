# What an engine or a reduction hands to the gate. It holds no status and no message.

from libc.math cimport INFINITY, NAN

from gtrs_ext._core.units cimport Units


cdef enum Kind:  # what the evidence is meant to show
    NOTHING  # at most a feasible point and a lower bound; `Cause` says why there is no more
    MINIMUM  # x attains the lower bound
    INFIMUM  # x comes close to a lower bound that no point attains
    RAY  # q0 falls without bound from x along `direction`, which is the proof
    CURVE  # no multiplier exists, so q0 is unbounded if x is feasible. A ray is optional
    EMPTY  # a combination of the constraints misses by `margin`, even where it is least


cdef enum Cause:  # why there is no claim. _gate/messages.pyx has the words
    DEGENERATE
    BOUND_NEAR_EXTREME
    CONSTRAINT_SLOPES
    OBJECTIVE_SLOPES
    NO_FEASIBLE_POINT
    NO_INTERIOR
    SHARED_NULL_VECTOR
    NOT_DEFINITE
    ILL_CONDITIONED
    OUT_OF_STEPS
    FACTOR_FAILED
    DISTANT_ORIGIN
    LONG_POINT
    NOISY_OPERATOR
    UNEVEN_COEFFICIENTS
    UNEVEN_VARIABLES
    DEPENDENT_ROWS
    OVERFLOW
    UNDERFLOW
    SQUARES_UNDERFLOW
    PAPER  # the minimax engine says in `detail` which of the paper's steps failed
    CAUSES  # their number


cdef struct Findings:  # the numbers that an engine has proved, and what they rest on
    Kind kind
    Cause cause
    double lower_bound
    double multiplier  # for EMPTY, 1 or -1 for the bound that is missed; or 0 if the rows are
    double margin
    double loose_gap  # what is allowed to an INFIMUM
    double doubt  # a gap that rounding may hide, although the bound does not show it
    double lift  # the part of the gap that comes from raising a matrix by its rounding errors
    double null_level  # the curvature that was taken for 0, if any, relative to its terms
    bint is_definite  # A(gamma) is proved definite, so the length of x was no choice
    bint may_drift  # A(gamma) is singular, and nothing has kept x short along its null space
    bint misses_extreme  # the bound lies beyond the extreme of q1, by no more than rounding


cdef struct Reading:  # of one point, on the problem as it was posed
    double fun
    double violation  # of the bounds on q1
    double allowance0  # what rounding can do to q0 at this point
    double allowance1
    double scale0  # the terms of q0 at a point of the problem's own size; NaN until they are needed
    double scale1


cdef inline Findings no_findings(Cause cause) noexcept nogil:
    return Findings(NOTHING, cause, -INFINITY, NAN, 0, 0, 0, 0, 0, False, False, False)


cdef inline Reading no_reading(double fun) noexcept nogil:
    return Reading(fun, NAN, NAN, NAN, NAN, NAN)


cdef class Evidence:
    cdef Findings findings
    cdef Reading reading, other_reading  # of x or the witness; and of other_x
    cdef readonly object x, direction, other_x, witness, eq_multipliers  # each may be None
    cdef public str detail

    cpdef object offer(self, x, double fun, double multiplier, eq_multipliers=*)
    cpdef object replace(self, x, double fun, double multiplier, direction=*, eq_multipliers=*)
    cpdef object show_empty(self, witness, double side, double margin, eq_multipliers=*)
    cpdef object add_other(self, x)
    cpdef object rest_on(self, Evidence inner)
    cpdef Evidence copy(self)
    cpdef void forget_point(self) noexcept
    cpdef void raise_bound(self, double lower_bound) noexcept nogil
    cpdef void forget_bound(self) noexcept nogil
    cdef int change_units(self, Units units) except -1
