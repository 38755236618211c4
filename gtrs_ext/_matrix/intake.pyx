"""Copies a caller's arrays into an Explicit matrix, and checks the copy in the same passes.

A function here returns None for input that is not in the plain form that it expects. The Python
layer then converts that input, or explains what is wrong with it.
"""

cimport numpy as cnp
from libc.math cimport fabs
from libc.stdint cimport INT32_MAX, int32_t, int64_t
from libc.string cimport memcpy

from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.gram cimport Gram
from gtrs_ext._matrix.matrix cimport Explicit, Matrix, diagonal_matrix
from gtrs_ext._linalg.products cimport CSR32, DENSE, DIAGONAL, Layout, index_t, is_sparse, row_start
from gtrs_ext._linalg.rows cimport square_columns
from gtrs_ext._linalg.small cimport add_multiple, product, rescale
from gtrs_ext._linalg.symmetry cimport BOTH_OR_NEITHER, symmetric_part
from gtrs_ext._matrix.csr_symmetry cimport copy_if_symmetric
from gtrs_ext._linalg.vectors cimport array_of, entries, largest, new_array, vector_entries

cnp.import_array()

# Beyond this a sum of a few entries can overflow.
cdef double HUGE_ENTRY = 1e300
LARGEST_ENTRY = HUGE_ENTRY
cdef Py_ssize_t SMALL_COPY = 2 ** 15  # entries, beyond which a copy is worth threads

cdef enum:  # with no more rows, and no longer ones, a mirror image is found faster than a hash
    CACHED_ROWS = 16384
    SHORT_ROW = 10


cdef inline bint is_plain(object array, int ndim) noexcept:
    return (type(array) is cnp.ndarray and cnp.PyArray_NDIM(array) == ndim
            and cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(array))


cdef bint copy_symmetric_part(const double* source, Explicit matrix) noexcept nogil:
    """Write the symmetric part and its discs. False if the source holds a single triangle."""
    cdef Py_ssize_t i, n = matrix.n
    for i in range(n):
        (<double*>matrix.diagonal)[i] = source[i * n + i]
    return symmetric_part(n, source, <double*>matrix.layout.data,
                          <double*>matrix.radius) == BOTH_OR_NEITHER


cdef Explicit finished(Explicit matrix):
    cdef Py_ssize_t row
    matrix.summarise()
    if not matrix.norm < HUGE_ENTRY:
        return None
    for row in range(matrix.n):
        if matrix.radius[row]:
            return matrix
    return diagonal_matrix(array_of(matrix.diagonal, matrix.n))


cpdef Explicit from_dense(A):
    """From a square, finite, contiguous float64 array that is not a single triangle."""
    if not is_plain(A, 2):
        return None
    cdef cnp.npy_intp* shape = cnp.PyArray_DIMS(A)
    if shape[0] != shape[1] or shape[0] == 0:
        return None
    cdef Explicit matrix = Explicit()
    cdef const double* source = entries(A)
    matrix.hold(shape[0], cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0), None, None)
    return finished(matrix) if copy_symmetric_part(source, matrix) else None


def from_diagonal(diagonal):
    """From the finite float64 entries of a diagonal."""
    return diagonal_matrix(array_of(entries(diagonal), len(diagonal)))


def plain_form(A, b, c):
    """The Form of float64 arrays and a float, with nothing to convert and nothing wrong.

    A may also be an Explicit matrix.
    """
    if not (isinstance(c, float) and fabs(c) < HUGE_ENTRY and (b is None or is_plain(b, 1))):
        return None
    cdef Explicit matrix = A if isinstance(A, Explicit) else from_dense(A)
    if matrix is None or (b is not None and len(b) != matrix.n):
        return None
    cdef Form form = Form(matrix, b, c)
    return form if largest(entries(form.b), matrix.n) < HUGE_ENTRY else None


def small_gram(Gram gram not None, double multiplications):
    """Its matrix, if that is diagonal, or comes from a plain dense M in so many multiplications."""
    cdef const Layout* M = &gram.M.layout
    cdef Py_ssize_t m = M.rows, n = M.columns, i, j
    cdef double* A
    cdef double* transposed
    cdef Explicit matrix
    if gram.units is not None or not (gram.W is None or gram.W.layout.kind == DIAGONAL):
        return None
    if is_sparse(M):
        for i in range(m):
            if row_start(M, i + 1) - row_start(M, i) > 1:
                return None
        diagonal = new_array(n)
        A = entries(diagonal)
        square_columns(M, <const double*>NULL if gram.W is None else gram.W.diagonal, A)
        rescale(n, gram.factor, A, A)
        matrix = diagonal_matrix(diagonal) if largest(A, n) < HUGE_ENTRY else None
    elif M.kind == DENSE and gram.W is None and <double>m * n * n / 2 <= multiplications:
        formed, room = new_array(n * n).reshape(n, n), new_array(m * n)
        A, transposed = entries(formed), entries(room)
        for i in range(m):
            for j in range(n):
                transposed[j * m + i] = M.data[i * n + j]
        product(n, m, n, transposed, M.data, A)
        rescale(n * n, gram.factor, A, A)
        matrix = from_dense(formed)
    else:
        return None
    if matrix is not None:
        matrix.lowest, matrix.highest = (max(matrix.lowest, gram.lowest),
                                         min(matrix.highest, gram.highest))
    return matrix


def summed_form(Matrix A not None, tuple squares, Form rest, double least):
    """The Form of the squares plus any rest, whose matrices add up to A."""
    cdef Form form = Form(A, None if rest is None else rest.b, 0 if rest is None else rest.c, least,
                          squares, rest)
    cdef Gram gram
    for gram in squares:
        if gram.y is not None:
            value, slope = gram.at(None)
            add_multiple(A.n, 1, vector_entries(slope, A.n), entries(form.b))
            form.c += <double>value
    return form


def has_finite_vectors(Form form not None):
    return largest(entries(form.b), form.A.n) < HUGE_ENTRY and fabs(form.c) < HUGE_ENTRY


def plain_copy(M):
    """A copy of a small, finite float64 matrix, and its largest entry; None for anything else."""
    if not (is_plain(M, 2) and 0 < cnp.PyArray_SIZE(M) <= SMALL_COPY):
        return None
    copy = cnp.PyArray_NewCopy(M, cnp.NPY_CORDER)
    cdef double size = largest(entries(copy), cnp.PyArray_SIZE(copy))
    return (copy, size) if size < HUGE_ENTRY else None


def is_plain_vector(v, Py_ssize_t n):
    """Whether it is a float64 vector with nothing wrong, of length n unless that is negative."""
    cdef Py_ssize_t size = cnp.PyArray_SIZE(v) if is_plain(v, 1) else 0
    return size > 0 and (n < 0 or size == n) and largest(entries(v), size) < HUGE_ENTRY


def largest_entry(array):
    """max |a_i| over a contiguous float64 array, or NaN."""
    return largest(entries(array), cnp.PyArray_SIZE(array))


cdef enum Symmetry:
    REFUSED  # the structure is broken or unsorted, or the nonzeros do not mirror one another
    SYMMETRIC  # and the discs are filled in
    AVERAGED  # some entries were replaced by their mean with their mirror image


cdef Symmetry scan_csr(const index_t* indptr, const index_t* indices, index_t* mirror,
                       Explicit matrix) noexcept nogil:
    """Check the structure, symmetrise the entries and fill in the discs, in one pass.

    Rows are met in order, so the mirror image of (row, column) is the first entry of the upper
    part of row `column` that has not been matched yet: mirror[column].
    """
    cdef double* data = <double*>matrix.layout.data
    cdef Py_ssize_t n = matrix.n, stored = indptr[n], unmatched = 0
    cdef Py_ssize_t row, k = 0, end, column, previous, twin
    cdef double centre, radius
    cdef Symmetry finding = SYMMETRIC
    if indptr[0] != 0:
        return REFUSED
    for row in range(n):
        end, previous, centre, radius = indptr[row + 1], -1, 0, 0
        if end < k or end > stored:
            return REFUSED
        while k < end and indices[k] < row:
            column = indices[k]
            if column <= previous:
                return REFUSED
            twin = mirror[column]
            if twin >= indptr[column + 1] or indices[twin] != row:
                return REFUSED
            if data[twin] != data[k]:
                if data[twin] == 0 or data[k] == 0:
                    return REFUSED
                data[twin] = data[k] = data[twin] / 2 + data[k] / 2
                finding = AVERAGED
            mirror[column] = twin + 1
            radius += fabs(data[k])
            previous = column
            unmatched -= 1
            k += 1
        if k < end and indices[k] == row:
            centre = data[k]
            k += 1
        mirror[row] = k
        unmatched += end - k  # an entry that gets matched is thereby in range and in order
        while k < end:
            radius += fabs(data[k])
            k += 1
        (<double*>matrix.diagonal)[row], (<double*>matrix.radius)[row] = centre, radius
    return finding if unmatched == 0 else REFUSED


cdef inline bint is_index_array(object array) noexcept:
    return (type(array) is cnp.ndarray and cnp.PyArray_NDIM(array) == 1
            and cnp.PyArray_ISSIGNED(array) and cnp.PyArray_ISCARRAY_RO(array)
            and cnp.PyArray_ITEMSIZE(array) >= 4)


cdef object copied_indices(source, Py_ssize_t count, bint wide):
    """None if an index does not fit."""
    cdef cnp.npy_intp size = count
    copy = cnp.PyArray_EMPTY(1, &size, cnp.NPY_INT64 if wide else cnp.NPY_INT32, 0)
    cdef void* target = cnp.PyArray_DATA(copy)
    cdef const void* origin = cnp.PyArray_DATA(source)
    cdef int64_t index, bits = 0
    cdef Py_ssize_t k
    if cnp.PyArray_ITEMSIZE(source) == cnp.PyArray_ITEMSIZE(copy):
        memcpy(target, origin, count * cnp.PyArray_ITEMSIZE(copy))
    elif wide:
        copy[:] = source[:count]
    else:
        for k in range(count):
            index = (<const int64_t*>origin)[k]
            (<int32_t*>target)[k] = <int32_t>index
            bits |= index
    return copy if 0 <= bits <= INT32_MAX else None


def from_csr(Py_ssize_t n, data, indices, indptr, bint wide=False):
    """From finite CSR arrays with a symmetric pattern, sorted rows and no duplicates.

    Indices are stored in 32 bits where they fit, unless `wide`.
    """
    if not (is_plain(data, 1) and is_index_array(indices) and is_index_array(indptr)
            and n > 0 and len(indptr) == n + 1):
        return None
    wide = wide or max(n, len(data)) >= INT32_MAX
    indptr = copied_indices(indptr, n + 1, wide)
    cdef Py_ssize_t stored = -1 if indptr is None else indptr[n]
    if not 0 <= stored <= min(len(data), len(indices)):
        return None
    indices = copied_indices(indices, stored, wide)
    if indices is None:
        return None
    cdef Explicit matrix = Explicit()
    matrix.hold(n, new_array(stored), indices, indptr)
    cdef const double* source = entries(data)
    cdef bint symmetric = False
    if n > CACHED_ROWS or stored > SHORT_ROW * n:
        with nogil:
            symmetric = copy_if_symmetric(source, &matrix.layout, <double*>matrix.diagonal,
                                          <double*>matrix.radius)
    if symmetric:
        return finished(matrix)
    memcpy(<double*>matrix.layout.data, source, stored * sizeof(double))
    scratch = new_array(n)
    cdef void* mirror = entries(scratch)
    cdef Symmetry finding
    with nogil:
        if matrix.layout.kind == CSR32:
            finding = scan_csr(<const int32_t*>matrix.layout.indptr,
                               <const int32_t*>matrix.layout.indices, <int32_t*>mirror, matrix)
        else:
            finding = scan_csr(<const int64_t*>matrix.layout.indptr,
                               <const int64_t*>matrix.layout.indices, <int64_t*>mirror, matrix)
    if finding == AVERAGED:
        matrix.measure()
    return None if finding == REFUSED else finished(matrix)
