"""The layer under `torch.func`, whose wrapped tensors no solver can read.

Inside an autograd Function the wrappers are gone, so the whole solve is made one. `vmap`'s axis
joins the batch where it can. The backward pass solves again, as a transform keeps no graph.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from nnmpc_torch.errors import UnsupportedGradientError
from nnmpc_torch.layer.arguments import Arguments
from nnmpc_torch.layer.refusals import refuse_forward_mode, refuse_second_order
from nnmpc_torch.support.functorch import transforms

Outputs = tuple[Tensor, ...]  # the outputs that have a gradient, and then `ok`
Axes = Sequence[int | None]  # where `vmap`'s axis is in each tensor


def solve_transformed(
    solve: Callable[[Arguments], Outputs], model: nn.Module, arguments: Arguments
) -> Outputs:
    """Return `solve(arguments)`, which also reads the tensors of `model`."""
    if "Jvp" in transforms():
        refuse_forward_mode()
    if "Functionalize" in transforms():
        raise UnsupportedGradientError(
            "torch.func.functionalize cannot trace a solver. Call the layer outside it."
        )
    holder = _Holder(model)
    state = dict(holder.named_parameters()) | dict(holder.named_buffers())
    call = _Call(solve, arguments, holder, tuple(state))
    return _Solve.apply(call, *arguments.tensors(), *state.values())


class _Holder(nn.Module):
    """A module that lets `functional_call` swap a model's tensors around any function."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[], Outputs]) -> Outputs:
        return function()


@dataclass(frozen=True, eq=False)
class _Call:
    """The solve as a function of a flat list of tensors: the arguments', and then the model's."""

    solve: Callable[[Arguments], Outputs]
    arguments: Arguments
    holder: _Holder
    names: tuple[str, ...]

    @property
    def count(self) -> int:
        return len(self.arguments.tensors())

    def __call__(self, tensors: Sequence[Tensor]) -> Outputs:
        arguments = self.arguments.with_tensors(tensors[: self.count])
        state = dict(zip(self.names, tensors[self.count :], strict=True))
        return torch.func.functional_call(self.holder, state, (lambda: self.solve(arguments),))

    def joined(self, tensors: Sequence[Tensor], axes: Axes) -> list[Tensor]:
        """Return the tensors with `vmap`'s axis, or one of length 1, first in each argument."""
        parts = [
            part[None] if axis is None else part.movedim(axis, 0)
            for part, axis in zip(tensors[: self.count], axes, strict=False)
        ]
        return [*self.arguments.with_tensors(parts).aligned(), *tensors[self.count :]]

    def maps_model(self, axes: Axes) -> bool:
        return any(axis is not None for axis in axes[self.count :])


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> Outputs:
        return call([part.detach() for part in tensors])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.mark_non_differentiable(output[-1])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        wanted = tuple(i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed)
        stacks = [part[None] for part in upstream[:-1]]
        request = _PullbackRequest(ctx.call, wanted, len(stacks))
        found = dict(
            zip(wanted, _Pullback.apply(request, *stacks, *ctx.saved_tensors), strict=True)
        )
        return None, *(found[i][0] if i in found else None for i in range(len(ctx.saved_tensors)))

    @staticmethod
    def vmap(info: Any, in_dims: Axes, call: _Call, *tensors: Tensor) -> tuple[Outputs, int]:
        axes = in_dims[1:]
        if call.maps_model(axes):
            return _one_by_one(_Solve.apply, call, tensors, axes, info.batch_size), 0
        return _Solve.apply(call, *call.joined(tensors, axes)), 0


@dataclass(frozen=True, eq=False)
class _PullbackRequest:
    """A call, the tensors whose gradients are `wanted`, and the number of its `outputs`."""

    call: _Call
    wanted: tuple[int, ...]
    outputs: int


class _Pullback(torch.autograd.Function):
    """The map from a stack of gradients by each output to a stack by each wanted tensor."""

    @staticmethod
    def forward(request: _PullbackRequest, *given: Tensor) -> Outputs:
        stacks, tensors = (
            given[: request.outputs],
            [part.detach() for part in given[request.outputs :]],
        )
        leaves = [tensors[i].requires_grad_() for i in request.wanted]
        with torch.enable_grad():
            outputs = request.call(tensors)[:-1]
            # The sum keeps a graph even where no output depends on a leaf.
            anchor = sum(leaf.flatten()[:0].sum() for leaf in leaves)
            outputs = tuple(part + anchor for part in outputs)
        rows = [
            torch.autograd.grad(outputs, leaves, upstream, retain_graph=True)
            for upstream in zip(*stacks, strict=True)
        ]
        return tuple(map(torch.stack, zip(*rows, strict=True)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
        """Keep nothing, since a pullback has no derivative."""

    backward = staticmethod(refuse_second_order)

    @staticmethod
    def vmap(
        info: Any, in_dims: Axes, request: _PullbackRequest, *given: Tensor
    ) -> tuple[Outputs, int]:
        size, call, split = info.batch_size, request.call, request.outputs
        tensors, axes = given[split:], in_dims[1 + split :]
        stacks = [_leading(*pair, size) for pair in zip(given[:split], in_dims[1:], strict=False)]
        if all(axis is None for axis in axes):  # the rows of a Jacobian share one solve
            found = _Pullback.apply(request, *(part.flatten(0, 1) for part in stacks), *tensors)
            return tuple(part.unflatten(0, (size, -1)) for part in found), 0
        if call.maps_model(axes) or max(request.wanted) >= call.count:  # a batch would sum these
            return _one_by_one(_Pullback.apply, request, given, in_dims[1:], size), 0
        joined = call.joined(tensors, axes)
        for i in request.wanted:
            joined[i] = joined[i].expand(size, *joined[i].shape[1:])
        found = _Pullback.apply(request, *(part.transpose(0, 1) for part in stacks), *joined)
        shapes = [_leading(tensors[i], axes[i], size).shape for i in request.wanted]
        pairs = zip(found, shapes, strict=True)
        return tuple(part.reshape(len(part), *shape) for part, shape in pairs), 1


def _leading(tensor: Tensor, axis: int | None, size: int) -> Tensor:
    return tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)


def _one_by_one(
    function: Callable[..., Outputs],
    first: object,
    tensors: Sequence[Tensor],
    axes: Axes,
    size: int,
) -> Outputs:
    stacks = [_leading(part, axis, size) for part, axis in zip(tensors, axes, strict=True)]
    results = [function(first, *(part[i] for part in stacks)) for i in range(size)]
    return tuple(map(torch.stack, zip(*results, strict=True)))
