"""Editing facts into distilgpt2: the least change of two layers that gives prompts new endings.

Each prompt must give its new word at least half of the probability, which is the inequality
logsumexp(other logits) − own logit ≤ 0. The loss is ‖W − W₀‖², for the last two ``mlp.c_proj``. The
peer adds a squared hinge on the same rows to the loss. Each run is in a process of its own.

Usage: python -m benchmarks.editing
"""

import itertools
import multiprocessing
import warnings
from functools import partial
from typing import NamedTuple

import torch
import transformers
from torch import Tensor

from torch_fletcher import FletcherOptimizer, Inequality, PerSample

from .budget_tasks import GPT, sharing_weights
from .timing import header, interleave, peak_megabytes, row

COUNTRIES = """France Germany Italy Spain Japan China India Russia Canada Mexico Brazil Egypt Turkey
Greece Poland Sweden Norway Ireland Austria Belgium Denmark Finland Portugal Hungary Iran Iraq Syria
Israel Cuba Peru Chile Kenya Nigeria Ghana Libya Thailand Vietnam Indonesia Pakistan Afghanistan
Ukraine Romania Serbia Argentina Colombia Venezuela Australia Scotland Lebanon Jordan"""
CITIES = """Boston Denver Seattle Houston Chicago Dallas Miami Atlanta Detroit Phoenix Portland
Austin Oakland Memphis Orlando Tampa Baltimore Cleveland Pittsburgh Milwaukee Toronto Vancouver
Montreal Sydney Melbourne"""
#: A constraint counts as met within this much, which is a probability of 0.4975.
TOLERANCE = 1e-2


class Setting(NamedTuple):
    """``weight`` is the penalty's, or ``None`` for ours. The hinge starts ``margin`` early."""

    method: str
    lr: float
    steps: int
    weight: float | None = None
    margin: float = 0.0
    per_sample: bool = True
    radius: float = 0.5


PENALTIES = [
    Setting(method, lr / (weight if method == "sgd" else 1), 125, weight, margin)
    for method, lr in (("adam", 3e-4), ("adam", 1e-3), ("sgd", 1e-4), ("sgd", 4e-4))
    for weight, margin in ((0.25, 1.0), (1, 0.25))
]
# The best of those is at the edge of the grid, and has margin to spare.
PENALTIES += [
    Setting("adam", lr, 125, weight, margin)
    for lr in (1e-3, 3e-3)
    for weight, margin in ((0.25, 0.45), (0.1, 1.0))
]
OURS = [
    (20, Setting("sgd", 0.1, 25)),  # It warns that most steps are shortened.
    (20, Setting("sgd", 0.1, 25, radius=5.0)),
    (20, Setting("adam", 3e-4, 25)),
    (20, Setting("adam", 3e-4, 6, per_sample=False)),
    (50, Setting("sgd", 0.1, 25, radius=5.0)),
]


class Run:
    def __init__(self, edits: int, setting: Setting) -> None:
        tokenizer = transformers.AutoTokenizer.from_pretrained(GPT)
        prompts = [
            f"The capital of {country} is the city of" for country in COUNTRIES.split()[:edits]
        ]
        words = [f" {city}" for city in itertools.islice(itertools.cycle(CITIES.split()), edits)]
        self.data = [torch.tensor(tokenizer(texts).input_ids) for texts in (prompts, words)]
        self.model = sharing_weights(GPT)
        layers = [block.mlp.c_proj for block in self.model.transformer.h[-2:]]
        self.originals = [layer.weight for layer in layers]
        for layer in layers:
            layer.weight = torch.nn.Parameter(layer.weight.clone())
        self.weights, self.setting = [layer.weight for layer in layers], setting
        self.optimizer = self._optimizer()
        self.schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, setting.steps)

    def _optimizer(self) -> torch.optim.Optimizer:
        method, lr, _, weight, _, per_sample, radius = self.setting
        if weight is not None:
            kind = torch.optim.Adam if method == "adam" else partial(torch.optim.SGD, momentum=0.9)
            return kind(self.weights, lr)
        rows = (PerSample if per_sample else partial)(self.margins, *self.data)
        options = {"method": method, "lr": lr, "radius": radius}
        return FletcherOptimizer(self.weights, Inequality(rows), **options)

    def margins(self, prompts: Tensor, words: Tensor) -> Tensor:
        logits = self.model(prompts, logits_to_keep=1, use_cache=False).logits[:, 0]
        others = logits.scatter(1, words, -torch.inf)
        return others.logsumexp(1) - logits.gather(1, words)[:, 0]

    def change(self) -> Tensor:
        pairs = zip(self.weights, self.originals, strict=True)
        return sum((weight - original).square().sum() for weight, original in pairs)

    def step(self) -> None:
        self.optimizer.zero_grad()
        loss = self.change()
        if self.setting.weight is not None:
            hinge = (self.margins(*self.data) + self.setting.margin).relu()
            loss = loss + self.setting.weight * hinge.square().sum()
        loss.backward()
        self.optimizer.step()
        self.schedule.step()


class Outcome(NamedTuple):
    change: float
    worst: float
    first_seconds: float
    seconds: float
    megabytes: float
    #: The time of the later steps, over that of the peer's.
    slower: float


def outcome(edits: int, setting: Setting, peer: Setting | None = None) -> Outcome:
    """Train, and let any peer take a step after each of ours. The peak memory is that of both."""
    quiet()
    runs = {"own": Run(edits, setting)} | ({"peer": Run(edits, peer)} if peer else {})
    seconds = interleave({name: run.step for name, run in runs.items()}, setting.steps)
    run, own = runs["own"], seconds["own"]
    with torch.no_grad():
        change, worst = run.change().sqrt().item(), run.margins(*run.data).max().item()
    slower = sum(own[1:]) / sum(seconds.get("peer", own)[1:])
    return Outcome(change, worst, own[0], sum(own), peak_megabytes(), slower)


def outcomes(jobs: list[tuple], processes: int) -> list[Outcome]:
    with multiprocessing.get_context("spawn").Pool(processes, maxtasksperchild=1) as pool:
        return pool.starmap(outcome, jobs, 1)


def report(edits: int, setting: Setting, result: Outcome) -> None:
    row(edits, tuple(setting), *(f"{figure:.4g}" for figure in result))


def main() -> None:
    titles = "‖W − W₀‖", "Worst row", "First step, s", "All steps, s", "Peak MB"
    header("Edits", "Setting", *titles, "Later steps / penalty's")
    found = dict(zip(PENALTIES, outcomes([(20, each) for each in PENALTIES], 2), strict=True))
    for setting, result in found.items():
        report(20, setting, result)
    met = [setting for setting, result in found.items() if result.worst <= TOLERANCE]
    best = min(met, key=lambda setting: found[setting].change)
    for edits, setting in OURS:
        report(edits, setting, *outcomes([(edits, setting, best)], 1))


def quiet() -> None:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Restored")


if __name__ == "__main__":
    main()
