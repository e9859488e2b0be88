"""Differentiable closed loops from many starts."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.layer.module import MPCLayer
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Numbers
from nnmpc_torch.support.functorch import is_mapped


@dataclass(frozen=True, eq=False)
class Rollout:
    """The record of a batch of closed loops.

    `states` is (..., steps + 1, n) and `inputs` is (..., steps, m). `ok` (...) is true where every
    step was solved.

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
    parameters: Mapping[str, Numbers] | None = None,
    warm_start: bool = True,
) -> Rollout:
    """Run `layer` against `plant`, a batched torch function (x, u) → x⁺ such as a `Model`.

    `x0` and `x_target` are (..., n), and `u_target` and `previous_input` are (..., m).
    `exogenous` is (q,), or (..., rows, q) with a row for each step and the last held. The layer
    gets the rows to come as its forecast, and the plant the present one as a third argument.
    `parameters` holds the values of those of the layer's `extend`, by name. With `warm_start` each
    solve starts from the plan before it, which is faster, but stays in that plan's local minimum.
    """
    x = checks.as_tensor(x0, "x0")
    inputs: list[Tensor] = []
    given: dict[str, Any] = dict(parameters or {})
    states, u = [x], previous_input
    takes_guess = warm_start and _takes_guess(layer)
    signals = (
        None if exogenous is None else torch.atleast_2d(checks.as_tensor(exogenous, "exogenous"))
    )
    for step in range(checks.check_count(steps, "steps")):
        forecast = None if signals is None else signals[..., min(step, signals.shape[-2] - 1) :, :]
        if forecast is not None:
            given |= {"exogenous": forecast, "per_step": "exogenous"}
        out = layer(x, x_target, u_target, previous_input=u, **given)
        x, u, ok = x.expand(*out.ok.shape, -1), out.u, out.ok
        if takes_guess:
            given["guess"] = out.inputs
        if is_mapped(ok):
            raise InvalidInputError("rollout cannot run under vmap. Give it the whole batch.")
        states[-1] = x
        # The plant sees only the live loops, so no NaN reaches its parameters' gradients.
        following = torch.full_like(x, torch.nan)
        now = [] if forecast is None else [forecast[..., 0, :].expand(*ok.shape, -1)[ok].to(x)]
        following[ok] = plant(x[ok], u[ok], *now).to(x)
        x = following
        states.append(x)
        inputs.append(u)
    return Rollout(torch.stack(states, dim=-2), torch.stack(inputs, dim=-2), ok)


def _takes_guess(layer: MPCLayer) -> bool:
    """Tell whether the layer takes `guess`, which a user's subclass or wrapper may not."""
    parameters = inspect.signature(getattr(layer, "forward", layer)).parameters.values()
    return any(own.name == "guess" or own.kind is own.VAR_KEYWORD for own in parameters)
