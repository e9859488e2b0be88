"""The commands, end to end."""

import csv
import json
import shlex
import sys

import numpy as np
import pytest
import yaml

import nnmpc_torch as nm
from nnmpc_torch.app import cli
from tests.problems import pendulum_model
from tests.shell import QUICK, ROOT, logged_keys, metrics, nnmpc, shell, summary_keys, wandb_records


@pytest.fixture
def folder(tmp_path):
    pendulum_model().save(tmp_path / "pendulum.pt")
    return tmp_path


def test_the_default_run_tracks_and_tells_wandb_everything(folder):
    found = nnmpc("run", folder)
    assert found["tracking_error_percent"] < 1 and found["max_violation"] == 0
    assert 0 < found["converged_fraction"] < 1 and found["test_rmse"] < 0.01
    with (folder / "run/trajectory.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert float(rows[-1]["y0: angle (rad)"]) == pytest.approx(np.pi / 5, rel=0.01)
    report = (folder / "run/report.html").read_text()
    assert report.count('src="data:image/png') == report.count("src=") == 7

    records = wandb_records(folder / "run")
    keys = logged_keys(records)
    assert keys.count("validation_loss") == 30
    assert {"trajectory", "bounds", "tracking", "gap", "convergence_map"} <= set(keys)
    assert "final_error" in summary_keys(records)
    assert {r.artifact.type for r in records if r.HasField("artifact")} >= {"model", "bounds"}
    config = {item.key: item.value_json for r in records for item in r.run.config.update}
    assert json.loads(config["mpc"])["method"] == "anytime"


def test_stored_bounds_serve_evaluate_until_the_weights_change(folder):
    shell("nnmpc tighten model.path=pendulum.pt tighten.method=mip hydra.run.dir=tight", folder)
    stored = "bounds.path=tight/bounds.pt mpc.method=elr evaluate.against=model evaluate.map=2"
    assert nnmpc(f"evaluate model.path=pendulum.pt {stored}", folder)["final_error"] < 1e-6
    assert "stale" in shell(f"nnmpc run {QUICK} {stored}", folder, succeeds=False).stderr


def test_a_network_that_others_trained_drives_the_unicycle(folder, outside_data):
    network = outside_data / "networks/unicycle-FC2-50.pth"
    assert nnmpc(f"run plant=unicycle network.path={network}", folder)["final_error"] < 0.15


@pytest.mark.parametrize(
    "arguments",
    [
        "evaluate model.path=pendulum.pt mpc.terminal=none evaluate.mismatch={mass:1.2}",
        "run plant=quadruple_tank train.epochs=10 evaluate.mismatch={leak:0.01}",
    ],
)
def test_offset_free_tracking_under_mismatch(arguments, folder):
    assert nnmpc(f"{arguments} evaluate.offset_free=true", folder)["tracking_error_percent"] < 0.1


def test_the_cstr_is_held_at_its_unstable_equilibrium(folder):
    found = nnmpc("run plant=cstr train.epochs=10 evaluate.map=0", folder)
    steps = np.genfromtxt(folder / "run/trajectory.csv", delimiter=",", skip_header=1)
    assert np.abs(steps[50:, 3] - 350).max() < 0.5 and found["max_violation"] < 1e-9
    assert np.abs(np.diff(steps[:-1, 6])).max() == pytest.approx(2)


def test_the_tclab_log_goes_from_file_to_tracking(folder, outside_data):
    columns = "data.inputs=[1,2] 'data.outputs=[Temperature 1,Temperature 2]' train.epochs=3"
    found = nnmpc(f"run data=log data.path={outside_data}/logs/tclab_mimo.txt {columns}", folder)
    assert found["tracking_error_percent"] < 1 and found["max_violation"] < 1e-6
    assert nm.Model.load(folder / "run/model.pt").sample_time == pytest.approx(1, rel=0.01)


def test_the_cascaded_tanks_beat_the_linear_model(folder, outside_data):
    columns = (
        "data.inputs=[uEst] data.outputs=[yEst] data.test_inputs=[uVal] data.test_outputs=[yVal]"
    )
    found = nnmpc(
        f"train data=log data.path={outside_data}/logs/cascaded_tanks.csv {columns}", folder
    )
    assert found["test_rmse"] < 0.40 < found["linear_test_rmse"] < 0.75


def test_a_users_names_stay_text_and_their_yaml_may_be_utf16(folder):
    names = ["=1+1 $x^$", "<script>alert(1)</script>"]
    u = np.random.default_rng(0).uniform(size=(200, 1))
    rows = np.c_[u, np.convolve(u[:, 0], [0, 1, 0.5, 0.25])[:200]]
    np.savetxt(folder / "log.csv", rows, delimiter=",", header=",".join(names), comments="")
    data = {"path": "log.csv", "inputs": [0], "outputs": [1], "window": 5}
    mine = {"defaults": ["log", "_self_"], "data": data, "train": {"epochs": 1}}
    (folder / "conf/data").mkdir(parents=True)
    (folder / "conf/data/rig.yml").write_text("# @package _global_\n" + yaml.dump(mine), "utf-16")
    nnmpc("run --config-dir conf data=rig", folder)
    assert "<script>" not in (folder / "run/report.html").read_text()
    header = next(csv.reader((folder / "run/trajectory.csv").read_text().splitlines()))
    assert f"u0: {names[0]}" in header and not any(name.startswith("=") for name in header)
    (folder / "run/model.pt").rename(folder / "rig.pt")
    assert nnmpc("evaluate model.path=rig.pt reference=[1.0]", folder)["final_error"] < 1e-3


@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
def test_a_sweep_survives_a_failed_job_and_shares_its_network(launcher, folder):
    sweep = f"nnmpc run -m hydra/launcher={launcher} hydra.sweep.dir=sweep"
    sweep += f" {QUICK} reference=0.3,3.0,0.4"
    assert "closest reference" in shell(sweep, folder, succeeds=False).stderr
    jobs = [folder / "sweep" / str(job) for job in range(3)]
    assert ["error" in metrics(job) for job in jobs] == [False, True, False]
    assert len(list(folder.glob("outputs/cache/*/model.pt"))) == 1
    runs = [next(r.run for r in wandb_records(job) if r.HasField("run")) for job in jobs]
    assert len({run.run_id for run in runs}) == 3
    assert len({run.run_group for run in runs}) == 1 and runs[0].run_group


def test_training_under_ddp(folder):
    assert nnmpc(f"train {QUICK} train.devices=2", folder)["test_rmse"] < 0.03
    assert logged_keys(wandb_records(folder / "run")).count("train_loss") == 4


def test_the_wandb_sweeps_command_line(folder):
    sweep = yaml.safe_load((ROOT / "train/wandb_sweep.yaml").read_text())
    chosen = [f"{key}={options['values'][0]}" for key, options in sweep["parameters"].items()]
    macros = {"${program}": [sweep["program"]], "${args_no_hyphens}": chosen}
    words = [word for part in sweep["command"] for word in macros.get(part, [part])]
    found = nnmpc(shlex.join([*words[1:], "wandb.mode=offline", "train.epochs=4"]), folder)
    assert words[0] == "nnmpc" and sweep["metric"]["name"] in found


@pytest.mark.parametrize(
    ("pipeline", "epochs"), [("imitation", 15), ("tuning", 2), ("decision_focused", 2)]
)
def test_each_pipeline_lowers_its_loss_on_unseen_starts(pipeline, epochs, folder):
    model = pendulum_model()
    model.network.source[2].weight.data *= 0.5 if pipeline == "decision_focused" else 1
    model.save(folder / "start.pt")
    shell(f"python -m train.{pipeline} model=start.pt epochs={epochs} hydra.run.dir=run", folder)
    assert metrics(folder / "run")["after"] < 0.99 * metrics(folder / "run")["before"]
    records = wandb_records(folder / "run")
    assert "loss" in logged_keys(records) and "after" in summary_keys(records)


EVALUATE = "evaluate model.path=pendulum.pt wandb.mode=disabled"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rum", "no command 'rum'"),
        ("run mpc.horizn=3", "horizn"),
        ("run +mpc.horizn=3", "Did you mean mpc.horizon"),
        ("run plant=pendulm", "pendulum"),
        ("run reference=[0.3", "override_grammar"),
        ("evaluate", "needs model.path"),
        ("train data=log", "data.path"),
        ("train wandb.mode=disabled network.hidden=[0]", "network.hidden"),
        ("train wandb.mode=disabled plant.mass=-1", "mass must be"),
        ("train wandb.mode=disabled plant._target_=no.Such", "Cannot make the plant"),
        ("tighten wandb.mode=disabled model.path=absent.pt", "no file at absent.pt"),
        (f"{EVALUATE} mpc.method=MIQP", "method must be one of"),
        (f"{EVALUATE} mpc.Q=[1,-1]", "semidefinite"),
        (f"{EVALUATE} evaluate.x0=[nan,0]", "NaN"),
        (f"{EVALUATE} mpc.horizon=1", "Try horizon="),
        (f"{EVALUATE} plant=unicycle", "does not have the states"),
        (f"{EVALUATE} evaluate.offset_free=true", "mpc.terminal=none"),
        (f"{EVALUATE} reference=[[5,0.3]]", "rising from 0"),
        ("run -cd shadow", "would hide it"),
        ("run -cd broken", "line 2"),
        ("run -cd typo -cn mine", "Did you mean reference"),
    ],
)
def test_bad_input_ends_in_a_message(arguments, message, folder, monkeypatch):
    files = {
        "shadow/plant/pendulum.yaml": "a: 1",
        "broken/mine.yaml": "mpc:\n\thorizon: 3",
        "typo/mine.yaml": "defaults: [config, _self_]\nrefrence: 0.3",
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_text(text)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", ["nnmpc", *arguments.split()])
    with pytest.raises(SystemExit, match=message):
        cli.main()
