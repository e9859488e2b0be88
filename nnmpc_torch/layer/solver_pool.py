"""What a layer prepares from its model, kept for as long as the model's numbers stay the same."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from weakref import WeakKeyDictionary

from torch import nn

from nnmpc_torch.model.model import LIMITS, MATRICES, Model
from nnmpc_torch.network import Chain
from nnmpc_torch.network.packed import for_another_thread
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers.base import Setup, Solver
from nnmpc_torch.solvers.methods import SOLVERS
from nnmpc_torch.support.checks import to_numpy

# Outside the layers themselves, so that those copy and pickle as plain modules.
_KEPT: WeakKeyDictionary[nn.Module, tuple[list[object], SolverPool]] = WeakKeyDictionary()


class SolverPool:
    """A setup, and the idle solvers made from it. A solver carries nothing between samples."""

    def __init__(self, method: str, setup: Setup) -> None:
        self.method, self.setup = method, setup
        self._idle: tuple[object, list[Solver]] = None, []

    @classmethod
    def of(
        cls, layer: nn.Module, model: Model, whole: Chain, method: str, setup: Callable[[], Setup]
    ) -> SolverPool:
        """Return the layer's pool. `setup` is called only if a number of the model has changed.

        `whole` is the model's folded network.
        """
        tensors = [getattr(model, name) for name in (*MATRICES, *LIMITS)]
        tensors += [part for folded in whole for part in (folded.weight, folded.bias)]
        numbers: list[object] = [(part.shape, to_numpy(part).tobytes()) for part in tensors]
        numbers += [folded.activations.runs for folded in whole]
        kept = _KEPT.get(layer)
        if kept is None or kept[0] != numbers:
            kept = _KEPT[layer] = numbers, cls(method, setup())
        return kept[1]

    @contextmanager
    def solver(self, shape: object, stages: Stages) -> Iterator[Solver]:
        """Lend a solver to a thread. Problems of equal `shape` can share a workspace."""
        known, idle = self._idle
        if known != shape:
            idle = []
            self._idle = shape, idle
        try:
            solver = idle.pop()
        except IndexError:
            own = replace(self.setup, network=for_another_thread(self.setup.network))
            solver = SOLVERS[self.method](own, stages)
        yield solver
        idle.append(solver)
