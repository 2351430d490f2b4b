from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from softgauge.demo.plant import HEALTHY, SATURATION, VOLUME, Scenario, SimulatedPlant, simulate

STILL = replace(HEALTHY, noise=0, load_swing=0, setpoint_step=0)


def test_a_seed_gives_the_same_data_and_another_seed_does_not():
    first, _ = simulate(Scenario(seed=1), 2)
    assert first.equals(simulate(Scenario(seed=1), 2)[0])
    assert not np.allclose(first, simulate(Scenario(seed=2), 2)[0])


@pytest.mark.parametrize("exponent", [1.0, 0.8])
def test_the_controller_settles_on_the_air_that_the_oxygen_balance_needs(exponent):
    last = simulate(replace(STILL, air_exponent=exponent), 2)[0].iloc[-1]
    kla = (48 * 2 / 2.28 + 3800 / VOLUME * (2 - 1.3)) / (SATURATION - 2)
    assert last["DO"] == pytest.approx(2)
    assert last["AIR"] == pytest.approx(1000 * (kla / 5) ** (1 / exponent))


def test_the_truth_conserves_oxygen():
    _, truth = simulate(replace(HEALTHY, step_seconds=5), 2)
    transport = truth.FLOW / VOLUME * (truth.DO_IN - truth.DO)
    gained = cumulative_trapezoid(truth.kla * (SATURATION - truth.DO) + transport - truth.our, dx=5 / 3600, initial=0)
    assert np.ptp(truth.DO) > 0.9
    np.testing.assert_allclose(gained, truth.DO - truth.DO.iloc[0], atol=0.005)


def test_the_probe_trails_the_tank_by_its_lag():
    data, truth = simulate(replace(HEALTHY, noise=0, step_seconds=2, probe_lag_seconds=45), 1)
    slope = np.gradient(data.DO.to_numpy(), 2)
    assert slope @ (truth.DO - data.DO) / (slope @ slope) == pytest.approx(45, rel=0.01)


def test_an_offset_moves_the_setpoint():
    plant = SimulatedPlant(STILL)
    readings = [plant.step(0.4) for _ in range(90)]
    assert readings[-1].measured["DO"] == pytest.approx(2.4, abs=1e-4)


def test_events_happen_when_and_as_the_scenario_says():
    data, truth = simulate(Scenario(noise=0, fouling_per_day=0, upset_at=1, upset_size=0.3, fault_at=2), 3)
    assert list(truth.kla_ref.iloc[[59, 60]]) == [5, 3.5]
    assert list((data.AIR_B / truth.AIR_B).iloc[[119, 120]]) == pytest.approx([1, 1.15])
    np.testing.assert_allclose(truth.AIR + truth.AIR_B + truth.AIR_C, data.AIR_TOTAL)


def test_fouling_and_noise_have_their_stated_sizes():
    data, truth = simulate(replace(HEALTHY, fouling_per_day=0.02), 24)
    assert truth.kla_ref.iloc[-1] == pytest.approx(4.9, abs=0.005)
    assert (data.AIR / truth.AIR).std() == pytest.approx(0.01, rel=0.1)
