from libc.math cimport sqrt

from gtrs_ext._dense.problem cimport ScaledProblem


cdef struct Secular:  # at y = -b(gamma) / a(gamma), with g = a1 y + b1
    double level  # q1(y) - c1
    double fall  # sum g^2 / a(gamma), which is -level' / 2
    double bend  # sum g^2 a1 / a(gamma)^2, which is level'' / 6


cdef struct Origin:  # a diagonal problem seen from one multiplier; an index is -1 if there is none
    double gamma
    double* a  # a(gamma), but infinite at the poles, where it is 0 to rounding
    double* b  # b(gamma)
    Secular slopes  # with y = 0 at the poles
    double weight  # sum b(gamma)^2 / |a1| over the poles
    double extreme  # -sum b1^2 / a1 over the poles
    Py_ssize_t start  # the poles lie in range(start, stop)
    Py_ssize_t stop
    Py_ssize_t convex  # a pole with a1 > 0
    Py_ssize_t concave  # a pole with a1 < 0
    Py_ssize_t tilted  # a pole with b(gamma) != 0
    Py_ssize_t negative  # an entry with a(gamma) < 0


cdef void move_origin(const ScaledProblem* p, double gamma, Origin* origin,
                      double* y) noexcept nogil
cdef void open_poles(const ScaledProblem* p, Origin* origin) noexcept nogil
cdef Secular slopes_at(const ScaledProblem* p, const Origin* origin, double delta,
                       double* y) noexcept nogil
cdef double find_root(const ScaledProblem* p, const Origin* origin, double side, double level,
                      double behind, double limit, double* y) noexcept nogil


cdef inline double model_step(double f, const Secular* at, double side) noexcept nogil:
    """The step to the root of C + K / (delta - pole)^2 fitted to f, f' and f''; NaN if none."""
    cdef double newton = f / (2 * at.fall)
    cdef double r = sqrt(1 - 2 * side * at.bend / at.fall * newton)
    return 2 * newton / (r * (1 + r))
