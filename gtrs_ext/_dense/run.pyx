"""Runs the dense engine on two Forms, under the shared run control."""

from gtrs_ext._core.claims cimport STALLED
from gtrs_ext._core.control cimport Control, is_interrupted
from gtrs_ext._core.options cimport MESSAGE_BYTES
from gtrs_ext._dense.engine cimport (
    Coefficients, DenseAnswer, DenseOptions, DenseProblem, free_workspace, new_workspace,
    solve_dense,
)
from gtrs_ext._dense.message cimport write_message
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._linalg.products cimport DENSE, DIAGONAL, OPAQUE
from gtrs_ext._linalg.vectors cimport entries, new_array

from gtrs_ext._core.control import Halt

LARGEST_DENSE_SIZE = 8192  # real variables: the workspace is then several GiB, and a solve minutes

cdef enum:
    BRIEF_ENTRIES = 400  # a solve on fewer is over before another thread could use the GIL


cdef object describe(Form q, bint diagonal, Coefficients* terms, Control control):
    """Point `terms` at q, and return any array that had to be made for that."""
    terms.A, terms.b, terms.c = q.A.layout.data, entries(q.b), q.c
    if diagonal or q.A.layout.kind == DENSE:
        return None
    full = new_array(q.A.n * q.A.n)
    q.A.write_dense(entries(full), control)
    terms.A = entries(full)
    return full


def run_dense(Form q0 not None, Form q1 not None, double lb, double ub, Control control not None):
    """The whole solve counts as one iteration. It may take over from an engine that stalled."""
    cdef DenseProblem problem
    cdef DenseAnswer answer
    cdef DenseOptions options
    cdef Py_ssize_t n = q0.A.n
    if q1.A.n != n:
        raise ValueError("q0 and q1 differ in size")
    options.certify, options.tolerance = True, control.tolerance()
    options.interrupted, options.context = is_interrupted, <void*>control
    problem.n, problem.lb, problem.ub = n, lb, ub
    problem.diagonal = q0.A.layout.kind == DIAGONAL and q1.A.layout.kind == DIAGONAL
    try:
        _held0 = describe(q0, problem.diagonal, &problem.q0, control)
        _held1 = describe(q1, problem.diagonal, &problem.q1, control)
    except Halt:
        return
    if q0.A.layout.kind == OPAQUE or q1.A.layout.kind == OPAQUE:
        control.count_products(n)
    x, direction = new_array(n), new_array(n)
    cdef double* x_entries = entries(x)
    cdef double* direction_entries = entries(direction)
    cdef void* workspace = new_workspace(n, problem.diagonal)
    if workspace == NULL:
        raise MemoryError(f"no memory for the dense engine's workspace at n = {n}")
    if (n if problem.diagonal else n * n) < BRIEF_ENTRIES:
        solve_dense(workspace, &problem, &options, x_entries, direction_entries, &answer)
    else:
        with nogil:
            solve_dense(workspace, &problem, &options, x_entries, direction_entries, &answer)
    free_workspace(workspace)

    try:
        control.raise_pending()
    except Halt:
        return
    if answer.has_point and answer.status == STALLED:
        control.best.offer(x, answer.fun, answer.multiplier)
    elif answer.has_point:
        control.best.replace(x, answer.fun, answer.multiplier,
                             direction if answer.has_direction else None)
    control.best.raise_bound(answer.lower_bound)
    cdef char[MESSAGE_BYTES] message
    write_message(&answer, message)
    control.conclude_in_one_step(answer.status, message.decode())
