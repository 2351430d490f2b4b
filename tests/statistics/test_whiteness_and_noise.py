import numpy as np
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox

from softgauge.statistics.noise import difference_noise
from support.portmanteau import portmanteau


def test_the_portmanteau_test_agrees_with_statsmodels():
    residuals = np.random.default_rng(0).standard_normal(120).cumsum() % 3
    theirs = acorr_ljungbox(residuals, [10]).iloc[0]
    assert portmanteau(residuals) == pytest.approx((theirs.lb_stat, 10, theirs.lb_pvalue))


def test_white_noise_with_gaps_is_rejected_at_the_stated_rate():
    rng = np.random.default_rng(1)
    series = np.where(rng.random((2000, 120)) < 0.2, np.nan, rng.standard_normal((2000, 120)))
    assert np.mean([portmanteau(row)[2] < 0.05 for row in series]) == pytest.approx(0.05, abs=0.015)


def test_a_gap_does_not_make_neighbours():
    rng = np.random.default_rng(2)
    # Each value is repeated across a long gap, which would be perfect correlation if the gap were closed.
    values = rng.standard_normal(61)
    rows = [[values[k], values[k + 1], *[np.nan] * 12] for k in range(60)]
    assert portmanteau(np.ravel(rows))[2] > 0.01
    assert portmanteau(np.ravel(rows)[np.isfinite(np.ravel(rows))])[2] < 1e-4


def test_too_few_points_give_no_test():
    assert portmanteau(np.arange(4.0))[1] == portmanteau(np.ones(50))[1] == 0


@pytest.mark.parametrize("period", [7, 20, 10_000])
def test_noise_is_found_beneath_steps_and_swings(period):
    k = np.arange(3000)
    signal = 100 + 50 * (k // period % 2) + 30 * np.sin(k / 40) + np.random.default_rng(3).normal(0, 0.5, len(k))
    assert difference_noise(signal) == pytest.approx(0.5, rel=0.1)
