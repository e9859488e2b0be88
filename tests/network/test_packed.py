"""The compiled forward pass and Jacobians, against torch."""

from itertools import pairwise

import numpy as np
import pytest
import torch

from nnmpc_torch.compiled.jit import kernel
from nnmpc_torch.compiled.lanes import with_padding
from nnmpc_torch.network import Chain, Layer
from nnmpc_torch.network.activations import Activations, Kind
from nnmpc_torch.network.jacobians import allocate_jacobians, differentiate_stages
from nnmpc_torch.network.packed import (
    AFFINE,
    FRESH,
    allocate_trace,
    differentiate,
    evaluate,
    for_another_thread,
)
from nnmpc_torch.network.packing import pack_network, refill_network

pytestmark = pytest.mark.interpreted

SHAPES = [
    (4, 3),
    (3, 50, 1),
    (2, 9, 17, 11),  # more outputs than inputs
    (5, 40, 40, 35),
    (16, 70, 65, 6),
    (21, 33, 8, 41, 7),
    (37, 32, 13),
]
KINDS = {"relu": [Kind.RELU], "tanh": [Kind.TANH], "skip": [Kind.RELU, Kind.IDENTITY], "all": Kind}


def random_layers(rng, widths, kinds, dtype=np.float64):
    layers = []
    for inputs, outputs in pairwise(widths):
        weight = (rng.normal(size=(outputs, inputs)) / np.sqrt(inputs)).astype(dtype)
        activations = Activations.of(sorted(rng.choice(list(kinds), outputs)))
        layers.append(Layer(weight.astype(float), 0.3 * rng.normal(size=outputs), activations))
    return Chain((*layers[:-1], Layer.uniform(layers[-1].weight, layers[-1].bias)))


def unit_sizes(chain):
    return [np.ones(width) for width in chain.widths[1:]]


@kernel
def run_stages(network, bias, points, trace, keep, jacobians, exact):
    for k in range(len(points)):
        evaluate(network, bias, points[k], trace, k, keep)
    differentiate_stages(network, trace, jacobians, exact)


@kernel
def gradient_of_neuron(network, trace, row, neuron):
    differentiate(network, trace.slopes[0], row, neuron, 1)


class Packed:
    def __init__(self, chain, stages):
        self.chain, self.network = chain, pack_network(chain, unit_sizes(chain))
        self.trace = allocate_trace(self.network, stages)
        self.jacobians = allocate_jacobians(self.network, stages)

    def __call__(self, points, exact=True, keep=FRESH):
        bias, (inputs, *_, outputs) = with_padding(self.chain.layers[0].bias), self.chain.widths
        run_stages(self.network, bias, points, self.trace, keep, self.jacobians, exact)
        values, jacobians = self.trace.values[:, -1, :outputs], self.jacobians.values[..., :inputs]
        return values.copy(), jacobians.copy()


def by_torch(chain, points):
    function, points = chain.mapped(torch.tensor), torch.tensor(points)
    jacobians = torch.autograd.functional.jacobian(lambda z: function(z).sum(dim=0), points)
    return function(points).numpy(), jacobians.transpose(0, 1).numpy()


@pytest.mark.parametrize("widths", SHAPES, ids=str)
@pytest.mark.parametrize("kinds", KINDS)
def test_values_and_jacobians_match_torch(widths, kinds):
    rng = np.random.default_rng(len(kinds))
    # Weights that float32 holds exactly are stored so, and lose nothing.
    chain = random_layers(rng, widths, KINDS[kinds], np.float32 if kinds == "tanh" else np.float64)
    points, packed = rng.normal(size=(8, widths[0])), Packed(chain, 8)
    values, jacobians = by_torch(chain, points)
    for exact, tolerance in ((False, 2e-6), (True, 1e-13)):
        found = packed(points, exact)
        np.testing.assert_allclose(found[0], values, rtol=0, atol=1e-13)
        np.testing.assert_allclose(found[1], jacobians, rtol=0, atol=tolerance)
    assert not packed.jacobians.values[..., widths[0] :].any()

    others = rng.normal(size=points.shape)
    tangents = values + np.einsum("kij,kj->ki", jacobians, others - points)
    np.testing.assert_allclose(packed(others, keep=AFFINE)[0], tangents, rtol=0, atol=1e-12)

    for row in range(1, len(widths)):
        gradient_of_neuron(packed.network, packed.trace, row, widths[row] - 1)
        expected = by_torch(Chain(chain.layers[:row]), points[:1])[1][0, -1]
        np.testing.assert_allclose(packed.network.jacobian[0, : widths[0]], expected, atol=1e-13)


@pytest.mark.parametrize("kinds", KINDS)
def test_nan_reaches_the_output_and_spoils_no_later_pass(kinds):
    rng = np.random.default_rng(0)
    chain = random_layers(rng, SHAPES[5], KINDS[kinds])
    points, packed = rng.normal(size=(2, 21)), Packed(chain, 2)
    for bad in (np.nan, np.inf):
        spoilt = points.copy()
        spoilt[0, 3] = bad
        values = packed(spoilt, False)[0]
        assert np.isfinite(values[1]).all() and (bad > 0 or np.isnan(values[0]).all())
        np.testing.assert_equal(packed(points, False), Packed(chain, 2)(points, False))


@pytest.mark.parametrize("spread", [3, 30, 80])
@pytest.mark.parametrize("kinds", ["relu", "tanh"])
def test_inexact_jacobians_are_as_good_in_any_units(kinds, spread):
    rng = np.random.default_rng(spread)
    chain, points = random_layers(rng, SHAPES[4], KINDS[kinds]), rng.normal(size=(3, 16))
    into, out = (10.0 ** rng.uniform(-spread, spread, size) for size in (16, 6))
    first, middle, last = chain.layers
    first = Layer(first.weight / into, first.bias, first.activations)
    restated = Chain((first, middle, Layer.uniform(last.weight * out[:, None], last.bias * out)))
    found = Packed(restated, 3)(points * into, False)[1] * into / out[:, None]
    assert 1e-10 < np.abs(found - by_torch(chain, points)[1]).max() < 2e-6


def test_weights_that_cancel_get_float64_jacobians():
    rng = np.random.default_rng(0)
    first, middle, last = random_layers(rng, (16, 40, 20, 6), [Kind.TANH]).layers
    nudged = middle.weight + 1e-8 * rng.normal(size=middle.weight.shape)
    twins = Layer.uniform(np.r_[middle.weight, nudged], np.tile(middle.bias, 2), Kind.TANH)
    chain = Chain((first, twins, Layer.uniform(1e8 * np.c_[last.weight, -last.weight], last.bias)))
    points = rng.normal(size=(3, 16))
    expected = by_torch(chain, points)[1]
    assert np.abs(expected).max() > 0.5
    np.testing.assert_allclose(Packed(chain, 3)(points, False)[1], expected, atol=1e-6)


def test_kept_jacobians_are_the_fresh_ones_bit_for_bit():
    rng = np.random.default_rng(0)
    chain, path = random_layers(rng, SHAPES[4], KINDS["skip"]), rng.normal(size=(12, 16))
    path[4:7] = path[4]
    running = Packed(chain, 5)
    for start, exact in [(0, False), (0, False), (1, False), (2, True), (3, False), (1, False)]:
        points = path[start : start + 5]
        np.testing.assert_equal(running(points, exact), Packed(chain, 5)(points, exact))
    running.jacobians.values[:] = 7.0  # so the kept ones show
    assert (running(path[2:7], False)[1] == 7.0).all()
    assert (running(path[7:], False)[1] != 7.0).all()


@pytest.mark.parametrize("dtypes", [(np.float32, np.float64), (np.float64, np.float32)])
def test_new_weights_reach_every_copy_and_drop_the_kept_jacobians(dtypes):
    # The weights differ only by their rounding, so the same ReLUs are on.
    old, new = (random_layers(np.random.default_rng(0), SHAPES[4], [0], dtype) for dtype in dtypes)
    points, packed = np.random.default_rng(1).normal(size=(2, 16)), Packed(old, 2)
    original, packed.network = packed.network, for_another_thread(packed.network)
    before = packed(points)
    refill_network(original, new, unit_sizes(new))
    assert (packed(points)[1] != before[1]).any()
    for exact in (True, False):
        np.testing.assert_equal(packed(points, exact), Packed(new, 2)(points, exact))
    other = random_layers(np.random.default_rng(0), SHAPES[5], [0])
    with pytest.raises(ValueError, match="its own shape"):
        refill_network(original, other, unit_sizes(other))
