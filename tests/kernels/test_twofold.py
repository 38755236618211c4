"""Products in twice the precision, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support.judge import exact

from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.twofold import twofold_product, twofold_sum


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("width", [(), (1,), (11,)])
def test_a_product_that_cancels_keeps_its_digits(store, width):
    rng = np.random.default_rng(0)
    M = rng.normal(size=(5, 9)) * (rng.random((5, 9)) < 0.7)
    X, X_low = rng.normal(size=(9, *width)), 1e-17 * rng.normal(size=(9, *width))
    plus = -M @ X
    high, low, terms = twofold_product(ExplicitMap(store(M)), X, X_low, plus, 1e-20)
    true = exact(M) @ (exact(X) + exact(X_low)) + exact(plus) + Fraction(1e-20)
    assert abs(exact(high) + exact(low) - true).max() < 1e-30
    assert (high + low == high).all()
    assert_allclose(terms, abs(M) @ abs(X))


def test_a_sum_keeps_what_a_double_would_drop():
    high, low = twofold_sum([1.0, 1.0], [2.0**-60, 2.0**-60], [2.0**-70, -1.0], [0.0, 2.0**-120])
    assert (high.tolist(), low.tolist()) == ([1, 2.0**-60], [2.0**-60 + 2.0**-70, 0])


def test_shapes_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="do not match"):
        twofold_product(ExplicitMap(np.eye(2)), np.ones(3), np.ones(3), 0, 0)
