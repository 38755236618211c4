"""A change of units by powers of two."""

cimport cython


@cython.final
cdef class Units:
    """The outer x, q0 and q1 are the inner ones times these."""

    def __cinit__(self, x, double q0, double q1):
        self.x, self.q0, self.q1 = x, q0, q1

    cdef Units times(self, Units other):
        return Units(self.x if other.x is None else self.outward(other.x), self.q0 * other.q0,
                     self.q1 * other.q1)

    cdef Units inverse(self):
        return Units(None if self.x is None else 1 / self.x, 1 / self.q0, 1 / self.q1)

    cpdef object inward(self, x):
        """An outer vector, or None, in the inner units."""
        return x if x is None or self.x is None else x / self.x

    cdef object outward(self, x):
        return x if x is None or self.x is None else x * self.x
