"""Decides whether to factorise, with which back end, and with what margin.

A factorisation is begun once the products that remain would cost more. Their number is forecast
from the rate of convergence, but is kept within fixed multiples of the number so far. That bounds
the loss if the forecast is wrong.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, fabs, log, sqrt

from gtrs_ext._core.tolerances cimport least_testable
from gtrs_ext._factor.factor cimport PythonFactor
from gtrs_ext._linalg.products cimport DENSE
from gtrs_ext._linalg.vectors cimport dimension, entries, new_array
from gtrs_ext._matrix.matrix cimport Matrix

from gtrs_ext._factor import sparse, woodbury
from gtrs_ext._factor.band import Band, widest_band
from gtrs_ext._matrix.forming import price, sampled_entries, written_out
from gtrs_ext._matrix.precision import summation_loss

# Costs are in stored entries of a sparse product.
cdef double VECTOR_WORK = 4  # a Lanczos step's passes over vectors, for each variable
cdef double SWEEP_WORK = 20  # and those of a step of the subspace iteration
cdef double FACTORED_STEPS = 12  # such steps cost as much as the rest of a solve with a factor
cdef double FACTORISATIONS = 2  # how many a solve typically needs
cdef double FIRST_REVIEW = 12  # products, which cost a few times what a band's ordering does
cdef double FORESIGHT = 8  # a review looks for factors that are due within this many times the work
cdef double FIRST_FORECAST = 3  # no rate of convergence is measured over fewer steps
cdef double OVERDUE = 1.25  # a forecast is dropped once the run has outlasted it by this factor
cdef double LEAST_FORECAST = 1.0 / 3  # a forecast counts as at least this times the products so far
cdef double TRUSTED_FORECAST = 8  # and as at most this times
cdef double MESH_FORECAST = 2  # or this times for SuperLU, whose cost is known only roughly
cdef double RIVAL_FORECAST = 4  # or this times for a change of engine, which wastes them all
cdef double LAST_RESORT = 100  # a last resort may cost this times the products so far
cdef double SECOND = 1e9  # about the work of one, which a last resort may always take
# A factor may take this many bytes, or this many for each stored entry of the matrices.
cdef double ALWAYS_AFFORDABLE = 2.0 ** 28
cdef double BYTES_PER_ENTRY = 16
cdef double FORMED_BYTES = 12  # for each entry of M'M
cdef double FORMED_WORK = 60  # to write, sort and check each entry of a sparse one
# Relative to the diagonal. Rounding along a null vector is magnified by the inverse of this, and
# eigenvalues under it are left to the iteration.
cdef double SINGULAR_SHIFT = 2.0 ** -33
cdef double WOODBURY_SHIFT = 2.0 ** -20  # the same, where the shift may be all of the diagonal part
# A shift within this factor of the least that makes the matrix definite is close enough.
cdef double SHIFT_BRACKET = 16
cdef double LEAST_SHIFT = DBL_EPSILON ** 3  # relative to the norm

cdef enum:
    NARROWEST_MESH = 64  # a narrower band is faster than any other ordering
    # Products with a factor that cost about as much as a solve on the augmented matrix.
    PATIENCE = 150
    PATIENT_FACTORISATIONS = 20


cdef Factor updated(Pencil pencil, Factor base):
    """The back end with any terms of low rank that were left out of it."""
    if base is None or pencil.explicit or woodbury.sparse_parts(pencil.A0, pencil.A1) is None:
        return base
    return PythonFactor(woodbury.Updated(pencil.A0, pencil.A1, base))


cdef Explicit formed(list matrices, Matrix whole):
    """The sum of these terms of `whole`, formed, with the precision that is left of `whole`."""
    cdef Explicit result = written_out(matrices)
    parts = [part for A in matrices for part in (<Matrix>A).parts()]
    if result not in parts:  # else others hold it too
        result.coarseness = whole.coarseness * summation_loss(parts)
    return result


cdef inline double entry_terms(Matrix A, Py_ssize_t i) noexcept:
    """The size to which the error of a diagonal entry is relative."""
    cdef double size = fabs(A.diagonal[i])
    return size + (A.coarseness - 1) * (size + (A.radius[i] if A.radius else 0.0))


cdef double mesh_surcharge(Schedule schedule, double budget) noexcept:
    """The factor on SuperLU's cost, where only a forecast would pay for it."""
    cdef double products = budget * FACTORISATIONS / schedule.step_work
    if products > 1.01 * schedule.forecast:
        return 1
    return max(products / (MESH_FORECAST * schedule.pencil.products), 1.0)


@cython.final
cdef class Schedule:
    """It belongs to a pencil, and so may outlast a run."""

    def __cinit__(self, Pencil pencil not None, bint has_room=True):
        self.pencil, self.has_room, self.next_review = pencil, has_room, FIRST_REVIEW
        self.step_work = (pencil.work + VECTOR_WORK * pencil.space.n) / pencil.threads
        self.sweep_work = (pencil.work + SWEEP_WORK * pencil.space.n) / pencil.threads
        if pencil.explicit:
            self.A0, self.A1 = pencil.A0, pencil.A1
        # No back end takes slices, or so many variables.
        if not has_room or pencil.space.n >= INT_MAX or pencil.space.ranks != NULL:
            self.next_review = INFINITY

    cdef void begin_run(self, bint gives_way, double rival) noexcept:
        """With a rival, the run gives up once it has cost as much, or is forecast to."""
        self.gives_way, self.rival, self.first_product, self.finish = gives_way, rival, 0, 0
        self.pencil.last_product = self.pencil.products + <Py_ssize_t>rival if rival else 0

    cdef void observe(self, double residual_square, double goal, bint sweeps,
                      bint needs_test) noexcept nogil:
        """After a step, forecast the rest of the run. A certificate is tried at |r|^2 = goal.

        The weight in a Lanczos test falls at the same rate as |r|^2, to about p^2 / n.
        """
        cdef double sufficient = self.pencil.control.sufficient_residual ** 2
        cdef Mark now = Mark(self.pencil.products,
                             log(max(residual_square / max(goal, sufficient), 1.0)))
        if self.factor is not None or not now.shortfall < INFINITY:
            return
        if not self.first_product:
            self.first_product, self.older, self.newer = now.products, now, now
            self.least_shortfall = INFINITY
        now.shortfall = self.least_shortfall = min(now.shortfall, self.least_shortfall)
        cdef double age = now.products - self.first_product
        if 2 * (self.newer.products - self.first_product) <= age:
            self.older, self.newer = self.newer, now
        if age < FIRST_FORECAST:
            return
        cdef double depth = now.shortfall, weight = self.sweep_work / self.step_work
        if needs_test and goal >= sufficient:
            depth += (log(dimension(self.pencil.space))
                      - 2 * log(self.pencil.control.options.failure_probability))
        cdef double steps = depth * (now.products - self.older.products) / max(
            self.older.shortfall - now.shortfall, DBL_EPSILON)
        self.finish = now.products + steps
        self.forecast = min(steps, TRUSTED_FORECAST * now.products) * (weight if sweeps else 1)
        if now.shortfall:
            self.forecast -= FACTORED_STEPS * weight
        if 0 < self.rival < min(steps, RIVAL_FORECAST * age):
            self.pencil.last_product = self.pencil.products

    cdef int is_due(self) except -1 nogil:
        """Whether to factorise from now on."""
        cdef double products = self.pencil.products
        if self.factor is None:
            if products <= OVERDUE * self.finish:
                products = max(self.forecast, LEAST_FORECAST * products)
            if products >= self.next_review:
                with gil:
                    self.review(products)
        return self.factor is not None

    cdef int hurry(self) except -1:
        """Factorise, as a last resort, even at a cost far above that of the products so far."""
        if self.factor is None and self.next_review < INFINITY:
            self.review(max(LAST_RESORT * self.pencil.products, SECOND / self.step_work))
        return 0

    cdef int review(self, double products) except -1:
        """Choose the cheapest back end, if this many products would pay for it."""
        cdef double budget = products * self.step_work / FACTORISATIONS
        cdef double room = max(ALWAYS_AFFORDABLE, BYTES_PER_ENTRY * self.pencil.work)
        cdef double cost = self.analyse(budget, room)
        cdef Factor candidate, cheapest = None
        for candidate in (self.low_rank, updated(self.pencil, self.band),
                          updated(self.pencil, self.mesh)):
            if candidate is not None and candidate.size <= room and (
                    cheapest is None or candidate.cost < cheapest.cost):
                cheapest = candidate
        cdef double asked = INFINITY if cheapest is None else cheapest.cost
        if self.mesh is not None and asked >= self.mesh.cost:
            asked *= mesh_surcharge(self, budget)
        if asked <= budget:
            self.factor = cheapest
            self.pencil.expect_few_products()
        else:
            cost = min(cost, asked)
        self.next_review = products * 1.01 * cost / budget
        if self.band is not None and self.band.width is None:
            self.band = None  # the search gave up, and its ordering holds nothing
        return 0

    cdef double analyse(self, double budget, double room) except -1:
        """Analyse what the budget could pay for. Returns the budget at which to look further."""
        cdef Pencil pencil = self.pencil
        cdef double forming, guess, size
        if self.A0 is None:
            if self.low_rank is None and woodbury.fits(pencil.A0, pencil.A1):
                self.low_rank = PythonFactor(woodbury.Woodbury(pencil.A0, pencil.A1))
            parts0, parts1 = (woodbury.sparse_parts(pencil.A0, pencil.A1)
                              or ([pencil.A0], [pencil.A1]))
            forming = sum([price(part).work for part in parts0 + parts1]) / FACTORISATIONS
            if forming > budget or (self.low_rank is not None and self.low_rank.cost <= budget):
                return forming
            size = sum(map(sampled_entries, parts0 + parts1))
            if FORMED_BYTES * size > room:
                return INFINITY
            if size < pencil.space.n * <double>pencil.space.n:
                forming += FORMED_WORK * size / FACTORISATIONS
            if forming > budget:
                return forming
            self.A0, self.A1 = formed(parts0, pencil.A0), formed(parts1, pencil.A1)
        may_be_mesh = (self.A0.layout.kind != DENSE and self.A1.layout.kind != DENSE
                       and sparse.likely_size(self.A0, self.A1) <= room)
        if self.band is None:
            widest = widest_band(pencil.space.n, FORESIGHT * budget, room)
            if may_be_mesh and sparse.likely_cost(self.A0, self.A1, 0) <= FORESIGHT * budget:
                widest = max(widest, min(sparse.widest_mesh(FORESIGHT * budget),
                                         pencil.space.n // 8))
            self.band = Band(pencil, self.A0, self.A1, widest)
        width = self.band.width
        if width is None:
            return FORESIGHT * budget
        if width < NARROWEST_MESH or self.mesh is not None or not may_be_mesh:
            return INFINITY
        guess = sparse.likely_cost(self.A0, self.A1, width)
        if self.band.size <= room and self.band.cost <= 2 * guess:
            return INFINITY
        guess *= mesh_surcharge(self, budget)
        if guess > budget:
            return guess
        self.mesh = PythonFactor(sparse.SparseLU(self.A0, self.A1))
        return INFINITY

    cdef double steps_per_factorisation(self) noexcept nogil:
        """The preconditioned iterations that cost as much as one."""
        return self.factor.cost / (self.sweep_work + self.factor.work)

    cdef bint holds(self, Weights weights) noexcept nogil:
        """Whether the factor is of this very combination."""
        return self.ready and weights.of0 == self.weights.of0 and weights.of1 == self.weights.of1

    cdef object diagonal_terms(self, Weights weights):
        """The sizes of the diagonal entries before they cancel."""
        cdef Matrix A0 = self.pencil.A0 if self.A0 is None else self.A0
        cdef Matrix A1 = self.pencil.A1 if self.A0 is None else self.A1
        cdef Py_ssize_t i
        if A0.diagonal == NULL or A1.diagonal == NULL:
            return np.full(self.pencil.space.n, self.pencil.noise(weights))
        array = new_array(self.pencil.space.n)
        cdef double* terms = entries(array)
        for i in range(self.pencil.space.n):
            terms[i] = (fabs(weights.of0) * entry_terms(A0, i)
                        + fabs(weights.of1) * entry_terms(A1, i))
        return array

    cdef int attempt(self, Weights weights, Margin margin, shifts) except -1:
        self.ready, self.weights, self.margin = False, weights, margin
        self.pencil.control.poll()
        cdef Py_ssize_t limit = self.pencil.products + <Py_ssize_t>(
            PATIENCE + PATIENT_FACTORISATIONS * self.steps_per_factorisation())
        if self.gives_way and self.factor is not self.low_rank and (
                not self.pencil.last_product or (self.rival and limit < self.pencil.last_product)):
            self.pencil.last_product = limit
        self.ready = self.factor.factorise(weights.of0, weights.of1, shifts)
        return self.ready

    cdef int factorise(self, Weights weights, Margin margin) except -1:
        """Whether the combination is positive definite with this margin. Only if `is_due`."""
        if self.holds(weights) and margin == self.margin:
            return True
        if margin == AS_IT_IS:
            return self.attempt(weights, margin, np.zeros(self.pencil.space.n))
        shifts = self.diagonal_terms(weights)
        if margin == DEFINITE:
            return self.attempt(weights, margin, shifts * -least_testable(1))
        if not shifts.all():  # an empty row takes any pivot
            shifts[shifts == 0] = LEAST_SHIFT * self.pencil.norm(weights)
        if margin == SEMIDEFINITE:
            return self.attempt(weights, margin, shifts * (4 * least_testable(1)))
        return self.attempt(weights, margin, shifts * (
            SINGULAR_SHIFT if self.factor is not self.low_rank else WOODBURY_SHIFT))

    cdef int factorise_shifted(self, Weights weights) except -1:
        """Factorise an indefinite combination with nearly the least shift that allows it."""
        cdef double high = 2 * self.pencil.norm(weights), trial = self.shift / SHIFT_BRACKET
        terms = self.diagonal_terms(weights)
        cdef double low = max(DBL_EPSILON * terms.min(initial=high, where=terms > 0),
                              LEAST_SHIFT * high)
        terms *= -least_testable(1)
        self.ready = False
        while high > SHIFT_BRACKET * low:
            if not low < trial < high:
                trial = sqrt(low) * sqrt(high)
            if self.attempt(weights, SHIFTED, terms + trial):
                high = trial
            else:
                low = trial
        self.shift = high
        return self.ready or self.attempt(weights, SHIFTED, terms + high)
