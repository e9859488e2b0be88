"""Differentiable closed loops from many starts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nnmpc_torch.layer.module import MPCLayer
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Numbers


@dataclass(frozen=True, eq=False)
class Rollout:
    """`states` (..., steps + 1, n), `inputs` (..., steps, m), and `ok` (...) if every step solved.

    A loop stops at its first failed solve, and is NaN from there on.
    """

    states: Tensor
    inputs: Tensor
    ok: Tensor


def rollout(
    layer: MPCLayer,
    plant: Callable[..., Tensor],
    x0: Numbers,
    x_target: Numbers,
    u_target: Numbers,
    steps: int,
    *,
    previous_input: Numbers = None,
    exogenous: Numbers = None,
) -> Rollout:
    """Run `layer` against `plant`, a batched torch function (x, u) → x⁺ such as a `Model`.

    `exogenous` is (q,), or (..., rows, q) with a row for each step and the last held. The layer
    gets the rows to come as its forecast, and the plant the present one as a third argument.
    """
    x = checks.as_tensor(x0, "x0")
    inputs: list[Tensor] = []
    states, u = [x], previous_input
    signals = (
        None if exogenous is None else torch.atleast_2d(checks.as_tensor(exogenous, "exogenous"))
    )
    for step in range(checks.check_count(steps, "steps")):
        forecast = None if signals is None else signals[..., min(step, signals.shape[-2] - 1) :, :]
        out = layer(
            x, x_target, u_target, previous_input=u, exogenous=forecast, per_step="exogenous"
        )
        x, u, ok = x.expand(*out.ok.shape, -1), out.u, out.ok
        states[-1] = x
        # The plant sees only the live loops, so no NaN reaches its parameters' gradients.
        following = torch.full_like(x, torch.nan)
        now = [] if forecast is None else [forecast[..., 0, :].expand(*ok.shape, -1)[ok].to(x)]
        following[ok] = plant(x[ok], u[ok], *now).to(x)
        x = following
        states.append(x)
        inputs.append(u)
    return Rollout(torch.stack(states, dim=-2), torch.stack(inputs, dim=-2), ok)
