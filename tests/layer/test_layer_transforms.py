"""The layer under torch.func, against plain autograd, which finite differences check elsewhere."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad

import nnmpc_torch as nm
from tests.helpers.problems import pendulum_model

GOAL = [0.5, 0.0], [-4.7]
STARTS = torch.tensor([[0.48, 0.0], [0.5, 0.1], [0.52, -0.1]], dtype=torch.float64)
SETUPS = [("local", "native"), ("anytime", "native"), ("elr", "native"), ("elr", "cvxpylayers")]


def layer_for(method="local", backend="native"):
    weights = {"Q": nm.PositiveDefinite([1e3, 10.0]), "R": 1.0, "P": [2e3, 100.0]}
    return nm.MPCLayer(pendulum_model(), **weights, horizon=3, method=method, backend=backend)


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("method", "backend"), SETUPS)
def test_grad_jacrev_and_vmap(method, backend):
    layer = layer_for(method, backend)

    def policy(x):
        return layer(x, *GOAL).inputs

    whole = torch.autograd.functional.jacobian(policy, STARTS)
    assert whole.any()
    assert_close(func.vmap(policy)(STARTS), policy(STARTS))
    assert_close(func.vmap(policy, in_dims=1)(STARTS.T), policy(STARTS))
    assert_close(func.jacrev(policy)(STARTS), whole)
    assert_close(func.vmap(func.jacrev(policy))(STARTS), whole.sum(3))
    assert_close(func.grad(lambda x: policy(x).sum())(STARTS), whole.sum((0, 1, 2)))


def test_per_sample_gradients_by_the_parameters():
    layer = layer_for()
    parameters = dict(layer.named_parameters())

    def loss(values, x):
        return func.functional_call(layer, values, (x, *GOAL)).u.square().sum()

    found = func.vmap(func.grad(loss), in_dims=(None, 0))(parameters, STARTS)
    for i, x in enumerate(STARTS):
        expected = torch.autograd.grad(loss(parameters, x), list(parameters.values()))
        assert_close([part[i] for part in found.values()], list(expected))


def test_mapping_over_models_weights_prices_and_limits():
    layer = layer_for()

    def plan(scale):
        values = {name: scale * part for name, part in layer.named_parameters()}
        limit = (4 + 5 * scale)[None]
        given = {"R": scale, "u_cost": scale * torch.arange(3.0)[None, :, None]}
        given["u_bounds"] = nm.Box(-limit, torch.tensor([10.0]).double())
        return func.functional_call(layer, values, (STARTS, *GOAL), given).inputs

    def own_plan(scale):
        return layer(STARTS, *GOAL, R=scale, u_bounds=nm.Box(-5 * scale, 5 * scale)).inputs

    scales = torch.tensor([0.99, 1.0], dtype=torch.float64)
    for function in (plan, own_plan):
        assert_close(func.vmap(function)(scales), torch.stack([function(s) for s in scales]))
        slopes = [torch.autograd.functional.jacobian(function, scale) for scale in scales]
        assert_close(func.vmap(func.jacrev(function))(scales), torch.stack(slopes))
    with pytest.raises(nm.InvalidInputError, match="R must be positive"):
        func.vmap(lambda R: layer(STARTS, *GOAL, R=R).u)(scales - 0.995)


def test_a_mapped_call_flags_its_failures_and_back_propagates():
    layer = layer_for()
    x0 = torch.cat([STARTS, torch.tensor([[1.56, 4.9], [torch.nan, 0]])]).float().requires_grad_()
    with pytest.warns(nm.NNMPCWarning, match="2 of 5"):
        mapped, direct = func.vmap(lambda x: layer(x, *GOAL))(x0), layer(x0, *GOAL)
    assert mapped.ok.tolist() == [True] * 3 + [False] * 2 and mapped.u.dtype == torch.float32
    leaves = x0, *layer.parameters()
    found, expected = (torch.autograd.grad(out.u.nansum(), leaves) for out in (mapped, direct))
    torch.testing.assert_close(found, expected)


def test_a_rollout_has_a_jacobian():
    layer = layer_for()

    def last(x):
        return nm.rollout(layer, layer.model, x, *GOAL, 2).states[..., -1, :]

    assert_close(func.jacrev(last)(STARTS), torch.autograd.functional.jacobian(last, STARTS))
    with pytest.raises(nm.InvalidInputError, match="whole batch"):
        func.vmap(last)(STARTS)


def dual(policy):
    with forward_ad.dual_level():
        return policy(forward_ad.make_dual(STARTS[0], STARTS[0]))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
@pytest.mark.parametrize("backend", ["native", "cvxpylayers"])
@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda f: func.jacfwd(f)(STARTS[0]), "forward-mode"),
        (lambda f: func.hessian(f)(STARTS[0]), "forward-mode"),
        (dual, "forward-mode"),
        (lambda f: func.jacrev(func.jacrev(f))(STARTS[0]), "twice"),
        (lambda f: torch.autograd.functional.hessian(f, STARTS[0]), "twice"),
        (lambda f: torch.autograd.functional.jacobian(f, STARTS[0], vectorize=True), "jacrev"),
        (lambda f: func.functionalize(f)(STARTS[0]), "functionalize"),
    ],
)
def test_what_does_not_work_raises_our_error(attempt, message, backend):
    layer = layer_for("elr", backend)
    with pytest.raises(nm.UnsupportedGradientError, match=message):
        attempt(lambda x: layer(x, *GOAL).u.sum())
