"""Run the compiled solvers over a batch, on all cores."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.layer.batch import OF_PROBLEM, Batch
from nnmpc_torch.solvers.base import Setup, Solver
from nnmpc_torch.solvers.kernels import stages as packed
from nnmpc_torch.solvers.kernels.network import for_another_thread
from nnmpc_torch.solvers.kernels.stages import Stages
from nnmpc_torch.solvers.kernels.sweeps import Gradients
from nnmpc_torch.solvers.methods import SOLVERS
from nnmpc_torch.support.checks import Array, to_numpy

_SAMPLES_PER_THREAD = 8  # fewer do not repay a thread


class SolvedBatch:
    """Solves on construction. `plans` (samples, N + 1, d) is zero where `ok` is false."""

    def __init__(self, method: str, setup: Setup, batch: Batch) -> None:
        self._method, self._setup = method, setup
        self._numbers = {name: to_numpy(part) for name, part in batch.sampled().items()}
        self._start = self._numbers.pop("start")
        self._unusual = batch.unusual.expand(len(self._start)).tolist()
        first = {name: self._numbers[name][0] for name in OF_PROBLEM}
        self._problem = replace(
            batch.problem, **first, transition=to_numpy(batch.problem.transition)
        )
        self._workers: list[tuple[Solver, Stages]] = []
        self._memos: list[Any] = [None] * len(self._start)
        self.plans = np.zeros_like(self._numbers["reference"])
        self.ok = np.zeros(len(self.plans), bool)

        def solve(_: int, solver: Solver, stages: Stages, sample: int) -> None:
            start = self._start[sample]
            if solver.solve(stages, start, False, math.inf).plan is not None:
                self.plans[sample], self._memos[sample] = solver.conclude(stages, start)
                self.ok[sample] = True

        self._each(range(len(self.plans)), solve)

    def gradients(self, batch: Batch, upstream: Array) -> tuple[list[Tensor | None], int]:
        """By those of `batch.tensors()` that require one, and how many samples added none."""
        samples = np.flatnonzero(self.ok & upstream.any(axis=(1, 2))).tolist()
        totals = _totals(self._setup, batch, _thread_count(len(samples)))
        found = np.zeros(len(upstream), bool)

        def differentiate(worker: int, solver: Solver, stages: Stages, sample: int) -> None:
            given = self.plans[sample], self._memos[sample], upstream[sample]
            found[sample] = solver.differentiate(stages, *given, totals[worker], sample)

        self._each(samples, differentiate)
        return _as_tensors(batch, totals), len(samples) - int(found.sum())

    def _each(
        self, samples: Sequence[int], task: Callable[[int, Solver, Stages, int], None]
    ) -> None:
        """Each thread has a fixed share, so that sums over samples repeat exactly."""
        threads = _thread_count(len(samples))
        while len(self._workers) < threads:
            setup = replace(self._setup, network=for_another_thread(self._setup.network))
            stages = packed.pack(self._problem, setup.dynamics)
            for name, values in self._numbers.items():
                getattr(stages, name)[..., : values.shape[-1]] = values[0]
            self._workers.append((SOLVERS[self._method](setup, stages), stages))

        def work(worker: int) -> None:
            solver, stages = self._workers[worker]
            varied = [(getattr(stages, n), own) for n, own in self._numbers.items() if len(own) > 1]
            for sample in samples[worker::threads]:
                for into, values in varied:
                    into[..., : values.shape[-1]] = values[sample]
                stages.unusual = self._unusual[sample]
                task(worker, solver, stages, sample)

        with ThreadPoolExecutor() as pool:
            helpers = [pool.submit(work, worker) for worker in range(1, threads)]
            work(0)
            for helper in helpers:
                helper.result()


def _thread_count(samples: int) -> int:
    return max(1, min(torch.get_num_threads(), -(-samples // _SAMPLES_PER_THREAD)))


def _totals(setup: Setup, batch: Batch, threads: int) -> list[Gradients]:
    """One for each thread. They share the arrays in which each sample has a place of its own."""
    network, horizon = setup.network, batch.problem.layout.horizon
    layers, widest = network.bias.shape
    learned = layers * any(x.weight.requires_grad or x.bias.requires_grad for x in batch.chain)
    sides = max((len(part) for part in batch.sides if part.requires_grad), default=0)
    shapes = {
        name: (len(part) * part.requires_grad, *part.shape[1:])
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
    found += [sides[..., i + 1, : part.shape[-1]] for i, part in enumerate(batch.sides)]
    pairs = zip(found, batch.tensors(), strict=True)
    return [gradient if tensor.requires_grad else None for gradient, tensor in pairs]
