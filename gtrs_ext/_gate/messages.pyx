"""The words for each verdict. No code reads them."""

from libc.stdio cimport snprintf
from libc.string cimport strcpy, strlen

cimport gtrs_ext._core.evidence as evidence
from gtrs_ext._core.options cimport MESSAGE_BYTES
from gtrs_ext._core.status cimport INFEASIBLE, INVALID, OPTIMAL, UNBOUNDED

cdef dict STALLS = {
    evidence.DEGENERATE:
        b"Rounding errors hide the answer: the problem is too close to a degenerate one. Write "
        b"squares with squared_norm, or add a small multiple of |x|^2 to q0.",
    evidence.BOUND_NEAR_EXTREME:
        b"No feasible point was found, but the bound is within rounding of the extreme of q1.",
    evidence.CONSTRAINT_SLOPES:
        b"No feasible point was found, but q1 slopes along a null vector, and may reach its bound "
        b"far out. If the data was expanded about a distant point, centre it.",
    evidence.OBJECTIVE_SLOPES:
        b"No certificate was found: q0 seems to slope along a null vector, by more than rounding "
        b"explains, but by too little to prove it unbounded.",
    evidence.NO_FEASIBLE_POINT:
        b"No feasible point was found, and none could be ruled out: the bound seems to be the "
        b"extreme value of q1, or A1 is too ill-conditioned to tell.",
    evidence.NO_INTERIOR:
        b"x is feasible, but no certificate was found: the bound seems to be the extreme value of "
        b"q1, where no finite multiplier need exist.",
    evidence.SHARED_NULL_VECTOR:
        b"No certificate was found: A0 and A1 are both nearly 0 along some vector, and too "
        b"ill-conditioned for it to be told from a null vector. A preconditioner may help.",
    evidence.NOT_DEFINITE:
        b"No certificate was found: no A0 + gamma A1 near the multiplier is clearly definite. "
        b"There may be a single multiplier, or rtol and atol may be too small.",
    evidence.ILL_CONDITIONED:
        b"No certificate was found: the problem seems too ill-conditioned for the tolerance, or to "
        b"have no finite multiplier. A larger rtol or atol, or a preconditioner, may help.",
    evidence.OUT_OF_STEPS:
        b"The gap is still open after many times more iterations than variables: the problem is "
        b"very ill-conditioned. A preconditioner may help, and a maxiter lets it go on.",
    evidence.FACTOR_FAILED:
        b"No certificate was found: the problem is too ill-conditioned even for a factorisation. "
        b"Rescale x, or try a larger rtol or atol.",
    evidence.DISTANT_ORIGIN:
        b"The origin is so far from the problem that rounding hides the answer. Measure x from a "
        b"point near the answer, or write squares with squared_norm.",
    evidence.LONG_POINT:
        b"No certificate was found: x is so much longer than the data suggests that rounding hides "
        b"its error. Add a small multiple of |x|^2 to q0, or measure x from a nearer origin.",
    evidence.NOISY_OPERATOR:
        b"The noise in an operator's products hides the answer. Compute them in double precision, "
        b"or pass the matrix.",
    evidence.UNEVEN_COEFFICIENTS:
        b"The coefficients of q0 and q1 differ too much in size for double precision.",
    evidence.UNEVEN_VARIABLES:
        b"The variables differ too much in scale to apply A_eq accurately. Rescale x so that the "
        b"columns of A_eq and of any operator are of one size, or use method='dense'.",
    evidence.DEPENDENT_ROWS:
        b"The linear equalities are so nearly dependent that they could not be met accurately. "
        b"Leave out the rows of A_eq that are meant to be redundant.",
    evidence.OVERFLOW: b"The answer overflows double precision.",
    evidence.UNDERFLOW: b"The answer underflows double precision.",
    evidence.SQUARES_UNDERFLOW: b"The squares of some entries of M underflow: rescale x.",
    evidence.PAPER: b"The minimax engine could not go on.",
}

cdef const char* WORDS[<int>evidence.CAUSES]  # the same, for use without the GIL
for cause in range(<int>evidence.CAUSES):
    WORDS[cause] = STALLS[cause]


cdef const char* headline(Verdict verdict, const Findings* found, bint has_ray) noexcept nogil:
    if verdict.status == OPTIMAL and found.kind == evidence.INFIMUM:
        return "The infimum is not attained; x is a feasible point close to it."
    if verdict.status == OPTIMAL and found.misses_extreme:
        return ("x is a global minimiser if the bound is the extreme of q1, which it misses by "
                "less than the rounding allowance.")
    if verdict.status == OPTIMAL:
        return "x is a global minimiser."
    if verdict.status == UNBOUNDED and has_ray:
        return "q0 falls without bound along x + t * direction, which is feasible for large t."
    if verdict.status == UNBOUNDED:
        return "q0 is unbounded below on the feasible set."
    if verdict.status == INVALID:
        return "The data is not finite."
    if verdict.status != INFEASIBLE:
        return WORDS[<int>verdict.cause]
    if found.multiplier == 0:
        return "No point satisfies the linear equalities: they contradict each other."
    if found.multiplier > 0:
        return "No point satisfies the constraints: q1 is proved to stay above ub."
    return "No point satisfies the constraints: q1 is proved to stay under lb."


cdef inline void append(char* out, const char* words, double size) noexcept nogil:
    cdef size_t used = strlen(out)
    snprintf(out + used, MESSAGE_BYTES - used, words, size)


cdef void write_message(Verdict verdict, const Findings* found, bint has_ray, double unit,
                        char* out) noexcept nogil:
    strcpy(out, headline(verdict, found, has_ray))
    if (verdict.status == OPTIMAL or verdict.status == INFEASIBLE) and found.null_level:
        append(out, " Curvature under %.0e of its terms is taken for rounding.", found.null_level)
    if verdict.allowance:
        append(out, " The gap is closed only by the rounding allowance, which is %.1e.",
               unit * verdict.allowance)
