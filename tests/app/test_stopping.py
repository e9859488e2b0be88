"""A run that a signal stops fails, says so, and can be resumed."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import torch

from tests.helpers.problems import pendulum_model
from tests.helpers.shell import environment, metrics, shell

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds the workers in /proc")
TRAIN = "nnmpc train network.hidden=[12] wandb.mode=disabled train.batches=20"
PATIENCE = 180  # seconds, after which a run counts as hung


@contextmanager
def in_training(command, folder):
    """The running command, once it has finished an epoch."""
    with subprocess.Popen(
        command.split(),
        cwd=folder,
        env=environment(folder),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as run:
        try:
            deadline = time.monotonic() + PATIENCE
            while not any(folder.rglob("last.ckpt")):
                assert run.poll() is None, run.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.02)
            yield run
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)


def last_words(run, status=143):
    said = run.communicate(timeout=PATIENCE)[1]  # which also waits for any worker left behind
    assert run.returncode == status and "Traceback" not in said, said
    return said


def workers(run):
    children = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split()
    return [int(p) for p in children if b"spawn_main" in Path(f"/proc/{p}/cmdline").read_bytes()]


def test_sigterm_ends_a_whole_sweep_and_the_same_command_resumes(tmp_path):
    command = f"{TRAIN} train.epochs=40"
    with in_training(f"{command} seed=0,1 hydra.sweep.dir=sweep -m", tmp_path) as run:
        run.terminate()
        assert "SIGTERM stopped the training" in last_words(run)
    assert "SIGTERM" in metrics(tmp_path / "sweep/0")["error"]
    assert not (tmp_path / "sweep/1").exists() and not any(tmp_path.rglob("model.pt"))
    progress = shell(f"{command} hydra.run.dir=run", tmp_path).stderr
    assert "40/40" in progress and " 0/40" not in progress
    assert metrics(tmp_path / "run")["test_rmse"] < 0.03


@pytest.mark.parametrize("whom", ["the command", "a worker"])
def test_sigterm_under_ddp(whom, tmp_path):
    command = f"{TRAIN} train.epochs=100000 train.devices=2 hydra.run.dir=run"
    with in_training(command, tmp_path) as run:
        os.kill(run.pid if whom == "the command" else workers(run)[-1], signal.SIGTERM)
        assert "SIGTERM stopped the training" in last_words(run)
    (checkpoint,) = tmp_path.rglob("last.ckpt")
    assert torch.load(checkpoint, weights_only=True)["history"]
    assert "SIGTERM" in metrics(tmp_path / "run")["error"]


def test_a_stopped_pipeline_resumes_to_the_same_result(tmp_path):
    pendulum_model().save(tmp_path / "start.pt")
    command = "python -m train.imitation model=start.pt epochs=12 starts=64 +wandb.name=7"
    with in_training(f"{command} hydra.run.dir=stopped", tmp_path) as run:
        run.terminate()
        assert f"resume={tmp_path}/stopped/last.ckpt" in last_words(run)
    assert not (tmp_path / "stopped/model.pt").exists()
    shell(f"{command} resume=null,stopped/last.ckpt hydra.sweep.dir=sweep -m", tmp_path)
    whole, resumed = (metrics(tmp_path / "sweep" / job) for job in "01")
    assert resumed == pytest.approx(whole, rel=1e-9)
    assert "Cannot resume" in shell(f"{command} resume=start.pt", tmp_path, succeeds=False).stderr
