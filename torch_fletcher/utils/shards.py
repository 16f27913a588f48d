"""Tensors that are spread over ranks: FSDP's shards, and DDP's copies."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import Tensor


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
            f"{feature} cannot work on sharded (FSDP2, DTensor) parameters. Use a built-in "
            "constraint with a training method such as 'adam', or use DDP or an unsharded copy."
        )


def refuse_offloaded(param: Any) -> None:
    """A DTensor that is built from such a shard would move to the mesh's device."""
    if is_sharded(param) and param.to_local().is_cpu and param.device_mesh.device_type != "cpu":
        raise TypeError(
            "A constrained weight cannot be offloaded to the CPU under FSDP2. Leave "
            "CPUOffloadPolicy out of fully_shard for the layers that have a constraint."
        )


def shard_like(whole: Tensor, param: Any) -> Tensor:
    """Return the first rank's ``whole``, sharded as ``param`` is, if it is."""
    if not is_sharded(param):
        return whole
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(whole.contiguous(), param.device_mesh, param.placements)


def gathered(t: Any) -> Tensor:
    """Return the whole of ``t`` as a plain tensor on every rank, with its graph."""
    return t.full_tensor() if is_sharded(t) else t


def shares_memory(a: Any, b: Any) -> bool:
    """Return whether a begins within the memory of b, as ``b.detach()`` and its views do."""
    first, second = (t.to_local() if is_sharded(t) else t for t in (a, b))
    offset = first.data_ptr() - second.data_ptr()
    return a is b or (second.data_ptr() != 0 and 0 <= offset < second.nbytes)


class Shard:
    """This rank's part of a parameter, with some dimensions gathered. A plain tensor is whole."""

    def __init__(self, param: Any, whole_dims: Sequence[int]) -> None:
        self._param, self._placements = param, list[Any]()
        if is_sharded(param):
            from torch.distributed.tensor import Replicate

            self._placements = [
                Replicate() if any(map(p.is_shard, whole_dims)) else p for p in param.placements
            ]

    def local(self, t: Any) -> Tensor:
        """Return the part of a tensor that is sharded as the parameter is, in float32 at least."""
        if self._placements:
            t = t.detach().redistribute(placements=self._placements).to_local()
        t = t.detach() if t.requires_grad else t
        return cast(Tensor, t.float() if t.dtype in (torch.float16, torch.bfloat16) else t)

    def like(self, x: Tensor, weight: Any) -> Tensor:
        """Undo `local`: return x with the dtype and layout of ``weight``."""
        x = x if x.dtype == weight.dtype else x.to(weight.dtype)
        if not self._placements:
            return x if x.stride() == weight.stride() else torch.empty_like(weight).copy_(x)
        return cast(Tensor, self.joined(x, weight.shape).redistribute(placements=weight.placements))

    def joined(self, x: Tensor, shape: Sequence[int]) -> Any:
        """Return the tensor of this shape whose `local` part is x."""
        if not self._placements:
            return x
        from torch.distributed.tensor import DTensor

        whole, mesh = torch.empty(tuple(shape), device="meta"), self._param.device_mesh
        return DTensor.from_local(
            x.contiguous(), mesh, self._placements, shape=whole.shape, stride=whole.stride()
        )

    def total(self, x: Tensor) -> Tensor:
        """Return the sum of a `local` tensor's entries over all ranks."""
        placements = self._placements
        return sum_over_shards(x.sum(), self._param, placements) if placements else x.sum()

    def whole(self, x: Tensor) -> Tensor:
        """Gather a `local` tensor from all ranks into the parameter's full shape."""
        return gathered(self.joined(x, self._param.shape))


def sum_over_shards(t: Tensor, param: Any, placements: Sequence[Any] = ()) -> Tensor:
    """Sum ``t`` in place over the ranks that hold different parts of the DTensor ``param``.

    ``placements`` stand for its own, where it has been redistributed.
    """
    mesh = param.device_mesh
    sent = t.to(mesh.device_type)  # An offloaded shard is on the host, which NCCL cannot send from.
    for axis, placement in enumerate(placements or param.placements):
        if not placement.is_replicate():
            dist.all_reduce(sent, group=mesh.get_group(axis))
    return t if sent is t else t.copy_(sent)


class Replicas:
    """The data-parallel ranks: one process group, or one for each axis of a mesh."""

    def __init__(self, *groups: dist.ProcessGroup) -> None:
        self._groups = groups

    def mean(self, t: Tensor) -> Tensor:
        total = t.detach().clone(memory_format=torch.contiguous_format)
        for group in self._groups:
            dist.all_reduce(total, group=group)
        return total / math.prod(group.size() for group in self._groups)

    def gather(self, value: Any) -> list[Any]:
        """Return each rank's picklable ``value``, in one order on all ranks."""
        values = [value]
        for group in self._groups:
            lists: list[Any] = [None] * group.size()
            dist.all_gather_object(lists, values, group=group)
            values = [each for part in lists for each in part]
        return values

    def any(self, flag: bool, device: torch.device) -> bool:
        """Return, on every rank, whether the flag is set on any of them."""
        return bool(self.mean(torch.tensor(float(flag), device=device)))

    def agree(self, t: Tensor) -> bool:
        """Return, on every rank, whether the vector ``t`` is the same on all of them."""
        return not self.spread(t).any()

    def spread(self, t: Tensor) -> Tensor:
        """Return the largest difference between ranks in each entry."""
        extremes = torch.stack([t, -t]).nan_to_num()
        for group in self._groups:
            dist.all_reduce(extremes, dist.ReduceOp.MAX, group=group)
        return extremes.sum(0)

    def first(self, t: Tensor) -> Tensor:
        """Return the first rank's ``t``, in its place."""
        for group in self._groups:
            dist.broadcast(t, group=group, group_src=0)
        return t
