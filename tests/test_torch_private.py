"""Torch's private names are all in one file, and the package works without each of them."""

import ast
import builtins
import re

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_fletcher import Bounds, FletcherOptimizer, PerSample, Stiefel, constrain
from torch_fletcher.utils import torch_private

from .helpers import ROOT, orthogonal

FILE = ROOT / "torch_fletcher" / "utils" / "torch_private.py"
NAMES = sorted({*re.findall(r'"(_[A-Za-z]\w+|hooked)"', FILE.read_text("utf-8"))})


def test_no_other_file_uses_a_private_name_of_torch():
    for path in {*FILE.parents[1].rglob("*.py")} - {FILE}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom | ast.Attribute):
                text = ast.unparse(node).partition("(")[0]
                if re.match(r"(from |import )?torch\b", text):
                    assert not re.search(r"[. ]_(?!_|foreach_)", text), (path, text)
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                assert node.attr not in NAMES and "_saved_" not in node.attr, (path, node.attr)


def weights_after_some_steps():
    torch.manual_seed(0)
    layer, net = constrain(nn.Linear(4, 4).double()), nn.Linear(3, 1).double()
    w, captured, x = orthogonal(4, 2), orthogonal(3, 2), torch.randn(2, 3, dtype=torch.float64)
    rows = PerSample(lambda x, y: net(x) - y, x, net(x).detach())
    upper = torch.ones(4, 2, dtype=torch.float64)
    optimizers = [
        FletcherOptimizer(layer),
        FletcherOptimizer(net, rows),
        FletcherOptimizer([w], [Bounds(-1, upper), lambda w: w.square().sum() - 2]),
        FletcherOptimizer([captured], Stiefel(), capturable=True),
        FletcherOptimizer(layer, method="newton"),
    ]
    params = [*layer.parameters(), *net.parameters(), w, captured]
    for optimizer in optimizers * 2:
        optimizer.zero_grad()
        optimizer.step(lambda: sum((p - 0.3).pow(4).sum() for p in params))
    return params


@pytest.mark.parametrize("name", NAMES)
def test_a_missing_name_leaves_the_steps_as_they_are(name, monkeypatch):
    expected = weights_after_some_steps()

    def without_it(owner, wanted, *default):
        return default[0] if wanted.startswith(name) else builtins.getattr(owner, wanted, *default)

    monkeypatch.setattr(torch_private, "getattr", without_it, raising=False)
    torch.set_float32_matmul_precision("high")
    try:
        assert_close(weights_after_some_steps(), expected)
    finally:
        torch.set_float32_matmul_precision("highest")
