"""Models from logs, judged against the plants that made the logs."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.data import Experiment
from nnmpc_torch.identification import excitation
from nnmpc_torch.identification.narx.assembly import ModelBuilder, free_run
from nnmpc_torch.identification.narx.order_selection import FixedOrders
from nnmpc_torch.identification.narx.predictor import Predictor
from nnmpc_torch.identification.narx.procedure import Options, identify_log
from nnmpc_torch.identification.narx.regressors import spanning
from nnmpc_torch.identification.narx.series import Series, windows
from nnmpc_torch.identification.training.recipe import Recipe
from nnmpc_torch.network.scalar import Kind
from tests.helpers.responses import response, steps

QUICK = {"hidden": [6], "epochs": 4}


def experiment(u, y, d=None):
    u, y = (np.reshape(part, (len(u), -1)) for part in (u, y))
    d = u[:, :0] if d is None else d[:, None]
    u_names, y_names, d_names = (
        tuple(f"{letter}{i}" for i in range(part.shape[1]))
        for letter, part in zip("uyd", (u, y, d), strict=True)
    )
    return Experiment(u, y, u_names, y_names, 1.0, exogenous=d, exogenous_names=d_names)


def valve(y, k, u):
    return min(0.8 * y[k] + u[k] + 0.8 * abs(u[k]), 4)


@pytest.fixture
def two_by_two():
    rng = np.random.default_rng(0)
    log = experiment(rng.normal(size=(80, 2)), rng.normal(3, 100, (80, 2)), rng.normal(size=80))
    regressors = spanning(2, 2, 2, [[0], [3], [1]], 1)
    predictor = Predictor(Series.of([log]).after(regressors.first), regressors, [4, 3], Kind.TANH)
    theta = predictor.initial_parameters(predictor.least_squares(predictor.series.pieces), 0)
    return log, predictor, theta + 0.1 * rng.normal(size=len(theta))


def test_the_free_runs_gradient_matches_finite_differences(two_by_two):
    _, predictor, theta = two_by_two
    spans = windows(predictor.series.pieces, 16, 1000)
    differences = [
        (predictor.loss(theta + step, spans) - predictor.loss(theta - step, spans)) / 2e-6
        for step in 1e-6 * np.eye(len(theta))
    ]
    gradient = 2 * predictor._normal_equations(theta, spans)[1]
    np.testing.assert_allclose(gradient, differences, atol=1e-7)


def test_the_model_predicts_what_the_fit_scored(two_by_two):
    log, predictor, theta = two_by_two
    series, regressors = predictor.series, predictor.regressors
    model = ModelBuilder([log], None, None).model(predictor, theta)
    errors = (
        free_run(model, regressors, [log], regressors.first) - log.outputs[regressors.first + 1 :]
    )
    np.testing.assert_allclose(errors / series.spread[:2], predictor.errors(theta, series.pieces))
    state = model.state_from(log.outputs[:21], log.inputs[:20], exogenous=log.exogenous[:20])
    np.testing.assert_array_equal(state, regressors.read(log)[20 - regressors.first, : model.n])


def test_dead_times_are_found_for_each_input_and_a_linear_plant_gets_a_linear_model():
    def rule(y, k, u, v, d):
        return 0.9 * y[k] + 0.2 * u[k - 12] * (k >= 12) - 0.1 * v[k - 3] * (k >= 3) + 0.1 * d[k]

    u, v, d = steps(0), steps(1), steps(2, hold=20)
    y = 5e4 + 1e3 * (response(rule, u, v, d) + np.random.default_rng(3).normal(0, 0.01, 500))
    with pytest.warns(nm.NNMPCWarning, match="outside the training range"):
        found = nm.identify(np.c_[u, v], y, d, 2.0, **QUICK)
    assert found.dead_times == (12, 3) and found.is_linear and found.model.q == 1
    assert found.test_rmse == found.linear_test_rmse < 13
    assert found.noise == pytest.approx(10, rel=0.2)
    assert any("12 samples (24 s)" in sentence for sentence in found.choices)


def test_a_log_that_begins_in_motion_is_fitted_down_to_its_noise():
    def rule(y, k, u):
        return 1.6 * y[k] - 0.64 * y[k - 1] + 0.04 * u[k - 20]

    u = steps(4, 1200, hold=10)
    y = response(rule, u) + np.random.default_rng(0).normal(0, 0.002, 1200)
    found = nm.identify(u[200:], y[200:], **QUICK)
    assert found.is_linear and found.test_rmse < 0.004


def test_a_nonlinear_saturating_plant_is_learned_across_experiments_and_missing_rows():
    inputs = [steps(seed, 300) for seed in range(2)]
    outputs = [response(valve, u) for u in inputs]
    outputs[0][[100, 104]] = np.nan
    found = nm.identify(inputs, outputs, **QUICK)
    assert not found.is_linear and found.test_rmse < 0.1 * found.linear_test_rmse
    assert found.free_run.network.max() == pytest.approx(4)


def test_a_fit_is_cached_under_the_key_that_the_release_gave_it(tmp_path):
    u = np.tile([-1.0, -1, 1, -1, 1, 1, 1, -1], 8)[:, None]  # its mean and spread are exact
    log = Experiment(u, np.roll(u, 1), ("u",), ("y",), 1.0)
    identify_log([log], [log], Options(FixedOrders(1, 0)), Recipe([2], epochs=2), tmp_path)
    assert [folder.name for folder in tmp_path.iterdir()] == ["3-8790421856749b39ef70cde2"]


def test_the_test_rows_change_nothing_in_the_model_and_a_killed_fit_resumes(tmp_path):
    def kill(losses):
        if losses["epoch"] == 2:
            raise RuntimeError("killed")

    fitted, test = (experiment(u, response(valve, u)) for u in (steps(0, 200), steps(1, 50)))
    given = Options(FixedOrders(1, 0)), Recipe([4], epochs=5)
    whole, _ = identify_log([fitted], [test], *given, tmp_path / "a")
    other = [replace(test, outputs=-test.outputs)]
    with pytest.raises(RuntimeError, match="killed"):
        identify_log([fitted], other, *given, tmp_path / "b", on_epoch=kill)
    assert list((tmp_path / "b").glob("*/last.ckpt"))
    resumed, _ = identify_log([fitted], other, *given, tmp_path / "b")
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())
    assert resumed.test_rmse > 10 * whole.test_rmse


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda u, y: None, None),
        (lambda u, y: y[400:].fill(y[399]), "y0 is too flat"),
        (lambda u, y: u[100:, 0].fill(1) or u[:100, 0].fill(0), "u0 hardly moves"),
        (lambda u, y: np.copyto(u[:, 1], -2 * u[:, 0]), "u0 and u1 move together"),
        (lambda u, y: u[450:, 1].fill(3), "u1 runs from .* outside the training range"),
    ],
)
def test_what_a_log_cannot_tell_is_said(spoil, message):
    u, y = np.c_[steps(0), steps(1)], steps(2)
    spoil(u, y)
    log = experiment(u, y)
    doubts = excitation.find_warnings([log[:400]], [log[400:]])
    assert len(doubts) == (message is not None)
    assert message is None or re.search(message, doubts[0])


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (steps(0, 10), steps(1, 10), "too (short|few)"),
        (np.ones(500), steps(1), r"u\[0\] never changes"),
        (steps(0), steps(1)[1:], "same rows"),
        (steps(0), np.r_[steps(1)[1:], np.inf], "infinity"),
    ],
)
def test_logs_that_cannot_teach_are_refused(inputs, outputs, message):
    with pytest.raises(nm.InvalidInputError, match=message):
        nm.identify(inputs, outputs)
