import copy
import pickle
import warnings

import lightning
import numpy as np
import pytest
import torch
from torch import nn

import nnmpc_torch as nm
from nnmpc_torch.identification.training.run import cpu_trainer, quiet_lightning
from tests.helpers.oracles import controller, random_problem
from tests.helpers.problems import CASES, PAPER_WEIGHTS, case_model, pendulum_model

SETUPS = [(m, "native") for m in ("local", "anytime", "lr", "elr")]
SETUPS += [(m, "cvxpylayers") for m in ("lr", "elr")]
every_setup = pytest.mark.parametrize(("method", "backend"), SETUPS)
GOAL = [0.5, 0.0], [-4.7]


def learned(value):
    return nn.Parameter(torch.tensor(np.array(value, dtype=float)))


def assert_gradients_match(solve, parameters, values_from=None):
    """Each output, against central differences along a random direction of each parameter."""
    generator, out = torch.Generator().manual_seed(0), solve()
    assert out.ok.all()

    def noise(like):
        return torch.randn(like.shape, generator=generator, dtype=like.dtype)

    probes = {name: noise(getattr(out, name)) for name in ("u", "inputs", "states", "objective")}

    def totals(result):
        return torch.stack(
            [(getattr(result, name) * probe).sum() for name, probe in probes.items()]
        )

    floor = 1e-5 * torch.stack([getattr(out, name).detach().abs().max() for name in probes])
    leaves = list(parameters.values())
    found = [
        torch.autograd.grad(t, leaves, retain_graph=True, materialize_grads=True)
        for t in totals(out)
    ]
    for index, (name, parameter) in enumerate(parameters.items()):
        original = parameter.detach().clone()
        direction = (noise(original) * original).nan_to_num(posinf=0, neginf=0)
        slopes = torch.stack([(each[index] * direction).sum() for each in found])
        errors = []
        for step in (1e-4, 1e-6):  # the first may straddle a kink, and the second meet rounding
            with torch.no_grad():
                ends = []
                for sign in (1, -1):
                    parameter.copy_(original + sign * step * direction)
                    ends.append(totals((values_from or solve)()))
                parameter.copy_(original)
            expected = (ends[0] - ends[1]) / (2 * step)
            errors.append((slopes - expected).abs() / (1e-3 * expected.abs() + floor))
        assert torch.minimum(*errors).max() <= 1, (name, slopes, expected)


@every_setup
@pytest.mark.parametrize("name", ["pendulum-50-N3", "pendulum-10x10-N1", "random-1", "random-6"])
def test_every_gradient_matches_finite_differences(name, method, backend):
    case = CASES[name]
    boxes = {
        f"{v}_bounds": nm.Box(learned(case[f"{v}_lower"]), learned(case[f"{v}_upper"]))
        for v in "xu"
    }
    model = case_model(case, **{matrix: learned(case[matrix]) for matrix in "ABD"}, **boxes)
    options = {weight: learned(case[weight]) for weight in ("Q", "R", "P", "phi")}
    options |= {"horizon": case["horizon"], "method": method}
    layer, native = nm.MPCLayer(model, backend=backend, **options), nm.MPCLayer(model, **options)
    given = {"x0": [point["x0"] for point in case["points"]]} | {
        k: case[k] for k in ("x_target", "u_target")
    }
    given = {key: learned(value) for key, value in given.items()}
    parameters = given | dict(layer.named_parameters())
    assert_gradients_match(lambda: layer(**given), parameters, lambda: native(**given))


@pytest.mark.parametrize(
    ("method", "backend"), [("local", "native"), ("elr", "native"), SETUPS[-1]]
)
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 9, 11, 12])
def test_gradients_and_values_under_operating_conditions(seed, method, backend):
    problem = model, options, x0, x_target, u_target = random_problem(seed, conditions=True)
    given = {
        "x0": x0,
        "x_target": x_target,
        "u_target": u_target,
        "previous_input": 0.1 + 0 * u_target,
    }
    given = {key: learned(value) for key, value in given.items()}
    options = {k: learned(v) if isinstance(v, np.ndarray) else v for k, v in options.items()}
    layer = nm.MPCLayer(model, method=method, backend=backend, phi=3.0, **options)
    native = nm.MPCLayer(model, method=method, phi=3.0, **options)
    mpc = controller(problem, method, phi=3.0)
    mpc.previous_input = given["previous_input"]
    with warnings.catch_warnings(action="ignore", category=nm.NNMPCWarning):
        expected = mpc.solve(x0)
    np.testing.assert_allclose(layer(**given).inputs.detach(), expected.inputs, atol=2e-4)
    parameters = given | dict(layer.named_parameters())
    assert_gradients_match(lambda: layer(**given), parameters, lambda: native(**given))


@pytest.mark.parametrize(
    ("method", "options", "x0"),
    [
        ("elr", {"bounds": "reachable"}, [0.45, 0.1]),
        ("lr", {"bounds": "interval"}, [0.2, 5.2]),  # outside the box
        ("elr", {"P": "nominal"}, [0.48, 0.1]),
        ("local", {"P": "local"}, [0.48, 0.1]),
    ],
)
def test_gradients_through_bounds_and_the_riccati_equation(method, options, x0):
    options = {"Q": learned(PAPER_WEIGHTS["Q"]), "R": learned(1), "horizon": 2} | options
    layer, x0 = nm.MPCLayer(pendulum_model(), method=method, **options), learned(x0)
    mpc = nm.MPC(layer.model, method=method, **options)
    mpc.set_target(*GOAL)
    assert layer(x0, *GOAL).objective.item() == pytest.approx(mpc.solve(x0).objective, rel=1e-7)
    assert_gradients_match(lambda: layer(x0, *GOAL), {"x0": x0, **dict(layer.named_parameters())})


def test_an_optimum_on_a_leaky_kink():
    """x⁺ = x + 1 + |u − x| is least at u = x, so du/dx is 1."""
    module = nn.Sequential(nn.Linear(2, 1), nn.LeakyReLU(-1.0), nn.Linear(1, 1)).double()
    for parameter, value in zip(module.parameters(), ([[-1, 1]], [0], [[1]], [1]), strict=True):
        parameter.data = torch.tensor(value).double()
    model = nm.Model([[1]], [[0]], [[1]], network=module, u_bounds=nm.Box(-2, 2))
    x0 = learned([0.3])
    u = nm.MPCLayer(model, 0, 0.1, 1, P=1)(x0, [0], [0]).u
    assert (u.item(), torch.autograd.grad(u, x0)[0].item()) == pytest.approx((0.3, 1.0))


def layer_for(method="elr", backend="native", **options):
    options = PAPER_WEIGHTS | {"horizon": 2, "P": [2e5, 1e3]} | options
    return nm.MPCLayer(pendulum_model(), method=method, backend=backend, **options)


@every_setup
def test_bad_samples_are_flagged_and_touch_no_other(method, backend):
    def gradients(states):
        layer, x0 = layer_for(method, backend, R=learned(1)), learned(states)
        out = layer(x0, *GOAL)
        (out.u.sum() + out.objective.sum()).backward()
        return out, x0.grad, [parameter.grad for parameter in layer.parameters()]

    with pytest.warns(nm.NNMPCWarning, match="2 of 4 samples"):
        out, by_state, shared = gradients([[0.48, 0], [1.56, 4.9], [np.nan, 0], [0.5, 0.1]])
    clean, clean_by_state, clean_shared = gradients([[0.48, 0], [0.5, 0.1]])
    assert out.ok.tolist() == [True, False, False, True]
    assert out.u[1:3].isnan().all() and not by_state[1:3].any()
    expected = clean.u, clean_by_state, clean_shared
    torch.testing.assert_close((out.u[out.ok], by_state[out.ok], shared), expected)
    for state in ([np.nan, 0], [1.56, 4.9], [1e308, -1e308]):
        with pytest.warns(nm.NNMPCWarning, match="1 of 1"):
            assert not gradients(state)[1].any()


@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (0,), (40,)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shapes_and_dtypes(shape, dtype):
    x0 = 0.5 * torch.rand(*shape, 2, dtype=dtype, generator=torch.Generator().manual_seed(0))
    out = layer_for()(x0, *GOAL)
    assert (out.u.shape, out.states.shape) == ((*shape, 1), (*shape, 3, 2))
    assert out.objective.shape == out.ok.shape == shape and out.inputs.dtype == dtype
    for state, u in zip(x0.reshape(-1, 2)[-3:], out.u.reshape(-1, 1)[-3:], strict=True):
        torch.testing.assert_close(layer_for()(state, *GOAL).u, u)


@pytest.mark.parametrize("backend", ["native", "cvxpylayers"])
def test_weights_and_targets_may_differ_per_sample(backend):
    Q, targets = learned([np.diag([1e5, 1e2]), np.eye(2)]), learned([[0.5, 0], [0.45, 0]])
    out = layer_for(backend=backend)([0.48, 0], targets, GOAL[1], Q=Q)
    (1e-12 * out.u.sum()).backward()
    for i in range(2):
        own = learned(Q[i].tolist())
        u = layer_for(Q=own)([0.48, 0], targets[i].detach(), GOAL[1]).u
        torch.testing.assert_close(out.u[i], u, atol=1e-4, rtol=0)
        torch.testing.assert_close(
            1e12 * Q.grad[i], torch.autograd.grad(u, own)[0], atol=1e-8, rtol=1e-3
        )


def test_preview_and_terminal_sets_agree_with_the_controller():
    mpc = nm.MPC(
        pendulum_model(), **PAPER_WEIGHTS, horizon=2, method="local", P=0, terminal="local"
    )
    targets = [mpc.set_reference(y) for y in (0.55, 0.6, 0.63)]
    mpc.set_schedule([0.55, 0.6, 0.63])
    layer = layer_for("local", P=0, terminal_set=mpc.terminal_set)
    out = layer([0.45, 0.8], [t.x for t in targets], [t.u for t in targets], preview=True)
    np.testing.assert_allclose(out.inputs.detach(), mpc.solve([0.45, 0.8]).inputs, atol=1e-7)


@pytest.mark.parametrize("backend", ["native", "cvxpylayers"])
def test_it_behaves_like_a_module(backend):
    layer = layer_for(backend=backend, Q=nm.PositiveDefinite(np.diag([1e5, 1e2])))
    first = layer([0.48, 0], *GOAL).u
    first.backward()
    torch.optim.Adam(layer.parameters(), 0.01).step()
    restored = layer_for(backend=backend, Q=nm.PositiveDefinite(np.eye(2)))
    restored.load_state_dict(copy.deepcopy(layer.state_dict()))
    with torch.no_grad():
        second = layer([0.48, 0], *GOAL).u
        for twin in (restored, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
            torch.testing.assert_close(twin([0.48, 0], *GOAL).u, second)
    assert abs(second - first) > 1e-3 and not second.requires_grad
    with torch.inference_mode():
        torch.testing.assert_close(layer([0.48, 0], *GOAL).u, second)


class Learner(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = layer_for(R=nm.PositiveDefinite(1.0))

    def training_step(self, x0):
        return self.layer(x0, *GOAL).u.square().sum()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def test_lightning_checkpoints(tmp_path):
    with quiet_lightning():
        trainer = cpu_trainer(max_epochs=2, logger=False, default_root_dir=tmp_path)
        trainer.fit(learner := Learner(), [torch.tensor([[0.48, 0.0]])])
    loaded = Learner.load_from_checkpoint(
        trainer.checkpoint_callback.best_model_path, weights_only=True
    )
    assert loaded.layer.R() == learner.layer.R() != 1


def test_gradients_that_are_not_provided_raise():
    model, x0 = pendulum_model(), learned([0.48, 0])
    layer = layer_for(bounds=model.network.bounds(model.box, "lp"))
    assert torch.autograd.grad(layer(x0, *GOAL).u, x0)[0].all()
    with pytest.raises(nm.UnsupportedGradientError, match="Stored bounds"):
        layer(x0, *GOAL).u.backward()
    with pytest.raises(nm.UnsupportedGradientError, match="constant"):
        nm.Polytope([[1.0, 0]], learned([1]))
    (slope,) = torch.autograd.grad(layer_for()(x0, *GOAL).u.square(), x0, create_graph=True)
    with pytest.raises(RuntimeError, match="twice"):
        slope.sum().backward()


@pytest.mark.parametrize("initial", [2.0, [1e5, 1e-2], [[4, 1], [1, 3.0]]])
def test_a_learned_weight_stays_positive_definite(initial):
    weight = nm.PositiveDefinite(initial)
    np.testing.assert_allclose(
        weight().detach(), np.diag(initial) if np.ndim(initial) == 1 else initial
    )
    optimiser = torch.optim.Adam(weight.parameters(), 0.3)
    for _ in range(100):
        optimiser.zero_grad()
        weight().sum().backward()
        optimiser.step()
    assert torch.linalg.eigvalsh(torch.atleast_2d(weight())).min() > 0


def test_rollouts_match_the_controller_and_are_differentiable():
    layer, x0 = layer_for("local"), learned([[0.45, 0.1], [1.56, 4.9]])
    with pytest.warns(nm.NNMPCWarning):
        loops = nm.rollout(layer, layer.model, x0, *GOAL, steps=4)
    mpc = nm.MPC(layer.model, **PAPER_WEIGHTS, horizon=2, P=layer.P, method="local")
    mpc.set_target(*GOAL)
    assert loops.ok.tolist() == [True, False]
    np.testing.assert_allclose(
        loops.states[0].detach(), nm.simulate(mpc, layer.model, x0[0], 4).states, atol=1e-7
    )
    loops.states[loops.ok].sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    assert torch.autograd.gradcheck(
        lambda x: nm.rollout(layer, layer.model, x, *GOAL, 3).states, x0[0]
    )
