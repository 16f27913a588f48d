"""Small problems and independent answers that several test files use."""

import copy
import subprocess
import sys
from pathlib import Path

import torch
from torch import nn
from torch.autograd.functional import jacobian

from torch_fletcher.linalg import select
from torch_fletcher.linalg.sparse import structure
from torch_fletcher.nn import OrthogonalLinear

ROOT = Path(__file__).parents[1]
TRAINERS = ["adam", "adamw", "sgd"]
FAST_SOLVERS = ["newton", "lbfgs"]
SOLVERS = [*FAST_SOLVERS, "gradient-eigenstep"]


def randn(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype)


def polar(x):
    u, _, vh = torch.linalg.svd(x.detach(), full_matrices=False)
    return u @ vh


def orthogonal(*shape, dtype=torch.float64):
    wide = torch.complex128 if dtype.is_complex else torch.float64
    return nn.Parameter(polar(randn(*shape, dtype=wide)).to(dtype))


def twin(param):
    return nn.Parameter(param.detach().clone())


def gram_residual(w):
    gram = w.mH @ w if w.shape[-2] >= w.shape[-1] else w @ w.mH
    return gram - torch.eye(gram.shape[-1])


def violations(w):
    """Each matrix's ‖h‖, in double precision."""
    w = w.detach().to(torch.complex128 if w.is_complex() else torch.float64)
    return torch.linalg.matrix_norm(gram_residual(w))


def unit_norm(x):
    return x @ x - 1


def symmetric(n):
    a = randn(n, n)
    return (a + a.T) / 2


def grad(f):
    return lambda x: jacobian(f, x, create_graph=x.requires_grad)


def dense_multipliers(f, h, x):
    rows, gradient = jacobian(h, x, create_graph=True), jacobian(f, x, create_graph=True)
    return torch.linalg.pinv(rows.T, rtol=1e-10) @ gradient


def dense_penalty(f, h, x, beta):
    """Fletcher's g, differentiable through a dense pseudo-inverse."""
    return f(x) - h(x) @ dense_multipliers(f, h, x) + beta * h(x) @ h(x)


def iterate_first(monkeypatch):
    """Make even a small Jacobian start on the matrix-free solver, with no search for sparsity."""
    monkeypatch.setattr(select, "_ROWS_AT_ONCE", 0)
    monkeypatch.setattr(select, "FEW_ROWS", 0)
    never_sparse(monkeypatch)


def never_sparse(monkeypatch):
    monkeypatch.setattr(structure, "looks_dense", lambda _: True)


def always_sparse(monkeypatch):
    """Treat even a small problem as large enough for its sparsity to pay."""
    monkeypatch.setattr(select, "FEW_ROWS", 0)


def network():
    return nn.Sequential(
        OrthogonalLinear(6, 8), nn.Tanh(), OrthogonalLinear(8, 4), nn.Tanh(), nn.Linear(4, 2)
    )


def regression_loss(model, seed=0, rows=slice(None)):
    generator = torch.Generator().manual_seed(seed)
    x, y = (torch.randn(16, width, generator=generator)[rows] for width in (6, 2))
    return (model(x.to(next(model.parameters()).dtype)) - y).square().mean()


def train(model, optimizer, seeds):
    for seed in seeds:
        optimizer.zero_grad()
        regression_loss(model, seed).backward()
        optimizer.step()


def snapshot(optimizer):
    params = [p.detach().clone() for group in optimizer.param_groups for p in group["params"]]
    return params, copy.deepcopy(optimizer.state_dict())


def assert_same(a, b):
    """Assert that two nests of tensors and plain values are equal bit for bit."""
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a:
            assert_same(a[key], b[key])
    elif isinstance(a, list | tuple):
        for x, y in zip(a, b, strict=True):
            assert_same(x, y)
    elif isinstance(a, torch.Tensor):
        torch.testing.assert_close(a, b, rtol=0, atol=0)
    else:
        assert a == b


def run_python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-6000:]
    return done.stdout
