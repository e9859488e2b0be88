"""Tell the user's own Gurobi licence from the trial one that comes with `gurobipy`."""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

_TRIAL = re.compile(rb"^\s*TYPE\s*=\s*PIP\s*$", re.IGNORECASE | re.MULTILINE)
_SHARED_FOLDER = {"win32": "C:/", "darwin": "/Library"}.get(sys.platform, "/opt")


def has_own_licence() -> bool:
    """Tell whether Gurobi would find a licence file that is not a copy of the trial one."""
    licences = []
    for file in _candidates():
        with suppress(OSError):
            licences.append(file.read_bytes())
    return bool(licences) and not any(map(_TRIAL.search, licences))


def _candidates() -> list[Path]:
    if named := os.environ.get("GRB_LICENSE_FILE"):
        return [Path(named)]
    shared = [Path(_SHARED_FOLDER, name) for name in ("gurobi", f"gurobi{_version()}")]
    return [folder / "gurobi.lic" for folder in (Path(os.path.expanduser("~")), *shared)]


@cache
def _version() -> str:
    try:
        return metadata.version("gurobipy").replace(".", "")
    except metadata.PackageNotFoundError:
        return ""
