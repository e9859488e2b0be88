"""Run the compiled solvers over a batch, on all cores."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue

import numpy as np
import torch

from nnmpc_torch.layer.batch import Batch
from nnmpc_torch.solvers.base import Setup, Solver
from nnmpc_torch.solvers.kernels import pieces
from nnmpc_torch.solvers.kernels import stages as packed
from nnmpc_torch.solvers.kernels.network import neuron_array
from nnmpc_torch.solvers.kernels.stages import Stages
from nnmpc_torch.solvers.local import DescendingSolver
from nnmpc_torch.solvers.methods import SOLVERS
from nnmpc_torch.solvers.relaxed import RelaxedSolver
from nnmpc_torch.support.checks import Array, to_numpy

_SAMPLES_PER_THREAD = 8
ACTIVATION, ABOVE_PRE, BELOW_CHORD, PASSING = range(4)  # entries of `Adjoint.neurons`


@dataclass(frozen=True, eq=False)
class Adjoint:
    """Each sample's solution of the differentiated optimality conditions.

    An axis of 2 holds the value at the solution, then its adjoint. `rows` (samples, 2, N + 1,
    rows) is the multipliers. `neurons` (samples, 4, 2, N, layers + 1, widest) is the free part of
    each activation, the multipliers of its two sloped rows, and whether it passes its input on.
    """

    found: np.ndarray
    direction: Array
    rows: Array
    neurons: Array


class SolvedBatch:
    """Solves on construction. `plans` (samples, N + 1, d) is zero where `ok` is false."""

    def __init__(self, method: str, setup: Setup, batch: Batch, for_gradients: bool) -> None:
        self._method, self._setup, self._problem = method, setup, batch.problem
        self._weight, self._start = to_numpy(batch.problem.weight), to_numpy(batch.start)
        self._reference = to_numpy(batch.reference)
        self._workers: list[tuple[Solver, Stages]] = []
        self._iterates: dict[int, Array] = {}
        self.plans = np.zeros_like(self._reference)
        self.ok = np.zeros(len(self.plans), bool)

        def solve(solver: Solver, stages: Stages, sample: int) -> None:
            plan = solver.solve(stages, self._start[sample], False, math.inf).plan
            if plan is not None:
                self.plans[sample], self.ok[sample] = plan, True
            if for_gradients and isinstance(solver, RelaxedSolver) and solver.differentiable:
                self._iterates[sample] = solver.iterate().copy()

        self._each(range(len(self.plans)), solve)

    def adjoint(self, samples: np.ndarray, gradient: Array) -> Adjoint:
        """For the loss's `gradient` by the plans of the listed samples."""
        network, (count, stages, _) = self._setup.network, gradient.shape
        out = Adjoint(
            np.zeros(count, bool),
            np.zeros_like(gradient),
            np.zeros((count, 2, *self._problem.bound.shape)),
            neuron_array(network, count, 4, 2, stages - 1),
        )
        places = {sample: place for place, sample in enumerate(samples.tolist())}

        def differentiate(solver: Solver, stages: Stages, sample: int) -> None:
            i, own = places[sample], solver.setup.network
            parts, neurons = (gradient[i], out.direction[i], out.rows[i]), out.neurons[i]
            if isinstance(solver, DescendingSolver):
                piece, plan = solver.descent.piece, self.plans[sample]
                out.found[i] = pieces.differentiate(
                    own, stages, piece, plan, *parts, neurons[ABOVE_PRE]
                )
                neurons[PASSING, 0] = piece.pattern
            elif isinstance(solver, RelaxedSolver) and sample in self._iterates:
                ending = self._start[sample], self._iterates[sample]
                out.found[i] = solver.differentiate(stages, *ending, *parts, neurons)
                neurons[PASSING, 0] = solver.bounds.lower >= 0

        self._each(list(places), differentiate)
        return out

    def _each(
        self, samples: range | list[int], task: Callable[[Solver, Stages, int], None]
    ) -> None:
        waiting: SimpleQueue[int] = SimpleQueue()
        for sample in samples:
            waiting.put(sample)

        def work(solver: Solver, stages: Stages) -> None:
            while True:
                try:
                    sample = waiting.get_nowait()
                except Empty:
                    return
                stages.reference[:] = self._reference[sample]
                if len(self._weight) > 1:
                    stages.weight[:] = self._weight[sample]
                task(solver, stages, sample)

        threads = min(torch.get_num_threads(), -(-len(samples) // _SAMPLES_PER_THREAD))
        while len(self._workers) < threads:
            network = self._setup.network
            setup = replace(self._setup, network=network.but(scratch=network.scratch.copy()))
            stages = packed.pack(self._problem, setup.dynamics)
            self._workers.append((SOLVERS[self._method](setup, stages), stages))
        with ThreadPoolExecutor() as pool:
            helpers = [pool.submit(work, *worker) for worker in self._workers[1:threads]]
            if threads:
                work(*self._workers[0])
            for helper in helpers:
                helper.result()
