"""Read the logs that `data` names, and hold out their test part."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from nnmpc_torch.app.config.keys import Config
from nnmpc_torch.app.config.settings import as_list, columns
from nnmpc_torch.data import Experiment, Format, ParsedLog, read_pieces
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.support.checks import check_positive

_ROLES = ("inputs", "outputs", "exogenous")
_TEST_KEYS = ("path", "sheet", *_ROLES)  # each has a twin that starts with test_


@dataclass(frozen=True, eq=False)
class Log:
    """Evenly sampled pieces, and a `summary` of what was read and how it was split.

    `notes` repeats those of its sentences that say what was left out or filled in.
    """

    train: list[Experiment]
    test: list[Experiment]
    summary: list[str]
    notes: list[str]


def read_log(data: Config) -> Log:
    own = {key: data[f"test_{key}"] for key in _TEST_KEYS if data.get(f"test_{key}") is not None}
    for role in _ROLES:
        if role in own and len(as_list(own[role])) != len(columns(data, role)):
            raise InvalidInputError(f"data.test_{role} needs as many columns as data.{role}.")
    files = _read(data, None)
    if own:
        train = [piece for file in files for piece in file.pieces]
        tests = _read(data | own, train[0].sample_time)
        test = [piece for file in tests for piece in file.pieces]
        _check_apart(train, test)
        files += tests
        how = f"The test data is given by {', '.join(f'data.test_{key}' for key in own)}"
    else:
        fraction = check_positive(data["test_fraction"], "data.test_fraction")
        train, test = _hold_out(files, fraction)
        which = "each file" if len(files) > 1 else "the file"
        how = f"The last {100 * fraction:g} % of {which} is held out"

    summary, all_notes = [], []
    for file in files:
        notes = list(file.left_out)
        if file.left_out:
            notes.append(
                f"That is left out, and nothing is interpolated across it: the log is split "
                f"there, which leaves {_size(file.pieces)}.",
            )
        notes += file.filled_in
        summary += file.account + notes
        all_notes += notes
    summary.append(f"{how}: training has {_size(train)}, and the test has {_size(test)}.")
    return Log(train, test, summary, all_notes)


def _read(data: Config, sample_time: float | None) -> list[ParsedLog]:
    """Read each file at `sample_time`, or if that is None at the first file's."""
    given = Format(**{field.name: data.get(field.name) for field in fields(Format)})
    options = {
        key: data[key] for key in ("time", "sample_time", "max_gap", "sentinels") if key in data
    }
    if not data["path"]:
        raise InvalidInputError("data.path must be a file, or a list of files.")
    files = []
    for path in as_list(data["path"]):
        roles = (columns(data, role) for role in _ROLES)
        files.append(
            read_pieces(str(path), *roles, default_sample_time=sample_time, given=given, **options)
        )
        sample_time = sample_time or files[0].pieces[0].sample_time
    return files


def _hold_out(files: list[ParsedLog], fraction: float) -> tuple[list[Experiment], list[Experiment]]:
    """Split each file into its first samples and its last `fraction`, wherever its pieces end."""
    train, test = [], []
    for file in files:
        total = sum(map(len, file.pieces))
        remaining = total - round(fraction * total)
        for piece in file.pieces:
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
