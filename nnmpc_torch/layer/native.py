"""The native back end's gradient: implicit differentiation of the optimality conditions.

The kernels give the gradient by each of a `Batch`'s tensors, and autograd takes it from there.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.layer.batch import Batch
from nnmpc_torch.layer.refusals import first_order, refuse_forward_mode, warn_of_withheld
from nnmpc_torch.layer.solved_batch import SolvedBatch


def plans(batch: Batch, solved: SolvedBatch) -> tuple[Tensor, Tensor]:
    """Return the plans, tied to the batch's autograd graph, and which samples have one."""
    return _Implicit.apply(batch, solved, *batch.tensors()), torch.from_numpy(solved.ok)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, batch: Batch, solved: SolvedBatch, *tensors: Tensor) -> Tensor:
        ctx.batch, ctx.solved = batch.detached((False,) * len(tensors)), solved
        ctx.save_for_backward(*tensors)  # so that changing one in place is caught
        return torch.tensor(solved.plans)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        batch = ctx.batch.with_tensors(list(ctx.saved_tensors)).detached(ctx.needs_input_grad[2:])
        found, missing = ctx.solved.gradients(batch, np.ascontiguousarray(gradient.numpy()))
        warn_of_withheld(missing, len(gradient))
        return None, None, *found

    jvp = staticmethod(refuse_forward_mode)
