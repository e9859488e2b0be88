"""The MPC as an `nn.Module`."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.layer import native
from nnmpc_torch.layer.batch import Batch
from nnmpc_torch.layer.chords import stage_chords
from nnmpc_torch.layer.sample_solver import SolvedBatch
from nnmpc_torch.layer.weights import riccati_cost
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.network.propagation import Pairs
from nnmpc_torch.problem import Conditions, Weights, describe
from nnmpc_torch.solvers.methods import RELAXED, Method
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Numbers
from nnmpc_torch.support.sets import Box, Polytope

_WEIGHTS = ("Q", "R", "P", "phi", "rate_weight")
# Only the constructor reads these.
_FIXED = ("method", "bounds", "gap", "gap_floor", "max_nodes", "rate_bounds", "constraints", "soft")


@dataclass(frozen=True, eq=False)
class LayerOutput:
    """Where `ok` (...) is false, the other fields are NaN and pass back no gradient.

    Attributes:
        u: the first input, (..., m).
        inputs: (..., N, m).
        states: the method's own prediction, (..., N + 1, n).
        objective: the value of the method's own problem, (...).
    """

    u: Tensor
    inputs: Tensor
    states: Tensor
    objective: Tensor
    ok: Tensor


class MPCLayer(nn.Module):
    """Solves a batch of `MPC` problems, and back-propagates through them.

    The arguments are those of `MPC`, but for these:

    Args:
        Q, R, P, phi, rate_weight: each may also be an `nn.Parameter`, a `PositiveDefinite`, or a
            stack of matrices (..., size, size) with one for each sample.
        method: "local", "anytime", "lr" or "elr".
        bounds: "interval", "crown", "reachable", or a `Bounds`, which has no gradient.
        backend: "native", or "cvxpylayers" for "lr" and "elr".
        terminal_set: a constant `Polytope` for the last state, such as `mpc.terminal_set`.

    Solves run on the CPU in float64, on `torch.get_num_threads()` threads. Results have the dtype
    and device of `x0`. No state is kept between calls.
    """

    def __init__(
        self,
        model: Model,
        Q: Numbers,
        R: Numbers,
        horizon: int = 10,
        method: str = "local",
        *,
        P: str | Numbers = "local",
        phi: Numbers = 100.0,
        bounds: str | Bounds = "crown",
        backend: str = "native",
        terminal_set: Polytope | None = None,
        gap: float = 1e-4,
        gap_floor: float = 1e-3,
        max_nodes: int | None = None,
        rate_bounds: Box | None = None,
        rate_weight: Numbers = None,
        constraints: Polytope | None = None,
        soft: float | None = None,
    ) -> None:
        super().__init__()
        self._conditions = Conditions.checked(model, None, constraints, soft)
        Conditions.checked(model, rate_bounds, None, None)
        self.model = model
        self.horizon = checks.check_count(horizon, "horizon")
        self.backend = checks.check_choice(backend, "backend", ("native", "cvxpylayers"))
        methods = ("local", "anytime", *RELAXED) if backend == "native" else RELAXED
        checks.check_choice(method, f"The {backend} back end's method", methods)
        if not isinstance(bounds, Bounds):
            checks.check_choice(bounds, "The layer's bounds", ("interval", "crown", "reachable"))
        self._method = Method.checked(method, bounds, gap, gap_floor, max_nodes, None)
        if terminal_set is not None and (
            not isinstance(terminal_set, Polytope) or terminal_set.H.shape[1] != model.n
        ):
            raise InvalidInputError(f"terminal_set must be a Polytope over the {model.n} states.")
        self.terminal_set = terminal_set
        rates = (None, None) if rate_bounds is None else (rate_bounds.lower, rate_bounds.upper)
        values = (Q, R, P, phi, rate_weight, *rates)
        for name, value in zip((*_WEIGHTS, "rate_lower", "rate_upper"), values, strict=True):
            if value is None or isinstance(value, str | nn.Module | nn.Parameter):
                setattr(self, name, value)
            else:
                self.register_buffer(name, checks.as_tensor(value, name))
        self._weights({})

    def __setattr__(self, name: str, value: Any) -> None:
        if type(self) is MPCLayer and name in (*_FIXED, "x_bounds", "u_bounds"):
            raise AttributeError(
                f"Assigning MPCLayer.{name} would do nothing. Build a new layer; limits belong to "
                "its model."
            )
        super().__setattr__(name, value)

    def forward(
        self,
        x0: Numbers,
        x_target: Numbers,
        u_target: Numbers,
        *,
        previous_input: Numbers = None,
        preview: bool = False,
        **weights: Numbers,
    ) -> LayerOutput:
        """Plan from `x0` (..., n) to `x_target` (..., n) and `u_target` (..., m).

        Leading shapes broadcast. With `preview`, the targets have one row for each stage:
        (..., N + 1, n) and (..., N + 1, m). `previous_input` (..., m) is zero if absent. Any of
        Q, R, P, phi and rate_weight given here stands in for the layer's own.
        """
        model, like = self.model, checks.as_tensor(x0, "x0")
        parts, matrices = (
            self._vectors(like, x_target, u_target, previous_input, preview),
            self._weights(weights),
        )
        shape = checks.common_batch(
            **{name: p.shape[:-2] for name, p in (parts | matrices).items()}
        )
        finite = torch.ones(shape, dtype=torch.bool)
        for part in (parts | matrices).values():
            finite &= part.isfinite().all(dim=(-2, -1))

        def flat(part: Tensor) -> Tensor:
            return part.expand(*shape, -1, -1)[finite].reshape(-1, *part.shape[-2:])

        parts = {name: flat(part) for name, part in parts.items()}
        matrices = {name: flat(m) if m.ndim > 2 else m[None] for name, m in matrices.items()}
        sizes = {
            "inputs": (self.horizon, model.m),
            "states": (self.horizon + 1, model.n),
            "objective": (),
        }
        ok = finite.flatten().clone()
        if finite.any():
            results, solved = self._solve(parts, matrices)
            ok[finite.flatten()] = solved
        else:  # still part of the graph, so that a backward pass goes through
            nothing = sum(
                p.flatten()[:0].sum() for p in (like, *self.parameters())
            ) + like.new_zeros(())
            results = {
                name: nothing.cpu().double().expand(0, *size) for name, size in sizes.items()
            }
            solved = ok[:0]
        if not ok.all():
            message = (
                f"{int((~ok).sum())} of {len(ok)} samples have no plan: they are infeasible, were "
                "not solved, or hold NaN. Their outputs are NaN and add no gradient; see out.ok."
            )
            warnings.warn(message, NNMPCWarning, stacklevel=4)
        out = {}
        for name, size in sizes.items():
            blank = torch.full((len(ok), *size), torch.nan, dtype=torch.float64)
            out[name] = (
                blank.index_put((ok,), results[name][solved]).reshape((*shape, *size)).to(like)
            )
        return LayerOutput(out["inputs"][..., 0, :], **out, ok=ok.reshape(shape).to(like.device))

    def _vectors(
        self, x0: Tensor, x_target: Numbers, u_target: Numbers, previous: Numbers, preview: bool
    ) -> dict[str, Tensor]:
        """Each with an axis for the stages."""
        n, m = self.model.n, self.model.m
        given = {"x0": (x0, n), "x_target": (x_target, n), "u_target": (u_target, m)}
        given["previous_input"] = [0.0] * m if previous is None else previous, m
        parts = {}
        for name, (value, size) in given.items():
            part = checks.as_tensor(value, name).to("cpu", torch.float64)
            checks.check_last_axis(part, name, size)
            if preview and name.endswith("target"):
                checks.check_shape(part, name, (*part.shape[:-2], self.horizon + 1, size))
                parts[name] = part
            else:
                parts[name] = part[..., None, :]
        return parts

    def _weights(self, given: dict[str, Numbers]) -> dict[str, Tensor]:
        for name in given:
            checks.check_choice(
                name, "A keyword of the layer", (*_WEIGHTS, "previous_input", "preview")
            )
        n, m, s = self.model.n, self.model.m, self.model.network.out_features
        matrices = {}
        for name, size in zip(_WEIGHTS, (n, m, n, s, m), strict=True):
            value = given.get(name, getattr(self, name))
            if name == "P" and isinstance(value, str):
                checks.check_choice(value, "P", ("local", "nominal"))
            elif value is not None or name != "rate_weight":
                value = value() if isinstance(value, nn.Module) else value
                matrices[name] = checks.as_weight(
                    value, name, size, definite=name == "R", batched=True
                )
        if isinstance(given.get("P"), str):
            raise InvalidInputError("A P given with the call must be a weight, not a name.")
        return matrices

    def _solve(
        self, parts: dict[str, Tensor], matrices: dict[str, Tensor]
    ) -> tuple[dict[str, Tensor], Tensor]:
        model, method, soft = self.model, self._method, self._conditions.soft
        layers = model.network.affine_layers()
        x, u = parts["x_target"], parts["u_target"]
        weights = Weights(
            matrices["Q"],
            matrices["R"],
            matrices["P"]
            if "P" in matrices
            else self._riccati(layers, x[:, -1], u[:, -1], matrices),
            matrices["phi"] if method.name == "elr" else None,
            matrices.get("rate_weight"),
        )
        rates = None if self.rate_lower is None else Box(self.rate_lower, self.rate_upper)
        conditions = replace(self._conditions, rate_bounds=rates)
        problem = describe(model, self.horizon, weights, conditions, self.terminal_set)
        layout = problem.layout
        start = torch.cat(
            [parts["previous_input"][:, 0, : layout.memory], parts["x0"][:, 0]], dim=1
        )
        reference = problem.reference(x, u, model.network(torch.cat([x, u], dim=-1)))
        batch = Batch(problem, start, reference, layers, [])

        tracked = torch.is_grad_enabled() and any(part.requires_grad for part in batch.tensors())
        setup = method.setup(model, model.snapshot(), soft, thorough=True)
        solved = SolvedBatch(method.name, setup, batch, tracked)
        # A failed sample may hold numbers that overflow, and zero times those is not zero.
        usable = torch.from_numpy(solved.ok)[:, None]
        start, reference = start.where(usable, 0.0), reference.where(usable[..., None], 0.0)
        if method.name in RELAXED and (tracked or self.backend != "native"):
            bounds = "reachable" if setup.bounds is None else method.bounds
            batch = replace(batch, chords=stage_chords(model, layers, problem, start, bounds))
        if self.backend == "native":
            plans, ok = native.plans(batch, solved)
        else:
            from nnmpc_torch.layer import conic  # cvxpy is slow to import

            plans, ok = conic.plans(batch, solved, torch.from_numpy(setup.dynamics.scale))
        objective = problem.cost(plans, reference)
        return {
            "inputs": plans[:, :-1, layout.u],
            "states": plans[..., layout.x],
            "objective": objective,
        }, ok

    def _riccati(self, layers: Pairs, x: Tensor, u: Tensor, matrices: dict[str, Tensor]) -> Tensor:
        model = self.model
        slopes = torch.cat([model.A.to(x), model.B.to(x)], dim=1)
        if self.P == "local":
            value, jacobian = torch.cat([x, u], dim=1), torch.eye(slopes.shape[1], dtype=x.dtype)
            for weight, bias in layers[:-1]:
                pre = value @ weight.T + bias
                on = (pre.detach().sign() + 1) / 2
                value, jacobian = pre.relu(), on[..., None] * (weight @ jacobian)
            slopes = slopes + model.D.to(x) @ layers[-1][0] @ jacobian
        return riccati_cost(
            slopes[..., : model.n], slopes[..., model.n :], matrices["Q"], matrices["R"]
        )
