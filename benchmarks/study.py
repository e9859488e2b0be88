"""`python -m benchmarks.study` reruns the paper's three experiments, and redraws docs/study.md.

Finished jobs are kept in `outputs/study`; remove that folder to measure again.
"""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from omegaconf import OmegaConf

from benchmarks.tables import DOCS, markdown, publish

FOLDER = Path("outputs/study")
METHODS = ("mip", "lr", "elr", "local", "anytime")
PAPER = "mpc.P=nominal mpc.terminal=none mpc.bounds=interval mpc.solver=scip network.prune=false"
# As in the paper, the loop is closed around the model.
SETTING = (
    f"{PAPER} evaluate.against=model evaluate.steps=100 evaluate.map=0 tighten.method=interval"
)
EXPERIMENTS = {
    "width": "mpc.horizon=1 network.hidden=[10],[20],[50],[100],[200]",
    "depth": "mpc.horizon=1 network.hidden=[10],[10,10],[10,10,10,10],[10,10,10,10,10]",
    "horizon": "mpc.horizon=2,3,4,5 network.hidden=[50]",
}
MEASURES = {"tracking_error_percent": "steady error (%)", "solve_ms_max": "worst solve (ms)"}


def run(experiment: str) -> None:
    """One multirun, one job at a time so that the timings are fair."""
    done = FOLDER / experiment / "done"
    if not done.exists():
        sweep = f"{SETTING} {EXPERIMENTS[experiment]} seed=0,1,2 mpc.method={','.join(METHODS)}"
        command = [sys.executable, "-m", "nnmpc_torch", "run", "-m", *sweep.split()]
        # A job that fails is a result too, and its metrics say why.
        subprocess.run([*command, f"hydra.sweep.dir={done.parent}"], check=False)
        done.touch()


def collect(experiment: str) -> pd.DataFrame:
    rows = []
    for file in (FOLDER / experiment).glob("*/metrics.json"):
        config = OmegaConf.load(file.parent / ".hydra" / "config.yaml")
        hidden = config.network.hidden
        value = {"width": hidden[0], "depth": len(hidden), "horizon": config.mpc.horizon}[
            experiment
        ]
        job = {
            "experiment": experiment,
            "value": value,
            "method": config.mpc.method,
            "seed": config.seed,
        }
        rows.append(job | {"folder": file.parent} | json.loads(file.read_text()))
    return pd.DataFrame(rows)


def draw_measures(results: pd.DataFrame) -> Figure:
    figure = Figure((11, 6), layout="constrained")
    grid = figure.subplots(2, 3, sharey="row", sharex="col")
    for panels, (measure, label) in zip(grid, MEASURES.items(), strict=True):
        for panel, experiment in zip(panels, EXPERIMENTS, strict=True):
            for method, marker in zip(METHODS, "sv^x+", strict=True):
                own = results[(results.experiment == experiment) & (results.method == method)]
                seeds = own[measure].clip(lower=1e-4).groupby(own.value)
                panel.semilogy(seeds.median(), marker=marker, fillstyle="none", label=method)
                panel.fill_between(seeds.min().index, seeds.min(), seeds.max(), alpha=0.15)
            values = sorted(set(own.value))
            panel.set_xscale("log" if experiment == "width" else "linear")
            panel.set_xticks(values, list(map(str, values)))
            panel.set_xticks([], minor=True)
            panel.grid(alpha=0.3)
        panels[0].set_ylabel(label)
    for panel, name in zip(grid[1], ("neurons", "hidden layers of 10", "horizon N"), strict=True):
        panel.axhline(100, color="black", linestyle=":", label="sample time")
        panel.set_xlabel(name)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def draw_example(results: pd.DataFrame) -> Figure:
    figure = Figure((9, 4.5), layout="constrained")
    angle, torque = figure.subplots(2, sharex=True)
    chosen = results[(results.experiment == "width") & (results.value == 50) & (results.seed == 0)]
    for method, style in zip(METHODS, ("-", "-", "-", "--", ":"), strict=True):
        steps = pd.read_csv(chosen[chosen.method == method].folder.item() / "trajectory.csv")
        angle.plot(steps.time, steps.filter(regex="^y0"), style, label=method)
        torque.plot(steps.time, steps.filter(regex="^u0"), style, drawstyle="steps-post")
    angle.axhline(steps.filter(regex="^reference0").iloc[0, 0], color="black", linewidth=0.7)
    angle.set_ylabel("angle (rad)")
    torque.set(xlabel="time (s)", ylabel="torque (N·m)")
    figure.legend(loc="outside upper center", ncols=5)
    return figure


def table(results: pd.DataFrame) -> str:
    def cell(jobs: pd.DataFrame) -> str:
        error, worst = jobs[list(MEASURES)].median()
        failed = int(jobs.tracking_error_percent.isna().sum())
        time = f"{worst:,.3g} ms" if worst < 1e3 else f"{worst / 1e3:.2g} s"
        shown = "–" if failed == len(jobs) else f"{round(error, 2):.3g} % / {time}"
        return shown + (f" ({failed} failed)" if failed else "")

    rows = [
        [f"{experiment} {value}", *(cell(jobs[jobs.method == method]) for method in METHODS)]
        for experiment in EXPERIMENTS
        for value, jobs in results[results.experiment == experiment].groupby("value")
    ]
    return markdown(["Setting", *(f"`{method}`" for method in METHODS)], rows)


def main() -> None:
    for experiment in EXPERIMENTS:
        run(experiment)
    results = pd.concat(map(collect, EXPERIMENTS), ignore_index=True)
    draw_measures(results).savefig(DOCS / "images" / "study.png", dpi=90)
    draw_example(results).savefig(DOCS / "images" / "study-example.png", dpi=90)
    publish("study.md", "study", table(results))


if __name__ == "__main__":
    main()
