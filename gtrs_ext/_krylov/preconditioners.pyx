"""Preconditioners other than the factorisation: A(gamma)'s diagonal, and the caller's own."""

cimport cython
from libc.math cimport INFINITY, fabs

from gtrs_ext._krylov.lanczos cimport Lanczos
from gtrs_ext._matrix.matrix cimport diagonal_matrix
from gtrs_ext._linalg.products cimport DIAGONAL
from gtrs_ext._linalg.vectors cimport Space, combine, entries, new_array

# A diagonal entry counts as at least this share of its terms: gamma is not yet exact.
cdef double DIAGONAL_FLOOR = 0.01
# The spread of the diagonal from which scaling by it repays the extra passes.
cdef double USEFUL_SPREAD = 64
# Of its norm, what is added to a caller's preconditioner. That bounds its condition, which the
# certificate needs, and costs the certificate half as many steps again.
cdef double PADDING = 1e-9

cdef enum:
    VETTING_STEPS = 12


cdef Matrix jacobi(Pencil pencil, Weights weights):
    """The inverse of the floored diagonal; None if that is unknown or would change little."""
    cdef const double* d0 = pencil.A0.diagonal
    cdef const double* d1 = pencil.A1.diagonal
    if d0 == NULL or d1 == NULL:
        return None
    inverse = new_array(pencil.space.n)
    cdef double* d = entries(inverse)
    cdef double least = INFINITY, most = 0
    cdef Py_ssize_t i
    for i in range(pencil.space.n):
        d[i] = max(fabs(weights.of0 * d0[i] + weights.of1 * d1[i]),
                   DIAGONAL_FLOOR * pencil.diagonal_terms(weights, i))
        least, most = min(least, d[i]), max(most, d[i])
    if not USEFUL_SPREAD * least < most < 1e40 * least:
        return None
    for i in range(pencil.space.n):
        d[i] = 1 / d[i]
    return diagonal_matrix(inverse)


@cython.final
@cython.internal
cdef class Padded(Matrix):
    """factor P + lowest I."""

    cdef Matrix P
    cdef double factor

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        self.P.apply(v, out, threads)
        combine(Space(self.n, 1), self.factor, out, self.lowest, v, out)
        return 0


cdef Matrix vetted(Matrix P, Pencil pencil):
    """A caller's preconditioner at unit size, with a known least eigenvalue.

    That it is positive semidefinite is the caller's promise. A few Lanczos steps catch the likely
    breach: the inverse of a slightly indefinite matrix, whose negative eigenvalues are large.
    """
    cdef double factor = 1 / P.norm if P.norm > 1e-300 else 0, lowest = P.lowest, highest = 1
    cdef Py_ssize_t nmatvec = pencil.control.nmatvec
    cdef Lanczos run
    if P.layout.kind == DIAGONAL:
        if lowest > 0:
            return P.rescaled(factor, NULL)
    else:
        run = Lanczos(Pencil(P, P, pencil.control))
        run.begin(factor, 0)
        run.advance(VETTING_STEPS)
        pencil.control.nmatvec = nmatvec
        highest = run.ritz(True).value
        lowest = run.ritz(False).value + PADDING / 2 * highest
    if not lowest > 0:
        raise ValueError("preconditioner must be positive definite, but it has an eigenvalue that "
                         "is not positive")
    cdef Padded padded = Padded()
    padded.P, padded.n, padded.factor = P.private(), P.n, factor / highest
    padded.norm, padded.lowest = 1, PADDING
    return padded


cdef double noise_scale(Pencil pencil, Weights weights, Matrix P) noexcept:
    """The size of the terms of P^1/2 A P^1/2, to which its rounding errors are relative."""
    cdef double scale = 0
    cdef Py_ssize_t i
    if P is None:
        return pencil.norm(weights)
    if P.layout.kind != DIAGONAL or pencil.A0.diagonal == NULL or pencil.A1.diagonal == NULL:
        return pencil.norm(weights) * P.norm
    for i in range(pencil.space.n):
        scale = max(scale, pencil.diagonal_terms(weights, i) * P.diagonal[i])
    return scale
