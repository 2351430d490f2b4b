import numpy as np
import pytest
from scipy.linalg import null_space

from softgauge.reconcile.diagnosis import global_test, worst_readings
from softgauge.reconcile.linear import solve_linear
from softgauge.reconcile.sequential import CONFLICT, DEPENDENT, SPENT, TESTED

nan = np.nan


def solve(rows, readings, sigma, targets=None):
    rows = np.array(rows, float)
    targets = np.zeros(len(rows)) if targets is None else np.array(targets, float)
    return solve_linear(rows, targets, np.array(readings, float), np.array(sigma, float) ** 2)


def kkt(rows, targets, readings, sigma):
    """Values, standard errors, objective and redundancy from the optimality conditions, solved directly."""
    count, unmeasured, exact = len(readings), np.isnan(readings), sigma == 0
    exact &= ~unmeasured
    weighed = ~unmeasured & ~exact
    y = np.nan_to_num(readings)
    weight = np.divide(1, sigma**2, out=np.zeros(count), where=weighed)
    held = np.vstack([rows, np.eye(count)[exact]])
    system = np.block([[np.diag(weight), held.T], [held, np.zeros((len(held), len(held)))]])
    inverse = np.linalg.pinv(system, rcond=1e-11)
    value = (inverse @ np.concatenate([weight * y, targets, y[exact]]))[:count]
    objective = weight @ (value - y) ** 2
    se = np.sqrt(np.abs(np.diag(inverse)[:count]))
    free = np.abs(null_space(np.vstack([rows, np.eye(count)[~unmeasured]]))).sum(axis=1) > 1e-8
    value[free] = se[free] = nan
    ranks = [np.linalg.matrix_rank(rows * columns) for columns in (~exact, unmeasured)]
    return value, se, objective, ranks[0] - ranks[1]


def network(rng):
    """Streams between random nodes, with split factors, sums of equations, and unmeasured and exact streams."""
    nodes, streams = rng.integers(2, 9), rng.integers(3, 16)
    rows = np.zeros((nodes, streams))
    for stream in range(streams):
        source, sink = rng.choice(nodes, 2, replace=False)
        rows[source, stream], rows[sink, stream] = -1, rng.choice([1, 1, 1, 0.3, 1.7])
    rows = rng.permutation(np.vstack([rows[1:], rng.integers(-2, 3, (2, nodes - 1)) @ rows[1:] * 0.1]))
    rows[np.abs(rows) < 1e-12] = 0
    truth = rng.uniform(10, 100, streams)
    sigma = rng.uniform(0.2, 5, streams) * (rng.random(streams) > 0.1)
    readings = np.where(rng.random(streams) < rng.uniform(0, 0.6), nan, rng.normal(truth, sigma))
    return rows, rows @ truth, readings, sigma


def test_random_networks_agree_with_a_direct_kkt_solve():
    rng = np.random.default_rng(0)
    outcomes, unobservable = set(), 0
    for _ in range(500):
        rows, targets, readings, sigma = network(rng)
        value, se, objective, redundancy = kkt(rows, targets, readings, sigma)
        solution = solve(rows, readings, sigma, targets)
        np.testing.assert_allclose(solution.value, value, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(solution.se, se, rtol=1e-5, atol=1e-4)
        assert (solution.objective, solution.redundancy) == (pytest.approx(objective, abs=1e-5), redundancy)
        outcomes.update(solution.outcome.tolist())
        unobservable += np.isnan(value).any()
    assert outcomes == {TESTED, SPENT, DEPENDENT}
    assert unobservable > 50


def test_the_answer_does_not_depend_on_units_or_on_the_order_of_equations():
    rng = np.random.default_rng(1)
    for _ in range(500):
        rows, targets, readings, sigma = network(rng)
        plain = solve(rows, readings, sigma, targets)
        unit, factor = 10 ** rng.uniform(-3, 3, len(readings)), 10 ** rng.uniform(-6, 6, len(rows))
        order = rng.permutation(len(rows))
        scaled = solve((factor[:, None] * rows / unit)[order], readings * unit, sigma * unit, (factor * targets)[order])
        np.testing.assert_allclose(scaled.value / unit, plain.value, rtol=1e-6)
        np.testing.assert_allclose(scaled.score, plain.score, atol=1e-5)
        assert scaled.redundancy == plain.redundancy
        assert CONFLICT not in scaled.outcome


def test_one_node_has_the_closed_form():
    solution = solve([[1, 1, -1]], [10, 20, 33], [1, 2, 2])
    assert solution.value == pytest.approx([10 + 1 / 3, 20 + 4 / 3, 33 - 4 / 3])
    assert solution.se**2 == pytest.approx([1 - 1 / 9, 4 - 16 / 9, 4 - 16 / 9])
    assert solution.score == pytest.approx([1, 1, -1])
    assert global_test(solution, 0.95) == pytest.approx(
        {"statistic": 1, "critical": 3.8415, "p": 0.3173, "passed": True}, abs=1e-4
    )


def test_meters_nine_orders_of_magnitude_apart_are_all_checked():
    solution = solve([[1, 1, -1, 0], [0, 1, 0, -1], [1, 0, -1, 1]], [1e6, 1e-3, 1.01e6, 1.2e-3], [1e4, 1e-5, 1e4, 1e-5])
    assert solution.outcome.tolist() == [TESTED, TESTED, DEPENDENT]
    assert solution.value == pytest.approx([1.005e6, 1.1e-3, 1.005e6, 1.1e-3])


def test_an_equation_that_contradicts_earlier_ones_is_reported_and_left_out():
    solution = solve([[1, -1], [2, -2], [1, -1]], [10, 12], [1, 1], targets=[0, 0, 1])
    assert solution.outcome.tolist() == [TESTED, DEPENDENT, CONFLICT]
    assert solution.value == pytest.approx([11, 11])
    assert solve([[1, -1]], [10, 12], [0, 0]).outcome.tolist() == [CONFLICT]


def test_with_no_redundancy_there_is_no_verdict():
    solution = solve([[1, 1, -1]], [3, nan, 10], [0.3, nan, 0.4])
    assert (solution.value[1], solution.se[1]) == pytest.approx((7, 0.5))
    assert np.isnan(solution.score).all()
    assert global_test(solution, 0.95)["passed"] is None


def test_the_worst_reading_is_named_with_those_that_cannot_be_told_from_it():
    chain = [[1, -1, 0], [0, 1, -1]]
    assert worst_readings(solve(chain, [100, 110, 100], [1, 1, 1]), 0.95) == [1]
    assert worst_readings(solve(chain, [100, 101, 100], [1, 1, 1]), 0.95) == []
    assert worst_readings(solve([[1, 1, -1]], [50, 50, 120], [1, 2, 3]), 0.95) == [0, 1, 2]


def test_rounding_left_by_unmeasured_streams_is_not_taken_for_one_more_equation():
    rows = np.array([[0, -1, 0, 0, 1.7, -1], [-1, 0, 0, 1.7, 0, 0], [1, 1, 0.3, -1, -1, 0], [0, 0, -1, 0, 0, 0.3]])
    rows = np.insert(rows, 1, np.array([0, -2, 0, 1]) @ rows * 0.1, axis=0)
    targets = rows @ [92.7, 43.2, 29.7, 83.8, 51.6, 21.9]
    readings, sigma = np.array([nan, 43.5, nan, nan, 50.7, 21.9]), np.array([1, 2, 1, 1, 3, 0.0])
    solution = solve(rows, readings, sigma, targets)
    assert solution.redundancy == 1
    assert solution.value == pytest.approx(kkt(rows, targets, readings, sigma)[0])
