"""Finding the DDP wrappers that own some parameters."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Iterable

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


def all_ddp_wrappers() -> list[DistributedDataParallel]:
    return [wrapper for wrapper in _WRAPPERS if hasattr(wrapper, "reducer")]


def ddp_wrappers(params: Iterable[Tensor]) -> list[DistributedDataParallel]:
    wanted = set(params)
    return [w for w in all_ddp_wrappers() if not wanted.isdisjoint(w.parameters())]


def _note_wrapper(module: nn.Module, *_: object) -> None:
    if isinstance(module, DistributedDataParallel):
        _WRAPPERS.add(module)


# DDP leaves no mark on a parameter, so each wrapper is noted as it takes its module. Composable
# ``replicate`` builds one too. Only wrappers older than this import have to be searched for.
_WRAPPERS: weakref.WeakSet[DistributedDataParallel] = weakref.WeakSet()
nn.modules.module.register_module_module_registration_hook(_note_wrapper)
if dist.is_available() and dist.is_initialized():
    _WRAPPERS.update(o for o in gc.get_objects() if issubclass(type(o), DistributedDataParallel))
