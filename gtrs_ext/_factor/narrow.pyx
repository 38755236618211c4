"""Cholesky's factorisation of a band so narrow that LAPACK's calls cost more than their work.

Each column must wait for the one before, so the time is that of this chain of operations.
"""

from libc.math cimport sqrt

from gtrs_ext._core.simd cimport LANES, cloned, inlined, lanes, load, splat, store


cdef enum:
    WIDEST_UNROLLED = 4  # the widths up to this have loops of their own

cdef enum Task:
    FACTORISE
    FORWARD
    BACKWARD


cdef inline inlined eliminate(double* column, Py_ssize_t width, Py_ssize_t length) noexcept nogil:
    """The later columns wait only for the division, and not for the root."""
    cdef double inverse = 1 / column[0], multiple
    cdef Py_ssize_t i, k
    for k in range(1, length + 1):
        multiple = column[k] * inverse
        for i in range(k, length + 1):
            column[k * width + i] -= column[i] * multiple
    column[0] = sqrt(inverse)
    for i in range(1, length + 1):
        column[i] *= column[0]


cdef inline inlined gather_column(double* column, Py_ssize_t width, Py_ssize_t earlier,
                                  const double* masks) noexcept nogil:
    """Subtract the shares of so many earlier columns, with the sums in registers.

    The k-th column back adds column[-k width] times the width + 1 - k entries from there on.
    """
    cdef lanes even, odd
    cdef const double* back
    cdef Py_ssize_t i = 0, k
    while i < width:
        even, odd = load(column + i), splat(0.0)
        k = min(earlier, width - i)
        back = column - k * width
        while k > 0 and i + k + LANES > width + 1:  # the lanes reach past that column's end
            odd -= splat(back[0]) * (load(back + i) * load(masks + LANES - (width + 1 - i - k)))
            back, k = back + width, k - 1
        while k > 1:
            odd -= splat(back[0]) * load(back + i)
            even -= splat(back[width]) * load(back + width + i)
            back, k = back + 2 * width, k - 2
        if k:
            even -= splat(back[0]) * load(back + i)
        store(column + i, even + odd)
        i += LANES


cdef cloned factorise_by_gathering(double* band, Py_ssize_t m, Py_ssize_t width,
                                   bint* is_definite) noexcept nogil:
    cdef double masks[2 * LANES]
    cdef double* column
    cdef double inverse
    cdef Py_ssize_t i, j
    for i in range(2 * LANES):
        masks[i] = i < LANES
    for j in range(m):
        column = band + j * (width + 1)
        gather_column(column, width, j, masks)
        is_definite[0] = column[0] > 0
        if not is_definite[0]:
            return
        inverse = column[0] = 1 / sqrt(column[0])
        for i in range(1, width + 1):
            column[i] *= inverse


cdef inline inlined substitute(const double* diagonal, Py_ssize_t stride, Py_ssize_t count,
                               Py_ssize_t way, double* y, double* newest) noexcept nogil:
    """One unknown, from `count` that are known. The newest stays in a register, and comes last."""
    cdef double value = y[0]
    cdef Py_ssize_t i
    for i in range(count, 1, -1):
        value -= diagonal[i * stride] * y[i * way]
    y[0] = newest[0] = value * diagonal[0] - (diagonal[stride] * diagonal[0] if count else 0.0
                                              ) * newest[0]


cdef inline inlined sweep_as(Py_ssize_t width, Task task, double* band, Py_ssize_t m, double* y,
                             bint* is_definite) noexcept nogil:
    """The columns whose length is `width` have a loop apart, in which that may be a constant."""
    cdef Py_ssize_t j, height = width + 1, edge = min(width, m)
    cdef double newest = 0
    if task == FACTORISE:
        for j in range(m):
            is_definite[0] = band[j * height] > 0
            if not is_definite[0]:
                return
            if j < m - edge:
                eliminate(band + j * height, width, width)
            else:
                eliminate(band + j * height, width, m - 1 - j)
    elif task == FORWARD:
        for j in range(edge):
            substitute(band + j * height, -width, j, -1, y + j, &newest)
        for j in range(edge, m):
            substitute(band + j * height, -width, width, -1, y + j, &newest)
    else:
        for j in range(m - 1, m - 1 - edge, -1):
            substitute(band + j * height, 1, m - 1 - j, 1, y + j, &newest)
        for j in range(m - 1 - edge, -1, -1):
            substitute(band + j * height, 1, width, 1, y + j, &newest)


cdef cloned sweep(Py_ssize_t width, Task task, double* band, Py_ssize_t m, double* y,
                  bint* is_definite) noexcept nogil:
    """The usual widths are passed on as constants, so that each gets loops of its own."""
    if width == 0:
        sweep_as(0, task, band, m, y, is_definite)
    elif width == 1:
        sweep_as(1, task, band, m, y, is_definite)
    elif width == 2:
        sweep_as(2, task, band, m, y, is_definite)
    elif width == 3:
        sweep_as(3, task, band, m, y, is_definite)
    elif width == 4:
        sweep_as(4, task, band, m, y, is_definite)
    elif task != FACTORISE:
        sweep_as(width, task, band, m, y, is_definite)


cdef bint factorise_narrow(double* band, Py_ssize_t m, Py_ssize_t width) noexcept nogil:
    cdef bint is_definite = True
    if width <= WIDEST_UNROLLED:
        sweep(width, FACTORISE, band, m, NULL, &is_definite)
    else:
        factorise_by_gathering(band, m, width, &is_definite)
    return is_definite


cdef void solve_narrow(const double* band, Py_ssize_t m, Py_ssize_t width, bint transposed,
                       double* y) noexcept nogil:
    sweep(width, BACKWARD if transposed else FORWARD, <double*>band, m, y, NULL)
