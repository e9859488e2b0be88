import signal
import zipfile
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.identification.saturation import find_levels
from nnmpc_torch.identification.training.recipe import Recipe
from nnmpc_torch.identification.training.stopping import Terminated
from nnmpc_torch.identification.transitions import sampling
from nnmpc_torch.identification.transitions.fitting import train
from nnmpc_torch.plants import Pendulum

SHORT = Recipe([16], epochs=4, batches=60, batch_size=64)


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


def test_resting_at_the_start_is_not_saturation():
    assert np.isinf(find_levels([np.r_[np.zeros(50), np.arange(1.0, 50)][:, None]])).all()
