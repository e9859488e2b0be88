"""Training with each activation, with residual blocks, and with exogenous signals."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional

import nnmpc_torch as nm
from nnmpc_torch.data import Experiment
from nnmpc_torch.identification.narx.assembly import ModelBuilder
from nnmpc_torch.identification.narx.predictor import Predictor
from nnmpc_torch.identification.narx.regressors import spanning
from nnmpc_torch.identification.narx.series import Series
from nnmpc_torch.identification.saturation import saturated
from nnmpc_torch.identification.training.recipe import ACTIVATIONS, Recipe
from nnmpc_torch.identification.transitions import sampling
from nnmpc_torch.identification.transitions.architecture import ResidualNetwork
from nnmpc_torch.identification.transitions.fitting import Fit, train
from nnmpc_torch.plants import Pendulum, Plant

SHORT = Recipe([8], epochs=1, batches=150, batch_size=64, learning_rate=0.03)


def randomised(module):
    generator = torch.Generator().manual_seed(0)
    for parameter in module.parameters():
        parameter.data = torch.randn(parameter.shape, generator=generator).double() / 2
    return module


@pytest.mark.parametrize("name", ACTIVATIONS)
@pytest.mark.parametrize("hidden", [[4], [4, 6, 3]])
def test_residual_blocks_fold_to_their_definition(name, hidden):
    network = randomised(ResidualNetwork([3, *hidden, 2], ACTIVATIONS[name], 0))
    activation = getattr(functional, name, None) or getattr(torch, name)
    z = torch.linspace(-2, 2, 30).double().reshape(10, 3)
    stem, *blocks, head = network.linears
    stream = activation(stem(z))
    for inner, outer in zip(blocks[::2], blocks[1::2], strict=True):
        stream = stream + outer(activation(inner(stream)))
    assert len(blocks) == 2 * len(hidden)
    torch.testing.assert_close(network.folded()(z), head(stream))


@pytest.mark.parametrize(
    ("name", "residual"), [*((name, False) for name in ACTIVATIONS), ("relu", True), ("elu", True)]
)
def test_each_kind_learns_gravity_and_has_its_own_place_in_the_cache(name, residual, cache):
    task = sampling.plant_task(Pendulum(), 1000, 0)
    trained = train(task, replace(SHORT, activation=name, residual=residual), cache)
    model = trained.model
    assert not trained.reused
    assert model.network.layers[0].activations.runs == ((ACTIVATIONS[name], 8),)
    assert len(model.network.layers) == 2 + residual
    assert isinstance(model.network, nm.ReLUNetwork) == (name == "relu")
    model.network = model.network.pruned(model.network.bounds(model.box))
    # Without the network, the error in the speed has a spread of 0.7.
    assert sampling.one_step_errors(model, Pendulum(), 0)[:, 1].std() < 0.1


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


def test_the_penalties_tighten_a_smooth_residual_network(tmp_path):
    task, found = sampling.plant_task(Pendulum(), 1000, 0), []
    for penalty in (0.0, 0.1):
        recipe = replace(SHORT, batches=60, activation="tanh", residual=True)
        model = train(task, replace(recipe, instability_penalty=penalty), tmp_path).model
        found.append(model.network.relaxation_penalty(model.box)[0].item())
    assert found[1] < 0.7 * found[0]


def test_saturation_is_exact_at_any_distance():
    chain = randomised(ResidualNetwork([4, 5, 3], ACTIVATIONS["silu"], 0)).folded().numpy()
    rng = np.random.default_rng(0)
    linear, z = rng.normal(size=(3, 4)), rng.normal(size=(60, 4)) * np.logspace(-1, 4, 60)[:, None]
    lower, upper = np.array([-1, -np.inf, -np.inf]), np.array([2, 0.5, np.inf])
    found = saturated(chain, linear, lower, upper)(z) + z @ linear.T
    np.testing.assert_allclose(found, (chain(z) + z @ linear.T).clip(lower, upper), atol=1e-9)


def test_the_model_of_a_log_predicts_what_training_scored():
    u, y = np.random.default_rng(0).uniform(-1, 1, 60).repeat(5), np.zeros(300)
    for k in range(299):
        y[k + 1] = min(0.8 * y[k] + u[k], 2)
    log = Experiment(u[:, None], y[:, None], ("u",), ("y",), 1.0)
    predictor = Predictor(Series.of([log]).after(1), spanning(1, 1, 2, [[0]], 1))
    theta, levels = predictor.least_squares(predictor.series.pieces), np.array([[-np.inf], [2]])
    task = ModelBuilder([log], None, None).task(predictor, theta, 4, levels, 0.1)
    fit = Fit(task, replace(SHORT, activation="gelu", residual=True))
    randomised(fit.scaled.core)
    fit.correction.data += 0.05
    states, inputs = task.train.take(np.arange(200))
    model, replayed = fit.finished(), [states[0]]
    for applied in inputs:
        replayed.append(model(replayed[-1], applied))
    assert torch.stack(replayed)[1:, :, 0].max().item() == pytest.approx(2)
    assert fit._loss(torch.stack(replayed), inputs) < 1e-20 < 1e-2 < fit._loss(states, inputs)


class Driven(Plant):
    x_bounds, u_bounds, exogenous_bounds = nm.Box(-1, 1), nm.Box(-1, 1), nm.Box([-1, 90], [1, 110])
    exogenous_names = ("gain", "load")

    def step(self, x, u, d):
        return 0.5 * x + (2 + d[..., :1]) * u + 0.1 * d[..., 1:]


@pytest.mark.parametrize("stated", [{}, {"A": [[0.5]], "B": [[2]]}, {"E": [[0, 0.1]]}])
def test_what_a_plant_leaves_out_is_fitted(stated):
    plant = Driven()
    vars(plant).update(stated)
    task = sampling.plant_task(plant, 20000, 0)
    np.testing.assert_allclose(task.linear, [[0.5, 2, 0, 0.1]], atol=0.02)
    for name, matrix in stated.items():
        np.testing.assert_array_equal(getattr(task, name), matrix)


def test_the_network_learns_how_a_signal_changes_the_gain(tmp_path):
    task = sampling.plant_task(Driven(), 2000, 0)
    model = train(task, replace(SHORT, batches=300, activation="silu"), tmp_path).model
    assert model.exogenous_names == Driven.exogenous_names
    for gain in (-0.7, 0.7):
        low, high = (model([0.0], [u], [gain, 100]).item() for u in (-0.5, 0.5))
        assert (high - low, (high + low) / 2) == pytest.approx((2 + gain, 10), abs=0.1)


def test_an_attribute_named_E_means_nothing_without_signals():
    class Reactor(Pendulum):
        E = 8750.0

    assert sampling.plant_task(Reactor(), 100, 0).E is None
