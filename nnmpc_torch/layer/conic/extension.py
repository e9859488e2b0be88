"""The user's own convex costs and constraints, checked, and the values of their parameters."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, lru_cache, partial
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpy.atoms.elementwise.power import Power
from cvxpy.utilities.scopes import quad_form_dpp_scope
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.layer.arguments import Arguments
from nnmpc_torch.layer.conic.modelling import ExtensionTerms, StatementShape, build

_PART = "extend.{}"  # a parameter's name among a call's arguments
_ROUNDING = 1e-6  # relative; a matrix made in float32 is no more symmetric or definite than this
_SIGNS = {"nonneg": torch.ge, "pos": torch.gt, "nonpos": torch.le, "neg": torch.lt}
_UNSUPPORTED = ("complex", "imag", "hermitian", "diag", "sparsity", "integer", "boolean")


class Extension:
    """The user's `function`, which is called once, and once more by each copy of this object."""

    def __init__(self, function: Callable[..., Any], horizon: int, n: int, m: int) -> None:
        if not callable(function):
            raise InvalidInputError(
                "extend must be a function (states, inputs) -> (cost, constraints); got "
                f"{type(function).__name__}."
            )
        self._function, self._sizes = function, (horizon, n, m)

    @property
    def arguments(self) -> tuple[Callable[..., Any], tuple[int, int, int]]:
        """The function and the sizes (horizon, n, m) that this was made from."""
        return self._function, self._sizes

    def check(self, taken: Collection[str]) -> None:
        """Refuse terms that cannot be differentiated, and a parameter whose name is `taken`."""
        _check_parameters(self._terms.parameters, taken)
        _check_program(self._terms)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what cvxpy and cvxpylayers made, which cannot be copied."""
        return {"_function": self._function, "_sizes": self._sizes}

    @property
    def names(self) -> list[str]:
        return [parameter.name() for parameter in self._terms.parameters]

    @cached_property
    def layer(self) -> Callable[[StatementShape], CvxpyLayer]:
        return lru_cache(maxsize=4)(partial(build, terms=self._terms))

    def add_to(self, arguments: Arguments, given: Mapping[str, Any]) -> None:
        for name, parameter in zip(self.names, self._terms.parameters, strict=True):
            if given.get(name) is None:
                raise InvalidInputError(
                    f"extend uses the parameter {name}, of shape {parameter.shape}. Give it with "
                    f"the call, as {name}=."
                )
            arguments.add_array(_PART.format(name), given[name], parameter.shape, name)

    def values(self, parts: Mapping[str, Tensor]) -> list[Tensor]:
        """Return each parameter's value (samples or 1, ...), from a call's flattened arguments."""
        pairs = zip(self.names, self._terms.parameters, strict=True)
        return [_checked(parts[_PART.format(name)][:, 0], parameter) for name, parameter in pairs]

    @cached_property
    def _terms(self) -> ExtensionTerms:
        horizon, n, m = self._sizes
        split = (horizon + 1) * n
        trajectory = cp.Variable(split + horizon * m, name="plan")
        states = cp.reshape(trajectory[:split], (horizon + 1, n), order="C")
        inputs = cp.reshape(trajectory[split:], (horizon, m), order="C")
        cost, constraints = _unpacked(self._function(states, inputs))
        parameters = {p.id: p for term in (cost, *constraints) for p in term.parameters()}
        return ExtensionTerms(trajectory, cost, constraints, list(parameters.values()))


def _unpacked(result: object) -> tuple[cp.Expression, list[cp.Constraint]]:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InvalidInputError(
            "extend must return (cost, constraints), with 0 for no cost and [] for no constraints; "
            f"got {type(result).__name__}."
        )
    cost, constraints = result
    cost = cp.Constant(cost) if isinstance(cost, Real) else cost
    if not isinstance(cost, cp.Expression) or cost.size != 1 or cost.is_complex():
        got = f"shape {cost.shape}" if isinstance(cost, cp.Expression) else type(cost).__name__
        raise InvalidInputError(
            "extend must return (cost, constraints), where the cost is a real scalar cvxpy "
            f"expression, or 0; got {got}."
        )
    if not isinstance(constraints, tuple | list) or not all(
        isinstance(constraint, cp.Constraint) for constraint in constraints
    ):
        raise InvalidInputError(
            "extend must return (cost, constraints), where the constraints are a flat list of "
            f"cvxpy constraints; got {constraints!r:.80}."
        )
    return cp.sum(cost) if cost.shape else cost, list(constraints)


def _check_parameters(parameters: list[cp.Parameter], taken: Collection[str]) -> None:
    names = [parameter.name() for parameter in parameters]
    for name, parameter in zip(names, parameters, strict=True):
        if re.fullmatch(rf"param{parameter.id}", name):
            raise InvalidInputError(
                f"extend uses a parameter of shape {parameter.shape} that has no name. Make it "
                'with cp.Parameter(..., name="price"), and give it to the call by that name.'
            )
        if name in taken or names.count(name) > 1:
            other = "an argument of the layer" if name in taken else "another of its parameters"
            raise InvalidInputError(
                f"extend's parameter {name} has the name of {other}. Rename it."
            )
        for attribute in _UNSUPPORTED:
            if parameter.attributes.get(attribute):
                raise InvalidInputError(
                    f"extend's parameter {name} is declared {attribute}, which cannot be "
                    "differentiated. Declare a real, dense one."
                )


def _check_program(terms: ExtensionTerms) -> None:
    problem = cp.Problem(cp.Minimize(terms.cost), [terms.trajectory == 0, *terms.constraints])
    chooses = any(isinstance(own, cp.FiniteSet) for own in terms.constraints)
    if chooses or problem.is_mixed_integer() or any(v.is_complex() for v in problem.variables()):
        raise InvalidInputError(
            "extend uses an integer, boolean or complex variable, and the layer can differentiate "
            "only real, continuous ones. Relax it to an interval."
        )
    named = {"cost": cp.Problem(problem.objective)} | {
        f"constraint {i}": cp.Problem(cp.Minimize(0), [own])
        for i, own in enumerate(terms.constraints)
    }
    for name, alone in named.items():
        if not alone.is_dcp():
            raise InvalidInputError(
                f"extend's {name} is not convex by cvxpy's rules (DCP). Restate it, and declare "
                "a parameter that multiplies a convex term with nonneg=True."
            )
        if not alone.is_dpp(quad_form_dpp="qp"):  # type: ignore[call-arg]
            raise InvalidInputError(
                f"extend's {name} is not DPP: its parameters must enter affinely. Compute a "
                "product or quotient of parameters in torch, and pass it as one parameter."
            )
    if _squares_a_parameter(terms.cost):
        raise InvalidInputError(
            "extend's cost has a power of parameters alone, which cvxpy would take for a constant. "
            "Compute it in torch, and pass it as one parameter."
        )
    if not all(np.isfinite(_entries(own.value)).all() for own in problem.constants()):
        raise InvalidInputError("extend uses a constant that is NaN or infinite. Leave it out.")
    with quad_form_dpp_scope():
        dims = problem.get_problem_data("CLARABEL", canon_backend="COO")[0]["dims"]
    others = {"an exponential": dims.exp, "a power": dims.p3d or dims.pnd, "a PSD": dims.psd}
    for name, used in others.items():
        if used:
            raise InvalidInputError(
                f"extend needs {name} cone, and the layer differentiates only linear, quadratic "
                "and second-order cone terms. Use those, such as norms, huber or maximum."
            )


def _squares_a_parameter(term: Any) -> bool:
    if isinstance(term, Power) and term.is_constant():
        return bool(term.args[0].parameters())
    return any(map(_squares_a_parameter, term.args))


def _entries(value: Any) -> Any:
    return value.tocoo().data if hasattr(value, "tocoo") else value


def _checked(value: Tensor, parameter: cp.Parameter) -> Tensor:
    """Return the value, if it keeps to the parameter's attributes. Convexity relies on those."""
    declared, plain = parameter.attributes, value.detach()
    kept = {name: bool(holds(plain, 0).all()) for name, holds in _SIGNS.items() if declared[name]}
    if declared["bounds"] is not None:
        lower, upper = parameter.bounds or (-np.inf, np.inf)
        kept["bounds"] = bool(((plain.numpy() >= lower) & (plain.numpy() <= upper)).all())
    for name, sign in (("symmetric", 0), ("PSD", 1), ("NSD", -1)):
        if declared[name]:
            room = _ROUNDING * plain.abs().amax(dim=(-2, -1))[..., None]
            kept[name] = bool(
                ((plain - plain.mT).abs().amax(dim=-1) <= room).all()
                and (sign * torch.linalg.eigvalsh(plain) >= -room).all()
            )
            value = (value + value.mT) / 2  # cvxpylayers reads only the upper triangle
    for name in kept:
        if not kept[name]:
            raise InvalidInputError(
                f"extend's parameter {parameter.name()} is declared with {name}, and its value "
                "breaks that. Clamp it, or pass it through a function such as softplus."
            )
    return value
