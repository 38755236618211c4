"""The one loop that takes a Lanczos run on until its extreme Ritz pair seems to have converged."""

from libc.math cimport INFINITY, fabs

from gtrs_ext._krylov.lanczos cimport Ritz
from gtrs_ext._linalg.vectors cimport dimension


cdef enum:
    SHORTEST_STRIDE = 4


cdef int converge(Lanczos run, bint highest, RitzGoal goal, Py_ssize_t limit) except -1 nogil:
    """False if `limit` steps in all came first. It leaves the Ritz vector's coefficients set."""
    cdef Ritz pair = Ritz(INFINITY, INFINITY)
    cdef double before, error
    cdef bint accurate, settled
    cdef Py_ssize_t end
    while True:
        end = run.steps + max(<Py_ssize_t>(goal.stride * run.steps),
                              min(<Py_ssize_t>SHORTEST_STRIDE, dimension(run.pencil.space)))
        while run.steps < min(end, limit) and not run.exhausted():
            run.step()
        if run.steps == 0:
            return False
        before, pair = pair.value, run.ritz(highest)
        error = goal.absolute + goal.of_norm * run.norm
        if goal.share:
            error = max(error, goal.share * fabs(pair.value - goal.level))
        accurate = pair.residual <= error or run.exhausted()
        settled = (run.steps == end and fabs(before - pair.value) <= error
                   and not pair.residual ** 2 > error * goal.assumed_gap * run.norm)
        if accurate or settled or run.steps >= limit:
            return accurate or settled


def converge_lowest(Lanczos run not None, double absolute, double share, double level,
                    double assumed_gap, double stride, Py_ssize_t limit):
    with nogil:
        converge(run, False, RitzGoal(absolute, 0, share, level, assumed_gap, stride), limit)
