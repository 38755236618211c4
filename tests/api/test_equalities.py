"""Linear equalities, on planted optima and against elimination by hand."""

import math
import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import gtrs

Q, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm
SMALL, LARGE = 12, 2400  # the second is beyond the dense engine's help


def difference(n, order=1):
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sp.diags_array(stencil, offsets=range(order + 1), shape=(n - order, n), format="csr")


def rows_of(kind, n, rng):
    eye = sp.eye_array(n, format="csr")
    fixed, pairs = eye[::4], difference(n)[1::4]
    return {
        "sum": lambda: np.ones((1, n)),
        "dense": lambda: rng.normal(size=(min(n // 3, 70), n)),
        "fixed": lambda: 3 * fixed,
        "sparse": lambda: difference(n, 2)[::2],
        "tied": lambda: sp.vstack([pairs, 2 * eye[2::4] + eye[3::4]]),
        "mixed": lambda: sp.vstack([fixed, pairs, sp.csr_array(np.ones((1, n)))]),
        "redundant": lambda: sp.vstack([pairs, fixed, 0.1 * pairs + 0.3 * fixed, 0 * eye[:1]]),
    }[kind]()


def planted(n, kind="sum", ball=False, convert=lambda A: A):
    """Arguments of a solve with the multiplier 2, and its x. A(2) is definite on the plane."""
    rng = np.random.default_rng(n)
    E, x, b1 = rows_of(kind, n, rng), rng.normal(size=n), rng.normal(size=n)
    A1 = sp.diags_array(rng.uniform(1, 9, n) if ball else rng.choice([-1.0, 2.0], n))
    S = difference(n).T @ difference(n) + sp.eye_array(n)
    if sp.issparse(E) and kind != "mixed":
        S = S - E.T @ E
    b0 = -S @ x - 2 * b1 - E.T @ rng.normal(size=E.shape[0])
    q0, q1 = Q(convert(S - 2 * A1), b0, 5.0), Q(convert(A1), b1)
    return (q0, q1), {"ub": q1(x), "A_eq": E, "b_eq": E @ x}, x


def check(result, functions, given, x):
    q0, q1 = functions
    assert result.status == "optimal"
    assert result.fun == pytest.approx(q0(x), rel=2e-9)
    assert result.lower_bound <= q0(x) + 1e-12 * abs(q0(x))
    assert result.fun - result.lower_bound <= 1e-9 * abs(result.fun)
    assert_allclose(given["A_eq"] @ result.x, given["b_eq"], rtol=0, atol=1e-11)
    parts = [q0.gradient(result.x), result.multiplier * q1.gradient(result.x)]
    parts.append(given["A_eq"].conj().T @ result.eq_multipliers)
    assert la.norm(sum(parts)) <= 1e-3 * la.norm(parts[0])


@pytest.mark.parametrize("n", [SMALL, LARGE])
@pytest.mark.parametrize("kind", ["sum", "dense", "fixed", "sparse", "tied", "mixed", "redundant"])
@pytest.mark.parametrize("storage", ["sparse", "ball", "operator"])
def test_a_planted_optimum_is_found_with_its_multipliers(n, kind, storage):
    convert = aslinearoperator if storage == "operator" else lambda A: A
    functions, given, x = planted(n, kind, storage == "ball", convert)
    check(gtrs.solve(*functions, **given), functions, given, x)


@pytest.mark.parametrize("method", ["dense", "subspace", "minimax"])
@pytest.mark.parametrize("n", [SMALL, 200])
def test_every_engine_takes_equalities(method, n):
    functions, given, x = planted(n, "sparse")
    result = gtrs.solve(*functions, **given, method=method)
    check(result, functions, given, x)
    assert result.method == method


@pytest.mark.parametrize("n", [6, 1100])
def test_a_beamformer_has_unit_gain_and_a_complex_multiplier(n):
    rng = np.random.default_rng(0)
    power, steering = rng.uniform(1, 5, n), np.exp(1j * rng.normal(size=n))
    x = steering / (power + 2)  # minimises x^H (diag(power) + 2 I) x at a given gain
    x /= steering.conj() @ x
    functions = Q(sp.diags_array(power)), norm()
    given = {"ub": la.norm(x) ** 2, "A_eq": steering.conj()[None], "b_eq": [1j]}
    check(gtrs.solve(*functions, **given), functions, given, 1j * x)


def test_the_multipliers_of_solve_trs_belong_to_its_own_objective():
    H, g, E = np.diag([-2.0, 1, 3]), np.array([1.0, 2, -1]), np.array([[1.0, 1, 1]])
    r = gtrs.solve_trs(H, g, 2.0, A_eq=E, b_eq=[1])
    assert_allclose(H @ r.x + r.multiplier * r.x + g + E.T @ r.eq_multipliers, 0, atol=1e-12)
    assert r.fun == r.history["fun"][-1] == pytest.approx(g @ r.x + r.x @ H @ r.x / 2)
    assert gtrs.solve_trs(H, g, 2.0).eq_multipliers is None


@pytest.mark.parametrize("n", [SMALL, LARGE])
@pytest.mark.parametrize("kind", ["sum", "fixed", "sparse"])
def test_contradictory_rows_are_infeasible(n, kind):
    functions, given, _ = planted(n, kind)
    E, e = sp.csr_array(given["A_eq"]), given["b_eq"]
    for miss in (1.0, 1e-9):
        given.update(A_eq=sp.vstack([E, 3 * E[[0]]]), b_eq=np.r_[e, 3 * e[0] + miss])
        r = gtrs.solve(*functions, **given)
        assert (r.status, r.x, r.lower_bound) == ("infeasible", None, math.inf)
        assert np.isnan(r.eq_multipliers).all()


@pytest.mark.parametrize("n", [3, 7, 2401])
def test_a_plane_may_touch_the_ball_or_miss_it(n):
    q0, on_plane = Q(None, np.arange(n)), {"A_eq": np.ones(n), "b_eq": 1}
    for ub in np.nextafter(1 / n, [0, 1 / n]):
        r = gtrs.solve(q0, norm(), ub=ub, **on_plane)
        assert r.success
        assert_allclose(r.x, 1 / n, rtol=1e-6)
    assert gtrs.solve(q0, norm(), ub=(1 - 1e-12) / n, **on_plane).status == "infeasible"


@pytest.mark.parametrize("n", [SMALL, LARGE])
def test_a_constraint_that_is_constant_on_the_plane_is_met_or_not(n):
    rng = np.random.default_rng(1)
    a, y = rng.normal(size=n), rng.normal(size=n)
    nearest = y + a * (0.3 - a @ y) / (a @ a)
    for q1, level in ((Q(None, 0.1 * a), 0.06), (norm(0.1 * a[None]), 0.03**2)):
        r = gtrs.solve(norm(y=y), q1, lb=level, ub=level, A_eq=a, b_eq=0.3)
        assert r.success
        assert_allclose(r.x, nearest, atol=1e-7)
        r = gtrs.solve(norm(y=y), q1, lb=2 * level, ub=math.inf, A_eq=a, b_eq=0.3)
        assert r.status == "infeasible"


def test_curvature_and_slope_that_only_rounding_leaves_on_the_plane_are_not_followed():
    rng = np.random.default_rng(2)
    E = rng.normal(size=(2, 6))
    q0 = Q(-E.T @ E, E.T @ rng.normal(size=2))
    r = gtrs.solve(q0, Q(None), A_eq=E, b_eq=[1, 2])
    assert r.success
    assert la.norm(r.x) < 10


@pytest.mark.parametrize("n", [SMALL, LARGE])
def test_a_ray_of_descent_lies_in_the_plane(n):
    E = rows_of("dense", n, np.random.default_rng(0))[:3]
    r = gtrs.solve(-norm(difference(n)), -norm(), ub=-1, A_eq=E, b_eq=np.ones(3))
    assert r.status == "unbounded"
    assert_allclose(E @ r.x, 1, rtol=1e-10)
    assert la.norm(E @ r.direction) <= 1e-12 * la.norm(r.direction) > 0


@pytest.mark.parametrize("n", [SMALL, LARGE])
def test_nearly_dependent_rows_give_the_plane_of_their_difference(n):
    rng = np.random.default_rng(3)
    E, y = rng.integers(-3, 4, (2, n)).astype(float), rng.normal(size=n)
    r = gtrs.solve(norm(y=y), norm(), ub=1, A_eq=[E[0], E[0] + 2.0**-40 * E[1]], b_eq=[0, 0])
    inside = y - la.pinv(E) @ (E @ y)
    assert_allclose(r.x, inside / la.norm(inside), atol=1e-9)


def test_ill_conditioned_sparse_rows_leave_a_straight_line():
    t = np.linspace(-1, 1, 4000)
    y = np.exp(t)
    r = gtrs.solve(norm(y=y), norm(), ub=1e9, A_eq=difference(4000, 2), b_eq=np.zeros(3998))
    assert r.success
    assert_allclose(r.x, np.polyval(np.polyfit(t, y, 1), t), atol=1e-4)


@pytest.mark.parametrize("n", [4, LARGE])
def test_a_distant_plane_costs_no_accuracy(n):
    centre, y = 2.0**23 * np.arange(1, n + 1) / n // 1, np.resize([3.0, -3], n)
    given = {"ub": n / 4, "A_eq": np.ones(n), "b_eq": centre.sum()}
    r = gtrs.solve(norm(y=centre + y + 1), norm(y=centre), **given)
    assert r.success
    assert_allclose(r.x - centre, y / 6, atol=1e-7)


@pytest.mark.parametrize("kind", ["fixed", "sum", "tied"])
def test_a_stiff_smoother_keeps_its_factorisation(kind):
    n, gamma = 6000, 2.0**-20  # conjugate gradients alone would take tens of thousands of steps
    rng, D = np.random.default_rng(5), difference(n, 2)
    E, x = rows_of(kind, n, rng)[: 1 if kind == "sum" else 40], np.sin(np.arange(n) / 30)
    y = x + (D.T @ (D @ x) + 1e-7 * E.T @ rng.normal(size=E.shape[0])) / gamma
    functions, given = (norm(D), norm(y=y)), {"ub": (x - y) @ (x - y), "A_eq": E, "b_eq": E @ x}
    check(gtrs.solve(*functions, **given, maxiter=400), functions, given, x)


@pytest.mark.parametrize("n", [4, 200])
def test_the_rounding_of_a_distant_expanded_constraint_buys_nothing(n):
    centre, y = 2.0**13 + np.arange(n) ** 2 % 7, np.resize([3.0, -3], n)
    ball, row = Q(np.eye(n), -centre, centre @ centre), np.repeat(np.arange(n // 2) + 3, 2)
    r = gtrs.solve(norm(y=centre + y), ball, ub=n / 4, A_eq=row, b_eq=row @ centre)
    assert r.success
    assert r.fun == pytest.approx(2.5**2 * n, rel=1e-9)


def test_a_stiff_sparse_matrix_plus_low_rank_is_factorised_without_equalities_too():
    n, gamma, rng = 6000, 2.0**-20, np.random.default_rng(6)
    D, B = difference(n, 2), rng.normal(size=(3, n)) / n
    x = np.sin(np.arange(n) / 30)
    y = x + (D.T @ (D @ x) + B.T @ (B @ x)) / gamma
    q0 = norm(D) + norm(B)
    r = gtrs.solve(q0, norm(y=y), ub=(x - y) @ (x - y), maxiter=400)
    assert r.success
    assert r.fun == pytest.approx(q0(x), rel=2e-9)


def test_an_ill_conditioned_fit_stays_a_sum_of_squares():
    t = np.linspace(0, 1, 60)
    M, y = np.vander(t, 13, increasing=True), np.sin(9 * t)
    r = gtrs.solve(norm(M, y), norm(), ub=1e20, A_eq=np.ones(13), b_eq=y[-1])
    Z, x = la.null_space(np.ones((1, 13))), np.full(13, y[-1] / 13)
    x += Z @ la.lstsq(M @ Z, y - M @ x)[0]
    assert r.success
    assert r.fun == pytest.approx(la.norm(M @ x - y) ** 2, rel=1e-5)


def test_rtol_is_measured_from_the_callers_constant():
    (q0, q1), given, x = planted(LARGE)
    shift = (q0.c - q0(x) + 1) / (2 * x.sum())  # constant on the plane: it brings fun near c0
    q0 = q0 + Q(None, np.full(LARGE, shift))
    r = gtrs.solve(q0, q1, **given, rtol=1e-6)
    assert r.success
    assert abs(r.fun - q0(x)) <= 1e-6 >= r.fun - r.lower_bound


@pytest.mark.parametrize("n", [SMALL, LARGE])
@pytest.mark.parametrize("convert", [np.array, sp.csr_array, aslinearoperator])
def test_a_sum_of_squares_bounded_by_zero_is_an_equality(n, convert):
    rng = np.random.default_rng(4)
    M, y = rng.normal(size=(3, n)), rng.normal(size=3)
    r = gtrs.solve(norm(), norm(convert(M), y))
    assert (r.status, r.multiplier, r.eq_multipliers) == ("optimal", math.inf, None)
    assert_allclose(r.x, la.lstsq(M, y)[0], atol=1e-12)
    r = gtrs.solve(norm(), -norm(convert(M[1:]), y[1:]), lb=0, ub=1, A_eq=M[0], b_eq=y[0])
    assert_allclose(r.x, la.lstsq(M, y)[0], atol=1e-12)
    assert_allclose(r.eq_multipliers, -2 * la.solve(M @ M.T, y)[:1])
    assert gtrs.solve(norm(), norm(convert(M[[0, 0]]), [1, 2])).status == "infeasible"


@pytest.mark.parametrize("n", [SMALL, LARGE])
def test_the_callback_history_and_table_are_in_the_callers_variables(n, capsys):
    (q0, q1), given, _ = planted(n, "sparse")
    seen = []
    r = gtrs.solve(q0, q1, **given, callback=seen.append, verbose=True)
    assert [each.nit for each in seen] == list(range(1, r.nit + 1))
    for each in (each for each in seen if each.x is not None):
        assert_allclose(given["A_eq"] @ each.x, given["b_eq"], atol=1e-11)
        assert each.fun == pytest.approx(q0(each.x))
    assert seen[-1].fun == pytest.approx(r.fun)
    assert r.history["fun"][-1] == r.fun
    assert f"{r.fun:.13e}" in capsys.readouterr().out


def test_limits_end_with_a_feasible_point():
    def stop(result):
        if result.nit == 5:
            raise StopIteration

    (q0, q1), given, _ = planted(LARGE, "sparse")
    for status, option in (("iteration_limit", {"maxiter": 5}), ("stopped", {"callback": stop})):
        r = gtrs.solve(q0, q1, **given, **option)
        assert (r.status, r.nit) == (status, 5)
        assert q1(r.x) <= given["ub"] + 1e-9
        assert_allclose(given["A_eq"] @ r.x, given["b_eq"], atol=1e-11)
    assert gtrs.solve(q0, q1, **given, time_limit=0).status == "time_limit"


@pytest.mark.parametrize("n", [100, LARGE])
@pytest.mark.parametrize("kind", ["sum", "mixed"])
def test_a_guess_and_preconditioners_are_in_the_callers_variables(n, kind):
    functions, given, x = planted(n, kind, convert=aslinearoperator)
    inverse = splu(sp.csc_matrix(difference(n).T @ difference(n) + sp.eye_array(n))).solve
    cold = gtrs.solve(*functions, **given)
    for aid in ({"x0": x}, {"preconditioner": inverse}, {"make_preconditioner": lambda _: inverse}):
        r = gtrs.solve(*functions, **given, **aid)
        check(r, functions, given, x)
        assert n == 100 or r.nit < cold.nit


@pytest.mark.parametrize("n, kind", [(SMALL, "dense"), (LARGE, "redundant")])
def test_a_solver_copies_its_equalities_and_pickles_them_as_plain_data(n, kind):
    functions, given, x = planted(n, kind, ball=True)
    E, e, ub = given["A_eq"].copy(), given["b_eq"].copy(), given["ub"]
    solver = gtrs.Solver(*functions, A_eq=E, b_eq=e)
    E *= 2
    e += 1
    assert solver.solve(ub=2 * ub).fun < functions[0](x)
    check(solver.solve(ub=ub), functions, given, x)
    stored = pickle.dumps(solver)
    assert b"scipy" not in stored and b"gtrs._" not in stored
    result = pickle.loads(stored).solve(ub=ub)
    check(result, functions, given, x)
    assert_array_equal(pickle.loads(pickle.dumps(result)).eq_multipliers, result.eq_multipliers)


def test_no_rows_and_rows_of_zeros_constrain_nothing():
    for m in (0, 2):
        r = gtrs.solve(norm(y=[3, 4]), norm(), ub=1, A_eq=np.zeros((m, 2)), b_eq=np.zeros(m))
        assert_allclose(r.x, [0.6, 0.8])
        assert_array_equal(r.eq_multipliers, np.zeros(m))


def test_a_plane_beyond_the_range_of_doubles_stalls():
    for b_eq in (1e-100, 1e100):
        r = gtrs.solve(norm(y=[3, 4]), norm(), ub=math.inf, A_eq=[1e-290, 1e-290], b_eq=b_eq)
        assert r.status == "stalled"


@pytest.mark.parametrize(
    "A_eq, b_eq, error, words",
    [
        ([[1, 1]], None, ValueError, "A_eq was given without b_eq"),
        (None, [1], ValueError, "b_eq was given without A_eq"),
        ([[1, 1, 1]], [1], ValueError, "A_eq must have 2 columns"),
        ([[1, 1]], [1, 2], ValueError, "b_eq must have length 1"),
        (np.zeros((0, 2)), [1], ValueError, "b_eq must be empty"),
        (np.ones((1, 1, 2)), [1], ValueError, "A_eq must be a matrix"),
        ([[1, np.nan]], [1], ValueError, "A_eq must be finite"),
        ([[1, 1]], [np.inf], ValueError, "b_eq must be finite"),
        (aslinearoperator(np.eye(2)), [1, 1], TypeError, "A_eq must be a dense or sparse"),
    ],
)
def test_bad_equalities_are_refused_by_name(A_eq, b_eq, error, words):
    with pytest.raises(error, match=words):
        gtrs.solve(norm(y=[3, 4]), norm(), ub=1, A_eq=A_eq, b_eq=b_eq)


def test_an_equality_does_not_multiply_the_products_of_a_single_precision_operator():
    rng = np.random.default_rng(0)
    gains = np.r_[4, 3, rng.uniform(0, 2, LARGE - 2)].astype(np.float32)

    def times(v):
        return gains * v.astype(np.float32)

    power = norm(LinearOperator((LARGE, LARGE), times, times, dtype=np.float32))
    first = gtrs.solve(-power, norm(), lb=1, ub=1, rtol=1e-4)
    second = gtrs.solve(-power, norm(), lb=1, ub=1, A_eq=first.x, b_eq=0)
    assert second.success and "closed only by the rounding allowance" in second.message
    assert second.lower_bound <= -9 and second.fun == pytest.approx(-9, rel=1e-5)
    assert first.success and second.nmatvec < 10 * first.nmatvec


def in_place_operator(M):
    """It takes only vectors, overwrites them, and returns the same two buffers every time."""

    def product_with(A):
        out = np.empty(len(A))

        def product(v):
            np.dot(A, v, out=out)
            v[:] = np.nan
            return out

        return product

    return LinearOperator(M.shape, product_with(M), product_with(M.T), dtype=float)


@pytest.mark.parametrize("shape", [(12, 8), (4, 8), (300, 200)])
def test_an_operator_that_works_in_place_gives_the_answers_of_its_matrix(shape):
    rng = np.random.default_rng(0)
    M, y, x = rng.normal(size=shape), rng.normal(size=shape[0]), rng.normal(size=shape[1])
    shortest = gtrs.solve(norm(), norm(in_place_operator(M), M @ x))
    assert shortest.success
    assert_allclose(shortest.x, la.pinv(M) @ M @ x, atol=1e-9)

    given = {"ub": 0.1, "A_eq": x, "b_eq": [0.1]}
    fit = gtrs.solve(norm(in_place_operator(M), y), norm(), **given)
    assert fit.success
    assert fit.fun == pytest.approx(gtrs.solve(norm(M, y), norm(), **given).fun, rel=2e-9)
