from gtrs_ext._core.evidence cimport Cause, Evidence, Kind
from gtrs_ext._core.history cimport History, Row
from gtrs_ext._core.limits cimport Limits
from gtrs_ext._core.options cimport Options
from gtrs_ext._core.randomness cimport Randomness
from gtrs_ext._core.status cimport Status
from gtrs_ext._core.tolerances cimport Tolerance
from gtrs_ext._core.units cimport Units


cdef struct Record:  # what an engine reports of an iterate, in its own units
    double fun  # q0 at the iterate, which need not be feasible
    double violation
    double multiplier
    double residual  # |A(gamma) x + b(gamma)|


# `Control.interrupted`, as the dense engine's callback.
cdef bint is_interrupted(void* control) noexcept nogil


cdef class Control:
    cdef Options options  # as the caller gave them
    cdef Limits limits
    cdef Randomness randomness
    cdef readonly Units units  # from the engine's to the caller's
    cdef readonly Evidence evidence  # in the engine's units
    cdef Evidence earlier  # what the route before this one left; or None
    cdef public tuple route  # the names of the reductions and the engine that are running
    cdef History history
    cdef readonly object observer  # or None
    cdef double sufficient_residual  # a feasible iterate under it ends the run, unproved

    cdef readonly Py_ssize_t nit, nmatvec
    cdef Record latest
    cdef readonly Status status
    cdef readonly str message
    cdef readonly bint running  # the limits apply only while it is
    cdef readonly bint is_halted  # by a limit or the callback, so that no other route may run
    cdef bint is_unobserved  # the latest iteration
    cdef object pending  # an exception that `interrupted` could not raise

    cdef Tolerance tolerance(self) noexcept nogil
    cdef bint is_watched(self) noexcept nogil
    cdef int change_units(self, Units units) except -1
    cdef int restore_units(self, Units outer, Units change) except -1
    cpdef int poll(self) except -1 nogil
    cdef int check_signals(self) except -1
    cdef bint interrupted(self) noexcept nogil
    cdef int raise_pending(self) except -1
    cpdef void count_products(self, Py_ssize_t count) noexcept nogil
    cdef Row row(self) noexcept nogil
    cdef int end_iteration(self, Record record) except -1 nogil
    cdef int observe(self) except -1
    cpdef int report(self, Kind kind) except -1
    cpdef int report_in_one_step(self, Kind kind) except -1
    cpdef int give_up(self, Cause cause, bint in_one_step=*) except -1
    cpdef int resume(self) except -1
    cdef int conclude(self, Status status, str message) except -1
    cdef int stall(self, str message) except -1
    cdef int halt(self, Status status, str message) except -1
    cdef int halt_at_iteration_limit(self) except -1
