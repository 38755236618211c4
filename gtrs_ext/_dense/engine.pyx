"""The exact engine for dense and diagonal problems; docs/dense.md describes the method.

The solvers that this driver calls only find things out. A claim is made here, after it has been
checked on the scaled data, which differs from the caller's by powers of two.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.stdint cimport SIZE_MAX
from libc.stdlib cimport free, malloc

from gtrs_ext._core.claims cimport (
    INFEASIBLE, OPTIMAL, STALLED, STOPPED, UNBOUNDED, Status, bound_of, rounding_level,
)
from gtrs_ext._dense.certificate cimport Assessment, is_infeasible, judge, make_feasible
from gtrs_ext._dense.definite cimport solve_regular
from gtrs_ext._dense.degenerate cimport solve_degenerate
from gtrs_ext._dense.diagonal cimport solve_diagonal
from gtrs_ext._dense.problem cimport (
    AT_EXTREME, ELIMINATED, FALLING, MINIMISER, NOT_ATTAINED, SINGLE, UNDECIDED, Evidence, Outcome,
    Progress, ScaledProblem, Sum, doubt, drop_negligible, evaluate, evaluate_precisely, excess,
    interrupted, noise, take,
)
from gtrs_ext._dense.rays cimport find_feasible, find_ray
from gtrs_ext._dense.scaling cimport Exponents, equilibrate, restore_units
from gtrs_ext._dense.spectrum cimport Frame, find_frame, refine_stationary
from gtrs_ext._linalg.small cimport add_multiple, copy, fill, max_abs, shifted

# The deepest chain of calls holds fewer arrays than this. Most solves touch under half of them.
cdef size_t MATRICES = 14, DENSE_VECTORS = 64, DIAGONAL_VECTORS = 32
cdef Py_ssize_t MAX_ORDER = 32000  # LAPACK counts its 2 n^2 doubles of work in a C int
cdef Py_ssize_t POLLED_ENTRIES = 10000  # with fewer, a whole solve lasts milliseconds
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
    DenseAnswer* answer  # in the scaled units, and without c0


cdef void* new_workspace(Py_ssize_t capacity, bint diagonal) noexcept nogil:
    cdef size_t n = max(capacity, 1)
    if diagonal:
        if n > SIZE_MAX // (DIAGONAL_VECTORS * sizeof(double)):
            return NULL
        return malloc(DIAGONAL_VECTORS * n * sizeof(double))
    if capacity > MAX_ORDER:
        return NULL
    return malloc((MATRICES * n + DENSE_VECTORS) * n * sizeof(double))


cdef void free_workspace(void* workspace) noexcept nogil:
    free(workspace)


cdef bint is_diagonal(Py_ssize_t n, const double* A) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            if A[i * n + j] != 0:
                return False
    return True


cdef const double* diagonal_of(Py_ssize_t n, const double* A, double** spare) noexcept nogil:
    cdef double* entries = take(spare, n)
    cdef Py_ssize_t i
    for i in range(n):
        entries[i] = A[i * n + i]
    return entries


cdef DenseAnswer without_claim(Status status, const char* message) noexcept nogil:
    return DenseAnswer(status, message, False, False, INFINITY, -INFINITY, NAN, 0, 0)


cdef void record(const ScaledProblem* p, Assessment assessment, Solve* solve) noexcept nogil:
    """Keep the best feasible point and the best proved bound."""
    cdef DenseAnswer* answer = solve.answer
    if assessment.gap < INFINITY:
        answer.lower_bound = max(answer.lower_bound, assessment.value - assessment.gap)
    if assessment.feasible and (assessment.closed or not answer.has_point
                                or assessment.value < answer.fun):
        copy(p.n, solve.found.x, solve.best)
        answer.has_point, answer.fun, answer.multiplier = True, assessment.value, solve.found.gamma


cdef bint try_claim(const ScaledProblem* p, const ScaledProblem* posed, const double* centre,
                    Outcome outcome, Solve* solve, double* spare) noexcept nogil:
    """Make the claim that an outcome supports, if any. `posed` is p, or p seen from `centre`."""
    cdef DenseAnswer* answer = solve.answer
    cdef Evidence* found = &solve.found
    cdef Assessment assessment
    cdef bint has_ray = False
    if interrupted(p):
        return False
    if outcome == FALLING or outcome == UNDECIDED:
        found.gamma = NAN
        if not find_feasible(posed, &solve.frame, NULL, 0, found.x, spare):
            return False
        if outcome == FALLING and solve.direction:
            has_ray = find_ray(posed, &solve.frame, found, solve.direction, spare)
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
    record(p, assessment, solve)
    if not assessment.closed:
        return False
    answer.status, answer.has_direction = UNBOUNDED if outcome == FALLING else OPTIMAL, has_ray
    if outcome == FALLING:
        answer.message = "q0 is unbounded below on the feasible set."
    elif outcome == NOT_ATTAINED:
        answer.message = "The infimum is not attained; x is a feasible point close to it."
    elif outcome == ELIMINATED:
        answer.message = "x is a global minimiser, found by eliminating the constraint."
    else:
        answer.message = "x is a global minimiser."
    return True


cdef Outcome decide(const ScaledProblem* p, Solve* solve, double* spare) noexcept nogil:
    if p.diagonal:
        return solve_diagonal(p, &solve.found, spare)
    return solve_degenerate(p, &solve.frame, &solve.found, spare)


cdef void solve_from_centre(const ScaledProblem* p, Solve* solve, double* spare) noexcept nogil:
    """The bound is near or past the extreme of q1: measure both from the point that attains it."""
    cdef Py_ssize_t n = p.n
    cdef double* centre = take(&spare, n)
    cdef double* b0 = take(&spare, n)
    cdef double* zeros = take(&spare, n)
    cdef double side = solve.found.gamma, terms, room
    cdef ScaledProblem centred = p[0]
    cdef double* near = &centred.ub if side > 0 else &centred.lb
    cdef double* far = &centred.lb if side > 0 else &centred.ub
    cdef Sum level
    copy(n, solve.found.x, centre)
    refine_stationary(p, &solve.frame.A1, p.q1.b, centre, spare)
    if not p.diagonal:  # refinement leaves far less than a rounding error in place of a zero
        drop_negligible(n, centre, doubt() * max_abs(n, centre))
    terms = evaluate(p, p.q1.A, p.q1.b, centre, b0, spare).terms + fabs(p.q1.c)
    level = evaluate_precisely(p, p.q1.A, p.q1.b, centre, b0)
    room = -side * excess(level, p.q1.c, bound_of(side, p.lb, p.ub))
    if room < -rounding_level(terms):
        if not p.diagonal:
            drop_negligible(n, centre, max_abs(n, centre))
        if is_infeasible(p, side, centre, spare):
            solve.answer.status, solve.answer.lower_bound = INFEASIBLE, INFINITY
            solve.answer.message = (
                "No point satisfies the constraint: q1 exceeds ub everywhere." if side > 0 else
                "No point satisfies the constraint: q1 is under lb everywhere.")
        return

    evaluate(p, p.q0.A, p.q0.b, centre, b0, spare)
    fill(n, 0, zeros)
    centred.centred, centred.b0_terms = True, max_abs(n, spare)
    centred.q0.b, centred.q1.b, centred.q1.c, solve.frame.b1 = b0, zeros, 0, zeros
    far[0] = -excess(level, p.q1.c, bound_of(-side, p.lb, p.ub))
    if room > noise(p) * DBL_EPSILON * terms:  # beyond the errors of the precise evaluation
        near[0] = side * room
        if (try_claim(p, &centred, centre, decide(&centred, solve, spare), solve, spare)
                or room > DBL_EPSILON * terms):
            return
    near[0] = 0
    far[0] = side * min(side * far[0], 0.0)
    try_claim(p, &centred, centre, decide(&centred, solve, spare), solve, spare)


cdef void solve_scaled(const ScaledProblem* p, Stage stage, Solve* solve,
                       double* spare) noexcept nogil:
    cdef Outcome outcome
    if stage == QUICK:
        if solve_regular(p, False, &solve.found, spare) == MINIMISER:
            try_claim(p, p, NULL, MINIMISER, solve, spare)
        return
    if not find_frame(p, &solve.frame, &spare):
        return
    outcome = decide(p, solve, spare)
    if outcome == AT_EXTREME:
        solve_from_centre(p, solve, spare)
    elif not (try_claim(p, p, NULL, outcome, solve, spare) or solve.answer.has_point):
        try_claim(p, p, NULL, UNDECIDED, solve, spare)


cdef void report(const DenseProblem* given, const Exponents* units, double* x, double* direction,
                 DenseAnswer* answer) noexcept nogil:
    """Return to the caller's units, and withdraw what they cannot hold."""
    cdef Py_ssize_t n = given.n
    answer.lower_bound = shifted(answer.lower_bound, units.objective) + given.q0.c
    if answer.has_direction:
        restore_units(units, n, 0, direction)
    if not answer.has_point:
        return
    restore_units(units, n, units.length, x)
    answer.fun = shifted(answer.fun, units.objective) + given.q0.c
    answer.lower_bound = min(answer.lower_bound, answer.fun)
    answer.multiplier = shifted(answer.multiplier, units.objective - units.constraint)
    if not (isfinite(answer.fun) and isfinite(max_abs(n, x))):
        answer[0] = without_claim(STALLED, "The answer overflows double precision.")


cdef void attempt(const DenseProblem* given, Stage stage, Progress* progress, double* x,
                  double* direction, DenseAnswer* answer, double* spare) noexcept nogil:
    cdef Py_ssize_t n = given.n
    cdef ScaledProblem p
    cdef Solve solve
    cdef Exponents units = equilibrate(given, stage == FITTED, &p, &spare)
    cdef double coefficient
    p.centred, p.b0_terms, p.loose_gap, p.progress = False, 0, 0, progress
    p.atol = shifted(progress.options.tolerance.atol, -units.objective)
    if stage != QUICK and not given.diagonal:  # in the caller's units or the scaled, the tighter
        coefficient = max(max_abs(n * n, given.q0.A), max_abs(n, given.q0.b), fabs(given.q0.c))
        p.loose_gap = LOOSE_GAP * min(1.0, shifted(coefficient, -units.objective))
    solve.found = Evidence(take(&spare, n), take(&spare, n), take(&spare, n), NAN, NAN)
    solve.direction, solve.best, solve.answer = direction, x, answer
    answer[0] = without_claim(STALLED, "Rounding errors hide the answer: the problem is too close "
                              "to a degenerate one.")
    solve_scaled(&p, stage, &solve, spare)
    report(given, &units, x, direction, answer)


cdef void solve_dense(void* workspace, const DenseProblem* problem, const DenseOptions* options,
                      double* x, double* direction, DenseAnswer* answer) noexcept nogil:
    cdef double* spare = <double*>workspace
    cdef DenseProblem given = problem[0]
    cdef Py_ssize_t n = given.n, entries = n if given.diagonal else n * n
    cdef bint polls = options.interrupted != NULL and entries >= POLLED_ENTRIES
    cdef Progress progress = Progress(options, polls, False, 0)
    cdef DenseAnswer earlier
    cdef int stage
    if not given.diagonal and is_diagonal(n, given.q0.A) and is_diagonal(n, given.q1.A):
        given.diagonal = True
        given.q0.A = diagonal_of(n, given.q0.A, &spare)
        given.q1.A = diagonal_of(n, given.q1.A, &spare)
    earlier.has_point = False
    for stage in range(PLAIN if given.diagonal else QUICK, PLAIN + 1):
        if stage == FITTED and not options.certify:
            continue
        attempt(&given, <Stage>stage, &progress, spare if earlier.has_point else x, direction,
                answer, spare + n)
        if earlier.has_point and answer.status == STALLED and not answer.fun < earlier.fun:
            answer[0] = earlier
        elif earlier.has_point and answer.has_point:
            copy(n, spare, x)
        if progress.stopped or answer.status != STALLED:
            break
        earlier = answer[0]
    if progress.stopped:
        answer[0] = without_claim(STOPPED, "The solve was interrupted.")
    answer.nit = progress.steps
