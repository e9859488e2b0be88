"""The error bounds that training stores, and the commands that plan for them."""

import numpy as np
import pytest

import nnmpc_torch as nm
from nnmpc_torch.identification.transitions import sampling
from nnmpc_torch.plants import Building, Pendulum
from tests.helpers.problems import pendulum_model
from tests.helpers.responses import response, steps
from tests.helpers.shell import QUICK, nnmpc

QUIET = "wandb.mode=disabled"


def test_a_known_error_is_found_with_its_sign():
    """With 0.5 more friction, the speed's error gains −0.05 times the speed, which is ±5."""
    model = pendulum_model()
    sampling.bound_errors(model, Pendulum(friction=0.51), 5000, seed=0)
    lower, upper = model.error_bounds.numpy()
    assert lower[0] == upper[0] == 0
    np.testing.assert_allclose([lower[1], upper[1]], [-0.25, 0.25], atol=0.03)
    model.x_lower[1] = 0.0

    class Forwards(Pendulum):
        def __init__(self):
            super().__init__(friction=0.51)
            vars(self)["x_bounds"] = model.x_bounds

    sampling.bound_errors(model, Forwards(), 5000, seed=0)
    assert model.error_bounds.lower[1] < -0.2 and model.error_bounds.upper[1] < 0.03


@pytest.mark.parametrize("plant", [Pendulum, Building])
def test_the_stored_coverage_is_that_of_other_fresh_steps(plant, tmp_path):
    found = nnmpc(f"train plant={plant.__name__.lower()} {QUICK} {QUIET}", tmp_path)
    model, plant, rng = nm.Model.load(tmp_path / "run/model.pt"), plant(), np.random.default_rng(7)
    z = rng.uniform(*model.box.numpy(), (20_000, model.box.size))
    parts = [part for part in np.hsplit(z, [model.n, model.n + model.m]) if part.size]
    errors, (lower, upper) = plant(*parts) - model(*parts).numpy(), model.error_bounds.numpy()
    inside = ((lower - 1e-12 <= errors) & (errors <= upper + 1e-12)).all(axis=1).mean()
    assert model.error_coverage == found["error_coverage"] == pytest.approx(inside, abs=2e-3)
    assert inside > 0.998 and (upper - lower <= 1.5 * np.ptp(errors, axis=0)).all()
    assert "an estimate" in (tmp_path / "run/report.html").read_text()


def test_a_logs_bounds_are_those_of_its_disturbance():
    u, kicks = steps(0, 2000), np.random.default_rng(1).uniform(-0.02, 0.02, 2000)
    y = response(lambda y, k, u: 0.7 * y[k] + u[k - 2] + kicks[k], u)
    model = nm.identify(u, y, hidden=[4], epochs=2).model
    lower, upper = model.error_bounds.numpy()
    np.testing.assert_allclose([lower[0], upper[0]], [-0.02, 0.02], atol=0.006)
    assert not lower[1:].any() and not upper[1:].any()  # past values are known exactly
    assert 0.95 < model.error_coverage <= 1


def test_the_true_unicycle_keeps_its_limits_only_with_the_tube(tmp_path):
    arguments = f"run plant=unicycle mpc.method=local evaluate.map=0 {QUIET}"
    assert nnmpc(arguments, tmp_path)["max_violation"] > 1e-5
    found = nnmpc(f"{arguments} mpc.uncertainty=model", tmp_path)
    assert found["max_violation"] == 0 == found["steps_outside_box"] and found["final_error"] < 0.05
    assert (tmp_path / "run/plots/tube.png").exists()
    assert "not proved that the next step" in (tmp_path / "run/report.html").read_text()


def test_a_run_warns_of_the_steps_that_left_its_box(tmp_path):
    pendulum_model().save(tmp_path / "model.pt")
    box = "mpc.uncertainty={lower:[0,-0.03],upper:[0,0.03]}"
    push = "evaluate.disturbance=[0,0.08] evaluate.disturbance_start=50"
    found = nnmpc(f"evaluate model.path=model.pt {box} {push} {QUIET}", tmp_path)
    assert found["steps_outside_box"] == 10 and len(found["warnings"]) == 1
    assert "first at step 50" in found["warnings"][0]


@pytest.mark.parametrize(
    ("value", "message"),
    [("yes_please", "mpc.uncertainty"), ("0.1", "lower"), ("{lower:[0],upper:[1]}", "shape")],
)
def test_a_malformed_key_is_refused_before_training(value, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        nnmpc(f"run mpc.uncertainty={value} {QUIET}", tmp_path)
    assert not (tmp_path / "run/model.pt").exists()


@pytest.mark.filterwarnings("ignore:The error in y")
def test_an_estimators_view_of_the_past_is_not_taken_for_an_error():
    u, rng = steps(0, 1500), np.random.default_rng(1)
    y = response(lambda y, k, u: 1.2 * y[k] - 0.4 * y[k - 1] + 0.2 * u[k], u)
    found = nm.identify(u, y + 0.005 * rng.normal(size=1500), hidden=[4], epochs=2)
    model = found.model
    assert model.lags[0] > 1
    mpc = nm.MPC(model, model.C.T @ model.C, 0.1, 5, "local", uncertainty="model")
    mpc.set_reference([0.3])
    loop, noisy = nm.OffsetFreeMPC(mpc), lambda x: x[:1] + 0.005 * rng.normal()
    assert len(nm.simulate(loop, model, np.zeros(model.n), measure=noisy).steps_outside_box) < 5
