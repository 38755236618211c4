from gtrs_ext._core.arena cimport Arena
from gtrs_ext._core.evidence cimport Cause
from gtrs_ext._dense.certificate cimport Assessment
from gtrs_ext._dense.problem cimport Candidate, Outcome, ScaledProblem
from gtrs_ext._dense.spectrum cimport Frame
from gtrs_ext._dense.types cimport DenseAnswer


cdef enum Stage:  # tried in turn, until one has evidence that the gate will take
    QUICK  # only the usual case
    FITTED  # every case, in units that are fitted to the data
    PLAIN  # every case, in units close to the caller's


cdef struct Solve:
    Candidate found
    Frame frame
    double* direction
    double* best  # the feasible point that `answer` describes
    Assessment kept  # of that point
    bint may_be_one_of_many  # minimisers, which may then reach arbitrarily far
    DenseAnswer* answer  # in the scaled units, and without c0


cdef DenseAnswer no_answer(Cause cause) noexcept nogil
cdef void record(const ScaledProblem* p, Assessment assessment, Solve* solve) noexcept nogil
cdef void solve_scaled(const ScaledProblem* p, Stage stage, Solve* solve,
                       Arena spare) noexcept nogil
