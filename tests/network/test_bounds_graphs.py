"""Bounds, encodings and pruning on every activation and shape of graph."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from tests.helpers.networks import ACTIVATIONS, SHAPES, random_module

BOX = nm.Box([-2.0, -0.5], [1.0, 3.0])
GRID = torch.cartesian_prod(
    *(torch.tensor(np.linspace(*ends, 61)) for ends in np.transpose(BOX.numpy()))
)
# Each activation once, and each shape twice.
SAMPLE = list(zip(ACTIVATIONS, itertools.cycle(SHAPES[::-1])))


def made(activation, shape, inputs=2):
    module = random_module(np.random.default_rng(5), inputs, 2, activation, shape, width=4)
    return module, nm.Network.from_module(module)


@torch.no_grad()
def pre_activations(network, z):
    for layer in network.layers:
        yield layer.affine(z).numpy()
        z = layer(z)


def boxes(bounds):
    return [box.numpy() for box in (*bounds.layers, bounds.output)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_bounds_are_sound_and_nested(activation, shape):
    _, network = made(activation, shape)
    found = [boxes(network.bounds(BOX, method)) for method in ("interval", "crown", "lp")]
    for values, *sides in zip(pre_activations(network, GRID), *found, strict=True):
        for (lower, upper), (inner_lower, inner_upper) in itertools.pairwise(sides):
            assert (lower <= inner_lower + 1e-12).all() and (inner_upper <= upper + 1e-12).all()
        assert (sides[-1][0] <= values).all() and (values <= sides[-1][1]).all()
    assert np.ptp(found[2][-1], axis=0).sum() < np.ptp(found[0][-1], axis=0).sum()


@pytest.mark.parametrize(("activation", "shape"), SAMPLE)
def test_gradients_of_crown_and_the_penalties_match_finite_differences(activation, shape):
    module, network = made(activation, shape)
    lower = torch.tensor([-1.1, 0.2], dtype=torch.float64, requires_grad=True)
    tensors, rng = [lower, *module.parameters()], np.random.default_rng(0)
    directions = [torch.tensor(rng.normal(size=tensor.shape)) for tensor in tensors]

    def measures(step=0.0):
        for tensor, direction in zip(tensors, directions, strict=True):
            tensor.data += step * direction
        box = nm.Box(lower, lower + 1.5)
        return torch.stack([network.bounds(box).output.upper[0], *network.relaxation_penalty(box)])

    slopes = []
    for measure in measures():
        parts = torch.autograd.grad(measure, tensors, retain_graph=True, materialize_grads=True)
        slopes.append(sum((part * d).sum() for part, d in zip(parts, directions, strict=True)))
    differences = (measures(1e-6) - measures(-2e-6)) / 2e-6
    torch.testing.assert_close(torch.stack(slopes), differences, atol=1e-6, rtol=1e-5)


def ranges_at_pinned_inputs(module, network, kind):
    """(least, true, most) of the first output."""
    z, point, sign = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    encoding = network.encode(z, network.bounds(BOX), kind)
    goal = cp.Minimize(sign * encoding.output[0])
    problem = cp.Problem(goal, [*encoding.constraints, z == point])
    for row in GRID[[0, 700, 1900, -1]]:
        point.value, ends = row.numpy(), []
        for sign.value in (1, -1):
            ends.append(sign.value * problem.solve(solver="HIGHS"))
        yield ends[0], module(row)[0].item(), ends[1]


@pytest.mark.parametrize(("activation", "shape"), SAMPLE)
def test_the_envelope_contains_the_graph(activation, shape):
    module, network = made(activation, shape)
    whole = np.ptp(boxes(network.bounds(BOX, "interval"))[-1], axis=0)[0]
    for least, true, most in ranges_at_pinned_inputs(module, network, "triangle"):
        assert least - 1e-7 <= true <= most + 1e-7 and most - least < whole


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_big_m_and_mip_bounds_are_exact_on_piecewise_linear_graphs(shape):
    for least, true, most in ranges_at_pinned_inputs(*made("relu", shape), "big_m"):
        np.testing.assert_allclose([least, most], true, atol=1e-5)
    _, network = made("relu", shape, inputs=1)
    found = boxes(network.bounds(nm.Box(-2, 2), "mip"))
    line = torch.linspace(-2, 2, 100_001, dtype=torch.float64)[:, None]
    for values, sides in zip(pre_activations(network, line), found, strict=True):
        np.testing.assert_allclose(sides, [values.min(0), values.max(0)], atol=1e-4)


def test_big_m_and_mip_bounds_refuse_a_smooth_layer_by_name():
    _, network = made("gelu", "mixed")
    with pytest.raises(nm.UnsupportedLayerError, match="GELU"):
        network.bounds(BOX, "mip")
    with pytest.raises(nm.UnsupportedLayerError, match="GELU"):
        network.encode(cp.Variable(2), network.bounds(BOX), "big_m")


@pytest.mark.parametrize("activation", ["relu", "softplus"])
@pytest.mark.parametrize("shape", ["residual", "input_skip", "mixed"])
def test_pruning_removes_only_relus_that_are_never_on(activation, shape):
    module, network = made(activation, shape)
    module.first[0].bias.data[:2] = -20
    small = network.pruned(network.bounds(BOX))
    torch.testing.assert_close(small(GRID), module(GRID), atol=1e-12, rtol=0)
    removed = len(network.layers[0].bias) - len(small.layers[0].bias)
    assert removed >= 2 if activation == "relu" or shape == "mixed" else removed == 0
