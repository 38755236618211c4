"""Steps towards A d = -r0, for a combination A. The caller decides when to stop.

Both methods are Hestenes and Stiefel's (1952 and 1955).
"""

cimport cython
from libc.math cimport INFINITY

from gtrs_ext._linalg.vectors cimport Space, combine, combine_dot, copy, dot


@cython.final
cdef class ConjugateGradients:
    """Conjugate gradients for a definite A. The caller sets d and r before `restart`."""

    def __cinit__(self, Pencil pencil not None):
        self.pencil, self.vectors = pencil, Vectors(pencil.space.n, 4)
        self.d, self.r, self.p = self.vectors.at(0), self.vectors.at(1), self.vectors.at(2)
        self.Ap = self.vectors.at(3)

    cdef int restart(self, Weights weights, Matrix P) except -1 nogil:
        with gil:
            self.P = P
        self.weights, self.rho, self.Pr = weights, 0, self.r if P is None else self.Ap
        self.square = dot(self.pencil.space, self.r, self.r)
        return self.precondition()

    cdef int precondition(self) except -1 nogil:
        self.previous_rho, self.rho = self.rho, self.square
        if self.P is not None:
            self.P.apply(self.r, self.Pr, self.pencil.threads)
            self.rho = dot(self.pencil.space, self.r, self.Pr)
        return 0

    cdef int step(self) except -1 nogil:
        """False if A is not positive along p."""
        cdef Space space = self.pencil.space
        if self.previous_rho:
            combine(space, -1, self.Pr, self.rho / self.previous_rho, self.p, self.p)
        else:
            combine(space, -1, self.Pr, 0, self.Pr, self.p)
        self.pencil.apply(self.weights, self.p, self.Ap)
        cdef double length = self.rho / dot(space, self.p, self.Ap)
        if not 0 < length < INFINITY:
            return False
        combine(space, 1, self.d, length, self.p, self.d)
        self.square = combine_dot(space, 1, self.r, length, self.Ap, self.r, self.r)
        self.gain = length * self.rho
        self.precondition()
        return True


@cython.final
cdef class ConjugateResiduals:
    """For a singular A. It lowers r'Pr at every step, so a part of r0 in the null space, on which
    conjugate gradients would diverge, just stays. The caller sets r before `restart`.
    """

    def __cinit__(self, Pencil pencil not None, double weight0, double weight1, Matrix P not None):
        self.pencil, self.weights, self.P = pencil, Weights(weight0, weight1), P
        self.vectors = Vectors(pencil.space.n, 5)
        self.r = self.vectors.at(0)

    cdef int restart(self) except -1 nogil:
        self.curvature = 0
        return self.P.apply(self.r, self.vectors.at(1), self.pencil.threads)

    cdef int step(self, double* d) except -1 nogil:
        """Add a step to d. False if Pr has no positive curvature left, and so none can be taken."""
        cdef Space space = self.pencil.space
        cdef double* z = self.vectors.at(1)
        cdef double* p = self.vectors.at(2)
        cdef double* Ap = self.vectors.at(3)
        cdef double* image = self.vectors.at(4)
        cdef double before = self.curvature
        self.pencil.apply(self.weights, z, image)
        self.curvature = dot(space, z, image)
        if not 0 < self.curvature < INFINITY:
            return False
        if before:
            combine(space, 1, z, self.curvature / before, p, p)
            combine(space, 1, image, self.curvature / before, Ap, Ap)
        else:
            copy(space, z, p)
            copy(space, image, Ap)
        self.P.apply(Ap, image, self.pencil.threads)
        cdef double length = self.curvature / dot(space, Ap, image)
        if not 0 < length < INFINITY:
            return False
        combine(space, 1, d, -length, p, d)
        combine(space, 1, self.r, -length, Ap, self.r)
        combine(space, 1, z, -length, image, z)
        return True
