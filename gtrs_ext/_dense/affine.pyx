"""Feasible sets that are flat: a subspace, a hyperplane, a slab or a half-space.

Duality can fail on these, so the constraint is eliminated instead.
"""

from libc.math cimport fabs

from gtrs_ext._core.arena cimport scratch, take
from gtrs_ext._dense.diagonal cimport diagonal_problem, solve_diagonal
from gtrs_ext._dense.problem cimport (
    ELIMINATED, FALLING, MINIMISER, UNDECIDED, Value, curvature, doubt, drop_negligible,
    evaluate_gradient, evaluate_precisely, noise, tilt_of, unless_noise,
)
from gtrs_ext._dense.spectrum cimport Eigensystem, null_part, restrict, subtract_solution
from gtrs_ext._linalg.small cimport basis_work, complete_basis, copy, dot, fill, max_abs, rescale

# Magnifies what counts as negligible, to 1/16 of the least slope that proves unboundedness.
cdef double ILL_CONDITIONED = 2.0 ** 14


cdef Outcome falls_if_flat(const ScaledProblem* p, double weight0, double weight1, Candidate* found,
                           Arena spare) noexcept nogil:
    cdef double* v = found.first
    cdef Value along0, along1
    cdef int magnified
    rescale(p.n, 1 / max_abs(p.n, v), v, v)
    fill(p.n, 0, found.second)
    # Beside a small eigenvalue, a null vector has larger errors in place of its zeros.
    for magnified in range(2):
        drop_negligible(p.n, v, ILL_CONDITIONED if magnified else 1)
        along0, along1 = curvature(p, p.q0.A, v, spare), curvature(p, p.q1.A, v, spare)
        if (weight0 * along0.value + weight1 * along1.value
                <= 2 * noise(p) * (fabs(weight0) * along0.terms + fabs(weight1) * along1.terms)):
            return FALLING
    return UNDECIDED


cdef Outcome descend(const ScaledProblem* p, const Eigensystem* A0, Candidate* found,
                     Arena spare) noexcept nogil:
    """Minimise q0 from found.x over the rows of A0, on which it is convex."""
    cdef Py_ssize_t n = p.n
    cdef double* g = take(&spare, n)
    cdef double tilt, terms = A0.norm * max_abs(n, found.x) + max_abs(n, p.q0.b) + p.b0_terms
    cdef int _
    for _ in range(2):  # the second step refines the first
        evaluate_precisely(p, p.q0.A, p.q0.b, found.x, g, NULL)
        subtract_solution(n, A0, g, found.x)
    tilt = tilt_of(null_part(n, A0, g, found.first), terms, A0.norm * max_abs(n, found.x))
    if tilt <= noise(p):
        return ELIMINATED
    return falls_if_flat(p, 1, 0, found, spare) if tilt > doubt() else UNDECIDED


cdef Outcome solve_on_subspace(const ScaledProblem* p, Py_ssize_t k, const double* rows,
                               Candidate* found, Arena spare) noexcept nogil:
    cdef Eigensystem A0
    if not restrict(p, p.q0.A, k, rows, noise(p), &A0, &spare):
        return UNDECIDED
    if A0.negative:
        copy(p.n, A0.rows, found.first)
        return falls_if_flat(p, 1, 0, found, spare)
    fill(p.n, 0, found.x)
    return descend(p, &A0, found, spare)


cdef Outcome solve_linear(const ScaledProblem* p, Candidate* found, Arena spare) noexcept nogil:
    """With u conjugate to the hyperplane, what is left is a problem in the one variable of tu."""
    cdef Py_ssize_t n = p.n
    cdef double* basis = take(&spare, n * n)
    cdef double* u = take(&spare, n)
    cdef double* g = take(&spare, n)
    cdef double a0 = 0, b0 = 0, a1 = 0, b1 = 0, length, coupling, t, unused
    cdef ScaledProblem line = diagonal_problem(p, 1, &a0, &b0, &a1, &b1)
    cdef Candidate on_line = Candidate(&t, &unused, &unused, 0, 0)
    cdef Eigensystem A0
    cdef Outcome outcome
    copy(n, p.q1.b, basis)
    complete_basis(1, n, basis, 0, scratch(spare, basis_work(1, n)))
    if not restrict(p, p.q0.A, n - 1, basis + n, noise(p), &A0, &spare):
        return UNDECIDED
    if A0.negative:
        copy(n, A0.rows, found.first)
        return falls_if_flat(p, 1, 0, found, spare)

    copy(n, basis, u)
    evaluate_gradient(p, p.q0.A, NULL, u, g, spare)
    subtract_solution(n, &A0, g, u)
    length = max_abs(n, u)
    a0 = unless_noise(evaluate_gradient(p, p.q0.A, NULL, u, g, spare).value,
                      noise(p) * A0.norm * dot(n, u, u))
    coupling = null_part(n, &A0, g, found.first) / (A0.norm * length) if A0.norm else 0.0
    if coupling > noise(p) and p.lb < p.ub:  # the slope along a null vector varies with the level
        return falls_if_flat(p, 1, 0, found, spare) if coupling > doubt() else UNDECIDED

    fill(n, 0, g)
    subtract_solution(n, &A0, p.q0.b, g)
    b0 = unless_noise(dot(n, u, p.q0.b), noise(p) * length * (
        max_abs(n, p.q0.b) + p.b0_terms + A0.norm * max_abs(n, g)))
    b1 = dot(n, basis, p.q1.b)
    if solve_diagonal(&line, &on_line, spare) == FALLING:
        copy(n, u, found.first)
        return falls_if_flat(p, 1, 0, found, spare)
    rescale(n, t, u, found.x)
    found.gamma = found.gamma_hat = on_line.gamma
    outcome = descend(p, &A0, found, spare)
    if outcome == ELIMINATED and a0 >= 0 and coupling <= noise(p):
        return MINIMISER  # q0 is convex, so the multiplier certifies
    if coupling > noise(p):
        evaluate_gradient(p, p.q0.A, p.q0.b, found.x, g, spare)
        found.gamma = -dot(n, basis, g) / b1
    return outcome
