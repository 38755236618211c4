# The Cython interface of gtrs; docs/cython.md describes it.
#
# It is a binary interface: structs, values and signatures here never change, and are only added to.
# Every function may be called with or without the GIL, and from several threads at once.

from libc.stdint cimport int32_t, int64_t, uint64_t


cdef enum:  # status codes; 0 to 7 are the members of gtrs.Status, in order
    GTRS_OK = 0
    GTRS_OPTIMAL = 0
    GTRS_INFEASIBLE = 1
    GTRS_UNBOUNDED = 2
    GTRS_ITERATION_LIMIT = 3
    GTRS_TIME_LIMIT = 4
    GTRS_STOPPED = 5
    GTRS_STALLED = 6
    GTRS_INVALID = 7  # an argument is wrong
    GTRS_REFUTED = 8  # from gtrs_certify: an eigenvalue lies under mu
    GTRS_NO_MEMORY = 9
    GTRS_PRODUCT_FAILED = 10  # a gtrs_product returned nonzero, or a result that is not finite
    GTRS_EXCEPTION = 11  # such as Ctrl-C; it is raised when the main thread is back in Python


# out = A v. Returns 0 on success.
ctypedef int (*gtrs_product)(void* context, const double* v, double* out) noexcept nogil

cdef struct gtrs_matrix:  # n by n; made by the three functions below, and owns nothing
    Py_ssize_t n
    int index_bits  # 32 or 64 for CSR arrays, 0 for a product function
    const double* data
    const void* indices
    const void* indptr
    gtrs_product product
    void* context

cdef struct gtrs_options:  # as in gtrs.solve; a NULL pointer stands for the defaults
    double rtol
    double atol
    double failure_probability
    double time_limit  # in seconds, or infinite
    Py_ssize_t maxiter  # 0 for the default
    uint64_t seed
    int workers  # 0 for as many as the limits on threads allow

cdef struct gtrs_result:  # as in gtrs.Result
    double fun
    double lower_bound
    double multiplier
    Py_ssize_t nit
    Py_ssize_t nmatvec
    bint has_x
    bint has_direction
    char message[256]

cdef struct gtrs_ritz:
    double value
    double residual  # some eigenvalue lies this close to `value`
    Py_ssize_t nmatvec
    char message[256]

cdef struct gtrs_workspace  # opaque


cdef gtrs_matrix gtrs_csr32(Py_ssize_t n, const double* data, const int32_t* indices,
                            const int32_t* indptr) noexcept nogil
cdef gtrs_matrix gtrs_csr64(Py_ssize_t n, const double* data, const int64_t* indices,
                            const int64_t* indptr) noexcept nogil
cdef gtrs_matrix gtrs_operator(Py_ssize_t n, gtrs_product product, void* context) noexcept nogil
cdef gtrs_options gtrs_default_options() noexcept nogil


# These never take the GIL.

# A workspace serves one thread at a time, for every n up to `capacity`. NULL if memory runs out.
cdef gtrs_workspace* gtrs_new_workspace(Py_ssize_t capacity) noexcept nogil
cdef void gtrs_free_workspace(gtrs_workspace* workspace) noexcept nogil

# min q0(x) subject to lb <= q1(x) <= ub, where q(x) = x'Ax + 2b'x + c and A has n * n entries.
# `direction` may be NULL, and so may b0 and b1, for zeros. Only rtol and atol apply.
cdef int gtrs_solve_dense(gtrs_workspace* workspace, Py_ssize_t n,
                          const double* A0, const double* b0, double c0,
                          const double* A1, const double* b1, double c1, double lb, double ub,
                          const gtrs_options* options, double* x, double* direction,
                          gtrs_result* result) noexcept nogil

# A v; (A0 + gamma A1) v; A0 v and A1 v. For CSR arrays, whose indices are taken on trust.
cdef int gtrs_multiply(const gtrs_matrix* A, const double* v, double* out,
                       int workers) noexcept nogil
cdef int gtrs_multiply_sum(const gtrs_matrix* A0, double gamma, const gtrs_matrix* A1,
                           const double* v, double* out, int workers) noexcept nogil
cdef int gtrs_multiply_pair(const gtrs_matrix* A0, const gtrs_matrix* A1, const double* v,
                            double* out0, double* out1, int workers) noexcept nogil

# x = y - (g0 + gamma g1) / L, for the gamma in [gamma_minus, gamma_plus] that maximises
# gamma q1 - |g0 + gamma g1|^2 / L. Here g_i = A_i y + b_i, and q1 is q1(y).
cdef int gtrs_gradient_mapping(Py_ssize_t n, const double* y, const double* g0, const double* g1,
                               double q1, double L, double gamma_minus, double gamma_plus,
                               double* x, double* gamma) noexcept nogil


# These take the GIL to set up, and briefly every 50 ms to answer signals. They check and copy CSR
# arrays, which need a symmetric pattern of nonzeros. Duplicates are added up.

# The lowest or highest Ritz pair of A0 + gamma A1. A1 and `vector` may be NULL.
cdef int gtrs_lanczos(const gtrs_matrix* A0, double gamma, const gtrs_matrix* A1, bint highest,
                      const gtrs_options* options, double* vector, gtrs_ritz* ritz) noexcept nogil

# GTRS_OK proves that A0 + gamma A1 has no eigenvalue under mu, but for the failure probability.
cdef int gtrs_certify(const gtrs_matrix* A0, double gamma, const gtrs_matrix* A1, double mu,
                      const gtrs_options* options, gtrs_ritz* ritz) noexcept nogil

# The problem of gtrs_solve_dense, at any size. x0, `preconditioner` and `direction` may be NULL,
# and so may b0 and b1.
cdef int gtrs_solve(const gtrs_matrix* A0, const double* b0, double c0,
                    const gtrs_matrix* A1, const double* b1, double c1, double lb, double ub,
                    const double* x0, const gtrs_matrix* preconditioner,
                    const gtrs_options* options, double* x, double* direction,
                    gtrs_result* result) noexcept nogil
