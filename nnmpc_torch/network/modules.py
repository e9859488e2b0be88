"""The network as an `nn.Module`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor, nn

from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.network.activations import Activations, Kind
from nnmpc_torch.network.bounds.neurons import Bounds, check_current, compute_bounds
from nnmpc_torch.network.bounds.propagation import crown_bounds
from nnmpc_torch.network.chain import Chain, Layer
from nnmpc_torch.network.encoding import encode_network
from nnmpc_torch.network.importers import file_formats, scikit
from nnmpc_torch.network.importers.activation_names import (
    ActivationChoice,
    FunctionLayer,
    activation_modules,
)
from nnmpc_torch.network.importers.folding import SmoothLayerError
from nnmpc_torch.network.importers.graph import Graph, smooth_refusal
from nnmpc_torch.network.importers.pytorch.arguments import sizes_in_model
from nnmpc_torch.network.importers.pytorch.exported import is_exported, read_exported
from nnmpc_torch.network.importers.pytorch.reader import read_module
from nnmpc_torch.network.importers.pytorch.unpickling import Wiring, import_again
from nnmpc_torch.network.importers.state_dict import Weights, read_state_dict
from nnmpc_torch.network.layer_encoding import Encoding
from nnmpc_torch.network.stored import Foldable, StoredChain, linear
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Numbers
from nnmpc_torch.support.files import PathLike, existing_file, load_tensors
from nnmpc_torch.support.pickling import Pickled, State
from nnmpc_torch.support.precision import without_autocast
from nnmpc_torch.support.sets import Box

if TYPE_CHECKING:
    import cvxpy as cp


class Network(Pickled, Foldable, name="Network", version=1):
    """A feed-forward graph of affine maps, sums, concatenations and activations.

    It keeps its source module and folds that on every use, so parameters stay shared and
    trainable. BatchNorm, Dropout and spectral norms always act as in evaluation, and the source
    is never changed. The arguments are those of `from_module`, for an `nn.Module`.
    """

    _takes_smooth: ClassVar[bool] = True
    _pickle_fields = ("in_features", "out_features")
    _inputs: tuple[int, ...] | None = None
    _released_wiring: Wiring | None = None

    @without_autocast()
    def __init__(self, source: nn.Module, *, inputs: int | Sequence[int] | None = None) -> None:
        super().__init__()
        if is_exported(source):
            source = StoredChain(read_exported(source, smooth=self._takes_smooth))
        if not isinstance(source, nn.Module):
            raise InvalidInputError(
                f"Expected an nn.Module; got {type(source).__name__}. For a file use Network.load "
                "or ReLUNetwork.load, for a state dict from_state_dict, and for a scikit-learn "
                "regressor from_module."
            )
        self.source = nn.Sequential(source) if isinstance(source, nn.Linear) else source
        if isinstance(source, Foldable):
            self.in_features, *_, self.out_features = self.folded().widths
            self._check_inputs(inputs)
            return
        self._inputs = _sizes(inputs)
        name = type(source).__name__
        self._graph = read_module(self.source, self._inputs, name, smooth=self._takes_smooth)
        self.in_features, self.out_features = self._graph.inputs, self._graph.outputs

    @classmethod
    def from_module(cls, module: Any, *, inputs: int | Sequence[int] | None = None) -> Self:
        """Import a module, sharing its parameters, or copy a fitted scikit-learn regressor.

        `inputs` is (n, m) for a module with `forward(x, u)`, and (n, m, q) for `forward(x, u, d)`;
        the network's own input is always the one vector [x, u, d]. For a module of one tensor it
        is that tensor's width, by default the smallest that runs. The import is checked
        numerically against its source. A `torch.export` program, or its module, is copied too.
        """
        if not isinstance(module, nn.Module) and scikit.is_estimator(module):
            module = cls.from_chain(scikit.read_estimator(module, smooth=cls._takes_smooth))
        if not isinstance(module, cls):
            return cls(module) if inputs is None else cls(module, inputs=inputs)
        module._check_inputs(inputs)
        return module

    @classmethod
    def from_weights(
        cls,
        weights: Sequence[Numbers],
        biases: Sequence[Numbers],
        *,
        activation: ActivationChoice = "relu",
    ) -> Self:
        """Build a float64 network from copies of weights (out, in) and biases (out,) or None.

        `activation` follows every layer but the last, and takes the forms that `load` describes.
        """
        if len(weights) != len(biases) or not len(weights):
            raise InvalidInputError(
                f"Give one bias for each weight; got {len(weights)} weights, {len(biases)} biases."
            )
        modules: list[nn.Module] = []
        activations = activation_modules(activation, len(weights) - 1)
        for index, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            modules.append(linear(weight, bias, f"Layer {index}"))
            if index < len(activations):
                modules.append(activations[index])
        network = cls(nn.Sequential(*modules))
        if any(isinstance(module, FunctionLayer) for module in activations):
            return cls.from_chain(network.folded())  # which pickles, as a function may not
        return network

    @classmethod
    def from_chain(cls, chain: Chain) -> Self:
        """Build a float64 network from a copy of the chain. This is not public."""
        if all(layer.relu for layer in chain.hidden):
            return cls.from_weights([x.weight for x in chain], [x.bias for x in chain])
        return cls(StoredChain(chain))

    @classmethod
    def from_state_dict(
        cls, state: Mapping[str, Any], *, activation: ActivationChoice | None = None
    ) -> Self:
        """Copy the chain of linear layers in a state dict, or in a checkpoint that holds one.

        `activation` is as in `load`. A warning names any tensors that are left out.
        """
        return cls._from_stored_weights(read_state_dict(state), activation)

    @classmethod
    def load(cls, path: PathLike, *, activation: ActivationChoice | None = None) -> Self:
        """Read an ONNX file, or a state dict (.pt, .pth, .ckpt, .safetensors).

        A state dict does not record the activation between its layers, so give it: a name such as
        "tanh", a module such as `nn.LeakyReLU(0.2)`, a function, or a list with one for each hidden
        layer. Without it ReLU is assumed, and `Network` warns. An ONNX file records its own.
        """
        file = existing_file(path)
        file_formats.refuse_other_formats(file)
        if file_formats.is_safetensors(file):
            stored = read_state_dict(file_formats.read_safetensors(file), keeps_order=False)
            return cls._from_stored_weights(stored, activation)
        if not file_formats.is_onnx(file):
            return cls._from_stored_weights(read_state_dict(load_tensors(file)), activation)
        if activation is not None:
            raise InvalidInputError(
                f"{file} is an ONNX file, which records its own activations. Leave out activation=."
            )
        from nnmpc_torch.network.importers.onnx.reader import read_onnx

        return cls.from_chain(read_onnx(file, smooth=cls._takes_smooth))

    @classmethod
    def _from_stored_weights(cls, stored: Weights, activation: ActivationChoice | None) -> Self:
        """Build the network. Warnings point at the line that called this method's caller."""
        chosen = "relu" if activation is None else activation
        network = cls.from_weights(stored.weights, stored.biases, activation=chosen)
        if activation is None and cls._takes_smooth and len(stored.weights) > 1:
            warnings.warn(
                "A state dict does not record its activations, so ReLU is assumed, and the network "
                'is wrong if it was trained with another. Say which, as in activation="tanh" or '
                'activation="relu" (for a command, network.activation=relu).',
                NNMPCWarning,
                stacklevel=3,
            )
        if stored.left_out:
            warnings.warn(
                f"These tensors were left out of the network: {', '.join(stored.left_out)}. If the "
                "original uses them, as it would a scaler, this network is wrong. Then load the "
                "checkpoint into its own module, and pass that to from_module.",
                NNMPCWarning,
                stacklevel=3,
            )
        return network

    def forward(self, z: Numbers) -> Tensor:
        """Map z (..., in_features) to the output (..., out_features), in the dtype of `z`."""
        z = checks.as_tensor(z, "z")
        checks.check_last_axis(z, "The network's input", self.in_features)
        return self.folded(z)(z)

    @without_autocast()
    def folded(self, like: Tensor | None = None) -> Chain:
        """Return the chain, with its autograd graph. This is not public.

        It has the dtype and the device of `like`, by default float64 on the CPU.
        """
        like = torch.empty(0, dtype=torch.float64, device="cpu") if like is None else like
        if not isinstance(self.source, Foldable):
            return self._graph.fold(self.source, like, smooth=self._takes_smooth)
        chain = self.source.folded(like)
        if not self._takes_smooth:
            for index, layer in enumerate(chain):
                if names := layer.activations.smooth_names:
                    raise smooth_refusal(f"layer {index}", names[0])
        return chain

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether it has no smooth activation, so that `mip` and big-M constraints take it."""
        return self.folded().is_piecewise_linear

    @property
    def layers(self) -> list[Layer]:
        """The folded layers. Each can be called, and can `encode` itself."""
        return list(self.folded())

    def bounds(
        self,
        box: Box,
        method: str = "crown",
        *,
        time_limit: float | None = None,
        progress: bool = False,
    ) -> Bounds:
        """Return sound bounds on every neuron for inputs in `box`.

        Of `interval`, `crown`, `lp` and `mip`, none is looser than the one before. The first two
        take a batch of boxes and are differentiable. The last two stop after about `time_limit`
        seconds with what is proved by then. `mip` takes only a piecewise-linear network.
        """
        return compute_bounds(self.folded(), box, method, time_limit, progress)

    def encode(self, z: cp.Expression, bounds: Bounds, kind: str = "big_m") -> Encoding:
        """Encode the network on the cvxpy vector `z`, exactly (`big_m`) or relaxed (`triangle`).

        A smooth neuron has no exact form, and its linear envelope takes the triangle's place. The
        constraints also keep `z` in the box that the bounds were made for.
        """
        chain = self.folded()
        check_current(bounds, chain)
        return encode_network(chain, z, bounds.input, (*bounds.layers, bounds.output), kind)

    def relaxation_penalty(self, box: Box) -> tuple[Tensor, Tensor]:
        """Return two training penalties over `box`: (instability, width).

        Instability is the summed height of the neurons' relaxations, each times the norm
        of its outgoing weights, so that rescaling a neuron gains nothing. Width is the mean
        width of the output's CROWN bounds.
        """
        chain = self.folded()
        *hidden, (lower, upper) = crown_bounds(chain, box.lower.double(), box.upper.double())
        instability = lower.new_zeros(())
        for sides, layer, following in zip(hidden, chain.hidden, chain.layers[1:], strict=True):
            _, below, above = layer.activations.band(*sides)
            instability = instability + ((above - below) * following.weight.norm(dim=0)).sum()
        return instability, (upper - lower).mean()

    def pruned(self, bounds: Bounds) -> Self:
        """Return a copy without the neurons that are never on, or never read.

        The copy equals this network on the box `bounds.input`.
        """
        check_current(bounds, self.folded())
        layers = list(self.folded().numpy())
        for index, box in reversed(list(enumerate(bounds.layers))):
            layer, following = layers[index : index + 2]
            kinds = layer.activations.kinds
            keep = ((box.numpy()[1] > 0) | (kinds != Kind.RELU)) & following.weight.any(axis=0)
            if not keep.any():  # a layer cannot be empty
                keep[0] = True
            layers[index] = Layer(layer.weight[keep], layer.bias[keep], Activations.of(kinds[keep]))
            layers[index + 1] = replace(following, weight=following.weight[:, keep])
        return self.from_chain(Chain(tuple(layers)))

    def _to_pickle(self, state: State) -> State:
        state.pop("_graph", None)
        sizes = {
            "inputs": state.pop("_inputs", None),
            "wiring": state.pop("_released_wiring", None),
        }
        return super()._to_pickle(state) | sizes

    def _from_pickle(self, content: State, version: int) -> None:
        super()._from_pickle(content, version)
        self._inputs, self._released_wiring = content["inputs"], content["wiring"]
        # The import is done now, since the first use may be inside a transform. If the source is
        # half read, or has diverged, the file still opens, and the first use tries again.
        with suppress(Exception):
            self.folded()

    @cached_property
    def _graph(self) -> Graph:
        """The source's graph. The constructor sets it, and after unpickling a new import does."""
        sizes = self._inputs or (self.in_features,)
        graph, self._inputs = import_again(
            self.source, sizes, self.out_features, self._released_wiring
        )
        self._released_wiring = None
        return graph

    def _check_inputs(self, inputs: int | Sequence[int] | None) -> None:
        if (sizes := _sizes(inputs)) and sum(sizes) != self.in_features:
            raise InvalidInputError(
                f"This network takes {self.in_features} inputs, which inputs={inputs} does not "
                "add up to."
            )


class ReLUNetwork(Network, name="ReLUNetwork", version=1):
    """A `Network` that is piecewise linear. It refuses a smooth activation."""

    _takes_smooth = False

    def affine_layers(self) -> list[tuple[Tensor, Tensor]]:
        """Return (weight, bias) pairs that compute the network with a ReLU between each two.

        They are float64 tensors on the CPU, with their autograd graphs.

        A value that skips a layer crosses it as relu(x) − relu(−x). The second halves come last,
        after the neurons that `layers` and `bounds` count.
        """
        pairs, carried = [], 0
        chain = self.folded()
        for layer in chain:
            weight, bias = layer.weight, layer.bias
            if carried:
                weight = torch.cat([weight, -weight[:, -carried:]], dim=1)
            carried = 0 if layer is chain.layers[-1] else len(bias) - layer.activations.kinked
            if carried:
                weight, bias = (torch.cat([part, -part[-carried:]]) for part in (weight, bias))
            pairs.append((weight, bias))
        return pairs


def as_network(source: Any, n: int | None, m: int | None, q: int) -> Network:
    """Import a model's network, as a `ReLUNetwork` if it is piecewise linear.

    The sizes n and m are None where they are not known.
    """
    if isinstance(source, Network):
        return source
    is_traced = isinstance(source, nn.Module) and not isinstance(source, Foldable | nn.Linear)
    is_traced = is_traced and not is_exported(source)
    inputs = sizes_in_model(source, n, m, q) if is_traced and m is not None else None
    try:
        return ReLUNetwork.from_module(source, inputs=inputs)
    except SmoothLayerError:
        return Network.from_module(source, inputs=inputs)


def _sizes(inputs: object) -> tuple[int, ...] | None:
    if inputs is None:
        return None
    sizes = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    if len(sizes) == 3 and sizes[2] == 0:  # a model's q
        sizes.pop()
    if not sizes:
        raise InvalidInputError("inputs must be a width, or sizes such as (n, m); got none.")
    return tuple(checks.check_count(size, "Each size in inputs") for size in sizes)
