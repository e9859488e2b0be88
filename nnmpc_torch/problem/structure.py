"""The part of a problem that no weight or limit changes: the stage vector, and its rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope

# A row's kind is one of these, or else the position in ζ of the slack that softens it.
# The rollout clips an input to keep a row ON_INPUTS, which must have ±1 on that one input.
HARD, ON_INPUTS = -1, -2
TERMINAL_SET = "the terminal set"
# The stages at which a row may apply.
_PREDICTED = slice(1, None)
_APPLIED = slice(None, -1)
_LAST = slice(-1, None)
_ALL = slice(None)


@dataclass(frozen=True)
class Layout:
    """Where each part stands in a stage's vector ζ. From stage `held` on, the input is held."""

    n: int
    m: int
    s: int
    horizon: int
    held: int
    memory: int
    slacks: int

    @cached_property
    def x(self) -> slice:
        return slice(self.memory, self.memory + self.n)

    @cached_property
    def u(self) -> slice:
        return slice(self.x.stop, self.x.stop + self.m)

    @cached_property
    def z(self) -> slice:
        return slice(self.x.start, self.u.stop)

    @cached_property
    def slack(self) -> slice:
        return slice(self.u.stop, self.u.stop + self.slacks)

    @cached_property
    def f(self) -> slice:
        return slice(self.slack.stop, self.width)

    @cached_property
    def width(self) -> int:
        return self.slack.stop + self.s


@dataclass(frozen=True, eq=False)
class Structure:
    """With d entries in ζ and r general rows, there are 2 d + r rows: `[ζ, −ζ, rows ζ]`.

    Attributes:
        rows: (r, d).
        kinds, labels: for each row. A label is (the side, if it is a limit, and a name).
        sources: for each row, its column of the limits, which are the upper ones of
            [x, u, rate], then the negated lower ones, then `constants`.
        applies: (N + 1, 2 d + r), whether a row holds at a stage.
        slack_penalties: (d,).
    """

    layout: Layout
    rows: Array
    kinds: NDArray[np.int64]
    labels: tuple[tuple[str, str], ...]
    sources: NDArray[np.int64]
    applies: NDArray[np.bool_]
    constants: Array
    slack_penalties: Array


@dataclass(frozen=True)
class Outline:
    """All that a `Structure` depends on. `limited` says which states have a limit."""

    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    outputs: int
    horizon: int
    held: int
    limited: tuple[bool, ...]
    limits_rates: bool
    weighs_rates: bool
    soft: tuple[float, ...] | None
    constraints: Polytope | None
    terminal: Polytope | None


@lru_cache(maxsize=64)
def structure(outline: Outline) -> Structure:
    """Lay out the stage vector, and list the rows of a problem with this outline."""
    n, m, terminal = len(outline.state_names), len(outline.input_names), outline.terminal
    extra = outline.constraints or Polytope(np.empty((0, n + m)), np.empty(0))
    on_states = [not row[n:].any() for row in extra.H]
    soft = outline.soft or (math.inf,) * n
    # A row on several states has the largest penalty of any soft limit.
    shared = max(filter(math.isfinite, soft), default=math.inf)
    limited = np.flatnonzero(outline.limited).tolist()
    penalties = [soft[i] for i in limited] + [shared] * sum(on_states)
    if terminal is not None:
        penalties.append(shared)
    remembers = outline.limits_rates or outline.weighs_rates or outline.held < outline.horizon
    layout = Layout(
        n=n,
        m=m,
        s=outline.outputs,
        horizon=outline.horizon,
        held=outline.held,
        memory=m if remembers else 0,
        slacks=sum(map(math.isfinite, penalties)),
    )

    table = _Table(layout, penalties)
    axes = np.eye(layout.width)
    for i in limited:
        table.both(axes[layout.x][i], i, _PREDICTED, table.next_slack(), outline.state_names[i])
    for i, name in enumerate(outline.input_names):
        own = axes[layout.u][i]
        table.both(own, n + i, _APPLIED, ON_INPUTS, name)
        if outline.limits_rates:
            table.both(own - axes[i], n + m + i, _APPLIED, ON_INPUTS, f"the rate of {name}")
    for i, (row, bound) in enumerate(zip(extra.H @ axes[layout.z], extra.h, strict=True)):
        stages, kind = (_PREDICTED, table.next_slack()) if on_states[i] else (_APPLIED, HARD)
        table.constant(row, bound, stages, kind, f"row {i} of the constraints")
    if terminal is not None:
        slack = table.next_slack()
        read = axes[layout.x.stop - terminal.H.shape[1] : layout.x.stop]
        for row, bound in zip(terminal.H @ read, terminal.h, strict=True):
            table.constant(row, bound, _LAST, slack, TERMINAL_SET)
    for row in axes[layout.slack]:
        table.constant(-row, 0.0, _ALL, HARD, "a slack")
    return table.finish()


class _Table:
    """Collects rows. One that bounds a single entry of ζ takes that entry's own place."""

    def __init__(self, layout: Layout, penalties: list[float]) -> None:
        self._layout, self._penalties = layout, iter(penalties)
        self._limits = layout.n + 2 * layout.m
        self._slack_penalties = np.zeros(layout.width)
        self._slacks = iter(range(layout.slack.start, layout.slack.stop))
        self._rows: list[Array] = []
        self._constants: list[float] = []
        self._entries: dict[int, tuple[int, slice, int, tuple[str, str]]] = {}

    def next_slack(self) -> int:
        """Return the next limit's kind: the place of a new slack if it is soft, and else HARD."""
        if not math.isfinite(penalty := next(self._penalties)):
            return HARD
        slack = next(self._slacks)
        self._slack_penalties[slack] = penalty
        return slack

    def both(self, row: Array, source: int, stages: slice, kind: int, name: str) -> None:
        """Add an upper and a lower limit on `row · ζ`."""
        self._add(row, source, stages, kind, ("upper", name))
        self._add(-row, self._limits + source, stages, kind, ("lower", name))

    def constant(self, row: Array, bound: float, stages: slice, kind: int, name: str) -> None:
        """Add the row `row · ζ ≤ bound`, whose bound no `update` changes."""
        self._add(row, 2 * self._limits + len(self._constants), stages, kind, ("", name))
        self._constants.append(bound)

    def _add(
        self, row: Array, source: int, stages: slice, kind: int, label: tuple[str, str]
    ) -> None:
        row, width = row.copy(), self._layout.width
        if kind >= 0:
            row[kind] = -1.0
        entry = int(np.abs(row).argmax())
        place = width + entry if row[entry] < 0 else entry
        if np.count_nonzero(row) != 1 or abs(row[entry]) != 1 or place in self._entries:
            place = 2 * width + len(self._rows)
            self._rows.append(row)
        self._entries[place] = source, stages, kind, label

    def finish(self) -> Structure:
        layout = self._layout
        count = 2 * layout.width + len(self._rows)
        kinds, sources = np.full(count, HARD), np.zeros(count, int)
        labels = [("", "")] * count
        applies = np.zeros((layout.horizon + 1, count), bool)
        for place, (source, stages, kind, label) in self._entries.items():
            sources[place], kinds[place], labels[place] = source, kind, label
            applies[stages, place] = True
        rows, constants = np.reshape(self._rows, (-1, layout.width)), np.array(self._constants)
        return Structure(
            layout, rows, kinds, tuple(labels), sources, applies, constants, self._slack_penalties
        )
