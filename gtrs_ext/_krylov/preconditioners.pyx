"""Preconditioners other than the factorisation: A(gamma)'s diagonal, and the caller's own."""

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY

from gtrs_ext._core.tolerances cimport least_testable
from gtrs_ext._krylov.lanczos cimport Lanczos
from gtrs_ext._matrix.matrix cimport diagonal_matrix
from gtrs_ext._matrix.operators cimport estimate_norm
from gtrs_ext._linalg.products cimport DIAGONAL
from gtrs_ext._linalg.vectors cimport combine, entries, new_array, serial

# The spread of the diagonal from which scaling by it repays the extra passes.
cdef double USEFUL_SPREAD = 64
# The spread up to which the squares of a preconditioned vector stay in range.
cdef double WIDEST_SPREAD = 1e40
# This share of its norm is added to a caller's preconditioner. That bounds its condition, which the
# certificate needs, and costs the certificate half as many steps again.
cdef double PADDING = 1e-9

cdef enum:
    VETTING_STEPS = 12
    SIZING_STEPS = 2  # find the norm of an inverse, whose large eigenvalues stand well apart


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
        d[i] = jacobi_entry(weights.of0 * d0[i], weights.of1 * d1[i])
        least, most = min(least, d[i] if d[i] else INFINITY), max(most, d[i])
    if not USEFUL_SPREAD * least < most < WIDEST_SPREAD * least:
        return None
    for i in range(pencil.space.n):
        d[i] = 1 / (d[i] if d[i] else most)
    return diagonal_matrix(inverse)


@cython.final
@cython.internal
cdef class Padded(Matrix):
    """factor P + lowest I."""

    cdef Matrix P
    cdef double factor

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        self.P.apply(v, out, threads)
        combine(serial(self.n), self.factor, out, self.lowest, v, out)
        return 0


cdef Matrix pad(Matrix P, Pencil pencil, Py_ssize_t steps):
    """P at unit size, with a known least eigenvalue; None if these steps show a negative one."""
    cdef double factor = 1 / P.norm if P.norm >= DBL_MIN else 0
    cdef double padding = max(PADDING, least_testable(P.coarseness))
    cdef Lanczos run = Lanczos(Pencil(P, P, pencil.control))
    run.begin(factor, 0)
    run.advance(steps)
    pencil.control.count_products(-run.steps)  # they were not products with A
    cdef double highest = run.ritz(True).value
    if not run.ritz(False).value + padding / 2 * highest > 0:
        return None
    cdef Padded padded = Padded()
    padded.P, padded.n, padded.factor = P.private(), P.n, factor / highest
    padded.norm, padded.lowest, padded.ranks = 1, padding, P.ranks
    return padded


cdef Matrix vetted(Matrix P, Pencil pencil):
    """A caller's preconditioner, ready for the certificate; None if it is not positive definite.

    That it is positive semidefinite is the caller's promise. A few Lanczos steps catch the likely
    breach: the inverse of a slightly indefinite matrix, whose negative eigenvalues are large.
    """
    if P.layout.kind != DIAGONAL:
        return pad(P, pencil, VETTING_STEPS)
    return P.rescaled(1 / P.norm, NULL) if P.lowest > 0 and P.norm >= DBL_MIN else None


cdef Matrix vetted_factor(Matrix factor, Pencil pencil):
    """The same for a factorisation, which is known to be definite."""
    estimate_norm(factor)
    return pad(factor, pencil, SIZING_STEPS)


cdef double noise_scale(Pencil pencil, Weights weights, Matrix P) noexcept:
    """The size of the terms of P^1/2 A P^1/2, to which its rounding errors are relative."""
    cdef double scale = 0
    cdef Py_ssize_t i
    if P is None:
        return pencil.noise(weights)
    if P.layout.kind != DIAGONAL or pencil.A0.diagonal == NULL or pencil.A1.diagonal == NULL:
        return pencil.noise(weights) * P.norm
    for i in range(pencil.space.n):
        scale = max(scale, pencil.diagonal_terms(weights, i) * P.diagonal[i])
    return scale * max(pencil.A0.coarseness, pencil.A1.coarseness)
