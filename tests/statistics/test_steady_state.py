import numpy as np
import pytest

from softgauge.statistics.steady_state import SteadyState
from softgauge.statistics.variance_ratio import VarianceRatio


def ratios(values):
    return np.array(list(map(VarianceRatio().update, values)))


def verdicts(values):
    return list(map(SteadyState().update, values))


def test_a_ramp_has_its_closed_form_ratio():
    # The filtered mean lags a ramp by 1 / 0.2 steps.
    assert ratios(np.arange(200.0))[-1] == pytest.approx(1.8 * 5**2)


def test_white_noise_is_near_one_and_nearly_always_steady():
    noise = np.random.default_rng(0).normal(50, 2, 20_000).tolist()
    assert np.mean(ratios(noise)[20:] < 0.85) == pytest.approx(0.25, abs=0.04)
    assert np.mean(verdicts(noise)[20:]) > 0.99


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_step_is_seen_and_then_forgotten(noise):
    seen = verdicts(np.repeat([5.0, 0.0], 100) + np.random.default_rng(1).normal(0, noise, 200))
    assert (seen[0], seen[99], seen[102], seen[110], seen[170]) == (None, True, False, False, True)
