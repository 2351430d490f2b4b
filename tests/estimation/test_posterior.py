import numba
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from softgauge.estimation import tuning
from softgauge.estimation.posterior import level, steps
from softgauge.estimation.state import new_posterior, new_slices
from support.reference import filter_bank, structural_model

SIZE, UNITS, DAYS = 5.0, 1 / 8, 1 / 96
predict = numba.njit(lambda posterior: level.predict(posterior, 0, SIZE, UNITS, DAYS, True))
believe = numba.njit(lambda posterior, h: level.believe(posterior, 0, h))
add = numba.njit(
    lambda slices, n, before, y, variance: steps.add_evidence(slices, 0, n, 15.0 * n, 15.0, before, 0.0, y, variance)
)


def started():
    posterior = new_posterior(1)
    level.restart(posterior, 0, level.terms_at(0.0, SIZE, True), SIZE, 0.04, SIZE)
    return posterior


def follow(posterior, values, variance):
    rows = [level.terms_at((n + 1) * DAYS, SIZE, True) for n in range(len(values))]
    beliefs = []
    for h, value in zip(rows, values, strict=True):
        predict(posterior)
        level.observe(posterior, 0, h, value, variance, UNITS)
        beliefs.append(believe(posterior, h))
    return np.array(rows), np.array(beliefs)


def test_a_restart_gives_its_evidence_back():
    belief = believe(started(), level.terms_at(0.0, SIZE, True))
    assert (belief.value, belief.variance) == pytest.approx((SIZE, 0.04), rel=1e-4)


@pytest.mark.parametrize("r", range(len(tuning.RESTLESSNESS)))
def test_each_filter_is_that_of_statsmodels(r):
    posterior, values = started(), SIZE + np.random.default_rng(0).uniform(-0.5, 0.5, 200)
    F, Q = structural_model(tuning.RESTLESSNESS[r], SIZE, UNITS, DAYS)
    x, P = F @ posterior.mean[0, r], F @ posterior.covariance[0, r] @ F.T + Q
    rows, _ = follow(posterior, values, 0.25)
    theirs = KalmanFilter(
        1, 6, nobs=200, design=rows.T[None], obs_cov=[[0.25]], transition=F, selection=np.eye(6), state_cov=Q
    )
    theirs.bind(values[:, None].copy())
    theirs.initialize_known(x, P)
    found = theirs.filter()
    assert posterior.mean[0, r] == pytest.approx(found.filtered_state[:, -1], abs=1e-7)
    assert posterior.covariance[0, r] == pytest.approx(found.filtered_state_cov[:, :, -1], abs=1e-7)


def test_the_mixture_is_that_of_the_plain_form_through_outliers():
    posterior, random = started(), np.random.default_rng(1)
    values = SIZE + random.normal(0, 0.03, 300).cumsum() + 0.2 * random.standard_t(2, 300)
    x, P = posterior.mean[0].copy(), posterior.covariance[0].copy()
    rows, beliefs = follow(posterior, values, 0.04)
    assert beliefs[-1, :2] == pytest.approx(filter_bank(x, P, SIZE, UNITS, DAYS, rows, values, [0.04] * 300), rel=1e-6)


@pytest.mark.parametrize("wander", [0.0, 0.003, 0.03])
def test_its_limits_hold_a_level_that_swings_and_wanders(wander):
    covered = []
    for seed in range(6):
        random = np.random.default_rng(seed)
        truth = SIZE + 0.3 * np.sin(2 * np.pi * DAYS * np.arange(1, 701)) + random.normal(0, wander, 700).cumsum()
        _, beliefs = follow(started(), truth + random.normal(0, 0.4, 700), 0.16)
        covered += list(np.abs(beliefs[:, 0] - truth) < 1.96 * np.sqrt(beliefs[:, 1]))[96:]
    assert np.mean(covered) > 0.92


def likeliest(values):
    slices = new_slices(1)
    for n, value in enumerate(values):
        add(slices, n, level.Belief(SIZE, 0.001, 0.0), value, 0.04)
    return steps.likeliest_step(slices, 0, len(values) - 1, 15.0 * len(values), 15.0, 120.0, SIZE)


def test_a_step_is_found_with_its_onset_its_size_and_the_chi_squared_of_the_closed_form():
    step = likeliest([SIZE] * 60 + [4.0] * 5)
    assert (step.onset, step.before, step.after, step.slices) == pytest.approx((15 * 60, SIZE, 4, 5))
    assert step.chi_squared == pytest.approx(1 / (0.04 / 5 + 0.001))


def test_noise_and_a_fault_that_is_over_are_no_step():
    noises = np.random.default_rng(0).normal(SIZE, 0.2, (200, 48))
    assert np.mean([likeliest(noise).chi_squared > tuning.STEP_THRESHOLD for noise in noises]) < 0.01
    assert likeliest([SIZE] * 20 + [0.0] * 4 + [SIZE] * 12).chi_squared < tuning.STEP_THRESHOLD
