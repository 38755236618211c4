"""A quadratic function as the engines see it."""

import numpy as np

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, copysign, fabs, ldexp
from libc.string cimport memset

from gtrs_ext._linalg.vectors cimport array_of, entries, new_array, vector_entries
from gtrs_ext._matrix.gram cimport Gram
from gtrs_ext._matrix.operators cimport estimate_norm


cdef enum:
    MAX_EXPONENT = 1000  # keeps a scale factor 2^exponent a normal number


cdef double level_in(double level, int size) noexcept:
    """level / 2^size. What would underflow keeps its sign, which decides feasibility at 0."""
    return copysign(max(fabs(ldexp(level, -size)), DBL_MIN), level) if level else 0


@cython.final
cdef class Form:
    """q(x) = x'Ax + 2b'x + c on real vectors. `b` is copied, and None stands for zeros.

    Expanding a sum of squares into A, b and c loses digits. So these only steer an iteration, and
    a claim rests on the form that was posed: the `squares` plus the `rest`.
    """

    def __cinit__(self, Matrix A not None, b, double c, double least=-INFINITY, tuple squares=(),
                  Form rest=None):
        self.A, self.c, self.least, self.squares, self.rest = A, c, least, squares, rest
        if b is None:
            self.b = new_array(A.n)
            memset(entries(self.b), 0, A.n * sizeof(double))
        else:
            self.b = array_of(vector_entries(b, A.n), A.n)

    def in_double_precision(self):
        """The same form, with its entries taken at their word."""
        return Form(self.A, self.b, self.c, self.least, self.squares, self.rest)

    cdef Form private(self):
        """The same form with the matrix of `Matrix.private`."""
        cdef Matrix A = self.A.private()
        if A is self.A:
            return self
        return Form(A, self.b, self.c, self.least, self.squares, self.rest)

    cdef Form in_units(self, units):
        """q(units * x)."""
        cdef Matrix A = self.A.rescaled(1, entries(units))
        if A.diagonal == NULL:  # nothing else tells its new norm
            estimate_norm(A)
        squares = tuple([(<Gram>gram).rescaled(1, entries(units)) for gram in self.squares])
        return Form(A, self.b * units, self.c, self.least, squares,
                    None if self.rest is None else self.rest.in_units(units))

    cdef Form resized(self, int length, int size):
        """q(2^length x) / 2^size."""
        cdef int exponent = min(max(2 * length - size, -MAX_EXPONENT), MAX_EXPONENT)
        A = self.A.rescaled(ldexp(1, exponent), NULL)
        if exponent != 2 * length - size and self.A.norm > 0:
            A = A.rescaled(ldexp(1, 2 * length - size - exponent), NULL)
        units = np.full(A.n if self.squares else 0, ldexp(1, length))
        squares = tuple([(<Gram>gram).rescaled(ldexp(1, -size), entries(units))
                         for gram in self.squares])
        return Form(A, np.ldexp(self.b, length - size), level_in(self.c, size),
                    ldexp(self.least, -size), squares,
                    None if self.rest is None else self.rest.resized(length, size))
