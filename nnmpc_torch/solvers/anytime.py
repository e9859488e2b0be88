"""`anytime`: descent, then branch-and-bound over the states and inputs."""

from __future__ import annotations

from nnmpc_torch.compiled.jit import specialised
from nnmpc_torch.solvers.base import Result, Setup
from nnmpc_torch.solvers.kernels import search, starts
from nnmpc_torch.solvers.kernels.stages import Stages
from nnmpc_torch.solvers.local import DescendingSolver
from nnmpc_torch.support.checks import Array

# The default budget, in estimated multiplications: some tens of milliseconds at any size.
_EFFORT = 2e8
_MOST_NODES = 3000
_SMOOTH_NEURON = 200  # what enclosing one counts for


class AnytimeSolver(DescendingSolver):
    def __init__(self, setup: Setup, stages: Stages) -> None:
        super().__init__(setup, stages)
        budget = default_budget(setup, stages) if setup.max_nodes is None else setup.max_nodes
        self._search = search.allocate(setup.network, stages, setup.gap, setup.gap_floor, budget)
        example = setup.network, stages, self.descent, self._search, stages.offset[0], 0, 0.0
        self._kernel = specialised(search.branch_and_bound, *example)

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        origin = starts.SHIFTED if warm else starts.COLD
        return self._certified(
            *self._kernel(
                self.setup.network, stages, self.descent, self._search, start, origin, deadline
            )
        )


def default_budget(setup: Setup, stages: Stages) -> int:
    """Nodes. It depends on the problem's size alone, so runs repeat."""
    horizon, widths = len(stages.bound) - 1, setup.network.widths
    generators = widths[0] + widths[1:-2].sum() / 4
    smooth = _SMOOTH_NEURON * setup.network.smooth_neurons
    enclosure = horizon * (setup.multiplications * (10 + generators) + smooth)
    width = stages.linear.shape[1]
    variables = horizon * (width - stages.u)
    qp = 10 * variables * (variables**2 + 2 * horizon * width**2)
    return int(min(_EFFORT / (enclosure + qp), _MOST_NODES))
