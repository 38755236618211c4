"""Solves a scaled problem, and turns the outcome into evidence.

The solvers that are called from here only find things out. What they find is checked on the scaled
data, which differs from the caller's by powers of two.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.evidence cimport (
    CONSTRAINT_SLOPES, CURVE, EMPTY, INFIMUM, MINIMUM, no_findings, no_reading,
)
from gtrs_ext._core.sums cimport Sum
from gtrs_ext._core.tolerances cimport bound_of, rounding_level
from gtrs_ext._dense.certificate cimport is_infeasible, make_feasible, prove
from gtrs_ext._dense.definite cimport solve_regular
from gtrs_ext._dense.degenerate cimport solve_degenerate
from gtrs_ext._dense.diagonal cimport solve_diagonal
from gtrs_ext._dense.multiplier cimport find_short_minimiser
from gtrs_ext._dense.problem cimport (
    AT_EXTREME, FALLING, MINIMISER, NOT_ATTAINED, SINGLE, UNDECIDED, doubt,
    drop_negligible, evaluate, evaluate_precisely, excess, interrupted, noise,
)
from gtrs_ext._dense.rays cimport find_feasible, find_ray
from gtrs_ext._dense.spectrum cimport find_frame, refine_stationary
from gtrs_ext._linalg.small cimport add_multiple, copy, dot, fill, max_abs

# Rounding the data may move the extreme of q1 by this share of its terms.
cdef double ROUNDED_DATA = 4 * DBL_EPSILON
# A number that ends in this many zero bits is taken not to have been rounded. The constants are
# squares of the others in size, and so have fewer to spare.
cdef int SPARE_BITS = 20, SPARE_BITS_OF_CONSTANT = 3


cdef DenseAnswer no_answer(Cause cause) noexcept nogil:
    return DenseAnswer(no_findings(cause), no_reading(INFINITY), False, False, False, 0)


cdef void record(const ScaledProblem* p, Assessment assessment, Solve* solve) noexcept nogil:
    """Keep the best feasible point and the best proved bound."""
    cdef DenseAnswer* answer = solve.answer
    cdef double value = excess(assessment.value, 0, 0)
    if assessment.gap < INFINITY:
        answer.findings.lower_bound = max(answer.findings.lower_bound, value - assessment.gap)
    if assessment.feasible and (assessment.closed or value < answer.reading.fun):
        copy(p.n, solve.found.x, solve.best)
        answer.has_point, answer.reading.fun = True, value
        answer.findings.multiplier = solve.found.gamma
        solve.kept = assessment


cdef bint prefer_short_point(const ScaledProblem* p, Candidate* found, Assessment* assessment,
                             Arena spare) noexcept nogil:
    """If x owes its length to curvature or slope that is a rounding error, take a short point.

    Returns whether q0 has many minimisers.
    """
    cdef Py_ssize_t n = p.n
    cdef double terms0 = assessment.terms0, value = assessment.value.high
    cdef bint a0_is_definite = found.gamma == 0 == found.gamma_hat  # or x is short already
    cdef double top
    cdef Py_ssize_t i
    if not p.progress.options.certify:  # a row that is tiny beside the others may be all errors
        top = max_abs(n * n, p.q0.A)
        terms0 = max(terms0, top * dot(n, found.x, found.x))
        for i in range(n):
            a0_is_definite &= p.q0.A[i * n + i] > doubt() * top
    if a0_is_definite or not fabs(found.gamma) * assessment.terms1 <= rounding_level(terms0):
        return False
    cdef Candidate near = Candidate(take(&spare, n), take(&spare, n), NULL, 0, 0)
    if not find_short_minimiser(p, &near, spare):
        return False
    cdef Assessment other = prove(p, SINGLE, &near, spare)
    if other.closed and not (assessment.feasible
                             and other.value.high - value > rounding_level(terms0)):
        copy(n, near.x, found.x)
        found.gamma, assessment[0] = near.gamma, other
    return True


cdef bint try_outcome(const ScaledProblem* p, const ScaledProblem* posed, const double* centre,
                      Outcome outcome, Solve* solve, Arena spare) noexcept nogil:
    """Whether an outcome stands up to its check. `posed` is p, or p seen from `centre`."""
    cdef DenseAnswer* answer = solve.answer
    cdef Candidate* found = &solve.found
    cdef Assessment assessment
    cdef bint has_ray = False
    cdef double* ray
    if interrupted(p):
        return False
    if (p.q0_underflowed or p.q1_underflowed) and outcome != MINIMISER and outcome != SINGLE:
        outcome = UNDECIDED  # only the certificate allows for what was lost
    if outcome == FALLING or outcome == UNDECIDED:
        found.gamma = NAN
        if not find_feasible(posed, &solve.frame, NULL, 0, found.x, spare):
            return False
        if outcome == FALLING and (solve.direction or p.lopsided):
            ray = solve.direction if solve.direction else take(&spare, p.n)
            has_ray = find_ray(posed, &solve.frame, found, ray, spare)
            if p.lopsided and not has_ray:  # an underflow may have misled the solver
                outcome = UNDECIDED
    if centre:
        add_multiple(p.n, 1, centre, found.x)
        if outcome == SINGLE or outcome == NOT_ATTAINED:
            add_multiple(p.n, 1, centre, found.first)
    if outcome == FALLING or outcome == UNDECIDED:
        assessment = make_feasible(p, found.x, spare)
        assessment.closed = (assessment.feasible and outcome == FALLING
                             and answer.findings.lower_bound == -INFINITY)
    else:
        assessment = prove(p, outcome, found, spare)
    if outcome == MINIMISER and not (p.diagonal or centre):
        solve.may_be_one_of_many |= prefer_short_point(p, found, &assessment, spare)
    record(p, assessment, solve)
    if not assessment.closed:
        return False
    answer.findings.kind = (CURVE if outcome == FALLING else
                            INFIMUM if outcome == NOT_ATTAINED else MINIMUM)
    answer.has_direction = has_ray and solve.direction != NULL
    return True


cdef Outcome decide(const ScaledProblem* p, Solve* solve, Arena spare) noexcept nogil:
    if p.diagonal:
        return solve_diagonal(p, &solve.found, spare)
    return solve_degenerate(p, &solve.frame, &solve.found, spare)


cdef bint ends_in_zeros(Py_ssize_t n, const double* v, int bits) noexcept nogil:
    cdef uint64_t used = 0, word = 0
    cdef Py_ssize_t i
    for i in range(n):
        memcpy(&word, v + i, sizeof(word))
        used |= word
    return used & ((1 << bits) - 1) == 0


cdef double blur_of_extreme(const ScaledProblem* p, const double* centre, double bound,
                            double terms) noexcept nogil:
    """How far the rounding of the data may have put the bound past the extreme of q1."""
    cdef double constants = fabs(bound)
    cdef Py_ssize_t i, n = p.n
    if not (ends_in_zeros(n if p.diagonal else n * n, p.q1.A, SPARE_BITS)
            and ends_in_zeros(n, p.q1.b, SPARE_BITS)):
        return ROUNDED_DATA * terms
    if (ends_in_zeros(1, &p.q1.c, SPARE_BITS_OF_CONSTANT)
            and ends_in_zeros(1, &bound, SPARE_BITS_OF_CONSTANT)):
        return 0
    for i in range(n):  # the terms of c, if it was summed from b and the centre
        constants += fabs(p.q1.b[i] * centre[i])
    return DBL_EPSILON * constants


cdef void solve_from_extreme(const ScaledProblem* p, Solve* solve, Arena spare) noexcept nogil:
    """The bound is near or past the extreme of q1: measure both from the point that attains it."""
    cdef Py_ssize_t n = p.n
    cdef double* centre = take(&spare, n)
    cdef double* b0 = take(&spare, n)
    cdef double* zeros = take(&spare, n)
    cdef double* sizes = take(&spare, n)
    cdef double side = solve.found.gamma, bound = bound_of(side, p.lb, p.ub), terms, room
    cdef ScaledProblem centred = p[0]
    cdef double* near = &centred.ub if side > 0 else &centred.lb
    cdef double* far = &centred.lb if side > 0 else &centred.ub
    cdef Sum level
    copy(n, solve.found.x, centre)
    refine_stationary(p, &solve.frame.A1, p.q1.b, centre, spare)
    if not p.diagonal:  # refinement leaves far less than a rounding error in place of a zero
        drop_negligible(n, centre, doubt() * max_abs(n, centre))
    terms = evaluate(p, p.q1.A, p.q1.b, centre, b0, sizes).terms + fabs(p.q1.c)
    level = evaluate_precisely(p, p.q1.A, p.q1.b, centre, b0, NULL)
    room = -side * excess(level, p.q1.c, bound)
    cdef double unresolved = noise(p) * DBL_EPSILON * terms  # by the precise evaluation
    if -room > blur_of_extreme(p, centre, bound, terms) + unresolved:
        if not p.diagonal:
            drop_negligible(n, centre, max_abs(n, centre))
        if is_infeasible(p, side, centre, spare):
            copy(n, centre, solve.best)
            solve.answer.findings.kind, solve.answer.findings.multiplier = EMPTY, side
            solve.answer.findings.margin = solve.answer.reading.violation = -room
            return
        if -room > rounding_level(terms):
            solve.answer.findings.cause = CONSTRAINT_SLOPES
            return

    evaluate(p, p.q0.A, p.q0.b, centre, b0, sizes)
    evaluate_precisely(p, p.q0.A, p.q0.b, centre, b0, NULL)
    fill(n, 0, zeros)
    centred.centred, centred.b0_terms, centred.b1_terms = True, p.b0_terms + max_abs(n, sizes), 0
    centred.q0.b, centred.q1.b, centred.q1.c, solve.frame.b1 = b0, zeros, 0, zeros
    far[0] = -excess(level, p.q1.c, bound_of(-side, p.lb, p.ub))
    if room > unresolved:
        near[0] = side * room
        if (try_outcome(p, &centred, centre, decide(&centred, solve, spare), solve, spare)
                or room > DBL_EPSILON * terms):
            return
    near[0] = 0
    far[0] = side * min(side * far[0], 0.0)
    if try_outcome(p, &centred, centre, decide(&centred, solve, spare), solve, spare):
        solve.answer.findings.misses_extreme = -room > unresolved


cdef void solve_scaled(const ScaledProblem* p, Stage stage, Solve* solve,
                       Arena spare) noexcept nogil:
    cdef Outcome outcome
    if stage == QUICK:
        if solve_regular(p, False, &solve.found, spare) == MINIMISER:
            try_outcome(p, p, NULL, MINIMISER, solve, spare)
        return
    if not find_frame(p, &solve.frame, &spare):
        return
    outcome = decide(p, solve, spare)
    if outcome == AT_EXTREME:
        solve_from_extreme(p, solve, spare)
    elif not (try_outcome(p, p, NULL, outcome, solve, spare) or solve.answer.has_point):
        try_outcome(p, p, NULL, UNDECIDED, solve, spare)
