"""Read and run the user's module as in evaluation, in float64, without changing it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.overrides import TorchFunctionMode

_NARROW = (torch.float16, torch.bfloat16, torch.float32)
_CASTS = (Tensor.half, Tensor.bfloat16, Tensor.float)
# Hooks that only compute a weight from the layer's own parameters.
_WEIGHT_HOOKS = (SpectralNorm, WeightNorm, BasePruningMethod)


class InFloat64(TorchFunctionMode):
    """A mode in which this thread's torch functions compute in float64, whatever they get."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = fx.node.map_aggregate((tuple(args), kwargs or {}), _widened)
        return _widened((Tensor.double if func in _CASTS else func)(*args, **kwargs))


def precision_for(values: Iterable[Any]) -> AbstractContextManager[Any]:
    """Return the context in which to compute a constant from these values.

    A constant that is computed from float32 alone stays float32, as stored bounds rely on that.
    """
    dtypes = {x.dtype for x in values if isinstance(x, Tensor) and x.is_floating_point()}
    return nullcontext() if dtypes == {torch.float32} else InFloat64()


def _widened(value: Any) -> Any:
    if isinstance(value, Tensor) and value.dtype in _NARROW:
        return (value.cpu() if value.is_mps else value).double()  # MPS has no float64
    return torch.float64 if isinstance(value, torch.dtype) and value in _NARROW else value


def with_plain_weights(layer: nn.Module) -> nn.Module:
    """Return the layer, or a stand-in that holds the weights which the layer would compute.

    The stand-in's weights keep their autograd graph.
    """
    hooks = layer._forward_pre_hooks.values()
    if not hooks and not parametrize.is_parametrized(layer):
        return layer
    if not all(isinstance(hook, _WEIGHT_HOOKS) for hook in hooks):
        raise ValueError("it has a hook that may rewrite its weights; remove the hook")
    # In training mode, merely reading a spectral norm's weight advances its buffers.
    twin: Any = _twin(layer)
    with precision_for(layer.parameters()):
        for hook in hooks:
            hook(twin, ())
        if parametrize.is_parametrized(twin):
            weights = {name: compute() for name, compute in twin.parametrizations.items()}
            twin.__class__ = parametrize.type_before_parametrizations(twin)
            vars(twin).update(weights)
    return twin


def _twin(module: nn.Module) -> nn.Module:
    """Return a copy in evaluation mode, which shares the parameters."""
    twin = object.__new__(type(module))
    vars(twin).update(
        vars(module),
        training=False,
        _parameters=dict(module._parameters),
        _buffers={name: b if b is None else b.clone() for name, b in module._buffers.items()},
        _modules={name: m if m is None else _twin(m) for name, m in module._modules.items()},
    )
    return twin
