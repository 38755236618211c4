"""Runs the dense engine on two Forms, under the shared run control."""

from gtrs_ext._core.control cimport Control, is_interrupted
from gtrs_ext._core.evidence cimport EMPTY, NOTHING, Evidence
from gtrs_ext._dense.engine cimport (
    Coefficients, DenseAnswer, DenseOptions, DenseProblem, free_workspace, new_workspace,
    solve_dense,
)
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._linalg.products cimport DENSE, DIAGONAL, OPAQUE
from gtrs_ext._linalg.vectors cimport entries, new_array

from gtrs_ext._core.control import Halt

# In real variables.
AUTO_DENSE_SIZE = 40  # up to here the dense engine is the fastest: see docs/performance.md
HAND_OVER_SIZE = 2000  # up to here it decides any problem within seconds
LARGEST_DENSE_SIZE = 8192  # the workspace is then several GiB, and a solve takes minutes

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
    cdef Evidence evidence = control.evidence
    cdef double bound = evidence.findings.lower_bound
    if answer.findings.kind == NOTHING:
        evidence.offer(x, answer.reading.fun, answer.findings.multiplier)
        if evidence.x is x:
            evidence.reading = answer.reading
        evidence.raise_bound(answer.findings.lower_bound)
        control.give_up(answer.findings.cause, True)
        return
    if answer.findings.kind == EMPTY:
        evidence.show_empty(x, answer.findings.multiplier, answer.findings.margin)
    else:
        evidence.replace(x, answer.reading.fun, answer.findings.multiplier,
                         direction if answer.has_direction else None)
        evidence.add_other(direction if answer.has_other else None)
    evidence.findings, evidence.reading = answer.findings, answer.reading
    if bound <= answer.reading.fun:  # what an earlier route has proved, unless this refutes it
        evidence.raise_bound(bound)
    control.report_in_one_step(answer.findings.kind)
