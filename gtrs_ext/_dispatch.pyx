"""The one choice of engine, and the hand-over between engines, for Python and for api.pxd."""

cimport cython
from libc.math cimport NAN, isfinite

from gtrs_ext._core.claims cimport OPTIMAL, STALLED
from gtrs_ext._core.control cimport Control
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.matrix cimport Matrix

from gtrs_ext._core.control import Halt
from gtrs_ext._dense.run import run_dense
from gtrs_ext._subspace.solver import SubspaceSolver


cdef enum:  # in real variables
    AUTO_DENSE_SIZE = 40  # up to here the dense engine is the fastest: see docs/performance.md
    HAND_OVER_SIZE = 2000  # and up to here it decides any problem within seconds

cdef double FORESIGHT = 4  # who has solved k times is expected to solve this many times k more


# Rough times in nanoseconds, which decide when a diagonalisation has been earned. `product` is the
# number of entries that a product with the pair reads. No clock is read, so a choice repeats.

cdef inline double dense_time(double n) noexcept:
    return 8e4 + n * n * (100 + 0.2 * n)


cdef inline double subspace_time(double n, double product, double count, bint is_ball) noexcept:
    """A dense pair is taken to be factorised once a solve, unless it has a ball's Krylov basis."""
    return count * (5e4 + product / 2) + (0.0 if is_ball or product < n * n / 2 else n * n * n / 50)


cdef inline double diagonalising_time(double n) noexcept:
    return 6e5 + n * n * (200 + 0.3 * n)


cdef inline double diagonalised_time(double n, double product) noexcept:
    return 1e5 + 2 * (product + n * n)


@cython.final
cdef class Engines:
    """The engines for one pair of functions, with what they keep from one solve to the next.

    `make_exact(q0, q1)`, if given, returns the methods for the forms as they were posed: see
    gtrs._stages.exact.stage. Without it, the dense engine is given the expanded ones. It takes over
    from a subspace engine that stalls only if `hands_over`.
    """

    cdef Form q0, q1
    cdef object make_exact, exact, subspace
    cdef bint hands_over
    cdef object has_few_rows  # None until that is known
    cdef double saving  # the time that a diagonalised pair would have saved so far
    cdef str method  # with which the latest full solve began
    cdef double multiplier  # of the latest optimal solve

    def __cinit__(self, Form q0 not None, Form q1 not None, make_exact=None, bint hands_over=True):
        self.q0, self.q1, self.make_exact, self.multiplier = q0, q1, make_exact, NAN
        self.hands_over = hands_over and q0.A.n <= HAND_OVER_SIZE

    cdef object posed_methods(self):
        if self.exact is None:
            self.exact = self.make_exact(self.q0, self.q1)
        return self.exact

    cdef bint is_diagonal(self) except -1:
        return self.q0.A.is_diagonal and self.q1.A.is_diagonal

    cdef bint has_squares(self) noexcept:
        return len(self.q0.squares) + len(self.q1.squares) > 0

    cpdef bint takes_row_space(self) except -1:
        """Whether "dense" stands for a solve in the span of a few rows, in O(n) more memory."""
        if self.has_few_rows is None:
            self.has_few_rows = (
                self.make_exact is not None and self.has_squares() and not self.is_diagonal()
                and self.q0.A.n > AUTO_DENSE_SIZE and self.posed_methods().has_few_rows())
        return self.has_few_rows

    cdef bint takes_diagonalisation(self) noexcept:
        return (FORESIGHT * self.saving >= diagonalising_time(self.q0.A.n)
                and self.hands_over and self.make_exact is not None)

    cpdef str choose(self):
        """The name of the engine for method="auto"."""
        if (self.q0.A.n <= AUTO_DENSE_SIZE or self.is_diagonal() or self.takes_row_space()
                or self.takes_diagonalisation()):
            return "dense"
        return "subspace"

    def solve(self, str method, double lb, double ub, Control control not None, x0=None,
              Matrix preconditioner=None, make_preconditioner=None):
        """Conclude `control` by "dense" or "subspace". Returns the name of the one that did."""
        cdef double n = self.q0.A.n, product = self.q0.A.work + self.q1.A.work, spent = 0
        try:
            if method == "dense" and (self.takes_row_space() or self.takes_diagonalisation()):
                if self.solve_reduced(lb, ub, control):
                    return method
                if n > HAND_OVER_SIZE or self.method == "subspace":
                    method = "subspace"
            self.method = method
            if method == "subspace":
                if self.subspace is None:
                    self.subspace = SubspaceSolver(self.q0, self.q1, n <= HAND_OVER_SIZE)
                method = self.iterate(lb, ub, control, x0, preconditioner, make_preconditioner)
                spent = subspace_time(n, product, control.nmatvec, self.q1.A.is_diagonal)
                if control.status == STALLED and self.hands_over:
                    method = "dense"
                    control.resume()
            if method == "dense" and control.running:
                self.solve_densely(lb, ub, control)
                spent += 0.0 if self.is_diagonal() else dense_time(n)
        except Halt:
            if control.running:  # it came out of a caller's function
                raise
        if control.status == OPTIMAL and isfinite(control.best.multiplier):
            self.multiplier = control.best.multiplier
            self.saving += max(spent - diagonalised_time(n, product), 0.0)
        return method

    cdef bint solve_reduced(self, double lb, double ub, Control control) except -1:
        """Whether a reduction that is kept between solves has concluded `control`."""
        if self.takes_row_space():
            return self.exact.solve_in_row_space(lb, ub, control)
        if self.posed_methods().solve_diagonalised(lb, ub, control, self.multiplier):
            return True
        self.saving = 0  # another diagonalisation must be earned anew
        return False

    cdef str iterate(self, double lb, double ub, Control control, x0, Matrix preconditioner,
                     make_preconditioner):
        """The subspace engine; and past the dense one's reach, a band's QR factorisation."""
        cdef bint may_rotate = (self.make_exact is not None and self.q0.A.n > HAND_OVER_SIZE
                                and self.has_squares() and self.posed_methods().may_be_banded())
        cdef bint gave_way = self.subspace.solve(lb, ub, control, x0, preconditioner,
                                                 make_preconditioner, may_rotate)
        if control.status != STALLED or not may_rotate:
            return "subspace"
        cause = control.message
        control.resume()
        if self.posed_methods().solve_banded(lb, ub, control):
            return "dense"
        if gave_way:
            self.subspace.solve(lb, ub, control, x0, preconditioner, make_preconditioner)
        else:
            control.conclude(STALLED, cause)
        return "subspace"

    cdef int solve_densely(self, double lb, double ub, Control control) except -1:
        cdef bint is_coarse = max(self.q0.A.coarseness, self.q1.A.coarseness) > 1
        if self.make_exact is not None and (self.has_squares() or is_coarse):
            self.posed_methods().solve(lb, ub, control)
        else:
            run_dense(self.q0, self.q1, lb, ub, control)
        return 0
