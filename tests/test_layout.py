"""Each layer of the package imports only from the layers below it."""

import ast

from .helpers import ROOT

PACKAGE = ROOT / "torch_fletcher"
LAYERS = ["linalg", "constraints", "problem", "methods", "solver", "training", "interop"]
FACE = {"__init__", "optimizer", "functional", "nn"}


def height(name):
    return len(LAYERS) if name in FACE else LAYERS.index(name) if name in LAYERS else -1


def test_imports_run_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            leaves_folder = isinstance(node, ast.ImportFrom) and node.level == len(parts)
            if leaves_folder and height((node.module or "nn").split(".")[0]) > height(parts[0]):
                upward.append((parts, node.module))
    assert upward == []
