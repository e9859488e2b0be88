"""Numbers and times as a report's sentences give them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

_UNITS = (("days", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6))
_ENOUGH = 3.0  # a span is given in the largest unit that it holds this many of


def time_unit(seconds: float) -> tuple[str, float]:
    """Return the name and the length in seconds of the unit that suits a span."""
    return next((unit for unit in _UNITS if seconds >= _ENOUGH * unit[1]), _UNITS[-1])


def samples(count: int, sample_time: float | None) -> str:
    counted = f"{count} sample{'' if count == 1 else 's'}"
    if not sample_time or not count:
        return counted
    return f"{counted} ({_duration(count * sample_time)})"


def _duration(seconds: float) -> str:
    name, length = time_unit(seconds)
    rounded = float(f"{seconds / length:.3g}")
    if rounded >= 1000 and length < 1:  # 1 s reads better than 1000 ms
        name, rounded = {"ms": "s", "µs": "ms"}[name], rounded / 1000
    return f"{rounded:g} {name}"


def numbers(values: Iterable[float]) -> str:
    """Return the values as a list on the command line."""
    return f"[{','.join(f'{value:.3g}' for value in values)}]"


def named(values: Iterable[float], names: Sequence[str]) -> str:
    return ", ".join(f"{value:.4g} in {name}" for value, name in zip(values, names, strict=True))
