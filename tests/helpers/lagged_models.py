"""Linear models with lags, built by hand."""

import numpy as np

import nnmpc_torch as nm


def lagged_model(poles, effects, delay=0, weather=None, level=100.0, unit=1.0, noise=None):
    """`y⁺ = Σ poles[i] y[k−i] + Σ effects[j] u[k−delay−j] + weather · d`, about (level, 50, 0).

    The output, whose range is `level` ± 50, is then restated in `unit`.
    """
    a, b = len(poles), delay + len(effects) - 1
    on_inputs = unit * np.r_[np.zeros(delay), effects]
    A, B = np.eye(a + b, k=-1), np.zeros((a + b, 1))
    A[0], B[0] = np.r_[poles, on_inputs[1:]], on_inputs[0]
    if b:
        A[a], B[a] = 0.0, 1.0
    offset = unit * level * (1 - sum(poles)) - 50 * on_inputs.sum()
    q, free = int(weather is not None), np.full(a + b - 1, np.inf)
    extra = {"E": weather * np.eye(a + b, 1), "exogenous_bounds": nm.Box([-9], [9])} if q else {}
    return nm.Model(
        A,
        B,
        np.eye(a + b, 1),
        np.eye(1, a + b),
        network=nm.ReLUNetwork.from_weights(
            [np.zeros((1, a + b + 1 + q)), [[0.0]]], [[1], [offset]]
        ),
        x_bounds=nm.Box(np.r_[unit * (level - 50), -free], np.r_[unit * (level + 50), free]),
        u_bounds=nm.Box([0], [100]),
        lags=(a, b),
        sample_time=30.0,
        scaling=None if noise is None else {"measurement_noise": [noise * unit]},
        **extra,
    )
