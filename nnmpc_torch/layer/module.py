"""The MPC as an `nn.Module`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn
from torch.utils import _pytree

from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.layer.arguments import Arguments
from nnmpc_torch.layer.assembly import LIMITS
from nnmpc_torch.layer.forward_pass import ForwardPass
from nnmpc_torch.layer.transforms import solve_transformed
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.problem import Costs
from nnmpc_torch.problem.options import RELAXED, check_contains_zero
from nnmpc_torch.problem.spec import OPTIONS, SharedSpec
from nnmpc_torch.problem.terms import check_model
from nnmpc_torch.solvers.memory import check_horizon_fits
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Numbers
from nnmpc_torch.support.functorch import plain, transforms
from nnmpc_torch.support.pickling import Pickled, State
from nnmpc_torch.support.precision import without_autocast
from nnmpc_torch.support.sets import Box, Polytope, check_box

if TYPE_CHECKING:
    from nnmpc_torch.layer.conic import Extension

_WEIGHTS = ("Q", "R", "P", "phi", "rate_weight")
_PRICES = ("x_cost", "u_cost")
_STEPWISE = ("Q", "R", "phi", "rate_weight", "exogenous", *_PRICES, *LIMITS)
_KEYWORDS = (*_WEIGHTS, *_STEPWISE, "previous_input", "preview", "per_step", "guess")
# Only the constructor reads these.
_FIXED = ("method", "bounds", "gap", "gap_floor", "max_nodes", "constraints", "soft")
_SHARED = (*_FIXED, "horizon", "control_horizon")  # the options that the spec checks


@dataclass(frozen=True, eq=False)
class LayerOutput:
    """The plans for a batch.

    Where `ok` (...) is false, the other fields are NaN and pass back no gradient.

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


_pytree.register_dataclass(LayerOutput)  # so that a mapped function may return one


class MPCLayer(Pickled, nn.Module, name="MPCLayer", version=1):
    """A module that solves a batch of `MPC` problems, and back-propagates through them.

    The arguments are those of `MPC`, except for these:

    Args:
        Q, R, P, phi, rate_weight: each may also be an `nn.Parameter`, a `PositiveDefinite`, or a
            stack of matrices (..., size, size) with one for each sample.
        x_cost, u_cost: each may also be an `nn.Parameter`.
        method: "local", "anytime", "lr" or "elr".
        bounds: "interval", "crown", "reachable", or a `Bounds`, which has no gradient.
        backend: "native", or "cvxpylayers" for "lr" and "elr".
        terminal_set: a constant `Polytope` for the last state, such as `mpc.terminal_set`.
        extend: for "cvxpylayers", a function `(states, inputs) -> (cost, constraints)` on cvxpy
            expressions (N + 1, n) and (N, m) in the model's units. It adds linear, quadratic and
            second-order cone terms. Each `cp.Parameter` in them is given to the call by its name.

    Solves run on the CPU in float64, on `torch.get_num_threads()` threads. Results have the dtype
    and device of `x0`. No call depends on an earlier one.
    """

    _extension: Extension | None = None
    # The model and the weights stay in `nn.Module`'s tables, under their state dict keys.
    _pickle_fields = ("horizon", "backend", "terminal_set")

    def __init__(
        self,
        model: Model,
        Q: Numbers,
        R: Numbers,
        horizon: int = OPTIONS["horizon"].default,
        method: str = "local",
        *,
        P: str | Numbers = OPTIONS["P"].default,
        phi: Numbers = OPTIONS["phi"].default,
        bounds: str | Bounds = OPTIONS["bounds"].default,
        backend: str = "native",
        terminal_set: Polytope | None = None,
        gap: float = OPTIONS["gap"].default,
        gap_floor: float = OPTIONS["gap_floor"].default,
        max_nodes: int | None = None,
        rate_bounds: Box | None = None,
        rate_weight: Numbers = None,
        constraints: Polytope | None = None,
        soft: Numbers = None,
        control_horizon: int | None = None,
        x_cost: Numbers = None,
        u_cost: Numbers = None,
        extend: Callable[[Any, Any], tuple[Any, Any]] | None = None,
    ) -> None:
        super().__init__()
        self.model = check_model(model)
        if rate_bounds is not None:
            check_contains_zero(check_box(rate_bounds, "rate_bounds", model.m), "rate_bounds")
        self.backend = checks.check_choice(backend, "backend", ("native", "cvxpylayers"))
        if extend is not None:
            self._check_backend_extends()
        methods = ("local", "anytime", *RELAXED) if backend == "native" else RELAXED
        checks.check_choice(method, f"The {backend} back end's method", methods)
        if not isinstance(bounds, Bounds):
            checks.check_choice(bounds, "The layer's bounds", ("interval", "crown", "reachable"))
        self._spec = SharedSpec.checked(
            model,
            horizon=horizon,
            method=method,
            bounds=bounds,
            gap=gap,
            gap_floor=gap_floor,
            max_nodes=max_nodes,
            constraints=constraints,
            soft=soft,
            control_horizon=control_horizon,
        )
        self.horizon = self._spec.horizon
        # The hidden layers are left out, since folding the network would need its weights.
        check_horizon_fits(self._spec, model.n, model.m, [model.network.out_features])
        if terminal_set is not None and (
            not isinstance(terminal_set, Polytope) or terminal_set.H.shape[1] != model.n
        ):
            raise InvalidInputError(f"terminal_set must be a Polytope over the {model.n} states.")
        self.terminal_set = terminal_set
        held = {
            "Q": Q,
            "R": R,
            "P": P,
            "phi": phi,
            "rate_weight": rate_weight,
            "x_cost": x_cost,
            "u_cost": u_cost,
            "rate_lower": None if rate_bounds is None else rate_bounds.lower,
            "rate_upper": None if rate_bounds is None else rate_bounds.upper,
        }
        for name, value in held.items():
            if value is None or isinstance(value, str | nn.Module | nn.Parameter):
                setattr(self, name, value)
            else:
                self.register_buffer(name, checks.as_tensor(value, name))
        own = Arguments(self.horizon, ())
        self._add_terms(own, {})
        if not transforms():  # each call checks this too
            parts, _ = own.flattened()
            Costs(None, parts["R"], None, rate=parts.get("rate_weight")).check_inputs_are_weighted()
        if extend is not None:
            from nnmpc_torch.layer import conic  # cvxpy is slow to import

            self._extension = conic.Extension(extend, self.horizon, model.n, model.m)
            self._extension.check(taken=(*_KEYWORDS, "self", "x0", "x_target", "u_target"))

    def __setattr__(self, name: str, value: Any) -> None:
        if type(self) is MPCLayer and name in (*_FIXED, *LIMITS, "control_horizon", "extend"):
            raise AttributeError(
                f"Assigning MPCLayer.{name} would do nothing. Build a new layer, or give limits "
                "with each call."
            )
        super().__setattr__(name, value)

    @without_autocast()
    def forward(
        self,
        x0: Numbers,
        x_target: Numbers,
        u_target: Numbers,
        *,
        previous_input: Numbers = None,
        preview: bool = False,
        exogenous: Numbers = None,
        per_step: Collection[str] = (),
        guess: Numbers = None,
        **weights: Any,
    ) -> LayerOutput:
        """Plan from `x0` (..., n) to `x_target` (..., n) and `u_target` (..., m).

        Leading shapes broadcast. With `preview`, the targets have one row for each stage:
        (..., N + 1, n) and (..., N + 1, m). `previous_input` (..., m) is zero if absent.

        Any of Q, R, P, phi, rate_weight, x_cost (..., n), u_cost (..., m) and rate_bounds given
        here stands in for the layer's own, and the Boxes x_bounds and u_bounds narrow the model's.
        `exogenous` is (..., q). A vector with one axis more than the batch has a row for each step,
        (..., N, size). So has any argument that `per_step` names, a weight as (..., N, size, size).

        `guess` (..., N, m) is where the SQP starts: the `inputs` of a similar problem, or of the
        step before, which are shifted if that is better. A sample whose guess holds NaN starts
        cold. "lr" and "elr" have one optimum, and ignore it.

        Each parameter of `extend` is given by its name, as (..., *its shape).
        """
        model, like = self.model, checks.as_tensor(x0, "x0")
        known = (*_KEYWORDS, *(self._extension.names if self._extension else ()))
        for name in weights:
            checks.check_choice(name, "A keyword of the layer", dict.fromkeys(known))
        per_step = [per_step] if isinstance(per_step, str) else per_step
        given = Arguments(
            self.horizon, [checks.check_choice(n, "per_step", _STEPWISE) for n in per_step]
        )
        given.add_vector("x0", like, model.n)
        given.add_vector("x_target", x_target, model.n, self.horizon + 1 if preview else None)
        given.add_vector("u_target", u_target, model.m, self.horizon + 1 if preview else None)
        previous = [0.0] * model.m if previous_input is None else previous_input
        given.add_vector("previous_input", previous, model.m)
        if guess is not None:
            given.add_guess(guess, model.m)
        if self._extension is not None:
            self._check_backend_extends()
            self._extension.add_to(given, weights)
        rank = self._add_terms(given, weights)
        if (exogenous is None) != (model.q == 0):
            remedy = "Give them as exogenous=" if model.q else "Leave out exogenous="
            raise InvalidInputError(f"The model has {model.q} exogenous signals. {remedy}.")
        if exogenous is not None:
            given.add_signal("exogenous", exogenous, model.q, rank)
        inputs, states, objective, ok = self._solve(given)
        solved = plain(ok)
        if not solved.all():
            message = (
                f"{int((~solved).sum())} of {solved.numel()} samples have no plan: they are "
                "infeasible, were not solved, or hold NaN. Their outputs are NaN and add no "
                "gradient; see out.ok."
            )
            warnings.warn(message, NNMPCWarning, stacklevel=5)
        inputs, states, objective = (part.to(like) for part in (inputs, states, objective))
        return LayerOutput(inputs[..., 0, :], inputs, states, objective, ok.to(like.device))

    def _to_pickle(self, state: State) -> State:
        spec, extension = state.pop("_spec"), state.pop("_extension", None)
        return {
            **{name: getattr(spec, name) for name in _SHARED},
            **super()._to_pickle(state),
            "extend": None if extension is None else extension.arguments,
        }

    def _from_pickle(self, content: State, version: int) -> None:
        # Not through the constructor, which would refuse weights that training has spoilt, and
        # call `extend` before the module that owns that method has been read.
        super()._from_pickle(content, version)
        shared = {name: content[name] for name in _SHARED}
        self._spec = SharedSpec(**shared, time_limit=None, max_iterations=None, solver=None)
        if content["extend"] is not None:
            from nnmpc_torch.layer import conic  # cvxpy is slow to import

            function, sizes = content["extend"]
            self._extension = conic.Extension(function, *sizes)

    def _check_backend_extends(self) -> None:
        if self.backend != "cvxpylayers":
            raise InvalidInputError(
                'The native back end cannot take extend. Use backend="cvxpylayers", with "lr" or '
                '"elr".'
            )

    def _add_terms(self, arguments: Arguments, given: dict[str, Any]) -> int:
        """Add the weights, prices and limits. Return the batch's rank once the weights are in."""
        n, m, s = self.model.n, self.model.m, self.model.network.out_features
        if isinstance(given.get("P"), str):
            raise InvalidInputError("A P given with the call must be a weight, not a name.")
        for name, size in zip(_WEIGHTS, (n, m, n, s, m), strict=True):
            value = given.get(name, getattr(self, name))
            if name == "P" and isinstance(value, str):
                checks.check_choice(value, "P", ("local", "nominal"))
            elif value is not None or name != "rate_weight":
                arguments.add_weight(name, value, size)
        rank = len(arguments.shape)
        for name, size in zip(_PRICES, (n, m), strict=True):
            if (value := given.get(name, getattr(self, name))) is not None:
                arguments.add_signal(name, value, size, rank if name in given else 0)
        rates = None if self.rate_lower is None else Box(self.rate_lower, self.rate_upper)
        for name, size in zip(LIMITS, (m, n, m), strict=True):
            if (box := given.get(name, rates if name == "rate_bounds" else None)) is not None:
                arguments.add_limits(name, box, size, rank)
        return rank

    def _solve(self, arguments: Arguments) -> tuple[Tensor, ...]:
        solve = ForwardPass(
            owner=self,
            model=self.model,
            horizon=self.horizon,
            spec=self._spec,
            terminal_set=self.terminal_set,
            local_P=isinstance(self.P, str) and self.P == "local",
            backend=self.backend,
            extension=self._extension,
        )
        return solve_transformed(solve, self.model, arguments) if transforms() else solve(arguments)
