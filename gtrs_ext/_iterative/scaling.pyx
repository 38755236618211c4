"""Changes of units for the iterative engines. All are by powers of two, so nothing rounds.

The engines' thresholds are relative, so overall factors matter only where a fourth power of the
data could overflow. Units that differ between variables also matter for the speed of convergence.
Data is copied only if one of the two applies.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, fabs, frexp, isfinite, ldexp, log2

from gtrs_ext._core.tolerances cimport least_testable
from gtrs_ext._matrix.form cimport level_in
from gtrs_ext._matrix.matrix cimport Explicit, space_of
from gtrs_ext._linalg.products cimport DIAGONAL
from gtrs_ext._linalg.vectors cimport array_of, entries, largest, max_norm, new_array

from gtrs_ext._matrix.precision import product_coarseness


cdef enum:
    SAFE_EXPONENT = 40  # sizes within 2^+-this are left as they are
    MAX_EXPONENT = 1000
    # The unit of length may lie this far under or over that of the feasible set.
    FAR_UNDER = 400
    FAR_OVER = 128
    LOSSY_EXPONENT = 440  # the square of a length this far from the unit may underflow

# The spread of the diagonals' sizes from which evening them out repays copying the matrices.
cdef double UNEVEN = 256


cdef bint is_positive_diagonal(Matrix A) noexcept:
    return A is not None and A.layout.kind == DIAGONAL and A.lowest > 0


cdef bint gives_units(Form q0, Form q1, Matrix preconditioner) noexcept:
    """Whether the preconditioner may have a say in the variables' units."""
    return is_positive_diagonal(preconditioner) and (q0.A.diagonal == NULL or q1.A.diagonal == NULL)


cdef object variable_units(Form q0, Form q1, Matrix preconditioner):
    """Units in which max(|A0_ii| / max |A0_jj|, |A1_ii| / max |A1_jj|) is about 1; or None.

    The diagonals suffice, since they dominate every definite combination. Beside an operator, a
    diagonal preconditioner or the axes of an ellipsoid stand in for them.
    """
    cdef const double* d0 = q0.A.diagonal
    cdef const double* d1 = q1.A.diagonal
    cdef Py_ssize_t n = q0.A.n, i
    if d0 == NULL or d1 == NULL:
        if is_positive_diagonal(preconditioner):
            inverse = preconditioner.lowest / array_of(preconditioner.diagonal, n)
            d0 = d1 = entries(inverse)
        elif is_positive_diagonal(q1.A):
            d0 = d1
        else:
            return None
    elif q1.A.layout.kind == DIAGONAL and q1.A.lowest == q1.A.highest != 0:
        return None
    cdef double top0 = largest(d0, n), top1 = largest(d1, n), size, least = 1
    cdef double weight0 = 1 / top0 if top0 >= DBL_MIN else 0
    cdef double weight1 = 1 / top1 if top1 >= DBL_MIN else 0
    cdef int exponent
    for i in range(n):
        least = min(least, max(fabs(d0[i]) * weight0, fabs(d1[i]) * weight1))
    if least == 0 or least * UNEVEN > 1:
        return None
    units = new_array(n)
    cdef double* unit = entries(units)
    for i in range(n):
        size = max(fabs(d0[i]) * weight0, fabs(d1[i]) * weight1)
        frexp(size, &exponent)
        unit[i] = ldexp(1, -exponent // 2)
    return units


cdef double natural_length(double square, double linear, double constant) noexcept:
    """log2 of the |x| from which the square term leads, given log2 of the coefficients' sizes."""
    if not isfinite(square):
        return constant - linear
    return max(linear - square, (constant - square) / 2)


cdef double compromise(double length0, double length1) noexcept:
    """The answer may have q0's length or q1's. Halfway keeps both in range, if anything does.

    Otherwise q1 comes first, since feasibility must never be lost to underflow.
    """
    if not isfinite(length0 + length1):
        return length0 if isfinite(length0) else length1
    return min(max((length0 + length1) / 2, length1 - FAR_UNDER), length1 + FAR_OVER)


cdef int as_exponent(double size) noexcept:
    return <int>min(max(size, -MAX_EXPONENT), MAX_EXPONENT) if isfinite(size) else 0


cdef Pencil pencil_of(Form q0, Form q1, Control control):
    """The forms' pencil, with the precision of its products. The forms keep that of the data."""
    cdef double coarseness0 = product_coarseness(q0.A, q0.squares) if q0.squares else 0
    cdef double coarseness1 = product_coarseness(q1.A, q1.squares) if q1.squares else 0
    cdef Pencil pencil = Pencil(unshared(q0.A) if coarseness0 > q0.A.coarseness else q0.A,
                                unshared(q1.A) if coarseness1 > q1.A.coarseness else q1.A, control)
    coarsen(pencil.A0, coarseness0)
    coarsen(pencil.A1, coarseness1)
    return pencil


cdef Matrix unshared(Matrix A):
    """A pencil makes its own copy of any matrix but an explicit one."""
    return A.rescaled(1, NULL) if isinstance(A, Explicit) else A


cdef void coarsen(Matrix A, double coarseness) noexcept:
    cdef double error = least_testable(coarseness * A.norm)
    if coarseness > A.coarseness:
        A.coarseness = coarseness
        A.lowest, A.highest = (min(A.lowest, max(A.lowest - error, 0.0)),
                               max(A.highest, min(A.highest + error, 0.0)))


@cython.final
cdef class Scaling:
    """Two forms in safe units. It outlasts a run, and so does its pencil while the units do."""

    def __cinit__(self, Form q0 not None, Form q1 not None, bint equilibrate=True,
                  Matrix preconditioner=None):
        q0, q1 = q0.private(), q1.private()
        if equilibrate:
            self.variable_units = variable_units(q0, q1, preconditioner)
        if self.variable_units is not None:
            q0, q1 = q0.in_units(self.variable_units), q1.in_units(self.variable_units)
        self.even0, self.even1 = q0, q1
        self.linear0 = log2(max_norm(space_of(q0.A), entries(q0.b)))
        self.linear1 = log2(max_norm(space_of(q1.A), entries(q1.b)))

    def with_vectors(self, Form q0 not None, Form q1 not None):
        """The Scaling of forms with the same matrices, which keeps the pencil if the units stay."""
        cdef Scaling twin = Scaling(q0, q1)
        if np.array_equal(twin.variable_units, self.variable_units):
            twin.exponents, twin.pencil = self.exponents, self.pencil
        return twin

    cpdef Problem problem(self, double lb, double ub, Control control):
        """The problem in safe units, which `control` learns so as to report in the caller's."""
        cdef Form q0 = self.even0, q1 = self.even1
        cdef double square0 = log2(q0.A.norm), square1 = log2(q1.A.norm)
        cdef double length0 = self.linear0 - square0
        cdef int length = as_exponent(compromise(length0, natural_length(
            square1, self.linear1, log2(min(fabs(q1.c - lb), fabs(q1.c - ub))))))
        cdef int size0 = as_exponent(max(square0 + 2 * length, self.linear0 + length))
        cdef int size1 = as_exponent(max(square1 + 2 * length, self.linear1 + length))
        if max(abs(length), abs(size0 - 2 * length), abs(size1 - 2 * length)) <= SAFE_EXPONENT:
            length = size0 = size1 = 0
        self.lossy = LOSSY_EXPONENT < fabs(length0 - length) < INFINITY
        if (length, size0, size1) != self.exponents or self.units is None:
            units = self.variable_units
            if length or size0 or size1:
                q0, q1 = q0.resized(length, size0), q1.resized(length, size1)
                units = np.ldexp(np.ones(q0.A.n) if units is None else units, length)
            self.scaled0, self.scaled1 = q0, q1
            if (length, size0, size1) != self.exponents:
                self.pencil = pencil_of(q0, q1, control)
            self.units = Units(units, ldexp(1, size0), ldexp(1, size1))
            self.exponents = length, size0, size1
        self.outer_units = control.units
        control.change_units(self.units)
        control.evidence.raise_bound(self.scaled0.least)
        return Problem(self.scaled0, self.scaled1, level_in(lb, size1), level_in(ub, size1),
                       control, self.pencil)

    cpdef int leave(self, Control control) except -1:
        """Put the Control back in the units that `problem` found it in."""
        return control.restore_units(self.outer_units, self.units)
