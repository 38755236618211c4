"""The bounds on a matrix's eigenvalues that intake finds, against NumPy's eigenvalues."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import gtrs
from gtrs_ext._matrix.intake import from_dense


def arrowhead(hub, spokes, diagonal):
    A = np.diag(np.r_[hub, diagonal])
    A[0, 1:] = A[1:, 0] = spokes
    return A


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.integers(0, 2**32), st.integers(0, 3), st.sampled_from([0.0, 0.01, 1.0]))
def test_the_bounds_hold_every_eigenvalue(seed, hubs, spread):
    rng, n = np.random.default_rng(seed), 120
    A = np.diag(rng.normal() + spread * rng.normal(size=n))
    A += np.diag(spread * rng.normal(size=n - 1), 1)
    for hub in rng.integers(n, size=hubs):
        A[hub] += 10 ** rng.uniform(-1, 2) * (1 + spread * rng.normal(size=n))
        A[hub, hub] *= rng.normal() * 10 ** rng.uniform(-2, 3)
    A = (A + A.T) * 2.0 ** rng.integers(-300, 300)
    matrix, values = from_dense(A), np.linalg.eigvalsh(A)
    assert matrix.lowest <= values[0] and values[-1] <= matrix.highest


@pytest.mark.parametrize("hub", [-50.0, 3.0, 400.0])
def test_the_bound_is_sharp_for_an_even_arrowhead(hub):
    """The hub's disc reaches down to hub - 999."""
    A = arrowhead(hub, np.resize([1.0, -1.0], 999), np.full(999, 5.0))
    least = (hub + 5) / 2 - np.hypot((hub - 5) / 2, 999**0.5)
    assert least - 1e-5 <= from_dense(A).lowest <= least


@pytest.mark.parametrize("scale", [1e-100, 1e-170, 1e-300])
def test_a_tiny_arrowhead_beside_a_large_entry_is_not_taken_for_definite(scale):
    """The products of its radii underflow."""
    A = sp.block_diag([scale * arrowhead(1.0, np.full(98, 0.5), np.ones(98)), [[1.0]]]).toarray()
    assert from_dense(A).lowest <= scale * (1 - 98**0.5 / 2)


@pytest.mark.parametrize("unused", [0, 1])
def test_an_arrowhead_is_certified_without_a_lanczos_test(unused):
    """It has two distinct eigenvalues that g reaches. An unused variable makes it singular."""
    H = sp.block_diag([arrowhead(400.0, np.ones(999), np.full(999, 5.0)), np.zeros((unused,) * 2)])
    x = np.r_[2.0, np.full(999, -0.5), np.zeros(unused)]
    result = gtrs.solve_trs(H.tocsr(), -H @ x, 100)
    assert result.success and result.nmatvec <= 6
    np.testing.assert_allclose(result.x, x, atol=1e-9)
