"""The peers of the window race. Those written by hand take a last step of under 1% on the slopes alone."""

import warnings
from collections.abc import Iterator
from itertools import count

import numba
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from window_data import NOISE, POINTS, SATURATION, START, STEP, Data, rate

Fits = Iterator[tuple[float, float]]
_HOURS = np.arange(POINTS) * STEP
_LAST_STEP = 0.01


def with_scipy(data: Data) -> Fits:
    def residuals(x, window):
        def slope(t, c):
            return rate(c, *(np.interp(t, _HOURS, column) for column in window[:3]), *x[:2])

        return solve_ivp(slope, (0, _HOURS[-1]), x[2:], t_eval=_HOURS, max_step=STEP).y[0] - window.do

    found = START
    for first in count():
        window = data.window(first)
        found = least_squares(residuals, [*found, window.do[0]], args=[window], x_scale="jac", xtol=_LAST_STEP).x[:2]
        yield tuple(found)


def with_do_mpc(data: Data) -> Fits:
    """Its MHE with the default objective and collocation. An input is constant over a step, so it gets the mean."""
    with warnings.catch_warnings(action="ignore"):
        import do_mpc
    warnings.filterwarnings("ignore", category=FutureWarning)  # CasADi's, about how do-mpc calls it

    model = do_mpc.model.Model("continuous")
    c = model.set_variable("_x", "c")
    inputs = [model.set_variable("_tvp", name) for name in Data._fields[:3]]
    model.set_rhs("c", rate(c, *inputs, model.set_variable("_p", "kla"), model.set_variable("_p", "our")))
    model.set_meas("do", c)
    model.setup()
    mhe = do_mpc.estimator.MHE(model, ["kla", "our"])
    mhe.settings.n_horizon, mhe.settings.t_step = POINTS - 1, STEP
    mhe.settings.supress_ipopt_output()
    mhe.set_default_objective(np.full((1, 1), 1e-6), np.full((1, 1), NOISE**-2), 1e-6 * np.eye(2))
    means, driving, readings = (
        np.array([(x[1:] + x[:-1]) / 2 for x in data[:3]]).T,
        mhe.get_tvp_template(),
        mhe.get_y_template(),
    )

    def from_now(template, values):
        def filled(now):
            first = round(float(np.ravel(now)[0]) / STEP)
            template.master[:] = values[first:].ravel()[: template.size]
            return template

        return filled

    mhe.set_tvp_fun(from_now(driving, means))
    mhe.set_y_fun(from_now(readings, data.do[1:]))
    mhe.setup()
    mhe.x0, mhe.p_est0 = data.do[:1], np.array(START)
    mhe.set_initial_guess()
    for first in count():
        mhe.make_step(data.do[first + POINTS - 1 :][:1])
        yield float(mhe.p_est0["kla"]), float(mhe.p_est0["our"])


def with_gekko(data: Data) -> Fits:
    """Its simultaneous estimation, solved on this machine. Each solve starts from the last one's files."""
    from gekko import GEKKO

    m = GEKKO(remote=False)
    m.time = _HOURS
    *inputs, measured = signals = [m.MV(column) for column in data.window(0)]
    kla, our = m.FV(START[0]), m.FV(START[1])
    kla.STATUS = our.STATUS = 1
    for signal in signals:
        signal.FSTATUS = 0
    c = m.Var(data.do[0], fixed_initial=False)
    m.Equation(c.dt() == rate(c, *inputs, kla, our))
    m.Minimize((c - measured) ** 2 / NOISE**2)
    m.options.IMODE, m.options.NODES, m.options.MV_TYPE = 5, 3, 1
    try:
        for first in count():
            for signal, column in zip(signals, data.window(first), strict=True):
                signal.value = column
            m.solve(disp=False)
            yield kla.value[-1], our.value[-1]
    finally:
        m.cleanup()


def with_casadi(data: Data) -> Fits:
    """Single shooting by Runge–Kutta 4 as one SX graph, and Gauss–Newton on its exact Jacobian."""
    import casadi

    x, signals = casadi.SX.sym("x", 3), casadi.SX.sym("signals", POINTS, 4)
    path = [x[2]]
    for k in range(POINTS - 1):
        c, before, after = path[-1], casadi.horzsplit(signals[k, :3]), casadi.horzsplit(signals[k + 1, :3])
        middle = [(a + b) / 2 for a, b in zip(before, after, strict=True)]
        k1 = rate(c, *before, x[0], x[1])
        k2 = rate(c + STEP / 2 * k1, *middle, x[0], x[1])
        k3 = rate(c + STEP / 2 * k2, *middle, x[0], x[1])
        k4 = rate(c + STEP * k3, *after, x[0], x[1])
        path.append(c + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    residuals = casadi.vertcat(*path) - signals[:, 3]
    slopes = casadi.jacobian(residuals, x)
    newton = casadi.Function("newton", [x, signals], [-casadi.solve(slopes.T @ slopes, slopes.T @ residuals)])
    table, found = np.column_stack(data), np.array([*START, 0.0])
    for first in count():
        window, found[2] = table[first : first + POINTS], data.do[first]
        while True:
            step = newton(found, window).full()[:, 0]
            found += step
            if (np.abs(step[:2]) < _LAST_STEP * found[:2]).all():
                break
        yield found[0], found[1]


@numba.njit
def _slopes(state, table, k, share, kla, our):
    """Of C, and of its derivatives in kla, our and C(0)."""
    air = table[k, 0] + share * (table[k + 1, 0] - table[k, 0])
    dilution = table[k, 1] + share * (table[k + 1, 1] - table[k, 1])
    inflow = table[k, 2] + share * (table[k + 1, 2] - table[k, 2])
    c, decay = state[0], -kla * air - dilution
    own = kla * air * (SATURATION - c) + dilution * (inflow - c) - our
    return own, decay * state[1] + air * (SATURATION - c), decay * state[2] - 1, decay * state[3]


@numba.njit
def _moved(state, length, slopes):
    return (
        state[0] + length * slopes[0],
        state[1] + length * slopes[1],
        state[2] + length * slopes[2],
        state[3] + length * slopes[3],
    )


@numba.njit
def _gauss_newton(table, first, kla, our):
    start = table[first, 3]
    while True:
        state, normal, pull = (start, 0.0, 0.0, 1.0), np.zeros((3, 3)), np.zeros(3)
        for k in range(first, first + POINTS):
            for i in range(3):
                pull[i] += state[1 + i] * (table[k, 3] - state[0])
                for j in range(3):
                    normal[i, j] += state[1 + i] * state[1 + j]
            k1 = _slopes(state, table, k, 0.0, kla, our)
            k2 = _slopes(_moved(state, STEP / 2, k1), table, k, 0.5, kla, our)
            k3 = _slopes(_moved(state, STEP / 2, k2), table, k, 0.5, kla, our)
            k4 = _slopes(_moved(state, STEP, k3), table, k, 1.0, kla, our)
            state = _moved(_moved(_moved(_moved(state, STEP / 6, k1), STEP / 3, k2), STEP / 3, k3), STEP / 6, k4)
        step = np.linalg.solve(normal, pull)
        kla, our, start = kla + step[0], our + step[1], start + step[2]
        if abs(step[0]) < _LAST_STEP * kla and abs(step[1]) < _LAST_STEP * our:
            return kla, our


def with_numba(data: Data) -> Fits:
    """Runge–Kutta 4 with its sensitivities worked out by hand, and Gauss–Newton."""
    table, found = np.column_stack(data), START
    for first in count():
        found = _gauss_newton(table, first, *found)
        yield found
