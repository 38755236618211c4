"""Changes of units for the iterative engines. All are by powers of two, so nothing rounds.

The engines' thresholds are relative, so overall factors matter only where a fourth power of the
data could overflow. Units that differ between variables also matter for the speed of convergence.
Data is copied only if one of the two applies.
"""

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport copysign, fabs, frexp, isfinite, ldexp, log2

from gtrs_ext._matrix.operators cimport probe
from gtrs_ext._linalg.products cimport DIAGONAL
from gtrs_ext._linalg.vectors cimport array_of, entries, largest, new_array


cdef enum:
    SAFE_EXPONENT = 40  # sizes within 2^+-this are left as they are
    MAX_EXPONENT = 1000

# The spread of the diagonals' sizes from which evening them out repays copying the matrices.
cdef double UNEVEN = 256


cdef bint is_positive_diagonal(Matrix A) noexcept:
    return A is not None and A.layout.kind == DIAGONAL and A.lowest > 0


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
    cdef double weight0 = 1 / top0 if top0 > 1e-300 else 0
    cdef double weight1 = 1 / top1 if top1 > 1e-300 else 0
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


cdef Form in_units(Form q, units):
    cdef Matrix A = q.A.rescaled(1, entries(units))
    if A.diagonal == NULL:  # nothing else tells its new norm
        probe(A, "A")
    return Form(A, q.b * units, q.c, q.least)


cdef double natural_length(double square, double linear, double constant) noexcept:
    """log2 of the |x| from which the square term leads, given log2 of the coefficients' sizes."""
    if not isfinite(square):
        return constant - linear
    return max(linear - square, (constant - square) / 2)


cdef int as_exponent(double size) noexcept:
    return <int>min(max(size, -MAX_EXPONENT), MAX_EXPONENT) if isfinite(size) else 0


cdef double level_in(double level, int size) noexcept:
    """level / 2^size. What would underflow keeps its sign, which decides feasibility at 0."""
    return copysign(max(fabs(ldexp(level, -size)), DBL_MIN), level) if level else 0


cdef Form resized(Form q, int length, int size):
    """q(2^length x) / 2^size."""
    cdef int factor = min(max(2 * length - size, -MAX_EXPONENT), MAX_EXPONENT)
    A = q.A.rescaled(ldexp(1, factor), NULL)
    if factor != 2 * length - size and q.A.norm > 0:
        A = A.rescaled(ldexp(1, 2 * length - size - factor), NULL)
    return Form(A, np.ldexp(q.b, length - size), level_in(q.c, size), ldexp(q.least, -size))


cpdef Problem scaled_problem(Form q0, Form q1, double lb, double ub, Control control,
                             bint equilibrate=True, Matrix preconditioner=None):
    """The problem in safe units, which `control` learns so as to report in the caller's."""
    cdef Py_ssize_t n = q0.A.n
    units = variable_units(q0, q1, preconditioner) if equilibrate else None
    if units is not None:
        q0, q1 = in_units(q0, units), in_units(q1, units)

    cdef double square0 = log2(q0.A.norm), linear0 = log2(largest(entries(q0.b), n))
    cdef double square1 = log2(q1.A.norm), linear1 = log2(largest(entries(q1.b), n))
    cdef double constant1 = log2(min(fabs(q1.c - lb), fabs(q1.c - ub)))
    cdef double length0 = linear0 - square0
    cdef double length1 = natural_length(square1, linear1, constant1)
    # The answer may have either length, so halfway between keeps both in range.
    cdef int length = as_exponent((length0 + length1) / 2 if isfinite(length0 + length1)
                                  else length0 if isfinite(length0) else length1)
    cdef int size0 = as_exponent(max(square0 + 2 * length, linear0 + length))
    cdef int size1 = as_exponent(max(square1 + 2 * length, linear1 + length))
    if max(abs(length), abs(size0 - 2 * length), abs(size1 - 2 * length)) <= SAFE_EXPONENT:
        size0 = size1 = 0
    else:
        q0, q1 = resized(q0, length, size0), resized(q1, length, size1)
        lb, ub = level_in(lb, size1), level_in(ub, size1)
        units = np.ldexp(np.ones(n) if units is None else units, length)
    control.change_units(units, ldexp(1, size0), ldexp(1, size1))
    control.raise_bound(q0.least)
    return Problem(q0, q1, lb, ub, control)
