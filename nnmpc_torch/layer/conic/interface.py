"""Our solver and its derivative, as cvxpylayers calls them."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from cvxpylayers.interfaces import SolverInterface
from torch import Tensor

from nnmpc_torch.layer.conic.cone_program import ConeProgram, Triplets
from nnmpc_torch.layer.conic.cones import Cones, Indices, Mask
from nnmpc_torch.layer.conic.optimum import Optimum, solve
from nnmpc_torch.layer.conic.scaling import ScaledProgram, scaled
from nnmpc_torch.support.checks import Array

_SAMPLES_PER_THREAD = 2  # fewer do not repay a thread


@dataclass(eq=False)
class SolverCall:
    """The solver argument `call`, which carries what cvxpylayers has no other way to carry.

    `origin` and `scale` are for all the layer's variables but the last, and `least` is as in
    `scaled`. The solver fills in `ok`, and its derivative how many gradients were `withheld`.
    """

    origin: Array
    scale: Array
    least: Array
    ok: Mask
    withheld: int = 0


# What a solve keeps for its derivative: the call, and each solved sample's program and optimum.
_Saved = tuple[SolverCall, list[tuple[ScaledProgram, Optimum] | None]]


class CheckedClarabel(SolverInterface):
    """Clarabel, with each answer checked.

    A sample without a checked optimum is left at zero, and has no gradient.

    cvxpylayers returns only variables, so the layer's last one is given the optimal value.
    """

    canon_solver = "CLARABEL"
    supports_quad_obj = True

    def setup(self, ctx: Any) -> None:
        dims = ctx.cone_dims
        self._cones = Cones(dims.zero, dims.nonneg, tuple(dims.soc))
        self._on_cost = _places(ctx.reduced_P.problem_data_index)
        # The constants are the matrix's last column.
        rows, columns = _places(ctx.reduced_A.problem_data_index)
        self._size = ctx.q.shape[0] - 1
        self._split = split = int((columns < self._size).sum())
        self._on_rows, self._with_constant = (rows[:split], columns[:split]), rows[split:]
        variables = [np.arange(self._size)[own.primal] for own in ctx.var_recover]
        self._hinted, self._value = np.concatenate(variables[:-1]), int(variables[-1][0])

    def solve_torch_batch(
        self,
        P: Any,
        q: Tensor,
        A: Tensor,
        dims: object,
        solver_args: dict[str, SolverCall],
        needs_grad: bool,
    ) -> tuple[Tensor, Tensor, _Saved]:
        call, numbers = solver_args["call"], [part.detach().numpy() for part in (P, q, A)]
        primal = np.zeros((len(q), self._size))
        kept: list[tuple[ScaledProgram, Optimum] | None] = [None] * len(q)

        def solve_sample(i: int) -> None:
            cost, linear, rows = (np.ascontiguousarray(part[i]) for part in numbers)
            origin, scale = np.zeros((2, self._size))
            origin[self._hinted], scale[self._hinted] = call.origin[i], call.scale[i]
            restated = scaled(self._program(cost, linear[:-1], rows), origin, scale, call.least[i])
            if restated is None or (optimum := solve(restated.program)) is None:
                return
            point = restated.point(optimum.x)
            point[self._value] = restated.value(optimum.x) + linear[-1]
            if np.isfinite(point).all():
                primal[i], call.ok[i] = point, True
                kept[i] = (restated, optimum) if needs_grad else None

        _for_each(solve_sample, len(q))
        no_duals = torch.zeros(len(q), 0, dtype=torch.float64)
        return torch.from_numpy(primal), no_duals, (call, kept)

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: _Saved
    ) -> tuple[Tensor, Tensor, Tensor]:
        call, kept = saved_state
        upstream = dprimal.numpy()
        sizes = len(self._on_cost[0]), self._size + 1, self._split + len(self._with_constant)
        by_cost, by_linear, by_rows = (np.zeros((len(kept), size)) for size in sizes)
        withheld = np.zeros(len(kept), bool)

        def differentiate_sample(i: int) -> None:
            solved = kept[i]
            if solved is None or not upstream[i].any():
                return
            restated, optimum = solved
            by_point = upstream[i].copy()
            by_value, by_point[self._value] = by_point[self._value], 0.0
            adjoint = optimum.adjoint(restated.program, restated.slope(by_point))
            if adjoint is None or not np.isfinite(by_value):
                withheld[i] = True
                return
            x, z = restated.point(optimum.x), restated.multipliers(optimum.z)
            by_q, by_b = restated.gradients(*adjoint)
            # The value's own gradient needs no solve, by the envelope theorem.
            half, by_b = by_q / 2 + by_value * x / 4, by_b - by_value * z
            rows, columns = self._on_cost
            by_cost[i] = half[rows] * x[columns] + x[rows] * half[columns]
            by_linear[i, :-1], by_linear[i, -1] = by_q + by_value * x, by_value
            rows, columns = self._on_rows
            by_rows[i, : self._split] = by_b[rows] * x[columns] - z[rows] * by_q[columns]
            by_rows[i, self._split :] = by_b[self._with_constant]

        _for_each(differentiate_sample, len(kept))
        call.withheld = int(withheld.sum())
        return torch.from_numpy(by_cost), torch.from_numpy(by_linear), torch.from_numpy(by_rows)

    def _program(self, cost: Array, linear: Array, rows: Array) -> ConeProgram:
        constants = np.zeros(self._cones.size)
        constants[self._with_constant] = rows[self._split :]
        matrix = Triplets(*self._on_rows, rows[: self._split])
        return ConeProgram(Triplets(*self._on_cost, cost), linear, matrix, constants, self._cones)


def _places(index: Any) -> tuple[Indices, Indices]:
    """Return the row and column of each entry of a compressed-column matrix."""
    rows, starts, _ = index
    return np.asarray(rows, np.intp), np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def _for_each(task: Callable[[int], None], count: int) -> None:
    def quietly(sample: int) -> None:
        with np.errstate(all="ignore"):  # an overflow fails the sample's own checks
            task(sample)

    threads = min(torch.get_num_threads(), count // _SAMPLES_PER_THREAD)
    if threads <= 1:
        for sample in range(count):
            quietly(sample)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(quietly, range(count)))
