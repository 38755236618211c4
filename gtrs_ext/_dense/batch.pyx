"""Runs the dense engine over broadcast stacks of problems, a workspace for each thread."""

cimport numpy as cnp
from libc.math cimport NAN
from libc.string cimport strcmp, strcpy

import numpy as np

from gtrs_ext._core.control cimport Control, is_interrupted
from gtrs_ext._core.evidence cimport DEGENERATE
from gtrs_ext._core.options cimport MESSAGE_BYTES
from gtrs_ext._core.status cimport INVALID
from gtrs_ext._core.tolerances cimport default_tolerance
from gtrs_ext._dense.engine cimport (
    Coefficients, DenseAnswer, DenseOptions, DenseProblem, free_workspace, judge_answer,
    new_workspace, solve_dense,
)
from gtrs_ext._dense.input cimport has_finite_terms, symmetrise
from gtrs_ext._dense.lift cimport lift_room, solve_without_rounding
from gtrs_ext._dense.outcome cimport no_answer
from gtrs_ext._gate.messages cimport write_message
from gtrs_ext._gate.rule cimport Verdict
from gtrs_ext._linalg.symmetry cimport BOTH_OR_NEITHER, UPPER_ALONE, Triangles
from gtrs_ext._linalg.small cimport SMALL_ORDER, copy, fill
from gtrs_ext._core.threads cimport MAX_THREADS, share, thread_count

cnp.import_array()

cdef enum:
    INPUTS = 8  # A0, b0, c0, A1, b1, c1, lb, ub
    MAX_AXES = 64  # NumPy's own limit
    STRETCH = 8  # members that a thread takes in a row: a cache line of each result
    THREADED_ENTRIES = 1024  # with fewer matrix entries in all, waking a thread costs more


cdef struct Lane:  # what one thread owns
    void* workspace
    double* matrices  # the symmetric parts of A0 and A1, where they have to be formed
    double* lifted  # room for `solve_without_rounding`
    Py_ssize_t triangle  # 4 member + 2 (it is A1) + (it is upper), or -1


cdef struct BatchJob:
    Py_ssize_t n
    Py_ssize_t start
    Py_ssize_t stop
    int axes
    Py_ssize_t[MAX_AXES] shape
    Py_ssize_t[INPUTS][MAX_AXES] strides
    const char* inputs[INPUTS]
    DenseOptions options
    Lane[MAX_THREADS] lanes
    double* x
    double* direction
    DenseAnswer* answers
    Verdict* verdicts
    bint[2] is_single  # A0 and A1 were given in single precision


cdef DenseProblem locate(const BatchJob* job, Py_ssize_t member) noexcept nogil:
    cdef const char* at[INPUTS]
    cdef DenseProblem problem
    cdef Py_ssize_t index
    cdef int axis, k
    for k in range(INPUTS):
        at[k] = job.inputs[k]
    for axis in range(job.axes - 1, -1, -1):
        index = member % job.shape[axis] if axis else member
        member = member // job.shape[axis] if axis else 0
        for k in range(INPUTS):
            at[k] += index * job.strides[k][axis]
    problem.n, problem.diagonal = job.n, False
    problem.q0 = Coefficients(<const double*>at[0], <const double*>at[1], (<const double*>at[2])[0])
    problem.q1 = Coefficients(<const double*>at[3], <const double*>at[4], (<const double*>at[5])[0])
    problem.lb, problem.ub = (<const double*>at[6])[0], (<const double*>at[7])[0]
    return problem


cdef void solve_member(const BatchJob* job, Lane* lane, Py_ssize_t member) noexcept nogil:
    cdef Py_ssize_t n = job.n
    cdef DenseProblem problem = locate(job, member)
    cdef DenseAnswer* answer = job.answers + member
    cdef bint valid = problem.lb <= problem.ub
    cdef Coefficients* q
    cdef Triangles filled
    cdef int k
    for k in range(2):
        q = &problem.q1 if k else &problem.q0
        valid = valid and has_finite_terms(n, q)
        filled = symmetrise(n, q, lane.matrices + k * n * n) if valid else BOTH_OR_NEITHER
        if filled != BOTH_OR_NEITHER and lane.triangle < 0:
            lane.triangle = 4 * member + 2 * k + (filled == UPPER_ALONE)
    if valid and lane.triangle < 0:
        solve_dense(lane.workspace, &problem, &job.options, job.x + member * n,
                    job.direction + member * n, answer)
        if job.is_single[0] or job.is_single[1]:
            solve_without_rounding(lane.workspace, &problem, &job.options, job.is_single,
                                   job.x + member * n, answer, lane.lifted)
        job.verdicts[member] = judge_answer(&problem, job.options.tolerance, answer)
    else:
        answer[0] = no_answer(DEGENERATE)
        answer.reading.fun = answer.findings.lower_bound = NAN
        job.verdicts[member] = Verdict(INVALID, DEGENERATE, 0, False)
    if not answer.has_point:
        fill(n, NAN, job.x + member * n)


cdef void solve_part(void* shared, int part, int parts) noexcept nogil:
    """Stretches are dealt in turn, so that a run of costly members is shared too."""
    cdef BatchJob* job = <BatchJob*>shared
    cdef Py_ssize_t member, first = job.start + part * STRETCH
    while first < job.stop:
        for member in range(first, min(first + STRETCH, job.stop)):
            solve_member(job, &job.lanes[part], member)
        first += parts * STRETCH


cdef class Batch:
    """Eight float64 arrays whose leading axes are broadcast to `shape`, the others contiguous."""

    cdef BatchJob job
    cdef Control control
    cdef object inputs, matrices, answers, verdicts, x, direction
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
        for k in range(INPUTS):
            array = inputs[k]
            job.inputs[k] = cnp.PyArray_BYTES(array)
            for axis in range(job.axes):
                job.strides[k][axis] = cnp.PyArray_STRIDE(array, axis)

        # Larger members go through LAPACK, which brings its own threads.
        self.threads = 1
        if n <= SMALL_ORDER and self.size * n * n >= THREADED_ENTRIES:
            self.threads = thread_count(control.options.workers)
        job.options.tolerance, job.options.certify = default_tolerance(), True
        job.options.interrupted, job.options.context = NULL, <void*>control
        if self.threads == 1:
            job.options.interrupted = is_interrupted
        cdef Py_ssize_t doubles = 2 * n * n + (lift_room(n) if any(is_single) else 0)
        self.matrices = np.empty((self.threads, doubles + STRETCH))
        for k in range(self.threads):
            room = <double*>cnp.PyArray_GETPTR1(self.matrices, k)
            job.lanes[k] = Lane(new_workspace(n, False), room, room + 2 * n * n, -1)
            if job.lanes[k].workspace == NULL:
                raise MemoryError(f"no memory for the dense engine's workspace at n = {n}")
        self.x, self.direction = np.empty((self.size, n)), np.empty((self.size, n))
        self.answers = np.empty(self.size * sizeof(DenseAnswer), np.uint8)
        self.verdicts = np.empty(self.size * sizeof(Verdict), np.uint8)
        job.verdicts = <Verdict*>cnp.PyArray_DATA(self.verdicts)
        job.x = <double*>cnp.PyArray_DATA(self.x)
        job.direction = <double*>cnp.PyArray_DATA(self.direction)
        job.answers = <DenseAnswer*>cnp.PyArray_DATA(self.answers)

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

    def results(self, tuple statuses):
        """x, fun, lower_bound, multiplier, status, message, nit, direction and other_x, flat."""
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
        return (self.x, fun, bound, multiplier, np.array(statuses, object)[codes],
                np.array(list(messages), object)[numbers], nit, self.second_vectors(False),
                self.second_vectors(True))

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
