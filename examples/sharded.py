"""An orthogonal network sharded with FSDP2, on the CPU.

Usage: torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded.py
"""

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torch_fletcher import FletcherOptimizer
from torch_fletcher.nn import OrthogonalLinear


def main(steps: int = 150) -> None:
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    teacher = nn.Linear(16, 4).requires_grad_(False)
    model = nn.Sequential(OrthogonalLinear(16, 65), nn.ReLU(), OrthogonalLinear(65, 4))
    fully_shard(model, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))
    optimizer = FletcherOptimizer(model, lr=1e-2, feasibility_tol=1e-4)  # After sharding.

    torch.manual_seed(1 + dist.get_rank())
    losses = []
    for x in torch.randn(steps, 32, 16):
        optimizer.zero_grad()
        loss = (model(x) - teacher(x)).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())

    whole = model[0].weight.full_tensor()
    violation = (whole.T @ whole - torch.eye(16)).norm()
    if dist.get_rank() == 0:
        print(f"loss {losses[0]:.3f} → {losses[-1]:.3f}, ‖WᵀW − I‖ = {violation:.1e}")
    dist.barrier()  # Else a gloo thread may still hold the last tensor when Python exits.
    dist.destroy_process_group()
    assert losses[-1] < losses[0] / 10 and violation <= 1e-4


if __name__ == "__main__":
    main()
