"""The size of a Cholesky factor, without computing it."""

import numpy as np


def column_counts(indices, indptr, order):
    """The entries in each column of L, for a symmetric CSR pattern that is eliminated in `order`.

    Row i of L is the set of ancestors, up to i, of its entries' columns in the elimination tree
    (Liu, SIAM J. Matrix Anal. Appl. 11, 1990). Walking them costs one step for each entry of L.
    """
    cdef const Py_ssize_t[::1] columns = np.asarray(indices, np.intp)
    cdef const Py_ssize_t[::1] starts = np.asarray(indptr, np.intp)
    cdef const Py_ssize_t[::1] rows = np.asarray(order, np.intp)
    cdef const Py_ssize_t[::1] place = np.argsort(order)
    cdef Py_ssize_t n = len(order), i, j, k
    counts = np.ones(n, np.intp)
    cdef Py_ssize_t[::1] count = counts, parent = np.full(n, -1, np.intp)
    cdef Py_ssize_t[::1] visited = np.full(n, -1, np.intp)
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
