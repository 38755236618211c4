"""Every diagonal problem, in O(n) a step. Its zeros are taken to be exact.

Gamma, the interval on which a(gamma) >= 0, ends at quotients -a0 / a1. The dual function is
concave there, so the multiplier is 0, an end of Gamma, or the root of the secular equation.

`solve_diagonal` goes through these cases in turn:

1. A bound is at the extreme of q1, where no multiplier need exist.
2. Along some entry the Lagrangian is unbounded for every gamma.
3. The first multiplier worth trying has no bound, or lies outside Gamma: q0 is unbounded.
4. That multiplier gives a feasible point: an interior minimiser, or the hard case.
5. It does not, and no other is left: q0 is unbounded.
6. The multiplier lies further on in Gamma.
"""

from libc.math cimport INFINITY, copysign, fabs, isinf

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.tolerances cimport bound_of
from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._dense.problem cimport (
    AT_EXTREME, ELIMINATED, FALLING, MINIMISER, UNDECIDED, Sum, accumulate, clip, doubt,
    interrupted, noise,
)
from gtrs_ext._dense.secular cimport Origin, find_root, move_origin, open_poles, slopes_at
from gtrs_ext._linalg.roots cimport nearest_root
from gtrs_ext._linalg.small cimport dot, fill, max_abs

# A bound within this fraction of the extreme of q1 - c1 has lost too many digits to cancellation,
# and is measured again from the centre.
cdef double NEAR = 2.0 ** -16


cdef struct Survey:  # an index is -1 if there is none
    double lower  # the ends of Gamma, and the entries that set them
    double upper
    Py_ssize_t at_lower
    Py_ssize_t at_upper
    Py_ssize_t fixing  # a0 = a1 = 0 != b1, so gamma = -b0 / b1
    Py_ssize_t falling  # a1 = 0, and the Lagrangian is unbounded along it for every gamma


cdef ScaledProblem diagonal_problem(const ScaledProblem* p, Py_ssize_t n, const double* a0,
                                    const double* b0, const double* a1,
                                    const double* b1) noexcept nogil:
    cdef ScaledProblem out = p[0]
    out.n, out.diagonal = n, True
    out.q0, out.q1 = Coefficients(a0, b0, 0), Coefficients(a1, b1, p.q1.c)
    return out


cdef int extreme_side(const ScaledProblem* p) noexcept nogil:
    cdef const double* a1 = p.q1.A
    cdef const double* b1 = p.q1.b
    cdef double low = 0, high = 0, extreme = 0
    cdef Py_ssize_t i
    if p.lb < p.q1.c < p.ub and max_abs(p.n, b1) == 0:  # as for a ball: y = 0 is well inside
        return 0
    for i in range(p.n):
        low, high = min(low, a1[i]), max(high, a1[i])
        if b1[i] != 0:
            if a1[i] == 0 or low < 0 < high:
                return 0
            extreme -= b1[i] / a1[i] * b1[i]
    if low == 0 and p.ub - p.q1.c <= extreme * (1 - NEAR):
        return 1
    if high == 0 and p.lb - p.q1.c >= extreme * (1 - NEAR):
        return -1
    return 0


cdef bint is_definite_diagonal(const ScaledProblem* p, double gamma) noexcept nogil:
    cdef Py_ssize_t i, doubtful = 0
    for i in range(p.n):
        doubtful += not p.q0.A[i] + gamma * p.q1.A[i] > doubt() * fabs(p.q0.A[i])
    return doubtful == 0 and not isinf(gamma)


cdef double reach(Py_ssize_t n, const double* a1, const double* b1, const double* mask,
                  double change, double* y) noexcept nogil:
    cdef double side = copysign(1, change), outward = 0, inward = 0, depth, fraction
    cdef Py_ssize_t i, steepest = -1, linear = -1
    if change == 0:
        return 0
    for i in range(n):
        if mask and mask[i] != INFINITY:
            continue
        if side * a1[i] > 0:
            outward += b1[i] / fabs(a1[i]) * b1[i]
            steepest = i if steepest < 0 or fabs(a1[i]) > fabs(a1[steepest]) else steepest
        elif a1[i] != 0:
            inward += b1[i] / fabs(a1[i]) * b1[i]
        elif b1[i] != 0 and (linear < 0 or fabs(b1[i]) > fabs(b1[linear])):
            linear = i
    # A fraction t of the way to the centres -b1 / a1 changes q1 by depth (t^2 - 2t).
    if outward > 0 and outward * 4 >= fabs(change) * NEAR:
        depth = side * outward
    elif steepest >= 0 or linear >= 0:
        i = steepest if steepest >= 0 else linear
        y[i] = nearest_root(a1[i], b1[i], -change)
        return 0
    else:
        depth, side = -side * inward, -side
    if depth * change < 0 and fabs(change) < inward or depth * change > 0:
        fraction, change = nearest_root(depth, -depth, -change), 0
    else:
        fraction, change = 1, change + depth
    for i in range(n):
        if side * a1[i] > 0 and not (mask and mask[i] != INFINITY):
            y[i] = -fraction * (b1[i] / a1[i])
    return change


cdef Survey survey(const ScaledProblem* p) noexcept nogil:
    cdef Survey out = Survey(-INFINITY, INFINITY, -1, -1, -1, -1)
    cdef double a0, a1
    cdef Py_ssize_t i
    for i in range(p.n):
        a0, a1 = p.q0.A[i], p.q1.A[i]
        if a1 > 0:
            if -a0 / a1 > out.lower:
                out.lower, out.at_lower = -a0 / a1, i
        elif a1 < 0:
            if -a0 / a1 < out.upper:
                out.upper, out.at_upper = -a0 / a1, i
        elif a0 == 0 and p.q1.b[i] != 0:
            out.fixing = i
        elif a0 < 0 or (a0 == 0 and p.q0.b[i] != 0):
            if out.falling < 0 or p.q1.b[i] == 0:
                out.falling = i
    return out


cdef Outcome falls_along(const ScaledProblem* p, Py_ssize_t first, Py_ssize_t second,
                         Candidate* found) noexcept nogil:
    fill(p.n, 0, found.first)
    fill(p.n, 0, found.second)
    if first >= 0:
        found.first[first] = 1
    if second >= 0 and second != first:
        found.second[second] = 1
    return FALLING


cdef Outcome solve_on_axes(const ScaledProblem* p, int side, Candidate* found) noexcept nogil:
    """The entries that q1 involves are at its extreme; minimise q0 over the others."""
    cdef double a0, b0
    cdef Py_ssize_t i
    found.gamma = side * INFINITY if max_abs(p.n, p.q1.A) != 0 else 0.0
    for i in range(p.n):
        a0, b0 = p.q0.A[i], p.q0.b[i]
        if p.q1.A[i] != 0 or a0 == 0 == b0:
            found.x[i] = 0
        elif a0 > 0:
            found.x[i] = -b0 / a0
        else:
            return falls_along(p, i, -1, found)
    return ELIMINATED


cdef Outcome solve_on_slab(const ScaledProblem* p, Py_ssize_t j, Candidate* found) noexcept nogil:
    """A1 = 0, and q0 is unbounded along entry j. Duality fails, yet the minimum may be finite.

    On the hyperplane 2 b1'y = level the stationary point is y = -(b0 + gamma b1) / a0 with
    level = -2 (G + gamma H), for G = sum b0 b1 / a0 and H = sum b1^2 / a0. It is a minimiser if j
    alone is negative and H <= 0, and its value, a constant plus gamma^2 H, is least at a bound.
    """
    cdef const double* a0 = p.q0.A
    cdef const double* b0 = p.q0.b
    cdef const double* b1 = p.q1.b
    cdef double* y = found.x
    cdef double lower = p.lb - p.q1.c, upper = p.ub - p.q1.c
    cdef double G, H, G_terms = 0, H_terms = 0, level, ratio
    cdef Sum G_sum = Sum(0, 0), H_sum = Sum(0, 0)
    cdef Py_ssize_t i, softest = j
    if b1[j] == 0 or isinf(lower) or isinf(upper):
        return falls_along(p, j, -1, found)
    for i in range(p.n):
        if i != j and (a0[i] < 0 or (a0[i] == 0 and (b0[i] != 0 or b1[i] != 0))):
            return falls_along(p, j, i, found)
        if a0[i] != 0:
            ratio = b1[i] / a0[i]
            accumulate(&G_sum, ratio * b0[i])
            accumulate(&H_sum, ratio * b1[i])
            G_terms, H_terms = G_terms + fabs(ratio * b0[i]), H_terms + fabs(ratio * b1[i])
            if fabs(ratio * b1[i]) > fabs(b1[softest] / a0[softest] * b1[softest]):
                softest = i
    G, H = G_sum.high + G_sum.low, H_sum.high + H_sum.low
    level = lower if fabs(lower / 2 + G) > fabs(upper / 2 + G) else upper
    if H < -noise(p) * H_terms:
        found.gamma = -(level / 2 + G) / H
    elif H <= noise(p) * H_terms and lower == upper and fabs(level / 2 + G) <= noise(p) * G_terms:
        found.gamma = 0
    else:
        falls_along(p, j, -1, found)
        for i in range(p.n):
            found.second[i] = b1[i] / a0[i] if a0[i] > 0 else 0.0
        return FALLING
    for i in range(p.n):
        y[i] = -(b0[i] + found.gamma * b1[i]) / a0[i] if a0[i] != 0 and i != softest else 0.0
    y[softest] = (level / 2 - dot(p.n, b1, y)) / b1[softest]  # where b0 + gamma b1 cancels most
    return ELIMINATED


cdef double try_origin(const ScaledProblem* p, double gamma, Origin* origin,
                       Candidate* found) noexcept nogil:
    """0 if the multiplier is `gamma`, with its point; else the side on which it lies."""
    cdef Py_ssize_t k
    cdef double level, left
    move_origin(p, gamma, origin, found.x)
    found.gamma, k = gamma, origin.start
    if origin.tilted >= 0:
        return 1 if origin.convex >= 0 else -1
    level = origin.slopes.level
    left = (clip(level, p.lb - p.q1.c, p.ub - p.q1.c) if gamma == 0 else
            bound_of(gamma, p.lb, p.ub) - p.q1.c) - level
    if k < origin.stop:
        left = reach(origin.stop - k, p.q1.A + k, p.q1.b + k, origin.a + k, left, found.x + k)
    return 0.0 if left == 0 else -copysign(1, left)


cdef Outcome solve_at_extreme(const ScaledProblem* p, int side, Candidate* found) noexcept nogil:
    cdef Py_ssize_t i
    if p.centred:
        return solve_on_axes(p, side, found)
    for i in range(p.n):
        found.x[i] = -p.q1.b[i] / p.q1.A[i] if p.q1.b[i] != 0 else 0.0
    found.gamma = side
    return AT_EXTREME


cdef Outcome solve_falling(const ScaledProblem* p, const Survey* ends,
                           Candidate* found) noexcept nogil:
    """Unless q1 is linear, a second entry can keep it level while q0 falls along the first."""
    if max_abs(p.n, p.q1.A) == 0:
        return solve_on_slab(p, ends.falling, found)
    cdef Py_ssize_t second = ends.fixing if ends.fixing >= 0 else max(ends.at_lower, ends.at_upper)
    return falls_along(p, ends.falling, second, found)


cdef double first_multiplier(const ScaledProblem* p, const Survey* ends,
                             Py_ssize_t* entry) noexcept nogil:
    """The point of Gamma nearest to 0, unless a linear entry fixes gamma. `entry` sets it."""
    cdef double gamma = clip(0, ends.lower, ends.upper)
    if ends.fixing >= 0:
        entry[0] = ends.fixing
        return -p.q0.b[ends.fixing] / p.q1.b[ends.fixing]
    entry[0] = ends.at_lower if gamma > 0 and gamma == ends.lower else ends.at_upper
    return gamma


cdef void search_side(const ScaledProblem* p, const Survey* ends, Origin* origin, double side,
                      double level, Candidate* found) noexcept nogil:
    """Find the multiplier with q1 - c1 = level, between the origin and Gamma's end on that side."""
    cdef double far_end = ends.upper if side > 0 else ends.lower
    cdef double behind = fabs((ends.lower if side > 0 else ends.upper) - origin.gamma)
    cdef double half = fabs(far_end - origin.gamma) / 2
    open_poles(p, origin)
    cdef bint past_middle = (
        half < INFINITY and side * (slopes_at(p, origin, side * half, found.x).level - level) > 0)
    if past_middle:  # the far end is the nearer pole, so measure from there
        if try_origin(p, far_end, origin, found) == 0:
            return
        open_poles(p, origin)
        side, behind = -side, 0
    found.gamma = origin.gamma + side * find_root(p, origin, side, level, behind, half, found.x)


cdef Outcome solve_diagonal(const ScaledProblem* p, Candidate* found, Arena spare) noexcept nogil:
    cdef Origin origin
    cdef Py_ssize_t entry
    cdef int extreme = extreme_side(p)
    if extreme != 0:
        return solve_at_extreme(p, extreme, found)

    cdef Survey ends = survey(p)
    if ends.falling >= 0:
        return solve_falling(p, &ends, found)

    cdef double gamma = first_multiplier(p, &ends, &entry)
    if isinf(bound_of(gamma, p.lb, p.ub)):
        return falls_along(p, entry, ends.at_lower, found)
    if interrupted(p):
        return UNDECIDED
    origin.a, origin.b = take(&spare, p.n), take(&spare, p.n)
    cdef double side = try_origin(p, gamma, &origin, found)
    found.gamma_hat = gamma
    if origin.negative >= 0 and ends.lower > ends.upper:  # Gamma is empty
        return falls_along(p, ends.at_lower, ends.at_upper, found)
    if origin.negative >= 0:
        return falls_along(p, origin.negative, entry, found)

    if side == 0:
        return MINIMISER

    # The Lagrangian has a slope at a pole, or else its minimiser is not on the bound.
    cdef double bound = p.ub if (gamma if gamma != 0 else side) > 0 else p.lb
    cdef bint gamma_is_one_point = origin.convex >= 0 and origin.concave >= 0
    if ends.fixing >= 0 or gamma_is_one_point or isinf(bound - p.q1.c):
        if origin.tilted < 0:  # only an overflow leads here
            return UNDECIDED
        if ends.fixing < 0:  # a pole of the other sign keeps q1 level
            entry = origin.concave if p.q1.A[origin.tilted] > 0 else origin.convex
        return falls_along(p, origin.tilted, entry, found)

    search_side(p, &ends, &origin, side, bound - p.q1.c, found)
    found.gamma_hat = found.gamma
    return MINIMISER
