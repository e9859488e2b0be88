"""Turn the `activation=` of a loader into one module for each hidden layer."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor, nn

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.support.checks import check_choice

Activation: TypeAlias = str | type[nn.Module] | Callable[[Tensor], Tensor]
ActivationChoice: TypeAlias = Activation | Sequence[Activation]


class FunctionLayer(nn.Module):
    """A function of one tensor, as a layer of an `nn.Sequential`."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, z: Tensor) -> Tensor:
        return self.function(z)


_BY_NAME: dict[str, Callable[..., nn.Module]] = {
    "relu": nn.ReLU,
    "leaky_relu": nn.LeakyReLU,
    "relu6": nn.ReLU6,
    "hardtanh": nn.Hardtanh,
    "hardsigmoid": nn.Hardsigmoid,
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
    "logsigmoid": nn.LogSigmoid,
    "softplus": nn.Softplus,
    "elu": nn.ELU,
    "celu": nn.CELU,
    "selu": nn.SELU,
    "silu": nn.SiLU,
    "swish": nn.SiLU,
    "gelu": nn.GELU,
    "sin": partial(FunctionLayer, torch.sin),
    "cos": partial(FunctionLayer, torch.cos),
    "identity": nn.Identity,
}
# A config file cannot hold a module, so these take their setting after a colon.
_WITH_SETTING = ("leaky_relu", "elu", "celu", "softplus")


def activation_modules(activation: ActivationChoice, hidden_layers: int) -> list[nn.Module]:
    """Return a new module for each hidden layer, from one activation for all or a list of them."""
    if not isinstance(activation, list | tuple | nn.ModuleList):
        module = _module(activation)
        return [copy.deepcopy(module) for _ in range(hidden_layers)]
    if len(activation) != hidden_layers:
        raise InvalidInputError(
            f"activation lists {len(activation)} activations, and the number of hidden layers is "
            f"{hidden_layers}. Give one for each hidden layer, or a single one for all."
        )
    return [_module(each) for each in activation]


def _module(activation: object) -> nn.Module:
    if isinstance(activation, str):
        return _named(activation)
    if isinstance(activation, type) and issubclass(activation, nn.Module):
        try:
            activation = activation()
        except TypeError as error:
            raise InvalidInputError(
                f"This activation's class needs arguments ({error}). Pass an instance of it."
            ) from error
    if isinstance(activation, nn.Module):
        return copy.deepcopy(activation).to("cpu", torch.float64)
    if callable(activation):
        return FunctionLayer(activation)
    raise InvalidInputError(
        'activation must be a name such as "tanh", a module such as nn.LeakyReLU(0.2), a function, '
        f"or a list with one for each hidden layer; got {activation!r}."
    )


def _named(text: str) -> nn.Module:
    given, colon, setting = text.strip().lower().partition(":")
    spellings = {name.replace("_", ""): name for name in _BY_NAME}
    name = spellings.get(given.replace("_", "").replace("-", "").replace(" ", ""), given)
    make = _BY_NAME[check_choice(name, "activation", tuple(_BY_NAME))]
    if not colon:
        return make()
    message = (
        f'Cannot read the activation {text!r}. A number after a colon, as in "leaky_relu:0.2", '
        f"is for {', '.join(_WITH_SETTING)}."
    )
    if name not in _WITH_SETTING:
        raise InvalidInputError(message)
    try:
        return make(float(setting))
    except ValueError:
        raise InvalidInputError(message) from None
