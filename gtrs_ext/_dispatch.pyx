"""The one choice of engine, and the hand-over between engines, for Python and for api.pxd."""

cimport cython

from gtrs_ext._core.claims cimport STALLED
from gtrs_ext._core.control cimport Control
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.matrix cimport Matrix

from gtrs_ext._dense.run import run_dense
from gtrs_ext._subspace.solver import SubspaceSolver


cdef enum:  # in real variables
    AUTO_DENSE_SIZE = 40  # up to here the dense engine is the fastest: see docs/performance.md
    HAND_OVER_SIZE = 2000  # and up to here it decides any problem within seconds


@cython.final
cdef class Engines:
    """The engines for one pair of functions, with what they keep from one solve to the next.

    `exact(lb, ub, control)`, if given, takes the place of the dense engine on the expanded forms.
    """

    cdef Form q0, q1
    cdef object exact, subspace

    def __cinit__(self, Form q0 not None, Form q1 not None, exact=None):
        self.q0, self.q1, self.exact = q0, q1, exact

    cpdef str choose(self):
        """The name of the engine for method="auto"."""
        if self.q0.A.n <= AUTO_DENSE_SIZE or (self.q0.A.is_diagonal and self.q1.A.is_diagonal):
            return "dense"
        return "subspace"

    def solve(self, str method, double lb, double ub, Control control not None, x0=None,
              Matrix preconditioner=None, make_preconditioner=None):
        """Conclude `control` by "dense" or "subspace". Returns the name of the one that did."""
        if method == "subspace":
            if self.subspace is None:
                self.subspace = SubspaceSolver(self.q0, self.q1, self.q0.A.n <= HAND_OVER_SIZE)
            self.subspace.solve(lb, ub, control, x0, preconditioner, make_preconditioner)
            if control.status != STALLED or self.q0.A.n > HAND_OVER_SIZE:
                return "subspace"
            control.resume()
        if self.exact is None:
            run_dense(self.q0, self.q1, lb, ub, control)
        else:
            self.exact(lb, ub, control)
        return "dense"
