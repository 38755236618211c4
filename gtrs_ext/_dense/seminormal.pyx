"""Corrects an answer from the expanded forms, and proves it on the posed ones.

Each step solves with the expanded A(gamma), but for a residual r = A(gamma) x + b(gamma) that comes
from Mx - y: A. Bjorck's corrected seminormal equations (1987). If K is positive definite, and
under A(gamma) by more than the errors of the expansion, then

    Opt >= q0(x) + gamma (q1(x) - bound) - r'K^-1 r.
"""

cimport cython
from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from gtrs_ext._core.tolerances cimport bound_of
from gtrs_ext._core.control cimport Control
from gtrs_ext._gate.gate cimport present_minimum, tolerated_gap
from gtrs_ext._gate.posed cimport PosedValue, Posed
from gtrs_ext._linalg.products cimport DIAGONAL
from gtrs_ext._linalg.small cimport add_multiple, cholesky, cholesky_solve, dot
from gtrs_ext._linalg.vectors cimport array_of, entries, new_array, vector_entries
from gtrs_ext._matrix.form cimport Form

from gtrs_ext._dense.run import run_dense

cdef int MAX_STEPS = 8  # each gains many digits unless A(gamma) is nearly singular
cdef double PRECISE_WORK = 4096  # entries, up to which twice the precision costs next to nothing
cdef double PLAIN_ERROR = 1.0 / 16  # of the allowance: the error of a value in working precision
# Relative to x. The first step is not worth taking, and the second may be rounding noise.
cdef double IDLE_STEP = 16 * DBL_EPSILON
cdef double NOISY_STEP = 2.0 ** -30
cdef double LEAST_PIVOT = DBL_MIN / DBL_EPSILON  # under it, squares have lost digits to underflow


cdef class Inverse:
    """Of a positive definite K that is under A(gamma)."""

    cpdef object times(self, v):
        raise NotImplementedError


@cython.final
@cython.internal
cdef class Cholesky(Inverse):
    """Cholesky's, or K itself if that is diagonal."""

    cdef object data
    cdef bint is_diagonal

    cpdef object times(self, v):
        cdef Py_ssize_t n = len(v), i
        cdef const double* K = entries(self.data)
        solution = array_of(entries(v), n)
        cdef double* u = entries(solution)
        if self.is_diagonal:
            for i in range(n):
                u[i] = u[i] / K[i] if u[i] else 0.0
        else:
            cholesky_solve(n, n, K, u)
        return solution


cdef Cholesky factorise(Posed q0, Posed q1, double gamma, Control control):
    """Of A(gamma) less its errors; None if that is not positive definite."""
    cdef Cholesky factor = Cholesky.__new__(Cholesky)
    cdef Py_ssize_t n = q0.n, i
    factor.is_diagonal = q0.form.A.layout.kind == DIAGONAL and q1.form.A.layout.kind == DIAGONAL
    cdef Py_ssize_t stride = 1 if factor.is_diagonal else n + 1
    cdef double order = 1 if factor.is_diagonal else n
    margins0, margins1 = q0.margins(order), q1.margins(order)
    cdef double* margin = entries(margins0)
    if gamma:
        add_multiple(n, fabs(gamma), entries(margins1), margin)
    if factor.is_diagonal:
        factor.data = array_of(q0.form.A.diagonal, n)
        add_multiple(n, gamma, q1.form.A.diagonal, entries(factor.data))
    else:
        factor.data, other = new_array(n * n), new_array(n * n)
        q0.form.A.write_dense(entries(factor.data), control)
        if gamma:
            q1.form.A.write_dense(entries(other), control)
            add_multiple(n * n, gamma, entries(other), entries(factor.data))
    cdef double* K = entries(factor.data)
    for i in range(n):
        K[i * stride] -= margin[i]
        # An empty entry of a diagonal does no harm: any residual there makes the loss infinite.
        if not (K[i * stride] > LEAST_PIVOT or (factor.is_diagonal and K[i] == 0 == margin[i])):
            return None
    return factor if factor.is_diagonal or cholesky(n, K) == n else None


cdef double relative_length(Posed q0, Posed q1, double gamma, step, x) except? -1:
    """|step| / |x|, in the units that the terms of A(gamma) give."""
    cdef const double* sizes0 = entries(q0.sizes)
    cdef const double* sizes1 = entries(q1.sizes)
    cdef const double* u = entries(step)
    cdef const double* v = entries(x)
    cdef double above = 0, below = 0, size
    cdef Py_ssize_t i
    for i in range(q0.n):
        size = sizes0[i] + fabs(gamma) * sizes1[i]
        above, below = above + size * u[i] * u[i], below + size * v[i] * v[i]
    return sqrt(above / below) if above else 0.0


cdef bint is_on_bound(PosedValue at1, double excess) except -1:
    """To what rounding x can do. A step that is short beside a distant x may do far more."""
    return fabs(excess) <= IDLE_STEP * (abs(at1.gradient) @ abs(at1.x)) + at1.noise


cpdef bint correct_and_prove(Posed q0, Posed q1, double lb, double ub, Control control, x,
                             double gamma, Inverse inverse, bint polishes) except -1:
    """Newton's method on r = 0 and q1 = bound. False if it has nothing to report.

    It stops once the gap is closed or, if it `polishes`, once x stops changing.
    """
    cdef Py_ssize_t n = q0.n
    cdef int workers = control.options.workers, _
    cdef bint wants_every_digit = control.tolerance().rtol == 0
    cdef bint precise = wants_every_digit or q0.work + q1.work <= PRECISE_WORK
    cdef bint is_closed, has_settled
    cdef double excess, gap, noise, error, change, tolerated, length, previous = INFINITY
    cdef PosedValue at0, at1
    for _ in range(MAX_STEPS):
        at0, at1 = q0.at(x, precise, False, workers), q1.at(x, precise, False, workers)
        excess, change = at1.excess(bound_of(gamma, lb, ub)) if gamma else 0.0, 0
        r = array_of(entries(at0.gradient), n)
        if gamma:
            add_multiple(n, gamma, entries(at1.gradient), entries(r))
        step = inverse.times(r)
        gap = dot(n, entries(r), vector_entries(step, n)) - gamma * excess
        noise = at0.noise + (fabs(gamma) * at1.noise if gamma else 0.0)
        tolerated = tolerated_gap(control, q0.form, at0.excess(0))
        error = 0 if precise else PLAIN_ERROR * (at0.allowance + fabs(gamma) * at1.allowance)
        gap += error
        is_closed = max(gap, fabs(gamma * excess)) <= tolerated and at1.is_within(lb, ub)
        if is_closed and not (polishes or wants_every_digit):
            break
        if gamma:
            w = inverse.times(at1.gradient)
            change = ((excess / 2 - dot(n, entries(at1.gradient), entries(step)))
                      / dot(n, entries(at1.gradient), vector_entries(w, n)))
            add_multiple(n, change, entries(w), entries(step))
        length = relative_length(q0, q1, gamma, step, x)
        if not (isfinite(gap) and isfinite(length) and fabs(change) <= fabs(gamma) / 2):
            return False
        has_settled = (length <= (IDLE_STEP if is_closed else DBL_EPSILON)
                       or previous / 2 < length <= NOISY_STEP)
        if has_settled and (is_closed or (precise and at1.is_within(lb, ub)
                                          and is_on_bound(at1, excess))):
            break
        if error > tolerated / 2:
            precise, length = True, INFINITY
        x, previous = x - step, length
        control.poll()
    else:
        return False
    control.evidence.findings.is_definite = True
    present_minimum(control, at0, at1, lb, ub, gamma + change, max(gap, 0.0) + noise,
                    noise - at0.noise)
    return True


cpdef Control solve_aside(Form q0, Form q1, double lb, double ub, Control control, double rtol,
                          double atol):
    """The dense engine's run under a Control of its own, within the time that `control` has."""
    cdef Control aside = Control(rtol, atol, time_limit=control.time_left,
                                 workers=control.options.workers)
    run_dense(q0, q1, lb, ub, aside)
    control.poll()
    return aside


def solve_expanded(Posed q0 not None, Posed q1 not None, double lb, double ub,
                   Control control not None):
    """Report a minimum if the expanded forms are good enough. Returns their multiplier."""
    cdef Control aside = solve_aside(q0.form, q1.form, lb, ub, control, control.tolerance().rtol,
                                     control.tolerance().atol)
    cdef double gamma = aside.evidence.findings.multiplier
    if aside.evidence.x is None or not isfinite(gamma) or not isfinite(bound_of(gamma, lb, ub)):
        return NAN
    cdef Cholesky factor = factorise(q0, q1, gamma, control)
    if factor is not None and gamma == 0 and factor.is_diagonal and (
            aside.evidence.x[factor.data == 0].any()):
        return gamma  # a shorter minimiser may be feasible too
    if factor is not None:
        correct_and_prove(q0, q1, lb, ub, control, aside.evidence.x, gamma, factor, True)
    return gamma
