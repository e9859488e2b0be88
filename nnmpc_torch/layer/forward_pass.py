"""From a call's arguments to its outputs, through either back end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from nnmpc_torch.layer import native
from nnmpc_torch.layer.arguments import Arguments
from nnmpc_torch.layer.assembly import assemble
from nnmpc_torch.layer.batch import BATCH_FIELDS, Batch
from nnmpc_torch.layer.neuron_bounds import stage_neuron_bounds
from nnmpc_torch.layer.solved_batch import SolvedBatch
from nnmpc_torch.layer.solver_pool import SolverPool
from nnmpc_torch.model import Dynamics, Model
from nnmpc_torch.network import Bounds, Chain
from nnmpc_torch.network.bounds.neurons import check_current
from nnmpc_torch.problem.options import RELAXED
from nnmpc_torch.problem.spec import SharedSpec
from nnmpc_torch.solvers.base import Setup
from nnmpc_torch.solvers.methods import set_up, uses_fixed_bounds
from nnmpc_torch.support.sets import Polytope

if TYPE_CHECKING:
    from nnmpc_torch.layer.conic import Extension

_HUGE = 1e50  # products of larger numbers may overflow, and spoil the gradients that samples share


@dataclass(frozen=True, eq=False)
class ForwardPass:
    """One call's solve, with the settings of the layer `owner`.

    `local_P` says whether an absent P is the LQR's at the target, or else that for (A, B).
    """

    owner: nn.Module
    model: Model
    horizon: int
    spec: SharedSpec
    terminal_set: Polytope | None
    local_P: bool
    backend: str
    extension: Extension | None

    def __call__(self, arguments: Arguments) -> tuple[Tensor, ...]:
        """Return (inputs, states, objective, ok). The first three are NaN where `ok` is false."""
        shape = arguments.shape
        parts, finite = arguments.flattened()
        sizes = (self.horizon, self.model.m), (self.horizon + 1, self.model.n), ()
        ok = finite.clone()
        if finite.any():
            results, solved = self._solve(parts)
            ok[finite] = solved
        else:  # still part of the graph, so that a backward pass goes through
            sources = *arguments.tensors(), *self.model.parameters()
            nothing = torch.cat([part.flatten()[:0].cpu().double() for part in sources]).sum()
            results, solved = tuple(nothing.expand(0, *size) for size in sizes), ok[:0]
        if len(ok) == 0 or not ok.all():
            blanks = (results[0].new_full((len(ok), *size), torch.nan) for size in sizes)
            pairs = zip(blanks, results, strict=True)
            results = tuple(blank.index_put((ok,), found[solved]) for blank, found in pairs)
        shaped = (found.reshape((*shape, *found.shape[1:])) for found in results)
        return *shaped, ok.reshape(shape)

    def _solve(self, parts: dict[str, Tensor]) -> tuple[tuple[Tensor, ...], Tensor]:
        model, whole = self.model, self.model.network.folded()
        if self.spec.method != "elr":
            del parts["phi"]
        batch = assemble(
            model, whole, self.horizon, parts, self.spec.conditions, self.terminal_set, self.local_P
        )
        if self.backend == "native":
            plans, objective, ok = self._natively(whole, batch, parts)
        else:
            plans, objective, ok = self._by_cvxpylayers(whole, batch, parts)
        layout = batch.problem.layout
        # Copies, so that writing into an output cannot reach what a gradient needs.
        return (plans[:, :-1, layout.u].clone(), plans[..., layout.x].clone(), objective), ok

    def _natively(self, whole: Chain, batch: Batch, parts: dict[str, Tensor]) -> tuple[Tensor, ...]:
        pool = SolverPool.of(self.owner, self.model, whole, self.spec.method, self._setup)
        solved = SolvedBatch(pool, batch, parts.get("guess"))
        usable = torch.from_numpy(solved.ok)
        if self.spec.method in RELAXED and torch.is_grad_enabled():
            harmless = replace(batch, start=_zero_unless(usable, batch.start))
            batch = replace(
                batch, neuron_bounds=self._neuron_bounds(whole, harmless, pool.setup.dynamics)
            )
        plans, ok = native.plans(batch, solved)
        return plans, batch.problem.cost(plans, _zero_unless(usable, batch.reference)), ok

    def _by_cvxpylayers(
        self, whole: Chain, batch: Batch, parts: dict[str, Tensor]
    ) -> tuple[Tensor, ...]:
        from nnmpc_torch.layer import conic  # cvxpy is slow to import

        if isinstance(self.spec.bounds, Bounds):
            check_current(self.spec.bounds, whole, self.model.box)
        dynamics, usable = self.model.snapshot(), torch.ones(len(batch.start), dtype=torch.bool)
        numbers = {name: getattr(batch, name) for name in BATCH_FIELDS}
        for part in numbers.values():
            usable &= (part.abs() < _HUGE).flatten(1).all(dim=1)
        harmless: dict[str, Any] = {name: _zero_unless(usable, v) for name, v in numbers.items()}
        batch = replace(batch, **harmless)
        batch = replace(batch, neuron_bounds=self._neuron_bounds(whole, batch, dynamics))
        plans, objective, ok = conic.plans(batch, dynamics, self.extension, parts)
        return plans, objective, ok & usable

    def _setup(self) -> Setup:
        return set_up(self.spec, self.model, thorough=True)

    def _neuron_bounds(self, whole: Chain, batch: Batch, dynamics: Dynamics) -> tuple[Tensor, ...]:
        fixed = uses_fixed_bounds(self.spec, dynamics)
        return stage_neuron_bounds(
            self.model, whole, batch, self.spec.bounds if fixed else "reachable"
        )


def _zero_unless(usable: Tensor, values: Tensor) -> Tensor:
    """Zero the failed samples, whose numbers may overflow: zero times infinity is not zero."""
    if usable.all():
        return values
    return values.where(usable.reshape(-1, *[1] * (values.ndim - 1)), 0.0)
