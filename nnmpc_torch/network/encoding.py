"""A whole network as constraints, for cvxpy and for our own programs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from nnmpc_torch.network.chain import Chain
from nnmpc_torch.network.layer_encoding import Encoding, encode_activations
from nnmpc_torch.program import Expression, Program
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Box

if TYPE_CHECKING:
    import cvxpy as cp


def encode_network(
    chain: Chain, z: cp.Expression, box: Box, bounds: Sequence[Box], kind: str
) -> Encoding:
    """Encode the network on the cvxpy vector `z`, and keep `z` in `box`.

    `bounds` encloses each layer's pre-activation over that box.
    """
    output, constraints = z, []
    for layer, layer_bounds in zip(chain, bounds, strict=True):
        part = layer.encode(output, layer_bounds, kind)
        output = part.output
        constraints += part.constraints
    lower, upper = box.numpy()
    return Encoding(output, [z >= lower, z <= upper, *constraints])


def add_network(
    program: Program,
    chain: Chain,
    z: Expression,
    bounds: Sequence[tuple[Array, Array]],
    *,
    exact: bool,
) -> Expression:
    """Add the network's rows to `program`, and return the last layer's pre-activation.

    `bounds` encloses the pre-activations of the layers before the last.
    """
    for layer, (lower, upper) in zip(chain.hidden, bounds, strict=False):
        pre = layer.weight @ z + layer.bias
        z, rows = encode_activations(program, layer.activations, pre, lower, upper, exact)
        for row in rows:
            program.require(row, lower=0.0)
    return chain.layers[-1].weight @ z + chain.layers[-1].bias
