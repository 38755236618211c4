"""The attempts on a problem, each in its own units, and from a nearer origin where that helps."""

from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, NAN, fabs, isfinite

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.evidence cimport (
    CURVE, DEGENERATE, DISTANT_ORIGIN, EMPTY, INFIMUM, MINIMUM, NOTHING, OVERFLOW, UNDERFLOW,
    UNEVEN_COEFFICIENTS, Cause, Findings, Kind, Reading,
)
from gtrs_ext._core.origin cimport is_distant_centre, step_error
from gtrs_ext._core.status cimport STALLED
from gtrs_ext._core.sums cimport Sum, accumulate
from gtrs_ext._core.tolerances cimport allowed_gap, loose_gap_share, rounding_level
from gtrs_ext._dense.centre cimport Extent, find_centre
from gtrs_ext._dense.certificate cimport Assessment, find_mirror, prove_by_bound, prove_precisely
from gtrs_ext._dense.diagonal cimport is_definite_diagonal
from gtrs_ext._dense.outcome cimport (
    FITTED, PLAIN, QUICK, Solve, Stage, no_answer, record, solve_scaled,
)
from gtrs_ext._dense.problem cimport (
    Candidate, ScaledProblem, Value, evaluate, evaluate_gradient, evaluate_precisely, excess,
    interrupted, noise,
)
from gtrs_ext._dense.scaling cimport (
    MEAN_LENGTH, NEAREST_LENGTH, Exponents, Length, equilibrate, restore_units, scaled_slope,
)
from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._gate.rule cimport Standard, Verdict, constants_of, judge
from gtrs_ext._linalg.small cimport add_multiple, copy, dot, max_abs, shifted

cdef int MAX_RECENTRINGS = 3  # one is usual: it leaves errors relative to its own step
cdef double LONGEST_CORRECTION = 0.5  # a step over this times |x| follows the data's rounding
# Limits on `Extent.spread`, relative to the centre's distance. Under the first, the spread is only
# rounding. Over the second, rounding q1 does not visibly move the edge of the feasible set.
cdef double LEAST_SPREAD = 2.0 ** -40, BLURRED_SPREAD = 2.0 ** -16


cdef double step_terms(const ScaledProblem* p, const DenseProblem* moved, const Candidate* step,
                       Arena spare) noexcept nogil:
    """The Lagrangian's terms for a step, from data that was rounded when the origin moved."""
    cdef double* gradient = take(&spare, p.n)
    cdef double terms0 = evaluate_gradient(p, p.q0.A, moved.q0.b, step.x, gradient, spare).terms
    cdef double terms1 = evaluate_gradient(p, p.q1.A, moved.q1.b, step.x, gradient, spare).terms
    return terms0 + (fabs(step.gamma) * terms1 if isfinite(step.gamma) else 0.0)


cdef Sum solve_step(const ScaledProblem* p, const double* base, bint inherits_errors, Solve* solve,
                    DenseAnswer* step, Arena spare) noexcept nogil:
    """Solve for the step from `base` into found.x, with the data there in twice the precision.

    If that is optimal, returns a lower bound on q0 - c0. If it `inherits_errors`, a slope along a
    null vector is still judged by the terms that have cancelled in it.
    """
    cdef Py_ssize_t n = p.n
    cdef double* g0 = take(&spare, n)
    cdef double* g1 = take(&spare, n)
    cdef double* sizes
    cdef Request request
    request.cancelled[0] = request.cancelled[1] = NULL
    if inherits_errors:
        request.cancelled[0] = sizes = take(&spare, n)
        evaluate(p, p.q0.A, p.q0.b, base, g0, sizes)
        request.cancelled[1] = sizes = take(&spare, n)
        evaluate(p, p.q1.A, p.q1.b, base, g1, sizes)
    cdef Sum value = evaluate_precisely(p, p.q0.A, p.q0.b, base, g0, NULL)
    cdef Sum level = evaluate_precisely(p, p.q1.A, p.q1.b, base, g1, NULL)
    cdef DenseProblem moved = DenseProblem(
        n, p.diagonal, Coefficients(p.q0.A, g0, 0), Coefficients(p.q1.A, g1, 0),
        -excess(level, p.q1.c, p.lb), -excess(level, p.q1.c, p.ub))
    request.tolerance = Tolerance(0, allowed_gap(p.tolerance, excess(value, p.q0.c, 0), p.q0.c, 0))
    request.may_recentre, request.progress = False, p.progress
    solve_in_stages(&moved, request, solve.found.x, NULL, step, spare)
    solve.found.gamma = solve.found.gamma_hat = step.findings.multiplier
    if step.findings.kind in (MINIMUM, INFIMUM):
        accumulate(&value, step.findings.lower_bound)
        accumulate(&value, -step_error(step_terms(p, &moved, &solve.found, spare)))
    return value


cdef bint keep_if_closed(const ScaledProblem* p, Assessment assessment, Kind kind,
                         Solve* solve) noexcept nogil:
    if assessment.closed:
        record(p, assessment, solve)
        solve.answer.findings.kind, solve.answer.has_direction = kind, False
        solve.answer.findings.misses_extreme = False
    return assessment.closed


cdef bint recentre(const ScaledProblem* p, Solve* solve, Arena spare) noexcept nogil:
    """Correct the best point by a solve from there."""
    cdef Candidate* found = &solve.found
    cdef DenseAnswer step
    solve_step(p, solve.best, False, solve, &step, spare)
    if not (step.findings.kind in (MINIMUM, INFIMUM) and isfinite(step.findings.multiplier)
            and max_abs(p.n, found.x) <= LONGEST_CORRECTION * max_abs(p.n, solve.best)):
        return False
    add_multiple(p.n, 1, solve.best, found.x)
    return keep_if_closed(p, prove_precisely(p, found, spare), MINIMUM, solve)


cdef inline void withdraw(DenseAnswer* answer, Cause cause) noexcept nogil:
    answer.findings.kind, answer.findings.cause = NOTHING, cause
    answer.findings.lower_bound, answer.has_direction = -INFINITY, False


cdef void solve_about_centre(const ScaledProblem* p, const double* centre, Extent extent,
                             Solve* solve, Arena spare) noexcept nogil:
    """Find the answer as it would be with the origin there."""
    cdef double* x = solve.found.x
    cdef DenseAnswer step
    cdef Sum bound = solve_step(p, centre, True, solve, &step, spare)
    cdef Kind kind = step.findings.kind
    if solve.answer.findings.kind == CURVE:
        if kind == CURVE:
            return
        withdraw(solve.answer, DEGENERATE)
    if kind == EMPTY or kind == CURVE:  # perhaps by the data's rounding
        if LEAST_SPREAD * extent.distance < extent.spread < BLURRED_SPREAD * extent.distance:
            withdraw(solve.answer, DISTANT_ORIGIN)
        return
    if not step.has_point:
        return
    add_multiple(p.n, 1, centre, x)
    if kind != NOTHING:
        if keep_if_closed(p, prove_by_bound(p, x, bound, kind == MINIMUM, spare), kind, solve):
            solve.answer.findings.misses_extreme = step.findings.misses_extreme
    elif isfinite(step.findings.multiplier):  # the allowance here may cover what stalled it
        keep_if_closed(p, prove_precisely(p, &solve.found, spare), MINIMUM, solve)


cdef bint is_interior_minimiser(const ScaledProblem* p, const Solve* solve,
                                Arena spare) noexcept nogil:
    if not (solve.answer.findings.kind == MINIMUM and solve.answer.findings.multiplier == 0):
        return False
    cdef Value q1 = evaluate_gradient(p, p.q1.A, p.q1.b, solve.best, take(&spare, p.n), spare)
    return min(p.ub - p.q1.c - q1.value, q1.value + p.q1.c - p.lb) > rounding_level(q1.terms)


cdef void review_from_centre(const ScaledProblem* p, Solve* solve, Arena spare) noexcept nogil:
    """Undo the effect of a distant origin, and measure the problem's own scale for the gate."""
    cdef DenseAnswer* answer = solve.answer
    cdef double* centre = take(&spare, p.n)
    if answer.findings.kind == EMPTY or answer.has_direction or p.lopsided:
        return
    cdef bint is_interior = is_interior_minimiser(p, solve, spare)
    if is_interior and not solve.kept.doubt:  # then a short point is the best one
        return
    cdef Extent extent = find_centre(p, answer.findings.multiplier, centre, spare)
    if (is_distant_centre(extent.distance, extent.size) and isfinite(dot(p.n, centre, centre))
            and not is_interior):
        solve_about_centre(p, centre, extent, solve, spare)
    if answer.findings.kind != MINIMUM:
        return
    cdef Sum level = evaluate_precisely(p, p.q1.A, p.q1.b, solve.best, centre, NULL)
    solve.kept.violation = max(excess(level, p.q1.c, p.ub), -excess(level, p.q1.c, p.lb), 0.0)
    answer.reading.scale0, answer.reading.scale1 = extent.terms0, extent.terms1


cdef Reading reading_of(const ScaledProblem* p, const Assessment* at,
                        const Reading* scales) noexcept nogil:
    return Reading(excess(at.value, p.q0.c, 0), at.violation,
                   rounding_level(at.terms0 + fabs(p.q0.c)),
                   rounding_level(at.terms1 + fabs(p.q1.c)), scales.scale0, scales.scale1)


cdef void ask_gate(const ScaledProblem* p, Solve* solve, Arena spare) noexcept nogil:
    """Withdraw a minimum that the gate would refuse, so that another attempt follows.

    In the hard case, put a second minimiser that it would accept in `solve.direction`.
    """
    cdef DenseAnswer* answer = solve.answer
    cdef Standard standard = Standard(p.tolerance, p.q0.c, constants_of(p.q1.c, p.lb, p.ub),
                                      1, 1, 0)
    cdef Reading reading = reading_of(p, &solve.kept, &answer.reading)
    cdef Findings findings = answer.findings
    findings.lower_bound, findings.doubt = reading.fun - solve.kept.gap, solve.kept.doubt
    cdef Verdict second, first = judge(&findings, &reading, &standard)
    if first.status == STALLED:
        withdraw(answer, first.cause)
        return
    if not (solve.kept.singular and solve.direction
            and find_mirror(p, solve.best, findings.multiplier, solve.direction, spare)):
        return
    cdef Sum bound = solve.kept.value
    accumulate(&bound, -solve.kept.gap)
    cdef Assessment other = prove_by_bound(p, solve.direction, bound, True, spare)
    reading = reading_of(p, &other, &answer.reading)
    second = judge(&findings, &reading, &standard)
    answer.has_other = second.status == first.status and other.feasible


cdef void report(const DenseProblem* given, const ScaledProblem* p, const Exponents* units,
                 Solve* solve) noexcept nogil:
    """Return to the caller's units, and withdraw what they cannot hold."""
    cdef Py_ssize_t n = given.n
    cdef DenseAnswer* answer = solve.answer
    cdef Findings* found = &answer.findings
    cdef const Assessment* kept = &solve.kept
    cdef int e0 = units.objective, e1 = units.constraint
    found.lower_bound = shifted(found.lower_bound, e0) + given.q0.c
    if answer.has_direction or answer.has_other:
        restore_units(units, n, units.length if answer.has_other else 0, solve.direction)
    if found.kind == EMPTY:
        restore_units(units, n, units.length, solve.best)
        found.margin = answer.reading.violation = max(shifted(found.margin, e1), DBL_MIN)
        answer.has_point = False
    if not answer.has_point:
        answer.reading.fun = INFINITY
        return
    cdef bint nonzero = max_abs(n, solve.best) > 0
    restore_units(units, n, units.length, solve.best)
    cdef Reading at = reading_of(p, kept, &answer.reading)
    cdef double fun = excess(Sum(shifted(kept.value.high, e0), shifted(kept.value.low, e0)),
                             given.q0.c, 0)
    answer.reading = Reading(fun, min(shifted(at.violation, e1), DBL_MAX),
                             min(shifted(at.allowance0, e0), DBL_MAX), shifted(at.allowance1, e1),
                             shifted(at.scale0, e0), shifted(at.scale1, e1))
    found.multiplier = shifted(found.multiplier, e0 - e1)
    if found.kind == MINIMUM or found.kind == INFIMUM:
        found.lower_bound, found.doubt = fun - shifted(kept.gap, e0), shifted(kept.doubt, e0)
        found.loose_gap = shifted(p.loose_gap, e0)
    cdef double length = max_abs(n, solve.best)
    if not (isfinite(fun) and isfinite(length)):
        answer[0] = no_answer(OVERFLOW)
    elif nonzero and length < DBL_MIN and not given.lb < given.q1.c < given.ub:
        answer[0] = no_answer(UNDERFLOW)


cdef bint attempt(const DenseProblem* given, Stage stage, Length length, Request request, double* x,
                  double* direction, DenseAnswer* answer, Arena spare) noexcept nogil:
    """False, with nothing written, if this length offers nothing new."""
    cdef Py_ssize_t n = given.n
    cdef ScaledProblem p
    cdef Solve solve
    cdef Exponents units = equilibrate(given, stage == FITTED, length, &p, &spare)
    cdef double coefficient
    cdef int _
    if units.redundant:
        return False
    p.centred, p.loose_gap, p.progress = False, 0, request.progress
    p.b0_terms = scaled_slope(&units, units.objective, n, request.cancelled[0])
    p.b1_terms = scaled_slope(&units, units.constraint, n, request.cancelled[1])
    p.tolerance = Tolerance(request.tolerance.rtol,
                            shifted(request.tolerance.atol, -units.objective))
    if stage != QUICK and not given.diagonal:  # in the caller's units or the scaled, the tighter
        coefficient = max(max_abs(n * n, given.q0.A), max_abs(n, given.q0.b), fabs(given.q0.c))
        p.loose_gap = loose_gap_share() * min(1.0, shifted(coefficient, -units.objective))
    solve.found = Candidate(take(&spare, n), take(&spare, n), take(&spare, n), NAN, NAN)
    solve.direction, solve.best, solve.answer, solve.kept.rough = direction, x, answer, False
    solve.may_be_one_of_many = stage != QUICK
    answer[0] = no_answer(DEGENERATE)
    answer.reading.scale0 = answer.reading.scale1 = INFINITY  # while x is the only minimiser
    solve_scaled(&p, stage, &solve, spare)
    for _ in range(MAX_RECENTRINGS if request.may_recentre else 0):
        if not solve.kept.rough or interrupted(&p) or not recentre(&p, &solve, spare):
            break
    cdef Findings* found = &answer.findings
    if p.diagonal and found.kind == MINIMUM and is_definite_diagonal(&p, found.multiplier):
        solve.may_be_one_of_many = False
    if request.may_recentre and (solve.may_be_one_of_many or solve.kept.rough):
        review_from_centre(&p, &solve, spare)
    if found.kind == MINIMUM and solve.may_be_one_of_many and solve.kept.singular:
        found.null_level = 0 if p.diagonal else noise(&p)
    if request.may_recentre and found.kind == MINIMUM:
        ask_gate(&p, &solve, spare)
    if p.lopsided and found.kind == NOTHING:
        found.cause = UNEVEN_COEFFICIENTS
    report(given, &p, &units, &solve)
    return True


cdef void solve_in_stages(const DenseProblem* given, Request request, double* x, double* direction,
                          DenseAnswer* answer, Arena spare) noexcept nogil:
    cdef double* later_x = take(&spare, given.n)
    cdef double* target
    cdef DenseAnswer latest
    cdef int length, stage
    # The quick stage takes any slope at its word, and so cannot allow for inherited errors.
    cdef int first = PLAIN if given.diagonal else FITTED if request.cancelled[0] else QUICK
    answer.has_point = False
    for length in range(MEAN_LENGTH, NEAREST_LENGTH + 1):
        for stage in range(first, PLAIN + 1):
            if stage == FITTED and not request.progress.options.certify:
                continue
            target = later_x if answer.has_point else x
            if not attempt(given, <Stage>stage, <Length>length, request, target, direction, &latest,
                           spare):
                break
            if (latest.findings.kind != NOTHING or not answer.has_point
                    or latest.reading.fun < answer.reading.fun):
                answer[0] = latest
                if target != x and (latest.has_point or latest.findings.kind == EMPTY):
                    copy(given.n, target, x)
            if request.progress.stopped or answer.findings.kind != NOTHING:
                return
