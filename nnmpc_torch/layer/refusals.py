"""The derivatives that the layer does not have, each with an error that says what to do."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, NoReturn

import torch
from torch import Tensor

from nnmpc_torch.errors import NNMPCWarning, UnsupportedGradientError
from nnmpc_torch.support.functorch import is_vectorised


def refuse_forward_mode(ctx: object = None, *_: object) -> NoReturn:
    raise UnsupportedGradientError(
        "The layer has no forward-mode derivative, which jvp, jacfwd and hessian need. Use "
        "torch.func.jacrev, or backward()."
    )


def refuse_second_order(ctx: object, *_: object) -> NoReturn:
    raise UnsupportedGradientError(
        "The layer cannot be differentiated twice. Detach its gradient, or take finite differences "
        "of it."
    )


def warn_of_withheld(withheld: int, samples: int) -> None:
    if withheld:
        message = (
            f"{withheld} of {samples} samples add no gradient: their optimality conditions could "
            "not be solved accurately, or the loss's gradient is not finite."
        )
        warnings.warn(message, NNMPCWarning, stacklevel=3)


def first_order(backward: Callable[..., tuple[Tensor | None, ...]]) -> Callable[..., Any]:
    """Guard a `backward` that computes outside torch against vectorising and second derivatives.

    The Function must have saved its inputs.
    """

    @wraps(backward)
    def guarded(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        if any(map(is_vectorised, upstream)):
            raise UnsupportedGradientError(
                "The layer's backward pass cannot be vectorised by torch.autograd. Leave out "
                "vectorize=True and is_grads_batched=True, or use torch.func.jacrev."
            )
        with torch.no_grad():
            found = backward(ctx, *(part.detach() for part in upstream))
        if not torch.is_grad_enabled():
            return found
        sources = *upstream, *ctx.saved_tensors
        return tuple(None if part is None else _Final.apply(part, *sources) for part in found)

    return guarded


class _Final(torch.autograd.Function):
    """A tie from a gradient to its sources, so that its derivative raises and is not zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *_sources: Tensor) -> Tensor:
        return gradient.clone()

    backward = staticmethod(refuse_second_order)
