"""Many small problems at once, beside a loop of SciPy's SLSQP and beside cvxpylayers.

Our times include a second-order certificate for each member.

Usage: python -m benchmarks.batches
"""

import statistics
import warnings

import cvxpy
import numpy as np
import scipy.optimize
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from torch_fletcher import BatchResult, Bounds, Inequality, minimize

from .timing import header, interleave, ratio, row

JOINTS, REST, JOINT_LIMIT = 5, 0.3, 1.0


def effort(angles: Tensor, _: Tensor) -> Tensor:
    return (angles - REST).square().sum()


def miss(angles: Tensor, target: Tensor) -> Tensor:
    """Return how far the tip of a planar arm, with links of length 1, is from its target."""
    headings = angles.cumsum(0)
    return torch.stack([headings.cos().sum(), headings.sin().sum()]) - target


def reachable(count: int) -> Tensor:
    angles = JOINT_LIMIT * (2 * torch.rand(count, JOINTS, dtype=torch.float64) - 1)
    return torch.vmap(miss)(angles, torch.zeros(count, 2))


def our_arms(targets: Tensor, limited: bool) -> BatchResult:
    start = torch.full((len(targets), JOINTS), REST, dtype=torch.float64)
    constraint = [miss, Bounds(-JOINT_LIMIT, JOINT_LIMIT)] if limited else miss
    return minimize(effort, start, constraint, args=(targets,), batched=True)


def slsqp_arm(target: np.ndarray, limited: bool, by_hand: bool) -> scipy.optimize.OptimizeResult:
    """Its derivatives are NumPy written by hand, or else autograd's on the functions above."""

    def h(q: np.ndarray) -> np.ndarray:
        return np.array([np.cos(q.cumsum()).sum(), np.sin(q.cumsum()).sum()]) - target

    def jacobian(q: np.ndarray) -> np.ndarray:
        if by_hand:
            return np.array([-np.sin(q.cumsum()), np.cos(q.cumsum())])[:, ::-1].cumsum(1)[:, ::-1]
        goal = torch.from_numpy(target)
        return torch.autograd.functional.jacobian(lambda x: miss(x, goal), torch.tensor(q)).numpy()

    return scipy.optimize.minimize(
        lambda q: (((q - REST) ** 2).sum(), 2 * (q - REST)),
        np.full(JOINTS, REST),
        jac=True,
        method="SLSQP",
        bounds=[(-JOINT_LIMIT, JOINT_LIMIT)] * JOINTS if limited else None,
        constraints={"type": "eq", "fun": h, "jac": jacobian},
        tol=1e-9,
    )


def race_arms(count: int, limited: bool, rounds: int) -> None:
    targets, found = reachable(count), {}

    def loop(by_hand: bool) -> None:
        found["theirs"] = [slsqp_arm(each, limited, by_hand) for each in targets.numpy()]

    contenders = {
        "ours": lambda: found.update(ours=our_arms(targets, limited)),
        "autograd": lambda: loop(False),
        "by hand": lambda: loop(True),
    }
    times = interleave(contenders, rounds)
    row(
        f"{count:,}" + ", joint limits" * limited,
        f"{statistics.median(times['ours']):.2f} s",
        *(f"{ratio(times[name], times['ours']):.1f}×" for name in ("autograd", "by hand")),
        f"{found['ours'].success.sum()} / {sum(each.success for each in found['theirs'])}",
        f"{found['ours'].fun.mean():.4f} / {np.mean([each.fun for each in found['theirs']]):.4f}",
    )


def race_programmes(count: int, n: int, m: int, rounds: int) -> None:
    """Minimise ½‖Lx‖² + ⟨c, x⟩ subject to Σx = 1 and Gx ≤ h, and differentiate by all the data."""
    root = torch.eye(n) + torch.randn(count, n, n, dtype=torch.float64) / n**0.5 / 2
    c, g = torch.randn(count, n).double(), torch.randn(count, m, n).double()
    data = [t.requires_grad_() for t in (root, c, g, g.mean(2) + torch.rand(count, m))]
    weights, found = torch.randn(count, n), {}

    x, symbols = cvxpy.Variable(n), [cvxpy.Parameter(t.shape[1:]) for t in data]
    loss = cvxpy.Minimize(cvxpy.sum_squares(symbols[0] @ x) / 2 + symbols[1] @ x)
    problem = cvxpy.Problem(loss, [cvxpy.sum(x) == 1, symbols[2] @ x <= symbols[3]])
    layer = CvxpyLayer(problem, symbols, [x])

    def ours() -> Tensor:
        return minimize(
            lambda x, root, c, *_: (root @ x).square().sum() / 2 + c @ x,
            torch.zeros_like(c),
            [lambda x, *_: x.sum() - 1, Inequality(lambda x, root, c, g, h: g @ x - h)],
            args=data,
            batched=True,
            differentiable=True,
        ).x

    def exact() -> Tensor:
        """Solve the KKT equations on the rows that our answer shows to be active."""
        is_active = (g @ found["ours"][0][..., None])[..., 0] > data[3] - 1e-9
        rows = torch.cat([torch.ones_like(g[:, :1]), g * is_active[..., None]], 1)
        corner = torch.nn.functional.pad(~is_active, (1, 0)).diag_embed().to(g)
        kkt = torch.cat([torch.cat([root.mT @ root, rows.mT], 2), torch.cat([rows, corner], 2)], 1)
        sides = torch.cat([-c, torch.ones_like(c[:, :1]), data[3] * is_active], 1)
        return torch.linalg.solve(kkt, sides)[:, :n]

    def run(name: str) -> None:
        answer = {"ours": ours, "theirs": lambda: layer(*data)[0], "exact": exact}[name]()
        slopes = torch.autograd.grad((answer * weights).sum(), data)
        found[name] = answer.detach(), torch.cat([t.flatten(1) for t in slopes], 1)

    times = interleave({"ours": lambda: run("ours"), "theirs": lambda: run("theirs")}, rounds)
    run("exact")
    wanted = found["exact"][1]
    errors = [(found[name][1] - wanted).norm(dim=1) / wanted.norm(dim=1) for name in times]
    row(
        f"{count:,} of {n} variables, {m} inequalities",
        *(f"{statistics.median(each):.2f} s" for each in times.values()),
        f"{ratio(times['theirs'], times['ours']):.1f}×",
        " / ".join(f"{each.median():.0e}" for each in errors),
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", ".* problems were not solved")  # The table counts them.
    our_arms(reachable(10), limited=True)  # Loads what torch imports lazily.
    header("Arms", "Ours", "Speed-up, autograd", "Speed-up, by hand", "Solved", "Mean f")
    for case in (1000, False, 5), (10_000, False, 1), (1000, True, 5):
        race_arms(*case)
    print()
    header("Quadratic programmes", "Ours", "cvxpylayers", "Speed-up", "Error of the gradient")
    for case in (128, 10, 10, 5), (1000, 10, 10, 3), (128, 50, 50, 3):
        race_programmes(*case)
