"""The terminal, whose code page may lack the letters of a user's names."""

from __future__ import annotations

import io
import sys


def escape_unprintable() -> None:
    """Print `Δp` as `\\u0394p` where it cannot be shown, as Python does on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
