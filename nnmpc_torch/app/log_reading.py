"""Read the logs that `data` names, and hold out their test part."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from nnmpc_torch.app.config.settings import Config, as_list
from nnmpc_torch.data import Experiment, Format, ParsedLog, read_pieces
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.support.checks import check_positive

if TYPE_CHECKING:
    from nnmpc_torch.app.reports.record import Record

_ROLES = ("inputs", "outputs", "exogenous")
_TEST_KEYS = ("path", "sheet", *_ROLES)  # each has a twin that starts with test_


@dataclass(frozen=True, eq=False)
class Log:
    """Evenly sampled pieces, and sentences on what was read and how it was split."""

    train: list[Experiment]
    test: list[Experiment]
    summary: list[str]


def read_log(data: Config, record: Record) -> Log:
    """What was left out or filled in is also noted in `record`."""
    own = {key: data[f"test_{key}"] for key in _TEST_KEYS if data.get(f"test_{key}") is not None}
    for role in _ROLES:
        if role in own and len(as_list(own[role])) != len(columns(data, role)):
            raise InvalidInputError(f"data.test_{role} needs as many columns as data.{role}.")
    readings = _read(data, None)
    if own:
        train = [piece for reading in readings for piece in reading.pieces]
        tests = _read(data | own, train[0].sample_time)
        test = [piece for reading in tests for piece in reading.pieces]
        _check_apart(train, test)
        readings += tests
        how = f"The test data is given by {', '.join(f'data.test_{key}' for key in own)}"
    else:
        fraction = check_positive(data["test_fraction"], "data.test_fraction")
        train, test = _hold_out(readings, fraction)
        files = "each file" if len(readings) > 1 else "the file"
        how = f"The last {100 * fraction:g} % of {files} is held out"

    summary = []
    for reading in readings:
        notes = [*reading.left_out, *reading.filled_in]
        if reading.left_out:
            notes.insert(
                len(reading.left_out),
                f"That is left out, and nothing is interpolated across it: the log is split "
                f"there, which leaves {_size(reading.pieces)}.",
            )
        summary += [*reading.account, *notes]
        for note in notes:
            record.note(note)
    summary.append(f"{how}: training has {_size(train)}, and the test has {_size(test)}.")
    return Log(train, test, summary)


def columns(data: Config, role: str) -> list[str | int]:
    """The columns that `data` names as "inputs", "outputs" or "exogenous"."""
    return [] if data.get(role) is None else as_list(data[role])


def _read(data: Config, sample_time: float | None) -> list[ParsedLog]:
    """All files get `sample_time`, or else the first one's."""
    given = Format(**{field.name: data.get(field.name) for field in fields(Format)})
    options = {
        key: data[key] for key in ("time", "sample_time", "max_gap", "sentinels") if key in data
    }
    if not data["path"]:
        raise InvalidInputError("data.path must be a file, or a list of files.")
    readings = []
    for path in as_list(data["path"]):
        roles = (columns(data, role) for role in _ROLES)
        readings.append(
            read_pieces(str(path), *roles, default_sample_time=sample_time, given=given, **options)
        )
        sample_time = sample_time or readings[0].pieces[0].sample_time
    return readings


def _hold_out(
    readings: list[ParsedLog], fraction: float
) -> tuple[list[Experiment], list[Experiment]]:
    """Each file's first samples, and its last `fraction`, wherever its pieces end."""
    train, test = [], []
    for reading in readings:
        total = sum(map(len, reading.pieces))
        remaining = total - round(fraction * total)
        for piece in reading.pieces:
            cut = max(remaining, 0)
            train.append(piece[:cut])
            test.append(piece[cut:])
            remaining -= len(piece)
    train, test = list(filter(len, train)), list(filter(len, test))
    if not train or not test:
        raise InvalidInputError(
            f"data.test_fraction must be below 1, and leave rows for both parts; got {fraction:g}."
        )
    return train, test


def _check_apart(train: list[Experiment], test: list[Experiment]) -> None:
    # A short or flat piece may recur by chance, so only the longest is compared.
    longest = max(test, key=len)
    if any(np.array_equal(piece.outputs, longest.outputs) for piece in train):
        raise InvalidInputError(
            "The test's outputs are training data. Change data.test_outputs or data.test_path."
        )


def _size(pieces: list[Experiment]) -> str:
    samples = f"{sum(map(len, pieces)):,} samples"
    return samples if len(pieces) == 1 else f"{samples} in {len(pieces):,} pieces"
