"""The estimator's parts in plain NumPy, in the textbook's letters. The compiled ones must agree with them."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import t as student

from softgauge.estimation import tuning


def extended_kalman_filter(f, jacobian, H, Q, R, x, P, times, readings):
    """The innovations and their variances. `f(t, x)` is the rate, and Q the density of the process noise."""
    n, found = len(x), []

    def rates(t, both):
        x, P = both[:n], both[n:].reshape(n, n)
        A = jacobian(t, x)
        return np.concatenate([f(t, x), (A @ P + P @ A.T + Q).ravel()])

    for k, y in enumerate(readings):
        if k:
            both = solve_ivp(rates, times[k - 1 : k + 1], np.r_[x, P.ravel()], rtol=1e-9, atol=1e-12).y[:, -1]
            x, P = both[:n], both[n:].reshape(n, n)
        innovation, S = y - H @ x, H @ P @ H + R
        K = P @ H / S
        x, P = x + K * innovation, P - np.outer(K, K) * S
        found.append((innovation, S))
    return np.array(found).T


def structural_model(restlessness, size, units, days):
    """F and Q over one update, for the terms: level, passing departure, and four daily waves."""
    rates = np.array([0, units / tuning.PASSING_UNITS, *[days / tuning.SWING_DAYS] * 4])
    F = expm(-np.diag(rates))
    stationary = np.array([0, restlessness * size, *np.repeat(tuning.SWING_SPREADS, 2)]) ** 2
    Q = np.diag(stationary * (1 - np.diag(F) ** 2))
    Q[0, 0] = (restlessness * size) ** 2 * units / tuning.UNITS_A_DAY
    return F, Q


def filter_bank(x, P, size, units, days, rows, values, variances):
    """The mixture's mean and variance after the last value. x and P have a first axis of restlessness."""
    x, P, log_weights = x.copy(), P.copy(), np.zeros(len(x))
    for H, y, R in zip(rows, values, variances, strict=True):
        for r, restlessness in enumerate(tuning.RESTLESSNESS):
            F, Q = structural_model(restlessness, size, units, days)
            x[r], P[r] = F @ x[r], F @ P[r] @ F.T + Q
            innovation, S = y - H @ x[r], H @ P[r] @ H + R
            likelihood = student.logpdf(innovation, tuning.TAIL_DEGREES, scale=np.sqrt(S))
            log_weights[r] = np.exp(-units / tuning.WEIGHED_UNITS) * log_weights[r] + likelihood
            S = max(S, innovation**2 / tuning.SURPRISE**2)
            K = P[r] @ H / S
            x[r], P[r] = x[r] + K * innovation, P[r] - np.outer(K, K) * S
    prior = -0.5 * np.log(tuning.RESTLESSNESS / tuning.LIKELIEST_RESTLESSNESS) ** 2
    weights = np.exp(log_weights - log_weights.max() + prior)
    mean = np.average(x @ H, weights=weights)
    return mean, np.average(P @ H @ H + (x @ H - mean) ** 2, weights=weights)
