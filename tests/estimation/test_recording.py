import numpy as np
import pytest

from simulator import deadband, swinging_door
from softgauge.estimation.measurement.recording import band_of


def signal(seed, noise):
    """Every five seconds for two hours."""
    random = np.random.default_rng(seed)
    return 2 + 0.6 * np.sin(np.arange(1440) / 70 + seed) + random.normal(0, noise, 1440)


@pytest.mark.parametrize("seed", range(5))
def test_a_historians_band_is_read_from_what_it_kept(seed):
    held, lines = (compress(signal(seed, 0.01), 0.1)[::12].round(3) for compress in (deadband, swinging_door))
    assert band_of(held) == (pytest.approx(0.1, rel=0.05), True)
    assert band_of(lines) == (pytest.approx(0.1, rel=0.7), True)


@pytest.mark.parametrize("digits", [1, 2])
@pytest.mark.parametrize("seed", range(5))
def test_rounding_is_not_taken_for_compression(seed, digits):
    assert band_of(signal(seed, 0.04)[::12].round(digits)) == (pytest.approx(10.0**-digits), False)


def test_a_signal_that_stands_still_shows_no_band():
    assert np.isnan(band_of(np.full(120, 2.0))[0])
