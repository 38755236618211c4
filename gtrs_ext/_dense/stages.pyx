"""The attempts on a problem, each in its own units, and the claim that they lead to.

The solvers that are called from here only find things out. A claim is made after it has been
checked on the scaled data, which differs from the caller's by powers of two.
"""

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, NAN, fabs, isfinite

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.claims cimport (
    INFEASIBLE, OPTIMAL, STALLED, UNBOUNDED, allowed_gap, bound_of, rounding_level,
)
from gtrs_ext._core.origin cimport is_distant_centre, is_material, is_unearned
from gtrs_ext._core.sums cimport Sum, accumulate
from gtrs_ext._dense.centre cimport Extent, find_centre
from gtrs_ext._dense.certificate cimport (
    Assessment, is_infeasible, judge, judge_by_bound, judge_precisely, make_feasible,
)
from gtrs_ext._dense.definite cimport solve_regular
from gtrs_ext._dense.degenerate cimport solve_degenerate
from gtrs_ext._dense.diagonal cimport is_definite_diagonal, solve_diagonal
from gtrs_ext._dense.multiplier cimport find_short_minimiser
from gtrs_ext._dense.problem cimport (
    AT_EXTREME, ELIMINATED, FALLING, MINIMISER, NOT_ATTAINED, SINGLE, UNDECIDED, Evidence, Outcome,
    ScaledProblem, Value, doubt, drop_negligible, evaluate, evaluate_gradient, evaluate_precisely,
    excess, interrupted, noise,
)
from gtrs_ext._dense.rays cimport find_feasible, find_ray
from gtrs_ext._dense.scaling cimport (
    MEAN_LENGTH, NEAREST_LENGTH, Exponents, Length, equilibrate, restore_units, scaled_slope,
)
from gtrs_ext._dense.spectrum cimport Frame, find_frame, refine_stationary
from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._linalg.small cimport add_multiple, copy, dot, fill, max_abs, shifted

# Of the terms of q1: a bound further past its extreme is not there by the rounding of the data.
cdef double OUT_OF_REACH = 4 * DBL_EPSILON
cdef int MAX_RECENTRINGS = 3  # one is usual: it leaves errors relative to its own step
cdef double LONGEST_CORRECTION = 0.5  # of x. A longer step follows the data's rounding errors
# Of the centre's distance. A smaller spread is rounding. Beside a larger one, the rounding of q1
# moves the edge of the feasible set too little to be seen.
cdef double LEAST_SPREAD = 2.0 ** -40, BLURRED_SPREAD = 2.0 ** -16
cdef double LOOSE_GAP = 1e-8  # of q0's largest coefficient, for an infimum that is not attained


cdef enum Stage:  # tried in turn, until one makes a claim
    QUICK  # only the usual case
    FITTED  # every case, in units that are fitted to the data
    PLAIN  # every case, in units close to the caller's


cdef struct Solve:
    Evidence found
    Frame frame
    double* direction
    double* best  # the feasible point that `answer` describes
    Assessment kept  # of that point
    bint may_be_one_of_many  # minimisers, which may then reach arbitrarily far
    DenseAnswer* answer  # in the scaled units, and without c0


cdef DenseAnswer without_claim(Status status, const char* message) noexcept nogil:
    return DenseAnswer(status, message, False, False, INFINITY, -INFINITY, NAN, 0, 0)


cdef inline const char* too_degenerate() noexcept nogil:
    return "Rounding errors hide the answer: the problem is too close to a degenerate one."


cdef void record(const ScaledProblem* p, Assessment assessment, Solve* solve) noexcept nogil:
    """Keep the best feasible point and the best proved bound."""
    cdef DenseAnswer* answer = solve.answer
    cdef double value = excess(assessment.value, 0, 0)
    if assessment.gap < INFINITY:
        answer.lower_bound = max(answer.lower_bound, value - assessment.gap)
    if assessment.feasible and (assessment.closed or not answer.has_point or value < answer.fun):
        copy(p.n, solve.found.x, solve.best)
        answer.has_point, answer.fun, answer.multiplier = True, value, solve.found.gamma
        solve.kept = assessment


cdef bint prefer_short_point(const ScaledProblem* p, Evidence* found, Assessment* assessment,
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
    cdef Evidence near = Evidence(take(&spare, n), take(&spare, n), NULL, 0, 0)
    if not find_short_minimiser(p, &near, spare):
        return False
    cdef Assessment other = judge(p, SINGLE, &near, spare)
    if other.closed and not (assessment.feasible
                             and other.value.high - value > rounding_level(terms0)):
        copy(n, near.x, found.x)
        found.gamma, assessment[0] = near.gamma, other
    return True


cdef const char* message_of(Outcome outcome) noexcept nogil:
    if outcome == FALLING:
        return "q0 is unbounded below on the feasible set."
    if outcome == NOT_ATTAINED:
        return "The infimum is not attained; x is a feasible point close to it."
    if outcome == ELIMINATED:
        return "x is a global minimiser, found by eliminating the constraint."
    return "x is a global minimiser."


cdef bint try_claim(const ScaledProblem* p, const ScaledProblem* posed, const double* centre,
                    Outcome outcome, Solve* solve, Arena spare) noexcept nogil:
    """Make the claim that an outcome supports, if any. `posed` is p, or p seen from `centre`."""
    cdef DenseAnswer* answer = solve.answer
    cdef Evidence* found = &solve.found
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
                             and answer.lower_bound == -INFINITY)
    else:
        assessment = judge(p, outcome, found, spare)
    if outcome == MINIMISER and not (p.diagonal or centre):
        solve.may_be_one_of_many |= prefer_short_point(p, found, &assessment, spare)
    record(p, assessment, solve)
    if not assessment.closed:
        return False
    answer.status = UNBOUNDED if outcome == FALLING else OPTIMAL
    answer.has_direction = has_ray and solve.direction != NULL
    answer.message = message_of(outcome)
    return True


cdef Outcome decide(const ScaledProblem* p, Solve* solve, Arena spare) noexcept nogil:
    if p.diagonal:
        return solve_diagonal(p, &solve.found, spare)
    return solve_degenerate(p, &solve.frame, &solve.found, spare)


cdef void solve_from_extreme(const ScaledProblem* p, Solve* solve, Arena spare) noexcept nogil:
    """The bound is near or past the extreme of q1: measure both from the point that attains it."""
    cdef Py_ssize_t n = p.n
    cdef double* centre = take(&spare, n)
    cdef double* b0 = take(&spare, n)
    cdef double* zeros = take(&spare, n)
    cdef double* sizes = take(&spare, n)
    cdef double side = solve.found.gamma, terms, room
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
    room = -side * excess(level, p.q1.c, bound_of(side, p.lb, p.ub))
    if room < -OUT_OF_REACH * terms:
        if not p.diagonal:
            drop_negligible(n, centre, max_abs(n, centre))
        if is_infeasible(p, side, centre, spare):
            solve.answer.status, solve.answer.lower_bound = INFEASIBLE, INFINITY
            solve.answer.message = (
                "No point satisfies the constraint: q1 exceeds ub everywhere." if side > 0 else
                "No point satisfies the constraint: q1 is under lb everywhere.")
        if solve.answer.status == INFEASIBLE or room < -rounding_level(terms):
            return

    evaluate(p, p.q0.A, p.q0.b, centre, b0, sizes)
    evaluate_precisely(p, p.q0.A, p.q0.b, centre, b0, NULL)
    fill(n, 0, zeros)
    centred.centred, centred.b0_terms, centred.b1_terms = True, p.b0_terms + max_abs(n, sizes), 0
    centred.q0.b, centred.q1.b, centred.q1.c, solve.frame.b1 = b0, zeros, 0, zeros
    far[0] = -excess(level, p.q1.c, bound_of(-side, p.lb, p.ub))
    cdef double unresolved = noise(p) * DBL_EPSILON * terms  # by the precise evaluation
    if room > unresolved:
        near[0] = side * room
        if (try_claim(p, &centred, centre, decide(&centred, solve, spare), solve, spare)
                or room > DBL_EPSILON * terms):
            return
    near[0] = 0
    far[0] = side * min(side * far[0], 0.0)
    if (try_claim(p, &centred, centre, decide(&centred, solve, spare), solve, spare)
            and solve.answer.status == OPTIMAL and -room > unresolved):
        solve.answer.message = ("x is a global minimiser if the bound is the extreme of q1, which "
                                "it misses by less than the rounding allowance.")


cdef void solve_scaled(const ScaledProblem* p, Stage stage, Solve* solve,
                       Arena spare) noexcept nogil:
    cdef Outcome outcome
    if stage == QUICK:
        if solve_regular(p, False, &solve.found, spare) == MINIMISER:
            try_claim(p, p, NULL, MINIMISER, solve, spare)
        return
    if not find_frame(p, &solve.frame, &spare):
        return
    outcome = decide(p, solve, spare)
    if outcome == AT_EXTREME:
        solve_from_extreme(p, solve, spare)
    elif not (try_claim(p, p, NULL, outcome, solve, spare) or solve.answer.has_point):
        try_claim(p, p, NULL, UNDECIDED, solve, spare)


cdef Sum solve_step(const ScaledProblem* p, const double* base, bint inherits_errors, Solve* solve,
                    DenseAnswer* step, Arena spare) noexcept nogil:
    """Solve for the step from `base` into found.x, with the data there in twice the precision.

    Returns q0 - c0 at the base. If it `inherits_errors`, a slope along a null vector is still
    judged by the terms that have cancelled in it.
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
    return value


cdef bint claim_if_closed(const ScaledProblem* p, Assessment assessment, const char* message,
                          Solve* solve) noexcept nogil:
    if assessment.closed:
        record(p, assessment, solve)
        solve.answer.status, solve.answer.message = OPTIMAL, message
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
    return claim_if_closed(p, judge_precisely(p, found, spare), message_of(MINIMISER), solve)


cdef inline bint is_attained(const DenseAnswer* answer) noexcept nogil:
    return answer.message != message_of(NOT_ATTAINED)


cdef inline void withdraw(DenseAnswer* answer, const char* cause) noexcept nogil:
    answer.status, answer.message, answer.lower_bound = STALLED, cause, -INFINITY


cdef void solve_about_centre(const ScaledProblem* p, const double* centre, Extent extent,
                             Solve* solve, Arena spare) noexcept nogil:
    """Find the answer as it would be with the origin there."""
    cdef double* x = solve.found.x
    cdef DenseAnswer step
    cdef Sum bound = solve_step(p, centre, True, solve, &step, spare)
    if step.status == INFEASIBLE or step.status == UNBOUNDED:  # perhaps by the data's rounding
        if LEAST_SPREAD * extent.distance < extent.spread < BLURRED_SPREAD * extent.distance:
            withdraw(solve.answer, "The origin is so far away that the rounding of the data decides "
                     "whether there is a minimum.")
        return
    if not step.has_point:
        return
    add_multiple(p.n, 1, centre, x)
    if step.status == OPTIMAL:
        accumulate(&bound, step.lower_bound)
        claim_if_closed(p, judge_by_bound(p, x, bound, is_attained(&step), spare), step.message,
                        solve)
    elif isfinite(step.multiplier):  # the allowance here may cover the rounding that stalled it
        claim_if_closed(p, judge_precisely(p, &solve.found, spare), message_of(MINIMISER), solve)


cdef bint is_interior_minimiser(const ScaledProblem* p, const Solve* solve,
                                Arena spare) noexcept nogil:
    cdef const DenseAnswer* answer = solve.answer
    if not (answer.status == OPTIMAL and answer.multiplier == 0 and is_attained(answer)):
        return False
    cdef Value q1 = evaluate_gradient(p, p.q1.A, p.q1.b, solve.best, take(&spare, p.n), spare)
    return min(p.ub - p.q1.c - q1.value, q1.value + p.q1.c - p.lb) > rounding_level(q1.terms)


cdef void review_from_centre(const ScaledProblem* p, Solve* solve, Arena spare) noexcept nogil:
    """Undo the effect of a distant origin, and withdraw a claim that rests on the length of x."""
    cdef DenseAnswer* answer = solve.answer
    cdef double* centre = take(&spare, p.n)
    if answer.status == INFEASIBLE or answer.status == UNBOUNDED or p.lopsided:
        return
    cdef bint is_interior = is_interior_minimiser(p, solve, spare)
    if is_interior and not solve.kept.allowance:  # then a short point is the best one
        return
    cdef Extent extent = find_centre(p, answer.multiplier, centre, spare)
    if (is_distant_centre(extent.distance, extent.size) and isfinite(dot(p.n, centre, centre))
            and not is_interior):
        solve_about_centre(p, centre, extent, solve, spare)
    if (answer.status == OPTIMAL and is_attained(answer)
            and is_unearned(solve.kept.allowance, extent.terms0)
            and is_material(solve.kept.forgiven, answer.fun + p.q0.c, p.q0.c)):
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
        p.loose_gap = LOOSE_GAP * min(1.0, shifted(coefficient, -units.objective))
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
