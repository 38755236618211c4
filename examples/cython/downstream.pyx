# cython: language_level=3, show_performance_hints=False
"""Calls every function of gtrs_ext.api without the GIL. Each wrapper returns the status first."""

import numpy as np

from cython.parallel cimport parallel, prange
from libc.stdint cimport int32_t, int64_t

from gtrs_ext.api cimport (
    GTRS_EXCEPTION, GTRS_INFEASIBLE, GTRS_INVALID, GTRS_ITERATION_LIMIT, GTRS_NO_MEMORY, GTRS_OK,
    GTRS_PRODUCT_FAILED, GTRS_REFUTED, GTRS_STALLED, GTRS_STOPPED, GTRS_TIME_LIMIT, GTRS_UNBOUNDED,
    gtrs_certify, gtrs_csr32, gtrs_csr64, gtrs_default_options, gtrs_free_workspace,
    gtrs_gradient_mapping, gtrs_lanczos, gtrs_matrix, gtrs_multiply, gtrs_multiply_pair,
    gtrs_multiply_sum, gtrs_new_workspace, gtrs_operator, gtrs_options, gtrs_result, gtrs_ritz,
    gtrs_solve, gtrs_solve_dense, gtrs_workspace,
)

STATUS = {
    GTRS_OK: "ok", GTRS_INFEASIBLE: "infeasible", GTRS_UNBOUNDED: "unbounded",
    GTRS_ITERATION_LIMIT: "iteration_limit", GTRS_TIME_LIMIT: "time_limit",
    GTRS_STOPPED: "stopped", GTRS_STALLED: "stalled", GTRS_INVALID: "invalid",
    GTRS_REFUTED: "refuted", GTRS_NO_MEMORY: "no_memory",
    GTRS_PRODUCT_FAILED: "product_failed", GTRS_EXCEPTION: "exception",
}


cdef gtrs_options options_of(dict changes):
    cdef dict fields = gtrs_default_options()
    return fields | changes


cdef int solve_one(gtrs_workspace* workspace, Py_ssize_t n, const double* A0, const double* b0,
                   const double* A1, double lb, double ub, double* x, double* fun) noexcept nogil:
    cdef gtrs_result result  # declared here, so that each thread has its own
    cdef int status = gtrs_solve_dense(workspace, n, A0, b0, 0, A1, NULL, 0, lb, ub, NULL, x, NULL,
                                       &result)
    fun[0] = result.fun
    return status


cdef void solve_all(Py_ssize_t count, Py_ssize_t n, const double* A0, const double* b0,
                    const double* A1, double lb, double ub, double* x, double* fun,
                    int* statuses) noexcept nogil:
    cdef gtrs_workspace* workspace
    cdef Py_ssize_t i
    with parallel():
        workspace = gtrs_new_workspace(n)  # assigned in the block, so each thread has its own
        for i in prange(count):  # with a NULL workspace, the solves return GTRS_INVALID
            statuses[i] = solve_one(workspace, n, A0 + i * n * n, b0 + i * n, A1, lb, ub,
                                    x + i * n, fun + i)
        gtrs_free_workspace(workspace)


def solve_many(const double[:, :, ::1] A0, const double[:, ::1] b0, const double[:, ::1] A1,
               double lb, double ub):
    """Small dense problems that share the constraint lb <= x'A1x <= ub."""
    cdef Py_ssize_t count = b0.shape[0], n = b0.shape[1]
    if not (A0.shape[0] == count and A0.shape[1] == A0.shape[2] == A1.shape[0] == A1.shape[1] == n):
        raise ValueError("the shapes do not agree")
    cdef int[::1] codes = np.empty(count, np.intc)
    cdef double[:, ::1] x = np.empty((count, n))
    cdef double[::1] fun = np.empty(count)
    with nogil:
        solve_all(count, n, &A0[0, 0, 0], &b0[0, 0], &A1[0, 0], lb, ub, &x[0, 0], &fun[0],
                  &codes[0])
    return [STATUS[code] for code in codes], np.asarray(x), np.asarray(fun)


def solve_dense(const double[:, ::1] A0, const double[::1] b0, double c0, const double[:, ::1] A1,
                double lb, double ub):
    """One dense problem, with its whole result. b0 may be None."""
    cdef Py_ssize_t n = A0.shape[0]
    if not (A0.shape[1] == A1.shape[0] == A1.shape[1] == n and (b0 is None or len(b0) == n)):
        raise ValueError("the shapes do not agree")
    cdef const double* linear = NULL
    if b0 is not None:
        linear = &b0[0]
    cdef double[::1] x = np.empty(n)
    cdef gtrs_result result
    cdef gtrs_workspace* workspace = gtrs_new_workspace(n)
    cdef int code = gtrs_solve_dense(workspace, n, &A0[0, 0], linear, c0, &A1[0, 0], NULL, 0, lb,
                                     ub, NULL, &x[0], NULL, &result)
    gtrs_free_workspace(workspace)
    return STATUS[code], np.asarray(x), result


cdef class Matrix:
    """A gtrs_matrix owns nothing, so its subclasses keep alive what it points to."""

    cdef gtrs_matrix view

    cdef const double* entries(self, const double[::1] v) except? NULL:
        if v is None:
            return NULL
        if v.shape[0] != self.view.n:
            raise ValueError(f"a vector must have length {self.view.n}, not {v.shape[0]}")
        return &v[0]


cdef class Csr(Matrix):
    cdef const double[::1] data
    cdef const int32_t[::1] indices32, indptr32
    cdef const int64_t[::1] indices64, indptr64

    def __init__(self, A):
        """From a square SciPy CSR array of doubles."""
        self.data = A.data
        if A.indices.dtype == np.int32:
            self.indices32, self.indptr32 = A.indices, A.indptr
            self.view = gtrs_csr32(A.shape[0], &self.data[0], &self.indices32[0],
                                   &self.indptr32[0])
        else:
            self.indices64, self.indptr64 = A.indices, A.indptr
            self.view = gtrs_csr64(A.shape[0], &self.data[0], &self.indices64[0],
                                   &self.indptr64[0])


cdef struct Band:
    Py_ssize_t n
    double centre
    double side
    Py_ssize_t allowance  # products that are left


cdef int band_product(void* context, const double* v, double* out) noexcept nogil:
    cdef Band* band = <Band*>context
    cdef Py_ssize_t i
    if band.allowance == 0:
        return 1  # ends the caller with GTRS_PRODUCT_FAILED
    band.allowance -= 1
    for i in range(band.n):
        out[i] = band.centre * v[i] + band.side * (
            (v[i - 1] if i > 0 else 0) + (v[i + 1] if i + 1 < band.n else 0))
    return 0


cdef class Tridiagonal(Matrix):
    """A matrix that exists only as a C function, which fails after `allowance` products."""

    cdef Band band

    def __init__(self, Py_ssize_t n, double centre, double side, Py_ssize_t allowance=-1):
        self.band = Band(n, centre, side, allowance)
        self.view = gtrs_operator(n, band_product, &self.band)


def products(Matrix A0 not None, double gamma, Matrix A1 not None, const double[::1] v):
    """The rows are A0 v; (A0 + gamma A1) v; and A0 v and A1 v from one pass."""
    cdef const double* source = A0.entries(v)
    cdef double[:, ::1] out = np.empty((4, A0.view.n))
    cdef int code
    with nogil:
        code = (gtrs_multiply(&A0.view, source, &out[0, 0], 0)
                or gtrs_multiply_sum(&A0.view, gamma, &A1.view, source, &out[1, 0], 0)
                or gtrs_multiply_pair(&A0.view, &A1.view, source, &out[2, 0], &out[3, 0], 0))
    return STATUS[code], np.asarray(out)


def gradient_mapping(const double[::1] y, const double[::1] g0, const double[::1] g1, double q1,
                     double L, double gamma_minus, double gamma_plus):
    if not y.shape[0] == g0.shape[0] == g1.shape[0]:
        raise ValueError("y, g0 and g1 must have one length")
    cdef double[::1] x = np.empty(y.shape[0])
    cdef double gamma = 0
    cdef int code
    with nogil:
        code = gtrs_gradient_mapping(y.shape[0], &y[0], &g0[0], &g1[0], q1, L, gamma_minus,
                                     gamma_plus, &x[0], &gamma)
    return STATUS[code], np.asarray(x), gamma


def eigenpair(Matrix A0 not None, double gamma=0, Matrix A1=None, bint highest=False, **changes):
    cdef gtrs_options options = options_of(changes)
    cdef const gtrs_matrix* second = NULL if A1 is None else &A1.view
    cdef double[::1] vector = np.empty(A0.view.n)
    cdef gtrs_ritz ritz
    cdef int code
    with nogil:
        code = gtrs_lanczos(&A0.view, gamma, second, highest, &options, &vector[0], &ritz)
    return STATUS[code], np.asarray(vector), ritz


def certify(Matrix A0 not None, double mu, double gamma=0, Matrix A1=None, **changes):
    cdef gtrs_options options = options_of(changes)
    cdef const gtrs_matrix* second = NULL if A1 is None else &A1.view
    cdef gtrs_ritz ritz
    cdef int code
    with nogil:
        code = gtrs_certify(&A0.view, gamma, second, mu, &options, &ritz)
    return STATUS[code], ritz


def solve(Matrix A0 not None, const double[::1] b0, Matrix A1 not None, const double[::1] b1,
          double lb, double ub, const double[::1] x0=None, Matrix preconditioner=None, **changes):
    """The rows of the array are x and the direction, where the result says that it has them."""
    cdef gtrs_options options = options_of(changes)
    cdef const double* linear0 = A0.entries(b0)
    cdef const double* linear1 = A0.entries(b1)
    cdef const double* start = A0.entries(x0)
    cdef const gtrs_matrix* P = NULL if preconditioner is None else &preconditioner.view
    cdef double[:, ::1] out = np.empty((2, A0.view.n))
    cdef gtrs_result result
    cdef int code
    with nogil:
        code = gtrs_solve(&A0.view, linear0, 0, &A1.view, linear1, 0, lb, ub, start, P,
                          &options, &out[0, 0], &out[1, 0], &result)
    return STATUS[code], np.asarray(out), result
