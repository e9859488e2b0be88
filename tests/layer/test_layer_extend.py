"""`extend=`, against plain cvxpy, closed forms and finite differences."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import func

import nnmpc_torch as nm
from tests.helpers.networks import random_module
from tests.helpers.units import Units

HORIZON, GOAL = 4, ([0.0, 0.0], [0.0, 0.0])
OPTIONS = {"Q": np.diag([3.0, 1.0]), "R": 0.1 * np.eye(2), "P": 5 * np.eye(2)}
STARTS = [[1.5, -0.5], [-0.3, 0.2], [0.9, 1.2]]


def plant():
    module = random_module(np.random.default_rng(0), 4, 1, "relu", "chain", width=4)
    boxes = {"x_bounds": nm.Box([-3, -3], [3, 3]), "u_bounds": nm.Box([-1, -1], [1, 1])}
    matrices = [[1, 0.2], [0, 0.9]], [[0.3, 0.1], [-0.1, 0.4]], [[0.02], [0.05]]
    return nm.Model(*matrices, network=module, **boxes)


def layer_for(extend, model=None, options=OPTIONS, backend="cvxpylayers"):
    options = options | {"horizon": HORIZON, "method": "lr", "backend": backend}
    return nm.MPCLayer(model or plant(), extend=extend, **options)


def fuel_and_thrust(states, inputs):
    price, radius = cp.Parameter(nonneg=True, name="price"), cp.Parameter(HORIZON, name="radius")
    return price * cp.norm1(inputs), [cp.norm(inputs, 2, axis=1) <= radius]


def with_matrices(states, inputs):
    weight, mix = cp.Parameter((2, 2), PSD=True, name="weight"), cp.Parameter((3, 2), name="mix")
    centre, spare = cp.Parameter(2, name="centre"), cp.Variable(nonneg=True)
    cost = cp.quad_form(inputs[1], weight) + cp.sum(cp.huber(mix @ states[2], 0.3)) + 7
    cost += cp.norm(states[-1] - centre) + 2 * spare + cp.sum_squares(centre)
    return cost, [cp.sum_squares(inputs[0]) <= 0.3 + spare, inputs[2, 0] == inputs[3, 1]]


VALUES = {
    fuel_and_thrust: {"price": [0.4, 0.3, 1.0], "radius": [0.8, 0.7, 0.6, 0.9]},
    with_matrices: {
        "weight": [[1.0, 0.3], [0.3, 0.5]],
        "mix": [[1.0, 0.2], [-0.4, 0.1], [0.3, 0.9]],
        "centre": [[0.5, 0.1], [-0.2, 0.1], [0.0, -0.4]],
    },
}


def arguments(extend):
    given = {"x0": STARTS, "x_target": GOAL[0], "u_target": GOAL[1]} | VALUES[extend]
    return {k: torch.tensor(v, dtype=torch.float64, requires_grad=True) for k, v in given.items()}


def by_cvxpy(extend, sample):
    model = plant()
    numbers, bounds = model.snapshot(), model.network.bounds(model.box)
    x, u = cp.Variable((HORIZON + 1, 2)), cp.Variable((HORIZON, 2))
    cost, constraints = extend(x, u)
    constraints += [x[0] == STARTS[sample], cp.abs(x) <= 3, cp.abs(u) <= 1]
    for k in range(HORIZON):
        f = model.network.encode(cp.hstack([x[k], u[k]]), bounds, "triangle")
        following = numbers.A @ x[k] + numbers.B @ u[k] + numbers.D @ f.output
        constraints += [*f.constraints, x[k + 1] == following]
        cost += cp.quad_form(x[k], OPTIONS["Q"]) + cp.quad_form(u[k], OPTIONS["R"])
    problem = cp.Problem(cp.Minimize(cost + cp.quad_form(x[-1], OPTIONS["P"])), constraints)
    for name, parameter in problem.param_dict.items():
        parameter.value = np.broadcast_to(VALUES[extend][name], (3, *parameter.shape))[sample]
    return problem.solve(solver="CLARABEL", ignore_dpp=True), x.value, u.value


@pytest.mark.parametrize("extend", VALUES)
def test_plans_and_objectives_match_plain_cvxpy(extend):
    with torch.no_grad():
        out = layer_for(extend)(**arguments(extend))
    for sample in range(3):
        objective, states, inputs = by_cvxpy(extend, sample)
        assert out.objective[sample].item() == pytest.approx(objective, rel=1e-6)
        np.testing.assert_allclose(out.states[sample], states, atol=3e-4)
        np.testing.assert_allclose(out.inputs[sample], inputs, atol=3e-4)
    if extend is fuel_and_thrust:  # both terms bite
        assert out.u.norm(dim=1).max() == pytest.approx(0.8) and out.inputs.abs().min() < 1e-9


@pytest.mark.parametrize("extend", VALUES)
def test_gradients_match_finite_differences(extend):
    layer, given, rng = layer_for(extend), arguments(extend), np.random.default_rng(1)
    probe = torch.tensor(rng.normal(size=(3, HORIZON, 2)))

    def losses():
        out = layer(**given)
        return torch.stack([(out.inputs * probe).sum(), out.objective.sum()])

    leaves = given | dict(list(layer.named_parameters())[:2])
    found = [torch.autograd.grad(own, list(leaves.values()), retain_graph=True) for own in losses()]
    for index, (name, leaf) in enumerate(leaves.items()):
        direction, original, ends = torch.tensor(rng.normal(size=leaf.shape)), leaf.data, []
        direction = direction + direction.T if name == "weight" else direction
        for step in (1e-6, -1e-6):
            leaf.data = original + step * direction
            ends.append(losses().detach())
        leaf.data = original
        slopes = torch.stack([(own[index] * direction).sum() for own in found])
        torch.testing.assert_close(slopes, (ends[0] - ends[1]) / 2e-6, rtol=1e-4, atol=1e-5)


def test_a_one_norm_shrinks_the_input_as_its_closed_form_says():
    """With x⁺ = x + u, the cost (x + u)² + u² + p |u| is least at u = −(2 x − p)₊ / 4."""
    network = nm.ReLUNetwork.from_weights([[[1.0, 0.0]], [[0.0]]], [[0.0], [0.0]])
    model = nm.Model([[1]], [[1]], [[1]], network=network, u_bounds=nm.Box(-9, 9))
    price = cp.Parameter(nonneg=True, name="p")
    options = {"P": 1, "backend": "cvxpylayers", "extend": lambda x, u: (price * cp.abs(u), [])}
    p = torch.tensor([[1.0], [5.0]], requires_grad=True)
    out = nm.MPCLayer(model, 0, 1, 1, "lr", **options)([[1.0], [2.0], [3.0]], [0], [0], p=p)
    np.testing.assert_allclose(
        out.u[..., 0].detach(), [[-0.25, -0.75, -1.25], [0, 0, -0.25]], 0, 1e-8
    )
    for output, expected in ((out.u, [[0.75], [0.25]]), (out.objective, [[2.25], [0.25]])):
        np.testing.assert_allclose(torch.autograd.grad(output.sum(), p, None, True)[0], expected)


@pytest.mark.parametrize("seed", range(2))
def test_the_terms_are_in_the_users_units(seed):
    units, given = Units.random(plant(), seed), arguments(fuel_and_thrust)
    layer = layer_for(
        lambda x, u: fuel_and_thrust(x, u @ np.diag(1 / units.u)),
        units.model(plant()),
        units.options(OPTIONS),
    )

    def results(out, unit):
        inputs = out.inputs / torch.as_tensor(unit)
        return inputs, out.objective, torch.autograd.grad(inputs.sum(), list(given.values())[3:])

    found = results(layer(**given | {"x0": given["x0"] * torch.tensor(units.x)}), units.u)
    expected = results(layer_for(fuel_and_thrust)(**given), 1)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-7)


def plans_and_slopes(layer, unit=1.0):
    x0 = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (8, 2)), requires_grad=True)
    inputs = layer(unit * x0, *GOAL).inputs / unit
    return inputs, torch.autograd.grad(inputs.sum(), x0)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_squares_and_higher_powers_far_from_one(unit):
    def results(unit):
        def extend(x, u):
            return cp.sum(cp.power(x, 4)) / unit**4, [cp.sum_squares(u) <= 0.5 * unit**2]

        units = Units(*np.full((3, 2), unit))
        layer = layer_for(extend, units.model(plant()), units.options(OPTIONS))
        return plans_and_slopes(layer, unit)

    torch.testing.assert_close(results(unit), results(1.0), rtol=1e-5, atol=1e-6)


def test_a_steep_penalty_acts_as_its_constraint():
    def excess(x):
        return cp.norm(x[2:], 2, axis=1) - 0.7

    penalised = layer_for(lambda x, u: (1e6 * cp.sum(cp.pos(excess(x))), []))
    expected = plans_and_slopes(layer_for(lambda x, u: (0, [excess(x) <= 0])))
    torch.testing.assert_close(plans_and_slopes(penalised), expected, rtol=1e-5, atol=1e-6)


def test_a_sample_that_the_extension_makes_infeasible_is_flagged_alone():
    def results(x0, radius):
        price = torch.tensor(0.4, requires_grad=True)
        radius = torch.tensor(radius).expand(-1, HORIZON).requires_grad_()
        out = layer(x0, *GOAL, price=price, radius=radius)
        return out, *torch.autograd.grad(out.u.sum() + out.objective.sum(), (price, radius))

    layer = layer_for(fuel_and_thrust)
    with pytest.warns(nm.NNMPCWarning, match="2 of 3 samples have no plan"):
        out, by_price, by_radius = results(STARTS, [[0.8], [-0.1], [np.nan]])
    assert out.ok.tolist() == [True, False, False] and out.objective[1:].isnan().all()
    alone, *expected = results(STARTS[:1], [[0.8]])
    torch.testing.assert_close((out.u[:1], by_price, by_radius[:1]), (alone.u, *expected))
    assert not by_radius[1:].any()


def test_an_unbounded_extension_is_flagged():
    with pytest.warns(nm.NNMPCWarning, match="no plan"):
        assert not layer_for(lambda x, u: (cp.Variable(), []))(STARTS[0], *GOAL).ok


def test_it_copies_and_runs_under_torch_func_and_in_a_rollout():
    layer, given = layer_for(fuel_and_thrust), arguments(fuel_and_thrust)
    expected = layer(**given).u
    layer_for(None).load_state_dict(copy.deepcopy(layer.state_dict()))
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(twin(**given).u, expected)

    def total(x0, price):
        return layer(x0, *GOAL, price=price, radius=given["radius"].detach()).u.sum()

    slopes = func.vmap(func.grad(total, 1))(given["x0"].detach(), given["price"].detach())
    torch.testing.assert_close(slopes, torch.autograd.grad(expected.sum(), given["price"])[0])
    loops = nm.rollout(layer, layer.model, STARTS, *GOAL, 2, parameters=VALUES[fuel_and_thrust])
    torch.testing.assert_close(loops.inputs[:, 0], expected)


def named(name="a", **attributes):
    return cp.Parameter(name=name, **attributes)


@pytest.mark.parametrize(
    ("extend", "message"),
    [
        (lambda x, u: (-cp.norm1(u), []), "cost is not convex"),
        (lambda x, u: (named() * cp.norm1(u), []), "nonneg=True"),
        (lambda x, u: (0, [u <= 1, cp.norm(u[0]) >= 1]), "constraint 1 is not convex"),
        (lambda x, u: (named() * named("b") * u[0, 0], []), "cost is not DPP"),
        (lambda x, u: (0, [u[0, 0] == cp.Variable(integer=True)]), "integer"),
        (lambda x, u: (0, [u[0, 0] == cp.Variable(boolean=True)]), "integer"),
        (lambda x, u: (0, [cp.FiniteSet(u[0, 0], [0, 1])]), "integer"),
        (lambda x, u: (cp.square(named()), []), "power of parameters"),
        (lambda x, u: (cp.exp(u[0, 0]), []), "exponential cone"),
        (lambda x, u: (0, [cp.PowCone3D(x[1, 0], x[1, 1], u[0, 0], 0.3)]), "power cone"),
        (lambda x, u: (cp.sigma_max(u), []), "PSD cone"),
        (lambda x, u: cp.norm1(u), r"return \(cost, constraints\)"),
        (lambda x, u: ([u <= 1], 0), "scalar"),
        (lambda x, u: (cp.abs(u), []), "scalar"),
        (lambda x, u: (0, u <= 1), "flat list"),
        (lambda x, u: (0, [True]), "flat list"),
        (lambda x, u: (0, [u <= np.inf]), "infinite"),
        (lambda x, u: (0, [u <= cp.Parameter()]), "has no name"),
        (lambda x, u: (0, [u <= named("Q")]), "an argument of the layer"),
        (lambda x, u: (0, [u <= named("x0")]), "an argument of the layer"),
        (lambda x, u: (0, [u <= named(), u >= named()]), "another of its parameters"),
        (lambda x, u: (0, [u <= named(integer=True)]), "declared integer"),
        ("norm1", "must be a function"),
    ],
)
def test_a_bad_extension_is_refused_at_once(extend, message):
    with pytest.raises(nm.InvalidInputError, match=message):
        layer_for(extend)


def test_the_native_back_end_refuses_it():
    with pytest.raises(nm.InvalidInputError, match="native back end cannot"):
        layer_for(fuel_and_thrust, backend="native")
    layer = layer_for(fuel_and_thrust)
    layer.backend = "native"
    with pytest.raises(nm.InvalidInputError, match="native back end cannot"):
        layer(**arguments(fuel_and_thrust))
    with pytest.raises(AttributeError, match="Build a new layer"):
        layer.extend = None


@pytest.mark.parametrize(
    ("extend", "changes", "message"),
    [
        (fuel_and_thrust, {"price": None}, "Give it with the call, as price="),
        (fuel_and_thrust, {"prise": 1.0}, "mean .?price"),
        (fuel_and_thrust, {"radius": 1.0}, r"radius must have shape \(\.\.\., 4\)"),
        (fuel_and_thrust, {"price": [1.0, 2.0]}, "price"),
        (fuel_and_thrust, {"price": [1.0, -1e-9, 1.0]}, "declared with nonneg"),
        (with_matrices, {"weight": [[1.0, 2], [2, 1]]}, "declared with PSD"),
        (with_matrices, {"weight": [[1.0, 0.5], [0, 1]]}, "declared with PSD"),
    ],
)
def test_a_bad_value_is_refused(extend, changes, message):
    with pytest.raises(nm.InvalidInputError, match=message):
        layer_for(extend)(**arguments(extend) | changes)


def test_a_value_must_keep_to_its_bounds():
    layer = layer_for(lambda x, u: (0, [u >= -named(bounds=[0.1, 0.5])]))
    assert layer(STARTS[0], *GOAL, a=0.2).inputs.min().item() == pytest.approx(-0.2)
    with pytest.raises(nm.InvalidInputError, match="declared with bounds"):
        layer(STARTS[0], *GOAL, a=0.6)
