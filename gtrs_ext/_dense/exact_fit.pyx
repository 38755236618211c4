"""A short cut for the commonest singular problem: a wide fit under a loose bound."""

from libc.math cimport INFINITY, fabs, sqrt

from gtrs_ext._core.control cimport Control
from gtrs_ext._gate.gate cimport present_minimum
from gtrs_ext._gate.posed cimport Posed, PosedValue
from gtrs_ext._linalg.products cimport DENSE
from gtrs_ext._linalg.small cimport (
    add_multiple, cholesky, cholesky_solve, dot, fill, max_abs, product,
)
from gtrs_ext._linalg.vectors cimport entries, new_array
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.gram cimport Gram

# The terms of x = M'w may be this many times |x|. With more, MM' is too ill-conditioned to use.
cdef double MOST_CANCELLATION = 2.0 ** 9
cdef double SAFE_LENGTH = 2.0 ** 400  # lengths between 1 / this and this can be squared safely
cdef int STEPS = 2  # a solve and one refinement, which squares the relative error


cdef Gram wide_fit(Form q):
    """The squares, if q is a constant plus a positive multiple of a wide, dense |Mx - y|^2."""
    if len(q.squares) != 1 or (q.rest is not None and (q.rest.A.norm or q.rest.b.any())):
        return None
    cdef Gram gram = q.squares[0]
    cdef bint is_plain = gram.W is None and gram.factor > 0 and gram.M.layout.kind == DENSE
    return gram if is_plain and gram.M.rows < gram.n and gram.y is not None else None


cdef inline bint is_in_range(double length) noexcept nogil:
    return 1 / SAFE_LENGTH < length < SAFE_LENGTH


cdef bint solve_shortest(Py_ssize_t m, Py_ssize_t n, const double* M, const double* y, double* x,
                         double* work) noexcept nogil:
    """x = M'(MM')^-1 y. False if that may be inaccurate. `work` holds m (m + n + 2) doubles."""
    cdef double* G = work
    cdef double* transposed = G + m * m
    cdef double* lengths = transposed + m * n
    cdef double* w = lengths + m
    cdef double terms = 0
    cdef Py_ssize_t i, j
    cdef int _
    for i in range(m):
        for j in range(n):
            transposed[j * m + i] = M[i * n + j]
    product(m, n, m, M, transposed, G)
    for i in range(m):
        lengths[i] = sqrt(G[i * m + i])
        if not is_in_range(lengths[i]):
            return False
    if cholesky(m, G) < m:
        return False
    fill(n, 0, x)
    for _ in range(STEPS):
        for i in range(m):
            w[i] = y[i] - dot(n, M + i * n, x)
        cholesky_solve(m, m, G, w)
        for i in range(m):
            add_multiple(n, w[i], M + i * n, x)
            terms += fabs(w[i]) * lengths[i]
    return is_in_range(max_abs(n, x)) and terms <= MOST_CANCELLATION * sqrt(m * dot(n, x, x))


def try_exact_fit(Posed q0 not None, Posed q1 not None, double lb, double ub,
                  Control control not None):
    """Report a minimum if M is well-conditioned, and the shortest x with Mx = y is feasible."""
    cdef Gram gram = wide_fit(q0.form)
    if gram is None or q0.column_noise is not None:
        return
    cdef Py_ssize_t m = gram.M.rows, n = gram.n
    x, work = new_array(n), new_array(m * (m + n + 2))
    cdef double* point = entries(x)
    cdef double* scratch = entries(work)
    cdef bint is_solved
    with nogil:
        is_solved = solve_shortest(m, n, gram.M.layout.data, gram.y_entries, point, scratch)
    if not is_solved:
        return
    cdef PosedValue at1 = q1.at(x)
    if at1.excess(ub) <= 0 <= at1.excess(lb):  # x is feasible, and no sum of squares is under 0
        present_minimum(control, q0.at(x), at1, lb, ub, 0.0, INFINITY)
