"""Measured tables, and their places in the docs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from benchmarks.timing import Score
from nnmpc_torch.support.files import atomic_path

DOCS = Path(__file__).resolve().parents[1] / "docs"
_ROUNDING = 1e-9  # a violation below this is shown as 0


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, table: str) -> None:
    """Print the table, and put it between the page's markers of that name."""
    print(f"\n{name}\n{table}", flush=True)
    between = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    text, found = between.subn(lambda _: f"{table}\n", (DOCS / page).read_text(encoding="utf-8"), 1)
    if not found:
        raise LookupError(f"{page} has no place for the table {name}.")
    with atomic_path(DOCS / page) as scratch:
        scratch.write_text(text, encoding="utf-8")


def rounded(value: float) -> str:
    """To three digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,.10g}"


def ms(seconds: float) -> str:
    return rounded(1e3 * seconds)


def times(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,.10g}×"


def violation(score: Score) -> str:
    shown = "0" if score.violation < _ROUNDING else f"{score.violation:.1e}"
    return f"{shown}; steps without a plan: {score.unplanned}" if score.unplanned else shown
