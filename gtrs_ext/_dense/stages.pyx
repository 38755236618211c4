"""The attempts on a problem, each in its own units, and from a nearer origin where that helps."""

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, NAN, fabs, isfinite

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.claims cimport (
    INFEASIBLE, OPTIMAL, STALLED, UNBOUNDED, allowed_gap, loose_gap_share, rounding_level,
)
from gtrs_ext._core.origin cimport (
    is_distant_centre, is_gross, is_material, is_unearned, step_error,
)
from gtrs_ext._core.sums cimport Sum, accumulate
from gtrs_ext._dense.centre cimport Extent, find_centre
from gtrs_ext._dense.certificate cimport Assessment, judge_by_bound, judge_precisely
from gtrs_ext._dense.claim cimport (
    FITTED, PLAIN, QUICK, Solve, Stage, record, solve_scaled, without_claim,
)
from gtrs_ext._dense.diagonal cimport is_definite_diagonal
from gtrs_ext._dense.message cimport minimiser, too_degenerate
from gtrs_ext._dense.problem cimport (
    Evidence, ScaledProblem, Value, evaluate, evaluate_gradient, evaluate_precisely, excess,
    interrupted,
)
from gtrs_ext._dense.scaling cimport (
    MEAN_LENGTH, NEAREST_LENGTH, Exponents, Length, equilibrate, restore_units, scaled_slope,
)
from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._linalg.small cimport add_multiple, copy, dot, max_abs, shifted

cdef int MAX_RECENTRINGS = 3  # one is usual: it leaves errors relative to its own step
cdef double LONGEST_CORRECTION = 0.5  # of x. A longer step follows the data's rounding errors
# Of the centre's distance. A smaller spread is rounding. Beside a larger one, the rounding of q1
# moves the edge of the feasible set too little to be seen.
cdef double LEAST_SPREAD = 2.0 ** -40, BLURRED_SPREAD = 2.0 ** -16


cdef double step_terms(const ScaledProblem* p, const DenseProblem* moved, const Evidence* step,
                       Arena spare) noexcept nogil:
    """Those of the Lagrangian, whose data was rounded when the origin moved."""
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
    solve.found.gamma = solve.found.gamma_hat = step.multiplier
    if step.status == OPTIMAL:
        accumulate(&value, step.lower_bound)
        accumulate(&value, -step_error(step_terms(p, &moved, &solve.found, spare)))
    return value


cdef bint claim_if_closed(const ScaledProblem* p, Assessment assessment, const char* message,
                          Solve* solve) noexcept nogil:
    if assessment.closed:
        record(p, assessment, solve)
        solve.answer.status, solve.answer.message = OPTIMAL, message
        solve.answer.has_direction, solve.answer.is_attained = False, True
    return assessment.closed


cdef bint recentre(const ScaledProblem* p, Solve* solve, Arena spare) noexcept nogil:
    """Correct the best point by a solve from there."""
    cdef Evidence* found = &solve.found
    cdef DenseAnswer step
    solve_step(p, solve.best, False, solve, &step, spare)
    if not (step.status == OPTIMAL and isfinite(step.multiplier)
            and max_abs(p.n, found.x) <= LONGEST_CORRECTION * max_abs(p.n, solve.best)):
        return False
    add_multiple(p.n, 1, solve.best, found.x)
    return claim_if_closed(p, judge_precisely(p, found, spare), minimiser(), solve)


cdef inline void withdraw(DenseAnswer* answer, const char* cause) noexcept nogil:
    answer.status, answer.message, answer.lower_bound = STALLED, cause, -INFINITY
    answer.has_direction = False


cdef void solve_about_centre(const ScaledProblem* p, const double* centre, Extent extent,
                             Solve* solve, Arena spare) noexcept nogil:
    """Find the answer as it would be with the origin there."""
    cdef double* x = solve.found.x
    cdef DenseAnswer step
    cdef Sum bound = solve_step(p, centre, True, solve, &step, spare)
    if solve.answer.status == UNBOUNDED:
        if step.status == UNBOUNDED:
            return
        withdraw(solve.answer, too_degenerate())
    if step.status == INFEASIBLE or step.status == UNBOUNDED:  # perhaps by the data's rounding
        if LEAST_SPREAD * extent.distance < extent.spread < BLURRED_SPREAD * extent.distance:
            withdraw(solve.answer, "The origin is so far away that the rounding of the data "
                     "decides whether there is a minimum.")
        return
    if not step.has_point:
        return
    add_multiple(p.n, 1, centre, x)
    if step.status == OPTIMAL:
        if claim_if_closed(p, judge_by_bound(p, x, bound, step.is_attained, spare), step.message,
                           solve):
            solve.answer.is_attained = step.is_attained
    elif isfinite(step.multiplier):  # the allowance here may cover the rounding that stalled it
        claim_if_closed(p, judge_precisely(p, &solve.found, spare), minimiser(), solve)


cdef bint is_interior_minimiser(const ScaledProblem* p, const Solve* solve,
                                Arena spare) noexcept nogil:
    cdef const DenseAnswer* answer = solve.answer
    if not (answer.status == OPTIMAL and answer.multiplier == 0 and answer.is_attained):
        return False
    cdef Value q1 = evaluate_gradient(p, p.q1.A, p.q1.b, solve.best, take(&spare, p.n), spare)
    return min(p.ub - p.q1.c - q1.value, q1.value + p.q1.c - p.lb) > rounding_level(q1.terms)


cdef bint has_run_away(const ScaledProblem* p, Extent extent, const Solve* solve,
                       Arena spare) noexcept nogil:
    """Whether only the length of x lets an allowance close the gap, or cover a violation."""
    cdef Sum level = evaluate_precisely(p, p.q1.A, p.q1.b, solve.best, take(&spare, p.n), NULL)
    cdef double above = excess(level, p.q1.c, p.ub), below = -excess(level, p.q1.c, p.lb)
    return (is_gross(max(above, below), extent.terms1 + fabs(p.ub if above > below else p.lb))
            or (is_unearned(solve.kept.allowance, extent.terms0)
                and is_material(solve.kept.forgiven, solve.answer.fun + p.q0.c, p.q0.c)))


cdef void review_from_centre(const ScaledProblem* p, Solve* solve, Arena spare) noexcept nogil:
    """Undo the effect of a distant origin, and withdraw a claim that rests on the length of x."""
    cdef DenseAnswer* answer = solve.answer
    cdef double* centre = take(&spare, p.n)
    if answer.status == INFEASIBLE or answer.has_direction or p.lopsided:
        return
    cdef bint is_interior = is_interior_minimiser(p, solve, spare)
    if is_interior and not solve.kept.allowance:  # then a short point is the best one
        return
    cdef Extent extent = find_centre(p, answer.multiplier, centre, spare)
    if (is_distant_centre(extent.distance, extent.size) and isfinite(dot(p.n, centre, centre))
            and not is_interior):
        solve_about_centre(p, centre, extent, solve, spare)
    if answer.status == OPTIMAL and answer.is_attained and has_run_away(p, extent, solve, spare):
        withdraw(answer, too_degenerate())


cdef void report(const DenseProblem* given, const Exponents* units, Solve* solve) noexcept nogil:
    """Return to the caller's units, and withdraw what they cannot hold."""
    cdef Py_ssize_t n = given.n
    cdef DenseAnswer* answer = solve.answer
    cdef const Assessment* kept = &solve.kept
    cdef int e = units.objective
    answer.lower_bound = shifted(answer.lower_bound, e) + given.q0.c
    if answer.has_direction:
        restore_units(units, n, 0, solve.direction)
    if not answer.has_point:
        return
    cdef bint nonzero = max_abs(n, solve.best) > 0
    restore_units(units, n, units.length, solve.best)
    answer.fun = excess(Sum(shifted(kept.value.high, e), shifted(kept.value.low, e)), given.q0.c, 0)
    answer.multiplier = shifted(answer.multiplier, e - units.constraint)
    if answer.status == OPTIMAL:
        answer.lower_bound = answer.fun - shifted(kept.gap, e)
        answer.allowance = shifted(kept.allowance, e)
    answer.lower_bound = min(answer.lower_bound, answer.fun)
    cdef double length = max_abs(n, solve.best)
    if not (isfinite(answer.fun) and isfinite(length)):
        answer[0] = without_claim(STALLED, "The answer overflows double precision.")
    elif nonzero and length < DBL_MIN and not given.lb < given.q1.c < given.ub:
        answer[0] = without_claim(STALLED, "The answer underflows double precision.")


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
    solve.found = Evidence(take(&spare, n), take(&spare, n), take(&spare, n), NAN, NAN)
    solve.direction, solve.best, solve.answer, solve.kept.rough = direction, x, answer, False
    solve.may_be_one_of_many = stage != QUICK
    answer[0] = without_claim(STALLED, too_degenerate())
    solve_scaled(&p, stage, &solve, spare)
    for _ in range(MAX_RECENTRINGS if request.may_recentre else 0):
        if not solve.kept.rough or interrupted(&p) or not recentre(&p, &solve, spare):
            break
    if p.diagonal and answer.status == OPTIMAL and is_definite_diagonal(&p, answer.multiplier):
        solve.may_be_one_of_many = False
    if request.may_recentre and (solve.may_be_one_of_many or solve.kept.rough):
        review_from_centre(&p, &solve, spare)
    if p.lopsided and answer.status == STALLED:
        answer.message = "The coefficients differ too much in size for double precision."
    report(given, &units, &solve)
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
            if latest.status != STALLED or not answer.has_point or latest.fun < answer.fun:
                answer[0] = latest
                if latest.has_point and target != x:
                    copy(given.n, target, x)
            if request.progress.stopped or answer.status != STALLED:
                return
