"""All that a run has found so far."""

cimport cython
from libc.float cimport DBL_MIN


cdef void divide_reading(Reading* reading, double unit0, double unit1) noexcept:
    reading.fun /= unit0
    reading.allowance0 /= unit0
    reading.scale0 /= unit0
    reading.violation /= unit1
    reading.allowance1 /= unit1
    reading.scale1 /= unit1


@cython.final
cdef class Evidence:
    """A feasible point with its multipliers, any ray from it, and a proved lower bound.

    A point comes without a reading, which the gate then takes. An engine that has just measured
    it on the problem's own data attaches that reading, to save the products.
    """

    def __cinit__(self):
        self.findings, self.reading = no_findings(DEGENERATE), no_reading(INFINITY)

    @property
    def kind(self):
        return self.findings.kind

    @property
    def cause(self):
        return self.findings.cause

    @property
    def fun(self):
        return self.reading.fun

    @property
    def lower_bound(self):
        return self.findings.lower_bound

    @property
    def multiplier(self):
        return self.findings.multiplier

    @property
    def margin(self):
        return self.findings.margin

    cpdef object offer(self, x, double fun, double multiplier, eq_multipliers=None):
        """Keep a feasible point if it is the best so far. It takes the arrays over."""
        if fun < self.reading.fun:
            self.replace(x, fun, multiplier, None, eq_multipliers)

    cpdef object replace(self, x, double fun, double multiplier, direction=None,
                         eq_multipliers=None):
        """Keep the point that the findings are about, whatever its value."""
        self.x, self.direction, self.eq_multipliers = x, direction, eq_multipliers
        self.reading, self.findings.multiplier = no_reading(fun), multiplier
        self.other_x = self.witness = None

    cpdef object show_empty(self, witness, double side, double margin, eq_multipliers=None):
        """`witness` is near the minimum of side (q1 - bound) + eq_multipliers'(A_eq x - b_eq)."""
        self.replace(None, INFINITY, side, None, eq_multipliers)
        self.witness, self.findings.margin = witness, margin

    cpdef object add_other(self, x):
        """A point that may be a second minimiser; or None."""
        self.other_x, self.other_reading = x, no_reading(INFINITY)

    cpdef object rest_on(self, Evidence inner):
        """Take over what the proof for a reduced problem rests on."""
        cdef Findings own = self.findings
        self.findings, self.detail = inner.findings, inner.detail
        self.findings.kind, self.findings.lower_bound = own.kind, own.lower_bound
        self.findings.multiplier, self.findings.margin = own.multiplier, own.margin

    def qualify(self, *, double loose_gap=0, double lift=0, double null_level=0,
                bint is_definite=False):
        """Add to what the proof rests on: see `Findings`."""
        self.findings.loose_gap = max(self.findings.loose_gap, loose_gap)
        self.findings.null_level = max(self.findings.null_level, null_level)
        self.findings.lift += lift
        self.findings.is_definite = is_definite

    cpdef Evidence copy(self):
        cdef Evidence twin = Evidence()
        twin.findings, twin.detail = self.findings, self.detail
        twin.reading, twin.other_reading = self.reading, self.other_reading
        twin.x, twin.direction, twin.other_x = self.x, self.direction, self.other_x
        twin.witness, twin.eq_multipliers = self.witness, self.eq_multipliers
        return twin

    cpdef void forget_point(self) noexcept:
        self.replace(None, INFINITY, NAN)

    cpdef void raise_bound(self, double lower_bound) noexcept nogil:
        """Keep a proved lower bound if it is the best so far."""
        if lower_bound > self.findings.lower_bound:
            self.findings.lower_bound = lower_bound

    cpdef void forget_bound(self) noexcept nogil:
        self.findings.lower_bound = -INFINITY

    cdef int change_units(self, Units units) except -1:
        """Convert from the outer units to the inner ones."""
        cdef Findings* findings = &self.findings
        self.x, self.direction = units.inward(self.x), units.inward(self.direction)
        self.other_x, self.witness = units.inward(self.other_x), units.inward(self.witness)
        divide_reading(&self.reading, units.q0, units.q1)
        divide_reading(&self.other_reading, units.q0, units.q1)
        findings.lower_bound /= units.q0
        findings.doubt /= units.q0
        if findings.kind == EMPTY:  # no change of units may round the miss away
            findings.margin = max(findings.margin / units.q1, DBL_MIN)
            self.reading.violation = max(self.reading.violation, DBL_MIN)
        else:
            findings.multiplier *= units.q1 / units.q0
        return 0
