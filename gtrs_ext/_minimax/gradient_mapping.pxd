# The gradient mapping of f(x) = max of q(gamma, x) over an interval of multipliers, in closed form:
#
#     argmin_x max_gamma  q(gamma, y) + 2 (g0 + gamma g1)'(x - y) + L |x - y|^2,  g_i = A_i y + b_i.
#
# The minimum over x is at y - (g0 + gamma g1) / L, which leaves a concave parabola in gamma.

from gtrs_ext._linalg.vectors cimport add_dot


cdef struct Interval:
    double lower
    double upper


cdef struct Slopes:  # at a point y
    double q1
    double g0_g1
    double g1_g1


cdef inline double best_gamma(Slopes at_y, double L, Interval hull,
                              Interval bounds) noexcept nogil:
    """The gamma in `hull` that maximises gamma (q1 - bound) - |g0 + gamma g1|^2 / L.

    The bound is bounds.upper for a positive gamma and bounds.lower for a negative one.
    """
    cdef double above = L * (at_y.q1 - bounds.upper) / 2 - at_y.g0_g1
    cdef double below = L * (at_y.q1 - bounds.lower) / 2 - at_y.g0_g1
    cdef double slope = above if above > 0 else below if below < 0 else 0
    # With g1 = 0 the objective is linear in gamma: the quotient is infinite, and picks an end.
    cdef double gamma = slope / at_y.g1_g1 if slope != 0 else 0
    return min(max(gamma, hull.lower), hull.upper)


cdef inline double gradient_mapping(Py_ssize_t n, const double* y, const double* g0,
                                    const double* g1, double q1, double L, double gamma_minus,
                                    double gamma_plus, double* x) noexcept nogil:
    """Write the step from y for max(q(gamma_minus, .), q(gamma_plus, .)) to x; return its gamma.

    q1 is q1(y), L > 0, and gamma_minus <= gamma_plus are finite. x may be any of the inputs.
    """
    cdef Slopes at_y = Slopes(q1, 0, 0)
    cdef Py_ssize_t i
    add_dot(g0, g1, n, &at_y.g0_g1)
    add_dot(g1, g1, n, &at_y.g1_g1)
    cdef double gamma = best_gamma(at_y, L, Interval(gamma_minus, gamma_plus), Interval(0, 0))
    for i in range(n):
        x[i] = y[i] - (g0[i] + gamma * g1[i]) / L
    return gamma
