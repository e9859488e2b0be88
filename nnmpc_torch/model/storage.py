"""A model as the plain values that a file holds.

Version 1 has no exogenous signals, no error bounds, and no `kinds`: a ReLU stands between each two
layers.
"""

from __future__ import annotations

from typing import Any, Protocol

import torch

from nnmpc_torch.network import Chain, Layer, Network, ReLUNetwork
from nnmpc_torch.network.activations import Activations
from nnmpc_torch.support.checks import to_numpy
from nnmpc_torch.support.sets import Box

FORMAT_VERSION = 2
_MATRICES = ("A", "B", "D", "C")
_LIMITS = ("x_lower", "x_upper", "u_lower", "u_upper")
_DESCRIPTION = ("sample_time", "state_names", "input_names", "output_names", "lags", "scaling")
_EXOGENOUS = ("E", "exogenous_lower", "exogenous_upper")


class _Storable(Protocol):
    """What a file needs of a model, beside the attributes that are listed above."""

    network: Network
    error_coverage: float | None
    exogenous_names: tuple[str, ...]

    @property
    def q(self) -> int: ...
    @property
    def error_bounds(self) -> Box | None: ...


def to_content(model: _Storable) -> dict[str, Any]:
    """Return the plain values that a file holds."""
    content: dict[str, Any] = {name: getattr(model, name) for name in _DESCRIPTION}
    exogenous = _EXOGENOUS if model.q else ()
    for name in _MATRICES + _LIMITS + exogenous:
        content[name] = torch.from_numpy(to_numpy(getattr(model, name)))
    chain = model.network.folded().numpy().mapped(torch.from_numpy)
    content["layers"] = [[layer.weight, layer.bias] for layer in chain]
    content["kinds"] = [layer.activations.named_runs for layer in chain]
    if model.error_bounds is not None:
        content["error_bounds"] = [torch.from_numpy(side) for side in model.error_bounds.numpy()]
        content["error_coverage"] = model.error_coverage
    return content | {"exogenous_names": model.exogenous_names}


def arguments(content: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Model`, from content of this release or of an earlier one."""
    chain = Chain.of_relus(content["layers"])
    if "kinds" in content:
        activations = map(Activations.from_named_runs, content["kinds"])
        pairs = zip(content["layers"], activations, strict=True)
        chain = Chain(tuple(Layer(weight, bias, own) for (weight, bias), own in pairs))
    found = {name: content[name] for name in _MATRICES + _DESCRIPTION}
    found["network"] = (ReLUNetwork if chain.is_piecewise_linear else Network).from_chain(chain)
    found["x_bounds"] = Box(content["x_lower"], content["x_upper"])
    found["u_bounds"] = Box(content["u_lower"], content["u_upper"])
    if "E" in content:
        found["E"], found["exogenous_names"] = content["E"], content["exogenous_names"]
        found["exogenous_bounds"] = Box(content["exogenous_lower"], content["exogenous_upper"])
    if "error_bounds" in content:
        found["error_bounds"] = Box(*content["error_bounds"])
        found["error_coverage"] = content["error_coverage"]
    return found
