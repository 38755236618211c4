"""Solves broadcast stacks of problems, with a workspace for each thread.

A member goes to a diagonalised pair, if the stack has one, and else to the dense engine. With
equalities or sums of squares, one that this cannot prove is left to the caller.
"""

cimport numpy as cnp
from libc.math cimport NAN, fabs, isfinite
from libc.string cimport strcmp, strcpy

import numpy as np

from gtrs_ext._core.arena cimport ARENA_SLACK, Arena, take
from gtrs_ext._core.control cimport Control, is_interrupted
from gtrs_ext._core.evidence cimport DEGENERATE
from gtrs_ext._core.options cimport MESSAGE_BYTES
from gtrs_ext._core.status cimport INVALID, OPTIMAL, STALLED
from gtrs_ext._dense.engine cimport (
    Coefficients, DenseAnswer, DenseOptions, DenseProblem, free_workspace, judge_answer,
    new_workspace, solve_dense,
)
from gtrs_ext._dense.householder cimport elimination_room, solve_eliminated
from gtrs_ext._dense.input cimport symmetrise
from gtrs_ext._dense.lift cimport lift_room, solve_without_rounding
from gtrs_ext._dense.outcome cimport no_answer
from gtrs_ext._dense.seminormal cimport Point, Task, judge_point, measure_value, task_of, value_in
from gtrs_ext._dense.spectral cimport Diagonals, Spectral, solve_spectral, spectral_room
from gtrs_ext._gate.messages cimport write_message
from gtrs_ext._gate.posed cimport Function, Posed, Value, balance, excess_of
from gtrs_ext._gate.rule cimport Verdict
from gtrs_ext._linalg.symmetry cimport BOTH_OR_NEITHER, UPPER_ALONE, Triangles
from gtrs_ext._linalg.small cimport SMALL_ORDER, copy, fill, max_abs
from gtrs_ext._linalg.products cimport DENSE, Layout
from gtrs_ext._linalg.vectors cimport largest
from gtrs_ext._core.threads cimport MAX_THREADS, share, thread_count

cnp.import_array()

cdef enum Input:  # as NAMES in _validation/stacks.py
    A0, B0, C0, A1, B1, C1, LB, UB, Y0, Y1, A_EQ, B_EQ, INPUTS

cdef double IDLE_STEP = 2.0 ** -40  # relative to x: a correction that a member does without

cdef enum:
    MAX_AXES = 64  # NumPy's own limit
    STRETCH = 8  # members that a thread takes in a row: a cache line of each result
    ELIMINATED_ORDER = 256  # beyond it, a member with equalities could keep Ctrl-C waiting
    THREADED_ENTRIES = 1024  # with fewer matrix entries in all, waking a thread costs more


cdef struct Lane:  # what one thread owns
    void* workspace
    double* matrices  # the symmetric parts of A0 and A1, where they have to be formed
    double* lifted  # room for `solve_without_rounding`
    Arena spare
    Py_ssize_t triangle  # 4 member + 2 (it is A1) + (it is upper), or -1


cdef struct BatchJob:
    Py_ssize_t n
    Py_ssize_t[INPUTS] lengths  # of one member's entries
    Py_ssize_t start
    Py_ssize_t stop
    int axes
    Py_ssize_t[MAX_AXES] shape
    Py_ssize_t[INPUTS][MAX_AXES] strides
    const char* inputs[INPUTS]  # NULL for one that is absent
    const Diagonals* pair  # or NULL
    Task task  # what the members share
    DenseOptions options
    Lane[MAX_THREADS] lanes
    double* x
    double* direction
    double* eq_multipliers
    DenseAnswer* answers
    Verdict* verdicts
    bint[2] is_single  # A0 and A1 were given in single precision


cdef void locate(const BatchJob* job, Py_ssize_t member, const double** given) noexcept nogil:
    cdef const char** at = <const char**>given
    cdef Py_ssize_t index
    cdef int axis, k
    for k in range(<int>INPUTS):
        at[k] = job.inputs[k]
    for axis in range(job.axes - 1, -1, -1):
        index = member % job.shape[axis] if axis else member
        member = member // job.shape[axis] if axis else 0
        for k in range(<int>INPUTS):
            if at[k] != NULL:
                at[k] += index * job.strides[k][axis]


cdef bint has_finite_vectors(const BatchJob* job, const double** given) noexcept nogil:
    cdef int k
    for k in range(<int>INPUTS):
        if given[k] != NULL and k not in (A0, A1, LB, UB) and not isfinite(
                largest(given[k], job.lengths[k])):
            return False
    return given[<int>LB][0] <= given[<int>UB][0]


cdef Task task_for(const BatchJob* job, const double** given) noexcept nogil:
    cdef Task task = job.task
    cdef Function* q
    cdef int k
    for k in range(2):
        q = &task.q1 if k else &task.q0
        if given[<int>B0 + 3 * k] != NULL:
            q.b = given[<int>B0 + 3 * k]
        if given[<int>C0 + 3 * k] != NULL:
            q.c = given[<int>C0 + 3 * k][0]
        q.y = given[<int>Y0 + k]
    task.lb, task.ub = given[<int>LB][0], given[<int>UB][0]
    task.rows.e, task.c0 = given[<int>B_EQ], task.q0.c
    return task


cdef bint try_pair(const BatchJob* job, const double** given, Point* point, Verdict* verdict,
                   Arena spare) noexcept nogil:
    cdef Py_ssize_t n = job.n
    cdef Task task = task_for(job, given)
    cdef Value at0 = value_in(n, take(&spare, 2 * n)), at1 = value_in(n, take(&spare, 2 * n))
    task.c0 = expand(&task.q0, point.x, &at0, spare)
    cdef double c1 = expand(&task.q1, point.x, &at1, spare)
    if not solve_spectral(job.pair, &task, at0.gradient, at1.gradient, c1, point, spare):
        return False
    verdict[0] = judge_point(&task, c1, point)
    return verdict.status == OPTIMAL


cdef double expand(const Function* q, double* room, Value* at, Arena spare) noexcept nogil:
    """q(0), with its linear term in at.gradient."""
    if q.count:
        fill(q.n, 0, room)
        measure_value(q, room, False, 1, at, spare)
        return excess_of(at, 0)
    at.gradient = <double*>q.b
    return q.c


cdef bint try_elimination(const BatchJob* job, const double** given, const DenseProblem* problem,
                          Lane* lane, Point* point, Verdict* verdict) noexcept nogil:
    cdef Py_ssize_t n = job.n, i, k
    cdef Arena spare = lane.spare
    cdef Task task = task_for(job, given)
    cdef Layout A[2]
    cdef double* sizes = take(&spare, 3 * n)
    cdef double* guess = sizes + 2 * n
    A[0] = Layout(DENSE, n, n, problem.q0.A, NULL, NULL, NULL)
    A[1] = Layout(DENSE, n, n, problem.q1.A, NULL, NULL, NULL)
    for k in range(2):
        for i in range(n):
            guess[i] = fabs(A[k].data[i * n + i]) or max_abs(n, A[k].data + i * n)
        balance(&A[k], guess, sizes + k * n)
    task.q0.A, task.q0.sizes, task.q1.A, task.q1.sizes = &A[0], sizes, &A[1], sizes + n
    task.rows.E = Layout(DENSE, job.lengths[<int>B_EQ], n, given[<int>A_EQ], NULL, NULL, NULL)
    if not solve_eliminated(&task, A[0].data, A[1].data, lane.workspace, point, spare):
        return False
    verdict[0] = judge_point(&task, task.q1.c, point)
    return verdict.status == OPTIMAL


cdef bint read_matrices(const double** given, Py_ssize_t n, Lane* lane, Py_ssize_t member,
                        DenseProblem* problem) noexcept nogil:
    """False if they are not finite, or one is a triangle."""
    cdef Coefficients* q
    cdef Triangles filled
    cdef int k
    problem.n, problem.diagonal = n, False
    problem.lb, problem.ub = given[<int>LB][0], given[<int>UB][0]
    for k in range(2):
        q = &problem.q1 if k else &problem.q0
        q[0] = Coefficients(given[<int>A0 + 3 * k], given[<int>B0 + 3 * k],
                            given[<int>C0 + 3 * k][0])
        if not isfinite(largest(q.A, n * n)):
            return False
        filled = symmetrise(n, q, lane.matrices + k * n * n)
        if filled != BOTH_OR_NEITHER and lane.triangle < 0:
            lane.triangle = 4 * member + 2 * k + (filled == UPPER_ALONE)
    return lane.triangle < 0


cdef void solve_member(const BatchJob* job, Lane* lane, Py_ssize_t member) noexcept nogil:
    cdef Py_ssize_t n = job.n, m = job.lengths[<int>B_EQ]
    cdef const double* given[INPUTS]
    cdef DenseProblem problem
    cdef DenseAnswer* answer = job.answers + member
    cdef Verdict* verdict = job.verdicts + member
    cdef Point point
    locate(job, member, given)
    point.x, point.eq_multipliers = job.x + member * n, job.eq_multipliers + member * m
    cdef bint is_valid = has_finite_vectors(job, given), has_matrices = given[<int>A0] != NULL
    cdef bint is_single = job.is_single[0] or job.is_single[1]
    if is_valid and job.pair != NULL and try_pair(job, given, &point, verdict, lane.spare):
        answer[0] = point.answer
        return
    if is_valid and has_matrices:
        is_valid = read_matrices(given, n, lane, member, &problem)
    if is_valid and has_matrices and not m:
        solve_dense(lane.workspace, &problem, &job.options, point.x, job.direction + member * n,
                    answer)
        if is_single:
            solve_without_rounding(lane.workspace, &problem, &job.options, job.is_single, point.x,
                                   answer, lane.lifted)
        verdict[0] = judge_answer(&problem, job.options.tolerance, answer)
    elif (is_valid and has_matrices and not is_single and n <= ELIMINATED_ORDER
          and try_elimination(job, given, &problem, lane, &point, verdict)):
        answer[0] = point.answer
    else:
        answer[0] = no_answer(DEGENERATE)
        answer.reading.fun = answer.findings.lower_bound = NAN
        verdict[0] = Verdict(STALLED if is_valid else INVALID, DEGENERATE, 0, False)
    if not answer.has_point:
        fill(n, NAN, point.x)
        fill(m, NAN, point.eq_multipliers)


cdef void solve_part(void* shared, int part, int parts) noexcept nogil:
    """Stretches are dealt in turn, so that a run of costly members is shared too."""
    cdef BatchJob* job = <BatchJob*>shared
    cdef Py_ssize_t member, first = job.start + part * STRETCH
    while first < job.stop:
        for member in range(first, min(first + STRETCH, job.stop)):
            solve_member(job, &job.lanes[part], member)
        first += parts * STRETCH


cdef class Batch:
    """Float64 arrays whose leading axes are broadcast to `shape`, the others contiguous.

    They come in the order of `Input`, with None for one that is absent.
    """

    cdef BatchJob job
    cdef Control control
    cdef object inputs, matrices, answers, verdicts, x, direction, eq_multipliers, shared, arenas
    cdef readonly Py_ssize_t size
    cdef int threads

    def __init__(self, tuple inputs, tuple shape, Py_ssize_t n, Control control not None,
                 tuple is_single):
        cdef BatchJob* job = &self.job
        cdef cnp.ndarray array
        cdef int k, axis
        self.inputs, self.control, self.size = inputs, control, np.prod(shape, dtype=np.intp)
        job.n, job.axes = n, len(shape)
        job.is_single[0], job.is_single[1] = is_single
        for axis in range(job.axes):
            job.shape[axis] = shape[axis]
        for k in range(<int>INPUTS):
            if inputs[k] is None:
                continue
            array = inputs[k]
            job.inputs[k], job.lengths[k] = cnp.PyArray_BYTES(array), 1
            for axis in range(job.axes):
                job.strides[k][axis] = cnp.PyArray_STRIDE(array, axis)
            for axis in range(job.axes, cnp.PyArray_NDIM(array)):
                job.lengths[k] *= cnp.PyArray_DIM(array, axis)
        cdef Py_ssize_t m = job.lengths[<int>B_EQ], order = 0 if inputs[A0] is None else n

        # Larger members go through LAPACK, which brings its own threads.
        self.threads = 1
        if order <= SMALL_ORDER and self.size * n * n >= THREADED_ENTRIES:
            self.threads = thread_count(control.options.workers)
        job.options.tolerance, job.options.certify = control.tolerance(), True
        job.options.interrupted, job.options.context = NULL, <void*>control
        if self.threads == 1:
            job.options.interrupted = is_interrupted
        cdef Py_ssize_t doubles = 2 * order * order + (lift_room(n) if any(is_single) else 0)
        self.matrices = np.empty((self.threads, doubles + STRETCH))
        for k in range(self.threads):
            room = <double*>cnp.PyArray_GETPTR1(self.matrices, k)
            job.lanes[k].matrices, job.lanes[k].lifted = room, room + 2 * order * order
            job.lanes[k].workspace, job.lanes[k].triangle = new_workspace(order, False), -1
            if job.lanes[k].workspace == NULL:
                raise MemoryError(f"no memory for the dense engine's workspace at n = {n}")
        job.task.q0.n = job.task.q1.n = n
        job.task.rows.E.rows = m
        self.settle_task()
        self.eq_multipliers = np.empty((self.size, m))
        job.eq_multipliers = <double*>cnp.PyArray_DATA(self.eq_multipliers)
        self.x, self.direction = np.empty((self.size, n)), np.empty((self.size, n))
        self.answers = np.empty(self.size * sizeof(DenseAnswer), np.uint8)
        self.verdicts = np.empty(self.size * sizeof(Verdict), np.uint8)
        job.verdicts = <Verdict*>cnp.PyArray_DATA(self.verdicts)
        job.x = <double*>cnp.PyArray_DATA(self.x)
        job.direction = <double*>cnp.PyArray_DATA(self.direction)
        job.answers = <DenseAnswer*>cnp.PyArray_DATA(self.answers)

    cdef int settle_task(self) except -1:
        """Set the options of the members' task, and give each thread the room for it."""
        cdef BatchJob* job = &self.job
        cdef Task* task = &job.task
        cdef Py_ssize_t size = 4 * job.n + spectral_room(task) if job.pair != NULL else 0
        cdef int k
        task.tolerance, task.workers, task.control = job.options.tolerance, 1, NULL
        task.precise = task.tolerance.rtol == 0
        task.idle = min(task.idle, IDLE_STEP) if task.precise else IDLE_STEP
        if job.inputs[<int>A_EQ] != NULL and job.n <= ELIMINATED_ORDER:
            size = max(size, 3 * job.n + elimination_room(task))
        self.arenas = np.empty((self.threads, size + ARENA_SLACK + STRETCH))
        for k in range(self.threads):
            room = <double*>cnp.PyArray_GETPTR1(self.arenas, k)
            job.lanes[k].spare = Arena(room, room + size)
        return 0

    def share_matrices(self, Spectral pair not None, Posed q0 not None, Posed q1 not None,
                       tuple targets=(-1, -1)):
        """The members to come have these functions, but for the vectors among the inputs.

        `targets` are the sums of squares that take y0 and y1.
        """
        cdef Task* task = &self.job.task
        self.shared, self.job.pair = (pair, q0, q1), &pair.pair
        task[0] = task_of(q0, q1, 0, 0, self.control, True)
        task.rows, (task.q0.target, task.q1.target) = pair.pair.rows, targets
        self.settle_task()

    def __dealloc__(self):
        cdef int k
        for k in range(self.threads):
            free_workspace(self.job.lanes[k].workspace)

    def advance(self, Py_ssize_t count):
        """Solve `count` more members. Returns None, or (member, matrix, upper) for a triangle."""
        cdef BatchJob* job = &self.job
        job.start, job.stop = job.stop, min(job.stop + max(count, 0), self.size)
        with nogil:
            share(solve_part, job, self.threads)
        self.control.raise_pending()
        codes = [job.lanes[k].triangle for k in range(self.threads) if job.lanes[k].triangle >= 0]
        return (min(codes) // 4, min(codes) // 2 % 2, bool(min(codes) % 2)) if codes else None

    def multipliers(self):
        """The multipliers of the minima so far."""
        return [self.job.answers[i].findings.multiplier for i in range(self.job.stop)
                if self.job.verdicts[i].status == OPTIMAL]

    def left_over(self):
        """The members of the latest `advance` that it had no means to decide."""
        if self.job.inputs[<int>A0] != NULL and not self.job.lengths[<int>B_EQ]:
            return []
        return [i for i in range(self.job.start, self.job.stop)
                if self.job.verdicts[i].status == STALLED]

    def results(self, tuple statuses):
        """The fields of a Result, by name and flat."""
        cdef Py_ssize_t i, size = self.job.stop, number = 0
        cdef const DenseAnswer* answer
        cdef char[MESSAGE_BYTES] text, previous
        fun, bound, multiplier = np.empty(size), np.empty(size), np.empty(size)
        nit, codes, numbers = [np.empty(size, np.intp) for _ in range(3)]
        cdef dict messages = {}
        previous[0] = 0
        for i in range(size):
            answer = self.job.answers + i
            write_message(self.job.verdicts[i], &answer.findings, answer.has_direction, 1, text)
            if strcmp(text, previous):
                number = messages.setdefault(text.decode(), len(messages))
                strcpy(previous, text)
            (<double*>cnp.PyArray_DATA(fun))[i] = answer.reading.fun
            (<double*>cnp.PyArray_DATA(bound))[i] = answer.findings.lower_bound
            (<double*>cnp.PyArray_DATA(multiplier))[i] = (answer.findings.multiplier
                                                          if answer.has_point else NAN)
            (<Py_ssize_t*>cnp.PyArray_DATA(nit))[i] = answer.nit
            (<Py_ssize_t*>cnp.PyArray_DATA(codes))[i] = self.job.verdicts[i].status
            (<Py_ssize_t*>cnp.PyArray_DATA(numbers))[i] = number
        return {"x": self.x, "fun": fun, "lower_bound": bound, "multiplier": multiplier,
                "status": np.array(statuses, object)[codes],
                "message": np.array(list(messages), object)[numbers], "nit": nit,
                "direction": self.second_vectors(False), "other_x": self.second_vectors(True),
                "eq_multipliers": self.eq_multipliers}

    cdef object second_vectors(self, bint of_minimisers):
        """The rays or the other minimisers, with rows of NaN where there is none; or None."""
        cdef Py_ssize_t i, n = self.job.n
        cdef const DenseAnswer* answer
        vectors = None
        for i in range(self.job.stop):
            answer = self.job.answers + i
            if answer.has_other if of_minimisers else answer.has_direction:
                if vectors is None:
                    vectors = np.full((self.size, n), np.nan)
                copy(n, self.job.direction + i * n, <double*>cnp.PyArray_GETPTR1(vectors, i))
        return vectors
