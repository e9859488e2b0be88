"""A predictor's free run, and its derivative by the parameters.

With regressors φ and `z = mixing φ`, the prediction is `L [z, 1] + gain · network(z)`. Its
derivative is the direct one, plus that of each earlier prediction in φ times the slope by it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import add_scaled, clear, dot
from nnmpc_torch.compiled.jit import inlined, kernel, vectorised
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.scalar import derivatives
from nnmpc_torch.support.checks import Array


class Simulator(Struct):
    """The data and the scratch space of a predictor's free run.

    The parameters are L, and then each layer, all row by row with the bias last. `widths` are those
    of z and of each layer, and `begins` says where each layer's parameters start. `table` is
    `Regressors.table`, and its first `fed_back` rows are outputs. `limits` (2, p) clip the
    prediction. `post`, `slopes` and `adjoints` have a row for each width.
    """

    values: Array
    table: NDArray[np.int64]
    fed_back: int
    mixing: Array
    widths: NDArray[np.int64]
    begins: NDArray[np.int64]
    kind: int
    gain: Array
    limits: Array
    regressors: Array
    post: Array
    slopes: Array
    adjoints: Array


@inlined
def _forward(work: Simulator, theta: Array) -> None:
    count, last = work.widths[0], len(work.widths) - 1
    for i in range(count):
        work.post[0, i] = dot(work.mixing[i], work.regressors, count)
    for layer in range(last + 1):
        below, width = work.post[layer], work.widths[layer]
        below[width] = 1.0
        for j in range(work.widths[layer + 1] if layer < last else 0):
            value, slope = dot(theta[work.begins[layer] + j * (width + 1) :], below, width + 1), 1.0
            if layer + 1 < last:
                value, slope, _ = derivatives(work.kind, value)
            work.post[layer + 1, j], work.slopes[layer + 1, j] = value, slope


@inlined
def _backward(work: Simulator, theta: Array, output: int, row: Array) -> None:
    """Add one output's direct derivative to `row`, and leave that by z in `adjoints[0]`."""
    count, last = work.widths[0], len(work.widths) - 1
    clear(work.adjoints)
    if last > 0:
        work.adjoints[last, output] = work.gain[output]
    for layer in range(last - 1, -1, -1):
        width = work.widths[layer]
        for j in range(work.widths[layer + 1]):
            factor = work.adjoints[layer + 1, j] * work.slopes[layer + 1, j]
            if factor != 0.0:
                begin = work.begins[layer] + j * (width + 1)
                add_scaled(row[begin:], factor, work.post[layer], width + 1)
                add_scaled(work.adjoints[layer], factor, theta[begin:], width)
    add_scaled(row[output * (count + 1) :], 1.0, work.post[0], count + 1)
    add_scaled(work.adjoints[0], 1.0, theta[output * (count + 1) :], count)


@vectorised
def _carry(row: Array, factor: float, earlier: Array) -> None:
    add_scaled(row, factor, earlier, len(row))


@kernel
def simulate(
    work: Simulator, theta: Array, windows: NDArray[np.int64], errors: Array, jacobian: Array
) -> None:
    """Fill `errors` (steps, p) and, unless it is empty, `jacobian` (steps, p, parameters)."""
    count, last, done = work.widths[0], len(work.widths) - 1, 0
    for window in range(len(windows)):
        for step in range(windows[window, 1]):
            k = windows[window, 0] + step
            for i in range(count):
                column, lag = work.table[i, 0], work.table[i, 1]
                work.regressors[i] = work.values[k - lag, column]
                if i < work.fed_back and lag < step:
                    work.regressors[i] += errors[done - 1 - lag, column]
            _forward(work, theta)
            for output in range(len(work.gain)):
                free = dot(theta[output * (count + 1) :], work.post[0], count + 1)
                if last > 0:
                    free += work.gain[output] * work.post[last, output]
                clipped = min(max(free, work.limits[0, output]), work.limits[1, output])
                errors[done, output] = clipped - work.values[k + 1, output]
                if len(jacobian):
                    row = jacobian[done, output]
                    clear(row)
                    if clipped == free:
                        _backward(work, theta, output, row)
                        for i in range(min(work.fed_back, step * len(work.gain))):
                            slope = 0.0
                            for j in range(count):
                                slope += work.adjoints[0, j] * work.mixing[j, i]
                            column, lag = work.table[i, 0], work.table[i, 1]
                            _carry(row, slope, jacobian[done - 1 - lag, column])
            done += 1
