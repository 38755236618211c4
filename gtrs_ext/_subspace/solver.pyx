"""The subspace engine for one pair of functions: what it keeps from one run to the next."""

cimport cython

from gtrs_ext._core.control cimport Control
from gtrs_ext._core.evidence cimport (
    CURVE, FACTOR_FAILED, MINIMUM, NOTHING, RAY, UNEVEN_COEFFICIENTS, Evidence,
)
from gtrs_ext._core.limits cimport step_limit
from gtrs_ext._factor.schedule cimport Schedule
from gtrs_ext._iterative.problem cimport Problem
from gtrs_ext._iterative.scaling cimport Scaling, gives_units
from gtrs_ext._krylov.lanczos cimport Lanczos
from gtrs_ext._linalg.vectors cimport dimension
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._subspace.centre cimport needs_review, review_from_centre
from gtrs_ext._subspace.certificate cimport Certifier
from gtrs_ext._subspace.engine cimport Engine
from gtrs_ext._subspace.gltr cimport is_ball, new_krylov_basis
from gtrs_ext._subspace.preconditioning cimport Preconditioning
from gtrs_ext._subspace.proofs cimport Proofs

from gtrs_ext._core.control import Halt


cdef enum:
    PATIENCE = 10  # failed certificates in a row, with no gain between, before a stall
    # Sums of squares that M'M cannot resolve are better left to an orthogonal factorisation.
    PATIENCE_BEFORE_DENSE = 3
    FEWEST_STEPS = 200


@cython.final
cdef class SubspaceSolver:
    """If `has_fallback`, a dense method takes over after a stall."""

    cdef readonly bint has_yielded  # the latest run gave up for its rival
    cdef Form q0, q1
    cdef bint has_fallback
    cdef bint is_centred  # the origin has been moved to the problem, so no minimum needs a review
    cdef Scaling scaling  # with the pencil and its layouts
    cdef Schedule schedule  # with any ordering and factor
    cdef Proofs proofs
    cdef Lanczos krylov  # for a ball; or None
    cdef object answer  # the latest optimal x, in the engine's units; or None

    def __cinit__(self, Form q0 not None, Form q1 not None, bint has_fallback=False):
        self.q0, self.q1, self.has_fallback = q0, q1, has_fallback

    def take_vectors(self, Form q0 not None, Form q1 not None):
        """Go on with forms that have the same matrices. Layouts, factors and proofs stay."""
        if q0 is self.q0 and q1 is self.q1:
            return
        self.q0, self.q1, self.krylov = q0, q1, None
        scaling, self.scaling = self.scaling, None
        if scaling is not None:
            self.scaling = scaling.with_vectors(q0, q1)

    def solve(self, double lb, double ub, Control control not None, x0=None,
              Matrix preconditioner=None, make_preconditioner=None, bint gives_way=False,
              Py_ssize_t patience=0, double rival=0):
        """Report to `control`, in the units that it came in.

        If it `gives_way`, it gives up once a factor has failed to bring quick convergence; and
        after `patience` products, unless that is 0. If a direct engine costs as much as `rival`
        products, it gives up once it has taken that many, or clearly will.
        """
        cdef Evidence found = control.evidence
        if self.scaling is None or gives_units(self.q0, self.q1, preconditioner):
            self.scaling = Scaling(self.q0, self.q1, True, preconditioner)
        cdef Problem problem = self.scaling.problem(lb, ub, control)
        if self.schedule is None or self.schedule.pencil is not problem.pencil:
            self.schedule, self.proofs = Schedule(problem.pencil), Proofs(problem.pencil)
            self.krylov = self.answer = None
        self.proofs.begin_run()
        self.schedule.begin_run(gives_way, rival)
        if patience:
            problem.pencil.last_product = problem.pencil.products + patience
        x0 = control.units.inward(x0)
        try:
            try:
                self.run(problem, x0, preconditioner, make_preconditioner)
                has_room = True
            except MemoryError as error:
                # NumPy's names the array that it could not make. Any other is the caller's own,
                # unless a factorisation has begun.
                if not self.schedule.has_room or not (
                        hasattr(error, "shape") or self.schedule.A0 is not None
                        or self.schedule.factor is not None):
                    raise
                has_room = False
            if not has_room:  # a factor and a large basis are only ever options
                self.schedule, self.krylov = Schedule(problem.pencil, False), None
                self.run(problem, x0, preconditioner, make_preconditioner)
        except BaseException:
            self.scaling = None  # what is kept may be half made
            raise
        self.proofs.end_run()
        self.has_yielded = (rival > 0 and found.findings.kind == NOTHING
                            and found.findings.cause == FACTOR_FAILED)
        if self.scaling.lossy and (found.findings.kind in (RAY, CURVE) or (
                found.findings.kind == MINIMUM and found.findings.multiplier == 0)):
            found.forget_bound()
            control.give_up(UNEVEN_COEFFICIENTS)
        cdef bint is_minimum = found.findings.kind == MINIMUM
        self.answer = found.x.copy() if is_minimum else None
        cdef bint is_doubtful = is_minimum and not self.is_centred and needs_review(problem)
        self.scaling.leave(control)
        try:
            if is_doubtful:
                review_from_centre(self.q0, self.q1, lb, ub, control, solve_centred)
        except Halt:
            if control.running:  # it came out of a caller's function
                raise

    cdef int run(self, Problem problem, x0, Matrix preconditioner, make_preconditioner) except -1:
        cdef Py_ssize_t n = dimension(problem.space), steps = step_limit(n)
        cdef int patience = PATIENCE
        if self.has_fallback and problem.has_squares:  # a dense solve costs about n^3 entries
            patience = PATIENCE_BEFORE_DENSE
            steps = min(steps, FEWEST_STEPS + <Py_ssize_t>(n * n * n / self.schedule.step_work))
        cdef Engine engine = None
        cdef Lanczos krylov = None
        try:
            engine = Engine(Certifier(problem, self.schedule, self.proofs, steps),
                            Preconditioning(problem, preconditioner, make_preconditioner), patience)
            if is_ball(problem) and not (engine.preconditioning.is_callers()
                                         or self.schedule.ready):
                if self.krylov is None:
                    self.krylov = new_krylov_basis(problem.pencil, self.schedule.has_room)
                krylov = self.krylov
            engine.run(self.answer if x0 is None and krylov is None else x0, krylov)
        except Halt:
            if problem.control.running:  # it came out of a caller's function
                raise
            if engine is not None:
                engine.salvage()
                engine.name_runaway()
        return 0


def solve_centred(Form q0, Form q1, double lb, double ub, Control control):
    cdef SubspaceSolver solver = SubspaceSolver(q0, q1)
    solver.is_centred = True
    solver.solve(lb, ub, control)
