"""The native layer's forward and backward pass, beside other differentiable controllers."""

from __future__ import annotations

import copy
import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import nnmpc_torch as nm
from benchmarks.peers.layers import Policy, box_ddp, cvxpygen_layer, moreau_layer
from benchmarks.problems import PHI, Problem, pendulum, quadrotor
from benchmarks.tables import markdown, ms, times
from benchmarks.timing import ROUNDS, take_turns

BATCH = 256
_STEP = 1e-6  # of the finite differences
_CHECKED_STATES = 3  # the gradient is checked by this many of the first states


def gradients() -> str:
    small, large = pendulum(), quadrotor()
    with on_cores(1):
        relaxed = {
            "cvxpygen, OSQP": cvxpygen_layer(small, 1e-6),
            "moreau, interior point": moreau_layer(small, BATCH, 1e-8, 1e7),
        }
        rows = _compare(small, "elr", relaxed)
        for problem in (small, large):
            rivals = {f"mpc.pytorch, {n} iterations": box_ddp(problem, n) for n in (3, 10)}
            rows += _compare(problem, "local", rivals)
    header = ["Problem", "Layer", "Forward + backward, ms", "Time over ours"]
    return markdown([*header, "Median gradient error", "Worst"], rows)


def _compare(problem: Problem, method: str, rivals: dict[str, Policy]) -> list[list[str]]:
    x0, own = batch_of_starts(problem), _ours(problem, method)
    with torch.no_grad():
        steps = _STEP * torch.eye(x0.shape[1], dtype=x0.dtype)[:_CHECKED_STATES]
        changes = [(own(x0 + step) - own(x0 - step)).sum(1) for step in steps]
        truth = torch.stack(changes, dim=1) / (2 * _STEP)
    policies, rows = {f"`{method}`": own} | rivals, list[list[str]]()
    found = {
        name: one_pass(policy, x0)[1][:, :_CHECKED_STATES] for name, policy in policies.items()
    }
    seconds = race({name: partial(one_pass, policy, x0) for name, policy in policies.items()})
    for name in policies:
        errors = (found[name] - truth).norm(dim=1) / truth.norm(dim=1).max()
        timing = ms(seconds[name]), times(seconds[name] / seconds[f"`{method}`"])
        accuracy = f"{errors.median():.0e}", f"{errors.max():.0e}"
        rows.append(["" if rows else problem.label, name, *timing, *accuracy])
    return rows


def layer_threads() -> str:
    rows = []
    for problem, method, count in (
        (pendulum(), "local", BATCH),
        (pendulum(), "local", 16 * BATCH),
        (pendulum(), "elr", BATCH),
        (quadrotor(), "local", BATCH),
    ):
        x0 = batch_of_starts(problem, count)
        with torch.no_grad():
            guess = _planner(problem, method)(x0 + 0.02 * x0.std(0)).inputs
        cases = {
            "one": (_ours(problem, method), 1),
            "two": (_ours(problem, method), 2),
            "guess": (_ours(problem, method, guess=guess), 1),
            "training": (_ours(problem, method, training=True), 1),
        }
        passes = {name: partial(_pass_on, *case, x0) for name, case in cases.items()}
        seconds = race(passes, 3 * ROUNDS)  # the ratios are near 1, and so need more
        one, *others = seconds.values()
        speeds = [times(one / own) for own in others]
        rows.append([problem.label, f"`{method}`", f"{count:,}", ms(one), *speeds])
    header = ["Problem", "Method", "Batch", "One thread, ms", "Speed on two threads"]
    return markdown([*header, "With a guess", "With changing weights"], rows)


def batches() -> str:
    rows = []
    for count in (1024, 4096):
        # Peak memory never falls, so each size gets a process of its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, kib = pool.submit(_time_and_memory, count).result()
        rows.append([f"{count:,}", ms(seconds), ms(seconds / count), kib // 1024])
    return markdown(
        ["Batch", "`elr` forward + backward, ms", "Per sample, ms", "Peak memory added, MiB"], rows
    )


def _time_and_memory(count: int) -> tuple[float, int]:
    def peak() -> int:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))

    policy, x0 = _ours(pendulum(), "elr"), batch_of_starts(pendulum(), count)
    one_pass(policy, x0[:16])
    before = peak()
    return min(one_pass(policy, x0)[0] for _ in range(3)), peak() - before


def batch_of_starts(problem: Problem, count: int = BATCH) -> Tensor:
    """Near enough to the target that most first inputs are off their limits."""
    rng, target = np.random.default_rng(0), problem.controller().target
    assert target is not None
    if problem.model.n == 2:
        return torch.tensor(rng.uniform([0.58, -0.4], [0.72, 0.2], (count, 2)))
    return torch.tensor(target.x + rng.uniform(-0.1, 0.1, (count, problem.model.n)))


def one_pass(policy: Policy, x0: Tensor) -> tuple[float, Any]:
    x0 = x0.clone().requires_grad_()
    started = time.perf_counter()
    policy(x0).sum().backward()
    return time.perf_counter() - started, x0.grad


def _pass_on(policy: Policy, cores: int, x0: Tensor) -> tuple[float, Any]:
    with on_cores(cores):
        return one_pass(policy, x0)


def race(passes: dict[str, partial[tuple[float, Any]]], rounds: int = ROUNDS) -> dict[str, float]:
    def seconds(name: str) -> Any:
        return np.array([passes[name]()[0]])

    timings = take_turns({name: partial(seconds, name) for name in passes}, rounds)
    return {name: timing.median for name, timing in timings.items()}


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    cores, threads = os.sched_getaffinity(0), torch.get_num_threads()
    os.sched_setaffinity(0, sorted(cores)[:count])
    torch.set_num_threads(count)
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
        torch.set_num_threads(threads)


def _planner(problem: Problem, method: str, training: bool = False) -> Callable[..., Any]:
    """With `training`, a weight of the network moves by a trifle before each call."""
    mpc = problem.controller()
    model, target = copy.deepcopy(mpc.model).requires_grad_(), mpc.target
    assert target is not None
    layer = nm.MPCLayer(model, problem.Q, problem.R, problem.horizon, method, P=mpc.P, phi=PHI)

    def plan(x0: Tensor, **given: Any) -> nm.LayerOutput:
        if training:
            next(model.parameters()).data *= 1 + 1e-12
        return layer(x0, target.x, target.u, **given)

    return plan


def _ours(problem: Problem, method: str, training: bool = False, **given: Any) -> Policy:
    plan = _planner(problem, method, training)
    return lambda x0: plan(x0, **given).u
