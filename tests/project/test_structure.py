"""The package's shape, which users' programs and the next maintainer rely on."""

import ast
import graphlib
import re
from pathlib import Path

import nnmpc_torch as nm
from tests.helpers import ROOT
from tests.helpers.shell import shell

PACKAGE = Path(nm.__file__).parent
# A part may import only from its own line and those above it.
ORDER = [
    "errors",
    "released",
    "support",
    "compiled program",
    "network",
    "model",
    "targets",
    "estimation",
    "design",
    "problem",
    "solvers",
    "controller layer",
    "plants",
    "data",
    "identification",
    "tuning",
    "app",
    "__init__ __main__ precompile",
]
RANK = {part: rank for rank, line in enumerate(ORDER) for part in line.split()}
HEAVY = {"lightning", "hydra", "omegaconf", "wandb", "matplotlib"}


def module_name(file):
    parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {module_name(file): file for file in PACKAGE.rglob("*.py")}


def imports(file):
    """Yield each module that the file imports: in a function or for type checking too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module


def test_imports_go_one_way():
    for file in PACKAGE.rglob("*.py"):
        part = file.relative_to(PACKAGE).with_suffix("").parts[0]
        for name in imports(file):
            top, *rest = name.split(".")
            assert top not in HEAVY or part in ("identification", "app"), (file, top)
            if top == "nnmpc_torch":
                assert RANK[rest[0] if rest else "__init__"] <= RANK[part], (file, name)


def test_no_files_import_each_other():
    graph = {name: set(imports(file)) & set(MODULES) for name, file in MODULES.items()}
    assert "nnmpc_torch.network.chain" in graph["nnmpc_torch.network.encoding"]
    graphlib.TopologicalSorter(graph).prepare()  # a CycleError lists the cycle


def test_pipelines_and_examples_use_only_the_public_interface():
    files = [file for folder in ("train", "examples") for file in (ROOT / folder).glob("*.py")]
    used = {name for file in files for name in imports(file)}
    assert {name for name in used if "nnmpc" in name} == {"nnmpc_torch", "nnmpc_torch.plants"}


def test_the_tests_and_the_benchmarks_stand_apart():
    for folder, other in (("tests", "benchmarks"), ("benchmarks", "tests")):
        for file in (ROOT / folder).rglob("*.py"):
            assert other not in {name.split(".")[0] for name in imports(file)}, file


def test_the_tests_mirror_the_package_and_share_only_their_helpers():
    files = list((ROOT / "tests").rglob("*.py"))
    folders = {file.relative_to(ROOT / "tests").parts[0] for file in files if "test_" in file.name}
    assert folders == {file.parent.name for file in PACKAGE.glob("*/__init__.py")} | {"project"}
    for file in files:
        for name in imports(file):
            assert not name.startswith("tests") or name.startswith("tests.helpers"), (file, name)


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
