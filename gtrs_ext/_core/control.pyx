"""Run control that every engine shares: tolerances, limits, Ctrl-C, the incumbent and the history.

An engine ends early by way of the Halt exception, which `poll` and `end_iteration` raise. Every
product polls, so no loop needs a test of its own. The engine's driver catches it, and may then
spend a few more products on a feasible point.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, isfinite
from libc.stdint cimport int64_t

from gtrs_ext._core.claims cimport (
    INFEASIBLE, ITERATION_LIMIT, OPTIMAL, STALLED, STOPPED, TIME_LIMIT, UNBOUNDED,
    default_failure_probability, default_tolerance,
)
from gtrs_ext._core.clock cimport seconds
from gtrs_ext._linalg.vectors cimport array_of

cnp.import_array()

cdef double SIGNAL_INTERVAL = 0.05  # seconds; taking the GIL can cost 5 ms in a busy program

cdef enum:
    HISTORY_ROWS = 512  # when they are full, every other one is dropped


cdef struct Row:
    int64_t nit
    int64_t nmatvec
    double fun
    double lower_bound
    double multiplier
    double violation
    double residual


HISTORY_DTYPE = np.dtype([("nit", "i8"), ("nmatvec", "i8"), ("fun", "f8"), ("lower_bound", "f8"),
                          ("multiplier", "f8"), ("violation", "f8"), ("residual", "f8")])
DEFAULT_RTOL, DEFAULT_ATOL = default_tolerance().rtol, default_tolerance().atol
DEFAULT_PROBABILITY = default_failure_probability()
DEFAULT_SEED = default_seed()

cdef object empty = np.empty


class Halt(Exception):
    """The run must end now. Its Control holds the status."""


cdef bint is_interrupted(void* control) noexcept nogil:
    return (<Control>control).interrupted()


@cython.final
cdef class Control:
    """One solve's options and state. `observer(control)` is called after every iteration."""

    def __cinit__(self, double rtol=DEFAULT_RTOL, double atol=DEFAULT_ATOL,
                  double failure_probability=DEFAULT_PROBABILITY,
                  Py_ssize_t maxiter=-1, double time_limit=INFINITY, observer=None,
                  uint64_t seed=DEFAULT_SEED, int workers=0, double unit=1):
        """The caller's q0 and q1 are `unit` times the ones that the engine will be given."""
        cdef double now = seconds()
        self.tolerance = Tolerance(rtol, atol / unit)
        self.failure_probability, self.maxiter = failure_probability, maxiter
        self.observer, self.watched = observer, observer is not None
        self.random, self.workers = seed, workers
        self.deadline, self.next_signal_check = now + time_limit, now + SIGNAL_INTERVAL
        self.limited, self.row_stride = True, 1
        self.q0_unit = self.q1_unit = unit
        self.status, self.message = STOPPED, "The solve is still running."
        self.fun, self.lower_bound, self.multiplier = INFINITY, -INFINITY, NAN
        self.latest = Record(NAN, NAN, NAN, NAN)

    cdef int change_units(self, x_units, double q0_unit, double q1_unit) except -1:
        """The engine's x, q0 and q1 so far are its new ones times these. None stands for 1."""
        if x_units is not None:
            self.x_units = x_units if self.x_units is None else self.x_units * x_units
            self.x = None if self.x is None else self.x / x_units
        self.q0_unit *= q0_unit
        self.q1_unit *= q1_unit
        self.tolerance.atol /= q0_unit
        self.sufficient_residual *= (1 if x_units is None else x_units.min()) / q0_unit
        self.fun /= q0_unit
        self.lower_bound /= q0_unit
        self.multiplier *= q1_unit / q0_unit
        return 0

    cpdef object in_engine_units(self, x):
        """A point of the caller's, or None."""
        return x if x is None or self.x_units is None else x / self.x_units

    cdef int poll(self) except -1 nogil:
        """Answer Ctrl-C and the time limit."""
        cdef double now = seconds()
        if now >= self.next_signal_check:
            self.next_signal_check = now + SIGNAL_INTERVAL
            with gil:
                self.check_signals()
        if now >= self.deadline and self.limited:
            with gil:
                self.halt(TIME_LIMIT, "The time limit was reached.")
        return 0

    cdef int check_signals(self) except -1:
        return PyErr_CheckSignals()

    cdef bint interrupted(self) noexcept nogil:
        """`poll` for code that cannot raise: the exception waits in `pending`."""
        if seconds() < min(self.next_signal_check, self.deadline):
            return False
        with gil:
            try:
                self.poll()
            except BaseException as error:
                self.pending = error
            return self.pending is not None

    cdef int end_iteration(self, Record record) except -1 nogil:
        """Count and record an iteration, and let the observer and `maxiter` end the run."""
        cdef Py_ssize_t i
        self.nit += 1
        self.latest = record
        if self.rows is None:
            with gil:
                self.open_history()
        cdef Row* rows = <Row*>cnp.PyArray_DATA(<cnp.ndarray>self.rows)
        if (self.nit - 1) % self.row_stride == 0:
            self.write_row(rows + self.row_count)
            self.row_count += 1
            if self.row_count == HISTORY_ROWS:
                self.row_count, self.row_stride = HISTORY_ROWS // 2, 2 * self.row_stride
                for i in range(self.row_count):
                    rows[i] = rows[2 * i]
        if self.watched:
            with gil:
                self.observe()
        if 0 <= self.maxiter <= self.nit and self.limited:
            with gil:
                self.halt_at_iteration_limit()
        if record.residual < self.sufficient_residual and record.violation == 0 and self.limited:
            with gil:
                self.halt(STOPPED, "The residual is as small as was asked.")
        return 0

    cdef int open_history(self) except -1:
        self.rows = empty(HISTORY_ROWS, HISTORY_DTYPE)
        return 0

    cdef void write_row(self, void* row) noexcept nogil:
        (<Row*>row)[0] = Row(
            self.nit, self.nmatvec, self.latest.fun * self.q0_unit,
            self.lower_bound * self.q0_unit, self.latest.multiplier * self.q0_unit / self.q1_unit,
            self.latest.violation * self.q1_unit, self.latest.residual)

    cdef int observe(self) except -1:
        try:
            self.observer(self)
        except StopIteration:
            self.halt(STOPPED, "The callback raised StopIteration.")
        return 0

    cdef int offer(self, const double* x, Py_ssize_t n, double fun, double multiplier) except -1:
        """Keep a feasible point if it is the best so far."""
        if fun < self.fun:
            self.x, self.fun, self.multiplier = array_of(x, n), fun, multiplier
        return 0

    cdef void raise_bound(self, double lower_bound) noexcept nogil:
        """Keep a proved lower bound if it is the best so far."""
        if lower_bound > self.lower_bound:
            self.lower_bound = lower_bound

    cdef double spend_probability(self) noexcept nogil:
        """The failure probability for one more random test: they add up to under the caller's."""
        self.proofs += 1
        return self.failure_probability / (<double>self.proofs * (self.proofs + 1))

    cdef int conclude(self, Status status, str message) except -1:
        if status == OPTIMAL and not isfinite(self.fun * self.q0_unit):
            status, message = STALLED, "The optimal value overflows in the caller's units."
            self.lower_bound = -INFINITY
        self.status, self.message, self.limited = status, message, False
        if status == INFEASIBLE:
            self.x, self.fun, self.lower_bound, self.multiplier = None, INFINITY, INFINITY, NAN
        elif status == UNBOUNDED:
            self.lower_bound, self.multiplier = -INFINITY, NAN
        return 0

    cdef int halt(self, Status status, str message) except -1:
        self.conclude(status, message)
        raise Halt()

    cdef int halt_at_iteration_limit(self) except -1:
        return self.halt(ITERATION_LIMIT, "The iteration limit was reached.")

    def outcome(self):
        """(x, fun, lower_bound, multiplier, status, message, nit, nmatvec, history, direction).

        In the caller's units. The history ends with a row for the state as it is now.
        """
        cdef Py_ssize_t count = self.row_count, i
        cdef const Row* rows = NULL
        if count > 0:
            rows = <Row*>cnp.PyArray_DATA(<cnp.ndarray>self.rows)
            count -= rows[count - 1].nit == self.nit
        history = empty(count + 1, HISTORY_DTYPE)
        cdef Row* target = <Row*>cnp.PyArray_DATA(history)
        for i in range(count):
            target[i] = rows[i]
        self.write_row(target + count)
        cdef double fun = self.fun * self.q0_unit
        cdef double lower_bound = min(self.lower_bound * self.q0_unit, fun)
        cdef double multiplier = self.multiplier * self.q0_unit / self.q1_unit
        target[count].lower_bound = lower_bound
        x, direction = self.x, self.direction
        if not self.limited and x is not None:
            target[count].fun, target[count].multiplier = fun, multiplier
            target[count].violation = 0
        if self.x_units is not None:
            x = None if x is None else x * self.x_units
            direction = None if direction is None else direction * self.x_units
        elif self.limited and x is not None:
            x = x.copy()  # the observer may change it
        return (x, fun, lower_bound, multiplier, <int>self.status, self.message, self.nit,
                self.nmatvec, history, direction)
