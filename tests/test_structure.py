"""The package's shape, which users' programs and the next maintainer rely on."""

import ast
import re
from pathlib import Path

import nnmpc_torch as nm
from tests.shell import ROOT, shell

PACKAGE = Path(nm.__file__).parent
# A part may import only from its own line and those above it.
ORDER = [
    "errors",
    "released",
    "support",
    "compiled program",
    "network model targets estimation design problem solvers controller layer",
    "plants",
    "data",
    "identification",
    "tuning app",
    "__init__ __main__ precompile",
]
RANK = {part: rank for rank, line in enumerate(ORDER) for part in line.split()}
HEAVY = {"lightning", "hydra", "omegaconf", "wandb", "matplotlib"}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            if node.module == "nnmpc_torch":
                yield from ([node.module, alias.name] for alias in node.names)
            else:
                yield node.module.split(".")


def test_imports_go_one_way():
    for file in PACKAGE.rglob("*.py"):
        rank = RANK[file.relative_to(PACKAGE).with_suffix("").parts[0]]
        for top, *rest in imports(file):
            assert top not in HEAVY or rank >= RANK["identification"], (file, top)
            if top == "nnmpc_torch":
                assert RANK.get(rest[0], RANK["__init__"]) <= rank, (file, rest)


def test_pipelines_and_examples_use_only_the_public_interface():
    files = [file for folder in ("train", "examples") for file in (ROOT / folder).glob("*.py")]
    used = {".".join(name) for file in files for name in imports(file)}
    assert {name for name in used if "nnmpc" in name} == {"nnmpc_torch", "nnmpc_torch.plants"}


def test_the_exports_are_exactly_the_documented_ones():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`nm\.(\w+)", reference)) == set(nm.__all__)
    for name in nm.__all__:
        assert getattr(nm, name).__doc__, name


def test_the_library_and_the_help_load_nothing_heavy(tmp_path):
    def loaded(code):
        listing = f"import sys; {code}; print(*sys.modules)"
        return set(shell(f'python -c "{listing}"', tmp_path).stdout.split())

    assert not loaded("from nnmpc_torch import *") & (HEAVY | {"cvxpy"})
    assert not loaded("from nnmpc_torch.app.cli import main; main()") & (HEAVY | {"torch"})
    assert "horizon" in shell("nnmpc run --help", tmp_path).stdout
