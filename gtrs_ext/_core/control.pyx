"""One run of an engine: it ties together the options, limits, units, evidence and history.

A route ends by `report` or `give_up`, and the gate then concludes the run or lets another route
`resume` it. A limit raises the Halt exception from `poll` or `end_iteration`. Every product polls,
so no loop needs a test of its own. The engine catches it, and may then spend a few more products on
a feasible point.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN
from libc.stdint cimport uint64_t

from gtrs_ext._core.clock cimport seconds
from gtrs_ext._core.evidence cimport NOTHING, Findings, no_findings
from gtrs_ext._core.limits cimport needs_polling, start_limits, take_signal_check
from gtrs_ext._core.options cimport MESSAGE_BYTES, check_bounds, check_options, default_options
from gtrs_ext._core.randomness cimport spend_probability
from gtrs_ext._core.status cimport ITERATION_LIMIT, STALLED, STOPPED, TIME_LIMIT

DEFAULT_RTOL, DEFAULT_ATOL = default_options().tolerance.rtol, default_options().tolerance.atol
DEFAULT_PROBABILITY, DEFAULT_SEED = default_options().failure_probability, default_options().seed


class Halt(Exception):
    """The run must end now. Its Control holds the status."""


def require_bounds(double lb, double ub):
    cdef char message[MESSAGE_BYTES]
    if not check_bounds(lb, ub, message):
        raise ValueError(message.decode())


cdef bint is_interrupted(void* control) noexcept nogil:
    return (<Control>control).interrupted()


@cython.final
cdef class Control:
    """The clock starts when it is made. `observer(control)` is called after every iteration."""

    def __cinit__(self, double rtol=DEFAULT_RTOL, double atol=DEFAULT_ATOL,
                  double failure_probability=DEFAULT_PROBABILITY,
                  Py_ssize_t maxiter=0, double time_limit=INFINITY, observer=None,
                  uint64_t seed=DEFAULT_SEED, int workers=0, double unit=1,
                  double sufficient_residual=0):
        """The caller's q0 and q1 are `unit` times the ones that the engine will be given."""
        cdef char message[MESSAGE_BYTES]
        self.options.tolerance = Tolerance(rtol, atol)
        self.options.failure_probability, self.options.time_limit = failure_probability, time_limit
        self.options.maxiter, self.options.seed, self.options.workers = maxiter, seed, workers
        if not check_options(&self.options, message):
            raise ValueError(message.decode())
        self.limits = start_limits(time_limit, maxiter)
        self.randomness = Randomness(seed, failure_probability, 0)
        self.units, self.evidence, self.history = Units(None, unit, unit), Evidence(), History()
        self.observer, self.sufficient_residual = observer, sufficient_residual
        self.latest, self.route = Record(NAN, NAN, NAN, NAN), ()
        self.resume()

    def nested(self, double rtol, double atol, observer=None):
        """The Control for a reduced problem whose q0 and q1 have this one's values.

        It goes on with these counts and limits, and `rejoin` takes them back.
        """
        self.poll()
        if 0 < self.limits.maxiter <= self.nit:
            self.halt_at_iteration_limit()
        cdef Control inner = Control(
            rtol, atol * self.units.q0, self.spend_probability(), 0, INFINITY, observer,
            self.options.seed, self.options.workers, self.units.q0, self.sufficient_residual)
        inner.limits, inner.history = self.limits, self.history
        inner.nit, inner.nmatvec = self.nit, self.nmatvec
        return inner

    def rejoin(self, Control inner not None):
        self.nit, self.nmatvec, self.route = inner.nit, inner.nmatvec, inner.route
        self.latest, self.is_unobserved = inner.latest, inner.is_unobserved
        self.latest.fun *= inner.units.q0 / self.units.q0
        self.latest.violation *= inner.units.q1 / self.units.q1
        self.latest.multiplier *= inner.units.q0 / self.units.q0 * (self.units.q1 / inner.units.q1)
        if inner.is_halted:
            self.is_halted = True
            self.conclude(inner.status, inner.message)

    def adopt(self, Evidence evidence not None):
        """End a route with the evidence of another run on the same functions."""
        self.evidence, self.running = evidence, False

    @property
    def rtol(self):
        return self.options.tolerance.rtol

    @property
    def atol(self):
        """The absolute tolerance, in the engine's units."""
        return self.tolerance().atol

    @property
    def maxiter(self):
        """0 stands for no limit."""
        return self.limits.maxiter

    @property
    def workers(self):
        return self.options.workers

    @property
    def time_left(self):
        return max(self.limits.deadline - seconds(), 0.0)

    cdef Tolerance tolerance(self) noexcept nogil:
        """The tolerances, in the engine's units."""
        return Tolerance(self.options.tolerance.rtol, self.options.tolerance.atol / self.units.q0)

    cdef bint is_watched(self) noexcept nogil:
        return self.observer is not None

    cdef int change_units(self, Units units) except -1:
        """The engine's units so far are the outer ones, and from now on the inner ones."""
        self.units = self.units.times(units)
        if self.sufficient_residual:
            self.sufficient_residual *= (1 if units.x is None else units.x.min()) / units.q0
        self.latest = Record(self.latest.fun / units.q0, self.latest.violation / units.q1,
                             self.latest.multiplier * units.q1 / units.q0, self.latest.residual)
        return self.evidence.change_units(units)

    cdef int restore_units(self, Units outer, Units change) except -1:
        """Undo `change_units(change)`, which found the units `outer`."""
        if change.x is not None or change.q0 != 1 or change.q1 != 1:
            self.change_units(change.inverse())
        self.units = outer
        return 0

    def spend_probability(self):
        return spend_probability(&self.randomness)

    def expire(self):
        """Let the next `poll` find the time limit reached."""
        self.limits.deadline = -INFINITY

    cpdef int poll(self) except -1 nogil:
        """Answer Ctrl-C and the time limit."""
        cdef double now = seconds()
        if take_signal_check(&self.limits, now):
            with gil:
                self.check_signals()
        if now >= self.limits.deadline and self.running:
            with gil:
                self.halt(TIME_LIMIT, "The time limit was reached.")
        return 0

    cdef int check_signals(self) except -1:
        return PyErr_CheckSignals()

    cdef bint interrupted(self) noexcept nogil:
        """`poll` for code that cannot raise: the exception waits for `raise_pending`."""
        if not needs_polling(&self.limits):
            return False
        with gil:
            try:
                self.poll()
            except BaseException as error:
                self.pending = error
            return self.pending is not None

    cdef int raise_pending(self) except -1:
        error, self.pending = self.pending, None
        if error is not None:
            raise error
        return 0

    cpdef void count_products(self, Py_ssize_t count) noexcept nogil:
        self.nmatvec += count

    cdef Row row(self) noexcept nogil:
        cdef double q0 = self.units.q0, q1 = self.units.q1
        return Row(self.nit, self.nmatvec, self.latest.fun * q0,
                   self.evidence.findings.lower_bound * q0, self.latest.multiplier * q0 / q1,
                   self.latest.violation * q1, self.latest.residual)

    cdef int end_iteration(self, Record record) except -1 nogil:
        """Count and record an iteration, and let the observer and the limits end the run."""
        self.nit += 1
        self.latest, self.is_unobserved = record, False
        self.history.add(self.row())
        if self.is_watched():
            with gil:
                self.observe()
        if 0 < self.limits.maxiter <= self.nit and self.running:
            with gil:
                self.halt_at_iteration_limit()
        if record.residual < self.sufficient_residual and record.violation == 0 and self.running:
            with gil:
                self.halt(STOPPED, "The residual is as small as was asked.")
        return 0

    def count_iteration(self, double fun, double violation, double multiplier,
                        double residual=NAN):
        """`end_iteration` for an engine in Python."""
        self.end_iteration(Record(fun, violation, multiplier, residual))

    cdef int observe(self) except -1:
        try:
            self.observer(self)
        except StopIteration:
            if self.running:
                self.halt(STOPPED, "The callback raised StopIteration.")
        return 0

    cpdef int report(self, Kind kind) except -1:
        """End a route, whose evidence is meant to show this."""
        self.evidence.findings.kind, self.running = kind, False
        return 0

    cpdef int report_in_one_step(self, Kind kind) except -1:
        """For an exact engine, whose whole solve counts as one iteration however it is tried."""
        cdef Evidence evidence = self.evidence
        self.nit += not self.is_unobserved
        self.latest = Record(evidence.reading.fun, NAN if evidence.x is None else 0,
                             evidence.findings.multiplier, NAN)
        self.is_unobserved = True
        return self.report(kind)

    cpdef int give_up(self, Cause cause, bint in_one_step=False) except -1:
        """End a route with no more than the point and the bound that it has."""
        self.evidence.findings.cause = cause
        return self.report_in_one_step(NOTHING) if in_one_step else self.report(NOTHING)

    cpdef int resume(self) except -1:
        """Let another route take over. It keeps the point, the bound and the cause so far."""
        cdef Findings* findings = &self.evidence.findings
        cdef double bound = findings.lower_bound, multiplier = findings.multiplier
        self.earlier = None if self.evidence.x is None else self.evidence.copy()
        findings[0] = no_findings(findings.cause)
        findings.lower_bound, findings.multiplier = bound, multiplier
        self.status, self.message, self.running = STOPPED, "The solve is still running.", True
        return 0

    def finish(self):
        """After the last route: the observer also sees the iteration of an exact engine."""
        if self.is_unobserved and self.is_watched():
            self.observe()

    cdef int conclude(self, Status status, str message) except -1:
        self.status, self.message, self.running = status, message, False
        return 0

    cdef int stall(self, str message) except -1:
        """A run that has been halted keeps the status of its limit."""
        return 0 if self.is_halted else self.conclude(STALLED, message)

    cdef int halt(self, Status status, str message) except -1:
        self.is_halted = True
        self.conclude(status, message)
        raise Halt()

    cdef int halt_at_iteration_limit(self) except -1:
        return self.halt(ITERATION_LIMIT, "The iteration limit was reached.")

    def outcome(self):
        """The fields of a Result from x to other_x, but for its method, in the caller's units.

        The history ends with a row for the state as it is now.
        """
        cdef Evidence found = self.evidence
        cdef Row last = self.row()
        cdef double fun = found.reading.fun * self.units.q0
        cdef double multiplier = found.findings.multiplier * self.units.q0 / self.units.q1
        last.lower_bound = min(last.lower_bound, fun)
        x, nu = self.units.outward(found.x), None if found.x is None else found.eq_multipliers
        if x is None:
            multiplier = NAN
        elif self.running or self.is_watched():
            x = x.copy()  # the observer may change it
        if x is not None and not self.running:
            last.fun, last.multiplier, last.violation = fun, multiplier, 0
        return (x, fun, last.lower_bound, multiplier, <int>self.status, self.message, self.nit,
                self.nmatvec, self.history.ending_with(last), self.units.outward(found.direction),
                None if nu is None else self.units.q0 * nu, self.route,
                self.units.outward(found.other_x))
