"""An imported network as a list of steps, which can be folded again whenever its numbers change."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.network.importers.folding import Folder, SmoothLayerError, Value

_SUPPORTED = (
    "Supported are affine layers, sums, slices and concatenations, with ReLU and its "
    "piecewise-linear relatives, Tanh, Sigmoid, Softplus, ELU, SiLU, GELU, sin and cos. Retrain "
    "with those"
)


class Live(ABC):
    """A constant that is read from the source module at each fold, such as a parameter."""

    @abstractmethod
    def read(self, source: Any) -> Any: ...


def present(constant: Any, source: Any) -> Any:
    """Return the constant's value now."""
    return constant.read(source) if isinstance(constant, Live) else constant


@dataclass(frozen=True)
class StepResult:
    """The vector that the step of this number gave. Number 0 is the network's input."""

    number: int


@dataclass(frozen=True, eq=False)
class Step:
    """The call `operation(folder, *args, **kwargs)`.

    An argument is a `StepResult` or a constant.
    """

    label: str
    operation: Callable[..., Value]
    args: tuple[Any, ...]
    kwargs: dict[str, Any] = field(default_factory=dict)

    @property
    def operands(self) -> list[int]:
        arguments = (*self.args, *self.kwargs.values())
        return [argument.number for argument in arguments if isinstance(argument, StepResult)]


@dataclass(frozen=True, eq=False)
class Graph:
    """What an import keeps of its source.

    Attributes:
        inputs, outputs: the widths of its two ends.
        steps: by number, in order. The last gives the output, and needs all the others.
        indices: (label, constant, its value then) for each tensor that chose entries at import.
        has_formulas: whether the source writes out an activation, or computes float32 constants.
    """

    inputs: int
    outputs: int
    steps: dict[int, Step]
    indices: tuple[tuple[str, Live, Tensor], ...]
    has_formulas: bool

    def fold(self, source: Any, like: Tensor | None = None, *, smooth: bool) -> Chain:
        """Return the chain for the source's present numbers.

        It has the dtype and the device of `like`, by default float64 on the CPU. Without `smooth`,
        a smooth activation is refused.
        """
        for label, constant, then in self.indices:
            if not torch.equal(constant.read(source).cpu(), then):
                raise UnsupportedLayerError(
                    f"The indices or plain numbers that {label} read from a tensor have changed. "
                    "Import the module again."
                )
        folder = Folder(self.inputs, like, smooth=smooth)
        value = folder.input
        values = {0: value}

        def given(argument: Any) -> Any:
            is_result = type(argument) is StepResult
            return values[argument.number] if is_result else present(argument, source)

        for number, step in self.steps.items():
            try:
                kwargs = {name: given(argument) for name, argument in step.kwargs.items()}
                value = values[number] = step.operation(folder, *map(given, step.args), **kwargs)
            except SmoothLayerError as error:
                raise smooth_refusal(step.label, str(error)) from None
            except (ValueError, TypeError, AttributeError, IndexError) as error:
                raise refusal(step.label, error) from error
        return folder.finish(value)


def refusal(label: str, reason: object) -> UnsupportedLayerError:
    return UnsupportedLayerError(f"Cannot import {label}: {reason}. {_SUPPORTED}.")


def smooth_refusal(label: str, activation: str) -> SmoothLayerError:
    return SmoothLayerError(
        f"Cannot import {label} as a ReLUNetwork: the activation {activation} is not piecewise "
        "linear. Use nm.Network, which takes it."
    )
