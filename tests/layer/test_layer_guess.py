"""Warm starts, and what a layer keeps between calls."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import nnmpc_torch as nm
from tests.helpers.oracles import random_problem
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model

GOAL = [0.5, 0.0], [-4.7]


def two_wells(activation):
    """x⁺ = x − σ(u) − σ(−u): an input of either sign will do, and the price prefers u > 0."""
    module = nn.Sequential(nn.Linear(2, 2), activation, nn.Linear(2, 1)).double()
    values = [[0, 1], [0, -1]], [0, 0], [[-1, -1]], [0]
    for parameter, value in zip(module.parameters(), values, strict=True):
        parameter.data = torch.tensor(value).double()
    return nm.Model([[1]], [[0]], [[1]], network=module, u_bounds=nm.Box(-2, 2))


@pytest.mark.parametrize("activation", [nn.ReLU(), nn.SiLU()])
def test_a_guess_chooses_the_local_minimum(activation):
    options = {"Q": 0, "R": 0.1, "horizon": 1, "P": 1, "u_cost": -0.02}
    x0, guess = torch.ones(2, 1).double().requires_grad_(), [[[1.0]], [[-1.0]]]
    layer = nm.MPCLayer(two_wells(activation), **options)
    out = layer(x0, [0], [0], guess=guess)
    if isinstance(activation, nn.ReLU):  # each well's least (1 − |u|)² + 0.1 u² − 0.02 u
        assert out.u.flatten().tolist() == pytest.approx([1.01 / 1.1, -0.99 / 1.1])
    assert out.u[0] > 0 > out.u[1]
    assert torch.autograd.gradcheck(lambda x: layer(x, [0], [0], guess=guess).u, x0)
    proved = nm.MPCLayer(layer.model, method="anytime", **options)(x0, [0], [0], guess=guess)
    torch.testing.assert_close(proved.u, out.u[:1].expand(2, 1))


@pytest.mark.parametrize("method", ["local", "anytime", "elr"])
def test_no_guess_loses_a_plan(method):
    layer = nm.MPCLayer(pendulum_model(), **PAPER_WEIGHTS, horizon=3, method=method)
    x0 = torch.tensor([[0.45, 0.1], [1.2, 0.5], [0.6, -1.0]]).double()
    cold = layer(x0, *GOAL)
    for value in (torch.nan, torch.inf, 1e300, -10.0):
        warm = layer(x0, *GOAL, guess=torch.full((3, 1), value, dtype=torch.float64))
        torch.testing.assert_close(warm.objective, cold.objective)
    with pytest.raises(nm.InvalidInputError, match=r"guess must have shape \(3, 3, 1\)"):
        layer(x0, *GOAL, guess=cold.inputs[:, :2])


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 9, 11, 12])
def test_a_plan_is_no_dearer_than_its_guess(seed):
    model, options, x0, *goal = random_problem(seed, conditions=True)
    given = {"previous_input": 0.1 + 0 * goal[1]}
    best = nm.MPCLayer(model, method="anytime", **options)(x0, *goal, **given)
    warm = nm.MPCLayer(model, **options)(x0, *goal, **given, guess=best.inputs)
    assert warm.objective <= best.objective + 1e-7 * best.objective.abs()


def test_a_rollout_stays_in_the_well_that_it_started_in():
    """From x = 1 the price makes u > 0 cheaper, and a cold start would find that at once."""
    model = two_wells(nn.ReLU())

    class Nudged(nm.MPCLayer):
        def forward(self, *given, guess=None, **more):
            return super().forward(*given, guess=[[-1.0]] if guess is None else guess, **more)

    layer = Nudged(model, 0, 0.1, 1, P=1, u_cost=-0.02)
    assert nm.MPCLayer.forward(layer, [1.0], [0], [0.1]).u > 0
    loop = nm.rollout(layer, lambda x, u: x, [1.0], [0], [0.1], 3)
    assert (loop.inputs < 0).all()
    plain = nm.MPCLayer(model, 0, 0.1, 1, P=1, u_cost=-0.02)
    guesses = []
    plain.register_forward_pre_hook(lambda _, a, k: guesses.append("guess" in k), with_kwargs=True)
    nm.rollout(plain, model, [1.0], [0], [0], 2, warm_start=False)
    assert guesses == [False, False]

    def narrow(x, x_target, u_target, previous_input):
        return nm.MPCLayer.forward(layer, x, x_target, u_target)

    assert (nm.rollout(narrow, lambda x, u: x, [1.0], [0], [0.1], 3).inputs > 0).all()


@pytest.mark.parametrize("method", ["local", "anytime", "elr"])
def test_no_call_depends_on_another(method):
    def build(model):
        return nm.MPCLayer(model, **PAPER_WEIGHTS, horizon=3, method=method)

    def result(layer, x0, **given):
        x0 = x0.clone().requires_grad_()
        out = layer(x0, *GOAL, **given)
        return out.inputs, *torch.autograd.grad(out.u.sum(), x0)

    generator, layer = torch.Generator().manual_seed(0), build(pendulum_model())
    batches = 0.4 + 0.2 * torch.rand(4, 20, 2, generator=generator, dtype=torch.float64)
    expected = [result(build(layer.model), x0) for x0 in batches]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda x0: result(layer, x0), batches))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)

    limited = {"rate_bounds": nm.Box(-3, 3)}
    changes = (lambda: None, lambda: layer.model.B.numpy().__imul__(1.1))
    for change in (*changes, lambda: next(layer.model.network.parameters()).data.mul_(0.9)):
        change()
        for given in (limited, {}):
            pair = (result(own, batches[0], **given) for own in (layer, build(layer.model)))
            torch.testing.assert_close(*pair, rtol=0, atol=0)
