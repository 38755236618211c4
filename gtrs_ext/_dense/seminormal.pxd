from cpython.object cimport PyObject

from gtrs_ext._core.arena cimport Arena, scratch
from gtrs_ext._core.control cimport Control
from gtrs_ext._core.sums cimport Sum
from gtrs_ext._core.tolerances cimport Tolerance
from gtrs_ext._dense.types cimport DenseAnswer
from gtrs_ext._gate.posed cimport Function, Posed, Value, evaluate, evaluation_room
from gtrs_ext._gate.rule cimport Verdict
from gtrs_ext._linalg.products cimport Layout
from gtrs_ext._matrix.matrix cimport Matrix


cdef struct Rows:  # the equalities Ex = e, which are independent; E.rows may be 0
    Layout E
    const double* e
    const double* inverse  # P, of E's shape, with E P' = I


cdef struct Task:  # a problem, and how accurately it is to be solved
    Function q0
    Function q1
    Rows rows
    double lb
    double ub
    double c0  # q0(0)
    Tolerance tolerance
    double idle  # relative to x: a step that is not worth taking once the gap is closed
    bint precise  # whether even the first values are in twice the working precision
    int workers
    PyObject* control  # which is polled, unless it is NULL


cdef struct Factor:  # of a positive definite K <= slack V A(gamma) V'
    const Layout* basis  # V, whose rows span the null space of E; or NULL for I
    Py_ssize_t order
    const double* data  # Cholesky's L; or the diagonal of K if `stride` is 0
    Py_ssize_t stride
    double slack
    PyObject* inverse  # an Inverse, in place of all but `slack`; or NULL


cdef struct Point:  # a candidate for the minimiser
    double* x
    double* eq_multipliers
    double gamma
    DenseAnswer answer  # what `correct` has proved of it


cdef Task task_of(Posed q0, Posed q1, double lb, double ub, Control control, bint polishes) noexcept
cdef Py_ssize_t correction_room(const Task* task) noexcept nogil
cdef object new_arena(Py_ssize_t size, Arena* arena)
# Points `data` at all entries of A, and returns any array that had to be made for that.
cdef object full_matrix(Matrix A, const double** data, Control control)
cdef int solve_with(const Factor* K, Py_ssize_t n, const double* v, double* out,
                    Arena spare) except -1 nogil
# Writes L for A0 + gamma A1 less its errors, from the full matrices. False if that is not definite.
cdef bint factorise(const Task* task, const double* A0, const double* A1, double gamma,
                    double* L) noexcept nogil
# Newton's method on the conditions for a minimum, from `point`. False if it has nothing to report.
cdef bint correct(const Task* task, const Factor* K, Point* point, Arena spare) except -1 nogil
cdef void record_minimum(const Task* task, const Value* at0, const Value* at1, double gap,
                         Point* point) noexcept nogil
# End a route with the point, whose arrays these are.
cdef int present(Control control, const Point* point, x, eq_multipliers) except -1
# The gate's verdict on the point, for a batch. `c1` is q1(0).
cdef Verdict judge_point(const Task* task, double c1, Point* point) noexcept nogil


cdef inline Value value_in(Py_ssize_t n, double* room) noexcept nogil:
    """One that is yet to be evaluated, with its 2n doubles."""
    return Value(Sum(0, 0), room, room + n, 0, 0, 0)


cdef inline int measure_value(const Function* q, const double* x, bint precise, int workers,
                              Value* out, Arena spare) except -1 nogil:
    return evaluate(q, x, precise, False, workers, out, scratch(spare, evaluation_room(q)))
