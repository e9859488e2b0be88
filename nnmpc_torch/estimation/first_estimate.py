"""Where an estimate starts when no state is given: the plant is taken to be at rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.model.point import allocate_point
from nnmpc_torch.network import Chain
from nnmpc_torch.network.packing import pack_network
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.local_search import NEWTON_ONLY, find_target
from nnmpc_torch.targets.workspace import allocate_search, input_factor, output_factor, region_of

_STAGES = 6  # of the continuation from the middle of the limits


def usual_state(dynamics: Dynamics) -> Array:
    """Return the middle of the limits. A state that records another value equals it."""
    x, u = np.split(dynamics.centre, [dynamics.n])
    rows = np.hstack([dynamics.A, dynamics.B, dynamics.E])
    is_record = (np.count_nonzero(rows, axis=1) == 1) & (rows.sum(axis=1) == 1)
    is_record &= ~dynamics.D.any(axis=1)
    for _ in range(is_record.sum()):
        x = np.where(is_record, rows @ np.r_[x, u, dynamics.exogenous], x)
    return x


def at_rest(dynamics: Dynamics, directions: Array, y: Array, u: Array) -> Array:
    """Return the [x, disturbances] at which the input `u` holds the output `y`.

    `directions` (n + p, p) turns the disturbances into offsets of [x⁺, y].
    """
    n = dynamics.n
    driven = _driven_by_disturbances(dynamics, directions[:n])
    outputs = np.hstack([dynamics.C, directions[n:]]) / dynamics.output_scale[:, None]
    start = np.r_[usual_state(dynamics), np.zeros(len(y))]
    return _continue_to(driven, outputs, start, y, u)


def holding_input(dynamics: Dynamics, y: Array) -> Array:
    """Return the input (m,) that holds `y` with no disturbance, clipped to its limits."""
    n = dynamics.n
    start = np.r_[usual_state(dynamics), dynamics.centre[n:]]
    found = _continue_to(dynamics, output_factor(dynamics), start, y, dynamics.exogenous)
    return np.clip(found[n:], dynamics.u_lower, dynamics.u_upper)


def _driven_by_disturbances(dynamics: Dynamics, loads: Array) -> Dynamics:
    """Return a model whose inputs are the disturbances, and whose exogenous signals are u."""
    (n, count), (first, *rest) = loads.shape, dynamics.chain.layers
    unread = np.zeros((len(first.bias), count))
    weight = np.hstack([first.weight[:, :n], unread, first.weight[:, n:]])
    driven = replace(
        dynamics,
        B=loads,
        E=dynamics.B,
        whole=Chain((replace(first, weight=weight), *rest)),
        u_lower=-np.ones(count),
        u_upper=np.ones(count),
        exogenous_lower=dynamics.u_lower,
        exogenous_upper=dynamics.u_upper,
        exogenous=dynamics.centre[n:],
        load=dynamics.state_offset,
        input_names=("",) * count,
    )
    return driven.with_scale(np.r_[dynamics.scale[:n], np.ones(count)])


def _continue_to(dynamics: Dynamics, outputs: Array, z: Array, y: Array, signals: Array) -> Array:
    """Move `z` to a steady state with the output `y` under `signals`, whatever the limits.

    It goes there in stages, because far from its data a network has false steady states. If
    Newton's method fails, the result is the nearest that it came.
    """
    model = allocate_point(dynamics, pack_network(dynamics.chain, dynamics.neuron_scales))
    effort = input_factor(dynamics, np.eye(dynamics.m))
    search = allocate_search(dynamics, model, effort, outputs, np.zeros((0, dynamics.n)))
    endless = np.full(len(z), np.inf)
    anywhere = region_of(Limits.of(dynamics, box=(-endless, endless)))
    load, unpinned = np.r_[dynamics.load, np.zeros(len(y))], np.zeros(0)
    references = np.linspace(dynamics.C @ z[: dynamics.n], y, _STAGES)
    for reference, d in zip(
        references, np.linspace(dynamics.exogenous, signals, _STAGES), strict=True
    ):
        find_target(search, anywhere, reference.copy(), d.copy(), load, unpinned, NEWTON_ONLY, z)
    return z
