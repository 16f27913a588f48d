"""100,000 float32 steps on noisy gradients. Neither ‖h‖ nor the memory may drift.

The tiny rate keeps ‖h‖ at rounding level, where the normal step is often skipped.

Usage: python -m benchmarks.soak
"""

import torch
from torch import nn

from torch_fletcher import FletcherOptimizer, Stiefel

from .timing import header, peak_megabytes, row

STEPS, WINDOWS = 100_000, 4

if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    runs = {
        "Stiefel(), rate 1e-3": (Stiefel(), 1e-3),
        "Stiefel(), rate 1e-7": (Stiefel(), 1e-7),
        "callable, rate 1e-3": (lambda w: w.T @ w - torch.eye(32), 1e-3),
    }
    header(
        "Constraint on 64×32", *(f"Worst ‖h‖, quarter {i + 1}" for i in range(WINDOWS)), "Growth"
    )
    for label, (constraint, lr) in runs.items():
        w = nn.Parameter(nn.init.orthogonal_(torch.empty(64, 32)))
        optimizer, worst, memory = FletcherOptimizer([w], constraint, lr=lr), [], []
        for _ in range(WINDOWS):
            worst.append(0.0)
            for step in range(STEPS // WINDOWS):
                w.grad = torch.randn_like(w)
                optimizer.step()
                if step >= 100:  # Adam's first steps are its longest.
                    x = w.detach().double()
                    worst[-1] = max(worst[-1], (x.T @ x - torch.eye(32)).norm().item())
            memory.append(peak_megabytes())
        row(label, *(f"{value:.1e}" for value in worst), f"{memory[-1] - memory[0]:.1f} MB")
        assert worst[-1] <= 1.5 * worst[0] and memory[-1] - memory[0] < 5
