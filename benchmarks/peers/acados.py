"""acados's real-time iteration, on a hand-written network function, in one C call for each step."""

from __future__ import annotations

import ctypes
import hashlib
import os
import re
import weakref
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from benchmarks.peers.c_model import CModel, address
from benchmarks.peers.statement import Statement
from benchmarks.problems import CACHE, MissingDataError
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.files import atomic_path

_FROM_PYPI = CACHE / "acados" / "acados" / "install"  # where `make bench` puts it
_OPTIONAL_SOLVERS = {"qpOASES": "qpOASES_e", "DAQP": "daqp"}  # with their libraries' names
_CLASHING = re.compile(rb"(?<=lib)(blasfeo|hpipm|daqp)(?=\.so)")


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The options of acados that matter for speed or cost.

    Attributes:
        qp: the QP solver. All but "partial HPIPM" condense the QP fully.
        block: the stages that partial condensing joins into one; `qp_cond_N` is N over this.
        mode: HPIPM's `hpipm_mode`.
        tolerance: each of HPIPM's four tolerances.
        barrier: HPIPM's first barrier parameter, `mu0`.
        warm_start: `qp_warm_start`, from the last step's QP.
        square_root: whether condensing and the Riccati recursion use their square-root forms.
        damping: the Levenberg–Marquardt weight on a step of the states and the inputs.
        cold: without a last plan, every state is guessed to be the present one, or the target.
    """

    qp: Literal["partial HPIPM", "full HPIPM", "qpOASES", "DAQP"] = "partial HPIPM"
    block: int = 1
    mode: Literal["SPEED_ABS", "SPEED", "BALANCE"] = "SPEED"
    tolerance: float = 1e-4
    barrier: float = 1.0
    warm_start: int = 0
    square_root: bool = True
    damping: float = 0.0
    cold: Literal["present", "target"] = "present"


@dataclass(frozen=True)
class Build:
    """An installation of acados, with its `include` and `lib` folders in `home`."""

    home: Path
    name: str

    def library(self, name: str) -> Path:
        return self.home / "lib" / f"lib{name}.so"

    @property
    def optional_solvers(self) -> list[str]:
        return [qp for qp, name in _OPTIONAL_SOLVERS.items() if self.library(name).is_file()]

    @property
    def flags(self) -> list[str]:
        folders = "", "acados", "blasfeo/include", "hpipm/include"
        flags = [f"-I{self.home / 'include' / folder}" for folder in folders]
        flags += [f"-DACADOS_WITH_{qp.upper()}" for qp in self.optional_solvers]
        # Unlike a RUNPATH, an RPATH also serves the libraries that acados itself needs.
        flags += [f"-L{self._renamed}", f"-Wl,--disable-new-dtags,-rpath,{self._renamed}"]
        return [*flags, *(["-DRECENT"] if self._is_recent() else []), "-lacados", "-lBLASFEO"]

    @cached_property
    def _renamed(self) -> Path:
        """The folder of a copy of the libraries, with some of their names in capitals.

        CasADi has libraries of the same names and other versions. A process loads each name once,
        so one of the two peers would get the other's, and crash.
        """
        files = {file.name: file.read_bytes() for file in sorted(self.home.glob("lib/*.so*"))}
        digest = hashlib.sha256(b"".join(files.values())).hexdigest()[:24]
        folder = (CACHE / "peers" / digest).resolve()
        for name, content in files.items():
            file = folder / _in_capitals(name.encode()).decode()
            if not file.is_file():
                with atomic_path(file) as scratch:
                    scratch.write_bytes(_in_capitals(content))
        return folder

    def _is_recent(self) -> bool:
        """Tell the two interfaces apart by a call that changed, since no header has a version."""
        header = (self.home / "include" / "acados_c" / "ocp_nlp_interface.h").read_text()
        if re.search(r"ocp_nlp_constraints_model_set\([^)]*ocp_nlp_out", header):
            return True
        if re.search(r"ocp_nlp_solver_create\([^)]*ocp_nlp_in", header):
            raise MissingDataError(f"The acados in {self.home} must be 0.5 or later.")
        return False


def _in_capitals(content: bytes) -> bytes:
    return _CLASHING.sub(lambda name: name[0].upper(), content)


@cache
def installed() -> Build:
    """Return the user's own build if ACADOS_SOURCE_DIR names one, and else that from PyPI."""
    own = os.environ.get("ACADOS_SOURCE_DIR")
    build = Build(Path(own or _FROM_PYPI).resolve(), "acados, own build" if own else "acados")
    if not build.library("acados").is_file():
        remedy = "Build it there, or unset ACADOS_SOURCE_DIR." if own else "Run `make acados`."
        raise MissingDataError(f"There is no {build.library('acados')}. {remedy}")
    return build


class _Setup(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("model", "weight", "terminal_weight", "target")),
        *((name, ctypes.c_void_p) for name in ("lower", "upper", "state", "input")),
        *((name, ctypes.c_char_p) for name in ("qp", "mode")),
        *((name, ctypes.c_double) for name in ("damping", "tolerance", "barrier")),
        *((name, ctypes.c_int) for name in ("horizon", "condensed_horizon", "warm_start")),
        *((name, ctypes.c_int) for name in ("square_root", "starts_at_target")),
    )


class Acados:
    def __init__(self, statement: Statement, tuning: Tuning) -> None:
        model, N, build = statement.model, statement.horizon, installed()
        if not np.isfinite([model.lower, model.upper]).all():
            raise ValueError("The acados peer needs finite limits on every state.")
        source = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")
        self._model = CModel(model, source, build.flags)
        self._x, self._u, self._inputs = (
            np.zeros(model.n),
            np.zeros(model.m),
            np.zeros((N, model.m)),
        )
        self._arrays = {  # C keeps their addresses
            "weight": block_diag(statement.R, statement.Q).astype(float),
            "terminal_weight": np.array(statement.P, float),
            "target": np.r_[statement.u_target, statement.x_target],
            "lower": np.r_[model.u_lower, model.x_lower],
            "upper": np.r_[model.u_upper, model.x_upper],
            "state": self._x,
            "input": self._u,
        }
        self._setup = _Setup(
            model=self._model.handle,
            **{name: address(array) for name, array in self._arrays.items()},
            qp=tuning.qp.encode(),
            mode=tuning.mode.encode(),
            damping=tuning.damping,
            tolerance=tuning.tolerance,
            barrier=tuning.barrier,
            horizon=N,
            condensed_horizon=max(1, N // tuning.block),
            warm_start=tuning.warm_start,
            square_root=tuning.square_root,
            starts_at_target=tuning.cold == "target",
        )
        library = self._library = self._model.library
        library.controller_create.restype = ctypes.c_void_p
        self._handle = ctypes.c_void_p(library.controller_create(ctypes.byref(self._setup)))
        if not self._handle:
            raise MissingDataError(f"The acados in {build.home} was built without {tuning.qp}.")
        weakref.finalize(self, library.controller_destroy, self._handle)
        self._step = library.controller_step
        self._step.restype = None

    def reset(self) -> None:
        self._library.controller_reset(self._handle)

    def __call__(self, x: Array) -> Array:
        self._x[:] = x
        self._step(self._handle)
        return self._u.copy()

    def plan(self) -> Array | None:
        succeeded = self._library.controller_plan(self._handle, address(self._inputs))
        return self._inputs if succeeded else None
