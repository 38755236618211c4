"""The minimax engine's rule for when its scheme is stuck."""

import pytest

from gtrs._engines.minimax.progress import IntervalProgress


@pytest.mark.parametrize(
    ("residual", "value", "is_progress"),
    [(0.2, 5.0, True), (1.0, 4.7, True), (0.3, 4.8, False), (2.0, 6.0, False)],
)
def test_only_a_clear_fall_in_residual_or_value_renews_patience(residual, value, is_progress):
    progress = IntervalProgress(0)
    progress.note(0, 1.0, 5.0, least_change=1.0)
    progress.note(100, residual, value, least_change=1.0)
    assert progress.is_overdue(110, period=1.0) != is_progress


def test_patience_grows_with_the_period_but_stays_finite():
    progress = IntervalProgress(0)
    assert progress.is_overdue(200, period=1.0) and not progress.is_overdue(200, period=10.0)
    assert progress.is_overdue(2000, period=1e9) and not IntervalProgress(5000).is_overdue(
        7000, period=1e9
    )
