"""Balls and spectral bounds beside the usual ways to keep them, and beside CVXPY.

Usage: python -m benchmarks.simple_sets [PART ...], with any of `PARTS`
"""

import copy
import itertools
import statistics
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pydoc_data.topics import topics

import cvxpy
import geotorch
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm

from torch_fletcher import (
    Ball,
    Constraint,
    EigenvalueBounds,
    FletcherOptimizer,
    SingularValueBounds,
    constrain,
    minimize,
)

from .timing import header, interleave, ratio, row, timed

LR = 1e-3
STARTS = "divided", "clipped"
PARTS = "balls", "caps", "geotorch_caps", "correlation", "language_model"
Step = Callable[[], object]


def gradients(shape: torch.Size) -> Iterator[Tensor]:
    """Cycle through noisy gradients whose mean keeps the constraint active."""
    generator = torch.Generator().manual_seed(0)
    mean, *noise = (torch.randn(shape, generator=generator) for _ in range(9))
    return itertools.cycle([0.3 * mean + each for each in noise])


def stepper(weight: Tensor, optimizer: torch.optim.Optimizer, after: Step = lambda: None) -> Step:
    draws = gradients(weight.shape)

    @torch.no_grad()
    def step() -> None:
        weight.grad = next(draws)
        optimizer.step()
        after()

    return step


def parametrized_stepper(layer: nn.Module, scale: float = 1.0) -> Step:
    """A parametrization also pays for computing the weight, and for its backward pass."""
    optimizer, draws = torch.optim.Adam(layer.parameters(), LR), gradients(layer.weight.shape)

    def step() -> None:
        optimizer.zero_grad()
        (scale * layer.weight).backward(next(draws))
        optimizer.step()

    return step


def repeated(step: Step, count: int) -> Step:
    return lambda: [step() for _ in range(count)]


@torch.no_grad()
def clip(weight: Tensor, upper: float = 1.0) -> None:
    left, values, right = torch.linalg.svd(weight, full_matrices=False)
    weight.copy_(left * values.clamp_max(upper) @ right)


def spectral(weight: Tensor) -> float:
    return torch.linalg.matrix_norm(weight.detach().double(), 2).item()


def balls() -> None:
    header("Rows", "Ours, ms", "÷ Adam and `renorm_`", "÷ fused Adam and `renorm_`", "p=1, ms")
    for shape in (64, 64), (256, 256), (768, 768), (3072, 768), (50257, 64):
        start = torch.randn(shape).renorm(2, 0, 1.0)
        ours, plain, fused, sparse = (nn.Parameter(start.clone()) for _ in range(4))
        steps = {
            "ours": stepper(ours, FletcherOptimizer([ours], Ball(), lr=LR)),
            "p=1": stepper(sparse, FletcherOptimizer([sparse], Ball(5.0, p=1), lr=LR)),
        }
        for name, weight in ("plain", plain), ("fused", fused):
            adam = torch.optim.Adam([weight], LR, fused=name == "fused" or None)
            steps[name] = stepper(weight, adam, lambda weight=weight: weight.renorm_(2, 0, 1.0))
        count = max(1, min(100, 2**21 // start.numel()))
        steps = {name: repeated(step, count) for name, step in steps.items()}
        interleave(steps, 3)
        seconds = interleave(steps, 21)
        ours_ms, sparse_ms = (1e3 * statistics.median(seconds[k]) / count for k in ("ours", "p=1"))
        ratios = [f"{ratio(seconds['ours'], seconds[name]):.2f}" for name in ("plain", "fused")]
        row("×".join(map(str, shape)), f"{ours_ms:.3g}", *ratios, f"{sparse_ms:.3g}")


def caps() -> None:
    """A layer starts either divided by its norm, or clipped, with many values on the cap."""
    header("Shape", "Start", "Method", "ms a step", "Ours is faster by", "Largest true norm")
    for (rows, columns), start in itertools.product([(768, 768), (3072, 768)], STARTS):
        layer = nn.Linear(columns, rows, bias=False)
        weight = layer.weight.data
        clip(weight) if start == "clipped" else weight.div_(spectral(weight))
        contenders = cap_contenders(layer)
        seconds: dict[str, list[float]] = {name: [] for name in contenders}
        norms = dict.fromkeys(contenders, 0.0)
        for _ in range(12):
            for name, (step, next_weight) in contenders.items():
                seconds[name].append(timed(step)[1])
                norms[name] = max(norms[name], spectral(next_weight()))
        own = seconds["`SingularValueBounds`"][1:]
        for name, (_, *times) in seconds.items():
            figures = f"{1e3 * statistics.median(times):.0f}", f"{ratio(times, own):.2f}"
            row(f"{rows}×{columns}", start, name, *figures, f"{norms[name]:.6f}")


def cap_contenders(layer: nn.Linear) -> dict[str, tuple[Step, Callable[[], Tensor]]]:
    """Return each method's step, and a way to get the weight of its next forward pass."""
    ours, clipped, normed = (copy.deepcopy(layer) for _ in range(3))
    constrain(ours, constraint=SingularValueBounds(upper=1.0))
    optimizer, adam = FletcherOptimizer(ours, lr=LR), torch.optim.Adam(clipped.parameters(), LR)
    by_svd = stepper(clipped.weight, adam, partial(clip, clipped.weight))
    by_power_iteration = parametrized_stepper(spectral_norm(normed))
    return {
        "`SingularValueBounds`": (stepper(ours.weight, optimizer), lambda: ours.weight),
        "Adam, clipped by SVD": (by_svd, lambda: clipped.weight),
        "`spectral_norm`": (by_power_iteration, lambda: copy.deepcopy(normed).weight),
    }


def geotorch_caps() -> None:
    """One step is timed, since it can take minutes."""
    header("Shape", "ms a step of geotorch", "True norm")
    for rows, columns in (768, 768), (3072, 768):
        layer = nn.Linear(columns, rows, bias=False)
        clip(start := layer.weight.detach().clone())
        geotorch.almost_orthogonal(layer, "weight", lam=1.0)  # Its singular values are in [0, 2].
        layer.weight = 1.99 * start
        seconds = timed(parametrized_stepper(layer, 0.5))[1]
        with torch.no_grad():
            row(f"{rows}×{columns}", f"{1e3 * seconds:.0f}", f"{spectral(layer.weight) / 2:.6f}")


def correlation(order: int = 30) -> None:
    target = torch.rand(order, order, dtype=torch.float64) * 2 - 1
    target = ((target + target.T) / 2).fill_diagonal_(1.0)

    def theirs() -> Tensor:
        x = cvxpy.Variable((order, order), PSD=True)
        distance = cvxpy.Minimize(cvxpy.sum_squares(x - target.numpy()))
        cvxpy.Problem(distance, [cvxpy.diag(x) == 1]).solve("SCS", eps=1e-10)
        return torch.from_numpy(x.value)

    def ours(method: str) -> Tensor:
        constraints = [EigenvalueBounds(lower=0), lambda x: x.diagonal() - 1]
        result = minimize(lambda x: (x - target).square().sum(), target, constraints, method)
        assert result.certificate.is_second_order
        return result.x

    header("Method", "Seconds", "Largest difference from CVXPY")
    theirs()
    reference, seconds = timed(theirs)
    row("CVXPY with SCS", f"{seconds:.2f}", "")
    for method in "newton", "lbfgs":
        x, seconds = timed(lambda method=method: ours(method))
        row(method, f"{seconds:.2f}", f"{(x - reference).abs().max():.0e}")


def language_model(steps: int = 60) -> None:
    """Fine-tune distilgpt2's last MLP with its spectral norms capped, or near where it started."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    base = AutoModelForCausalLM.from_pretrained("distilgpt2").eval().requires_grad_(False)
    text, tokenizer = (
        "\n".join(topics.values())[:60_000],
        AutoTokenizer.from_pretrained("distilgpt2"),
    )
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids)
    batches = tokens[: 128 * (steps + 8)].view(-1, 4, 32)[torch.randperm(steps + 8)]
    sets: dict[str, Callable[[Tensor], Constraint]] = {
        "Capped at the 50th singular value": lambda w: SingularValueBounds(
            upper=torch.linalg.svdvals(w)[49].item()
        ),
        "Within 1% of the pretrained": lambda w: Ball(
            0.01 * w.norm().item(), None, center=w.clone()
        ),
    }
    header("Constraint", "Method", "Held-out loss", "Relative violation", "Seconds")
    for (name, build), is_ours in itertools.product(sets.items(), (True, False)):
        model = copy.deepcopy(base)
        layers = model.transformer.h[-1].mlp.c_fc, model.transformer.h[-1].mlp.c_proj
        pairs = [(layer.weight.requires_grad_(), build(layer.weight.detach())) for layer in layers]
        _, seconds = timed(partial(fine_tune, model, pairs, batches[:steps], is_ours=is_ours))
        with torch.no_grad():
            held_out = batches[steps:].flatten(0, 1)
            loss = model(held_out, labels=held_out).loss.item()
            worst = max(each.value(w.double()).norm() / w.norm() for w, each in pairs)
        method = "ours" if is_ours else "Adam, then the projection"
        row(name, method, f"{loss:.3f}", f"{worst:.0e}", f"{seconds:.0f}")


def fine_tune(
    model: nn.Module, pairs: list[tuple[Tensor, Constraint]], batches: Tensor, *, is_ours: bool
) -> None:
    groups = [{"params": [w], "constraint": each} for w, each in pairs]
    optimizer = (FletcherOptimizer if is_ours else torch.optim.Adam)(groups, lr=LR)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        schedule.step()
        for weight, constraint in () if is_ours else pairs:
            weight.data.copy_(constraint.nearest(weight.data))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in sys.argv[1:] or PARTS:
        torch.manual_seed(0)
        globals()[part]()
        print()
