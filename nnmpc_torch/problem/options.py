"""How an option of the controller is stated, with the checks and stored forms that options use."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import Parameter
from typing import Any, NamedTuple

import numpy as np
import torch

from nnmpc_torch.design.tube.spread import check_uncertainty
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.network.bounds import neurons as neuron_bounds
from nnmpc_torch.network.bounds.neurons import Bounds
from nnmpc_torch.problem.per_step import as_sides
from nnmpc_torch.problem.terms import Sides
from nnmpc_torch.program import MixedSolver
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Array, Numbers
from nnmpc_torch.support.sets import Box, Polytope

REQUIRED = Parameter.empty
RELAXED = ("lr", "elr")
_SMALLEST_GAP = 1e-9  # neither the rollout nor the search can tell costs apart more finely


class Context(NamedTuple):
    """What a check may depend on: the sizes of x, u, f and d, and the first two options."""

    n: int
    m: int
    s: int
    q: int
    horizon: int
    method: str


# A check takes (the user's value, the name to call it by, the context), and returns its own copy.
Check = Callable[[Any, str, Context], Any]


class Form(NamedTuple):
    """How a checked value is written in a file, and how that or a config's value is read back."""

    write: Callable[[Any], Any] = lambda value: value
    read: Callable[[Any, str], Any] = lambda value, _name: value


PLAIN = Form()


@dataclass(frozen=True)
class Option:
    """`default` is as a user would give it. If that is None, None passes without a check.

    `at_build` and `at_update` say whether `MPC` and `MPC.update` take the option.
    """

    default: Any
    check: Check
    doc: str
    form: Form = PLAIN
    at_build: bool = True
    at_update: bool = False

    def checked(self, value: Any, name: str, context: Context) -> Any:
        if value is None and self.default is None:
            return None
        return self.check(value, name, context)

    def written(self, value: Any) -> Any:
        return None if value is None else self.form.write(value)

    def read(self, value: Any, name: str) -> Any:
        return None if value is None else self.form.read(value, name)


def option(default: Any, check: Check, doc: str, form: Form = PLAIN, **when: bool) -> Any:
    """State a field of the spec. The field's annotation is the type of its checked value."""
    return field(metadata={"option": Option(default, check, doc, form, **when)})


def one_of(*choices: str) -> Check:
    return lambda value, name, _: str(checks.check_choice(value, name, choices))


def count_from(least: int) -> Check:
    return lambda value, name, _: checks.check_count(value, name, least)


def positive(value: object, name: str, _: Context) -> float:
    return checks.check_positive(value, name)


def not_negative(value: object, name: str, _: Context) -> float:
    return checks.check_positive(value, name, or_zero=True)


def per_step(check: Callable[[Any, str, int, int], Any], size: str) -> Check:
    """`check` is from `per_step.py`, and `size` names an entry of the context."""
    return lambda value, name, context: check(value, name, getattr(context, size), context.horizon)


def relative_gap(value: object, name: str, context: Context) -> float:
    return max(not_negative(value, name, context), _SMALLEST_GAP)


def iteration_cap(value: object, name: str, context: Context) -> int:
    cap = checks.check_count(value, name)
    if context.method in RELAXED:
        raise InvalidInputError(
            f"{name} caps SQP's iterations, and {context.method} has none. Use time_limit, or "
            'method="local".'
        )
    return cap


def solver_name(value: Any, _name: str, _: Context) -> str:
    MixedSolver(value)
    return str(value)


def neuron_bounds_or_method(value: object, name: str, _: Context) -> str | Bounds:
    if isinstance(value, Bounds):
        return value
    return str(checks.check_choice(value, name, (*neuron_bounds.METHODS, "reachable")))


def terminal_weight(value: Numbers, name: str, context: Context) -> str | Array:
    if isinstance(value, str):
        return str(checks.check_choice(value, name, ("local", "nominal")))
    return checks.to_numpy(checks.as_weight(value, name, context.n))


def terminal_set(value: object, name: str, context: Context) -> str:
    kind = str(checks.check_choice(value, name, ("none", "local", "global")))
    if kind != "none" and context.q:
        raise InvalidInputError(
            "A terminal set holds for one value of the exogenous signals only, and this model "
            f'has some. Use {name}="none".'
        )
    return kind


def network_weight(value: Numbers, name: str, context: Context) -> Array | None:
    """Only `elr` keeps the weight, so the other methods can change to a network of another size."""
    if value is None and context.method != "elr":
        return None
    weight = checks.to_numpy(checks.as_weight(value, name, context.s))
    return weight if context.method == "elr" else None


def steady_input_weight(value: Numbers, name: str, context: Context) -> Array:
    return checks.to_numpy(checks.as_weight(value, name, context.m, definite=True))


def rate_limits(value: object, name: str, context: Context) -> Sides:
    sides = as_sides(value, name, context.m, context.horizon)
    check_contains_zero(sides, name)
    return sides


def check_contains_zero(rates: Sides | Box, name: str) -> None:
    if (rates.lower > 0).any() or (rates.upper < 0).any():
        raise InvalidInputError(f"{name} must contain 0, or no input could be held.")


def rows_on_stage(value: object, name: str, context: Context) -> Polytope:
    size = context.n + context.m
    if not isinstance(value, Polytope) or value.H.shape[1] != size:
        raise InvalidInputError(
            f"{name} must be a Polytope(H, h) over [x, u], so with {size} columns."
        )
    return Polytope(value.H, value.h)


def free_steps(value: object, name: str, context: Context) -> int:
    if (steps := checks.check_count(value, name)) > context.horizon:
        raise InvalidInputError(
            f"{name}, {steps}, is beyond the horizon, {context.horizon}. Shorten it."
        )
    return steps


def penalties(value: Numbers, name: str, context: Context) -> tuple[float, ...] | None:
    """Return one for each state, or None if every limit is hard."""
    n = context.n
    if not isinstance(value, list | tuple | np.ndarray | torch.Tensor):
        return (checks.check_positive(value, name),) * n
    if isinstance(value, list | tuple):
        value = [math.inf if entry is None else entry for entry in value]
    given = checks.to_numpy(value, name)
    if given.shape not in ((), (n,)) or not (given > 0).all():
        raise InvalidInputError(
            f"{name} must be a number above zero, or {n} of them, one for each state, with inf "
            f"for a hard limit; got {given.tolist()}."
        )
    return tuple(np.broadcast_to(given, n).tolist()) if np.isfinite(given).any() else None


def error_limits(value: object, name: str, context: Context) -> str | Array:
    return check_uncertainty(value, name, context.n)


def _without_constant_steps(steps: Array) -> Array:
    return steps if len(steps) > 1 else steps[0]


def _write_sides(sides: Sides) -> dict[str, Array]:
    return {name: _without_constant_steps(side) for name, side in sides._asdict().items()}


def _read_box(value: object, name: str) -> Box | None:
    return checks.from_keys(Box, value, name, "lower", "upper")


def _read_bounds(value: Any, _name: str) -> Any:
    is_stored = isinstance(value, dict) and "boxes" in value
    return neuron_bounds.from_content(value) if is_stored else value


STEPS = Form(_without_constant_steps)
SIDES = Form(_write_sides, _read_box)
ROWS = Form(
    lambda rows: {"H": rows.H, "h": rows.h},
    lambda value, name: checks.from_keys(Polytope, value, name, "H", "h"),
)
ERRORS = Form(
    lambda box: box if isinstance(box, str) else {"lower": box[0], "upper": box[1]},
    lambda value, name: value if isinstance(value, str) else _read_box(value, name),
)
BOUNDS = Form(
    lambda bounds: bounds if isinstance(bounds, str) else neuron_bounds.to_content(bounds),
    _read_bounds,
)
