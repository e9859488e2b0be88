"""The pipeline on Gymnasium's pendulum."""

import sys

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import nnmpc_torch as nm
from tests.helpers.shell import logged_keys, metrics, shell, summary_keys, wandb_records
from train import gym_pendulum
from train.common import Learner
from train.keep_best import KeepBest

gymnasium = pytest.importorskip("gymnasium")

COUNTED = """
import runpy
from gymnasium.envs.classic_control import PendulumEnv

step, taken = PendulumEnv.step, []
PendulumEnv.step = lambda *given: taken.append(1) or step(*given)
runpy.run_module("train.swing_up", run_name="__main__")
print(len(taken))
"""
# A high P lets a short horizon swing up, and a high R keeps the torque off its limits.
TINY = (
    "transitions=610 network.neurons=16 network.epochs=4 horizon=10 steps=15 epochs=2 starts=8 "
    "validation_starts=8 R=0.3 P=[25,10,1] evaluation.episodes=2 evaluation.first_seed=500"
)


def episode_return(layer, seed):
    environment = gymnasium.make("Pendulum-v1")
    (state, _), total, guess, over = environment.reset(seed=seed), 0.0, None, False
    while not over:
        guess = layer(state.astype(float), [1, 0, 0], [0], guess=guess).inputs
        state, reward, _, over, _ = environment.step(guess[0].numpy())
        total += reward
    return total, state


def test_the_pipeline_swings_up_within_its_budget_and_reports_what_it_saves(tmp_path):
    (tmp_path / "counted.py").write_text(COUNTED)
    printed = shell(f"python counted.py {TINY} hydra.run.dir=run", tmp_path).stdout
    found, records = metrics(tmp_path / "run"), wandb_records(tmp_path / "run")
    evaluation_steps = 2 * 2 * 200  # two episodes, before and after
    assert int(printed.split()[-1]) - evaluation_steps == found["transitions"] == 610
    assert {"before", "after", "transitions"} <= summary_keys(records)
    keys = logged_keys(records)
    assert [keys.count(key) for key in ("model_loss", "loss", "validation_loss")] == [4, 2, 3]

    model = nm.Model.load(tmp_path / "run/model.pt")
    fresh = gym_pendulum.collect(200, seed=7)
    error = model(fresh.states, fresh.inputs) - fresh.following
    assert error.abs().mean() < 0.03 * (fresh.following - fresh.states).abs().mean()

    Q, R, P = (nm.PositiveDefinite(w) for w in ([2.467, 1.0, 0.1], 0.3, [25.0, 10.0, 1.0]))
    layer = nm.MPCLayer(model, Q, R, 10, P=P).requires_grad_(False)
    last, saved = (
        torch.load(tmp_path / f"run/{name}.ckpt", weights_only=True)["state_dict"]
        for name in ("last", "layer")
    )
    for name in "QRP":
        weight, key = getattr(layer, name).log_scale, f"layer.{name}.log_scale"
        assert (last[key] != weight).all()  # the gradient reached it
        weight.copy_(saved[key])
    totals, ends = zip(*(episode_return(layer, seed) for seed in (500, 501)), strict=True)
    assert found["after"] == pytest.approx(np.mean(totals), rel=1e-4)
    assert all(cos > 0.99 for cos, _, _ in ends)


def test_the_training_cost_is_the_environments_reward():
    environment = gymnasium.make("Pendulum-v1")
    for seed, torque in enumerate(np.linspace(-2, 2, 9)[:, None]):
        state, _ = environment.reset(seed=seed)
        cost = gym_pendulum.stage_cost(torch.tensor(state), torch.tensor(torque))
        assert -cost.item() == pytest.approx(environment.step(torque)[1], rel=1e-5)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize(("wanted", "epoch"), [(2.0, 0), (1.9, 1)])
def test_the_best_epoch_is_kept_even_if_it_is_the_start(wanted, epoch, tmp_path):
    """Training pulls a weight from 2 towards 0, by 0.1 at first, while validation wants another."""
    weight = torch.nn.ParameterList([torch.tensor(2.0)])
    learner = Learner(weight, lambda goal: 1 + (weight[0] - goal).square().mean(), 0.1, 0)
    best, logger = KeepBest(torch.tensor(wanted)), lightning.pytorch.loggers.CSVLogger(tmp_path)
    lightning.Trainer(
        accelerator="cpu", max_epochs=4, logger=logger, callbacks=[best], enable_checkpointing=False
    ).fit(learner, DataLoader(TensorDataset(torch.zeros(1))))
    assert best.epoch == epoch and weight[0].item() == pytest.approx(wanted)


def test_without_gymnasium_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(nm.NNMPCError, match=r'pip install -e "\.\[gym\]"'):
        gym_pendulum.collect(100, seed=0)
