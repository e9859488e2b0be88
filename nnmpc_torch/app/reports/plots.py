"""The report's figures. They use no pyplot, so no window and no global state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from nnmpc_torch.app.reports.wording import time_unit
from nnmpc_torch.design.terminal.polyhedra import Polyhedron
from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope

_LIMIT: dict[str, Any] = {"color": "tab:red", "linestyle": ":", "linewidth": 1.2}
_BAND: dict[str, Any] = {"color": "tab:red", "linewidth": 1}
_WANTED: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
_LEGEND: dict[str, Any] = {
    "ncols": 5,
    "fontsize": "small",
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
}


class TimeAxis(NamedTuple):
    """The time of each sample, and the label of the axis."""

    time: Array
    label: str


def time_axis(model: Model, count: int) -> TimeAxis:
    """Return the axis of `count` samples, in a unit that suits their span."""
    steps = np.arange(count, dtype=np.float64)
    if not model.sample_time:
        return TimeAxis(steps, "step")
    name, length = time_unit(count * model.sample_time)
    return TimeAxis(steps * model.sample_time / length, f"time ({name})")


def signals(
    axis: TimeAxis,
    names: Sequence[str],
    curves: dict[str, Array],
    *,
    reference: Array | None = None,
    measured: Array | None = None,
    limits: tuple[Array, Array] | None = None,
    band: tuple[Array, Array] | None = None,
    held: bool = False,
) -> Figure:
    """Draw a panel for each column of the curves. `held` draws each value until the next.

    `limits` has one value for each column, and `band` has a row for each time.
    """
    time = axis.time
    figure, panels = _panels(names, axis.label)
    for i, panel in enumerate(panels):
        for label, values in curves.items():
            style = "steps-post" if held else "default"
            panel.plot(time[: len(values)], values[:, i], drawstyle=style, label=label)
        if reference is not None:
            wanted = reference[: len(time), i]
            panel.plot(time, wanted, drawstyle="steps-post", label="reference", **_WANTED)
        if measured is not None:
            panel.plot(time, measured[:, i], label="measured", **_WANTED)
        if limits is not None:
            panel.axhline(limits[0][i], label="limits", **_LIMIT)
            panel.axhline(limits[1][i], **_LIMIT)
        if band is not None:
            style = "steps-post" if held else "steps-mid"
            panel.plot(time, band[0][: len(time), i], drawstyle=style, label="band", **_BAND)
            panel.plot(time, band[1][: len(time), i], drawstyle=style, **_BAND)
    panels[0].legend(**_LEGEND)
    return figure


def tubes(
    axis: TimeAxis,
    names: Sequence[str],
    loop: Array,
    plans: dict[int, Array],
    proved_steps: int,
    limits: tuple[Array, Array],
) -> Figure:
    """Draw the loop and its `plans`, each (3, steps, columns): a plan and its tube's two sides."""
    figure = signals(axis, names, {"closed loop": loop}, limits=limits)
    parts = (
        ("proved tube", "tab:orange", slice(proved_steps + 1)),
        ("estimated", "tab:grey", slice(proved_steps, None)),
    )
    for i, panel in enumerate(figure.axes):
        for start, (plan, lower, upper) in plans.items():
            when = axis.time[start : start + len(plan)]
            panel.plot(when, plan[:, i], "--", color="tab:orange", linewidth=1, label="plan")
            for label, colour, rows in parts:
                if len(when[rows]) > 1:
                    panel.fill_between(
                        when[rows],
                        lower[rows, i],
                        upper[rows, i],
                        color=colour,
                        alpha=0.3,
                        linewidth=0,
                        label=label,
                    )
    handles, labels = figure.axes[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    figure.axes[0].legend(entries.values(), entries, **_LEGEND)
    return figure


def grid(
    axis: TimeAxis, rows: Sequence[str], columns: Sequence[str], curves: dict[str, Array]
) -> Figure:
    """Draw a panel for each row and column of the curves (T, rows, columns)."""
    size = max(8.5, 2.2 * len(columns)), 1.1 + 1.9 * len(rows)
    figure = Figure(size, layout="constrained")
    panels = figure.subplots(len(rows), len(columns), sharex=True, sharey="row", squeeze=False)
    for (i, j), panel in np.ndenumerate(panels):
        for label, values in curves.items():
            panel.plot(axis.time, values[:, i, j], label=label)
        panel.grid(alpha=0.3)
    for panel, name in zip(panels[:, 0], rows, strict=True):
        panel.set_ylabel(name, parse_math=False)
    for top, bottom, name in zip(panels[0], panels[-1], columns, strict=True):
        top.set_title(name, parse_math=False, fontsize="medium")
        bottom.set_xlabel(axis.label)
    entries = panels[0, 0].get_legend_handles_labels()
    figure.legend(*entries, ncols=len(curves), fontsize="small", loc="outside upper right")
    return figure


def logarithmic(
    axis: TimeAxis,
    name: str,
    curves: dict[str, Array],
    limit: tuple[str, float] | None = None,
) -> Figure:
    figure, (panel,) = _panels([name], axis.label)
    for label, values in curves.items():
        panel.semilogy(axis.time[: len(values)], np.maximum(values, 1e-12), ".-", label=label)
    if limit is not None:
        panel.axhline(limit[1], label=limit[0], **_LIMIT)
    panel.legend(ncols=3, fontsize="small")
    return figure


def phase_plane(model: Model, states: Array, region: Polytope, target: Array) -> Figure:
    """Draw the first two states, and the terminal set's projection on them."""
    figure, panel = _plane(model)
    polyhedron = Polyhedron(region.H, region.h, model.snapshot().scale[: model.n])
    lower, upper = polyhedron.box()
    extent, corners = (upper - lower)[:2], []
    for angle in np.linspace(0, 2 * np.pi, 360):
        polyhedron.support(np.r_[[np.cos(angle), np.sin(angle)] / extent, np.zeros(model.n - 2)])
        corners.append(polyhedron.point()[:2])
    panel.fill(*np.transpose(corners), color="tab:green", alpha=0.35, label="terminal set")
    panel.plot(states[:, 0], states[:, 1], ".-", label="closed loop")
    panel.plot(*target[:2], "k+", markersize=10, label="target")
    figure.legend(loc="outside right upper", fontsize="small")
    return figure


def convergence_map(
    model: Model, starts: Array, outcomes: NDArray[np.int64], target: Array
) -> Figure:
    figure, panel = _plane(model)
    looks = {
        "reaches the target": "go",
        "not there at the end": "y^",
        "loses its plan": "rx",
        "refused at the start": "k.",
    }
    for code, (label, look) in enumerate(looks.items()):
        if (outcomes == code).any():
            panel.plot(*starts[outcomes == code, :2].T, look, label=label)
    panel.plot(*target[:2], "k+", markersize=10, label="target")
    figure.legend(loc="outside right upper", fontsize="small")
    return figure


def _panels(names: Sequence[str], x_label: str) -> tuple[Figure, list[Axes]]:
    figure = Figure((8.5, 0.7 + 1.9 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0].tolist()
    for panel, name in zip(panels, names, strict=True):
        panel.set_ylabel(name, parse_math=False)
        panel.grid(alpha=0.3)
    panels[-1].set_xlabel(x_label)
    return figure, panels


def _plane(model: Model) -> tuple[Figure, Axes]:
    figure = Figure((8.5, 4), layout="constrained")
    panel = figure.subplots()
    panel.set_xlabel(model.state_names[0], parse_math=False)
    panel.set_ylabel(model.state_names[1], parse_math=False)
    panel.grid(alpha=0.3)
    return figure, panel
