"""Imports run one way, with no cycle. Those inside a function or for types alone count too."""

import ast
import graphlib
import importlib.util

from .helpers import ROOT

PACKAGE = ROOT / "torch_fletcher"
BASE = {"results", "errors", "utils"}
CONSTRAINTS = BASE | {"linalg", "constraints"}
TERMS = CONSTRAINTS | {"terms"}
SOLVER = TERMS | {"problem", "methods", "solver"}
MAY_IMPORT = {
    **dict.fromkeys(BASE, BASE),
    "linalg": BASE | {"linalg"},
    "constraints": CONSTRAINTS,
    "terms": TERMS,
    "training": TERMS | {"training"},
    "problem": TERMS | {"problem"},
    "methods": TERMS | {"problem", "methods"},
    "solver": SOLVER,
    "interop": SOLVER | {"training", "interop"},
    "closures": SOLVER | {"training", "interop", "closures"},
}
PUBLIC = {"__init__", "_compat", "optimizer", "nn", "functional"}


def imports():
    """Return the package's modules that each of its modules imports."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith(PACKAGE.name) for alias in node.names)
            if isinstance(node, ast.ImportFrom):
                written = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(written, module.rpartition(".")[0])
                for alias in node.names:
                    choices = f"{source}.{alias.name}", source, f"{source}.__init__"
                    graph[module].update([name for name in choices if name in paths][:1])
    return graph


def test_there_is_no_import_cycle():
    graph = imports()
    assert "torch_fletcher.solver.phases" in graph["torch_fletcher.solver.loop"]
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(graph)


def test_each_folder_imports_only_from_those_below_it():
    """In particular, training imports no solver."""
    for module, imported in imports().items():
        if (folder := module.split(".")[1]) not in PUBLIC:
            assert {name.split(".")[1] for name in imported} <= MAY_IMPORT[folder], module
