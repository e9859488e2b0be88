"""Read one file as evenly sampled experiments, with an account of what was left out."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from nnmpc_torch.data import pieces
from nnmpc_torch.data.alignment import align
from nnmpc_torch.data.clock import holds_numbers
from nnmpc_torch.data.experiment import Experiment
from nnmpc_torch.data.screening import Sentinels, listed, places, plural, without_sentinels
from nnmpc_torch.data.signals import Signals, Tags, open_tables, read_columns
from nnmpc_torch.data.table import Format, Table
from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.support.checks import Array, check_positive
from nnmpc_torch.support.files import PathLike

_SHORTEST = 3  # samples in a piece


@dataclass(frozen=True, eq=False)
class ParsedLog:
    """A file's unbroken `pieces`, in the order of time, and sentences about them.

    `account` says what was read, `left_out` what was not, and `filled_in` what was not measured.
    """

    pieces: list[Experiment]
    account: list[str]
    left_out: list[str]
    filled_in: list[str]


def read_pieces(
    path: PathLike,
    inputs: Sequence[str | int],
    outputs: Sequence[str | int],
    exogenous: Sequence[str | int] = (),
    *,
    time: str | int | None = "auto",
    sample_time: float | None = None,
    default_sample_time: float | None = None,
    max_gap: float = 1.5,
    sentinels: Sentinels = "auto",
    given: Format | None = None,
) -> ParsedLog:
    """Read the columns that are given by name or index, as unbroken pieces.

    A bad cell, or a step above `max_gap` usual ones, ends a piece. Rows with a time in seconds are
    resampled to `sample_time`, and others are taken to be that far apart. `default_sample_time` is
    that of the files that this one must agree with.
    """
    if sample_time is not None:
        sample_time = check_positive(sample_time, "data.sample_time")
    if check_positive(max_gap, "data.max_gap") < 1:
        raise InvalidInputError(f"data.max_gap counts usual steps, so is 1 or more; got {max_gap}.")
    if not inputs or not outputs:
        raise InvalidInputError("data.inputs and data.outputs each need columns of their own.")
    found = _find(path, [*inputs, *exogenous, *outputs], time, given or Format())
    found = replace(found, each=[without_sentinels(signal, sentinels) for signal in found.each])
    table, signals = found.table, found.each
    m, held = len(inputs), len(inputs) + len(exogenous)
    left_out, filled_in = found.faults(), list[str]()
    if found.is_tagged:
        signals, missing, filled_in = align(table, signals[:held], signals[held:], max_gap)
        left_out += missing
    values = np.stack([signal.values for signal in signals], axis=1)
    lines, seconds = signals[0].lines, signals[0].seconds
    names = tuple(signal.name for signal in signals)
    input_names, exogenous_names, output_names = names[:m], names[m:held], names[held:]
    usable = np.isnan(values).sum(axis=1) == 0
    cuts = pieces.cut(table, lines, seconds, usable, max_gap, " s" if found.has_unit else "")
    left_out += cuts.gaps

    seconds, usual, timing = _timing(found, seconds, cuts.step, sample_time)
    step = sample_time or default_sample_time or usual
    grid_step = cuts.step if usual is None else step  # a row counter has a unit of its own
    if seconds is not None and grid_step is not None:
        pieces.check_samples(sum(np.ptp(seconds[rows]) for rows in cuts.pieces), grid_step)
    kept, short, resampled = [], [], False
    for rows in cuts.pieces:
        u, y = values[rows, :held], values[rows, held:]
        if len(rows) >= _SHORTEST and seconds is not None and grid_step is not None:
            if not pieces.is_even(seconds[rows], grid_step, found.has_unit):
                u, y = pieces.resample(seconds[rows], u, y, grid_step)
                resampled = True
        if len(y) < _SHORTEST:
            short.append(lines[rows])
        else:
            kept.append(
                Experiment(u[:, :m], y, input_names, output_names, step, u[:, m:], exogenous_names)
            )
    if not kept:
        remedy = "Check the columns with `nnmpc inspect`, data.max_gap and data.sample_time."
        lack = f"{table.source} has no {_SHORTEST} usable samples in a row."
        raise FileFormatError(" ".join([lack, *left_out, remedy]))
    if short:
        left_out.append(f"{places(table, np.concatenate(short))}: too few rows in a row to use.")

    roles = {"input": input_names, "exogenous signal": exogenous_names, "output": output_names}
    what = [f"the {plural(role, len(own))} {listed(own)}" for role, own in roles.items() if own]
    account = [f"Read {len(lines):,} rows of {table.source}, with {listed(what)}.", timing]
    if resampled and step is not None:
        account.append(f"They were resampled to an even step of {step:g} s.")
    return ParsedLog(kept, account, left_out, filled_in + cuts.bridged)


def _find(path: PathLike, keys: list[str | int], time: str | int | None, given: Format) -> Signals:
    """Read the signals from the one table or sheet that has them all."""
    found, errors = [], []
    for table in open_tables(path, given)[0]:
        try:
            found.append((table, *_locate(table, keys, time, given.time_unit)))
        except FileFormatError as error:
            errors.append(str(error))
    if not found:
        raise FileFormatError(" ".join(errors))
    if len(found) > 1:
        sources = listed([table.source for table, _, _ in found])
        raise FileFormatError(f"These columns are in {sources}. Choose one with data.sheet.")
    table, tags, columns = found[0]
    if len(set(columns)) < len(columns):
        raise InvalidInputError(
            "data.inputs, data.exogenous and data.outputs each need columns of their own."
        )
    return tags.read(columns) if tags else read_columns(table, columns, time, given.time_unit)


def _locate(
    table: Table, keys: list[str | int], time: str | int | None, unit: str | None
) -> tuple[Tags | None, list[int]]:
    with suppress(FileFormatError):
        columns = [table.column(key) for key in keys]
        by_name = all(isinstance(key, str) for key in keys)
        if by_name or all(holds_numbers(table, column) for column in columns):
            return None, columns
    tags = Tags.find(table, time, unit)
    return tags, [(tags or table).column(key) for key in keys]


def _timing(
    found: Signals, seconds: Array | None, step: float | None, sample_time: float | None
) -> tuple[Array | None, float | None, str]:
    """Return the times, their usual step if it is in seconds, and a sentence on their source."""
    if found.time is None or seconds is None or step is None:
        apart = "evenly spaced" if sample_time is None else f"{sample_time:g} s apart"
        return None, None, f"No column gives the time, so the rows are taken as {apart}."
    name = found.time.name
    if found.has_unit:
        return seconds, step, f"Times are read from {name}, with a usual step of {step:g} s."
    if sample_time is not None:
        sentence = f"The rows are counted by {name}, and taken as {sample_time:g} s apart."
        return seconds * (sample_time / step), sample_time, sentence
    # Only a blank among named columns says that this one is the table's index, so its time.
    is_index = any(found.table.names) and not found.table.names[0]
    if not is_index or (step == 1 and not np.nansum(seconds % 1)):
        remedy = "data.time_unit or data.sample_time gives their step in seconds"
        return seconds, None, f"The rows are counted by {name}; {remedy}."
    sentence = f"The time is taken from {name}, in seconds unless you set data.time_unit"
    return seconds, step, f"{sentence}, with a usual step of {step:g} s."
