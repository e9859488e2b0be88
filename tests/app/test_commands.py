"""The commands, end to end."""

import csv
import json
import re
import shlex
import sys
from unittest.mock import Mock

import numpy as np
import pytest
import torch
import yaml

import nnmpc_torch as nm
from nnmpc_torch.app import cli
from nnmpc_torch.app.reports.report import Report
from tests.helpers import ROOT
from tests.helpers.problems import pendulum_model
from tests.helpers.shell import (
    QUICK,
    logged_keys,
    metrics,
    nnmpc,
    shell,
    summary_keys,
    wandb_records,
)


@pytest.fixture
def folder(tmp_path):
    pendulum_model().save(tmp_path / "pendulum.pt")
    return tmp_path


def test_the_default_run_tracks_and_tells_wandb_everything(folder):
    found = nnmpc("run", folder, own_process=True)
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
    nnmpc("tighten model.path=pendulum.pt tighten.method=mip", folder)
    (folder / "run").rename(folder / "tight")
    stored = "bounds.path=tight/bounds.pt mpc.method=elr evaluate.against=model evaluate.map=2"
    assert nnmpc(f"evaluate model.path=pendulum.pt {stored}", folder)["final_error"] < 1e-6
    with pytest.raises(SystemExit, match="stale"):
        nnmpc(f"run {QUICK} {stored}", folder)


@pytest.mark.parametrize("network", ["network.activation=tanh", "network.residual=true"])
def test_other_networks_track_on_the_true_pendulum(network, folder):
    found = nnmpc(f"run {QUICK} {network} train.epochs=8 wandb.mode=disabled", folder)
    assert found["tracking_error_percent"] < 1 and found["max_violation"] == 0
    if "tanh" in network:
        with pytest.raises(SystemExit, match=r'Tanh\. Use "lp"'):
            nnmpc("tighten model.path=run/model.pt tighten.method=mip wandb.mode=disabled", folder)


def test_a_state_dict_is_not_misread_as_relus(folder):
    source = pendulum_model().network.source
    torch.save(source.state_dict(), folder / "weights.pt")
    command = "train network.path=weights.pt data.samples=500 wandb.mode=disabled"
    nnmpc(command, folder)
    assert "ReLU is assumed" in (folder / "run/report.html").read_text()
    nnmpc(f"{command} network.activation=leaky_relu:0.2", folder)
    said = (folder / "run/report.html").read_text()
    assert "ReLU is assumed" not in said and "read with network.activation=leaky_relu:0.2" in said
    source[1], z = torch.nn.LeakyReLU(0.2), torch.linspace(-2, 2, 30).double().reshape(10, 3)
    torch.testing.assert_close(nm.Model.load(folder / "run/model.pt").network(z), source(z))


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
    names = ["=1+1 $x^$", "<script>alert(1)</script>Δp;=1+1;"]
    u = np.random.default_rng(0).uniform(size=(200, 1))
    rows = np.c_[u, np.convolve(u[:, 0], [0, 1, 0.5, 0.25])[:200]]
    np.savetxt(
        folder / "log.csv",
        rows,
        delimiter=",",
        header=",".join(names),
        comments="",
        encoding="utf-8",
    )
    data = {"path": "log.csv", "inputs": [0], "outputs": [1], "window": 5}
    mine = {"defaults": ["log", "_self_"], "data": data, "train": {"epochs": 1}}
    (folder / "conf/data").mkdir(parents=True)
    (folder / "conf/data/rig.yml").write_text("# @package _global_\n" + yaml.dump(mine), "utf-16")
    command = "PYTHONIOENCODING=cp1252 nnmpc run --config-dir conf data=rig hydra.run.dir=run"
    assert r"\u0394p" in shell(command, folder).stdout
    assert "<script>" not in (folder / "run/report.html").read_text()
    header = next(csv.reader((folder / "run/trajectory.csv").read_text().splitlines()))
    assert f"u0: {names[0]}" in header and "y0: <script>alert(1)</script>Δp;'=1+1;" in header
    (folder / "run/model.pt").rename(folder / "rig.pt")
    assert nnmpc("evaluate model.path=rig.pt reference=[1.0]", folder)["final_error"] < 1e-3


@pytest.mark.parametrize("formula", ["=1+1", "+1", "-1", "@A1", " =1", '"=1"', "＝1"])
@pytest.mark.parametrize("before", ["", "a;", "a\t", "a\n", "a\r", "a\r\n", "a;;"])
def test_no_text_is_a_formula_however_a_spreadsheet_splits_it(before, formula, tmp_path):
    name = f"{before}{formula};"
    Report("", tmp_path, {}, Mock()).csv("steps", ["a-b", name, "c"], [[0, name, -1.5]])
    for delimiter in ",;\t":
        with (tmp_path / "steps.csv").open(newline="", encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not any(re.match(r'[\s"]*[-=+@＝]', cell) for cell in cells if cell != "-1.5")
        if delimiter == ",":
            assert [cell.replace("'", "") for cell in cells[:-1]] == ["a-b", name, "c", "0", name]
            assert cells[-1] == "-1.5"


UNRELATED = {
    "config.yaml": b"database: !secret url",
    "mkdocs.yml": b"a: !!python/name:b.c",
    "chart/values.yaml": b"a: {{ b }}\n\tc",
    "data/dump.yaml": b"\xff\0\0\1\2",
    "plant/cstr.yaml": b"a: 1",
    "twin.yaml": b"a: 1",
    "twin.yml": b"a: 1",
    "seed/notes.txt": b"",
}


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


@pytest.mark.parametrize(
    ("flag", "encoding"),
    [("--config-dir ", "utf-8-sig"), ("--config-dir=", "utf-16"), ("-cp ", "utf-16-be")],
)
def test_only_the_configs_in_use_are_read(flag, encoding, tmp_path, monkeypatch, capsys):
    mine = {
        "mine.yml": "defaults: [config, _self_]\nreference: 0.25",
        "study/deep/long.YML": "# @package _global_\nmpc: {horizon: 17}  # Δ",
    }
    write_files(tmp_path / "own", UNRELATED | {k: v.encode(encoding) for k, v in mine.items()})
    monkeypatch.chdir(tmp_path)
    arguments = f"nnmpc run {flag}own -cn mine.yml +study/deep=long seed=3".split()
    monkeypatch.setattr(sys, "argv", [*arguments, "--cfg", "job"])
    cli.main()
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["reference"], config["mpc"]["horizon"], config["seed"]) == (0.25, 17, 3)
    monkeypatch.setattr(sys, "argv", [*arguments, "--help"])
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    assert "chart: values" in capsys.readouterr().out


@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
def test_a_sweep_survives_a_failed_job_and_shares_its_network(launcher, folder):
    named = "# @package _global_\nwandb: {name: '${seed}', project: 2024, tags: [1, a]}"
    write_files(folder / "own", UNRELATED | {"study/named.yml": named.encode("utf-16")})
    sweep = f"nnmpc run -m hydra/launcher={launcher} hydra.sweep.dir=sweep -cd own +study=named"
    sweep += f" {QUICK} reference=0.3,3.0,0.4"
    assert "closest reference" in shell(sweep, folder, succeeds=False).stderr
    jobs = [folder / "sweep" / str(job) for job in range(3)]
    assert ["error" in metrics(job) for job in jobs] == [False, True, False]
    assert len(list(folder.glob("outputs/cache/*/model.pt"))) == 1
    runs = [next(r.run for r in wandb_records(job) if r.HasField("run")) for job in jobs]
    assert len({run.run_id for run in runs}) == 3
    assert len({run.run_group for run in runs}) == 1 and runs[0].run_group
    assert (runs[0].display_name, runs[0].project, list(runs[0].tags)) == ("0", "2024", ["1", "a"])
    # A job on another machine sees the user's folder, but no temporary copy of it.
    sources = yaml.safe_load((jobs[0] / ".hydra/hydra.yaml").read_text())["hydra"]["runtime"]
    assert str(folder / "own") in [source["path"] for source in sources["config_sources"]]


def test_training_under_ddp(folder):
    assert nnmpc(f"train {QUICK} train.devices=2", folder, own_process=True)["test_rmse"] < 0.03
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
        ("train wandb.mode=disabled network.activation=tahn", "Did you mean 'tanh'"),
        ("train wandb.mode=disabled network.residual=2", "true or false"),
        (f"{EVALUATE} evaluate.exogenous=[1]", "takes no exogenous signals"),
        (f"{EVALUATE} evaluate.margin=0.1", "this run has none"),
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
        ("run -cd primary", "would hide it"),
        ("run -cd broken -cn twin", "would hide it"),
        ("run -cd broken -cn mine", "line 2"),
        ("run -cd broken -cn number", "number.yaml is not a config"),
        ("run -cd absent", "no config folder"),
        (f"{EVALUATE} wandb.name=[a,b]", "wandb.name must be text"),
        (f"{EVALUATE} wandb.tags=[[a]]", "wandb.tags must be text"),
        (f"{EVALUATE} wandb.tags=['']", "W&B did not start"),
        (f"{EVALUATE} wandb.project=a/b", "W&B did not start"),
        ("run -cd typo -cn mine", "Did you mean reference"),
    ],
)
def test_bad_input_ends_in_a_message(arguments, message, folder, monkeypatch):
    files = {
        "shadow/plant/pendulum.yaml": "a: 1",
        "broken/mine.yaml": "mpc:\n\thorizon: 3",
        "broken/number.yaml": "3",
        "broken/twin.yaml": "seed: 1",
        "broken/twin.yml": "seed: 2",
        "primary/config.yaml": "seed: 1",
        "typo/mine.yaml": "defaults: [config, _self_]\nrefrence: 0.3",
    }
    write_files(folder, {name: text.encode() for name, text in files.items()})
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", ["nnmpc", *arguments.split()])
    with pytest.raises(SystemExit, match=message):
        cli.main()
