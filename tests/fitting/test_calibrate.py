import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import softgauge
from softgauge.fitting.objectives import ErrorModel, Objective

X = np.linspace(0.2, 6, 60)
DECAY = {"inputs": ["x"], "parameters": {"a": 5, "k": 0.2}, "outputs": {"y": "a * exp(-k * x)"}}


def decay(p):
    return p[0] * np.exp(-p[1] * X)


Y = decay([10, 0.5]) + 0.15 * np.sqrt(decay([10, 0.5])) * np.random.default_rng(0).standard_normal(60)
DATA = pd.DataFrame({"x": X, "y": Y})


def values(model=DECAY, data=DATA, **fit):
    result = softgauge.fit({"model": model, "fit": fit}, data)
    assert result.converged
    return result.parameters.value.to_numpy()


def scipy_optimum(cost, start):
    for _ in range(3):
        start = optimize.minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-13}).x
    return start


COSTS = {
    "absolute": lambda p: np.abs(Y - decay(p)).sum(),
    "relative": lambda p: np.abs(1 - decay(p) / Y).sum(),
    "sum_of_squares": lambda p: np.square(Y - decay(p)).sum(),
    "relative_sum_of_squares": lambda p: np.square(1 - decay(p) / Y).sum(),
    "likelihood": lambda p: np.square(Y - decay(p)).sum(),
}


@pytest.mark.parametrize("optimizer", ["levenberg_marquardt", "simplex", "bfgs"])
@pytest.mark.parametrize("objective", COSTS)
def test_each_objective_has_scipys_optimum(objective, optimizer):
    wanted = scipy_optimum(COSTS[objective], [10, 0.5])
    assert values(objective=objective, optimizer=optimizer) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize(("errors", "law"), [("normal", stats.norm), ("cauchy", stats.cauchy)])
def test_a_likelihood_with_estimated_gamma_has_scipys_optimum(errors, law):
    def cost(p):
        return -law.logpdf(Y, decay(p), np.exp(p[3]) * decay(p) ** (p[2] / 2)).sum()

    found = values(objective="likelihood", errors=errors, responses={"y": {"gamma": "estimate"}})
    assert found == pytest.approx(scipy_optimum(cost, [10, 0.5, 1, -2])[:2], rel=1e-5)


@pytest.mark.parametrize("errors", ["normal", "cauchy"])
@pytest.mark.parametrize("model", [ErrorModel(None, None), ErrorModel(1.3, 0.2), ErrorModel(0.0, None)])
def test_a_likelihoods_rows_give_its_gradient(errors, model):
    objective = Objective("likelihood", [Y], [model], errors)
    x = np.array([9, 0.45, *[0.7] * len(objective.extras)])
    slopes = np.column_stack([decay(x) / x[0], -X * decay(x)])
    r, rows = objective.linearise([decay(x)], [slopes], x[2:])
    numeric = optimize.approx_fprime(x, lambda p: objective.value([decay(p)], p[2:]), 1e-8)
    assert 2 * r @ rows == pytest.approx(numeric, rel=1e-4, abs=1e-3)


def test_finite_differences_reach_the_same_optimum():
    assert values(finite_differences=1e-5) == pytest.approx(values(), rel=1e-7)


def test_experiments_share_parameters_and_outputs_may_have_their_own_times(tmp_path):
    for dose in (10, 40):
        left = dose * np.exp(-0.3 * X)
        table = {
            "minutes": X,
            "left": np.where(np.arange(60) % 2, left, np.nan),
            "made": np.where(X < 2, dose - left, np.nan),
        }
        pd.DataFrame(table).to_csv(tmp_path / f"{dose}.csv", index=False)
    model = {
        "constants": {"dose": 0},
        "parameters": {"k": 1},
        "states": {"S": {"initial": "dose", "rate": "-k * S"}},
        "outputs": {"left": "S", "made": "dose - S"},
    }
    runs = [{"data": tmp_path / f"{dose}.csv", "constants": {"dose": dose}} for dose in (10, 40)]
    result = softgauge.fit({"model": model, "experiment": runs, "columns": {"time": "minutes"}})
    assert result.parameters.value["k"] == pytest.approx(0.3, rel=1e-7)
    assert result.points.groupby("response").size().to_dict() == {"left": 60, "made": 38}


TANK = {
    "states": {"c": {"initial": 1, "rate": "q * (10 - c) - k * c"}},
    "outputs": {"out": "c", "made": "q * (10 - c) - q / 2"},
}


def test_a_steady_state_is_fitted_to_averages():
    runs = [pd.DataFrame({"q": q, "out": 10 * q / (q + 2) + np.array([-0.3, 0.1, 0.2])}) for q in (1.0, 3.0)]
    model = TANK | {"inputs": ["q"], "parameters": {"k": 0.5}}
    assert values(model, runs, steady_state=True, average=True) == pytest.approx([2], rel=1e-7)


@pytest.mark.parametrize("optimizer", ["levenberg_marquardt", "simplex", "bfgs"])
@pytest.mark.parametrize(
    ("goals", "wanted"), [({"out": 6}, 3), ({"made": "maximise"}, 80**0.5 - 2), ({"out": "minimise"}, 0.1)]
)
def test_settings_are_driven_to_their_goals(goals, wanted, optimizer):
    model = TANK | {"constants": {"k": 2}, "parameters": {"q": {"start": 1, "min": 0.1, "max": 30}}}
    result = softgauge.fit({"model": model, "goals": goals, "fit": {"optimizer": optimizer}})
    assert (result.converged, result.parameters.value["q"]) == (True, pytest.approx(wanted, rel=1e-4))


def test_parameters_twelve_orders_apart():
    model = DECAY | {"parameters": {"a": 3e6, "k": 1e-7}, "outputs": {"y": "a / 1e6 * exp(-k * 1e6 * x)"}}
    assert values(model) == pytest.approx(values() * [1e6, 1e-6], rel=1e-7)


def test_a_state_that_runs_away_is_diagnosed_at_the_start_and_avoided_in_the_search():
    data = pd.DataFrame({"time": X, "y": 1 / (1 - 0.16 * X)})
    model = {"parameters": {"k": 0.001}, "states": {"s": {"initial": 1, "rate": "k * s^2"}}, "outputs": {"y": "s"}}
    assert values(model, data) == pytest.approx([0.16], rel=1e-6)
    result = softgauge.fit({"model": model | {"parameters": {"k": 5}}}, data)
    assert not result.converged
    assert "cannot be computed at the starting values" in str(result.report)


@pytest.mark.parametrize(
    ("text", "fit", "message"),
    [
        ("x,y\n1,2\n2,0\n", {"objective": "relative"}, "line 3: y is 0.*gamma = 2"),
        ("ex,y\n1,2\n", {}, r"no column is called 'x'.*\[columns\]"),
        ("x;y\n1;2,500\n", {}, "2,500 is ambiguous"),
        ("x,y\n", {}, "no rows"),
        ("x,y\n1,2\n", {"errors": "cauchy"}, "fit.errors.*likelihood"),
    ],
)
def test_bad_input_names_the_place_and_the_cure(tmp_path, text, fit, message):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        softgauge.fit({"model": DECAY, "fit": fit}, tmp_path / "d.csv")


def test_a_plateau_is_pointed_out():
    model = DECAY | {"outputs": {"y": "a * (1 - exp(-k * x))"}}
    result = softgauge.fit({"model": model}, DATA)
    assert "no longer depend on k" in str(result.report)
    assert "no longer depend" not in str(softgauge.fit({"model": DECAY}, DATA).report)


def test_a_parameter_on_a_plateau_does_not_pin_the_others():
    model = {"inputs": ["x"], "parameters": {"a": 3, "tau": {"start": 0.01, "min": 0.01}}}
    data = pd.DataFrame({"x": X + 0.3, "y": 10 * (1 - np.exp(-(X + 0.3) / 2))})
    result = softgauge.fit({"model": model | {"outputs": {"y": "a * (1 - exp(-x / tau))"}}}, data)
    assert result.report["sum_of_squares"] <= np.square(data.y - data.y.mean()).sum() * (1 + 1e-9)


def test_a_row_that_is_left_out_keeps_its_place():
    points = softgauge.fit({"model": DECAY}, DATA.assign(x=DATA.x.where(DATA.index != 2))).points
    assert points.row[:4].tolist() == [0, 1, 3, 4]
