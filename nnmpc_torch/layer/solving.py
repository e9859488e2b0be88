"""From a call's arguments to its outputs, through either back end."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from nnmpc_torch.layer import native
from nnmpc_torch.layer.arguments import Arguments
from nnmpc_torch.layer.assembly import assemble
from nnmpc_torch.layer.batch import Batch
from nnmpc_torch.layer.neuron_bounds import stage_sides
from nnmpc_torch.layer.sample_solver import SolvedBatch
from nnmpc_torch.layer.workshop import Workshop
from nnmpc_torch.model import Model
from nnmpc_torch.network import Chain
from nnmpc_torch.problem import Conditions
from nnmpc_torch.solvers.base import Setup
from nnmpc_torch.solvers.methods import RELAXED, Method
from nnmpc_torch.support.sets import Polytope


@dataclass(frozen=True, eq=False)
class Solving:
    """The settings of the layer `owner`. `local_P` says which Riccati cost an absent P has."""

    owner: nn.Module
    model: Model
    horizon: int
    method: Method
    conditions: Conditions
    terminal_set: Polytope | None
    local_P: bool
    backend: str

    def __call__(self, arguments: Arguments) -> tuple[Tensor, ...]:
        """(inputs, states, objective, ok), in float64, and NaN where a sample has no plan."""
        shape, (parts, finite) = arguments.shape, arguments.flattened()
        sizes = (self.horizon, self.model.m), (self.horizon + 1, self.model.n), ()
        ok = finite.clone()
        if finite.any():
            results, solved = self._solve(parts)
            ok[finite] = solved
        else:  # still part of the graph, so that a backward pass goes through
            sources = *arguments.tensors(), *self.model.parameters()
            nothing = torch.cat([part.flatten()[:0].cpu().double() for part in sources]).sum()
            results, solved = tuple(nothing.expand(0, *size) for size in sizes), ok[:0]
        if not (len(ok) and ok.all()):
            blanks = (results[0].new_full((len(ok), *size), torch.nan) for size in sizes)
            pairs = zip(blanks, results, strict=True)
            results = tuple(blank.index_put((ok,), found[solved]) for blank, found in pairs)
        shaped = (found.reshape((*shape, *found.shape[1:])) for found in results)
        return *shaped, ok.reshape(shape)

    def _solve(self, parts: dict[str, Tensor]) -> tuple[tuple[Tensor, ...], Tensor]:
        model, method, whole = self.model, self.method, self.model.network.folded()
        if method.name != "elr":
            del parts["phi"]
        batch = assemble(
            model, whole, self.horizon, parts, self.conditions, self.terminal_set, self.local_P
        )
        workshop = Workshop.of(self.owner, model, whole, method.name, self._setup)
        solved = SolvedBatch(workshop, batch, parts.get("guess"))
        usable = torch.from_numpy(solved.ok)
        if method.name in RELAXED and (torch.is_grad_enabled() or self.backend != "native"):
            batch = self._with_sides(whole, batch, workshop.setup, usable)
        if self.backend == "native":
            plans, ok = native.plans(batch, solved)
        else:
            from nnmpc_torch.layer import conic  # cvxpy is slow to import

            plans, ok = conic.plans(batch, solved, torch.from_numpy(workshop.setup.dynamics.scale))
        problem, layout = batch.problem, batch.problem.layout
        objective = problem.cost(plans, _zero_unless(usable, batch.reference))
        # Copies, so that writing into an output cannot reach what a gradient needs.
        return (plans[:, :-1, layout.u].clone(), plans[..., layout.x].clone(), objective), ok

    def _setup(self) -> Setup:
        model = self.model
        return self.method.setup(model, model.snapshot(), self.conditions.soft, thorough=True)

    def _with_sides(self, whole: Chain, batch: Batch, setup: Setup, usable: Tensor) -> Batch:
        bounds = "reachable" if setup.bounds is None else self.method.bounds
        harmless = replace(batch, start=_zero_unless(usable, batch.start))
        return replace(batch, sides=stage_sides(self.model, whole, harmless, bounds))


def _zero_unless(usable: Tensor, values: Tensor) -> Tensor:
    """A failed sample may hold numbers that overflow, and zero times those is not zero."""
    if usable.all():
        return values
    return values.where(usable.reshape(-1, *[1] * (values.ndim - 1)), 0.0)
