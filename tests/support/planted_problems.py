"""Random problems in the forms that have drawn false claims, each with a planted answer.

A family draws two functions and a multiplier gamma at which q0 + gamma q1 is convex. The minimiser
of that comes from an orthogonal factorisation, and the bound is then put at its exact q1.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from support.dyadic import Dyadic
from support.posed_judge import Posed
from support.posed_terms import EPS, Expanded, MultipliedOut, Squares, Sum, adjoint, length

import gtrs

NULL = 2e-14  # a singular value under this share of the largest is one that is meant to be 0
REFINABLE = 1e-12  # a step from the exact gradient gains if A(gamma) is no closer to singular
DOUBLE_FORMS = ("dense", "dense", "sparse", "operator")


class Draw:
    """The random ingredients of one problem, in n real or complex variables."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.dtype = complex if self.chance(0.2) else float
        low, high = self.pick(*[(2, 6)] * 44, *[(7, 16)] * 5, (41, 48))
        self.n = max(self.between(low, high) // (1 + (self.dtype is complex)), 2)
        self.forms = self.pick(*[(form,) for form in DOUBLE_FORMS], DOUBLE_FORMS)

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def pick(self, *choices: Any) -> Any:
        return choices[int(self.rng.random() * len(choices))]

    def between(self, low: int, high: int) -> int:
        return low + int(self.rng.random() * (high + 1 - low))

    def decades(self, low: float, high: float) -> float:
        return 10 ** self.rng.uniform(low, high)

    def normal(self, *shape: int) -> np.ndarray:
        values = self.rng.standard_normal(shape)
        return values + 1j * self.rng.standard_normal(shape) if self.dtype is complex else values

    def integers(self, *shape: int) -> np.ndarray:
        return np.round(2 * self.normal(*shape))

    def eye(self) -> np.ndarray:
        return np.eye(self.n, dtype=self.dtype)

    def orthonormal(self, rows: int, columns: int) -> np.ndarray:
        return np.linalg.qr(self.normal(rows, columns))[0]

    def conditioned(self, rows: int, condition: float) -> np.ndarray:
        rank = min(rows, self.n)
        powers = self.pick(np.arange(rank) / max(rank - 1, 1), np.arange(rank) >= max(rank - 1, 1))
        left, right = self.orthonormal(rows, rank), self.orthonormal(self.n, rank)
        return left / condition**powers @ adjoint(right)

    def hermitian(self, values: np.ndarray) -> np.ndarray:
        Q = self.orthonormal(len(values), len(values))
        return symmetrised(Q * values @ adjoint(Q))

    def differences(self) -> np.ndarray:
        return np.diff(self.eye(), self.between(1, min(2, self.n - 1)), axis=0)

    def low_rank(self) -> np.ndarray:
        """Integer rows that leave a null space: a graph's edges, differences or random ones."""
        edges = self.eye() - self.eye()[self.rng.permutation(self.n)]
        rows = self.pick(
            edges, self.differences(), self.integers(self.between(1, self.n - 1), self.n)
        )
        return rows if rows.any() else self.differences()

    def mixed(self, rows: np.ndarray) -> np.ndarray:
        """Integer combinations of the rows, and the rows themselves."""
        return np.vstack([self.integers(self.between(0, 3), len(rows)) @ rows, rows])

    def fit(self, M: np.ndarray, weight: Any = None, kind: type = Squares) -> Squares:
        noise = self.pick(0, 1, 1, self.decades(-12, 0))
        y = M @ self.normal(self.n) + noise * self.normal(len(M))
        return kind(M, y, weight, self.pick(*self.forms))

    def expanded(self, A: np.ndarray, b: np.ndarray | None = None, c: float = 0.0) -> Expanded:
        b = np.zeros(self.n, self.dtype) if b is None else b
        return Expanded(A, b, c, self.pick(*self.forms))

    def size(self, M: np.ndarray) -> Squares:
        return Squares(M, np.zeros(len(M), self.dtype), None, self.pick(*self.forms))

    def ball(self) -> Squares | Expanded:
        ball = self.size(self.eye()) if self.chance(0.5) else self.expanded(self.eye())
        return replace(ball, form="sparse") if self.chance(0.7) else ball


def symmetrised(A: np.ndarray) -> np.ndarray:
    return (A + adjoint(A)) / 2


def minimiser(q0: Sum, q1: Sum, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    """The shortest minimiser of q0 + gamma q1, and columns that span its null space."""
    weighted = [(1.0, term) for term in q0] + [(gamma, term) for term in q1 if gamma]
    if all(
        isinstance(t, Squares)
        and (t.weight is None or (t.weight.ndim == 1 and t.weight.min() >= 0))
        for _, t in weighted
    ):
        roots = np.concatenate([np.sqrt(w * t.W.diagonal().real) for w, t in weighted])
        stack = roots[:, None] * np.vstack([t.M for _, t in weighted])
        left, singular, right = np.linalg.svd(stack, len(stack) < stack.shape[1])
        rank, vectors = np.count_nonzero(singular > NULL * singular[0]), adjoint(right)
        y = roots * np.concatenate([t.y for _, t in weighted])
        x = vectors[:, :rank] @ (adjoint(left[:, :rank]) @ y / singular[:rank])
        values = singular[:rank] ** 2
        steps = int(values[-1] > REFINABLE * values[0])
    else:
        matrices = [w * term.matrix() for w, term in weighted]
        values, vectors = np.linalg.eigh(-sum(matrices))
        null = NULL * (sum(map(length, matrices)) or 1)
        assert values[-1] <= null, "the family drew a combination that is not convex"
        rank, steps = np.count_nonzero(values < -null), 3
        x, values = np.zeros_like(vectors[0]), -values[:rank]
    for _ in range(steps):
        point = Dyadic.of(x)
        slope = (q0.slope(point) + q1.slope(point) * Dyadic.of(gamma)).rounded().view(x.dtype)
        x = x - vectors[:, :rank] @ (adjoint(vectors[:, :rank]) @ slope / values)
    return x, vectors[:, rank:]


def bounded(draw: Draw, q0: Sum, q1: Sum, gamma: float, x: np.ndarray, **facts: Any) -> Posed:
    """With x on the upper bound, or for gamma = 0 inside bounds that may be very loose."""
    level = q1.value(Dyadic.of(x))
    ub = float(level) if float(level) >= level else math.nextafter(float(level), math.inf)
    if gamma:
        lb = draw.pick(*[-math.inf] * 4, ub, ub - abs(ub) / 2)
    else:
        lb, ub = -math.inf, ub + (abs(ub) or 1) * draw.decades(-2, draw.pick(2, 30))
    return Posed(q0, q1, lb, ub, x, gamma, **facts)


def planted(draw: Draw, q0: list, q1: list, gamma: float, **facts: Any) -> Posed:
    q0, q1 = Sum(q0), Sum(q1)
    x, null = minimiser(q0, q1, gamma)
    is_unique = not null.size
    is_shared = is_unique or length(q1.matrix() @ null) <= 1e-9 * length(q1.matrix())
    if gamma and not is_shared:  # the hard case
        x = x + null @ draw.normal(null.shape[1]) * (length(x) or 1) * draw.decades(-2, 1)
    is_shortest = not is_unique and (is_shared or not gamma) and length(x) > 1e-3
    return bounded(draw, q0, q1, gamma, x, is_unique=is_unique, is_shortest=is_shortest, **facts)


def ill_conditioned(draw: Draw) -> Posed:
    """A fit under a bound on size or roughness, or the reverse."""
    n, condition = draw.n, draw.decades(0, 12)
    if n <= 16 and draw.chance(0.4):
        M = np.vander(np.linspace(0, 1, n + draw.between(0, 12)), n).astype(draw.dtype)
        condition = 5.0**n
    else:
        M = draw.conditioned(draw.between(max(n - 2, 1), n + 6), condition)
    fit, size = draw.fit(M), draw.size(draw.pick(draw.eye(), draw.eye(), draw.differences()))
    gamma = draw.decades(-2 * math.log10(condition) - 1, 1)
    if draw.chance(0.3):
        return planted(draw, [size], [fit], 1 / gamma)
    return planted(draw, [fit], [size], draw.pick(0.0, gamma, gamma, gamma))


def rank_deficient(draw: Draw) -> Posed:
    """Sums of squares with exact null spaces, which they often share."""
    rows = draw.low_rank()
    other = draw.pick(draw.mixed(rows), rows[:1], draw.low_rank(), draw.eye())
    gamma = draw.pick(0.0, draw.decades(-3, 3), draw.decades(-12, 8))
    return planted(draw, [draw.fit(draw.mixed(rows))], [draw.fit(other)], gamma)


def weighted_sum(draw: Draw) -> Posed:
    """Weights of either sign and of any spread, in sums of up to seven terms."""

    def term() -> Squares | Expanded:
        m = draw.between(1, draw.n + 2)
        M, spread = draw.normal(m, draw.n), 10 ** draw.rng.uniform(-4, 4, m)
        match draw.between(0, 5):
            case 0:
                return draw.expanded(symmetrised(draw.normal(draw.n, draw.n)), draw.normal(draw.n))
            case 1:
                return draw.fit(M, draw.rng.standard_normal(m))
            case 2:
                return draw.fit(M, draw.hermitian(draw.rng.uniform(draw.pick(-1, 0.1), 1, m)))
            case 3:
                return draw.fit(M, spread * (spread > 1e-3))
        return draw.fit(M)

    q0, q1 = ([term() for _ in range(draw.pick(1, 1, 2, 2, 3, 6))] for _ in range(2))
    gamma = draw.pick(0.0, *[draw.decades(-2, 2)] * 4)
    A0, A1 = Sum(q0).matrix(), gamma * Sum(q1).matrix()
    lift = draw.decades(-7, 0) * (length(A0) + length(A1) or 1) - np.linalg.eigvalsh(A0 + A1)[0]
    if lift > 0:
        q0.append(draw.expanded(lift * draw.eye()))
    return planted(draw, q0, q1, gamma)


def cancelling(draw: Draw) -> Posed:
    """A semidefinite matrix that is far smaller than its terms: a centred fit, or a difference."""
    m, mean = draw.pick(2, 4, 8), np.round(draw.decades(1, 4))
    M = draw.integers(m, draw.n)
    M[0, 0] = M[1, 0] + 1  # so that something is left
    if draw.chance(0.5):
        terms = [replace(draw.fit(M, np.eye(m) - 1 / m), M=M + mean)]
    else:
        large = draw.size(draw.integers(m, draw.n) + mean)
        terms = [large, draw.fit(M), replace(large, weight=-np.ones(m))]
    return planted(draw, terms, [draw.ball()], draw.pick(0.0, 0.0, draw.decades(-2, 1)))


def objective(draw: Draw, gamma: float, least: float) -> Expanded:
    """With eigenvalues from least - gamma on, so that it suits a ball."""
    values = np.r_[least, draw.rng.uniform(least, 2, draw.n - 1)]
    return draw.expanded(draw.hermitian(values - gamma), draw.normal(draw.n))


def distant_origin(draw: Draw) -> Posed:
    """A well-conditioned problem in a ball, up to 1e9 radii away."""
    gamma = draw.decades(-1, 1)
    q0 = (
        draw.fit(draw.conditioned(draw.n + 2, 10))
        if draw.chance(0.5)
        else objective(draw, gamma, 0.3)
    )
    q1 = draw.ball()
    is_expanded = isinstance(q0, Expanded) or isinstance(q1, Expanded)
    shift = draw.normal(draw.n) * draw.decades(2, 7 if is_expanded else 9)
    problem = planted(draw, [q0.moved(shift)], [q1.moved(shift)], gamma)
    return replace(problem, radius=length(problem.x - shift))


def loose_bound(draw: Draw) -> Posed:
    """A wide fit, whose expansion has rounding errors to run along."""
    M = draw.conditioned(draw.between(1, draw.n - 1), draw.decades(0, 2)) * draw.decades(-1, 1)
    return planted(draw, [draw.fit(M, None, draw.pick(Squares, MultipliedOut))], [draw.ball()], 0.0)


def lopsided(draw: Draw) -> Posed:
    """In a ball, with a Hessian or a gradient that is all but negligible."""
    q0, small = objective(draw, 1.0, 1e-3), draw.decades(-140, 0)
    if draw.chance(0.6):
        return planted(draw, [replace(q0, A=small * q0.A)], [draw.ball()], draw.decades(0, 1))
    return planted(draw, [replace(q0, b=math.sqrt(small) * q0.b)], [draw.ball()], 1.0)


def singular_pair(draw: Draw) -> Posed:
    """Expanded integers. No A(gamma) is definite, or only one's null space leads to the bound."""
    rows, gamma = draw.low_rank(), draw.pick(0.0, 0.25, 1.0, 4.0, 2.0**-12)
    S, signs = adjoint(rows) @ rows, draw.rng.integers(draw.pick(-2, 1), 3, len(rows))
    A1 = draw.pick(adjoint(rows) * signs @ rows, adjoint(rows) * signs @ rows, draw.eye())
    b1 = A1 @ draw.integers(draw.n) * draw.pick(0, 1)
    q0 = draw.expanded(S - gamma * A1, adjoint(rows) @ draw.integers(len(rows)) - gamma * b1)
    return planted(draw, [q0], [draw.expanded(A1, b1)], gamma)


def without_minimiser(draw: Draw) -> Posed:
    """Infeasible, or sloping along a shared null vector, by a margin far above rounding."""
    rows, margin = draw.low_rank(), draw.decades(-8, 0)
    kind = draw.pick(Squares, MultipliedOut)
    if draw.chance(0.5):
        q1 = Sum([draw.fit(draw.mixed(rows), None, kind)])
        x = minimiser(q1, q1, 0.0)[0]
        ub = float(q1.value(Dyadic.of(x))) * (1 - margin) - 1e3 * q1.rounding(x, abs(x) + 1)
        return Posed(Sum([objective(draw, 1.0, 0.5)]), q1, -math.inf, ub, x, status="infeasible")
    fit, q1 = draw.fit(draw.mixed(rows), None, kind), Sum([draw.fit(rows)])
    x, null = minimiser(Sum([fit]), q1, 1.0)
    slope = margin * length(fit.M) ** 2 * (length(x) + 1) * null[:, 0]
    q0 = Sum([fit, draw.expanded(0 * draw.eye(), slope)])
    return Posed(q0, q1, -math.inf, float(q1.value(Dyadic.of(x))) + 1, x, status="unbounded")


def single_precision(draw: Draw) -> Posed:
    """Operators that compute in single precision, on data that it holds exactly."""
    form = draw.pick("single", "single", "hidden single")
    draw.forms = draw.pick((form,), (form,), (form, "dense"))
    if draw.chance(0.4):
        return singular_pair(draw)
    gamma = draw.pick(0.0, *[draw.decades(-2, 1)] * 3)
    if draw.chance(0.5):
        q0 = objective(draw, gamma, draw.decades(-3, 0))
        q0 = replace(q0, A=np.round(q0.A * 2**16) / 2**16)
    else:
        q0 = draw.fit(np.round(draw.conditioned(draw.between(1, draw.n + 3), 30) * 2**16) / 2**16)
    return planted(draw, [q0], [draw.ball()], gamma)


def deflated(draw: Draw) -> Posed:
    """A hard case with a double eigenvalue, deflated by our own answer to it."""
    draw.n = max(draw.n, draw.between(3, 24))
    Q, ball = draw.orthonormal(draw.n, draw.n), draw.ball()
    H = symmetrised(Q * np.r_[-1, -1, draw.rng.uniform(1, 2, draw.n - 2)] @ adjoint(Q))
    b = Q[:, 2:] @ draw.normal(draw.n - 2) * draw.pick(0, 0.1) / math.sqrt(draw.n)
    q0, units = draw.expanded(H, b), np.ones(draw.n)
    first = gtrs.solve(q0.build(units, 1), ball.build(units, 1), ub=1, method="subspace").x
    q0, q1 = Sum([replace(q0, A=symmetrised(H + 2.5 * np.outer(first, first.conj())))]), Sum([ball])
    values, vectors = np.linalg.eigh(q0.matrix())
    x = -vectors[:, 1:] @ (adjoint(vectors[:, 1:]) @ b / (values[1:] - values[0]))
    x += math.sqrt(1 - length(x) ** 2) * vectors[:, 0]
    return Posed(q0, q1, -math.inf, 1.0, x * (1 - 4 * EPS), -values[0], is_unique=False)


FAMILIES = (
    ill_conditioned, rank_deficient, weighted_sum, distant_origin, loose_bound, lopsided,
    singular_pair, without_minimiser, single_precision, deflated, cancelling,
)  # fmt: skip
# Every run of this many seeds has each family once, and these more often.
ROTA = (*FAMILIES, *[ill_conditioned] * 3, rank_deficient, distant_origin)


class Case(NamedTuple):
    """A problem, and the powers of two and the sign by which gtrs gets it.

    That is root0^2 q0(units * x) and sign root1^2 q1(units * x), so the answer converts exactly.
    """

    family: str
    problem: Posed
    units: np.ndarray
    root0: float
    root1: float
    sign: int
    x0: np.ndarray | None

    def arguments(self) -> tuple[gtrs.Quadratic, gtrs.Quadratic, dict[str, Any]]:
        """q0, q1 and the options."""
        problem, factor = self.problem, self.sign * self.root1**2
        q0, q1 = problem.q0.build(self.units, self.root0), problem.q1.build(self.units, self.root1)
        lb, ub = sorted((factor * problem.lb, factor * problem.ub))
        x0 = None if self.x0 is None else self.x0 / self.units
        return (
            q0,
            q1 if self.sign > 0 else -q1,
            {"lb": lb, "ub": ub, "rtol": problem.rtol, "x0": x0},
        )

    def converted(self, result: gtrs.Result) -> gtrs.Result:
        """In the problem's own units."""
        x, d = (None if v is None else v * self.units for v in (result.x, result.direction))
        fun, bound = result.fun / self.root0**2, result.lower_bound / self.root0**2
        d = None if d is None else d / abs(d).max()
        return replace(result, x=x, direction=d, fun=fun, lower_bound=bound)


def random_case(seed: int) -> Case:
    draw, family = Draw(seed), ROTA[seed % len(ROTA)]
    problem = family(draw)
    if draw.chance(0.15):
        problem = replace(problem, rtol=0.0)
    units, root0, root1 = np.ones(draw.n), 1.0, 1.0
    if family not in (single_precision, deflated) and draw.chance(0.25):  # extreme scales
        top = 100 if family is lopsided else 200
        unit, root0, root1 = (2.0 ** draw.between(-top, top) for _ in range(3))
        units *= unit
    if problem.is_unique and problem.status == "optimal" and problem.rtol and not problem.radius:
        units *= 2.0 ** draw.rng.integers(-12, 13, draw.n) if draw.chance(0.15) else 1
    sign, x0 = draw.pick(1, 1, 1, -1), None
    if draw.chance(0.1):  # a start near the answer, or far along the direction that curves least
        flattest = np.linalg.eigh(problem.q0.matrix() + problem.gamma * problem.q1.matrix())[1][
            :, 0
        ]
        x0 = problem.x + draw.pick(flattest, draw.normal(draw.n)) * draw.decades(-8, 10)
    return Case(family.__name__, problem, units, root0, root1, sign, x0)
