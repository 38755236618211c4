"""Inverts the Jacobian of the optimality conditions, for each solved problem of a stack.

With A = A0 + gamma A1 and g = A1 x + b1, it is K = [A g; g' 0] where a bound is active. A is
positive semidefinite at a minimiser, so K has an inverse exactly when g is not 0 and A is definite
on the plane g'd = 0. That is the null-space method: for a basis Z of the plane, the
leading block of the inverse is Z (Z'AZ)^-1 Z'.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, isfinite, sqrt

import numpy as np

from gtrs_ext._core.threads cimport share, thread_count
from gtrs_ext._linalg.small cimport SMALL_ORDER, cholesky, copy, dot, fill, invert_factor, product

cnp.import_array()

# The largest condition number of Z'AZ, with the diagonal of |A0| + |gamma| |A1| scaled to 1. The
# error in gamma may leave a singular matrix with eigenvalues of many eps; this avoids those.
cdef double LARGEST_CONDITION = 1e12
cdef double GRADIENT_ROUNDING = 64 * DBL_EPSILON  # an entry of g under this times its terms is 0
# Work, in units of (n + 1)^3: under the first a second thread gains nothing, and the second takes
# some milliseconds.
cdef Py_ssize_t THREADED_WORK = 1 << 14, WORK_BETWEEN_SIGNALS = 1 << 22
cdef Py_ssize_t PADDING = 8  # doubles between two threads' workspaces: a cache line


cdef struct KktSystem:  # one problem's, in a thread's workspace
    Py_ssize_t n
    double* A
    double* L  # Z'AZ, then its factor, then that factor's inverse
    double* L_transposed
    double* P  # the leading block of the inverse of K
    double* g
    double* terms  # the diagonal of |A0| + |gamma| |A1|
    double* m


cdef struct KktJob:
    Py_ssize_t n
    Py_ssize_t start
    Py_ssize_t stop
    const char* inputs[3]  # A0, A1 and b1, which may be shared
    Py_ssize_t[3] strides
    const double* x
    const double* gamma
    const unsigned char* is_active
    double largest_entry
    double* workspaces
    double* inverses


cdef inline Py_ssize_t workspace_size(Py_ssize_t n) noexcept nogil:
    return 4 * n * n + 3 * n + PADDING


cdef KktSystem system_in(double* workspace, Py_ssize_t n) noexcept nogil:
    cdef double* vectors = workspace + 4 * n * n
    return KktSystem(n, workspace, workspace + n * n, workspace + 2 * n * n, workspace + 3 * n * n,
                     vectors, vectors + n, vectors + 2 * n)


cdef void load(const KktSystem* K, const KktJob* job, Py_ssize_t member) noexcept nogil:
    cdef Py_ssize_t i, j, n = K.n
    cdef const double* A0 = <const double*>(job.inputs[0] + member * job.strides[0])
    cdef const double* A1 = <const double*>(job.inputs[1] + member * job.strides[1])
    cdef const double* b1 = <const double*>(job.inputs[2] + member * job.strides[2])
    cdef const double* x = job.x + member * n
    cdef double entry, size, gamma = job.gamma[member]
    for i in range(n):
        entry, size = b1[i], fabs(b1[i])
        for j in range(n):
            K.A[i * n + j] = A0[i * n + j] + gamma * A1[i * n + j]
            entry += A1[i * n + j] * x[j]
            size += fabs(A1[i * n + j] * x[j])
        K.g[i] = entry if fabs(entry) > GRADIENT_ROUNDING * size else 0
        K.terms[i] = fabs(A0[i * n + i]) + fabs(gamma * A1[i * n + i])


cdef Py_ssize_t pivot(const KktSystem* K) noexcept nogil:
    """The k with the largest |g_k| / sqrt(terms_k), or -1 if g is 0.

    Eliminating that variable lets no entry of the scaled A grow over fourfold.
    """
    cdef Py_ssize_t i, k = -1
    cdef double root, root_k = 0
    for i in range(K.n):
        root = sqrt(K.terms[i])
        if K.g[i] != 0 and (k < 0 or fabs(K.g[i]) * root_k > fabs(K.g[k]) * root):
            k, root_k = i, root
    return k


cdef bint invert_definite(const KktSystem* K) noexcept nogil:
    """P = the inverse of the matrix held in L. False if that is singular to working precision."""
    cdef Py_ssize_t i, j, n = K.n
    if cholesky(n, K.L) < n:
        return False
    invert_factor(n, K.L)
    for i in range(n):
        for j in range(n):
            K.L_transposed[i * n + j] = K.L[j * n + i]
    product(n, n, n, K.L_transposed, K.L, K.P)
    for i in range(n):
        if not K.P[i * n + i] * K.terms[i] < LARGEST_CONDITION:
            return False
    return True


cdef bint invert_interior(const KktSystem* K, double* last_row) noexcept nogil:
    copy(K.n * K.n, K.A, K.L)
    fill(K.n + 1, 0, last_row)
    return invert_definite(K)


cdef bint invert_active(const KktSystem* K, double* last_row) noexcept nogil:
    """Sets P, and the n + 1 entries of the inverse's last row."""
    cdef Py_ssize_t i, j, n = K.n, k = pivot(K)
    if k < 0:
        return False
    cdef const double* A_k = K.A + k * n
    cdef double* m = K.m
    # On the plane d_k = -m'd, so Z = I - e_k m'. Its column k is 0, which leaves a row and a
    # column of Z'AZ empty. A diagonal entry stands in there while the rest is inverted.
    for i in range(n):
        m[i] = K.g[i] / K.g[k]
    for i in range(n):
        for j in range(n):
            K.L[i * n + j] = K.A[i * n + j] - m[i] * A_k[j] - m[j] * (A_k[i] - m[i] * A_k[k])
    for i in range(n):
        K.L[i * n + k] = K.L[k * n + i] = 0
    K.L[k * n + k] = K.terms[k] if K.terms[k] > 0 else 1
    if not invert_definite(K):
        return False

    # P <- Z P Z', which fills in that row and column.
    m[k] = 0
    for i in range(n):
        if i != k:
            K.P[i * n + k] = K.P[k * n + i] = -dot(n, K.P + i * n, m)
    K.P[k * n + k] = -dot(n, K.P + k * n, m)

    # K (u, t) = (0, 1) has u = (e_k - P A e_k) / g_k, and its row k gives t.
    for i in range(n):
        last_row[i] = ((i == k) - dot(n, K.P + i * n, A_k)) / K.g[k]
    last_row[n] = -dot(n, A_k, last_row) / K.g[k]
    return True


cdef bint invert_member(const KktSystem* K, const KktJob* job, Py_ssize_t member,
                        double* inverse) noexcept nogil:
    cdef Py_ssize_t i, j, n = K.n
    cdef double* last_row = inverse + n * (n + 1)
    cdef bint fits = True
    if not isfinite(job.gamma[member]):
        return False
    load(K, job, member)
    if not (invert_active(K, last_row) if job.is_active[member] else invert_interior(K, last_row)):
        return False
    for i in range(n):
        for j in range(n):
            inverse[i * (n + 1) + j] = K.P[i * n + j]
        inverse[i * (n + 1) + n] = last_row[i]
    for i in range((n + 1) * (n + 1)):
        fits &= fabs(inverse[i]) <= job.largest_entry
    return fits


cdef void invert_part(void* shared, int part, int parts) noexcept nogil:
    cdef const KktJob* job = <KktJob*>shared
    cdef Py_ssize_t member, count = job.stop - job.start, entries = (job.n + 1) * (job.n + 1)
    cdef KktSystem K = system_in(job.workspaces + part * workspace_size(job.n), job.n)
    for member in range(job.start + count * part // parts, job.start + count * (part + 1) // parts):
        if not invert_member(&K, job, member, job.inverses + member * entries):
            fill(entries, 0, job.inverses + member * entries)


def kkt_inverses(cnp.ndarray A0, cnp.ndarray A1, cnp.ndarray b1, x, gamma, is_active,
                 double largest_entry):
    """The inverses of K, as (count, n + 1, n + 1); [A^-1 0; 0 0] where no bound is active.

    All of an inverse is 0 where its matrix is singular, gamma is not finite, or an entry would
    exceed `largest_entry`. The inputs have one leading axis. A0, A1 and b1 hold doubles, which
    are contiguous for each problem, and the matrices are symmetric.
    """
    x, gamma = np.ascontiguousarray(x, float), np.ascontiguousarray(gamma, float)
    is_active = np.ascontiguousarray(is_active, bool)
    cdef Py_ssize_t count = x.shape[0], n = x.shape[1], work = (n + 1) * (n + 1) * (n + 1)
    cdef int k, threads = 1
    if n <= SMALL_ORDER and count * work >= THREADED_WORK:  # LAPACK brings its own threads
        threads = thread_count(0)
    workspaces, inverses = np.empty(threads * workspace_size(n)), np.empty((count, n + 1, n + 1))

    cdef KktJob job
    cdef cnp.ndarray stack
    for k, stack in enumerate((A0, A1, b1)):
        job.inputs[k], job.strides[k] = cnp.PyArray_BYTES(stack), cnp.PyArray_STRIDE(stack, 0)
    job.n, job.stop, job.largest_entry = n, 0, largest_entry
    job.x, job.gamma = <double*>cnp.PyArray_DATA(x), <double*>cnp.PyArray_DATA(gamma)
    job.is_active = <unsigned char*>cnp.PyArray_DATA(is_active)
    job.workspaces = <double*>cnp.PyArray_DATA(workspaces)
    job.inverses = <double*>cnp.PyArray_DATA(inverses)
    while job.stop < count:
        job.start = job.stop
        job.stop = min(job.start + threads * max(WORK_BETWEEN_SIGNALS // work, 1), count)
        with nogil:
            share(invert_part, &job, threads)
        PyErr_CheckSignals()
    return inverses


def symmetric_parts(A):
    """(A + A') / 2 for each matrix of a stack, as contiguous doubles. It copies only if it must."""
    A = np.require(A, float, "CA")
    cdef Py_ssize_t i, j, member, n = A.shape[A.ndim - 1], count = A.size // (n * n)
    cdef const double* given = <double*>cnp.PyArray_DATA(A)
    cdef double* part
    cdef bint is_symmetric = True
    for member in range(count):
        for i in range(n):
            for j in range(i):
                is_symmetric &= given[(member * n + i) * n + j] == given[(member * n + j) * n + i]
    if is_symmetric:
        return A
    parts = A.copy()
    for member in range(count):
        part = <double*>cnp.PyArray_DATA(parts) + member * n * n
        for i in range(n):
            for j in range(i):
                part[i * n + j] = part[j * n + i] = part[i * n + j] / 2 + part[j * n + i] / 2
    return parts
