"""Run the compiled solvers over a batch, on all cores."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.compiled.lanes import aligned_zeros
from nnmpc_torch.layer.batch import PROBLEM_FIELDS, Batch
from nnmpc_torch.layer.solver_pool import SolverPool
from nnmpc_torch.problem.stages import Stages, pack
from nnmpc_torch.solvers.base import Setup, Solver
from nnmpc_torch.solvers.samples import Indices, Samples
from nnmpc_torch.solvers.sensitivity.sweeps import Gradients
from nnmpc_torch.support.checks import Array, to_numpy

_SAMPLES_PER_THREAD = 8  # fewer do not repay a thread


class SolvedBatch:
    """A batch that is solved on construction.

    `plans` (samples, N + 1, d) is zero where `ok` is false.

    `guess` holds inputs (samples or 1, N, m) to start from.
    """

    def __init__(self, pool: SolverPool, batch: Batch, guess: Tensor | None = None) -> None:
        numbers = {name: to_numpy(part) for name, part in batch.sampled().items()}
        count, problem = len(batch.start), batch.problem
        self._pool, self._shape = pool, (problem.layout, problem.bound.shape[-1])
        self._samples = Samples(
            **numbers,
            unusual=batch.unusual.long().numpy(),
            guess=np.empty((0, 0, 0)) if guess is None else to_numpy(guess),
            plans=np.zeros_like(numbers["reference"]),
            ok=np.zeros(count, np.int64),
            differentiated=np.zeros(count, np.int64),
        )
        first = {name: numbers[name][0] for name in PROBLEM_FIELDS}
        problem = replace(problem, **first, transition=to_numpy(problem.transition))
        self._stages = [pack(problem, pool.setup.dynamics)]
        with pool.solver(self._shape, self._stages[0]) as solver:
            self._memos = solver.memos(count)

        def solve(_: int, solver: Solver, stages: Stages, share: Indices) -> None:
            solver.solve_each(stages, self._samples, share, self._memos)

        self._share_out(np.arange(count), solve)
        self.plans, self.ok = self._samples.plans, self._samples.ok.astype(bool)

    def gradients(self, batch: Batch, upstream: Array) -> tuple[list[Tensor | None], int]:
        """Return the gradient by each of `batch.tensors()`, and how many samples added none.

        A tensor that requires no gradient gets None.
        """
        chosen = np.flatnonzero(self.ok & upstream.any(axis=(1, 2)))
        totals = _totals(self._pool.setup, batch, _thread_count(len(chosen)))

        def differentiate(worker: int, solver: Solver, stages: Stages, share: Indices) -> None:
            solver.differentiate_each(
                stages, self._samples, share, self._memos, upstream, totals[worker]
            )

        self._share_out(chosen, differentiate)
        missing = len(chosen) - int(self._samples.differentiated[chosen].sum())
        return _as_tensors(batch, totals), missing

    def _share_out(
        self, samples: Indices, task: Callable[[int, Solver, Stages, Indices], None]
    ) -> None:
        """Run the task on threads. Each has a fixed share, so that sums repeat exactly."""
        threads = _thread_count(len(samples))
        while len(self._stages) < threads:
            self._stages.append(_for_another_thread(self._stages[0]))

        def work(worker: int) -> None:
            stages = self._stages[worker]
            with self._pool.solver(self._shape, stages) as solver:
                task(worker, solver, stages, samples[worker::threads].copy())

        with ThreadPoolExecutor() as executor:
            helpers = [executor.submit(work, worker) for worker in range(1, threads)]
            work(0)
            for helper in helpers:
                helper.result()


def _for_another_thread(stages: Stages) -> Stages:
    own = {name: getattr(stages, name).copy() for name in (*PROBLEM_FIELDS, "reference", "offset")}
    return stages.but(**own, bias=aligned_zeros(*stages.bias.shape), excess=stages.excess.copy())


def _thread_count(samples: int) -> int:
    return max(1, min(torch.get_num_threads(), math.ceil(samples / _SAMPLES_PER_THREAD)))


def _totals(setup: Setup, batch: Batch, threads: int) -> list[Gradients]:
    """Return zeroed gradients for each thread.

    The threads share the arrays in which each sample has a place of its own.
    """
    network, horizon = setup.network, batch.problem.layout.horizon
    layers, widest = network.bias.shape
    is_learned = any(x.weight.requires_grad or x.bias.requires_grad for x in batch.chain)
    learned = layers if is_learned else 0
    sides = max((len(part) for part in batch.neuron_bounds if part.requires_grad), default=0)
    shapes = {
        name: (len(part) if part.requires_grad else 0, *part.shape[1:])
        for name, part in (batch.sampled() | {"transition": batch.problem.transition}).items()
    }
    shapes |= {"layer_weights": (learned, widest, widest), "layer_biases": (learned, widest)}
    shapes |= {"sides": (sides, 2, horizon, layers + 1, widest)}
    separate = [name for name in (*batch.sampled(), "sides") if shapes[name][0] > 1]
    shared = {name: np.zeros(shapes.pop(name)) for name in separate}
    return [
        Gradients(**shared, **{name: np.zeros(shape) for name, shape in shapes.items()})
        for _ in range(threads)
    ]


def _as_tensors(batch: Batch, totals: list[Gradients]) -> list[Tensor | None]:
    def total(name: str) -> Tensor:
        first, *others = (getattr(own, name) for own in totals)
        return torch.from_numpy(sum((own for own in others if own is not first), first))

    found: list[Tensor | None] = [total(name) for name in (*batch.sampled(), "transition")]
    weights, biases, sides = map(total, ("layer_weights", "layer_biases", "sides"))
    shapes = list(enumerate(layer.weight.shape for layer in batch.chain))
    found += [
        weights[i, :rows, :columns] if len(weights) else None for i, (rows, columns) in shapes
    ]
    found += [biases[i, :rows] if len(biases) else None for i, (rows, _) in shapes[1:]]
    found += [sides[..., i + 1, : part.shape[-1]] for i, part in enumerate(batch.neuron_bounds)]
    pairs = zip(found, batch.tensors(), strict=True)
    return [gradient if tensor.requires_grad else None for gradient, tensor in pairs]
