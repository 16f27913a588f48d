"""Large sparse problems, beside CasADi with IPOPT.

Both times include building the model, and ours includes its certificate.

Usage: python -m benchmarks.sparse
"""

import statistics
from collections.abc import Callable

import torch

from torch_fletcher import Result, minimize

from . import ipopt
from .sparse_problems import Model, cart_pole, chain, net
from .timing import header, interleave, ratio, row

#: A problem, its size, and how many rounds it gets.
CASES = {
    "cart-pole, 500 knots": (cart_pole, 500, 5),
    "cart-pole, 5,000 knots": (cart_pole, 5000, 3),
    "net, 20×20": (net, 20, 5),
    "net, 60×60": (net, 60, 1),
    "chain, 1,000 links": (chain, 1000, 5),
}


def race(name: str, build: Callable[..., Model], size: int, rounds: int) -> None:
    results: list[Result] = []
    answers: list[ipopt.Answer] = []

    def ours() -> None:
        f, h, start = build(size)
        results.append(minimize(f, start, h))

    def theirs() -> None:
        answers.append(ipopt.solve(*build(size, ipopt.CASADI)))

    times = interleave({"ours": ours, "theirs": theirs}, rounds)
    (mine, other), result, answer = map(statistics.median, times.values()), results[0], answers[0]
    row(
        name,
        f"{mine:.2f} s" + ("" if result.success else ", failed"),
        f"{result.steps} of {1e3 * mine / result.steps:.0f} ms",
        f"{other:.2f} s" + ("" if answer.success else ", failed"),
        f"{statistics.median(each.inside for each in answers):.2f} s",
        f"{ratio(times['theirs'], times['ours']):.2f}×",
        f"{result.fun:.6g} / {answer.fun:.6g}",
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    minimize(torch.sum, [0.6, 0.8], lambda x: x @ x - 1)  # Loads what torch imports lazily.
    ipopt.solve(lambda x: x**2, lambda x: x - 1, [0.0])
    header(
        "Problem",
        "Ours",
        "Steps",
        "CasADi with IPOPT",
        "IPOPT alone",
        "Speed-up",
        "f, ours / theirs",
    )
    for name, case in CASES.items():
        race(name, *case)
