"""The exact engine for dense and diagonal problems; docs/dense.md describes the method."""

from libc.stdint cimport SIZE_MAX
from libc.stdlib cimport free, malloc

from gtrs_ext._core.arena cimport ARENA_SLACK, Arena, take
from gtrs_ext._core.evidence cimport DEGENERATE, LONG_POINT
from gtrs_ext._dense.outcome cimport no_answer
from gtrs_ext._dense.problem cimport Progress
from gtrs_ext._dense.stages cimport Request, solve_in_stages
from gtrs_ext._gate.rule cimport Standard, constants_of, is_visibly_infeasible, judge, stated_bound
from gtrs_ext._linalg.small cimport max_abs

# The deepest chain of calls holds fewer arrays than this, which the sanitized build checks. Most
# solves touch under half of them.
cdef size_t MATRICES = 14, DENSE_VECTORS = 64, DIAGONAL_VECTORS = 44
cdef Py_ssize_t MAX_ORDER = 32000  # LAPACK counts its 2 n^2 doubles of work in a C int
cdef Py_ssize_t POLLED_ENTRIES = 10000  # with fewer, a whole solve lasts milliseconds


cdef inline size_t workspace_size(size_t n, bint diagonal) noexcept nogil:
    return DIAGONAL_VECTORS * n if diagonal else (MATRICES * n + DENSE_VECTORS) * n


cdef void* new_workspace(Py_ssize_t capacity, bint diagonal) noexcept nogil:
    cdef size_t n = max(capacity, 1), most = MAX_ORDER
    if diagonal:
        most = (SIZE_MAX // sizeof(double) - ARENA_SLACK) // DIAGONAL_VECTORS
    if n > most:
        return NULL
    return malloc((workspace_size(n, diagonal) + ARENA_SLACK) * sizeof(double))


cdef void free_workspace(void* workspace) noexcept nogil:
    free(workspace)


cdef bint is_diagonal(Py_ssize_t n, const double* A) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            if A[i * n + j] != 0:
                return False
    return True


cdef const double* diagonal_of(Py_ssize_t n, const double* A, Arena* spare) noexcept nogil:
    cdef double* entries = take(spare, n)
    cdef Py_ssize_t i
    for i in range(n):
        entries[i] = A[i * n + i]
    return entries


cdef void clear_unused(const DenseProblem* given, double* x) noexcept nogil:
    """A variable that appears nowhere has no unit, so the rounding in it could be of any size."""
    cdef Py_ssize_t i, n = given.n
    for i in range(n):
        if (given.q0.A[i * n + i] == 0 == given.q1.A[i * n + i]
                and given.q0.b[i] == 0 == given.q1.b[i]
                and max_abs(n, given.q0.A + i * n) == 0 == max_abs(n, given.q1.A + i * n)):
            x[i] = 0


cdef void solve_dense(void* workspace, const DenseProblem* problem, const DenseOptions* options,
                      double* x, double* direction, DenseAnswer* answer) noexcept nogil:
    cdef DenseProblem given = problem[0]
    cdef Py_ssize_t n = given.n, entries = n if given.diagonal else n * n
    cdef Arena spare = Arena(<double*>workspace,
                             <double*>workspace + workspace_size(n, given.diagonal))
    cdef bint polls = options.interrupted != NULL and entries >= POLLED_ENTRIES
    cdef Progress progress = Progress(options, polls, False, 0)
    cdef Request request
    if not given.diagonal and is_diagonal(n, given.q0.A) and is_diagonal(n, given.q1.A):
        given.diagonal = True
        given.q0.A = diagonal_of(n, given.q0.A, &spare)
        given.q1.A = diagonal_of(n, given.q1.A, &spare)
    request.tolerance = options.tolerance
    request.may_recentre, request.progress = options.certify, &progress
    request.cancelled[0] = request.cancelled[1] = NULL
    solve_in_stages(&given, request, x, direction, answer, spare)
    if answer.has_point and not given.diagonal:
        clear_unused(&given, x)
    if answer.has_other and not given.diagonal:
        clear_unused(&given, direction)
    if progress.stopped:
        answer[0] = no_answer(DEGENERATE)
    answer.nit = progress.steps


cdef Verdict judge_answer(const DenseProblem* problem, Tolerance tolerance,
                          DenseAnswer* answer) noexcept nogil:
    cdef Standard standard = Standard(tolerance, problem.q0.c,
                                      constants_of(problem.q1.c, problem.lb, problem.ub), 1, 1, 0)
    cdef Verdict verdict = judge(&answer.findings, &answer.reading, &standard)
    if answer.findings.cause == LONG_POINT and is_visibly_infeasible(&answer.reading, &standard):
        answer[0] = no_answer(LONG_POINT)
    answer.findings.lower_bound = stated_bound(verdict.status, answer.reading.fun,
                                               answer.findings.lower_bound)
    return verdict
