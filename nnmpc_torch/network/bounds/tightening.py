"""Bounds by optimisation: each neuron's range over the layers before it."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np
from tqdm.auto import tqdm

from nnmpc_torch.network.chain import Chain
from nnmpc_torch.network.encoding import add_network
from nnmpc_torch.program import LinearSolver, Program
from nnmpc_torch.support.checks import Array


def tighten(
    chain: Chain,
    box: tuple[Array, Array],
    bounds: Sequence[tuple[Array, Array]],
    *,
    exact: bool,
    deadline: float,
    progress: bool,
) -> Array:
    """Shrink `bounds` in place, by MILP if `exact` and else by LP; return each layer's seconds.

    A bound is only ever replaced by a proved one, so the result is sound at any deadline.
    """
    seconds = np.zeros(len(chain))
    # The first layer is affine in the box, so its interval bounds are already exact.
    left = sum(chain.widths[2:])
    label = "MILP bounds" if exact else "LP bounds"
    with tqdm(total=left, desc=label, unit="neuron", disable=not progress) as bar:
        for depth in range(1, len(chain)):
            started = time.perf_counter()
            if started >= deadline:
                break
            program = Program()
            pre = add_network(
                program,
                Chain(chain.layers[: depth + 1]),
                program.variables(*box),
                bounds,
                exact=exact,
            )
            solver = LinearSolver(program)
            lower, upper = bounds[depth]
            rounding = 1e-12 * (np.abs(pre.constant) + np.abs(pre.matrix).sum(axis=1))
            for neuron in range(len(lower)):
                remaining = deadline - time.perf_counter()
                if remaining <= 0:
                    break
                # One hard neuron may overrun its even share, but cannot take the whole budget.
                share = remaining / max(2.0, left / 2)
                value = pre[neuron : neuron + 1]
                low = solver.minimise(value, share).bound - rounding[neuron]
                high = rounding[neuron] - solver.minimise(-value, share).bound
                low, high = max(low, lower[neuron]), min(high, upper[neuron])
                if low <= high:  # the set is never empty, so a crossing is the solver's failure
                    lower[neuron], upper[neuron] = low, high
                left -= 1
                bar.update()
            seconds[depth] = time.perf_counter() - started
    return seconds
