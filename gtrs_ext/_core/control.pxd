from libc.stdint cimport uint64_t

from gtrs_ext._core.claims cimport Status, Tolerance


cdef struct Record:  # a row of the history, in the engine's units until it is stored
    double fun  # q0 at the iterate, which need not be feasible
    double violation
    double multiplier
    double residual  # |A(gamma) x + b(gamma)|, in the engine's units throughout


cdef inline uint64_t default_seed() noexcept nogil:
    return 0x67747273


cdef inline Py_ssize_t step_limit(Py_ssize_t n) noexcept nogil:
    """Ends a Krylov run that cannot converge. Rounding may make one need several times n steps."""
    return 1000 + 20 * n


# `Control.interrupted`, as the dense engine's callback.
cdef bint is_interrupted(void* control) noexcept nogil


cdef class Control:
    # What the caller asked for.
    cdef Tolerance tolerance  # in the engine's units
    cdef double failure_probability
    cdef readonly Py_ssize_t maxiter  # -1 for no limit
    cdef int workers
    cdef public double sufficient_residual  # a feasible iterate under it ends the run, unproved
    cdef object observer
    cdef bint watched
    cdef uint64_t random

    # The caller's x, q0 and q1 are the engine's times these.
    cdef readonly object x_units
    cdef readonly double q0_unit, q1_unit

    # The state of the run, in the engine's units.
    cdef readonly Py_ssize_t nit, nmatvec
    cdef Status status
    cdef str message
    cdef object x, direction
    cdef double fun, lower_bound, multiplier
    cdef int proofs
    cdef bint limited
    cdef double deadline, next_signal_check
    cdef object rows, pending
    cdef Py_ssize_t row_count, row_stride
    cdef Record latest

    cdef int change_units(self, x_units, double q0_unit, double q1_unit) except -1
    cpdef object in_engine_units(self, x)
    cdef int poll(self) except -1 nogil
    cdef bint interrupted(self) noexcept nogil
    cdef int end_iteration(self, Record record) except -1 nogil
    cdef int offer(self, const double* x, Py_ssize_t n, double fun, double multiplier) except -1
    cdef void raise_bound(self, double lower_bound) noexcept nogil
    cdef double spend_probability(self) noexcept nogil
    cdef int conclude(self, Status status, str message) except -1
    cdef int halt(self, Status status, str message) except -1
    cdef int halt_at_iteration_limit(self) except -1
    cdef int check_signals(self) except -1
    cdef int observe(self) except -1
    cdef int open_history(self) except -1
    cdef void write_row(self, void* row) noexcept nogil
