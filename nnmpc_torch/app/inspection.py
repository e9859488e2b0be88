"""`nnmpc inspect`: what a log holds, and a command to start from."""

from __future__ import annotations

import re
import shlex
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import fields, replace

import numpy as np
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

from nnmpc_torch.app.config.keys import Config, known_keys, suggestion
from nnmpc_torch.data import Format, pieces
from nnmpc_torch.data.clock import Evidence, find_clocks, holds_numbers, is_regular
from nnmpc_torch.data.screening import (
    Signal,
    places,
    quality_columns,
    spikes,
    without_sentinels,
)
from nnmpc_torch.data.signals import Signals, Tags, open_tables, read_columns
from nnmpc_torch.data.table import Table
from nnmpc_torch.data.timestamps import are_stamps
from nnmpc_torch.data.workbook import SheetTable
from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.support.checks import check_positive

_FORMAT_KEYS = tuple(field.name for field in fields(Format))
_KEYS = ("time", "max_gap", "sentinels", *_FORMAT_KEYS)
USAGE = f"usage: nnmpc inspect FILE [data.KEY=value ...]\n\nKEY is one of {', '.join(_KEYS)}."

_AT_ONCE = 16  # columns that are held as text together
_INPUT_NAME = re.compile(r"^u|\b(co|op|mv)\b|valve|heater|_hea|torque|pump|input|power", re.I)
_STEPPED = 0.25  # an input is guessed to change in less than this share of the output's changes


def inspect(arguments: list[str]) -> None:
    if not arguments or {"-h", "--help"} & set(arguments):
        print(USAGE)
        return
    path, *overrides = arguments
    options = _options(overrides)
    given = Format(**{key: options[key] for key in _FORMAT_KEYS})
    tables, refusals = open_tables(path, given)
    failures = []
    for table in tables:
        start = ["nnmpc", "run", "data=log", f"data.path={_quoted(path)}", *overrides]
        if isinstance(table, SheetTable) and len(tables) > 1:
            start.append(f"data.sheet={_quoted(table.sheet)}")
        try:
            for line in _describe(table, options, start):
                _show(line)
        except FileFormatError as error:
            failures.append(f"{error} Its columns are {table.names[:40]}.")
    if len(failures) == len(tables):
        raise FileFormatError(" ".join(failures + refusals))
    for sentence in failures + refusals:
        _show(sentence)


def _options(overrides: list[str]) -> Config:
    options = known_keys()["data"]
    for override in OverridesParser.create().parse_overrides(overrides):
        key, keys = override.key_or_group, [f"data.{key}" for key in _KEYS]
        if key not in keys:
            hint = suggestion(key, keys) or f"It takes {', '.join(keys)}."
            raise InvalidInputError(f"`nnmpc inspect` has no option {key}. {hint}")
        if override.is_sweep_override():
            raise InvalidInputError(f"Give {key} one value, in quotes if it holds a comma.")
        options[key.removeprefix("data.")] = override.value()
    check_positive(options["max_gap"], "data.max_gap")
    return options


def _describe(table: Table, options: Config, start: list[str]) -> Iterator[str]:
    if tags := Tags.find(table, options["time"], options["time_unit"]):
        columns = list(range(len(tags.names)))
        found = tags.read(columns)
    else:
        columns, found = _read_all(table, options["time"], options["time_unit"])
    found = replace(found, each=[without_sentinels(s, options["sentinels"]) for s in found.each])
    signals = dict(zip(columns, found.each, strict=True))
    layout = ", each with a time, a tag and a value" if tags else ""
    yield f"{table.source}: {len(table.lines):,} rows{layout}"
    yield from _listing(found, (tags or table).names, signals)
    yield from _timing(found, options["max_gap"])
    suspect = found.faults() + [
        f"{places(table, signal.lines[rows])}: {signal.name} leaps away and back, to as far as "
        f"{max(signal.values[rows], key=abs):.6g}. That is kept, unless data.sentinels lists it."
        for signal in found.each
        if (rows := spikes(signal.values)).size
    ]
    yield "Suspect values:" if suspect else "No suspect values."
    yield from (f"  {sentence}" for sentence in suspect)

    if roles := _guess_roles(signals):
        names = (tags or table).names
        for role, chosen in roles.items():
            start = [*start, f"data.{role}=[{','.join(_key(names, c) for c in chosen)}]"]
        yield "The roles below are a guess. Put what is measured but not chosen in data.exogenous."
        yield f"  {shlex.join(start)}"
    else:
        yield "A model needs two signals that change: an input and an output."
    yield ""


def _read_all(table: Table, time: str | int | None, unit: str | None) -> tuple[list[int], Signals]:
    """Read every column of numbers but the time. Of vectors, read those of the commonest length."""
    ratings = quality_columns(table)
    by_length = defaultdict(list)
    for column in range(len(table.names)):
        may_start_late = len(set(table.head(column))) <= 1
        is_signal = holds_numbers(table, column) or may_start_late
        if is_signal and column not in ratings and not are_stamps(table.head(column)):
            by_length[table.length(column)].append(column)
    if not by_length:
        raise FileFormatError(f"{table.source} has no column of numbers.")
    numeric = max(by_length.values(), key=len)
    clocks = {column for clock in find_clocks(table, time, ()) for column in clock.columns}
    first = ([column for column in numeric if column not in clocks] or numeric[-1:])[:_AT_ONCE]
    found = read_columns(table, first, time, unit)
    signals = dict(zip(first, found.each, strict=True))
    rest = [c for c in numeric if c not in (*first, *(found.clock.columns if found.clock else ()))]
    for start in range(0, len(rest), _AT_ONCE):
        group = rest[start : start + _AT_ONCE]
        signals |= zip(group, read_columns(table, group, None, None).each, strict=True)
    columns = [column for column in sorted(signals) if not np.isnan(signals[column].values).all()]
    return columns, replace(found, each=[signals[column] for column in columns])


def _listing(found: Signals, names: list[str], signals: dict[int, Signal]) -> Iterator[str]:
    width = max(len("name"), *map(len, names))
    yield f"  {'':>3}  {'name':{width}}  {'lowest':>12}  {'highest':>12}  {'readings':>9}"
    for column, name in enumerate(names):
        if column in signals:
            known = signals[column].values[~np.isnan(signals[column].values)]
            low, high = (known.min(), known.max()) if known.size else (np.nan, np.nan)
            content = f"{low:12.6g}  {high:12.6g}  {known.size:9,}"
            if low == high:
                content += "  constant"
        elif found.clock and column in found.clock.columns:
            content = "the time"
        elif length := found.table.length(column):
            content = f"{length:,} numbers, which is another length"
        else:
            content = "text" if found.table.head(column) else "empty"
        yield f"  {column:>3}  {name:{width}}  {content}"


def _timing(found: Signals, max_gap: float) -> Iterator[str]:
    if found.time is None or found.clock is None:
        yield "No column gives the time, so gaps cannot be seen. Set data.time or data.sample_time."
        return
    unit = " s" if found.has_unit else ""
    if found.clock.evidence is Evidence.POSITION and not unit:
        yield f"{found.time.name} gives no unit. Set data.time_unit, or data.sample_time."
    for signal in found.each if found.is_tagged else [found.time]:
        assert signal.seconds is not None
        seconds, lines = signal.seconds, signal.lines
        if found.is_tagged:
            seconds, firsts = np.unique(seconds, return_index=True)
            lines = lines[firsts]
        if len(seconds) < 2:
            continue
        try:
            cuts = pieces.cut(found.table, lines, seconds, ~np.isnan(seconds), max_gap, unit)
        except FileFormatError as error:
            yield str(error)
            continue
        steps = np.abs(np.diff(seconds[~np.isnan(seconds)]))
        duration = float(f"{steps.sum():.6g}")
        uneven = "" if is_regular(steps) else ", but uneven"
        unbroken = "" if cuts.gaps or cuts.bridged else ", with no gaps"
        yield (
            f"{signal.name}: a sample time of {cuts.step:g}{unit}{uneven}, "
            f"over {duration:,.12g}{unit}{unbroken}."
        )
        yield from (f"  {sentence}" for sentence in cuts.gaps + cuts.bridged)


def _guess_roles(signals: dict[int, Signal]) -> dict[str, list[int]]:
    """Guess that inputs are named as such, move in steps, or stand left of the outputs."""
    changes = {}
    for column, signal in signals.items():
        if count := np.count_nonzero(np.diff(signal.values[~np.isnan(signal.values)])):
            changes[column] = count
    if len(changes) < 2:
        return {}
    stepped = [c for c, count in changes.items() if count < _STEPPED * max(changes.values())]
    named = [column for column in changes if _INPUT_NAME.search(signals[column].name)]
    if 0 < len(named) < len(changes):
        stepped = named
    output = [column for column in changes if column not in stepped][-1]
    return {"inputs": stepped or [next(iter(changes))], "outputs": [output]}


def _key(names: list[str], column: int) -> str:
    name = names[column]
    return _quoted(name) if name and name.isprintable() and names.count(name) == 1 else str(column)


def _quoted(text: str) -> str:
    """Quote text so that Hydra's command line gives the same text back."""
    is_word = re.fullmatch(r"[A-Za-z_/.][\w/.-]*", text, re.ASCII) and not re.match(r"\.\d", text)
    if is_word and text.lower() not in ("null", "true", "false", "inf", "nan"):
        return text
    literal = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)  # or it would be an interpolation
    return QuotedString(literal, Quote.double).with_quotes()


def _show(line: str) -> None:
    """Print a line with control characters escaped, so that a file cannot steer the terminal."""
    print("".join(c if c.isprintable() else repr(c)[1:-1] for c in line))
