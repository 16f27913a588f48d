"""What the package needs to know about DDP and FSDP."""

from __future__ import annotations

import gc
import sys
import traceback
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


def is_sharded(t: Tensor) -> bool:
    """Return whether ``t`` is a DTensor, without importing that large package."""
    package = sys.modules.get("torch.distributed.tensor")
    return package is not None and isinstance(t, package.DTensor)


def refuse_flattened(param: Tensor) -> None:
    if getattr(param, "_is_flat_param", False) or getattr(param, "_fsdp_flattened", False):
        raise TypeError(
            "FullyShardedDataParallel (FSDP1) flattens the weights, so their constraints cannot "
            "be evaluated. Shard the model with torch.distributed.fsdp.fully_shard (FSDP2)."
        )


def refuse_sharded(params: Sequence[Tensor], feature: str) -> None:
    if any(map(is_sharded, params)):
        raise TypeError(
            f"{feature} cannot work on sharded (FSDP2, DTensor) parameters. Use Stiefel() or "
            "Sphere() with a training method such as 'adam', or use DDP or an unsharded copy."
        )


def shard_like(whole: Tensor, param: Any) -> Tensor:
    """Return the first rank's ``whole``, sharded as ``param`` is, if it is."""
    if not is_sharded(param):
        return whole
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(whole.contiguous(), param.device_mesh, param.placements)


def sum_over_shards(t: Tensor, param: Any) -> Tensor:
    """Sum ``t`` in place over the ranks that hold different parts of the DTensor ``param``."""
    mesh = param.device_mesh
    sent = t.to(mesh.device_type)  # An offloaded shard is on the host, which NCCL cannot send from.
    for axis, placement in enumerate(param.placements):
        if not placement.is_replicate():
            dist.all_reduce(sent, group=mesh.get_group(axis))
    return t if sent is t else t.copy_(sent)


class Replicas:
    """The ranks that hold copies of some parameters under DDP."""

    def __init__(self, group: dist.ProcessGroup) -> None:
        self._group = group

    def mean(self, t: Tensor) -> Tensor:
        total = t.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self._group)
        return total / self._group.size()

    def agree(self, t: Tensor) -> bool:
        """Return, on every rank, whether the vector ``t`` is the same on all of them."""
        extremes = torch.stack([t, -t]).nan_to_num()
        dist.all_reduce(extremes, dist.ReduceOp.MAX, group=self._group)
        return torch.equal(extremes[0], -extremes[1])


class Ranks:
    """Which ranks share an optimizer's problem.

    Args:
        group: the user's own answer. Without one, a DDP wrapper that owns a parameter tells. A
            process group alone proves nothing: its ranks may be solving separate problems.
        partitioned: whether each rank's optimizer holds different parameters, as under ZeRO.
    """

    def __init__(self, group: dist.ProcessGroup | None = None, partitioned: bool = False) -> None:
        if not (group is None or isinstance(group, dist.ProcessGroup)):
            raise TypeError(f"process_group must be a torch.distributed group; got {group!r}")
        self.group, self.partitioned = group, partitioned
        self._unrelated: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        self._found = None if group is None else Replicas(group)

    def __reduce__(self) -> tuple[Any, ...]:
        is_default = self.group is not None and self.group is dist.group.WORLD
        return (_default_ranks, ()) if is_default else (Ranks, (self.group, self.partitioned))

    def __deepcopy__(self, memo: object) -> Ranks:
        return Ranks(self.group, self.partitioned)

    def replicas(self, params: Iterable[Tensor]) -> Replicas | None:
        if self._found is None and _WRAPPERS and not self.partitioned:
            new = [w for w in _WRAPPERS if hasattr(w, "reducer") and w not in self._unrelated]
            wanted = set(params if new else ())
            for wrapper in new:
                if not wanted.isdisjoint(wrapper.parameters()) and wrapper.process_group.size() > 1:
                    self._found = Replicas(wrapper.process_group)
                self._unrelated.add(wrapper)
        return self._found

    def look_again(self) -> None:
        """Forget which wrappers own none of the parameters, since there are new parameters."""
        self._unrelated.clear()


def is_built_by_zero() -> bool:
    """Return whether ``ZeroRedundancyOptimizer`` is the caller. It leaves no other trace."""
    package = sys.modules.get("torch.distributed.optim.zero_redundancy_optimizer")
    frames = traceback.walk_stack(sys._getframe()) if package else ()
    return any(frame.f_globals is vars(package) for frame, _ in frames)


def _default_ranks() -> Ranks:
    return Ranks(dist.group.WORLD)


def _note_wrapper(module: nn.Module, *_: object) -> None:
    if isinstance(module, DistributedDataParallel):
        _WRAPPERS.add(module)


# DDP leaves no mark on a parameter, so each wrapper is noted as it takes its module. Composable
# ``replicate`` builds one too. Only wrappers older than this import have to be searched for.
_WRAPPERS: weakref.WeakSet[DistributedDataParallel] = weakref.WeakSet()
nn.modules.module.register_module_module_registration_hook(_note_wrapper)
if dist.is_available() and dist.is_initialized():
    _WRAPPERS.update(o for o in gc.get_objects() if issubclass(type(o), DistributedDataParallel))
