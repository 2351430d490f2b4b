"""Writes the data of these examples: known parameters, SciPy or a closed form, and seeded noise.

usage: python make_data.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp


def reaeration(random):
    time = np.arange(0, 41) / 50
    return {"time": time, "do": 9.1 - (9.1 - 0.4) * np.exp(-6 * time) + random.normal(0, 0.05, len(time))}


def monod(random):
    def rates(_, y):
        mu = 0.5 * y[0] / (20 + y[0])
        return [-mu * y[1] / 0.6, (mu - 0.03) * y[1]]

    time = np.arange(1, 29) / 2
    s, x = solve_ivp(rates, (0, 14), [100, 2], t_eval=time, rtol=1e-11, atol=1e-11).y
    noisy = {"substrate": s + random.normal(0, 2, 28), "biomass": x + random.normal(0, 2, 28)}
    return {"time": time, **noisy, "exact_substrate": s, "exact_biomass": x}


def adsorption(random):
    points = 400

    def rates(_, y):
        u, v = y[0::2], y[1::2]
        padded = np.concatenate([[1], u, u[-2:-1]])
        transfer = 1 * (u - 2 * v / (3 - v))
        transport = -np.gradient(padded, 1 / points)[1:-1] + 0.05 * np.diff(padded, 2) * points**2
        return np.column_stack([transport - transfer, transfer / 2.2]).ravel()

    time = np.arange(1, 41) / 4
    y = solve_ivp(rates, (0, 10), np.zeros(2 * points), "LSODA", time, rtol=1e-8, atol=1e-10, lband=2, uband=2).y
    u = y[0::2][[points // 2 - 1, points - 1]].ravel()
    return {"time": np.tile(time, 2), "z": np.repeat([0.5, 1], 40), "dissolved": u + random.normal(0, 0.002, 80)}


def curve(random):
    x = np.linspace(0, 10, 41)
    return {"x": x, "y": 1 + 2 * np.tanh(1.2 * (x - 2.5)) - 1.5 * np.tanh(0.8 * (x - 7)) + random.normal(0, 0.1, 41)}


def two_phase(random):
    liquid, gas = 10 ** random.uniform(3.3, 5, (2, 40))
    x = 10 ** random.uniform(-0.7, 1, 40)
    multiplier = 1 + 2 * liquid**0.15 * gas**0.08 / x + 1 / x**2
    return {"Re_l": liquid, "Re_g": gas, "X": x, "phi_squared": multiplier * random.normal(1, 0.03, 40)}


def chemostat(random):
    dilution = np.repeat(np.arange(1, 9) / 20, 2)
    s = 20 * dilution / (0.5 - dilution)
    noise = random.normal(1, 0.03, (2, 16))
    return {"dilution": dilution, "substrate": s * noise[0], "biomass": 0.6 * (200 - s) * noise[1]}


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for seed, make in enumerate([reaeration, monod, adsorption, curve, two_phase, chemostat]):
        columns = make(np.random.default_rng(seed))
        table = np.column_stack(list(columns.values()))
        np.savetxt(folder / f"{make.__name__}.csv", table, "%.6g", ",", header=",".join(columns), comments="")
