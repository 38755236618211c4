"""When a lift is worth a solve, and that solve for a member of a batch."""

from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from gtrs_ext._core.evidence cimport EMPTY, MINIMUM, Findings
from gtrs_ext._core.status cimport STALLED
from gtrs_ext._core.tolerances cimport rounding_level
from gtrs_ext._dense.engine cimport Coefficients, judge_answer, solve_dense
from gtrs_ext._gate.rule cimport constants_of, visible_share
from gtrs_ext._linalg.small cimport copy, fill, max_abs
from gtrs_ext._linalg.vectors cimport entries
from gtrs_ext._matrix.matrix cimport Matrix

from gtrs_ext._gate.posed import bounding_diagonal

cdef int SPARE_BITS = 8  # entries that all end in so many zero bits are taken not to be rounded
cdef int SINGLE_BITS = 29  # a double has this many more bits than a single
cdef double EVEN = 2.0 ** 12  # rows within this factor of the largest are lifted as much as it is
cdef double SHORTER = 1.25  # the ratio of two squared lengths from which the lesser is clearly so


cdef bint is_rounded(Py_ssize_t count, const double* values, bint is_single) noexcept nogil:
    cdef uint64_t used = 0, word = 0
    cdef Py_ssize_t i
    for i in range(count):
        memcpy(&word, values + i, sizeof(word))
        used |= word
    return used & ((<uint64_t>1 << (SPARE_BITS + SINGLE_BITS * is_single)) - 1) != 0


def shows_rounding(values, bint is_single):
    """Whether a contiguous float64 array looks rounded. Integers, for example, do not."""
    return values.size > 0 and is_rounded(values.size, entries(values), is_single)


cpdef double lift_share(bint is_single) noexcept nogil:
    """The share of a row's absolute sum that covers the rounding of a computed matrix."""
    return 8 * (FLT_EPSILON if is_single else DBL_EPSILON)


cpdef bint may_follow_rounding(double gamma, double terms0, double terms1, double constants1,
                               bint is_single0, bint is_single1) noexcept nogil:
    """Whether the constraint pushes by no more than A0's rounding, or A1's shows in the bound."""
    cdef double rounding = rounding_level(FLT_EPSILON / DBL_EPSILON)
    return ((is_single0 and not fabs(gamma) * terms1 > rounding * terms0) or (
        is_single1 and rounding * terms1 > visible_share(FLT_EPSILON / DBL_EPSILON) * constants1))


cpdef bint is_improvement(double plain_lift, double lift, double loss,
                          double rounding) noexcept nogil:
    """Whether the new x is shorter, by what the lift adds at each, and q0 has risen by no more
    than the rounding of the matrices' entries at the plain x."""
    return plain_lift > SHORTER * lift and loss <= rounding


cpdef bint is_slight(double lift, double gain, bint is_single) noexcept nogil:
    """Whether the lift is small beside x's gain on the origin. If not, it stopped a true fall."""
    return lift <= 2 * visible_share(FLT_EPSILON / DBL_EPSILON if is_single else 1) * fabs(gain)


cdef void even_out(Py_ssize_t n, double* added) noexcept nogil:
    """Make similar lifts equal, so that ties go to the shortest point in the caller's units."""
    cdef double largest = max_abs(n, added)
    cdef Py_ssize_t i
    for i in range(n):
        if EVEN * fabs(added[i]) >= largest:
            added[i] = copysign(largest, added[i])


def lift_diagonals(Matrix A not None, bint is_single):
    """For a matrix that has entries: a diagonal that bounds their errors, and the one to add."""
    errors = lift_share(is_single) * bounding_diagonal(A)
    added = errors.copy()
    even_out(A.n, entries(added))
    return errors, added


cdef bint lift_matrix(Py_ssize_t n, Coefficients* q, double share, double* lifted,
                      double* added) noexcept nogil:
    """Point q.A at a lifted copy. False, with nothing added, if it is diagonal or not rounded.

    `added` has room for two vectors. The second gets the errors, as from `lift_diagonals`.
    """
    cdef const double* A = q.A
    cdef bint is_diagonal = True
    cdef Py_ssize_t i, j
    fill(2 * n, 0, added)
    for i in range(n):
        for j in range(i):
            is_diagonal &= A[i * n + j] == 0
    if share == 0 or is_diagonal or not is_rounded(n * n, A, True):
        return False
    copy(n * n, A, lifted)
    for i in range(n):  # each row's sizes are added up in the units that the diagonal gives
        for j in range(n):
            if A[j * n + j]:
                added[i] += share * fabs(A[i * n + j]) * sqrt(fabs(A[i * n + i] / A[j * n + j]))
    copy(n, added, added + n)
    even_out(n, added)
    for i in range(n):
        lifted[i * n + i] += added[i]
    q.A = lifted
    return True


cdef double weighted_square(Py_ssize_t n, const double* weights, const double* x) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total += fabs(weights[i]) * x[i] * x[i]
    return total


cdef void solve_without_rounding(void* workspace, const DenseProblem* problem,
                                 const DenseOptions* options, const bint* is_single, double* x,
                                 DenseAnswer* answer, double* room) noexcept nogil:
    cdef Py_ssize_t n = problem.n
    cdef DenseProblem lifted = problem[0]
    cdef double* added0 = room + 2 * n * n
    cdef double* added1 = added0 + 2 * n
    cdef double* z = added1 + 2 * n
    cdef double side = isfinite(problem.ub) - isfinite(problem.lb), share = lift_share(True)
    cdef DenseAnswer other
    cdef Findings* found = &other.findings
    cdef bint is_minimum = answer.findings.kind == MINIMUM
    cdef bint lifts0 = lift_matrix(n, &lifted.q0, share * is_single[0], room, added0)
    cdef bint lifts1 = lift_matrix(n, &lifted.q1, side * share * is_single[1], room + n * n, added1)
    if answer.findings.kind == EMPTY or not (lifts0 or lifts1) or (
            is_minimum and not may_follow_rounding(
                answer.findings.multiplier, answer.reading.allowance0 / rounding_level(1),
                answer.reading.allowance1 / rounding_level(1),
                constants_of(problem.q1.c, problem.lb, problem.ub), lifts0, lifts1)):
        return
    solve_dense(workspace, &lifted, options, z, NULL, &other)
    if not (found.kind == MINIMUM and isfinite(found.multiplier)):
        return
    cdef double weight = fabs(found.multiplier), lift0 = weighted_square(n, added0, z)
    found.lift, found.null_level = weight * weighted_square(n, added1, z), share
    other.reading.fun -= lift0
    found.lower_bound -= lift0 + found.lift
    cdef double plain_lift = INFINITY, loss = 0, rounding = 0
    if is_minimum:
        plain_lift = weighted_square(n, added0, x) + weight * weighted_square(n, added1, x)
        rounding = weighted_square(n, added0 + n, x) + weight * weighted_square(n, added1 + n, x)
        loss = other.reading.fun - answer.reading.fun
    if (is_improvement(plain_lift, lift0 + found.lift, loss, rounding)
            and is_slight(lift0 + found.lift, other.reading.fun - problem.q0.c, True)
            and judge_answer(problem, options.tolerance, &other).status != STALLED):
        copy(n, z, x)
        answer[0] = other
