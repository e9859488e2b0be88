"""A batch of problems, as both back ends receive it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nnmpc_torch.problem import Problem


@dataclass(frozen=True, eq=False)
class Batch:
    """Float64 tensors on the CPU, with their graphs. A leading 1 stands for every sample.

    Attributes:
        problem: its weight has shape (samples or 1, 2, d, d).
        start: (samples, memory + n).
        reference: (samples, N + 1, d).
        layers: the network's (weight, bias) pairs.
        chords: for `lr` and `elr`, each hidden layer's (slope, intercept) of the line above its
            ReLUs, (samples or 1, N, width).
    """

    problem: Problem
    start: Tensor
    reference: Tensor
    layers: list[tuple[Tensor, Tensor]]
    chords: list[tuple[Tensor, Tensor]]

    def tensors(self) -> list[Tensor]:
        problem = self.problem
        pairs = [part for pair in self.layers + self.chords for part in pair]
        return [
            problem.transition,
            problem.weight,
            problem.bound,
            self.start,
            self.reference,
            *pairs,
        ]

    def with_tensors(self, tensors: list[Tensor]) -> Batch:
        transition, weight, bound, start, reference, *parts = tensors
        problem = replace(self.problem, transition=transition, weight=weight, bound=bound)
        pairs = list(zip(parts[::2], parts[1::2], strict=True))
        return Batch(
            problem, start, reference, pairs[: len(self.layers)], pairs[len(self.layers) :]
        )

    def select(self, samples: Tensor | slice) -> Batch:
        def pick(tensor: Tensor) -> Tensor:
            return tensor[samples] if len(tensor) == len(self.start) else tensor

        problem = replace(self.problem, weight=pick(self.problem.weight))
        chords = [(pick(slope), pick(intercept)) for slope, intercept in self.chords]
        return Batch(problem, pick(self.start), pick(self.reference), self.layers, chords)

    def detached(self, needs_grad: tuple[bool, ...]) -> Batch:
        wanted = zip(self.tensors(), needs_grad, strict=True)
        return self.with_tensors([part.detach().requires_grad_(needed) for part, needed in wanted])


def gradients(total: Tensor, leaves: list[Tensor]) -> list[Tensor | None]:
    """The gradient of a scalar by each leaf; None where there is none."""
    wanted = [leaf for leaf in leaves if leaf.requires_grad]
    found = iter(torch.autograd.grad(total, wanted, allow_unused=True, retain_graph=True))
    return [next(found) if leaf.requires_grad else None for leaf in leaves]
