"""A problem's own scale: the terms of q0 and q1 at a point as long as the data suggests.

That length is the largest of the distances to each function's stationary point, to the bound and
to the linear equalities, as far as norms tell them, in units that even out the diagonals.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isfinite, sqrt

from gtrs_ext._gate.rule cimport constants_of
from gtrs_ext._linalg.products cimport OPAQUE
from gtrs_ext._linalg.rows cimport multiply_magnitudes
from gtrs_ext._linalg.vectors cimport Space, abs_dot, dimension, entries, max_norm, new_array
from gtrs_ext._matrix.matrix cimport Matrix, space_of

from gtrs_ext._gate.posed import shaken


cdef object relative_diagonal(Matrix A):
    """|diag(A)| over its largest entry, for a private matrix. An operator's counts as constant."""
    diagonal = A.diagonal_entries()
    if diagonal is None or not diagonal.any():
        return np.full(A.n, 1.0 if A.norm else 0.0)
    return abs(diagonal) / abs(diagonal).max()


cdef double stationary_distance(Matrix A, b, double slope) except -1:
    """An operator's norm may be that of terms which cancel, so it is tried along b too."""
    cdef double norm = A.norm
    if slope and A.layout.kind == OPAQUE and A.ranks == NULL:
        norm = min(norm, abs(A.times(b / abs(b).max())).max()) or norm
    return slope / norm if norm else 0.0


cdef double terms_at(Form q, Matrix A, double length, double slope, units) except? -1:
    """The terms without c. The norm misses entries between variables with small diagonals."""
    cdef double terms = dimension(space_of(A)) * A.norm
    if A.layout.kind != OPAQUE:
        sizes = new_array(A.n)
        multiply_magnitudes(&A.layout, entries(units), entries(sizes))
        terms = max(terms, abs_dot(space_of(A), entries(units), entries(sizes)))
    cdef double constants = 0, weight
    for gram in q.squares:  # whose terms may have cancelled in A and c
        M, weight = gram.M.source, fabs(gram.factor) * (1 if gram.W is None else gram.W.norm)
        image = abs(M) @ units if isinstance(gram.M, ExplicitMap) else M @ shaken(units)
        terms = max(terms, weight * (image @ image))
        constants += 0 if gram.y is None else weight * (gram.y @ gram.y)
    return length * (length * terms + 2 * dimension(space_of(A)) * slope) + constants


cdef int measure_scale(Form q0, Form q1, double lb, double ub, ExplicitMap E, e,
                       Reading* reading) except -1:
    cdef Matrix A0 = q0.A.private(), A1 = q1.A.private()
    cdef Space space = space_of(A0)
    with np.errstate(all="ignore"):
        sizes = np.maximum(relative_diagonal(A0), relative_diagonal(A1))
        units = np.where(sizes > 0, sizes, 1.0) ** -0.5
        b0, b1 = units * q0.b, units * q1.b
        reach = 0.0 if E is None else np.nanmax(abs(e) / (abs(E.source) @ units), initial=0)
    cdef double slope0 = max_norm(space, entries(b0)), slope1 = max_norm(space, entries(b1))
    cdef double level = min(fabs(lb - q1.c), fabs(ub - q1.c))
    if not isfinite(level):
        level = 0
    cdef double length = max(<double>reach, stationary_distance(A0, q0.b, slope0)), needed = length
    if A1.norm:
        length = max(length, slope1 / A1.norm, sqrt(level / A1.norm))
    elif slope1:
        length = max(length, level / slope1)
    if not length:  # every multiple of a point is as good as the point
        reading.scale0 = reading.scale1 = INFINITY
        return 0
    if not (needed and lb <= q1.c <= ub):  # a bound that the origin meets asks for no length
        needed = length
    with np.errstate(all="ignore"):
        reading.scale0 = terms_at(q0, A0, needed, slope0, units) + fabs(q0.c)
        reading.scale1 = terms_at(q1, A1, length, slope1, units) + constants_of(q1.c, lb, ub)
    return 0
