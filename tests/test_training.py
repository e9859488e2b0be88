import signal
import zipfile
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.learning import identification, sampling
from nnmpc_torch.learning.fitting import Recipe
from nnmpc_torch.learning.identification import Lags
from nnmpc_torch.learning.logs import Experiment
from nnmpc_torch.learning.saturation import find_levels
from nnmpc_torch.learning.stopping import Terminated
from nnmpc_torch.learning.training import train
from nnmpc_torch.plants import Pendulum

SHORT = Recipe([16], epochs=4, batches=60, batch_size=64)


def logged(seed, rule, rows=400):
    u, y = np.random.default_rng(seed).uniform(-1, 1, rows // 5).repeat(5), np.zeros(rows)
    for k in range(1, rows - 1):
        y[k + 1] = rule(y[k], y[k - 1], u[k], u[k - 1])
    return Experiment(u[:, None], y[:, None], ("u",), ("y",), 1.0)


def test_a_killed_fit_resumes_to_the_same_network_and_a_finished_one_is_reused(tmp_path):
    def kill(losses):
        if losses["epoch"] == 2:
            raise RuntimeError("killed")

    task, stream = sampling.plant_task(Pendulum(), 2000, 0), torch.get_rng_state()
    whole = train(task, SHORT, tmp_path / "a")
    assert torch.equal(stream, torch.get_rng_state())
    assert np.abs(sampling.one_step_errors(whole.model, Pendulum(), 0)).mean() < 0.02
    with pytest.raises(RuntimeError, match="killed"):
        train(task, SHORT, tmp_path / "b", on_epoch=kill)
    (checkpoint,) = (tmp_path / "b").glob("*/last.ckpt")
    assert torch.load(checkpoint, weights_only=True)["global_step"] == 120
    resumed = train(task, SHORT, tmp_path / "b")
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())
    assert resumed.history == whole.history and not resumed.reused
    assert train(task, SHORT, tmp_path / "b").reused
    assert not train(task, replace(SHORT, epochs=1), tmp_path / "b").reused


TINY = Recipe([4], epochs=3, batches=2, batch_size=8)


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """A task, and the result of an undisturbed fit."""
    task = sampling.plant_task(Pendulum(), 200, 0)
    return task, train(task, TINY, tmp_path_factory.mktemp("cache"))


def signal_at(epoch, number):
    return lambda losses: losses["epoch"] == epoch and signal.raise_signal(number)


def assert_same(found, whole):
    torch.testing.assert_close(found.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)
    assert found.history == whole.history


@pytest.mark.parametrize("epoch", range(TINY.epochs))
@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGTERM, Terminated), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_is_an_error_and_costs_nothing_but_time(number, error, epoch, tiny, tmp_path):
    (task, whole), handler = tiny, signal.getsignal(number)
    with pytest.raises(error):
        train(task, TINY, tmp_path, on_epoch=signal_at(epoch, number))
    assert signal.getsignal(number) == handler
    assert_same(train(task, TINY, tmp_path), whole)


def flip_a_weight(file):
    """Torch loads such a file without complaint."""
    content = bytearray(file.read_bytes())
    with zipfile.ZipFile(file) as archive:
        tensors = [archive.read(name) for name in archive.namelist() if "/data/" in name]
    content[content.index(max(tensors, key=len))] ^= 1
    file.write_bytes(content)
    torch.load(file, weights_only=True)


def cut_short(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        *((name, cut_short) for name in ("last.ckpt", "model.pt", "history.json")),
        *((name, flip_a_weight) for name in ("last.ckpt", "model.pt")),
        ("last.ckpt", lambda file: file.write_bytes(b"")),
        ("last.ckpt", lambda file: torch.save({"state_dict": {}}, file)),
        ("history.json", lambda file: file.write_text('[{"epoch": 0}]')),
        ("history.json", lambda file: file.unlink()),
    ],
)
def test_a_damaged_cache_file_is_made_again(name, damage, tiny, tmp_path):
    task, whole = tiny
    with suppress(Terminated):
        train(
            task,
            TINY,
            tmp_path,
            on_epoch=signal_at(2 if name == "last.ckpt" else None, signal.SIGTERM),
        )
    damage(*tmp_path.glob(f"*/{name}"))
    with pytest.warns(nm.NNMPCWarning, match=f"{name} was damaged"):
        assert_same(train(task, TINY, tmp_path), whole)
    assert train(task, TINY, tmp_path).reused


def test_the_penalties_tighten_the_relaxation(tmp_path):
    task, found = sampling.plant_task(Pendulum(), 2000, 0), []
    for penalty in (0.0, 1e-2):
        recipe = replace(SHORT, instability_penalty=penalty, width_penalty=penalty / 10)
        model = train(task, recipe, tmp_path).model
        found.append(model.network.relaxation_penalty(model.box)[0].item())
    assert found[1] < 0.7 * found[0]


def test_least_squares_recovers_a_linear_plant_across_experiments():
    logs = [
        logged(seed, lambda y, y1, u, u1: 1.2 * y - 0.4 * y1 + 0.5 * u + 0.1 * u1 + 2)
        for seed in range(2)
    ]
    task = identification.log_task(logs, logs, Lags(2, 1), 10)
    np.testing.assert_allclose(task.A, [[1.2, -0.4, 0.1], [1, 0, 0], [0, 0, 0]], atol=1e-9)
    np.testing.assert_allclose(np.r_[task.B[:, 0], task.offset], [0.5, 0, 1, 2], atol=1e-9)
    assert task.saturation is None


def test_a_nonlinear_saturating_log_is_learned_and_its_state_rebuilt(tmp_path):
    fitted, test = (
        logged(seed, lambda y, _, u, __: min(0.8 * y + u + 0.8 * abs(u), 4)) for seed in (0, 1)
    )
    lags = Lags(2, 2)
    task = identification.log_task([fitted], [fitted], lags, 10)
    model = train(task, replace(SHORT, epochs=10), tmp_path).model
    run = identification.free_run(model, task, lags, [test])
    assert np.std(run.network - run.measured) < 0.25 * np.std(run.linear - run.measured)
    assert run.network.max() == pytest.approx(4)
    y, u = test.outputs[:, 0], test.inputs[:, 0]
    np.testing.assert_array_equal(model.state_from(y[:13], u[:12]), [y[12], y[11], u[11], u[10]])
    np.testing.assert_array_equal(lags.states(test)[12 - lags.first], [y[12], y[11], u[11], u[10]])


def test_resting_at_the_start_is_not_saturation():
    assert np.isinf(find_levels([np.r_[np.zeros(50), np.arange(1.0, 50)][:, None]])).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log[:12], "too few"),
        (lambda log: replace(log, inputs=0 * log.inputs), "u never"),
    ],
)
def test_logs_that_cannot_teach_are_refused(change, message):
    log = change(logged(0, lambda y, _, u, __: 0.5 * y + u))
    with pytest.raises(nm.InvalidInputError, match=message):
        identification.log_task([log], [log], Lags(4, 4), 10)
