"""Orders the variables so that A0 and A1 together are a band with a border of dense rows.

The band is ordered breadth first, after Cuthill and McKee. The search gives up as soon as the band
is too wide to factorise, so a scattered pattern costs a fraction of a product, and no memory.
"""

import numpy as np

cimport cython
cimport numpy as cnp

from gtrs_ext._linalg.products cimport DENSE, DIAGONAL, column_of, row_start

cnp.import_array()

cdef enum:
    UNSEEN = -1
    BORDER = -2
    DENSE_ROW = 8  # a row goes to the border if it is this many times the mean length
    SHORT_ROW = 32  # but never if it is shorter than this
    POLL_ROWS = 65536


cdef struct Graph:  # the union of two patterns
    const Layout* A0
    const Layout* A1
    void* control


cdef inline Py_ssize_t row_length(const Layout* A, Py_ssize_t row) noexcept nogil:
    return row_start(A, row + 1) - row_start(A, row)


cdef Py_ssize_t natural_width(const Graph* graph, Py_ssize_t* place,
                              Py_ssize_t widest) noexcept nogil:
    """Number the variables outside the border as they come. Stops on passing `widest`."""
    cdef const Layout* A
    cdef Py_ssize_t row, k, column, count = 0, width = 0
    cdef int i
    for row in range(graph.A0.rows):
        if place[row] == BORDER:
            continue
        place[row] = count
        for i in range(2):
            A = graph.A1 if i else graph.A0
            for k in range(row_start(A, row), row_start(A, row + 1)):
                column = column_of(A, row, k)
                if column >= row or place[column] != BORDER:  # rows are sorted
                    width = max(width, count - place[min(column, row)])
                    break
        if width > widest:
            break
        count += 1
    return width


cdef Py_ssize_t search(const Graph* graph, Py_ssize_t* place, Py_ssize_t* queue, Py_ssize_t first,
                       Py_ssize_t* end, Py_ssize_t widest) except -1 nogil:
    """Number the component of queue[first] from `first` to `end`. Returns its width."""
    cdef const Layout* A
    cdef Py_ssize_t head = first, tail = first + 1, width = 0, row, k, column
    cdef int i
    place[queue[first]] = first
    while head < tail and width <= widest:
        row = queue[head]
        for i in range(2):
            A = graph.A1 if i else graph.A0
            for k in range(row_start(A, row), row_start(A, row + 1) if A.kind != DIAGONAL else 0):
                column = column_of(A, row, k)
                if place[column] == UNSEEN:
                    place[column], queue[tail] = tail, column
                    tail += 1
        width = max(width, tail - 1 - head)
        head += 1
        if head % POLL_ROWS == 0:
            (<Control>graph.control).poll()
    end[0] = tail
    return width


cdef Py_ssize_t searched_width(const Graph* graph, Py_ssize_t* place, Py_ssize_t* queue,
                               Py_ssize_t widest) except -1 nogil:
    """Search each component twice: the first search ends at a good start for the second."""
    cdef Py_ssize_t row, k, first = 0, end, width = 0
    for row in range(graph.A0.rows):
        if place[row] != BORDER:
            place[row] = UNSEEN
    for row in range(graph.A0.rows):
        if place[row] != UNSEEN:
            continue
        queue[first] = row
        if search(graph, place, queue, first, &end, 2 * widest) > 2 * widest:
            return widest + 1
        for k in range(first, end):
            place[queue[k]] = UNSEEN
        queue[first] = queue[end - 1]
        width = max(width, search(graph, place, queue, first, &end, widest))
        if width > widest:
            break
        first = end
    return width


@cython.final
cdef class Ordering:
    def __cinit__(self, Py_ssize_t n):
        self.array = np.empty(n, np.intp)
        self.place = <Py_ssize_t*>cnp.PyArray_DATA(self.array)


cdef Ordering bordered_band(const Layout* A0, const Layout* A1, Py_ssize_t widest, Control control):
    """An ordering with a band no wider than `widest`; failing that, one that is all border."""
    cdef Graph graph = Graph(A0, A1, <void*>control)
    cdef Py_ssize_t n = A0.rows, row, width = widest + 1, other, count
    cdef Py_ssize_t mean = (row_start(A0, n) + row_start(A1, n)) // n + 1
    cdef Ordering ordering = Ordering(n), searched, queue
    if A0.kind != DENSE and A1.kind != DENSE:
        for row in range(n):
            if row_length(A0, row) + row_length(A1, row) > max(DENSE_ROW * mean, SHORT_ROW):
                ordering.place[row] = BORDER
            else:
                ordering.place[row] = UNSEEN
                ordering.banded += 1
        width = natural_width(&graph, ordering.place, widest)
        ordering.natural = ordering.banded == n
        if width > mean:  # a band that is mostly zeros
            searched, queue = Ordering(n), Ordering(n)
            searched.array[:], searched.banded = ordering.array, ordering.banded
            with nogil:
                other = searched_width(&graph, searched.place, queue.place, min(width, widest))
            if other < width:
                ordering, width = searched, other
    if width > widest:
        ordering.array[:] = BORDER
        ordering.banded, ordering.natural, width = 0, True, 0
    ordering.width, count = width, ordering.banded
    for row in range(n):
        if ordering.place[row] == BORDER:
            ordering.place[row] = count
            count += 1
    return ordering
