"""From a batch to its plans, through a `CvxpyLayer`."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from nnmpc_torch.layer.batch import Batch, gradients
from nnmpc_torch.layer.conic.extension import Extension
from nnmpc_torch.layer.conic.interface import SolverCall
from nnmpc_torch.layer.conic.modelling import CHUNK, StatementShape, unextended
from nnmpc_torch.layer.conic.statement import Statement, build_statement
from nnmpc_torch.layer.refusals import first_order, refuse_forward_mode, warn_of_withheld
from nnmpc_torch.model import Dynamics


def plans(
    batch: Batch, dynamics: Dynamics, extension: Extension | None, parts: dict[str, Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the plans, their objectives, and which samples have one.

    `parts` holds the extension's parameters, among the call's other arguments.
    """
    problem, statement = batch.problem, build_statement(batch, dynamics)
    origin, scale = statement.origin, statement.scale
    shape = StatementShape(
        problem.layout, origin.shape[1], statement.zero.pattern(), statement.nonnegative.pattern()
    )
    parameters = _parameters(statement)
    if extension is None:
        layer = unextended(shape)
    else:
        layer, parameters = extension.layer(shape), parameters + extension.values(parts)
        origin, scale = (np.c_[part, part[:, shape.trajectory()]] for part in (origin, scale))
    call = SolverCall(origin, scale, statement.least, ok=np.zeros(len(origin), bool))
    found, value = _ConicSolve.apply(layer, call, problem.layout.horizon + 1, *parameters)
    # The solver's value is a difference of large sums, and so a few digits less exact.
    objective = problem.cost(found, batch.reference) if extension is None else value
    return found, objective, torch.from_numpy(call.ok)


def _parameters(statement: Statement) -> list[Tensor]:
    """Return the values of the layer's parameters, each (samples or 1, ...)."""
    parameters = [*statement.weight.unbind(1), statement.linear.flatten(1), statement.constant]
    for values, constants in (statement.zero.numbers(), statement.nonnegative.numbers()):
        parameters += [*values.split(CHUNK, dim=1), constants]
    return parameters


class _ConicSolve(torch.autograd.Function):
    """A solve that hides cvxpylayers' graph, so that a derivative it lacks raises our error."""

    @staticmethod
    def forward(
        ctx: Any, layer: CvxpyLayer, call: SolverCall, stages: int, *parameters: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(*parameters)
        wanted = zip(parameters, ctx.needs_input_grad[3:], strict=True)
        ctx.call, ctx.leaves = call, [part.detach().requires_grad_(w) for part, w in wanted]
        with torch.enable_grad():
            batched = (leaf.expand(len(call.ok), *leaf.shape[1:]) for leaf in ctx.leaves)
            variables = layer(*batched, solver_args={"call": call})
            ctx.outputs = torch.stack(variables[:stages], dim=1), variables[-1][:, 0]
        return ctx.outputs[0].detach().clone(), ctx.outputs[1].detach().clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            pairs = zip(ctx.outputs, upstream, strict=True)
            total = torch.stack([(output * weight).sum() for output, weight in pairs]).sum()
        found = gradients(total, ctx.leaves)
        warn_of_withheld(ctx.call.withheld, len(ctx.call.ok))
        return None, None, None, *found

    jvp = staticmethod(refuse_forward_mode)
