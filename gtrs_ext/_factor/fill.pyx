"""The size of a Cholesky factor, without computing it."""

import numpy as np

from gtrs_ext._linalg.vectors cimport index_entries


def column_counts(indices, indptr, order):
    """The entries in each column of L, for a symmetric CSR pattern that is eliminated in `order`.

    Row i of L is the set of ancestors, up to i, of its entries' columns in the elimination tree
    (Liu, SIAM J. Matrix Anal. Appl. 11, 1990). Walking them costs one step for each entry of L.
    """
    cdef Py_ssize_t n = len(order), i, j, k
    indices, indptr, order = [np.ascontiguousarray(a, np.intp) for a in (indices, indptr, order)]
    places, counts, work = np.argsort(order), np.ones(n, np.intp), np.full(2 * n, -1, np.intp)
    cdef const Py_ssize_t* columns = index_entries(indices, len(indices))
    cdef const Py_ssize_t* starts = index_entries(indptr, n + 1)
    cdef const Py_ssize_t* rows = index_entries(order, n)
    cdef const Py_ssize_t* place = index_entries(places, n)
    cdef Py_ssize_t* count = index_entries(counts, n)
    cdef Py_ssize_t* parent = index_entries(work, 2 * n)
    cdef Py_ssize_t* visited = parent + n
    with nogil:
        for i in range(n):
            for k in range(starts[rows[i]], starts[rows[i] + 1]):
                j = place[columns[k]]
                while j < i and visited[j] != i:
                    visited[j] = i
                    count[j] += 1
                    if parent[j] < 0:
                        parent[j] = i
                    j = parent[j]
    return counts
