import numpy as np
import pytest
import statsmodels.api as sm

from softgauge.estimation import tuning
from softgauge.estimation.evidence.answer import partial_answer


def loop(seed, setpoint_step=0.0, load=0.05, points=120):
    """A lag of five points under proportional and integral control, with a wandering load."""
    random = np.random.default_rng(seed)
    loads, noise = random.normal(0, load / 30, points).cumsum().cumsum(), random.normal(0, 0.04, (2, points))
    x, integral, u, y = 0.0, 0.0, np.zeros(points), np.zeros(points)
    for k in range(points):
        y[k] = x + noise[0, k]
        error = setpoint_step * (k // 20 % 2) - y[k]
        integral += 0.1 * error
        u[k] = 0.6 * error + integral
        x += 0.2 * (u[k] - loads[k] - x)
    return u + 0.5 * noise[1], y


@pytest.mark.parametrize("horizon", [1, 2, 5])
def test_the_answer_is_the_partial_correlation_that_least_squares_gives(horizon):
    u, y = loop(0, 0.5)
    y[50] = np.nan
    k = np.arange(horizon + 3, len(u) - horizon)
    past = [k, k**2, *(y[k - lag] for lag in range(max(horizon, 2) + 1)), *(u[k - horizon - lag] for lag in (1, 2, 3))]
    terms = sm.add_constant(np.column_stack([u[k] + u[k - 1] * (horizon > 3), *past]))
    fit = sm.OLS(y[k + horizon], terms, missing="drop").fit()
    assert partial_answer(u, y, horizon, False, 0) == pytest.approx(
        np.arcsinh(fit.tvalues[1] / np.sqrt(fit.df_resid)), rel=1e-5
    )


def test_feedback_alone_is_no_answer_and_setpoint_steps_are_one():
    still, stepped = ([partial_answer(*loop(seed, step), 5, False, 0) for seed in range(100)] for step in (0, 1))
    assert abs(np.mean(still)) < tuning.FEEDBACK_ANSWER
    assert np.std(still) < tuning.ANSWER_SCATTER
    assert min(stepped) > tuning.FEEDBACK_ANSWER
    assert np.mean(stepped) > tuning.FEEDBACK_ANSWER + tuning.LONE_ANSWER_DEVIATIONS * tuning.ANSWER_SCATTER


def test_the_answer_depends_on_no_unit_and_needs_enough_rows():
    u, y = loop(1, 1)
    assert partial_answer(1e3 * u + 5e3, 7 - y, 5, False, 0) == pytest.approx(
        -partial_answer(u, y, 5, False, 0), rel=1e-4
    )
    assert np.isnan(partial_answer(u[:30], y[:30], 5, False, 0))
    assert abs(partial_answer(np.ones(120), y, 5, False, 0)) < 0.01
