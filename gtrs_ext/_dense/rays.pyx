"""A feasible point and a ray of descent for an unbounded problem.

Not every unbounded problem has a ray: q0 may fall along a parabola or a hyperbola. Each candidate
is checked on the problem's own data, so the search itself may be heuristic.
"""

from libc.math cimport fabs, isfinite, isinf, isnan

from gtrs_ext._core.arena cimport take
from gtrs_ext._dense.certificate cimport make_feasible
from gtrs_ext._dense.diagonal cimport diagonal_problem, solve_diagonal
from gtrs_ext._dense.problem cimport (
    ELIMINATED, MINIMISER, Value, clip, curvature, doubt, drop_negligible, evaluate,
    evaluate_gradient, interrupted, noise,
)
from gtrs_ext._linalg.roots cimport nearest_root, root_pivot
from gtrs_ext._linalg.small cimport (
    add_multiple, coordinates, copy, dot, fill, from_coordinates, max_abs, rescale,
)

cdef enum:
    EDGES = 7  # the two vectors, two null directions of each form, and one that b1 does not see
    UNSURE = 2  # a sign that is neither 0 to rounding nor beyond doubt

cdef int MAX_PULLS = 4  # towards a better base, each both ways
cdef double PULL_GROWTH = 32


cdef struct Ray:
    double* d
    double* image0  # A0 d
    double* image1
    int bend0  # the sign of d'A0d
    int bend1


cdef inline int sign_of(const ScaledProblem* p, double value, double terms) noexcept nogil:
    if fabs(value) <= noise(p) * terms:
        return 0
    return UNSURE if not fabs(value) > doubt() * terms else 1 if value > 0 else -1


cdef inline bint may_run(const ScaledProblem* p, int sign) noexcept nogil:
    """Whether q1 may go to infinity with this sign."""
    return sign != UNSURE and (sign == 0 or isinf(p.ub if sign > 0 else p.lb))


cdef void to_frame(const ScaledProblem* p, const Frame* frame, const double* g,
                   double* out) noexcept nogil:
    if frame.A1.rows:
        coordinates(p.n, p.n, frame.A1.rows, g, out)
    else:
        copy(p.n, g, out)


cdef bint from_frame(const ScaledProblem* p, const Frame* frame, const double* y, double* x,
                     Arena spare) noexcept nogil:
    """x = W'y; whether it is feasible."""
    if frame.A1.rows:
        from_coordinates(p.n, p.n, frame.A1.rows, y, x)
    else:
        copy(p.n, y, x)
    return make_feasible(p, x, spare).feasible


cdef bint find_feasible(const ScaledProblem* p, const Frame* frame, const double* pull,
                        double length, double* x, Arena spare) noexcept nogil:
    cdef Py_ssize_t n = p.n
    cdef double* y = take(&spare, n)
    cdef Arena rest = spare
    cdef double* ones = take(&rest, n)
    cdef double* slopes = take(&rest, n)
    cdef ScaledProblem nearest = diagonal_problem(p, n, ones, slopes, frame.A1.values, frame.b1)
    cdef Candidate found = Candidate(y, x, x, 0, 0)
    if interrupted(p):
        return False
    fill(n, 1, ones)
    fill(n, 0, slopes)
    if pull:
        to_frame(p, frame, pull, slopes)
        rescale(n, -length / max_abs(n, slopes), slopes, slopes)
    return (solve_diagonal(&nearest, &found, rest) in (MINIMISER, ELIMINATED)
            and from_frame(p, frame, y, x, spare))


cdef bint find_ruling(const ScaledProblem* p, const Frame* frame, const Ray* ray, double* x,
                      Arena spare) noexcept nogil:
    """For d'A1d = 0 != A1 d: a feasible x from which q1 is constant along d.

    From the centre of q1, go to the hyperplane (A1 x + b1)'d = 0, and within it to the bound.
    """
    cdef const double* a1 = frame.A1.values
    cdef const double* b1 = frame.b1
    cdef Py_ssize_t i, first = -1, second = -1, linear = -1, n = p.n
    cdef double* y = take(&spare, n)
    cdef double* u = take(&spare, n)
    cdef double change, level = 0, s = 1, t = 0, step
    to_frame(p, frame, ray.image1, u)
    for i in range(n):
        y[i] = -b1[i] / a1[i] if a1[i] != 0 else 0.0
    add_multiple(n, -(dot(n, u, y) + dot(n, p.q1.b, ray.d)) / dot(n, u, u), u, y)
    for i in range(n):
        level += y[i] * (a1[i] * y[i] + 2 * b1[i])
    change = clip(level, p.lb - p.q1.c, p.ub - p.q1.c) - level
    for i in range(n):
        if a1[i] * change > 0:
            first, second = i, first
        elif a1[i] == 0 and b1[i] != 0 and (linear < 0 or fabs(b1[i]) > fabs(b1[linear])):
            linear = i
    if linear >= 0:
        y[linear] += change / (2 * b1[linear])
    elif first >= 0:  # along s e_first + t e_second, which is orthogonal to u
        if second < 0:
            second = first
        elif u[first] != 0:
            s, t = u[second], -u[first]
        step = nearest_root(s * s * a1[first] + t * t * a1[second],
                            s * (a1[first] * y[first] + b1[first])
                            + t * (a1[second] * y[second] + b1[second]), -change)
        y[first] += step * s
        y[second] += step * t
    return from_frame(p, frame, y, x, spare)


cdef int slope_sign(const ScaledProblem* p, const double* A, const double* b, const double* x,
                    const double* d, Arena spare) noexcept nogil:
    cdef double* gradient = take(&spare, p.n)
    cdef double* sizes = take(&spare, p.n)
    cdef double terms = 0
    cdef Py_ssize_t i
    evaluate(p, A, b, x, gradient, sizes)
    for i in range(p.n):
        terms += sizes[i] * fabs(d[i])
    return sign_of(p, dot(p.n, gradient, d), terms)


cdef bint is_base(const ScaledProblem* p, const Ray* ray, const double* x,
                  Arena spare) noexcept nogil:
    """Whether q0 falls along d or -d from the feasible x. If so, ray.d becomes that one."""
    cdef int slope0 = slope_sign(p, p.q0.A, p.q0.b, x, ray.d, spare)
    cdef int slope1 = slope_sign(p, p.q1.A, p.q1.b, x, ray.d, spare)
    cdef int way
    for way in range(-1, 2, 2):
        if ((ray.bend0 == -1 or way * slope0 == -1)
                and (ray.bend1 != 0 or (slope1 != UNSURE and may_run(p, way * slope1)))):
            rescale(p.n, way, ray.d, ray.d)
            return True
    return False


cdef bint try_direction(const ScaledProblem* p, const Frame* frame, double* d, bint moving,
                        double* x, Arena spare) noexcept nogil:
    cdef Py_ssize_t n = p.n
    cdef Ray ray = Ray(d, take(&spare, n), take(&spare, n), 0, 0)
    cdef double* base = take(&spare, n)
    cdef double* sizes1 = take(&spare, n)
    cdef const double* pull
    cdef double length = max_abs(n, d)
    cdef Value along
    cdef int k
    if not (length > 0 and isfinite(length)):
        return False
    rescale(n, 1 / length, d, d)
    if not p.diagonal:
        drop_negligible(n, d, 1)
    along = evaluate_gradient(p, p.q0.A, NULL, d, ray.image0, spare)
    ray.bend0 = sign_of(p, along.value, along.terms)
    along = evaluate(p, p.q1.A, NULL, d, ray.image1, sizes1)
    ray.bend1 = sign_of(p, along.value, along.terms)
    if ray.bend0 > 0 or not may_run(p, ray.bend1):
        return False
    if not moving:
        return is_base(p, &ray, x, spare)

    pull = ray.image0 if ray.bend0 == 0 else ray.image1
    if ray.bend1 == 0 and max_abs(n, ray.image1) > doubt() * max_abs(n, sizes1):
        if find_ruling(p, frame, &ray, base, spare) and is_base(p, &ray, base, spare):
            copy(n, base, x)
            return True
    if ray.bend0 != 0 and isfinite(p.lb) and isfinite(p.ub):  # only a ruling could serve
        return False
    length = max(max_abs(n, x), 1.0)
    for k in range(2 * MAX_PULLS if max_abs(n, pull) > 0 else 0):
        length *= -PULL_GROWTH if k % 2 == 0 else -1
        if find_feasible(p, frame, pull, length, base, spare) and is_base(p, &ray, base, spare):
            copy(n, base, x)
            return True
    return False


cdef void add_null_directions(const ScaledProblem* p, const double* A, const Candidate* found,
                              double* s, double* t, Arena spare) noexcept nogil:
    """Two pairs (s, t) with a s^2 + 2 b s t + c t^2 = 0, for the form A on the span."""
    cdef double a = curvature(p, A, found.first, spare).value
    cdef double* image = take(&spare, p.n)
    cdef double c = evaluate_gradient(p, A, NULL, found.second, image, spare).value
    cdef double b = dot(p.n, image, found.first)
    cdef double root = root_pivot(a, b, c)
    if isnan(root):  # rounding may have hidden a double root
        root = -b
    s[0], t[0], s[1], t[1] = root, a, c, root


cdef bint find_ray(const ScaledProblem* p, const Frame* frame, Candidate* found, double* direction,
                   Arena spare) noexcept nogil:
    cdef Py_ssize_t n = p.n
    cdef double[EDGES] s, t  # directions s first + t second at which a sign changes
    cdef double size, way
    cdef int i, j, moving, edges = EDGES
    if max_abs(n, found.first) == 0:
        found.first, found.second = found.second, found.first
    if max_abs(n, found.second) == 0:
        edges = 1
    s[0], t[0], s[1], t[1] = 1, 0, 0, 1
    add_null_directions(p, p.q1.A, found, &s[2], &t[2], spare)
    add_null_directions(p, p.q0.A, found, &s[4], &t[4], spare)
    s[6], t[6] = dot(n, p.q1.b, found.second), -dot(n, p.q1.b, found.first)
    for i in range(EDGES):
        size = max(fabs(s[i]), fabs(t[i]))
        s[i], t[i] = (s[i] / size, t[i] / size) if size else (0.0, 0.0)
    for moving in range(2):
        for i in range(edges):
            for j in range(edges):  # an edge, or a direction between two
                way = 0 if i == j else 1 if i < j else -1
                rescale(n, s[i] + way * s[j], found.first, direction)
                add_multiple(n, t[i] + way * t[j], found.second, direction)
                if interrupted(p):
                    return False
                if try_direction(p, frame, direction, moving, found.x, spare):
                    return True
    return False
