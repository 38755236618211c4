"""The best that a run has found so far."""

cimport cython
from libc.math cimport INFINITY, NAN


@cython.final
cdef class Incumbent:
    """A feasible point with its value and multiplier, any ray from it, and a proved lower bound."""

    def __cinit__(self):
        self.forget_point()
        self.forget_bound()

    cpdef object offer(self, x, double fun, double multiplier):
        """Keep a feasible point if it is the best so far. It takes the array over."""
        if fun < self.fun:
            self.replace(x, fun, multiplier)

    cpdef object replace(self, x, double fun, double multiplier, direction=None):
        """Keep the point that a claim is about, whatever its value."""
        self.x, self.fun, self.multiplier, self.direction = x, fun, multiplier, direction

    cdef void forget_point(self) noexcept:
        self.x, self.fun, self.multiplier, self.direction = None, INFINITY, NAN, None

    cpdef void raise_bound(self, double lower_bound) noexcept nogil:
        """Keep a proved lower bound if it is the best so far."""
        if lower_bound > self.lower_bound:
            self.lower_bound = lower_bound

    cdef void forget_bound(self) noexcept nogil:
        self.lower_bound = -INFINITY

    cdef int change_units(self, Units units) except -1:
        """From the outer units to the inner ones."""
        self.x, self.direction = units.inward(self.x), units.inward(self.direction)
        self.fun /= units.q0
        self.lower_bound /= units.q0
        self.multiplier *= units.q1 / units.q0
        return 0
