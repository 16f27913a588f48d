"""Finding the ranks that share an optimizer's problem."""

from __future__ import annotations

import sys
import traceback
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from ..utils.shards import Replicas, is_sharded
from ..utils.wrappers import all_ddp_wrappers


class Ranks:
    """Which ranks share an optimizer's problem.

    Args:
        group: the user's ``process_group``. The default is that of a DDP wrapper that owns a
            parameter, and not the world group, whose ranks may be solving separate problems.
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
        if self._found is None and not self.partitioned:
            new = [w for w in all_ddp_wrappers() if w not in self._unrelated]
            wanted = set(params if new else ())
            for wrapper in new:
                if not wanted.isdisjoint(wrapper.parameters()) and wrapper.process_group.size() > 1:
                    self._found = Replicas(wrapper.process_group)
                self._unrelated.add(wrapper)
        return self._found

    def data_parallel(self, params: Sequence[Any]) -> Replicas | None:
        """Return the ranks whose batches make up one step, under DDP or under FSDP2."""
        if replicas := self.replicas(params):
            return replicas
        meshes = [p.device_mesh for p in params if is_sharded(p)]
        widest = max(meshes, key=lambda mesh: mesh.size(), default=None)
        return None if widest is None else Replicas(*widest.get_all_groups())

    def forget_unrelated(self) -> None:
        """Forget which wrappers own none of the parameters, since there are new parameters."""
        self._unrelated.clear()


def is_built_by_zero() -> bool:
    """Return whether ``ZeroRedundancyOptimizer`` is the caller. It leaves no other trace."""
    package = sys.modules.get("torch.distributed.optim.zero_redundancy_optimizer")
    frames = traceback.walk_stack(sys._getframe()) if package else ()
    return any(frame.f_globals is vars(package) for frame, _ in frames)


def _default_ranks() -> Ranks:
    return Ranks(dist.group.WORLD)
