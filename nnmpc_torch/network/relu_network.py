"""The network as an `nn.Module`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from nnmpc_torch import checks
from nnmpc_torch.checks import Numbers
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.files import PathLike, existing_file, load_tensors
from nnmpc_torch.network import tracing
from nnmpc_torch.network.agreement import check_agreement, run_module
from nnmpc_torch.network.bounds import Bounds, check_current, compute_bounds
from nnmpc_torch.network.encoding import Encoding, Layer
from nnmpc_torch.network.propagation import chord, crown_bounds
from nnmpc_torch.network.state_dict import read_state_dict
from nnmpc_torch.sets import Box


class ReLUNetwork(nn.Module):
    """A chain of affine layers with a ReLU between each two.

    It keeps its source module and folds that on every use, so parameters stay shared and
    trainable. BatchNorm, Dropout and spectral norms always act as in evaluation, and the source
    is never changed.
    """

    def __init__(self, source: nn.Module) -> None:
        super().__init__()
        if not isinstance(source, nn.Module):
            raise InvalidInputError(
                f"Expected an nn.Module; got {type(source).__name__}. For a file use "
                "ReLUNetwork.load, and for a state dict ReLUNetwork.from_state_dict."
            )
        self.source = nn.Sequential(source) if isinstance(source, nn.Linear) else source
        self._steps, self.in_features = tracing.trace(self.source)
        self.out_features = len(self.affine_layers()[-1][1])

    @classmethod
    def from_module(cls, module: nn.Module) -> ReLUNetwork:
        """Import a module that traces to a chain of supported layers, sharing its parameters."""
        if isinstance(module, ReLUNetwork):
            return module
        network = cls(module)
        check_agreement(
            network.affine_layers(),
            lambda points: run_module(module, points, network.out_features),
            type(module).__name__,
        )
        return network

    @classmethod
    def from_weights(cls, weights: Sequence[Numbers], biases: Sequence[Numbers]) -> ReLUNetwork:
        """A float64 network from copies of weights (out, in) and biases (out,) or None."""
        if len(weights) != len(biases) or not len(weights):
            raise InvalidInputError(
                f"Give one bias for each weight; got {len(weights)} weights, {len(biases)} biases."
            )
        modules: list[nn.Module] = []
        for index, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            modules += [_linear(weight, bias, f"Layer {index}"), nn.ReLU()]
        return cls(nn.Sequential(*modules[:-1]))

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> ReLUNetwork:
        """Copy a state dict's linear layers, taking it that a ReLU stands between each two."""
        return cls.from_weights(*read_state_dict(state))

    @classmethod
    def load(cls, path: PathLike) -> ReLUNetwork:
        """Read an ONNX file, or a state dict (.pt, .pth)."""
        file = existing_file(path)
        if file.suffix.lower() != ".onnx":
            return cls.from_state_dict(load_tensors(file))
        from nnmpc_torch.network.onnx_import import read_onnx

        return cls.from_weights(*zip(*read_onnx(file), strict=True))

    def forward(self, z: Numbers) -> Tensor:
        """(..., in_features) to (..., out_features), in the dtype of `z`."""
        z = checks.as_tensor(z, "z")
        checks.check_last_axis(z, "The network's input", self.in_features)
        *hidden, last = tracing.fold(self.source, self._steps, self.in_features, z)
        for layer in hidden:
            z = nn.functional.linear(z, *layer).relu()
        return nn.functional.linear(z, *last)

    def affine_layers(self) -> list[tuple[Tensor, Tensor]]:
        """Each folded layer's (weight, bias), in float64 on the CPU, with their graph."""
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        return tracing.fold(self.source, self._steps, self.in_features, like)

    @property
    def layers(self) -> list[Layer]:
        """The folded layers. Each can be called, and can `encode` itself."""
        *hidden, last = self.affine_layers()
        return [*(Layer(*layer, relu=True) for layer in hidden), Layer(*last, relu=False)]

    def bounds(
        self,
        box: Box,
        method: str = "crown",
        *,
        time_limit: float | None = None,
        progress: bool = False,
    ) -> Bounds:
        """Sound bounds on every neuron for inputs in `box`.

        Of `interval`, `crown`, `lp` and `mip`, none is looser than the one before. The first two
        take a batch of boxes and are differentiable. The last two stop after about `time_limit`
        seconds with what is proved by then.
        """
        return compute_bounds(self.affine_layers(), box, method, time_limit, progress)

    def encode(self, z: Any, bounds: Bounds, kind: str = "big_m") -> Encoding:
        """The network on the cvxpy vector `z`: exact (`big_m`) or relaxed (`triangle`).

        The constraints also keep `z` in the box that the bounds were made for.
        """
        check_current(bounds, self.affine_layers())
        output, constraints = z, []
        for layer, box in zip(self.layers, (*bounds.layers, bounds.output), strict=True):
            part = layer.encode(output, box, kind)
            output = part.output
            constraints += part.constraints
        lower, upper = bounds.input.numpy()
        return Encoding(output, [z >= lower, z <= upper, *constraints])

    def relaxation_penalty(self, box: Box) -> tuple[Tensor, Tensor]:
        """Two training penalties over `box`: (instability, width).

        Instability is the summed height of the unstable neurons' triangles, each times the norm
        of its outgoing weights, so that rescaling a neuron gains nothing. Width is the mean
        width of the output's CROWN bounds.
        """
        layers = self.affine_layers()
        *hidden, (lower, upper) = crown_bounds(layers, box.lower.double(), box.upper.double())
        instability = lower.new_zeros(())
        for sides, (weight, _) in zip(hidden, layers[1:], strict=True):
            instability = instability + (chord(*sides)[1] * weight.norm(dim=0)).sum()
        return instability, (upper - lower).mean()

    def pruned(self, bounds: Bounds) -> ReLUNetwork:
        """A copy without the neurons that are never on, or never read: equal on `bounds.input`."""
        layers = self.affine_layers()
        check_current(bounds, layers)
        weights, biases = (list(parts) for parts in zip(*layers, strict=True))
        for index, box in reversed(list(enumerate(bounds.layers))):
            keep = (box.upper > 0) & (weights[index + 1] != 0).any(dim=0)
            keep[0] |= not keep.any()  # a layer cannot be empty
            weights[index], biases[index] = weights[index][keep], biases[index][keep]
            weights[index + 1] = weights[index + 1][:, keep]
        return ReLUNetwork.from_weights(weights, biases)


def _linear(weight: Numbers, bias: Numbers, name: str) -> nn.Linear:
    weight = checks.to_numpy(weight, name)
    if weight.ndim != 2 or not weight.size:
        raise InvalidInputError(f"{name} needs a weight of shape (out, in); got {weight.shape}.")
    checks.check_finite(weight, name)
    # On the meta device nothing is drawn from the user's random stream.
    layer = nn.Linear(weight.shape[1], weight.shape[0], bias=bias is not None, device="meta")
    layer.weight = nn.Parameter(torch.from_numpy(weight))
    if bias is not None:
        bias = checks.as_vector(bias, f"{name}'s bias", len(weight))
        layer.bias = nn.Parameter(torch.from_numpy(bias))
    return layer
