"""The functions of api.pxd: each checks its arguments, calls a kernel and returns a status code."""

cimport numpy as cnp
from cpython.exc cimport PyErr_SetObject
from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.math cimport INFINITY, NAN, isfinite
from libc.stdio cimport snprintf
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, strlen

from gtrs_ext._core.control cimport Control
from gtrs_ext._core.options cimport (
    MESSAGE_BYTES, Options, check_bounds, check_options, default_options,
)
from gtrs_ext._core.tolerances cimport Tolerance
from gtrs_ext._dense.engine cimport (
    Coefficients, DenseAnswer, DenseOptions, DenseProblem, free_workspace, judge_answer,
    new_workspace, solve_dense,
)
from gtrs_ext._dense.input cimport symmetrise
from gtrs_ext._gate.gate cimport Gate
from gtrs_ext._gate.messages cimport write_message
from gtrs_ext._gate.rule cimport Verdict
from gtrs_ext._linalg.symmetry cimport BOTH_OR_NEITHER, UPPER_ALONE, Triangles
from gtrs_ext._krylov.eigenpair cimport Eigenpair
from gtrs_ext._krylov.lanczos cimport EXPOSED, PROVED
from gtrs_ext._minimax.gradient_mapping cimport gradient_mapping
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.matrix cimport Matrix, diagonal_matrix
from gtrs_ext._matrix.operators cimport c_operator
from gtrs_ext._matrix.pencil cimport Pencil
from gtrs_ext._linalg.products cimport (
    CSR32, CSR64, Layout, multiply, multiply_pair, multiply_sum, product_work, useful_threads,
)
from gtrs_ext._linalg.vectors cimport array_of, entries, largest

import numpy as np

from gtrs_ext._core.control import Halt
from gtrs_ext._dense.run import AUTO_DENSE_SIZE, HAND_OVER_SIZE, run_dense
from gtrs_ext._matrix.intake import LARGEST_ENTRY, largest_entry
from gtrs_ext._matrix.operators import ProductError
from gtrs_ext._matrix.raw_csr import from_raw_csr
from gtrs_ext._subspace.solver import SubspaceSolver

cnp.import_array()

cdef tuple OWN_PACKAGES = ("gtrs_ext", "numpy", "scipy")  # whose code a call may run


cdef extern from "Python.h":
    int Py_AddPendingCall(int (*function)(void*) except -1, void* argument)


cdef struct Workspace:  # behind a gtrs_workspace
    Py_ssize_t capacity
    void* engine
    double* matrices  # the symmetric parts of A0 and A1, where they have to be formed
    double* zeros  # stands for a b that is NULL


cdef gtrs_matrix gtrs_csr32(Py_ssize_t n, const double* data, const int32_t* indices,
                            const int32_t* indptr) noexcept nogil:
    return gtrs_matrix(n, 32, data, indices, indptr, NULL, NULL)


cdef gtrs_matrix gtrs_csr64(Py_ssize_t n, const double* data, const int64_t* indices,
                            const int64_t* indptr) noexcept nogil:
    return gtrs_matrix(n, 64, data, indices, indptr, NULL, NULL)


cdef gtrs_matrix gtrs_operator(Py_ssize_t n, gtrs_product product, void* context) noexcept nogil:
    return gtrs_matrix(n, 0, NULL, NULL, NULL, product, context)


cdef gtrs_options gtrs_default_options() noexcept nogil:
    cdef Options usual = default_options()
    return gtrs_options(usual.tolerance.rtol, usual.tolerance.atol, usual.failure_probability,
                        usual.time_limit, usual.maxiter, usual.seed, usual.workers)


cdef Options read_options(const gtrs_options* given) noexcept nogil:
    if given == NULL:
        return default_options()
    return Options(Tolerance(given.rtol, given.atol), given.failure_probability, given.time_limit,
                   given.maxiter, given.seed, given.workers)


cdef int say(char* message, int status, const char* text) noexcept nogil:
    cdef size_t length = min(strlen(text), <size_t>MESSAGE_BYTES - 1)
    memcpy(message, text, length)
    message[length] = 0
    return status


cdef void clear(gtrs_result* result) noexcept nogil:
    result.fun, result.lower_bound, result.multiplier = INFINITY, -INFINITY, NAN
    result.nit = result.nmatvec = 0
    result.has_x = result.has_direction = False


cdef gtrs_workspace* gtrs_new_workspace(Py_ssize_t capacity) noexcept nogil:
    cdef void* engine = new_workspace(capacity, False) if capacity > 0 else NULL
    if engine == NULL:
        return NULL
    cdef Workspace* own = <Workspace*>calloc(
        1, sizeof(Workspace) + sizeof(double) * (2 * capacity + 1) * capacity)
    if own == NULL:
        free_workspace(engine)
    else:
        own[0] = Workspace(capacity, engine, <double*>(own + 1) + capacity, <double*>(own + 1))
    return <gtrs_workspace*>own


cdef void gtrs_free_workspace(gtrs_workspace* workspace) noexcept nogil:
    if workspace:
        free_workspace((<Workspace*>workspace).engine)
        free(workspace)


cdef bint take_quadratic(Workspace* own, Py_ssize_t n, int k, Coefficients* q,
                         char* message) noexcept nogil:
    """Make q_k fit for the dense engine, or else say what is wrong with it."""
    cdef Triangles filled
    if q.b == NULL:
        q.b = own.zeros
    if q.A == NULL:
        snprintf(message, MESSAGE_BYTES, "A%d is NULL", k)
    elif not isfinite(largest(q.A, n * n)):
        snprintf(message, MESSAGE_BYTES, "A%d is not finite", k)
    elif not isfinite(largest(q.b, n)):
        snprintf(message, MESSAGE_BYTES, "b%d is not finite", k)
    elif not isfinite(q.c):
        snprintf(message, MESSAGE_BYTES, "c%d is not finite", k)
    else:
        filled = symmetrise(n, q, own.matrices + k * n * n)
        if filled == BOTH_OR_NEITHER:
            return True
        if filled == UPPER_ALONE:
            snprintf(message, MESSAGE_BYTES, "A%d holds only its upper triangle: fill in both", k)
        else:
            snprintf(message, MESSAGE_BYTES, "A%d holds only its lower triangle: fill in both", k)
    return False


cdef int gtrs_solve_dense(gtrs_workspace* workspace, Py_ssize_t n,
                          const double* A0, const double* b0, double c0,
                          const double* A1, const double* b1, double c1, double lb, double ub,
                          const gtrs_options* options, double* x, double* direction,
                          gtrs_result* result) noexcept nogil:
    cdef Workspace* own = <Workspace*>workspace
    cdef DenseProblem problem = DenseProblem(n, False, Coefficients(A0, b0, c0),
                                             Coefficients(A1, b1, c1), lb, ub)
    cdef Options asked = read_options(options)
    cdef DenseAnswer answer
    if result == NULL:
        return GTRS_INVALID
    clear(result)
    if own == NULL:
        return say(result.message, GTRS_INVALID, "workspace is NULL")
    if x == NULL:
        return say(result.message, GTRS_INVALID, "x is NULL")
    if not 0 < n <= own.capacity:
        return say(result.message, GTRS_INVALID, "n must be from 1 to the workspace's capacity")
    if not (check_options(&asked, result.message) and check_bounds(lb, ub, result.message)):
        return GTRS_INVALID
    if not (take_quadratic(own, n, 0, &problem.q0, result.message)
            and take_quadratic(own, n, 1, &problem.q1, result.message)):
        return GTRS_INVALID
    cdef DenseOptions settings = DenseOptions(asked.tolerance, True, NULL, NULL)
    solve_dense(own.engine, &problem, &settings, x, direction, &answer)
    cdef Verdict verdict = judge_answer(&problem, asked.tolerance, &answer)
    result.fun, result.lower_bound = answer.reading.fun, answer.findings.lower_bound
    result.multiplier = answer.findings.multiplier if answer.has_point else NAN
    result.nit = answer.nit
    result.has_x, result.has_direction = answer.has_point, answer.has_direction
    write_message(verdict, &answer.findings, answer.has_direction, 1, result.message)
    return verdict.status


cdef bint read_csr(const gtrs_matrix* A, Layout* out) noexcept nogil:
    if not (A and A.n > 0 and A.indptr and (A.index_bits == 32 or A.index_bits == 64)):
        return False
    out.kind, out.rows, out.columns = CSR32 if A.index_bits == 32 else CSR64, A.n, A.n
    out.data, out.indices, out.indptr = A.data, A.indices, A.indptr
    out.slices = NULL
    return True


cdef int gtrs_multiply(const gtrs_matrix* A, const double* v, double* out,
                       int workers) noexcept nogil:
    cdef Layout M
    if not (read_csr(A, &M) and v and out and out != v):
        return GTRS_INVALID
    multiply(1, &M, v, out, useful_threads(product_work(&M), workers))
    return GTRS_OK


cdef int gtrs_multiply_sum(const gtrs_matrix* A0, double gamma, const gtrs_matrix* A1,
                           const double* v, double* out, int workers) noexcept nogil:
    cdef Layout M0, M1
    if not (read_csr(A0, &M0) and read_csr(A1, &M1) and A0.n == A1.n and v and out and out != v):
        return GTRS_INVALID
    multiply_sum(1, &M0, gamma, &M1, v, out,
                 useful_threads(product_work(&M0) + product_work(&M1), workers))
    return GTRS_OK


cdef int gtrs_multiply_pair(const gtrs_matrix* A0, const gtrs_matrix* A1, const double* v,
                            double* out0, double* out1, int workers) noexcept nogil:
    cdef Layout M0, M1
    if not (read_csr(A0, &M0) and read_csr(A1, &M1) and A0.n == A1.n and v and out0 and out1
            and out0 != v and out1 != v and out0 != out1):
        return GTRS_INVALID
    multiply_pair(&M0, &M1, v, out0, out1,
                  useful_threads(product_work(&M0) + product_work(&M1), workers))
    return GTRS_OK


cdef int gtrs_gradient_mapping(Py_ssize_t n, const double* y, const double* g0, const double* g1,
                               double q1, double L, double gamma_minus, double gamma_plus,
                               double* x, double* gamma) noexcept nogil:
    if not (n > 0 and y and g0 and g1 and x and gamma and isfinite(q1) and 0 < L < INFINITY
            and -INFINITY < gamma_minus <= gamma_plus < INFINITY):
        return GTRS_INVALID
    gamma[0] = gradient_mapping(n, y, g0, g1, q1, L, gamma_minus, gamma_plus, x)
    return GTRS_OK


cdef int raise_later(void* held) except -1:
    error = <object>held
    Py_DECREF(error)
    PyErr_SetObject(type(error), error)
    return -1


cdef bint is_from_handler(error) except -1:
    """A signal's handler is the only Python code of the caller's that can run inside a call."""
    entry = error.__traceback__
    while entry is not None:
        if entry.tb_frame.f_globals.get("__name__", "").partition(".")[0] not in OWN_PACKAGES:
            return True
        entry = entry.tb_next
    return False


cdef int status_of(error, char* message) except -1:
    """What a signal's handler raised, or has no code of its own, goes back to the interpreter."""
    if not is_from_handler(error):
        if isinstance(error, ProductError):
            return say(message, GTRS_PRODUCT_FAILED,
                       "A product function returned nonzero, or a result that is not finite.")
        if isinstance(error, MemoryError):
            return say(message, GTRS_NO_MEMORY, "Memory ran out.")
        if isinstance(error, ValueError):
            return say(message, GTRS_INVALID, str(error).encode("ascii", "replace"))
    Py_INCREF(error)
    if Py_AddPendingCall(raise_later, <void*>error) != 0:  # the queue is full of earlier ones
        Py_DECREF(error)
    return say(message, GTRS_EXCEPTION, repr(error).encode("ascii", "replace"))


cdef object borrowed(const void* start, cnp.npy_intp count, int dtype):
    return cnp.PyArray_SimpleNewFromData(1, &count, dtype, <void*>start)


cdef Matrix matrix_of(const gtrs_matrix* A, str name, Py_ssize_t n):
    """A checked copy of CSR arrays, or a probed operator. The size must be n, unless that is 0."""
    cdef Layout layout
    if A == NULL:
        raise ValueError(f"{name} is NULL")
    if A.n < 1:
        raise ValueError(f"{name} must have a positive n, but has {A.n}")
    if n and A.n != n:
        raise ValueError(f"{name} has n = {A.n}, but A0 has n = {n}")
    if A.index_bits == 0 and A.product:
        return c_operator(A.n, A.product, A.context, name)
    if not read_csr(A, &layout):
        raise ValueError(f"{name} holds neither CSR arrays nor a product function")
    cdef int dtype = cnp.NPY_INT32 if A.index_bits == 32 else cnp.NPY_INT64
    indptr = borrowed(A.indptr, A.n + 1, dtype)
    cdef Py_ssize_t stored = indptr[A.n]
    if stored < 0:
        raise ValueError(f"{name} has an indptr that ends at {stored}")
    if stored and not (A.data and A.indices):
        raise ValueError(f"{name} has entries, but its {'indices' if A.data else 'data'} is NULL")
    return from_raw_csr(borrowed(A.data, stored, cnp.NPY_DOUBLE),
                        borrowed(A.indices, stored, dtype), indptr, name)


cdef object vector_of(const double* v, str name, Py_ssize_t n):
    """A checked copy; zeros for NULL."""
    vector = array_of(v, n) if v else np.zeros(n)
    if not largest_entry(vector) < LARGEST_ENTRY:
        raise ValueError(f"{name} must be finite, with entries under {LARGEST_ENTRY:g}")
    return vector


cdef Control control_of(const gtrs_options* options):
    cdef Options asked = read_options(options)
    return Control(asked.tolerance.rtol, asked.tolerance.atol, asked.failure_probability,
                   asked.maxiter, asked.time_limit, None, asked.seed, asked.workers)


cdef int run_lanczos(const gtrs_matrix* A0, double gamma, const gtrs_matrix* A1, bint highest,
                     const double* mu, const gtrs_options* options, double* vector,
                     gtrs_ritz* ritz) noexcept with gil:
    """The test of mu, or for NULL the search for a Ritz pair."""
    cdef Control control
    cdef Matrix first, second
    cdef Eigenpair pair
    cdef int status, verdict
    if ritz == NULL:
        return GTRS_INVALID
    ritz.value, ritz.residual, ritz.nmatvec = NAN, INFINITY, 0
    try:
        control = control_of(options)
        if not isfinite(gamma):
            raise ValueError("gamma must be finite")
        if mu and not isfinite(mu[0]):
            raise ValueError("mu must be finite")
        first = matrix_of(A0, "A0", 0)
        second = matrix_of(A1, "A1", first.n) if A1 else diagonal_matrix(np.zeros(first.n))
        pair = Eigenpair(Pencil(first, second, control), gamma if A1 else 0)
        try:
            if mu == NULL:
                pair.find(highest, vector)
                status = say(ritz.message, GTRS_OK, "The Ritz pair has converged.")
            elif (verdict := pair.compare(mu[0])) == PROVED:
                status = say(ritz.message, GTRS_OK, "No eigenvalue lies under mu.")
            elif verdict == EXPOSED:
                status = say(ritz.message, GTRS_REFUTED, "An eigenvalue lies under mu.")
            else:
                status = say(ritz.message, GTRS_STALLED,
                             "The lowest eigenvalue is mu, to rounding.")
        except Halt:
            status = say(ritz.message, control.status, control.message.encode())
        if mu or status != GTRS_OK:
            pair.read(highest, vector)
        ritz.value, ritz.residual, ritz.nmatvec = pair.value, pair.residual, control.nmatvec
        return status
    except BaseException as error:
        return status_of(error, ritz.message)


cdef int gtrs_lanczos(const gtrs_matrix* A0, double gamma, const gtrs_matrix* A1, bint highest,
                      const gtrs_options* options, double* vector, gtrs_ritz* ritz) noexcept nogil:
    return run_lanczos(A0, gamma, A1, highest, NULL, options, vector, ritz)


cdef int gtrs_certify(const gtrs_matrix* A0, double gamma, const gtrs_matrix* A1, double mu,
                      const gtrs_options* options, gtrs_ritz* ritz) noexcept nogil:
    return run_lanczos(A0, gamma, A1, False, &mu, options, NULL, ritz)


cdef int deliver(Control control, Py_ssize_t n, double* x, double* direction,
                 gtrs_result* result) except -1:
    point, fun, bound, multiplier, status, message, nit, nmatvec, _, ray = control.outcome()[:10]
    result.fun, result.lower_bound, result.multiplier = fun, bound, multiplier
    result.nit, result.nmatvec = nit, nmatvec
    result.has_x, result.has_direction = point is not None, ray is not None and direction != NULL
    if result.has_x:
        memcpy(x, entries(point), n * sizeof(double))
    if result.has_direction:
        memcpy(direction, entries(ray), n * sizeof(double))
    return say(result.message, status, message.encode())


cdef int run_engines(Form q0, Form q1, double lb, double ub, Control control, x0,
                     Matrix preconditioner) except -1:
    """The routes of gtrs.solve that expanded data in double precision can take."""
    cdef Gate gate = Gate(q0, q1)
    cdef Py_ssize_t n = q0.A.n
    if n > AUTO_DENSE_SIZE and not (q0.A.is_diagonal and q1.A.is_diagonal):
        SubspaceSolver(q0, q1, n <= HAND_OVER_SIZE).solve(lb, ub, control, x0, preconditioner)
        if gate.decide(lb, ub, control) or control.is_halted or n > HAND_OVER_SIZE:
            return 0
        control.resume()
    run_dense(q0, q1, lb, ub, control)
    return gate.decide(lb, ub, control)


cdef int gtrs_solve(const gtrs_matrix* A0, const double* b0, double c0,
                    const gtrs_matrix* A1, const double* b1, double c1, double lb, double ub,
                    const double* x0, const gtrs_matrix* preconditioner,
                    const gtrs_options* options, double* x, double* direction,
                    gtrs_result* result) noexcept nogil:
    if result == NULL:
        return GTRS_INVALID
    clear(result)
    if x == NULL:
        return say(result.message, GTRS_INVALID, "x is NULL")
    if not check_bounds(lb, ub, result.message):
        return GTRS_INVALID
    with gil:
        try:
            control = control_of(options)
            constant0, constant1 = vector_of(&c0, "c0", 1)[0], vector_of(&c1, "c1", 1)[0]
            q0 = Form(matrix_of(A0, "A0", 0), vector_of(b0, "b0", A0.n), constant0)
            q1 = Form(matrix_of(A1, "A1", A0.n), vector_of(b1, "b1", A0.n), constant1)
            start = vector_of(x0, "x0", A0.n) if x0 else None
            P = matrix_of(preconditioner, "preconditioner", A0.n) if preconditioner else None
            run_engines(q0, q1, lb, ub, control, start, P)
            return deliver(control, A0.n, x, direction, result)
        except BaseException as error:
            return status_of(error, result.message)
