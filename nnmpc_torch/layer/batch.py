"""A batch of problems, as both back ends receive it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nnmpc_torch.network import Chain
from nnmpc_torch.problem import Problem

# Each has a leading axis for the samples, of length 1 if they all share it.
PROBLEM_FIELDS = ("weight", "linear", "bound")
BATCH_FIELDS = ("start", "reference", "offset", "bias")


@dataclass(frozen=True, eq=False)
class Batch:
    """The problems of one call, as float64 tensors on the CPU with their autograd graphs.

    Attributes:
        start: (samples, memory + n).
        reference: (samples, N + 1, d).
        offset, bias: each stage's constant in the dynamics (samples or 1, N, memory + n), and in
            the network's first layer (samples or 1, N, width).
        unusual: (samples or 1,), whether the exogenous signals leave their box.
        chain: the network on [x, u]. `bias` stands in for its first one.
        neuron_bounds: for `lr` and `elr`, each hidden layer's, (samples or 1, 2, N, width).
    """

    problem: Problem
    start: Tensor
    reference: Tensor
    offset: Tensor
    bias: Tensor
    unusual: Tensor
    chain: Chain
    neuron_bounds: tuple[Tensor, ...] = ()

    def sampled(self) -> dict[str, Tensor]:
        """Return the tensors that have an axis for the samples, except the neuron bounds."""
        own = {name: getattr(self.problem, name) for name in PROBLEM_FIELDS}
        return own | {name: getattr(self, name) for name in BATCH_FIELDS}

    def tensors(self) -> list[Tensor]:
        weights, biases = [x.weight for x in self.chain], [x.bias for x in self.chain.layers[1:]]
        return [
            *self.sampled().values(),
            self.problem.transition,
            *weights,
            *biases,
            *self.neuron_bounds,
        ]

    def with_tensors(self, tensors: list[Tensor]) -> Batch:
        given = iter(tensors)
        own: dict[str, Any] = {name: next(given) for name in PROBLEM_FIELDS}
        others: dict[str, Any] = {name: next(given) for name in BATCH_FIELDS}
        problem = replace(self.problem, **own, transition=next(given))
        first, *rest = (replace(layer, weight=next(given)) for layer in self.chain)
        chain = Chain((first, *(replace(layer, bias=next(given)) for layer in rest)))
        return replace(self, problem=problem, **others, chain=chain, neuron_bounds=tuple(given))

    def select(self, samples: Tensor | slice) -> Batch:
        def pick(tensor: Tensor) -> Any:
            return tensor[samples] if len(tensor) == len(self.start) else tensor

        problem = replace(
            self.problem, **{n: pick(getattr(self.problem, n)) for n in PROBLEM_FIELDS}
        )
        others: dict[str, Any] = {
            name: pick(getattr(self, name)) for name in (*BATCH_FIELDS, "unusual")
        }
        return replace(
            self, problem=problem, **others, neuron_bounds=tuple(map(pick, self.neuron_bounds))
        )

    def detached(self, needs_grad: tuple[bool, ...]) -> Batch:
        wanted = zip(self.tensors(), needs_grad, strict=True)
        return self.with_tensors([part.detach().requires_grad_(needed) for part, needed in wanted])


def gradients(total: Tensor, leaves: list[Tensor]) -> list[Tensor | None]:
    """Return the gradient of a scalar by each leaf; None where there is none."""
    wanted = [leaf for leaf in leaves if leaf.requires_grad]
    found = iter(torch.autograd.grad(total, wanted, allow_unused=True, retain_graph=True))
    return [next(found) if leaf.requires_grad else None for leaf in leaves]
