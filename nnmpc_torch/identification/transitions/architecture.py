"""The networks that can be trained. Each folds itself into a chain, with its graph."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from nnmpc_torch.network import Chain, Layer
from nnmpc_torch.network.activations import Activations, Kind
from nnmpc_torch.network.stored import linear


class Perceptron(nn.Module):
    """A multilayer perceptron whose output starts as zero.

    `widths` are those of the input, each hidden layer and the output.
    """

    def __init__(self, widths: Sequence[int], kind: Kind, seed: int) -> None:
        super().__init__()
        self._kind = kind
        self.linears = _random_linears(list(pairwise(widths)), seed)

    def folded(self) -> Chain:
        *hidden, last = _affine_layers(self.linears)
        return Chain((*(Layer.uniform(x.weight, x.bias, self._kind) for x in hidden), last))


class ResidualNetwork(nn.Module):
    """A stream `h = σ(W z + b)`, a block `h ← h + V σ(U h + a) + c` for each hidden width, and an
    affine output. The stream is as wide as the first block. It starts as zero.
    """

    def __init__(self, widths: Sequence[int], kind: Kind, seed: int) -> None:
        super().__init__()
        inputs, *hidden, outputs = widths
        stream = hidden[0]
        blocks = [size for width in hidden for size in ((stream, width), (width, stream))]
        self._kind = kind
        self.linears = _random_linears([(inputs, stream), *blocks, (stream, outputs)], seed)

    def folded(self) -> Chain:
        stem, *blocks, head = _affine_layers(self.linears)
        identity = torch.eye(len(stem.bias), dtype=torch.float64)
        layers = [Layer.uniform(stem.weight, stem.bias, self._kind)]
        whole = Layer.uniform(identity, torch.zeros_like(stem.bias))
        stream = whole  # as an affine map of the latest layer's neurons
        for inner, outer in zip(blocks[::2], blocks[1::2], strict=True):
            # Of the stream, only what the output reads has to cross the last block.
            carried = head if outer is blocks[-1] else whole
            rows = torch.cat([inner.weight, carried.weight])
            bias = torch.cat([inner.bias, carried.bias]) + rows @ stream.bias
            kinds = (self._kind, len(inner.bias)), (Kind.IDENTITY, len(carried.bias))
            layers.append(Layer(rows @ stream.weight, bias, Activations(kinds)))
            passing = torch.eye(len(carried.bias), dtype=torch.float64)
            stream = Layer.uniform(
                torch.cat([carried.weight @ outer.weight, passing], dim=1),
                carried.weight @ outer.bias,
            )
        return Chain((*layers, stream))


def _random_linears(sizes: Sequence[tuple[int, int]], seed: int) -> nn.ModuleList:
    """Return a random layer for each (inputs, outputs), with the last one set to zero."""
    rng = np.random.default_rng(seed)
    weights = [rng.uniform(-1, 1, (rows, columns)) / np.sqrt(columns) for columns, rows in sizes]
    biases = [rng.uniform(-1, 1, rows) / np.sqrt(columns) for columns, rows in sizes]
    weights[-1][:] = biases[-1][:] = 0.0  # training starts from the linear model
    return nn.ModuleList(linear(*pair, "A layer") for pair in zip(weights, biases, strict=True))


def _affine_layers(linears: nn.ModuleList) -> list[Layer]:
    return [Layer.uniform(part.weight, part.bias) for part in linears]
