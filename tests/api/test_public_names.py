"""A public name is a promise for good, so none may appear by accident."""

import pytest

import gtrs
import gtrs.cvxpy

Q0 = gtrs.Quadratic([[1, 2], [2, 1]], [1, -2])
Q1 = gtrs.Quadratic([[0, -1], [-1, 0]], [0, 1], 0.5)
IMPORTED_BY_NAME = ("jax", "mpi", "torch")  # in dir(gtrs) only once another test has imported them
PROMISED = {
    "gtrs": (
        lambda: gtrs,
        "Quadratic Result Solver Status approx_convex approx_gtrs convex_hull cvxpy get_include "
        "kron paper plot solve solve_batch solve_cubic solve_trs trust_region verify",
    ),
    "paper": (
        lambda: gtrs.paper,
        "approx_eig approx_gamma_minus approx_gamma_plus approx_xi approx_zeta check_xi regularity",
    ),
    "plot": (lambda: gtrs.plot, "convergence problem"),
    "cvxpy": (lambda: gtrs.cvxpy, ""),
    "quadratic": (lambda: Q0, "A b c gradient n squared_norm"),
    "result": (
        lambda: gtrs.solve(Q0, Q1),
        "bound_multipliers direction eq_multipliers fun history ineq_multipliers lower_bound "
        "message method multiplier nit nmatvec other_x route status success x",
    ),
    "hull": (lambda: gtrs.convex_hull(Q0, Q1), "contains decompose gamma_minus gamma_plus"),
    "convex": (lambda: gtrs.approx_convex(Q0, Q1, eps=1e-6), "gamma_minus gamma_plus value x"),
}


@pytest.mark.parametrize("owner", PROMISED)
def test_only_the_promised_names_are_public(owner):
    make, names = PROMISED[owner]
    public = [name for name in dir(make()) if not name.startswith("_")]
    assert [name for name in public if name not in IMPORTED_BY_NAME] == names.split()
