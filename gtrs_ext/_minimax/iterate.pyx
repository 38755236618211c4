"""A Problem's points, pencil and run control, for the paper's drivers, which are in Python."""

cimport cython
from libc.math cimport INFINITY, isfinite

from gtrs_ext._core.control cimport Control
from gtrs_ext._core.evidence cimport PAPER
from gtrs_ext._core.tolerances cimport rounding_level
from gtrs_ext._minimax.gradient_mapping cimport Interval, Slopes, best_gamma
from gtrs_ext._matrix.pencil cimport Pencil, Weights
from gtrs_ext._iterative.problem cimport Point, Problem, point_in
from gtrs_ext._linalg.roots cimport nearest_root, root_pivot
from gtrs_ext._linalg.vectors cimport (
    Space, Vectors, array_of, combine_dot, copy, dot, largest, serial, vector_entries,
)


cdef double UNDERFLOW = 1e-280  # a sum of squares under this may have lost its digits


@cython.final
cdef class Iterate:
    """A point x with q_i(x) and g_i = A_i x + b_i, always from fresh products."""

    cdef Problem problem
    cdef Vectors vectors
    cdef Point point

    def __cinit__(self, Problem problem not None):
        self.problem, self.vectors = problem, Vectors(problem.space.n, 4)
        self.point = point_in(self.vectors, 0)

    cdef int place(self, x) except -1:
        copy(self.problem.space, vector_entries(x, self.problem.space.n), self.point.x)
        return 0

    cdef bint underflows(self) noexcept:
        """x is too near 0 for its squares, and no other term of q1 outweighs them."""
        cdef Space space = self.problem.space
        return (self.point.q1.terms < UNDERFLOW and self.point.square < UNDERFLOW
                and largest(self.point.x, space.n) > 0)

    def move_to(self, x):
        self.place(x)
        with nogil:
            self.problem.evaluate(&self.point)

    def settle_from(self, x, double side):
        """Move to x, then along g1 onto ub (side 1), onto lb (-1) or between. True if feasible."""
        cdef bint feasible
        self.place(x)
        with nogil:
            feasible = self.problem.move_to_bound(&self.point, side)
        return feasible and not self.underflows()

    @property
    def x(self):
        return array_of(self.point.x, self.problem.space.n)

    @property
    def g1(self):
        return array_of(self.point.g1, self.problem.space.n)

    @property
    def q0(self):
        return self.point.q0.value

    @property
    def q1(self):
        return self.point.q1.value

    def squared_length(self):
        return dot(self.problem.space, self.point.x, self.point.x)

    def slopes(self, direction):
        """(g0'd, g1'd)."""
        cdef const double* d = vector_entries(direction, self.problem.space.n)
        return dot(self.problem.space, self.point.g0, d), dot(self.problem.space, self.point.g1, d)

    def residual(self, double gamma):
        """(|r|^2, r'g1, |g1|^2) for r = g0 + gamma g1. The first is 0 only if r is."""
        cdef Space space = self.problem.space
        cdef double* r = self.vectors.at(3)
        cdef const double* g1 = self.point.g1
        cdef double square = combine_dot(space, 1, self.point.g0, gamma, g1, r, r)
        if square < UNDERFLOW and largest(r, space.n) > 0:
            square = UNDERFLOW
        return square, dot(space, r, g1), dot(space, g1, g1)

    def multiplier(self, double L, double lower, double upper):
        """The gradient mapping's gamma at this point."""
        cdef Slopes slopes = Slopes(self.point.q1.value,
                                    dot(self.problem.space, self.point.g0, self.point.g1),
                                    dot(self.problem.space, self.point.g1, self.point.g1))
        return best_gamma(slopes, L, Interval(lower, upper),
                          Interval(self.problem.lb, self.problem.ub))

    def lagrangian(self, double gamma):
        cdef double offset = self.problem.lagrangian_offset(&self.point, gamma)
        return self.point.q0.value + offset

    def rounding(self):
        """The rounding levels of q0(x) and q1(x)."""
        self.problem.tighten_terms(&self.point)
        return rounding_level(self.point.q0.terms), rounding_level(self.point.q1.terms)

    def allowed_gap(self):
        return self.problem.allowed_gap(&self.point)

    def offer(self, double gamma):
        """Keep the point if it is feasible and the best so far."""
        if (self.point.q0.value < self.problem.control.evidence.reading.fun
                and self.problem.is_feasible(&self.point) and not self.underflows()):
            self.problem.offer(&self.point, gamma)

    def present(self, double gamma):
        """Report a minimum if the point closes the gap."""
        if not self.problem.closes_gap(&self.point, gamma):
            return False
        self.problem.present(self.x, self.problem.reading(&self.point), gamma)
        return True


def roots(double a, double half_b, double c):
    """The finite real roots of a t^2 + 2 half_b t + c, the one nearest 0 first."""
    return [t for t in (nearest_root(a, half_b, c), root_pivot(a, half_b, c) / a) if isfinite(t)]


def squared_norm(v):
    """|v|^2 without BLAS, whose threads would go on spinning beside ours."""
    cdef const double* x = vector_entries(v, len(v))
    return dot(serial(len(v)), x, x)


def curvatures(Pencil pencil not None, direction):
    """(d'A0 d, d'A1 d) / d'd, at one pair product."""
    products = pencil.both_times(direction)
    cdef Py_ssize_t n = pencil.space.n
    cdef const double* d = vector_entries(direction, n)
    cdef double square = dot(pencil.space, d, d)
    return (dot(pencil.space, d, vector_entries(products[0], n)) / square,
            dot(pencil.space, d, vector_entries(products[1], n)) / square)


def known_floor(Pencil pencil not None, double weight0, double weight1):
    """A lower bound on the eigenvalues of weight0 A0 + weight1 A1 that costs no product."""
    cdef double floor = pencil.floor(Weights(weight0, weight1))
    return floor if isfinite(floor) else -INFINITY


def raise_bound(Control control not None, double lower_bound):
    """Offer a proved lower bound, and return the best so far."""
    if isfinite(lower_bound):
        control.evidence.raise_bound(lower_bound)
    return control.evidence.findings.lower_bound


def give_up(Control control not None, str detail):
    control.evidence.detail = detail
    control.give_up(PAPER)
