"""The secular equation q1(y(gamma)) = bound of a diagonal problem.

The multiplier is written origin + delta, with the origin at the nearer pole or at 0, so that
a(gamma) = a(origin) + delta a1 keeps its relative accuracy however close the root is.
"""

from libc.float cimport DBL_EPSILON, DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, cbrt, fabs, isfinite, sqrt

from gtrs_ext._dense.problem cimport BLOCK, Sum, accumulate, clip, interrupted
from gtrs_ext._core.simd cimport LANES, cloned, lanes, load, splat, store, total

# a0 + gamma a1 and b0 + gamma b1 count as 0 under this fraction of a0 and b0: it covers the
# rounding of the quotient that gave gamma, and of the product.
cdef double CANCELLED = 4 * DBL_EPSILON
# Convergence is cubic, so after a step of this fraction of the way to a pole the error is eps.
cdef double LAST_STEP = 2.0 ** -19
cdef int PATIENCE = 12  # steps, after which every other one bisects
cdef int MAX_STEPS = 200  # enough to bisect the exponent and then the digits


cdef cloned evaluate_block(Py_ssize_t n, const double* a, const double* b, const double* a1,
                           const double* b1, double delta, double* y, Secular* out) noexcept nogil:
    cdef lanes level = splat(0.0), fall = splat(0.0), bend = splat(0.0)
    cdef lanes inverses, points, gradients, falls
    cdef double inverse, g
    cdef Py_ssize_t i = 0
    while i + LANES <= n:
        inverses = splat(1.0) / (load(a + i) + splat(delta) * load(a1 + i))
        points = -(load(b + i) + splat(delta) * load(b1 + i)) * inverses
        gradients = load(a1 + i) * points + load(b1 + i)
        falls = gradients * inverses * gradients
        store(y + i, points)
        level += points * (gradients + load(b1 + i))
        fall += falls
        bend += falls * (load(a1 + i) * inverses)
        i += LANES
    out.level, out.fall, out.bend = total(level), total(fall), total(bend)
    while i < n:
        inverse = 1 / (a[i] + delta * a1[i])
        y[i] = -(b[i] + delta * b1[i]) * inverse
        g = a1[i] * y[i] + b1[i]
        out.level += y[i] * (g + b1[i])
        out.fall += g * inverse * g
        out.bend += g * inverse * g * (a1[i] * inverse)
        i += 1


cdef Secular slopes_at(const ScaledProblem* p, const Origin* origin, double delta,
                       double* y) noexcept nogil:
    cdef Secular block, out = Secular(0, 0, 0)
    cdef Sum level = Sum(0, 0)
    cdef Py_ssize_t i, k
    p.progress.steps += 1
    for k in range((p.n + BLOCK - 1) // BLOCK):
        i = k * BLOCK
        evaluate_block(min(p.n - i, <Py_ssize_t>BLOCK), origin.a + i, origin.b + i, p.q1.A + i,
                       p.q1.b + i, delta, y + i, &block)
        accumulate(&level, block.level)
        out.fall += block.fall
        out.bend += block.bend
    out.level = level.high + level.low if isfinite(level.high) else level.high
    return out


cdef void note_pole(const ScaledProblem* p, Origin* origin, Py_ssize_t i) noexcept nogil:
    cdef double a1 = p.q1.A[i], b1 = p.q1.b[i]
    origin.a[i] = INFINITY
    origin.start, origin.stop = min(origin.start, i), i + 1
    if fabs(origin.b[i]) <= CANCELLED * fabs(p.q0.b[i]):
        origin.b[i] = 0
    else:
        origin.tilted = i
    if a1 > 0:
        origin.convex = i
    elif a1 < 0:
        origin.concave = i
    if a1 != 0:
        origin.weight += origin.b[i] / fabs(a1) * origin.b[i]
        origin.extreme -= b1 / a1 * b1


cdef void move_origin(const ScaledProblem* p, double gamma, Origin* origin,
                      double* y) noexcept nogil:
    """Shift the data to `gamma`, find its poles, and leave in y the point that belongs to it."""
    cdef const double* a0 = p.q0.A
    cdef double* a = origin.a
    cdef double cancelled = CANCELLED
    cdef Py_ssize_t i, n = p.n
    origin.gamma, origin.weight, origin.extreme, origin.start, origin.stop = gamma, 0, 0, n, 0
    origin.convex = origin.concave = origin.tilted = origin.negative = -1
    for i in range(n):
        a[i] = a0[i] + gamma * p.q1.A[i]
    for i in range(n):
        origin.b[i] = p.q0.b[i] + gamma * p.q1.b[i]
    for i in range(n):
        if a[i] <= cancelled * fabs(a0[i]):
            if a[i] < -cancelled * fabs(a0[i]):
                origin.negative = i
            else:
                note_pole(p, origin, i)
    origin.slopes = slopes_at(p, origin, 0, y)


cdef void open_poles(const ScaledProblem* p, Origin* origin) noexcept nogil:
    """Prepare for delta != 0, where the poles count."""
    cdef Py_ssize_t i
    for i in range(origin.start, origin.stop):
        if origin.a[i] == INFINITY and p.q1.A[i] != 0:
            origin.a[i] = 0


cdef double first_guess(const Origin* origin, double side, double level) noexcept nogil:
    """Guess the root from f(delta) ~ weight / delta^2 + rest - 2 fall delta."""
    cdef double rest = side * (origin.slopes.level + origin.extreme - level), step
    cdef double balance = cbrt(origin.weight / (2 * origin.slopes.fall)) if origin.weight else 0.0
    if rest <= 0:
        return min(balance, sqrt(origin.weight) / sqrt(-rest))
    step = model_step(rest, &origin.slopes, side)
    return max(balance, step if step < INFINITY else rest / origin.slopes.fall)


cdef double find_root(const ScaledProblem* p, const Origin* origin, double side, double level,
                      double behind, double limit, double* y) noexcept nogil:
    """The delta in (0, limit] at which y(origin + side delta) reaches `level`, with that y.

    f(delta) = side (q1 - level) falls. Its nearest poles are at -behind and 2 limit.
    """
    cdef double low = 0, high = limit, growth = 4, f, step, pole, trial
    cdef double delta = first_guess(origin, side, level)
    cdef Secular at
    cdef int steps
    if not 0 < delta < limit:
        delta = limit / 2 if limit < INFINITY else 1.0
    for steps in range(MAX_STEPS):
        at = slopes_at(p, origin, side * delta, y)
        f = side * (at.level - level)
        if f < 0:
            high = delta
        else:  # also after an overflow, which the pole causes
            low = delta
        if f == 0 or high - low <= 2 * DBL_EPSILON * low or high <= DBL_MIN or interrupted(p):
            return delta
        step = model_step(f, &at, side)
        if (0 < fabs(step) <= LAST_STEP * min(delta + behind, 2 * limit - delta)
                and fabs(step) <= delta / 2):
            delta += step
            break
        trial = delta + step
        if not low < trial < high or (steps > PATIENCE and steps % 2):
            pole = origin.weight / delta / delta
            if high == INFINITY:
                trial = growth * (delta + (f / (2 * at.fall) if f / at.fall < INFINITY else 0.0))
            elif low > 0:
                trial = sqrt(low) * sqrt(high)
            elif steps < PATIENCE and 0 < pole < -f:  # the rest only rises towards the pole
                trial = delta * sqrt(pole / (pole - f))
            else:
                trial = high / growth
            growth = min(growth * growth, 1 / DBL_EPSILON ** 2)
        delta = clip(trial, DBL_MIN, DBL_MAX)
    slopes_at(p, origin, side * delta, y)
    return delta
