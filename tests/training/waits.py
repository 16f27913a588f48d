"""Training problems on any device, each with the most waits that one of its steps may take."""

import torch
from torch import nn, optim

from torch_fletcher import (
    Bounds,
    FletcherOptimizer,
    Inequality,
    PerSample,
    Simplex,
    Sphere,
    Stiefel,
)

from ..helpers import orthogonal


def leaves(tensors, device):
    return [t.detach().float().to(device, copy=True).requires_grad_() for t in tensors]


def lengths(w):
    return w.square().sum(1) - 1


def on(starts, constraint, **options):
    return lambda device: FletcherOptimizer(leaves(starts(), device), constraint, **options)


def matrices():
    """Enough entries for three buckets."""
    return [orthogonal(160, 128 + k) for k in range(7)]


def rows():
    return [nn.functional.normalize(torch.randn(8, 16))]


def mixture(device):
    params = leaves([*rows(), orthogonal(6, 4), torch.rand(9), torch.randn(5)], device)
    pairs = zip(params, [lengths, Stiefel(), Bounds(0, 1), None], strict=True)
    return FletcherOptimizer([{"params": [p], "constraint": c} for p, c in pairs])


def network(form, samples):
    def build(device):
        a, b, c = leaves([torch.randn(2, 8), torch.randn(8), torch.randn(8, 1) / 3], device)

        def net(x):
            return torch.addmm(b, x, a).tanh() @ c

        y = net(x := torch.rand(samples, 2).to(device)).detach()
        return FletcherOptimizer([a, b, c], form(lambda x, y: net(x) - y, x, y))

    return build


def plain(function, *data):
    return lambda: function(*data)


def overlapping(form):
    def build(device):
        matrix, (w,) = torch.randn(5, 40).to(device) / 6, leaves([torch.randn(40)], device)
        target = (matrix @ w.detach()).tanh()
        return FletcherOptimizer([w], form(lambda w: (matrix @ w).tanh() - target))

    return build


CASES = {
    "stiefel": (4, on(matrices, Stiefel())),
    "stiefel, shortened": (4, on(lambda: [orthogonal(9, 4)], Stiefel(), lr=0.3)),
    "stiefel, tolerance": (2, on(lambda: [orthogonal(9, 4)], Stiefel(), feasibility_tol=1e-5)),
    "stiefel, rmsprop": (2, on(lambda: [orthogonal(9, 4)], Stiefel(), method=optim.RMSprop)),
    "sphere": (4, on(rows, Sphere(), method="sgd", lr=0.1, momentum=0.9)),
    "bounds": (4, on(lambda: [torch.rand(200, 200) for _ in range(3)], Bounds(0, 1))),
    "simplex": (2, on(lambda: [torch.rand(4, 5).softmax(1)], Simplex(), lr=0.1)),
    "capturable stiefel": (0, on(lambda: [orthogonal(9, 4)], Stiefel(), capturable=True)),
    "capturable bounds": (0, on(rows, Bounds(-0.2, 0.3), method="sgd", capturable=True)),
    "separate equations": (4, on(rows, lengths)),
    "mixture": (6, mixture),
    "overlapping equations": (9, overlapping(lambda h: h)),
    "network": (7, network(plain, 3)),
    "samples": (7, network(PerSample, 40)),
    "separate inequalities": (8, on(rows, Inequality(lengths))),
    "overlapping inequalities": (10, overlapping(Inequality)),
}


def run(build, device, stepping, steps=6):
    """Return the weights and multipliers after some steps. ``stepping`` takes all but the first."""
    torch.manual_seed(0)
    optimizer = build(device)
    params = [p for group in optimizer.param_groups for p in group["params"]]
    for count in range(steps):
        for p in params:
            p.grad = torch.randn(p.shape).to(device)
        stepping(optimizer) if count > 1 else optimizer.step()
    return [t.detach().cpu() for t in (*params, *optimizer.multipliers())]
