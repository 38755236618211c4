# The search for a multiplier, where q1 at the minimiser of the Lagrangian falls as gamma grows.

from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from gtrs_ext._dense.secular cimport Secular, model_step

cdef enum Probing:
    MEASURED
    NOT_DEFINITE  # gamma is too close to the end of the interval that is nearer to 0
    ABANDONED

# Minimises the Lagrangian at gamma. The `level` that it writes is q1 there, with its constant.
ctypedef Probing (*Probe)(void* context, double gamma, Secular* at) noexcept nogil

cdef enum:
    MOST_PROBES = 30
    LEAP = 64  # the factor in the distance from the interval's end, while one side is open


cdef inline double find_multiplier(Probe probe, void* context, double bound, double low,
                                   double high, double gamma, double precision,
                                   double* step) noexcept nogil:
    """The gamma at which q1 meets the bound, in an interval with a finite end; or NaN.

    It starts at `gamma`, and returns the last one probed, with the `step` that remains. That is
    under `precision` times the distance to the nearest pole, unless noise prevents it.
    """
    cdef double side = 1 if low >= 0 else -1  # away from 0
    cdef double end = low if side > 0 else high, previous = INFINITY, near, far, scale
    cdef Secular at
    cdef Probing outcome
    cdef int _
    step[0] = NAN
    for _ in range(MOST_PROBES):
        if not low < gamma < high:
            near, far = (low - end, high - end) if side > 0 else (end - high, end - low)
            gamma = end + side * (far / LEAP if near == 0 else
                                  LEAP * near if far == INFINITY else sqrt(near) * sqrt(far))
            if not low < gamma < high:
                return NAN
        outcome = probe(context, gamma, &at)
        if outcome == ABANDONED:
            return NAN
        if outcome == NOT_DEFINITE:
            at.level = side * INFINITY
        if at.level > bound:
            low = gamma
        else:
            high = gamma
        if outcome == MEASURED:
            step[0] = model_step(at.level - bound, &at, 1)
            scale = min(fabs(gamma), fabs(at.fall / at.bend))
            if (fabs(step[0]) <= precision * scale
                    or previous / 4 < fabs(step[0]) <= sqrt(precision) * scale):
                return gamma
            gamma, previous = gamma + step[0], fabs(step[0])
    return NAN
