"""Make experiments of the arrays that a program holds."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.data.experiment import Experiment
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.support.checks import Array, Numbers, to_numpy


def split_arrays(
    inputs: Numbers,
    outputs: Numbers,
    exogenous: Numbers,
    sample_time: float | None,
    test_fraction: float,
) -> tuple[list[Experiment], list[Experiment]]:
    """Return the training and the test experiments. A row with NaN splits an experiment."""
    us, ys = _as_tables(inputs, "inputs"), _as_tables(outputs, "outputs")
    ds = [u[:, :0] for u in us] if exogenous is None else _as_tables(exogenous, "exogenous")
    u_rows, y_rows, d_rows = ([len(table) for table in part] for part in (us, ys, ds))
    if not u_rows == y_rows == d_rows:
        raise InvalidInputError(
            f"inputs, outputs and exogenous need the same rows, with time down the first axis; got "
            f"{u_rows}, {y_rows} and {d_rows}."
        )
    train, test = [], []
    for u, y, d in zip(us, ys, ds, strict=True):
        whole = Experiment(u, y, _names("u", u), _names("y", y), sample_time, d, _names("d", d))
        cut = len(whole) - round(test_fraction * len(whole))
        is_complete = ~np.isnan(whole.signals).any(axis=1)
        edges = np.flatnonzero(np.diff(np.r_[False, is_complete, False]))
        for begin, end in edges.reshape(-1, 2):
            if begin < cut:
                train.append(whole[begin : min(end, cut)])
            if cut < end:
                test.append(whole[max(begin, cut) : end])
    return train, test


def _names(letter: str, table: Array) -> tuple[str, ...]:
    return tuple(f"{letter}[{i}]" for i in range(table.shape[1]))


def _as_tables(given: Numbers, name: str) -> list[Array]:
    """Return one array (T, size) for each experiment."""
    parts = given if _holds_experiments(given) else [given]
    tables = [to_numpy(part, name) for part in parts]
    tables = [table[:, None] if table.ndim == 1 else table for table in tables]
    if any(t.ndim != 2 or not t.size or t.shape[1] != tables[0].shape[1] for t in tables):
        raise InvalidInputError(
            f"{name} must have shape (T, size), or be a list of such arrays of one size; got "
            f"{[table.shape for table in tables]}."
        )
    if any(np.isinf(table).any() for table in tables):
        raise InvalidInputError(f"{name} holds infinity; write a missing sample as NaN.")
    return tables


def _holds_experiments(given: Numbers) -> bool:
    """Return whether this is a list of tables, or of arrays too long to be the rows of one."""
    if not isinstance(given, list | tuple) or not given:
        return False
    return all(
        np.ndim(one) == 2 or (hasattr(one, "shape") and np.ndim(one) == 1 and len(one) > len(given))
        for one in given
    )
