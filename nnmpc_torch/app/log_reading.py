"""Read the logs that `data` names, and hold out their test part."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nnmpc_torch.app.settings import Config, as_list
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.learning.logs import Experiment, Format, read_experiment
from nnmpc_torch.support.checks import check_positive

if TYPE_CHECKING:
    from nnmpc_torch.app.record import Record

_PARTS = ("path", "inputs", "outputs", "exogenous")


@dataclass(frozen=True, eq=False)
class Log:
    """Evenly sampled pieces, and sentences on what was read and how it was split."""

    train: list[Experiment]
    test: list[Experiment]
    summary: list[str]


def read_log(data: Config, record: Record) -> Log:
    train = _read(data, *(data[key] for key in _PARTS), data["sample_time"])
    if any(data[f"test_{key}"] is not None for key in _PARTS):
        parts = (
            data[key] if data[f"test_{key}"] is None else data[f"test_{key}"] for key in _PARTS
        )
        test = _read(data, *parts, train[0].sample_time)
        if any(np.array_equal(a.outputs, b.outputs) for a in train for b in test):
            raise InvalidInputError(
                "The test's outputs are training data. Change data.test_outputs or data.test_path."
            )
    else:
        fraction = check_positive(data["test_fraction"], "data.test_fraction")
        cuts = [(entry, len(entry) - round(fraction * len(entry))) for entry in train]
        train, test = [entry[:cut] for entry, cut in cuts], [entry[cut:] for entry, cut in cuts]
    rows = [sum(map(len, part)) for part in (train, test)]
    return Log(train, test, [f"{rows[0]:,} samples train the model, and {rows[1]:,} test it."])


def _read(data: Config, *where: Any) -> list[Experiment]:
    (paths, inputs, outputs), step = map(as_list, where[:3]), where[4]
    signals, m = [] if where[3] is None else as_list(where[3]), len(inputs)
    given = Format(**{field.name: data[field.name] for field in fields(Format)})
    options = {"time": data["time"], "max_gap": data["max_gap"], "given": given}
    experiments = []
    for path in paths or [""]:
        both = read_experiment(str(path), inputs + signals, outputs, sample_time=step, **options)
        experiments.append(
            replace(
                both,
                inputs=both.inputs[:, :m],
                input_names=both.input_names[:m],
                exogenous=both.inputs[:, m:],
                exogenous_names=both.input_names[m:],
            )
        )
        step = experiments[0].sample_time
    return experiments
